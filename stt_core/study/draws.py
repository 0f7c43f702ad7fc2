"""The draws of an answer, and the one function that turns draws into an interval.

This is the last stage of every interval. ``intervals.py`` labels the sampler's output as ``Draws``,
and ``central_interval`` takes their quantiles. Differences between groups, or between the values of
a sweep, are taken draw by draw and get their intervals from the same function.
"""

from __future__ import annotations

from collections.abc import Collection, Iterator, Mapping, Sequence

import attrs
import numpy as np
import xarray as xr
from numpy.typing import NDArray

from stt_core.checks import Check
from stt_core.errors import InputError
from stt_core.numerics.progress import require_memory
from stt_core.quantities import BOUNDS, Array
from stt_core.result import add_warnings
from stt_core.study.specification import Averaging
from stt_core.variable_roles import VariableRole, with_companion

BEST = ""
"""What the best candidate is called, among the candidates that an interval spans."""

_FEWEST_FOR_AN_INTERVAL = 10


def central_interval(draws: Array, level: float) -> Array:
    """Turn draws (candidate, draw, ...) into the ends (..., bound) of an interval.

    Each candidate has the central quantiles of the draws that are not NaN, and the interval spans
    them all. It is NaN where the first candidate, which is the best, has too few draws.
    """
    ordered = np.sort(np.moveaxis(draws, 1, -1))  # NaN goes last.
    counts = (~np.isnan(ordered)).sum(axis=-1, keepdims=True)
    probabilities = np.array([1 - level, 1 + level]) / 2

    # A quantile lies on the straight line between the two draws that are nearest to it in rank.
    ranks = probabilities * np.maximum(counts - 1, 0)
    rank_below = ranks.astype(int)
    rank_above = np.ceil(ranks).astype(int)
    below = np.take_along_axis(ordered, rank_below, -1)
    above = np.take_along_axis(ordered, rank_above, -1)
    with np.errstate(invalid="ignore"):
        interpolated = below + (ranks - rank_below) * (above - below)
    quantiles = np.where(np.isinf(below), below, interpolated)
    ends = np.where(counts >= _FEWEST_FOR_AN_INTERVAL, quantiles, np.nan)

    lowest = np.fmin.reduce(ends[..., 0])
    highest = np.fmax.reduce(ends[..., 1])
    widest = np.stack([lowest, highest], axis=-1)
    return np.where(np.isnan(ends[0]), np.nan, widest)


@attrs.frozen(eq=False)
class Draws:
    """One variable on every draw, under every supported candidate, and perhaps in every group.

    Attributes:
        values: The axes are candidate, draw, any group, and then the variable's own. The first
            candidate is the best. A draw that failed, or that lacks the answer, is NaN.
        candidates: Their names. The best is always called ``""``.
        numbers: Which of the study's draws these are, counted from 0.
    """

    values: Array
    candidates: Sequence[str]
    numbers: NDArray[np.int_]

    def interval(self, level: float) -> Array:
        """Return the ends (..., bound) of the interval, which spans the candidates."""
        return central_interval(self.values, level)

    @property
    def best(self) -> Array:
        """The best candidate's draws (draw, ...)."""
        return np.asarray(self.values[0])

    def for_candidate(self, candidate: str) -> Draws:
        """Keep one candidate's draws."""
        index = self.candidates.index(candidate)
        return Draws(self.values[[index]], [candidate], self.numbers)

    def under(self, candidate: str) -> Draws:
        """The same as ``for_candidate``."""
        return self.for_candidate(candidate)

    def aligned(self, own: xr.DataArray, like: xr.DataArray) -> Draws:
        """Move the draws to another variable's labels, with NaN for any that they lack.

        Args:
            own: The variable that these are the draws of.
            like: A variable with the same dimensions, and the labels that are wanted.

        Returns:
            The draws, with the shape of ``like`` after their first two axes.
        """
        values = self.values
        for axis, dim in enumerate(own.dims, start=2):
            labels = own[dim].values.tolist()
            wanted = like[dim].values.tolist()
            # A label that is lacking takes a last entry of NaN, which is added for it.
            indices = [labels.index(label) if label in labels else -1 for label in wanted]
            padding = [(0, 0)] * values.ndim
            padding[axis] = (0, 1)
            values = np.pad(values, padding, constant_values=np.nan).take(indices, axis)
        return attrs.evolve(self, values=values)

    @classmethod
    def of_groups(cls, groups: Sequence[Draws]) -> Draws:
        """Stack groups. One that does not support some candidate has its best in that place."""
        candidates = []
        for group in groups:
            for name in group.candidates:
                if name not in candidates:
                    candidates.append(name)
        numbers = min((group.numbers for group in groups), key=len)
        values = []
        for group in groups:
            supported = group.candidates
            indices = [supported.index(name) if name in supported else 0 for name in candidates]
            values.append(group.values[indices, : len(numbers)])
        return cls(np.stack(values, axis=2), candidates, numbers)

    def differences(self, shared: Collection[str]) -> Iterator[Draws]:
        """Yield each group less every group, changing one fit at a time to a rival candidate.

        A candidate in ``shared`` comes from a fit that all the groups share, so it changes in both.
        """
        best = 0
        in_both = [best]
        in_either = []
        for index, name in enumerate(self.candidates[1:], start=1):
            if name in shared:
                in_both.append(index)
            else:
                in_either.append(index)
        # The candidates on the two sides of each subtraction.
        at_best = [best] * len(in_either)
        left = in_both + in_either + at_best
        right = in_both + at_best + in_either
        names = [self.candidates[index] for index in in_both + in_either + in_either]

        all_groups = self.values[right]
        for group in range(self.values.shape[2]):
            this_group = self.values[:, :, [group]][left]
            yield Draws(this_group - all_groups, names, self.numbers)


@attrs.frozen(eq=False)
class Answer:
    """A result, and the draws of each of its variables that has an interval."""

    result: xr.Dataset
    draws: Mapping[str, Draws] = attrs.field(factory=dict)


def with_draws(result: xr.Dataset, draws: Mapping[str, Draws]) -> xr.Dataset:
    """Add each variable's draws as ``X_draws``, and any rivals' as ``candidate_X_draws``."""
    if "draw" in result.variables:
        raise InputError("keep_draws uses the name 'draw'. Rename that column or dimension.")
    notes = []
    for name, variable_draws in draws.items():
        dims = result[name].dims
        values = np.moveaxis(variable_draws.values, 1, -1)
        best_draws = xr.Variable((*dims, "draw"), values[0])
        result = with_companion(result, VariableRole("draws", name), best_draws)
        result = result.assign_coords(draw=variable_draws.numbers)

        rivals = variable_draws.candidates[1:]
        if not rivals:
            continue
        best_name = result.candidate.values[0] if "candidate" in result.dims else "best"
        labels = {"candidate": np.array([best_name, *rivals], dtype=str)}
        by_candidate = xr.DataArray(values, labels, ("candidate", *dims, "draw"))
        result = with_companion(result, VariableRole("candidate draws", name), by_candidate)
        note = (
            "X_draws are those of the best candidate alone, while the intervals span several. "
            "For a quantity of your own, span candidate_X_draws in the same way."
        )
        notes.append(Check.failed("", note, key="keep_draws"))
    return add_warnings(result, notes)


def with_differences(
    result: xr.Dataset,
    name: str,
    dims: Sequence[str],
    draws: Draws,
    averaging: Averaging,
    shared: Collection[str],
) -> xr.Dataset:
    """Add the differences in a variable between all points of a grid, with their intervals.

    Args:
        result: The stacked results of some groups, or of a sweep's values.
        name: The variable.
        dims: The grid's dimensions. The differences also get an ``other_`` dimension for each.
        draws: The variable's draws, with the whole grid along the one axis for groups.
        averaging: It has the level, and says whether to keep the draws.
        shared: As in ``Draws.differences``.
    """
    variable = result.variables[name].transpose(*dims, ...)
    other_dims = [f"other_{dim}" for dim in dims]
    grid_shape = variable.shape[: len(dims)]
    inner_shape = variable.shape[len(dims) :]
    all_dims = (*dims, *other_dims, *variable.dims[len(dims) :])
    shape = (*grid_shape, *grid_shape, *inner_shape)
    point_count = draws.values.shape[2]
    if averaging.keep_draws:
        task = f"Keeping the draws of the differences among {point_count} results"
        require_memory(3.0 * draws.best.size * point_count, task, "Leave out keep_draws.")

    ends = []
    best_draws = []
    with np.errstate(invalid="ignore"):
        for difference_draws in draws.differences(shared):
            ends.append(difference_draws.interval(averaging.level))
            if averaging.keep_draws:
                best_draws.append(np.moveaxis(difference_draws.best, 0, -1))
        by_point = variable.values.reshape(point_count, *inner_shape)
        differences = np.reshape(by_point[:, None] - by_point, shape)

    difference = VariableRole("difference", name)
    result = with_companion(result, difference, xr.Variable(all_dims, differences))
    intervals = xr.Variable((*all_dims, "bound"), np.reshape(ends, (*shape, 2)))
    result = with_companion(result, VariableRole("interval", difference.name), intervals)
    if best_draws and "draw" in result.dims:
        values = np.reshape(best_draws, (*shape, len(draws.numbers)))
        labelled = xr.DataArray(values, {"draw": draws.numbers}, (*all_dims, "draw"))
        result = with_companion(result, VariableRole("draws", difference.name), labelled)
    labels = {other: result[dim].values for other, dim in zip(other_dims, dims, strict=True)}
    return result.assign_coords({**labels, "bound": BOUNDS})
