"""The explanations and the warnings about a survey, whichever solver fitted it."""

from __future__ import annotations

from collections.abc import Iterator
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from stt_core import Check
from stt_core.toolkit.columns import Codes, nest_codes
from stt_core.toolkit.distributions import Array
from stt_core.toolkit.formatting import format_number, format_setting
from stt_core.toolkit.questions import serial_correlation, serial_correlation_warning
from stt_methods.surveys.crossing import crossing_warnings
from stt_methods.surveys.fit import Effects, Report
from stt_methods.surveys.mixed.families import LARGEST_SIZE
from stt_methods.surveys.mixed.terms import Term, count_units
from stt_methods.surveys.patches import renumbered, safe_ratio
from stt_methods.surveys.rows import SurveyRows
from stt_methods.tables.inspection.count_noise import count_advice, count_noise_warning, noise_share

_SPARSE = 0.7  # The share of empty units above which Laplace's approximation is poor.
_PATCHY = 0.9  # A product of two log s.d.s. Intervals hold at 0.6, and are too narrow at 1.4.
_LARGEST_LOG_VARIANCE = 50.0

# In a survey with fewer rows, it is no surprise if one makes half of the variance.
_FEWEST_ROWS_FOR_OUTLIER = 50

# Overdispersion gets a warning if it is both this large and this significant.
_LEAST_OVERDISPERSION = 1.2
_OVERDISPERSION_SIGNIFICANCE = 0.005

# A total rests on hot spots if its effective number of units is under both of these.
_FEW_EFFECTIVE_UNITS = 5
_SMALL_EFFECTIVE_SHARE = 0.25

_LEAST_MEAN_MISFIT = 0.1  # A smaller relative gap is let pass, even if it is significant.


def explanations(rows: SurveyRows, report: Report) -> Iterator[str]:
    """Explain the outcomes that are normal, but that may surprise."""
    for index, variable in enumerate(rows.variables):
        name = variable.name
        finest = rows.terms[report.finest[index]]
        row_count = len(variable.values)
        measured_count = np.count_nonzero(~np.isnan(variable.values))
        if measured_count < row_count:
            yield f"{name} was measured on {measured_count} of {row_count} rows."
        yield from _explain_zero_components(rows, report, index)
        if variable.size is None and finest is not rows.terms[-1]:
            yield (
                f"{name} has one value for each {finest.name}, so that level's component includes "
                "any sampling error, and the levels below it are 0."
            )
        if variable.error == "negbin" and report.values_of("size")[index] >= 0.999 * LARGEST_SIZE:
            yield f"The counts of {name} are no more clumped than Poisson: size is at its limit."


def _explain_zero_components(rows: SurveyRows, report: Report, index: int) -> Iterator[str]:
    """Explain each component that is estimated as 0, at the levels where a variable could vary."""
    terms = {term.name: term for term in rows.terms}
    finest = rows.terms[report.finest[index]]
    variances = report.values_of("variance")
    for level_index, level in enumerate(report.levels):
        term = terms[level]
        is_too_fine = term.depth > finest.depth or (term.is_passing and not finest.is_passing)
        if is_too_fine or variances[level_index, index] != 0:
            continue
        explanation = (
            f"The {level} component of {rows.names[index]} is 0: those units differ no more than "
            "the other variation would make them. That is a normal result"
        )
        if report.unconstrained is not None:
            unconstrained = report.unconstrained[level_index, index]
            if unconstrained < 0:
                explanation += f" (unconstrained, ANOVA gives {unconstrained:.4g})"
        yield f"{explanation}."


def survey_warnings(rows: SurveyRows, report: Report) -> Iterator[str]:
    """Warn of whatever the user should check in the design or in the values."""
    occasion = rows.occasion
    if occasion is not None and count_units(occasion.codes) == 2:
        yield Check.failed(
            "Units",
            f"With only two {occasion.name} units, their variance is hardly known, and its "
            "interval rests on the prior. To speak of one of them, put that column in adjust.",
        )
    for index, variable in enumerate(rows.variables):
        if variable.error:
            yield from _count_warnings(rows, report, index)
            yield from _hot_spot_warnings(rows, index)
        else:
            yield from _dominant_row_warnings(rows, index)
            yield from _undeclared_count_warnings(rows, report, index)
        rates = _without_adjustments(rows, variable.values / rows.sizes(index))
        if occasion is None:
            nest = rows.terms[:-1]
            for outer, inner in pairwise(nest):
                labels = rows.data.labels[inner.name]
                yield from crossing_warnings(variable.name, rates, outer, inner, labels)
        if rows.positions is None:
            yield from _serial_correlation_warnings(rows, variable.name, rates)


def _without_adjustments(rows: SurveyRows, rates: Array) -> Array:
    """Regress out the adjustments, since sites that share a gear are alike for that reason."""
    if not rows.adjustments:
        return rates
    is_measured = ~np.isnan(rates)
    columns = [covariate.values for covariate in rows.adjustments]
    design = np.column_stack([np.ones(len(rates)), *columns])
    coefficients, *_ = np.linalg.lstsq(design[is_measured], rates[is_measured])
    return np.asarray(rates - design @ coefficients)


def _dominant_row_warnings(rows: SurveyRows, index: int) -> Iterator[str]:
    """Warn if a single row makes over half of a variable's variance."""
    name = rows.names[index]
    values = rows.variables[index].values
    squares = np.nan_to_num(values - np.nanmean(values)) ** 2
    worst = squares.argmax()
    if np.count_nonzero(squares) >= _FEWEST_ROWS_FOR_OUTLIER and squares[worst] > squares.sum() / 2:
        share = squares[worst] / squares.sum()
        yield Check.failed(
            "Distribution",
            f"Row {rows.data.rows[worst]} alone makes {share:.0%} of the variance of {name}. "
            f"Check its value of {rows.data.values[name][worst]:g}.",
        )


def _undeclared_count_warnings(rows: SurveyRows, report: Report, index: int) -> Iterator[str]:
    """Warn if a variable that is taken as a measurement looks like small counts."""
    name = rows.names[index]
    link = rows.variables[index].link
    values = rows.data.values[name]
    share = noise_share(values[~np.isnan(values)])
    if not share:
        return
    finest = rows.terms[report.finest[index]]
    if link:
        yield Check.failed(
            "Counts",
            f"{name} looks like small counts, whose spatial variance {link} can understate by more "
            f"than half. Leave out the transform, and {count_advice()}.",
            input=name,
        )
    elif finest.depth <= rows.patch_depth:
        yield count_noise_warning(name, share)
    else:
        yield Check.failed(
            "Counts",
            f"{name} looks like small counts, and counting noise could be {share:.0%} of their "
            "variance. That is real variation only if each row is a full census of a patch, and "
            f"here it goes to the residual. For better estimates and intervals, {count_advice()}.",
            input=name,
        )


def _count_warnings(rows: SurveyRows, report: Report, index: int) -> Iterator[str]:
    """Warn if counts, amounts or hits are too sparse, or do not suit their kind of error."""
    variable = rows.variables[index]
    finest = rows.terms[report.finest[index]]
    is_counted = ~np.isnan(variable.values)
    counts = variable.values[is_counted]
    units = renumbered(finest.codes[is_counted])
    empty_share = float(np.mean(np.bincount(units, counts) == 0))
    yield from _sparse_count_warnings(rows, report, index, empty_share)

    has_one_row_per_unit = units.max() + 1 == len(counts)
    if variable.error in ("poisson", "binomial"):
        yield from _overdispersion_warnings(rows, index, finest)
    elif has_one_row_per_unit:
        if variable.error == "negbin":
            advice = "Use poisson errors."
        else:
            advice = "Take several rows in each."
        yield Check.failed(
            "Counts",
            f"With one row for each {finest.name}, the clumping of {variable.name} among rows can "
            f"hardly be told from its {finest.name} variance. {advice}",
        )


def _sparse_count_warnings(
    rows: SurveyRows, report: Report, index: int, empty_share: float
) -> Iterator[str]:
    """Warn if so many of the innermost units are empty that Laplace's approximation matters."""
    name = rows.names[index]
    level = rows.terms[report.finest[index]].name
    variances = report.values_of("variance")[:, index]
    if empty_share > _SPARSE or variances.max() >= _LARGEST_LOG_VARIANCE:
        yield Check.failed(
            "Counts",
            f"{empty_share:.0%} of the {level} units have no {name} at all. With counts so "
            "sparse the variances can be far off, and their intervals too. Pool rows into larger "
            "units, or sample more in each.",
        )
        return
    # In simulations, the outer levels' approximation is off by up to this, in a survey of any size.
    approximation_error = empty_share / 5 * variances.sum()
    sampling_error = np.sqrt(np.nansum(report.values_of("std_error")[:, index] ** 2))
    if approximation_error > sampling_error > 0:
        yield Check.failed(
            "Counts",
            "This survey is so large that the error of Laplace's approximation, with "
            f"{empty_share:.0%} of the {level} units empty, may exceed the sampling error in the "
            f"variance of {name}. The intervals may be too narrow. Check them with stt plan.",
            rests_on="the lognormal",
        )


def _overdispersion_warnings(rows: SurveyRows, index: int, finest: Term) -> Iterator[str]:
    """Warn if counts within the finest units vary more than Poisson or binomial errors allow."""
    from scipy.special import chdtrc

    variable = rows.variables[index]
    is_counted = ~np.isnan(variable.values)
    counts = variable.values[is_counted]
    sizes = rows.sizes(index)[is_counted]

    # Pearson's statistic, within the groups of rows that have the same expected rate.
    groups = renumbered(finest.codes[is_counted])
    for covariate in rows.covariates:
        groups = nest_codes(groups, renumbered(covariate.values[is_counted]))
    rates = (np.bincount(groups, counts) / np.bincount(groups, sizes))[groups]
    expected = rates * sizes
    variances = expected * (1 - rates) if variable.error == "binomial" else expected
    can_vary = variances > 0
    pearson = np.sum((counts - expected)[can_vary] ** 2 / variances[can_vary])
    df = can_vary.sum() - count_units(groups[can_vary])

    is_large = df > 0 and pearson > _LEAST_OVERDISPERSION * df
    if is_large and chdtrc(df, pearson) < _OVERDISPERSION_SIGNIFICANCE:
        if variable.error == "binomial":
            error = "binomial"
            advice = "To give each row an effect of its own, use"
        else:
            error = "Poisson"
            advice = f"Use {format_setting('error', 'negbin')}; or, if each row is a patch,"
        yield Check.failed(
            "Counts",
            f"Within a {finest.name}, the counts of {variable.name} vary {pearson / df:.1f} times "
            f"as much as {error} errors allow, which inflates its variance. {advice} "
            f"{format_setting('acts_at', 'residual')}.",
        )


class _OutermostUnits(NamedTuple):
    """The outermost units that have a value, in the table's order.

    Attributes:
        level: What the units are called.
        means: Each one's mean.
        strata: Each one's stratum.
    """

    level: str
    means: Array
    strata: Codes


def _outermost_units(rows: SurveyRows, rates: Array) -> _OutermostUnits:
    term = rows.terms[0]
    measured_rows = np.flatnonzero(~np.isnan(rates))
    codes = term.codes[measured_rows]
    row_counts = np.bincount(codes)
    sums = np.bincount(codes, rates[measured_rows])

    # The rows are written last to first, so that each unit is left with its first.
    first_rows = np.zeros(rows.outermost_units, np.intp)
    first_rows[codes[::-1]] = measured_rows[::-1]
    units = np.flatnonzero(row_counts)
    units = units[np.argsort(first_rows[units])]

    level = "row" if term is rows.terms[-1] else term.name
    means = sums[units] / row_counts[units]
    return _OutermostUnits(level, means, rows.strata.codes[first_rows[units]])


def _hot_spot_warnings(rows: SurveyRows, index: int) -> Iterator[str]:
    """Warn if the total rests on few units, by their effective number (Kish 1965)."""
    level, means, strata = _outermost_units(rows, rows.variables[index].values / rows.sizes(index))
    contributions = means * rows.strata.shares[strata] / np.bincount(strata)[strata]
    shares = np.sort(safe_ratio(contributions, contributions.sum(), 0.0))[::-1]
    sum_of_squares = shares @ shares
    if sum_of_squares == 0:
        return
    effective_units = 1 / sum_of_squares
    if effective_units < min(_SMALL_EFFECTIVE_SHARE * len(shares), _FEW_EFFECTIVE_UNITS):
        # The hot spots are the fewest units that hold half of the total.
        hot_spot_count = int(np.searchsorted(np.cumsum(shares), 0.5)) + 1
        hot_spot_share = shares[:hot_spot_count].sum()
        yield Check.failed(
            "Distribution",
            f"{hot_spot_share:.0%} of all the {rows.names[index]} is in {hot_spot_count} of the "
            f"{len(shares)} {level} units, which then carry the estimate. A survey like this may "
            "well have missed other hot spots, and no interval allows for those. Survey more "
            f"{level} units, or give the hot spots a stratum of their own.",
        )


def _serial_correlation_warnings(rows: SurveyRows, name: str, rates: Array) -> Iterator[str]:
    """Warn if outermost units that follow each other in the table are alike."""
    level, means, strata = _outermost_units(rows, rates)
    if strata.any():
        # Strata differ by design, so each mean is replaced by its quantile within its stratum.
        for stratum in np.unique(strata):
            is_in_stratum = strata == stratum
            ranks = means[is_in_stratum].argsort().argsort()
            means[is_in_stratum] = ranks / len(ranks) + 0.5 / len(ranks)
    correlation = serial_correlation(means)
    if not correlation:
        return
    can_take_position = not rows.covariates and rows.occasion is None
    if can_take_position:
        yield serial_correlation_warning(name, level, correlation)
    else:
        yield Check.failed(
            "Units",
            f"In the table's order, each {level}'s {name} is like the next one's (correlation "
            f"{correlation:.2f}). If neighbours come in clusters, the uncertainty is "
            "understated: name those as an outer level of nest. If the table is just sorted, "
            "all is well.",
        )


def mean_misfits(rows: SurveyRows, effects: Effects) -> dict[str, str]:
    """Find the variables whose fitted mean and raw mean cannot both be right.

    The raw mean needs no assumption about the distribution, so the two should differ by less than
    its cluster-robust standard error allows (a conservative form of Hausman's 1978 test).

    Returns:
        The evidence in words, by the variable's name.
    """
    misfits = {}
    for index, variable in enumerate(rows.variables):
        is_measured = ~np.isnan(variable.values)
        sizes = rows.sizes(index)
        observed = rows.data.values[variable.name][is_measured]
        expected = (effects.expected(index, rows, rows.covariates) * sizes)[is_measured]
        is_testable = variable.link and observed.min() >= 0 and expected.min() > 0
        if not is_testable:
            continue
        ratio = observed.sum() / expected.sum()
        clusterings = [term.codes[is_measured] for term in rows.terms if _is_outermost(term)]
        margin = _margin_of_ratio(observed, expected, clusterings)
        if abs(ratio - 1) > max(margin, _LEAST_MEAN_MISFIT):
            raw_mean = observed.sum() / sizes[is_measured].sum()
            fitted_mean = raw_mean / ratio
            misfits[variable.name] = (
                f"The fitted distribution of {variable.name} has {1 / ratio:.2f} times the mean of "
                f"the values themselves ({format_number(fitted_mean)} against "
                f"{format_number(raw_mean)}), so it does not describe them."
            )
    return misfits


def _is_outermost(term: Term) -> bool:
    """Say whether a term is the occasion, or the outermost level in space."""
    return term.depth == 0 or (term.depth == 1 and not term.is_passing)


def _margin_of_ratio(observed: Array, expected: Array, clusterings: list[Codes]) -> float:
    """Return the 95% margin of error of sum(observed) / sum(expected).

    It is robust to correlation within the clusters of each of the ``clusterings``.
    """
    from scipy.special import stdtrit

    ratio = observed.sum() / expected.sum()
    residuals = observed - ratio * expected
    variance = 0.0
    df = len(observed)
    for clusters in clusterings:
        cluster_count = count_units(clusters)
        if cluster_count > 1:
            cluster_sums = np.bincount(clusters, residuals) / expected.sum()
            variance += cluster_sums @ cluster_sums * cluster_count / (cluster_count - 1)
            df = min(df, cluster_count - 1)
    return float(stdtrit(df, 0.975) * variance**0.5)


def patchy_pair_warnings(rows: SurveyRows, effects: Effects) -> Iterator[str]:
    """Warn if two counts are both very patchy.

    That is the one kind of design whose intervals are known to cover too seldom.
    """
    spatial_variances = np.diag(effects.pooled(rows)[rows.spatial_terms].sum(axis=0))
    log_variances = {}
    for variable, variance in zip(rows.variables, spatial_variances, strict=True):
        if variable.error and variable.link == "log":
            log_variances[variable.name] = variance
    if len(log_variances) < 2:
        return
    first, second, *_ = sorted(log_variances, key=lambda name: -log_variances[name])
    if np.sqrt(log_variances[first] * log_variances[second]) > _PATCHY:
        names = " and ".join(sorted([first, second]))
        yield Check.failed(
            "Distribution",
            f"{names} are very patchy, so their covariance rests on the rare patches that are rich "
            "in both. In simulations of such surveys, 95% intervals covered 91% to 93%, and most "
            "misses were too low. Check yours with stt plan, and raise level to suit.",
        )
