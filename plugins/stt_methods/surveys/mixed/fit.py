"""Estimates and posterior draws for a mixed model.

Maximum likelihood leaves out of the variances what the fixed effects have used up. So averages use
the adjusted profile likelihood of Cox & Reid (1987), which is REML where all is normal. That and
the posterior also have quadrature over the innermost effects behind counts. ``priors.py`` has the
posterior's priors.

The adjusted likelihood takes *centred* points. Their scale parameters are the model's, but their
fixed effects are counted in standard errors from the least-squares estimates at those scales.
"""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from functools import cached_property, partial
from typing import NamedTuple

import attrs
import numpy as np

from stt_core import InputError
from stt_core.toolkit.distributions import Array
from stt_core.toolkit.formatting import progress_bar
from stt_methods.surveys.mixed import importance, priors
from stt_methods.surveys.mixed.maximum import (
    Batched,
    curvature,
    diagonal_covariance,
    inverse_curvature,
    maximum,
)
from stt_methods.surveys.mixed.model import MixedModel

FIXED_EFFECT_SD = 10.0
"""On a log or logit scale. This prior only matters to a group in which nothing was ever found."""

# How far the modes may still move: for finite differences, and for importance weights.
_PRECISE_MODES = 1e-8
_ROUGH_MODES = 1e-4

# The gain in log-likelihood at which a search ends.
_REPORTED_GAIN = 1e-7  # For estimates that are reported.
_AVERAGED_GAIN = 1e-4  # For those that go into averages.
_UNPENALISED_GAIN = 1e-9  # With few sites in a stratum, its variance has a very flat likelihood.
_POSTERIOR_GAIN = 0.02  # For the centre of the sampler's first proposal.

# Standard deviations, on a standardised scale.
_FIRST_SD = 0.5
_FIRST_ROOT_DISPERSION = 0.7
_AS_GOOD_AS_ZERO = 3e-3
_OFF_ZERO = 0.1  # At 0 the likelihood is level in a standard deviation, even if it rises later.

# The variance that is given to a direction in which the likelihood is flat.
_LARGEST_REPORTED_VARIANCE = 100.0
_LARGEST_PROPOSAL_VARIANCE = 4.0
_LARGEST_SEARCH_VARIANCE = 1.0

_LEAST_EFFECTIVE_SIZE = 250

Modes = list[Array]
"""Each variable's η (1, pool) at the modes for some point, which starts the search at others."""


class _Adjusted(NamedTuple):
    """The adjusted log-likelihood of some centred points, and the same points uncentred."""

    log_likelihood: Array
    points: Array


@attrs.frozen(eq=False)
class MixedFit:
    """A mixed model's estimates, each of which is computed when it is first needed.

    Attributes:
        model: The model and its data.
        near: A point close to the estimates, if a quicker method has found one.
        has_lone_unit: Whether some stratum has only one outermost unit, and so says nothing of
            its variance.
    """

    model: MixedModel
    near: Array | None = None
    has_lone_unit: bool = False

    # The results

    @cached_property
    def estimate(self) -> Array:
        """The parameters by REML if all is normal, and otherwise by maximum likelihood."""
        if self.model.is_linear:
            return self.corrected
        modes = self._first_modes

        def log_likelihood(points: Array) -> Array:
            nonlocal modes
            modes = self._modes_at(points[0], modes)
            return self._log_likelihood(points, modes)

        start, covariance = self._first_guess
        return self._maximise(log_likelihood, start, covariance, _REPORTED_GAIN)

    @cached_property
    def corrected(self) -> Array:
        """The parameters that maximise the adjusted profile likelihood."""
        if self.model.is_linear:
            centred = self._restricted_maximum
        else:
            centred = self._adjusted_maximum
        return np.asarray(self._adjusted(centred[None], self._modes).points[0])

    @cached_property
    def log_likelihood(self) -> float:
        """The maximum log-likelihood of the standardised values: restricted, if all is normal."""
        if not self.model.is_linear:
            return float(self._log_likelihood(self.estimate[None], self._modes)[0])
        constant = self.model.fixed_count * np.log(2 * np.pi) / 2
        return float(self._restricted_profile(self._restricted_maximum[None])[0] + constant)

    @cached_property
    def covariance(self) -> Array:
        """The covariance matrix of ``estimate``, from the observed information."""
        if not self.model.is_linear:
            log_likelihood = partial(self._log_likelihood, modes=self._modes)
            information = curvature(log_likelihood, self.estimate)
            return inverse_curvature(information, _LARGEST_REPORTED_VARIANCE)
        scale_count = self.model.scale_count
        centred = self._restricted_maximum
        information = curvature(self._restricted_profile, centred)
        covariance = inverse_curvature(information, _LARGEST_REPORTED_VARIANCE)
        scales = centred[None, :scale_count]
        linear = self.model.linearise(scales, self._modes, self._prior_precision)
        covariance[scale_count:, scale_count:] = linear.factor[0] @ linear.factor[0]
        return covariance

    @property
    def is_penalised(self) -> bool:
        """Whether the estimates, and not only the draws, use the prior on strata's variances."""
        return self.model.has_strata_variances and self._unpenalised_maximum is None

    def draws(self, count: int, generator: np.random.Generator) -> importance.Sample:
        """Return ``count`` draws of the parameters from their posterior."""
        if self.near is None:
            point = self._adjusted_maximum
            modes = self._modes
        else:
            point = self.near
            modes = self._modes_at(point, self._first_modes)

        def precise_log_posterior(coordinates: Array) -> Array:
            log_densities, _ = self._log_posterior(coordinates, modes, _PRECISE_MODES)
            return log_densities

        start = priors.starting_coordinates(self.model, point)
        first_covariance = diagonal_covariance(precise_log_posterior, start)
        centre = maximum(precise_log_posterior, start, first_covariance, _POSTERIOR_GAIN)
        if centre is None:
            centre = start
        information = curvature(precise_log_posterior, centre)
        covariance = inverse_curvature(information, _LARGEST_PROPOSAL_VARIANCE)
        log_posterior = partial(self._log_posterior, modes=modes, tolerance=_ROUGH_MODES)
        effective_size = max(count // 4, _LEAST_EFFECTIVE_SIZE)
        return importance.sample(
            log_posterior, centre, covariance, count, effective_size, generator
        )

    # The modes of the random effects

    @cached_property
    def _first_modes(self) -> Modes:
        return [response.family.start()[None] for response in self.model.responses]

    def _modes_at(self, point: Array, start: Modes) -> Modes:
        """Return the modes at a point, or ``start`` if the search for them fails."""
        with np.errstate(all="ignore"):
            evaluated = self.model.evaluate(point[None], start, _ROUGH_MODES)
        if np.isfinite(evaluated.log_likelihood[0]):
            return evaluated.modes
        return start

    @cached_property
    def _modes(self) -> Modes:
        """The modes at the estimate. A linear model needs none, so any values will do."""
        if self.model.is_linear:
            return self._first_modes
        return self._modes_at(self.estimate, self._first_modes)

    # The likelihoods

    def _in_batches(
        self, function: Callable[[Array], tuple[Array, ...]], points: Array
    ) -> list[Array]:
        """Call a function on a few points at a time, and join up each of the arrays it returns."""
        batch_size = self.model.batch_size
        outputs = []
        with np.errstate(all="ignore"), progress_bar("Mixed model", len(points)) as advance:
            for start in range(0, len(points), batch_size):
                batch = points[start : start + batch_size]
                outputs.append(function(batch))
                advance(len(batch))
        return [np.concatenate(pieces) for pieces in zip(*outputs, strict=True)]

    def _log_likelihood(self, points: Array, modes: Modes) -> Array:
        """Return the Laplace approximation, less any penalty on the strata's variances."""

        def evaluate(batch: Array) -> tuple[Array]:
            evaluated = self.model.evaluate(batch, modes, _PRECISE_MODES)
            return (evaluated.log_likelihood - self.model.penalty(batch),)

        return self._in_batches(evaluate, points)[0]

    @cached_property
    def _prior_precision(self) -> Array:
        """The prior precision of each fixed effect. Those of normal variables have flat priors."""
        precision = np.zeros(self.model.fixed_count)
        for response, effects in zip(self.model.responses, self.model.fixed_slices, strict=True):
            if not response.family.is_normal:
                precision[effects] = FIXED_EFFECT_SD**-2
        return precision

    def _adjusted(
        self, centred: Array, modes: Modes, tolerance: float = _PRECISE_MODES
    ) -> _Adjusted:
        """Evaluate centred points. The Jacobian of the centring is Cox and Reid's adjustment."""
        model = self.model

        def evaluate(batch: Array) -> _Adjusted:
            scales = batch[:, : model.scale_count]
            deviations = batch[:, model.scale_count :]
            linear = model.linearise(scales, modes, self._prior_precision)
            fixed = linear.fixed + np.vecdot(linear.factor, deviations[:, None])
            points = np.column_stack([scales, fixed])
            if model.is_linear:
                log_likelihood = linear.log_likelihood - (deviations**2).sum(axis=1) / 2
            else:
                log_likelihood, new_modes = model.evaluate(
                    points, linear.modes_given(fixed), tolerance
                )
                log_likelihood += model.quadrature_correction(points, new_modes)
            log_jacobian = np.linalg.slogdet(linear.factor).logabsdet
            log_likelihood += log_jacobian - fixed**2 @ self._prior_precision / 2
            return _Adjusted(log_likelihood - model.penalty(points), points)

        return _Adjusted(*self._in_batches(evaluate, centred))

    def _profile(self, centred: Array) -> Array:
        """Return the adjusted log-likelihood, less any penalty on the strata's variances."""
        return self._adjusted(centred, self._modes).log_likelihood

    def _unpenalised_profile(self, centred: Array) -> Array:
        return self._profile(centred) + self.model.penalty(centred)

    def _restricted_profile(self, centred: Array) -> Array:
        """Return what a linear model's estimates maximise."""
        if self.is_penalised:
            return self._profile(centred)
        return self._unpenalised_profile(centred)

    def _log_posterior(
        self, coordinates: Array, modes: Modes, tolerance: float
    ) -> tuple[Array, Array]:
        """Return the log posterior density of the sampler's coordinates, and the model's points."""
        points = priors.to_cholesky(self.model, coordinates)
        log_prior = priors.log_prior(self.model, coordinates)
        log_posterior = np.full(len(coordinates), -np.inf)
        is_possible = np.isfinite(log_prior)
        if is_possible.any():
            adjusted = self._adjusted(points[is_possible], modes, tolerance)
            points[is_possible] = adjusted.points
            log_densities = adjusted.log_likelihood + log_prior[is_possible]
            log_posterior[is_possible] = np.nan_to_num(log_densities, nan=-np.inf, neginf=-np.inf)
        return log_posterior, points

    # The searches

    def _maximise(
        self, function: Batched, start: Array, covariance: Array, tolerance: float
    ) -> Array:
        """Return the maximum, with negligible scale parameters set to 0, or raise InputError."""
        point = maximum(function, start, covariance, tolerance)
        if point is None:
            raise InputError(
                "The mixed model did not converge. Take a level out of nest, or a column out of "
                "adjust, or fit fewer variables together."
            )
        entries = self.model.entries
        magnitudes = np.abs(point[: self.model.scale_count])
        in_widest_stratum = self.model.relative_sds(point[None])[0].max(axis=0)
        magnitudes[: entries.size] *= in_widest_stratum[entries.terms, entries.rows]
        point[np.flatnonzero(magnitudes < _AS_GOOD_AS_ZERO)] = 0
        return point

    @cached_property
    def _first_guess(self) -> tuple[Array, Array]:
        """A point, and the covariance that it would have if every random effect could be seen."""
        model = self.model
        scale_count = model.scale_count
        scales = np.zeros(scale_count)
        scales[: model.entries.size] = np.where(model.entries.is_diagonal, _FIRST_SD, 0)
        scales[model.dispersion_slice] = _FIRST_ROOT_DISPERSION
        linear = model.linearise(scales[None], self._first_modes, self._prior_precision)
        point = np.append(scales, linear.fixed[0])

        covariance = np.zeros((len(point), len(point)))
        # A standard deviation s that is estimated from n values has a variance of s² / 2n.
        covariance[:scale_count, :scale_count] = np.diag(_FIRST_SD**2 / (2 * model.unit_counts))
        covariance[scale_count:, scale_count:] = linear.factor[0] @ linear.factor[0]
        return point, covariance

    @cached_property
    def _adjusted_maximum(self) -> Array:
        """The centred point that maximises the adjusted likelihood, with any penalty."""
        model = self.model
        scale_count = model.scale_count
        if model.is_linear:
            guess, guess_covariance = self._first_guess
            tolerance = _REPORTED_GAIN
        else:
            guess = self.estimate
            guess_covariance = self.covariance
            tolerance = _AVERAGED_GAIN

        # Centred fixed effects are about standard normal.
        start = guess.copy()
        start[scale_count:] = 0
        start[model.is_sd & (start == 0)] = _OFF_ZERO
        covariance = np.eye(len(start))
        covariance[:scale_count, :scale_count] = guess_covariance[:scale_count, :scale_count]
        centred = self._maximise(self._profile, start, covariance, tolerance)
        if model.is_linear:  # Least squares is then exact.
            centred[scale_count:] = 0
        return centred

    @cached_property
    def _unpenalised_maximum(self) -> Array | None:
        """The REML estimate of strata with their own variances, or ``None`` if there is none."""
        model = self.model
        if self.has_lone_unit or not model.is_linear or not model.has_strata_variances:
            return None
        penalised = self._adjusted_maximum
        maxima = []
        for start in (penalised, self._in_proportion_to_residuals(penalised)):
            information = curvature(self._profile, start)
            covariance = inverse_curvature(information, _LARGEST_SEARCH_VARIANCE)
            with suppress(InputError):  # The search did not converge.
                maxima.append(
                    self._maximise(self._unpenalised_profile, start, covariance, _UNPENALISED_GAIN)
                )
        if not maxima:
            return None
        log_likelihoods = self._unpenalised_profile(np.array(maxima))
        best: Array = maxima[log_likelihoods.argmax()]
        best[model.scale_count :] = 0
        return best

    def _in_proportion_to_residuals(self, point: Array) -> Array:
        """Return a point at which the strata differ at every level as they do at the innermost.

        No standard deviation is near 0 there. A search from the penalised estimate alone can stall,
        where one quiet stratum holds a level's variance at 0 in all of them.
        """
        model = self.model
        log_sds = np.log(model.relative_sds(point[None])[0])
        innermost_terms = [response.finest_term for response in model.responses]
        innermost_log_sds = log_sds[:, innermost_terms, np.arange(len(innermost_terms))]
        target = np.broadcast_to(innermost_log_sds[:, None], log_sds.shape)
        contrasts = model.contrasts.reshape(len(model.contrasts), -1)
        coefficients = np.linalg.lstsq(contrasts.T, target.ravel())[0]
        start = point.copy()
        start[model.strata_slice] = coefficients
        start[model.is_sd] = np.maximum(np.abs(start[model.is_sd]), _OFF_ZERO)
        return start

    @property
    def _restricted_maximum(self) -> Array:
        """A linear model's centred estimate, without the penalty where that is possible."""
        if self._unpenalised_maximum is None:
            return self._adjusted_maximum
        return self._unpenalised_maximum
