"""Standard errors of a fit, and which of them a kink or a step takes away."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from stt_core import Check
from stt_core.toolkit.distributions import Array
from stt_methods.fitting.kinks import corners, nudges, plateau
from stt_methods.fitting.problem import Problem
from stt_methods.numerics.optimiser import Flags
from stt_methods.numerics.profiles import standard_errors

_AGREE = 1.1  # A kink in a few rows of many changes a standard error by less than this factor.
_UNDERSTATED = 3  # A profile this many times wider than Wald's interval is no parabola.
_JUMP = 0.5  # Between two sides so close together, only a step changes the loss by this much.
_ONLY_MEMBER = np.zeros(1, np.intp)  # Refits come in batches. The fit itself is a batch of one.


def errors_at(problem: Problem, point: Array, curvature: Array) -> tuple[Array, Flags]:
    """Give standard errors as R's nls does if an error variance is fitted, else as bbmle does."""
    free = (point > problem.lower) & (point < problem.upper)
    errors, flat = standard_errors(curvature, free)
    flat |= np.diag(curvature) == 0  # One that changes nothing may have been left on a bound.
    if problem.family.has_scale:
        rows = problem.weights.shape[-1]
        return errors * np.sqrt(rows / (rows - len(point))), flat
    if np.isfinite(errors).all():
        information = problem.observed_information(point, curvature)
        if np.isfinite(information).all():
            observed, is_singular = standard_errors(information, free)
            errors = errors if is_singular.any() else observed
    return errors, flat


class PiecewiseErrors(NamedTuple):
    """Standard errors where the likelihood may not be smooth.

    Attributes:
        flat: The parameters that the data cannot identify.
        on_kink: Those whose standard error differs between the two sides of their kink.
        steps: For each parameter that only places a step, the ends of the gap that it lies in.
        beside: The estimate, or else a point just off its kink, on the side with larger errors.
    """

    errors: Array
    flat: Flags
    on_kink: Flags
    steps: dict[int, Array]
    beside: Array

    @classmethod
    def of(cls, problem: Problem, point: Array, on_edge: Flags) -> PiecewiseErrors:
        """On a kink, take the larger of the errors from its two sides. On an edge, look inside."""
        kink = corners(problem, point[None], _ONLY_MEMBER).kink[0]
        sides = _either_side(problem, point, kink | on_edge)
        with np.errstate(all="ignore"):
            _, _, curvatures = problem(sides, np.zeros(len(sides), np.intp))
        curvatures = np.nan_to_num(curvatures)
        each = [errors_at(problem, *side) for side in zip(sides, curvatures, strict=True)]
        errors = np.array([side_errors for side_errors, _ in each])
        flat = np.any([side_flat for _, side_flat in each], axis=0)
        steps = step_gaps(problem, point, flat)
        flat[list(steps)] = False
        largest = errors.max(axis=0)
        on_kink = kink & ~flat & ~(largest < _AGREE * errors.min(axis=0))
        if np.ptp(problem.loss(sides)) > _JUMP:
            on_kink = kink & ~flat
        on_kink[list(steps)] = False
        loosest = np.nansum(np.log(errors[:, kink]), axis=1).argmax()
        return cls(
            np.where(on_kink | on_edge, np.nan, largest), flat, on_kink, steps, sides[loosest]
        )

    def warnings(
        self, names: Sequence[str], kinked: Flags, point: Array, supported: Array, wald: float
    ) -> Iterator[str]:
        """Say which of the ``kinked`` parameters' standard errors are missing or mislead.

        ``supported`` are points in the 95% confidence region, and ``wald`` is the number of
        standard errors that it would reach if the likelihood were a parabola.
        """
        distances = np.abs(supported - point)
        for index in np.flatnonzero(kinked).tolist():
            name = names[index]
            if index in self.steps:
                low, high = self.steps[index]
                message = (
                    f"{name} places a step, and every value from {low:.4g} to {high:.4g} fits "
                    "equally well. The estimate is the middle of that gap, and has no standard "
                    "error. Report its profile interval, or add rows within the gap."
                )
            elif self.on_kink[index]:
                message = (
                    f"{name} is on a kink of the formula, at {point[index]:.6g}, so it has no "
                    "standard error. Report its profile interval."
                )
            elif distances[:, index].max(initial=0) > _UNDERSTATED * wald * self.errors[index]:
                furthest = supported[distances[:, index].argmax(), index]
                message = (
                    f"The standard error of {name} is too small, as the likelihood is far from a "
                    f"parabola: the data also support {furthest:.4g}. Report its profile interval."
                )
            else:
                continue
            yield Check.failed("Parameters", message, parameters=name)


def _either_side(problem: Problem, point: Array, cornered: Flags) -> Array:
    """Return points just off each corner that have a likelihood; or the point, if it is on none."""
    offsets = 3 * np.diag(nudges(problem, point))[cornered]
    sides = np.vstack([point - offsets, point + offsets])
    sides = sides[np.isfinite(problem.loss(sides, np.zeros(len(sides), np.intp)))]
    return sides if len(sides) else point[None]


def step_gaps(problem: Problem, point: Array, candidates: Flags) -> dict[int, Array]:
    """Find the parameters that change nothing between two limits, and give those limits."""
    gaps = {}
    for index in np.flatnonzero(candidates).tolist():
        ends = plateau(problem, point[None], _ONLY_MEMBER, index)[0]
        if ends[1] - ends[0] > 10 * nudges(problem, point)[index]:
            gaps[index] = ends
    return gaps
