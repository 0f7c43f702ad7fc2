"""What must be said about a survey's components."""

from collections.abc import Iterator, Mapping
from itertools import combinations, pairwise

import numpy as np

from stt_core import Check
from stt_core.toolkit import (
    Array,
    count_advice,
    counting_note,
    noise_share,
    serial_correlation,
    series_note,
)
from stt_methods.surveys.autocorrelation import FEWEST_UNITS
from stt_methods.surveys.counts import LARGEST_VARIANCE
from stt_methods.surveys.mixed.checks import SPARSE, crossing, dispersion, explained, sparse_words
from stt_methods.surveys.mixed.families import LARGEST_SIZE
from stt_methods.surveys.scaled import Estimates, ScaledSurvey
from stt_methods.surveys.spatial import lowest_eigenvalue
from stt_methods.surveys.strata import Strata


def explanations(scaled: ScaledSurvey, estimates: Mapping[str, Estimates]) -> Iterator[str]:
    """Say what is normal, but needs a word."""
    levels = scaled.survey.levels
    for name, part in estimates.items():
        depth = scaled.depth(name)
        zeros = {
            levels[at]: part.table.components[0, at] if part.table else 0
            for at in np.flatnonzero(part.variance[0, : depth + 1] == 0)
        }
        is_whole = part.counts is None and depth < len(levels) - 1
        values = scaled.survey.data.values[name]
        yield from explained(name, values, zeros, levels[depth] if is_whole else None)
        is_negbin = scaled.errors.get(name) == "negbin"
        if part.counts and is_negbin and part.counts.point[0, -1] <= 1 / LARGEST_SIZE:
            yield f"The counts of {name} are no more clumped than Poisson: size is at its limit."


def warnings_about(
    scaled: ScaledSurvey,
    estimates: Mapping[str, Estimates],
    strata: Mapping[str, Strata],
    spatial_levels: int,
    is_joint: bool,
) -> Iterator[str]:
    """Say what should be checked. A joint fit has none of the troubles of mean products."""
    for name in estimates:
        if name in scaled.errors:
            yield from _about_counts(scaled, name, estimates[name])
        else:
            yield from _dominant_row(scaled, name)
            yield from _undeclared_counts(scaled, name, spatial_levels)
        survey = scaled.survey
        for at, (outer, inner) in enumerate(pairwise(survey.levels[:-1])):
            units = survey.codes[at], survey.codes[at + 1], survey.data.labels[inner]
            yield from crossing(name, scaled.values[name], outer, inner, *units)
        if scaled.positions is None:
            yield from _in_series(scaled, name)
        else:
            yield from about_positions(scaled, name, strata[name])
    if len(estimates) > 1 and not is_joint:
        yield from _unpaired(scaled)
        yield from _impossible_together(scaled, estimates, spatial_levels)


def _dominant_row(scaled: ScaledSurvey, name: str) -> Iterator[str]:
    data, values = scaled.survey.data, scaled.values[name]
    squares = np.nan_to_num(values - np.nanmean(values)) ** 2
    worst = squares.argmax()
    if np.count_nonzero(squares) >= 50 and squares[worst] > squares.sum() / 2:
        yield (
            Check.failed(
                "Distribution",
                f"Row {data.rows[worst]} alone makes {squares[worst] / squares.sum():.0%} of the "
                f"variance of {name}. Check its value of {data.values[name][worst]:g}.",
            )
        )


def _undeclared_counts(scaled: ScaledSurvey, name: str, spatial_levels: int) -> Iterator[str]:
    values = scaled.densities[name][scaled.measured_rows(name)]
    share, transform = noise_share(values), scaled.transforms[name]
    if not share:
        return
    if transform:
        yield (
            Check.failed(
                "Counts",
                f"{name} looks like small counts, whose spatial variance {transform} can "
                f"understate by more than half. Leave out the transform, and {count_advice()}.",
                input=name,
            )
        )
    elif scaled.depth(name) < spatial_levels:
        yield counting_note(name, share)
    else:
        yield (
            Check.failed(
                "Counts",
                f"{name} looks like small counts, and counting noise could be {share:.0%} of their "
                "variance. That is real variation only if each row is a full census of a patch, "
                "and here it goes to the residual. For better estimates and intervals, "
                f"{count_advice()}.",
                input=name,
            )
        )


def _about_counts(scaled: ScaledSurvey, name: str, estimates: Estimates) -> Iterator[str]:
    rows, level = scaled.measured_rows(name), scaled.count_levels - 1
    unit = scaled.survey.levels[level]
    units = np.unique(scaled.survey.codes[level][rows], return_inverse=True)[1]
    counts, effort = scaled.survey.data.values[name][rows], scaled.effort[rows]
    empty = np.mean(np.bincount(units, counts) == 0)
    if empty > SPARSE or estimates.variance.max() >= LARGEST_VARIANCE:
        yield sparse_words(name, unit, empty)
    # In simulations, the outer levels' approximation is off by up to this, in a survey of any size.
    bias = empty / 5 * estimates.variance.sum()
    if empty <= SPARSE and bias > np.sqrt(np.nansum(estimates.std_error**2)) > 0:
        yield (
            Check.failed(
                "Counts",
                "This survey is so large that the error of Laplace's approximation, with "
                f"{empty:.0%} of the {unit} units empty, may exceed the sampling error in the "
                f"variance of {name}. The intervals may be too narrow. Check them with stt plan.",
            )
        )
    yield from dispersion(name, unit, scaled.errors[name], counts, effort, units)


def _in_series(scaled: ScaledSurvey, name: str) -> Iterator[str]:
    survey = scaled.survey
    rows, means = survey.unit_means(scaled.values[name], 0)
    correlation = serial_correlation(means[np.argsort(survey.data.positions[rows])])
    if correlation:
        yield series_note(name, survey.levels[0] if len(survey.levels) > 1 else "row", correlation)


def about_positions(scaled: ScaledSurvey, name: str, strata: Strata) -> Iterator[str]:
    found, unit = strata.autocorrelation, scaled.survey.levels[0]
    if found is None:
        yield (
            Check.failed(
                "Units",
                f"Correlation among the {unit} units takes {FEWEST_UNITS} of them, at different "
                f"positions. For {name} they are taken to be independent.",
            )
        )
        return
    if len(strata.scores[0]) * found.effective_share < 2.5:
        yield (
            Check.failed(
                "Units",
                f"{name} is correlated over much of the survey's extent, or has a trend, so its "
                "variance in the wider region is poorly known. Survey further apart.",
            )
        )


def _unpaired(scaled: ScaledSurvey) -> Iterator[str]:
    survey = scaled.survey
    for (a, x), (b, y) in combinations(scaled.densities.items(), 2):
        depth = min(scaled.depth(a), scaled.depth(b))
        found = survey.covariances(x, y, survey.once)[1]
        if absent := [survey.levels[level] for level in range(depth + 1) if level not in found]:
            yield (
                f"{a} and {b} are measured together on too few units to give a separate covariance "
                f"at the {', '.join(absent)} level, so it is shown as 0."
            )


def _impossible_together(
    scaled: ScaledSurvey, estimates: Mapping[str, Estimates], spatial_levels: int
) -> Iterator[str]:
    covariance: Array = scaled.covariance(estimates, scaled.survey.once)[0]
    total, is_held = covariance[:spatial_levels].sum(axis=0), False
    for (i, a), (j, b) in combinations(enumerate(estimates), 2):
        limit = np.sqrt(total[i, i] * total[j, j])
        if scaled.transforms[a] and scaled.transforms[b] and 0 < limit < abs(total[i, j]):
            is_held = True
            yield (
                f"The correlation of {a} and {b} is estimated as {total[i, j] / limit:.3g} on the "
                "transformed scale, as sampling noise can make it. On the natural scale it is held "
                "at its limit. More rows in each unit would pin it down."
            )
    indefinite = np.array(scaled.survey.levels)[lowest_eigenvalue(covariance) < -1e-9]
    # One level's noise does no harm, so long as the total is possible.
    if indefinite.size and not is_held and lowest_eigenvalue(total) < -1e-9:
        yield (
            f"The covariance matrix is indefinite at the {', '.join(indefinite)} level, as "
            "sampling noise often makes it. It is shown as estimated, with no repair."
        )
