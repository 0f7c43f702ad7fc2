"""How observations depend on the linear predictor η. Rows with the same η are pooled."""

from __future__ import annotations

from abc import ABC, abstractmethod
from typing import ClassVar, NamedTuple

import attrs
import numpy as np

from stt_core.toolkit import Array, Codes

LARGEST_SIZE = 1e4
"""A negative binomial of this size is as good as Poisson."""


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
    total: Array = attrs.field(init=False)
    total_size: Array = attrs.field(init=False)

    @total.default
    def _total(self) -> Array:
        return np.bincount(self.pools, self.observed).astype(float)

    @total_size.default
    def _total_size(self) -> Array:
        return np.bincount(self.pools, self.size).astype(float)

    @abstractmethod
    def expand(self, predictor: Array, dispersion: Array) -> Expansion:
        """Expand about η (..., batch, pool). ``dispersion`` is (batch, 1)."""

    @abstractmethod
    def constant(self, dispersion: Array) -> Array | float:
        """Give the part of the log-likelihood that η does not change."""

    @abstractmethod
    def start(self) -> Array:
        """Estimate each pool's η from its own rows."""

    @staticmethod
    def draw(
        predictor: Array, size: Array, dispersion: float, generator: np.random.Generator
    ) -> Array:
        """Simulate counts."""
        raise NotImplementedError


@attrs.frozen(eq=False)
class Normal(Family):
    """Values with known standard errors. Each row is a pool of its own."""

    is_normal = True

    def expand(self, predictor: Array, dispersion: Array) -> Expansion:
        weight, residual = self.total_size**-2, self.total - predictor
        slope = weight * residual
        return Expansion(-slope * residual / 2, slope, np.broadcast_to(weight, slope.shape))

    def constant(self, dispersion: Array) -> float:
        return -float(np.log(2 * np.pi * self.size**2).sum()) / 2

    def start(self) -> Array:
        return self.total


@attrs.frozen(eq=False)
class Poisson(Family):
    """Counts whose mean is effort × exp(η)."""

    def expand(self, predictor: Array, dispersion: Array) -> Expansion:
        mean = self.total_size * np.exp(predictor)
        return Expansion(self.total * predictor - mean, self.total - mean, mean)

    def constant(self, dispersion: Array) -> Array | float:
        from scipy.special import gammaln

        return float(np.sum(self.observed * np.log(self.size) - gammaln(self.observed + 1)))

    def start(self) -> Array:
        return np.asarray(np.log((self.total + 0.5) / self.total_size))

    @staticmethod
    def draw(
        predictor: Array, size: Array, dispersion: float, generator: np.random.Generator
    ) -> Array:
        return generator.poisson(np.minimum(size * np.exp(predictor), 1e15)).astype(float)


@attrs.frozen(eq=False)
class NegativeBinomial(Poisson):
    """Counts with variance mean + dispersion × mean². The rows of a pool have the same effort."""

    has_dispersion = True
    _rows: Array = attrs.field(init=False)
    _distinct: tuple[Array, Array] = attrs.field(init=False)

    def __attrs_post_init__(self) -> None:
        object.__setattr__(self, "_rows", np.bincount(self.pools).astype(float))
        object.__setattr__(self, "_distinct", np.unique(self.observed, return_counts=True))

    def expand(self, predictor: Array, dispersion: Array) -> Expansion:
        mean = self.total_size / self._rows * np.exp(predictor)
        excess, shape = dispersion * mean, self.total + self._rows / dispersion
        share = excess / (1 + excess)
        value = self.total * predictor - shape * np.log1p(excess)
        return Expansion(value, self.total - shape * share, shape * share / (1 + excess))

    def constant(self, dispersion: Array) -> Array:
        from scipy.special import gammaln

        (counts, repeats), size = self._distinct, 1 / dispersion
        ways = gammaln(counts + size) - gammaln(size) - counts * np.log(size)
        return np.asarray(Poisson.constant(self, dispersion) + ways @ repeats)

    @staticmethod
    def draw(
        predictor: Array, size: Array, dispersion: float, generator: np.random.Generator
    ) -> Array:
        effects = generator.gamma(1 / dispersion, dispersion, predictor.shape)
        return Poisson.draw(predictor, size * effects, dispersion, generator)


@attrs.frozen(eq=False)
class Binomial(Family):
    """Hits out of a number of trials, whose probability has the logit η."""

    def expand(self, predictor: Array, dispersion: Array) -> Expansion:
        log_miss = -np.logaddexp(0, predictor)
        expected = self.total_size * np.exp(predictor + log_miss)
        value = self.total * predictor + self.total_size * log_miss
        return Expansion(value, self.total - expected, expected * np.exp(log_miss))

    def constant(self, dispersion: Array) -> float:
        from scipy.special import gammaln

        hits, trials = self.observed, self.size
        return float(np.sum(gammaln(trials + 1) - gammaln(hits + 1) - gammaln(trials - hits + 1)))

    def start(self) -> Array:
        return np.asarray(np.log((self.total + 0.5) / (self.total_size - self.total + 0.5)))

    @staticmethod
    def draw(
        predictor: Array, size: Array, dispersion: float, generator: np.random.Generator
    ) -> Array:
        return generator.binomial(size.astype(int), 1 / (1 + np.exp(-predictor))).astype(float)


FAMILIES: dict[str, type[Family]] = {
    "poisson": Poisson,
    "negbin": NegativeBinomial,
    "binomial": Binomial,
}
