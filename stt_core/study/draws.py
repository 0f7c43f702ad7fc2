"""The draws of an answer, and the one function that turns draws into an interval."""

from __future__ import annotations

from collections.abc import Collection, Iterator, Sequence

import attrs
import numpy as np
import xarray as xr
from numpy.typing import NDArray

from stt_core.quantities import Array

_FEWEST = 10


def central_interval(draws: Array, level: float) -> Array:
    """Turn draws (candidate, draw, ...) into the ends (..., bound) of an interval.

    Each candidate has the central quantiles of the draws that are not NaN, and the interval spans
    them all. It is NaN where the first candidate, which is the best, has too few draws.
    """
    ordered = np.sort(np.moveaxis(draws, 1, -1))  # NaN goes last.
    counts = (~np.isnan(ordered)).sum(axis=-1, keepdims=True)
    indices = np.array([1 - level, 1 + level]) / 2 * np.maximum(counts - 1, 0)
    below = indices.astype(int)
    low, high = (
        np.take_along_axis(ordered, at, -1) for at in (below, np.ceil(indices).astype(int))
    )
    with np.errstate(invalid="ignore"):
        between = np.where(np.isinf(low), low, low + (indices - below) * (high - low))
    ends = np.where(counts >= _FEWEST, between, np.nan)
    widest = np.stack([np.fmin.reduce(ends[..., 0]), np.fmax.reduce(ends[..., 1])], axis=-1)
    return np.where(np.isnan(ends[0]), np.nan, widest)


@attrs.frozen(eq=False)
class Draws:
    """One variable on every draw, under every supported candidate, and perhaps in every group.

    Attributes:
        values: The axes are candidate, draw, any group, and then the variable's own. The first
            candidate is the best. A draw that failed, or that lacks the answer, is NaN.
        candidates: Their names. The best is always called ``""``.
        numbers: Which of the study's draws these are.
    """

    values: Array
    candidates: Sequence[str]
    numbers: NDArray[np.int_]

    @property
    def best(self) -> Array:
        """The best candidate's draws (draw, ...)."""
        return np.asarray(self.values[0])

    def under(self, candidate: str) -> Draws:
        """Keep one candidate's draws."""
        return Draws(self.values[[self.candidates.index(candidate)]], [candidate], self.numbers)

    def interval(self, level: float) -> Array:
        """Give the ends (..., bound), which span the candidates."""
        return central_interval(self.values, level)

    def aligned(self, own: xr.DataArray, like: xr.DataArray) -> Draws:
        """Move from the labels of the variable ``own`` to those of ``like``, with NaN for gaps."""
        values = self.values
        for axis, dim in enumerate(own.dims, start=2):
            labels = own[dim].values.tolist()
            indices = [
                labels.index(one) if one in labels else -1 for one in like[dim].values.tolist()
            ]
            padding = [(0, int(at == axis)) for at in range(values.ndim)]
            values = np.pad(values, padding, constant_values=np.nan).take(indices, axis)
        return attrs.evolve(self, values=values)

    @classmethod
    def of_groups(cls, groups: Sequence[Draws]) -> Draws:
        """Stack groups. One that does not support some candidate has its best in that place."""
        names = list(dict.fromkeys(name for one in groups for name in one.candidates))
        fewest = min(groups, key=lambda one: len(one.numbers)).numbers
        stacked = []
        for one in groups:
            indices = [
                one.candidates.index(name) if name in one.candidates else 0 for name in names
            ]
            stacked.append(one.values[indices, : len(fewest)])
        return cls(np.stack(stacked, axis=2), names, fewest)

    def differences(self, shared: Collection[str]) -> Iterator[Draws]:
        """Give each group less every group, changing one fit at a time to a rival candidate.

        A candidate in ``shared`` comes from a fit that all the groups share, so it changes in both.
        """
        pairs = [(at, at) for at, name in enumerate(self.candidates) if not at or name in shared]
        own = [at for at, name in enumerate(self.candidates) if at and name not in shared]
        pairs += [(at, 0) for at in own] + [(0, at) for at in own]
        first, second = np.transpose(pairs)
        names = [self.candidates[max(pair)] for pair in pairs]
        others = self.values[second]
        for group in range(self.values.shape[2]):
            yield Draws(self.values[:, :, [group]][first] - others, names, self.numbers)
