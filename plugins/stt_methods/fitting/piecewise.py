"""Finishing a fit whose formula has kinks, or whose estimate is near the edge of its domain."""

from __future__ import annotations

import attrs
import numpy as np

from stt_core.toolkit.distributions import Array
from stt_methods.fitting.descent import Descent, keep_better, select
from stt_methods.fitting.edges import nearby_edges
from stt_methods.fitting.kinks import find_corners, kinked_parameters, with_typical_sizes
from stt_methods.fitting.pieces import Pieces, move_into_domain, search_pieces
from stt_methods.fitting.problem import Problem
from stt_methods.fitting.standard_errors import errors_at_optimum, step_gaps
from stt_methods.numerics.optimiser import Flags, Optimum
from stt_methods.numerics.profiles import Profiles, profile

_MOST_RESTARTS = 4
_REAL_GAIN = 1e-4  # A profile must lower the loss by this much for the search to start again.


def nonsmooth_parameters(problem: Problem, best: Optimum) -> Flags:
    """Flag the parameters that meet a kink, or are near an edge of the formula's domain."""
    point = best.point[0]
    errors = errors_at_optimum(problem, best).errors
    is_nonsmooth = kinked_parameters(problem, point, errors)
    for edge in nearby_edges(problem, point, errors):
        is_nonsmooth[edge.parameter] = True
    return is_nonsmooth


@attrs.frozen(eq=False)
class PiecewiseFit:
    """The global optimum, with the pieces of the likelihood around it.

    Attributes:
        problem: The likelihood, with its parameters' typical sizes taken at the optimum.
        best: The optimum.
        pieces: The fits along the grid of each kinked parameter.
        kinked: Which parameters those are.
    """

    problem: Problem
    best: Optimum
    pieces: Pieces
    kinked: Flags

    @classmethod
    def search(cls, problem: Problem, start: Optimum, kinked: Flags) -> PiecewiseFit:
        """Search every piece, and put any step in the middle of its gap."""
        best, pieces = search_pieces(problem, start, kinked)
        point = best.point[0].copy()
        problem = with_typical_sizes(problem, point)
        # Moving one step may change the gap of the next, so they are taken one at a time.
        for index in np.flatnonzero(kinked).tolist():
            gaps = step_gaps(problem, point, np.arange(len(point)) == index)
            if index in gaps:
                point[index] = gaps[index].mean()
        best = best._replace(point=point[None])
        return cls(with_typical_sizes(problem, point), best, pieces, kinked)

    def profiled(self, rise: float) -> tuple[PiecewiseFit, Profiles]:
        """Profile, and search again from any point that turns out better than the optimum.

        Returns:
            The final fit, and its profiles as far as a ``rise`` in the loss.
        """
        fit = self
        profiles = fit._profile(rise)
        for _ in range(_MOST_RESTARTS):
            if profiles.best_loss > fit.best.loss[0] - _REAL_GAIN:
                break
            better_start = fit.problem.solve(profiles.best_point[None])
            fit = self.search(fit.problem, better_start, fit.kinked)
            profiles = fit._profile(rise)
        return fit, profiles

    def _profile(self, rise: float) -> Profiles:
        """Profile each parameter, with a search of the pieces at every value."""
        problem = self.problem

        def solve(starts: Array, /, *, held: Flags) -> Optimum:
            return self.pieces.refit(problem, starts, tolerance=1e-7, held=held)

        errors = errors_at_optimum(problem, self.best).errors
        supported = self.pieces.points_below(self.best.loss[0] + rise)
        return profile(solve, self.best, errors, problem.lower, problem.upper, rise, supported)


def finish_at_edges(problem: Problem, starts: Array, refits: Optimum, tolerance: float) -> Optimum:
    """Finish those refits of a smooth formula that the edge of its domain has stopped.

    ``refits`` is changed in place, and returned.
    """
    failed = np.flatnonzero(~refits.converged)
    if not failed.size or problem.duration is not None:
        return refits
    descent = Descent.of(problem, len(starts), tolerance)

    # New values of a predictor can put the start itself outside the domain.
    without_likelihood = failed[np.isinf(refits.loss[failed])]
    is_outside = problem.is_undefined(starts[without_likelihood], without_likelihood)
    outside = without_likelihood[is_outside]
    if outside.size:
        restarts = descent.take(outside)
        new_starts = move_into_domain(restarts, starts[outside])
        keep_better(refits, outside, restarts.by_scoring(new_starts))

    stalled = np.flatnonzero(~refits.converged & np.isfinite(refits.loss))
    is_on_edge = find_corners(problem, refits.point[stalled], stalled).edge.any(axis=1)
    on_edge = stalled[is_on_edge]
    if on_edge.size:
        settled = descent.take(on_edge).settle(select(refits, on_edge))
        for refit_field, settled_field in zip(refits, settled, strict=True):
            refit_field[on_edge] = settled_field
    return refits
