"""Solutions that fit as well as the estimate, and lie far outside its standard errors.

Many formulas give the same curve for two sets of values. In ``q*(T - T0)*(Tm - T)``, the lower and
upper limits can change places, and no data can tell which is which.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from itertools import combinations

import numpy as np

from stt_core import Check
from stt_core.toolkit.distributions import Array
from stt_core.toolkit.formatting import format_setting
from stt_methods.fitting.kinks import resolution
from stt_methods.fitting.problem import Problem
from stt_methods.numerics.optimiser import Flags

_FAR = 6  # Standard errors: three times as far as a 95% interval would reach.
_SAME_LOSS = 1e-4
_MOST_DESCENTS = 8


def other_optima(problem: Problem, point: Array, errors: Array, seen: Array, rise: float) -> Array:
    """Find the distant optima whose loss is within ``rise`` of the estimate's, the best first.

    ``seen`` are the points at which the search's descents ended. A parameter with no standard
    error is measured by how far it can move alone.
    """
    least = problem.loss(point[None])[0]
    if np.isnan(errors).any():
        errors = np.where(np.isnan(errors), resolution(problem, point), errors)
    starts = np.vstack([_exchanges(problem, point), seen])
    starts = starts[_is_far(problem, starts, point, errors)]
    losses = problem.loss(starts, np.zeros(len(starts), np.intp))
    lowest = np.argsort(losses, kind="stable")[:_MOST_DESCENTS]
    lowest = lowest[losses[lowest] < least + 10 * rise]
    if not lowest.size:
        return starts[:0]
    ends = problem.solve(starts[lowest])
    is_optimum = ends.converged | (ends.loss < least + _SAME_LOSS)
    is_kept = is_optimum & (ends.loss < least + rise) & _is_far(problem, ends.point, point, errors)
    return np.asarray(ends.point[is_kept][np.argsort(ends.loss[is_kept], kind="stable")])


def _exchanges(problem: Problem, point: Array) -> Array:
    """List the points, within the bounds, at which two parameters have changed places."""
    points = [point]
    for first, second in combinations(range(len(problem.free)), 2):
        exchanged = point.copy()
        exchanged[[first, second]] = point[[second, first]]
        if np.all((problem.lower <= exchanged) & (exchanged <= problem.upper)):
            points.append(exchanged)
    return np.array(points)


def _is_far(problem: Problem, others: Array, point: Array, errors: Array) -> Flags:
    """Say which points are far from the estimate, in anything but a sign that means nothing."""
    one_sign_changed = point * (1 - 2 * np.eye(len(point)))
    is_only_squared = problem.loss(one_sign_changed) == problem.loss(point[None])
    differs_only_in_sign = np.isclose(others, -point, rtol=1e-3, atol=0)
    by_size = is_only_squared | differs_only_in_sign
    distances = np.abs(np.where(by_size, np.abs(others) - np.abs(point), others - point))
    return np.asarray((distances > _FAR * errors)[:, : len(problem.free)].any(axis=1))


def other_optimum_warnings(
    problem: Problem, point: Array, others: Array, hints: Mapping[str, float]
) -> Iterator[str]:
    """Name the best other solution, unless it is only a mirror image that the starts rule out."""
    least = problem.loss(point[None])[0]
    hinted = np.array([hints.get(name, np.nan) for name in problem.free])

    def distance_from_hints(values: Array) -> float:
        return float(np.nansum(np.abs(values[: len(hinted)] - hinted)))

    for other in others:
        is_mirror = problem.loss(other[None])[0] < least + _SAME_LOSS
        if is_mirror and distance_from_hints(other) > distance_from_hints(point):
            continue
        differs = ~np.isclose(other, point, rtol=1e-2, atol=0)
        moved = {name: other[index] for index, name in enumerate(problem.free) if differs[index]}
        values = ", ".join(f"{name} = {value:.4g}" for name, value in moved.items())
        yield Check.failed(
            "Parameters",
            f"Another solution fits {'just' if is_mirror else 'nearly'} as well: {values}. The "
            f"standard errors describe only the one shown. If only one makes sense, say which with "
            f"{format_setting('bounds')}.",
            parameters=", ".join(moved),
        )
        return
