"""The grain at which the transition arises, and the aggregation error of a coarse grid."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from stt_core import InputError, LocalModel
from stt_core.toolkit.distributions import Array, not_finite_error
from stt_core.toolkit.formatting import format_setting, require_known
from stt_core.toolkit.formulas import Values
from stt_core.toolkit.results import free_dimension_name
from stt_methods.grids.rasters import Rasters, with_free_names
from stt_methods.tables.geography import map_axes

_DEFAULT_TOLERANCE = 0.05
_NAMES_OF_TIME = ("time", "t", "year", "date")


class _Averages(NamedTuple):
    """The model at one grain. Each array is (output, the dimensions that are not coarsened).

    Attributes:
        mean_field: The model at the overall means.
        regional: The mean over the blocks of the model at each block's means.
    """

    mean_field: Array
    regional: Array


def compare_grains(
    rasters: Rasters,
    grain: Sequence[int] | int,
    along: Sequence[str] | str,
    tolerance: float | None,
) -> xr.Dataset:
    """Average the model over the means of blocks of each width. The arguments are ``grid``'s."""
    sizes = rasters.sizes
    dims = _dims_to_coarsen(rasters, along)
    grains = _checked_grains(grain, longest=max(sizes[dim] for dim in dims))
    if tolerance is None:
        tolerance = _DEFAULT_TOLERANCE
    if not 0 < tolerance < 1:
        raise InputError("The tolerance is a share between 0 and 1, such as 0.05.")

    averages = {width: _average_at_grain(rasters, dims, width) for width in {1, *grains}}
    mean_field, finest = averages[1]
    if np.isnan(finest).all():
        raise InputError("No cell is usable: every one is NaN, masked, or without weight.")
    regional = np.array([averages[width].regional for width in grains])

    other_dims = [free_dimension_name(dim) for dim in sizes if dim not in dims]
    finest_dims = ["output", *other_dims]
    grain_dims = ["grain", *finest_dims]
    result = xr.Dataset(
        {
            "mean_field": (finest_dims, mean_field),
            "regional": (grain_dims, regional),
            "transition": (grain_dims, regional - mean_field),
            "finest_transition": (finest_dims, finest - mean_field),
            "aggregation_error": (grain_dims, regional - finest),
        },
        {"grain": grains, "output": np.array(rasters.model.outputs, dtype=str)}
        | _other_coords(rasters, dims),
    )

    # Errors of opposite sign, at different times say, must not cancel.
    error_size = abs(result.aggregation_error).mean(other_dims)
    regional_size = abs(result.mean_field + result.finest_transition).mean(other_dims)
    result["relative_error"] = error_size / regional_size
    is_tolerable = (error_size <= tolerance * regional_size).all("output").values
    # A grain is adequate only if every finer one is too.
    is_adequate = np.logical_and.accumulate(is_tolerable)
    result["coarsest_grain"] = grains[is_adequate].max(initial=1)
    if len(mean_field) == 1:
        result = result.squeeze("output", drop=True)

    along_sizes = {dim: sizes[dim] for dim in dims}
    warnings = _uneven_block_warnings(along_sizes, grains)
    empty_count = int(np.isnan(finest[0]).sum())
    if empty_count:
        warnings.append(
            f"{empty_count} of {finest[0].size} maps have no usable cell, and are left empty."
        )
    return rasters.make_result("grain", result, warnings, along=along_sizes, tolerance=tolerance)


def _dims_to_coarsen(rasters: Rasters, along: Sequence[str] | str) -> list[str]:
    if isinstance(along, str):
        dims = [along]
    else:
        dims = list(dict.fromkeys(along))
    if not dims:
        dims = _map_dims(rasters)
    require_known("dimension", dims, rasters.sizes)
    return dims


def _map_dims(rasters: Rasters) -> list[str]:
    """Return the dimensions that run north and east; or else all but time, if those are few."""
    sizes = rasters.sizes
    dims = [str(dim) for dim in map_axes(rasters.dataset) if dim in sizes]
    if len(dims) < 2:
        dims = [dim for dim in sizes if dim.lower() not in _NAMES_OF_TIME]
    if len(dims) > 2:
        dims = [dim for dim in dims if dim.lower() in ("y", "x")]
    if not dims:
        listed = ", ".join(sizes)
        example = format_setting("along", list(sizes)[-1])
        raise InputError(f"Say which of {listed} the grain coarsens, as in {example}.")
    return dims


def _checked_grains(grain: Sequence[int] | int, longest: int) -> Any:
    """Return the distinct grains as integers, the finest first."""
    grains = np.unique(grain)
    if len(grains) == 0 or not np.isin(grains, range(1, longest + 1)).all():
        raise InputError(f"Each grain must be a whole number of cells, from 1 to {longest}.")
    return grains.astype(int)


def _other_coords(rasters: Rasters, dims: Sequence[str]) -> dict[str, Any]:
    """Return, in memory, the coordinates of the dimensions that are not coarsened."""
    coords = {}
    for name, coord in rasters.coords_without(dims).items():
        coords[name] = xr.Variable(coord.dims, coord.values, coord.attrs)
    return with_free_names(coords)


def _uneven_block_warnings(sizes: Mapping[str, int], grains: Sequence[int]) -> list[str]:
    warnings = []
    for dim, size in sizes.items():
        uneven = [str(grain) for grain in grains if grain < size and size % grain != 0]
        if uneven:
            listed = ", ".join(uneven)
            warnings.append(
                f"The size of {dim} is not a multiple of {listed}, so the last blocks along it "
                "are smaller."
            )
    return warnings


def _average_at_grain(rasters: Rasters, dims: Sequence[str], grain: int) -> _Averages:
    """Average the model over blocks that are ``grain`` cells wide along ``dims``."""
    model = rasters.model
    sizes = rasters.sizes
    kernel = rasters.kernel(averagers=())
    widths = []
    coarsened_axes = []
    other_sizes = []
    for axis, (dim, size) in enumerate(sizes.items(), start=1):  # Axis 0 holds the rows below.
        if dim in dims:
            widths.append(min(grain, size))
            coarsened_axes.append(axis)
        else:
            widths.append(1)
            other_sizes.append(size)

    # The rows of the totals: the weight, each input's weighted sum, and each output's.
    input_count = len(kernel.names)
    totals = np.zeros((1 + input_count + len(model.outputs), *other_sizes))
    for place, slabs in rasters.slabs(widths):
        cells, coarse_shape = kernel.cells_by_block(slabs, widths)
        cell_weights = kernel.usable_weights(cells)
        block_weights = cell_weights.sum(axis=1)
        input_sums = _weighted_sums(cells[:input_count], cell_weights)
        outputs = _outputs_at_means(model, kernel.names, input_sums, block_weights)
        weighted_outputs = np.nan_to_num(outputs) * block_weights
        rows = np.vstack([block_weights, input_sums, weighted_outputs]).reshape(-1, *coarse_shape)
        other_place: Any = [span for span, dim in zip(place, sizes, strict=True) if dim not in dims]
        totals[:, *other_place] += rows.sum(axis=tuple(coarsened_axes))

    total_weight = totals[0]
    input_totals = totals[1 : 1 + input_count]
    output_totals = totals[1 + input_count :]
    return _Averages(
        mean_field=_outputs_at_means(model, kernel.names, input_totals, total_weight),
        regional=output_totals / np.where(total_weight > 0, total_weight, np.nan),
    )


def _weighted_sums(inputs: Sequence[Array], weights: Array) -> Array:
    """Return each input's weighted sum over each block's usable cells, as (input, block)."""
    sums = []
    for cells in inputs:
        usable_cells = np.where(weights > 0, cells, 0)
        sums.append(np.vecdot(usable_cells, weights))
    return np.array(sums)


def _outputs_at_means(model: LocalModel, names: Sequence[str], sums: Array, weight: Array) -> Array:
    """Evaluate each output at the inputs' weighted means. It is NaN where there is no weight."""
    has_weight = weight > 0
    means = sums[:, has_weight] / weight[has_weight]
    inputs: Values = {**model.values, **dict(zip(names, means, strict=True))}
    totals = np.zeros((len(model.outputs), has_weight.sum()))
    for process in model.processes:
        value = process(inputs)
        if not np.isfinite(value).all():
            raise not_finite_error(process, inputs, ~np.isfinite(value))
        totals[model.outputs.index(process.output)] += value
    outputs = np.full((len(totals), *weight.shape), np.nan)
    outputs[:, has_weight] = totals
    return outputs
