"""Finding which column holds the species, which mark a sample, and which holds the amount."""

from __future__ import annotations

from functools import cached_property

import attrs
import numpy as np
import pandas as pd

from stt_core.toolkit.columns import record_of
from stt_core.toolkit.distributions import Array
from stt_methods.tables.inspection.column_names import kind_from_name
from stt_methods.tables.inspection.kinds import has_scattered_gaps, surely_lacks_zeros
from stt_methods.tables.inspection.label_effects import label_effect
from stt_methods.tables.matching import shared_codes
from stt_methods.tables.proposal.roles import Roles
from stt_methods.tables.records import Tallying

LIKELY = 3
"""The score at which a column is taken to hold species. One less is about as likely as not."""

_TIMES = ("year", "time")


def amount_of(roles: Roles) -> str | None:
    """Find the column that says how many were found. With none, each row is one of them."""
    key = roles.structure.key if roles.has_compound_key else ()
    parents = [[one for one in key if one != name] for name in key]
    values = [
        name
        for name in roles.having("value", "flag")
        if kind_from_name(name) != "measure" and roles.known(name).min() >= 0
        if not any(roles.structure.determines(others, name) for others in parents)
    ]
    counts = [name for name in values if roles.is_whole(name) and roles.known(name).min() <= 3]
    named = [name for name in values if kind_from_name(name) in ("count", "cover")]
    likely = [name for name in counts if name in named] or named or counts or values * bool(key)
    likely = [name for name in likely if roles.roles[name] == "value"] or likely * bool(key)
    # A total is larger than its parts, and than the number of stops at which there were any.
    for name in counts:
        if likely and all(not (roles.numbers[name] < roles.numbers[one]).any() for one in likely):
            return name if roles.is_filled(name) else likely[0]
    return max(likely, key=roles.is_filled, default=None)


def is_only_what_was_found(roles: Roles, amount: str | None) -> bool:
    """Say whether rows are absent one by one, and are more than the zeros that are written."""
    structure = roles.structure
    key = roles.structure.key
    if not roles.has_compound_key:
        return amount is None or roles.known(amount).min() > 0
    kinds = [name for name in key if roles.roles[name] not in ("record", "class")]
    if amount is None:
        zeros = 0
    else:
        zeros = int(np.count_nonzero(roles.known(amount) == 0))
    if len(kinds) == len(key) and not has_scattered_gaps(structure):
        return False
    return any(
        structure.absent(name, [one for one in kinds if one != name]) > zeros for name in kinds
    )


def species_scores(roles: Roles) -> dict[str, int]:
    """Score each column that may hold species, the likeliest first."""
    structure = roles.structure
    amount = amount_of(roles)
    named = sorted(roles.having("species"), key=lambda name: -roles.count(name))
    named = [
        name
        for name in [record_of(roles.table, Tallying).species]
        if name is not None and name in roles.table and roles.count(name) > 1
    ] or named
    named = [name for name in named if roles.count(name) < len(roles.table)][:1]
    if roles.has_compound_key:
        key = list(structure.key)
    else:
        key = roles.having("label") * (amount is None)
    places = [name for name in key if roles.roles[name] not in (*_TIMES, "record", "class")]
    if named or len(places) < 2:
        return dict.fromkeys(named, 2 * LIKELY)
    is_listed = is_only_what_was_found(roles, amount)
    is_sure = is_listed and (amount is None or surely_lacks_zeros(roles.numbers[amount]))
    most_uneven = _most_uneven(roles, places)
    scores = {}
    for name in (one for one in places if roles.roles[one] == "label"):
        others = [one for one in places if one != name]
        is_a_visit = any(structure.determines([name], time) for time in roles.having(*_TIMES))
        if is_a_visit or not structure.crosses(name, others):
            continue
        score = {"words": 2, "codes": 1}.get(structure.form(name), -1)
        score += (1 + is_listed) * (name == most_uneven)
        score += 2 * is_listed + is_sure
        if not is_sure and roles.count(name) > roles.count(*others):
            score -= 2  # Sites with names outnumber the quadrats in each.
        elif not is_listed and any(_is_a_place(roles, one, name, amount) for one in others):
            score += 1
        scores[name] = score
    return dict(sorted(scores.items(), key=lambda item: (-item[1], -roles.count(item[0]))))


def _most_uneven(roles: Roles, names: list[str]) -> str | None:
    """Some species are in every sample and some in few, where the samples differ less."""
    from scipy.stats import chisquare

    sizes = {name: roles.structure.levels(name).sizes for name in names}
    uneven = [name for name in names if chisquare(sizes[name]).pvalue < 0.01]
    return max(uneven, key=lambda name: sizes[name].std() / sizes[name].mean(), default=None)


def _is_a_place(roles: Roles, name: str, species: str, amount: str | None) -> bool:
    """Say whether a label means the same for every species, as a replicate's number does not."""
    if roles.structure.form(name) == "words" or roles.roles[name] == "place":
        return True
    return bool(
        amount and roles.structure.effect(name, [species], roles.numbers[amount]).p_value < 0.01
    )


@attrs.frozen(eq=False)
class Listing:
    """A table that has rows for several species."""

    roles: Roles
    species: str

    @cached_property
    def amount(self) -> str | None:
        """The column to add up, if rows are not just counted."""
        return amount_of(self.roles)

    @cached_property
    def _beside(self) -> list[str]:
        """The columns that tell a species' rows apart."""
        roles = self.roles
        structure = self.roles.structure
        if roles.has_compound_key:
            columns = list(structure.key)
        else:
            # A list of individuals has each one's day, where a year's catch is what is wanted.
            columns = roles.having("place", "replicate", "year") or roles.having("time")
            columns += roles.having("time") * (not roles.having("year") or self.amount is not None)
            if not roles.having("place", "replicate"):
                columns += [name for name in roles.having("label") if roles.count(name) > 3]
            columns = [n for n in roles.roles if n in columns and roles.is_filled(n)]
            columns = [name for name in columns if roles.count(name) < len(roles.table)]
        return [name for name in columns if not structure.determines([self.species], name)]

    @cached_property
    def unnamed_classes(self) -> list[str]:
        """Any column of a few words that seems to divide a species, as sizes do."""
        roles = self.roles
        structure = self.roles.structure
        if roles.has_compound_key and self.amount:
            for name in self._beside:
                rest = [one for one in self._beside if one != name]
                is_few = roles.roles[name] == "label" and roles.count(name) <= 6
                places = [
                    one for one in rest if roles.roles[one] not in (*_TIMES, "record", "class")
                ]
                if not (
                    is_few
                    and structure.form(name) == "words"
                    and roles.count(*places) > roles.count(name)
                ):
                    continue
                groups = structure.units([self.species, name]), np.arange(len(roles.table))
                alike = label_effect(
                    roles.numbers[str(self.amount)], *groups, structure.units([self.species, *rest])
                )
                if alike.p_value < 0.01 or len(places) < len(rest):
                    return [name]
        return []

    @property
    def sample(self) -> list[str]:
        """The columns that mark a sample."""
        within = [*self.roles.having("record", "class", "species"), *self.unnamed_classes]
        return [name for name in self._beside if name not in within]

    def totals(self, table: pd.DataFrame) -> Array:
        """Add up all the species in each of a table's samples. That shows the design best."""
        records = self.roles.table
        theirs, ours = shared_codes([table, records], self.sample)
        if self.amount:
            amounts = np.nan_to_num(self.roles.numbers[self.amount])
        else:
            amounts = None
        return np.bincount(ours + 1, amounts, theirs.max() + 2)[theirs + 1].astype(float)

    @property
    def needs_tally(self) -> bool:
        """Whether zeros are absent, or a species has several rows in a sample."""
        roles = self.roles
        if not self.sample or record_of(roles.table, Tallying).is_tallied:
            return False
        has_classes = len(self.sample) < len(self._beside)
        return has_classes or self.amount is None or is_only_what_was_found(roles, self.amount)
