"""Solutions that fit as well as the estimate, and lie far outside its standard errors.

Many formulas give the same curve for two sets of values. In ``q*(T - T0)*(Tm - T)``, the lower and
upper limits can change places, and no data can tell which is which.
"""

from __future__ import annotations

from collections.abc import Mapping
from itertools import combinations

import numpy as np

from stt_core import Check
from stt_core.toolkit.distributions import Array
from stt_core.toolkit.formatting import format_setting
from stt_methods.fitting.kinks import resolution
from stt_methods.fitting.parameter_checks import parameter_check
from stt_methods.fitting.problem import Problem, only_member
from stt_methods.numerics.optimiser import Flags

_FAR = 6  # Standard errors: three times as far as a 95% interval would reach.
_SAME_LOSS = 1e-4
_MOST_DESCENTS = 8


def find_other_optima(
    problem: Problem, point: Array, errors: Array, search_ends: Array, rise: float
) -> Array:
    """Find distant optima that fit nearly as well as the estimate.

    Args:
        problem: The likelihood.
        point: The estimates.
        errors: Their standard errors. A parameter that has none is measured by how far it can
            move alone.
        search_ends: The points at which the search's descents ended.
        rise: How far an optimum's loss may be above the estimate's.

    Returns:
        The optima (optimum, parameter), the best first. There may be none.
    """
    least_loss = problem.loss_at(point)
    if np.isnan(errors).any():
        errors = np.where(np.isnan(errors), resolution(problem, point), errors)
    starts = np.vstack([_exchanges(problem, point), search_ends])
    starts = starts[_is_far(problem, starts, point, errors)]
    losses = problem.loss(starts, only_member(len(starts)))
    promising = np.argsort(losses, kind="stable")[:_MOST_DESCENTS]
    promising = promising[losses[promising] < least_loss + 10 * rise]
    if not promising.size:
        return np.empty((0, len(point)))

    ends = problem.solve(starts[promising])
    is_optimum = ends.converged | (ends.loss < least_loss + _SAME_LOSS)
    fits_well = ends.loss < least_loss + rise
    is_rival = is_optimum & fits_well & _is_far(problem, ends.point, point, errors)
    best_first = np.argsort(ends.loss[is_rival], kind="stable")
    return np.asarray(ends.point[is_rival][best_first])


def _exchanges(problem: Problem, point: Array) -> Array:
    """Return the point, and those within the bounds at which two parameters have changed places."""
    points = [point]
    for first, second in combinations(range(len(problem.free)), 2):
        exchanged = point.copy()
        exchanged[[first, second]] = point[[second, first]]
        if np.all((problem.lower <= exchanged) & (exchanged <= problem.upper)):
            points.append(exchanged)
    return np.array(points)


def _is_far(problem: Problem, others: Array, point: Array, errors: Array) -> Flags:
    """Flag the points that are far from the estimate, in anything but a sign that means nothing."""
    one_sign_changed = point * (1 - 2 * np.eye(len(point)))
    is_only_squared = problem.loss(one_sign_changed) == problem.loss_at(point)
    differs_only_in_sign = np.isclose(others, -point, rtol=1e-3, atol=0)
    ignores_sign = is_only_squared | differs_only_in_sign
    differences = np.where(ignores_sign, np.abs(others) - np.abs(point), others - point)
    is_far = np.abs(differences) > _FAR * errors
    return np.asarray(is_far[:, : len(problem.free)].any(axis=1))


def other_optimum_warnings(
    problem: Problem, point: Array, others: Array, hints: Mapping[str, float]
) -> list[str]:
    """Warn of the best other optimum, passing over any mirror image that the hints rule out.

    A mirror image has the same loss as the estimate.
    """
    least_loss = problem.loss_at(point)
    hinted = np.array([hints.get(name, np.nan) for name in problem.free])

    def distance_from_hints(values: Array) -> float:
        return float(np.nansum(np.abs(values[: len(hinted)] - hinted)))

    for other in others:
        is_mirror = problem.loss_at(other) < least_loss + _SAME_LOSS
        is_ruled_out = is_mirror and distance_from_hints(other) > distance_from_hints(point)
        if not is_ruled_out:
            return [_other_optimum_warning(problem, point, other, is_mirror)]
    return []


def _other_optimum_warning(problem: Problem, point: Array, other: Array, is_mirror: bool) -> Check:
    """Return a warning that gives the values in which another optimum differs from the estimate."""
    differs = ~np.isclose(other, point, rtol=1e-2, atol=0)
    other_values = {name: other[index] for index, name in enumerate(problem.free) if differs[index]}
    how_well = "just" if is_mirror else "nearly"
    opening = f"Another solution fits {how_well} as well: "
    advice = (
        "The standard errors describe only the one shown. If only one makes sense, say which with "
        f"{format_setting('bounds')}."
    )
    if len(other_values) == 1:
        (value,) = other_values.values()
        return parameter_check(other_values, before=opening, after=f" = {value:.4g}. {advice}")
    # Several names do not stand together in the message, so it has no wording around them.
    equations = ", ".join(f"{name} = {value:.4g}" for name, value in other_values.items())
    return Check.failed(
        "Parameters", f"{opening}{equations}. {advice}", parameters=", ".join(other_values)
    )
