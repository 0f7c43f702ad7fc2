"""A survey's patches: the units at which the nonlinearity acts, each on one occasion."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import attrs
import numpy as np

from stt_core.toolkit.columns import Codes
from stt_core.toolkit.distributions import Array


def renumbered(codes: Codes | Array) -> Codes:
    """Number the units that are present from 0."""
    return np.unique(codes, return_inverse=True)[1]


def totals(values: Any, codes: Codes) -> Array:
    """Add up each unit's values, along the last axis. Every unit must have one."""
    order = np.argsort(codes, kind="stable")
    starts = np.searchsorted(codes[order], np.arange(codes.max() + 1))
    return np.add.reduceat(np.asarray(values, dtype=float)[..., order], starts, axis=-1)


def ratio(above: Array, below: Array, otherwise: float = np.nan) -> Array:
    """Divide, wherever there is something to divide by."""
    with np.errstate(all="ignore"):
        return np.where(below > 0, above / below, otherwise)


@attrs.frozen(eq=False)
class Patches:
    """Each row's patch, stratum and occasion, all numbered from 0.

    Attributes:
        name: The level of the patches.
        shares: Each stratum's share of the area.
    """

    name: str
    codes: Codes
    strata: Codes
    shares: Array
    occasions: Codes

    @cached_property
    def first_rows(self) -> Codes:
        """A row of each patch."""
        return np.unique(self.codes, return_index=True)[1]

    def weights(self, repeats: Array) -> Array:
        """Share each stratum's area among its patches, by how often each (..., patch) counts."""
        strata = self.strata[self.first_rows]
        return np.asarray(repeats * ratio(self.shares, totals(repeats, strata))[..., strata])

    def relative_noise(
        self, is_counted: Any, overdispersion: float, inner: Sequence[tuple[Codes, float]]
    ) -> Array:
        """Give the squared CV that each patch's count has beyond Poisson.

        ``inner`` has the units, and the log variance, of each level within the patches.
        """
        rows = np.flatnonzero(is_counted)
        noise = np.zeros(len(self.first_rows))
        for units, variance in [(np.arange(len(self.codes)), np.log1p(overdispersion)), *inner]:
            pairs = np.unique(self.codes[rows] * len(self.codes) + units[rows])
            members = np.bincount(pairs // len(self.codes), minlength=len(noise))
            noise += np.expm1(variance) / np.maximum(members, 1)
        return noise
