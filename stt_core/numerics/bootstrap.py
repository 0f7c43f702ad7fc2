"""Intervals from bootstrap replicates."""

from typing import Any

import numpy as np

from stt_core.quantities import Array


def corrected_interval(
    estimate: Array, replicates: Array, level: float, acceleration: Array | None, df: Any
) -> Array:
    """Bias-corrected, accelerated percentiles (statistic, bound), expanded as Student's t is.

    Without an ``acceleration`` they are only expanded. Near a boundary, such as a variance of 0,
    the bias correction does more harm than good.
    """
    from scipy.special import ndtr, ndtri, stdtrit

    count = len(replicates)
    below = ((replicates < estimate).mean(axis=0) + (replicates <= estimate).mean(axis=0)) / 2
    bias = skew = np.zeros((len(estimate), 1))
    if acceleration is not None:
        bias = ndtri(np.clip(below, 1 / (count + 1), count / (count + 1)))[:, None]
        skew = acceleration[:, None]
    df = np.broadcast_to(np.minimum(df, 1e9), estimate.shape)[:, None]
    score = bias + np.sqrt(1 + 1 / df) * stdtrit(df, (1 + level) / 2) * [-1, 1]
    position = ndtr(bias + score / np.maximum(1 - skew * score, 1e-9)) * (count + 1) - 1
    position = np.clip(position, 0, count - 1)
    ordered, index = np.sort(replicates, axis=0).T, np.minimum(position.astype(int), count - 2)
    low, high = (np.take_along_axis(ordered, index + shift, axis=1) for shift in (0, 1))
    return np.asarray(low + (position - index) * (high - low))
