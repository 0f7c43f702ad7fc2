"""The checks on field tables that this plugin offers to the core."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from stt_core import InputError, TableChecks
from stt_core.toolkit.columns import (
    Codes,
    Columns,
    label_codes,
    normalise_text,
    parse_numbers,
    provenance_of,
    record_of,
    require_column,
    set_record,
    table_name,
    with_notes,
)
from stt_core.toolkit.distributions import Array
from stt_core.toolkit.formatting import format_setting
from stt_methods.tables.inspection.absences import zeros_lost_by_filter
from stt_methods.tables.inspection.column_names import kind_from_name
from stt_methods.tables.inspection.count_noise import count_noise_warning, noise_share
from stt_methods.tables.inspection.replicates import survey_warnings
from stt_methods.tables.inspection.row_description import describe_rows
from stt_methods.tables.inspection.slips import (
    fill_down_advice,
    is_written_once,
    missing_value_code,
    similar_label_warnings,
)
from stt_methods.tables.numerals import why_unreadable
from stt_methods.tables.records import AbsentZeros, Reading, Tallying

_ROWS_SEARCHED_FOR_HEADER = 50


class FieldTableChecks(TableChecks):
    """Looks for absent zeros, pooled species, counting noise and slips in a spreadsheet.

    ``TableChecks`` says when each method is called, and what its arguments are.
    """

    def check_labels(
        self, table: pd.DataFrame, column: str, labels: Sequence[str], codes: Codes
    ) -> Iterator[str]:
        if (codes == -1).any() and is_written_once(codes):
            raise InputError(f"{table_name(table)}: {fill_down_advice(column)}")
        yield from similar_label_warnings(column, labels)
        if "NA" in labels:
            yield (
                f"In column {column!r}, NA counts as a label. If not, use "
                f"{format_setting('missing', 'NA')}."
            )

    def check_numbers(self, column: str, values: Array) -> Iterator[str]:
        code = missing_value_code(values)
        if code:
            yield (
                f"Column {column!r} has {code}, which counts as a number. If it means "
                f"missing, use {format_setting('missing', code)}."
            )

    def check_survey(
        self,
        table: pd.DataFrame,
        numbers: Mapping[str, str],
        labels: Sequence[str],
        explained: Sequence[str],
    ) -> list[str]:
        return survey_warnings(table, numbers, labels, explained)

    def check_patch_values(self, name: str, values: Array) -> Iterator[str]:
        share = noise_share(values)
        if share:
            yield count_noise_warning(name, share)

    def filter_order(self, column: str) -> int:
        # Species go last, because only the other species' rows show the samples that lack one.
        may_be_species = kind_from_name(column) in ("species", "")
        return 1 if may_be_species else 0

    def before_filter(
        self, table: pd.DataFrame, column: str, chosen: Sequence[str], is_kept: NDArray[np.bool_]
    ) -> pd.DataFrame:
        codes, labels = label_codes(table, column)
        warnings = similar_label_warnings(column, labels, chosen)
        if is_written_once(codes):
            warnings.append(f"{fill_down_advice(column)} Otherwise the rows below it do not match.")
        earlier_warnings = record_of(table, AbsentZeros).warnings
        lost_zeros = zeros_lost_by_filter(table, require_column(table, column), is_kept)
        table = with_notes(table, warnings)
        set_record(table, AbsentZeros({**earlier_warnings, **lost_zeros}))
        return table

    def describe_rows(
        self, data: Columns, patch: Sequence[str], names: Sequence[str], unit: str
    ) -> str:
        return describe_rows(data, patch, names, unit)

    def advise_on_few_units(self, units: Sequence[str]) -> str:
        advice = f"Name one, such as {format_setting('distribution', 'lognormal')}"
        if units:
            return f"{advice}, with the units as nest."
        return f"{advice}."

    def explain_missing_column(self, table: pd.DataFrame, name: str) -> str:
        wanted = normalise_text(name)
        if wanted in map(normalise_text, record_of(table, Tallying).dropped_columns):
            return (
                f"The tally dropped {name!r}, which differs within a sample. Add it to sample, or "
                "select its records with where on the table itself."
            )
        for row, cells in table.head(_ROWS_SEARCHED_FOR_HEADER).iterrows():
            if any(isinstance(cell, str) and normalise_text(cell) == wanted for cell in cells):
                row_number = row if isinstance(row, int) else ...
                setting = format_setting("header_row", row_number)
                return f"{name!r} is in row {row}; if that is the header, use {setting}."
        reading = record_of(table, Reading)
        if reading.header_row > 1:
            return (
                f"Those names are from row {reading.header_row}; "
                f"{format_setting('header_row')} sets another."
            )
        if reading.encoding_guessed and not name.isascii():
            return (
                "The file is not UTF-8; if those names look garbled, set "
                f"{format_setting('encoding')}."
            )
        return ""

    def explain_unreadable_column(
        self, table: pd.DataFrame, column: str, cells: Sequence[str]
    ) -> str:
        errors_in_joined_files = record_of(table, Reading).unreadable
        if column in errors_in_joined_files:
            return errors_in_joined_files[column]
        decimal = provenance_of(table).decimal_marks.get(column, "")
        _, bad_positions = parse_numbers(cells, decimal)
        first, *others = bad_positions
        message = (
            f"{table_name(table)}, row {table.index[first]}, column {column!r}: "
            f"{cells[first]!r} {why_unreadable(cells[first], decimal)}."
        )
        if others:
            return f"{message} ({len(others)} more cells are like it.)"
        if first == 0:
            return f"{message} If the row holds units or notes, delete it."
        return message
