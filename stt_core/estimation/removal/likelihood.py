"""The restricted likelihood of a neighbour-removal experiment.

In a block, a removal plant's log yield is E + e1 and a control's is E - C + e2. Over blocks,

    E = mean + s·z,    C = mean + t·z + sqrt(w)·z',

with z and z' standard normal. So Var(E) = s², Cov(E,C) = s·t and Var(C) = t² + w, and every point
(s, t, w, Var(e1), Var(e2)) is a valid covariance. Without replicates, w = 0 and the two error
variances are equal.
"""

from __future__ import annotations

from functools import cached_property

import attrs
import numpy as np

from stt_core.numerics.optimiser import Members, Optimum, by_differences, minimise
from stt_core.quantities import Array

QUANTITIES = ("mean(E)", "mean(C)", "Var(E)", "Var(C)", "Cov(E,C)")
_LOWER = np.array([0.0, -np.inf, 0.0, 1e-8, 1e-8])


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

    @cached_property
    def _by_pattern(self) -> tuple[Array, Array, Array, Array]:
        """Blocks with the same numbers of plants need only their sums and sums of products."""
        patterns, which = np.unique(self.plants, axis=0, return_inverse=True)
        member = (which.ravel() == np.arange(len(patterns))[:, None]).astype(float)
        products = self.means[..., [0, 0, 1]] * self.means[..., [0, 1, 1]]
        return patterns, member.sum(axis=1), member @ self.means, member @ products

    def _errors(self, points: Array) -> Array:
        """One error variance serves for both treatments unless each has replicates."""
        return points[..., [3, 4 if self.df.all() else 3]]

    def evaluate(self, points: Array, members: Members | slice) -> tuple[Array, Array]:
        """The negative restricted log-likelihood, and the two treatments' means."""
        patterns, count, sums, products = self._by_pattern
        s, t, w = (points[..., [at]] for at in range(3))
        errors, has = self._errors(points), patterns > 0
        noise = errors[..., None, :] / np.maximum(patterns, 1)
        a = np.where(has[:, 0], s**2 + noise[..., 0], 1.0)
        c = np.where(has[:, 1], (s - t) ** 2 + w + noise[..., 1], 1.0)
        b = s * (s - t) * has.all(axis=1)
        determinant = a * c - b**2
        p, q, r = c * has[:, 0] / determinant, -b / determinant, a * has[:, 1] / determinant
        (x, y), (xx, xy, yy) = (np.moveaxis(v[members], -1, 0) for v in (sums, products))
        pull_x, pull_y = (p * x + q * y).sum(axis=-1), (q * x + r * y).sum(axis=-1)
        total_p, total_q, total_r = p @ count, q @ count, r @ count
        information = total_p * total_r - total_q**2
        mean_x = (total_r * pull_x - total_q * pull_y) / information
        mean_y = (total_p * pull_y - total_q * pull_x) / information
        between = (p * xx + 2 * q * xy + r * yy).sum(axis=-1) - mean_x * pull_x - mean_y * pull_y
        within = (self.df * np.log(errors) + self.squares[members] / errors).sum(axis=-1)
        deviance = np.log(determinant) @ count + np.log(information) + between + within
        return deviance / 2, np.stack([mean_x, mean_y], axis=-1)

    def fit(self, *, null: bool = False) -> Optimum:
        """Maximise from a few starts. Under the null, t = 0."""
        count, replicated = len(self.means), self.df.any()
        held = np.array([False, null, not replicated, False, not self.df.all()])
        slopes = [0.0] if null else [-0.4, 0.4, 1.2]
        starts = np.array([[0.8, t, 0.2 * replicated, 0.4, 0.4] for t in slopes])
        objective = by_differences(
            lambda points, members: self.evaluate(points, members % count)[0],
            np.array([0.3, 0.3, 0.1, 1e-9, 1e-9]),
            np.array([-np.inf, -np.inf, 0.0, 0.0, 0.0]),
        )
        starts = np.repeat(starts, count, axis=0)
        found = minimise(objective, starts, _LOWER, held=held, iterations=100, tolerance=1e-9)
        best = found.loss.reshape(-1, count).argmin(axis=0) * count + np.arange(count)
        return Optimum(*(part[best] for part in found))

    def quantities(self, points: Array) -> Array:
        """``QUANTITIES``, then the two error variances."""
        removal, control = self.evaluate(points, slice(None))[1].T
        s, t, w, error = points.T[:4]
        covariance = s * t
        if not self.df.any():
            # The fit is then the major axis of the pairs. Cov(E,C) is half the gap between their
            # eigenvalues plus unbiased terms, and sampling widens that gap by a known amount.
            gap, pairs = (s**2 + (s - t) ** 2) / 2, (self.plants > 0).all(axis=1).sum()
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
        (s, t, w), errors = point[:3], self._errors(point)
        z, other = generator.standard_normal((2, count, len(self.plants)))
        effects = np.stack([s * z, (s - t) * z - np.sqrt(w) * other], axis=-1)
        noise = generator.normal(0, np.sqrt(errors / np.maximum(self.plants, 1)), effects.shape)
        centre = self.evaluate(point[None], slice(None))[1]
        squares = errors * generator.gamma(self.df / 2, 2, (count, 2))
        return Blocks(self.plants, (centre + effects + noise) * (self.plants > 0), squares)

    def moment_covariance(self) -> tuple[Array, Array]:
        """Cov(E,C) from complete blocks with replicates, and its standard error.

        It is unbiased. In a balanced design it is also the likelihood's unconstrained maximum.
        """
        complete, source = (self.plants > 0).all(axis=1), 0 if self.df[0] else 1
        centred = self.means[:, complete] - self.means[:, complete].mean(axis=1, keepdims=True)
        e, c, df = centred[..., 0], centred[..., 0] - centred[..., 1], complete.sum() - 1
        ee, ec, cc = (np.vecdot(x, y) / df for x, y in ((e, e), (e, c), (c, c)))
        shared = self.squares[:, source] / self.df[source] * np.mean(1 / self.plants[complete, 0])
        return ec - shared, np.sqrt((ee * cc + ec**2) / df + 2 * shared**2 / self.df[source])

    def naive(self) -> Array:
        """``QUANTITIES`` from the complete blocks of the first experiment, ignoring all error."""
        removal, control = self.means[0, (self.plants > 0).all(axis=1)].T
        matrix = np.cov(removal, removal - control)
        return np.array(
            [removal.mean(), (removal - control).mean(), *np.diag(matrix), matrix[0, 1]]
        )
