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
from stt_methods.surveys.nest.anova import Anova
from stt_methods.surveys.nest.counts import CountFit, CountLikelihood
from stt_methods.surveys.nest.mean_squares import MeanSquares
from stt_methods.surveys.nest.survey import Survey
from stt_methods.surveys.rows import SurveyRows
from stt_methods.surveys.transforms import transformed_values

_LOWEST_RELATIVE_COVARIANCE = -0.99  # At -1, that of the logs would be infinite.
_FEWEST_NOISE_DF = 4


class Estimates(NamedTuple):
    """One variable's estimates on its own scale, with a leading axis for the batch.

    Attributes:
        mean, mean_error: The overall mean and its standard error.
        variance, std_error: The component at each level, and its standard error.
        log_likelihood: Restricted for a measurement, and the Laplace approximation for counts.
        table: The analysis of variance of a measurement.
        count_fit: The fit to counts.
    """

    mean: Array
    mean_error: Array
    variance: Array
    std_error: Array
    log_likelihood: Array
    table: Anova | None = None
    count_fit: CountFit | None = None


@attrs.frozen(eq=False)
class ScaledSurvey:
    """All that is needed to estimate a survey's components, on it or on resamples of it.

    Attributes:
        survey: The sorted rows.
        method: ``reml`` or ``anova``, for the variables that are measurements.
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
        """Sort a plain nest's rows, or raise InputError if counts have too few units."""
        *nest, row_term = rows.terms
        levels = [term.name for term in nest]
        if rows_are_patches:
            levels.append(row_term.name)
            count_levels = len(nest) + 1
        else:
            levels.append("residual")
            count_levels = len(nest)
        survey, order = Survey.of(rows.data, levels, [term.codes for term in nest])

        errors = {}
        effort = np.ones(len(order))
        for index, variable in enumerate(rows.variables):
            if not variable.error:
                continue
            errors[variable.name] = variable.error
            is_counted = ~np.isnan(variable.values[order])
            survey.require_replication(variable.name, np.flatnonzero(is_counted), count_levels - 1)
            effort = np.where(is_counted, rows.sizes(index)[order], effort)
        positions = None if rows.positions is None else rows.positions[order]
        links = {variable.name: variable.link for variable in rows.variables}
        return cls(survey, method, links, errors, count_levels, effort, positions)

    @cached_property
    def densities(self) -> dict[str, Array]:
        """Each variable on the natural scale, with counts divided by their effort."""
        densities = dict(self.survey.data.values)
        for name in self.errors:
            densities[name] = densities[name] / self.effort
        return densities

    @cached_property
    def values(self) -> dict[str, Array]:
        """Each variable on its own scale. Counts have no logs, so relative densities stand in."""
        values = {}
        for name, transform in self.transforms.items():
            if name in self.errors:
                values[name] = self.densities[name] / np.nanmean(self.densities[name])
            else:
                values[name] = transformed_values(self.survey.data, name, transform)
        return values

    def measured_rows(self, name: str) -> Codes:
        """Return the rows that have a value for this variable."""
        return np.flatnonzero(~np.isnan(self.survey.data.values[name]))

    def depth(self, name: str) -> int:
        """Return the innermost level at which a variable varies."""
        if name in self.errors:
            return self.count_levels - 1
        return self.survey.depth(self.values[name])

    def estimates(
        self, repeats: Array, near: Mapping[str, Estimates] | None = None
    ) -> dict[str, Estimates]:
        """Estimate each variable's components.

        Args:
            repeats: How often each resample holds each outermost unit.
            near: The survey's own estimates, from which fits to resampled counts start.
        """
        estimates = {}
        for name, values in self.values.items():
            if name in self.errors:
                earlier_fit = near[name].count_fit if near else None
                estimates[name] = self._count_estimates(name, repeats, earlier_fit)
            else:
                variances = self.survey.variances(name, values, repeats, self.method)
                estimates[name] = Estimates(**variances._asdict())
        return estimates

    def _count_likelihood(self, name: str, repeats: Array) -> CountLikelihood:
        rows = self.measured_rows(name)
        codes = [level_codes[rows] for level_codes in self.survey.codes[: self.count_levels]]
        counts = self.survey.data.values[name][rows]
        is_negbin = self.errors[name] == "negbin"
        return CountLikelihood.of(codes, counts, self.effort[rows], is_negbin, repeats)

    def _count_estimates(
        self, name: str, repeats: Array, earlier_fit: CountFit | None
    ) -> Estimates:
        """Fit counts. Only a first fit, which is the survey's own, gets standard errors."""
        start = None if earlier_fit is None else earlier_fit.point[0]
        fit = self._count_likelihood(name, repeats).fit(start)
        errors = np.full(fit.point.shape, np.nan)
        if earlier_fit is None and np.isfinite(fit.point).all():
            is_free = fit.point[0] != 0
            errors[0], _ = standard_errors(fit.information[0], is_free)
        variance_columns = slice(1, self.count_levels + 1)
        padding = ((0, 0), (0, len(self.survey.levels) - self.count_levels))
        return Estimates(
            mean=fit.point[:, 0],
            mean_error=errors[:, 0],
            variance=np.pad(fit.point[:, variance_columns], padding),
            std_error=np.pad(errors[:, variance_columns], padding, constant_values=np.nan),
            log_likelihood=fit.log_likelihood,
            count_fit=fit,
        )

    def overdispersion(self, name: str, estimates: Estimates) -> float | None:
        """Return 1/size for negative binomial counts, and ``None`` for any other variable."""
        if estimates.count_fit is None or self.errors[name] != "negbin":
            return None
        overdispersion: float = estimates.count_fit.point[0, -1]
        return overdispersion

    def correction(self, name: str, estimates: Estimates) -> Array:
        """Return how far the adjusted likelihood moves counts' log mean, and then each variance."""
        assert estimates.count_fit is not None
        likelihood = self._count_likelihood(name, self.survey.each_unit_once)
        change = likelihood.adjusted(estimates.count_fit) - estimates.count_fit.point[0]
        levels_below = len(self.survey.levels) - self.count_levels
        return np.pad(change[: self.count_levels + 1], (0, levels_below))

    def covariance(self, estimates: Mapping[str, Estimates], repeats: Array) -> Array:
        """Return the components (batch, level, variable, variable) on the variables' own scales."""
        variances = [estimate.variance for estimate in estimates.values()]
        matrices = self.survey.covariance_matrices(self.values, variances, repeats)
        is_count = [name in self.errors for name in self.values]
        for i, j in combinations(range(len(is_count)), 2):
            if is_count[i] or is_count[j]:  # Below the density's levels there is counting noise.
                matrices[:, self.count_levels :, i, j] = 0
                matrices[:, self.count_levels :, j, i] = 0
            if is_count[i] and is_count[j]:
                # If lognormal densities over their means have covariance c, their logs have
                # log(1 + c). That holds for the sums down to each level.
                totals = np.cumsum(matrices[..., i, j], axis=1)
                log_totals = np.log1p(np.maximum(totals, _LOWEST_RELATIVE_COVARIANCE))
                components = np.diff(log_totals, axis=1, prepend=0)
                matrices[..., i, j] = components
                matrices[..., j, i] = components
        return matrices

    def survey_covariance(self, estimates: Mapping[str, Estimates]) -> Array:
        """Return the same components (level, variable, variable), for the survey itself."""
        return np.asarray(self.covariance(estimates, self.survey.each_unit_once)[0])

    def natural(self, estimates: Mapping[str, Estimates], repeats: Array) -> tuple[Array, Array]:
        """Return the means (batch, variable) and the components on the natural scale."""
        means = np.stack([estimate.mean for estimate in estimates.values()], axis=-1)
        covariance = self.covariance(estimates, repeats)
        transforms = list(self.transforms.values())
        if not any(transforms):
            return means, covariance
        means, natural = natural_moments(means, np.cumsum(covariance, axis=1), transforms)
        densities = [self.densities[name] for name in self.transforms]
        for i, j in combinations(range(len(transforms)), 2):
            if transforms[i] and transforms[j]:
                continue
            # The way back needs both to be normal, and nothing says that of a natural value.
            components = self.survey.covariances(densities[i], densities[j], repeats).components
            natural[..., i, j] = components
            natural[..., j, i] = components
        return means, natural

    def mean_squares(self, name: str, estimates: Estimates) -> MeanSquares:
        """Find how well a variable's components are known."""
        depth = self.depth(name)
        variances = estimates.variance[0, : depth + 1]
        if estimates.count_fit is not None:
            squares = self._mean_squares_of_counts(name, estimates.count_fit, variances)
        else:
            rows, means = self.survey.unit_means(self.values[name], depth)
            tree = self.survey.tree(rows, range(depth + 1))
            squares = MeanSquares.of(tree, variances, means, noise=np.zeros(len(means)))
        if self.positions is None:
            return squares
        return self._with_autocorrelation(name, squares)

    def _mean_squares_of_counts(self, name: str, fit: CountFit, variances: Array) -> MeanSquares:
        """Treat each unit as a normal value with known noise, as it is near its mode."""
        likelihood = self._count_likelihood(name, self.survey.each_unit_once)
        point = fit.point[0]
        modes = likelihood.modes(point)
        working_values = modes.logs + modes.slope / modes.precision
        squares = MeanSquares.of(likelihood.tree, variances, working_values, 1 / modes.precision)
        information = fit.information[0]
        mean_slopes = -information[0, 1 : self.count_levels + 1] / information[0, 0]
        # At -1/2, a change in a variance leaves the natural mean, exp(μ + σ²/2), as it was.
        squares = attrs.evolve(squares, mean_slopes=np.clip(mean_slopes, -0.5, 0))
        if not likelihood.is_negbin:
            return squares

        # One row's log count has a noise of about 1/size + 1/mean, in which 1/size is estimated.
        counts = self.survey.data.values[name][self.measured_rows(name)]
        noise = point[-1] + 1 / counts.mean()
        df = np.clip(2 * noise**2 * information[-1, -1], _FEWEST_NOISE_DF, len(counts))
        units_per_row = len(modes.logs) / len(counts)
        return squares.with_noise_level(noise, df, loading=units_per_row)

    def _with_autocorrelation(self, name: str, squares: MeanSquares) -> MeanSquares:
        """Add each level's thinning, and the correlation among the outermost units."""
        assert self.positions is not None
        is_unmeasured = np.isnan(self.survey.data.values[name])
        positions = np.where(is_unmeasured, np.nan, self.positions.T)
        thinning = squares.thinning.copy()
        outermost = None
        for level, scores in enumerate(squares.scores):
            rows, centres = self.survey.unit_means(positions, level)
            if len(rows) < autocorrelation.FEWEST_UNITS or not np.ptp(centres, axis=1).any():
                continue
            if level == 0:
                parents = np.zeros(len(rows), np.intp)
            else:
                parents = self.survey.codes[level - 1][rows]
            thinning[level] = autocorrelation.thinning(centres.T, scores, parents)
            if level == 0 and scores.any():
                outermost = autocorrelation.Autocorrelation.of(centres.T, scores)
        return attrs.evolve(squares, thinning=thinning, autocorrelation=outermost)


def allowing_for_autocorrelation(estimates: Estimates, squares: MeanSquares) -> Estimates:
    """Return the estimates with the outermost variance and the standard errors corrected.

    Neighbours that are alike make the outermost units' spread understate their variance.
    """
    grid = squares.autocorrelation
    if grid is None:
        return estimates
    mean_square = squares.mean_squares[0]
    # The factor's median, and about one standard deviation on either side.
    low = grid.quantile(grid.factors.variance, 0.16)
    median = grid.quantile(grid.factors.variance, 0.5)
    high = grid.quantile(grid.factors.variance, 0.84)
    variance = estimates.variance.copy()
    variance[:, 0] = np.maximum(variance[:, 0] + mean_square * (median - 1), 0)
    std_error = estimates.std_error.copy()
    std_error[:, 0] = np.hypot(std_error[:, 0] * median, mean_square * (high - low) / 2)
    mean_error = estimates.mean_error * np.sqrt(grid.quantile(grid.factors.mean_variance))
    return estimates._replace(variance=variance, std_error=std_error, mean_error=mean_error)
