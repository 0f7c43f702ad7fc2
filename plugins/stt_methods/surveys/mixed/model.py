"""The likelihood of the mixed model, by the Laplace approximation as in lme4 and glmmTMB.

The parameters are kept in one vector, called a *point*. All are on standardised scales. In order:

1. the entries of the Cholesky factor of each random term's covariance matrix;
2. the square root of each dispersion;
3. the logit of each Tweedie's power;
4. the logs of any strata's relative standard deviations;
5. each variable's fixed effects.

Those before the fixed effects are the *scale parameters*.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import attrs
import numpy as np

from stt_core.toolkit.columns import Codes
from stt_core.toolkit.distributions import Array
from stt_methods.surveys.mixed.families import LARGEST_SIZE, POWERS, Dispersion, Expansion
from stt_methods.surveys.mixed.response import Response
from stt_methods.surveys.mixed.solver import Tier, integrate

_LARGEST_ARRAY = 2**17  # Numbers in the largest array of one batch, which then stays in the cache.
_MOST_ITERATIONS = 40
_LEAST_INFORMATION = 1e-12  # About any combination of the fixed effects.

# The normal prior on each stratum's log relative s.d. It also penalises the likelihood of counts,
# whose variance would otherwise run away in a stratum with few individuals.
_STRATA_SD = 2.0


class FactorEntries(NamedTuple):
    """Where each of the first parameters lies in the Cholesky factors."""

    terms: Codes
    rows: Codes
    columns: Codes

    @property
    def size(self) -> int:
        """The number of entries."""
        return len(self.terms)

    @property
    def is_diagonal(self) -> np.ndarray:
        """Which entries are on a diagonal, and so act as standard deviations."""
        return np.asarray(self.rows == self.columns)


class Evaluated(NamedTuple):
    """The model at a batch of points.

    Attributes:
        log_likelihood: The Laplace approximation (batch,).
        modes: Each variable's η (batch, pool) at the modes of the random effects.
    """

    log_likelihood: Array
    modes: list[Array]


class Linearised(NamedTuple):
    """Generalised least squares for the fixed effects, on the working responses of some modes.

    Attributes:
        fixed: The estimates (batch, effect).
        factor: The symmetric square root of their covariance matrix.
        modes: For each variable, an array (1 + effect, batch, pool). It has η where the fixed
            effects are 0, and then the slope of η in each of them.
        log_likelihood: That at ``fixed``, but only if every variable is normal.
    """

    fixed: Array
    factor: Array
    modes: list[Array]
    log_likelihood: Array

    def modes_given(self, fixed: Array) -> list[Array]:
        """Predict each variable's η (batch, pool) at the modes, for these fixed effects."""
        predictions = []
        for mode in self.modes:
            intercept = mode[0]
            slopes = mode[1:]
            predictions.append(intercept + np.einsum("cbp,bc->bp", slopes, fixed))
        return predictions


@attrs.frozen(eq=False)
class MixedModel:
    """The structure of a mixed model, which gives its likelihood at any batch of points.

    Attributes:
        tiers: The tree of units, from the leaves up.
        responses: Each variable's observations.
        varies: Which variables have random effects of each term (term, variable).
        contrasts: How each parameter of the strata's own variances changes the log standard
            deviations (parameter, stratum, term, variable). There are none if those are alike.
    """

    tiers: Sequence[Tier]
    responses: Sequence[Response]
    varies: np.ndarray
    contrasts: Array

    @cached_property
    def entries(self) -> FactorEntries:
        """The term, row and column of each entry of the Cholesky factors."""
        both_vary = self.varies[:, :, None] & self.varies[:, None, :]
        return FactorEntries(*np.nonzero(np.tril(both_vary)))

    @cached_property
    def dispersed(self) -> list[int]:
        """The indices of the variables that have a dispersion."""
        families = [response.family for response in self.responses]
        return [index for index, family in enumerate(families) if family.has_dispersion]

    @cached_property
    def powered(self) -> list[int]:
        """The indices of the variables that have a power."""
        families = [response.family for response in self.responses]
        return [index for index, family in enumerate(families) if family.has_power]

    @cached_property
    def dispersion_slice(self) -> slice:
        """Where the dispersions lie in a point."""
        start = self.entries.size
        return slice(start, start + len(self.dispersed))

    @cached_property
    def power_slice(self) -> slice:
        """Where the powers lie in a point."""
        start = self.dispersion_slice.stop
        return slice(start, start + len(self.powered))

    @cached_property
    def strata_slice(self) -> slice:
        """Where the parameters of the strata's own variances lie in a point."""
        start = self.power_slice.stop
        return slice(start, start + len(self.contrasts))

    @cached_property
    def scale_count(self) -> int:
        """The number of parameters before the fixed effects."""
        return int(self.strata_slice.stop)

    @cached_property
    def fixed_slices(self) -> list[slice]:
        """Where each variable's fixed effects lie among all the fixed effects."""
        slices = []
        start = 0
        for response in self.responses:
            stop = start + response.design.shape[1]
            slices.append(slice(start, stop))
            start = stop
        return slices

    @property
    def fixed_count(self) -> int:
        """The number of fixed effects, counting each variable's mean."""
        return int(self.fixed_slices[-1].stop)

    @cached_property
    def is_sd(self) -> np.ndarray:
        """Which parameters act as standard deviations: the diagonal entries and the dispersions."""
        is_sd = np.zeros(self.scale_count + self.fixed_count, bool)
        is_sd[: self.entries.size] = self.entries.is_diagonal
        is_sd[self.dispersion_slice] = True
        return is_sd

    @property
    def is_linear(self) -> bool:
        """Whether every variable is normal, which makes the Laplace approximation exact."""
        return all(response.family.is_normal for response in self.responses)

    @property
    def has_strata_variances(self) -> bool:
        """Whether the strata have variances of their own."""
        return len(self.contrasts) > 0

    @cached_property
    def batch_size(self) -> int:
        """How many points to evaluate at once."""
        variables = len(self.responses)
        most_pools = max(len(response.leaves) for response in self.responses)
        form_size = variables * (variables + 2) * len(self.tiers[0].parents)
        return max(_LARGEST_ARRAY // max(most_pools, form_size), 1)

    @cached_property
    def unit_counts(self) -> Array:
        """How many random effects, at most, bear on each scale parameter."""
        by_term = np.zeros(len(self.varies))
        occasion_count = 1
        for tier in self.tiers:
            if tier.lasting is not None:
                by_term[tier.lasting] = len(tier.parents)
            if tier.passing is not None:
                by_term[tier.passing] = occasion_count * len(tier.parents)
            if tier.occasions is not None:
                occasion_count = tier.occasions.max() + 1

        counts = list(by_term[self.entries.terms])
        for index in self.dispersed + self.powered:
            counts.append(len(self.responses[index].leaves))
        for contrast in self.contrasts:
            is_affected = contrast.any(axis=(0, 2))
            stratum_count = len(contrast)
            counts.append(by_term[is_affected].max() / stratum_count)
        return np.array(counts, dtype=float)

    def factors(self, points: Array) -> Array:
        """Return the Cholesky factors (batch, term, variable, variable)."""
        terms, rows, columns = self.entries
        factors = np.zeros((len(points), *self.varies.shape, len(self.responses)))
        factors[:, terms, rows, columns] = points[:, : self.entries.size]
        return factors

    def relative_sds(self, points: Array) -> Array:
        """Return what multiplies the standard deviations (batch, stratum, term, variable)."""
        coefficients = points[:, self.strata_slice]
        return np.asarray(np.exp(np.tensordot(coefficients, self.contrasts, 1)))

    def penalty(self, points: Array) -> Array:
        """Return what the prior on the strata's own variances takes from the log-likelihood."""
        coefficients = points[:, self.strata_slice]
        return np.asarray((coefficients**2).sum(axis=1) / (2 * _STRATA_SD**2))

    def dispersions(self, points: Array) -> list[Dispersion]:
        """Return each variable's dispersion, as arrays (batch, 1). With none, it is next to 0."""
        values = np.full((len(self.responses), len(points), 1), 1 / LARGEST_SIZE)
        values[self.dispersed, :, 0] += points[:, self.dispersion_slice].T ** 2
        lowest, highest = POWERS
        logits = points[:, self.power_slice].T
        powers = np.full(values.shape, 2.0)
        powers[self.powered, :, 0] = lowest + (highest - lowest) / (1 + np.exp(-logits))
        dispersions = []
        for response, value, power in zip(self.responses, values, powers, strict=True):
            dispersions.append(Dispersion(value * response.typical_value ** (2 - power), power))
        return dispersions

    def _loadings(self, points: Array) -> list[Array]:
        """Return how each term's standard normal effects act (effect, variable, batch, stratum)."""
        factors = self.factors(points).transpose(1, 3, 2, 0)[..., None]
        relative_sds = self.relative_sds(points).transpose(2, 3, 0, 1)
        loadings = []
        for factor, varies, relative_sd in zip(factors, self.varies, relative_sds, strict=True):
            loadings.append(factor[varies] * relative_sd)
        return loadings

    def _expansions(self, points: Array, modes: Sequence[Array]) -> list[Expansion]:
        """Expand each variable's log-likelihood about these η."""
        dispersions = self.dispersions(points)
        expansions = []
        for response, mode, dispersion in zip(self.responses, modes, dispersions, strict=True):
            expansions.append(response.family.expand(mode, dispersion))
        return expansions

    def _empty_totals(self, score_count: int, batch: int) -> tuple[Array, Array]:
        """Return zeros for the precision and the scores that ``integrate`` takes."""
        variables = len(self.responses)
        leaves = len(self.tiers[0].parents)
        precision = np.zeros((variables, batch, leaves))
        scores = np.zeros((variables, score_count, batch, leaves))
        return precision, scores

    def _newton_step(self, points: Array, modes: Sequence[Array]) -> Evaluated:
        """Expand the log-likelihood about these η. Return that parabola's integral and modes."""
        precision, scores = self._empty_totals(1, len(points))
        log_likelihood = np.zeros(len(points))  # Of the parabola, where the random effects are 0.
        fixed = points[:, self.scale_count :]
        fixed_parts = []
        for index, (value, slope, weight) in enumerate(self._expansions(points, modes)):
            response = self.responses[index]
            fixed_part = fixed[:, self.fixed_slices[index]] @ response.design.T
            random_part = modes[index] - fixed_part
            score = slope + weight * random_part
            log_likelihood += value.sum(axis=-1) - np.vecdot(slope + score, random_part) / 2
            response.add_to(precision[index], weight)
            response.add_to(scores[index, 0], score)
            fixed_parts.append(fixed_part)

        integral = integrate(self.tiers, self._loadings(points), precision, scores)
        new_modes = []
        for index, response in enumerate(self.responses):
            by_leaf = integral.modes[index, 0]
            new_modes.append(fixed_parts[index] + by_leaf[:, response.leaves])
        log_integral = (integral.explained[0, 0] - integral.log_determinant) / 2
        return Evaluated(log_likelihood + log_integral, new_modes)

    @cached_property
    def _constant(self) -> float:
        """The part of the log-likelihood that no parameter changes."""
        constants = []
        for response in self.responses:
            if not response.family.has_dispersion:
                constants.append(response.family.constant(Dispersion(0.0, 2.0)))
        return float(sum(constants))

    def evaluate(self, points: Array, start: Sequence[Array], tolerance: float) -> Evaluated:
        """Find the modes by Newton's method, and the Laplace approximation there.

        Args:
            points: The parameters (batch, parameter).
            start: Each variable's first η, as (batch, pool) or (1, pool).
            tolerance: The search ends when the mean step in η is smaller than this.

        Returns:
            The log-likelihoods, which are -inf where the search fails, and the modes.
        """
        batch = len(points)
        modes = [np.array(np.broadcast_to(mode, (batch, mode.shape[-1]))) for mode in start]
        log_likelihood = np.full(batch, -np.inf)
        active = np.arange(batch)
        for iteration in range(_MOST_ITERATIONS):
            selection = active if len(active) < batch else slice(None)  # A slice makes no copy.
            stepped = self._newton_step(points[selection], [mode[selection] for mode in modes])
            movement = np.zeros(len(active))
            longest_step = 2 / (1 + iteration / 10)
            for response, mode, new_mode in zip(self.responses, modes, stepped.modes, strict=True):
                if response.family.is_normal:  # Its expansion is exact about any η.
                    continue
                step = new_mode - mode[selection]
                movement += np.abs(step).mean(axis=-1)
                mode[selection] += step.clip(-longest_step, longest_step, out=step)
            has_settled = movement < tolerance
            log_likelihood[active[has_settled]] = stepped.log_likelihood[has_settled]
            active = active[~has_settled & np.isfinite(movement)]
            if not active.size:
                break

        for index in self.dispersed:
            dispersion = self.dispersions(points)[index]
            log_likelihood += self.responses[index].family.constant(dispersion)
        has_failed = np.isnan(log_likelihood)
        return Evaluated(np.where(has_failed, -np.inf, log_likelihood + self._constant), modes)

    def quadrature_correction(self, points: Array, modes: Sequence[Array]) -> Array:
        """Return what quadrature over the innermost effects adds to the log-likelihood."""
        variances = (self.factors(points) ** 2).sum(axis=-1)
        variances = variances[:, None] * self.relative_sds(points) ** 2
        dispersions = self.dispersions(points)
        total = np.zeros(len(points))
        for index, response in enumerate(self.responses):
            if not response.family.is_normal:
                variance = variances[..., response.finest_term, index]
                total += response.quadrature_gain(modes[index], dispersions[index], variance)
        return total

    def linearise(self, scales: Array, modes: Sequence[Array], prior: Array) -> Linearised:
        """Estimate the fixed effects by generalised least squares.

        Args:
            scales: The scale parameters (batch, parameter).
            modes: Each variable's η, about which its log-likelihood is expanded.
            prior: The prior precision of each fixed effect.
        """
        batch = len(scales)
        # Column 0 is the working response, and each of the others is a fixed effect.
        column_count = 1 + self.fixed_count
        precision, scores = self._empty_totals(column_count, batch)
        products = np.zeros((batch, column_count, column_count))
        modes = [np.broadcast_to(mode, (batch, mode.shape[-1])) for mode in modes]
        designs = []
        log_likelihood = np.full(batch, self._constant)
        for index, (value, slope, weight) in enumerate(self._expansions(scales, modes)):
            response = self.responses[index]
            design = np.zeros((column_count, weight.shape[-1]))
            design[1:][self.fixed_slices[index]] = response.design.T
            weighted = design[:, None] * weight
            weighted[0] = slope + weight * modes[index]
            log_likelihood += value.sum(axis=-1) - np.vecdot(slope + weighted[0], modes[index]) / 2
            products += weighted.swapaxes(0, 1) @ design.T
            response.add_to(precision[index], weight)
            response.add_to(scores[index], weighted)
            designs.append(design)

        integral = integrate(self.tiers, self._loadings(scales), precision, scores)
        products -= np.moveaxis(integral.explained, -1, 0)
        information = np.nan_to_num(products[:, 1:, 1:]) + np.diag(prior)
        eigenvalues, axes = np.linalg.eigh(information)
        factor = axes / np.sqrt(np.maximum(eigenvalues, _LEAST_INFORMATION))[:, None] @ axes.mT
        fixed = np.vecdot(factor @ factor, products[:, :1, 1:])

        # The random effects follow the working response, and so give way to each fixed effect.
        signs = np.full((column_count, 1, 1), -1)
        signs[0] = 1
        linear_modes = []
        for response, design, by_leaf in zip(self.responses, designs, integral.modes, strict=True):
            linear_modes.append(design[:, None] + signs * by_leaf[..., response.leaves])
        explained = integral.explained[0, 0] + np.vecdot(fixed, products[:, 0, 1:])
        log_integral = (explained - integral.log_determinant) / 2
        return Linearised(fixed, factor, linear_modes, log_likelihood + log_integral)
