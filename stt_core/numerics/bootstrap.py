"""Correcting bootstrap replicates (replicate, statistic) for bias, skew and few units."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from stt_core.quantities import Array

BCA = (
    "a bias-corrected and accelerated bootstrap (Efron 1987), widened for few units "
    "(Hesterberg 2015)"
)
PIGEONHOLE = f"{BCA}, which resampled the occasions (Owen 2007) as well as the units"


def plotting_positions(count: int) -> Array:
    """Give the probability at which each of so many sorted values is the usual sample quantile."""
    return np.linspace(0, 1, count).clip(0.5 / count, 1 - 0.5 / count)


class Correction(NamedTuple):
    """Bias-corrected, accelerated percentiles (Efron 1987), expanded as Student's t is.

    Without an ``acceleration`` they are only expanded. Near a boundary, such as a variance of 0,
    the bias correction does more harm than good.
    """

    estimate: Array
    acceleration: Array | None
    df: Any

    def quantiles(self, replicates: Array, probabilities: Array) -> Array:
        """Return the corrected quantiles (statistic, probability)."""
        from scipy.special import ndtr, ndtri, stdtrit

        count = len(replicates)
        estimate = self.estimate
        bias = skew = np.zeros((len(estimate), 1))
        if self.acceleration is not None:
            below = ((replicates < estimate).mean(0) + (replicates <= estimate).mean(0)) / 2
            bias = ndtri(np.clip(below, 1 / (count + 1), count / (count + 1)))[:, None]
            skew = self.acceleration[:, None]
        df = np.broadcast_to(np.minimum(self.df, 1e9), estimate.shape)[:, None]
        score = bias + np.sqrt(1 + 1 / df) * stdtrit(df, probabilities)
        corrected = ndtr(bias + score / np.maximum(1 - skew * score, 1e-9))
        position = np.clip(corrected * (count + 1) - 1, 0, count - 1)
        ordered = np.sort(replicates, axis=0).T
        index = np.minimum(position.astype(int), count - 2)
        low, high = (np.take_along_axis(ordered, index + shift, axis=1) for shift in (0, 1))
        return np.asarray(low + (position - index) * (high - low))

    def shifts(self, replicates: Array) -> Array:
        """Give what moves each replicate to the corrected quantile of its own rank.

        Plain quantiles of the moved replicates are then the corrected ones.
        """
        corrected = self.quantiles(replicates, plotting_positions(len(replicates))).T
        ranks = replicates.argsort(axis=0).argsort(axis=0)
        return np.asarray(np.take_along_axis(corrected, ranks, axis=0) - replicates)


def corrected_interval(
    estimate: Array, replicates: Array, level: float, acceleration: Array | None, df: Any
) -> Array:
    """Return the ends (statistic, bound) of a central interval."""
    tails = np.array([1 - level, 1 + level]) / 2
    return Correction(estimate, acceleration, df).quantiles(replicates, tails)


def jackknife_correction(estimate: Array, samples: Sequence[tuple[Array, int]]) -> Correction:
    """Find the correction from each sample's leave-one-out statistics and number of units."""
    squares, cubes, satterthwaite = (np.zeros(estimate.size) for _ in range(3))
    for left_out, units in samples:
        if len(left_out) > 1:
            influence = left_out.mean(axis=0) - left_out
            own = (influence**2).sum(axis=0)
            squares = squares + own
            cubes = cubes + (influence**3).sum(axis=0)
            satterthwaite += own**2 / _degrees_of_freedom(influence, units)
    with np.errstate(all="ignore"):
        acceleration = np.nan_to_num(cubes / (6 * squares**1.5))
        df = np.where(satterthwaite > 0, squares**2 / satterthwaite, np.inf)
    return Correction(estimate, acceleration, df)


def _degrees_of_freedom(influence: Array, units: int) -> Array:
    """Find how well the standard error is itself known. Heavy tails mean fewer than units - 1."""
    squares = influence**2
    with np.errstate(all="ignore"):
        kurtosis = len(squares) * (squares**2).sum(axis=0) / squares.sum(axis=0) ** 2
        return np.asarray(np.fmin(units - 1, 2 * len(squares) / (kurtosis - 1)))
