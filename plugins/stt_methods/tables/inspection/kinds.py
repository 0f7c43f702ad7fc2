"""Telling the kinds of thing that were counted, such as species, from the samples."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from stt_core.toolkit.columns import record_of
from stt_core.toolkit.distributions import Array
from stt_methods.tables.inspection.column_names import LABEL_KINDS, kind_from_name, without
from stt_methods.tables.inspection.structure import Structure
from stt_methods.tables.records import Tallying

_MIN_EXPECTED_ZEROS = 3
_NOT_ABUNDANCES = ("measure", "effort", "latitude", "longitude")


def is_time(structure: Structure, name: str) -> bool:
    """Say whether a column holds times.

    Args:
        structure: The structure of its table.
        name: The column.

    Returns:
        Whether its labels look like years or dates, or else its name suggests a time.
    """
    return structure.form(name) == "times" or kind_from_name(name) in ("year", "time")


def is_named_as_kinds(structure: Structure, name: str) -> bool:
    """Say whether a column holds species or classes, according to a tally or to its name."""
    kind = kind_from_name(name)
    tallied_species = record_of(structure.table, Tallying).species
    is_species_of_tally = name == tallied_species and kind not in LABEL_KINDS
    if is_species_of_tally or kind in ("species", "class"):
        return not is_time(structure, name)
    return False


def holds_kinds(structure: Structure, name: str, others: Sequence[str], values: Array) -> bool:
    """Say whether a column marks different kinds, and not replicates, within the others' units.

    Replicates are numbered, and their numbers say nothing about their ``values``.
    """
    if is_named_as_kinds(structure, name):
        return True
    if not structure.crosses(name, others):
        return False
    if structure.form(name) == "words" and kind_from_name(name) not in LABEL_KINDS:
        return True
    return structure.effect(name, others, values).is_clear


def _expected_zeros(values: Array) -> float:
    """Return a lower bound on the number of zeros that go with these counts (Chao 1987).

    It is 0 if the values are not whole numbers.
    """
    observed = values[~np.isnan(values)]
    if (observed % 1).any():
        return 0.0
    ones = np.count_nonzero(observed == 1)
    twos = np.count_nonzero(observed == 2)
    return float(ones * (ones - 1) / (2 * (twos + 1)))


def surely_lacks_zeros(values: Array) -> bool:
    """Say whether the zeros have clearly been left out of some counts.

    Args:
        values: The counts, with NaN for the missing.

    Returns:
        Whether there is no 0, although the numbers of ones and twos imply at least three.
    """
    is_positive = np.nanmin(values, initial=1) > 0
    return bool(is_positive and _expected_zeros(values) >= _MIN_EXPECTED_ZEROS)


def may_lack_zeros(name: str, values: Array) -> bool:
    """Say whether a column could hold abundances whose zeros were left out.

    It must have no 0, and either be named as an abundance or come down close to 0.
    """
    observed = values[~np.isnan(values)]
    kind = kind_from_name(name)
    if not observed.size or observed.min() <= 0 or kind in _NOT_ABUNDANCES:
        return False
    if kind in ("count", "cover"):
        return True
    has_small_counts = observed.min() <= 3 and not (observed % 1).any()
    return bool(has_small_counts or observed.min() < observed.mean() / 2)


def has_scattered_gaps(structure: Structure) -> bool:
    """Say whether rows are absent one by one, as in a list of what was found.

    A missed visit looks different: all its replicates are absent, and other visits lack none.

    Args:
        structure: The table's structure.

    Returns:
        Whether its key has several columns, and each has gaps in its crossing with the rest.
    """
    key = structure.key
    if len(key) < 2:
        return False
    return all(structure.absent(name, without(key, name)) for name in key)
