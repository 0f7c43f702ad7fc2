"""Draws from a density that is known only up to a constant.

The method is adaptive multiple importance sampling (Cornuet et al. 2012), with Student's t
proposals. Its diagnostic is the effective sample size (Kong, Liu & Wong 1994). Where that stays
low, the resampled points are moved by Metropolis steps (Gilks & Berzuini 2001).
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from stt_core.toolkit.distributions import Array

LogDensity = Callable[[Array], tuple[Array, Array]]
"""From points (batch, parameter) to their log densities, and the output to keep for each point,
such as the same parameters on another scale."""

_PROPOSAL_DF = 6
_MOST_ROUNDS = 12
_POINTS_PER_PARAMETER = 20  # At least, in each round.
_METROPOLIS_STEPS = 20
_METROPOLIS_SCALE = 2.38  # Roberts, Gelman & Gilks (1997).


class Sample(NamedTuple):
    """Draws from a density.

    Attributes:
        draws: The log density's output for each draw.
        effective_size: The effective sample size of the importance weights.
        was_moved: Whether that was so low that Metropolis steps had to be taken.
    """

    draws: Array
    effective_size: float
    was_moved: bool


class _Particles(NamedTuple):
    """Points, with what the log density gave for each."""

    points: Array
    log_densities: Array
    outputs: Array


class _Proposal(NamedTuple):
    """A multivariate t distribution. ``factor`` is the Cholesky factor of its scale matrix."""

    centre: Array
    factor: Array

    @classmethod
    def of(cls, centre: Array, covariance: Array) -> _Proposal:
        return cls(centre, np.asarray(np.linalg.cholesky(covariance), float))

    def draw(self, count: int, generator: np.random.Generator) -> Array:
        scores = generator.standard_normal((count, len(self.centre)))
        scores /= np.sqrt(generator.chisquare(_PROPOSAL_DF, (count, 1)) / _PROPOSAL_DF)
        return np.asarray(self.centre + scores @ self.factor.T)

    def log_density(self, points: Array) -> Array:
        """Return the log density, less a constant that all proposals share."""
        scores = np.linalg.solve(self.factor, (points - self.centre).T)
        squares = (scores**2).sum(axis=0)
        log_kernel = -(_PROPOSAL_DF + len(self.centre)) / 2 * np.log1p(squares / _PROPOSAL_DF)
        return np.asarray(log_kernel - np.log(np.diag(self.factor)).sum())

    def adapted(self, points: Array, weights: Array) -> _Proposal:
        """Move towards the weighted points' moments, as far as their effective number warrants."""
        effective_size = 1 / np.sum(weights**2)
        trust = effective_size / (effective_size + 2 * len(self.centre))
        mean = weights @ points
        covariance = (points - mean).T * weights @ (points - mean)
        shift = mean - self.centre
        widened = self.factor @ self.factor.T + trust * np.outer(shift, shift)
        blended = trust * covariance + (1 - trust) * widened
        return _Proposal.of(self.centre + trust * shift, blended)


def sample(
    log_density: LogDensity,
    centre: Array,
    covariance: Array,
    count: int,
    effective: int,
    generator: np.random.Generator,
) -> Sample:
    """Draw from a density, starting from a normal approximation to it.

    Args:
        log_density: Gives each point's log density, and its output.
        centre, covariance: The normal approximation.
        count: The number of draws.
        effective: The effective sample size to aim for. Below a quarter of it, the draws are moved
            by Metropolis steps.
        generator: The source of random numbers.

    Returns:
        The draws, which have equal weights, and their diagnostics.
    """
    proposals = [_Proposal.of(centre, covariance)]
    round_size = max(effective // 2, _POINTS_PER_PARAMETER * len(centre))
    rounds = []
    for _ in range(_MOST_ROUNDS):
        new_points = proposals[-1].draw(round_size, generator)
        log_densities, outputs = log_density(new_points)
        rounds.append(_Particles(new_points, log_densities, outputs))
        particles = _Particles(*map(np.concatenate, zip(*rounds, strict=True)))
        weights = _importance_weights(particles, proposals)
        effective_size = 1 / np.sum(weights**2)
        if effective_size >= effective:
            break
        proposals.append(proposals[-1].adapted(particles.points, weights))

    # Systematic resampling adds the least noise.
    evenly_spaced = (np.arange(count) + generator.random()) / count
    chosen = generator.permutation(np.searchsorted(np.cumsum(weights)[:-1], evenly_spaced))
    if effective_size >= effective / 4:
        return Sample(particles.outputs[chosen], effective_size, was_moved=False)

    resampled = _Particles(*(field[chosen] for field in particles))
    step_factor = proposals[-1].factor * _METROPOLIS_SCALE / np.sqrt(len(centre))
    _move_by_metropolis(resampled, log_density, step_factor, generator)
    return Sample(resampled.outputs, effective_size, was_moved=True)


def _importance_weights(particles: _Particles, proposals: Sequence[_Proposal]) -> Array:
    """Weigh the points against the mixture of all the proposals so far. The weights sum to 1."""
    by_proposal = [proposal.log_density(particles.points) for proposal in proposals]
    log_ratios = particles.log_densities - np.logaddexp.reduce(by_proposal)
    weights = np.exp(log_ratios - log_ratios.max())
    return np.asarray(weights / weights.sum())


def _move_by_metropolis(
    particles: _Particles,
    log_density: LogDensity,
    step_factor: Array,
    generator: np.random.Generator,
) -> None:
    """Move each point in place, by a random walk whose steps have this Cholesky factor."""
    points, log_densities, outputs = particles
    for _ in range(_METROPOLIS_STEPS):
        new_points = points + generator.standard_normal(points.shape) @ step_factor.T
        new_log_densities, new_outputs = log_density(new_points)
        is_accepted = np.log(generator.random(len(points))) < new_log_densities - log_densities
        points[is_accepted] = new_points[is_accepted]
        log_densities[is_accepted] = new_log_densities[is_accepted]
        outputs[is_accepted] = new_outputs[is_accepted]
