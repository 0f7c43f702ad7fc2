"""Finding a survey's nest and its occasion."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from stt_core.toolkit.columns import words_in_name
from stt_core.toolkit.distributions import Array
from stt_methods.tables.inspection.column_names import kind_from_name, without
from stt_methods.tables.inspection.label_effects import label_effect
from stt_methods.tables.inspection.structure import MIN_RECURRENCE
from stt_methods.tables.proposal.roles import Roles

_SIGNIFICANCE = 0.01
_MIN_OCCASIONS = 3
_WORDS_FOR_REPLICATE = {"rep", "replicate", "sample", "obs"}


class RivalNest(NamedTuple):
    """A nest that is about as likely as the one proposed.

    Attributes:
        nest: Its columns, outermost first.
        condition: When it is the right one, as a clause to follow "if".
    """

    nest: Sequence[str]
    condition: str


class Design(NamedTuple):
    """A survey's design. By default there is none, and each row is a patch.

    Attributes:
        nest: The columns that mark the units, outermost first.
        occasion: The column of times, if the same units are revisited.
        rival: Any other nest that is about as likely.
    """

    nest: Sequence[str] = ()
    occasion: str | None = None
    rival: RivalNest | None = None

    def simplifications(self) -> list[Design]:
        """List this design and then ever simpler ones, each with its occasion and then without."""
        designs = [self]
        if self.occasion is not None:
            designs.append(Design(self.nest))
        for depth in reversed(range(len(self.nest))):
            outer_levels = self.nest[:depth]
            if outer_levels and self.occasion is not None:
                designs.append(Design(outer_levels, self.occasion))
            designs.append(Design(outer_levels))
        return designs


def find_design(roles: Roles, values: Array) -> Design:
    """Find a table's design.

    Args:
        roles: The roles of its columns.
        values: A measurement for each row. It shows which of two numberings lies within the other.
    """
    row_count = len(roles.table)
    if any(roles.count(name) == row_count for name in roles.having("year")):
        return Design()  # Each row is a year.

    # Places are the columns that are named as such, or are in the key. Other labels are used as the
    # parents of those, or if there is nothing else.
    key_columns = roles.key_columns if roles.compound_key else []
    places = []
    other_labels = []
    for name in roles.having("place", "replicate", "label"):
        # A slash in a name would be read as two levels of the nest.
        if not roles.is_filled(name) or roles.count(name) >= row_count or "/" in name:
            continue
        if name in key_columns or roles.roles[name] != "label":
            places.append(name)
        elif roles.count(name) > 3:
            other_labels.append(name)
    if not places and not key_columns:
        places = other_labels

    design = _design_from_places(roles, places, values)
    if len(design.nest) > 1 and design.rival is None:
        first, second, *inner_levels = design.nest
        if _may_be_reversed(roles, first, second, values):
            rival = RivalNest([second, first, *inner_levels], f"{first} lies within {second}")
            design = design._replace(rival=rival)
    return design._replace(nest=_with_parents(roles, design.nest, other_labels))


def _may_be_reversed(roles: Roles, first: str, second: str, values: Array) -> bool:
    """Say whether only their order in the table put the first of two levels outside the second."""
    if _are_all_named([first, second]) or _lies_within(roles, [], second, first):
        return False
    if _is_numbering(roles, first) != _is_numbering(roles, second):
        return False
    return not _with_consistent_effects(roles, [], [first, second], values)


def _design_from_places(roles: Roles, places: Sequence[str], values: Array) -> Design:
    """Nest the places, with an occasion if the outermost are revisited."""
    for time in [*roles.having("year"), *roles.having("time")]:
        if not roles.is_filled(time):
            continue
        # A visit's number may stand for the date.
        true_places = [name for name in places if not _mark_same_units(roles, [name], [time])]
        nest = _nest_of(roles, true_places, values)
        if nest and _is_revisited(roles, nest[0], time):
            return _design_with_occasion(roles, true_places, time, values)

    nest = _nest_of(roles, places, values)
    if nest:
        for name in without(places, nest[0]):
            if _is_unnamed_time(roles, name, nest[0], values):
                return _design_with_occasion(roles, without(places, name), name, values)
    return Design(nest)


def _is_unnamed_time(roles: Roles, name: str, site: str, values: Array) -> bool:
    """Say whether a column is a numbering that has the same effect in every site, as times do."""
    if kind_from_name(name) or not _is_numbering(roles, name):
        return False
    if not _is_revisited(roles, site, name):
        return False
    return roles.structure.effect(name, [site], values).is_clear


def _with_parents(roles: Roles, nest: Sequence[str], candidates: Sequence[str]) -> list[str]:
    """Add the columns that lie between a nest's levels or above them, as a region holds sites."""
    nest = list(nest)
    for name in sorted(candidates, key=lambda name: -roles.count(name)):
        for depth, inner in enumerate(nest):
            if _lies_between(roles, name, nest[:depth], inner):
                nest.insert(depth, name)
                break
    return nest


def _lies_between(roles: Roles, name: str, outer_levels: Sequence[str], inner: str) -> bool:
    """Say whether a column's units each hold whole inner units, and lie within the outer ones."""
    structure = roles.structure
    if not roles.count(*outer_levels) < roles.count(name) < roles.count(*outer_levels, inner):
        return False
    if not structure.determines([inner], name):
        return False
    return all(structure.determines([name], outer) for outer in outer_levels)


def _mark_same_units(roles: Roles, first: Sequence[str], second: Sequence[str]) -> bool:
    """Say whether two sets of columns divide the rows in the same way."""
    return roles.count(*first) == roles.count(*second) == roles.count(*first, *second)


def _is_revisited(roles: Roles, place: str, time: str) -> bool:
    """Say whether many places are seen at several times, and many times have several places."""
    time_count = roles.count(time)
    visit_count = roles.count(place, time)
    return (
        time_count >= _MIN_OCCASIONS
        and visit_count >= 1.3 * roles.count(place)
        and visit_count >= MIN_RECURRENCE * time_count
    )


def _nest_of(roles: Roles, places: Sequence[str], values: Array) -> list[str]:
    """Order the columns so that each splits the one before, down to units of several rows."""
    nest: list[str] = []
    remaining = list(places)
    while True:
        remaining = [name for name in remaining if roles.count(*nest, name) > roles.count(*nest)]
        if not remaining:
            return nest
        not_within_another = []
        for name in remaining:
            if not any(_lies_within(roles, nest, name, other) for other in remaining):
                not_within_another.append(name)
        level = _outermost(roles, nest, not_within_another or remaining, values)
        remaining.remove(level)
        if roles.count(*nest, level) < len(roles.table):
            nest.append(level)


def _outermost(roles: Roles, nest: Sequence[str], names: Sequence[str], values: Array) -> str:
    """Choose the next level among columns whose labels repeat within each other.

    Such labels show no order themselves. If all are named, the table's order is trusted. Otherwise
    a column with a consistent effect is chosen, or else one that is not a mere numbering.
    """
    if len(names) == 1 or _are_all_named(names):
        return names[0]
    consistent = _with_consistent_effects(roles, nest, names, values)
    if consistent:
        named = [name for name in consistent if kind_from_name(name)]
        return named[0] if named else consistent[0]
    not_numberings = [name for name in names if not _is_numbering(roles, name)]
    return not_numberings[0] if not_numberings else names[0]


def _with_consistent_effects(
    roles: Roles, nest: Sequence[str], names: Sequence[str], values: Array
) -> list[str]:
    """List the columns whose labels mark the same differences throughout, the clearest first.

    A site's label does. A plot's number does not, since each site's plot 1 is a different plot.
    """
    structure = roles.structure
    p_values = {}
    for name in names:
        effect = label_effect(
            values,
            parents=structure.units([*nest, *without(names, name)]),
            units=structure.units([*nest, *names]),
            labels=structure.units([*nest, name]),
        )
        if effect.p_value < _SIGNIFICANCE:
            p_values[name] = effect.p_value
    return sorted(p_values, key=lambda name: p_values[name])


def _are_all_named(names: Sequence[str]) -> bool:
    """Say whether every column's name suggests what it holds."""
    return all(kind_from_name(name) for name in names)


def _is_numbering(roles: Roles, name: str) -> bool:
    return roles.structure.form(name) == "numbering"


def _lies_within(roles: Roles, nest: Sequence[str], inner: str, outer: str) -> bool:
    """Say whether, within the units of ``nest``, the labels show one column nested in another."""
    structure = roles.structure
    if structure.determines([*nest, inner], outer):
        return not structure.determines([*nest, outer], inner)
    # The inner units may be numbered from 1 in each parent, and stop sooner in some.
    is_ragged = structure.absent(outer, [*nest, inner]) >= 3
    return is_ragged and not structure.absent(inner, [*nest, outer])


def _design_with_occasion(
    roles: Roles, places: Sequence[str], occasion: str, values: Array
) -> Design:
    """Nest the places, keeping only the inner levels that mark the same spot on every visit."""
    revisited = [name for name in places if not roles.structure.determines([name], occasion)]
    # A column that only numbers the visits to those places adds nothing.
    candidates = []
    for name in places:
        if name in revisited or not _mark_same_units(roles, [name], [*revisited, occasion]):
            candidates.append(name)
    levels = _nest_of(roles, candidates, values)

    nest = levels[:1]
    rival = None
    for name in levels[1:]:
        if _mark_same_units(roles, [*nest, name], [*nest, occasion]):
            continue
        # A replicate's number seldom marks the same spot on the next visit.
        if _WORDS_FOR_REPLICATE & set(words_in_name(name)):
            continue
        if _may_only_number_samples(roles, nest, name, occasion, values):
            if roles.count(*nest) > roles.count(name):
                rival = RivalNest([*nest, name], f"each {name} is the same spot on every visit")
                continue
            rival = RivalNest(list(nest), f"{name} only numbers the samples of each visit")
        nest.append(name)
    return Design(nest, occasion, rival)


def _may_only_number_samples(
    roles: Roles, nest: Sequence[str], name: str, occasion: str, values: Array
) -> bool:
    """Say whether an unnamed column marks each visit's rows, with no effect that lasts."""
    structure = roles.structure
    marks_each_row = roles.count(*nest, name, occasion) == len(roles.table)
    if not marks_each_row or not structure.crosses(name, nest) or kind_from_name(name):
        return False
    visits = structure.units([*nest, occasion])
    spots = structure.units([*nest, name])
    effect = label_effect(values, parents=visits, units=np.arange(len(values)), labels=spots)
    return bool(effect.p_value > _SIGNIFICANCE)
