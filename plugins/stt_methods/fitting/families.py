"""Error distributions. Each gives the loss of a mean, and what Fisher scoring needs."""

from __future__ import annotations

from abc import ABC, abstractmethod
from typing import Any, ClassVar

import attrs
import numpy as np

from stt_core.toolkit.distributions import Array

_PENALTY = 1e6  # On the square of a probability's excess over 1, for each trial.


def _times_log(count: Array, value: Array) -> Array:
    """SciPy's xlogy, several times faster."""
    return np.where(count > 0, count * np.log(value), 0.0)


@attrs.frozen(eq=False)
class Family(ABC):
    """Observations, with their errors' distribution. Rows run along the last axis."""

    observed: Array
    trials: Array | None = None

    name: ClassVar[str]
    has_scale: ClassVar[bool] = False  # Whether a residual variance is estimated as well.

    @abstractmethod
    def residuals(self, mean: Array, size: Any = None) -> Array:
        """Residuals that have the same variance in every row."""

    @abstractmethod
    def loss(self, mean: Array, weights: Array, size: Any = None) -> Array:
        """Return the negative log-likelihood, with all constants."""

    @abstractmethod
    def scoring(self, mean: Array, weights: Array, size: Any = None) -> tuple[Array, Array]:
        """Return each row's slope of the loss in the mean, and its expected curvature."""


@attrs.frozen(eq=False)
class Counts(Family):
    """Errors whose variance follows from the mean."""

    @abstractmethod
    def log_density(self, mean: Array, size: Any = None) -> Array:
        """Give the log-likelihood of each row."""

    @abstractmethod
    def variance(self, mean: Array, size: Any = None) -> Array:
        """Give the variance of each row."""

    def residuals(self, mean: Array, size: Any = None) -> Array:
        variance = self.variance(mean, size)
        return (self.observed - mean) / np.sqrt(np.where(variance > 0, variance, np.inf))

    def loss(self, mean: Array, weights: Array, size: Any = None) -> Array:
        rows = np.where(weights > 0, self.log_density(mean, size), 0.0)
        return np.asarray(-np.vecdot(rows, weights))

    def scoring(self, mean: Array, weights: Array, size: Any = None) -> tuple[Array, Array]:
        variance = self.variance(mean, size)
        precision = weights / np.where(variance > 1e-200, variance, np.inf)
        return (mean - self.observed) * precision, precision


@attrs.frozen(eq=False)
class NormalErrors(Family):
    """The variance is profiled out, at its maximum-likelihood value."""

    name = "normal"
    has_scale = True

    def residuals(self, mean: Array, size: Any = None) -> Array:
        return self.observed - mean

    def mean_square(self, mean: Array, weights: Array) -> Array:
        """Return the mean squared residual, which a perfect fit holds at the level of rounding."""
        squares = np.where(weights > 0, self.residuals(mean) ** 2, 0.0)
        return np.asarray(np.vecdot(squares, weights) / weights.sum(axis=-1) + self.rounding)

    @property
    def rounding(self) -> float:
        """A mean square this small is no error at all."""
        return float(1e-18 * np.mean(self.observed**2) + 1e-300)

    def loss(self, mean: Array, weights: Array, size: Any = None) -> Array:
        spread = np.log(2 * np.pi * self.mean_square(mean, weights))
        return np.asarray(weights.sum(axis=-1) * (spread + 1) / 2)

    def scoring(self, mean: Array, weights: Array, size: Any = None) -> tuple[Array, Array]:
        precision = weights / self.mean_square(mean, weights)[..., None]
        return -self.residuals(mean) * precision, precision


@attrs.frozen(eq=False)
class LognormalErrors(NormalErrors):
    """The model gives the median. The likelihood is of the response, so AICs compare."""

    name = "lognormal"

    def residuals(self, mean: Array, size: Any = None) -> Array:
        return np.log(self.observed / mean)

    @property
    def rounding(self) -> float:
        return 1e-18

    def loss(self, mean: Array, weights: Array, size: Any = None) -> Array:
        return np.asarray(super().loss(mean, weights) + np.vecdot(weights, np.log(self.observed)))

    def scoring(self, mean: Array, weights: Array, size: Any = None) -> tuple[Array, Array]:
        slope, precision = super().scoring(mean, weights)
        return slope / mean, precision / mean**2


@attrs.frozen(eq=False)
class GammaErrors(NormalErrors):
    """Errors in proportion to the mean, which the model gives. The shape is profiled out."""

    name = "gamma"

    def residuals(self, mean: Array, size: Any = None) -> Array:
        return np.where(mean > 0, self.observed / mean - 1, np.nan)

    @property
    def rounding(self) -> float:
        return 1e-18

    def _shape(self, mean: Array, weights: Array) -> tuple[Array, Array]:
        """Estimate the shape by maximum likelihood. Also gives half the mean deviance."""
        from scipy.special import digamma, polygamma

        gaps = np.where(weights > 0, self.residuals(mean), 0.0)
        half = np.vecdot(gaps - np.log1p(gaps), weights) / weights.sum(axis=-1) + 1e-9
        shape = (3 - half + np.sqrt((half - 3) ** 2 + 24 * half)) / (12 * half)  # Within 1.5%.
        step = (np.log(shape) - digamma(shape) - half) / (1 / shape - polygamma(1, shape))
        return np.where(shape < 1e4, shape - step, shape), half

    def loss(self, mean: Array, weights: Array, size: Any = None) -> Array:
        from scipy.special import gammaln

        shape, half = self._shape(mean, weights)
        large = np.log(2 * np.pi / shape) / 2 + 1 / (12 * shape)  # Stirling's, where terms cancel.
        each = shape * half + np.where(
            shape < 1e4, shape * (1 - np.log(shape)) + gammaln(shape), large
        )
        return np.asarray(weights.sum(axis=-1) * each + np.vecdot(weights, np.log(self.observed)))

    def scoring(self, mean: Array, weights: Array, size: Any = None) -> tuple[Array, Array]:
        precision = weights * self._shape(mean, weights)[0][..., None] / mean**2
        return (mean - self.observed) * precision, precision


@attrs.frozen(eq=False)
class PoissonErrors(Counts):
    name = "poisson"

    def variance(self, mean: Array, size: Any = None) -> Array:
        return mean

    def log_density(self, mean: Array, size: Any = None) -> Array:
        from scipy.special import gammaln

        count = self.observed
        density = _times_log(count, mean) - mean - gammaln(count + 1)
        return np.where(mean >= 0, density, np.nan)


@attrs.frozen(eq=False)
class NegativeBinomialErrors(Counts):
    name = "negbin"

    def variance(self, mean: Array, size: Any = None) -> Array:
        return np.asarray(mean + mean**2 / size)

    def log_density(self, mean: Array, size: Any = None) -> Array:
        from scipy.special import betaln

        count = self.observed
        # log C(count + size - 1, count), in a form that stays accurate at a very large size.
        log_ways = -betaln(size, count + 1) - np.log(size + count)
        log_chance = _times_log(count, mean / (mean + size)) - size * np.log1p(mean / size)
        return np.where(mean >= 0, log_ways + log_chance, np.nan)


@attrs.frozen(eq=False)
class BinomialErrors(Counts):
    """The model gives the mean count, not the probability.

    Where every trial succeeded, the best probability may be 1 itself. Beyond that there is a steep
    penalty and not a wall, so that fits and profiles can move along the limit.
    """

    name = "binomial"

    def _probability(self, mean: Array) -> Array:
        assert self.trials is not None
        return mean / np.where(self.trials > 0, self.trials, np.inf)

    def variance(self, mean: Array, size: Any = None) -> Array:
        probability = self._probability(mean)
        return np.where((probability > 0) & (probability < 1), mean * (1 - probability), 0.0)

    def scoring(self, mean: Array, weights: Array, size: Any = None) -> tuple[Array, Array]:
        slope, precision = super().scoring(mean, weights)
        chance = self._probability(mean)
        counted = weights * self.observed
        near = (self.observed == self.trials) & (chance > 0.9)
        # The expected curvature is infinite at 1, so these rows have their observed one.
        with np.errstate(all="ignore"):
            steepness = _PENALTY * counted * (chance >= 1) * (chance / mean) ** 2
            own_slope = steepness * (mean - self.observed) - counted / mean * (chance < 1)
            own = counted / mean**2 + steepness
        return np.where(near, own_slope, slope), np.where(near, own, precision)

    def log_density(self, mean: Array, size: Any = None) -> Array:
        from scipy.special import gammaln

        assert self.trials is not None
        successes = self.observed
        failures = self.trials - self.observed
        chance = self._probability(mean)
        log_ways = gammaln(self.trials + 1) - gammaln(successes + 1) - gammaln(failures + 1)
        held = np.where(failures == 0, np.minimum(chance, 1), chance)
        density = log_ways + _times_log(successes, held) + _times_log(failures, 1 - held)
        density = density - _PENALTY * successes * (chance - held) ** 2 / 2
        return np.where((held >= 0) & (held <= 1), density, np.nan)


FAMILIES: dict[str, type[Family]] = {
    family.name: family
    for family in (
        NormalErrors,
        LognormalErrors,
        GammaErrors,
        PoissonErrors,
        NegativeBinomialErrors,
        BinomialErrors,
    )
}
