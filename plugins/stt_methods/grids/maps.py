"""Maps of the scale transition, from fine rasters."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple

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
from stt_methods.grids.blocks import BlockKernel, coarse_shape_of, count_blocks
from stt_methods.grids.grains import compare_grains
from stt_methods.grids.missing import ValidCells
from stt_methods.grids.rasters import Rasters, broadcast_cells, with_free_names
from stt_methods.tables.geography import coarse_coordinates, with_reference_system


class _PackedMap(NamedTuple):
    """The decomposition of every block or zone, before it is labelled.

    Attributes:
        values: The kernel's packed results, as (row, *dims). It may be a Dask array.
        dims: The dimensions of the blocks or zones, and any that are kept, such as time.
        coords: Their coordinates.
    """

    values: Any
    dims: list[str]
    coords: dict[Any, Any]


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
    """Decompose the scale transition within each block or zone of some rasters.

    Other dimensions, such as time, are kept. Cells where any input is NaN, or is missing by the
    rules of netCDF and CF, are left out. Give exactly one of ``blocks``, ``zones`` and ``grain``.

    Args:
        model: The local model, which holds within one cell.
        data: The rasters. Each input of the model takes the raster of its own name. A lone raster
            serves for the one input that has no value, whatever it is called.
        blocks: The cells to a block along each dimension, as ``{"y": 10, "x": 10}``.
        zones: In place of blocks, a raster of zone labels, with NaN outside every zone. This,
            ``weights`` and ``mask`` each take a raster, or the name of one in ``data``.
        weights: Cell areas.
        mask: True, or not 0, for the cells to use.
        columns: The raster for each input that has none of its own name.
        parameters: One value for each of these inputs, in place of the model's value or a raster
            of the same name.
        methods: The methods of averaging. By default, quadratic and exact. A grain takes none,
            since its transition is always exact.
        area_weights: With no ``weights``, use any ``cell_measures``, or else the cells' areas on a
            grid of longitude and latitude.
        grain: In place of blocks, their widths in cells. The result has the transition that a
            grid of each grain would capture, and the error of using that grid.
        along: The dimensions that a grain coarsens. By default, those of the map.
        tolerance: The error that a coarse grid may make, as a share of the regional value. By
            default, 0.05.

    Returns:
        For blocks or zones, a decomposition of each, with its ``cell_count`` and ``weight``. It is
        lazy if the data are backed by Dask. For grains, each one's ``regional`` value,
        ``transition`` and ``aggregation_error``, and the ``coarsest_grain`` within the tolerance.

    Examples:
        The transition of N² is the variance of N. The left block is even, and the right is not.

        >>> import xarray as xr
        >>> import stt_core as stt
        >>> density = xr.DataArray([[2.0, 2, 0, 4], [2, 2, 4, 0]], dims=("y", "x"), name="N")
        >>> result = stt.grid(stt.FormulaModel("N^2"), density, blocks={"y": 2, "x": 2})
        >>> result.transition.sel(method="exact").values.round(2).tolist()
        [[0.0, 4.0]]
    """
    choices = [bool(blocks), zones is not None, grain is not None]
    if choices.count(True) != 1:
        blocks_example = format_setting("blocks", {"y": 10, "x": 10})
        zones_example = format_setting("zones", "NAME")
        grain_example = format_setting("grain", [1, 2, 4])
        raise InputError(
            f"Give either blocks ({blocks_example}), or {zones_example}, or {grain_example}."
        )
    rasters = Rasters.of(
        model,
        data,
        columns=columns or {},
        parameters=parameters or {},
        weights=weights,
        area_weights=area_weights,
        mask=mask,
        zones=zones,
    )
    if grain is not None:
        if methods is not None:
            raise InputError("A grain's transition is always exact. Leave out the methods.")
        return compare_grains(rasters, grain, along, tolerance)
    if along or tolerance is not None:
        grain_example = format_setting("grain", [1, 2, 4])
        raise InputError(f"along and tolerance go with a grain, such as {grain_example}.")
    return _map_transition(rasters, blocks, methods)


def _map_transition(
    rasters: Rasters, blocks: Mapping[str, int] | None, methods: Methods
) -> xr.Dataset:
    """Decompose within each block; or within each zone, if there are no blocks."""
    averagers = choose_averagers(methods, WeightedPatches({}, np.ones(1)), 0)
    kernel = rasters.kernel(averagers)
    if rasters.zones is None:
        packed_map = _decompose_blocks(kernel, rasters, blocks or {})
    else:
        packed_map = _decompose_zones(kernel, rasters, rasters.zones)
    result = _label_map(kernel, packed_map)
    warnings = _kink_warnings(kernel) + _uneven_block_warnings(rasters.sizes, blocks or {})
    result = with_reference_system(result, rasters.dataset, rasters.arrays[0], blocks or {})
    result = rasters.make_result("grid", result, warnings, blocks=blocks)
    if result.chunks:
        return result
    return with_value_warnings(result)


def _label_map(kernel: BlockKernel, packed_map: _PackedMap) -> xr.Dataset:
    """Unpack the results into a Dataset, and mark where the quadratic approximation is poor."""
    arrays = kernel.unpack(packed_map.values)
    cell_count = arrays.pop("cell_count").astype(np.int64)
    weight = arrays.pop("weight")
    dims = [free_dimension_name(dim) for dim in packed_map.dims]
    methods = [averager.name for averager in kernel.averagers]
    result = label_decomposition(kernel.model, kernel.names, methods, arrays, dims)
    result = result.assign(cell_count=(dims, cell_count))
    result = result.assign_coords(with_free_names(packed_map.coords))
    result["weight"] = (dims, weight)
    if "quadratic" in methods and "exact" in methods:
        is_poor = xr.apply_ufunc(
            is_poor_approximation,
            result.transition.sel(method="quadratic", drop=True),
            result.transition.sel(method="exact", drop=True),
            result.gross_mean_field,
            dask="parallelized",
            output_dtypes=[bool],
        )
        result["quadratic_is_poor"] = is_poor.drop_attrs(deep=False)
    return result


def _kink_warnings(kernel: BlockKernel) -> list[str]:
    warnings = []
    for process in kernel.model.processes:
        if process.kinked and process.kinked & set(kernel.names):
            warnings.append(
                f"Process {process.name!r} has a kink or step, so its quadratic terms are "
                "unreliable."
            )
    return warnings


def _uneven_block_warnings(sizes: Mapping[str, int], blocks: Mapping[str, int]) -> list[str]:
    warnings = []
    for dim, width in blocks.items():
        if sizes[dim] % width != 0:
            warnings.append(
                f"The size of {dim} is not a multiple of {width}, so the last blocks along it "
                "are smaller."
            )
    return warnings


def with_value_warnings(result: xr.Dataset) -> xr.Dataset:
    """Add the warnings that need the values, once a grid has been computed."""
    if not result.cell_count.any():
        raise InputError("No cell is usable: every one is NaN, masked, or without weight.")
    warnings = []
    if "quadratic_is_poor" in result and result.quadratic_is_poor.any():
        poor_count = int(result.quadratic_is_poor.sum())
        warnings.append(
            f"The quadratic approximation is poor in {poor_count} of "
            f"{result.quadratic_is_poor.size} places; see quadratic_is_poor. Report the exact "
            "values."
        )
    empty_count = int((result.cell_count == 0).sum())
    if empty_count:
        warnings.append(
            f"{empty_count} of {result.cell_count.size} places have no usable cell, and are left "
            "empty."
        )
    return add_warnings(result, warnings)


def _decompose_lazily(kernel: BlockKernel, arrays: Sequence[Any], widths: Sequence[int]) -> Any:
    """Return the kernel's packed results as a Dask array. At least one of the arrays is one."""
    import dask.array as da

    # Each chunk must hold whole blocks. Otherwise the chunks follow the first Dask array's.
    dask_arrays = [array for array in arrays if isinstance(array, da.Array)]
    chunk_shape = []
    for size, width in zip(dask_arrays[0].chunksize, widths, strict=True):
        chunk_shape.append(max(size // width, 1) * width)
    arrays = [da.asarray(array).rechunk(tuple(chunk_shape)) for array in arrays]

    coarse_chunks = []
    for chunk_sizes, width in zip(arrays[0].chunks, widths, strict=True):
        coarse_chunks.append(tuple(count_blocks(size, width) for size in chunk_sizes))
    return da.map_blocks(
        partial(kernel, widths=widths),
        *arrays,
        new_axis=0,
        chunks=((kernel.row_count,), *coarse_chunks),
        meta=np.empty((0,) * (len(widths) + 1)),
        token="scale-transition",
    )


def _block_widths(blocks: Mapping[str, int], sizes: Mapping[str, int]) -> list[int]:
    """Check the blocks, and return their width along every dimension."""
    for dim, width in blocks.items():
        if dim not in sizes:
            raise unknown_name("dimension", dim, sizes)
        if width != int(width) or not 1 <= width <= sizes[dim]:
            raise InputError(
                f"The block along {dim} must be a whole number from 1 to {sizes[dim]}."
            )
    return [int(blocks.get(dim, 1)) for dim in sizes]


def _decompose_blocks(
    kernel: BlockKernel, rasters: Rasters, blocks: Mapping[str, int]
) -> _PackedMap:
    sizes = rasters.sizes
    widths = _block_widths(blocks, sizes)
    if rasters.is_lazy:
        arrays = [broadcast_cells(raster, sizes) for raster in rasters.arrays]
        packed = _decompose_lazily(kernel, arrays, widths)
    else:
        coarse_shape = coarse_shape_of(sizes.values(), widths)
        block_count = math.prod(coarse_shape)
        require_memory(
            2 * kernel.row_count * block_count,
            f"A map of {block_count:,} blocks",
            "Use larger blocks.",
        )
        packed = np.empty((kernel.row_count, *coarse_shape))
        for place, slabs in rasters.slabs(widths):
            packed[:, *place] = kernel(*slabs, widths=widths)
    coords = rasters.coords_without(list(blocks))
    coords |= coarse_coordinates(rasters.dataset, list(rasters.arrays), blocks)
    return _PackedMap(packed, list(sizes), coords)


def _decompose_zones(kernel: BlockKernel, rasters: Rasters, zones: xr.DataArray) -> _PackedMap:
    sizes = rasters.sizes
    if not rasters.is_lazy:
        cell_count = math.prod(sizes.values())
        require_memory(
            cell_count * (len(rasters.arrays) + 3),
            f"Zones over {cell_count:,} cells",
            "Use blocks, or open the rasters with Dask.",
        )
    labels, cells_of_zones = _find_zones(zones)

    # The zones' dimensions become one last axis, along which each zone is a single block.
    other_sizes = {dim: size for dim, size in sizes.items() if dim not in zones.dims}
    zone_sizes = {str(dim): sizes[str(dim)] for dim in zones.dims}
    flattened = []
    for raster in rasters.arrays:
        cells = broadcast_cells(raster, other_sizes | zone_sizes)
        flattened.append(cells.reshape(*other_sizes.values(), -1))

    packed_zones = []
    for positions in cells_of_zones:
        arrays = [cells[..., positions] for cells in flattened]
        widths = [1] * len(other_sizes) + [len(positions)]
        if rasters.is_lazy:
            packed_zones.append(_decompose_lazily(kernel, arrays, widths))
        else:
            packed_zones.append(kernel(*arrays, widths=widths))

    zone_dim = str(zones.name or "zone")
    coords = rasters.coords_without(zones.dims)
    coords[zone_dim] = xr.Variable(zone_dim, labels)
    return _PackedMap(np.concatenate(packed_zones, axis=-1), [*other_sizes, zone_dim], coords)


def _find_zones(zones: xr.DataArray) -> tuple[Any, list[Any]]:
    """Return the zones' sorted labels, and each zone's positions in the flattened raster."""
    import pandas as pd

    cells = zones.values
    if zones.dtype.kind in "fiu":
        valid_cells = ValidCells.of(zones)
        if valid_cells is not None:
            cells = valid_cells(cells)
    codes, labels = pd.factorize(cells.ravel(), sort=True)
    if len(labels) == 0:
        raise InputError("The zones raster has no zones: every cell is missing.")
    if labels.dtype.kind in "OU":
        labels = np.array(labels, dtype=str)

    # Cells outside every zone have the code -1, so they make up the first group.
    group_ends = np.cumsum(np.bincount(codes + 1))
    groups = np.split(np.argsort(codes, kind="stable"), group_ends[:-1])
    return labels, groups[1:]


class Accessor:
    """``data.stt``, which xarray's objects have once ``stt_core`` is imported."""

    def __init__(self, data: xr.Dataset | xr.DataArray) -> None:
        self._data = data

    def decompose(self, model: LocalModel, **options: Any) -> xr.Dataset:
        """Call ``stt_core.grid(model, data, ...)`` on these rasters.

        Args:
            model: The local model, which holds within one cell.
            options: The keyword arguments of ``grid``, such as ``blocks``.

        Returns:
            The result of ``grid``.
        """
        return grid(model, self._data, **options)
