"""Dispersal that falls with distance."""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import cached_property
from typing import Any, Literal

import attrs
import numpy as np
import xarray as xr

from stt_core import InputError
from stt_core.toolkit.distributions import Array
from stt_core.toolkit.questions import one_of, require_memory
from stt_methods.landscapes.patches import Patches, Raster
from stt_methods.landscapes.wrapping import wrapped_weights
from stt_methods.tables.positions import EARTH_RADIUS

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
        kind: ``exponential`` is exp(-d/scale), and ``gaussian`` is exp(-(d/scale)²/2). Weights
            under a millionth may be left out. The patch of origin counts, at distance 0.
        scale: In the units of the positions, or in km if those are longitude and latitude.
        edge: ``closed`` loses no one. On a raster or an evenly spaced line it may also be
            ``open``, or ``wrap``, which on a map of the globe joins only east and west.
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
        with np.errstate(over="ignore"):  # Far beyond a narrow kernel's reach, the weight is 0.
            relative = distance / self.scale
            return np.exp(-relative if self.kind == "exponential" else -(relative**2) / 2)

    def routes(self, places: Patches | None) -> Any:
        """Make a sparse matrix of shares for a table's patches, or a convolution for a raster."""
        from scipy.sparse import csc_array
        from scipy.spatial import KDTree

        if places and places.raster:
            is_map = places.raster.degrees and sum(n > 1 for n in places.raster.inside.shape) == 2
            kind = GlobeConvolution if is_map else Convolution
            return kind(self, places.raster, places.count, places.areas)
        positions = None if places is None else places.positions
        if places is None or positions is None:
            raise InputError(
                'A kernel needs the patches as a raster, or a table with position = ["x", "y"].'
            )
        if self.edge != "closed":
            line = positions.coordinates[:, 0]
            steps = np.diff(line)
            if positions.coordinates.shape[1] > 1 or not (
                steps.any() and np.allclose(steps, steps[0])
            ):
                raise InputError(
                    "A table's patches have no edge to cross, unless they are in order and evenly "
                    "spaced along one position. Give a raster, or leave out edge."
                )
            raster = Raster(np.ones(len(line), bool), {"position": xr.Variable("position", line)})
            return Convolution(self, raster, places.count, places.areas)
        tree = KDTree(positions.cartesian)
        some = tree.data[:: places.count // 200 + 1]
        links = places.count * tree.query_ball_point(some, self.reach, return_length=True).mean()
        require_memory(7 * links, "This kernel", "Use a shorter scale, or give a raster.")
        near = tree.sparse_distance_matrix(tree, self.reach, output_type="ndarray")
        weights = self(positions.along_surface(near["v"])) * (
            1.0 if places.areas is None else places.areas[near["i"]]
        )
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
        """The distances that it reaches along each axis, as far as the raster's other side."""
        offsets: list[Array] = []
        for size, step in zip(self.raster.inside.shape, self.raster.spacing, strict=True):
            cells = int(min(self.kernel.reach / step, size - 1))
            offsets.append(step * np.arange(-cells, cells + 1.0))
        require_memory(3.0 * math.prod(map(len, offsets)), "This kernel", "Use a shorter scale.")
        return offsets

    @cached_property
    def _overshoots(self) -> bool:
        """Whether some dispersers go further than the raster is long, and so leave it or lap it."""
        axes = zip(self.raster.inside.shape, self.raster.spacing, strict=True)
        lengths = [size * step for size, step in axes if size > 1]
        return self.kernel.edge != "closed" and self.kernel.reach >= min(lengths, default=np.inf)

    def _wrapped_onto(self, shape: Sequence[int]) -> Array:
        """Add up the whole kernel's weights on a torus of this shape, with the raster's cells."""
        axes = zip(self.raster.inside.shape, self.raster.spacing, strict=True)
        # One row is a line, or a ring.
        scales = [self.kernel.scale / step if size > 1 else 0.0 for size, step in axes]
        return wrapped_weights(self.kernel.kind, scales, shape)

    @cached_property
    def _spectrum(self) -> tuple[list[int], Any]:
        """The shape of the transforms, and the transform of the shares that go to each cell."""
        from scipy import fft

        if self._overshoots and self.kernel.edge == "wrap":
            weights = self._wrapped_onto(self.raster.inside.shape)
            return list(weights.shape), fft.rfftn(weights / weights.sum())
        distance = np.sqrt(sum(offsets**2 for offsets in np.ix_(*self._offsets)))
        weights = self.kernel(distance) * (distance <= self.kernel.reach)
        if self._overshoots:
            weights /= self._wrapped_onto([1] * weights.ndim)
        else:
            weights /= weights.sum()
        shape = []
        cells = []
        for axis, size in enumerate(self.raster.inside.shape):
            own = np.arange(weights.shape[axis]) - weights.shape[axis] // 2
            if self.kernel.edge != "wrap":
                size = fft.next_fast_len(size + own.max(), real=True)
            shape.append(size)
            cells.append(own % size)
        laid_out = np.zeros(shape)
        np.add.at(laid_out, np.ix_(*cells), weights)
        return shape, fft.rfftn(laid_out)

    def _convolved(self, cells: Array) -> Array:
        from scipy import fft, ndimage

        is_short = not self._overshoots and max(map(len, self._offsets)) < 40
        if self.kernel.kind == "gaussian" and is_short:
            mode = "wrap" if self.kernel.edge == "wrap" else "constant"
            for axis, offsets in enumerate(self._offsets, start=-len(self._offsets)):
                weights = self.kernel(offsets)
                cells = ndimage.correlate1d(cells, weights / weights.sum(), axis, mode=mode)
            return cells
        shape, spectrum = self._spectrum
        transformed = fft.rfftn(cells, shape)
        transformed *= spectrum
        padded = fft.irfftn(transformed, shape, overwrite_x=True)
        return _without_rounding(padded[..., *map(slice, self.raster.inside.shape)], len(shape))

    def _blur(self, values: Array) -> Array:
        return self.raster.gather(self._convolved(self.raster.spread(values)), self.count)

    def _beyond(self) -> Array:
        """Give the weight of all the cells that are no patches, as seen from each patch."""
        return 1 - self._blur(np.ones(self.count))

    @cached_property
    def _leaving(self) -> Array:
        """What turns a patch's density into its share of each settler."""
        areas = np.ones(self.count) if self.areas is None else self.areas
        # The cells that are no patches are taken to be as large as the one that is left.
        lost = areas * self._beyond() if self.kernel.edge == "open" else 0
        return np.asarray(areas / (self._blur(areas) + lost))

    def __call__(self, densities: Array) -> Array:
        moved = self._blur(densities * self._leaving)
        if densities.min() < 0:
            return moved
        return np.maximum(moved, 0, out=moved)

    def mean_around(self, values: Array) -> Array:
        """Average by the shares in which each patch's dispersers would settle."""
        areas = 1.0 if self.areas is None else self.areas
        return np.asarray(self._blur(values * areas) * (self._leaving / areas))


@attrs.frozen(eq=False)
class GlobeConvolution(Convolution):
    """A kernel on longitude and latitude. Each pair of latitudes has its own convolution."""

    def _weights(self, latitudes: Array, others: Array, longitudes: Array) -> Array:
        """Give the kernel (latitude, difference in longitude), by the haversine formula."""
        one = np.radians(latitudes)[:, None]
        other = np.radians(others)[:, None]
        apart = np.radians(longitudes)
        half = np.sin((other - one) / 2) ** 2 + np.cos(one) * np.cos(other) * np.sin(apart / 2) ** 2
        distance = 2 * EARTH_RADIUS * np.arcsin(np.sqrt(half.clip(0, 1)))
        return np.asarray(self.kernel(distance) * (distance <= self.kernel.reach))

    @cached_property
    def _bands(self) -> tuple[int, list[tuple[slice, slice, Array]]]:
        """The length of the transforms; and for each offset in rows, their pairs and spectra."""
        from scipy import fft

        latitudes, longitudes = self.raster.degrees.values()
        rows = len(latitudes)
        columns = len(longitudes)
        step = self.raster.spacing[self._north]
        most = int(min(self.kernel.reach / step, rows - 1))
        is_joined = self.kernel.edge == "wrap"
        if is_joined:
            length = columns
        else:
            length = fft.next_fast_len(2 * columns - 1, real=True)
        require_memory((most + 1.0) * rows * length, "This kernel", "Use a shorter scale.")
        apart = np.minimum(np.arange(length), np.arange(length, 0, -1)) * np.ptp(longitudes[:2])
        bands = []
        for offset in range(most + 1):
            first = slice(rows - offset)
            second = slice(offset, None)
            spectra = fft.rfft(
                self._weights(latitudes[first], latitudes[second], apart)
            ).real.copy()
            bands += [(first, second, spectra), (second, first, spectra)][: 1 + bool(offset)]
        return length, bands

    @property
    def _north(self) -> int:
        return list(self.raster.axes).index(next(iter(self.raster.degrees)))

    def _convolved(self, cells: Array) -> Array:
        from scipy import fft

        (length, bands) = self._bands
        cells = np.moveaxis(cells, self._north - 2, -2)
        transformed = fft.rfft(cells, length)
        summed = np.zeros_like(transformed)
        for targets, sources, spectra in bands:
            summed[..., targets, :] += spectra * transformed[..., sources, :]
        moved = fft.irfft(summed, length)[..., : cells.shape[-1]]
        return np.moveaxis(_without_rounding(moved, 2), -2, self._north - 2)

    def _beyond(self) -> Array:
        latitudes, longitudes = self.raster.degrees.values()
        height = latitudes[1] - latitudes[0]
        width = np.ptp(longitudes[:2])
        most = int(min(self.kernel.reach / self.raster.spacing[self._north], 180 / abs(height)))
        around = np.arange(round(360 / width)) * width
        whole = np.zeros(len(latitudes))
        for others in latitudes + height * np.arange(-most, most + 1)[:, None]:
            sizes = np.cos(np.radians(others)) * (np.abs(others) <= 90)
            whole += sizes * self._weights(latitudes, others, around).sum(axis=1)

        def by_patch(by_row: Array) -> Array:
            cells = np.expand_dims(by_row, 1 - self._north) * np.ones(self.raster.inside.shape)
            return self.raster.gather(cells, self.count)

        sizes = by_patch(np.cos(np.radians(latitudes)))
        return np.asarray(np.maximum(by_patch(whole) - self._blur(sizes), 0) / sizes)


def _without_rounding(cells: Array, axes: int) -> Array:
    """Rounding in a transform would seed every empty patch, and the seeds would grow."""
    sizes = np.abs(cells)
    largest = sizes.max(axis=tuple(range(-axes, 0)), keepdims=True)
    return np.asarray(cells * (sizes > 1e-14 * largest))
