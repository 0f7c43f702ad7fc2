"""The inputs that all patches share, year after year."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import attrs
import numpy as np

from stt_core import SpatialVariation
from stt_core.toolkit.distributions import Array
from stt_methods.landscapes.occasions import uniform_sets, years_at_once

_AT_ONCE = 2**16  # Values of an input that stay in the processor's cache.


@attrs.define(eq=False)
class Series:
    """Recorded values in their order, and the ``drawn`` inputs from sets of years.

    Attributes:
        replicates: If given, values have an axis for those, and one of length 1 for the patches.
        for_patches: Once it has restarted, the source of what is new in each patch each year.
    """

    variation: SpatialVariation
    drawn: Sequence[str]
    recorded: Mapping[str, Array]
    generator: np.random.Generator
    replicates: int | None
    for_patches: np.random.Generator | None = None
    _year: int = 0
    _draws: Iterator[dict[str, Any]] | None = None

    def next_year(self) -> dict[str, Any]:
        """Give each input's value in the next year."""
        self._draws = self._draws or self._each_draw()
        year = self._year
        self._year += 1
        played = {name: values[year % len(values)] for name, values in self.recorded.items()}
        if self.drawn:
            return next(self._draws) | played
        return played

    def restart(self) -> dict[str, Any]:
        """Draw this year anew, from a stream that does not depend on how many years have passed."""
        self.generator, self.for_patches = self.generator.spawn(2)
        self._draws = None
        self._year -= 1
        return self.next_year()

    def _each_draw(self) -> Iterator[dict[str, Any]]:
        names = self.drawn
        count = self.replicates or 1
        each = years_at_once(self.replicates)
        size = np.broadcast(
            *self.variation.draw(names, np.full((1, len(names)), 0.5)).values()
        ).size
        while True:
            uniforms = uniform_sets(count, each, len(names), self.generator, bool(self.replicates))
            by_year = uniforms.reshape(count, each, -1).swapaxes(0, 1)
            for years in np.array_split(by_year, min(-(-each * count * size // _AT_ONCE), each)):
                drawn = self.variation.draw(names, years.reshape(-1, len(names)))
                for at in range(0, len(years) * count, count):
                    own: Any = (..., slice(at, at + count), None) if self.replicates else at
                    yield {name: np.array(values[own]) for name, values in drawn.items()}
