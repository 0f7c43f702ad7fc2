"""A model card as words and tables, for ``stt show`` and for the manual."""

from __future__ import annotations

from typing import Any

import pandas as pd

from stt_core.interfaces.local_model import LocalModel
from stt_core.result import describe_model
from stt_registry.card import ModelCard
from stt_registry.summaries.base import cell, process_rows


def equations_table(models: dict[str, LocalModel]) -> pd.DataFrame:
    """Return a row for each process."""
    rows = [
        [name, target, process, formula or "(Python code)"]
        for name, model in models.items()
        for target, process, formula in process_rows(describe_model(model))
    ]
    return pd.DataFrame(rows, columns=["model", "adds to", "process", "formula"])


def inputs_table(models: dict[str, LocalModel]) -> pd.DataFrame:
    """Return a row for each distinct parameter and variable."""
    rows: list[list[Any]] = []
    for model in models.values():
        rows += [
            [n, f"varies ({v.role})", v.units, v.description, ""]
            for n, v in model.variables.items()
        ]
        rows += [
            [
                n,
                "to be fitted" if p.value is None else cell(p.value),
                p.units,
                p.description,
                p.standing or "",
            ]
            for n, p in model.parameters.items()
        ]
    return pd.DataFrame(
        rows, columns=["name", "value", "units", "meaning", "standing"]
    ).drop_duplicates()


def card_tables(card: ModelCard) -> dict[str, pd.DataFrame]:
    """Return the equations, the inputs, the paper's letters and the example variation."""
    models = {card.name: card.model, **{f"{card.name}/{k}": v for k, v in card.variants.items()}}
    variation = card.variation
    moments = [
        [n, float(variation.mean_of(n)), float(variation.covariance_of(n, n))]
        for n in variation.names
    ]
    letters = [[letter, term] for term, letter in card.model.labels.items()]
    return {
        "Equations": equations_table(models),
        "Inputs": inputs_table(models),
        "The paper's terms": pd.DataFrame(letters, columns=["letter", "term"]),
        f"Example variation ({card.standing})": pd.DataFrame(
            moments, columns=["name", "mean", "variance"]
        ),
    }
