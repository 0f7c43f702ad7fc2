"""A sentence on what a table's rows are. A reader will catch there what no check can."""

from __future__ import annotations

from collections.abc import Sequence
from pathlib import PurePath

import numpy as np

from stt_core.toolkit.columns import Columns, columns_behind, find_column, provenance_of
from stt_methods.tables.inspection.structure import Structure

_MAX_VARIABLES = 4


def describe_rows(
    data: Columns, patch: Sequence[str], names: Sequence[str], unit: str = "patch"
) -> str:
    """Say what a row and a patch are, and give some variables' raw means and shares of zeros.

    Args:
        data: The rows that a result uses.
        patch: The columns that mark a patch. With none, each row is a ``unit``.
        names: The variables. Only the first four are described.
        unit: What a row is taken to be, such as "patch" or "year".
    """
    table = data.table
    if len(data) != len(table):
        table = table.iloc[data.positions]
    measured = list(provenance_of(table).next_columns)
    for text in data.origins.values():
        measured += columns_behind(table, text)
    structure = Structure(table, measured)

    description = _what_a_row_is(structure)
    patch = [find_column(table, name) for name in patch]
    patch_count = structure.count(*patch) if patch else len(data)
    if patch_count == len(data):
        description += f", and each of the {len(data):,} rows is a {unit}."
    else:
        description += (
            f". A patch is one {_join_with_and(patch)}: there are {patch_count:,}, in "
            f"{len(data):,} rows."
        )
    means = _raw_means(data, names[:_MAX_VARIABLES])
    if means:
        description += f" The raw mean of {'; that of '.join(means)}."
    return description


def _what_a_row_is(structure: Structure) -> str:
    """Return a clause such as "In crabs.csv, a row is one site and quadrat, for year 2020"."""
    provenance = provenance_of(structure.table)
    source = PurePath(provenance.source or "the table").name
    if provenance.reshaping:
        source += " as reshaped"
    row = _join_with_and(structure.key) if structure.key else "record"
    clause = f"In {source}, a row is one {row}"
    conditions = []
    for name, labels in provenance.where.items():
        if len(labels) == 1:
            conditions.append(f"{name} {labels[0]}")
    if conditions:
        clause += f", for {_join_with_and(conditions)}"
    return clause


def _raw_means(data: Columns, names: Sequence[str]) -> list[str]:
    """Return a clause such as "count is 2.5, with 30% zeros" for each variable that has values."""
    clauses = []
    for name in names:
        values = data.values[name]
        observed = values[~np.isnan(values)]
        if not observed.size:
            continue
        zero_share = np.mean(observed == 0)
        if zero_share == 0:
            how_many = "no"
        elif zero_share < 0.005:
            how_many = "under 1%"
        else:
            how_many = f"{zero_share:.0%}"
        clauses.append(f"{data.origins[name]} is {observed.mean():.4g}, with {how_many} zeros")
    return clauses


def _join_with_and(names: Sequence[str]) -> str:
    *others, last = map(str, names)
    if others:
        return f"{', '.join(others)} and {last}"
    return last
