"""The rows of a table that an analysis can use, with a count of those that it leaves out."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from pathlib import PurePath
from typing import Any

import attrs
import numpy as np
import pandas as pd
from numpy.typing import NDArray

from stt_core.checks import Check
from stt_core.columns.arrays import Codes, label_codes, nest_codes, numeric_column
from stt_core.columns.lookup import format_rows
from stt_core.columns.provenance import provenance_of, table_name
from stt_core.columns.table_checks import installed_checks
from stt_core.errors import InputError
from stt_core.quantities import Array

_SURVEY_CHECKS_NOT_RUN = (
    Check("Counts", "not checked", "No plugin checked the table for absent zeros."),
    Check("Units", "not checked", "No plugin checked that the table's rows are replicates."),
)


@attrs.frozen(eq=False)
class Columns:
    """A table's usable rows, as arrays under the caller's own names.

    Attributes:
        values: The numbers, by variable.
        labels: The codes of the labels, by column.
        positions: Each row's position in the table.
        rows: Each row's label in the table's index, for messages.
        source: The table's name, for messages.
        origins: The column, or formula of columns, behind each variable.
        left_out: How many rows were left out.
        notes: The warnings and other checks on the table.
        table: The whole table.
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
        """Raise ``InputError`` unless all rows are ``good``, naming the others and their column."""
        if good.all():
            return
        column = self.origins.get(name, name)
        other_table = provenance_of(self.table).joined_from.get(column)
        origin = f" (from {other_table})" if other_table else ""
        raise InputError(
            f"{self.source}, column {column!r}{origin}, {format_rows(self.rows[~good])}: {problem}."
        )

    def nested(self, names: Sequence[str]) -> list[Codes]:
        """Number the units at each of these levels, which are listed outermost first."""
        levels = []
        codes = np.zeros(len(self), np.intp)
        for name in names:
            codes = nest_codes(codes, self.labels[name])
            levels.append(codes)
        return levels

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
        """Return what a result records about its table."""
        return {
            "table": PurePath(self.source).name,
            "columns": {name: origin for name, origin in self.origins.items() if name},
            "rows": len(self),
            "rows_left_out": self.left_out,
        }


def select_columns(
    table: pd.DataFrame,
    numbers: Mapping[str, str],
    labels: Sequence[str] = (),
    *,
    ragged: bool = False,
) -> Columns:
    """Read some columns, and keep the rows that have every label and every number.

    Args:
        table: The table.
        numbers: The column, or formula of columns, behind each variable.
        labels: The columns to read as labels.
        ragged: Whether to keep a row that has only some of the numbers.

    Returns:
        The usable rows, with a warning about any others.
    """
    provenance = provenance_of(table)
    all_checks = installed_checks()
    values = {name: numeric_column(table, column) for name, column in numbers.items()}
    factors = {column: label_codes(table, column) for column in labels}
    notes = list(provenance.warnings)

    gaps = {numbers[name]: np.isnan(column) for name, column in values.items()}
    if not gaps:
        lacks_numbers = np.zeros(len(table), bool)
    elif ragged:
        lacks_numbers = np.all(list(gaps.values()), axis=0)
    else:
        lacks_numbers = np.any(list(gaps.values()), axis=0)

    is_left_out = lacks_numbers
    for column, (codes, distinct) in factors.items():
        gaps[column] = codes < 0
        is_left_out = is_left_out | gaps[column]
        marked_codes = np.where(gaps[column] & lacks_numbers, -2, codes)
        for checks in all_checks:
            notes += checks.check_labels(table, column, distinct, marked_codes)

    notes += _report_rows_left_out(table, gaps, is_left_out)
    for name, column_values in values.items():
        for checks in all_checks:
            notes += checks.check_numbers(numbers[name], column_values)

    all_rows = Columns(
        values=values,
        labels={column: codes for column, (codes, _) in factors.items()},
        positions=np.arange(len(table)),
        rows=table.index.to_numpy(),
        source=table_name(table),
        origins=dict(numbers),
        left_out=int(is_left_out.sum()) + provenance.rows_left_out,
        notes=tuple(notes),
        table=table,
    )
    if is_left_out.any():
        return all_rows.take(~is_left_out)
    return all_rows


def _report_rows_left_out(
    table: pd.DataFrame, gaps: Mapping[str, NDArray[np.bool_]], is_left_out: NDArray[np.bool_]
) -> list[str]:
    """Warn of the rows that have gaps, or raise ``InputError`` if no other is left."""
    at_fault = ", ".join(repr(column) for column, gap in gaps.items() if (gap & is_left_out).any())
    if is_left_out.all():
        raise InputError(
            f"{table_name(table)} has no usable rows: none has a value for {at_fault}."
        )
    # The last row of a series never has a next value.
    next_columns = provenance_of(table).next_columns
    unexpected_gaps = [
        gap for column, gap in gaps.items() if not any(name in column for name in next_columns)
    ]
    is_lost = is_left_out & np.any(unexpected_gaps, axis=0)
    if not is_lost.any():
        return []
    return [
        f"{is_lost.sum()} of {len(table)} rows were left out for a missing value in {at_fault}: "
        f"{format_rows(table.index[is_lost])}."
    ]


def select_survey(
    table: pd.DataFrame,
    numbers: Mapping[str, str],
    labels: Sequence[str],
    *,
    ragged: bool = False,
    explained: Sequence[str] = (),
) -> Columns:
    """Do as ``select_columns`` does, and have the rows checked as samples of one population.

    Args:
        table: The table.
        numbers: The column, or formula of columns, behind each variable.
        labels: The columns that mark the units, whose rows are taken as replicates.
        ragged: Whether to keep a row that has only some of the numbers.
        explained: Columns in which a unit's rows may differ, such as a position or a gear.

    Returns:
        The usable rows. If no plugin offers checks, the notes say that none was run.
    """
    data = select_columns(table, numbers, labels, ragged=ragged)
    all_checks = installed_checks()
    notes: list[str] = [] if all_checks else list(_SURVEY_CHECKS_NOT_RUN)
    for checks in all_checks:
        notes += checks.check_survey(table, numbers, labels, explained)
    return attrs.evolve(data, notes=(*notes, *data.notes))


def describe_rows(
    data: Columns, patch: Sequence[str], names: Sequence[str], unit: str = "patch"
) -> str:
    """Say what a table's rows are, so that a reader can catch what no check can.

    Args:
        data: The rows that a result uses.
        patch: The columns that mark a patch. With none, each row is a ``unit``.
        names: The variables whose raw means are worth giving.
        unit: What a row is taken to be.

    Returns:
        The first description that a plugin gives, or else the number of rows.
    """
    for checks in installed_checks():
        description = checks.describe_rows(data, patch, names, unit)
        if description:
            return description
    return f"{PurePath(data.source).name} has {len(data):,} usable rows."
