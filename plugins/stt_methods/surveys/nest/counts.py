"""Nested counts: Poisson or negative binomial samples of a lognormal density.

A row's mean is effort × exp(η), and η is the overall mean plus a normal effect at each level. The
effects are integrated out by Laplace's approximation, as glmmTMB and lme4 do. This is the mixed
model of one plain nest, with exact gradients and batches of resamples, which make it several times
quicker to fit. Units run along the last axis.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import attrs
import numpy as np

from stt_core.toolkit.columns import Codes, nest_codes
from stt_core.toolkit.distributions import Array
from stt_methods.numerics.optimiser import Members, minimise
from stt_methods.surveys.mixed.families import LARGEST_SIZE
from stt_methods.surveys.mixed.quadrature import quadrature_gain
from stt_methods.surveys.nest.solver import Tree, first_rows

LARGEST_VARIANCE = 50.0


class CountFit(NamedTuple):
    """Estimates, with a leading axis for the batch; NaN where a fit failed.

    ``point`` is the mean of the logs, each level's variance and, for the negative binomial, 1/size.
    ``information`` is the curvature of the negative log-likelihood there, where the modes are
    ``logs``.
    """

    point: Array
    log_likelihood: Array
    information: Array
    logs: Array


class Modes(NamedTuple):
    """Each innermost unit's likeliest η, with the slope and curvature of its log-likelihood."""

    logs: Array
    slope: Array
    precision: Array


class _Level(NamedTuple):
    """What one level's units know from the rows below them."""

    inflation: Array  # 1 + precision × variance
    precision: Array  # About the parent's η, once this level's effect is allowed for.


@attrs.frozen(eq=False)
class CountLikelihood:
    """Rows of one unit that have the same effort are pooled into a cell.

    Attributes:
        tree: Its observations are the innermost units.
        drawn: How often each member of the batch holds each outermost unit.
        first_cells, cell_units: Each unit's first cell, and each cell's unit.
        total, rows, effort: Each cell's summed count, its number of rows, and their one effort.
        distinct, repeats: The counts that occur, and how often in each member of the batch.
        constant: The part of each member's log-likelihood that no parameter changes.
    """

    tree: Tree
    drawn: Array
    negbin: bool
    first_cells: Codes
    cell_units: Codes
    total: Array
    rows: Array
    effort: Array
    distinct: Array
    repeats: Array
    constant: Array

    @classmethod
    def of(
        cls,
        codes: Sequence[Codes],
        counts: Array,
        effort: Array,
        negbin: bool,
        drawn: Array,
    ) -> CountLikelihood:
        """Set up the model from the sorted rows' unit numbers at each level, outermost first."""
        from scipy.sparse import coo_array
        from scipy.special import gammaln

        is_first = np.diff(codes[-1], prepend=-1) > 0
        units = np.cumsum(is_first) - 1
        firsts = np.flatnonzero(is_first)
        tree = Tree.of([level[firsts] for level in codes[:-1]], codes[0][firsts])
        if negbin:
            cells = nest_codes(units, np.unique(effort, return_inverse=True)[1])
        else:
            cells = units
        rows = np.bincount(cells).astype(float)
        cell_units = np.zeros(len(rows), np.intp)
        cell_units[cells] = units
        distinct, which = np.unique(counts, return_inverse=True)
        shape = (drawn.shape[1], len(distinct))
        by_top = coo_array((np.ones(len(counts)), (codes[0], which)), shape)
        constants = counts * np.log(effort) - gammaln(counts + 1)
        return cls(
            tree,
            drawn,
            negbin,
            first_rows(cell_units),
            cell_units,
            np.bincount(cells, counts).astype(float),
            rows,
            np.bincount(cells, effort) / rows,
            distinct,
            drawn @ by_top,
            drawn @ np.bincount(codes[0], constants, drawn.shape[1]),
        )

    @property
    def depth(self) -> int:
        """The number of levels."""
        return len(self.tree.starts)

    def fit(self, start: Array | None = None) -> CountFit:
        """Maximise the likelihood for each member of the batch."""
        if start is None:
            start = self._first_guess()
        logs = np.tile(self._own_logs(), (len(self.drawn), 1))

        def objective(points: Array, members: Members) -> tuple[Array, Array, Array]:
            modes = self.modes(points, logs[members])
            loss, gradient = self._loss(points, modes, members)
            usable = np.isfinite(loss)
            logs[members[usable]] = modes.logs[usable]  # The next search starts from here.
            steps = 1e-5 * (np.abs(points) + 0.1)
            moved = points + np.eye(points.shape[1])[:, None] * steps
            gradients = self._loss(moved, self.modes(moved, modes.logs), members)[1]
            bend = np.moveaxis(gradients - gradient, 0, 1) / steps[:, :, None]
            return loss, gradient, (bend + bend.mT) / 2

        starts = np.tile(start, (len(self.drawn), 1))
        found = minimise(
            objective, starts, *self._bounds, iterations=100, tolerance=1e-9, trusted=1e-6
        )
        point = np.where(found.converged[:, None], found.point, np.nan)
        return CountFit(point, self.constant - found.loss, found.curvature, logs)

    @property
    def _bounds(self) -> tuple[Array, Array]:
        extra = 1 if self.negbin else 0
        lower = np.array([-np.inf, *np.zeros(self.depth), *np.full(extra, 1 / LARGEST_SIZE)])
        return lower, np.array(
            [np.inf, *np.full(self.depth, LARGEST_VARIANCE), *np.full(extra, 1e3)]
        )

    def adjusted(self, fit: CountFit) -> Array:
        """Go on to the maximum of the adjusted likelihood, which ``mixed/fit.py`` describes."""
        at_maximum = self.modes(fit.point, fit.logs)

        def objective(points: Array, members: Members) -> tuple[Array, Array, Array]:
            modes = self.modes(points, at_maximum.logs)
            loss, gradient = self._loss(points, modes, members)
            steps = 1e-6 * (np.abs(points) + 0.1)
            moved = points + np.eye(points.size + 1, points.size, -1)[:, None] * steps
            top = self._pool(at_maximum.precision, moved[..., 1 : self.depth + 1])[0]
            gains = self._quadrature_gain(moved, self.modes(moved, modes.logs))
            gains -= np.log(top.precision.sum(axis=-1)) / 2
            return loss - gains[0], gradient - (gains[1:] - gains[0]).T / steps, fit.information

        found = minimise(
            objective, fit.point, *self._bounds, iterations=50, tolerance=1e-5, trusted=1e-3
        )
        return np.asarray(found.point[0])

    def _quadrature_gain(self, points: Array, modes: Modes) -> Array:
        mean, excess, slope, precision = self._cells(points, modes.logs)

        def remainder(steps: Array) -> Array:
            step = self._by_cell(steps)
            lost = self.rows * mean * np.expm1(step)
            if self.negbin:
                size = 1 / points[..., -1:]
                lost = (self.total + self.rows * size) * np.log1p(
                    lost / (self.rows * size * excess)
                )
            return self._by_unit(step * (self.total - slope + precision * step / 2) - lost)

        return quadrature_gain(remainder, points[..., self.depth, None], modes.precision)

    def _own_logs(self) -> Array:
        """Estimate each unit's log density from its own rows, kept finite where all are 0."""
        density = self.total.sum() / (self.rows * self.effort).sum()
        exposure = self._by_unit(self.rows * self.effort)
        return np.asarray(np.log((self._by_unit(self.total) + 0.5) / (exposure + 0.5 / density)))

    def _first_guess(self) -> Array:
        logs = self._own_logs()
        variances = np.full(self.depth, max(logs.var(), 0.1) / self.depth)
        return np.array([logs.mean(), *variances, *([0.5] if self.negbin else [])])

    def _by_unit(self, cells: Array) -> Array:
        if len(self.first_cells) == len(self.cell_units):
            return cells
        return np.add.reduceat(cells, self.first_cells, axis=-1)

    def _by_cell(self, units: Array) -> Array:
        if len(self.first_cells) == len(self.cell_units):
            return units
        return units[..., self.cell_units]

    def _cells(self, points: Array, logs: Array) -> tuple[Array, Any, Array, Array]:
        """Give each cell's mean, variance over mean, and log-likelihood slope and curvature."""
        mean = self._by_cell(np.exp(logs)) * self.effort
        if not self.negbin:
            expected = self.rows * mean
            return mean, 1.0, self.total - expected, expected
        overdispersion = points[..., -1:]
        excess = 1 + overdispersion * mean
        slope = (self.total - self.rows * mean) / excess
        return mean, excess, slope, (self.rows + overdispersion * self.total) * mean / excess**2

    def modes(self, points: Array, logs: Array | None = None) -> Modes:
        """Newton's method for the likeliest effects, from these η."""
        if logs is None:
            logs = self._own_logs()
        variances = points[..., 1 : self.depth + 1]
        settled = False
        for _ in range(60):
            slope, precision = map(self._by_unit, self._cells(points, logs)[2:])
            if settled:
                break
            levels = self._pool(precision, variances)
            target = self._spread(levels, precision * logs + slope, variances, points[..., :1])[0]
            step = np.clip(target - logs, -1.5, 1.5)
            # Newton's error is about the square of its last step.
            logs = logs + step
            settled = not np.any(np.abs(step) > 3e-5)
        return Modes(logs, slope, precision)

    def _pool(self, precision: Array, variances: Array) -> list[_Level]:
        """Pass the units' precisions up the tree. The result is outermost first."""
        levels = []
        for level in reversed(range(self.depth)):
            inflation = 1 + precision * variances[..., level, None]
            levels.append(_Level(inflation, precision / inflation))
            firsts = self.tree.families[level][0]
            precision = np.add.reduceat(levels[-1].precision, firsts, axis=-1)
        return levels[::-1]

    def _spread(
        self, levels: Sequence[_Level], evidence: Array, variances: Array, centre: Array
    ) -> tuple[Array, list[Array]]:
        """Solve the linear mixed model: the units' η, and at each level effect / variance.

        ``evidence`` is each innermost unit's precision times its own estimate of η.
        """
        pooled = []
        for level in reversed(range(self.depth)):
            pooled.append(evidence / levels[level].inflation)
            evidence = np.add.reduceat(pooled[-1], self.tree.families[level][0], axis=-1)
        logs = centre
        scores = []
        for level, own in enumerate(reversed(pooled)):
            parents = logs[..., self.tree.families[level][1]]
            scores.append(own - levels[level].precision * parents)
            logs = parents + variances[..., level, None] * scores[-1]
        return logs, scores

    def _loss(self, points: Array, modes: Modes, members: Members) -> tuple[Array, Array]:
        """Return the negative log-likelihood less its constant, and its exact gradient."""
        variances = points[..., 1 : self.depth + 1]
        logs = modes.logs
        drawn = [self.tree.drawn(self.drawn[members], level) for level in range(self.depth)]
        levels = self._pool(modes.precision, variances)
        evidence = modes.precision * logs + modes.slope
        scores = self._spread(levels, evidence, variances, points[..., :1])[1]
        # The variance of each unit's η, given the counts.
        conditional_variance = np.zeros((*points.shape[:-1], 1))
        traces = []
        for level, (inflation, precision) in enumerate(levels):
            parents = conditional_variance[..., self.tree.families[level][1]]
            traces.append(precision - precision**2 * parents)
            conditional_variance = variances[..., level, None] / inflation + parents / inflation**2
        # The modes move with the parameters, and the determinant moves with the modes.
        mean, excess, slope, precision = self._cells(points, logs)
        bending = conditional_variance / 2 * self._by_unit(precision * (2 / excess - 1))
        response, implicit_slope = self._spread(levels, bending, variances, np.zeros(1))

        cells = self._by_cell(drawn[-1])
        loss = -np.vecdot(self._by_unit(self.total) * logs, drawn[-1])
        gradient = [np.vecdot(implicit_slope[0] - scores[0], drawn[0])]
        for level, score in enumerate(scores):
            penalty = variances[..., level, None] * score**2 + np.log(levels[level].inflation)
            loss = loss + np.vecdot(penalty, drawn[level]) / 2
            own = (traces[level] - score**2) / 2 + implicit_slope[level] * score
            gradient.append(np.vecdot(own, drawn[level]))
        if not self.negbin:
            return loss + np.vecdot(self.rows * mean, cells), np.stack(gradient, axis=-1)

        size = 1 / points[..., -1:]
        log_excess = np.log(excess)
        ways, ways_slope = self._ways(size, members)
        loss = loss + np.vecdot((self.total + self.rows * size) * log_excess, cells) - ways
        direct = (self.total + self.rows * size) * mean / excess - self.rows * size**2 * log_excess
        precision_slope = mean / excess * (self.total / excess - 2 * precision)
        indirect = self._by_cell(conditional_variance) * precision_slope / 2
        indirect = indirect - self._by_cell(response) * slope * mean / excess
        gradient.append(np.vecdot(direct + indirect, cells) - ways_slope)
        return loss, np.stack(gradient, axis=-1)

    def _ways(self, size: Array, members: Members) -> tuple[Array, Array]:
        """Return the sum of log Γ(y + k) / (Γ(k) k^y) over the rows, and its slope in 1/k."""
        from scipy.special import digamma, gammaln

        counts = self.distinct
        repeats = self.repeats[members]
        ways = gammaln(counts + size) - gammaln(size) - counts * np.log(size)
        slope = counts * size - size**2 * (digamma(counts + size) - digamma(size))
        return np.vecdot(ways, repeats), np.vecdot(slope, repeats)
