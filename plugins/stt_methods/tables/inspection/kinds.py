"""Telling the kinds of thing that were counted, such as species, from the samples."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from stt_core.toolkit.columns import record_of
from stt_core.toolkit.distributions import Array
from stt_methods.tables.inspection.column_names import LABEL_KINDS, kind_from_name
from stt_methods.tables.inspection.structure import Structure
from stt_methods.tables.records import Tallying


def is_time(structure: Structure, name: str) -> bool:
    """Say whether a column holds times, by its labels or else by its name."""
    return structure.form(name) == "times" or kind_from_name(name) in ("year", "time")


def is_named_as_kinds(structure: Structure, name: str) -> bool:
    """Say whether a tally, or else its name, says that a column holds species or classes."""
    is_tallied = (
        name == record_of(structure.table, Tallying).species
        and kind_from_name(name) not in LABEL_KINDS
    )
    return (is_tallied or kind_from_name(name) in ("species", "class")) and not is_time(
        structure, name
    )


def holds_kinds(structure: Structure, name: str, others: Sequence[str], values: Array) -> bool:
    """Say whether the rows that a column tells apart, within the others' units, are no replicates.

    Replicates are numbered, and their numbers say nothing about their values.
    """
    if is_named_as_kinds(structure, name):
        return True
    if not structure.crosses(name, others):
        return False
    is_worded = structure.form(name) == "words" and kind_from_name(name) not in LABEL_KINDS
    return is_worded or structure.effect(name, others, values).is_clear


def zeros_expected(values: Array) -> float:
    """Estimate how many zeros go with these counts, at the least (Chao 1987)."""
    known = values[~np.isnan(values)]
    ones, twos = (np.count_nonzero(known == count) for count in (1, 2))
    if (known % 1).any():
        return 0.0
    return ones * (ones - 1) / (2 * (twos + 1))


def surely_lacks_zeros(values: Array) -> bool:
    """Say whether these counts have no 0, although their ones and twos call for several."""
    return bool(np.nanmin(values, initial=1) > 0 and zeros_expected(values) >= 3)


def may_lack_zeros(name: str, values: Array) -> bool:
    """Say whether these could be abundances that never reach 0. They then come down near it."""
    known = values[~np.isnan(values)]
    kind = kind_from_name(name)
    if not known.size or known.min() <= 0 or kind in ("measure", "effort", "latitude", "longitude"):
        return False
    is_small = known.min() <= 3 and not (known % 1).any()
    return bool(kind in ("count", "cover") or is_small or known.min() < known.mean() / 2)


def has_scattered_gaps(structure: Structure) -> bool:
    """Say whether rows are absent one by one, as in a list of what was found.

    Where a visit was missed, all its replicates are absent, and the others have all of theirs.
    """
    key = structure.key
    return len(key) > 1 and all(
        structure.absent(name, [one for one in key if one != name]) for name in key
    )
