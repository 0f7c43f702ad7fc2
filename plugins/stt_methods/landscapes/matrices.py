"""Dispersal matrices, from arrays and from tables."""

from __future__ import annotations

import re
from typing import Any

import numpy as np
import pandas as pd

from stt_core import InputError
from stt_core.toolkit.columns import (
    Provenance,
    find_column,
    label_codes,
    numeric_column,
    provenance_of,
    select_columns,
    set_record,
    table_name,
)
from stt_methods.tables.numerals import to_numbers

_SLACK = 0.011  # What rounding to two decimals may do to a sum of shares.


def _patch_name(label: str) -> str:
    """Write a patch's number plainly. R puts V or X before one that names a column."""
    number = to_numbers([re.sub(r"^[VX]", "", label)], "")[0][0]
    if np.isnan(number):
        return label
    return f"{number:.15g}"


def _from_square(table: pd.DataFrame, patches: pd.DataFrame | None) -> pd.DataFrame:
    """List a square table's entries. Its sums, or else its corner, say which way it runs."""
    source = table_name(table)
    columns = list(map(str, table.columns))
    corner = columns[0] if table.shape[1] > len(table) else ""
    if corner:
        columns = columns[1:]
    if len(columns) != len(table):
        raise InputError(
            f"{source} has {len(table)} rows and {table.shape[1]} columns. A dispersal matrix "
            "needs the columns from, to and share; or else a row and a column for each patch."
        )
    names = columns
    if corner:
        codes, labels = label_codes(table, corner)
        names = [_patch_name(labels[code]) if code >= 0 else "" for code in codes]
        by_name = {_patch_name(name): name for name in columns}
        if sorted(names) != sorted(by_name):
            raise InputError(f"{source}: the rows and the columns must name the same patches.")
        columns = [by_name[name] for name in names]
    shares = np.column_stack([np.nan_to_num(numeric_column(table, name)) for name in columns])
    by_row, by_column = (np.abs(shares.sum(axis=axis) - 1).max() for axis in (1, 0))
    stated = re.match(r"from|origin|source|(to|dest)", corner.casefold())
    if not stated and max(by_row, by_column) <= _SLACK and not np.allclose(shares, shares.T):
        raise InputError(
            f"{source}: both the rows and the columns add up to 1, so either could be the patches "
            "that dispersers leave. Start each row with its patch, under the heading from or to."
        )
    is_from = not stated[1] if stated else by_row <= by_column
    order = _numbers_of(names, patches)
    rows, others = np.nonzero(shares)
    ends = dict(
        zip(("from", "to") if is_from else ("to", "from"), order[[rows, others]], strict=True)
    )
    listed = pd.DataFrame({**ends, "share": shares[rows, others]}, table.index[rows])
    listed.attrs = {}
    set_record(listed, Provenance(source, provenance_of(table).warnings))
    return listed


def _numbers_of(names: list[str], patches: pd.DataFrame | None) -> Any:
    """Number named patches from 1: as they are listed in their own table, or else as they come."""
    if sorted(names) == sorted(str(at + 1) for at in range(len(names))):
        return np.array(names, dtype=int)
    if patches is not None:
        for column in patches:
            assert patches is not None
            codes, labels = label_codes(patches, str(column))
            labels = list(map(_patch_name, labels))
            if sorted(labels) == sorted(names) and len(codes) == len(names):
                return np.argsort(codes)[[labels.index(name) for name in names]] + 1
    return np.arange(len(names)) + 1


def matrix_from_table(
    table: pd.DataFrame, patches: int | None, listed: pd.DataFrame | None = None
) -> tuple[Any, list[str]]:
    """Read a square table; or ``from``, ``to`` and ``share``, which count patches from 1.

    ``listed`` is any table of the patches, where their names may be found.
    """
    from scipy.sparse import csc_array

    if all(find_column(table, name) is None for name in ("to", "share")) or (
        find_column(table, "share") is None and table.shape[1] == len(table) + 1
    ):
        table = _from_square(table, listed)
    data = select_columns(table, {name: name for name in ("from", "to", "share")})
    origin, target, share = data.values.values()
    patches = patches or int(max(origin.max(), target.max()))
    for name, ends in (("from", origin), ("to", target)):
        is_patch = (ends % 1 == 0) & (ends >= 1) & (ends <= patches)
        data.require(is_patch, name, f"patches are counted from 1 to {patches}")
    data.require(share >= 0, "share", "a share cannot be negative")
    origin = origin.astype(int) - 1
    target = target.astype(int) - 1
    totals = np.bincount(origin, share, patches)
    notes = list(data.notes)
    worst = int(np.argmax(np.abs(totals - 1)))
    problem = (
        f"{table_name(table)}: the shares from patch {worst + 1} add up to {totals[worst]:.6g}"
    )
    if abs(totals[worst] - 1) > _SLACK:
        raise InputError(
            f"{problem}, and must add up to 1. Give a patch a row to itself for those that stay, "
            "and put any deaths in the local model."
        )
    if abs(totals[worst] - 1) > 1e-4:
        notes.append(f"{problem}. Each patch's were scaled to add up to 1.")
    return csc_array((share / totals[origin], (target, origin)), shape=(patches, patches)), notes


def as_matrix(given: Any, patches: int) -> Any:
    """Check a matrix whose entry [i, j] is the share of patch j's dispersers that reach patch i."""
    from scipy.sparse import csc_array

    matrix = csc_array(given, dtype=float)
    if matrix.shape != (patches, patches):
        raise InputError(
            f"The dispersal matrix must be {patches} by {patches}, not {matrix.shape}."
        )
    totals = matrix.sum(axis=0)
    if (matrix.data < 0).any() or not np.allclose(totals, 1, rtol=0, atol=1e-9):
        worst = int(np.argmax(np.abs(totals - 1)))
        raise InputError(
            "Each column of the dispersal matrix says where one patch's dispersers go, so it must "
            f"be shares that add up to 1. Column {worst} adds up to {totals[worst]:.6g}. Transpose "
            "the matrix if need be, and put any deaths in the local model."
        )
    return matrix
