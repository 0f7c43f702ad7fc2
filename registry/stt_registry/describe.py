"""A model card as words and tables, for ``stt show`` and for the manual."""

from __future__ import annotations

from typing import Any

import pandas as pd

from stt_core.interfaces.local_model import LocalModel
from stt_core.result import describe_model
from stt_registry.card import ModelCard
from stt_registry.summaries.base import format_cell, process_rows


def equations_table(models: dict[str, LocalModel]) -> pd.DataFrame:
    """Tabulate the formulas of some models, with a row for each process."""
    rows = []
    for name, model in models.items():
        for target, process, formula in process_rows(describe_model(model)):
            rows.append([name, target, process, formula or "(Python code)"])
    return pd.DataFrame(rows, columns=["model", "adds to", "process", "formula"])


def inputs_table(models: dict[str, LocalModel]) -> pd.DataFrame:
    """Tabulate the inputs of some models, with a row for each distinct variable and parameter."""
    rows: list[list[Any]] = []
    for model in models.values():
        for name, variable in model.variables.items():
            value = f"varies ({variable.role})"
            rows.append([name, value, variable.units, variable.description, ""])
        for name, parameter in model.parameters.items():
            value = "to be fitted" if parameter.value is None else format_cell(parameter.value)
            standing = parameter.standing or ""
            rows.append([name, value, parameter.units, parameter.description, standing])
    table = pd.DataFrame(rows, columns=["name", "value", "units", "meaning", "standing"])
    return table.drop_duplicates()


def card_tables(card: ModelCard) -> dict[str, pd.DataFrame]:
    """Tabulate the equations, the inputs, the paper's letters and the example variation."""
    models = {card.name: card.model}
    for variant, model in card.variants.items():
        models[f"{card.name}/{variant}"] = model
    moments = []
    for name in card.variation.names:
        mean = float(card.variation.mean_of(name))
        variance = float(card.variation.covariance_of(name, name))
        moments.append([name, mean, variance])
    moments_table = pd.DataFrame(moments, columns=["name", "mean", "variance"])
    letters = [[letter, term] for term, letter in card.model.labels.items()]
    return {
        "Equations": equations_table(models),
        "Inputs": inputs_table(models),
        "The paper's terms": pd.DataFrame(letters, columns=["letter", "term"]),
        f"Example variation ({card.standing})": moments_table,
    }
