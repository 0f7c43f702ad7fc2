"""Giving each of a sweep's warnings once, with the values that it holds at.

Three entries of a check's ``about`` are read here.

- ``kind`` groups checks whose messages differ only in the numbers that they quote.
- ``at`` names the value at which a check failed, if its question took several values at once.
- ``unplaced`` is then its message without that value.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import attrs
import numpy as np

from stt_core.averaging.sweeps import Sweep
from stt_core.checks import Check
from stt_core.study.places import Place, size_of
from stt_core.study.swept_estimates import Refusal

_MOST_WARNINGS = 25


@attrs.define(eq=False)
class _Recurring:
    """The first of some checks of one kind, and the places that have any of them."""

    check: Check
    places: list[Place] = attrs.field(factory=list)
    is_partial: bool = False  # Whether it holds in only part of some place.


def located_checks(
    grid: Sweep, checks: Sequence[tuple[Place, Check]], refusals: Sequence[Refusal]
) -> list[Check]:
    """Keep the first check of each kind, and say where in the sweep it failed."""
    groups: dict[tuple[str, ...], _Recurring] = {}
    for place, check in checks:
        group = groups.setdefault(_kind_of(check), _Recurring(check))
        group.places.append(place)
        group.is_partial |= "at" in check.about
    is_empty = _flags(grid, [refusal.place for refusal in refusals])
    failed = [group for group in groups.values() if group.check.outcome == "failed"]
    located = [_left_empty(grid, is_empty, refusals[0])] if refusals else []
    located += [_located(grid, group, is_empty) for group in failed[:_MOST_WARNINGS]]
    if len(failed) > _MOST_WARNINGS:
        flags = _flags(grid, [place for group in failed[_MOST_WARNINGS:] for place in group.places])
        located += grid.warning(flags, "There are further warnings. Run a value alone for its own.")
    others = [group.check for group in groups.values() if group.check.outcome != "failed"]
    first_of_topic = {(check.topic, check.outcome): check for check in reversed(others)}
    return [*located, *reversed(first_of_topic.values())]


def _kind_of(check: Check) -> tuple[str, ...]:
    """A check whose message quotes numbers says its ``kind``. Any other is its own kind."""
    about = {key: value for key, value in check.about.items() if key not in ("at", "unplaced")}
    if "kind" not in about:
        about["message"] = check.about.get("unplaced", check.message)
    return check.topic, check.outcome, *map(str, sorted(about.items()))


def _flags(grid: Sweep, places: Sequence[Place]) -> Any:
    flags = np.zeros(grid.shape, bool)
    for place in places:
        flags[*(place[dim] for dim in grid.dims)] = True
    return flags


def _left_empty(grid: Sweep, is_empty: Any, first: Refusal) -> Check:
    if is_empty.sum() > 1:
        count = f", and {is_empty.sum():,} values are left empty"
    else:
        count = ""
    return grid.warning(is_empty, f"There is no answer{count}. {first.reason}")[0]


def _located(grid: Sweep, group: _Recurring, is_empty: Any) -> Check:
    """Begin a warning with where it holds: at one value, in part of the sweep, or all along it."""
    check = group.check
    flags = _flags(grid, group.places)
    where = grid.at(np.argwhere(flags)[0])
    quotes_numbers = "kind" in check.about
    if "at" in check.about:
        if len(group.places) == 1:
            return check
        example = check.about["at"]
        return check.reworded(f"In part of the sweep, as at {example}: {check.about['unplaced']}")

    holds_everywhere = (flags | is_empty).all() and not group.is_partial
    if holds_everywhere:
        if quotes_numbers and flags.sum() > 1:
            return check.reworded(f"All along the sweep, as at {where}: {check}")
        return check

    is_about_a_block = size_of(group.places[0]) > 1 and not quotes_numbers
    if is_about_a_block:
        return check.reworded(f"In part of the sweep: {check}")
    if flags.sum() == 1:
        return check.reworded(f"At {where}: {check}")
    return check.reworded(f"In part of the sweep, as at {where}: {check}")
