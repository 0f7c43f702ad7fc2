"""A sentence on what a table's rows are. A reader will catch there what no check can."""

from __future__ import annotations

from collections.abc import Sequence
from pathlib import PurePath

import numpy as np

from stt_core.toolkit.columns import Columns, columns_behind, find_column, provenance_of
from stt_methods.tables.inspection.structure import Structure

_MOST_VARIABLES = 4


def describe_rows(
    data: Columns, patch: Sequence[str], names: Sequence[str], unit: str = "patch"
) -> str:
    """Say what a row and a patch are, and give the raw mean and zeros of the variables ``names``.

    ``patch`` has the columns that mark one. With none, each row is a patch, or another ``unit``.
    """
    if len(data) == len(data.table):
        table = data.table
    else:
        table = data.table.iloc[data.positions]
    provenance = provenance_of(table)
    sources = [one for text in data.origins.values() for one in columns_behind(table, text)]
    structure = Structure(table, [*sources, *provenance.next_columns])
    patch = [find_column(table, name) for name in patch]
    chosen = [
        f"{name} {labels[0]}" for name, labels in provenance.where.items() if len(labels) == 1
    ]
    key = structure.key
    patches = structure.count(*patch) if patch else len(data)
    row = f"one {_listed(key)}" if key else "one record"
    source = PurePath(provenance.source or "the table").name
    said = f"In {source}{' as reshaped' if provenance.reshaping else ''}, a row is {row}"
    if chosen:
        said += f", for {_listed(chosen)}"
    if patches == len(data):
        said += f", and each of the {len(data):,} rows is a {unit}."
    else:
        said += f". A patch is one {_listed(patch)}: there are {patches:,}, in {len(data):,} rows."
    means = []
    for name in names[:_MOST_VARIABLES]:
        known = data.values[name][~np.isnan(data.values[name])]
        if known.size:
            zeros = np.mean(known == 0)
            if not zeros:
                share = "no"
            elif zeros < 0.005:
                share = "under 1%"
            else:
                share = f"{zeros:.0%}"
            means.append(f"{data.origins[name]} is {known.mean():.4g}, with {share} zeros")
    if means:
        return f"{said} The raw mean of {'; that of '.join(means)}."
    return said


def _listed(names: Sequence[str]) -> str:
    *others, last = map(str, names)
    if others:
        return f"{', '.join(others)} and {last}"
    return last
