"""Noticing that a table lists only what was found, so that its zeros are absent.

Here ``species`` is the column of whatever kinds were counted, which may also be sizes or stages.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import pandas as pd

from stt_core.toolkit.columns import provenance_of, record_of
from stt_core.toolkit.distributions import Array
from stt_core.toolkit.formatting import format_setting
from stt_methods.tables.inspection.column_names import (
    LABEL_KINDS,
    kind_from_name,
    kind_of_numeric_column,
    without,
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

_MIN_BLANKS = 3


def blanks_look_like_zeros(table: pd.DataFrame, name: str, values: Array) -> bool:
    """Say whether a column's blanks seem to mean that none was found.

    Args:
        table: The table.
        name: The column.
        values: Its numbers, with NaN for the blanks.

    Returns:
        Whether it looks like counts or cover, and has many blanks but no 0.
    """
    is_blank = np.isnan(values)
    if is_blank.all() or is_blank.sum() < _MIN_BLANKS or np.nanmin(values) <= 0:
        return False
    # Someone who writes NA in every gap means it, unless the counts show otherwise.
    if name in record_of(table, Reading).never_blank:
        return surely_lacks_zeros(values)
    # Counts that come down to 1 would surely have reached 0, so fewer blanks are enough.
    min_blank_share = 0.05 if np.nanmin(values) == 1 else 0.2
    if is_blank.mean() < min_blank_share:
        return False
    kind = kind_of_numeric_column(name)
    if kind:
        return kind in ("count", "cover")
    has_fractions = (values[~is_blank] % 1).any()
    return not has_fractions


def blanks_warning(table: pd.DataFrame, column: str, values: Array) -> str:
    """Return a warning if a column's blanks seem to stand for zeros, and otherwise ""."""
    if column in provenance_of(table).next_columns:
        return ""
    if column in record_of(table, Reading).blank_is_zero:
        return ""
    if not blanks_look_like_zeros(table, column, values):
        return ""
    return (
        f"{column} is blank in {np.isnan(values).sum()} of {len(values)} rows, and is never 0. "
        "If a blank means that none was found, the result is wrong: use "
        f"{format_setting('blank_is_zero', [column])}."
    )


def sample_columns(structure: Structure, species: str) -> list[str]:
    """Find the columns that mark a sample, in a table whose rows are of several species."""
    columns = []
    if len(structure.key) > 1:
        for name in without(structure.key, species):
            if not is_named_as_kinds(structure, name) and not structure.determines([species], name):
                columns.append(name)
        return columns
    # No set of columns identifies a row, as when each row is one animal.
    for name in without(structure.table, species):
        if name not in structure.labels:
            continue
        if is_time(structure, name) or kind_from_name(name) in ("place", "replicate"):
            columns.append(name)
    return columns


def zeros_lost_by_filter(table: pd.DataFrame, species: str, is_kept: np.ndarray) -> dict[str, str]:
    """Warn if a filter keeps species that have no row in some samples.

    Args:
        table: The table before the filter, which still shows all the samples.
        species: The column that the filter is on. It may turn out to hold no species.
        is_kept: Which rows the filter keeps.

    Returns:
        A warning for each column of abundances that has no 0 in those rows.
    """
    kind = kind_from_name(species)
    holds_other_labels = kind in LABEL_KINDS and kind != "species"
    if record_of(table, Tallying).is_tallied or holds_other_labels or is_kept.all():
        return {}
    abundances = _abundances_without_zeros(table, is_kept)
    if not abundances:
        return {}
    structure = Structure(table)
    if is_time(structure, species):
        return {}
    sample = sample_columns(structure, species)
    if not sample or not structure.crosses(species, sample):
        return {}

    species_kept = len(np.unique(structure.levels(species).codes[is_kept]))
    expected = species_kept * structure.count(*sample)
    present = len(np.unique(structure.units([*sample, species])[is_kept]))
    absent = expected - present
    if not absent:
        return {}
    if not is_named_as_kinds(structure, species) and not has_scattered_gaps(structure):
        return {}

    warnings = {}
    for name, values in abundances.items():
        if name == species or name in sample:
            continue
        if surely_lacks_zeros(values) or holds_kinds(structure, species, sample, values):
            warnings[str(name)] = _advise_tally(str(name), species, sample, absent, expected)
    return warnings


def _abundances_without_zeros(table: pd.DataFrame, is_kept: np.ndarray) -> dict[str, Array]:
    """Return the whole of each numeric column that may lack its zeros in the rows kept."""
    uniquely_named = table.loc[:, ~table.columns.duplicated(keep=False)]
    abundances = {}
    for name, column in uniquely_named.select_dtypes("number").items():
        values = column.to_numpy(float, na_value=np.nan)
        if may_lack_zeros(str(name), values[is_kept]):
            abundances[name] = values
    return abundances


def absent_zeros_warning(
    structure: Structure, column: str, values: Array, declared: Sequence[str]
) -> str:
    """Warn if a column never reaches 0, and a crossing in the table is incomplete.

    Args:
        structure: The table's structure.
        column: The column that may hold abundances.
        values: Its numbers.
        declared: The columns that the survey has named as its units.

    Returns:
        The warning, or "".
    """
    if record_of(structure.table, Tallying).is_tallied or not may_lack_zeros(column, values):
        return ""
    for species in _possible_species_columns(structure, values, declared):
        sample = sample_columns(structure, species)
        if not sample or not structure.crosses(species, sample):
            continue
        absent = structure.absent(species, sample)
        if absent:
            expected = structure.count(species) * structure.count(*sample)
            return _advise_tally(column, species, sample, absent, expected)
    return ""


def _possible_species_columns(
    structure: Structure, values: Array, declared: Sequence[str]
) -> list[str]:
    """List the columns that may hold the species, the likeliest first."""
    candidates = [name for name in structure.labels if is_named_as_kinds(structure, name)]
    if not candidates and not has_scattered_gaps(structure):
        return []
    key_without_times = [name for name in structure.key if not is_time(structure, name)]
    undeclared = without(key_without_times, *declared)
    # Sites may have names too, and visits to them may be missed. So a column of words is taken for
    # species only if another column could hold the sites.
    if len(key_without_times) > 1:
        for name in undeclared:
            if structure.form(name) == "words" and not kind_from_name(name):
                candidates.append(name)
    if surely_lacks_zeros(values):
        candidates += reversed(undeclared or structure.key)
    return candidates


def _advise_tally(
    column: str, species: str, sample: Sequence[str], absent: int, expected: int
) -> str:
    """Word the warning that ``absent`` of the ``expected`` rows may be zeros."""
    tally = format_setting(
        "tally", {"sample": list(sample), "species": species, "abundance": column}
    )
    return (
        f"{column} is never 0, and {absent} of the {expected} combinations of "
        f"{', '.join(sample)} and {species} have no row. If the table lists only what was found, "
        f"its zeros are absent and the result is wrong. Add them with {tally}, and a census if "
        "some samples were empty."
    )
