"""The best of many local optima, in a likelihood that is smooth only piece by piece.

A threshold has a local optimum between each pair of design points (Hudson 1966), and a descent
stays in the piece where it starts. So each kinked parameter is held at every value of a grid while
the others are fitted (Lerman 1980), and is then released. Refits start from the same grid.
"""

from __future__ import annotations

from typing import Any

import attrs
import numpy as np
from numpy.typing import NDArray

from stt_core.toolkit.distributions import Array
from stt_methods.fitting.descent import Descent, keep_better, select
from stt_methods.fitting.kinks import corners, resolution, with_scales
from stt_methods.fitting.problem import Problem
from stt_methods.numerics.optimiser import Flags, Members, Optimum

_MOST_SCANS = 6
_MOST_GRID_POINTS = 400  # Shared among the kinked parameters.
_GAPS = 16  # A long design gives this many gaps next to the estimate, and as many from all over.
_CUSPS = 3  # The design points next to the estimate that are approached from both sides.
_RUNGS = 12
_PLAUSIBLE = 20.0  # A loss this far above the least is over six standard errors out.
_FEWEST_STARTS = 16
_MOST_STARTS = 48
_DESCENTS = 3  # For each refit, from the lowest grid points; and as many from the lowest dips.
_SAME = 1e-7


@attrs.frozen(eq=False)
class Pieces:
    """Fits along the grids, in order of parameter and then of value.

    Attributes:
        scanned: For each fit, the parameter that was held.
        optima: The local optima that the fits led to when that was released.
    """

    points: Array
    losses: Array
    scanned: Members
    optima: Optimum

    def within(self, most: float) -> Array:
        """Return all the known points whose loss is under ``most``."""
        return np.vstack(
            [self.points[self.losses < most], self.optima.point[self.optima.loss < most]]
        )

    def _plausible(self) -> Members:
        """Choose the grid points that new data might favour."""
        is_repeat = np.isclose(self.losses, np.roll(self.losses, 1), rtol=0, atol=1e-10)
        is_repeat[0] = False
        ranked = np.argsort(self.losses, kind="stable")
        ranked = ranked[~is_repeat[ranked]]
        count = int(np.sum(self.losses[ranked] < self.optima.loss.min() + _PLAUSIBLE))
        return _evenly(np.sort(ranked[: max(count, _FEWEST_STARTS)]), _MOST_STARTS)

    def refit(
        self, problem: Problem, starts: Array, tolerance: float, held: Any = False
    ) -> Optimum:
        """Fit each member from its own start, and from the pieces that suit it best."""
        descent = Descent.of(problem, len(starts), tolerance, held)
        inside = into_domain(descent, starts)
        if problem.integrates_a_kink:
            return descent.settle(descent.score(inside))
        tries = np.concatenate([inside[:, None], self._promising(descent, starts)], axis=1)
        count = tries.shape[1]
        each = descent.take(np.repeat(descent.members, count))
        ends = each.settle(each.score(tries.reshape(-1, starts.shape[1])), with_simplex=False)
        losses = ends.loss.reshape(-1, count)
        # On a ridge of equally good fits, a member stays with its own start.
        losses = losses - tolerance * (np.arange(count) == 0)
        order = np.argsort(losses, axis=1, kind="stable") + count * descent.members[:, None]
        best = descent.settle(select(ends, order[:, 0]))
        # A descent that is stalled on a kink may yet overtake the leader.
        stalled = _best_stalled(each, ends, order)
        if stalled.size:
            further = each.take(stalled).settle(select(ends, stalled))
            keep_better(best, each.members[stalled], further, tolerance)
        return best

    def _promising(self, descent: Descent, starts: Array) -> Array:
        """Choose starts (member, start, parameter), by one scoring step from each grid point."""
        chosen = self._plausible()
        scanned = self.scanned[chosen]
        size = starts.shape[1]
        owners = np.repeat(descent.members, len(chosen))
        each = descent.take(owners)
        points = np.where(each.held, starts[owners], np.tile(self.points[chosen], (len(starts), 1)))
        on_grid = np.tile(np.eye(size, dtype=bool)[scanned], (len(starts), 1))
        stepped = each.holding(on_grid).score(points, iterations=1)
        losses = stepped.loss.reshape(len(starts), -1)
        # The grid of a parameter that is held has collapsed to one value.
        losses = np.where(descent.held[:, scanned], np.inf, losses)
        is_neighbour = scanned[1:] == scanned[:-1]
        is_dip = np.ones(losses.shape, bool)
        is_dip[:, 1:] &= ~is_neighbour | (losses[:, 1:] <= losses[:, :-1])
        is_dip[:, :-1] &= ~is_neighbour | (losses[:, :-1] <= losses[:, 1:])
        lowest = np.argsort(losses, axis=1)[:, :_DESCENTS]
        np.put_along_axis(losses, lowest, np.inf, axis=1)
        dips = np.lexsort([losses, ~is_dip | np.isinf(losses)], axis=1)[:, :_DESCENTS]
        points = stepped.point.reshape(len(starts), -1, size)
        return np.asarray(points[descent.members[:, None], np.hstack([lowest, dips])])


def _best_stalled(each: Descent, ends: Optimum, order: Members) -> Members:
    """Find each member's best runner-up that stopped where only the simplex method goes on."""
    others = order[:, 1:]
    kink, edge = corners(each.problem, ends.point[others.ravel()], each.members[others.ravel()])
    cornered = (kink | edge) & ~each.held[others.ravel()]
    is_stalled = (cornered.sum(axis=1) > 1).reshape(others.shape) & np.isfinite(ends.loss[others])
    first = others[np.arange(len(others)), is_stalled.argmax(axis=1)]
    return np.asarray(first[is_stalled.any(axis=1)])


def into_domain(descent: Descent, starts: Array) -> Array:
    """Move each start that has no likelihood to the best point along one axis that has one."""
    problem = descent.problem
    lost = np.flatnonzero(np.isinf(problem.loss(starts, descent.members)))
    if not lost.size:
        return starts
    size = starts.shape[1]
    shares = 2.0 ** np.arange(-10, 3)
    offsets = np.kron(np.eye(size), np.concatenate([shares, -shares])[:, None])
    scale = np.where(descent.held[lost], 0.0, np.maximum(np.abs(starts[lost]), problem.typical))
    points = starts[lost, None] + offsets * scale[:, None]
    points = np.clip(points, problem.lower, problem.upper)
    members = np.repeat(descent.members[lost], len(offsets))
    losses = problem.loss(points.reshape(-1, size), members).reshape(len(lost), -1)
    moved = starts.copy()
    moved[lost] = points[np.arange(len(lost)), losses.argmin(axis=1)]
    return moved


def search_pieces(problem: Problem, start: Optimum, kinked: Flags) -> tuple[Optimum, Pieces]:
    """Scan the ``kinked`` parameters, and again from any better optimum, until none turns up."""
    best = polish(problem, start)
    for _ in range(_MOST_SCANS):
        pieces = _scan(with_scales(problem, best.point[0]), best.point[0], kinked)
        leader = select(pieces.optima, [pieces.optima.loss.argmin()])
        if leader.loss[0] > best.loss[0] - Descent.of(problem, 1, _SAME).tolerance:
            break
        best = polish(problem, leader)
    return best, pieces


def polish(problem: Problem, start: Optimum) -> Optimum:
    """Take one optimum to full precision, and exactly onto any kink or edge that it is on."""
    problem = with_scales(problem, start.point[0])
    descent = Descent.of(problem, 1, 1e-11)
    best = descent.settle(descent.score(start.point, iterations=300))
    kink, edge = corners(problem, best.point, descent.members)
    if (kink | edge).any() and not problem.integrates_a_kink:
        keep_better(best, descent.members, descent.simplex(best))
        best.converged[0] = True
        return descent.settle(best)
    return best


def _scan(problem: Problem, point: Array, kinked: Flags) -> Pieces:
    """Fit with each kinked parameter held along its grid, and then with none held."""
    most = _MOST_GRID_POINTS // int(kinked.sum())
    if problem.duration is not None:
        most //= 4  # A rate must be integrated at every step.
    steps = resolution(problem, point)
    grids = {
        index: _evenly(_grid(problem, point, index, steps[index]), max(most, _RUNGS))
        for index in np.flatnonzero(kinked).tolist()
    }
    scanned = np.concatenate([np.full(len(grid), index) for index, grid in grids.items()])
    held = np.eye(len(point), dtype=bool)[scanned]
    starts = np.where(held, np.concatenate(list(grids.values()))[:, None], point)
    rough = attrs.evolve(problem, rough=True)
    fixed = Descent.of(rough, len(starts), 1e-5, held)
    along = fixed.settle(fixed.score(into_domain(fixed, starts)), with_simplex=False)
    free = Descent.of(rough, len(starts) + 1, 1e-7)
    released = free.settle(free.score(np.vstack([point, along.point])), with_simplex=False)
    _, distinct = np.unique(np.round(released.loss, 4), return_index=True)
    leaders = distinct[: 4 * _DESCENTS]
    exact = Descent.of(problem, len(leaders), 1e-8)
    keep_better(released, leaders, exact.settle(exact.score(released.point[leaders])))
    return Pieces(along.point, along.loss, scanned, released)


def _grid(problem: Problem, point: Array, index: int, step: float) -> Array:
    """List values for one parameter: in the gaps of the design, and ever further from its estimate.

    The gaps suit a threshold in a predictor's own units. The ladder suits any other parameter.
    """
    value = point[index]
    ladder = np.geomspace(step / 2, max(abs(value), 100 * step), _RUNGS)
    values = [[value], value - ladder, value + ladder]
    for column in problem.kinked_columns():
        levels = np.unique(column)
        if len(levels) > 1:
            padded = np.pad(levels, 1, mode="reflect", reflect_type="odd")
            gaps = (padded[1:] + padded[:-1]) / 2
            values.append(gaps[np.argsort(np.abs(gaps - value))[:_GAPS]])
            values.append(_evenly(gaps, _GAPS))
            # Next to a cusp there can be a second, narrow optimum in the same gap.
            nearest = np.argsort(np.abs(levels - value))[:_CUSPS]
            values.append(levels[nearest] + (padded[nearest] - levels[nearest]) / 50)
            values.append(levels[nearest] + (padded[nearest + 2] - levels[nearest]) / 50)
    return np.unique(np.clip(np.concatenate(values), problem.lower[index], problem.upper[index]))


def _evenly(values: NDArray[Any], most: int) -> NDArray[Any]:
    """Thin an array evenly to at most this many values."""
    if len(values) <= most:
        return values
    return np.asarray(values[np.linspace(0, len(values) - 1, most).round().astype(int)])
