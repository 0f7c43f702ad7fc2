"""Finding the optimum without starting values, whatever the parameters' orders of magnitude."""

from collections.abc import Mapping
from functools import partial

import attrs
import numpy as np

from stt_core.estimation.fitting.problem import Problem
from stt_core.numerics.optimiser import Optimum
from stt_core.quantities import Array

_ROWS = 120  # The search runs on this many rows; only its best few ends see the whole table.
_SAME = 1e-6  # Losses this close are one optimum.


def find_optimum(problem: Problem, hints: Mapping[str, float], thorough: bool) -> Optimum:
    """Descend from many starts. The search is seeded, and does not depend on the rows' order.

    Unless ``thorough``, hints for every parameter are trusted if they lead to an optimum.
    """
    generator = np.random.default_rng(0)
    hinted = np.array([hints.get(name, np.nan) for name in problem.free])
    if problem.has_size:
        hinted = np.append(hinted, 1.0)
    columns = [value for value in problem.known.values() if np.ndim(value)]
    order = np.lexsort([problem.family.observed, *columns])
    small = problem.rows(order[np.unique(np.linspace(0, len(order) - 1, _ROWS).astype(int))])
    small = attrs.evolve(small, most_steps=30, rough=True)
    ends = np.empty((0, hinted.size))
    if not np.isnan(hinted).any():
        jitter = np.exp(generator.normal(0, 1, (8, hinted.size)) * (np.arange(8) > 0)[:, None])
        ends = np.concatenate([hinted[None], _descend(small, hinted * jitter)[0]])
        if not thorough and (best := _polish(problem, ends[:3])).converged[0]:
            return best

    draw = partial(_random_starts, problem, hinted, generator)

    def most_promising(points: Array, count: int) -> Array:
        return points[np.argsort(small.loss(points), kind="stable")[:count]]

    effort = hinted.size * (1 if problem.duration is not None else 4)
    found, losses = _descend(small, most_promising(draw(300 * effort), 8 * effort))
    for _ in range(6):
        # Keep part of a good end and redraw the rest, to get off plateaus and out of side valleys.
        parents = found[generator.integers(min(len(found), 3), size=100 * effort)]
        children = np.where(generator.random(parents.shape) < 0.5, parents, draw(len(parents)))
        children = np.concatenate([children[(children != parents).any(axis=1)], draw(50 * effort)])
        more, their_losses = _descend(small, most_promising(children, 6 * effort))
        improved = their_losses[0] < losses[0] - 1e-3 or np.isinf(losses[0])
        found, losses = _distinct(np.vstack([found, more]), np.append(losses, their_losses))
        if not improved:
            break
    return _polish(problem, np.vstack([ends[:3], found[:5]]))


def _random_starts(
    problem: Problem, hinted: Array, generator: np.random.Generator, count: int
) -> Array:
    """Mostly of sizes that the data suggest, mostly positive, and all within the bounds."""
    shape = (count, hinted.size)
    from_data = generator.choice(_scales(problem), shape) * 10 ** generator.normal(0, 0.6, shape)
    anywhere = 10 ** generator.uniform(-7, 5, shape)
    points = np.where(generator.random(shape) < 0.7, from_data, anywhere)
    points *= np.where((generator.random(shape) < 0.15) | (problem.upper <= 0), -1, 1)
    points = np.where((generator.random(shape) < 0.5) & ~np.isnan(hinted), hinted, points)
    low, high = problem.lower, problem.upper
    with np.errstate(invalid="ignore"):
        inside = np.where(np.isfinite(high - low), low + (high - low) * generator.random(shape), 0)
        beyond = np.where(np.isfinite(low), low + np.abs(points), high - np.abs(points))
    moved = np.where(np.isfinite(high - low), inside, beyond)
    return np.where((points > low) & (points < high), points, moved)


def _scales(problem: Problem) -> Array:
    """Sizes that a parameter would have if its units were made of the data's."""
    columns = [value for value in problem.known.values() if np.ndim(value)]
    response, *others = (
        float(np.mean(np.abs(column))) or 1.0 for column in [problem.family.observed, *columns]
    )
    sizes = [1.0, 1.0, *(x**power for x in others for power in (-2, -1, -1, 1, 1))]
    scales = np.outer([1.0, 1.0, response, response, 1 / response], sizes).ravel()
    if problem.duration is None:
        return scales
    time = float(np.mean(problem.duration)) or 1.0
    return np.outer([1.0, 1 / time, 1 / time, time], scales).ravel()


def _descend(problem: Problem, starts: Array) -> tuple[Array, Array]:
    found = problem.solve(
        starts, iterations=40 if problem.duration is not None else 80, tolerance=1e-7
    )
    return _distinct(found.point, found.loss)


def _distinct(points: Array, losses: Array) -> tuple[Array, Array]:
    """Rank by loss, with one point for each optimum: of mirror images, the more positive."""
    order = np.argsort(losses, kind="stable")
    points, losses = points[order], losses[order]
    with np.errstate(invalid="ignore"):
        group = np.cumsum(np.diff(losses, prepend=losses[0]) > _SAME)
    order = np.lexsort([(points < 0).sum(axis=1), group])
    first = order[np.unique(group[order], return_index=True)[1]]
    return points[first], losses[first]


def _polish(problem: Problem, starts: Array) -> Optimum:
    # A parameter that enters only squared is reported as positive.
    found = problem.solve(np.vstack([starts, np.abs(starts[(starts < 0).any(axis=1)])]))
    close = found.loss <= found.loss.min() + _SAME
    best = np.lexsort([found.loss, (found.point < 0).sum(axis=1), ~found.converged, ~close])[0]
    return problem.solve(found.point[best][None], iterations=1000)
