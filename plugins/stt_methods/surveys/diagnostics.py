"""What must be said about a survey, whichever solver fitted it."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from itertools import pairwise

import numpy as np

from stt_core import Check
from stt_core.toolkit.columns import Codes, nest_codes
from stt_core.toolkit.distributions import Array
from stt_core.toolkit.formatting import format_number, format_setting
from stt_core.toolkit.questions import serial_correlation, serial_correlation_warning
from stt_methods.surveys.crossing import crossing
from stt_methods.surveys.fit import Effects, Report
from stt_methods.surveys.mixed.families import LARGEST_SIZE
from stt_methods.surveys.mixed.terms import count_units
from stt_methods.surveys.patches import ratio, renumbered
from stt_methods.surveys.rows import SurveyRows
from stt_methods.tables.inspection.count_noise import count_advice, count_noise_warning, noise_share

_SPARSE = 0.7  # The share of empty units above which Laplace's approximation is poor.
_PATCHY = 0.9  # A product of two log s.d.s. Intervals hold at 0.6, and are too narrow at 1.4.
_LARGEST_LOG_VARIANCE = 50.0


def explanations(rows: SurveyRows, report: Report) -> Iterator[str]:
    """Say what is normal, but needs a word."""
    terms = {term.name: term for term in rows.terms}
    for at, one in enumerate(rows.variables):
        name = one.name
        finest = rows.terms[report.finest[at]]
        measured = np.count_nonzero(~np.isnan(one.values))
        if measured < len(one.values):
            yield f"{name} was measured on {measured} of {len(one.values)} rows."
        for k, level in enumerate(report.levels):
            is_own = (
                terms[level].depth <= finest.depth and terms[level].is_passing <= finest.is_passing
            )
            if is_own and not report.variables["variance"][1][k, at]:
                if report.unconstrained is None:
                    raw = 0
                else:
                    raw = report.unconstrained[k, at]
                yield (
                    f"The {level} component of {name} is 0: those units differ no more than the "
                    "other variation would make them. That is a normal result"
                    + (f" (unconstrained, ANOVA gives {raw:.4g})." if raw < 0 else ".")
                )
        if one.size is None and finest is not rows.terms[-1]:
            yield (
                f"{name} has one value for each {finest.name}, so that level's component includes "
                "any sampling error, and the levels below it are 0."
            )
        if one.error == "negbin" and report.variables["size"][1][at] >= 0.999 * LARGEST_SIZE:
            yield f"The counts of {name} are no more clumped than Poisson: size is at its limit."


def warnings_about(rows: SurveyRows, report: Report) -> Iterator[str]:
    """Say what should be checked."""
    occasions = [term for term in rows.terms if term.depth == 0]
    for term in occasions:
        if count_units(term.codes) == 2:
            yield Check.failed(
                "Units",
                f"With only two {term.name} units, their variance is hardly known, and its "
                "interval rests on the prior. To speak of one of them, put that column in adjust.",
            )
    nest = [] if occasions else rows.terms[:-1]
    for at, one in enumerate(rows.variables):
        if one.error:
            yield from _about_counts(rows, report, at)
            yield from _hot_spots(rows, at)
        else:
            yield from _dominant_row(rows, at)
            yield from _undeclared_counts(rows, report, at)
        rates = _adjusted(rows, one.values / rows.sizes(at))
        for outer, inner in pairwise(nest):
            units = outer.codes, inner.codes, rows.data.labels[inner.name]
            yield from crossing(one.name, rates, outer.name, inner.name, *units)
        if rows.positions is None:
            yield from _in_series(rows, one.name, rates)


def _adjusted(rows: SurveyRows, rates: Array) -> Array:
    """Take out the adjustments, since sites that share a gear are alike for that reason."""
    if not rows.adjustments:
        return rates
    known = ~np.isnan(rates)
    design = np.column_stack([np.ones(len(rates)), *(one.values for one in rows.adjustments)])
    return np.asarray(rates - design @ np.linalg.lstsq(design[known], rates[known])[0])


def _dominant_row(rows: SurveyRows, at: int) -> Iterator[str]:
    name = rows.names[at]
    values = rows.variables[at].values
    squares = np.nan_to_num(values - np.nanmean(values)) ** 2
    worst = squares.argmax()
    if np.count_nonzero(squares) >= 50 and squares[worst] > squares.sum() / 2:
        yield Check.failed(
            "Distribution",
            f"Row {rows.data.rows[worst]} alone makes {squares[worst] / squares.sum():.0%} of the "
            f"variance of {name}. Check its value of {rows.data.values[name][worst]:g}.",
        )


def _undeclared_counts(rows: SurveyRows, report: Report, at: int) -> Iterator[str]:
    name = rows.names[at]
    link = rows.variables[at].link
    values = rows.data.values[name]
    share = noise_share(values[~np.isnan(values)])
    if not share:
        return
    if link:
        yield Check.failed(
            "Counts",
            f"{name} looks like small counts, whose spatial variance {link} can understate by more "
            f"than half. Leave out the transform, and {count_advice()}.",
            input=name,
        )
    elif rows.terms[report.finest[at]].depth <= rows.patch_depth:
        yield count_noise_warning(name, share)
    else:
        yield Check.failed(
            "Counts",
            f"{name} looks like small counts, and counting noise could be {share:.0%} of their "
            "variance. That is real variation only if each row is a full census of a patch, and "
            f"here it goes to the residual. For better estimates and intervals, {count_advice()}.",
            input=name,
        )


def _about_counts(rows: SurveyRows, report: Report, at: int) -> Iterator[str]:
    one = rows.variables[at]
    finest = rows.terms[report.finest[at]]
    counted = ~np.isnan(one.values)
    counts = one.values[counted]
    units = renumbered(finest.codes[counted])
    empty = np.mean(np.bincount(units, counts) == 0)
    variances, errors = (report.variables[name][1][:, at] for name in ("variance", "std_error"))
    if empty > _SPARSE or variances.max() >= _LARGEST_LOG_VARIANCE:
        yield Check.failed(
            "Counts",
            f"{empty:.0%} of the {finest.name} units have no {one.name} at all. With counts so "
            "sparse the variances can be far off, and their intervals too. Pool rows into larger "
            "units, or sample more in each.",
        )
    # In simulations, the outer levels' approximation is off by up to this, in a survey of any size.
    elif empty / 5 * variances.sum() > np.sqrt(np.nansum(errors**2)) > 0:
        yield Check.failed(
            "Counts",
            "This survey is so large that the error of Laplace's approximation, with "
            f"{empty:.0%} of the {finest.name} units empty, may exceed the sampling error in the "
            f"variance of {one.name}. The intervals may be too narrow. Check them with stt plan.",
            rests_on="the lognormal",
        )
    if one.error in ("poisson", "binomial"):
        covariates = [own.values[counted] for own in rows.covariates]
        sizes = rows.sizes(at)[counted]
        yield from _dispersion(one.name, finest.name, one.error, counts, sizes, units, covariates)
    elif units.max() + 1 == len(counts):
        if one.error == "negbin":
            mend = "Use poisson errors."
        else:
            mend = "Take several rows in each."
        yield Check.failed(
            "Counts",
            f"With one row for each {finest.name}, the clumping of {one.name} among rows can "
            f"hardly be told from its {finest.name} variance. {mend}",
        )


def _dispersion(
    name: str,
    unit: str,
    error: str,
    counts: Array,
    size: Array,
    units: Codes,
    covariates: Sequence[Array],
) -> Iterator[str]:
    """Warn if the counts within units vary more than their error allows."""
    from scipy.special import chdtrc

    # Pearson's statistic, among rows that have the same expected rate.
    for covariate in covariates:
        units = nest_codes(units, renumbered(covariate))
    rates = (np.bincount(units, counts) / np.bincount(units, size))[units]
    variance = rates * size * (1 - rates if error == "binomial" else 1)
    usable = variance > 0
    pearson = np.sum((counts - rates * size)[usable] ** 2 / variance[usable])
    df = usable.sum() - count_units(units[usable])
    if df and pearson > 1.2 * df and chdtrc(df, pearson) < 0.005:
        kind = "Poisson"
        mend = f"Use {format_setting('error', 'negbin')}; or, if each row is a patch,"
        if error == "binomial":
            kind = "binomial"
            mend = "To give each row an effect of its own, use"
        yield Check.failed(
            "Counts",
            f"Within a {unit}, the counts of {name} vary {pearson / df:.1f} times as much as "
            f"{kind} errors allow, which inflates its variance. {mend} "
            f"{format_setting('acts_at', 'residual')}.",
        )


def _unit_means(rows: SurveyRows, rates: Array) -> tuple[Array, Codes, str]:
    """Give the outermost units' means in the table's order, their strata, and their name."""
    known = np.flatnonzero(~np.isnan(rates))
    term = rows.terms[0]
    sizes = np.bincount(term.codes[known])
    first = np.zeros(rows.outermost_units, np.intp)
    first[term.codes[known[::-1]]] = known[::-1]
    present = np.flatnonzero(sizes)[np.argsort(first[np.flatnonzero(sizes)])]
    means = np.bincount(term.codes[known], rates[known])[present] / sizes[present]
    return means, rows.strata.codes[first[present]], "row" if term is rows.terms[-1] else term.name


def _hot_spots(rows: SurveyRows, at: int) -> Iterator[str]:
    """Warn if the total rests on few units, by their effective number (Kish 1965)."""
    means, strata, unit = _unit_means(rows, rows.variables[at].values / rows.sizes(at))
    shares = means * rows.strata.shares[strata] / np.bincount(strata)[strata]
    shares = np.sort(ratio(shares, shares.sum(), 0.0))[::-1]
    squares = shares @ shares
    if squares and 1 / squares < min(len(shares) / 4, 5):
        few = int(np.searchsorted(np.cumsum(shares), 0.5)) + 1
        yield Check.failed(
            "Distribution",
            f"{shares[:few].sum():.0%} of all the {rows.names[at]} is in {few} of the "
            f"{len(shares)} {unit} units, which then carry the estimate. A survey like this may "
            "well have missed other hot spots, and no interval allows for those. Survey more "
            f"{unit} units, or give the hot spots a stratum of their own.",
        )


def _in_series(rows: SurveyRows, name: str, rates: Array) -> Iterator[str]:
    means, strata, unit = _unit_means(rows, rates)
    if strata.any():
        for stratum in np.unique(strata):
            own = means[strata == stratum]
            means[strata == stratum] = own.argsort().argsort() / len(own) + 0.5 / len(own)
    correlation = serial_correlation(means)
    if correlation:
        if len(rows.covariates) or any(term.depth == 0 for term in rows.terms):
            yield Check.failed(
                "Units",
                f"In the table's order, each {unit}'s {name} is like the next one's (correlation "
                f"{correlation:.2f}). If neighbours come in clusters, the uncertainty is "
                "understated: name those as an outer level of nest. If the table is just sorted, "
                "all is well.",
            )
        else:
            yield serial_correlation_warning(name, unit, correlation)


def mean_misfits(rows: SurveyRows, effects: Effects) -> Iterator[tuple[str, str]]:
    """Name each variable whose fitted mean and own mean cannot both be right, with the evidence.

    The own mean needs no assumption about the distribution, so the two should differ by less than
    its cluster-robust standard error allows (a conservative form of Hausman's 1978 test).
    """
    from scipy.special import stdtrit

    outermost = [t.codes for t in rows.terms if (t.depth, t.is_passing) in ((0, True), (1, False))]
    for at, one in enumerate(rows.variables):
        known = ~np.isnan(one.values)
        observed = rows.data.values[one.name][known]
        expected = (effects.expected(at, rows, rows.covariates) * rows.sizes(at))[known]
        if not one.link or observed.min() < 0 or not expected.min() > 0:
            continue
        share = observed.sum() / expected.sum()
        variance = 0.0
        df = len(observed)
        for codes in outermost:
            sums = np.bincount(codes[known], observed - share * expected) / expected.sum()
            count = count_units(codes[known])
            if count > 1:
                variance = variance + sums @ sums * count / (count - 1)
                df = min(df, count - 1)
        if abs(share - 1) > max(stdtrit(df, 0.975) * variance**0.5, 0.1):
            own_mean = observed.sum() / rows.sizes(at)[known].sum()
            yield (
                one.name,
                (
                    f"The fitted distribution of {one.name} has {1 / share:.2f} times the mean of "
                    f"the values themselves ({format_number(own_mean / share)} against "
                    f"{format_number(own_mean)}), so it does not describe them."
                ),
            )


def patchy_pairs(rows: SurveyRows, effects: Effects) -> Iterator[str]:
    """Warn of the one kind of design whose intervals are known to cover too seldom."""
    variances = np.diag(effects.pooled(rows)[rows.terms_between(1, rows.patch_depth)].sum(axis=0))
    each = zip(rows.variables, variances, strict=True)
    logs = {one.name: own for one, own in each if one.error and one.link == "log"}
    patchy = sorted(logs, key=lambda name: -logs[name])[:2]
    if len(patchy) == 2 and np.sqrt(np.prod([logs[name] for name in patchy])) > _PATCHY:
        yield Check.failed(
            "Distribution",
            f"{' and '.join(sorted(patchy))} are very patchy, so their covariance rests on the "
            "rare patches that are rich in both. In simulations of such surveys, 95% intervals "
            "covered 91% to 93%, and most misses were too low. Check yours with stt plan, and "
            "raise level to suit.",
        )
