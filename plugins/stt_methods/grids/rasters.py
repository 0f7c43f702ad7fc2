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
from stt_methods.grids.blocks import BlockKernel
from stt_methods.grids.missing import ValidCells, doubts_about_zeros
from stt_methods.tables.geography import cell_areas
from stt_registry.toolkit.files import require_file

Given = str | xr.DataArray | None

_SLAB = 4_000_000  # Cells read at a time when Dask is not doing the reading.


@attrs.frozen(eq=False)
class Rasters:
    """Rasters on one grid.

    Attributes:
        sources: The name of each varying input's raster, in the model's order.
        arrays: Those rasters, then any weights, then any mask.
        labels: The raster of zones, if there is one.
    """

    model: LocalModel
    dataset: xr.Dataset
    sources: Mapping[str, str]
    arrays: Sequence[xr.DataArray]
    labels: Sequence[xr.DataArray]
    weighted_by: str
    is_masked: bool

    @classmethod
    def of(
        cls,
        model: LocalModel,
        data: xr.Dataset | xr.DataArray,
        columns: Mapping[str, str],
        parameters: Mapping[str, float],
        weights: Given,
        area_weights: bool,
        mask: Given,
        zones: Given,
    ) -> Rasters:
        """Find and check them. The arguments are those of ``grid``."""
        model = model.with_parameters(parameters)
        if isinstance(data, xr.Dataset):
            dataset = data
        else:
            dataset = _as_dataset(data, model)
        sources = _sources(model, dataset, columns, parameters)

        def raster(given: str | xr.DataArray) -> xr.DataArray:
            if isinstance(given, str) and given not in dataset:
                raise unknown_name("raster", given, map(str, dataset.variables))
            if isinstance(given, str):
                return dataset[given]
            return given

        arrays = [*map(raster, sources.values())]
        areas = None
        weighted_by = ""
        if weights is not None:
            areas = raster(weights)
            weighted_by = "the weights given"
        elif area_weights:
            areas, weighted_by = cell_areas(dataset, arrays[0])
        arrays += [raster(one) for one in (areas, mask) if one is not None]
        for one in arrays:
            if one.dtype.kind not in "fiub" or not one.size:
                raise InputError(f"The raster {one.name!r} must hold numbers.")
        labels = [] if zones is None else [raster(zones)]
        try:
            xr.align(*arrays, *labels, join="exact", copy=False)
        except ValueError:
            raise InputError(
                "The rasters, weights, mask and zones must share their coordinates."
            ) from None
        return cls(model, dataset, sources, arrays, labels, weighted_by, mask is not None)

    @property
    def sizes(self) -> dict[str, int]:
        """Every dimension that any of them has."""
        widest = sorted([*self.arrays, *self.labels], key=lambda one: -one.ndim)
        return {str(dim): size for one in widest for dim, size in one.sizes.items()}

    def kernel(self, averagers: Sequence[Averager]) -> BlockKernel:
        """Give what works on their blocks."""
        valid = [*map(ValidCells.of, self.arrays)]
        return BlockKernel(self.model, tuple(self.sources), averagers, valid, self.is_masked)

    def coords_off(self, dims: Sequence[Any]) -> dict[Any, Any]:
        """Give the coordinates that have none of these dimensions."""
        every = {name: coord.variable for one in self.arrays for name, coord in one.coords.items()}
        return {name: coord for name, coord in every.items() if not set(coord.dims) & set(dims)}

    def slabs(self, widths: Sequence[int]) -> Iterator[tuple[list[slice], list[Any]]]:
        """Read whole blocks, a few at a time. Gives their place among the blocks, and the cells."""
        sizes = self.sizes
        coarse = [-(-size // width) for size, width in zip(sizes.values(), widths, strict=True)]
        counts = list(coarse)
        for axis in range(len(counts)):
            cells = math.prod(widths) * math.prod(counts[axis + 1 :])
            counts[axis] = max(1, min(counts[axis], _SLAB // cells))
        corners = [*np.ndindex(*(-(-n // count) for n, count in zip(coarse, counts, strict=True)))]
        with progress_bar("Blocks", len(corners)) as advance:
            for corner in corners:
                place = [slice(i * n, (i + 1) * n) for i, n in zip(corner, counts, strict=True)]
                along = zip(sizes, place, widths, strict=True)
                fine = {dim: slice(part.start * w, part.stop * w) for dim, part, w in along}
                own = {dim: len(range(sizes[dim])[fine[dim]]) for dim in sizes}
                parts = (one.isel(fine, missing_dims="ignore").compute() for one in self.arrays)
                yield place, [spread(part, own) for part in parts]
                advance()

    def result(
        self, layout: str, dataset: xr.Dataset, notes: Sequence[str], **inputs: Any
    ) -> xr.Dataset:
        """Add the record of the rasters, and any warning about them."""
        zeros = [said for one in self.arrays for said in doubts_about_zeros(one, self.is_masked)]
        inputs |= {
            "rasters": self.sources,
            "cells": math.prod(self.sizes.values()),
            "weighted": bool(self.weighted_by),
            "weighted_by": self.weighted_by,
            "masked": self.is_masked,
            "files": _files_of([*self.arrays, *self.labels]),
        }
        warnings = [*notes, *zeros]
        return make_result(layout, dataset, model=self.model, inputs=inputs, warnings=warnings)


def _sources(
    model: LocalModel,
    dataset: xr.Dataset,
    columns: Mapping[str, str],
    parameters: Mapping[str, float],
) -> dict[str, str]:
    require_known("model input", columns, model.inputs)
    sources = {name: name for name in model.inputs if name in dataset and name not in parameters}
    sources |= columns
    unset = [name for name in model.inputs if name not in {*sources, *model.values}]
    fields = [str(name) for name, one in dataset.data_vars.items() if one.ndim > 1]
    if len(unset) == len(fields) == 1 and not sources:
        sources[unset[0]] = fields[0]
    elif unset and not sources:
        raise InputError(
            f"No raster is called {unset[0]}. Name one, as in "
            f"{format_setting('columns', {unset[0]: 'RASTER'})}. The rasters are: "
            f"{', '.join(fields)}."
        )
    model.require([*sources, *model.values])
    if not sources or any(np.ndim(value) for value in model.values.values()):
        raise InputError("A grid needs a raster for some input, and single values for the others.")
    return {name: sources[name] for name in model.inputs if name in sources}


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


def spread(raster: xr.DataArray, sizes: Mapping[str, int]) -> Any:
    """Return the raster's own array, broadcast to every dimension."""
    return raster.variable.set_dims(sizes).transpose(*sizes).data  # type: ignore[no-untyped-call]
