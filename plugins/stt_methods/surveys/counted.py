"""Each patch's counts, as the nonparametric mixture takes them.

What the occasion or an adjustment does to a count goes into its effort, as an expected count does
in disease mapping (Clayton & Kaldor 1987).
"""

from __future__ import annotations

from collections.abc import Mapping
from functools import cached_property

import attrs
import numpy as np

from stt_core.toolkit import Array, Codes
from stt_methods.surveys.patches import Patches, ratio, totals

GRID_SIZES = {1: 50, 2: 20, 3: 10}
"""How many densities each variable has on the mixture's grid, by the number of variables."""

MOST_COUNTS = max(GRID_SIZES)
_FITTING_CYCLES = 100


@attrs.frozen(eq=False)
class CountedPatches:
    """A survey that has only counts.

    Attributes:
        positions: Where each row is in the table.
        values, sizes: Each row's counts and efforts (variable, row), with NaN for no count.
        noise: The squared CV (variable, patch) that each count has beyond Poisson.
        outer: Each row's unit at the levels that hold several patches, outermost first.
    """

    names: tuple[str, ...]
    patches: Patches
    positions: Codes
    values: Array
    sizes: Array
    noise: Array
    outer: Mapping[str, Codes]

    @cached_property
    def counts(self) -> Array:
        """The whole count (variable, patch)."""
        return totals(np.nan_to_num(self.values), self.patches.codes)

    @cached_property
    def _efforts(self) -> Array:
        return totals(np.where(np.isnan(self.values), 0, self.sizes), self.patches.codes)

    @cached_property
    def occasions(self) -> Codes:
        """Each patch's occasion."""
        return self.patches.occasions[self.patches.first_rows]

    @cached_property
    def multipliers(self) -> Array:
        """What each occasion (variable, occasion) does to the densities. Their mean is 1.

        They are those of a Poisson model of units and occasions, by iterative proportional fitting.
        So they need no distribution, and allow for missed visits.
        """
        when, counts, efforts = self.occasions, self.counts, self._efforts
        units = [0 * self.patches.codes, *self.outer.values()][-1][self.patches.first_rows]
        lasting = np.ones(counts.shape)
        for _ in range(_FITTING_CYCLES if when.any() else 1):
            found = ratio(totals(counts, when), totals(efforts * lasting, when))
            expected = totals(efforts * np.nan_to_num(found)[:, when], units)
            lasting = ratio(totals(counts, units), expected, 0.0)[:, units]
        return np.asarray(np.nan_to_num(found / np.nanmean(found, 1, keepdims=True), nan=1.0))

    @cached_property
    def efforts(self) -> Array:
        """The count (variable, patch) that is expected at a long-run density of 1."""
        return np.asarray(self._efforts * self.multipliers[:, self.occasions])

    @cached_property
    def bessel(self) -> Array:
        """Bessel's correction n/(n - 1) for each outer level, and last for the patches.

        An occasion's multiplier takes up the mean of its n units, and so 1/n of their variance.
        Strata are not a sample, and need none.
        """
        rows, found = self.patches.first_rows, []
        for codes in (*self.outer.values(), self.patches.codes):
            n = len(np.unique([codes[rows], self.occasions], axis=1).T) / (self.occasions.max() + 1)
            is_sampled = self.occasions.any() and n > 1 and codes is not self.patches.strata
            found.append(n / (n - 1) if is_sampled else 1.0)
        return np.array(found)

    def outer_covariances(self, weights: Array) -> Array:
        """Give what each outer level adds (batch, level, variable, variable), for patches' weights.

        Two patches of one unit have independent errors, so their mean product needs no shape.
        """
        both = weights[:, None, None] * np.stack([self.counts, self.efforts])
        found = np.zeros((len(weights), 1 + len(self.outer), *[len(self.names)] * 2))
        for at, codes in enumerate(self.outer.values(), 1):
            units = codes[self.patches.first_rows]
            sums, shares = totals(both, units), totals(weights, units)[:, None, None]
            own = totals(both[:, :, :, None] * both[:, :, None], units)
            pairs = sums[:, :, :, None] * sums[:, :, None] - own
            shares = shares * (pairs[:, 1] > 1e-9 * own[:, 1])
            means = ratio(sums[:, 0], sums[:, 1], 0.0)
            product, first, second = (
                ratio(np.sum(shares * one, axis=-1), shares.sum(axis=-1), 0.0)
                for one in (ratio(pairs[:, 0], pairs[:, 1], 0.0), means[:, :, None], means[:, None])
            )
            found[:, at] = product - first * second
        return np.diff(found, axis=1)
