"""Variation split among nested spatial levels."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from functools import cached_property
from itertools import combinations
from typing import Any

import attrs
import numpy as np

from stt_core.errors import InputError, require_known, unknown_name
from stt_core.interfaces.local_model import LocalModel
from stt_core.interfaces.spatial_variation import Occasions, Rule, SpatialVariation
from stt_core.names import Setting
from stt_core.quantities import Array, Values
from stt_core.variation.families import Family, with_distribution
from stt_core.variation.moments import (
    Moments,
    Pairs,
    as_pairs,
    as_settings,
    map_named,
    names_in_key,
    pair_key,
)
from stt_core.variation.pointwise import with_moments
from stt_core.variation.scales import variation_by_process


def component_label(level: str, pair: Sequence[str]) -> Setting:
    """Return the label of one level's covariance, or of its variance if the names are the same."""
    moment = "variance" if pair[0] == pair[1] else "covariance"
    return Setting.of(moment, *pair, level=level)


def _as_components(moments_by_level: Mapping[str, Mapping[Any, Any]]) -> dict[str, Pairs]:
    return {level: _as_level(moments) for level, moments in moments_by_level.items()}


def _as_level(moments: Mapping[Any, Any]) -> Pairs:
    """Convert one level's moments, and key them all by pair. A variance has its name twice."""
    variances = {}
    covariances = {}
    for key, value in moments.items():
        names = names_in_key(key)
        distinct_names = len(set(names))
        if distinct_names == 1:
            variances[names[0]] = value
        elif distinct_names > 1:
            covariances[key] = value
    pairs = {(name, name): variance for name, variance in as_settings(variances).items()}
    return pairs | as_pairs(covariances)


@attrs.frozen
class Nested(SpatialVariation):
    """Variance and covariance components on the natural scale, outermost level first.

    Attributes:
        means: Each variable's regional mean, by name.
        components: For each level, variances by name and covariances by pair, as in
            ``{"site": {"R": 120.0, ("R", "C"): -8.0}, "rock": {"R": 300.0}}``.
        acts_at: The level at which the nonlinearity acts. Levels below it, such as sampling
            error, are left out. By default all count. It may give a level for each process.
        distribution: The shape of the total: a kind such as ``Lognormal``, one for each variable,
            or a ready variation. Without it there are only moments.
    """

    means: dict[str, Any] = attrs.field(converter=as_settings)
    components: dict[str, Pairs] = attrs.field(converter=_as_components)
    acts_at: str | Mapping[str, str] | None = attrs.field(default=None, kw_only=True)
    distribution: Family | Mapping[str, Family] | SpatialVariation | None = attrs.field(
        default=None, kw_only=True
    )
    # An estimator sets these, to be returned by notes, over_occasions, occasions and is_proportion.
    _notes: tuple[str, ...] = attrs.field(default=(), kw_only=True, alias="_notes")
    _over_occasions: SpatialVariation | None = attrs.field(
        default=None, kw_only=True, alias="_over_occasions"
    )
    _in_time: Occasions | None = attrs.field(default=None, kw_only=True, alias="_in_time")
    _proportions: tuple[str, ...] = attrs.field(default=(), kw_only=True, alias="_proportions")

    vectorised = True

    def __attrs_post_init__(self) -> None:
        if isinstance(self.acts_at, str) and self.acts_at not in self.components:
            raise unknown_name("level", self.acts_at, self.components)
        for level, moments in self.components.items():
            for (first, second), value in moments.items():
                require_known(f"variable at level {level}", (first, second), self.means)
                if first == second and np.any(value < 0):
                    raise InputError(f"The {level} variance of {first} cannot be negative.")

    @cached_property
    def _total(self) -> SpatialVariation:
        """The variation over all the levels that count, taken together."""
        if isinstance(self.distribution, SpatialVariation):
            return self.distribution
        variances = {name: self.covariance_of(name, name) for name in self.names}
        covariances = {pair: self.covariance_of(*pair) for pair in combinations(self.names, 2)}
        return with_distribution(Moments(self.means, variances, covariances), self.distribution)

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(self.means)

    @property
    def levels(self) -> tuple[str, ...]:
        levels = tuple(self.components)
        if isinstance(self.acts_at, str):
            return levels[: levels.index(self.acts_at) + 1]
        return levels

    @property
    def all_levels(self) -> tuple[str, ...]:
        return tuple(self.components)

    @property
    def has_distribution(self) -> bool:
        return self.distribution is not None

    @property
    def notes(self) -> tuple[str, ...]:
        return self._notes

    def over_occasions(self) -> SpatialVariation:
        return self._over_occasions or self

    def occasions(self) -> list[Occasions]:
        return [self._in_time] if self._in_time else []

    def mean_of(self, name: str) -> Array:
        return np.asarray(self.means[name])

    def level_covariance(self, level: str, first: str, second: str) -> Array:
        return np.asarray(self.components[level].get(pair_key(first, second), 0.0))

    def covariance_of(self, first: str, second: str) -> Array:
        components = [self.level_covariance(level, first, second) for level in self.levels]
        return np.asarray(sum(components))

    def rule(self, names: Sequence[str], size: int) -> Rule:
        return self._total.rule(names, size)

    def draw(self, names: Sequence[str], uniforms: Array) -> dict[str, Array]:
        return self._total.draw(names, uniforms)

    def is_proportion(self, name: str) -> bool:
        return name in self._proportions or self._total.is_proportion(name)

    def rescaled(self, means: Values, variances: Values) -> SpatialVariation:
        return with_moments(self._total, means, variances)

    def bind(self, model: LocalModel) -> SpatialVariation:
        if not isinstance(self.acts_at, Mapping):
            return self

        def down_to(level: str) -> Nested:
            return attrs.evolve(self, acts_at=level)

        innermost = self.levels[-1]
        by_process = variation_by_process(self.levels, self.acts_at, innermost, down_to)
        return by_process.bind(model)

    def map_settings(self, change: Callable[[str, Any], Any]) -> Nested:
        means = map_named(self.means, change, "mean")
        components = {}
        for level, moments in self.components.items():
            components[level] = {
                pair: change(component_label(level, pair), value) for pair, value in moments.items()
            }
        return attrs.evolve(self, means=means, components=components)

    def describe(self) -> dict[str, Any]:
        return {**self._total.describe(), "levels": self.levels}
