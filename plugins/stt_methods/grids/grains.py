"""The grain at which the transition arises, and the aggregation error of a coarse grid."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr

from stt_core import InputError, LocalModel
from stt_core.toolkit.distributions import Array, not_finite_error
from stt_core.toolkit.formatting import format_setting, require_known
from stt_core.toolkit.formulas import Values
from stt_core.toolkit.results import free_dimension_name
from stt_methods.grids.rasters import Rasters
from stt_methods.tables.geography import map_axes


def by_grain(
    rasters: Rasters,
    grain: Sequence[int] | int,
    along: Sequence[str] | str,
    tolerance: float | None,
) -> xr.Dataset:
    """Average the model over the means of blocks of each width. The arguments are ``grid``'s."""
    sizes = rasters.sizes
    if tolerance is None:
        tolerance = 0.05
    if isinstance(along, str):
        dims = [along]
    else:
        dims = list(dict.fromkeys(along)) or _map_dims(rasters)
    require_known("dimension", dims, sizes)
    grains = np.unique(grain)
    longest = max(sizes[dim] for dim in dims)
    if not (len(grains) and np.isin(grains, range(1, longest + 1)).all()):
        raise InputError(f"Each grain must be a whole number of cells, from 1 to {longest}.")
    if not 0 < tolerance < 1:
        raise InputError("The tolerance is a share between 0 and 1, such as 0.05.")
    grains = grains.astype(int)
    found = {one: _averages(rasters, dims, one) for one in {1, *grains}}
    mean_field, fine = found[1]
    if np.isnan(fine).all():
        raise InputError("No cell is usable: every one is NaN, masked, or without weight.")
    regional = np.array([found[one][1] for one in grains])
    kept = ["output", *(free_dimension_name(dim) for dim in sizes if dim not in dims)]
    coords = {
        free_dimension_name(str(name)): (
            [free_dimension_name(str(dim)) for dim in own.dims],
            own.values,
            own.attrs,
        )
        for name, own in rasters.coords_off(dims).items()
    }
    result = xr.Dataset(
        {
            "mean_field": (kept, mean_field),
            "regional": (["grain", *kept], regional),
            "transition": (["grain", *kept], regional - mean_field),
            "finest_transition": (kept, fine - mean_field),
            "aggregation_error": (["grain", *kept], regional - fine),
        },
        {"grain": grains, "output": np.array(rasters.model.outputs, dtype=str), **coords},
    )
    # Errors of opposite sign, at different times say, must not cancel.
    size = abs(result.mean_field + result.finest_transition).mean(kept[1:])
    result["relative_error"] = abs(result.aggregation_error).mean(kept[1:]) / size
    is_within = abs(result.aggregation_error).mean(kept[1:]) <= tolerance * size
    result["coarsest_grain"] = grains[is_within.all("output").values.cumprod() > 0].max(initial=1)
    notes = [
        f"The size of {dim} is not a multiple of {', '.join(map(str, uneven))}, so the last "
        "blocks along it are smaller."
        for dim in dims
        if (uneven := [one for one in grains if one < sizes[dim] and sizes[dim] % one])
    ]
    empty = int(np.isnan(fine[0]).sum())
    if empty:
        notes.append(f"{empty} of {fine[0].size} maps have no usable cell, and are left empty.")
    if len(mean_field) == 1:
        result = result.squeeze("output", drop=True)
    along_sizes = {dim: sizes[dim] for dim in dims}
    return rasters.result("grain", result, notes, along=along_sizes, tolerance=tolerance)


def _map_dims(rasters: Rasters) -> list[str]:
    """Give the dimensions that run north and east; or else all but time, if those are few."""
    sizes = rasters.sizes
    dims = [str(dim) for dim in map_axes(rasters.dataset) if dim in sizes]
    if len(dims) < 2:
        dims = [dim for dim in sizes if dim.lower() not in ("time", "t", "year", "date")]
    if len(dims) > 2:
        dims = [dim for dim in dims if dim.lower() in ("y", "x")]
    if not dims:
        raise InputError(
            f"Say which of {', '.join(sizes)} the grain coarsens, as in "
            f"{format_setting('along', [*sizes][-1])}."
        )
    return dims


def _averages(rasters: Rasters, dims: Sequence[str], grain: int) -> tuple[Array, Array]:
    """Give the model at the overall means, and its mean over the blocks' (output, ...)."""
    model = rasters.model
    sizes = rasters.sizes
    kernel = rasters.kernel(())
    widths = [min(grain, size) if dim in dims else 1 for dim, size in sizes.items()]
    axes = tuple(1 + at for at, dim in enumerate(sizes) if dim in dims)
    kept = [size for dim, size in sizes.items() if dim not in dims]
    inputs = len(kernel.names)
    totals = np.zeros((1 + inputs + len(model.outputs), *kept))
    for place, slabs in rasters.slabs(widths):
        cells, coarse = kernel.cells(slabs, widths)
        weights = kernel.usable_weights(cells)
        weight = weights.sum(axis=1)
        sums = np.array([np.vecdot(np.where(weights > 0, c, 0), weights) for c in cells[:inputs]])
        outputs = np.nan_to_num(_at_means(model, kernel.names, sums, weight)) * weight
        here: Any = [part for part, dim in zip(place, sizes, strict=True) if dim not in dims]
        totals[:, *here] += np.vstack([weight, sums, outputs]).reshape(-1, *coarse).sum(axis=axes)
    mean_field = _at_means(model, kernel.names, totals[1 : 1 + inputs], totals[0])
    return mean_field, totals[1 + inputs :] / np.where(totals[0] > 0, totals[0], np.nan)


def _at_means(model: LocalModel, names: Sequence[str], sums: Array, weight: Array) -> Array:
    """Evaluate each output at weighted means. It is NaN where there is no weight."""
    used = weight > 0
    means: Values = {**model.values, **dict(zip(names, sums[:, used] / weight[used], strict=True))}
    outputs = np.zeros((len(model.outputs), used.sum()))
    for process in model.processes:
        value = process(means)
        if not np.isfinite(value).all():
            raise not_finite_error(process, means, ~np.isfinite(value))
        outputs[model.outputs.index(process.output)] += value
    found = np.full((len(outputs), *weight.shape), np.nan)
    found[:, used] = outputs
    return found
