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
from stt_methods.fitting.kinks import corners, nudges
from stt_methods.fitting.problem import Problem
from stt_methods.fitting.simplex import nelder_mead
from stt_methods.numerics.optimiser import Flags, Members, Optimum, minimise

_ROUNDS = 6
_STEPS_OFF = np.array([-100, -3, -0.1, 0.1, 3, 100])  # In nudges.
_INSIDE = 10  # In nudges.
_INTEGRATION_NOISE = 1e-4
_SETTLED = 1e-2  # A round that gains less log-likelihood than this has converged.


def select(optimum: Optimum, chosen: Any) -> Optimum:
    """Return some members of a batch."""
    return Optimum._make(part[chosen] for part in optimum)


def keep_better(best: Optimum, places: Members, other: Optimum, margin: float = 0.0) -> None:
    """Overwrite these places in ``best`` wherever ``other`` has a loss lower by ``margin``."""
    is_better = other.loss < best.loss[places] - margin
    for old, new in zip(best, other, strict=True):
        old[places[is_better]] = new[is_better]


@attrs.frozen(eq=False)
class Descent:
    """A batch of descents on one problem.

    Attributes:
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
        flags = np.broadcast_to(held, (count, len(problem.lower)))
        if problem.integrates_a_kink:
            tolerance = max(tolerance, _INTEGRATION_NOISE)
        return cls(problem, np.arange(count), flags, tolerance)

    def take(self, chosen: Members) -> Descent:
        """Keep some of the descents, or repeat them."""
        return attrs.evolve(self, members=self.members[chosen], held=self.held[chosen])

    def holding(self, parameters: Flags) -> Descent:
        """Hold these parameters as well."""
        return attrs.evolve(self, held=self.held | parameters)

    def score(self, starts: Array, iterations: int = 40) -> Optimum:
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

    def settle(self, stopped: Optimum, with_simplex: bool = True) -> Optimum:
        """Go on from where scoring stopped, if that was at a kink or short of an optimum."""
        best = select(stopped, np.arange(len(stopped.loss)))
        active = np.flatnonzero(np.isfinite(best.loss))
        for _ in range(_ROUNDS if with_simplex else 1):
            kink, edge = corners(self.problem, best.point[active], self.members[active])
            cornered = (kink | edge) & ~self.held[active]
            is_stalled = cornered.any(axis=1) | ~best.converged[active]
            active = active[is_stalled]
            if not active.size:
                break
            cornered = cornered[is_stalled]
            before = best.loss[active]
            along = self.take(active).holding(cornered).score(best.point[active])
            keep_better(best, active, along)
            self._step_off(best, active, cornered)
            is_oblique = cornered.sum(axis=1) > 1
            is_lost = ~along.converged
            tangled = active[is_oblique | is_lost]
            if with_simplex and tangled.size and not self.problem.integrates_a_kink:
                keep_better(best, tangled, self.take(tangled).simplex(select(best, tangled)))
            gain = before - best.loss[active]
            best.converged[active] = gain < _SETTLED
            active = active[gain > self.tolerance]
        return best

    def _step_off(self, best: Optimum, active: Members, cornered: Flags) -> None:
        """Move each cornered parameter a little to either side, and descend from any gain."""
        descents, parameters = np.nonzero(cornered)
        if not descents.size:
            return
        owners = np.repeat(active[descents], len(_STEPS_OFF))
        points = best.point[owners]
        axes = np.eye(points.shape[1])[parameters]
        offsets = (axes[:, None] * _STEPS_OFF[:, None]).reshape(points.shape)
        points = points + offsets * nudges(self.problem, points)
        points = np.clip(points, self.problem.lower, self.problem.upper)
        losses = self.problem.loss(points, self.members[owners])
        order = np.lexsort([losses, owners])
        lowest = order[np.unique(owners[order], return_index=True)[1]]
        lowest = lowest[losses[lowest] < best.loss[owners[lowest]]]
        if lowest.size:
            keep_better(best, owners[lowest], self.take(owners[lowest]).score(points[lowest]))

    def simplex(self, start: Optimum) -> Optimum:
        """Descend by the simplex method, from a simplex shaped like the confidence region."""
        lower = self.problem.lower
        upper = self.problem.upper

        def loss(points: Array, descents: Members) -> Array:
            return self.problem.loss(np.clip(points, lower, upper), self.members[descents])

        origin = start.point[:, None]
        simplices = np.concatenate([origin, origin + self._sides(start)], axis=1)
        points = nelder_mead(loss, simplices, self.tolerance / 10, 100 * len(lower))
        # Rounding in the simplex's centre must not move what is held.
        return self.score(np.where(self.held, start.point, points), iterations=1)

    def _curvature_inside(self, start: Optimum) -> Array:
        """Return the curvature, from a little way in if the start is on an edge of the domain.

        Finite differences on the edge itself are too coarse to show which way it runs.
        """
        edge = corners(self.problem, start.point, self.members).edge
        axes = np.eye(edge.shape[1])[edge.argmax(axis=1)] * edge
        offsets = _INSIDE * axes * nudges(self.problem, start.point)
        is_above = np.isfinite(self.problem.loss(start.point + offsets, self.members))
        inside = start.point + np.where(is_above[:, None], offsets, -offsets)
        with np.errstate(all="ignore"):
            curvature = self.problem(inside, self.members)[2]
        is_usable = np.isfinite(curvature).all(axis=(1, 2), keepdims=True)
        return np.where(is_usable, curvature, start.curvature)

    def _sides(self, start: Optimum) -> Array:
        """Return a simplex's sides (descent, side, parameter), of a tenth of a standard error."""
        from scipy.fft import dct

        curvature = self._curvature_inside(start)
        diagonal = np.abs(np.diagonal(curvature, axis1=1, axis2=2))
        is_moved = ~self.held & (diagonal > 0)
        scale = np.where(is_moved, 1 / np.sqrt(np.where(is_moved, diagonal, 1.0)), 0.0)
        bends, axes = np.linalg.eigh(curvature * scale[:, :, None] * scale[:, None, :])
        principal = axes.mT / np.sqrt(np.maximum(bends, 1e-6))[:, :, None] * scale[:, None, :]
        # A rotation keeps the vertices apart where a held parameter leaves an axis with no length.
        return np.asarray(0.1 * dct(principal, type=4, axis=1, norm="ortho"))
