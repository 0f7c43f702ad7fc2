"""Example studies: writing a system's out, and making one for a card that has none."""

from __future__ import annotations

import json
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

from stt_core.errors import InputError
from stt_registry.card import Example, ModelCard

_PATCHES = 80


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
    model = card.model
    lines = ["format = 1", f"title = {json.dumps(card.title, ensure_ascii=False)}", ""]
    lines += ["[model]", f"name = {json.dumps(card.name, ensure_ascii=False)}", ""]
    lines += ["[data.patches]", 'file = "patches.csv"  # One row for each patch.', ""]
    if len(model.outputs) == 1 and model.values.keys() - set(card.variation.names):
        varying = [name for name in card.variation.names if name in model.parameters]
        columns = ", ".join(f'"{name}" = "{name}"' for name in varying)
        lines += [
            "[[fit]]",
            'response = "response"',
            *([f"columns = {{ {columns} }}"] if varying else []),
            "",
        ]
    lines += [
        "[[variation]]",
        'method = "sample"',
        "",
        "[averaging]",
        "intervals = 1000",
        "seed = 1",
        "",
    ]
    return Example("\n".join(lines), partial(_default_tables, card))


def _default_tables(card: ModelCard) -> dict[str, pd.DataFrame]:
    generator = np.random.default_rng(1)
    variation = card.variation
    if not variation.has_distribution:
        raise InputError(f"To simulate an example, the card of {card.name} needs a distribution.")
    table = pd.DataFrame(variation.sample(_PATCHES, generator))
    if len(card.model.outputs) == 1:
        (true,) = card.model.evaluate({name: table[name].to_numpy() for name in table}).values()
        table["response"] = true + generator.normal(0, 0.1 * true.std(), _PATCHES)
    return {"patches.csv": table}
