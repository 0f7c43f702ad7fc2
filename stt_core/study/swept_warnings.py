"""Giving each of a sweep's warnings once, with the values that it holds at."""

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
    kinds: dict[tuple[str, ...], _Recurring] = {}
    for place, check in checks:
        kind = kinds.setdefault(_kind_of(check), _Recurring(check))
        kind.places.append(place)
        kind.is_partial |= "at" in check.about
    is_empty = _flags(grid, [refusal.place for refusal in refusals])
    failed = [kind for kind in kinds.values() if kind.check.outcome == "failed"]
    located = [_left_empty(grid, is_empty, refusals[0])] if refusals else []
    located += [_located(grid, kind, is_empty) for kind in failed[:_MOST_WARNINGS]]
    if len(failed) > _MOST_WARNINGS:
        flags = _flags(grid, [place for kind in failed[_MOST_WARNINGS:] for place in kind.places])
        located += grid.warning(flags, "There are further warnings. Run a value alone for its own.")
    others = [kind.check for kind in kinds.values() if kind.check.outcome != "failed"]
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
    count = f", and {is_empty.sum():,} values are left empty" if is_empty.sum() > 1 else ""
    return grid.warning(is_empty, f"There is no answer{count}. {first.reason}")[0]


def _located(grid: Sweep, kind: _Recurring, is_empty: Any) -> Check:
    check = kind.check
    flags = _flags(grid, kind.places)
    first = kind.places[0]
    if "at" in check.about:  # The question took a block of values, and has named one of them.
        if len(kind.places) == 1:
            return check
        where = f"In part of the sweep, as at {check.about['at']}"
        return check.reworded(f"{where}: {check.about['unplaced']}")
    if (flags | is_empty).all() and not kind.is_partial:
        if "kind" not in check.about or flags.sum() == 1:
            return check
        where = grid.at(np.argwhere(flags)[0])
        return check.reworded(f"All along the sweep, as at {where}: {check}")
    if size_of(first) > 1 and "kind" not in check.about:
        return check.reworded(f"In part of the sweep: {check}")
    where = grid.at(np.argwhere(flags)[0])
    lead = "At" if flags.sum() == 1 else "In part of the sweep, as at"
    return check.reworded(f"{lead} {where}: {check}")
