"""Nested counts: Poisson or negative binomial samples of a lognormal density.

A row's mean is effort × exp(η), and η is the overall mean plus a normal random effect at each
level. The effects are integrated out by the Laplace approximation, as glmmTMB and lme4 do. This is
the mixed model of one plain nest, with exact gradients and batches of resamples, which make it
several times quicker to fit. Units run along the last axis.

A *point* holds the mean of η, each level's variance and, for the negative binomial, 1/size.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import attrs
import numpy as np

from stt_core.toolkit.columns import Codes, nest_codes
from stt_core.toolkit.distributions import Array
from stt_methods.numerics.optimiser import Members, minimise
from stt_methods.surveys.mixed.families import LARGEST_SIZE
from stt_methods.surveys.mixed.quadrature import quadrature_gain
from stt_methods.surveys.nest.tree import Tree, first_rows, run_sums

_LARGEST_VARIANCE = 50.0
_LARGEST_OVERDISPERSION = 1e3
_FIRST_OVERDISPERSION = 0.5
_LEAST_FIRST_VARIANCE = 0.1

# Newton's method for the modes. Its error is about the square of its last step.
_MOST_NEWTON_STEPS = 60
_LONGEST_NEWTON_STEP = 1.5
_LAST_NEWTON_STEP = 3e-5


class CountFit(NamedTuple):
    """Maximum-likelihood estimates, with a leading axis for the batch.

    Attributes:
        point: The parameters; NaN where a fit failed.
        log_likelihood: The maximum.
        information: The curvature of the negative log-likelihood there.
        logs: Each innermost unit's η at the modes.
    """

    point: Array
    log_likelihood: Array
    information: Array
    logs: Array


class Modes(NamedTuple):
    """The innermost units at the modes of the random effects.

    Attributes:
        logs: Each unit's η.
        slope: The slope in η of the log-likelihood of its counts.
        precision: Minus the curvature of that log-likelihood.
    """

    logs: Array
    slope: Array
    precision: Array


class _Cells(NamedTuple):
    """The cells at some η.

    Attributes:
        mean: The expected count in each of a cell's rows.
        variance_ratio: The variance of that count over its mean.
        slope, precision: The slope in η of the cell's log-likelihood, and minus its curvature.
    """

    mean: Array
    variance_ratio: Array | float
    slope: Array
    precision: Array


class _Level(NamedTuple):
    """What one level's units know from the rows below them.

    Attributes:
        inflation: 1 + the precision about the unit's own η × the level's variance.
        precision: That about the parent's η, once this level's effect is allowed for.
    """

    inflation: Array
    precision: Array


@attrs.frozen(eq=False)
class CountLikelihood:
    """The likelihood of one variable's counts, on a batch of resamples.

    The rows of an innermost unit are pooled into *cells*. For the negative binomial, those of one
    cell have the same effort. For Poisson counts, the whole unit is one cell.

    Attributes:
        tree: The nest. Its observations are the innermost units.
        repeats: How often each resample holds each outermost unit.
        is_negbin: Whether the counts are negative binomial, rather than Poisson.
        first_cells, cell_units: Each unit's first cell, and each cell's unit.
        total, rows, effort: Each cell's summed count, its number of rows, and their mean effort.
        distinct_counts, frequencies: The counts that occur, and how often in each resample.
        constant: The part of each resample's log-likelihood that no parameter changes.
    """

    tree: Tree
    repeats: Array
    is_negbin: bool
    first_cells: Codes
    cell_units: Codes
    total: Array
    rows: Array
    effort: Array
    distinct_counts: Array
    frequencies: Array
    constant: Array

    @classmethod
    def of(
        cls,
        codes: Sequence[Codes],
        counts: Array,
        effort: Array,
        is_negbin: bool,
        repeats: Array,
    ) -> CountLikelihood:
        """Set up the model from the sorted rows' unit numbers at each level, outermost first."""
        from scipy.sparse import coo_array
        from scipy.special import gammaln

        outermost = codes[0]
        starts_unit = np.diff(codes[-1], prepend=-1) > 0
        units = np.cumsum(starts_unit) - 1
        unit_rows = np.flatnonzero(starts_unit)
        tree = Tree.of([level[unit_rows] for level in codes[:-1]], outermost[unit_rows])

        if is_negbin:
            _, effort_codes = np.unique(effort, return_inverse=True)
            cells = nest_codes(units, effort_codes)
        else:
            cells = units
        rows = np.bincount(cells).astype(float)
        cell_units = np.zeros(len(rows), np.intp)
        cell_units[cells] = units

        outermost_count = repeats.shape[1]
        distinct_counts, count_codes = np.unique(counts, return_inverse=True)
        shape = (outermost_count, len(distinct_counts))
        frequencies_by_unit = coo_array((np.ones(len(counts)), (outermost, count_codes)), shape)
        row_constants = counts * np.log(effort) - gammaln(counts + 1)
        return cls(
            tree=tree,
            repeats=repeats,
            is_negbin=is_negbin,
            first_cells=first_rows(cell_units),
            cell_units=cell_units,
            total=np.bincount(cells, counts).astype(float),
            rows=rows,
            effort=np.bincount(cells, effort) / rows,
            distinct_counts=distinct_counts,
            frequencies=repeats @ frequencies_by_unit,
            constant=repeats @ np.bincount(outermost, row_constants, outermost_count),
        )

    @property
    def depth(self) -> int:
        """The number of levels."""
        return self.tree.depth

    def fit(self, start: Array | None = None) -> CountFit:
        """Maximise the likelihood on each resample, from one point or from a first guess."""
        if start is None:
            start = self._first_guess()
        batch = len(self.repeats)
        logs = np.tile(self._empirical_logs(), (batch, 1))

        def objective(points: Array, members: Members) -> tuple[Array, Array, Array]:
            modes = self.modes(points, logs[members])
            loss, gradient = self._loss(points, modes, members)
            is_defined = np.isfinite(loss)
            logs[members[is_defined]] = modes.logs[is_defined]  # The next search starts from here.
            # The curvature is a forward difference of the gradient.
            steps = 1e-5 * (np.abs(points) + 0.1)
            stepped = points + np.eye(points.shape[1])[:, None] * steps
            _, stepped_gradients = self._loss(stepped, self.modes(stepped, modes.logs), members)
            curvature = np.moveaxis(stepped_gradients - gradient, 0, 1) / steps[:, :, None]
            return loss, gradient, (curvature + curvature.mT) / 2

        starts = np.tile(start, (batch, 1))
        lower, upper = self._bounds()
        optimum = minimise(
            objective, starts, lower, upper, iterations=100, tolerance=1e-9, trusted=1e-6
        )
        point = np.where(optimum.converged[:, None], optimum.point, np.nan)
        return CountFit(point, self.constant - optimum.loss, optimum.curvature, logs)

    def adjusted(self, fit: CountFit) -> Array:
        """Return the maximum of the adjusted likelihood, which ``mixed/fit.py`` describes.

        The search goes on from ``fit``, the maximum likelihood for a batch of one.
        """
        modes_at_fit = self.modes(fit.point, fit.logs)

        def objective(points: Array, members: Members) -> tuple[Array, Array, Array]:
            modes = self.modes(points, modes_at_fit.logs)
            loss, gradient = self._loss(points, modes, members)
            # The adjustment's slopes are forward differences.
            steps = 1e-6 * (np.abs(points) + 0.1)
            offsets = np.eye(points.size + 1, points.size, -1)  # No step, then one in each.
            stepped = points + offsets[:, None] * steps
            outermost = self._pool(modes_at_fit.precision, self._variances(stepped))[0]
            precision_of_mean = outermost.precision.sum(axis=-1)
            gains = self._quadrature_gain(stepped, self.modes(stepped, modes.logs))
            gains -= np.log(precision_of_mean) / 2
            gain_slopes = (gains[1:] - gains[0]).T / steps
            return loss - gains[0], gradient - gain_slopes, fit.information

        lower, upper = self._bounds()
        optimum = minimise(
            objective, fit.point, lower, upper, iterations=50, tolerance=1e-5, trusted=1e-3
        )
        return np.asarray(optimum.point[0])

    def modes(self, points: Array, logs: Array | None = None) -> Modes:
        """Find the modes of the random effects by Newton's method, starting from these η."""
        if logs is None:
            logs = self._empirical_logs()
        variances = self._variances(points)
        has_settled = False
        for _ in range(_MOST_NEWTON_STEPS):
            cells = self._cells(points, logs)
            slope = self._sum_by_unit(cells.slope)
            precision = self._sum_by_unit(cells.precision)
            if has_settled:
                break
            levels = self._pool(precision, variances)
            evidence = precision * logs + slope
            target, _ = self._solve_linear(levels, evidence, variances, points[..., :1])
            step = np.clip(target - logs, -_LONGEST_NEWTON_STEP, _LONGEST_NEWTON_STEP)
            logs = logs + step
            has_settled = not np.any(np.abs(step) > _LAST_NEWTON_STEP)
        return Modes(logs, slope, precision)

    def _variances(self, points: Array) -> Array:
        return points[..., 1 : self.depth + 1]

    def _bounds(self) -> tuple[Array, Array]:
        lower = [-np.inf] + [0.0] * self.depth
        upper = [np.inf] + [_LARGEST_VARIANCE] * self.depth
        if self.is_negbin:
            lower.append(1 / LARGEST_SIZE)
            upper.append(_LARGEST_OVERDISPERSION)
        return np.array(lower), np.array(upper)

    def _empirical_logs(self) -> Array:
        """Estimate each unit's log density from its own rows, kept finite where all are 0."""
        cell_effort = self.rows * self.effort
        overall_density = self.total.sum() / cell_effort.sum()
        # Each unit gets half an individual more, and the effort that finding it would take.
        counts = self._sum_by_unit(self.total) + 0.5
        efforts = self._sum_by_unit(cell_effort) + 0.5 / overall_density
        return np.asarray(np.log(counts / efforts))

    def _first_guess(self) -> Array:
        logs = self._empirical_logs()
        variance = max(logs.var(), _LEAST_FIRST_VARIANCE) / self.depth
        point = [logs.mean()] + [variance] * self.depth
        if self.is_negbin:
            point.append(_FIRST_OVERDISPERSION)
        return np.array(point)

    def _sum_by_unit(self, by_cell: Array) -> Array:
        if len(self.first_cells) == len(self.cell_units):
            return by_cell
        return run_sums(by_cell, self.first_cells)

    def _copy_to_cells(self, by_unit: Array) -> Array:
        if len(self.first_cells) == len(self.cell_units):
            return by_unit
        return by_unit[..., self.cell_units]

    def _cells(self, points: Array, logs: Array) -> _Cells:
        """Evaluate the cells at these η of the innermost units."""
        mean = self._copy_to_cells(np.exp(logs)) * self.effort
        if not self.is_negbin:
            expected = self.rows * mean
            return _Cells(mean, 1.0, self.total - expected, expected)
        overdispersion = points[..., -1:]
        variance_ratio = 1 + overdispersion * mean
        slope = (self.total - self.rows * mean) / variance_ratio
        precision = (self.rows + overdispersion * self.total) * mean / variance_ratio**2
        return _Cells(mean, variance_ratio, slope, precision)

    def _pool(self, precision: Array, variances: Array) -> list[_Level]:
        """Pass the innermost units' precisions up the tree. The result is outermost first."""
        levels = []
        for level in reversed(range(self.depth)):
            inflation = 1 + precision * variances[..., level, None]
            about_parent = precision / inflation
            levels.append(_Level(inflation, about_parent))
            precision = run_sums(about_parent, self.tree.parentage[level].first_children)
        return levels[::-1]

    def _solve_linear(
        self, levels: Sequence[_Level], evidence: Array, variances: Array, mean: Array
    ) -> tuple[Array, list[Array]]:
        """Solve the linear mixed model that has these precisions.

        Args:
            levels: The pooled precisions.
            evidence: Each innermost unit's precision times its own estimate of η.
            variances, mean: The model's parameters.

        Returns:
            The innermost units' η, and each level's *scores*: its effects over their variance.
        """
        evidence_about_parents = []
        for level in reversed(range(self.depth)):
            about_parent = evidence / levels[level].inflation
            evidence_about_parents.append(about_parent)
            evidence = run_sums(about_parent, self.tree.parentage[level].first_children)
        logs = mean
        scores = []
        for level, about_parent in enumerate(reversed(evidence_about_parents)):
            parent_logs = logs[..., self.tree.parentage[level].parents]
            score = about_parent - levels[level].precision * parent_logs
            scores.append(score)
            logs = parent_logs + variances[..., level, None] * score
        return logs, scores

    def _conditional_variance(
        self, levels: Sequence[_Level], variances: Array
    ) -> tuple[Array, list[Array]]:
        """Return the variance of each innermost unit's η given the counts, and each level's traces.

        A level's traces add up to the slope of the log determinant in that level's variance.
        """
        conditional_variance = np.zeros((*variances.shape[:-1], 1))
        traces = []
        for level, (inflation, precision) in enumerate(levels):
            of_parent = conditional_variance[..., self.tree.parentage[level].parents]
            traces.append(precision - precision**2 * of_parent)
            of_effect = variances[..., level, None] / inflation
            conditional_variance = of_effect + of_parent / inflation**2
        return conditional_variance, traces

    def _loss(self, points: Array, modes: Modes, members: Members) -> tuple[Array, Array]:
        """Return the negative log-likelihood less its constant, and its exact gradient."""
        variances = self._variances(points)
        member_repeats = self.repeats[members]
        repeats = [self.tree.repeats_at(member_repeats, level) for level in range(self.depth)]
        levels = self._pool(modes.precision, variances)
        evidence = modes.precision * modes.logs + modes.slope
        _, scores = self._solve_linear(levels, evidence, variances, points[..., :1])
        conditional_variance, traces = self._conditional_variance(levels, variances)

        # The modes move with the parameters, and the determinant moves with the modes. One more
        # linear solve gives that implicit part of the gradient, for all the parameters at once.
        mean, variance_ratio, slope, precision = self._cells(points, modes.logs)
        precision_slope_in_logs = self._sum_by_unit(precision * (2 / variance_ratio - 1))
        determinant_slope = conditional_variance / 2 * precision_slope_in_logs
        implicit_logs, implicit_scores = self._solve_linear(
            levels, determinant_slope, variances, np.zeros(1)
        )

        loss = -np.vecdot(self._sum_by_unit(self.total) * modes.logs, repeats[-1])
        gradient = [np.vecdot(implicit_scores[0] - scores[0], repeats[0])]
        for level, score in enumerate(scores):
            penalty = variances[..., level, None] * score**2 + np.log(levels[level].inflation)
            loss = loss + np.vecdot(penalty, repeats[level]) / 2
            slope_in_variance = (traces[level] - score**2) / 2 + implicit_scores[level] * score
            gradient.append(np.vecdot(slope_in_variance, repeats[level]))
        cell_repeats = self._copy_to_cells(repeats[-1])
        if not self.is_negbin:
            return loss + np.vecdot(self.rows * mean, cell_repeats), np.stack(gradient, axis=-1)

        # The negative binomial's own part of the loss, and the slope in 1/size.
        size = 1 / points[..., -1:]
        shape = self.total + self.rows * size
        log_ratio = np.log(variance_ratio)
        log_coefficients, coefficients_slope = self._log_coefficients(size, members)
        loss = loss + np.vecdot(shape * log_ratio, cell_repeats) - log_coefficients
        direct = shape * mean / variance_ratio - self.rows * size**2 * log_ratio
        precision_slope = mean / variance_ratio * (self.total / variance_ratio - 2 * precision)
        indirect = self._copy_to_cells(conditional_variance) * precision_slope / 2
        indirect = indirect - self._copy_to_cells(implicit_logs) * slope * mean / variance_ratio
        gradient.append(np.vecdot(direct + indirect, cell_repeats) - coefficients_slope)
        return loss, np.stack(gradient, axis=-1)

    def _log_coefficients(self, k: Array, members: Members) -> tuple[Array, Array]:
        """Return the sum of log Γ(y + k) / (Γ(k) k^y) over the rows, and its slope in 1/k."""
        from scipy.special import digamma, gammaln

        y = self.distinct_counts
        frequencies = self.frequencies[members]
        logs = gammaln(y + k) - gammaln(k) - y * np.log(k)
        slopes = y * k - k**2 * (digamma(y + k) - digamma(k))
        return np.vecdot(logs, frequencies), np.vecdot(slopes, frequencies)

    def _quadrature_gain(self, points: Array, modes: Modes) -> Array:
        """Return what quadrature over the innermost effects adds to the log-likelihood."""
        mean, variance_ratio, slope, precision = self._cells(points, modes.logs)

        def remainder(unit_steps: Array) -> Array:
            # A step in η changes a cell's log-likelihood by total × step - cost.
            step = self._copy_to_cells(unit_steps)
            rise_in_mean = self.rows * mean * np.expm1(step)
            if self.is_negbin:
                pooled_size = self.rows * (1 / points[..., -1:])
                log_rise = np.log1p(rise_in_mean / (pooled_size * variance_ratio))
                cost = (self.total + pooled_size) * log_rise
            else:
                cost = rise_in_mean
            return self._sum_by_unit(step * (self.total - slope + precision * step / 2) - cost)

        innermost_variance = self._variances(points)[..., -1:]
        return quadrature_gain(remainder, innermost_variance, modes.precision)
