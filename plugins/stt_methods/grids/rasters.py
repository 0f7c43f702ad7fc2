"""The rasters that a model's inputs come from, with their weights and mask."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import attrs
import numpy as np
import xarray as xr

from stt_core import Averager, InputError, LocalModel, make_result
from stt_core.toolkit.formatting import format_setting, progress_bar, require_known, unknown_name
from stt_core.toolkit.results import free_dimension_name
from stt_methods.grids.blocks import BlockKernel, coarse_shape_of
from stt_methods.grids.missing import ValidCells, warnings_about_zeros
from stt_methods.tables.geography import cell_areas
from stt_registry.toolkit.files import require_file

RasterOrName = str | xr.DataArray

_CELLS_PER_SLAB = 4_000_000  # Cells read at a time when Dask is not doing the reading.


@attrs.frozen(eq=False)
class Rasters:
    """Rasters on one grid, and the model that takes them.

    Attributes:
        model: The local model, with the values of its other inputs.
        dataset: The data that the rasters come from.
        sources: The name of each varying input's raster, in the model's order.
        arrays: Those rasters, then any weights, then any mask.
        zones: The raster of zone labels, if there is one.
        weighted_by: What the weights are, in words. It is empty if there are none.
        is_masked: Whether the last of the arrays is a mask.
    """

    model: LocalModel
    dataset: xr.Dataset
    sources: Mapping[str, str]
    arrays: Sequence[xr.DataArray]
    zones: xr.DataArray | None
    weighted_by: str
    is_masked: bool

    @classmethod
    def of(
        cls,
        model: LocalModel,
        data: xr.Dataset | xr.DataArray,
        *,
        columns: Mapping[str, str],
        parameters: Mapping[str, float],
        weights: RasterOrName | None,
        area_weights: bool,
        mask: RasterOrName | None,
        zones: RasterOrName | None,
    ) -> Rasters:
        """Find the rasters and check them. The arguments are those of ``grid``."""
        model = model.with_parameters(parameters)
        if isinstance(data, xr.Dataset):
            dataset = data
        else:
            dataset = _as_dataset(data, model)
        sources = _match_inputs_to_rasters(model, dataset, columns, parameters)

        arrays = [_find_raster(dataset, name) for name in sources.values()]
        weighted_by = ""
        if weights is not None:
            arrays.append(_find_raster(dataset, weights))
            weighted_by = "the weights given"
        elif area_weights:
            areas, weighted_by = cell_areas(dataset, arrays[0])
            if areas is not None:
                arrays.append(areas)
        if mask is not None:
            arrays.append(_find_raster(dataset, mask))
        for raster in arrays:
            if raster.dtype.kind not in "fiub" or raster.size == 0:
                raise InputError(f"The raster {raster.name!r} must hold numbers.")
        if zones is not None:
            zones = _find_raster(dataset, zones)

        rasters = cls(model, dataset, sources, arrays, zones, weighted_by, mask is not None)
        try:
            xr.align(*rasters._arrays_and_zones, join="exact", copy=False)
        except ValueError:
            raise InputError(
                "The rasters, weights, mask and zones must share their coordinates."
            ) from None
        return rasters

    @property
    def _arrays_and_zones(self) -> list[xr.DataArray]:
        if self.zones is None:
            return list(self.arrays)
        return [*self.arrays, self.zones]

    @property
    def sizes(self) -> dict[str, int]:
        """The size of every dimension, in the order of the raster that has the most."""
        sizes = {}
        for raster in sorted(self._arrays_and_zones, key=lambda raster: -raster.ndim):
            for dim, size in raster.sizes.items():
                sizes[str(dim)] = size
        return sizes

    @property
    def is_lazy(self) -> bool:
        """Whether any of the arrays is backed by Dask."""
        return any(raster.chunks for raster in self.arrays)

    def kernel(self, averagers: Sequence[Averager]) -> BlockKernel:
        """Return the kernel that decomposes blocks of these rasters."""
        valid_cells = [ValidCells.of(raster) for raster in self.arrays]
        return BlockKernel(self.model, tuple(self.sources), averagers, valid_cells, self.is_masked)

    def coords_without(self, dims: Sequence[Any]) -> dict[Any, Any]:
        """Return the coordinates that have none of these dimensions."""
        coords = {}
        for raster in self.arrays:
            for name, coord in raster.coords.items():
                coords[name] = coord.variable
        return {name: coord for name, coord in coords.items() if set(coord.dims).isdisjoint(dims)}

    def slabs(self, widths: Sequence[int]) -> Iterator[tuple[list[slice], list[Any]]]:
        """Read the rasters a slab at a time. A slab is a few whole blocks of these widths.

        Yields:
            The slab's place among the blocks, and its cells in each of the arrays.
        """
        coarse_shape = coarse_shape_of(self.sizes.values(), widths)
        blocks_per_slab = _blocks_per_slab(coarse_shape, widths)
        slab_counts = coarse_shape_of(coarse_shape, blocks_per_slab)
        with progress_bar("Blocks", math.prod(slab_counts)) as advance:
            for slab_index in np.ndindex(*slab_counts):
                place = []
                for index, count in zip(slab_index, blocks_per_slab, strict=True):
                    place.append(slice(index * count, (index + 1) * count))
                yield place, self._read_blocks(place, widths)
                advance()

    def _read_blocks(self, place: Sequence[slice], widths: Sequence[int]) -> list[Any]:
        """Return each array's cells in a range of blocks, broadcast to every dimension."""
        cell_ranges = {}
        slab_sizes = {}
        for (dim, size), blocks, width in zip(self.sizes.items(), place, widths, strict=True):
            start = blocks.start * width
            stop = min(blocks.stop * width, size)
            cell_ranges[dim] = slice(start, stop)
            slab_sizes[dim] = stop - start
        slabs = []
        for raster in self.arrays:
            slab = raster.isel(cell_ranges, missing_dims="ignore").compute()
            slabs.append(broadcast_cells(slab, slab_sizes))
        return slabs

    def make_result(
        self, layout: str, dataset: xr.Dataset, warnings: Sequence[str], **inputs: Any
    ) -> xr.Dataset:
        """Make a result that records these rasters, and carries any warning about them."""
        warnings = list(warnings)
        for raster in self.arrays:
            warnings += warnings_about_zeros(raster, self.is_masked)
        inputs |= {
            "rasters": self.sources,
            "cells": math.prod(self.sizes.values()),
            "weighted": bool(self.weighted_by),
            "weighted_by": self.weighted_by,
            "masked": self.is_masked,
            "files": _note_source_files(self._arrays_and_zones),
        }
        return make_result(layout, dataset, model=self.model, inputs=inputs, warnings=warnings)


def _find_raster(dataset: xr.Dataset, raster: RasterOrName) -> xr.DataArray:
    if not isinstance(raster, str):
        return raster
    if raster not in dataset:
        raise unknown_name("raster", raster, map(str, dataset.variables))
    return dataset[raster]


def _match_inputs_to_rasters(
    model: LocalModel,
    dataset: xr.Dataset,
    columns: Mapping[str, str],
    parameters: Mapping[str, float],
) -> dict[str, str]:
    """Return the name of the raster for each input that has one, in the model's order."""
    require_known("model input", columns, model.inputs)
    sources = {name: name for name in model.inputs if name in dataset and name not in parameters}
    sources |= columns
    unset = _inputs_without_values(model)
    if unset and not sources:
        map_names = [str(name) for name, raster in dataset.data_vars.items() if raster.ndim > 1]
        if len(unset) > 1 or len(map_names) != 1:
            example = format_setting("columns", {unset[0]: "RASTER"})
            listed = ", ".join(map_names)
            raise InputError(
                f"No raster is called {unset[0]}. Name one, as in {example}. The rasters are: "
                f"{listed}."
            )
        sources[unset[0]] = map_names[0]
    model.require([*sources, *model.values])
    if not sources or any(np.ndim(value) > 0 for value in model.values.values()):
        raise InputError("A grid needs a raster for some input, and single values for the others.")
    return {name: sources[name] for name in model.inputs if name in sources}


def _inputs_without_values(model: LocalModel) -> list[str]:
    return [name for name in model.inputs if name not in model.values]


def _as_dataset(raster: xr.DataArray, model: LocalModel) -> xr.Dataset:
    """Wrap a lone raster. Unless it has an input's name, it is the one input that lacks a value."""
    unset = _inputs_without_values(model)
    if raster.name not in model.inputs and len(unset) == 1:
        return raster.to_dataset(name=unset[0])
    return raster.to_dataset(name=raster.name or "raster")


def _blocks_per_slab(coarse_shape: Sequence[int], widths: Sequence[int]) -> list[int]:
    """Return how many blocks to read at a time along each axis. Earlier axes are cut first."""
    counts = []
    for axis, block_count in enumerate(coarse_shape):
        cells_per_layer = math.prod(widths) * math.prod(coarse_shape[axis + 1 :])
        counts.append(max(1, min(block_count, _CELLS_PER_SLAB // cells_per_layer)))
    return counts


def _note_source_files(rasters: Sequence[xr.DataArray]) -> list[str]:
    """Return the names of the rasters' files, and note them so that no result is saved over one."""
    paths = {Path(raster.encoding["source"]) for raster in rasters if "source" in raster.encoding}
    for path in paths:
        if path.is_file():
            require_file(path)
    return sorted(path.name for path in paths)


def broadcast_cells(raster: xr.DataArray, sizes: Mapping[str, int]) -> Any:
    """Return the raster's NumPy or Dask array, broadcast to these dimensions in this order."""
    return raster.variable.set_dims(sizes).transpose(*sizes).data  # type: ignore[no-untyped-call]


def with_free_names(coords: Mapping[Any, Any]) -> dict[str, Any]:
    """Rename any coordinate or dimension whose name a result uses for something else."""
    renamed = {}
    for name, coord in coords.items():
        dims = [free_dimension_name(str(dim)) for dim in coord.dims]
        renamed[free_dimension_name(str(name))] = (dims, coord.data, coord.attrs)
    return renamed
