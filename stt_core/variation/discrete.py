"""Distributions on a countable set of values, whose averages are plain sums."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Sequence
from functools import cached_property
from typing import Any, Self

import attrs
import numpy as np

from stt_core.errors import InputError
from stt_core.interfaces.spatial_variation import Rule
from stt_core.quantities import Array, as_setting, by_value
from stt_core.variation.distributions import Distribution, along_points, spread_field
from stt_core.variation.rules import MAX_POINTS


@attrs.frozen
class Discrete(Distribution):
    """A distribution with separate values, such as counts. A subclass writes ``support``."""

    vectorised = True
    is_discrete = True

    @abstractmethod
    def support(self) -> tuple[Array, Array]:
        """Return the values in rising order along the last axis, and their probabilities."""

    @cached_property
    def _rule(self) -> Rule:
        values, weights = np.broadcast_arrays(*self.support())
        return Rule({self.name: values}, weights / weights.sum(axis=-1, keepdims=True), exact=True)

    def rule(self, names: Sequence[str], size: int) -> Rule:
        return self._rule

    def thresholds(self) -> Array:
        """Return the normal scores at which the value steps up."""
        from scipy.special import ndtri

        weights = self._rule.weights
        below = np.cumsum(weights, axis=-1)[..., :-1]
        above = np.cumsum(weights[..., ::-1], axis=-1)[..., -2::-1]
        scores = np.where(below < above, 1, -1) * ndtri(np.minimum(below, above))
        return np.asarray(np.clip(scores, -30, 30))

    def quantile(self, scores: Array) -> Array:
        values = self._rule.points[self.name]
        thresholds = self.thresholds()
        sweep = np.broadcast_shapes(values.shape[:-1], scores.shape[:-1])
        values, thresholds, scores = (
            np.broadcast_to(a, (*sweep, a.shape[-1])) for a in (values, thresholds, scores)
        )
        result = np.empty(scores.shape)
        for at in np.ndindex(sweep):
            result[at] = values[at][np.searchsorted(thresholds[at], scores[at])]
        return result


def whole_numbers(name: str, lowest: Any, highest: Any) -> Array:
    """Runs of consecutive numbers, all as long as the longest."""
    width = np.max(highest - lowest) + 1
    if not width * np.size(highest - lowest) <= MAX_POINTS:
        raise InputError(
            f"{name} takes too many values to add up. For large counts, use a gamma distribution."
        )
    return along_points(np.floor(lowest)) + np.arange(int(width) + 1)


def _counts(name: str, mean: Any, excess: Any) -> tuple[Array, Array]:
    """Give the negative binomial with variance mean + excess × mean². No excess is the Poisson."""
    sd = np.sqrt(mean + excess * mean**2)
    values = whole_numbers(
        name, np.maximum(mean - 12 * sd, 0), mean + 12 * sd + 50 * (1 + excess * mean)
    )
    mean = along_points(mean)
    excess = along_points(excess)
    counts = values[..., :-1]
    with np.errstate(divide="ignore"):
        ratios = np.log(mean * (1 + excess * counts) / ((counts + 1) * (1 + excess * mean)))
    logs = np.insert(np.cumsum(ratios, axis=-1), 0, 0.0, axis=-1)
    return values, np.exp(logs - logs.max(axis=-1, keepdims=True))


@attrs.frozen
class Poisson(Discrete):
    """Counts whose variance equals their mean."""

    usual_closure = "proportional"
    is_count = True

    def __attrs_post_init__(self) -> None:
        if np.any(self.mean < 0):
            raise InputError(f"The Poisson distribution of {self.name} needs a positive mean.")
        stated = any(getattr(self, field) is not None for field in self._spreads)
        if stated and not np.allclose(super()._variance(), self.mean, rtol=1e-9, atol=0):
            raise InputError(
                f"A Poisson distribution's variance equals its mean, and that of {self.name} does "
                "not. Leave the variance out, or use the negative binomial."
            )

    def _variance(self) -> Any:
        return self.mean

    def support(self) -> tuple[Array, Array]:
        return _counts(self.name, self.mean, 0.0)


@attrs.frozen
class NegativeBinomial(Discrete):
    """Clumped counts, given ``variance``, ``sd``, ``cv`` or ``size`` (k in mean + mean²/k)."""

    size: Any = spread_field()

    _spreads = (*Distribution._spreads, "size")
    _positive = True
    usual_closure = "negbin"
    is_count = True

    def _variance(self) -> Any:
        if self.size is None:
            return super()._variance()
        return self.mean + self.mean**2 / self.size

    def covariance_of(self, first: str, second: str) -> Array:
        if np.any(self._variance() < self.mean * (1 - 1e-12)):
            raise InputError(
                f"The negative binomial distribution of {self.name} needs a variance of at least "
                "its mean. For less, use a gamma distribution."
            )
        return super().covariance_of(first, second)

    def support(self) -> tuple[Array, Array]:
        extra = np.maximum(self.covariance_of(self.name, self.name) - self.mean, 0)
        return _counts(self.name, self.mean, extra / np.where(self.mean == 0, 1, self.mean**2))


@attrs.frozen
class TwoPoint(Discrete):
    """Two kinds of patch, of which the fraction ``p_high`` has the higher value."""

    p_high: Any = attrs.field(default=0.5, kw_only=True, converter=as_setting, eq=by_value)

    is_shifted_by_closures = True

    def __attrs_post_init__(self) -> None:
        super().__attrs_post_init__()
        if np.any(self.p_high <= 0) or np.any(self.p_high >= 1):
            raise InputError(f"p_high for {self.name} must lie between 0 and 1.")

    @classmethod
    def between(cls, name: str, low: float, high: float, *, p_high: float = 0.5) -> Self:
        """Give the two values themselves."""
        if high < low:
            raise InputError(f"For {name}, low ({low:g}) must not exceed high ({high:g}).")
        variance = p_high * (1 - p_high) * (high - low) ** 2
        return cls(name, low + p_high * (high - low), variance=variance, p_high=p_high)

    def support(self) -> tuple[Array, Array]:
        p = along_points(self.p_high)
        mean = along_points(self.mean)
        gap = np.sqrt(along_points(self._variance()) / (p * (1 - p)))
        values = mean + gap * (np.array([0.0, 1.0]) - p)
        # Empty patches must hold exactly 0, not a rounding error below it.
        values = np.where(np.abs(values) < 1e-14 * np.abs(mean), 0.0, values)
        return values, np.concatenate([1 - p, p], axis=-1)
