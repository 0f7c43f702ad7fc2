"""Dispersal that falls with distance."""

from __future__ import annotations

from functools import cached_property
from typing import Any, Literal

import attrs
import numpy as np

from stt_core.errors import InputError
from stt_core.landscapes.patches import Patches, Raster
from stt_core.numerics.progress import require_memory
from stt_core.quantities import Array, one_of

Kind = Literal["exponential", "gaussian"]
Edge = Literal["closed", "open", "wrap"]

EDGES = {
    "closed": "those that would leave the landscape, or land outside any patch, settle elsewhere",
    "open": "those that leave the landscape, or land outside any patch, are lost",
    "wrap": "the landscape's opposite edges are joined",
}


@attrs.frozen
class Kernel:
    """A disperser settles in a patch in proportion to its area and to a function of its distance d.

    Attributes:
        kind: ``exponential`` is exp(-d/scale), and ``gaussian`` is exp(-(d/scale)²/2). Both are cut
            off where they have fallen to a millionth. The patch of origin counts, at distance 0.
        scale: In the units of the positions.
        edge: ``closed`` loses no one. On a raster it may also be ``open``, or ``wrap``.
    """

    kind: Kind = attrs.field(validator=one_of("kind of kernel", Kind))
    scale: float
    edge: Edge = attrs.field(default="closed", validator=one_of("edge", Edge))

    def __attrs_post_init__(self) -> None:
        if not 0 < self.scale < np.inf:
            raise InputError(f"A kernel's scale must be above 0, not {self.scale:g}.")

    @property
    def reach(self) -> float:
        """The distance at which it is cut off."""
        return self.scale * (13.816 if self.kind == "exponential" else 5.257)

    def __call__(self, distance: Array) -> Array:
        relative = distance / self.scale
        return np.exp(-relative if self.kind == "exponential" else -(relative**2) / 2)

    def routes(self, places: Patches | None) -> Any:
        """Make a sparse matrix of shares for a table's patches, or a convolution for a raster."""
        from scipy.sparse import csc_array
        from scipy.spatial import KDTree

        if places and places.raster:
            return Convolution(self, places.raster, places.count, places.areas)
        if places is None or places.positions is None:
            raise InputError(
                'A kernel needs the patches as a raster, or a table with position = ["x", "y"].'
            )
        if self.edge != "closed":
            raise InputError(
                "A table's patches have no edge to cross. Give a raster, or leave out edge."
            )
        tree = KDTree(places.positions)
        some = places.positions[:: places.count // 200 + 1]
        links = places.count * tree.query_ball_point(some, self.reach, return_length=True).mean()
        require_memory(7 * links, "This kernel", "Use a shorter scale, or give a raster.")
        near = tree.sparse_distance_matrix(tree, self.reach, output_type="ndarray")
        weights = self(near["v"]) * (1.0 if places.areas is None else places.areas[near["i"]])
        shares = weights / np.bincount(near["j"], weights)[near["j"]]
        return csc_array((shares, (near["i"], near["j"])), shape=(places.count,) * 2)


@attrs.frozen(eq=False)
class Convolution:
    """A kernel on a raster. Call it to move densities."""

    kernel: Kernel
    raster: Raster
    count: int
    areas: Array | None

    @cached_property
    def _offsets(self) -> list[Array]:
        """The distances that it reaches along each axis."""
        offsets = []
        for size, step in zip(self.raster.inside.shape, self.raster.spacing, strict=True):
            cells = int(self.kernel.reach / step)
            # Where no one is lost, there is no need to look further than the far side.
            cells = min(cells, size) if self.kernel.edge == "closed" else cells
            offsets.append(step * np.arange(-cells, cells + 1))
        require_memory(
            3.0 * offsets[0].size * offsets[1].size, "This kernel", "Use a shorter scale."
        )
        return offsets

    @cached_property
    def _spectrum(self) -> tuple[list[int], Any]:
        from scipy import fft

        down, across = self._offsets
        distance = np.hypot(down[:, None], across)
        weights = self.kernel(distance) * (distance <= self.kernel.reach)
        weights /= weights.sum()
        shape, cells = [], []
        for axis, size in enumerate(self.raster.inside.shape):
            own = np.arange(weights.shape[axis]) - weights.shape[axis] // 2
            if self.kernel.edge != "wrap":
                weights, own = weights.compress(abs(own) < size, axis), own[abs(own) < size]
                size = fft.next_fast_len(size + own.max(), real=True)
            shape.append(size)
            cells.append(own % size)
        laid_out = np.zeros(shape)
        np.add.at(laid_out, np.ix_(*cells), weights)
        return shape, fft.rfft2(laid_out)

    def _blur(self, values: Array) -> Array:
        from scipy import fft, ndimage

        cells = self.raster.spread(values)
        if self.kernel.kind == "gaussian" and max(map(len, self._offsets)) < 40:
            mode = "wrap" if self.kernel.edge == "wrap" else "constant"
            for axis, offsets in zip((-2, -1), self._offsets, strict=True):
                weights = self.kernel(offsets)
                cells = ndimage.correlate1d(cells, weights / weights.sum(), axis, mode=mode)
        else:
            (rows, columns), (shape, spectrum) = cells.shape[-2:], self._spectrum
            transformed = fft.rfft2(cells, shape)
            transformed *= spectrum
            cells = fft.irfft2(transformed, shape, overwrite_x=True)[..., :rows, :columns]
            # Rounding would seed every empty patch, and the seeds would grow.
            cells = cells * (cells > 1e-14 * cells.max(axis=(-2, -1), keepdims=True))
        return self.raster.gather(cells, self.count)

    @cached_property
    def _leaving(self) -> Array:
        """What turns a patch's density into its share of each settler."""
        areas = np.ones(self.count) if self.areas is None else self.areas
        if self.kernel.edge != "open":
            return areas / self._blur(areas)
        # The cells that are no patches are taken to be as large as the one that is left.
        return areas / (self._blur(areas) + areas * (1 - self._blur(np.ones(self.count))))

    def __call__(self, densities: Array) -> Array:
        return self._blur(densities * self._leaving)
