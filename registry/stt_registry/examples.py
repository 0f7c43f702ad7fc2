"""Example studies: writing a system's out, and making one for a card that has none."""

from __future__ import annotations

import json
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

from stt_core.errors import InputError
from stt_registry.card import Example, ModelCard

_PATCH_COUNT = 80
_RELATIVE_NOISE = 0.1
"""The standard deviation of a simulated response's error, over that of its true values."""


def example_files(card: ModelCard) -> dict[str, str]:
    """Return the text of ``study.toml`` and of each table, which is marked as simulated."""
    example = card.example or _default_example(card)
    files = {"study.toml": example.study}
    for name, table in example.tables().items():
        if Path(name).name != name:
            raise InputError(f"An example table needs a plain file name, not {name!r}.")
        marked = table.assign(standing="simulated")
        files[name] = marked.to_csv(index=False, float_format="%.6g", lineterminator="\n")
    return files


def _default_example(card: ModelCard) -> Example:
    """Write a study of a sample of patches. It fits the model too, if there is something to fit."""
    model = card.model
    title = json.dumps(card.title, ensure_ascii=False)
    system = json.dumps(card.name, ensure_ascii=False)
    lines = ["format = 1", f"title = {title}", ""]
    lines += ["[model]", f"name = {system}", ""]
    lines += ["[data.patches]", 'file = "patches.csv"  # One row for each patch.', ""]
    constant_parameters = model.values.keys() - set(card.variation.names)
    if len(model.outputs) == 1 and constant_parameters:
        lines += ["[[fit]]", 'response = "response"']
        varying_parameters = [name for name in card.variation.names if name in model.parameters]
        if varying_parameters:
            columns = ", ".join(f'"{name}" = "{name}"' for name in varying_parameters)
            lines.append(f"columns = {{ {columns} }}")
        lines.append("")
    lines += ["[[variation]]", 'method = "sample"', ""]
    lines += ["[averaging]", "intervals = 1000", "seed = 1", ""]
    return Example("\n".join(lines), partial(_default_tables, card))


def _default_tables(card: ModelCard) -> dict[str, pd.DataFrame]:
    """Draw patches from the card's variation, with a noisy response if the model has one output."""
    generator = np.random.default_rng(1)
    variation = card.variation
    if not variation.has_distribution:
        raise InputError(f"To simulate an example, the card of {card.name} needs a distribution.")
    table = pd.DataFrame(variation.sample(_PATCH_COUNT, generator))
    if len(card.model.outputs) == 1:
        inputs = {name: table[name].to_numpy() for name in table}
        (true_response,) = card.model.evaluate(inputs).values()
        noise = generator.normal(0, _RELATIVE_NOISE * true_response.std(), _PATCH_COUNT)
        table["response"] = true_response + noise
    return {"patches.csv": table}
