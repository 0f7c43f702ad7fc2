"""The error distributions of a fit.

Each gives the loss (the negative log-likelihood) of a predicted mean, and the slope and curvature
of that loss, which Fisher scoring needs.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from typing import Any, ClassVar

import attrs
import numpy as np

from stt_core.toolkit.distributions import Array

_PENALTY = 1e6  # On the square of a probability's excess over 1, for each trial.
_LARGE_SHAPE = 1e4  # Above this, the terms of the exact formulas for a gamma shape nearly cancel.


def _times_log(count: Array, value: Array) -> Array:
    """Return count·log(value), or 0 for a count of 0. SciPy's xlogy is several times slower."""
    return np.where(count > 0, count * np.log(value), 0.0)


@attrs.frozen(eq=False)
class Family(ABC):
    """The observed responses, with the distribution of their errors.

    In every method, rows run along the last axis. ``mean`` is the model's prediction for each row,
    ``weights`` say how often each row counts, and ``size`` is the negative binomial's size, which
    the other families ignore.

    Attributes:
        observed: The response in each row.
        trials: The number of trials in each row, for binomial errors.
        name: The name by which users choose the family.
        has_scale: Whether a residual variance is estimated as well as the model's parameters.
    """

    observed: Array
    trials: Array | None = None

    name: ClassVar[str]
    has_scale: ClassVar[bool] = False

    @abstractmethod
    def residuals(self, mean: Array, size: Any = None) -> Array:
        """Return residuals that have the same variance in every row."""

    @abstractmethod
    def loss(self, mean: Array, weights: Array, size: Any = None) -> Array:
        """Return the negative log-likelihood, with all its constants."""

    @abstractmethod
    def scoring(self, mean: Array, weights: Array, size: Any = None) -> tuple[Array, Array]:
        """Return, for each row, the loss's slope and its expected curvature in the mean."""


@attrs.frozen(eq=False)
class Counts(Family):
    """Errors of counts, whose variance follows from the mean."""

    @abstractmethod
    def log_density(self, mean: Array, size: Any = None) -> Array:
        """Return the log-likelihood of each row."""

    @abstractmethod
    def variance(self, mean: Array, size: Any = None) -> Array:
        """Return the variance of each row."""

    def residuals(self, mean: Array, size: Any = None) -> Array:
        """Return Pearson residuals. A row that has no variance gets 0."""
        variance = self.variance(mean, size)
        sd = np.sqrt(np.where(variance > 0, variance, np.inf))
        return (self.observed - mean) / sd

    def loss(self, mean: Array, weights: Array, size: Any = None) -> Array:
        log_densities = np.where(weights > 0, self.log_density(mean, size), 0.0)
        return np.asarray(-np.vecdot(log_densities, weights))

    def scoring(self, mean: Array, weights: Array, size: Any = None) -> tuple[Array, Array]:
        variance = self.variance(mean, size)
        precision = weights / np.where(variance > 1e-200, variance, np.inf)
        slope = (mean - self.observed) * precision
        return slope, precision


@attrs.frozen(eq=False)
class NormalErrors(Family):
    """Normal errors. The variance is profiled out, at its maximum-likelihood value."""

    name = "normal"
    has_scale = True

    def residuals(self, mean: Array, size: Any = None) -> Array:
        return self.observed - mean

    def mean_square(self, mean: Array, weights: Array) -> Array:
        """Return the mean squared residual. Even for a perfect fit, it is at least ``rounding``."""
        squares = np.where(weights > 0, self.residuals(mean) ** 2, 0.0)
        return np.asarray(np.vecdot(squares, weights) / weights.sum(axis=-1) + self.rounding)

    @property
    def rounding(self) -> float:
        """A mean square so small that it is only rounding error."""
        return float(1e-18 * np.mean(self.observed**2) + 1e-300)

    def loss(self, mean: Array, weights: Array, size: Any = None) -> Array:
        # n/2·(log(2π·σ²) + 1), where σ² is the mean square.
        log_variance_term = np.log(2 * np.pi * self.mean_square(mean, weights))
        return np.asarray(weights.sum(axis=-1) * (log_variance_term + 1) / 2)

    def scoring(self, mean: Array, weights: Array, size: Any = None) -> tuple[Array, Array]:
        precision = weights / self.mean_square(mean, weights)[..., None]
        slope = -self.residuals(mean) * precision
        return slope, precision


@attrs.frozen(eq=False)
class LognormalErrors(NormalErrors):
    """Normal errors on the log scale, so that the model gives the median response.

    The likelihood is that of the response and not of its log, so its AIC can be compared with
    those of other families.
    """

    name = "lognormal"

    def residuals(self, mean: Array, size: Any = None) -> Array:
        return np.log(self.observed / mean)

    @property
    def rounding(self) -> float:
        return 1e-18

    def loss(self, mean: Array, weights: Array, size: Any = None) -> Array:
        loss_of_logs = super().loss(mean, weights)
        log_jacobian = np.vecdot(weights, np.log(self.observed))
        return np.asarray(loss_of_logs + log_jacobian)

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

    def _half_deviance(self, mean: Array, weights: Array) -> Array:
        """Return half the mean deviance, which is kept just above 0."""
        residuals = np.where(weights > 0, self.residuals(mean), 0.0)
        total = np.vecdot(residuals - np.log1p(residuals), weights)
        return np.asarray(total / weights.sum(axis=-1) + 1e-9)

    def loss(self, mean: Array, weights: Array, size: Any = None) -> Array:
        from scipy.special import gammaln

        half_deviance = self._half_deviance(mean, weights)
        shape = _gamma_shape(half_deviance)
        exact = shape * (1 - np.log(shape)) + gammaln(shape)
        by_stirling = np.log(2 * np.pi / shape) / 2 + 1 / (12 * shape)
        loss_per_row = shape * half_deviance + np.where(shape < _LARGE_SHAPE, exact, by_stirling)
        sum_of_logs = np.vecdot(weights, np.log(self.observed))
        return np.asarray(weights.sum(axis=-1) * loss_per_row + sum_of_logs)

    def scoring(self, mean: Array, weights: Array, size: Any = None) -> tuple[Array, Array]:
        shape = _gamma_shape(self._half_deviance(mean, weights))
        precision = weights * shape[..., None] / mean**2
        slope = (mean - self.observed) * precision
        return slope, precision


def _gamma_shape(half_deviance: Array) -> Array:
    """Return the maximum-likelihood shape k, which solves log(k) - digamma(k) = half_deviance.

    A formula gives it to within 1.5%, and one step of Newton's method refines that.
    """
    from scipy.special import digamma, polygamma

    root = np.sqrt((half_deviance - 3) ** 2 + 24 * half_deviance)
    shape = (3 - half_deviance + root) / (12 * half_deviance)
    mismatch = np.log(shape) - digamma(shape) - half_deviance
    newton_step = mismatch / (1 / shape - polygamma(1, shape))
    return np.where(shape < _LARGE_SHAPE, shape - newton_step, shape)


@attrs.frozen(eq=False)
class PoissonErrors(Counts):
    """Counts whose variance equals their mean."""

    name = "poisson"

    def variance(self, mean: Array, size: Any = None) -> Array:
        return mean

    def log_density(self, mean: Array, size: Any = None) -> Array:
        from scipy.special import gammaln

        count = self.observed
        log_density = _times_log(count, mean) - mean - gammaln(count + 1)
        return np.where(mean >= 0, log_density, np.nan)


@attrs.frozen(eq=False)
class NegativeBinomialErrors(Counts):
    """Overdispersed counts, whose variance is mean + mean²/size."""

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
    """Successes out of a number of trials. The model gives the mean count, not the probability.

    Where every trial succeeded, the best probability may be 1 itself. A probability above 1 then
    gets a steep penalty, and not an infinite loss, so that fits and profiles can move along the
    limit.
    """

    name = "binomial"

    def _probability(self, mean: Array) -> Array:
        """Return the probability of success, or 0 in a row that has no trials."""
        assert self.trials is not None
        return mean / np.where(self.trials > 0, self.trials, np.inf)

    def variance(self, mean: Array, size: Any = None) -> Array:
        probability = self._probability(mean)
        is_uncertain = (probability > 0) & (probability < 1)
        return np.where(is_uncertain, mean * (1 - probability), 0.0)

    def scoring(self, mean: Array, weights: Array, size: Any = None) -> tuple[Array, Array]:
        slope, precision = super().scoring(mean, weights)
        probability = self._probability(mean)
        successes = weights * self.observed
        # The expected curvature is infinite at a probability of 1. So rows near that limit, in
        # which every trial succeeded, take the observed curvature.
        is_near_limit = (self.observed == self.trials) & (probability > 0.9)
        is_below_limit = probability < 1
        is_penalised = probability >= 1
        with np.errstate(all="ignore"):
            penalty_curvature = _PENALTY * successes * is_penalised * (probability / mean) ** 2
            penalty_slope = penalty_curvature * (mean - self.observed)
            slope_near_limit = penalty_slope - successes / mean * is_below_limit
            curvature_near_limit = successes / mean**2 + penalty_curvature
        slope = np.where(is_near_limit, slope_near_limit, slope)
        precision = np.where(is_near_limit, curvature_near_limit, precision)
        return slope, precision

    def log_density(self, mean: Array, size: Any = None) -> Array:
        from scipy.special import gammaln

        assert self.trials is not None
        successes = self.observed
        failures = self.trials - self.observed
        probability = self._probability(mean)
        capped = np.where(failures == 0, np.minimum(probability, 1), probability)
        log_ways = gammaln(self.trials + 1) - gammaln(successes + 1) - gammaln(failures + 1)
        log_density = log_ways + _times_log(successes, capped) + _times_log(failures, 1 - capped)
        penalty = _PENALTY * successes * (probability - capped) ** 2 / 2
        return np.where((capped >= 0) & (capped <= 1), log_density - penalty, np.nan)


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
