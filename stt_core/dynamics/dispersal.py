"""Moving individuals among patches, without gaining or losing any."""

from __future__ import annotations

from typing import Any

import attrs
import numpy as np

from stt_core.errors import InputError
from stt_core.quantities import Array


def check_retention(retention: float) -> float:
    """Refuse anything but a fraction."""
    if not 0 <= retention <= 1:
        raise InputError(f"Retention is a fraction from 0 to 1, not {retention:g}.")
    return retention


def as_matrix(given: Any, patches: int) -> Any:
    """Check a matrix whose entry [i, j] is the share of patch j's dispersers that reach patch i."""
    from scipy.sparse import csc_array

    matrix = csc_array(given, dtype=float)
    if matrix.shape != (patches, patches):
        raise InputError(
            f"The dispersal matrix must be {patches} by {patches}, not {matrix.shape}."
        )
    totals = matrix.sum(axis=0)
    if (matrix.data < 0).any() or not np.allclose(totals, 1, rtol=0, atol=1e-9):
        worst = int(np.argmax(np.abs(totals - 1)))
        raise InputError(
            "Each column of the dispersal matrix says where one patch's dispersers go, so it must "
            f"be shares that add up to 1. Column {worst} adds up to {totals[worst]:.6g}. Transpose "
            "the matrix if need be, and put any deaths in the local model."
        )
    return matrix


@attrs.frozen(eq=False)
class Dispersal:
    """A fraction stays at home. The rest follow ``matrix``, or else join a global pool."""

    retention: float = attrs.field(converter=check_retention)
    matrix: Any = None

    def densities(self, before: Array, attractiveness: Array | float) -> Array:
        """Move densities. ``attractiveness`` has mean 1 along the last axis."""
        leaving = 1 - self.retention
        if self.matrix is not None:
            return np.asarray(self.matrix @ (leaving * before) + self.retention * before)
        pool = leaving * before.mean(axis=-1, keepdims=True)
        if self.retention < 1e-100:
            return np.asarray(np.multiply(attractiveness, pool, out=np.empty(before.shape)))
        # In this order NumPy needs only one new array.
        return np.asarray((attractiveness * (pool / self.retention) + before) * self.retention)

    def individuals(
        self, before: Array, attractiveness: Array | float, generator: np.random.Generator
    ) -> Array:
        """Move whole individuals, each independently."""
        counts = before.astype(np.int64)
        staying = generator.binomial(counts, self.retention)
        leaving = counts - staying
        if self.matrix is None:
            shares = np.broadcast_to(attractiveness, counts.shape)
            return (staying + generator.multinomial(leaving.sum(), shares / shares.sum())).astype(
                float
            )
        # Each patch's multinomial, drawn as a binomial for one destination after another.
        matrix, after, unclaimed = self.matrix, staying.astype(float), np.ones(len(counts))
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
