"""Standard errors of a fit, and which of them a kink or a step takes away."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from stt_core.toolkit.distributions import Array
from stt_methods.fitting.kinks import find_corners, nudges, plateau_ends
from stt_methods.fitting.parameter_checks import parameter_check
from stt_methods.fitting.problem import Problem, only_member
from stt_methods.numerics.optimiser import Flags, Optimum
from stt_methods.numerics.profiles import standard_errors

_AGREE = 1.1  # A kink in a few rows of many changes a standard error by less than this factor.
_UNDERSTATED = 3  # A profile this many times wider than Wald's interval is no parabola.
_JUMP = 0.5  # Between two sides so close together, only a step changes the loss by this much.


class StandardErrors(NamedTuple):
    """Each parameter's standard error, and whether the data cannot identify it."""

    errors: Array
    is_unidentified: Flags


def errors_at_optimum(problem: Problem, optimum: Optimum) -> StandardErrors:
    """Return the standard errors of a single fit."""
    return _errors_at(problem, optimum.point[0], optimum.curvature[0])


def _errors_at(problem: Problem, point: Array, curvature: Array) -> StandardErrors:
    """Return standard errors from the expected ``curvature`` of the loss at a point.

    If an error variance is fitted, they are as R's nls gives them. Otherwise they come from the
    observed information where that can be inverted, as in R's bbmle.
    """
    is_inside_bounds = (point > problem.lower) & (point < problem.upper)
    errors, is_unidentified = standard_errors(curvature, is_inside_bounds)
    # A parameter that changes nothing may have been left on a bound.
    is_unidentified |= np.diag(curvature) == 0
    if problem.family.has_scale:
        row_count = problem.weights.shape[-1]
        errors = errors * np.sqrt(row_count / (row_count - len(point)))
    elif np.isfinite(errors).all():
        information = problem.observed_information(point, curvature)
        if np.isfinite(information).all():
            observed_errors, is_singular = standard_errors(information, is_inside_bounds)
            if not is_singular.any():
                errors = observed_errors
    return StandardErrors(errors, is_unidentified)


class PiecewiseErrors(NamedTuple):
    """Standard errors where the likelihood may not be smooth.

    Attributes:
        errors: Each parameter's standard error, or NaN if it has none.
        is_unidentified: The parameters that the data cannot identify.
        is_on_kink: Those whose standard error differs between the two sides of their kink.
        step_gaps: For each parameter that only places a step, the ends of the gap that it lies in.
        point_off_kink: The estimate, or else a point just off its kink, on the side with larger
            errors.
    """

    errors: Array
    is_unidentified: Flags
    is_on_kink: Flags
    step_gaps: dict[int, Array]
    point_off_kink: Array

    @classmethod
    def of(cls, problem: Problem, point: Array, is_on_edge: Flags) -> PiecewiseErrors:
        """Take the errors on each side of any kink, and inside any edge, and keep the largest."""
        touches_kink = find_corners(problem, point[None], only_member(1)).kink[0]
        sides = _points_beside_corners(problem, point, touches_kink | is_on_edge)
        curvatures = np.nan_to_num(problem.curvature(sides, only_member(len(sides))))
        by_side = []
        for side, curvature in zip(sides, curvatures, strict=True):
            by_side.append(_errors_at(problem, side, curvature))
        side_errors = np.array([side.errors for side in by_side])
        is_unidentified = np.any([side.is_unidentified for side in by_side], axis=0)

        # The place of a step has no slope, but the data do confine it to a gap.
        gaps = step_gaps(problem, point, is_unidentified)
        is_unidentified[list(gaps)] = False

        largest_errors = side_errors.max(axis=0)
        is_on_kink = touches_kink & ~is_unidentified
        loss_jumps = np.ptp(problem.loss(sides)) > _JUMP
        if not loss_jumps:
            sides_agree = largest_errors < _AGREE * side_errors.min(axis=0)
            is_on_kink &= ~sides_agree
        is_on_kink[list(gaps)] = False

        errors = np.where(is_on_kink | is_on_edge, np.nan, largest_errors)
        loosest_side = np.nansum(np.log(side_errors[:, touches_kink]), axis=1).argmax()
        return cls(errors, is_unidentified, is_on_kink, gaps, sides[loosest_side])

    def warnings(
        self, names: Sequence[str], kinked: Flags, point: Array, supported: Array, wald_reach: float
    ) -> Iterator[str]:
        """Warn of each kinked parameter whose standard error is missing or misleads.

        Args:
            names: The name of each parameter.
            kinked: Which parameters meet a kink or an edge.
            point: The estimates.
            supported: Points in the 95% confidence region.
            wald_reach: The number of standard errors that this region would reach if the loss
                were a parabola.
        """
        for index in np.flatnonzero(kinked).tolist():
            name = names[index]
            distances = np.abs(supported[:, index] - point[index])
            if index in self.step_gaps:
                low, high = self.step_gaps[index]
                yield parameter_check(
                    [name],
                    after=f" places a step, and every value from {low:.4g} to {high:.4g} fits "
                    "equally well. The estimate is the middle of that gap, and has no standard "
                    "error. Report its profile interval, or add rows within the gap.",
                )
            elif self.is_on_kink[index]:
                yield parameter_check(
                    [name],
                    after=f" is on a kink of the formula, at {point[index]:.6g}, so it has no "
                    "standard error. Report its profile interval.",
                )
            elif distances.max(initial=0) > _UNDERSTATED * wald_reach * self.errors[index]:
                furthest = supported[distances.argmax(), index]
                yield parameter_check(
                    [name],
                    before="The standard error of ",
                    after=" is too small, as the likelihood is far from a parabola: the data also "
                    f"support {furthest:.4g}. Report its profile interval.",
                )


def _points_beside_corners(problem: Problem, point: Array, cornered: Flags) -> Array:
    """Return the points just off each corner that have a likelihood, or else the point itself."""
    offsets = 3 * np.diag(nudges(problem, point))[cornered]
    sides = np.vstack([point - offsets, point + offsets])
    has_likelihood = np.isfinite(problem.loss(sides, only_member(len(sides))))
    if not has_likelihood.any():
        return point[None]
    return np.asarray(sides[has_likelihood])


def step_gaps(problem: Problem, point: Array, suspects: Flags) -> dict[int, Array]:
    """Find which ``suspects`` change nothing between two limits, and return those limits."""
    gaps = {}
    for index in np.flatnonzero(suspects).tolist():
        ends = plateau_ends(problem, point[None], only_member(1), index)[0]
        low, high = ends
        if high - low > 10 * nudges(problem, point)[index]:
            gaps[index] = ends
    return gaps
