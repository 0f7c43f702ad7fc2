"""A survey's patches: the units at which the nonlinearity acts, each on one occasion."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property
from typing import Any, NamedTuple

import attrs
import numpy as np

from stt_core.toolkit.columns import Codes
from stt_core.toolkit.distributions import Array


def renumbered(codes: Codes | Array) -> Codes:
    """Number the units that are present from 0, in the order of their codes."""
    return np.unique(codes, return_inverse=True)[1]


def sum_by_unit(values: Any, codes: Codes) -> Array:
    """Add up each unit's values, along the last axis. Every unit must have at least one."""
    order = np.argsort(codes, kind="stable")
    starts = np.searchsorted(codes[order], np.arange(codes.max() + 1))
    sorted_values = np.asarray(values, dtype=float)[..., order]
    return np.add.reduceat(sorted_values, starts, axis=-1)


def safe_ratio(numerator: Array, denominator: Array, otherwise: float = np.nan) -> Array:
    """Divide where the denominator is above 0, and return ``otherwise`` elsewhere."""
    with np.errstate(all="ignore"):
        return np.where(denominator > 0, numerator / denominator, otherwise)


class InnerLevel(NamedTuple):
    """A level of sampling within the patches.

    Attributes:
        codes: Each row's unit at that level.
        log_variance: The variance of those units' effects, on the log scale.
    """

    codes: Codes
    log_variance: float


@attrs.frozen(eq=False)
class Patches:
    """The patch, the stratum and the occasion of each row, all numbered from 0.

    Attributes:
        name: The name of the patches' level.
        codes: Each row's patch.
        strata: Each row's stratum.
        shares: Each stratum's share of the area.
        occasions: Each row's occasion.
    """

    name: str
    codes: Codes
    strata: Codes
    shares: Array
    occasions: Codes

    @cached_property
    def first_rows(self) -> Codes:
        """The index of each patch's first row."""
        return np.unique(self.codes, return_index=True)[1]

    def weights(self, repeats: Array) -> Array:
        """Share each stratum's area among its patches.

        Args:
            repeats: How often each patch is counted (..., patch), as in a resample.

        Returns:
            Each patch's share of the whole area (..., patch).
        """
        stratum_of_patch = self.strata[self.first_rows]
        share_per_repeat = safe_ratio(self.shares, sum_by_unit(repeats, stratum_of_patch))
        return np.asarray(repeats * share_per_repeat[..., stratum_of_patch])

    def relative_noise(
        self, is_counted: Any, overdispersion: float, inner_levels: Sequence[InnerLevel]
    ) -> Array:
        """Return the squared CV that each patch's total count has beyond Poisson.

        Args:
            is_counted: Whether each row has a count.
            overdispersion: The squared CV of a single row beyond Poisson.
            inner_levels: The levels within the patches.
        """
        row_count = len(self.codes)
        patch_count = len(self.first_rows)
        counted_rows = np.flatnonzero(is_counted)
        row_level = InnerLevel(np.arange(row_count), np.log1p(overdispersion))
        noise = np.zeros(patch_count)
        for level in [row_level, *inner_levels]:
            # One integer stands for each pair of a patch and a unit within it.
            pairs = np.unique(self.codes[counted_rows] * row_count + level.codes[counted_rows])
            units_per_patch = np.bincount(pairs // row_count, minlength=patch_count)
            noise += np.expm1(level.log_variance) / np.maximum(units_per_patch, 1)
        return noise
