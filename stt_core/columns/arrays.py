"""From a table's columns to plain arrays, counting what is left out and naming what is wrong."""

from __future__ import annotations

import re
import sys
from collections.abc import Collection, Iterable, Mapping, Sequence
from pathlib import PurePath
from typing import Any

import attrs
import numpy as np
import pandas as pd
from numpy.typing import NDArray

from stt_core.columns.numerals import MISSING_TEXTS, TRUTHS, normalise_text, to_numbers
from stt_core.errors import InputError, unknown_name
from stt_core.models.parser import parse_formula
from stt_core.quantities import Array, as_texts
from stt_core.routes import format_setting

Codes = NDArray[np.intp]


def as_table(given: Any) -> pd.DataFrame:
    """Accept a DataFrame, or arrays by name."""
    if isinstance(given, pd.DataFrame):
        return _with_missing_values(given.copy(deep=False))
    if not isinstance(given, Mapping):
        raise InputError(f"Expected a DataFrame, not {given!r}. To open a file, use read_table.")
    try:
        return _with_missing_values(pd.DataFrame(dict(given)))
    except ValueError as error:
        raise InputError(f"These columns do not make a table: {error}.") from None


def _with_missing_values(table: pd.DataFrame) -> pd.DataFrame:
    """Mend what reticulate makes of R's NA: the lowest 32-bit integer, or the text "NA"."""
    is_from_r = "rpycall" in sys.modules and "source" not in table.attrs
    for at, (_, column) in enumerate(table.items()):
        kind = column.dtype.kind
        if kind == "i" or (is_from_r and kind == "O"):
            values: Any = column.values
            is_missing = values == (-(2**31) if kind == "i" else "NA")
            if is_missing.any():
                table.isetitem(at, column.mask(is_missing))
    if is_from_r and table.index.equals(pd.RangeIndex(len(table))):
        table.index += 1  # Messages then name rows as R counts them.
    return table


def table_name(table: pd.DataFrame) -> str:
    """Return what messages call this table."""
    return str(table.attrs.get("source", "The table"))


def with_notes(
    table: pd.DataFrame, warnings: Iterable[str] = (), reshaping: Iterable[str] = ()
) -> pd.DataFrame:
    """Add to what results will say about a table: warnings, and what was done to it."""
    table = table.copy(deep=False)
    for name, new in (("notes", warnings), ("reshaping", reshaping)):
        table.attrs[name] = (*table.attrs.get(name, ()), *new)
    return table


def table_standing(table: pd.DataFrame) -> str:
    """Example tables say in a column that they are simulated. A user's own table has no mark."""
    column = find_column(table, "standing")
    if column and set(table[column]) == {"simulated"}:
        return "simulated"
    return ""


def format_rows(rows: Sequence[Any] | NDArray[Any]) -> str:
    """Name rows for a message, such as "rows 4, 9 and 31 more"."""
    more = f" and {len(rows) - 5} more" if len(rows) > 5 else ""
    return f"row{'s' * (len(rows) > 1)} {', '.join(map(_row_name, rows[:5]))}{more}"


def _row_name(row: Any) -> str:
    if isinstance(row, int | np.integer) and row < 0:
        return f"{-row} of the census"
    return str(row)


def find_column(table: pd.DataFrame, name: str, taken: Collection[str] = ()) -> Any:
    """Find the column of this name, or else one that differs only in case or padding."""
    if table.shape[1] > 50 and table.columns.is_unique and name in table.columns:
        return name  # As in a posterior of many parameters.
    columns = table.columns.tolist()
    found = [column for column in columns if str(column).strip() == name.strip()]
    found = found or [
        c for c in columns if normalise_text(str(c)) == normalise_text(name) and c not in taken
    ]
    if len(found) > 1:
        raise InputError(
            f"{table_name(table)} has {len(found)} columns that could be {name!r}: "
            f"{', '.join(map(repr, found))}. Give each its own name."
        )
    return found[0] if found else None


def require_column(table: pd.DataFrame, name: str) -> Any:
    """Like ``find_column``, but a missing column is an error."""
    found = find_column(table, name)
    if found is None:
        advice = f"{unknown_name('column', name, table.columns)}{header_advice(table, name)}"
        if any(symbol in name for symbol in "*/+("):
            advice += " In a formula of columns, put an awkward name in backticks: `leaf area`*2."
        raise InputError(f"{table_name(table)}: {advice}")
    return found


def header_advice(table: pd.DataFrame, name: str) -> str:
    """Why a column that the user expects may not have been found."""
    if normalise_text(name) in map(normalise_text, table.attrs.get("not_tallied", ())):
        return (
            f" The tally dropped {name!r}, which differs within a sample. Add it to sample, or "
            "select its records with where on the table itself."
        )
    for row, cells in table.head(50).iterrows():
        if any(
            isinstance(cell, str) and normalise_text(cell) == normalise_text(name) for cell in cells
        ):
            mend = format_setting("header_row", row if isinstance(row, int) else ...)
            return f" {name!r} is in row {row}; if that is the header, use {mend}."
    if table.attrs.get("header_row", 1) > 1:
        return (
            f" Those names are from row {table.attrs['header_row']}; "
            f"{format_setting('header_row')} sets another."
        )
    if table.attrs.get("encoding_guessed") and not name.isascii():
        return (
            " The file is not UTF-8; if those names look garbled, set "
            f"{format_setting('encoding')}."
        )
    return ""


def match_inputs(
    table: pd.DataFrame, inputs: Sequence[str], valued: Collection[str], given: Mapping[str, str]
) -> dict[str, str]:
    """Pair a model's inputs with columns. One that has a value must match in case as well."""
    matched = {}
    for name in inputs:
        others = [other for other in (*inputs, *given.values()) if other != name]
        if name in given:
            found = given[name]
        else:
            found = find_column(table, name, taken=others)
        if name in given or (found is not None and (name not in valued or found.strip() == name)):
            matched[name] = found
    return matched


def numeric_column(table: pd.DataFrame, name: str) -> Array:
    """Return a column, or a formula of columns, as floats with NaN for the missing."""
    if find_column(table, name) is None and any(symbol in name for symbol in "+-*/^(`"):
        values = _formula_of_columns(table, name)
        if values is not None:
            return values
    column = table[require_column(table, name)]
    if column.dtype.kind in "fiub":
        values = column.to_numpy(dtype=float, na_value=np.nan)
        _refuse(table, name, np.isinf(values), "the value is infinite")
        return np.asarray(values)
    cells = ["" if pd.isna(cell) else str(cell) for cell in column]
    words = set(map(normalise_text, set(cells)))
    if words & TRUTHS.keys() and words <= TRUTHS.keys() | MISSING_TEXTS:
        return np.array([TRUTHS.get(normalise_text(cell), np.nan) for cell in cells])
    values, problems = to_numbers(cells, table.attrs.get("decimal", {}).get(column.name, ""))
    if problems and column.name in table.attrs.get("unreadable", {}):
        raise InputError(table.attrs["unreadable"][column.name])  # It was joined from elsewhere.
    if problems:
        at, problem = next(iter(problems.items()))
        if len(problems) > 1:
            more = f" ({len(problems) - 1} more cells are like it.)"
        else:
            more = ""
        if at == 0 and not more:
            hint = " If the row holds units or notes, delete it."
        else:
            hint = ""
        raise InputError(
            f"{table_name(table)}, row {table.index[at]}, column {column.name!r}: "
            f"{cells[at]!r} {problem}.{more}{hint}"
        )
    return values


def _formula_of_columns(table: pd.DataFrame, formula: str) -> Array | None:
    """Evaluate a formula of columns, if it is one. Backticks go round any awkward name."""
    columns: dict[str, str] = {}

    def stand_in(match: re.Match[str]) -> str:
        name = match[1] or match[0]
        is_plain = name.isidentifier() and name != "pi" and name[0] != "_"
        if not match[1] and (is_plain or find_column(table, name) is None):
            return name
        columns[symbol := f"column_{len(columns)}_"] = name
        return symbol

    try:
        expression = parse_formula(
            re.sub(r"`([^`]+)`|(?<![\w.])\.?[^\W\d][\w.]*", stand_in, formula)
        )
    except InputError:
        return None
    names = {symbol: columns.get(symbol, symbol) for symbol in expression.names}
    if not columns and all(find_column(table, name) is None for name in names.values()):
        return None
    parts = {
        symbol: numeric_column(table, require_column(table, name)) for symbol, name in names.items()
    }
    known = ~np.isnan(list(parts.values())).any(axis=0)
    values = np.where(known, expression(parts), np.nan)
    _refuse(table, formula, known & ~np.isfinite(values), "the result is not finite")
    return values


def columns_behind(table: pd.DataFrame, text: str) -> list[str]:
    """List the columns that a name, or a formula of columns, reads."""
    whole = find_column(table, text)
    if whole is not None:
        return [whole]
    distinct = map(str, table.columns.drop_duplicates(keep=False))
    return [name for name in distinct if re.search(rf"(?<!\w){re.escape(name)}(?!\w)", text)]


def _refuse(table: pd.DataFrame, name: str, bad: NDArray[np.bool_], problem: str) -> None:
    if bad.any():
        raise InputError(
            f"{table_name(table)}, {format_rows(table.index[bad])}, column {name!r}: {problem}. "
            "Correct it, or leave the cell empty."
        )


def label_codes(table: pd.DataFrame, name: str) -> tuple[Codes, list[str]]:
    """Code a column of labels, with -1 for an empty cell. Also gives the labels, sorted."""
    codes, found = pd.factorize(table[require_column(table, name)].array)
    texts = [f"{x:.15g}" if isinstance(x, float) else str(x).strip() for x in found.tolist()]
    labels = sorted(set(texts))
    places = {label: at for at, label in enumerate(labels)} | {"": -1}
    return np.array([*map(places.get, texts), -1], np.intp)[codes], labels


def is_written_once(codes: Codes) -> bool:
    """Say whether each label stands once, above the empty cells that it is meant for."""
    labelled = codes >= 0
    if labelled.all() or not labelled[0] or labelled.sum() < 2 or labelled.mean() > 0.7:
        return False
    has_twin_below = labelled[:-1] & (codes[:-1] == codes[1:])
    return not has_twin_below.any() and np.sum(labelled[:-1] & ~labelled[1:]) >= labelled.sum() / 2


def fill_down_advice(name: str) -> str:
    """Word the mend for labels that are written once."""
    return (
        f"In column {name!r}, each label is written once, above empty cells. To give it to those "
        f"rows too, use {format_setting('fill_down', name)}."
    )


def similar_label_warnings(
    name: str, labels: Sequence[str], among: Iterable[str] | None = None
) -> list[str]:
    """Warn if a label, or one ``among`` some, differs from another only in case or a full stop."""
    spellings: dict[str, list[str]] = {}
    for label in labels:
        spellings.setdefault(normalise_text(label).rstrip("."), []).append(label)
    for label in labels if among is None else among:
        twins = spellings[normalise_text(label).rstrip(".")]
        if len(twins) > 1:
            return [
                f"In column {name!r}, {' and '.join(map(repr, twins))} count as different. If they "
                "are one, spell them alike."
            ]
    return []


def nest_codes(outer: Codes, inner: Codes) -> Codes:
    """Number each distinct pair from 0, so that a label may repeat within different parents."""
    pairs = outer * (inner.max(initial=0) + 1) + inner
    if len(pairs) < 1000:  # Sorting is then quicker than pandas is to start.
        return np.unique(pairs, return_inverse=True)[1]
    return np.asarray(pd.factorize(pairs, sort=True)[0])


def unit_codes(table: pd.DataFrame, units: Sequence[str]) -> Codes:
    """Return each row's unit, or -1 if it lacks a label. With no columns, each row is a unit."""
    if not units:
        return np.arange(len(table))
    codes = np.zeros(len(table), np.intp)
    lacking = np.zeros(len(table), bool)
    for name in units:
        labels = label_codes(table, name)[0]
        codes = nest_codes(codes, labels + 1)
        lacking = lacking | (labels < 0)
    return np.where(lacking, -1, codes)


def is_nested_in(inner: Codes, outer: Codes) -> bool:
    """Say whether no inner unit has rows in two outer ones."""
    known = (inner >= 0) & (outer >= 0)
    return np.unique(inner[known]).size == np.unique(nest_codes(inner, outer + 1)[known]).size


@attrs.frozen(eq=False)
class Columns:
    """A table's usable rows, as arrays under the caller's own names.

    Attributes:
        positions: Each row's position in the table; ``rows`` has its number, for messages.
    """

    values: Mapping[str, Array]
    labels: Mapping[str, Codes]
    positions: Codes
    rows: NDArray[Any]
    source: str
    origins: Mapping[str, str]
    left_out: int
    notes: tuple[str, ...]
    table: pd.DataFrame = attrs.field(repr=False)

    def __len__(self) -> int:
        return len(self.positions)

    def require(self, good: NDArray[np.bool_], name: str, problem: str) -> None:
        """Refuse rows where ``good`` fails, naming them and the column behind ``name``."""
        if not good.all():
            column = self.origins.get(name, name)
            other = self.table.attrs.get("joined_from", {}).get(column)
            joined = f" (from {other})" if other else ""
            raise InputError(
                f"{self.source}, column {column!r}{joined}, {format_rows(self.rows[~good])}: "
                f"{problem}."
            )

    def nested(self, names: Sequence[str]) -> list[Codes]:
        """Unit numbers at each level, outermost first."""
        codes = np.zeros(len(self), np.intp)
        return [codes := nest_codes(codes, self.labels[name]) for name in names]

    def take(self, chosen: Any) -> Columns:
        """Return some of the rows."""
        return attrs.evolve(
            self,
            values={name: column[chosen] for name, column in self.values.items()},
            labels={name: column[chosen] for name, column in self.labels.items()},
            positions=self.positions[chosen],
            rows=self.rows[chosen],
        )

    def describe(self) -> dict[str, Any]:
        """Give what a result records about its table."""
        return {
            "table": PurePath(self.source).name,
            "columns": {name: origin for name, origin in self.origins.items() if name},
            "rows": len(self),
            "rows_left_out": self.left_out,
        }


def missing_value_code(values: Array) -> int:
    """Find a number such as -999 that stands apart below the rest, or else give 0."""
    lowest = np.nanmin(values, initial=0)
    if lowest in (-99, -999, -9999):
        if np.any((values > lowest) & (values < lowest / 2)):
            return 0
        return int(lowest)
    if lowest not in (-1, -9):
        return 0
    # A smaller code shows only as the one negative value, and too common to be the tail's end.
    others = values[values > lowest]
    is_apart = others.min(initial=0) >= 0 and others.max(initial=0) > 3
    ends = np.count_nonzero(others == 0) * (lowest == -1) / 2
    if is_apart and np.count_nonzero(values == lowest) > max(ends, 1):
        return int(lowest)
    return 0


def select_columns(
    table: pd.DataFrame,
    numbers: Mapping[str, str],
    labels: Sequence[str] = (),
    *,
    ragged: bool = False,
) -> Columns:
    """Keep the rows that have every label and every number, or any number if ``ragged``."""
    values = {name: numeric_column(table, column) for name, column in numbers.items()}
    coded = {name: label_codes(table, name) for name in labels}
    gaps = {numbers[name]: np.isnan(column) for name, column in values.items()}
    lacking = np.zeros(len(table), bool)
    if gaps:
        lacking = (np.all if ragged else np.any)(list(gaps.values()), axis=0)
    notes = list(table.attrs.get("notes", ()))
    no_numbers = lacking
    for name, (codes, found) in coded.items():
        if (codes[~no_numbers] < 0).any() and is_written_once(codes):
            raise InputError(f"{table_name(table)}: {fill_down_advice(name)}")
        gaps[name] = codes < 0
        lacking = lacking | gaps[name]
        notes += similar_label_warnings(name, found)
        if "NA" in found:
            notes.append(
                f"In column {name!r}, NA counts as a label. If not, use "
                f"{format_setting('missing', 'NA')}."
            )
    where = ", ".join(repr(name) for name, gap in gaps.items() if (gap & lacking).any())
    if lacking.all():
        raise InputError(f"{table_name(table)} has no usable rows: none has a value for {where}.")
    # The last row of a series never has a next value.
    expected = table.attrs.get("next_columns", ())
    unexpected = [gap for name, gap in gaps.items() if not any(one in name for one in expected)]
    lost = lacking & np.any(unexpected, axis=0)
    if lost.any():
        notes.append(
            f"{lost.sum()} of {len(table)} rows were left out for a missing value in {where}: "
            f"{format_rows(table.index[lost])}."
        )
    for name, column in values.items():
        lowest = missing_value_code(column)
        if lowest:
            notes.append(
                f"Column {numbers[name]!r} has {lowest}, which counts as a number. If it means "
                f"missing, use {format_setting('missing', lowest)}."
            )
    everything = Columns(
        values,
        {name: codes for name, (codes, _) in coded.items()},
        np.arange(len(table)),
        table.index.to_numpy(),
        table_name(table),
        dict(numbers),
        int(lacking.sum()) + table.attrs.get("rows_left_out", 0),
        tuple(notes),
        table,
    )
    if lacking.any():
        return everything.take(~lacking)
    return everything


def split_column_list(table: pd.DataFrame, given: str | Sequence[str] | None) -> list[str]:
    """Like ``as_texts``, but text that names no column may be a list, as "a,b" or "a/b"."""
    parts = (
        [text] if find_column(table, text) is not None else re.split("[,/]", text)
        for text in as_texts(given)
    )
    return [name.strip() for names in parts for name in names]


def split_levels(path: str | Sequence[str] | None) -> tuple[str, ...]:
    """Levels written as ``"site/plot"`` or as a list."""
    names = path.split("/") if isinstance(path, str) else path or ()
    levels = tuple(name.strip() for name in names)
    if "" in levels or len(set(levels)) < len(levels):
        raise InputError(f"Write levels once each, outermost first, as site/plot; not {path!r}.")
    return levels


def as_named_columns(given: str | Sequence[str] | Mapping[str, str]) -> dict[str, str]:
    """Accept one column, several, or columns under the model's own names."""
    if isinstance(given, Mapping):
        return dict(given)
    return {column: column for column in as_texts(given)}
