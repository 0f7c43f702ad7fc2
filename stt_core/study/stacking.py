"""Putting the results of groups, or of a sweep's values, together as one."""

from __future__ import annotations

import math
from collections.abc import Collection, Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
import xarray as xr

from stt_core.numerics.progress import require_memory
from stt_core.quantities import BOUNDS
from stt_core.study.draws import Draws
from stt_core.study.specification import Averaging
from stt_core.variable_roles import VariableRole, with_companion

Place: TypeAlias = Mapping[str, int | slice]
"""A position, or some positions, along each of a grid's dimensions."""


def stacked(parts: Sequence[tuple[Place, xr.Dataset]], sizes: Mapping[str, int]) -> xr.Dataset:
    """Put each part in its place, with the grid's dimensions first, and leave gaps empty.

    Each of the parts' own dimensions gets all the labels that any part has. A part has a dimension
    of the grid only if its place there is a slice.
    """
    own = [_labels_of(part, sizes) for _, part in parts]
    labels = {
        dim: pd.unique(np.concatenate([one[dim] for one in own if dim in one]))
        for dim in dict.fromkeys(dim for one in own for dim in one)
    }
    found: dict[Any, list[tuple[Place, dict[Any, Any], xr.Variable]]] = {}
    for (place, part), one in zip(parts, own, strict=True):
        positions = {dim: _positions(one[dim], labels[dim]) for dim in one}
        for name, variable in part.variables.items():
            found.setdefault(name, []).append((place, positions, variable))

    coords = {}
    variables = {}
    lengths = {dim: len(one) for dim, one in labels.items()}
    names = {name for _, part in parts for name in part.coords}
    for name, pieces in found.items():
        if name not in names:
            variables[name] = _filled(pieces, sizes, lengths)
        elif sizes.keys().isdisjoint(pieces[0][2].dims):
            # Labels such as a term's process are kept from whichever part has that term.
            coords[name] = _filled(pieces[::-1], {}, lengths)
    return xr.Dataset(variables, coords)


def _labels_of(part: xr.Dataset, grid: Collection[str]) -> dict[Any, Any]:
    return {
        dim: part.variables[dim].values if dim in part.variables else np.arange(size)
        for dim, size in part.sizes.items()
        if dim not in grid
    }


def _positions(own: Any, every: Any) -> Any:
    """Give where some labels lie among all; or None, if they are all of them in order."""
    if np.array_equal(own, every):
        return None
    return pd.Index(every).get_indexer(own)


def _filled(
    pieces: Sequence[tuple[Place, Mapping[Any, Any], xr.Variable]],
    sizes: Mapping[str, int],
    lengths: Mapping[Any, int],
) -> xr.Variable:
    dims = list(dict.fromkeys(d for *_, variable in pieces for d in variable.dims if d in lengths))
    shape = (*sizes.values(), *(lengths[dim] for dim in dims))
    kind = np.result_type(*{variable.dtype for *_, variable in pieces})
    require_memory(1.2 * math.prod(shape), "Putting the results together", "Use fewer values.")
    values = np.zeros(shape, kind)
    is_set = np.zeros(shape, bool)
    for place, positions, variable in pieces:
        outer = tuple(place[dim] for dim in sizes)
        order = (*(dim for dim in sizes if isinstance(place[dim], slice)), *dims)
        lined_up: Any = variable
        array = (lined_up if variable.dims == order else lined_up.set_dims(order)).values
        inner: Any = ()
        if any(positions.get(dim) is not None for dim in dims):
            each = (positions.get(dim) if dim in variable.dims else None for dim in dims)
            pairs = zip(each, dims, strict=True)
            inner = np.ix_(*(np.arange(lengths[d]) if at is None else at for at, d in pairs))
        values[*outer, ...][..., *inner] = array
        is_set[*outer, ...][..., *inner] = True
    if kind.kind not in "bU" and not is_set.all():
        values = np.where(is_set, values, np.array("NaT", kind) if kind.kind in "mM" else np.nan)
    return xr.Variable((*sizes, *dims), values, pieces[0][2].attrs)


def with_differences(
    result: xr.Dataset,
    name: str,
    dims: Sequence[str],
    draws: Draws,
    averaging: Averaging,
    shared: Collection[str],
) -> xr.Dataset:
    """Take a variable at each point of a grid from that at each other one, draw by draw.

    The ``draws`` have the grid along one axis, before the variable's others. ``shared`` is as in
    ``Draws.differences``.
    """
    value = result.variables[name].transpose(*dims, ...)
    others = [f"other_{dim}" for dim in dims]
    grid = value.shape[: len(dims)]
    count = draws.values.shape[2]
    ends = []
    kept = []
    every = (*dims, *others, *value.dims[len(dims) :])
    shape = (*grid, *value.shape)
    if averaging.keep_draws:
        what = f"Keeping the draws of the differences among {count} results"
        require_memory(3.0 * draws.best.size * count, what, "Leave out keep_draws.")
    with np.errstate(invalid="ignore"):
        for own in draws.differences(shared):
            ends.append(own.interval(averaging.level))
            if averaging.keep_draws:
                kept += [np.moveaxis(own.best, 0, -1)]
        flat = value.values.reshape(count, *value.shape[len(dims) :])
        differences = xr.Variable(every, np.reshape(flat[:, None] - flat, shape))
    difference = VariableRole("difference", name)
    result = with_companion(result, difference, differences)
    intervals = xr.Variable((*every, "bound"), np.reshape(ends, (*shape, 2)))
    result = with_companion(result, VariableRole("interval", difference.name), intervals)
    if kept and "draw" in result.dims:
        each = np.reshape(kept, (*shape, len(draws.numbers)))
        labelled = xr.DataArray(each, {"draw": draws.numbers}, (*every, "draw"))
        result = with_companion(result, VariableRole("draws", difference.name), labelled)
    labels = {other: result[dim].values for other, dim in zip(others, dims, strict=True)}
    return result.assign_coords({**labels, "bound": BOUNDS})
