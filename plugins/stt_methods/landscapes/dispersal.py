"""Moving individuals among patches."""

from __future__ import annotations

from functools import cached_property
from typing import Any

import attrs
import numpy as np

from stt_core import InputError
from stt_core.toolkit.distributions import Array
from stt_methods.landscapes.kernels import Convolution
from stt_methods.landscapes.limits import check_retention


def regional_mean(values: Array, areas: Array | None) -> Array:
    """Average over the patches, which run along the last axis."""
    if values.shape[-1] == 1:
        return values[..., 0]
    if areas is None:
        total = np.add.reduce(values, axis=-1)
    else:
        total = values @ areas
    return np.asarray(total / values.shape[-1])


@attrs.frozen(eq=False)
class Dispersal:
    """A fraction stays at home. The rest follow ``matrix``, or else join a global pool.

    Attributes:
        matrix: Sparse shares, or a raster's convolution.
        areas: The patches', relative to their mean, if they differ.
    """

    retention: float = attrs.field(converter=check_retention)
    matrix: Any = None
    areas: Array | None = None

    @cached_property
    def _on_densities(self) -> Any:
        """The matrix that moves densities, with those that stay."""
        from scipy.sparse import csr_array, diags_array, eye_array

        moving = self.matrix
        if self.areas is not None:
            moving = diags_array(1 / self.areas) @ moving @ diags_array(self.areas)
        if self.retention:
            moving = (1 - self.retention) * moving + self.retention * eye_array(moving.shape[0])
        moving = csr_array(moving)
        if max(moving.nnz, *moving.shape) < 2**31:  # Narrow indices are quicker to read.
            narrow = (part.astype(np.int32) for part in (moving.indices, moving.indptr))
            moving = csr_array((moving.data, *narrow), moving.shape)
        return moving

    def densities(self, before: Array, attractiveness: Array | float) -> Array:
        """Move densities along the last axis. ``attractiveness`` has a regional mean of 1."""
        leaving = 1 - self.retention
        if not leaving or before.shape[-1] == 1:
            return before
        if isinstance(self.matrix, Convolution):
            moved = self.matrix(before)
            if self.retention:
                return leaving * moved + self.retention * before
            return moved
        if self.matrix is not None:
            if before.ndim == 1:
                columns = before
            else:
                columns = before.reshape(-1, before.shape[-1]).T
            return np.asarray(self._on_densities @ columns).T.reshape(before.shape)
        pool = leaving * regional_mean(before, self.areas)[..., None]
        if self.retention < 1e-100:
            return np.asarray(np.multiply(attractiveness, pool, out=np.empty(before.shape)))
        # In this order NumPy needs only one new array.
        return np.asarray((attractiveness * (pool / self.retention) + before) * self.retention)

    def individuals(
        self, before: Array, attractiveness: Array | float, generator: np.random.Generator
    ) -> Array:
        """Move whole individuals, each independently."""
        if isinstance(self.matrix, Convolution):
            raise InputError("Whole individuals move by a pool or a matrix, and not over a raster.")
        counts = before.astype(np.int64)
        staying = generator.binomial(counts, self.retention)
        leaving = counts - staying
        if self.matrix is None:
            shares = np.broadcast_to(
                attractiveness * (1 if self.areas is None else self.areas), counts.shape
            )
            return (staying + generator.multinomial(leaving.sum(), shares / shares.sum())).astype(
                float
            )
        # Each patch's multinomial, drawn as a binomial for one destination after another.
        matrix = self.matrix
        after = staying.astype(float)
        unclaimed = np.ones(len(counts))
        lengths = np.diff(matrix.indptr)
        for rank in range(lengths.max()):
            sources = np.flatnonzero(lengths > rank)
            entries = matrix.indptr[sources] + rank
            chance = np.minimum(matrix.data[entries] / np.maximum(unclaimed[sources], 1e-300), 1)
            going = generator.binomial(
                leaving[sources], np.where(lengths[sources] > rank + 1, chance, 1)
            )
            np.add.at(after, matrix.indices[entries], going)
            leaving[sources] -= going
            unclaimed[sources] -= matrix.data[entries]
        return after
