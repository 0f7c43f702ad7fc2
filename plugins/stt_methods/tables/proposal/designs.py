"""Finding a survey's nest and its occasion."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from stt_core.toolkit.columns import words_in_name
from stt_core.toolkit.distributions import Array
from stt_methods.tables.inspection.column_names import kind_from_name
from stt_methods.tables.inspection.label_effects import label_effect
from stt_methods.tables.proposal.roles import Roles


class Design(NamedTuple):
    """The units, outermost first; and any nest that is about as likely, with when it holds."""

    nest: Sequence[str] = ()
    occasion: str | None = None
    rival: tuple[Sequence[str], str] | None = None

    def simpler(self) -> Iterator[Design]:
        """Give this design, and then ever plainer ones."""
        yield self
        for depth in range(len(self.nest), -1, -1):
            for occasion in dict.fromkeys([self.occasion if depth else None, None]):
                if (depth, occasion) != (len(self.nest), self.occasion):
                    yield Design(self.nest[:depth], occasion)


def design_of(roles: Roles, values: Array) -> Design:
    """Find the design. The ``values`` show which of two numberings lies within the other."""
    if any(roles.count(name) == len(roles.table) for name in roles.having("year")):
        return Design()  # Each row is a year.
    filled = filter(roles.is_filled, roles.having("place", "replicate", "label"))
    labels = [name for name in filled if roles.count(name) < len(roles.table) and "/" not in name]
    marks = roles.marks if roles.has_compound_key else []
    places = [name for name in labels if name in marks or roles.roles[name] != "label"]
    unnamed = [name for name in labels if name not in places and roles.count(name) > 3]
    design = _among(roles, places if places or marks else unnamed, values)
    if design.nest[1:] and not design.rival and _may_be_reversed(roles, design.nest[:2], values):
        first, second, *rest = design.nest
        design = design._replace(rival=([second, first, *rest], f"{first} lies within {second}"))
    return design._replace(nest=_with_parents(roles, design.nest, unnamed))


def _may_be_reversed(roles: Roles, pair: Sequence[str], values: Array) -> bool:
    """Say whether only their order in the table put the first of two levels outside the second."""
    first, second = pair
    is_known = all(map(kind_from_name, pair)) or _lies_within(roles, [], second, first)
    is_spelled_alike = _is_numbering(roles, first) == _is_numbering(roles, second)
    return not is_known and is_spelled_alike and not _consistent(roles, [], pair, values)


def _among(roles: Roles, places: Sequence[str], values: Array) -> Design:
    for time in filter(roles.is_filled, [*roles.having("year"), *roles.having("time")]):
        # A visit's number may stand for the date.
        others = [name for name in places if not _are_alike(roles, [name], [time])]
        nest = _nested(roles, others, values)
        if nest and _is_revisited(roles, nest[0], time):
            return _over_occasions(roles, others, time, values)
    nest = _nested(roles, places, values)
    # An unnamed numbering that means the same in every site is a time.
    for name in places:
        if nest and name != nest[0] and not kind_from_name(name):
            is_crossed = _is_numbering(roles, name) and _is_revisited(roles, nest[0], name)
            if is_crossed and roles.structure.effect(name, nest[:1], values).is_clear:
                return _over_occasions(roles, [one for one in places if one != name], name, values)
    return Design(nest)


def _with_parents(roles: Roles, nest: Sequence[str], others: Sequence[str]) -> list[str]:
    """Add the columns that lie between its levels or above them, as a region holds whole sites."""
    nest = list(nest)
    determines = roles.structure.determines
    for name in sorted(others, key=lambda one: -roles.count(one)):
        for at, inner in enumerate(nest):
            is_between = roles.count(*nest[:at]) < roles.count(name) < roles.count(*nest[: at + 1])
            if (
                is_between
                and determines([inner], name)
                and all(determines([name], one) for one in nest[:at])
            ):
                nest.insert(at, name)
                break
    return nest


def _are_alike(roles: Roles, first: Sequence[str], second: Sequence[str]) -> bool:
    return roles.count(*first) == roles.count(*second) == roles.count(*first, *second)


def _is_revisited(roles: Roles, place: str, time: str) -> bool:
    times = roles.count(time)
    units = roles.count(place)
    visits = roles.count(place, time)
    return times >= 3 and visits >= 1.3 * units and visits >= 1.5 * times


def _nested(roles: Roles, places: Sequence[str], values: Array) -> list[str]:
    """Take the columns that each split the one before, down to units of several rows."""
    nest = list[str]()
    left = list(places)
    while left := [name for name in left if roles.count(*nest, name) > roles.count(*nest)]:
        outer = [n for n in left if not any(_lies_within(roles, nest, n, other) for other in left)]
        name = _outermost(roles, nest, outer or left, values)
        left.remove(name)
        if roles.count(*nest, name) < len(roles.table):
            nest += [name]
    return nest


def _outermost(roles: Roles, nest: Sequence[str], names: Sequence[str], values: Array) -> str:
    """Choose among labels that repeat within each other, and so show no order themselves."""
    if len(names) == 1 or all(map(kind_from_name, names)):
        return names[0]
    consistent = _consistent(roles, nest, names, values)
    if consistent:
        return min(consistent, key=lambda name: not kind_from_name(name))
    return min(names, key=lambda name: _is_numbering(roles, name))


def _consistent(
    roles: Roles, nest: Sequence[str], names: Sequence[str], values: Array
) -> list[str]:
    """List those whose labels mark the same differences throughout, as plot 1's do not."""
    units = roles.structure.units
    chances = {}
    for name in names:
        parents = units([*nest, *(other for other in names if other != name)])
        found = label_effect(values, parents, units([*nest, *names]), units([*nest, name]))
        chances[name] = found.p_value
    return sorted((name for name in names if chances[name] < 0.01), key=chances.__getitem__)


def _is_numbering(roles: Roles, name: str) -> bool:
    return roles.structure.form(name) == "numbering"


def _lies_within(roles: Roles, nest: Sequence[str], inner: str, outer: str) -> bool:
    structure = roles.structure
    if structure.determines([*nest, inner], outer):
        return not structure.determines([*nest, outer], inner)
    # Numbered from 1 in each parent, and stopping sooner in some.
    is_ragged = structure.absent(outer, [*nest, inner]) >= 3
    return is_ragged and not structure.absent(inner, [*nest, outer])


def _over_occasions(roles: Roles, places: Sequence[str], occasion: str, values: Array) -> Design:
    """Keep the inner levels that mark the same spot on every visit."""
    structure = roles.structure
    lasting = [name for name in places if not structure.determines([name], occasion)]
    passing = [
        n for n in places if n not in lasting and not _are_alike(roles, [n], [*lasting, occasion])
    ]
    every = _nested(roles, [name for name in places if name in (*lasting, *passing)], values)
    nest = every[:1]
    rival = None
    for name in every[1:]:
        is_each_row = roles.count(*nest, name, occasion) == len(roles.table)
        if _are_alike(roles, [*nest, name], [*nest, occasion]):
            continue
        # A replicate's number seldom marks the same spot on the next visit.
        if {"rep", "replicate", "sample", "obs"} & set(words_in_name(name)):
            continue
        if is_each_row and structure.crosses(name, nest) and not kind_from_name(name):
            visits = structure.units([*nest, occasion])
            spots = structure.units([*nest, name])
            if label_effect(values, visits, np.arange(len(values)), spots).p_value > 0.01:
                if roles.count(*nest) > roles.count(name):
                    rival = [*nest, name], f"each {name} is the same spot on every visit"
                    continue
                rival = nest, f"{name} only numbers the samples of each visit"
        nest = [*nest, name]
    return Design(nest, occasion, rival)
