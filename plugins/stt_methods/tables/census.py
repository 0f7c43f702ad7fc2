"""A tally's samples: which there are, what is known of each, and whether each was taken."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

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
from stt_methods.tables.inspection.column_names import kind_from_name
from stt_methods.tables.inspection.kinds import is_time
from stt_methods.tables.inspection.slips import similar_label_warnings
from stt_methods.tables.inspection.structure import Structure
from stt_methods.tables.matching import (
    file_of,
    first_of_each,
    rows_matching,
    shared_codes,
    with_columns_from,
)


def with_samples(
    records: pd.DataFrame, by: list[str], census: pd.DataFrame | None, where: Mapping[str, Any]
) -> tuple[pd.DataFrame, Codes, pd.DataFrame | None]:
    """Keep the records that belong to a sample, and number those samples."""
    (codes,) = shared_codes([records], by)
    if (codes < 0).any():
        records = _labelled(records, by)
        codes = codes[codes >= 0]
    if census is None:
        twins = [note for name in by for note in _twins_in(records, name)]
        return with_notes(records, twins), np.asarray(pd.factorize(codes)[0]), None
    census = _labelled(census, by)
    mend = "A census has one row for each sample: add to sample the column that tells them apart."
    samples = rows_matching(records, census, by, mend)
    lost = (samples < 0) & meets_conditions(records, where)
    done = f"The samples are those of {file_of(census)}; {lost.sum()} records did not match one."
    warning = (
        f"{lost.sum()} rows of {file_of(records)} did not match any sample in {file_of(census)}, "
        f"and were left out: {format_rows(records.index[lost])}. Check their {', '.join(by)}."
    )
    records = with_notes(records[samples >= 0], ([warning] if lost.any() else []), [done])
    return records, samples[samples >= 0], census


def _twins_in(records: pd.DataFrame, name: str) -> list[str]:
    if records[name].dtype.kind in "fiu":
        return []
    return similar_label_warnings(name, label_codes(records, name)[1])


def _labelled(table: pd.DataFrame, by: Sequence[str]) -> pd.DataFrame:
    usable = select_columns(table, {}, by)
    table = table.iloc[usable.positions]
    provenance = provenance_of(table)._replace(warnings=usable.notes, rows_left_out=usable.left_out)
    set_record(table, provenance)
    return table


def is_constant(column: pd.Series, groups: Codes, firsts: Codes) -> bool:
    """Say whether every row has its group's first value. The top rows most often settle it."""
    for part in (column.iloc[:2000], column):
        codes = pd.factorize(part)[0]
        if (codes != codes[firsts[groups[: len(part)]]]).any():
            return False
    return True


def table_of_samples(
    records: pd.DataFrame,
    by: list[str],
    constant: list[str],
    samples: Codes,
    firsts: Codes,
    census: pd.DataFrame | None,
) -> pd.DataFrame:
    """Make a row for each sample, with the columns that are ``constant`` within samples."""
    records = records.loc[:, ~records.columns.duplicated(keep=False)]
    constant = [name for name in constant if census is None or not find_column(census, name)]
    if census is None:
        return records[[name for name in records if name in (*by, *constant)]].take(firsts)
    table = pd.DataFrame({name: census[require_column(census, name)].to_numpy() for name in by})
    for name in constant:
        rows = firsts
        # An empty sample's habitat, say, is known from the records of its plot in other years.
        if (firsts < 0).any():
            for label in by:
                ours, theirs = shared_codes([table, records], [label])
                places = first_of_each(theirs, ours.max() + 1)
                if is_constant(records[name], theirs, places):
                    rows = np.where(rows < 0, places[ours], rows)
        table[name] = records[name].reset_index(drop=True).reindex(rows).to_numpy()
    if census.index.dtype.kind in "iu":
        own = census.index
    else:
        own = np.arange(1, len(census) + 1)
    numbers = np.where(firsts < 0, -np.asarray(own), records.index.to_numpy()[firsts])
    table.index = pd.Index(numbers, name=records.index.name)
    table.attrs = records.attrs
    more = [str(name) for name in census if find_column(table, str(name)) is None]
    return with_columns_from(table, census, more, np.arange(len(census)))


def doubts_about_samples(
    table: pd.DataFrame,
    census: pd.DataFrame | None,
    firsts: Codes,
    by: Sequence[str],
    where: Mapping[str, Any],
) -> Iterator[str]:
    """Warn of samples in a census that may not have been taken, or that ``where`` would lose."""
    if census is None:
        return
    is_empty = firsts < 0
    is_kept = meets_conditions(table, where)
    yield from _empty_occasions(table, is_empty, is_kept, by)
    for name in (str(name) for name in table if name not in by):
        codes, labels = label_codes(table, name)
        if name in map(str, where):
            lost = is_empty & (codes < 0)
            if lost.any():
                yield (
                    f"{lost.sum()} samples have no record, and so no {name}, and where leaves out "
                    f"their zeros. Add a column {name} to {file_of(census)}."
                )
        if sorted(map(str.lower, labels)) in (["0", "1"], ["false", "true"], ["no", "yes"]):
            is_no = codes == 0
            if is_empty[is_no].all() and (is_no & is_kept).any():
                said = (
                    f"{(is_no & is_kept).sum()} samples have {name} = {labels[0]} and no record, "
                    "and count as zeros. If they were not taken, use "
                    f"{format_setting('where', {name: labels[1]})}."
                )
                yield Check.failed("Counts", said, column=name, keep=labels[1])


def _empty_occasions(
    table: pd.DataFrame, is_empty: np.ndarray, is_kept: np.ndarray, by: Sequence[str]
) -> Iterator[str]:
    """Warn of occasions on which nothing at all was recorded, if chance would not explain that."""
    structure = Structure(table)
    if is_empty.any():
        for name in structure.labels:
            # A place may well be empty every time.
            others = [one for one in by if one != name]
            is_unnamed = (
                name in by
                and others
                and not kind_from_name(name)
                and structure.crosses(name, others)
            )
            if not (is_time(structure, name) or is_unnamed):
                continue
            codes, labels = label_codes(table, name)
            sizes = np.bincount(codes + 1)[1:]
            found = np.bincount(codes + 1, ~is_empty)[1:]
            rest = sizes[found > 0].sum()
            chance = len(labels) * ((rest - found.sum() + 1) / (rest + 2)) ** sizes
            is_lost = (found == 0) & (chance < 0.01) & (np.bincount(codes + 1, is_kept)[1:] > 0)
            if is_lost.any():
                lost, kept = (np.array(labels)[one].tolist() for one in (is_lost, found > 0))
                choice = format_setting(
                    "where", {name: kept if len(kept) <= 6 else [*kept[:3], "..."]}
                )
                yield (
                    f"The census has {sizes[is_lost].sum()} samples with {name} "
                    f"{', '.join(lost[:6])}{', ...' * (len(lost) > 6)}, and none has a record of "
                    "anything. They count as zeros. If their records are only missing, use "
                    f"{choice}."
                )
                return
