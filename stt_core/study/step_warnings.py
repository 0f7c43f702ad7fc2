"""Putting into words what a study's steps rest on: their warnings, and the rows of their tables.

The runner adds these words to every answer, after the answers have their intervals. Nothing here
changes a number.
"""

from __future__ import annotations

from collections.abc import Collection, Iterator, Sequence
from typing import Protocol

from stt_core.checks import Check
from stt_core.columns.lookup import find_column
from stt_core.columns.provenance import provenance_of
from stt_core.columns.usable_rows import describe_rows, select_columns
from stt_core.errors import InputError
from stt_core.interfaces.spatial_variation import SpatialVariation
from stt_core.result import checks_of, record
from stt_core.study.parameters import ExternalParameters
from stt_core.study.specification import Study
from stt_core.study.steps import FittedStep, numbers_of
from stt_core.variation.sample import samples_in


class EstimatesLike(Protocol):
    """What is read here of ``Estimates``, which cannot be imported because it imports this file."""

    @property
    def study(self) -> Study: ...
    @property
    def steps(self) -> Sequence[FittedStep]: ...
    @property
    def given_parts(self) -> Sequence[SpatialVariation]: ...
    @property
    def external_parameters(self) -> ExternalParameters: ...
    @property
    def swept(self) -> Collection[str]: ...
    @property
    def yearly(self) -> set[str]: ...


def warnings_about_estimates(estimates: EstimatesLike) -> Iterator[str]:
    """Yield the steps' checks that bear on the answers, and warnings about combining them."""
    yield from estimates.study.notes
    posterior = estimates.external_parameters.posterior
    if posterior:
        yield from posterior.notes

    for fitted in estimates.steps:
        yield from _sweep_warnings(fitted, set(estimates.swept))
        if estimates.study.model and _losing_candidates(fitted):
            yield Check.failed(
                "Model choice",
                f"The estimates for the best candidate, {fitted.declared.candidate}, go into the "
                "model that was given. Check that the two have the same form.",
            )
        yield from _checks_of_step(fitted, estimates)

    estimated_parts = [fitted for fitted in estimates.steps if not fitted.is_fit]
    part_count = len(estimated_parts) + len(estimates.given_parts)
    if estimated_parts and part_count > 1:
        yield "Variation from separate steps is taken to be independent: no covariance."


def _sweep_warnings(fitted: FittedStep, swept: set[str]) -> Iterator[str]:
    """Warn if the sweep moves a parameter that this fit estimated, or held and cannot move."""
    if fitted.is_fit:
        for name in sorted(numbers_of(fitted.finding).keys() & swept):
            yield (
                f"The sweep takes the place of the estimate of {name}, while the other "
                "parameters keep theirs. To fit them at each value, make it a fixed parameter of "
                "the fit."
            )
    held = fitted.declared.fixed
    for name in sorted(held.keys() & swept):
        if fitted.step.estimator.with_fixed({}) is None:
            yield (
                f"The fit was made with {name} at {held[name]:g}, and its estimator cannot fit "
                "again along the sweep. Run each value on its own."
            )


def _losing_candidates(fitted: FittedStep) -> list[str]:
    """Name the models that a fit ranked below its best."""
    if not fitted.is_fit:
        return []
    return [name for name in fitted.declared.candidates if name != fitted.declared.candidate]


def _checks_of_step(fitted: FittedStep, estimates: EstimatesLike) -> Iterator[Check]:
    """Yield a step's own checks, but for those about a candidate that lost."""
    losers = _losing_candidates(fitted)
    checked_elsewhere: set[str] = set()
    if fitted.variation and estimates.yearly.intersection(fitted.variation.names):
        # A table of years is checked as such by the simulation that plays it.
        checked_elsewhere = set(fitted.variation.notes)
    checks = checks_of(fitted.finding.result)
    checks += _counted_predictor_warnings(fitted, estimates.steps)
    for check in checks:
        if check.about.get("candidate") not in losers and check not in checked_elsewhere:
            yield with_fit_named(check, fitted, estimates.steps)


def _counted_predictor_warnings(fitted: FittedStep, steps: Sequence[FittedStep]) -> Iterator[Check]:
    """Warn if this step takes a column to be exact, and any step takes it to be a count."""
    source = provenance_of(fitted.rows).source
    counted_columns = set()
    for other in steps:
        is_same_table = other.table_number == fitted.table_number
        if is_same_table or (source and source == provenance_of(other.rows).source):
            for column in other.declared.counted_columns:
                counted_columns.add(find_column(other.rows, column))
    counted_columns.discard(None)
    for column, warning in fitted.declared.if_counted.items():
        if find_column(fitted.rows, column) in counted_columns:
            yield Check.of(warning, "Counts")


def with_fit_named(check: Check, fitted: FittedStep, steps: Sequence[FittedStep]) -> Check:
    """Say which of several fits a check is about, unless it is about their table."""
    fits = [other.step for other in steps if other.is_fit]
    is_about_table = check in provenance_of(fitted.rows).warnings
    if not fitted.is_fit or len(fits) < 2 or is_about_table:
        return check
    number = fits.index(fitted.step) + 1
    if fitted.step.name:
        name = f"the fit {fitted.step.name!r}"
    else:
        name = f"fit {number}"
    if fitted.declared.response:
        name += f" (of {fitted.declared.response})"
    return check.reworded(f"In {name}: {check}")


def left_out_warning(candidate: str, error: InputError) -> str:
    """Word the warning about a supported candidate that intervals cannot span."""
    return Check.failed(
        "Model choice", f"The candidate {candidate} fits about as well, but is left out. {error}"
    )


def describe_tables(estimates: EstimatesLike) -> list[str]:
    """Give a sentence on the rows of each table: first the variation's, and then the fits'."""
    sentences = []
    for part in estimates.given_parts:
        sentences += _describe_samples(part, estimates)
    for fitted in sorted(estimates.steps, key=lambda step: step.is_fit):
        about_step = _describe_step_rows(fitted, estimates)
        if fitted.is_fit and sentences:
            about_step = [f"For the fit: {sentence}" for sentence in about_step]
        sentences += about_step
    return list(dict.fromkeys(sentences))


def _describe_step_rows(fitted: FittedStep, estimates: EstimatesLike) -> list[str]:
    """Describe a step's rows: as years if they are, or as its result does, or else plainly."""
    if fitted.variation is not None and estimates.yearly.issuperset(fitted.variation.names):
        as_years = _describe_samples(fitted.variation, estimates)
        if as_years:
            return as_years
    recorded: list[str] | None = record(fitted.finding.result, "inputs").get("rows_in_words")
    if recorded:
        return recorded
    return [describe_rows(select_columns(fitted.rows, {}), (), ())]


def _describe_samples(variation: SpatialVariation, estimates: EstimatesLike) -> list[str]:
    """Give a sentence on each table in a variation, whose rows are patches or years."""
    sentences = []
    for sample in samples_in(variation):
        if estimates.yearly.issuperset(sample.names):
            sentences.append(describe_rows(sample.data, (), sample.names, "year"))
        else:
            sentences.append(sample.in_words)
    return sentences
