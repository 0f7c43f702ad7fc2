"""A survey with a scale for each variable: natural, transformed, or the logs behind counts."""

from __future__ import annotations

from collections.abc import Mapping
from functools import cached_property
from itertools import combinations
from typing import NamedTuple

import attrs
import numpy as np

from stt_core.toolkit.columns import Codes
from stt_core.toolkit.distributions import Array
from stt_methods.numerics.profiles import standard_errors
from stt_methods.surveys.links import natural_moments
from stt_methods.surveys.nest import autocorrelation
from stt_methods.surveys.nest.counts import CountFit, CountLikelihood
from stt_methods.surveys.nest.mean_squares import MeanSquares
from stt_methods.surveys.nest.solver import Anova, Tree
from stt_methods.surveys.nest.survey import Survey
from stt_methods.surveys.rows import SurveyRows
from stt_methods.surveys.transforms import transformed


class Estimates(NamedTuple):
    """One variable's estimates on its own scale, with a leading axis for the batch."""

    mean: Array
    mean_error: Array
    variance: Array
    std_error: Array
    log_likelihood: Array
    table: Anova | None = None
    counts: CountFit | None = None


@attrs.frozen(eq=False)
class ScaledSurvey:
    """All that is needed to estimate a survey's components, on it or on resamples of it.

    Attributes:
        transforms: Each variable's. That of counts is ``log``.
        errors: ``poisson`` or ``negbin``, for the variables that are counts.
        count_levels: How many levels the density behind the counts varies at.
        effort, positions: Each row's; the positions are (row, axis).
    """

    survey: Survey
    method: str
    transforms: Mapping[str, str | None]
    errors: Mapping[str, str]
    count_levels: int
    effort: Array
    positions: Array | None

    @classmethod
    def of(cls, rows: SurveyRows, method: str, rows_are_patches: bool) -> ScaledSurvey:
        """Sort a plain nest's rows, and refuse counts that have too few units."""
        (*nest, last) = rows.terms
        variables = rows.variables
        levels = [*(term.name for term in nest), last.name if rows_are_patches else "residual"]
        survey, order = Survey.of(rows.data, levels, [term.codes for term in nest])
        errors = {one.name: one.error for one in variables if one.error}
        count_levels = len(nest) + rows_are_patches
        effort = np.ones(len(order))
        for at, one in enumerate(variables):
            if one.error:
                counted = ~np.isnan(one.values[order])
                survey.require_replication(one.name, np.flatnonzero(counted), count_levels - 1)
                effort = np.where(counted, rows.sizes(at)[order], effort)
        positions = None if rows.positions is None else rows.positions[order]
        links = {one.name: one.link for one in variables}
        return cls(survey, method, links, errors, count_levels, effort, positions)

    @cached_property
    def densities(self) -> dict[str, Array]:
        """Each variable on the natural scale."""
        values = self.survey.data.values
        return {n: values[n] / self.effort if n in self.errors else values[n] for n in values}

    @cached_property
    def values(self) -> dict[str, Array]:
        """Each variable on its own scale. Counts have no logs, so relative densities stand in."""
        return {
            name: self.densities[name] / np.nanmean(self.densities[name])
            if name in self.errors
            else transformed(self.survey.data, name, transform)
            for name, transform in self.transforms.items()
        }

    def measured_rows(self, name: str) -> Codes:
        """Return the rows that have a value for this variable."""
        return np.flatnonzero(~np.isnan(self.survey.data.values[name]))

    def depth(self, name: str) -> int:
        """Return the innermost level at which a variable varies."""
        if name in self.errors:
            return self.count_levels - 1
        return self.survey.depth(self.values[name])

    def estimates(
        self, counts: Array, near: Mapping[str, Estimates] | None = None
    ) -> dict[str, Estimates]:
        """Return each variable's components, given how often each outermost unit is drawn."""
        found = {}
        for name, values in self.values.items():
            if name in self.errors:
                before = near[name].counts if near else None
                found[name] = self._count_estimates(name, counts, before)
            else:
                own = self.survey.variances(name, values, counts, self.method)
                found[name] = Estimates(
                    own.mean,
                    own.mean_error,
                    own.variance,
                    own.std_error,
                    own.log_likelihood,
                    own.table,
                )
        return found

    def _likelihood(self, name: str, counts: Array) -> CountLikelihood:
        rows = self.measured_rows(name)
        codes = [level[rows] for level in self.survey.codes[: self.count_levels]]
        observed = self.survey.data.values[name][rows]
        negbin = self.errors[name] == "negbin"
        return CountLikelihood.of(codes, observed, self.effort[rows], negbin, counts)

    def _count_estimates(self, name: str, counts: Array, before: CountFit | None) -> Estimates:
        fit = self._likelihood(name, counts).fit(None if before is None else before.point[0])
        errors = np.full(fit.point.shape, np.nan)
        levels = slice(1, self.count_levels + 1)
        if before is None and np.isfinite(fit.point).all():
            free = fit.point[0] != 0
            errors[0] = standard_errors(fit.information[0], free)[0]
        below = ((0, 0), (0, len(self.survey.levels) - self.count_levels))
        return Estimates(
            fit.point[:, 0],
            errors[:, 0],
            np.pad(fit.point[:, levels], below),
            np.pad(errors[:, levels], below, constant_values=np.nan),
            fit.log_likelihood,
            counts=fit,
        )

    def correction(self, name: str, estimates: Estimates) -> Array:
        """Give how far the adjusted likelihood moves the mean and each variance behind counts."""
        assert estimates.counts is not None
        point = self._likelihood(name, self.survey.once).adjusted(estimates.counts)
        change = (point - estimates.counts.point[0])[: self.count_levels + 1]
        return np.pad(change, (0, len(self.survey.levels) - self.count_levels))

    def covariance(self, estimates: Mapping[str, Estimates], counts: Array) -> Array:
        """Return the components (batch, level, variable, variable) on the variables' own scales."""
        variances = [own.variance for own in estimates.values()]
        matrices = self.survey.matrices(self.values, variances, counts)
        for (i, first), (j, second) in combinations(enumerate(self.values), 2):
            if first in self.errors or second in self.errors:
                matrices[:, self.count_levels :, [i, j], [j, i]] = 0  # That is counting noise.
            if first in self.errors and second in self.errors:
                totals = np.log1p(np.maximum(np.cumsum(matrices[..., i, j], axis=1), -0.99))
                matrices[..., i, j] = matrices[..., j, i] = np.diff(totals, axis=1, prepend=0)
        return matrices

    def natural(self, estimates: Mapping[str, Estimates], counts: Array) -> tuple[Array, Array]:
        """Return the means (batch, variable) and the components on the natural scale."""
        means = np.stack([own.mean for own in estimates.values()], axis=-1)
        scaled = self.covariance(estimates, counts)
        if not any(self.transforms.values()):
            return means, scaled
        transforms = list(self.transforms.values())
        means, natural = natural_moments(means, np.cumsum(scaled, axis=1), transforms)
        for (i, first), (j, second) in combinations(enumerate(self.values), 2):
            # The way back needs both to be normal, and nothing says that of a natural value.
            if not (transforms[i] and transforms[j]):
                pair = self.densities[first], self.densities[second]
                natural[..., i, j] = natural[..., j, i] = self.survey.covariances(*pair, counts)[0]
        return means, natural

    def strata(self, name: str, estimates: Estimates) -> MeanSquares:
        """Find how well a variable's components are known."""
        depth = self.depth(name)
        variances = estimates.variance[0, : depth + 1]
        if estimates.counts is not None:
            strata = self._count_strata(name, estimates.counts, variances)
        else:
            rows, means = self.survey.unit_means(self.values[name], depth)
            codes = [level[rows] for level in self.survey.codes]
            tree = Tree.of(codes[:depth], codes[0])
            strata = MeanSquares.of(tree, variances, means, np.zeros(len(means)))
        if self.positions is None:
            return strata
        return self._with_positions(name, strata)

    def _count_strata(self, name: str, fit: CountFit, variances: Array) -> MeanSquares:
        """Near its mode, each unit's likelihood is that of a normal value with known noise."""
        likelihood = self._likelihood(name, self.survey.once)
        point = fit.point[0]
        logs, slope, precision = likelihood.modes(point)
        levels = slice(1, self.count_levels + 1)
        strata = MeanSquares.of(likelihood.tree, variances, logs + slope / precision, 1 / precision)
        information = fit.information[0]
        slopes = np.clip(-information[0, levels] / information[0, 0], -0.5, 0)
        strata = attrs.evolve(strata, mean_slopes=slopes)
        if not likelihood.negbin:
            return strata
        rows = self.measured_rows(name)
        noise = point[-1] + 1 / self.survey.data.values[name][rows].mean()
        df = np.clip(2 * noise**2 * information[-1, -1], 4, len(rows))
        return strata.with_noise_level(noise, df, len(logs) / len(rows))

    def _with_positions(self, name: str, strata: MeanSquares) -> MeanSquares:
        assert self.positions is not None
        known = np.where(np.isnan(self.survey.data.values[name]), np.nan, self.positions.T)
        thinning = strata.thinning.copy()
        top = None
        for level, scores in enumerate(strata.scores):
            rows, coordinates = self.survey.unit_means(known, level)
            if level:
                parents = self.survey.codes[level - 1][rows]
            else:
                parents = np.zeros(len(rows), np.intp)
            if len(rows) < autocorrelation.FEWEST_UNITS or not np.ptp(coordinates, axis=1).any():
                continue
            thinning[level] = autocorrelation.thinning(coordinates.T, scores, parents)
            if level == 0 and scores.any():
                top = autocorrelation.Autocorrelation.of(coordinates.T, scores)
        return attrs.evolve(strata, thinning=thinning, autocorrelation=top)


def allowing_for_autocorrelation(estimates: Estimates, strata: MeanSquares) -> Estimates:
    """Neighbours that are alike make the outermost units' spread understate their variance."""
    found = strata.autocorrelation
    if found is None:
        return estimates
    square = strata.mean_squares[0]
    factors = found.factors
    low, middle, high = (found.quantile(factors.variance, p) for p in (0.16, 0.5, 0.84))
    variance = estimates.variance.copy()
    std_error = estimates.std_error.copy()
    variance[:, 0] = np.maximum(variance[:, 0] + square * (middle - 1), 0)
    std_error[:, 0] = np.hypot(std_error[:, 0] * middle, square * (high - low) / 2)
    mean_error = estimates.mean_error * np.sqrt(found.quantile(factors.mean_variance))
    return estimates._replace(variance=variance, std_error=std_error, mean_error=mean_error)
