"""Finishing a fit whose formula has kinks, or whose estimate is near the edge of its domain."""

from __future__ import annotations

import attrs
import numpy as np

from stt_core.toolkit.distributions import Array
from stt_methods.fitting.descent import Descent, keep_better, select
from stt_methods.fitting.edges import nearby_edges
from stt_methods.fitting.kinks import corners, kinked_parameters, with_scales
from stt_methods.fitting.pieces import Pieces, into_domain, search_pieces
from stt_methods.fitting.problem import Problem
from stt_methods.fitting.standard_errors import errors_at, step_gaps
from stt_methods.numerics.optimiser import Flags, Optimum
from stt_methods.numerics.profiles import Profiles, profile

_MOST_RESTARTS = 4


def nonsmooth_parameters(problem: Problem, best: Optimum) -> Flags:
    """Say which parameters meet a kink, or are near an edge of the formula's domain."""
    point = best.point[0]
    errors = errors_at(problem, point, best.curvature[0])[0]
    flags = kinked_parameters(problem, point, errors)
    for edge in nearby_edges(problem, point, errors):
        flags[edge.parameter] = True
    return flags


@attrs.frozen(eq=False)
class PiecewiseFit:
    """The global optimum, with the pieces of the likelihood around it."""

    problem: Problem
    best: Optimum
    pieces: Pieces
    kinked: Flags

    @classmethod
    def search(cls, problem: Problem, start: Optimum, kinked: Flags) -> PiecewiseFit:
        """Search every piece, and put any step in the middle of its gap."""
        best, pieces = search_pieces(problem, start, kinked)
        point = best.point[0].copy()
        problem = with_scales(problem, point)
        for index in np.flatnonzero(kinked):
            for ends in step_gaps(problem, point, np.arange(len(point)) == index).values():
                point[index] = ends.mean()
        return cls(with_scales(problem, point), best._replace(point=point[None]), pieces, kinked)

    def profiled(self, rise: float) -> tuple[PiecewiseFit, Profiles]:
        """Profile, and search again from any point that turns out better than the optimum."""
        fit = self
        profiles = fit._profile(rise)
        for _ in range(_MOST_RESTARTS):
            if profiles.best_loss > fit.best.loss[0] - 1e-4:
                break
            fit = self.search(fit.problem, fit.problem.solve(profiles.best_point[None]), fit.kinked)
            profiles = fit._profile(rise)
        return fit, profiles

    def _profile(self, rise: float) -> Profiles:
        problem = self.problem

        def solve(starts: Array, /, *, held: Flags) -> Optimum:
            return self.pieces.refit(problem, starts, 1e-7, held)

        errors = errors_at(problem, self.best.point[0], self.best.curvature[0])[0]
        inside = self.pieces.within(self.best.loss[0] + rise)
        return profile(solve, self.best, errors, problem.lower, problem.upper, rise, inside)


def recovered(problem: Problem, starts: Array, refits: Optimum, tolerance: float) -> Optimum:
    """Finish those refits of a smooth formula that the edge of its domain has stopped."""
    failed = np.flatnonzero(~refits.converged)
    if not failed.size or problem.duration is not None:
        return refits
    descent = Descent.of(problem, len(starts), tolerance)
    # New values of a predictor can put the start itself outside the domain.
    lost = failed[np.isinf(refits.loss[failed])]
    lost = lost[problem.is_undefined(starts[lost], lost)]
    if lost.size:
        outside = descent.take(lost)
        keep_better(refits, lost, outside.score(into_domain(outside, starts[lost])))
    failed = np.flatnonzero(~refits.converged & np.isfinite(refits.loss))
    stopped = failed[corners(problem, refits.point[failed], failed).edge.any(axis=1)]
    if stopped.size:
        settled = descent.take(stopped).settle(select(refits, stopped))
        for old, new in zip(refits, settled, strict=True):
            old[stopped] = new
    return refits
