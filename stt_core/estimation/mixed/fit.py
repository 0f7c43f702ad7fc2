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
from functools import cached_property

import attrs
import numpy as np

from stt_core.errors import InputError
from stt_core.estimation.mixed.model import MixedModel
from stt_core.numerics import importance
from stt_core.numerics.maximum import curvature, inverse_curvature, maximum
from stt_core.numerics.progress import progress_bar
from stt_core.quantities import Array

FIXED_EFFECT_SD = 10.0
"""On a log or logit scale. This prior only matters to a group in which nothing was ever found."""

_PRECISE, _ROUGH = 1e-8, 1e-4  # How far the modes may still move: for differences, and for weights.
_AS_GOOD_AS_ZERO = 3e-3  # A standard deviation on a standardised scale.


@attrs.define(eq=False)
class MixedFit:
    """A model's estimates.

    Attributes:
        near: Parameters close to the estimates, if a quicker method has found some.
        modes: The last that were found, which start the next search.
    """

    model: MixedModel
    near: Array | None = None
    modes: list[Array] = attrs.field()

    @modes.default
    def _own_modes(self) -> list[Array]:
        return [one.family.start()[None] for one in self.model.responses]

    def _in_batches(self, work: Callable[[Array], tuple[Array, ...]], points: Array) -> list[Array]:
        size, found = self.model.batch_size, []
        with np.errstate(all="ignore"), progress_bar("Mixed model", len(points)) as advance:
            for at in range(0, len(points), size):
                found.append(work(points[at : at + size]))
                advance(min(size, len(points) - at))
        return list(map(np.concatenate, zip(*found, strict=True)))

    def _log_likelihood(self, points: Array) -> Array:
        def work(batch: Array) -> tuple[Array]:
            found = self.model.evaluate(batch, self.modes, _PRECISE)
            if batch.base is points and np.array_equal(batch[0], points[0]):
                is_usable = np.isfinite(found.log_likelihood[0])
                self.modes = [mode[:1] for mode in found.modes] if is_usable else self.modes
            return (found.log_likelihood,)

        return self._in_batches(work, points)[0]

    @cached_property
    def _prior_precision(self) -> Array:
        return np.concatenate(
            [
                np.full(one.design.shape[1], 0.0 if one.family.is_normal else FIXED_EFFECT_SD**-2)
                for one in self.model.responses
            ]
        )

    def _adjusted(self, points: Array, tolerance: float = _PRECISE) -> list[Array]:
        """Give the log-likelihood with the fixed effects in standard errors from their estimates.

        The Jacobian of that change is Cox and Reid's adjustment. Also gives the plain parameters.
        """
        model, count = self.model, self.model.scale_count

        def work(batch: Array) -> tuple[Array, Array]:
            linear = model.linearise(batch[:, :count], self.modes, self._prior_precision)
            fixed = linear.fixed + np.vecdot(linear.factor, batch[:, None, count:])
            plain = np.column_stack([batch[:, :count], fixed])
            if model.is_linear:
                value = linear.log_likelihood - (batch[:, count:] ** 2).sum(axis=1) / 2
            else:
                start = [own[0] + np.einsum("cbp,bc->bp", own[1:], fixed) for own in linear.modes]
                value, modes = model.evaluate(plain, start, tolerance)
                value += model.quadrature_correction(plain, modes)
            value += np.linalg.slogdet(linear.factor)[1] - fixed**2 @ self._prior_precision / 2
            return value, plain

        return self._in_batches(work, points)

    def _maximum(
        self, function: Callable[[Array], Array], start: Array, covariance: Array | None = None
    ) -> Array:
        # Estimates that are reported get more digits than those that only go into averages.
        found = maximum(function, start, covariance, 1e-8 if covariance is None else 1e-4)
        if found is None:
            raise InputError(
                "The mixed model did not converge. Take a level out of nest, or a column out of "
                "adjust, or fit fewer variables together."
            )
        scales = found[: self.model.scale_count]
        scales[np.abs(scales) < _AS_GOOD_AS_ZERO] = 0
        return found

    @cached_property
    def _first_guess(self) -> Array:
        model = self.model
        _, rows, columns = model.entries
        scales = np.append((rows == columns) * 0.5, [0.7] * len(model.dispersed))
        fixed = model.linearise(scales[None], self.modes, self._prior_precision).fixed[0]
        return np.append(scales, fixed)

    @cached_property
    def estimate(self) -> Array:
        """The parameters by REML if all is normal, and otherwise by maximum likelihood."""
        if self.model.is_linear:
            return self.corrected
        found = self._maximum(self._log_likelihood, self._first_guess)
        self._log_likelihood(found[None].copy())  # This leaves the modes at the estimate.
        return found

    @cached_property
    def _adjusted_maximum(self) -> Array:
        count, covariance = self.model.scale_count, None
        if self.model.is_linear:
            start = self._first_guess.copy()
        else:
            start, covariance = self.estimate.copy(), np.eye(len(self.estimate))
            covariance[:count, :count] = self.covariance[:count, :count]
        start[count:] = 0
        # At 0 the likelihood is level in a standard deviation, even if it is higher further on.
        start[self._is_sd & (start == 0)] = 0.1
        found = self._maximum(lambda points: self._adjusted(points)[0], start, covariance)
        found[count:] *= not self.model.is_linear  # Least squares is then exact.
        return found

    @cached_property
    def corrected(self) -> Array:
        """The parameters that maximise the adjusted profile likelihood."""
        return np.asarray(self._adjusted(self._adjusted_maximum[None])[1][0])

    @cached_property
    def log_likelihood(self) -> float:
        """The maximum: restricted if all is normal. It is that of the standardised values."""
        if not self.model.is_linear:
            return float(self._log_likelihood(self.estimate[None])[0])
        constant = len(self._prior_precision) * np.log(2 * np.pi) / 2
        return float(self._adjusted(self._adjusted_maximum[None])[0][0] + constant)

    @cached_property
    def covariance(self) -> Array:
        """That of ``estimate``, from the observed information."""
        if not self.model.is_linear:
            return inverse_curvature(curvature(self._log_likelihood, self.estimate), 100.0)
        count, point = self.model.scale_count, self._adjusted_maximum
        found = inverse_curvature(curvature(lambda x: self._adjusted(x)[0], point), 100.0)
        factor = self.model.linearise(point[None, :count], self.modes, self._prior_precision).factor
        found[count:, count:] = factor[0] @ factor[0]
        return found

    def _log_posterior(self, points: Array, tolerance: float = _ROUGH) -> tuple[Array, Array]:
        """Take √sd and the inverse tanh of partial correlations, on which it is nearly normal."""
        model, plain = self.model, points.copy()
        terms, rows, columns = model.entries
        roots = points[:, self._is_sd]
        partial = np.tanh(model.factors(points)) * (1 - np.eye(len(model.responses)))
        rest = np.sqrt(np.cumprod(1 - partial**2, axis=-1))
        before = np.concatenate([np.ones_like(rest[..., :1]), rest[..., :-1]], axis=-1)
        sd = np.diagonal(model.factors(points), axis1=-2, axis2=-1)[..., None] ** 2
        factors = sd * before * (partial + np.eye(len(model.responses)))
        plain[:, self._is_sd] = roots**2
        plain[:, : len(terms)] = factors[:, terms, rows, columns]
        later = np.cumsum(model.varies[:, ::-1], axis=1)[:, ::-1][terms, columns]
        with np.errstate(all="ignore"):
            prior = (np.log(roots) - 2 * np.log1p((roots**2 / self._prior_scales) ** 2 / 3)).sum(
                axis=1
            )
            prior += np.log1p(-(partial[:, terms, rows, columns] ** 2)) @ ((later - 1) / 2)
        values, inside = np.full(len(points), -np.inf), np.isfinite(prior)
        if inside.any():
            likelihood, plain[inside] = self._adjusted(plain[inside], tolerance)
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
        return np.append(flags, np.zeros(len(self._prior_precision), bool))

    def draws(self, count: int, generator: np.random.Generator) -> importance.Sample:
        """Draw the parameters from their posterior."""
        model, point = self.model, self._adjusted_maximum if self.near is None else self.near
        if self.near is not None:
            # Fresh modes keep these draws apart from any estimates that are worked out before them.
            alone = MixedFit(model, self.near)
            alone._log_likelihood(self.near[None].copy())
            return alone._draws_around(point, count, generator)
        return self._draws_around(point, count, generator)

    def _draws_around(
        self, point: Array, count: int, generator: np.random.Generator
    ) -> importance.Sample:
        model = self.model
        terms, rows, columns = model.entries
        sd = np.linalg.norm(model.factors(point[None])[0], axis=-1)[terms, rows]
        start = point.copy()
        start[: len(terms)] = sd * (rows == columns)
        start[self._is_sd] = np.sqrt(np.maximum(abs(start[self._is_sd]), 0.1))
        start[model.scale_count :] = 0

        def log_posterior(points: Array) -> Array:
            return self._log_posterior(points, _PRECISE)[0]

        centre = (
            found if (found := maximum(log_posterior, start, tolerance=0.02)) is not None else start
        )
        covariance = inverse_curvature(curvature(log_posterior, centre), 4.0)
        effective = max(count // 4, 250)
        return importance.sample(
            self._log_posterior, centre, covariance, count, effective, generator
        )
