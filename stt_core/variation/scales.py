"""Variation in which each process acts at a spatial level of its own."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import attrs
import numpy as np

from stt_core.errors import require_known
from stt_core.interfaces.local_model import LocalModel
from stt_core.interfaces.spatial_variation import Rule, SpatialVariation
from stt_core.quantities import Array, Values
from stt_core.variation.pointwise import with_moments


@attrs.frozen(eq=False)
class ByProcess(SpatialVariation):
    """The variation among each level's means, outermost first. As a whole, it is the innermost's.

    Attributes:
        acts_at: Each process's level. Those that are not named act at ``usual``.
    """

    at_level: Mapping[str, SpatialVariation]
    acts_at: Mapping[str, str]
    usual: str

    vectorised = True

    @property
    def _whole(self) -> SpatialVariation:
        return list(self.at_level.values())[-1]

    def seen_by(self, process: str) -> SpatialVariation:
        return self.at_level[self.acts_at.get(process, self.usual)]

    def over_occasions(self) -> ByProcess:
        parts = {level: part.over_occasions() for level, part in self.at_level.items()}
        is_same = all(parts[level] is part for level, part in self.at_level.items())
        if is_same:
            return self
        return attrs.evolve(self, at_level=parts)

    @property
    def names(self) -> tuple[str, ...]:
        return self._whole.names

    @property
    def has_distribution(self) -> bool:
        return self._whole.has_distribution

    def mean_of(self, name: str) -> Array:
        return self._whole.mean_of(name)

    def covariance_of(self, first: str, second: str) -> Array:
        return self._whole.covariance_of(first, second)

    def rule(self, names: Sequence[str], size: int) -> Rule:
        return self._whole.rule(names, size)

    def draw(self, names: Sequence[str], uniforms: Array) -> dict[str, Array]:
        return self._whole.draw(names, uniforms)

    @property
    def levels(self) -> tuple[str, ...]:
        return self._whole.levels

    def level_covariance(self, level: str, first: str, second: str) -> Array:
        return self._whole.level_covariance(level, first, second)

    def is_proportion(self, name: str) -> bool:
        return self._whole.is_proportion(name)

    def rescaled(self, means: Values, variances: Values) -> ByProcess:
        """Move the moments. Each level keeps its share of the variance."""

        def move(part: SpatialVariation) -> SpatialVariation:
            own = {}
            for name, variance in variances.items():
                whole = self.covariance_of(name, name)
                own[name] = variance * part.covariance_of(name, name) / np.where(whole, whole, 1)
            return with_moments(part, means, own)

        return attrs.evolve(self, at_level={k: move(part) for k, part in self.at_level.items()})

    def bind(self, model: LocalModel) -> ByProcess:
        names = dict.fromkeys(process.name for process in model.processes)
        require_known("process in acts_at", self.acts_at, names)
        return self

    def map_settings(self, change: Callable[[str, Any], Any]) -> ByProcess:
        parts = {level: part.map_settings(change) for level, part in self.at_level.items()}
        return attrs.evolve(self, at_level=parts)

    @property
    def notes(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys(note for one in self.at_level.values() for note in one.notes))

    def describe(self) -> dict[str, Any]:
        return {**self._whole.describe(), "acts_at": self.acts_at}


def variation_by_process(
    levels: Sequence[str],
    acts_at: Mapping[str, str],
    usual: str,
    down_to: Callable[[str], SpatialVariation],
) -> ByProcess:
    """Split by process. ``down_to`` gives the variation among one level's means."""
    require_known("level for acts_at", acts_at.values(), levels)
    used = [level for level in levels if level in (usual, *acts_at.values())]
    return ByProcess({level: down_to(level) for level in used}, acts_at, usual)
