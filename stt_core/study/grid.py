"""Places in a grid of swept values: naming them, cutting values out, and putting results back.

A sweep is answered place by place. ``sweeps.py`` and ``questions.py`` divide the grid into places,
``Estimates.select_place`` cuts the numbers down to one of them, and ``stack_results`` puts the
answers back together. Groups are stacked in the same way, as a grid with one dimension.
"""

from __future__ import annotations

import math
from collections.abc import Collection, Iterator, Mapping, Sequence
from typing import Any, NamedTuple, TypeAlias

import attrs
import numpy as np
import pandas as pd
import xarray as xr

from stt_core.averaging.sweeps import Sweep, as_swept_array
from stt_core.interfaces.local_model import LocalModel
from stt_core.numerics.progress import require_memory
from stt_core.study.specification import Study

Place: TypeAlias = Mapping[str, int | slice]
"""A position, or a slice of positions, along each of a grid's dimensions.

``{"K": 2, "r": slice(0, 5)}`` is the third value of K, with the first five values of r. A place
that holds several values is called a block.
"""


# The grid


def sizes_of(grid: Sweep) -> dict[str, int]:
    """Return the number of values along each of a grid's dimensions."""
    return dict(zip(grid.dims, grid.shape, strict=True))


def grid_with_keys(sweep: Sweep, study: Study) -> Sweep:
    """Add a dimension for each swept key of a question, and put all in the study's order."""
    dimensions = study.dimensions
    sizes = sizes_of(sweep)
    coords = dict(sweep.coords)
    for name, values in study.swept_keys.items():
        dim = dimensions[name]
        sizes[dim] = len(values)
        coords[dim] = xr.Variable(dim, values)
    dims = tuple(dict.fromkeys([*dimensions.values(), *sizes]))
    shape = tuple(sizes[dim] for dim in dims)
    return attrs.evolve(sweep, dims=dims, shape=shape, coords=coords)


# Places


def first_place(grid: Sweep) -> Place:
    """Return the place that has the first value along every dimension."""
    return dict.fromkeys(grid.dims, 0)


def count_values(place: Place) -> int:
    """Count the values in a place."""
    return math.prod(_slice_lengths(place).values())


def corner_of(place: Place) -> dict[str, int]:
    """Return the position of a place's first value."""
    return {dim: side.start if isinstance(side, slice) else side for dim, side in place.items()}


def halve(place: Place) -> tuple[Place, Place]:
    """Cut a block in two, along its longest side."""
    lengths = _slice_lengths(place)
    longest = max(lengths, key=lambda dim: lengths[dim])
    side = place[longest]
    assert isinstance(side, slice)
    middle = (side.start + side.stop) // 2
    first_half = {**place, longest: slice(side.start, middle)}
    second_half = {**place, longest: slice(middle, side.stop)}
    return first_half, second_half


def split_into_blocks(place: Place, most_values: float) -> Iterator[Place]:
    """Halve a place until no block has more than ``most_values``."""
    if count_values(place) <= max(most_values, 1):
        yield place
        return
    for half in halve(place):
        yield from split_into_blocks(half, most_values)


def place_in_grid(outer: Place, inner: Place, sizes: Mapping[str, int]) -> Place:
    """Locate in the whole grid a place, ``inner``, that is counted from the corner of ``outer``.

    Either may leave out a dimension, and then covers all of it.
    """
    place: dict[str, int | slice] = {}
    for dim, size in sizes.items():
        outer_side = outer.get(dim, slice(0, size))
        inner_side = inner.get(dim)
        if inner_side is None or not isinstance(outer_side, slice):
            place[dim] = outer_side
        elif isinstance(inner_side, slice):
            offset = outer_side.start
            place[dim] = slice(offset + inner_side.start, offset + inner_side.stop)
        else:
            place[dim] = outer_side.start + inner_side
    return place


def _slice_lengths(place: Place) -> dict[str, int]:
    return {dim: side.stop - side.start for dim, side in place.items() if isinstance(side, slice)}


# Cutting values out


def value_at(place: Place, name: str, value: Any) -> Any:
    """Cut a swept array down to one place. A single number stays as it is."""
    if not np.ndim(value):
        return value
    selected = as_swept_array(name, value).isel(place, missing_dims="ignore")
    if selected.ndim:
        return selected
    return float(selected)


def model_at(place: Place, model: LocalModel) -> LocalModel:
    """Cut each of a model's swept parameters down to one place."""
    changed = {}
    for name, parameter in model.parameters.items():
        if np.ndim(parameter.value):
            changed[name] = attrs.evolve(parameter, value=value_at(place, name, parameter.value))
    if changed:
        return model.with_parameters(changed)
    return model


def study_at(place: Place, study: Study) -> Study:
    """Set each swept key of a study's questions to its one value at a place."""
    dimensions = study.dimensions
    keys = {}
    for name, values in study.swept_keys.items():
        position = place[dimensions[name]]
        keys[name] = float(values[position])
    return study.with_keys(keys)


# Putting results back


class _Fragment(NamedTuple):
    """One variable of the result at one place.

    Attributes:
        positions: For each of that result's own dimensions, where its labels lie among those of
            all the results; or ``None`` if it has them all, in order.
    """

    place: Place
    positions: Mapping[Any, Any]
    variable: xr.Variable


def stack_results(
    results: Sequence[tuple[Place, xr.Dataset]], sizes: Mapping[str, int]
) -> xr.Dataset:
    """Put each result in its place, with the grid's dimensions first, and leave gaps empty.

    Each of the results' own dimensions, such as ``term``, gets all the labels that any result has.
    A result has a dimension of the grid only if its place there is a slice.
    """
    labels_by_result = [_labels_outside_grid(result, sizes) for _, result in results]
    all_labels = _union_of_labels(labels_by_result)
    lengths = {dim: len(labels) for dim, labels in all_labels.items()}

    fragments_by_name: dict[Any, list[_Fragment]] = {}
    coordinate_names: set[Any] = set()
    for (place, result), labels in zip(results, labels_by_result, strict=True):
        positions = {dim: _positions_among(labels[dim], all_labels[dim]) for dim in labels}
        coordinate_names.update(result.coords)
        for name, variable in result.variables.items():
            fragments_by_name.setdefault(name, []).append(_Fragment(place, positions, variable))

    coords = {}
    variables = {}
    for name, fragments in fragments_by_name.items():
        if name not in coordinate_names:
            variables[name] = _join_fragments(fragments, sizes, lengths)
        elif sizes.keys().isdisjoint(fragments[0].variable.dims):
            # Labels such as a term's process are kept from the first result that has that term.
            coords[name] = _join_fragments(fragments[::-1], {}, lengths)
    return xr.Dataset(variables, coords)


def _labels_outside_grid(result: xr.Dataset, grid_dims: Collection[str]) -> dict[Any, Any]:
    """Return the labels of a result's own dimensions. One that has none is numbered from 0."""
    labels: dict[Any, Any] = {}
    for dim, size in result.sizes.items():
        if dim in grid_dims:
            continue
        if dim in result.variables:
            labels[dim] = result.variables[dim].values
        else:
            labels[dim] = np.arange(size)
    return labels


def _union_of_labels(labels_by_result: Sequence[Mapping[Any, Any]]) -> dict[Any, Any]:
    """Return all the labels of each dimension, in the order that they first appear."""
    by_dim: dict[Any, list[Any]] = {}
    for labels in labels_by_result:
        for dim, values in labels.items():
            by_dim.setdefault(dim, []).append(values)
    return {dim: pd.unique(np.concatenate(arrays)) for dim, arrays in by_dim.items()}


def _positions_among(labels: Any, all_labels: Any) -> Any:
    """Return where some labels lie among all; or None, if they are all of them in order."""
    if np.array_equal(labels, all_labels):
        return None
    return pd.Index(all_labels).get_indexer(labels)


def _join_fragments(
    fragments: Sequence[_Fragment], sizes: Mapping[str, int], lengths: Mapping[Any, int]
) -> xr.Variable:
    """Fill one variable. ``sizes`` are the grid's, and ``lengths`` the other dimensions'."""
    inner_dims = []
    for fragment in fragments:
        for dim in fragment.variable.dims:
            if dim in lengths and dim not in inner_dims:
                inner_dims.append(dim)
    shape = (*sizes.values(), *(lengths[dim] for dim in inner_dims))
    dtype = np.result_type(*{fragment.variable.dtype for fragment in fragments})
    require_memory(1.2 * math.prod(shape), "Putting the results together", "Use fewer values.")

    values = np.zeros(shape, dtype)
    is_filled = np.zeros(shape, bool)
    for fragment in fragments:
        sliced_dims = [dim for dim in sizes if isinstance(fragment.place[dim], slice)]
        dims = (*sliced_dims, *inner_dims)
        variable: Any = fragment.variable
        if variable.dims != dims:
            variable = variable.set_dims(dims)
        outer_index = tuple(fragment.place[dim] for dim in sizes)
        inner_index = _inner_index(fragment, inner_dims, lengths)
        values[*outer_index, ...][..., *inner_index] = variable.values
        is_filled[*outer_index, ...][..., *inner_index] = True

    # A gap is left as False or "" in flags or text, and is NaT in times and NaN in numbers.
    if dtype.kind not in "bU" and not is_filled.all():
        gap = np.array("NaT", dtype) if dtype.kind in "mM" else np.nan
        values = np.where(is_filled, values, gap)
    return xr.Variable((*sizes, *inner_dims), values, fragments[0].variable.attrs)


def _inner_index(fragment: _Fragment, dims: Sequence[Any], lengths: Mapping[Any, int]) -> Any:
    """Return the index of a fragment's labels along these dimensions; ``()`` if it has them all."""
    if all(fragment.positions.get(dim) is None for dim in dims):
        return ()
    indices = []
    for dim in dims:
        positions = fragment.positions.get(dim)
        if positions is None or dim not in fragment.variable.dims:
            positions = np.arange(lengths[dim])
        indices.append(positions)
    return np.ix_(*indices)
