"""Running a variation that knows only single numbers through sweeps, draws and dynamics."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from functools import cached_property
from typing import Any

import attrs
import numpy as np

from stt_core.interfaces.local_model import LocalModel
from stt_core.interfaces.spatial_variation import Measurement, Rule, SpatialVariation
from stt_core.quantities import Array, Values
from stt_core.variation.moments import map_named


def adapted_to_arrays(variation: SpatialVariation) -> SpatialVariation:
    """Return the variation, wrapped in ``Pointwise`` if it holds arrays that it cannot work on."""
    if not variation.takes_arrays and sweep_shape(variation):
        return Pointwise(variation)
    return variation


def with_moments(variation: SpatialVariation, means: Values, variances: Values) -> SpatialVariation:
    """Give any variation new means and variances, even one that takes only single numbers.

    Args:
        variation: The variation to move.
        means: The new means by name, which may be arrays. Variables left out stay as they are.
        variances: The new variances, for the same names.

    Returns:
        Variation of the same kind and with the same correlations, as ``rescaled`` gives it.
    """
    if variation.takes_arrays:
        return variation.rescaled(means, variances)
    return Pointwise(variation).rescaled(means, variances)


def bind_to_model(variation: SpatialVariation, model: LocalModel) -> SpatialVariation:
    """Narrow a variation to what a model uses, and make it ready for any sweep that it holds.

    Args:
        variation: Any variation. A table picks its columns here.
        model: The local model.

    Returns:
        The narrowed variation. If it takes only single numbers but holds arrays, it is wrapped so
        that it is asked about one point at a time.
    """
    return adapted_to_arrays(variation.bind(model))


def sweep_shape(variation: SpatialVariation) -> tuple[int, ...]:
    """Return the shape of a variation's settings; of the largest, if they are not yet lined up."""
    shapes: list[tuple[int, ...]] = [()]

    def record_shape(_label: str, value: Any) -> Any:
        shapes.append(np.shape(value))
        return value

    variation.map_settings(record_shape)
    try:
        return np.broadcast_shapes(*shapes)
    except ValueError:
        return max(shapes)


def number_at(value: Any, shape: tuple[int, ...], point: tuple[int, ...]) -> Any:
    """Return a setting's value at one point of a sweep. A single number is the same at all."""
    if np.ndim(value):
        return float(np.broadcast_to(value, shape)[point])
    return value


def variation_at(
    variation: SpatialVariation, shape: tuple[int, ...], point: tuple[int, ...]
) -> SpatialVariation:
    """Return a variation at one point of a sweep of this shape."""
    return variation.map_settings(lambda _label, value: number_at(value, shape, point))


def stack_rules(rules: Sequence[Rule], shape: tuple[int, ...]) -> Rule:
    """Combine the rules for each point of a sweep into one.

    A short rule is padded by repeating its last point, with no weight.
    """
    longest = max(rule.weights.size for rule in rules)

    def pad_and_stack(arrays: Sequence[Array], mode: Any) -> Array:
        padded = [np.pad(array, (0, longest - len(array)), mode) for array in arrays]
        return np.reshape(padded, (*shape, longest))

    points = {}
    for name in rules[0].points:
        points[name] = pad_and_stack([rule.points[name] for rule in rules], "edge")
    weights = pad_and_stack([rule.weights for rule in rules], "constant")
    return Rule(points, weights, exact=all(rule.exact for rule in rules))


@attrs.frozen(eq=False)
class Pointwise(SpatialVariation):
    """A wrapper that takes arrays, and asks a variation about one point of a sweep at a time.

    Attributes:
        original: The variation, which takes only single numbers.
        means: The means that a closure has moved it to, if any.
        variances: The variances that go with those.
    """

    original: SpatialVariation
    means: Values = attrs.field(factory=dict)
    variances: Values = attrs.field(factory=dict)

    vectorised = True

    @cached_property
    def _shape(self) -> tuple[int, ...]:
        return sweep_shape(self)

    @cached_property
    def _variations(self) -> list[SpatialVariation]:
        """The variation at each point of the sweep, in the order of ``np.ndindex``."""
        variations = []
        for point in np.ndindex(self._shape):
            variation = variation_at(self.original, self._shape, point)
            if self.means:
                means = self._floats_at(self.means, point)
                variances = self._floats_at(self.variances, point)
                variation = _rescale_or_stretch(variation, means, variances)
            variations.append(variation)
        return variations

    def _floats_at(self, moments: Values, point: tuple[int, ...]) -> dict[str, Any]:
        return {
            name: float(number_at(value, self._shape, point)) for name, value in moments.items()
        }

    def _over_sweep(self, moment_of: Callable[[SpatialVariation], Any]) -> Array:
        """Return one moment of the variation at every point, with the sweep's axes first."""
        moments = np.array([moment_of(variation) for variation in self._variations], dtype=float)
        return moments.reshape((*self._shape, *moments.shape[1:]))

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(self.original.names)

    @property
    def has_distribution(self) -> bool:
        return self.original.has_distribution

    def mean_of(self, name: str) -> Array:
        return self._over_sweep(lambda variation: variation.mean_of(name))

    def covariance_of(self, first: str, second: str) -> Array:
        return self._over_sweep(lambda variation: variation.covariance_of(first, second))

    @property
    def levels(self) -> tuple[str, ...]:
        if self.means:
            return ()  # New moments are not split among levels.
        return self.original.levels

    def level_covariance(self, level: str, first: str, second: str) -> Array:
        return self._over_sweep(lambda variation: variation.level_covariance(level, first, second))

    def rule(self, names: Sequence[str], size: int) -> Rule:
        rules = [variation.rule(names, size) for variation in self._variations]
        return stack_rules(rules, self._shape)

    def draw(self, names: Sequence[str], uniforms: Array) -> dict[str, Array]:
        draws = [variation.draw(names, uniforms) for variation in self._variations]
        values = {}
        for name in names:
            values[name] = np.reshape([draw[name] for draw in draws], (*self._shape, -1))
        return values

    def over_occasions(self) -> Pointwise:
        total = self.original.over_occasions()
        if total is self.original:
            return self
        return attrs.evolve(self, original=total)

    def is_proportion(self, name: str) -> bool:
        return self.original.is_proportion(name)

    def rescaled(self, means: Values, variances: Values) -> Pointwise:
        return Pointwise(self.original, {**self.means, **means}, {**self.variances, **variances})

    @property
    def measured(self) -> tuple[Measurement, ...]:
        return self.original.measured

    @property
    def notes(self) -> tuple[str, ...]:
        return self.original.notes

    def map_settings(self, change: Callable[[str, Any], Any]) -> Pointwise:
        return Pointwise(
            self.original.map_settings(change),
            map_named(self.means, change, "mean"),
            map_named(self.variances, change, "variance"),
        )

    def describe(self) -> dict[str, Any]:
        return self.original.describe()


def _rescale_or_stretch(
    variation: SpatialVariation, means: Values, variances: Values
) -> SpatialVariation:
    """Use the variation's own ``rescaled`` if it has one and all variances are above 0.

    Otherwise its values are shifted and stretched.
    """
    defines_rescaled = type(variation).rescaled is not SpatialVariation.rescaled
    if defines_rescaled and all(variance > 0 for variance in variances.values()):
        return variation.rescaled(means, variances)
    return _Stretched(variation, means, variances)


def shifted_and_stretched(
    values: Array, old_mean: Any, old_variance: Any, mean: Any, variance: Any
) -> Array:
    """Give values a new mean and variance, and keep the shape of their distribution.

    Args:
        values: One value for each patch, along the last axis.
        old_mean: Their present mean. Each moment may be an array over the leading axes.
        old_variance: Their present variance. If it is 0, all values become the new mean.
        mean: The new mean.
        variance: The new variance.

    Returns:
        shift + stretch × values. The shift can take values below 0.
    """
    stretch = np.asarray(np.sqrt(variance / np.where(old_variance > 0, old_variance, np.inf)))
    shift = mean - old_mean * stretch
    # A pure stretch must leave empty patches at exactly 0.
    shift = np.where(np.abs(shift) < 1e-13 * np.abs(mean), 0.0, shift)
    return np.asarray(shift[..., None] + stretch[..., None] * values)


@attrs.frozen(eq=False)
class _Stretched(SpatialVariation):
    """A variation with the shape and correlations of ``original``, and new moments."""

    original: SpatialVariation
    means: Values
    variances: Values

    def _move(self, name: str, values: Array) -> Array:
        if name not in self.means:
            return values
        old_mean = self.original.mean_of(name)
        old_variance = self.original.covariance_of(name, name)
        return shifted_and_stretched(
            values, old_mean, old_variance, self.means[name], self.variances[name]
        )

    def _move_all(self, values_by_name: Mapping[str, Array]) -> dict[str, Array]:
        return {name: self._move(name, values) for name, values in values_by_name.items()}

    def _stretch(self, name: str) -> float:
        """Return the factor by which a variable's deviations from its mean are multiplied."""
        moved_unit_interval = self._move(name, np.array([0.0, 1.0]))
        return float(np.diff(moved_unit_interval)[0])

    @property
    def names(self) -> tuple[str, ...]:
        return self.original.names

    def mean_of(self, name: str) -> Array:
        return np.asarray(self.means.get(name, self.original.mean_of(name)))

    def covariance_of(self, first: str, second: str) -> Array:
        stretch = self._stretch(first) * self._stretch(second)
        return np.asarray(self.original.covariance_of(first, second) * stretch)

    def rule(self, names: Sequence[str], size: int) -> Rule:
        rule = self.original.rule(names, size)
        return attrs.evolve(rule, points=self._move_all(rule.points))

    def draw(self, names: Sequence[str], uniforms: Array) -> dict[str, Array]:
        return self._move_all(self.original.draw(names, uniforms))
