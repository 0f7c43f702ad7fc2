"""Finding which column holds the species, which mark a sample, and which holds the abundance."""

from __future__ import annotations

from functools import cached_property

import attrs
import numpy as np
import pandas as pd

from stt_core.toolkit.columns import record_of
from stt_core.toolkit.distributions import Array
from stt_methods.tables.inspection.column_names import kind_from_name, without
from stt_methods.tables.inspection.kinds import has_scattered_gaps, surely_lacks_zeros
from stt_methods.tables.inspection.label_effects import label_effect
from stt_methods.tables.matching import shared_codes
from stt_methods.tables.proposal.roles import Roles
from stt_methods.tables.records import Tallying

LIKELY_SCORE = 3
"""The score at which a column is taken to hold species. One less is about as likely as not."""

_SCORE_IF_NAMED = 2 * LIKELY_SCORE
_SCORE_OF_FORM = {"words": 2, "codes": 1, "numbering": -1, "times": -1}
_TIME_ROLES = ("year", "time")
_ROLES_WITHIN_SPECIES = ("record", "class")
_MAX_CLASSES = 6


def _places_among(roles: Roles, names: list[str]) -> list[str]:
    """Keep the columns that could mark places, leaving out times, statuses and classes."""
    other_roles = (*_TIME_ROLES, *_ROLES_WITHIN_SPECIES)
    return [name for name in names if roles.roles[name] not in other_roles]


def abundance_column(roles: Roles) -> str | None:
    """Find the column that says how many were found. With none, each row is one individual."""
    candidates = [name for name in roles.having("value", "flag") if _may_be_abundance(roles, name)]
    small_counts = []
    for name in candidates:
        if roles.has_whole_numbers(name) and roles.observed(name).min() <= 3:
            small_counts.append(name)
    named = [name for name in candidates if kind_from_name(name) in ("count", "cover")]
    named_counts = [name for name in small_counts if name in named]

    likely = named_counts or named or small_counts
    if not likely and roles.compound_key:
        likely = candidates
    # A column of 0 and 1 will do only in a designed table that has nothing better.
    not_flags = [name for name in likely if roles.roles[name] == "value"]
    if not_flags or not roles.compound_key:
        likely = not_flags
    if not likely:
        return None

    # A total is larger than its parts, and than the number of stops at which there were any.
    for name in small_counts:
        is_exceeded = any((roles.numbers[name] < roles.numbers[other]).any() for other in likely)
        if not is_exceeded:
            return name if roles.is_filled(name) else likely[0]
    for name in likely:
        if roles.is_filled(name):
            return name
    return likely[0]


def _may_be_abundance(roles: Roles, name: str) -> bool:
    """Rule out measurements, and columns that only part of a row's key is enough to fix."""
    if kind_from_name(name) == "measure" or roles.observed(name).min() < 0:
        return False
    key = roles.compound_key
    return not any(roles.structure.determines(without(key, column), name) for column in key)


def _lists_only_finds(roles: Roles, abundance: str | None) -> bool:
    """Say whether a table has rows only for what was found.

    In a designed table, rows must be absent one by one, and outnumber the zeros that are written.
    """
    key = roles.compound_key
    if not key:
        return abundance is None or roles.observed(abundance).min() > 0
    crossed = [name for name in key if roles.roles[name] not in _ROLES_WITHIN_SPECIES]
    if len(crossed) == len(key) and not has_scattered_gaps(roles.structure):
        return False
    written_zeros = 0
    if abundance is not None:
        written_zeros = int(np.count_nonzero(roles.observed(abundance) == 0))
    for name in crossed:
        if roles.structure.absent(name, without(crossed, name)) > written_zeros:
            return True
    return False


def species_scores(roles: Roles) -> dict[str, int]:
    """Score each column that may hold species, the likeliest first. See ``LIKELY_SCORE``."""
    named = _named_species_column(roles)
    if named is not None:
        return {named: _SCORE_IF_NAMED}
    abundance = abundance_column(roles)
    if roles.compound_key:
        places = _places_among(roles, list(roles.compound_key))
    elif abundance is None:
        places = roles.having("label")
    else:
        places = []
    if len(places) < 2:
        return {}

    lists_only_finds = _lists_only_finds(roles, abundance)
    lacks_zeros = lists_only_finds and (
        abundance is None or surely_lacks_zeros(roles.numbers[abundance])
    )
    most_uneven = _most_uneven(roles, places)
    scores = {}
    for name in places:
        others = without(places, name)
        if not _may_hold_species(roles, name, others):
            continue
        score = _SCORE_OF_FORM[roles.structure.form(name)]
        if name == most_uneven:
            score += 2 if lists_only_finds else 1
        if lists_only_finds:
            score += 2
        if lacks_zeros:
            score += 1
        if not lacks_zeros and roles.count(name) > roles.count(*others):
            score -= 2  # Sites with names outnumber the quadrats in each.
        elif not lists_only_finds and _include_a_place(roles, others, name, abundance):
            score += 1
        scores[name] = score
    ranked = sorted(scores, key=lambda name: (-scores[name], -roles.count(name)))
    return {name: scores[name] for name in ranked}


def _named_species_column(roles: Roles) -> str | None:
    """Find the species of the user's tally, or else the finest column that is named as species."""
    tallied = record_of(roles.table, Tallying).species
    if tallied is not None and tallied in roles.table and roles.count(tallied) > 1:
        candidates = [tallied]
    else:
        candidates = roles.having("species")
    recurring = [name for name in candidates if roles.count(name) < len(roles.table)]
    return max(recurring, key=roles.count, default=None)


def _may_hold_species(roles: Roles, name: str, others: list[str]) -> bool:
    """Say whether a column has labels of no known kind, which recur in the others' units."""
    if roles.roles[name] != "label":
        return False
    times = roles.having(*_TIME_ROLES)
    marks_visits = any(roles.structure.determines([name], time) for time in times)
    return not marks_visits and roles.structure.crosses(name, others)


def _most_uneven(roles: Roles, names: list[str]) -> str | None:
    """Find the column whose labels differ most in their numbers of rows, if any clearly do.

    Some species are in every sample and some in few, whereas the samples differ less.
    """
    from scipy.stats import chisquare

    coefficients_of_variation = {}
    for name in names:
        sizes = roles.structure.levels(name).sizes
        if chisquare(sizes).pvalue < 0.01:
            coefficients_of_variation[name] = sizes.std() / sizes.mean()
    if not coefficients_of_variation:
        return None
    return max(coefficients_of_variation, key=lambda name: coefficients_of_variation[name])


def _include_a_place(roles: Roles, names: list[str], species: str, abundance: str | None) -> bool:
    """Say whether any of these columns marks places.

    A place's label means the same for every species, and a replicate's number does not.
    """
    for name in names:
        if roles.structure.form(name) == "words" or roles.roles[name] == "place":
            return True
        if abundance:
            effect = roles.structure.effect(name, [species], roles.numbers[abundance])
            if effect.p_value < 0.01:
                return True
    return False


@attrs.frozen(eq=False)
class Listing:
    """A table that has rows for several species.

    Attributes:
        roles: The roles of its columns.
        species: The column of species.
    """

    roles: Roles
    species: str

    @cached_property
    def abundance(self) -> str | None:
        """The column to add up, or ``None`` if rows are just counted."""
        return abundance_column(self.roles)

    @cached_property
    def _row_columns(self) -> list[str]:
        """The columns that tell one species' rows apart."""
        columns = list(self.roles.compound_key) or self._places_and_times()
        structure = self.roles.structure
        return [name for name in columns if not structure.determines([self.species], name)]

    def _places_and_times(self) -> list[str]:
        """Guess the columns that mark a sample from their roles, in a table that has no key."""
        roles = self.roles
        candidates = roles.having("place", "replicate", "year")
        # A list of individuals has each one's day, but a year's catch is what is wanted.
        is_yearly_catch = bool(roles.having("year")) and self.abundance is None
        if not is_yearly_catch:
            candidates += roles.having("time")
        if not roles.having("place", "replicate"):
            candidates += [name for name in roles.having("label") if roles.count(name) > 3]
        columns = []
        for name in roles.roles:
            if (
                name in candidates
                and roles.is_filled(name)
                and roles.count(name) < len(roles.table)
            ):
                columns.append(name)
        return columns

    @cached_property
    def unnamed_class(self) -> str | None:
        """Any column of a few words that seems to divide a species, as sizes do."""
        if not self.roles.compound_key or not self.abundance:
            return None
        for name in self._row_columns:
            if self._divides_species(name, self.roles.numbers[self.abundance]):
                return name
        return None

    def _divides_species(self, name: str, abundances: Array) -> bool:
        """Say whether a column's labels look like classes within a species, and not like places."""
        roles = self.roles
        structure = roles.structure
        has_few_labels = roles.roles[name] == "label" and roles.count(name) <= _MAX_CLASSES
        if not has_few_labels or structure.form(name) != "words":
            return False
        others = without(self._row_columns, name)
        places = _places_among(roles, others)
        if roles.count(*places) <= roles.count(name):
            return False
        if len(places) < len(others):
            return True
        # The classes of a species tend to be abundant in the same samples.
        effect = label_effect(
            abundances,
            parents=structure.units([self.species, name]),
            units=np.arange(len(roles.table)),
            labels=structure.units([self.species, *others]),
        )
        return bool(effect.p_value < 0.01)

    @property
    def sample(self) -> list[str]:
        """The columns that mark a sample."""
        within_sample = self.roles.having("species", *_ROLES_WITHIN_SPECIES)
        if self.unnamed_class is not None:
            within_sample.append(self.unnamed_class)
        return without(self._row_columns, *within_sample)

    def sample_totals(self, table: pd.DataFrame) -> Array:
        """Return for each row of ``table`` the total of all the species in its sample.

        Those totals show the design better than any one species does.
        """
        row_samples, record_samples = shared_codes([table, self.roles.table], self.sample)
        amounts = None
        if self.abundance:
            amounts = np.nan_to_num(self.roles.numbers[self.abundance])
        # The codes are shifted by 1, because a row that lacks a label has -1.
        totals = np.bincount(record_samples + 1, amounts, minlength=row_samples.max() + 2)
        return totals[row_samples + 1].astype(float)

    @property
    def needs_tally(self) -> bool:
        """Whether zeros are absent, or a species has several rows in a sample."""
        if not self.sample or record_of(self.roles.table, Tallying).is_tallied:
            return False
        has_classes = len(self.sample) < len(self._row_columns)
        if has_classes or self.abundance is None:
            return True
        return _lists_only_finds(self.roles, self.abundance)
