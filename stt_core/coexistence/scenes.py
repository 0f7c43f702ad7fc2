"""Running residents to stationarity, with an invader at zero abundance among them."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import attrs
import numpy as np

from stt_core.coexistence.community import Community
from stt_core.errors import InputError
from stt_core.quantities import Array
from stt_core.variation.rules import sobol_sets

LANDSCAPES = 10
"""Independent landscapes that run side by side. Their spread is the Monte Carlo error."""

_BLOCK = 24  # Years between checks. Cycles of most short periods average out over it.
_PILED_UP = 0.02  # The share of all invaders that one patch may hold.


def draw_environments(
    community: Community, patches: int, generator: np.random.Generator
) -> dict[str, Array]:
    """Quasi-random environments (landscape, patch), which cover the distribution evenly."""
    if not 100 * LANDSCAPES <= patches <= 20_000_000:
        raise InputError(f"Use from {100 * LANDSCAPES} to 20,000,000 patches, not {patches}.")
    names, each = community.environment.names, patches // LANDSCAPES
    sets = sobol_sets(LANDSCAPES, each, len(names), generator)
    uniforms = np.concatenate([points[:each] for points in sets])
    drawn = community.environment.draw(names, uniforms)
    return {name: values.reshape(LANDSCAPES, each) for name, values in drawn.items()}


@attrs.define(eq=False)
class Scene:
    """The changing state of a community. The invader's entry is its relative density."""

    community: Community
    environment: dict[str, Array]
    densities: dict[str, Array]
    invader: str | None
    generator: np.random.Generator
    years: int = 0

    @classmethod
    def begin(
        cls, community: Community, environment: dict[str, Array], invader: str | None, seed: Any
    ) -> Scene:
        """Every species spread evenly."""
        shape = next(iter(environment.values())).shape
        densities = {
            name: np.full(shape, 1.0 if name == invader else species.initial)
            for name, species in community.species.items()
        }
        return cls(community, environment, densities, invader, np.random.default_rng(seed))

    @property
    def residents(self) -> dict[str, Array]:
        return {name: value for name, value in self.densities.items() if name != self.invader}

    def responses(self) -> dict[str, Any]:
        """This year's environmental and competitive responses."""
        return self.community.responses(self.environment, self.residents)

    def step(self) -> Array:
        """Pass a year, and return each species' regional log growth (species, landscape)."""
        responses, growth = self.responses(), []
        for name, density in self.densities.items():
            after = self.community.next_year(name, responses, density)
            mean = np.maximum(after.mean(axis=1), 1e-300)
            growth.append(np.log(mean / np.maximum(density.mean(axis=1), 1e-300)))
            self.densities[name] = after / mean[:, None] if name == self.invader else after
        if self.community.redraw:
            order = self.generator.permutation(next(iter(self.environment.values())).shape[1])
            self.environment = {k: np.take(v, order, axis=1) for k, v in self.environment.items()}
        self.years += 1
        return np.array(growth)

    @property
    def best_patch_share(self) -> float:
        """The share of a landscape's invaders in its fullest patch, averaged over landscapes."""
        density = self.densities[self.invader or ""]
        return float(np.mean(density.max(axis=1) / np.maximum(density.sum(axis=1), 1e-300)))

    @property
    def piled_up(self) -> bool:
        """Whether the invader's growth rests on a single patch."""
        patches = self.densities[self.invader or ""].shape[1]
        return bool(self.best_patch_share > max(_PILED_UP, 20 / patches))

    def settle(self, most_years: int) -> tuple[bool, list[str]]:
        """Run until residents and the invader's growth stop drifting. Name any that die out."""
        lost, previous, calm = [], np.inf, 0
        while self.years < most_years and calm < 2:
            blocks = np.mean([self.step() for _ in range(_BLOCK)], axis=0)
            growth = dict(zip(self.densities, blocks, strict=True))
            invader = growth.pop(self.invader or "")
            drifts = [*growth.values(), *([] if self.piled_up else [invader - previous])]
            calm = calm + 1 if _indistinct(drifts) else 0
            previous = invader
            for name, density in self.residents.items():
                if density.mean() < 1e-9 * self.community.species[name].initial:
                    lost.append(name)
                    del self.densities[name]
                    calm = 0
        return calm == 2, lost


def _indistinct(drifts: Sequence[Array]) -> bool:
    """Whether each is 0, to within rounding or the scatter among landscapes."""
    for drift in drifts:
        if not np.isfinite(drift).all():
            return False
        if abs(drift.mean()) > 1e-10 + 3 * drift.std(ddof=1) / np.sqrt(len(drift)):
            return False
    return True
