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
from stt_core.quantities import Array, Values, split_names
from stt_core.variation.families import Family, with_distribution
from stt_core.variation.moments import Moments, Pairs, as_pairs, as_settings, map_named, pair_key
from stt_core.variation.pointwise import with_moments
from stt_core.variation.scales import variation_by_process


def component_label(level: str, pair: Sequence[str]) -> Setting:
    """Label one level's variance or covariance."""
    return Setting.of("variance" if pair[0] == pair[1] else "covariance", *pair, level=level)


def _as_components(given: Mapping[str, Mapping[Any, Any]]) -> dict[str, Pairs]:
    components = {}
    for level, entries in given.items():
        keys = {key: split_names(key) if isinstance(key, str) else key for key in entries}
        single = {names[0]: entries[key] for key, names in keys.items() if len(set(names)) == 1}
        pairs = {key: entries[key] for key, names in keys.items() if len(set(names)) > 1}
        variances = {(name, name): value for name, value in as_settings(single).items()}
        components[level] = {**variances, **as_pairs(pairs)}
    return components


@attrs.frozen
class Nested(SpatialVariation):
    """Variance and covariance components on the natural scale, outermost level first.

    Attributes:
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
        for level, entries in self.components.items():
            for (first, second), value in entries.items():
                require_known(f"variable at level {level}", (first, second), self.means)
                if first == second and np.any(value < 0):
                    raise InputError(f"The {level} variance of {first} cannot be negative.")

    @cached_property
    def _total(self) -> SpatialVariation:
        if isinstance(self.distribution, SpatialVariation):
            return self.distribution
        moments = Moments(
            self.means,
            {name: self.covariance_of(name, name) for name in self.names},
            {pair: self.covariance_of(*pair) for pair in combinations(self.names, 2)},
        )
        return with_distribution(moments, self.distribution)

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
        return np.asarray(sum(self.level_covariance(at, first, second) for at in self.levels))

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
        levels = self.levels
        scales = variation_by_process(
            levels, self.acts_at, levels[-1], lambda at: attrs.evolve(self, acts_at=at)
        )
        return scales.bind(model)

    def map_settings(self, change: Callable[[str, Any], Any]) -> Nested:
        return attrs.evolve(
            self,
            means=map_named(self.means, change, "mean"),
            components={
                level: {
                    pair: change(component_label(level, pair), value)
                    for pair, value in entries.items()
                }
                for level, entries in self.components.items()
            },
        )

    def describe(self) -> dict[str, Any]:
        return {**self._total.describe(), "levels": self.levels}
