"""Distributions that lie between two limits."""

from __future__ import annotations

from typing import Self

import attrs
import numpy as np

from stt_core.errors import InputError
from stt_core.quantities import Array, Values
from stt_core.variation.distributions import Distribution, along_points

_WIDEST = 1 - 1e-6  # Of the variance at which every patch would be at 0 or at 1.

NEAREST_TO_LIMITS = (1e-300, 1 - 2.0**-53)
"""No patch of a beta distribution is at 0 or at 1, so those that would round to them stop here."""


@attrs.frozen
class Uniform(Distribution):
    """Even variation over mean ± √3 s.d., given ``variance``, ``sd`` or ``cv``."""

    vectorised = True

    def quantile(self, scores: Array) -> Array:
        from scipy.special import erf

        half_width = np.sqrt(3 * along_points(self._variance()))
        return np.asarray(along_points(self.mean) + half_width * erf(scores / np.sqrt(2)))


@attrs.frozen
class Beta(Distribution):
    """Beta variation of a proportion, given ``variance``, ``sd`` or ``cv``.

    The mean lies between 0 and 1, and the variance is below mean × (1 - mean).
    """

    vectorised = True

    def __attrs_post_init__(self) -> None:
        super().__attrs_post_init__()
        variance = self._variance()
        if np.any((variance > 0) & (variance >= self.mean * (1 - self.mean))):
            raise InputError(
                f"The Beta distribution of {self.name} needs a mean between 0 and 1, and a "
                "variance below mean × (1 - mean). Give a proportion, and not a percentage."
            )

    def is_proportion(self, name: str) -> bool:
        return True

    def rescaled(self, means: Values, variances: Values) -> Self:
        if self.name not in means:
            return self
        most = _WIDEST * np.maximum(means[self.name] * (1 - means[self.name]), 0)
        return super().rescaled(means, {self.name: np.minimum(variances[self.name], most)})

    def quantile(self, scores: Array) -> Array:
        from scipy.special import betainccinv, betaincinv, ndtr

        mean = along_points(self.mean)
        variance = along_points(self._variance())
        is_narrow = variance <= 1e-10 * (mean * (1 - mean)) ** 2
        size = np.where(is_narrow, 1.0, mean * (1 - mean) / np.where(is_narrow, 1, variance) - 1)
        a, b, scores = np.broadcast_arrays(mean * size, (1 - mean) * size, scores)
        upper = scores > 0
        tail = ndtr(-np.abs(scores))
        values = np.empty(scores.shape)
        values[upper] = betainccinv(a[upper], b[upper], tail[upper])
        values[~upper] = betaincinv(a[~upper], b[~upper], tail[~upper])
        # Far enough into a tail, the inverse is lost to rounding, and the value is at its limit.
        values = np.where(np.isnan(values), upper, values).clip(*NEAREST_TO_LIMITS)
        return np.where(is_narrow, mean + np.sqrt(variance) * scores, values)
