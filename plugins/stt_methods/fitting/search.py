"""Finding the optimum without starting values, whatever the parameters' orders of magnitude."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import NamedTuple

import attrs
import numpy as np

from stt_core.toolkit.distributions import Array
from stt_methods.fitting.problem import Problem
from stt_methods.numerics.optimiser import Members, Optimum, minimise

_ROWS = 120  # The search runs on this many rows; only its best few ends see the whole table.
_MOST_SEARCHES = 5
_SAME = 1e-6  # Losses this close are one optimum.


class Search(NamedTuple):
    """The best optimum, and the points (descent, parameter) at which all the descents ended."""

    best: Optimum
    seen: Array


def repeated_search(problem: Problem, hints: Mapping[str, float]) -> tuple[Search, bool]:
    """Search afresh until the best optimum has been found twice. Also says whether it was."""
    search = find_optimum(problem, hints, True)
    for seed in range(1, _MOST_SEARCHES):
        again = find_optimum(problem, hints, True, seed)
        losses = np.append(search.best.loss, again.best.loss)
        if np.isinf(losses).all() or np.ptp(losses) < 1e-3:
            return search, True
        if losses[1] < losses[0]:
            search = again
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
    small = _thinned(problem)
    from_hints = np.empty((0, hinted.size))
    if not np.isnan(hinted).any():
        from_hints = _follow_hints(small, hinted, generator)
        if not thorough:
            best = _polish(problem, from_hints, len(from_hints))
            if best.converged[0]:
                return Search(best, from_hints)
    draw = partial(_random_starts, problem, hinted, generator)
    from_anywhere, seen = _explore(small, draw, generator)
    best = _polish(problem, np.vstack([from_hints, from_anywhere]), len(from_hints))
    return Search(best, np.vstack([from_hints, seen]))


def _thinned(problem: Problem) -> Problem:
    """Return a cheap version of the problem, on rows spread evenly through the sorted table."""
    return attrs.evolve(problem.spread_rows(_ROWS), most_steps=30, rough=True)


def _follow_hints(problem: Problem, hinted: Array, generator: np.random.Generator) -> Array:
    """Return the hints themselves, and the best two ends of descents from around them."""
    jitter = generator.normal(0, 1, (8, hinted.size))
    jitter[0] = 0.0  # One descent begins at the hints exactly.
    descents = _descend(problem, hinted * np.exp(jitter))
    ends, _ = _distinct(descents.point, descents.loss)
    return np.vstack([hinted, ends[:2]])


def _explore(
    problem: Problem, draw: Callable[[int], Array], generator: np.random.Generator
) -> tuple[Array, Array]:
    """Descend from random starts and crosses with the best. Give the best five ends, and all."""

    def most_promising(points: Array, count: int) -> Array:
        return points[np.argsort(problem.loss(points), kind="stable")[:count]]

    # A model that must be integrated costs more at each point, so it gets fewer.
    effort = len(problem.lower) * (1 if problem.duration is not None else 4)
    descents = _descend(problem, most_promising(draw(300 * effort), 8 * effort))
    seen = [descents.point]
    ends, losses = _distinct(descents.point, descents.loss)
    for _ in range(6):
        # Keep part of a good end and redraw the rest, to get off plateaus and out of side valleys.
        parents = ends[generator.integers(min(len(ends), 3), size=100 * effort)]
        inherited = generator.random(parents.shape) < 0.5
        children = np.where(inherited, parents, draw(len(parents)))
        is_new = (children != parents).any(axis=1)
        starts = np.concatenate([children[is_new], draw(50 * effort)])
        descents = _descend(problem, most_promising(starts, 6 * effort))
        seen.append(descents.point)
        new_ends, new_losses = _distinct(descents.point, descents.loss)
        improved = new_losses[0] < losses[0] - 1e-3 or np.isinf(losses[0])
        ends, losses = _distinct(np.vstack([ends, new_ends]), np.append(losses, new_losses))
        if not improved:
            break
    return ends[:5], np.vstack(seen)


def _random_starts(
    problem: Problem, hinted: Array, generator: np.random.Generator, count: int
) -> Array:
    """Mostly of sizes that the data suggest, mostly positive, and all within the bounds."""
    shape = (count, hinted.size)
    from_data = generator.choice(_scales(problem), shape) * 10 ** generator.normal(0, 0.6, shape)
    anywhere = 10 ** generator.uniform(-7, 5, shape)
    points = np.where(generator.random(shape) < 0.7, from_data, anywhere)
    negative = (generator.random(shape) < 0.15) | (problem.upper <= 0)
    points = np.where(negative, -points, points)
    takes_hint = (generator.random(shape) < 0.5) & ~np.isnan(hinted)
    points = np.where(takes_hint, hinted, points)
    return _within_bounds(points, problem.lower, problem.upper, generator)


def _within_bounds(points: Array, low: Array, high: Array, generator: np.random.Generator) -> Array:
    """Move each value that is out of bounds: anywhere between two, or its own size inside one."""
    with np.errstate(invalid="ignore"):
        between_two = low + (high - low) * generator.random(points.shape)
        inside_one = np.where(np.isfinite(low), low + np.abs(points), high - np.abs(points))
    moved = np.where(np.isfinite(high - low), between_two, inside_one)
    return np.where((points > low) & (points < high), points, moved)


def _scales(problem: Problem) -> Array:
    """Guess the sizes that a parameter would have if its units were made of the data's units."""
    response = _magnitude(problem.family.observed)
    # A size is listed twice to be drawn twice as often.
    sizes = [1.0, 1.0]
    for column in problem.columns.values():
        sizes += [_magnitude(column) ** power for power in (-2, -1, -1, 1, 1)]
    scales = np.outer([1.0, 1.0, response, response, 1 / response], sizes).ravel()
    if problem.duration is None:
        return scales
    time = float(np.mean(problem.duration)) or 1.0
    return np.outer([1.0, 1 / time, 1 / time, time], scales).ravel()


def _magnitude(column: Array) -> float:
    return float(np.mean(np.abs(column))) or 1.0


def _descend(problem: Problem, starts: Array) -> Optimum:
    """Descend roughly from each start."""
    iterations = 40 if problem.duration is not None else 80
    return problem.solve(starts, iterations=iterations, tolerance=1e-7)


def _distinct(points: Array, losses: Array) -> tuple[Array, Array]:
    """Rank by loss, with one point for each optimum: of mirror images, the more positive."""
    order = np.argsort(losses, kind="stable")
    points = points[order]
    losses = losses[order]
    with np.errstate(invalid="ignore"):
        group = np.cumsum(np.diff(losses, prepend=losses[0]) > _SAME)
    order = np.lexsort([_negatives(points), group])
    _, group_starts = np.unique(group[order], return_index=True)
    chosen = order[group_starts]
    return points[chosen], losses[chosen]


def _negatives(points: Array) -> Array:
    """Find how many of each point's parameters are below 0."""
    return np.asarray((points < 0).sum(axis=1))


def _polish(problem: Problem, starts: Array, hint_count: int) -> Optimum:
    """Descend from each start on the whole table, and take the best to full precision.

    The first ``hint_count`` starts come from the hints, and win among equally good solutions.
    """
    # A parameter that enters only squared is reported as positive.
    mirrored = np.abs(starts[_negatives(starts) > 0])
    found = problem.solve(np.vstack([starts, mirrored]))
    close = found.loss <= found.loss.min() + _SAME
    # The last key counts most: close to the least loss, then converged, positive, and hinted.
    order = np.minimum(np.arange(len(close)), hint_count)
    ranking = np.lexsort([found.loss, order, _negatives(found.point), ~found.converged, ~close])
    best = problem.solve(found.point[ranking[:1]], iterations=1000)
    if best.converged[0] or not np.isfinite(best.loss[0]):
        return best
    again = problem.solve(_descend_in_logs(problem, best.point))
    if again.converged[0] and again.loss[0] <= best.loss[0]:
        return again
    return best


def _descend_in_logs(problem: Problem, start: Array) -> Array:
    """Follow a valley that curves over many decades, as that of a*exp(r*year) does."""

    def objective(logs: Array, members: Members) -> tuple[Array, Array, Array]:
        points = start * np.exp(logs)
        loss, gradient, curvature = problem(points, members)
        is_within = ((problem.lower <= points) & (points <= problem.upper)).all(axis=1)
        curvature = curvature * points[:, :, None] * points[:, None, :]
        return np.where(is_within, loss, np.inf), gradient * points, curvature

    return np.asarray(start * np.exp(minimise(objective, np.zeros(start.shape)).point))
