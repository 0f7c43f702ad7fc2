"""Each patch's counts, as the nonparametric mixture takes them.

What the occasion or an adjustment does to a count goes into its effort, as an expected count does
in disease mapping (Clayton & Kaldor 1987).
"""

from __future__ import annotations

from collections.abc import Mapping
from functools import cached_property

import attrs
import numpy as np

from stt_core.toolkit.columns import Codes
from stt_core.toolkit.distributions import Array
from stt_methods.surveys.fit import Effects
from stt_methods.surveys.mixed.families import Dispersion
from stt_methods.surveys.patches import Patches, ratio, totals
from stt_methods.surveys.rows import SurveyRows

_FITTING_CYCLES = 100


@attrs.frozen(eq=False)
class CountedPatches:
    """A survey that has only counts, or amounts with Tweedie errors.

    Attributes:
        positions: Where each row is in the table.
        values, sizes: Each row's counts and efforts (variable, row), with NaN for no count.
        noise: The squared CV (variable, patch) that each count has beyond its Poisson or Tweedie
            error.
        tweedie: The dispersion (patch,) and the power of each amount's whole, by its position.
        outer: Each row's unit at the levels that hold several patches, outermost first.
    """

    names: tuple[str, ...]
    patches: Patches
    positions: Codes
    values: Array
    sizes: Array
    noise: Array
    outer: Mapping[str, Codes]
    tweedie: Mapping[int, Dispersion]

    @classmethod
    def of(cls, rows: SurveyRows, effects: Effects, strata: str | None) -> CountedPatches:
        """Take the adjustments, and the errors within each patch, from the mixed model."""
        patches = rows.patches
        variances = np.diagonal(effects.pooled(rows), 0, 1, 2)
        inner = [
            at for at in rows.terms_between(rows.patch_depth + 1, np.inf) if variances[at].any()
        ]
        sizes = np.array([rows.sizes(at) for at in range(len(rows.names))])
        sizes = sizes * np.exp(effects.fixed_part(rows.adjustments) - effects.mean[:, None])
        noise = []
        tweedie = {}
        for at, (one, (extra, power)) in enumerate(
            zip(rows.variables, effects.dispersions, strict=True)
        ):
            is_counted = ~np.isnan(one.values)
            levels = [(rows.terms[k].codes, variances[k, at]) for k in inner]
            noise.append(
                patches.relative_noise(is_counted, extra * (one.error == "negbin"), levels)
            )
            if one.error == "tweedie":
                each, whole = (
                    totals(is_counted * sizes[at] ** p, patches.codes) for p in (power, 1)
                )
                tweedie[at] = Dispersion(extra * ratio(each, whole**power, 1.0), power)
        lasting = [t for t in rows.terms if not t.is_passing and t.depth <= rows.patch_depth]
        outer = {strata: rows.strata.codes} if strata else {}
        outer |= {term.name: term.codes for term in lasting if term.name != patches.name}
        values = np.array([one.values for one in rows.variables])
        positions = rows.data.positions
        return cls(rows.names, patches, positions, values, sizes, np.array(noise), outer, tweedie)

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
        when = self.occasions
        counts = self.counts
        efforts = self._efforts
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

    def log_likelihoods(self, at: int, patches: Codes, densities: Array) -> Array:
        """Give one variable's (density, patch), less what no density changes."""
        from scipy.special import xlogy

        seen = self.counts[at, patches]
        noise = self.noise[at, patches]
        mean = densities[:, None] * self.efforts[at, patches]
        if at not in self.tweedie:  # A negative binomial, which is Poisson if there is no noise.
            noise = noise + 1e-9
            return np.asarray(xlogy(seen, mean) - (seen + 1 / noise) * np.log1p(noise * mean))
        dispersion, p = self.tweedie[at]
        dispersion = dispersion[patches] + noise * seen ** (2 - p)
        with np.errstate(divide="ignore", invalid="ignore"):
            found = np.where(seen > 0, seen * mean ** (1 - p) / (1 - p), 0.0)
        return np.asarray((found - mean ** (2 - p) / (2 - p)) / dispersion)

    @cached_property
    def bessel(self) -> Array:
        """Bessel's correction n/(n - 1) for each outer level, and last for the patches.

        An occasion's multiplier takes up the mean of its n units, and so 1/n of their variance.
        Strata are not a sample, and need none.
        """
        rows = self.patches.first_rows
        found = []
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
            sums = totals(both, units)
            shares = totals(weights, units)[:, None, None]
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
