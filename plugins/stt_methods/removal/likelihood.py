"""The restricted likelihood of a neighbour-removal experiment.

E is a plant's response to the environment, and C its response to competition. In a block, a removal
plant's log yield is E + e1 and a control's is E - C + e2. Over blocks,

    E = mean + s·z,    C = mean + t·z + sqrt(w)·z',

with z and z' standard normal. So Var(E) = s², Cov(E,C) = s·t and Var(C) = t² + w, and every point
(s, t, w, Var(e1), Var(e2)) is a valid covariance. Without replicates, w = 0 and the two error
variances are equal.

Below, x is the mean log yield of a block's removal plants, and y is that of its controls.
"""

from __future__ import annotations

from functools import cached_property
from typing import NamedTuple

import attrs
import numpy as np

from stt_core.toolkit.distributions import Array
from stt_methods.numerics.optimiser import (
    Flags,
    Members,
    Optimum,
    minimise,
    objective_by_differences,
)

QUANTITIES = ("mean(E)", "mean(C)", "Var(E)", "Var(C)", "Cov(E,C)")

# Positions along an axis of treatments.
_REMOVAL = 0
_CONTROL = 1

# Positions in a point, and the lowest value of each.
_S, _T, _W, _REMOVAL_ERROR, _CONTROL_ERROR = range(5)
_LOWER = np.array([0.0, -np.inf, 0.0, 1e-8, 1e-8])


class _Patterns(NamedTuple):
    """Totals over the blocks that have the same numbers of plants, which is all that a fit needs.

    Attributes:
        plants: Those numbers (pattern, treatment).
        block_counts: How many blocks have each pattern.
        sums: The sums (experiment, pattern, 2) of x and of y.
        products: The sums (experiment, pattern, 3) of x·x, x·y and y·y.
    """

    plants: Array
    block_counts: Array
    sums: Array
    products: Array


class _Precision(NamedTuple):
    """Each pattern's covariance matrix of x and y: its inverse [[p, q], [q, r]] and determinant."""

    p: Array
    q: Array
    r: Array
    determinant: Array


class MomentEstimate(NamedTuple):
    """Cov(E,C) by the method of moments in each experiment, and its standard error."""

    covariance: Array
    standard_error: Array

    @property
    def t_statistic(self) -> Array:
        """The estimate, in standard errors."""
        return self.covariance / self.standard_error


def has_both_treatments(plants: Array) -> Flags:
    """Flag the complete blocks, from the number of plants (block, treatment)."""
    return np.asarray((plants > 0).all(axis=1))


@attrs.frozen(eq=False)
class Blocks:
    """Experiments with one design. The last axis is the treatment: removal, then control.

    Attributes:
        plants: The number of plants in each block (block, 2).
        means: Their mean log yield (experiment, block, 2); 0 where there are none.
        squares: The sum of squares within blocks (experiment, 2).
    """

    plants: Array
    means: Array
    squares: Array

    @property
    def df(self) -> Array:
        """Each treatment's degrees of freedom within blocks."""
        return np.asarray(np.maximum(self.plants - 1, 0).sum(axis=0))

    @property
    def has_replicates(self) -> bool:
        """Whether any block has two plants of the same treatment."""
        return bool(self.df.any())

    @property
    def has_replicates_of_both(self) -> bool:
        """Whether each treatment has replicates, and so an error variance of its own."""
        return bool(self.df.all())

    @property
    def is_complete(self) -> Flags:
        """Which blocks have both treatments."""
        return has_both_treatments(self.plants)

    @property
    def complete_count(self) -> int:
        """The number of blocks that have both treatments."""
        return int(self.is_complete.sum())

    @cached_property
    def _patterns(self) -> _Patterns:
        plants, pattern_of_block = np.unique(self.plants, axis=0, return_inverse=True)
        membership = (pattern_of_block.ravel() == np.arange(len(plants))[:, None]).astype(float)
        x_x_y = self.means[..., [_REMOVAL, _REMOVAL, _CONTROL]]
        x_y_y = self.means[..., [_REMOVAL, _CONTROL, _CONTROL]]
        return _Patterns(
            plants=plants,
            block_counts=membership.sum(axis=1),
            sums=membership @ self.means,
            products=membership @ (x_x_y * x_y_y),
        )

    def _error_variances(self, points: Array) -> Array:
        """Return each treatment's error variance. One serves both, unless each has replicates."""
        if self.has_replicates_of_both:
            return points[..., [_REMOVAL_ERROR, _CONTROL_ERROR]]
        return points[..., [_REMOVAL_ERROR, _REMOVAL_ERROR]]

    def _precision(self, points: Array, error_variances: Array) -> _Precision:
        """Invert the covariance of x and y, for each pattern.

        A missing treatment gets a variance of 1 and a precision of 0, so it adds nothing.
        """
        plants = self._patterns.plants
        has_removal, has_control = (plants > 0).T
        s = points[..., [_S]]
        t = points[..., [_T]]
        w = points[..., [_W]]
        error_of_mean = error_variances[..., None, :] / np.maximum(plants, 1)
        var_x = np.where(has_removal, s**2 + error_of_mean[..., _REMOVAL], 1.0)
        var_y = np.where(has_control, (s - t) ** 2 + w + error_of_mean[..., _CONTROL], 1.0)
        cov_xy = s * (s - t) * (has_removal & has_control)
        determinant = var_x * var_y - cov_xy**2
        p = var_y * has_removal / determinant
        q = -cov_xy / determinant
        r = var_x * has_control / determinant
        return _Precision(p, q, r, determinant)

    def evaluate(self, points: Array, experiments: Members | slice) -> tuple[Array, Array]:
        """Return the negative restricted log-likelihood, and the two treatments' means.

        ``experiments`` says which experiment each point belongs to.
        """
        error_variances = self._error_variances(points)
        p, q, r, determinant = self._precision(points, error_variances)
        block_counts = self._patterns.block_counts
        x, y = np.moveaxis(self._patterns.sums[experiments], -1, 0)
        xx, xy, yy = np.moveaxis(self._patterns.products[experiments], -1, 0)

        # Generalised least squares: (sum of precisions)·means = sum of precision·(x, y).
        score_x = (p * x + q * y).sum(axis=-1)
        score_y = (q * x + r * y).sum(axis=-1)
        total_p = p @ block_counts
        total_q = q @ block_counts
        total_r = r @ block_counts
        information = total_p * total_r - total_q**2
        mean_x = (total_r * score_x - total_q * score_y) / information
        mean_y = (total_p * score_y - total_q * score_x) / information

        # Weighted squares between and within blocks. log(information) is the restriction.
        uncentred_squares = (p * xx + 2 * q * xy + r * yy).sum(axis=-1)
        between = uncentred_squares - mean_x * score_x - mean_y * score_y
        scaled_squares = self.squares[experiments] / error_variances
        within = (self.df * np.log(error_variances) + scaled_squares).sum(axis=-1)
        deviance = np.log(determinant) @ block_counts + np.log(information) + between + within
        return deviance / 2, np.stack([mean_x, mean_y], axis=-1)

    def fit(self, *, null: bool = False) -> Optimum:
        """Maximise each experiment's likelihood from a few starts. Under the null, t = 0."""
        experiment_count = len(self.means)
        held = np.zeros(len(_LOWER), bool)
        held[_T] = null
        held[_W] = not self.has_replicates
        held[_CONTROL_ERROR] = not self.has_replicates_of_both

        starts_of_t = [0.0] if null else [-0.4, 0.4, 1.2]
        w = 0.2 if self.has_replicates else 0.0
        starts = np.array([[0.8, t, w, 0.4, 0.4] for t in starts_of_t])
        # The batch runs over starts, and within each start over experiments.
        starts = np.repeat(starts, experiment_count, axis=0)

        def loss(points: Array, members: Members) -> Array:
            losses, _ = self.evaluate(points, members % experiment_count)
            return losses

        objective = objective_by_differences(
            loss,
            floor=np.array([0.3, 0.3, 0.1, 1e-9, 1e-9]),
            lower=np.array([-np.inf, -np.inf, 0.0, 0.0, 0.0]),
        )
        ends = minimise(objective, starts, _LOWER, held=held, iterations=100, tolerance=1e-9)
        best_start = ends.loss.reshape(len(starts_of_t), experiment_count).argmin(axis=0)
        best = best_start * experiment_count + np.arange(experiment_count)
        return Optimum._make(field[best] for field in ends)

    def quantities(self, points: Array) -> Array:
        """Return ``QUANTITIES`` and then the two error variances, for each experiment's point."""
        _, means = self.evaluate(points, slice(None))
        removal_mean, control_mean = means.T
        s, t, w, removal_error, _ = points.T
        covariance = s * t
        if self.has_replicates:
            # On a boundary the likelihood can only err one way, so the constraint is lifted there.
            is_interior = (w > 0) & (s > 0)
            covariance = np.where(is_interior, covariance, self.moment_estimate().covariance)
        else:
            # The fit is then the major axis of the pairs. Cov(E,C) is half the gap between their
            # eigenvalues plus unbiased terms, and sampling widens that gap by a known amount.
            half_gap = (s**2 + (s - t) ** 2) / 2
            widening = (2 * half_gap + removal_error) * removal_error / (self.complete_count - 2)
            corrected_half_gap = np.sqrt(np.maximum(half_gap**2 - widening, 0))
            covariance -= half_gap - corrected_half_gap
        mean_e = removal_mean
        mean_c = removal_mean - control_mean
        var_e = s**2
        var_c = t**2 + w
        error_variances = self._error_variances(points)
        return np.column_stack([mean_e, mean_c, var_e, var_c, covariance, error_variances])

    def simulate(self, point: Array, count: int, generator: np.random.Generator) -> Blocks:
        """Simulate ``count`` experiments with this design, from the model at ``point``."""
        s, t, w, _, _ = point
        error_variances = self._error_variances(point)
        z, z_prime = generator.standard_normal((2, count, len(self.plants)))
        removal_effects = s * z
        control_effects = (s - t) * z - np.sqrt(w) * z_prime
        block_effects = np.stack([removal_effects, control_effects], axis=-1)
        sd_of_mean = np.sqrt(error_variances / np.maximum(self.plants, 1))
        errors = generator.normal(0, sd_of_mean, block_effects.shape)
        _, treatment_means = self.evaluate(point[None], slice(None))
        has_plants = self.plants > 0
        means = (treatment_means + block_effects + errors) * has_plants
        chi_squared = generator.gamma(self.df / 2, 2, (count, 2))
        return Blocks(self.plants, means, squares=error_variances * chi_squared)

    def moment_estimate(self) -> MomentEstimate:
        """Estimate Cov(E,C) by moments, from the complete blocks of a design with replicates.

        It is unbiased. In a balanced design it is also the likelihood's unconstrained maximum.
        """
        is_complete = self.is_complete
        means = self.means[:, is_complete]
        centred = means - means.mean(axis=1, keepdims=True)
        e = centred[..., _REMOVAL]
        c = centred[..., _REMOVAL] - centred[..., _CONTROL]
        df_among = self.complete_count - 1
        var_e = np.vecdot(e, e) / df_among
        var_c = np.vecdot(c, c) / df_among
        naive_covariance = np.vecdot(e, c) / df_among

        # The removal plants' error is in both E and C. If they lack replicates, use the controls'.
        treatment = _REMOVAL if self.df[_REMOVAL] else _CONTROL
        df_within = self.df[treatment]
        error_variance = self.squares[:, treatment] / df_within
        shared_error = error_variance * np.mean(1 / self.plants[is_complete, _REMOVAL])

        variance_of_naive = (var_e * var_c + naive_covariance**2) / df_among
        variance_of_shared = 2 * shared_error**2 / df_within
        standard_error = np.sqrt(variance_of_naive + variance_of_shared)
        return MomentEstimate(naive_covariance - shared_error, standard_error)

    def naive_quantities(self) -> Array:
        """Return ``QUANTITIES`` from the first experiment's complete blocks, ignoring error."""
        removal, control = self.means[0, self.is_complete].T
        e = removal
        c = removal - control
        (var_e, covariance), (_, var_c) = np.cov(e, c)
        return np.array([e.mean(), c.mean(), var_e, var_c, covariance])


def sd_of_e(point: Array) -> float:
    """Return the standard deviation of E over blocks, at one point."""
    return float(point[_S])
