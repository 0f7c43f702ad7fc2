"""The decomposition of many blocks of cells at once, on plain arrays."""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from functools import cached_property
from typing import Any

import attrs
import numpy as np

from stt_core import Averager, InputError, LocalModel
from stt_core.toolkit.distributions import Array, WeightedPatches
from stt_core.toolkit.results import (
    DECOMPOSITION_DIMENSIONS,
    Sweep,
    decomposition_arrays,
    list_terms,
)
from stt_methods.grids.missing import ValidCells

# The rows of the packed results. The weight and the cell count come after the decomposition.
_DECOMPOSITION_ROWS = slice(None, -2)
_WEIGHT_ROW = -2
_CELL_COUNT_ROW = -1

# These two set how many blocks are decomposed at a time, which bounds the memory that is used.
_VALUES_PER_BATCH = 2**17
_MOST_PAIRED_CELLS = 300


def count_blocks(size: int, width: int) -> int:
    """Return how many blocks of this width cover ``size`` cells. The last may be smaller."""
    return -(-size // width)


def coarse_shape_of(shape: Iterable[int], widths: Iterable[int]) -> list[int]:
    """Return the number of blocks along each axis."""
    return [count_blocks(size, width) for size, width in zip(shape, widths, strict=True)]


@attrs.frozen(eq=False)
class BlockKernel:
    """Decomposes each block of some rasters.

    It takes the rasters of the inputs, then any weights, then any mask. All its results are packed
    into one array, along a new first axis.

    Attributes:
        model: The local model.
        names: The model's inputs that have rasters, in the order of those rasters.
        averagers: The methods of averaging.
        valid_cells: For each raster, the rules that mark its missing cells, if it has any.
        is_masked: Whether the last raster is a mask, whose cells count if they are not 0.
    """

    model: LocalModel
    names: tuple[str, ...]
    averagers: Sequence[Averager]
    valid_cells: Sequence[ValidCells | None]
    is_masked: bool

    @cached_property
    def shapes(self) -> dict[str, tuple[int, ...]]:
        """The shape of each of one block's results, in the order in which they are packed."""
        sizes = {
            "output": len(self.model.outputs),
            "method": len(self.averagers),
            "term": len(list_terms(self.model, self.names)),
            "variable": len(self.names),
        }
        shapes = {}
        for name, dims in DECOMPOSITION_DIMENSIONS.items():
            shapes[name] = tuple(sizes[dim] for dim in dims)
        shapes["weight"] = ()
        shapes["cell_count"] = ()
        return shapes

    @property
    def row_count(self) -> int:
        """The length of the packed array's first axis."""
        return sum(math.prod(shape) for shape in self.shapes.values())

    def unpack(self, packed: Any) -> dict[str, Any]:
        """Split a packed array into its results, by name. A Dask array stays lazy."""
        arrays = {}
        start = 0
        for name, shape in self.shapes.items():
            stop = start + math.prod(shape)
            arrays[name] = packed[start:stop].reshape(*shape, *packed.shape[1:])
            start = stop
        return arrays

    def __call__(self, *rasters: Any, widths: Sequence[int]) -> Array:
        """Decompose each block of these widths, and return the packed results."""
        cells, coarse_shape = self.cells_by_block(rasters, widths)
        block_count, block_size = cells[0].shape
        varying = self._varying_inputs(cells)
        if len(varying) == 1:
            values_per_block = block_size
        else:
            # With several varying inputs, the work grows with the number of pairs of cells.
            values_per_block = max(block_size, min(block_size, _MOST_PAIRED_CELLS) ** 2 // 4)
        blocks_per_batch = max(_VALUES_PER_BATCH // values_per_block, 1)

        packed = np.full((self.row_count, block_count), np.nan)
        for start in range(0, block_count, blocks_per_batch):
            batch = slice(start, start + blocks_per_batch)
            batch_cells = [np.asarray(raster[batch], dtype=float) for raster in cells]
            self._decompose_into(packed[:, batch], batch_cells, varying)
        return packed.reshape(-1, *coarse_shape)

    def cells_by_block(
        self, rasters: Sequence[Any], widths: Sequence[int]
    ) -> tuple[list[Any], list[int]]:
        """Arrange each raster as (block, cell). Blocks at the far edges are filled up with NaN.

        Returns:
            The inputs and then any weights, and the number of blocks along each axis.
        """
        shape = rasters[0].shape
        coarse_shape = coarse_shape_of(shape, widths)
        padding = []
        split_shape = []  # Each axis is split in two: the block, and the cell within the block.
        for size, block_count, width in zip(shape, coarse_shape, widths, strict=True):
            padding.append((0, block_count * width - size))
            split_shape += [block_count, width]
        needs_padding = any(after for _, after in padding)
        block_axes = range(0, len(split_shape), 2)
        cell_axes = range(1, len(split_shape), 2)

        cells = []
        for raster in self._apply_missing_and_mask(rasters):
            if needs_padding:
                raster = np.pad(raster.astype(float), padding, constant_values=np.nan)
            by_block = raster.reshape(split_shape).transpose([*block_axes, *cell_axes])
            cells.append(by_block.reshape(math.prod(coarse_shape), -1))
        return cells, coarse_shape

    def usable_weights(self, cells: Sequence[Array]) -> Array:
        """Return each cell's weight, which is 0 where any input is missing."""
        inputs = cells[: len(self.names)]
        if self._has_weights(cells):
            weights = cells[len(self.names)]
        else:
            weights = np.ones(cells[0].shape)
        if np.any((weights < 0) | np.isinf(weights)):
            raise InputError("The grid's weights must be finite, and 0 or more.")
        is_usable = (weights > 0) & ~np.isnan(inputs).any(axis=0)
        return np.where(is_usable, weights, 0.0)

    def _has_weights(self, rasters: Sequence[Any]) -> bool:
        return len(rasters) > len(self.names)

    def _varying_inputs(self, cells: Sequence[Any]) -> Sequence[str]:
        """List the inputs that vary within some block, or else just the first input.

        A map of a parameter, say, may be one number within each block.
        """
        if len(self.names) == 1:
            return self.names
        varying = []
        for name, raster in zip(self.names, cells, strict=False):
            # The first block usually tells, which saves looking at the others.
            if _varies_within_a_block(raster[:1]) or _varies_within_a_block(raster):
                varying.append(name)
        return varying or self.names[:1]

    def _apply_missing_and_mask(self, rasters: Sequence[Any]) -> list[Any]:
        """Return the inputs with NaN for missing cells, then any weights with the mask applied."""
        cleaned = []
        for raster, valid_cells in zip(rasters, self.valid_cells, strict=True):
            if valid_cells is not None:
                raster = valid_cells(np.asarray(raster))
            cleaned.append(raster)
        if self.is_masked:
            mask = cleaned.pop()
            weights = 1.0
            if self._has_weights(cleaned):
                weights = cleaned.pop()
            cleaned.append(np.where(np.nan_to_num(mask) != 0, weights, 0.0))
        return cleaned

    def _decompose_into(self, packed: Array, cells: list[Array], varying: Sequence[str]) -> None:
        """Fill ``packed`` (row, block) with the results for a batch of blocks."""
        block_count, block_size = cells[0].shape
        if self._has_weights(cells) or np.isnan([raster.sum() for raster in cells]).any():
            weights = self.usable_weights(cells)
            is_usable = weights > 0
            packed[_CELL_COUNT_ROW] = is_usable.sum(axis=1)
            packed[_WEIGHT_ROW] = weights.sum(axis=1)
            has_cells = is_usable.any(axis=1)
            weights = weights[has_cells]
            weights /= weights.sum(axis=1, keepdims=True)
            inputs = [raster[has_cells] for raster in cells[: len(self.names)]]
            inputs = _fill_unusable_cells(inputs, is_usable[has_cells])
        else:
            packed[_CELL_COUNT_ROW] = block_size
            packed[_WEIGHT_ROW] = block_size
            has_cells = np.ones(block_count, bool)
            weights = np.full(block_size, 1 / block_size)
            inputs = cells
        if not has_cells.any():
            return
        if all(averager.vectorised for averager in self.averagers):
            packed[_DECOMPOSITION_ROWS, has_cells] = self._decompose(inputs, varying, weights)
            return

        # An averager that takes one set of numbers at a time sees only each block's usable cells.
        weights = np.broadcast_to(weights, inputs[0].shape)
        for index, block in enumerate(np.flatnonzero(has_cells)):
            has_weight = weights[index] > 0
            block_inputs = [raster[index, has_weight] for raster in inputs]
            block_weights = weights[index, has_weight]
            results = self._decompose(block_inputs, varying, block_weights)
            packed[_DECOMPOSITION_ROWS, block] = results

    def _decompose(self, cells: Sequence[Array], varying: Sequence[str], weights: Array) -> Array:
        """Decompose cells (..., cell), and pack the results along a first axis."""
        inputs = dict(zip(self.names, cells, strict=True))
        batch_shape = cells[0].shape[:-1]
        patches = WeightedPatches({name: inputs[name] for name in varying}, weights)
        fixed = dict(self.model.values)
        for name, values in inputs.items():
            if name not in varying:
                fixed[name] = values[..., 0]
        sweep = Sweep(patches, fixed, (), batch_shape, {})
        arrays, _ = decomposition_arrays(self.model, sweep, self.averagers, self.names)
        return np.concatenate([array.reshape(-1, *batch_shape) for array in arrays.values()])


def _varies_within_a_block(cells: Any) -> bool:
    """Say whether any block of ``cells`` (block, cell) holds two different values, NaN aside."""
    return bool(np.any(np.fmax.reduce(cells, axis=1) > np.fmin.reduce(cells, axis=1)))


def _fill_unusable_cells(inputs: Sequence[Array], is_usable: Any) -> list[Array]:
    """Give each unusable cell the value of its block's first usable cell.

    Such cells have no weight, but still need a value at which the model is defined.
    """
    first_usable = is_usable.argmax(axis=1)[:, None]
    filled = []
    for cells in inputs:
        stand_ins = np.take_along_axis(cells, first_usable, axis=1)
        filled.append(np.where(is_usable, cells, stand_ins))
    return filled
