"""The random terms of a survey, and the tree of units that carries them."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from stt_core import InputError
from stt_core.toolkit.columns import Codes, nest_codes
from stt_methods.surveys.mixed.solver import Tier


class Term(NamedTuple):
    """One source of random effects.

    Attributes:
        codes: Each row's unit, numbered so that the units of one parent are together.
        depth: How many levels of the nest it involves. Rows lie one deeper than the nest.
        is_passing: Whether its effects are new on each occasion.
    """

    name: str
    codes: Codes
    depth: int
    is_passing: bool


def possible_terms(
    nest: Mapping[str, Codes], occasion: tuple[str, Codes] | None, rows: int, row_name: str
) -> list[Term]:
    """List the nest's levels, the occasion, each level on each occasion, and last the rows."""
    terms = [Term(name, codes, at + 1, False) for at, (name, codes) in enumerate(nest.items())]
    if occasion is not None:
        name, when = occasion
        crossed = [
            Term(f"{one.name}:{name}", nest_codes(one.codes, when), one.depth, True)
            for one in terms
        ]
        terms += [Term(name, when, 0, True), *crossed]
    return [*terms, Term(row_name, np.arange(rows), len(nest) + 1, occasion is not None)]


def count_units(codes: Codes) -> int:
    """Count the distinct units."""
    return int(np.count_nonzero(np.bincount(codes)))


def is_constant_within(values: np.ndarray, codes: Codes) -> bool:
    """Say whether each unit has only one value."""
    one_each = np.empty(codes.max() + 1, values.dtype)
    one_each[codes] = values
    return bool((one_each[codes] == values).all())


def own_scale(terms: Sequence[Term], rows: Codes, values: np.ndarray) -> Term:
    """Find the term at which a measurement was made: the first within whose units it is constant.

    With one row for each unit and occasion, the rows are that scale.
    """
    for term in terms[:-1]:
        codes = term.codes[rows]
        if is_constant_within(values, codes) and not (
            term.is_passing and count_units(codes) == len(rows)
        ):
            return term
    return terms[-1]


def estimable_terms(
    terms: Sequence[Term], rows: Codes, finest: Term | None, what: str
) -> list[str]:
    """Name the terms that a variable on these rows can tell apart.

    ``finest`` is the scale of a measurement, or the rows if each is a patch. An interaction that
    has the same units as another term is absorbed by it.
    """
    kept: list[Term] = []
    is_main = {t.name: t.depth == 0 or not t.is_passing or t is terms[-1] for t in terms}
    for term in sorted(terms, key=lambda one: not is_main[one.name]):
        codes = term.codes[rows]
        if finest is None and term is terms[-1]:
            continue
        if finest is not None and (
            term.depth > finest.depth or not is_constant_within(codes, finest.codes[rows])
        ):
            continue
        units = count_units(codes)
        twins = [
            one.name
            for one in kept
            if count_units(one.codes[rows]) == units and is_constant_within(codes, one.codes[rows])
        ]
        if is_main[term.name] and (twins or units == 1):
            unit = "row" if term is terms[-1] else term.name
            inside = f"in each {twins[0]}" if twins else "in all"
            key = "occasion" if term.depth == 0 else "nest"
            raise InputError(
                f"{what} has only one {unit} {inside}, so there is no variance to estimate at that "
                f"level. Take the level out of {key}, and list the nest from the outermost in."
            )
        if not twins:
            kept.append(term)
    return [term.name for term in terms if any(term is one for one in kept)]


def tiers_of(every: Sequence[Term], used: Sequence[str], strata: Codes) -> tuple[list[Tier], Codes]:
    """Arrange the used terms in a tree, given each row's stratum. Also gives each row's leaf."""
    *terms, by_row = every
    place = {(t.depth, t.is_passing): used.index(t.name) for t in terms if t.name in used}
    nest = [np.zeros(len(by_row.codes), np.intp), *(t.codes for t in terms if not t.is_passing)]
    occasions = next((term.codes for term in terms if term.depth == 0), None)
    cells = nest[-1] if occasions is None else terms[-1].codes
    tiers = []
    leaves = cells

    def of_each(values: Codes, units: Codes) -> Codes:
        found = np.zeros(units.max() + 1, np.intp)
        found[units] = values
        return found

    if by_row.name in used:
        leaves = np.argsort(np.argsort(cells, kind="stable"))
        own: int | None = used.index(by_row.name)
        tiers.append(Tier(np.sort(cells), lasting=own, strata=of_each(strata, leaves)))
    if occasions is not None:
        # The innermost units' passing effects are taken out before the occasions are put together.
        own = place.pop((len(nest) - 1, True), None)
        parents, when, where = (of_each(one, cells) for one in (nest[-1], occasions, strata))
        tiers.append(Tier(parents, when, lasting=own, strata=where))
    for depth in reversed(range(len(nest))):
        parents = of_each(nest[max(depth - 1, 0)], nest[depth])
        lasting = place.get((depth, False))
        passing = place.get((depth, True))
        tiers.append(Tier(parents, None, lasting, passing, of_each(strata, nest[depth])))
    return tiers, leaves
