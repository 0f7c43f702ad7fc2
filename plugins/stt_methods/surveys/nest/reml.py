"""Restricted maximum likelihood (REML) for a nest of normal random effects.

The residual variance is profiled out, so the parameters are the *ratios* of the other levels'
variances to it. The work goes level by level, so its cost is linear in the rows.
"""

from __future__ import annotations

from functools import cached_property
from typing import NamedTuple

import attrs
import numpy as np

from stt_core.toolkit.columns import Codes
from stt_core.toolkit.distributions import Array
from stt_methods.numerics.optimiser import Members, minimise
from stt_methods.surveys.nest.tree import Tree, run_sums

_RELATIVE_STEP = 1e-6  # For the curvature, by forward differences of the gradient.


class Restricted(NamedTuple):
    """The restricted likelihood at some ratios, and the estimates that go with them.

    Attributes:
        deviance: Minus twice the restricted log-likelihood.
        gradient: The deviance's slope in each ratio.
        residual: The residual variance.
        log_slope: The slope of that variance's log in each ratio.
        mean: The overall mean, by generalised least squares.
        mean_variance: The sampling variance of that mean.
    """

    deviance: Array
    gradient: Array
    residual: Array
    log_slope: Array
    mean: Array
    mean_variance: Array


class _Innermost(NamedTuple):
    """The innermost units' means, and each resample's sum of squares within those units.

    ``df`` is that of the whole fit: the number of rows, less 1 for the mean.
    """

    means: Array
    sum_of_squares: Array
    df: Array


class _PooledLevel(NamedTuple):
    """What one level's units passed up to their parents.

    Attributes:
        repeats: How often each resample holds each unit.
        parents: Each unit's parent.
        weight: The precision of a unit's mean about its parent's, relative to the residual's.
        share: That weight's share of the parent's total.
        deviation: A unit's mean less its parent's.
    """

    repeats: Array
    parents: Codes
    weight: Array
    share: Array
    deviation: Array


@attrs.frozen(eq=False)
class Reml:
    """The restricted likelihood of one variable, on a batch of resamples.

    Attributes:
        tree: The nest, which has at least one level above the observations.
        values: The observations.
        repeats: How often each resample holds each outermost unit.
    """

    tree: Tree
    values: Array
    repeats: Array

    @cached_property
    def _innermost(self) -> _Innermost:
        tree = self.tree
        means = run_sums(self.values, tree.starts[-2]) / tree.sizes[-2]
        residuals = self.values - means[tree.parentage[-1].parents]
        row_repeats = tree.repeats_at(self.repeats, -1)
        return _Innermost(means, row_repeats @ residuals**2, row_repeats.sum(axis=1) - 1)

    @cached_property
    def _repeats_by_level(self) -> list[Array]:
        return [self.tree.repeats_at(self.repeats, level) for level in range(self.tree.depth - 1)]

    def evaluate(self, ratios: Array, members: Members | slice = slice(None)) -> Restricted:
        """Return the restricted likelihood at ratios (..., batch, level), for these resamples."""
        mean = self._innermost.means
        sum_of_squares = self._innermost.sum_of_squares[members]
        df = self._innermost.df[members]

        # Up the tree, each parent's mean is the precision-weighted mean of its units.
        precision = self.tree.sizes[-2]
        log_determinant = np.zeros(ratios.shape[:-1])
        pooled_levels = []
        for level in reversed(range(ratios.shape[-1])):
            repeats = self._repeats_by_level[level][members]
            first_children, parents = self.tree.parentage[level]
            inflation = 1 + precision * ratios[..., level, None]
            weight = precision / inflation
            # Only outermost units are repeated within their parent.
            weight_in_parent = weight * repeats if level == 0 else weight
            precision = run_sums(weight_in_parent, first_children)
            parent_mean = run_sums(weight_in_parent * mean, first_children) / precision
            deviation = mean - parent_mean[..., parents]
            sum_of_squares = sum_of_squares + np.vecdot(weight * deviation**2, repeats)
            log_determinant = log_determinant + np.vecdot(np.log(inflation), repeats)
            share = weight / precision[..., parents]
            pooled_levels.append(_PooledLevel(repeats, parents, weight, share, deviation))
            mean = parent_mean

        # Down the tree, for the gradient. With REML's projection P and a unit's indicator z,
        # the score is zᵀPy and the trace is zᵀPz.
        score = np.zeros(mean.shape)
        trace = np.zeros(mean.shape)
        squared_scores = np.empty(ratios.shape)
        traces = np.empty(ratios.shape)
        for level, pooled in enumerate(reversed(pooled_levels)):
            repeats, parents, weight, share, deviation = pooled
            score = weight * deviation + share * score[..., parents]
            trace = weight * (1 - share) + share**2 * trace[..., parents]
            squared_scores[..., level] = np.vecdot(score**2, repeats)
            traces[..., level] = np.vecdot(trace, repeats)

        log_slope = -squared_scores / sum_of_squares[..., None]
        residual = sum_of_squares / df
        precision = precision[..., 0]
        deviance = df * (np.log(2 * np.pi * residual) + 1) + log_determinant + np.log(precision)
        return Restricted(
            deviance=deviance,
            gradient=traces + df[..., None] * log_slope,
            residual=residual,
            log_slope=log_slope,
            mean=mean[..., 0],
            mean_variance=residual / precision,
        )

    def _objective(self, ratios: Array, members: Members) -> tuple[Array, Array, Array]:
        """Return half the deviance, with its gradient and its curvature, for ``minimise``."""
        level_count = ratios.shape[1]
        # A ratio starts to matter at about 1 over the number of rows in a unit.
        typical_ratios = [len(starts) / len(self.values) for starts in self.tree.starts[:-1]]
        step = _RELATIVE_STEP * (ratios + typical_ratios)
        offsets = np.eye(level_count + 1, level_count, -1)  # No step, then one in each ratio.
        likelihood = self.evaluate(ratios + offsets[:, None] * step, members)
        gradient = likelihood.gradient[0]
        curvature = (likelihood.gradient[1:] - gradient).swapaxes(0, 1) / step[:, :, None]
        return likelihood.deviance[0] / 2, gradient / 2, (curvature + curvature.mT) / 4

    def solve(self, start: Array) -> tuple[Array, Array, Restricted]:
        """Maximise the restricted likelihood, from a first guess at the variances (batch, level).

        Returns:
            The variances, which are NaN where a fit failed; their standard errors, but only for a
            batch of one, since resamples need none; and the likelihood there.
        """
        with np.errstate(all="ignore"):
            first_ratios = np.nan_to_num(np.maximum(start[:, :-1], 0) / start[:, -1:], posinf=1.0)
            optimum = minimise(self._objective, first_ratios, 0.0, tolerance=1e-13, trusted=1e-6)
            likelihood = self.evaluate(optimum.point)
        ratios = np.column_stack([optimum.point, np.ones(len(start))])
        variances = ratios * likelihood.residual[:, None]
        variances[~optimum.converged] = np.nan
        errors = np.full(variances.shape, np.nan)
        if len(start) == 1 and optimum.converged[0]:
            errors[0] = self._standard_errors(ratios[0], optimum.curvature[0], likelihood)
        return variances, errors, likelihood

    def _standard_errors(self, ratios: Array, curvature: Array, likelihood: Restricted) -> Array:
        """Return the variances' standard errors. ``ratios`` end with the residual's own, of 1.

        They come from the delta method, since each variance is its ratio times the residual's.
        """
        free = np.flatnonzero(ratios[:-1] > 0)
        slopes = np.eye(len(ratios))[:, :-1] + ratios[:, None] * likelihood.log_slope
        slopes = slopes[:, free]
        information = curvature[np.ix_(free, free)]
        from_ratios = np.vecdot(slopes, np.linalg.solve(information, slopes.T).T)
        from_residual = 2 * ratios**2 / self._innermost.df
        relative_variance = from_ratios + from_residual
        errors = np.sqrt(np.abs(relative_variance)) * likelihood.residual
        return np.where(relative_variance > 0, errors, np.nan)
