"""Running a variation that knows only single numbers through sweeps, draws and dynamics."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any

import attrs
import numpy as np

from stt_core.interfaces.local_model import LocalModel
from stt_core.interfaces.spatial_variation import Measurement, Rule, SpatialVariation
from stt_core.quantities import Array, Values
from stt_core.variation.moments import map_named


def on_arrays(variation: SpatialVariation) -> SpatialVariation:
    """Adapt a variation if it holds arrays that it cannot work on."""
    if not variation.takes_arrays and sweep_shape(variation):
        return Pointwise(variation)
    return variation


def with_moments(variation: SpatialVariation, means: Values, variances: Values) -> SpatialVariation:
    """Do as ``rescaled`` does, for any variation and for arrays of moments."""
    able = variation if variation.takes_arrays else Pointwise(variation)
    return able.rescaled(means, variances)


def bind_to_model(variation: SpatialVariation, model: LocalModel) -> SpatialVariation:
    """Narrow a variation to a model, ready for any sweep that it holds."""
    return on_arrays(variation.bind(model))


def sweep_shape(variation: SpatialVariation) -> tuple[int, ...]:
    """Return the shape of a variation's settings; of the largest, if they are not yet lined up."""
    shapes: list[tuple[int, ...]] = [()]

    def note(_label: str, value: Any) -> Any:
        shapes.append(np.shape(value))
        return value

    variation.map_settings(note)
    try:
        return np.broadcast_shapes(*shapes)
    except ValueError:
        return max(shapes)


def number_at(value: Any, shape: tuple[int, ...], place: tuple[int, ...]) -> Any:
    """Return one point of a setting that may be swept."""
    if np.ndim(value):
        return float(np.broadcast_to(value, shape)[place])
    return value


def variation_at(
    variation: SpatialVariation, shape: tuple[int, ...], place: tuple[int, ...]
) -> SpatialVariation:
    """Return one point of a swept variation."""
    return variation.map_settings(lambda _label, value: number_at(value, shape, place))


def stack_rules(rules: Sequence[Rule], shape: tuple[int, ...]) -> Rule:
    """Return one rule for each point of a sweep, as a single rule. Padding has no weight."""
    longest = max(rule.weights.size for rule in rules)

    def stacked(arrays: Sequence[Array], mode: Any) -> Array:
        padded = [np.pad(array, (0, longest - len(array)), mode) for array in arrays]
        return np.reshape(padded, (*shape, longest))

    points = {n: stacked([rule.points[n] for rule in rules], "edge") for n in rules[0].points}
    weights = stacked([rule.weights for rule in rules], "constant")
    return Rule(points, weights, all(rule.exact for rule in rules))


@attrs.frozen(eq=False)
class Pointwise(SpatialVariation):
    """Asks ``original`` about one point of a sweep at a time.

    ``means`` and ``variances`` are where a closure has moved it to, if anywhere.
    """

    original: SpatialVariation
    means: Values = attrs.field(factory=dict)
    variances: Values = attrs.field(factory=dict)

    vectorised = True

    @cached_property
    def _shape(self) -> tuple[int, ...]:
        return sweep_shape(self)

    @cached_property
    def _points(self) -> list[SpatialVariation]:
        shape = self._shape
        points = []
        for place in np.ndindex(shape):
            point = variation_at(self.original, shape, place)
            means = {k: float(number_at(v, shape, place)) for k, v in self.means.items()}
            variances = {k: float(number_at(v, shape, place)) for k, v in self.variances.items()}
            points.append(_follow(point, means, variances) if means else point)
        return points

    def _each(self, ask: Callable[[SpatialVariation], Any]) -> Array:
        answers = np.array([ask(point) for point in self._points], dtype=float)
        return answers.reshape((*self._shape, *answers.shape[1:]))

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(self.original.names)

    @property
    def has_distribution(self) -> bool:
        return self.original.has_distribution

    def mean_of(self, name: str) -> Array:
        return self._each(lambda point: point.mean_of(name))

    def covariance_of(self, first: str, second: str) -> Array:
        return self._each(lambda point: point.covariance_of(first, second))

    @property
    def levels(self) -> tuple[str, ...]:
        return () if self.means else self.original.levels

    def level_covariance(self, level: str, first: str, second: str) -> Array:
        return self._each(lambda point: point.level_covariance(level, first, second))

    def rule(self, names: Sequence[str], size: int) -> Rule:
        return stack_rules([point.rule(names, size) for point in self._points], self._shape)

    def draw(self, names: Sequence[str], uniforms: Array) -> dict[str, Array]:
        drawn = [point.draw(names, uniforms) for point in self._points]
        return {n: np.reshape([one[n] for one in drawn], (*self._shape, -1)) for n in names}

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


def _follow(point: SpatialVariation, means: Values, variances: Values) -> SpatialVariation:
    """Follow the mean in the variation's own way, if it has one and there is any variance."""
    has_own_way = type(point).rescaled is not SpatialVariation.rescaled
    if has_own_way and all(variance > 0 for variance in variances.values()):
        return point.rescaled(means, variances)
    return _Stretched(point, means, variances)


def shifted_and_stretched(
    values: Array, old_mean: Any, old_variance: Any, mean: Any, variance: Any
) -> Array:
    """Give values (along the last axis) a new mean and variance, and keep their shape."""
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
        old = self.original.mean_of(name), self.original.covariance_of(name, name)
        return shifted_and_stretched(values, *old, self.means[name], self.variances[name])

    def _stretch(self, name: str) -> float:
        return float(np.diff(self._move(name, np.array([0.0, 1.0])))[0])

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
        return attrs.evolve(rule, points={n: self._move(n, x) for n, x in rule.points.items()})

    def draw(self, names: Sequence[str], uniforms: Array) -> dict[str, Array]:
        return {n: self._move(n, x) for n, x in self.original.draw(names, uniforms).items()}
