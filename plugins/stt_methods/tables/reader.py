"""The one table reader behind every command."""

import os
from collections.abc import Collection, Mapping, Sequence
from pathlib import Path
from typing import Any, Literal, TypeAlias, get_args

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
from stt_methods.tables.joining import JoinKeys, joined
from stt_methods.tables.parsing import parse_table
from stt_methods.tables.records import Reading
from stt_methods.tables.successors import NextKeys, with_next
from stt_methods.tables.tally import TallyKeys
from stt_registry import registry
from stt_registry.toolkit.files import read_file

Source: TypeAlias = str | os.PathLike[str] | pd.DataFrame
Joined: TypeAlias = Source | Mapping[str, Any] | JoinKeys
DateOrder = Literal["dmy", "mdy", "ymd"]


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
        where: Keep only the matching rows of the reshaped table. On a column that a tally sums
            over, it selects the records before the sum.
        fill_down: Columns in which an empty cell takes the label above it.
        date_order: How to read a date such as 03/04/2021.
        blank_is_zero: Columns in which an empty cell is 0; or ``True`` for all that are numeric.
        tally: ``sample``, and any of ``species``, ``abundance``, ``census``, ``wide`` and ``lump``.
            It gives a row for each sample and species, with 0 where there was none.
        join: Tables whose columns are added, matched on the columns that both have; or each as
            ``{"data": TABLE, "on": COLUMNS}``.
        next: ``along``, and any of ``within`` and ``step``. Each numeric column X gains ``next X``.
    """
    header_row = None if header_row is None else as_integer(header_row, "header_row")
    if isinstance(missing, str | float):
        missing = [missing]
    where = require_mapping(where or {})
    form = {"sheet": sheet, "header_row": header_row, "delimiter": delimiter, "decimal": decimal}
    form |= {"encoding": encoding}
    if isinstance(path, str | os.PathLike) and has_another_reader(Path(path)):
        file = path
        path = read_file(Path(path))
        if not isinstance(path, pd.DataFrame):
            raise InputError(f"{file} is not a table. Save it as CSV, TSV, xlsx or xls.")
    if isinstance(path, str | os.PathLike):
        options: Any = {**form, "missing": missing, "finds_gaps": bool(blank_is_zero)}
        table, gaps = parse_table(Path(path), **options)
    else:
        table = as_table(path)
        gaps = None
        for name in (name for name, value in {**form, "missing": missing}.items() if value):
            raise InputError(
                f"{name} is for reading a file of cells, and not this table. Leave it out."
            )
    if date_order is not None:
        require_known("date_order", [date_order], get_args(DateOrder))
        set_record(table, record_of(table, Reading)._replace(date_order=date_order))
    for name in as_texts(fill_down):
        column = require_column(table, name)
        table[column] = table[column].ffill()
    if blank_is_zero:
        table = _with_zeros(table, gaps, blank_is_zero)
    others = [(read_table(one), keys.on) for keys in JoinKeys.each(join) for one in keys.data]
    keys = None if tally is None else TallyKeys.of(tally)
    table, where = _tallied_and_joined(table, keys, others, where)
    if next is not None:
        # Other conditions go first, as they may be what leaves one row for each unit and time.
        pairing = NextKeys.of(next)
        last = {k: v for k, v in where.items() if _is_about(k, pairing.along)}
        table = filter_rows(table, {k: v for k, v in where.items() if k not in last})
        table = with_next(table, pairing)
        where = last
    return filter_rows(table, where)


def has_another_reader(path: Path) -> bool:
    """Say whether some plugin reads files of this kind. Any other is judged by its content."""
    return registry().offered("reader").get(path.suffix.lower(), read_table) is not read_table


def _is_about(column: str, along: str) -> bool:
    return normalise_text(column) == normalise_text(along) or normalise_text(column).startswith(
        "next "
    )


def _tallied_and_joined(
    table: pd.DataFrame,
    keys: TallyKeys | None,
    others: list[tuple[pd.DataFrame, Sequence[str]]],
    where: Mapping[str, Any],
) -> tuple[pd.DataFrame, Mapping[str, Any]]:
    """Join after the tally, so that empty samples get the columns too, unless it needs them."""
    if keys is not None:
        needed = [*split_column_list(table, keys.sample), *as_texts(keys.species)]
        while others and any(find_column(table, name) is None for name in needed):
            table = joined(table, *others.pop(0), where)
        census = None if keys.census is None else read_table(keys.census)
        table, where = tallies.tally(table, keys, census, where)
    for other, on in others:
        table = joined(table, other, on, where)
    return table, where


def _with_zeros(
    table: pd.DataFrame, gaps: pd.DataFrame | None, wanted: bool | Sequence[str]
) -> pd.DataFrame:
    """Fill the empty cells. NA still means missing, unless no cell is empty, as when R wrote it."""
    if isinstance(wanted, bool):
        chosen = np.array([kind.kind in "fiu" for kind in table.dtypes])
    else:
        names = [require_column(table, name) for name in split_column_list(table, wanted)]
        chosen = table.columns.isin(names)
    blanks = table.isna().to_numpy() & chosen
    notes = []
    if gaps is not None:
        is_empty = blanks & (gaps == "").to_numpy()
        if not (gaps == "").to_numpy().any() and (blanks := blanks & gaps.notna().to_numpy()).any():
            notes.append(
                f"{matching.file_of(table)} has no empty cell, so blank_is_zero takes NA as 0. If "
                f"NA means not measured, use {format_setting('missing', 'NA')}."
            )
        else:
            blanks = is_empty
    table = table.copy()
    for at in np.flatnonzero(blanks.any(axis=0)):
        table.isetitem(int(at), table.iloc[:, at].mask(blanks[:, at], 0))
    filled = list(map(str, table.columns[chosen]))
    set_record(table, record_of(table, Reading)._replace(blank_is_zero=filled))
    done = f"In {matching.file_of(table)}, {blanks.sum()} zeros were added in place of blanks."
    return with_notes(table, notes, [done])
