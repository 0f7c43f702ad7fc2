"""Estimates and posterior draws for a mixed model.

Maximum likelihood leaves out of the variances what the fixed effects have used up. So averages use
the adjusted profile likelihood of Cox & Reid (1987), which is REML where all is normal. That and
the posterior also have quadrature over the innermost effects behind counts.

Standard deviations have half-t priors with 3 degrees of freedom (Gelman 2006). Correlation matrices
have the prior of Lewandowski et al. (2009) with a shape of 1/2, which for one correlation is the
arcsine prior. A uniform prior would pull the strong ones towards 0.
"""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from functools import cached_property, partial

import attrs
import numpy as np

from stt_core import InputError
from stt_core.toolkit.distributions import Array
from stt_core.toolkit.formatting import progress_bar
from stt_methods.surveys.mixed import importance
from stt_methods.surveys.mixed.maximum import curvature, inverse_curvature, maximum, own_variances
from stt_methods.surveys.mixed.model import MixedModel

FIXED_EFFECT_SD = 10.0
"""On a log or logit scale. This prior only matters to a group in which nothing was ever found."""

# How far the modes may still move: for differences, and for weights.
_PRECISE = 1e-8
_ROUGH = 1e-4
# The gain at which a search ends: for estimates that are reported, and those that are averaged.
_REPORTED = 1e-7
_AVERAGED = 1e-4
_UNPENALISED = 1e-9  # With few sites in a stratum, the likelihood of its variance is very flat.
# Standard deviations, on a standardised scale.
_FIRST_SD = 0.5
_AS_GOOD_AS_ZERO = 3e-3
# At 0 the likelihood is level in a standard deviation, even if it is higher further on.
_OFF_ZERO = 0.1


Modes = list[Array]
"""Each variable's likeliest η (1, pool) at some parameters, which start the search at others."""


@attrs.frozen(eq=False)
class MixedFit:
    """A model's estimates.

    Attributes:
        near: Close to the estimates, if a quicker method has found some.
        has_lone_unit: Whether some stratum has only one outermost unit, and so says nothing of
            its variance.
    """

    model: MixedModel
    near: Array | None = None
    has_lone_unit: bool = False

    @property
    def is_penalised(self) -> bool:
        """Whether the estimates, and not only the draws, use the prior on strata's variances."""
        return len(self.model.contrasts) > 0 and self._unpenalised_maximum is None

    def _in_batches(self, work: Callable[[Array], tuple[Array, ...]], points: Array) -> list[Array]:
        size = self.model.batch_size
        found = []
        with np.errstate(all="ignore"), progress_bar("Mixed model", len(points)) as advance:
            for at in range(0, len(points), size):
                found.append(work(points[at : at + size]))
                advance(min(size, len(points) - at))
        return list(map(np.concatenate, zip(*found, strict=True)))

    @cached_property
    def _first_modes(self) -> Modes:
        return [one.family.start()[None] for one in self.model.responses]

    def _modes_at(self, point: Array, start: Modes) -> Modes:
        with np.errstate(all="ignore"):
            found = self.model.evaluate(point[None], start, _ROUGH)
        if np.isfinite(found.log_likelihood[0]):
            return found.modes
        return start

    @cached_property
    def _modes(self) -> Modes:
        """Those at the estimate. A linear model needs none."""
        first = self._first_modes
        if self.model.is_linear:
            return first
        return self._modes_at(self.estimate, first)

    def _log_likelihood(self, points: Array, modes: Modes) -> Array:
        def work(batch: Array) -> tuple[Array]:
            found = self.model.evaluate(batch, modes, _PRECISE).log_likelihood
            return (found - self.model.penalty(batch),)

        return self._in_batches(work, points)[0]

    @cached_property
    def _prior_precision(self) -> Array:
        return np.concatenate(
            [
                np.full(one.design.shape[1], 0.0 if one.family.is_normal else FIXED_EFFECT_SD**-2)
                for one in self.model.responses
            ]
        )

    def _adjusted(self, points: Array, modes: Modes, tolerance: float = _PRECISE) -> list[Array]:
        """Give the log-likelihood with the fixed effects in standard errors from their estimates.

        The Jacobian of that change is Cox and Reid's adjustment. Also gives the plain parameters.
        """
        model = self.model
        count = self.model.scale_count

        def work(batch: Array) -> tuple[Array, Array]:
            linear = model.linearise(batch[:, :count], modes, self._prior_precision)
            fixed = linear.fixed + np.vecdot(linear.factor, batch[:, None, count:])
            plain = np.column_stack([batch[:, :count], fixed])
            if model.is_linear:
                value = linear.log_likelihood - (batch[:, count:] ** 2).sum(axis=1) / 2
            else:
                start = [own[0] + np.einsum("cbp,bc->bp", own[1:], fixed) for own in linear.modes]
                value, found = model.evaluate(plain, start, tolerance)
                value += model.quadrature_correction(plain, found)
            value += np.linalg.slogdet(linear.factor)[1] - fixed**2 @ self._prior_precision / 2
            return value - model.penalty(plain), plain

        return self._in_batches(work, points)

    def _maximum(
        self, function: Callable[[Array], Array], start: Array, covariance: Array, tolerance: float
    ) -> Array:
        found = maximum(function, start, covariance, tolerance)
        if found is None:
            raise InputError(
                "The mixed model did not converge. Take a level out of nest, or a column out of "
                "adjust, or fit fewer variables together."
            )
        scales = found[: self.model.scale_count]
        sizes = np.abs(scales)
        terms, rows, _ = self.model.entries
        in_widest_stratum = self.model.relative_sds(found[None])[0].max(axis=0)
        sizes[: len(terms)] *= in_widest_stratum[terms, rows]
        scales[sizes < _AS_GOOD_AS_ZERO] = 0
        return found

    @cached_property
    def _first_guess(self) -> tuple[Array, Array]:
        """Parameters, and the covariance that they would have if every effect could be seen."""
        model = self.model
        count = self.model.scale_count
        _, rows, columns = model.entries
        scales = np.append((rows == columns) * _FIRST_SD, [0.7] * len(model.dispersed))
        scales = np.append(scales, np.zeros(count - len(scales)))
        linear = model.linearise(scales[None], self._first_modes, self._prior_precision)
        covariance = np.diag(np.append(_FIRST_SD**2 / (2 * model.unit_counts), linear.fixed[0]))
        covariance[count:, count:] = linear.factor[0] @ linear.factor[0]
        return np.append(scales, linear.fixed[0]), covariance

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

        return self._maximum(log_likelihood, *self._first_guess, _REPORTED)

    def _profile(self, points: Array) -> Array:
        return self._adjusted(points, self._modes)[0]

    @cached_property
    def _adjusted_maximum(self) -> Array:
        count = self.model.scale_count
        is_linear = self.model.is_linear
        if is_linear:
            start, guess = self._first_guess
        else:
            start = self.estimate
            guess = self.covariance
        start, covariance = np.where(np.arange(len(start)) < count, start, 0), np.eye(len(start))
        covariance[:count, :count] = guess[:count, :count]
        start[self._is_sd & (start == 0)] = _OFF_ZERO
        found = self._maximum(
            self._profile, start, covariance, _REPORTED if is_linear else _AVERAGED
        )
        found[count:] *= not is_linear  # Least squares is then exact.
        return found

    def _unpenalised(self, points: Array) -> Array:
        return self._profile(points) + self.model.penalty(points)

    def _restricted(self, points: Array) -> Array:
        """Give what a linear model's estimates maximise."""
        if self.is_penalised:
            return self._profile(points)
        return self._unpenalised(points)

    def _in_proportion_to_residuals(self, point: Array) -> Array:
        """Give a point at which the strata differ at every level as they do at the innermost.

        No standard deviation is near 0 there. A search from the penalised estimate alone can stall,
        where one quiet stratum holds a level's variance at 0 in all of them.
        """
        model = self.model
        logs = np.log(model.relative_sds(point[None])[0])
        innermost = [response.finest[0] for response in model.responses]
        at_innermost = logs[:, innermost, np.arange(len(innermost))]
        wanted = np.broadcast_to(at_innermost[:, None], logs.shape)
        contrasts = model.contrasts.reshape(len(model.contrasts), -1)
        coefficients = np.linalg.lstsq(contrasts.T, wanted.ravel())[0]
        moved = point.copy()
        moved[model.power_slice.stop : model.scale_count] = coefficients
        moved[self._is_sd] = np.maximum(np.abs(moved[self._is_sd]), _OFF_ZERO)
        return moved

    @cached_property
    def _unpenalised_maximum(self) -> Array | None:
        """The REML estimate of strata with their own variances, or ``None`` if there is none."""
        if self.has_lone_unit or not self.model.is_linear or not len(self.model.contrasts):
            return None
        penalised = self._adjusted_maximum
        maxima = []
        for start in (penalised, self._in_proportion_to_residuals(penalised)):
            covariance = inverse_curvature(curvature(self._profile, start), 1.0)
            with suppress(InputError):  # The search did not converge.
                maxima.append(self._maximum(self._unpenalised, start, covariance, _UNPENALISED))
        if not maxima:
            return None
        best: Array = maxima[self._unpenalised(np.array(maxima)).argmax()]
        best[self.model.scale_count :] = 0
        return best

    @property
    def _restricted_maximum(self) -> Array:
        unpenalised = self._unpenalised_maximum
        if unpenalised is None:
            return self._adjusted_maximum
        return unpenalised

    @cached_property
    def corrected(self) -> Array:
        """The parameters that maximise the adjusted profile likelihood."""
        if self.model.is_linear:
            point = self._restricted_maximum
        else:
            point = self._adjusted_maximum
        return np.asarray(self._adjusted(point[None], self._modes)[1][0])

    @cached_property
    def log_likelihood(self) -> float:
        """The maximum: restricted if all is normal. It is that of the standardised values."""
        if not self.model.is_linear:
            return float(self._log_likelihood(self.estimate[None], self._modes)[0])
        constant = len(self._prior_precision) * np.log(2 * np.pi) / 2
        return float(self._restricted(self._restricted_maximum[None])[0] + constant)

    @cached_property
    def covariance(self) -> Array:
        """That of ``estimate``, from the observed information."""
        if not self.model.is_linear:
            log_likelihood = partial(self._log_likelihood, modes=self._modes)
            return inverse_curvature(curvature(log_likelihood, self.estimate), 100.0)
        count = self.model.scale_count
        point = self._restricted_maximum
        covariance = inverse_curvature(curvature(self._restricted, point), 100.0)
        linear = self.model.linearise(point[None, :count], self._modes, self._prior_precision)
        covariance[count:, count:] = linear.factor[0] @ linear.factor[0]
        return covariance

    def _log_posterior(
        self, points: Array, modes: Modes, tolerance: float = _ROUGH
    ) -> tuple[Array, Array]:
        """Take √sd and the inverse tanh of partial correlations, on which it is nearly normal."""
        model = self.model
        plain = points.copy()
        terms, rows, columns = model.entries
        roots = points[:, self._is_sd]
        partials = np.tanh(model.factors(points)) * (1 - np.eye(len(model.responses)))
        rest = np.sqrt(np.cumprod(1 - partials**2, axis=-1))
        before = np.concatenate([np.ones_like(rest[..., :1]), rest[..., :-1]], axis=-1)
        sd = np.diagonal(model.factors(points), axis1=-2, axis2=-1)[..., None] ** 2
        factors = sd * before * (partials + np.eye(len(model.responses)))
        plain[:, self._is_sd] = roots**2
        plain[:, : len(terms)] = factors[:, terms, rows, columns]
        later = np.cumsum(model.varies[:, ::-1], axis=1)[:, ::-1][terms, columns]
        with np.errstate(all="ignore"):
            prior = (np.log(roots) - 2 * np.log1p((roots**2 / self._prior_scales) ** 2 / 3)).sum(
                axis=1
            )
            prior += np.log1p(-(partials[:, terms, rows, columns] ** 2)) @ ((later - 1) / 2)
            logits = np.abs(points[:, model.power_slice])  # The powers are uniform.
            prior -= (logits + 2 * np.log1p(np.exp(-logits))).sum(axis=1)
        values = np.full(len(points), -np.inf)
        inside = np.isfinite(prior)
        if inside.any():
            likelihood, plain[inside] = self._adjusted(plain[inside], modes, tolerance)
            values[inside] = np.nan_to_num(likelihood + prior[inside], nan=-np.inf, neginf=-np.inf)
        return values, plain

    @cached_property
    def _prior_scales(self) -> Array:
        _, rows, columns = self.model.entries
        owners = [*rows[rows == columns], *self.model.dispersed]
        return np.array([self.model.responses[at].prior_scale for at in owners])

    @cached_property
    def _is_sd(self) -> np.ndarray:
        _, rows, columns = self.model.entries
        flags = np.append(rows == columns, [True] * len(self.model.dispersed)).astype(bool)
        return np.pad(flags, (0, self.model.scale_count + len(self._prior_precision) - len(flags)))

    def draws(self, count: int, generator: np.random.Generator) -> importance.Sample:
        """Draw the parameters from their posterior."""
        model = self.model
        point = self._adjusted_maximum if self.near is None else self.near
        if self.near is None:
            modes = self._modes
        else:
            modes = self._modes_at(point, self._first_modes)
        terms, rows, columns = model.entries
        sd = np.linalg.norm(model.factors(point[None])[0], axis=-1)[terms, rows]
        start = point.copy()
        start[: len(terms)] = sd * (rows == columns)
        start[self._is_sd] = np.sqrt(np.maximum(abs(start[self._is_sd]), 0.1))
        start[model.scale_count :] = 0

        def log_posterior(points: Array) -> Array:
            return self._log_posterior(points, modes, _PRECISE)[0]

        found = maximum(log_posterior, start, own_variances(log_posterior, start), 0.02)
        centre = start if found is None else found
        covariance = inverse_curvature(curvature(log_posterior, centre), 4.0)
        effective = max(count // 4, 250)
        return importance.sample(
            partial(self._log_posterior, modes=modes),
            centre,
            covariance,
            count,
            effective,
            generator,
        )
