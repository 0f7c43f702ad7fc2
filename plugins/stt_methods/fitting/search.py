"""Finding the optimum without starting values, whatever the parameters' orders of magnitude.

A *hint* is a starting value that the user or the model suggests for a parameter.
"""

from collections.abc import Mapping
from typing import NamedTuple

import attrs
import numpy as np

from stt_core.toolkit.distributions import Array
from stt_methods.fitting.problem import Problem
from stt_methods.numerics.optimiser import Members, Optimum, minimise

_SEARCH_ROWS = 120  # The search runs on this many rows; only its best few ends see the whole table.
_MOST_SEARCHES = 5
_MOST_GENERATIONS = 6
_SAME_LOSS = 1e-6  # Descents whose losses are this close have reached the same optimum.
_REAL_GAIN = 1e-3  # A search or generation that lowers the loss by less has found nothing new.


class Search(NamedTuple):
    """The outcome of a search.

    Attributes:
        best: The best optimum.
        ends: The points (descent, parameter) at which all the descents ended.
    """

    best: Optimum
    ends: Array


class _Optima(NamedTuple):
    """Distinct optima, the best first."""

    points: Array
    losses: Array


def repeated_search(problem: Problem, hints: Mapping[str, float]) -> tuple[Search, bool]:
    """Search with new seeds until the best optimum has been found twice.

    Returns:
        The best search, and whether a second search confirmed it.
    """
    search = find_optimum(problem, hints, thorough=True)
    for seed in range(1, _MOST_SEARCHES):
        new_search = find_optimum(problem, hints, thorough=True, seed=seed)
        loss = search.best.loss[0]
        new_loss = new_search.best.loss[0]
        both_failed = np.isinf(loss) and np.isinf(new_loss)
        if both_failed or abs(new_loss - loss) < _REAL_GAIN:
            return search, True
        if new_loss < loss:
            search = new_search
    return search, False


def find_optimum(
    problem: Problem, hints: Mapping[str, float], thorough: bool, seed: int = 0
) -> Search:
    """Descend from many starts. The search is seeded, and does not depend on the rows' order.

    Unless ``thorough``, hints for every parameter are trusted if they lead to an optimum.
    """
    generator = np.random.default_rng(seed)
    hinted = np.array([hints.get(name, np.nan) for name in problem.free])
    if problem.has_size:
        hinted = np.append(hinted, 1.0)
    cheap_problem = attrs.evolve(problem.thinned(_SEARCH_ROWS), most_steps=30, rough=True)

    from_hints = np.empty((0, hinted.size))
    if not np.isnan(hinted).any():
        from_hints = _follow_hints(cheap_problem, hinted, generator)
        if not thorough:
            best = _polish(problem, from_hints, len(from_hints))
            if best.converged[0]:
                return Search(best, from_hints)

    best_ends, all_ends = _explore(problem, cheap_problem, hinted, generator)
    best = _polish(problem, np.vstack([from_hints, best_ends]), len(from_hints))
    return Search(best, np.vstack([from_hints, all_ends]))


def _follow_hints(problem: Problem, hinted: Array, generator: np.random.Generator) -> Array:
    """Return the hints themselves, and the best two ends of descents from around them."""
    jitter = generator.normal(0, 1, (8, hinted.size))
    jitter[0] = 0.0  # One descent begins at the hints exactly.
    descents = _descend(problem, hinted * np.exp(jitter))
    optima = _distinct_optima(descents.point, descents.loss)
    return np.vstack([hinted, optima.points[:2]])


def _explore(
    problem: Problem, cheap_problem: Problem, hinted: Array, generator: np.random.Generator
) -> tuple[Array, Array]:
    """Descend from random starts, and then from crosses of random starts with the best ends.

    Starts are drawn to suit the whole ``problem``, and the descents are on ``cheap_problem``.

    Returns:
        The best five distinct ends, and all the ends.
    """

    def draw_starts(count: int) -> Array:
        return _random_starts(problem, hinted, generator, count)

    def descend_from_best(starts: Array, count: int) -> Optimum:
        best_first = np.argsort(cheap_problem.loss(starts), kind="stable")
        return _descend(cheap_problem, starts[best_first[:count]])

    # A model that must be integrated costs more at each point, so it gets fewer points.
    effort = len(problem.lower)
    if problem.duration is None:
        effort *= 4

    descents = descend_from_best(draw_starts(300 * effort), 8 * effort)
    all_ends = [descents.point]
    optima = _distinct_optima(descents.point, descents.loss)
    for _ in range(_MOST_GENERATIONS):
        # Keep part of a good end and redraw the rest, to get off plateaus and out of side valleys.
        parent_count = min(len(optima.points), 3)
        parents = optima.points[generator.integers(parent_count, size=100 * effort)]
        is_inherited = generator.random(parents.shape) < 0.5
        children = np.where(is_inherited, parents, draw_starts(len(parents)))
        is_new = (children != parents).any(axis=1)
        starts = np.concatenate([children[is_new], draw_starts(50 * effort)])

        descents = descend_from_best(starts, 6 * effort)
        all_ends.append(descents.point)
        new_optima = _distinct_optima(descents.point, descents.loss)
        least_loss = optima.losses[0]
        is_worth_going_on = new_optima.losses[0] < least_loss - _REAL_GAIN or np.isinf(least_loss)
        optima = _distinct_optima(
            np.vstack([optima.points, new_optima.points]),
            np.append(optima.losses, new_optima.losses),
        )
        if not is_worth_going_on:
            break
    return optima.points[:5], np.vstack(all_ends)


def _random_starts(
    problem: Problem, hinted: Array, generator: np.random.Generator, count: int
) -> Array:
    """Draw starts within the bounds: mostly positive, and mostly of sizes that the data suggest."""
    shape = (count, hinted.size)
    scales = generator.choice(_plausible_scales(problem), shape)
    from_data = scales * 10 ** generator.normal(0, 0.6, shape)
    of_any_size = 10 ** generator.uniform(-7, 5, shape)
    is_from_data = generator.random(shape) < 0.7
    points = np.where(is_from_data, from_data, of_any_size)
    is_negative = (generator.random(shape) < 0.15) | (problem.upper <= 0)
    points = np.where(is_negative, -points, points)
    takes_hint = (generator.random(shape) < 0.5) & ~np.isnan(hinted)
    points = np.where(takes_hint, hinted, points)
    return _within_bounds(points, problem.lower, problem.upper, generator)


def _within_bounds(
    points: Array, lower: Array, upper: Array, generator: np.random.Generator
) -> Array:
    """Move each value that is out of bounds to within them.

    With two bounds it goes anywhere between them. With one, it goes its own size inside that.
    """
    with np.errstate(invalid="ignore"):
        between_two = lower + (upper - lower) * generator.random(points.shape)
        inside_one = np.where(np.isfinite(lower), lower + np.abs(points), upper - np.abs(points))
    replacements = np.where(np.isfinite(upper - lower), between_two, inside_one)
    return np.where((points > lower) & (points < upper), points, replacements)


def _plausible_scales(problem: Problem) -> Array:
    """Return the sizes that a parameter would have if its units were made of the data's units.

    A size that is listed twice is drawn twice as often.
    """
    predictor_scales = [1.0, 1.0]
    for column in problem.columns.values():
        predictor_scales += [_magnitude(column) ** power for power in (-2, -1, -1, 1, 1)]
    response = _magnitude(problem.family.observed)
    response_scales = [1.0, 1.0, response, response, 1 / response]
    scales = np.outer(response_scales, predictor_scales).ravel()
    if problem.duration is None:
        return scales
    time = float(np.mean(problem.duration)) or 1.0
    time_scales = [1.0, 1 / time, 1 / time, time]
    return np.outer(time_scales, scales).ravel()


def _magnitude(column: Array) -> float:
    """Return a column's mean absolute value, or 1 if that is 0."""
    return float(np.mean(np.abs(column))) or 1.0


def _descend(problem: Problem, starts: Array) -> Optimum:
    """Descend roughly from each start."""
    iterations = 80 if problem.duration is None else 40
    return problem.solve(starts, iterations=iterations, tolerance=1e-7)


def _distinct_optima(points: Array, losses: Array) -> _Optima:
    """Rank points by loss, and keep one for each optimum: the one with fewest negative values."""
    best_first = np.argsort(losses, kind="stable")
    points = points[best_first]
    losses = losses[best_first]
    with np.errstate(invalid="ignore"):
        is_new_optimum = np.diff(losses, prepend=losses[0]) > _SAME_LOSS
    optimum_number = np.cumsum(is_new_optimum)
    order = np.lexsort([_count_negatives(points), optimum_number])
    _, first_of_each = np.unique(optimum_number[order], return_index=True)
    chosen = order[first_of_each]
    return _Optima(points[chosen], losses[chosen])


def _count_negatives(points: Array) -> Array:
    """Count each point's parameters that are below 0."""
    return np.asarray((points < 0).sum(axis=1))


def _polish(problem: Problem, starts: Array, hint_count: int) -> Optimum:
    """Descend from each start on the whole table, and take the best to full precision.

    The first ``hint_count`` starts come from the hints, and win among equally good solutions.
    """
    # A parameter that enters only squared is reported as positive.
    mirrored = np.abs(starts[_count_negatives(starts) > 0])
    ends = problem.solve(np.vstack([starts, mirrored]))
    has_least_loss = ends.loss <= ends.loss.min() + _SAME_LOSS
    hint_rank = np.minimum(np.arange(len(ends.loss)), hint_count)
    # The last key counts most: having the least loss, then being converged, positive and hinted.
    ranking = np.lexsort(
        [ends.loss, hint_rank, _count_negatives(ends.point), ~ends.converged, ~has_least_loss]
    )
    best = problem.solve(ends.point[ranking[:1]], iterations=1000)
    if best.converged[0] or not np.isfinite(best.loss[0]):
        return best
    after_logs = problem.solve(_descend_in_logs(problem, best.point))
    if after_logs.converged[0] and after_logs.loss[0] <= best.loss[0]:
        return after_logs
    return best


def _descend_in_logs(problem: Problem, start: Array) -> Array:
    """Descend in the logs of the parameters' ratios to ``start``, and return the end.

    This follows a valley that curves over many decades, as that of a*exp(r*year) does.
    """

    def objective(log_ratios: Array, members: Members) -> tuple[Array, Array, Array]:
        points = start * np.exp(log_ratios)
        loss, gradient, curvature = problem(points, members)
        is_within_bounds = ((problem.lower <= points) & (points <= problem.upper)).all(axis=1)
        loss = np.where(is_within_bounds, loss, np.inf)
        gradient = gradient * points
        curvature = curvature * points[:, :, None] * points[:, None, :]
        return loss, gradient, curvature

    end = minimise(objective, np.zeros(start.shape))
    return np.asarray(start * np.exp(end.point))
