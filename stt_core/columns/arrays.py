"""A column as a plain array: of numbers, or of integer codes for its labels."""

from __future__ import annotations

import re
from collections.abc import Sequence

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from stt_core.columns.lookup import find_column, format_rows, require_column
from stt_core.columns.numerals import MISSING_TEXTS, TRUTH_VALUES, normalise_text, parse_numbers
from stt_core.columns.provenance import provenance_of, table_name
from stt_core.columns.table_checks import installed_checks
from stt_core.errors import InputError
from stt_core.models.parser import parse_formula
from stt_core.quantities import Array

Codes = NDArray[np.intp]
"""For each row, the index of its label or its unit."""

_NAME_IN_FORMULA = re.compile(r"`([^`]+)`|(?<![\w.])\.?[^\W\d][\w.]*")


def numeric_column(table: pd.DataFrame, name: str) -> Array:
    """Read a column as numbers, or raise an ``InputError`` that names the cell at fault.

    Args:
        table: The table.
        name: A column, or a formula of columns such as ``count/area``.

    Returns:
        Floats, with NaN for the missing. A column of yes and no gives 1 and 0.
    """
    if find_column(table, name) is None and any(symbol in name for symbol in "+-*/^(`"):
        values = _evaluate_formula(table, name)
        if values is not None:
            return values
    column = table[require_column(table, name)]
    if column.dtype.kind not in "fiub":
        return _parse_text_column(table, column)
    values = column.to_numpy(dtype=float, na_value=np.nan)
    _refuse_rows(table, name, np.isinf(values), "the value is infinite")
    return np.asarray(values)


def _parse_text_column(table: pd.DataFrame, column: pd.Series) -> Array:
    cells = ["" if pd.isna(cell) else str(cell) for cell in column]
    words = set(map(normalise_text, set(cells)))
    if words & TRUTH_VALUES.keys() and words <= TRUTH_VALUES.keys() | MISSING_TEXTS:
        return np.array([TRUTH_VALUES.get(normalise_text(cell), np.nan) for cell in cells])
    decimal = provenance_of(table).decimal_marks.get(column.name, "")
    values, unreadable = parse_numbers(cells, decimal)
    if not unreadable:
        return values
    for checks in installed_checks():
        explanation = checks.explain_unreadable_column(table, column.name, cells)
        if explanation:
            raise InputError(explanation)
    first = unreadable[0]
    raise InputError(
        f"{table_name(table)}, row {table.index[first]}, column {column.name!r}: "
        f"{cells[first]!r} cannot be read as a number. Correct it, or leave the cell empty."
    )


def _evaluate_formula(table: pd.DataFrame, formula: str) -> Array | None:
    """Evaluate a formula of columns, if it is one. Backticks go round any awkward name."""
    awkward_names: dict[str, str] = {}

    def symbol_for(match: re.Match[str]) -> str:
        is_quoted = bool(match[1])
        name = match[1] or match[0]
        can_be_parsed = name.isidentifier() and name != "pi" and name[0] != "_"
        if not is_quoted and (can_be_parsed or find_column(table, name) is None):
            return name
        symbol = f"column_{len(awkward_names)}_"
        awkward_names[symbol] = name
        return symbol

    try:
        expression = parse_formula(_NAME_IN_FORMULA.sub(symbol_for, formula))
    except InputError:
        return None
    names = {symbol: awkward_names.get(symbol, symbol) for symbol in expression.names}
    if not awkward_names and all(find_column(table, name) is None for name in names.values()):
        return None
    inputs = {
        symbol: numeric_column(table, require_column(table, name)) for symbol, name in names.items()
    }
    is_complete = ~np.isnan(list(inputs.values())).any(axis=0)
    values = np.where(is_complete, expression(inputs), np.nan)
    _refuse_rows(table, formula, is_complete & ~np.isfinite(values), "the result is not finite")
    return values


def _refuse_rows(table: pd.DataFrame, name: str, is_bad: NDArray[np.bool_], problem: str) -> None:
    if is_bad.any():
        raise InputError(
            f"{table_name(table)}, {format_rows(table.index[is_bad])}, column {name!r}: {problem}. "
            "Correct it, or leave the cell empty."
        )


def label_codes(table: pd.DataFrame, name: str) -> tuple[Codes, list[str]]:
    """Read a column as labels, as R's ``factor`` does.

    Args:
        table: The table.
        name: The column.

    Returns:
        Each row's index among the labels, or -1 for an empty cell; and the labels, sorted.
    """
    codes, distinct = pd.factorize(table[require_column(table, name)].array)
    texts = [
        f"{value:.15g}" if isinstance(value, float) else str(value).strip()
        for value in distinct.tolist()
    ]
    labels = sorted(set(texts))
    index_of_label = {label: index for index, label in enumerate(labels)}
    index_of_label[""] = -1
    # pandas codes a missing value as -1, which picks the last entry.
    recoding = np.array([*map(index_of_label.get, texts), -1], np.intp)
    return recoding[codes], labels


def nest_codes(outer: Codes, inner: Codes) -> Codes:
    """Number the units of a nested level, whose labels may repeat within different parents.

    Args:
        outer: Each row's parent.
        inner: Each row's label within its parent.

    Returns:
        Each row's number among the distinct pairs, from 0.
    """
    pairs = outer * (inner.max(initial=0) + 1) + inner
    if len(pairs) < 1000:  # Sorting is then quicker than pandas is to start.
        return np.unique(pairs, return_inverse=True)[1]
    return np.asarray(pd.factorize(pairs, sort=True)[0])


def unit_codes(table: pd.DataFrame, units: Sequence[str]) -> Codes:
    """Number the units that some columns mark together.

    Args:
        table: The table.
        units: The columns. With none, each row is a unit.

    Returns:
        Each row's unit, or -1 if it lacks a label.
    """
    if not units:
        return np.arange(len(table))
    codes = np.zeros(len(table), np.intp)
    lacks_label = np.zeros(len(table), bool)
    for name in units:
        column_codes, _ = label_codes(table, name)
        codes = nest_codes(codes, column_codes + 1)
        lacks_label |= column_codes < 0
    return np.where(lacks_label, -1, codes)


def is_nested_in(inner: Codes, outer: Codes) -> bool:
    """Say whether one level is nested in another.

    Args:
        inner: Each row's unit at the lower level, or -1.
        outer: Each row's unit at the higher level, or -1.

    Returns:
        Whether no inner unit has rows in two outer ones.
    """
    is_labelled = (inner >= 0) & (outer >= 0)
    pairs = nest_codes(inner, outer + 1)
    return np.unique(inner[is_labelled]).size == np.unique(pairs[is_labelled]).size
