"""Maps of the scale transition, from fine rasters."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from stt_core import InputError, LocalModel
from stt_core.toolkit.distributions import Methods, WeightedPatches, choose_averagers
from stt_core.toolkit.formatting import format_setting, unknown_name
from stt_core.toolkit.questions import require_memory
from stt_core.toolkit.results import (
    add_warnings,
    free_dimension_name,
    is_poor_approximation,
    label_decomposition,
)
from stt_methods.grids.blocks import BlockKernel
from stt_methods.grids.grains import by_grain
from stt_methods.grids.missing import ValidCells
from stt_methods.grids.rasters import Rasters, spread
from stt_methods.tables.geography import coarse_coordinates, georeferenced


def grid(
    model: LocalModel,
    data: xr.Dataset | xr.DataArray,
    *,
    blocks: Mapping[str, int] | None = None,
    zones: str | xr.DataArray | None = None,
    weights: str | xr.DataArray | None = None,
    mask: str | xr.DataArray | None = None,
    columns: Mapping[str, str] | None = None,
    parameters: Mapping[str, float] | None = None,
    methods: Methods = None,
    area_weights: bool = True,
    grain: Sequence[int] | int | None = None,
    along: Sequence[str] | str = (),
    tolerance: float | None = None,
) -> xr.Dataset:
    """Decompose within each block or zone. Other dimensions, such as time, are kept.

    Cells where any input is NaN, or is missing by the rules of netCDF and CF, are left out.
    Dask-backed data gives a lazy result.

    Args:
        blocks: The cells to a block along each dimension, as ``{"y": 10, "x": 10}``.
        zones: In place of blocks, a raster of zone labels, with NaN outside every zone.
        weights: Cell areas.
        mask: True, or not 0, for the cells to use.
        columns: The raster for each input that has none of its own name.
        area_weights: With no ``weights``, use any ``cell_measures``, or else the cells' areas on a
            grid of longitude and latitude.
        grain: In place of blocks, their widths in cells. The result has the transition that a
            grid of each grain would capture, and the error of using that grid.
        along: The dimensions that a grain coarsens. By default, those of the map.
        tolerance: The error that a coarse grid may make, as a share of the regional value. By
            default, 0.05.
    """
    if bool(blocks) + (zones is not None) + (grain is not None) != 1:
        raise InputError(
            f"Give either blocks ({format_setting('blocks', {'y': 10, 'x': 10})}), or "
            f"{format_setting('zones', 'NAME')}, or {format_setting('grain', [1, 2, 4])}."
        )
    rasters = Rasters.of(
        model, data, columns or {}, parameters or {}, weights, area_weights, mask, zones
    )
    if grain is not None:
        if methods is not None:
            raise InputError("A grain's transition is always exact. Leave out the methods.")
        return by_grain(rasters, grain, along, tolerance)
    if along or tolerance is not None:
        raise InputError(
            f"along and tolerance go with a grain, such as {format_setting('grain', [1, 2, 4])}."
        )
    model = rasters.model
    names = tuple(rasters.sources)
    dataset = rasters.dataset
    averagers = choose_averagers(methods, WeightedPatches({}, np.ones(1)), 0)
    kernel = rasters.kernel(averagers)
    sizes = rasters.sizes
    if blocks:
        packed, dims, coords = _by_block(kernel, rasters, blocks)
        coords |= coarse_coordinates(dataset, [*rasters.arrays], blocks)
    else:
        packed, dims, coords = _by_zone(kernel, rasters)
    arrays = kernel.unpack(packed)
    cells = arrays.pop("cell_count").astype(np.int64)
    total_weight = arrays.pop("weight")
    renamed = [free_dimension_name(dim) for dim in dims]
    result = label_decomposition(
        model, names, [averager.name for averager in averagers], arrays, renamed
    )
    result = result.assign(cell_count=(renamed, cells)).assign_coords(
        {
            free_dimension_name(str(k)): (
                [free_dimension_name(str(d)) for d in v.dims],
                v.data,
                v.attrs,
            )
            for k, v in coords.items()
        }
    )
    result["weight"] = renamed, total_weight
    if {"quadratic", "exact"} <= {averager.name for averager in averagers}:
        quadratic, exact = (
            result.transition.sel(method=m, drop=True) for m in ("quadratic", "exact")
        )
        result["quadratic_is_poor"] = xr.apply_ufunc(
            is_poor_approximation,
            quadratic,
            exact,
            result.gross_mean_field,
            dask="parallelized",
            output_dtypes=[bool],
        ).drop_attrs(deep=False)
    notes = [
        f"Process {process.name!r} has a kink or step, so its quadratic terms are unreliable."
        for process in model.processes
        if process.kinked and process.kinked & set(names)
    ]
    notes += [
        f"The size of {dim} is not a multiple of {width}, so the last blocks along it are smaller."
        for dim, width in (blocks or {}).items()
        if sizes[dim] % width
    ]
    result = georeferenced(result, dataset, rasters.arrays[0], blocks or {})
    result = rasters.result("grid", result, notes, blocks=blocks)
    if result.chunks:
        return result
    return with_counts(result)


def with_counts(result: xr.Dataset) -> xr.Dataset:
    """Add the warnings that need the values, once a grid has been computed."""
    notes = []
    count = result.cell_count.size
    if not result.cell_count.any():
        raise InputError("No cell is usable: every one is NaN, masked, or without weight.")
    poor = int(result.get("quadratic_is_poor", np.array(0)).sum())
    if poor:
        notes.append(
            f"The quadratic approximation is poor in {poor} of {result.quadratic_is_poor.size} "
            "places; see quadratic_is_poor. Report the exact values."
        )
    empty = int((result.cell_count == 0).sum())
    if empty:
        notes.append(f"{empty} of {count} places have no usable cell, and are left empty.")
    return add_warnings(result, notes)


def _lazily(kernel: BlockKernel, arrays: Sequence[Any], widths: Sequence[int]) -> Any:
    import dask.array as da

    leader = next(array for array in arrays if isinstance(array, da.Array))
    chunks = [
        max(size // width, 1) * width for size, width in zip(leader.chunksize, widths, strict=True)
    ]
    arrays = [da.asarray(array).rechunk(tuple(chunks)) for array in arrays]
    coarse = [
        tuple(-(-n // w) for n in along) for along, w in zip(arrays[0].chunks, widths, strict=True)
    ]
    return da.map_blocks(
        partial(kernel, widths=widths),
        *arrays,
        new_axis=0,
        chunks=((kernel.rows,), *coarse),
        meta=np.empty((0,) * (len(widths) + 1)),
        token="scale-transition",
    )


def _by_block(
    kernel: BlockKernel, rasters: Rasters, blocks: Mapping[str, int]
) -> tuple[Any, list[str], dict[Any, Any]]:
    sizes = rasters.sizes
    for dim, width in blocks.items():
        if dim not in sizes:
            raise unknown_name("dimension", dim, sizes)
        if width != int(width) or not 1 <= width <= sizes[dim]:
            raise InputError(
                f"The block along {dim} must be a whole number from 1 to {sizes[dim]}."
            )
    widths = [int(blocks.get(dim, 1)) for dim in sizes]
    coords = rasters.coords_off(list(blocks))
    if any(one.chunks for one in rasters.arrays):
        arrays = [spread(one, sizes) for one in rasters.arrays]
        return _lazily(kernel, arrays, widths), list(sizes), coords
    coarse = [-(-size // width) for size, width in zip(sizes.values(), widths, strict=True)]
    places = math.prod(coarse)
    require_memory(2 * kernel.rows * places, f"A map of {places:,} blocks", "Use larger blocks.")
    packed = np.empty((kernel.rows, *coarse))
    for place, slabs in rasters.slabs(widths):
        packed[(slice(None), *place)] = kernel(*slabs, widths=widths)
    return packed, list(sizes), coords


def _by_zone(kernel: BlockKernel, given: Rasters) -> tuple[Any, list[str], dict[Any, Any]]:
    import pandas as pd

    rasters = given.arrays
    sizes = given.sizes
    (zones,) = given.labels
    others = {dim: size for dim, size in sizes.items() if dim not in zones.dims}
    ordered = {**others, **{str(dim): sizes[str(dim)] for dim in zones.dims}}
    if not any(one.chunks for one in rasters):
        cells = math.prod(sizes.values())
        mend = "Use blocks, or open the rasters with Dask."
        require_memory(cells * (len(rasters) + 3), f"Zones over {cells:,} cells", mend)
    valid = ValidCells.of(zones) if zones.dtype.kind in "fiu" else None
    codes, found = pd.factorize((valid(zones.values) if valid else zones.values).ravel(), sort=True)
    if not len(found):
        raise InputError("The zones raster has no zones: every cell is missing.")
    flat = [spread(one, ordered).reshape(*others.values(), -1) for one in rasters]
    if any(one.chunks for one in rasters):
        run = partial(_lazily, kernel)
    else:
        run = None
    members = np.split(np.argsort(codes, kind="stable"), np.cumsum(np.bincount(codes + 1))[:-1])
    parts = []
    for zone in members[1:]:
        own = [array[..., zone] for array in flat]
        widths = [*[1] * len(others), len(zone)]
        parts.append(run(own, widths) if run else kernel(*own, widths=widths))
    name = str(zones.name or "zone")
    labels = xr.Variable(name, np.array(found, dtype=str if found.dtype.kind in "OU" else None))
    coords = {**given.coords_off(zones.dims), name: labels}
    return np.concatenate(parts, axis=-1), [*others, name], coords


class Accessor:
    """``data.stt``, which xarray's objects have once ``stt_core`` is imported."""

    def __init__(self, data: xr.Dataset | xr.DataArray) -> None:
        self._data = data

    def decompose(self, model: LocalModel, **options: Any) -> xr.Dataset:
        """Call ``stt_core.grid(model, data, ...)`` on these rasters."""
        return grid(model, self._data, **options)
