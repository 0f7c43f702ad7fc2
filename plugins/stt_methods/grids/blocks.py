"""The decomposition of many blocks of cells at once, on plain arrays."""

from __future__ import annotations

import math
from collections.abc import Sequence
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


@attrs.frozen(eq=False)
class BlockKernel:
    """Takes the ``names``' rasters, then any weights. Packs all results along a new first axis.

    Attributes:
        valid: For each raster, the rules that mark its missing cells, if it has any.
        masked: Whether the last raster is a mask, whose cells count if they are not 0.
    """

    model: LocalModel
    names: tuple[str, ...]
    averagers: Sequence[Averager]
    valid: Sequence[ValidCells | None]
    masked: bool

    @cached_property
    def shapes(self) -> dict[str, tuple[int, ...]]:
        """What is packed, in order."""
        sizes = {
            "output": len(self.model.outputs),
            "method": len(self.averagers),
            "term": len(list_terms(self.model, self.names)),
            "variable": len(self.names),
        }
        shapes = {
            name: tuple(sizes[dim] for dim in dims)
            for name, dims in DECOMPOSITION_DIMENSIONS.items()
        }
        return {**shapes, "weight": (), "cell_count": ()}

    @property
    def rows(self) -> int:
        return sum(map(math.prod, self.shapes.values()))

    def unpack(self, packed: Any) -> dict[str, Any]:
        """Undo the packing, lazily if it is a Dask array."""
        arrays = {}
        start = 0
        for name, shape in self.shapes.items():
            arrays[name] = packed[start : start + math.prod(shape)].reshape(
                *shape, *packed.shape[1:]
            )
            start += math.prod(shape)
        return arrays

    def __call__(self, *rasters: Any, widths: Sequence[int]) -> Array:
        """Decompose each block of these widths."""
        cells, coarse = self.cells(rasters, widths)
        blocks, size = cells[0].shape
        # A map of a parameter, say, may be one number within each block.
        varying = [name for name, own in zip(self.names, cells, strict=False) if self._varies(own)]
        if len(varying) <= 1:
            cost = size
        else:
            cost = max(size, min(size, 300) ** 2 // 4)
        packed = np.full((self.rows, blocks), np.nan)
        stride = max(2**17 // cost, 1)
        for start in range(0, blocks, stride):
            part = slice(start, start + stride)
            own = [np.asarray(one[part], dtype=float) for one in cells]
            self._decompose(own, varying or self.names[:1], packed[:, part])
        return packed.reshape(-1, *coarse)

    def cells(self, rasters: Sequence[Any], widths: Sequence[int]) -> tuple[list[Any], list[int]]:
        """Arrange each raster as (block, cell). Also gives the number of blocks along each axis.

        Blocks at the far edges are filled up with NaN.
        """
        shape = rasters[0].shape
        coarse = [-(-size // width) for size, width in zip(shape, widths, strict=True)]
        spare = [
            (0, n * width - size) for n, width, size in zip(coarse, widths, shape, strict=True)
        ]
        paired = [size for pair in zip(coarse, widths, strict=True) for size in pair]
        order = [*range(0, len(paired), 2), *range(1, len(paired), 2)]
        cells = []
        for raster in self._cleaned(rasters):
            if any(extra for _, extra in spare):
                raster = np.pad(raster.astype(float), spare, constant_values=np.nan)
            cells.append(raster.reshape(paired).transpose(order).reshape(math.prod(coarse), -1))
        return cells, coarse

    def _varies(self, cells: Any) -> bool:
        return len(self.names) == 1 or any(
            np.any(np.fmax.reduce(part, axis=1) > np.fmin.reduce(part, axis=1))
            for part in (cells[:1], cells)  # The first block usually tells.
        )

    def usable_weights(self, cells: Sequence[Array]) -> Array:
        """Give each cell's weight, which is 0 where any input is missing."""
        inputs = cells[: len(self.names)]
        given = cells[len(self.names) :]
        weights = given[0] if given else np.ones(cells[0].shape)
        if np.any((weights < 0) | np.isinf(weights)):
            raise InputError("The grid's weights must be finite, and 0 or more.")
        return np.where((weights > 0) & ~np.isnan(inputs).any(axis=0), weights, 0.0)

    def _cleaned(self, rasters: Sequence[Any]) -> list[Any]:
        """Return the inputs with NaN for missing cells, then any weights with the mask applied."""
        pairs = zip(rasters, self.valid, strict=True)
        cleaned = [valid(np.asarray(raster)) if valid else raster for raster, valid in pairs]
        if self.masked:
            kept = np.nan_to_num(cleaned.pop()) != 0
            weights = cleaned.pop() if len(cleaned) > len(self.names) else 1.0
            cleaned.append(np.where(kept, weights, 0.0))
        return cleaned

    def _decompose(self, cells: list[Array], varying: Sequence[str], packed: Array) -> None:
        size = cells[0].shape[1]
        used = np.ones(len(cells[0]), bool)
        weights = np.full(size, 1 / size)
        packed[-2:] = size
        if len(cells) > len(self.names) or np.isnan([part.sum() for part in cells]).any():
            weights = self.usable_weights(cells)
            cells = cells[: len(self.names)]
            valid = weights > 0
            packed[-1] = valid.sum(axis=1)
            used[:] = valid.any(axis=1)
            packed[-2] = weights.sum(axis=1)
            valid = valid[used]
            weights = weights[used]
            weights /= weights.sum(axis=1, keepdims=True)
            # Masked cells have no weight, but still need a value at which the model is defined.
            first = valid.argmax(axis=1)[:, None]
            cells = [np.where(valid, c[used], np.take_along_axis(c[used], first, 1)) for c in cells]
        if not used.any():
            return
        if all(averager.vectorised for averager in self.averagers):
            packed[:-2, used] = self._terms(cells, varying, weights)
            return
        # An averager that takes one set of numbers at a time sees only each block's valid cells.
        weights = np.broadcast_to(weights, cells[0].shape)
        for at, block in enumerate(np.flatnonzero(used)):
            kept = weights[at] > 0
            own = [one[at, kept] for one in cells]
            packed[:-2, block] = self._terms(own, varying, weights[at, kept])

    def _terms(self, cells: Sequence[Array], varying: Sequence[str], weights: Array) -> Array:
        """Decompose cells (..., cell), and pack the results along a first axis."""
        inputs = dict(zip(self.names, cells, strict=True))
        shape = cells[0].shape
        patches = WeightedPatches({name: inputs.pop(name) for name in varying}, weights)
        fixed = {**self.model.values, **{name: own[..., 0] for name, own in inputs.items()}}
        sweep = Sweep(patches, fixed, (), shape[:-1], {})
        arrays, _ = decomposition_arrays(self.model, sweep, self.averagers, self.names)
        return np.concatenate([array.reshape(-1, *shape[:-1]) for array in arrays.values()])
