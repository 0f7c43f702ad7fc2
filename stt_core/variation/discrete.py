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
from stt_core.variation.rules import FARTHEST_SCORE, MAX_POINTS


@attrs.frozen
class Discrete(Distribution):
    """A distribution with separate values, such as counts. A subclass writes ``support``."""

    vectorised = True
    is_discrete = True

    @abstractmethod
    def support(self) -> tuple[Array, Array]:
        """List the values that the variable takes.

        Returns:
            The values in rising order along the last axis, and their probabilities. Those need
            only be in proportion: they are scaled to add up to 1.
        """

    @cached_property
    def _rule(self) -> Rule:
        values, weights = np.broadcast_arrays(*self.support())
        probabilities = weights / weights.sum(axis=-1, keepdims=True)
        return Rule({self.name: values}, probabilities, exact=True)

    def rule(self, names: Sequence[str], size: int) -> Rule:
        return self._rule

    def thresholds(self) -> Array:
        """Find where the value steps up.

        Returns:
            The standard normal score of each step from one value to the next, along the last axis.
        """
        from scipy.special import ndtri

        weights = self._rule.weights
        probability_below = np.cumsum(weights, axis=-1)[..., :-1]
        probability_above = np.cumsum(weights[..., ::-1], axis=-1)[..., -2::-1]
        # The smaller of the two tails keeps more digits.
        tail_scores = ndtri(np.minimum(probability_below, probability_above))
        scores = np.where(probability_below < probability_above, tail_scores, -tail_scores)
        return np.asarray(np.clip(scores, -FARTHEST_SCORE, FARTHEST_SCORE))

    def quantile(self, scores: Array) -> Array:
        values = self._rule.points[self.name]
        sweep_shape = np.broadcast_shapes(values.shape[:-1], scores.shape[:-1])

        def over_sweep(array: Array) -> Array:
            return np.broadcast_to(array, (*sweep_shape, array.shape[-1]))

        values = over_sweep(values)
        thresholds = over_sweep(self.thresholds())
        scores = over_sweep(scores)
        quantiles = np.empty(scores.shape)
        for point in np.ndindex(sweep_shape):
            steps_passed = np.searchsorted(thresholds[point], scores[point])
            quantiles[point] = values[point][steps_passed]
        return quantiles


def whole_numbers(name: str, lowest: Any, highest: Any) -> Array:
    """Return the whole numbers that cover ``lowest`` to ``highest``, along a new last axis.

    Over a sweep, every run is as long as the longest. ``name`` is only for the error message.
    """
    ranges = highest - lowest
    width = np.max(ranges) + 1
    fits = width * np.size(ranges) <= MAX_POINTS
    if not fits:
        raise InputError(
            f"{name} takes too many values to add up. For large counts, use a gamma distribution."
        )
    return along_points(np.floor(lowest)) + np.arange(int(width) + 1)


def _count_support(name: str, mean: Any, clumping: Any) -> tuple[Array, Array]:
    """Return the counts and relative probabilities of a negative binomial distribution.

    Its variance is mean + clumping × mean², so with no clumping it is the Poisson.
    """
    sd = np.sqrt(mean + clumping * mean**2)
    lowest = np.maximum(mean - 12 * sd, 0)
    highest = mean + 12 * sd + 50 * (1 + clumping * mean)
    counts = whole_numbers(name, lowest, highest)

    # P(n + 1)/P(n) = mean (1 + clumping n) / ((n + 1)(1 + clumping mean))
    mean = along_points(mean)
    clumping = along_points(clumping)
    n = counts[..., :-1]
    with np.errstate(divide="ignore"):
        log_ratios = np.log(mean * (1 + clumping * n) / ((n + 1) * (1 + clumping * mean)))
    log_weights = np.insert(np.cumsum(log_ratios, axis=-1), 0, 0.0, axis=-1)
    return counts, np.exp(log_weights - log_weights.max(axis=-1, keepdims=True))


@attrs.frozen
class Poisson(Discrete):
    """Counts whose variance equals their mean. No spread need be given."""

    usual_closure = "proportional"
    is_count = True

    def __attrs_post_init__(self) -> None:
        if np.any(self.mean < 0):
            raise InputError(f"The Poisson distribution of {self.name} needs a positive mean.")
        if self._stated_spreads() and not np.allclose(
            super()._variance(), self.mean, rtol=1e-9, atol=0
        ):
            raise InputError(
                f"A Poisson distribution's variance equals its mean, and that of {self.name} does "
                "not. Leave the variance out, or use the negative binomial."
            )

    def _variance(self) -> Any:
        return self.mean

    def support(self) -> tuple[Array, Array]:
        return _count_support(self.name, self.mean, clumping=0.0)


@attrs.frozen
class NegativeBinomial(Discrete):
    """Clumped counts, given ``variance``, ``sd``, ``cv`` or ``size``.

    Attributes:
        size: The clumping parameter k, for which the variance is mean + mean²/k.
    """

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
        extra_variance = np.maximum(self.covariance_of(self.name, self.name) - self.mean, 0)
        clumping = extra_variance / np.where(self.mean == 0, 1, self.mean**2)
        return _count_support(self.name, self.mean, clumping)


@attrs.frozen
class TwoPoint(Discrete):
    """Two kinds of patch, given ``variance``, ``sd`` or ``cv``.

    Attributes:
        p_high: The fraction of patches that have the higher value, strictly between 0 and 1.
    """

    p_high: Any = attrs.field(default=0.5, kw_only=True, converter=as_setting, eq=by_value)

    is_shifted_by_closures = True

    def __attrs_post_init__(self) -> None:
        super().__attrs_post_init__()
        if np.any(self.p_high <= 0) or np.any(self.p_high >= 1):
            raise InputError(f"p_high for {self.name} must lie between 0 and 1.")

    @classmethod
    def between(cls, name: str, low: float, high: float, *, p_high: float = 0.5) -> Self:
        """Make the distribution from its two values, in place of a mean and a spread.

        Args:
            name: The model input that varies.
            low: The lower value.
            high: The higher value.
            p_high: The fraction of patches that have the higher value.

        Returns:
            The distribution, with the mean and variance that those imply.
        """
        if high < low:
            raise InputError(f"For {name}, low ({low:g}) must not exceed high ({high:g}).")
        mean = low + p_high * (high - low)
        variance = p_high * (1 - p_high) * (high - low) ** 2
        return cls(name, mean, variance=variance, p_high=p_high)

    def support(self) -> tuple[Array, Array]:
        p_high = along_points(self.p_high)
        mean = along_points(self.mean)
        gap = np.sqrt(along_points(self._variance()) / (p_high * (1 - p_high)))
        values = mean + gap * (np.array([0.0, 1.0]) - p_high)
        # Empty patches must hold exactly 0, not a rounding error below it.
        values = np.where(np.abs(values) < 1e-14 * np.abs(mean), 0.0, values)
        return values, np.concatenate([1 - p_high, p_high], axis=-1)
