"""Maps of the scale transition, from fine rasters."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from stt_core.averaging.decomposition import Methods, choose_averagers, label
from stt_core.averaging.diagnostics import is_poor
from stt_core.averaging.sweeps import free_name
from stt_core.errors import InputError, require_known, unknown_name
from stt_core.grids.blocks import BlockKernel
from stt_core.grids.missing import ValidCells
from stt_core.interfaces import LocalModel
from stt_core.numerics.progress import progress_bar, require_memory
from stt_core.result import add_warnings, make_result
from stt_core.tables.files import require_file
from stt_core.tables.geography import cell_areas, coarse_coordinates, georeferenced
from stt_core.variation.sample import Points

_SLAB = 4_000_000  # Cells read at a time when Dask is not doing the reading.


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
    """
    model = model.with_parameters(parameters or {})
    dataset = data if isinstance(data, xr.Dataset) else _as_dataset(data, model)
    sources = {
        name: name for name in model.inputs if name in dataset and name not in (parameters or {})
    }
    require_known("model input", columns or {}, model.inputs)
    sources |= columns or {}
    unset = [name for name in model.inputs if name not in {*sources, *model.values}]
    fields = [str(name) for name, one in dataset.data_vars.items() if one.ndim > 1]
    if len(unset) == len(fields) == 1 and not sources:
        sources[unset[0]] = fields[0]
    elif unset and not sources:
        raise InputError(
            f"No raster is called {unset[0]}. Name one, as in --column {unset[0]}=RASTER. The "
            f"rasters are: {', '.join(fields)}."
        )
    model.require([*sources, *model.values])
    if not sources or any(np.ndim(value) for value in model.values.values()):
        raise InputError("A grid needs a raster for some input, and single values for the others.")
    if bool(blocks) == (zones is not None):
        raise InputError("Give either blocks (--block y=10 --block x=10) or --zones NAME.")

    def raster(given: str | xr.DataArray) -> xr.DataArray:
        if isinstance(given, str) and given not in dataset:
            raise unknown_name("raster", given, map(str, dataset.variables))
        return dataset[given] if isinstance(given, str) else given

    names = tuple(name for name in model.inputs if name in sources)
    rasters = [raster(sources[name]) for name in names]
    areas, weighted_by = None, ""
    if weights is not None:
        areas, weighted_by = raster(weights), "the weights given"
    elif area_weights:
        areas, weighted_by = cell_areas(dataset, rasters[0])
    rasters += [raster(one) for one in (areas, mask) if one is not None]
    for one in rasters:
        if one.dtype.kind not in "fiub" or not one.size:
            raise InputError(f"The raster {one.name!r} must hold numbers.")
    labels = [] if zones is None else [raster(zones)]
    try:
        xr.align(*rasters, *labels, join="exact", copy=False)
    except ValueError:
        raise InputError(
            "The rasters, weights, mask and zones must share their coordinates."
        ) from None
    averagers = choose_averagers(methods, Points({}, np.ones(1)), 0)
    kernel = BlockKernel(model, names, averagers, [*map(ValidCells.of, rasters)], mask is not None)
    widest = sorted([*rasters, *labels], key=lambda one: -one.ndim)
    sizes = {str(dim): size for one in widest for dim, size in one.sizes.items()}
    if blocks:
        packed, dims, coords = _by_block(kernel, rasters, sizes, blocks)
        coords |= coarse_coordinates(dataset, rasters, blocks)
    else:
        packed, dims, coords = _by_zone(kernel, rasters, sizes, labels[0])
    arrays = kernel.unpack(packed)
    cells = arrays.pop("cell_count").astype(np.int64)
    total_weight = arrays.pop("weight")
    renamed = [free_name(dim) for dim in dims]
    result = label(model, names, [averager.name for averager in averagers], arrays, renamed)
    result = result.assign(cell_count=(renamed, cells)).assign_coords(
        {
            free_name(str(k)): ([free_name(str(d)) for d in v.dims], v.data, v.attrs)
            for k, v in coords.items()
        }
    )
    result["weight"] = renamed, total_weight
    if {"quadratic", "exact"} <= {averager.name for averager in averagers}:
        quadratic, exact = (
            result.transition.sel(method=m, drop=True) for m in ("quadratic", "exact")
        )
        result["quadratic_is_poor"] = xr.apply_ufunc(
            is_poor,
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
    notes += [
        f"xarray has taken every 0 in {one.name} as missing, since that is its Zarr fill value. "
        "If they are data, open the store with mask_and_scale=False, or use stt grid."
        for one in rasters
        if "compressors" in one.encoding and one.encoding.get("_FillValue") == 0
    ]
    inputs: dict[str, Any] = {
        "rasters": sources,
        "blocks": blocks,
        "cells": math.prod(sizes.values()),
    }
    inputs |= {
        "weighted": areas is not None,
        "weighted_by": weighted_by,
        "masked": mask is not None,
    }
    inputs["files"] = _files_of([*rasters, *labels])
    result = georeferenced(result, dataset, rasters[0], blocks or {})
    result = make_result("grid", result, model=model, inputs=inputs, warnings=notes)
    return result if result.chunks else with_counts(result)


def with_counts(result: xr.Dataset) -> xr.Dataset:
    """Add the warnings that need the values, once a grid has been computed."""
    notes, count = [], result.cell_count.size
    if not result.cell_count.any():
        raise InputError("No cell is usable: every one is NaN, masked, or without weight.")
    if poor := int(result.get("quadratic_is_poor", np.array(0)).sum()):
        notes.append(
            f"The quadratic approximation is poor in {poor} of {result.quadratic_is_poor.size} "
            "places; see quadratic_is_poor. Report the exact values."
        )
    if empty := int((result.cell_count == 0).sum()):
        notes.append(f"{empty} of {count} places have no usable cell, and are left empty.")
    return add_warnings(result, notes)


def _files_of(rasters: Sequence[xr.DataArray]) -> list[str]:
    """Return the files that these came from, noted so that the result is not saved over one."""
    paths = {Path(one.encoding["source"]) for one in rasters if "source" in one.encoding}
    for path in filter(Path.is_file, paths):
        require_file(path)
    return sorted(path.name for path in paths)


def _as_dataset(data: xr.DataArray, model: LocalModel) -> xr.Dataset:
    unset = [name for name in model.inputs if name not in model.values]
    alone = data.name not in model.inputs and len(unset) == 1
    return data.to_dataset(name=unset[0] if alone else data.name or "raster")


def _spread(raster: xr.DataArray, sizes: Mapping[str, int]) -> Any:
    """Return the raster's own array, broadcast to every dimension."""
    return raster.variable.set_dims(sizes).transpose(*sizes).data  # type: ignore[no-untyped-call]


def _coords_off(rasters: Sequence[xr.DataArray], dims: Sequence[Any]) -> dict[Any, Any]:
    every = {name: coord.variable for one in rasters for name, coord in one.coords.items()}
    return {name: coord for name, coord in every.items() if not set(coord.dims) & set(dims)}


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
    kernel: BlockKernel,
    rasters: Sequence[xr.DataArray],
    sizes: Mapping[str, int],
    blocks: Mapping[str, int],
) -> tuple[Any, list[str], dict[Any, Any]]:
    for dim, width in blocks.items():
        if dim not in sizes:
            raise unknown_name("dimension", dim, sizes)
        if width != int(width) or not 1 <= width <= sizes[dim]:
            raise InputError(
                f"The block along {dim} must be a whole number from 1 to {sizes[dim]}."
            )
    widths = [int(blocks.get(dim, 1)) for dim in sizes]
    coords = _coords_off(rasters, list(blocks))
    if any(one.chunks for one in rasters):
        return (
            _lazily(kernel, [_spread(one, sizes) for one in rasters], widths),
            list(sizes),
            coords,
        )
    # Read in slabs of whole blocks, so that a file on disk is never all in memory.
    coarse = [-(-size // width) for size, width in zip(sizes.values(), widths, strict=True)]
    counts = list(coarse)
    for axis in range(len(counts)):
        counts[axis] = max(
            1, min(counts[axis], _SLAB // (math.prod(widths) * math.prod(counts[axis + 1 :])))
        )
    places = math.prod(coarse)
    require_memory(2 * kernel.rows * places, f"A map of {places:,} blocks", "Use larger blocks.")
    packed = np.empty((kernel.rows, *coarse))
    corners = list(np.ndindex(*(-(-n // count) for n, count in zip(coarse, counts, strict=True))))
    with progress_bar("Blocks", len(corners)) as advance:
        for corner in corners:
            place = [slice(i * n, (i + 1) * n) for i, n in zip(corner, counts, strict=True)]
            along = zip(sizes, place, widths, strict=True)
            fine = {dim: slice(part.start * w, part.stop * w) for dim, part, w in along}
            own = {dim: len(range(sizes[dim])[fine[dim]]) for dim in sizes}
            slabs = [_spread(one.isel(fine, missing_dims="ignore"), own) for one in rasters]
            packed[(slice(None), *place)] = kernel(*slabs, widths=widths)
            advance()
    return packed, list(sizes), coords


def _by_zone(
    kernel: BlockKernel,
    rasters: Sequence[xr.DataArray],
    sizes: Mapping[str, int],
    zones: xr.DataArray,
) -> tuple[Any, list[str], dict[Any, Any]]:
    import pandas as pd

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
    flat = [_spread(one, ordered).reshape(*others.values(), -1) for one in rasters]
    run = partial(_lazily, kernel) if any(one.chunks for one in rasters) else None
    members = np.split(np.argsort(codes, kind="stable"), np.cumsum(np.bincount(codes + 1))[:-1])
    parts = []
    for zone in members[1:]:
        own, widths = [array[..., zone] for array in flat], [*[1] * len(others), len(zone)]
        parts.append(run(own, widths) if run else kernel(*own, widths=widths))
    name = str(zones.name or "zone")
    labels = xr.Variable(name, np.array(found, dtype=str if found.dtype.kind in "OU" else None))
    coords = {**_coords_off(rasters, zones.dims), name: labels}
    return np.concatenate(parts, axis=-1), [*others, name], coords


@xr.register_dataarray_accessor("stt")  # type: ignore[no-untyped-call, unused-ignore]
@xr.register_dataset_accessor("stt")  # type: ignore[no-untyped-call, unused-ignore]
class _Accessor:
    """``data.stt``, available once ``stt_core`` is imported."""

    def __init__(self, data: xr.Dataset | xr.DataArray) -> None:
        self._data = data

    def decompose(self, model: LocalModel, **options: Any) -> xr.Dataset:
        """Call ``stt_core.grid(model, data, ...)`` on these rasters."""
        return grid(model, self._data, **options)
