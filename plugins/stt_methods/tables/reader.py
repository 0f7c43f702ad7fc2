"""The one table reader behind every command."""

import os
from collections.abc import Collection, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import pandas as pd

from stt_core import InputError
from stt_core.toolkit.columns import (
    as_table,
    filter_rows,
    find_column,
    normalise_text,
    record_of,
    require_column,
    set_record,
    split_column_list,
    with_notes,
)
from stt_core.toolkit.formatting import format_setting, require_known
from stt_core.toolkit.questions import as_integer, as_texts, require_mapping
from stt_methods.tables import matching
from stt_methods.tables import tally as tallies
from stt_methods.tables.dates import DATE_ORDERS, DateOrder
from stt_methods.tables.joining import JoinKeys, join_tables
from stt_methods.tables.parsing import FileOptions, Gaps, parse_table
from stt_methods.tables.records import Reading
from stt_methods.tables.successors import NextKeys, with_next
from stt_methods.tables.tally import TallyKeys
from stt_registry import registry
from stt_registry.toolkit.files import read_file

Source: TypeAlias = str | os.PathLike[str] | pd.DataFrame
Joined: TypeAlias = Source | Mapping[str, Any] | JoinKeys


class _Join(NamedTuple):
    """A table to join, and the columns to match on."""

    table: pd.DataFrame
    on: Sequence[str]


def read_table(
    path: Source,
    *,
    where: Mapping[str, Any] | None = None,
    sheet: str | None = None,
    header_row: int | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    missing: Collection[str] = (),
    fill_down: Collection[str] = (),
    date_order: DateOrder | None = None,
    blank_is_zero: bool | Sequence[str] = (),
    tally: Mapping[str, Any] | TallyKeys | None = None,
    join: Joined | Sequence[Joined] = (),
    next: Mapping[str, Any] | NextKeys | None = None,
) -> pd.DataFrame:
    """Read a CSV, TSV, xlsx or xls file as people save them, or take a DataFrame; and reshape it.

    The index is each row's number in the file, so that later messages can name it. A column that
    is not wholly numeric stays text, and is only an error once it is used as numbers. A file whose
    suffix a plugin has registered is opened by that plugin.

    Args:
        path: The file, or a DataFrame.
        where: Keep only the matching rows of the reshaped table. On a column that a tally sums
            over, it selects the records before the sum.
        sheet: The sheet of a workbook, if several have tables.
        header_row: The row that has the column names, from 1. By default it is found.
        delimiter: The character between cells, or "tab". By default it is found.
        decimal: The decimal mark, "." or ",". By default it is found.
        encoding: The text encoding, such as "cp1252". By default it is found.
        missing: Further codes for a missing value, such as "-999".
        fill_down: Columns in which an empty cell takes the label above it. So does one that has
            a code for ``missing``, such as a ditto mark.
        date_order: How to read a date such as 03/04/2021.
        blank_is_zero: Columns in which an empty cell is 0; or ``True`` for all that are numeric.
        tally: ``sample``, and any of ``species``, ``abundance``, ``census``, ``wide`` and ``lump``.
            It gives a row for each sample and species, with 0 where there was none.
        join: Tables whose columns are added, matched on the columns that both have; or each as
            ``{"data": TABLE, "on": COLUMNS}``.
        next: ``along``, and any of ``within`` and ``step``. Each numeric column X gains ``next X``.

    Returns:
        The table. It carries its warnings, and a record of its reshaping, into any result.

    Examples:
        >>> from pathlib import Path
        >>> import stt_core as stt
        >>> _ = Path("rocks.csv").write_text("Stream survey\\n\\nsite;mass\\nA;1,5\\nB;2,25\\n")
        >>> stt.read_table("rocks.csv")["mass"].to_dict()
        {4: 1.5, 5: 2.25}
    """
    if header_row is not None:
        header_row = as_integer(header_row, "header_row")
    if isinstance(missing, str | float | int):
        missing = [missing]
    where = require_mapping(where or {})
    options = FileOptions(sheet, header_row, delimiter, decimal, encoding, missing)
    table, gaps = _open(path, options, find_gaps=bool(blank_is_zero))
    if date_order is not None:
        require_known("date_order", [date_order], DATE_ORDERS)
        set_record(table, record_of(table, Reading)._replace(date_order=date_order))
    for name in as_texts(fill_down):
        column = require_column(table, name)
        table[column] = table[column].ffill()
    if blank_is_zero:
        table = _with_zeros(table, gaps, blank_is_zero)
    joins = [_Join(read_table(data), keys.on) for keys in JoinKeys.each(join) for data in keys.data]
    tally_keys = None if tally is None else TallyKeys.of(tally)
    table, where = _tally_and_join(table, tally_keys, joins, where)
    if next is not None:
        table, where = _pair_with_next(table, NextKeys.of(next), where)
    return filter_rows(table, where)


def _open(
    source: Source, options: FileOptions, find_gaps: bool
) -> tuple[pd.DataFrame, Gaps | None]:
    """Parse a file of cells; or take the table that the user or another plugin has read."""
    table = source
    if isinstance(source, str | os.PathLike):
        if not has_another_reader(Path(source)):
            return parse_table(Path(source), options, find_gaps=find_gaps)
        table = read_file(Path(source))
        if not isinstance(table, pd.DataFrame):
            raise InputError(f"{source} is not a table. Save it as CSV, TSV, xlsx or xls.")
    table = as_table(table)
    for name, value in options._asdict().items():
        if value:
            raise InputError(
                f"{name} is for reading a file of cells, and not this table. Leave it out."
            )
    return table, None


def has_another_reader(path: Path) -> bool:
    """Say whether some plugin reads files of this kind. Any other is judged by its content."""
    return registry().offered("reader").get(path.suffix.lower(), read_table) is not read_table


def _pair_with_next(
    table: pd.DataFrame, keys: NextKeys, where: Mapping[str, Any]
) -> tuple[pd.DataFrame, Mapping[str, Any]]:
    """Add the next values. Also return the conditions that are still to be applied.

    Conditions on the time and on the new columns come after. The others go first, as they may be
    what leaves one row for each unit and time.
    """
    before = {}
    after = {}
    for column, wanted in where.items():
        name = normalise_text(column)
        if name == normalise_text(keys.along) or name.startswith("next "):
            after[column] = wanted
        else:
            before[column] = wanted
    return with_next(filter_rows(table, before), keys), after


def _tally_and_join(
    table: pd.DataFrame, keys: TallyKeys | None, joins: list[_Join], where: Mapping[str, Any]
) -> tuple[pd.DataFrame, Mapping[str, Any]]:
    """Make any tally and joins. Also return the conditions that are still to be applied.

    Joins come after the tally, so that empty samples get the columns too, unless it needs them.
    """
    if keys is not None:
        needed = [*split_column_list(table, keys.sample), *as_texts(keys.species)]
        while joins and any(find_column(table, name) is None for name in needed):
            join = joins.pop(0)
            table = join_tables(table, join.table, join.on, where)
        census = None if keys.census is None else read_table(keys.census)
        table, where = tallies.tally(table, keys, census, where)
    for join in joins:
        table = join_tables(table, join.table, join.on, where)
    return table, where


def _with_zeros(
    table: pd.DataFrame, gaps: Gaps | None, wanted: bool | Sequence[str]
) -> pd.DataFrame:
    """Fill the empty cells. NA still means missing, unless no cell is empty, as when R wrote it."""
    if isinstance(wanted, bool):
        is_chosen = np.array([dtype.kind in "fiu" for dtype in table.dtypes])
    else:
        names = [require_column(table, name) for name in split_column_list(table, wanted)]
        is_chosen = table.columns.isin(names)
    is_zero = table.isna().to_numpy() & is_chosen
    file = matching.file_name_of(table)
    warnings = []
    if gaps is not None and gaps.is_empty.any():
        is_zero &= gaps.is_empty
    elif gaps is not None:
        is_zero &= gaps.is_na
        if is_zero.any():
            warnings.append(
                f"{file} has no empty cell, so blank_is_zero takes NA as 0. If "
                f"NA means not measured, use {format_setting('missing', 'NA')}."
            )
    table = table.copy()
    for position in np.flatnonzero(is_zero.any(axis=0)).tolist():
        table.isetitem(position, table.iloc[:, position].mask(is_zero[:, position], 0))
    filled_columns = list(map(str, table.columns[is_chosen]))
    set_record(table, record_of(table, Reading)._replace(blank_is_zero=filled_columns))
    reshaping = f"In {file}, {is_zero.sum()} zeros were added in place of blanks."
    return with_notes(table, warnings, [reshaping])
