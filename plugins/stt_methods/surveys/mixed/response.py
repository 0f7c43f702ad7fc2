"""One variable's observations, and where they hang on the mixed model's tree of units."""

from __future__ import annotations

from functools import cached_property
from typing import Any

import attrs
import numpy as np

from stt_core.toolkit.columns import Codes
from stt_core.toolkit.distributions import Array
from stt_methods.surveys.mixed.families import Dispersion, Family
from stt_methods.surveys.mixed.quadrature import quadrature_gain


@attrs.frozen(eq=False)
class Response:
    """One variable's observations, in pools of rows that have the same linear predictor η.

    Attributes:
        family: The rows and their likelihood.
        leaves: Each pool's leaf in the tree of units.
        design: The design matrix of the fixed effects (pool, effect).
        finest_term: The index of the variable's innermost random term.
        finest_units: Each pool's unit of that term, in rising order.
        strata: The stratum of each of those units.
        typical_value: The size of an observation, to which a Tweedie's dispersion is relative.
        prior_scale: The scale of the prior on the variable's standard deviations.
    """

    family: Family
    leaves: Codes
    design: Array
    finest_term: int
    finest_units: Codes
    strata: Codes
    typical_value: float
    prior_scale: float

    @cached_property
    def _membership(self) -> Any:
        """A sparse matrix (leaf, pool), which is 1 where a pool belongs to a leaf."""
        from scipy.sparse import csr_array

        pools = np.arange(len(self.leaves))
        return csr_array((np.ones(len(pools)), (self.leaves, pools)))

    @cached_property
    def _pools_are_leaves(self) -> bool:
        return np.array_equal(self.leaves, np.arange(len(self.leaves)))

    def add_to(self, totals: Array, values: Array) -> None:
        """Add the pools' values (..., pool) to their leaves' totals (..., leaf), in place."""
        leaf_count = self._membership.shape[0]  # Any later leaves lack this variable.
        if leaf_count == totals.shape[-1] and self._pools_are_leaves:
            totals += values
            return
        flattened = values.reshape(-1, values.shape[-1])
        sums = (self._membership @ flattened.T).T
        totals[..., :leaf_count] += sums.reshape(*values.shape[:-1], -1)

    def quadrature_gain(self, modes: Array, dispersion: Dispersion, variance: Array) -> Array:
        """Return what quadrature over the innermost effects adds to the log-likelihood (batch,).

        Args:
            modes: η at the modes of the random effects (batch, pool).
            dispersion: The variable's, as arrays (batch, 1).
            variance: That of the innermost effects (batch, stratum).
        """
        if variance.shape[1] > 1:
            variance = variance[:, self.strata]
        at_modes = self.family.expand(modes, dispersion)
        first_pools = np.flatnonzero(np.diff(self.finest_units, prepend=-1))
        pools_are_units = len(first_pools) == len(self.finest_units)

        def sum_by_unit(values: Array) -> Array:
            if pools_are_units:
                return values
            return np.add.reduceat(values, first_pools, axis=-1)

        def remainder(unit_steps: Array) -> Array:
            step = unit_steps if pools_are_units else unit_steps[:, self.finest_units]
            change = self.family.expand(modes + step, dispersion).value - at_modes.value
            parabola = step * (at_modes.slope - at_modes.weight * step / 2)
            return sum_by_unit(change - parabola)

        return quadrature_gain(remainder, variance, sum_by_unit(at_modes.weight))
