"""Where a table came from and what was done to it, as records that travel with the table.

A record is a named tuple of plain data in the table's ``attrs``. pandas carries it through
slicing and copying, and can write it as JSON, which Parquet files need.
"""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple, TypeVar

import pandas as pd

Record = TypeVar("Record", bound=tuple[Any, ...])


class Provenance(NamedTuple):
    """What any result must know about the table that it rests on.

    Attributes:
        source: The table's file, or its name in a study.
        warnings: The warnings from reading and reshaping it.
        reshaping: A sentence on each thing that was done to it, for a methods section.
        where: The labels that a filter kept, by column.
        rows_left_out: How many rows were dropped before the table was used.
        decimal_marks: The decimal mark of each column, as ``parse_numbers`` takes it.
        joined_from: The source of each column that came from another table.
        next_columns: The columns that hold another's next value, and so end in a gap.
        not_draws: What the rows are, if they look like a posterior's draws and are not.
    """

    source: str = ""
    warnings: Sequence[str] = ()
    reshaping: Sequence[str] = ()
    where: Mapping[str, list[str]] = {}
    rows_left_out: int = 0
    decimal_marks: Mapping[str, str] = {}
    joined_from: Mapping[str, str] = {}
    next_columns: Sequence[str] = ()
    not_draws: str = ""


def record_of(table: pd.DataFrame, kind: type[Record]) -> Record:
    """Read one of a table's records.

    Args:
        table: Any table.
        kind: A named tuple whose fields all have defaults.

    Returns:
        The table's record of that kind, or the defaults if it has none.
    """
    return kind(*table.attrs.get(kind.__name__, ()))


def set_record(table: pd.DataFrame, record: tuple[Any, ...]) -> None:
    """Store a record on a table, in place of any other of its kind.

    Args:
        table: The table, which is changed.
        record: A named tuple of plain data.
    """
    table.attrs[type(record).__name__] = record


def provenance_of(table: pd.DataFrame) -> Provenance:
    """Read a table's provenance.

    Args:
        table: Any table. A program can name its own by setting ``attrs["source"]``.

    Returns:
        The record, which is empty for a table made by hand.
    """
    provenance = record_of(table, Provenance)
    if "source" in table.attrs:
        return provenance._replace(source=str(table.attrs["source"]))
    return provenance


def name_if_unnamed(table: pd.DataFrame, source: str) -> None:
    """Record this as the table's source, unless it has one."""
    provenance = provenance_of(table)
    if not provenance.source:
        set_record(table, provenance._replace(source=source))


def table_name(table: pd.DataFrame) -> str:
    """Name a table at the start of a message.

    Args:
        table: Any table.

    Returns:
        Its source, or "The table".
    """
    return provenance_of(table).source or "The table"


def with_notes(
    table: pd.DataFrame, warnings: Iterable[str] = (), reshaping: Iterable[str] = ()
) -> pd.DataFrame:
    """Add to what results will say about a table.

    Args:
        table: The table, which is left as it was.
        warnings: Further warnings.
        reshaping: Further sentences on what was done to it.

    Returns:
        A shallow copy with the longer provenance.
    """
    earlier = provenance_of(table)
    later = earlier._replace(
        warnings=(*earlier.warnings, *warnings), reshaping=(*earlier.reshaping, *reshaping)
    )
    table = table.copy(deep=False)
    set_record(table, later)
    return table
