"""Draws from a density that is known only up to a constant.

The method is adaptive multiple importance sampling (Cornuet et al. 2012), with Student's t
proposals. Its diagnostic is the effective sample size (Kong, Liu & Wong 1994). Where that stays
low, the resampled points are moved by Metropolis steps (Gilks & Berzuini 2001).
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from stt_core.toolkit.distributions import Array

LogDensity = Callable[[Array], tuple[Array, Array]]
"""From points (batch, parameter) to their log densities, and what is wanted of each point."""

_TAILS = 6  # The proposals' degrees of freedom.
_MOST_ROUNDS = 12
_METROPOLIS_STEPS = 20


class Sample(NamedTuple):
    """What is wanted of each draw. ``was_moved`` says that Metropolis steps had to be taken."""

    draws: Array
    effective_size: float
    was_moved: bool


class _Proposal(NamedTuple):
    centre: Array
    factor: Array

    def draw(self, count: int, generator: np.random.Generator) -> Array:
        scores = generator.standard_normal((count, len(self.centre)))
        scores /= np.sqrt(generator.chisquare(_TAILS, (count, 1)) / _TAILS)
        return np.asarray(self.centre + scores @ self.factor.T)

    def log_density(self, points: Array) -> Array:
        squares = (np.linalg.solve(self.factor, (points - self.centre).T) ** 2).sum(axis=0)
        log_kernel = -(_TAILS + len(self.centre)) / 2 * np.log1p(squares / _TAILS)
        return np.asarray(log_kernel - np.log(np.diag(self.factor)).sum())

    def adapted(self, points: Array, weights: Array) -> _Proposal:
        """Move towards the weighted points' moments, as far as their effective number warrants."""
        size = 1 / np.sum(weights**2)
        trust = size / (size + 2 * len(self.centre))
        mean = weights @ points
        covariance = (points - mean).T * weights @ (points - mean)
        shift = mean - self.centre
        own = self.factor @ self.factor.T + trust * np.outer(shift, shift)
        blended = trust * covariance + (1 - trust) * own
        return _Proposal(
            self.centre + trust * shift, np.asarray(np.linalg.cholesky(blended), float)
        )


def sample(
    log_density: LogDensity,
    centre: Array,
    covariance: Array,
    count: int,
    effective: int,
    generator: np.random.Generator,
) -> Sample:
    """Make ``count`` draws from an ``effective`` number of points, given a normal approximation."""
    proposals = [_Proposal(centre, np.asarray(np.linalg.cholesky(covariance), float))]
    each = max(effective // 2, 20 * len(centre))
    rounds: list[tuple[Array, Array, Array]] = []
    for _ in range(_MOST_ROUNDS):
        new = proposals[-1].draw(each, generator)
        rounds.append((new, *log_density(new)))
        points, logs, wanted = map(np.concatenate, zip(*rounds, strict=True))
        ratios = logs - np.logaddexp.reduce([one.log_density(points) for one in proposals])
        weights = np.exp(ratios - ratios.max())
        weights /= weights.sum()
        size = 1 / np.sum(weights**2)
        if size >= effective:
            break
        proposals.append(proposals[-1].adapted(points, weights))
    # Systematic resampling adds the least noise.
    evenly = (np.arange(count) + generator.random()) / count
    chosen = generator.permutation(np.searchsorted(np.cumsum(weights)[:-1], evenly))
    if size >= effective / 4:
        return Sample(wanted[chosen], size, False)
    points = points[chosen]
    logs = logs[chosen]
    wanted = wanted[chosen]
    steps = proposals[-1].factor * 2.38 / np.sqrt(len(centre))  # Roberts, Gelman & Gilks (1997).
    for _ in range(_METROPOLIS_STEPS):
        new = points + generator.standard_normal(points.shape) @ steps.T
        new_logs, new_wanted = log_density(new)
        taken = np.log(generator.random(count)) < new_logs - logs
        points[taken] = new[taken]
        logs[taken] = new_logs[taken]
        wanted[taken] = new_wanted[taken]
    return Sample(wanted, size, True)
