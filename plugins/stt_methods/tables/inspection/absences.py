"""Noticing that a table lists only what was found, so that its zeros are absent."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd

from stt_core.toolkit.columns import provenance_of, record_of
from stt_core.toolkit.distributions import Array
from stt_core.toolkit.formatting import format_setting
from stt_methods.tables.inspection.column_names import (
    LABEL_KINDS,
    kind_from_name,
    kind_of_numeric_column,
)
from stt_methods.tables.inspection.kinds import (
    has_scattered_gaps,
    holds_kinds,
    is_named_as_kinds,
    is_time,
    may_lack_zeros,
    surely_lacks_zeros,
)
from stt_methods.tables.inspection.structure import Structure
from stt_methods.tables.records import Reading, Tallying


def blanks_look_like_zeros(table: pd.DataFrame, name: str, values: Array) -> bool:
    """Say whether a column of counts or cover has many blanks, and no 0."""
    blanks = np.isnan(values)
    kind = kind_of_numeric_column(name)
    if blanks.all() or blanks.sum() < 3 or np.nanmin(values) <= 0:
        return False
    # Someone who writes NA in every gap means it, unless the counts show otherwise.
    if name in record_of(table, Reading).never_blank:
        return surely_lacks_zeros(values)
    # Counts that come down to 1 would surely have reached 0, so fewer blanks are enough.
    if blanks.mean() < (0.05 if np.nanmin(values) == 1 else 0.2):
        return False
    return kind in ("count", "cover") or not (kind or (values[~blanks] % 1).any())


def samples_beside(structure: Structure, kinds: str) -> list[str]:
    """Find the columns that mark a sample, in a table whose rows are of several ``kinds``."""
    if structure.key[1:]:
        return [
            name
            for name in structure.key
            if not (is_named_as_kinds(structure, name) or structure.determines([kinds], name))
        ]
    # Nothing identifies a row, as where each is one animal.
    columns = [name for name in structure.table if name in structure.labels and name != kinds]
    return [
        name
        for name in columns
        if is_time(structure, name) or kind_from_name(name) in ("place", "replicate")
    ]


def zeros_lost_by_choosing(table: pd.DataFrame, kinds: str, kept: np.ndarray) -> dict[str, str]:
    """Word a warning for each column that has no 0 in the ``kept`` rows, if samples lack those."""
    is_other = kind_from_name(kinds) in LABEL_KINDS and kind_from_name(kinds) != "species"
    if record_of(table, Tallying).is_tallied or is_other or kept.all():
        return {}
    numeric = table.loc[:, ~table.columns.duplicated(keep=False)].select_dtypes("number")
    numbers = {name: numeric[name].to_numpy(float, na_value=np.nan) for name in numeric}
    positive = [name for name in numbers if may_lack_zeros(str(name), numbers[name][kept])]
    if not positive or is_time(structure := Structure(table), kinds):
        return {}
    sample = [name for name in samples_beside(structure, kinds) if name != kinds]
    if not sample or not structure.crosses(kinds, sample):
        return {}
    wanted = len(np.unique(structure.levels(kinds).codes[kept])) * structure.count(*sample)
    absent = wanted - len(np.unique(structure.units([*sample, kinds])[kept]))
    if not absent:
        return {}
    is_listed = is_named_as_kinds(structure, kinds) or has_scattered_gaps(structure)
    return {
        str(name): _warning(str(name), kinds, sample, absent, wanted)
        for name in positive
        if is_listed and name not in (*sample, kinds)
        if surely_lacks_zeros(numbers[name]) or holds_kinds(structure, kinds, sample, numbers[name])
    }


def absent_zeros(structure: Structure, column: str, values: Array, declared: Sequence[str]) -> str:
    """Word a warning if a crossing in the table is incomplete, and a column never reaches 0.

    ``declared`` are the columns that the survey has named as its units.
    """
    if record_of(structure.table, Tallying).is_tallied or not may_lack_zeros(column, values):
        return ""
    is_sure = surely_lacks_zeros(values)
    key = structure.key
    named = [name for name in structure.labels if is_named_as_kinds(structure, name)]
    if not (named or has_scattered_gaps(structure)):
        return ""
    free = [name for name in key if name not in declared and not is_time(structure, name)]
    worded = [name for name in free if structure.form(name) == "words" and not kind_from_name(name)]
    # Sites may have names too, and visits to them may be missed. Kinds need another kind of unit.
    is_beside_units = sum(not is_time(structure, name) for name in key) > 1
    for kinds in [*named, *worded * is_beside_units, *(free or key)[::-1] * is_sure]:
        sample = [name for name in samples_beside(structure, kinds) if name != kinds]
        if sample and structure.crosses(kinds, sample) and structure.absent(kinds, sample):
            wanted = structure.count(kinds) * structure.count(*sample)
            return _warning(column, kinds, sample, structure.absent(kinds, sample), wanted)
    return ""


def _warning(column: str, kinds: str, sample: Sequence[str], absent: int, wanted: int) -> str:
    keys = {"sample": list(sample), "species": kinds, "abundance": column}
    return (
        f"{column} is never 0, and {absent} of the {wanted} combinations of "
        f"{', '.join(sample)} and {kinds} have no row. If the table lists only what was found, its "
        f"zeros are absent and the result is wrong. Add them with {format_setting('tally', keys)}, "
        "and a census if some samples were empty."
    )


def about_blanks(table: pd.DataFrame, column: str, values: Array) -> Iterator[str]:
    """Warn if a column's blanks seem to stand for zeros."""
    explained = (*provenance_of(table).next_columns, *record_of(table, Reading).blank_is_zero)
    if column not in explained and blanks_look_like_zeros(table, column, values):
        yield (
            f"{column} is blank in {np.isnan(values).sum()} of {len(values)} rows, and is never 0. "
            "If a blank means that none was found, the result is wrong: use "
            f"{format_setting('blank_is_zero', [column])}."
        )
