"""The likelihood of the mixed model, by Laplace's approximation as in lme4 and glmmTMB.

Its parameters are kept in one vector: each term's Cholesky factor, the square root of each
dispersion, the logit of each Tweedie's power, the logs of any strata's relative standard
deviations, and then each variable's fixed effects. All are on standardised scales.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property
from typing import Any, NamedTuple

import attrs
import numpy as np

from stt_core.toolkit.columns import Codes
from stt_core.toolkit.distributions import Array
from stt_methods.surveys.mixed.families import LARGEST_SIZE, POWERS, Dispersion, Expansion, Family
from stt_methods.surveys.mixed.quadrature import quadrature_gain
from stt_methods.surveys.mixed.solver import Tier, integrate

_AT_ONCE = 2**17  # Numbers in the largest array of one batch, which then stays in the cache.
_MOST_ITERATIONS = 40

# The normal prior on each stratum's log relative s.d. It also penalises the likelihood of counts,
# whose variance would otherwise run away in a stratum with few individuals.
_STRATA_SD = 2.0


@attrs.frozen(eq=False)
class Response:
    """One variable's observations.

    Attributes:
        leaves, design: Each pool's leaf, and its row of the fixed effects.
        finest: The variable's innermost term, and each pool's unit of it, in rising order.
        strata: The stratum of each of those units.
        typical: The size of an observation, to which a Tweedie's dispersion is relative.
        prior_scale: That of its standard deviations' prior.
    """

    family: Family
    leaves: Codes
    design: Array
    finest: tuple[int, Codes]
    strata: Codes
    typical: float
    prior_scale: float

    @cached_property
    def _membership(self) -> Any:
        from scipy.sparse import csr_array

        pools = np.arange(len(self.leaves))
        return csr_array((np.ones(len(pools)), (self.leaves, pools)))

    def add_to(self, totals: Array, values: Array) -> None:
        """Add the pools' values (..., pool) to their leaves' totals (..., leaf)."""
        if self._membership.shape[0] == totals.shape[-1] and self._is_in_order:
            totals += values
        else:
            sums = (self._membership @ values.reshape(-1, values.shape[-1]).T).T
            totals[..., : sums.shape[-1]] += sums.reshape(*values.shape[:-1], -1)

    def quadrature_gain(self, modes: Array, dispersion: Dispersion, variance: Array) -> Array:
        """Give what quadrature adds, for the innermost effects' variance (batch, stratum)."""
        if variance.shape[1] > 1:
            variance = variance[:, self.strata]
        units = self.finest[1]
        here = self.family.expand(modes, dispersion)
        firsts = np.flatnonzero(np.diff(units, prepend=-1))

        def by_unit(values: Array) -> Array:
            if len(firsts) == len(units):
                return values
            return np.add.reduceat(values, firsts, axis=-1)

        def remainder(steps: Array) -> Array:
            step = steps if len(firsts) == len(units) else steps[:, units]
            change = self.family.expand(modes + step, dispersion).value - here.value
            return by_unit(change - step * (here.slope - here.weight * step / 2))

        return quadrature_gain(remainder, variance, by_unit(here.weight))

    @cached_property
    def _is_in_order(self) -> bool:
        return np.array_equal(self.leaves, np.arange(len(self.leaves)))


class Evaluated(NamedTuple):
    """Log-likelihoods (batch,), and each variable's likeliest η (batch, pool)."""

    log_likelihood: Array
    modes: list[Array]


class Linearised(NamedTuple):
    """Generalised least squares for the fixed effects, on the working responses of some modes.

    ``factor`` is a square root of their covariance. ``modes`` is the η (1 + fixed, batch, pool) of
    each variable where the fixed effects are 0, and then its slope in each. ``log_likelihood``
    is that at ``fixed``, but only if every variable is normal.
    """

    fixed: Array
    factor: Array
    modes: list[Array]
    log_likelihood: Array


@attrs.frozen(eq=False)
class MixedModel:
    """The structure of a model.

    Attributes:
        varies: Which variables have effects of each term (term, variable).
        contrasts: How each parameter of the strata's own variances changes the log standard
            deviations (parameter, stratum, term, variable). There are none if those are alike.
    """

    tiers: Sequence[Tier]
    responses: Sequence[Response]
    varies: np.ndarray
    contrasts: Array

    @cached_property
    def entries(self) -> Codes:
        """The term, row and column of each entry of the Cholesky factors."""
        both = self.varies[:, :, None] & self.varies[:, None, :]
        return np.array(np.nonzero(np.tril(both)))

    @cached_property
    def dispersed(self) -> list[int]:
        """The variables that have a dispersion."""
        return [at for at, one in enumerate(self.responses) if one.family.has_dispersion]

    @cached_property
    def powered(self) -> list[int]:
        """The variables that have a power."""
        return [at for at, one in enumerate(self.responses) if one.family.has_power]

    @cached_property
    def power_slice(self) -> slice:
        """Where the powers lie among the parameters."""
        start = self.entries.shape[1] + len(self.dispersed)
        return slice(start, start + len(self.powered))

    @cached_property
    def scale_count(self) -> int:
        """The number of parameters before the fixed effects."""
        return int(self.power_slice.stop + len(self.contrasts))

    @cached_property
    def fixed_slices(self) -> list[slice]:
        """Where each variable's fixed effects lie among them all."""
        ends = np.cumsum([0, *(one.design.shape[1] for one in self.responses)]).tolist()
        return [slice(*ends[at : at + 2]) for at in range(len(self.responses))]

    @property
    def is_linear(self) -> bool:
        """Whether every variable is normal, which makes Laplace's approximation exact."""
        return all(one.family.is_normal for one in self.responses)

    @cached_property
    def batch_size(self) -> int:
        """How many points to evaluate at once."""
        variables = len(self.responses)
        pools = max(len(one.leaves) for one in self.responses)
        forms = variables * (variables + 2) * len(self.tiers[0].parents)
        return max(_AT_ONCE // max(pools, forms), 1)

    @cached_property
    def unit_counts(self) -> Array:
        """How many effects, at most, bear on each parameter before the fixed effects."""
        counts = np.zeros(len(self.varies))
        occasions = 1
        for tier in self.tiers:
            for term, each in ((tier.lasting, 1), (tier.passing, occasions)):
                if term is not None:
                    counts[term] = each * len(tier.parents)
            if tier.occasions is None:
                occasions = occasions
            else:
                occasions = tier.occasions.max() + 1
        pools = [len(self.responses[at].leaves) for at in (*self.dispersed, *self.powered)]
        by_stratum = [counts[one.any(axis=(0, 2))].max() / len(one) for one in self.contrasts]
        return np.concatenate([counts[self.entries[0]], pools, by_stratum])

    def factors(self, points: Array) -> Array:
        """Give the Cholesky factors (batch, term, variable, variable)."""
        factors = np.zeros((len(points), *self.varies.shape, len(self.responses)))
        factors[:, *self.entries] = points[:, : self.entries.shape[1]]
        return factors

    def relative_sds(self, points: Array) -> Array:
        """Give what multiplies the standard deviations (batch, stratum, term, variable)."""
        own = points[:, self.power_slice.stop : self.scale_count]
        return np.asarray(np.exp(np.tensordot(own, self.contrasts, 1)))

    def penalty(self, points: Array) -> Array:
        """Give what the strata's own variances take from the log-likelihood."""
        own = points[:, self.power_slice.stop : self.scale_count]
        return np.asarray((own**2).sum(axis=1) / (2 * _STRATA_SD**2))

    def dispersions(self, points: Array) -> list[Dispersion]:
        """Give each variable's, as arrays (batch, 1). One that has none has next to 0."""
        values = np.full((len(self.responses), len(points), 1), 1 / LARGEST_SIZE)
        powers = np.full(values.shape, 2.0)
        (low, high) = POWERS
        values[self.dispersed, :, 0] += (
            points[:, self.entries.shape[1] : self.power_slice.start].T ** 2
        )
        powers[self.powered, :, 0] = low + (high - low) / (
            1 + np.exp(-points[:, self.power_slice].T)
        )
        each = zip(self.responses, values, powers, strict=True)
        return [Dispersion(value * one.typical ** (2 - p), p) for one, value, p in each]

    def _loadings(self, points: Array) -> list[Array]:
        factors = self.factors(points).transpose(1, 3, 2, 0)[..., None]
        relative = self.relative_sds(points).transpose(2, 3, 0, 1)
        each = zip(factors, self.varies, relative, strict=True)
        return [factor[varies] * own for factor, varies, own in each]

    def _expansions(self, points: Array, modes: Sequence[Array]) -> list[Expansion]:
        each = zip(self.responses, modes, self.dispersions(points), strict=True)
        return [one.family.expand(mode, dispersion) for one, mode, dispersion in each]

    def _zeros(self, columns: int, batch: int) -> tuple[Array, Array]:
        variables = len(self.responses)
        leaves = len(self.tiers[0].parents)
        return np.zeros((variables, batch, leaves)), np.zeros((variables, columns, batch, leaves))

    def _newton_step(self, points: Array, modes: Sequence[Array]) -> Evaluated:
        """Expand the likelihood about these η, integrate that, and find its own modes."""
        (precision, scores) = self._zeros(1, len(points))
        value = np.zeros(len(points))
        fixed = points[:, self.scale_count :]
        offsets = [
            fixed[:, own] @ one.design.T
            for one, own in zip(self.responses, self.fixed_slices, strict=True)
        ]
        for at, (own, slope, weight) in enumerate(self._expansions(points, modes)):
            random = modes[at] - offsets[at]
            score = slope + weight * random
            value += own.sum(axis=-1) - np.vecdot(slope + score, random) / 2
            self.responses[at].add_to(precision[at], weight)
            self.responses[at].add_to(scores[at, 0], score)
        found = integrate(self.tiers, self._loadings(points), precision, scores)
        moved = [
            offset + mode[0][:, one.leaves]
            for one, offset, mode in zip(self.responses, offsets, found.modes, strict=True)
        ]
        return Evaluated(value + (found.explained[0, 0] - found.log_determinant) / 2, moved)

    @cached_property
    def _constant(self) -> float:
        plain = [one.family for one in self.responses if not one.family.has_dispersion]
        return float(sum(family.constant(Dispersion(0.0, 2.0)) for family in plain))

    def evaluate(self, points: Array, start: Sequence[Array], tolerance: float) -> Evaluated:
        """Find the modes by Newton's method, until their mean step is under ``tolerance``.

        The log-likelihood is -inf where that fails.
        """
        modes = [np.array(np.broadcast_to(one, (len(points), one.shape[-1]))) for one in start]
        values = np.full(len(points), -np.inf)
        going = np.arange(len(points))
        for iteration in range(_MOST_ITERATIONS):
            rest = going if len(going) < len(points) else slice(None)  # A slice makes no copy.
            found = self._newton_step(points[rest], [mode[rest] for mode in modes])
            movement = np.zeros(len(going))
            limit = 2 / (1 + iteration / 10)
            for one, mode, new in zip(self.responses, modes, found.modes, strict=True):
                if not one.family.is_normal:
                    step = new - mode[rest]
                    movement += np.abs(step).mean(axis=-1)
                    mode[rest] += step.clip(-limit, limit, out=step)
            is_done = movement < tolerance
            values[going[is_done]] = found.log_likelihood[is_done]
            going = going[~is_done & np.isfinite(movement)]
            if not going.size:
                break
        for at in self.dispersed:
            values += self.responses[at].family.constant(self.dispersions(points)[at])
        return Evaluated(np.where(np.isnan(values), -np.inf, values + self._constant), modes)

    def quadrature_correction(self, points: Array, modes: Sequence[Array]) -> Array:
        """Give what quadrature over the innermost effects adds to the log-likelihood."""
        variances = (self.factors(points) ** 2).sum(axis=-1)
        total = np.zeros(len(points))
        variances = variances[:, None] * self.relative_sds(points) ** 2
        for at, (one, dispersion) in enumerate(
            zip(self.responses, self.dispersions(points), strict=True)
        ):
            if not one.family.is_normal:
                total += one.quadrature_gain(
                    modes[at], dispersion, variances[..., one.finest[0], at]
                )
        return total

    def linearise(self, scales: Array, modes: Sequence[Array], prior: Array) -> Linearised:
        """Estimate the fixed effects given the other parameters. ``prior`` is their precision."""
        count = self.fixed_slices[-1].stop
        batch = len(scales)
        precision, scores = self._zeros(1 + count, batch)
        products = np.zeros((batch, 1 + count, 1 + count))
        modes = [np.broadcast_to(one, (batch, one.shape[-1])) for one in modes]
        designs = []
        value = np.full(batch, self._constant)
        for at, (own, slope, weight) in enumerate(self._expansions(scales, modes)):
            one = self.responses[at]
            design = np.zeros((1 + count, weight.shape[-1]))
            design[1:][self.fixed_slices[at]] = one.design.T
            weighted = design[:, None] * weight
            weighted[0] = slope + weight * modes[at]
            value += own.sum(axis=-1) - np.vecdot(slope + weighted[0], modes[at]) / 2
            products += weighted.swapaxes(0, 1) @ design.T
            one.add_to(precision[at], weight)
            one.add_to(scores[at], weighted)
            designs.append(design)
        found = integrate(self.tiers, self._loadings(scales), precision, scores)
        products -= np.moveaxis(found.explained, -1, 0)
        values, vectors = np.linalg.eigh(np.nan_to_num(products[:, 1:, 1:]) + np.diag(prior))
        factor = vectors / np.sqrt(np.maximum(values, 1e-12))[:, None] @ vectors.mT
        fixed = np.vecdot(factor @ factor, products[:, :1, 1:])
        signs = np.array([1, *[-1] * count])[:, None, None]
        slopes = [
            design[:, None] + signs * solved[..., one.leaves]
            for one, design, solved in zip(self.responses, designs, found.modes, strict=True)
        ]
        gain = found.explained[0, 0] + np.vecdot(fixed, products[:, 0, 1:]) - found.log_determinant
        return Linearised(fixed, factor, slopes, value + gain / 2)
