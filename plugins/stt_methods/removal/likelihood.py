"""The restricted likelihood of a neighbour-removal experiment.

In a block, a removal plant's log yield is E + e1 and a control's is E - C + e2. Over blocks,

    E = mean + s·z,    C = mean + t·z + sqrt(w)·z',

with z and z' standard normal. So Var(E) = s², Cov(E,C) = s·t and Var(C) = t² + w, and every point
(s, t, w, Var(e1), Var(e2)) is a valid covariance. Without replicates, w = 0 and the two error
variances are equal.
"""

from __future__ import annotations

from functools import cached_property
from typing import NamedTuple

import attrs
import numpy as np

from stt_core.toolkit.distributions import Array
from stt_methods.numerics.optimiser import Flags, Members, Optimum, by_differences, minimise

QUANTITIES = ("mean(E)", "mean(C)", "Var(E)", "Var(C)", "Cov(E,C)")
_LOWER = np.array([0.0, -np.inf, 0.0, 1e-8, 1e-8])


class _Patterns(NamedTuple):
    """Blocks with the same numbers of plants need only their sums and sums of products."""

    plants: Array  # (pattern, treatment)
    blocks: Array  # How many have each pattern.
    sums: Array  # (experiment, pattern, 2): of x, the removal mean, and y, the control mean.
    products: Array  # (experiment, pattern, 3): of x·x, x·y and y·y.


@attrs.frozen(eq=False)
class Blocks:
    """Experiments with one design. The last axis is the treatment: removal, then control.

    Attributes:
        plants: The number in each block (block, 2).
        means: Their mean log yield (experiment, block, 2); 0 where there are none.
        squares: The sum of squares within blocks (experiment, 2).
    """

    plants: Array
    means: Array
    squares: Array

    @property
    def df(self) -> Array:
        """The degrees of freedom within blocks."""
        return np.asarray(np.maximum(self.plants - 1, 0).sum(axis=0))

    @property
    def _complete(self) -> Flags:
        """Which blocks have both treatments."""
        return np.asarray((self.plants > 0).all(axis=1))

    @cached_property
    def _patterns(self) -> _Patterns:
        plants, which = np.unique(self.plants, axis=0, return_inverse=True)
        belongs = (which.ravel() == np.arange(len(plants))[:, None]).astype(float)
        products = self.means[..., [0, 0, 1]] * self.means[..., [0, 1, 1]]
        return _Patterns(plants, belongs.sum(axis=1), belongs @ self.means, belongs @ products)

    def _errors(self, points: Array) -> Array:
        """One error variance serves for both treatments unless each has replicates."""
        return points[..., [3, 4 if self.df.all() else 3]]

    def _precision(self, points: Array, errors: Array) -> tuple[Array, Array, Array, Array]:
        """Give each pattern's inverse [[p, q], [q, r]] of Cov(x, y), and its determinant.

        A missing treatment gets a variance of 1 and a precision of 0, so it adds nothing.
        """
        plants = self._patterns.plants
        has_removal, has_control = (plants > 0).T
        s, t, w = (points[..., [at]] for at in range(3))
        noise = errors[..., None, :] / np.maximum(plants, 1)
        var_x = np.where(has_removal, s**2 + noise[..., 0], 1.0)
        var_y = np.where(has_control, (s - t) ** 2 + w + noise[..., 1], 1.0)
        cov_xy = s * (s - t) * (has_removal & has_control)
        determinant = var_x * var_y - cov_xy**2
        p = var_y * has_removal / determinant
        q = -cov_xy / determinant
        r = var_x * has_control / determinant
        return p, q, r, determinant

    def evaluate(self, points: Array, members: Members | slice) -> tuple[Array, Array]:
        """Return the negative restricted log-likelihood, and the two treatments' means."""
        errors = self._errors(points)
        p, q, r, determinant = self._precision(points, errors)
        count = self._patterns.blocks
        x, y = np.moveaxis(self._patterns.sums[members], -1, 0)
        xx, xy, yy = np.moveaxis(self._patterns.products[members], -1, 0)

        # Generalised least squares: (sum of precisions)·means = sum of precision·(x, y).
        score_x = (p * x + q * y).sum(axis=-1)
        score_y = (q * x + r * y).sum(axis=-1)
        total_p = p @ count
        total_q = q @ count
        total_r = r @ count
        information = total_p * total_r - total_q**2
        mean_x = (total_r * score_x - total_q * score_y) / information
        mean_y = (total_p * score_y - total_q * score_x) / information

        # Weighted squares between and within blocks. log(information) is the restriction.
        between = (p * xx + 2 * q * xy + r * yy).sum(axis=-1) - mean_x * score_x - mean_y * score_y
        within = (self.df * np.log(errors) + self.squares[members] / errors).sum(axis=-1)
        deviance = np.log(determinant) @ count + np.log(information) + between + within
        return deviance / 2, np.stack([mean_x, mean_y], axis=-1)

    def fit(self, *, null: bool = False) -> Optimum:
        """Maximise from a few starts. Under the null, t = 0."""
        count = len(self.means)
        replicated = self.df.any()
        # In the order s, t, w, Var(e1), Var(e2).
        held = np.array([False, null, not replicated, False, not self.df.all()])
        slopes = [0.0] if null else [-0.4, 0.4, 1.2]
        w = 0.2 if replicated else 0.0
        starts = np.array([[0.8, t, w, 0.4, 0.4] for t in slopes])
        objective = by_differences(
            lambda points, members: self.evaluate(points, members % count)[0],
            floor=np.array([0.3, 0.3, 0.1, 1e-9, 1e-9]),
            lower=np.array([-np.inf, -np.inf, 0.0, 0.0, 0.0]),
        )
        starts = np.repeat(starts, count, axis=0)
        found = minimise(objective, starts, _LOWER, held=held, iterations=100, tolerance=1e-9)
        best_start = found.loss.reshape(len(slopes), count).argmin(axis=0)
        best = best_start * count + np.arange(count)
        return Optimum(*(part[best] for part in found))

    def quantities(self, points: Array) -> Array:
        """Return ``QUANTITIES``, then the two error variances."""
        _, means = self.evaluate(points, slice(None))
        removal, control = means.T
        s, t, w, error = points.T[:4]
        covariance = s * t
        if not self.df.any():
            # The fit is then the major axis of the pairs. Cov(E,C) is half the gap between their
            # eigenvalues plus unbiased terms, and sampling widens that gap by a known amount.
            gap = (s**2 + (s - t) ** 2) / 2
            pairs = self._complete.sum()
            widening = (2 * gap + error) * error / (pairs - 2)
            covariance -= gap - np.sqrt(np.maximum(gap**2 - widening, 0))
        else:
            # On a boundary the likelihood can only err one way, so the constraint is lifted there.
            covariance = np.where((w > 0) & (s > 0), covariance, self.moment_covariance()[0])
        return np.column_stack(
            [removal, removal - control, s**2, t**2 + w, covariance, self._errors(points)]
        )

    def simulate(self, point: Array, count: int, generator: np.random.Generator) -> Blocks:
        """Experiments with this design, from the model at ``point``."""
        s, t, w = point[:3]
        errors = self._errors(point)
        z, other = generator.standard_normal((2, count, len(self.plants)))
        effects = np.stack([s * z, (s - t) * z - np.sqrt(w) * other], axis=-1)
        noise = generator.normal(0, np.sqrt(errors / np.maximum(self.plants, 1)), effects.shape)
        _, centre = self.evaluate(point[None], slice(None))
        squares = errors * generator.gamma(self.df / 2, 2, (count, 2))
        return Blocks(self.plants, (centre + effects + noise) * (self.plants > 0), squares)

    def moment_covariance(self) -> tuple[Array, Array]:
        """Cov(E,C) from complete blocks with replicates, and its standard error.

        It is unbiased. In a balanced design it is also the likelihood's unconstrained maximum.
        """
        complete = self._complete
        centred = self.means[:, complete] - self.means[:, complete].mean(axis=1, keepdims=True)
        e = centred[..., 0]
        c = centred[..., 0] - centred[..., 1]
        df = complete.sum() - 1
        var_e = np.vecdot(e, e) / df
        var_c = np.vecdot(c, c) / df
        covariance = np.vecdot(e, c) / df

        # The removal plants' error is in both E and C. If they lack replicates, use the controls'.
        treatment = 0 if self.df[0] else 1
        error_variance = self.squares[:, treatment] / self.df[treatment]
        shared = error_variance * np.mean(1 / self.plants[complete, 0])
        uncertainty = (var_e * var_c + covariance**2) / df + 2 * shared**2 / self.df[treatment]
        return covariance - shared, np.sqrt(uncertainty)

    def naive(self) -> Array:
        """Compute ``QUANTITIES`` from the first experiment's complete blocks, ignoring error."""
        removal, control = self.means[0, self._complete].T
        e = removal
        c = removal - control
        (var_e, covariance), (_, var_c) = np.cov(e, c)
        return np.array([e.mean(), c.mean(), var_e, var_c, covariance])
