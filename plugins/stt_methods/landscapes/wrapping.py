"""A kernel's weights added up around a ring or a torus, at a cost that its scale does not affect.

A Gaussian is a product over the axes, and along each its sum has a series that converges at once.
An exponential is a mixture of Gaussians. Lengths here are in cells.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import reduce

import numpy as np

from stt_core.toolkit.distributions import Array

_TAIL = 9  # So many standard deviations out, a Gaussian is lost in rounding.
_HARMONICS = (1, 2)  # For a Gaussian at least half as wide as its ring, so is the third harmonic.
_WIDEST = 1e100  # A wider kernel is no flatter, and its sum could overflow.


def wrapped_weights(kind: str, scales: Sequence[float], shape: Sequence[int]) -> Array:
    """Add up a kernel's weight over every route from the first cell of a torus to each cell.

    Args:
        kind: ``gaussian`` or ``exponential``.
        scales: The kernel's scale along each axis, in cells. With 0, nothing moves along that axis.
        shape: The number of cells along each axis. On a torus of one cell, the result is the
            kernel's total weight over an endless grid.
    """
    if kind == "gaussian":
        components = [(1.0, 1.0)]
    else:
        components = _exponential_as_gaussians()
    weights = np.zeros(shape)
    for share, width in components:
        rings = [
            _wrapped_gaussian(width * min(scale, _WIDEST), size)
            for scale, size in zip(scales, shape, strict=True)
        ]
        weights += share * reduce(np.multiply.outer, rings)
    return weights


def _exponential_as_gaussians() -> list[tuple[float, float]]:
    """Give the shares and standard deviations of Gaussians that add up to exp(-d), within 1e-7.

    This is the trapezoidal rule in log u, for exp(-d) = ∫ exp(-d²/4u) exp(-u)/√(πu) du.
    """
    step = 0.5
    u = np.exp(np.arange(-36, 4, step))
    shares = step * np.sqrt(u / np.pi) * np.exp(-u)
    return list(zip(shares, np.sqrt(2 * u), strict=True))


def _wrapped_gaussian(sd: float, size: int) -> Array:
    """Add up exp(-(d/sd)²/2) over all the distances d that lead to each cell of a ring."""
    if sd < size / 2:
        furthest = int(_TAIL * sd)
        if furthest == 0:
            return np.asarray(np.eye(1, size)[0])
        distances = np.arange(-furthest, furthest + 1)
        weights = np.exp(-((distances / sd) ** 2) / 2)
        return np.asarray(np.bincount(distances % size, weights, size), dtype=float)
    # Poisson's summation formula turns the many laps into a few harmonics.
    angles = 2 * np.pi * np.arange(size) / size
    series = np.ones(size)
    for harmonic in _HARMONICS:
        series += 2 * np.exp(-2 * (np.pi * harmonic * sd / size) ** 2) * np.cos(harmonic * angles)
    return np.asarray(series * np.sqrt(2 * np.pi) * sd / size)
