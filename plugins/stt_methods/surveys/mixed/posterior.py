"""A finding whose draws have been made from a mixed model's posterior."""

from __future__ import annotations

from collections.abc import Iterator, Mapping

import numpy as np

from stt_core import Declaration, Finding, SpatialVariation
from stt_core.toolkit import Array, Numbers, Values
from stt_methods.surveys.mixed.importance import Sample

DRAW_METHOD = (
    "the mixed model's posterior, under half-t priors on standard deviations (Gelman 2006) and LKJ "
    "ones on any correlations (Lewandowski et al. 2009), by adaptive importance sampling (Cornuet "
    "et al. 2012)"
)
FOR_COUNTS = "Skaug & Fournier 2006; Cox & Reid 1987; Liu & Pierce 1994"


class Posterior(Finding):
    """The ``original`` finding, with its numbers at each draw of a sample."""

    vectorised = True

    def __init__(self, original: Finding, sample: Sample, drawn: Mapping[str, Array]) -> None:
        super().__init__(original.result, original.numbers, units=original.units)
        self._original, self._sample, self._drawn = original, sample, drawn

    def variation(self, numbers: Numbers) -> SpatialVariation | None:
        return self._original.variation(numbers)

    def declaration(self) -> Declaration | None:
        return self._original.declaration()

    def draw(self, count: int, generator: np.random.Generator, earlier: Values) -> Numbers:
        made = len(self._sample.draws)
        chosen = generator.choice(made, count, replace=count > made)
        return {name: values[chosen] for name, values in self._drawn.items()}

    @property
    def draw_method(self) -> str:
        moved = ", and then Metropolis steps (Gilks & Berzuini 2001)" * bool(self._sample.was_moved)
        return f"{DRAW_METHOD}, with an effective size of {self._sample.effective_size:.0f}{moved}"

    def interval_warnings(self, resampled: bool) -> Iterator[str]:
        yield from self._original.interval_warnings(resampled)
        if self._sample.was_moved:
            yield (
                f"Importance sampling had an effective size of {self._sample.effective_size:.0f}, "
                "so its draws were moved by Metropolis steps. Check the intervals under another "
                "seed."
            )
