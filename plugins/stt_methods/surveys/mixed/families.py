"""How observations depend on the linear predictor η. Rows with the same η are pooled."""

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


class Dispersion(NamedTuple):
    """An error's variance is ``value`` × mean^``power``: all of a Tweedie's, or beyond Poisson."""

    value: Any
    power: Any


class Expansion(NamedTuple):
    """Each pool's log-likelihood less its constant, its slope in η, and minus its curvature."""

    value: Array
    slope: Array
    weight: Array


@attrs.frozen(eq=False)
class Family(ABC):
    """One variable's rows. ``size`` is each row's effort, trials or standard error."""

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
        """Expand about η (..., batch, pool). The dispersion's arrays are (batch, 1)."""

    @abstractmethod
    def constant(self, dispersion: Dispersion) -> Array | float:
        """Give the part of the log-likelihood that η does not change."""

    @abstractmethod
    def start(self) -> Array:
        """Estimate each pool's η from its own rows."""

    @staticmethod
    def draw(
        mean: Array, size: Array, dispersion: Dispersion, generator: np.random.Generator
    ) -> Array:
        """Simulate observations of a density or a probability."""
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
        return generator.poisson(np.clip(size * mean, 0, 1e15)).astype(float)


@attrs.frozen(eq=False)
class NegativeBinomial(Poisson):
    """Counts with variance mean + dispersion × mean². The rows of a pool have the same effort."""

    has_dispersion = True
    _rows: Array = attrs.field(init=False)
    _distinct: tuple[Array, Array] = attrs.field(init=False)

    def __attrs_post_init__(self) -> None:
        object.__setattr__(self, "_rows", np.bincount(self.pools).astype(float))
        object.__setattr__(self, "_distinct", np.unique(self.observed, return_counts=True))

    def expand(self, predictor: Array, dispersion: Dispersion) -> Expansion:
        mean = self.total_size / self._rows * np.exp(predictor)
        excess = dispersion.value * mean
        shape = self.total + self._rows / dispersion.value
        share = excess / (1 + excess)
        value = self.total * predictor - shape * np.log1p(excess)
        return Expansion(value, self.total - shape * share, shape * share / (1 + excess))

    def constant(self, dispersion: Dispersion) -> Array:
        from scipy.special import gammaln

        (counts, repeats) = self._distinct
        size = 1 / dispersion.value
        ways = gammaln(counts + size) - gammaln(size) - counts * np.log(size)
        return np.asarray(Poisson.constant(self, dispersion) + ways @ repeats)

    @staticmethod
    def draw(
        mean: Array, size: Array, dispersion: Dispersion, generator: np.random.Generator
    ) -> Array:
        effects = generator.gamma(1 / dispersion.value, dispersion.value, mean.shape)
        return Poisson.draw(mean, size * effects, dispersion, generator)


@attrs.frozen(eq=False)
class Tweedie(Family):
    """Amounts with exact zeros: a Poisson number of gamma clumps, with mean effort × exp(η).

    The density is the series of Dunn & Smyth (2005), which is Wright's function. The rows of a pool
    have the same effort.
    """

    has_dispersion = has_power = True
    _rows: Array = attrs.field(init=False)
    _distinct: tuple[Array, Array] = attrs.field(init=False)

    def __attrs_post_init__(self) -> None:
        found = self.observed[self.observed > 0]
        object.__setattr__(self, "_rows", np.bincount(self.pools).astype(float))
        object.__setattr__(self, "_distinct", np.unique(found, return_counts=True))

    def expand(self, predictor: Array, dispersion: Dispersion) -> Expansion:
        (phi, p) = dispersion
        log_mean = predictor + np.log(self.total_size / self._rows)
        seen = self.total * np.exp((1 - p) * log_mean) / phi
        expected = self._rows * np.exp((2 - p) * log_mean) / phi
        value = seen / (1 - p) - expected / (2 - p)
        return Expansion(value, seen - expected, (p - 1) * seen + (2 - p) * expected)

    def constant(self, dispersion: Dispersion) -> Array:
        from scipy.special import log_wright_bessel

        (amounts, repeats) = self._distinct
        (phi, p) = dispersion
        shape = (2 - p) / (p - 1)  # That of one clump.
        argument = (amounts / (phi * (p - 1))) ** shape / (phi * (2 - p))
        logs = log_wright_bessel(shape, 0, argument) - np.log(amounts)
        return np.asarray(np.where(np.isfinite(logs), logs, -np.inf) @ repeats)

    def start(self) -> Array:
        a_little = self.total.mean() / 10
        return np.asarray(np.log((self.total + a_little) / self.total_size))

    @staticmethod
    def draw(
        mean: Array, size: Array, dispersion: Dispersion, generator: np.random.Generator
    ) -> Array:
        (phi, p) = dispersion
        mean = np.clip(size * mean, 0, 1e100)
        clumps = generator.poisson(np.minimum(mean ** (2 - p) / (phi * (2 - p)), 1e15))
        scale = phi * (p - 1) * mean ** (p - 1)
        return np.asarray(generator.gamma(clumps * (2 - p) / (p - 1), scale))


@attrs.frozen(eq=False)
class Binomial(Family):
    """Hits out of a number of trials, whose probability has the logit η."""

    def expand(self, predictor: Array, dispersion: Dispersion) -> Expansion:
        log_miss = -np.logaddexp(0, predictor)
        expected = self.total_size * np.exp(predictor + log_miss)
        value = self.total * predictor + self.total_size * log_miss
        return Expansion(value, self.total - expected, expected * np.exp(log_miss))

    def constant(self, dispersion: Dispersion) -> float:
        from scipy.special import gammaln

        hits = self.observed
        trials = self.size
        return float(np.sum(gammaln(trials + 1) - gammaln(hits + 1) - gammaln(trials - hits + 1)))

    def start(self) -> Array:
        return np.asarray(np.log((self.total + 0.5) / (self.total_size - self.total + 0.5)))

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
