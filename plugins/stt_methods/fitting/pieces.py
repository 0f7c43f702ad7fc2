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
from stt_methods.fitting.kinks import find_corners, resolution, with_typical_sizes
from stt_methods.fitting.problem import Problem
from stt_methods.numerics.optimiser import Flags, Members, Optimum

_MOST_SCANS = 6
_MOST_GRID_POINTS = 400  # Shared among the kinked parameters.
_GAPS = 16  # A long design gives this many gaps next to the estimate, and as many from all over.
_CUSPS = 3  # The design points next to the estimate that are approached from both sides.
_LADDER_RUNGS = 12  # The grid's values on each side of the estimate, at ever greater distances.
_PLAUSIBLE_RISE = 20.0  # A loss this far above the least is over six standard errors out.
_FEWEST_STARTS = 16
_MOST_STARTS = 48
_DESCENTS = 3  # For each refit, from the lowest grid points; and as many from the lowest dips.
_SAME_LOSS = 1e-7


@attrs.frozen(eq=False)
class Pieces:
    """The fits along the grids, in order of parameter and then of value.

    Attributes:
        points: The estimates (fit, parameter) with one parameter held at a value of its grid.
        losses: The loss of each fit.
        scanned: For each fit, the parameter that was held.
        optima: The local optima that the fits led to when that was released.
    """

    points: Array
    losses: Array
    scanned: Members
    optima: Optimum

    def points_below(self, loss: float) -> Array:
        """Return all the known points whose loss is under this one."""
        grid_points = self.points[self.losses < loss]
        optima = self.optima.point[self.optima.loss < loss]
        return np.vstack([grid_points, optima])

    def refit(
        self, problem: Problem, starts: Array, tolerance: float, held: Any = False
    ) -> Optimum:
        """Fit each member from its own start, and from the pieces that suit it best."""
        descent = Descent.of(problem, len(starts), tolerance, held)
        usable_starts = move_into_domain(descent, starts)
        if problem.integrates_a_kink:
            return descent.run(usable_starts)

        # Descend roughly from several starts for each member, of which the first is its own.
        grid_starts = self._promising_starts(descent, starts)
        all_starts = np.concatenate([usable_starts[:, None], grid_starts], axis=1)
        starts_per_member = all_starts.shape[1]
        attempts = descent.take(np.repeat(descent.members, starts_per_member))
        ends = attempts.run(all_starts.reshape(-1, starts.shape[1]), with_simplex=False)

        losses = ends.loss.reshape(-1, starts_per_member).copy()
        # On a ridge of equally good fits, a member stays with its own start.
        losses[:, 0] -= tolerance
        first_attempts = starts_per_member * descent.members[:, None]
        best_first = np.argsort(losses, axis=1, kind="stable") + first_attempts
        best = descent.settle(select(ends, best_first[:, 0]))

        # A descent that is stalled on a kink may yet overtake the leader.
        stalled = _best_stalled_attempts(attempts, ends, runners_up=best_first[:, 1:])
        if stalled.size:
            resumed = attempts.take(stalled).settle(select(ends, stalled))
            keep_better(best, attempts.members[stalled], resumed, margin=tolerance)
        return best

    def _plausible_grid_points(self) -> Members:
        """Return the positions of the grid points that new data might favour."""
        is_repeat = np.isclose(self.losses, np.roll(self.losses, 1), rtol=0, atol=1e-10)
        is_repeat[0] = False
        best_first = np.argsort(self.losses, kind="stable")
        best_first = best_first[~is_repeat[best_first]]
        is_plausible = self.losses[best_first] < self.optima.loss.min() + _PLAUSIBLE_RISE
        count = max(int(is_plausible.sum()), _FEWEST_STARTS)
        return _thin_evenly(np.sort(best_first[:count]), _MOST_STARTS)

    def _promising_starts(self, descent: Descent, starts: Array) -> Array:
        """Choose starts (member, start, parameter), by one scoring step from each grid point."""
        member_count, parameter_count = starts.shape
        plausible = self._plausible_grid_points()
        scanned = self.scanned[plausible]
        member_of_trial = np.repeat(descent.members, len(plausible))
        trials = descent.take(member_of_trial)
        grid_points = np.tile(self.points[plausible], (member_count, 1))
        points = np.where(trials.held, starts[member_of_trial], grid_points)
        is_scanned = np.tile(np.eye(parameter_count, dtype=bool)[scanned], (member_count, 1))
        stepped = trials.holding(is_scanned).by_scoring(points, iterations=1)

        losses = stepped.loss.reshape(member_count, -1)
        # The grid of a parameter that is held has collapsed to one value.
        losses = np.where(descent.held[:, scanned], np.inf, losses)
        chosen = _lowest_points_and_dips(losses, scanned)
        stepped_points = stepped.point.reshape(member_count, -1, parameter_count)
        return np.asarray(stepped_points[descent.members[:, None], chosen])


def _lowest_points_and_dips(losses: Array, scanned: Members) -> Members:
    """Choose each member's lowest grid points, and then its lowest dips among the rest.

    A dip is no higher than its neighbours on the same parameter's grid.
    """
    is_same_grid = scanned[1:] == scanned[:-1]
    is_dip = np.ones(losses.shape, bool)
    is_dip[:, 1:] &= ~is_same_grid | (losses[:, 1:] <= losses[:, :-1])
    is_dip[:, :-1] &= ~is_same_grid | (losses[:, :-1] <= losses[:, 1:])
    lowest = np.argsort(losses, axis=1)[:, :_DESCENTS]
    other_losses = losses.copy()
    np.put_along_axis(other_losses, lowest, np.inf, axis=1)
    is_last_resort = ~is_dip | np.isinf(other_losses)
    dips = np.lexsort([other_losses, is_last_resort], axis=1)[:, :_DESCENTS]
    return np.hstack([lowest, dips])


def _best_stalled_attempts(attempts: Descent, ends: Optimum, runners_up: Members) -> Members:
    """Find each member's best runner-up that stopped where only the simplex method can go on.

    That is on a corner which involves several parameters. ``runners_up`` (member, rank) are
    positions among the attempts. A member that has no such runner-up is left out.
    """
    positions = runners_up.ravel()
    corners = find_corners(attempts.problem, ends.point[positions], attempts.members[positions])
    cornered = corners.either & ~attempts.held[positions]
    involves_several_parameters = (cornered.sum(axis=1) > 1).reshape(runners_up.shape)
    is_stalled = involves_several_parameters & np.isfinite(ends.loss[runners_up])
    first_stalled = runners_up[np.arange(len(runners_up)), is_stalled.argmax(axis=1)]
    return np.asarray(first_stalled[is_stalled.any(axis=1)])


def move_into_domain(descent: Descent, starts: Array) -> Array:
    """Move each start that has no likelihood, along one axis, to the best point that has one."""
    problem = descent.problem
    outside = np.flatnonzero(np.isinf(problem.loss(starts, descent.members)))
    if not outside.size:
        return starts
    parameter_count = starts.shape[1]
    # Each parameter in turn moves either way, by a thousandth of its size up to four times that.
    shares = 2.0 ** np.arange(-10, 3)
    offsets = np.kron(np.eye(parameter_count), np.concatenate([shares, -shares])[:, None])
    sizes = np.maximum(np.abs(starts[outside]), problem.typical)
    sizes = np.where(descent.held[outside], 0.0, sizes)
    trials = starts[outside, None] + offsets * sizes[:, None]
    trials = np.clip(trials, problem.lower, problem.upper)
    members = np.repeat(descent.members[outside], len(offsets))
    losses = problem.loss(trials.reshape(-1, parameter_count), members).reshape(len(outside), -1)
    moved_starts = starts.copy()
    moved_starts[outside] = trials[np.arange(len(outside)), losses.argmin(axis=1)]
    return moved_starts


def search_pieces(problem: Problem, start: Optimum, kinked: Flags) -> tuple[Optimum, Pieces]:
    """Scan the ``kinked`` parameters, and again from any better optimum, until none turns up.

    Returns:
        The best optimum, and the pieces that the last scan found.
    """
    best = _polish(problem, start)
    least_gain = Descent.of(problem, 1, _SAME_LOSS).tolerance
    for _ in range(_MOST_SCANS):
        point = best.point[0]
        pieces = _scan(with_typical_sizes(problem, point), point, kinked)
        leader = select(pieces.optima, [pieces.optima.loss.argmin()])
        if leader.loss[0] > best.loss[0] - least_gain:
            break
        best = _polish(problem, leader)
    return best, pieces


def _polish(problem: Problem, start: Optimum) -> Optimum:
    """Take one optimum to full precision, and exactly onto any kink or edge that it is on."""
    problem = with_typical_sizes(problem, start.point[0])
    descent = Descent.of(problem, 1, tolerance=1e-11)
    best = descent.run(start.point, iterations=300)
    corners = find_corners(problem, best.point, descent.members)
    if not corners.either.any() or problem.integrates_a_kink:
        return best
    keep_better(best, descent.members, descent.by_simplex(best))
    best.converged[0] = True
    return descent.settle(best)


def _scan(problem: Problem, point: Array, kinked: Flags) -> Pieces:
    """Fit with each kinked parameter held along its grid, and then with none held."""
    scanned, grid_values = _all_grids(problem, point, kinked)
    held = np.eye(len(point), dtype=bool)[scanned]
    starts = np.where(held, grid_values[:, None], point)
    rough_problem = attrs.evolve(problem, rough=True)
    held_descents = Descent.of(rough_problem, len(starts), tolerance=1e-5, held=held)
    on_grid = held_descents.run(move_into_domain(held_descents, starts), with_simplex=False)

    free_descents = Descent.of(rough_problem, len(starts) + 1, tolerance=1e-7)
    released = free_descents.run(np.vstack([point, on_grid.point]), with_simplex=False)

    # Only the best few distinct optima are worth an exact descent.
    _, distinct_best_first = np.unique(np.round(released.loss, 4), return_index=True)
    leaders = distinct_best_first[: 4 * _DESCENTS]
    exact_descents = Descent.of(problem, len(leaders), tolerance=1e-8)
    keep_better(released, leaders, exact_descents.run(released.point[leaders]))
    return Pieces(on_grid.point, on_grid.loss, scanned, released)


def _all_grids(problem: Problem, point: Array, kinked: Flags) -> tuple[Members, Array]:
    """Join the kinked parameters' grids. Return the parameter and the value of each grid point."""
    most_points = _MOST_GRID_POINTS // int(kinked.sum())
    if problem.duration is not None:
        most_points //= 4  # A rate must be integrated at every step.
    most_points = max(most_points, _LADDER_RUNGS)
    resolutions = resolution(problem, point)
    parameters = []
    grids = []
    for index in np.flatnonzero(kinked).tolist():
        grid = _thin_evenly(_grid(problem, point, index, resolutions[index]), most_points)
        parameters.append(np.full(len(grid), index))
        grids.append(grid)
    return np.concatenate(parameters), np.concatenate(grids)


def _grid(problem: Problem, point: Array, index: int, step: float) -> Array:
    """List values for one parameter: in the gaps of the design, and ever further from its estimate.

    The gaps suit a threshold in a predictor's own units. The ladder of distances from the estimate
    suits any other parameter.
    """
    estimate = point[index]
    ladder = np.geomspace(step / 2, max(abs(estimate), 100 * step), _LADDER_RUNGS)
    values = [[estimate], estimate - ladder, estimate + ladder]
    for column in problem.kinked_columns():
        levels = np.unique(column)
        if len(levels) <= 1:
            continue
        # A further level beyond each end gives the first and last levels a gap on both sides.
        padded = np.pad(levels, 1, mode="reflect", reflect_type="odd")
        gap_middles = (padded[1:] + padded[:-1]) / 2
        nearest_gaps = np.argsort(np.abs(gap_middles - estimate))[:_GAPS]
        values.append(gap_middles[nearest_gaps])
        values.append(_thin_evenly(gap_middles, _GAPS))

        # Next to a cusp there can be a second, narrow optimum in the same gap.
        nearest = np.argsort(np.abs(levels - estimate))[:_CUSPS]
        cusps = levels[nearest]
        levels_below = padded[nearest]
        levels_above = padded[nearest + 2]
        values.append(cusps + (levels_below - cusps) / 50)
        values.append(cusps + (levels_above - cusps) / 50)
    return np.unique(np.clip(np.concatenate(values), problem.lower[index], problem.upper[index]))


def _thin_evenly(values: NDArray[Any], most: int) -> NDArray[Any]:
    """Thin an array evenly to at most this many values."""
    if len(values) <= most:
        return values
    positions = np.linspace(0, len(values) - 1, most).round().astype(int)
    return np.asarray(values[positions])
