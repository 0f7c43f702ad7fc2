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
    """Variation that each process meets at its own level. As a whole, it is the innermost level's.

    Attributes:
        at_level: The variation among each level's means, outermost first.
        acts_at: Each process's level.
        usual: The level of any process that ``acts_at`` does not name.
    """

    at_level: Mapping[str, SpatialVariation]
    acts_at: Mapping[str, str]
    usual: str

    vectorised = True

    @property
    def _innermost(self) -> SpatialVariation:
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
        return self._innermost.names

    @property
    def has_distribution(self) -> bool:
        return self._innermost.has_distribution

    def mean_of(self, name: str) -> Array:
        return self._innermost.mean_of(name)

    def covariance_of(self, first: str, second: str) -> Array:
        return self._innermost.covariance_of(first, second)

    def rule(self, names: Sequence[str], size: int) -> Rule:
        return self._innermost.rule(names, size)

    def draw(self, names: Sequence[str], uniforms: Array) -> dict[str, Array]:
        return self._innermost.draw(names, uniforms)

    @property
    def levels(self) -> tuple[str, ...]:
        return self._innermost.levels

    def level_covariance(self, level: str, first: str, second: str) -> Array:
        return self._innermost.level_covariance(level, first, second)

    def is_proportion(self, name: str) -> bool:
        return self._innermost.is_proportion(name)

    def rescaled(self, means: Values, variances: Values) -> ByProcess:
        """Move the moments. Each level keeps its share of the variance."""
        at_level = {}
        for level, part in self.at_level.items():
            level_variances = {}
            for name, new_total in variances.items():
                old_total = self.covariance_of(name, name)
                divisor = np.where(old_total != 0, old_total, 1)
                level_variances[name] = new_total * part.covariance_of(name, name) / divisor
            at_level[level] = with_moments(part, means, level_variances)
        return attrs.evolve(self, at_level=at_level)

    def bind(self, model: LocalModel) -> ByProcess:
        process_names = dict.fromkeys(process.name for process in model.processes)
        require_known("process in acts_at", self.acts_at, process_names)
        return self

    def map_settings(self, change: Callable[[str, Any], Any]) -> ByProcess:
        parts = {level: part.map_settings(change) for level, part in self.at_level.items()}
        return attrs.evolve(self, at_level=parts)

    @property
    def notes(self) -> tuple[str, ...]:
        notes: list[str] = []
        for part in self.at_level.values():
            notes += part.notes
        return tuple(dict.fromkeys(notes))

    def describe(self) -> dict[str, Any]:
        return {**self._innermost.describe(), "acts_at": self.acts_at}


def variation_by_process(
    levels: Sequence[str],
    acts_at: Mapping[str, str],
    usual: str,
    down_to: Callable[[str], SpatialVariation],
) -> ByProcess:
    """Make a variation in which each process acts at a spatial level of its own.

    Args:
        levels: All the spatial levels, outermost first.
        acts_at: The level of each process, by the process's name.
        usual: The level of any other process.
        down_to: Takes a level, and returns the variation among that level's means.

    Returns:
        A variation whose ``seen_by`` gives each process that of its own level. Its other methods
        describe the innermost level that is used.
    """
    require_known("level for acts_at", acts_at.values(), levels)
    used_levels = {usual, *acts_at.values()}
    at_level = {level: down_to(level) for level in levels if level in used_levels}
    return ByProcess(at_level, acts_at, usual)
