"""How finely a regional curve is searched and averaged, and the checks on both choices."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import partial
from typing import NamedTuple

import numpy as np

from stt_core import Check, InputError, Rule
from stt_core.toolkit.distributions import Array, error_in_tails
from stt_core.toolkit.formulas import Values
from stt_methods.dynamics.closed_model import ClosedModel
from stt_methods.dynamics.following import crossings, highest, on_grid
from stt_methods.dynamics.function import FINE, Choice
from stt_methods.dynamics.rules import Average

Curve = Callable[[Array], Array]

POINTS = 101
"""The number of means at which a curve is reported."""

_FINER = 10  # Each grid has this many intervals for one of the last.
_MOST_POINTS = 20_000  # Of a rule.
_TARGET = 1e-6  # Of the curve's height: the gap at which rules count as agreeing.
_TOLERANCE = 1e-4  # Likewise: the gap that is warned of.
_TAIL_RULE_SIZE = 600  # The smallest rule that goes as far into the tails as any does.
_APPROACH = np.geomspace(1e-6, 1, 24, endpoint=False)  # Distances from a point, in grid steps.


class Resolution(NamedTuple):
    """The means at which a curve is searched, the choice of its rules, and any warnings."""

    grid: Array
    choose: Choice
    checks: list[Check]


def resolution_of(
    mean_field: Curve, exact: Callable[[Choice], Curve] | None, low: float, high: float
) -> Resolution:
    """Refine the grid and the rules until the curve no longer changes.

    Args:
        exact: Gives the exact curve for a choice of rules, if the variation has a distribution.
    """
    grid = np.linspace(low, high, POINTS)
    choose, checks = _rules_for(exact, grid) if exact else (FINE, [])
    finer, finest = (np.linspace(low, high, (POINTS - 1) * _FINER**power + 1) for power in (1, 2))
    if _sees_as_much(mean_field, grid, finest):
        return Resolution(grid, choose, checks)
    if not _sees_as_much(mean_field, finer, finest):
        warning = (
            "The curve has a peak or zeros that are too narrow to be found in this range, so some "
            "may be missed. Narrow the curve's range."
        )
        checks.append(Check.failed("Convergence", warning))
    return Resolution(finer, choose, checks)


def grid_for_zeros(curves: Sequence[Curve], grid: Array) -> Array:
    """Add points to an even grid where its step would hide a zero of any of these curves.

    A zero can hide beside a point at which the first curve is exactly 0. It can also hide near a
    mean of 0, since densities that matter may differ by orders of magnitude, as an Allee threshold
    and a carrying capacity do. Gives ``grid`` itself if neither place has one.
    """
    step = grid[1] - grid[0]
    is_zero = np.pad(on_grid(curves[0], grid, 1)[:, 0] == 0, 1)
    is_lone_zero = is_zero[1:-1] & ~is_zero[2:] & ~is_zero[:-2]
    centres = np.append(grid[is_lone_zero], 0.0)
    extra = np.add.outer(centres, step * np.concatenate([-_APPROACH, _APPROACH]))
    refined = np.union1d(grid, extra[(extra > grid[0]) & (extra < grid[-1])])
    if len(refined) == len(grid):
        return grid
    if any(_sign_changes(curve, refined) > _sign_changes(curve, grid) for curve in curves):
        return refined
    return grid


def _sign_changes(curve: Curve, grid: Array) -> int:
    signs = np.sign(on_grid(curve, grid, 1)[:, 0])
    signs = signs[signs != 0]
    return int(np.count_nonzero(signs[1:] * signs[:-1] < 0))


def check_tails(closed: ClosedModel, grid: Array, curve: Array) -> list[Check]:
    """Warn if a tail that the rules cut off matters anywhere along an exact curve."""
    (along,) = closed.moving
    height = np.max(np.abs(curve), where=np.isfinite(curve), initial=0)
    for mean in grid[:: len(grid) // 4]:
        if _error_in_tails_at(closed, {**closed.means, along: mean}) > _TOLERANCE * height:
            warning = (
                f"The exact average has not converged along the curve: at a mean of {mean:g} it "
                "depends on extremely rare patches, and may be infinite. Try a distribution with "
                "lighter tails, or narrow the curve's range."
            )
            return [Check.failed("Convergence", warning, kind="tails along the curve")]
    return []


def _error_in_tails_at(closed: ClosedModel, means: Values) -> float:
    error = 0.0
    for process in closed.model.processes:
        for name in set(process.inputs) & set(closed.variation.names):
            with suppress(InputError):  # The curve is undefined here, which has its own warning.
                rule = Average(closed, process, ((name,),)).rule_at(means, _TAIL_RULE_SIZE)
                error += float(error_in_tails(process, rule, means))
    return error


def _sees_as_much(curve: Curve, grid: Array, finer: Array) -> bool:
    """Say whether a grid has as many zeros as a finer one, and its highest point is as high."""
    values = on_grid(curve, grid, 1)
    detail = on_grid(curve, finer, 1)
    if np.count_nonzero(crossings(values)) != np.count_nonzero(crossings(detail)):
        return False
    heights = np.nan_to_num(detail[:, 0], nan=-np.inf)
    best = grid[np.nan_to_num(values[:, 0], nan=-np.inf).argmax()]
    if heights[np.abs(finer - best) <= grid[1] - grid[0]].max() < heights.max():
        return False
    # Within one step of the grid there may be several tops, and a search climbs only one.
    _, (peak,) = highest(curve, grid, values)
    return not peak < heights.max() - _TOLERANCE * abs(heights.max())


def _rules_for(exact: Callable[[Choice], Curve], grid: Array) -> tuple[Choice, list[Check]]:
    """Keep the rules that suit the observed mean if they suit the whole grid, or else enlarge them.

    The error is the spread among those rules and the two next smaller ones.
    """
    for is_largest in (False, True):
        choices = [partial(_rule, is_largest=is_largest, steps_down=steps) for steps in range(3)]
        curves = np.array([on_grid(exact(choice), grid, 1)[:, 0] for choice in choices])
        height = np.max(np.abs(curves[0]), where=np.isfinite(curves[0]), initial=0)
        with np.errstate(invalid="ignore"):
            errors = np.nan_to_num(np.ptp(curves, axis=0))
        if errors.max() <= (_TOLERANCE if is_largest else _TARGET) * height:
            return choices[0], []
    warning = (
        "The exact average has not converged along the curve: at a mean of "
        f"{grid[errors.argmax()]:g} it may be off by {errors.max():.2g}. Its optimum and "
        "zeros are in doubt too, most of all where it is flat. The model may have a kink, a step "
        "or a pole, or a tail that makes its average infinite."
    )
    return choices[0], [Check.failed("Convergence", warning, kind="curve not converged")]


def _rule(average: Average, is_largest: bool, steps_down: int) -> tuple[int, Rule]:
    """Take the rule that suits the observed means, or the largest, and go some sizes down."""
    size, rule = FINE(average)
    if rule.exact:
        return size, rule
    steps = -steps_down
    if is_largest:
        room = np.log(_MOST_POINTS / rule.weights.shape[-1]) / np.log(1.5 ** len(rule.points))
        steps += max(int(room), 0)
    size = max(int(size * 1.5**steps), 2)
    return size, average.rule_at(None, size)
