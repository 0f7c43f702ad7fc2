"""What the data leave undecided: parameters on a bound, on a ridge, or with no finite estimate."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from stt_core.toolkit.distributions import Array
from stt_core.toolkit.formatting import format_setting
from stt_core.toolkit.formulas import Values
from stt_core.toolkit.results import BOUNDS
from stt_methods.fitting.families import Counts
from stt_methods.fitting.parameter_checks import parameter_check
from stt_methods.fitting.problem import Problem
from stt_methods.numerics.optimiser import Flags
from stt_methods.numerics.profiles import Profiles

_SAME_LOSS = 1e-6
# The changes that are tried in an unidentified parameter, as multiples of its size.
_STEPS_ALONG_RIDGE = (-0.9, -0.5, -0.1, 0.1, 1, 9)
_SHORT_STEPS_ALONG_RIDGE = (-0.03, -0.003, 0.003, 0.03)


class Ridges(NamedTuple):
    """Other estimates that fit just as well. The fields are those of a ``Declaration``.

    Attributes:
        undetermined: For each unidentified parameter, such estimates from its lowest value to its
            highest.
        bounded: Those parameters whose lowest and highest values are their bounds.
    """

    undetermined: dict[str, list[Values]]
    bounded: list[str]


def trace_ridges(
    problem: Problem, point: Array, loss: float, is_unidentified: Flags, has_kinks: bool
) -> Ridges:
    """Hold each unidentified parameter at other values, and keep the refits that are no worse."""
    free_count = len(problem.free)
    ridges = Ridges(undetermined={}, bounded=[])
    for index in np.flatnonzero(is_unidentified[:free_count]).tolist():
        name = problem.free[index]
        bounds = np.array([problem.lower[index], problem.upper[index]])
        held_values = _values_to_try(point[index], bounds, has_kinks)
        starts = np.tile(point, (len(held_values), 1))
        starts[:, index] = held_values
        refits = problem.solve(starts, held=np.arange(len(point)) == index)
        ridge = refits.point[refits.loss < loss + _SAME_LOSS]

        is_unchanged = np.isclose(ridge, point, rtol=1e-5, atol=0)  # Rounding moves all a little.
        changed = np.flatnonzero(~is_unchanged[:, :free_count].all(axis=0))
        if index not in changed:
            continue
        alternatives: list[Values] = []
        for ridge_point in ridge:
            alternatives.append({problem.free[other]: ridge_point[other] for other in changed})
        ridges.undetermined[name] = alternatives
        ridge_ends = ridge[[0, -1], index]
        if np.array_equal(ridge_ends, bounds):
            ridges.bounded.append(name)
    return ridges


def _values_to_try(estimate: float, bounds: Array, has_kinks: bool) -> Array:
    """Return values of a parameter in rising order: its bounds, and some around its estimate."""
    values = list(bounds[np.isfinite(bounds)])
    if np.isfinite(bounds).all():
        values.append(bounds.mean())
    size = abs(estimate) or 1.0
    values += [estimate + size * step for step in _STEPS_ALONG_RIDGE]
    if has_kinks:  # The ridge may end at the next design point.
        values += [estimate + size * step for step in _SHORT_STEPS_ALONG_RIDGE]
    lower, upper = bounds
    return np.unique(np.clip(values, lower, upper))


def runaway_parameters(problem: Problem, point: Array, loss: float, errors: Array) -> Flags:
    """Flag the parameters that run off to infinity, to make some counts all or nothing.

    Data that cause this are called separated, as in a logistic regression.
    """
    family = problem.family
    is_loose = ~(errors < 3 * np.abs(point)) & (point != 0)
    is_loose[len(problem.free) :] = False
    if not isinstance(family, Counts) or not is_loose.any():
        return np.zeros(len(point), bool)

    # They may run off together, as an intercept and a slope do, or each on its own.
    each_alone = np.eye(len(point), dtype=bool)[is_loose]
    for is_moved in (is_loose, *each_alone):
        shrunk = np.where(is_moved, 1e-6 * point, point)
        with np.errstate(all="ignore"):
            means = problem.predict(np.array([[point, shrunk]]))[0]
            variances, shrunk_variances = family.variance(means, problem.size(point))
        makes_counts_certain = np.any((variances < 1e-5) & (shrunk_variances > 100 * variances))
        doubled = np.where(is_moved, 2 * point, point)
        refit = problem.solve(doubled[None], iterations=30)
        if makes_counts_certain and refit.loss[0] < loss + _SAME_LOSS:
            stays_further_out = np.abs(refit.point[0]) > 1.5 * np.abs(point)
            return np.asarray(is_moved & stays_further_out)
    return np.zeros(len(point), bool)


def separation_warning(names: Sequence[str], is_runaway: Flags) -> str:
    """Return the warning for parameters that have no finite estimate."""
    runaways = " or ".join(np.array(names)[is_runaway])
    return (
        f"The data are separated, so there is no finite estimate of {runaways}: the fit keeps "
        "improving as the counts are predicted with certainty. The values shown are only where "
        "the search stopped. Report the one-sided intervals, or add trials where the outcome "
        "changes."
    )


def identifiability_warnings(
    names: Sequence[str],
    point: Array,
    lower: Array,
    upper: Array,
    is_unidentified: Flags,
    profiles: Profiles | None,
) -> Iterator[str]:
    """Warn of each parameter that is unidentified, is on a bound, or has an open interval."""
    if is_unidentified.any():
        yield parameter_check(
            np.array(names)[is_unidentified],
            before="The data cannot identify ",
            after=": other values fit just as well, so do not report these. Fix one with "
            f"{format_setting('fixed')}, or simplify the model.",
        )
    for index, name in enumerate(names):
        if is_unidentified[index]:
            continue
        estimate = point[index]
        if estimate <= lower[index] or estimate >= upper[index]:
            side = "lower" if estimate <= lower[index] else "upper"
            yield parameter_check(
                [name],
                after=f" is on its {side} bound of {estimate:g}, so it has no standard error. "
                "The data may prefer a simpler model.",
            )
        elif profiles is not None and np.isinf(profiles.interval[index]).any():
            open_sides = " or ".join(BOUNDS[np.isinf(profiles.interval[index])])
            yield parameter_check(
                [name],
                before="The data cannot identify ",
                after=f" well: its interval has no {open_sides} limit.",
            )
