"""Descent to a local optimum that may lie on a kink, or on the edge of the formula's domain.

Fisher scoring stalls there, with the other parameters still short of their best values. This is an
active-set method: what is on the kink is held while the rest are fitted, and is released if a step
to either side then helps. The simplex method follows a kink that involves several parameters.
"""

from __future__ import annotations

from typing import Any

import attrs
import numpy as np

from stt_core.toolkit.distributions import Array
from stt_methods.fitting.kinks import find_corners, nudges
from stt_methods.fitting.problem import Problem
from stt_methods.fitting.simplex import nelder_mead
from stt_methods.numerics.optimiser import Flags, Members, Optimum, minimise

_MOST_ROUNDS = 6
_STEPS_OFF_CORNER = np.array([-100, -3, -0.1, 0.1, 3, 100])  # In nudges.
_STEP_INSIDE_EDGE = 10  # In nudges.
_INTEGRATION_NOISE = 1e-4  # In the loss of a rate that has a kink.
_CONVERGED_GAIN = 1e-2  # A round that gains less log-likelihood than this has converged.


def select(optima: Optimum, positions: Any) -> Optimum:
    """Return a copy of the optima at these positions in a batch."""
    return Optimum._make(field[positions] for field in optima)


def keep_better(best: Optimum, positions: Members, rivals: Optimum, margin: float = 0.0) -> None:
    """Overwrite these positions in ``best`` wherever the rival's loss is lower by ``margin``."""
    is_better = rivals.loss < best.loss[positions] - margin
    for best_field, rival_field in zip(best, rivals, strict=True):
        best_field[positions[is_better]] = rival_field[is_better]


@attrs.frozen(eq=False)
class Descent:
    """A batch of descents on one problem.

    Attributes:
        problem: The likelihood.
        members: The member of the problem that each descent belongs to.
        held: The parameters (descent, parameter) that stay as they start.
        tolerance: The gain in log-likelihood that is no longer worth a step.
    """

    problem: Problem
    members: Members
    held: Flags
    tolerance: float

    @classmethod
    def of(cls, problem: Problem, count: int, tolerance: float, held: Any = False) -> Descent:
        """Set up one descent for each of ``count`` members."""
        is_held = np.broadcast_to(held, (count, len(problem.lower)))
        if problem.integrates_a_kink:
            tolerance = max(tolerance, _INTEGRATION_NOISE)
        return cls(problem, np.arange(count), is_held, tolerance)

    def take(self, positions: Members) -> Descent:
        """Return the descents at these positions, which may repeat."""
        return attrs.evolve(self, members=self.members[positions], held=self.held[positions])

    def holding(self, parameters: Flags) -> Descent:
        """Return the descents with these parameters held as well."""
        return attrs.evolve(self, held=self.held | parameters)

    def by_scoring(self, starts: Array, iterations: int = 40) -> Optimum:
        """Descend by Fisher scoring alone."""

        def objective(points: Array, descents: Members) -> tuple[Array, Array, Array]:
            return self.problem(points, self.members[descents])

        return minimise(
            objective,
            starts,
            self.problem.lower,
            self.problem.upper,
            held=self.held,
            iterations=iterations,
            tolerance=self.tolerance,
        )

    def run(self, starts: Array, iterations: int = 40, with_simplex: bool = True) -> Optimum:
        """Descend by Fisher scoring, and then go on past any stall."""
        return self.settle(self.by_scoring(starts, iterations), with_simplex)

    def settle(self, stopped: Optimum, with_simplex: bool = True) -> Optimum:
        """Go on from where scoring stopped, if that was at a corner or short of an optimum.

        Without the simplex method there is only one round, which is quick and rough.
        """
        best = select(stopped, np.arange(len(stopped.loss)))
        active = np.flatnonzero(np.isfinite(best.loss))
        round_count = _MOST_ROUNDS if with_simplex else 1
        for _ in range(round_count):
            corners = find_corners(self.problem, best.point[active], self.members[active])
            cornered = corners.either & ~self.held[active]
            is_stalled = cornered.any(axis=1) | ~best.converged[active]
            active = active[is_stalled]
            if not active.size:
                break
            cornered = cornered[is_stalled]
            loss_before = best.loss[active]

            along_corner = self.take(active).holding(cornered).by_scoring(best.point[active])
            keep_better(best, active, along_corner)
            self._step_off_corners(best, active, cornered)
            involves_several_parameters = cornered.sum(axis=1) > 1
            stuck = active[involves_several_parameters | ~along_corner.converged]
            if with_simplex and stuck.size and not self.problem.integrates_a_kink:
                keep_better(best, stuck, self.take(stuck).by_simplex(select(best, stuck)))

            gain = loss_before - best.loss[active]
            best.converged[active] = gain < _CONVERGED_GAIN
            active = active[gain > self.tolerance]
        return best

    def _step_off_corners(self, best: Optimum, active: Members, cornered: Flags) -> None:
        """Move each cornered parameter a little to either side, and descend from any gain.

        Whatever is better is written into ``best``.
        """
        positions, parameters = np.nonzero(cornered)
        if not positions.size:
            return
        descent_of_trial = np.repeat(active[positions], len(_STEPS_OFF_CORNER))
        origins = best.point[descent_of_trial]
        axes = np.eye(origins.shape[1])[parameters]
        offsets = (axes[:, None] * _STEPS_OFF_CORNER[:, None]).reshape(origins.shape)
        trials = origins + offsets * nudges(self.problem, origins)
        trials = np.clip(trials, self.problem.lower, self.problem.upper)
        losses = self.problem.loss(trials, self.members[descent_of_trial])

        # Take each descent's best trial, if that is better than where the descent was.
        order = np.lexsort([losses, descent_of_trial])
        _, first_of_each = np.unique(descent_of_trial[order], return_index=True)
        best_trials = order[first_of_each]
        is_gain = losses[best_trials] < best.loss[descent_of_trial[best_trials]]
        best_trials = best_trials[is_gain]
        if best_trials.size:
            improved = descent_of_trial[best_trials]
            keep_better(best, improved, self.take(improved).by_scoring(trials[best_trials]))

    def by_simplex(self, start: Optimum) -> Optimum:
        """Descend by the simplex method, from a simplex shaped like the confidence region."""
        lower = self.problem.lower
        upper = self.problem.upper

        def loss(points: Array, descents: Members) -> Array:
            return self.problem.loss(np.clip(points, lower, upper), self.members[descents])

        origin = start.point[:, None]
        simplices = np.concatenate([origin, origin + self._simplex_sides(start)], axis=1)
        points = nelder_mead(loss, simplices, self.tolerance / 10, iterations=100 * len(lower))
        # Rounding in the simplex's centre must not move what is held.
        points = np.where(self.held, start.point, points)
        return self.by_scoring(points, iterations=1)

    def _curvature_inside(self, start: Optimum) -> Array:
        """Return the curvature, from a little way in if the start is on an edge of the domain.

        Finite differences on the edge itself are too coarse to show which way it runs.
        """
        is_on_edge = find_corners(self.problem, start.point, self.members).edge
        # Only the first parameter that is on an edge is moved.
        axes = np.eye(is_on_edge.shape[1])[is_on_edge.argmax(axis=1)] * is_on_edge
        offsets = _STEP_INSIDE_EDGE * axes * nudges(self.problem, start.point)
        is_defined_above = np.isfinite(self.problem.loss(start.point + offsets, self.members))
        inside = start.point + np.where(is_defined_above[:, None], offsets, -offsets)
        curvature = self.problem.curvature(inside, self.members)
        is_usable = np.isfinite(curvature).all(axis=(1, 2), keepdims=True)
        return np.where(is_usable, curvature, start.curvature)

    def _simplex_sides(self, start: Optimum) -> Array:
        """Return a simplex's sides (descent, side, parameter), of a tenth of a standard error."""
        from scipy.fft import dct

        curvature = self._curvature_inside(start)
        diagonal = np.abs(np.diagonal(curvature, axis1=1, axis2=2))
        is_moved = ~self.held & (diagonal > 0)
        scale = np.where(is_moved, 1 / np.sqrt(np.where(is_moved, diagonal, 1.0)), 0.0)
        scaled_curvature = curvature * scale[:, :, None] * scale[:, None, :]
        eigenvalues, eigenvectors = np.linalg.eigh(scaled_curvature)
        root_eigenvalues = np.sqrt(np.maximum(eigenvalues, 1e-6))
        principal_axes = eigenvectors.mT / root_eigenvalues[:, :, None] * scale[:, None, :]
        # A rotation keeps the vertices apart where a held parameter leaves an axis with no length.
        rotated_axes = dct(principal_axes, type=4, axis=1, norm="ortho")
        return np.asarray(0.1 * rotated_axes)
