"""Results with their intervals, and with the draws that those came from."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import attrs
import numpy as np
import xarray as xr

from stt_core.analysis.draws import Question, Variable
from stt_core.analysis.intervals import Intervals, Uncertainty
from stt_core.quantities import BOUNDS, Array
from stt_core.result import add_warnings, with_inputs


class Parts(dict[str, xr.Dataset]):
    """Results by name. It is a plain dict, which a notebook can tell from others."""


@attrs.define(eq=False)
class Answered:
    """The parts of an analysis by name, and each variable's draws (draw, ...)."""

    results: dict[str, xr.Dataset]
    draws: dict[Variable, Array] = attrs.field(factory=dict)

    def _places(self, question: Question) -> Iterator[tuple[Variable, xr.DataArray, slice]]:
        start = 0
        for part, name in question.asks:
            value = self.results[part][name]
            yield (part, name), value, slice(start, start := start + value.size)

    def add_intervals(
        self,
        uncertainty: Uncertainty,
        questions: Sequence[Question],
        others: Sequence[Question] = (),
    ) -> list[Intervals]:
        """Give each number an ``_interval``, and each yes or no a ``_share``.

        ``others`` are asked on the same draws, and their intervals are returned.
        """
        every = uncertainty.intervals(*questions, *others)
        for question, found in zip(questions, every, strict=False):
            for (part, name), value, own in self._places(question):
                result = self.results[part]
                if value.dtype == bool:
                    added = {f"{name}_share": (value.dims, found.means[own].reshape(value.shape))}
                else:
                    ends = value.values[..., None] + found.ends[own].reshape(*value.shape, 2)
                    added = {f"{name}_interval": ((*value.dims, "bound"), ends)}
                    offsets = found.draws[:, own].reshape(len(found.draws), *value.shape)
                    self.draws[part, name] = value.values + offsets
                self.results[part] = result.assign(added)
            for part in dict.fromkeys(part for part, _ in question.asks):
                result = with_inputs(
                    self.results[part], intervals=uncertainty.describe(found.failed)
                )
                result = result.assign_coords(bound=BOUNDS).assign_attrs(
                    seed=uncertainty.settings.seed
                )
                self.results[part] = add_warnings(result, uncertainty.doubts(found.failed))
        return every[len(questions) :]

    def span(self, question: Question, rival: Intervals) -> None:
        """Widen a question's intervals, so that they hold those under another candidate."""
        for (part, name), value, own in self._places(question):
            if value.dtype != bool:
                interval = self.results[part][f"{name}_interval"]
                theirs = (rival.estimate[:, None] + rival.ends)[own].reshape(interval.shape)
                lower = np.fmin(interval.values[..., 0], theirs[..., 0])
                upper = np.fmax(interval.values[..., 1], theirs[..., 1])
                widest = np.where(interval.isnull(), np.nan, np.stack([lower, upper], axis=-1))
                self.results[part][f"{name}_interval"] = interval.copy(data=widest)

    def lacks_some(self, question: Question, rival: Intervals) -> bool:
        """Whether another candidate has nothing in the place of one of these answers."""
        main = next(self._places(question))
        return bool((np.isfinite(main[1].values).ravel() & np.isnan(rival.estimate[main[2]])).any())
