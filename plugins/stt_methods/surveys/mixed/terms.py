"""The random terms of a survey, and the tree of units that carries them."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from stt_core import InputError
from stt_core.toolkit.columns import Codes, nest_codes
from stt_methods.surveys.mixed.solver import Tier


class Term(NamedTuple):
    """One source of random effects, such as ``site``, ``year`` or ``site:year``.

    Attributes:
        name: What results call it.
        codes: Each row's unit, numbered so that the units of one parent are together.
        depth: How many levels of the nest it involves. That is 0 for the occasion, and the rows lie
            one deeper than the nest.
        is_passing: Whether its effects are new on each occasion.
    """

    name: str
    codes: Codes
    depth: int
    is_passing: bool


def possible_terms(
    nest: Mapping[str, Codes], occasion: tuple[str, Codes] | None, rows: int, row_name: str
) -> list[Term]:
    """List every random term that a design could have.

    Args:
        nest: Each row's unit at each level, outermost first.
        occasion: The occasions' name and each row's occasion, if there are any.
        rows: The number of rows.
        row_name: What to call the term that has a unit for each row.

    Returns:
        The nest's levels, the occasion, each level on each occasion, and last the rows.
    """
    levels = []
    for depth, (name, codes) in enumerate(nest.items(), start=1):
        levels.append(Term(name, codes, depth, is_passing=False))
    terms = list(levels)
    if occasion is not None:
        occasion_name, occasion_codes = occasion
        terms.append(Term(occasion_name, occasion_codes, depth=0, is_passing=True))
        for level in levels:
            codes = nest_codes(level.codes, occasion_codes)
            terms.append(Term(f"{level.name}:{occasion_name}", codes, level.depth, is_passing=True))
    terms.append(Term(row_name, np.arange(rows), len(nest) + 1, is_passing=occasion is not None))
    return terms


def count_units(codes: Codes) -> int:
    """Count the distinct units."""
    return int(np.count_nonzero(np.bincount(codes)))


def is_constant_within(values: np.ndarray, codes: Codes) -> bool:
    """Say whether all the rows of each unit have the same value."""
    return bool((_value_of_each_unit(values, codes)[codes] == values).all())


def _value_of_each_unit(values: np.ndarray, codes: Codes) -> np.ndarray:
    """Return the value on one row of each unit."""
    unit_values = np.zeros(codes.max() + 1, values.dtype)
    unit_values[codes] = values
    return unit_values


def measured_term(terms: Sequence[Term], rows: Codes, values: np.ndarray) -> Term:
    """Find the term at which a measurement was made: the first within whose units it is constant.

    With one row for each unit and occasion, that term is the rows.
    """
    for term in terms[:-1]:
        codes = term.codes[rows]
        if not is_constant_within(values, codes):
            continue
        is_same_as_rows = term.is_passing and count_units(codes) == len(rows)
        if not is_same_as_rows:
            return term
    return terms[-1]


def estimable_terms(
    terms: Sequence[Term], rows: Codes, finest: Term | None, subject: str
) -> list[str]:
    """Name the terms whose variances a variable on these rows can tell apart.

    An interaction that has the same units as another term is absorbed by it. Any other term that
    has no replication raises ``InputError``.

    Args:
        terms: All the possible terms, with the rows last.
        rows: The rows that have the variable.
        finest: The term at which a measurement was made, or the rows if each is a patch. It is
            ``None`` for counts whose rows differ only by sampling error.
        subject: The table and the variable, for a message.
    """
    row_term = terms[-1]
    main_terms = []
    interactions = []
    for term in terms:
        if finest is None and term is row_term:
            continue
        if finest is not None and not _contains(term, finest, rows):
            continue
        if term.is_passing and term.depth > 0 and term is not row_term:
            interactions.append(term)
        else:
            main_terms.append(term)

    estimable: list[Term] = []
    for term in main_terms:
        twin = _term_with_same_units(term, estimable, rows)
        if twin is not None or count_units(term.codes[rows]) == 1:
            unit = "row" if term is row_term else term.name
            inside = "in all" if twin is None else f"in each {twin.name}"
            key = "occasion" if term.depth == 0 else "nest"
            raise InputError(
                f"{subject} has only one {unit} {inside}, so there is no variance to estimate at "
                f"that level. Take the level out of {key}, and list the nest from the outermost in."
            )
        estimable.append(term)
    for term in interactions:
        if _term_with_same_units(term, estimable, rows) is None:
            estimable.append(term)
    return [term.name for term in terms if any(term is other for other in estimable)]


def _contains(outer: Term, inner: Term, rows: Codes) -> bool:
    """Say whether each unit of ``inner`` lies within one unit of ``outer``, on these rows."""
    return outer.depth <= inner.depth and is_constant_within(outer.codes[rows], inner.codes[rows])


def _term_with_same_units(term: Term, others: Sequence[Term], rows: Codes) -> Term | None:
    """Return the first of ``others`` that groups these rows just as ``term`` does, if any."""
    codes = term.codes[rows]
    unit_count = count_units(codes)
    for other in others:
        other_codes = other.codes[rows]
        if count_units(other_codes) == unit_count and is_constant_within(codes, other_codes):
            return other
    return None


def tiers_of(terms: Sequence[Term], used: Sequence[str], strata: Codes) -> tuple[list[Tier], Codes]:
    """Arrange the units in a tree.

    Args:
        terms: All the possible terms, as ``possible_terms`` lists them.
        used: The names of those that the model has, in the model's order.
        strata: Each row's stratum.

    Returns:
        The tiers from the leaves up to the root, and each row's leaf.
    """
    *unit_terms, row_term = terms
    lasting_by_depth = {}
    passing_by_depth = {}
    nest = [np.zeros(len(row_term.codes), np.intp)]  # At depth 0, the survey is one unit.
    occasions = None
    for term in unit_terms:
        index = used.index(term.name) if term.name in used else None
        if term.is_passing:
            passing_by_depth[term.depth] = index
        else:
            lasting_by_depth[term.depth] = index
            nest.append(term.codes)
        if term.depth == 0:
            occasions = term.codes

    # A cell is one of the innermost units on one occasion.
    cells = nest[-1] if occasions is None else unit_terms[-1].codes
    tiers = []
    leaves = cells
    if row_term.name in used:
        leaves = np.argsort(np.argsort(cells, kind="stable"))
        row_tier = Tier(
            parents=np.sort(cells),
            lasting=used.index(row_term.name),
            strata=_value_of_each_unit(strata, leaves),
        )
        tiers.append(row_tier)
    if occasions is not None:
        # The innermost units' passing effects are taken out before the occasions are put together.
        innermost_depth = len(nest) - 1
        cell_tier = Tier(
            parents=_value_of_each_unit(nest[-1], cells),
            occasions=_value_of_each_unit(occasions, cells),
            lasting=passing_by_depth.pop(innermost_depth, None),
            strata=_value_of_each_unit(strata, cells),
        )
        tiers.append(cell_tier)
    for depth in reversed(range(len(nest))):
        parent_depth = max(depth - 1, 0)
        tier = Tier(
            parents=_value_of_each_unit(nest[parent_depth], nest[depth]),
            lasting=lasting_by_depth.get(depth),
            passing=passing_by_depth.get(depth),
            strata=_value_of_each_unit(strata, nest[depth]),
        )
        tiers.append(tier)
    return tiers, leaves
