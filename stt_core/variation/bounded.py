"""Distributions that lie between two limits."""

from __future__ import annotations

from typing import Self

import attrs
import numpy as np

from stt_core.errors import InputError
from stt_core.quantities import Array, Values
from stt_core.variation.distributions import Distribution, along_points

# The largest variance of a beta distribution that follows the mean, as a fraction of the variance
# at which every patch would be at 0 or at 1.
_LARGEST_VARIANCE_SHARE = 1 - 1e-6

# No patch of a beta distribution is at 0 or at 1, so those that would round to them stop here.
LOWEST_PROPORTION = 1e-300
HIGHEST_PROPORTION = 1 - 2.0**-53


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
        is_too_wide = (variance > 0) & (variance >= self.mean * (1 - self.mean))
        if np.any(is_too_wide):
            raise InputError(
                f"The Beta distribution of {self.name} needs a mean between 0 and 1, and a "
                "variance below mean × (1 - mean). Give a proportion, and not a percentage."
            )

    def is_proportion(self, name: str) -> bool:
        return True

    def rescaled(self, means: Values, variances: Values) -> Self:
        if self.name not in means:
            return self
        mean = means[self.name]
        largest_variance = _LARGEST_VARIANCE_SHARE * np.maximum(mean * (1 - mean), 0)
        variance = np.minimum(variances[self.name], largest_variance)
        return super().rescaled(means, {self.name: variance})

    def quantile(self, scores: Array) -> Array:
        from scipy.special import betainccinv, betaincinv, ndtr

        mean = along_points(self.mean)
        variance = along_points(self._variance())
        # A very narrow distribution is taken as normal, and its a and b are only placeholders.
        is_narrow = variance <= 1e-10 * (mean * (1 - mean)) ** 2
        safe_variance = np.where(is_narrow, 1, variance)
        a_plus_b = np.where(is_narrow, 1.0, mean * (1 - mean) / safe_variance - 1)
        a, b, scores = np.broadcast_arrays(mean * a_plus_b, (1 - mean) * a_plus_b, scores)

        # Each half is inverted from its own tail, where small probabilities keep their digits.
        is_upper = scores > 0
        tail = ndtr(-np.abs(scores))
        values = np.empty(scores.shape)
        values[is_upper] = betainccinv(a[is_upper], b[is_upper], tail[is_upper])
        values[~is_upper] = betaincinv(a[~is_upper], b[~is_upper], tail[~is_upper])
        # Far enough into a tail, the inverse is lost to rounding, and the value is at its limit.
        limits = np.where(is_upper, 1.0, 0.0)
        values = np.where(np.isnan(values), limits, values)
        values = values.clip(LOWEST_PROPORTION, HIGHEST_PROPORTION)
        return np.where(is_narrow, mean + np.sqrt(variance) * scores, values)
