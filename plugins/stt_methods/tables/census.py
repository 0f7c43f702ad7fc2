"""A tally's samples: which there are, what is known of each, and whether each was taken.

A census is a table with one row for every sample, including those in which nothing was found.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import attrs
import numpy as np
import pandas as pd

from stt_core import Check
from stt_core.toolkit.columns import (
    Codes,
    find_column,
    label_codes,
    meets_conditions,
    provenance_of,
    require_column,
    select_columns,
    set_record,
    with_notes,
)
from stt_core.toolkit.formatting import format_rows, format_setting
from stt_methods.tables.inspection.column_names import kind_from_name, without
from stt_methods.tables.inspection.kinds import is_time
from stt_methods.tables.inspection.slips import similar_label_warnings
from stt_methods.tables.inspection.structure import Structure
from stt_methods.tables.matching import (
    file_name_of,
    first_row_of_each,
    rows_matching,
    shared_codes,
    sum_by_label,
    with_columns_from,
)

_TRIAL_ROWS = 2000
_NO_AND_YES = (["0", "1"], ["false", "true"], ["no", "yes"])


@attrs.frozen(eq=False)
class Samples:
    """The samples of a tally, and the records that belong to them.

    Attributes:
        columns: The columns that mark a sample.
        records: The records, without any that belong to no sample.
        codes: Each record's sample, numbered from 0.
        first_records: The position of each sample's first record, or -1 if it has none.
        census: A row for each sample, in the same order, if a census was given.
    """

    columns: list[str]
    records: pd.DataFrame
    codes: Codes
    first_records: Codes
    census: pd.DataFrame | None

    @property
    def count(self) -> int:
        """The number of samples."""
        return len(self.first_records)

    @property
    def is_empty(self) -> np.ndarray:
        """Which samples have no record. Only a census can show those."""
        return self.first_records < 0


def find_samples(
    records: pd.DataFrame, columns: list[str], census: pd.DataFrame | None, where: Mapping[str, Any]
) -> Samples:
    """Number the samples, and drop with a warning the records that belong to none.

    Args:
        records: What was found.
        columns: The columns that mark a sample.
        census: The samples that were taken. Without it, the samples are those that have a record.
        where: A filter that is yet to be applied. Records that it will drop need not be in the
            census.
    """
    (codes,) = shared_codes([records], columns)
    if (codes < 0).any():
        records = _labelled_rows(records, columns)
        codes = codes[codes >= 0]
    if census is None:
        records = with_notes(records, _spelling_warnings(records, columns))
        codes = np.asarray(pd.factorize(codes)[0])
        sample_count = codes.max() + 1
    else:
        census = _labelled_rows(census, columns)
        records, codes = _match_to_census(records, census, columns, where)
        sample_count = len(census)
    first_records = first_row_of_each(codes, sample_count)[:-1]
    return Samples(columns, records, codes, first_records, census)


def _labelled_rows(table: pd.DataFrame, columns: Sequence[str]) -> pd.DataFrame:
    """Keep the rows that have a label in each of these columns, and record the loss of the rest."""
    usable = select_columns(table, {}, columns)
    table = table.iloc[usable.positions]
    provenance = provenance_of(table)._replace(warnings=usable.notes, rows_left_out=usable.left_out)
    set_record(table, provenance)
    return table


def _spelling_warnings(records: pd.DataFrame, columns: Sequence[str]) -> list[str]:
    """Warn of labels that are spelled in two ways, and so would split a sample."""
    warnings = []
    for name in columns:
        if records[name].dtype.kind not in "fiu":
            _, labels = label_codes(records, name)
            warnings += similar_label_warnings(name, labels)
    return warnings


def _match_to_census(
    records: pd.DataFrame, census: pd.DataFrame, columns: Sequence[str], where: Mapping[str, Any]
) -> tuple[pd.DataFrame, Codes]:
    """Return the records whose sample is in the census, and each one's position there."""
    advice = "A census has one row for each sample: add to sample the column that tells them apart."
    census_rows = rows_matching(records, census, columns, advice)
    is_matched = census_rows >= 0
    is_lost = ~is_matched & meets_conditions(records, where)
    summary = (
        f"The samples are those of {file_name_of(census)}; "
        f"{is_lost.sum()} records did not match one."
    )
    warnings = []
    if is_lost.any():
        warnings.append(
            f"{is_lost.sum()} rows of {file_name_of(records)} did not match any sample in "
            f"{file_name_of(census)}, and were left out: {format_rows(records.index[is_lost])}. "
            f"Check their {', '.join(columns)}."
        )
    return with_notes(records[is_matched], warnings, [summary]), census_rows[is_matched]


def is_constant(column: pd.Series, groups: Codes, first_rows: Codes) -> bool:
    """Say whether a column has just one value within each group.

    Args:
        column: The column.
        groups: Each row's group.
        first_rows: The position of each group's first row.
    """
    # The top rows are tried first, because they most often settle it.
    for cells in (column.iloc[:_TRIAL_ROWS], column):
        codes, _ = pd.factorize(cells)
        first_of_group = first_rows[groups[: len(cells)]]
        if (codes != codes[first_of_group]).any():
            return False
    return True


def table_of_samples(samples: Samples, constant_columns: list[str]) -> pd.DataFrame:
    """Make a row for each sample, with its labels, the constant columns and those of any census.

    A row's index is that of the sample's first record. If it has none, it is minus the number of
    its row in the census.
    """
    records = samples.records.loc[:, ~samples.records.columns.duplicated(keep=False)]
    census = samples.census
    if census is None:
        columns = [name for name in records if name in (*samples.columns, *constant_columns)]
        return records[columns].take(samples.first_records)

    only_in_records = [name for name in constant_columns if not find_column(census, name)]
    labels = {name: census[require_column(census, name)].to_numpy() for name in samples.columns}
    table = pd.DataFrame(labels)
    for name in only_in_records:
        rows = _records_that_show(name, samples, table)
        table[name] = records[name].reset_index(drop=True).reindex(rows).to_numpy()

    if census.index.dtype.kind in "iu":
        census_numbers = np.asarray(census.index)
    else:
        census_numbers = np.arange(1, len(census) + 1)
    record_numbers = records.index.to_numpy()[samples.first_records]
    row_numbers = np.where(samples.is_empty, -census_numbers, record_numbers)
    table.index = pd.Index(row_numbers, name=records.index.name)
    table.attrs = records.attrs
    only_in_census = [str(name) for name in census if find_column(table, str(name)) is None]
    return with_columns_from(table, census, only_in_census, np.arange(len(census)))


def _records_that_show(name: str, samples: Samples, table: pd.DataFrame) -> Codes:
    """Find for each sample a record that shows its value in the column ``name``, or -1.

    An empty sample's habitat, say, is known from the records of its plot in other years.
    """
    rows = samples.first_records
    if not samples.is_empty.any():
        return rows
    for column in samples.columns:
        sample_codes, record_codes = shared_codes([table, samples.records], [column])
        first_rows = first_row_of_each(record_codes, sample_codes.max() + 1)
        if is_constant(samples.records[name], record_codes, first_rows):
            rows = np.where(rows < 0, first_rows[sample_codes], rows)
    return rows


def census_warnings(table: pd.DataFrame, samples: Samples, where: Mapping[str, Any]) -> list[str]:
    """Warn of samples in a census that may not have been taken, or that ``where`` would lose.

    Args:
        table: A row for each sample, from ``table_of_samples``.
        samples: The samples.
        where: A filter that is yet to be applied.
    """
    if samples.census is None:
        return []
    is_empty = samples.is_empty
    is_kept = meets_conditions(table, where)
    warnings = _empty_occasion_warnings(table, samples, is_kept)
    for column in without(table, *samples.columns):
        name = str(column)
        codes, labels = label_codes(table, name)
        is_unknown = is_empty & (codes < 0)
        if name in map(str, where) and is_unknown.any():
            warnings.append(
                f"{is_unknown.sum()} samples have no record, and so no {name}, and where leaves "
                f"out their zeros. Add a column {name} to {file_name_of(samples.census)}."
            )
        # A column of no and yes may say whether each sample was taken.
        if sorted(map(str.lower, labels)) not in _NO_AND_YES:
            continue
        no, yes = labels
        says_no = codes == 0
        is_false_zero = says_no & is_kept
        if is_empty[says_no].all() and is_false_zero.any():
            setting = format_setting("where", {name: yes})
            message = (
                f"{is_false_zero.sum()} samples have {name} = {no} and no record, and count as "
                f"zeros. If they were not taken, use {setting}."
            )
            warnings.append(Check.failed("Counts", message, column=name, keep=yes))
    return warnings


def _empty_occasion_warnings(
    table: pd.DataFrame, samples: Samples, is_kept: np.ndarray
) -> list[str]:
    """Warn of occasions on which nothing at all was recorded, if chance would not explain that.

    Only the first column that has such occasions is warned of.
    """
    if not samples.is_empty.any():
        return []
    structure = Structure(table)
    for name in structure.labels:
        if not _may_mark_occasions(structure, name, samples.columns):
            continue
        codes, labels = label_codes(table, name)
        sample_counts = sum_by_label(codes)
        nonempty_counts = sum_by_label(codes, ~samples.is_empty)
        has_records = nonempty_counts > 0
        # The chance that a sample is empty comes from the occasions that have records, by Laplace's
        # rule of succession. Multiplying by the number of occasions is Bonferroni's correction.
        samples_elsewhere = sample_counts[has_records].sum()
        chance_empty = (samples_elsewhere - nonempty_counts.sum() + 1) / (samples_elsewhere + 2)
        chance_all_empty = len(labels) * chance_empty**sample_counts
        is_used = sum_by_label(codes, is_kept) > 0
        is_suspect = ~has_records & (chance_all_empty < 0.01) & is_used
        if is_suspect.any():
            suspect = np.array(labels)[is_suspect].tolist()
            recorded = np.array(labels)[has_records].tolist()
            return [_advise_on_occasions(name, suspect, recorded, sample_counts[is_suspect].sum())]
    return []


def _may_mark_occasions(structure: Structure, name: str, sample: Sequence[str]) -> bool:
    """Say whether a column could hold times. A place may well be empty every time."""
    if is_time(structure, name):
        return True
    others = without(sample, name)
    if name not in sample or not others or kind_from_name(name):
        return False
    return structure.crosses(name, others)


def _advise_on_occasions(
    name: str, suspect: list[str], recorded: list[str], sample_count: int
) -> str:
    """Name the ``suspect`` occasions, and say how to keep only those that were ``recorded``."""
    suspect_text = ", ".join(suspect[:6])
    if len(suspect) > 6:
        suspect_text += ", ..."
    if len(recorded) > 6:
        recorded = [*recorded[:3], "..."]
    setting = format_setting("where", {name: recorded})
    return (
        f"The census has {sample_count} samples with {name} {suspect_text}, and none has a record "
        f"of anything. They count as zeros. If their records are only missing, use {setting}."
    )
