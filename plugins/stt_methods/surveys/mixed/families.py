"""Error families: how observations depend on the linear predictor η.

Rows that have the same η form a *pool*, and enter the likelihood through their totals.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from typing import Any, ClassVar, NamedTuple

import attrs
import numpy as np

from stt_core.toolkit.columns import Codes
from stt_core.toolkit.distributions import Array

LARGEST_SIZE = 1e4
"""A negative binomial of this size is as good as Poisson."""

POWERS = 1.05, 1.99
"""The limits of a Tweedie's power. At 1 it would be Poisson, and at 2 gamma."""

_LARGEST_POISSON_MEAN = 1e15  # NumPy cannot draw from one that is very much larger.


class Dispersion(NamedTuple):
    """The parameters of an error variance, ``value`` × mean^``power``.

    That is the whole variance of a Tweedie, and what a negative binomial has beyond Poisson.
    """

    value: Any
    power: Any


class Expansion(NamedTuple):
    """Each pool's log-likelihood to second order in η.

    Attributes:
        value: The log-likelihood, less the part that η does not change.
        slope: Its first derivative.
        weight: Minus its second derivative.
    """

    value: Array
    slope: Array
    weight: Array


class _Tally(NamedTuple):
    """The distinct observations, and how many rows have each."""

    values: Array
    repeats: Codes


def _tally(observed: Array) -> _Tally:
    return _Tally(*np.unique(observed, return_counts=True))


@attrs.frozen(eq=False)
class Family(ABC):
    """The likelihood of one variable's rows.

    Attributes:
        observed: Each row's value.
        size: Each row's effort, number of trials or standard error.
        pools: Each row's pool.
        total, total_size: The sums of ``observed`` and of ``size`` in each pool.
    """

    observed: Array
    size: Array
    pools: Codes

    is_normal: ClassVar[bool] = False
    has_dispersion: ClassVar[bool] = False
    has_power: ClassVar[bool] = False
    total: Array = attrs.field(init=False)
    total_size: Array = attrs.field(init=False)

    @total.default
    def _total(self) -> Array:
        return np.bincount(self.pools, self.observed).astype(float)

    @total_size.default
    def _total_size(self) -> Array:
        return np.bincount(self.pools, self.size).astype(float)

    @abstractmethod
    def expand(self, predictor: Array, dispersion: Dispersion) -> Expansion:
        """Expand the log-likelihood about η (..., batch, pool). Dispersions are (batch, 1)."""

    @abstractmethod
    def constant(self, dispersion: Dispersion) -> Array | float:
        """Return the part of the log-likelihood that η does not change."""

    @abstractmethod
    def start(self) -> Array:
        """Return a first estimate of each pool's η, from that pool's rows alone."""

    @staticmethod
    def draw(
        mean: Array, size: Array, dispersion: Dispersion, generator: np.random.Generator
    ) -> Array:
        """Simulate observations, given each row's mean density or probability, and its size."""
        raise NotImplementedError


@attrs.frozen(eq=False)
class Normal(Family):
    """Values with known standard errors. Each row is a pool of its own."""

    is_normal = True

    def expand(self, predictor: Array, dispersion: Dispersion) -> Expansion:
        weight = self.total_size**-2
        residual = self.total - predictor
        slope = weight * residual
        return Expansion(-slope * residual / 2, slope, np.broadcast_to(weight, slope.shape))

    def constant(self, dispersion: Dispersion) -> float:
        return -float(np.log(2 * np.pi * self.size**2).sum()) / 2

    def start(self) -> Array:
        return self.total


@attrs.frozen(eq=False)
class Poisson(Family):
    """Counts whose mean is effort × exp(η)."""

    def expand(self, predictor: Array, dispersion: Dispersion) -> Expansion:
        mean = self.total_size * np.exp(predictor)
        return Expansion(self.total * predictor - mean, self.total - mean, mean)

    def constant(self, dispersion: Dispersion) -> Array | float:
        from scipy.special import gammaln

        return float(np.sum(self.observed * np.log(self.size) - gammaln(self.observed + 1)))

    def start(self) -> Array:
        return np.asarray(np.log((self.total + 0.5) / self.total_size))

    @staticmethod
    def draw(
        mean: Array, size: Array, dispersion: Dispersion, generator: np.random.Generator
    ) -> Array:
        expected = np.clip(size * mean, 0, _LARGEST_POISSON_MEAN)
        return generator.poisson(expected).astype(float)


@attrs.frozen(eq=False)
class NegativeBinomial(Poisson):
    """Counts with variance mean + dispersion × mean². The rows of a pool have the same effort."""

    has_dispersion = True
    _row_counts: Array = attrs.field(init=False)
    _tally: _Tally = attrs.field(init=False)

    def __attrs_post_init__(self) -> None:
        object.__setattr__(self, "_row_counts", np.bincount(self.pools).astype(float))
        object.__setattr__(self, "_tally", _tally(self.observed))

    def expand(self, predictor: Array, dispersion: Dispersion) -> Expansion:
        mean = self.total_size / self._row_counts * np.exp(predictor)
        excess = dispersion.value * mean  # The variance over the mean, less 1.
        shape = self.total + self._row_counts / dispersion.value
        share = excess / (1 + excess)
        value = self.total * predictor - shape * np.log1p(excess)
        return Expansion(value, self.total - shape * share, shape * share / (1 + excess))

    def constant(self, dispersion: Dispersion) -> Array:
        from scipy.special import gammaln

        counts, repeats = self._tally
        k = 1 / dispersion.value
        # The log of Γ(y + k) / (Γ(k) k^y), for each count y.
        log_coefficients = gammaln(counts + k) - gammaln(k) - counts * np.log(k)
        return np.asarray(Poisson.constant(self, dispersion) + log_coefficients @ repeats)

    @staticmethod
    def draw(
        mean: Array, size: Array, dispersion: Dispersion, generator: np.random.Generator
    ) -> Array:
        multipliers = generator.gamma(1 / dispersion.value, dispersion.value, mean.shape)
        return Poisson.draw(mean, size * multipliers, dispersion, generator)


@attrs.frozen(eq=False)
class Tweedie(Family):
    """Amounts with exact zeros: a Poisson number of gamma clumps, with mean effort × exp(η).

    The density is the series of Dunn & Smyth (2005), which is Wright's function. The variance is
    phi × mean^p. The rows of a pool have the same effort.
    """

    has_dispersion = True
    has_power = True
    _row_counts: Array = attrs.field(init=False)
    _tally: _Tally = attrs.field(init=False)

    def __attrs_post_init__(self) -> None:
        object.__setattr__(self, "_row_counts", np.bincount(self.pools).astype(float))
        object.__setattr__(self, "_tally", _tally(self.observed[self.observed > 0]))

    def expand(self, predictor: Array, dispersion: Dispersion) -> Expansion:
        phi, p = dispersion
        log_mean = predictor + np.log(self.total_size / self._row_counts)
        observed_term = self.total * np.exp((1 - p) * log_mean) / phi
        expected_term = self._row_counts * np.exp((2 - p) * log_mean) / phi
        value = observed_term / (1 - p) - expected_term / (2 - p)
        weight = (p - 1) * observed_term + (2 - p) * expected_term
        return Expansion(value, observed_term - expected_term, weight)

    def constant(self, dispersion: Dispersion) -> Array:
        from scipy.special import log_wright_bessel

        amounts, repeats = self._tally
        phi, p = dispersion
        clump_shape = (2 - p) / (p - 1)
        argument = (amounts / (phi * (p - 1))) ** clump_shape / (phi * (2 - p))
        log_series = log_wright_bessel(clump_shape, 0, argument) - np.log(amounts)
        return np.asarray(np.where(np.isfinite(log_series), log_series, -np.inf) @ repeats)

    def start(self) -> Array:
        offset = self.total.mean() / 10  # It keeps the log of an empty pool finite.
        return np.asarray(np.log((self.total + offset) / self.total_size))

    @staticmethod
    def draw(
        mean: Array, size: Array, dispersion: Dispersion, generator: np.random.Generator
    ) -> Array:
        phi, p = dispersion
        mean = np.clip(size * mean, 0, 1e100)
        expected_clumps = mean ** (2 - p) / (phi * (2 - p))
        clumps = generator.poisson(np.minimum(expected_clumps, _LARGEST_POISSON_MEAN))
        clump_scale = phi * (p - 1) * mean ** (p - 1)
        return np.asarray(generator.gamma(clumps * (2 - p) / (p - 1), clump_scale))


@attrs.frozen(eq=False)
class Binomial(Family):
    """Hits out of a number of trials, whose probability has the logit η."""

    def expand(self, predictor: Array, dispersion: Dispersion) -> Expansion:
        log_miss = -np.logaddexp(0, predictor)  # log(1 - probability)
        expected = self.total_size * np.exp(predictor + log_miss)
        value = self.total * predictor + self.total_size * log_miss
        return Expansion(value, self.total - expected, expected * np.exp(log_miss))

    def constant(self, dispersion: Dispersion) -> float:
        from scipy.special import gammaln

        hits = self.observed
        trials = self.size
        return float(np.sum(gammaln(trials + 1) - gammaln(hits + 1) - gammaln(trials - hits + 1)))

    def start(self) -> Array:
        misses = self.total_size - self.total
        return np.asarray(np.log((self.total + 0.5) / (misses + 0.5)))

    @staticmethod
    def draw(
        mean: Array, size: Array, dispersion: Dispersion, generator: np.random.Generator
    ) -> Array:
        return generator.binomial(size.astype(int), mean.clip(0, 1)).astype(float)


FAMILIES: dict[str, type[Family]] = {
    "poisson": Poisson,
    "negbin": NegativeBinomial,
    "binomial": Binomial,
    "tweedie": Tweedie,
}
