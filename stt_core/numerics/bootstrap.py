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

_LARGEST_DF = 1e9  # Stands in for infinity: Student's t is then as good as normal.


def plotting_positions(count: int) -> Array:
    """Return the probability at which each of ``count`` sorted values is the sample quantile.

    The first and last stop at 0.5/count from 0 and 1, so that their normal scores are finite.
    """
    return np.linspace(0, 1, count).clip(0.5 / count, 1 - 0.5 / count)


class Correction(NamedTuple):
    """Bias-corrected, accelerated percentiles (Efron 1987), expanded as Student's t is.

    Attributes:
        estimate: Each statistic's value for the data themselves.
        acceleration: Each statistic's acceleration. With ``None`` the percentiles are only
            expanded. Near a boundary, such as a variance of 0, the bias correction does more harm
            than good.
        df: The degrees of freedom: one number, or one for each statistic.
    """

    estimate: Array
    acceleration: Array | None
    df: Any

    def quantiles(self, replicates: Array, probabilities: Array) -> Array:
        """Return the corrected quantiles (statistic, probability)."""
        from scipy.special import ndtr, ndtri, stdtrit

        count = len(replicates)
        estimate = self.estimate
        if self.acceleration is None:
            bias = np.zeros((len(estimate), 1))
            skew = np.zeros((len(estimate), 1))
        else:
            # A replicate that ties with the estimate counts as half below it.
            share_below = ((replicates < estimate).mean(0) + (replicates <= estimate).mean(0)) / 2
            bias = ndtri(np.clip(share_below, 1 / (count + 1), count / (count + 1)))[:, None]
            skew = self.acceleration[:, None]
        df = np.broadcast_to(np.minimum(self.df, _LARGEST_DF), estimate.shape)[:, None]
        score = bias + np.sqrt(1 + 1 / df) * stdtrit(df, probabilities)
        corrected_probabilities = ndtr(bias + score / np.maximum(1 - skew * score, 1e-9))

        # Interpolate between the two sorted replicates on either side of each probability.
        position = np.clip(corrected_probabilities * (count + 1) - 1, 0, count - 1)
        ordered = np.sort(replicates, axis=0).T
        index = np.minimum(position.astype(int), count - 2)
        low = np.take_along_axis(ordered, index, axis=1)
        high = np.take_along_axis(ordered, index + 1, axis=1)
        return np.asarray(low + (position - index) * (high - low))

    def shifts(self, replicates: Array) -> Array:
        """Return what to add to each replicate to move it to the corrected quantile of its rank.

        Ordinary quantiles of the moved replicates are then the corrected ones.
        """
        corrected = self.quantiles(replicates, plotting_positions(len(replicates))).T
        ranks = replicates.argsort(axis=0).argsort(axis=0)
        return np.asarray(np.take_along_axis(corrected, ranks, axis=0) - replicates)


def corrected_interval(
    estimate: Array, replicates: Array, level: float, acceleration: Array | None, df: Any
) -> Array:
    """Return a central bootstrap interval, corrected for bias, skew and few units.

    Args:
        estimate: Each statistic's value for the data themselves, with shape (statistic,).
        replicates: Its values for the resamples, with shape (replicate, statistic).
        level: The interval's coverage, such as 0.95.
        acceleration: Each statistic's acceleration (Efron 1987). With ``None``, neither bias nor
            skew is corrected.
        df: The degrees of freedom by which the interval is widened (Hesterberg 2015): one number,
            or one for each statistic. ``np.inf`` leaves the width alone.

    Returns:
        The lower and upper ends, with shape (statistic, bound).
    """
    tails = np.array([1 - level, 1 + level]) / 2
    return Correction(estimate, acceleration, df).quantiles(replicates, tails)


def jackknife_correction(estimate: Array, samples: Sequence[tuple[Array, int]]) -> Correction:
    """Estimate the acceleration and the degrees of freedom by the jackknife.

    Args:
        estimate: Each statistic's value for the data themselves.
        samples: For each independent sample, its leave-one-out statistics (left out, statistic)
            and its number of units.

    Returns:
        The correction, with the samples' degrees of freedom pooled by Satterthwaite's formula.
    """
    squares = np.zeros(estimate.size)
    cubes = np.zeros(estimate.size)
    satterthwaite = np.zeros(estimate.size)
    for left_out, units in samples:
        if len(left_out) <= 1:
            continue
        influence = left_out.mean(axis=0) - left_out
        sample_squares = (influence**2).sum(axis=0)
        squares = squares + sample_squares
        cubes = cubes + (influence**3).sum(axis=0)
        satterthwaite += sample_squares**2 / _degrees_of_freedom(influence, units)
    with np.errstate(all="ignore"):
        acceleration = np.nan_to_num(cubes / (6 * squares**1.5))
        df = np.where(satterthwaite > 0, squares**2 / satterthwaite, np.inf)
    return Correction(estimate, acceleration, df)


def _degrees_of_freedom(influence: Array, units: int) -> Array:
    """Return a standard error's degrees of freedom: units - 1, or fewer if tails are heavy."""
    squares = influence**2
    with np.errstate(all="ignore"):
        kurtosis = len(squares) * (squares**2).sum(axis=0) / squares.sum(axis=0) ** 2
        return np.asarray(np.fmin(units - 1, 2 * len(squares) / (kurtosis - 1)))
