"""Giving a study's answers their intervals, in the same way for every question.

``answer_with_intervals`` is called by ``questions.py`` with the statistics that have been asked.
It has a ``Sampler`` repeat them on draws, under the best candidate and then under each rival. It
labels what comes back as ``Draws``, whose quantiles are the interval. Lastly it records how the
draws were made, and warns of whatever may make the interval too narrow.
"""

from __future__ import annotations

import warnings
from collections.abc import Iterator, Mapping, Sequence
from pathlib import PurePath
from typing import Any

import attrs
import numpy as np
import xarray as xr

from stt_core.checks import Check
from stt_core.errors import InputError, ScaleTransitionWarning
from stt_core.layouts import layout_of
from stt_core.numerics.bootstrap import BCA, PIGEONHOLE, plotting_positions
from stt_core.quantities import BOUNDS, Array
from stt_core.references import REFERENCES, cited_in
from stt_core.result import add_citations, add_warnings, with_inputs, with_record
from stt_core.study.draws import BEST, Answer, Draws, central_interval, with_draws
from stt_core.study.estimates import Estimates
from stt_core.study.grid import first_place
from stt_core.study.parameters import ExternalParameters
from stt_core.study.resampling import Design, UncertainTable
from stt_core.study.sampler import (
    BLOWN_UP,
    MONTE_CARLO_STREAM,
    Sampled,
    Sampler,
    seed_of_all_rows,
)
from stt_core.study.statistics import Statistic, answer_columns, ask_moments
from stt_core.study.step_warnings import left_out_warning, with_fit_named
from stt_core.variable_roles import (
    VariableRole,
    companion,
    require_free_name,
    with_companion,
    with_roles,
)

_FEW_DRAWS = 200
_FEW_UNITS = 15
_FEW_IN_A_STRATUM = 5


def answer_with_intervals(
    estimates: Estimates, statistics: Sequence[Statistic], count: int, most_rows: int = 0
) -> list[Answer]:
    """Give each number an ``_interval``, and each yes or no a ``_share``, from ``count`` draws.

    The intervals span every supported candidate, unless the method is the plain bootstrap.
    ``most_rows`` is the most that any table has in any group.
    """
    for statistic in statistics:
        _require_free_names(statistic)
    sampler = Sampler.of(estimates, count, most_rows)
    answers = []
    for candidates in _sample_candidates(sampler, statistics):
        if candidates.sampled:
            answers.append(_answer_from_draws(candidates))
        else:
            answers.append(Answer(add_warnings(candidates.statistic.result, candidates.warnings)))
    return answers


def interval_bounds(estimates: Estimates, statistic: Statistic, count: int) -> Array:
    """Give just the ends of a statistic's intervals, with no labels or checks.

    Args:
        estimates: What to draw from. Their study has the level and the seed.
        statistic: What to repeat on the draws.
        count: About how many draws to make.

    Returns:
        The ends (answer, bound), with the statistic's answers end to end.
    """
    (candidates,) = _sample_candidates(Sampler.of(estimates, count), [statistic])
    draws = np.array([sampled.draws for sampled in candidates.sampled.values()])
    return central_interval(draws, estimates.study.averaging.level)


def moment_draws(estimates: Estimates, count: int) -> Mapping[str, Draws]:
    """Draw the spatial means and variances, with the parameters held at their estimates.

    Args:
        estimates: Those of one group, whose variation is drawn.
        count: How many draws to make.

    Returns:
        The draws of ``spatial_mean`` and of ``spatial_variance``. If several inputs vary, each has
        a last axis for those.
    """
    first = estimates.select_place(first_place(estimates.grid))  # No survey depends on a sweep.
    steps = []
    for fitted in first.steps:
        if fitted.is_fit:
            fitted = attrs.evolve(fitted, step=attrs.evolve(fitted.step, known=True))
        steps.append(fitted)
    # A study that is given its model has no rival curves.
    study = attrs.evolve(first.study, model=first.model)
    variation_only = attrs.evolve(
        first, study=study, steps=tuple(steps), outside=ExternalParameters(), part_of=None
    )
    with warnings.catch_warnings(action="ignore", category=ScaleTransitionWarning):
        moments = ask_moments(with_record("", xr.Dataset()), variation_only.scenario())
        (answer,) = answer_with_intervals(variation_only, [moments], count)
    return answer.draws


def _require_free_names(statistic: Statistic) -> None:
    """Refuse, before any draw is made, an answer that has the name of another's interval."""
    for name in statistic.asks:
        is_yes_or_no = statistic.result.variables[name].dtype == bool
        role = VariableRole("share" if is_yes_or_no else "interval", name)
        require_free_name(statistic.result, role)


# Drawing under each candidate


@attrs.define(eq=False)
class _Candidates:
    """One statistic's draws under each supported candidate.

    Attributes:
        sampled: Its answers on the draws, by candidate, with the best first. It is empty if this
            value of a sweep can have no intervals.
        samplers: What made those, for the best and for any other shapes of variation.
        warnings: About any candidate that had to be left out.
    """

    statistic: Statistic
    sampled: dict[str, Sampled] = attrs.field(factory=dict)
    samplers: dict[str, Sampler] = attrs.field(factory=dict)
    warnings: list[str] = attrs.field(factory=list)


def _sample_candidates(sampler: Sampler, statistics: Sequence[Statistic]) -> list[_Candidates]:
    """Take each statistic on draws under the best candidate, and then under each rival."""
    outcomes = sampler.sample(statistics)
    has_any_draws = any(isinstance(outcome, Sampled) for outcome in outcomes)
    by_statistic = []
    for statistic, outcome in zip(statistics, outcomes, strict=True):
        if isinstance(outcome, Sampled):
            by_statistic.append(_Candidates(statistic, {BEST: outcome}, {BEST: sampler}))
        elif statistic.place and has_any_draws:  # The sweep's other values stand.
            warning = f"There are no intervals. {outcome}"
            by_statistic.append(_Candidates(statistic, warnings=[warning]))
        else:
            raise outcome
    if sampler.estimates.study.averaging.interval_method != "bootstrap":
        _add_rivals(by_statistic, sampler)
    return by_statistic


def _add_rivals(by_statistic: Sequence[_Candidates], best_sampler: Sampler) -> None:
    """Add each statistic's draws under each rival, or a warning if those cannot be made."""
    estimates = best_sampler.unadapted_estimates
    statistics = [candidates.statistic for candidates in by_statistic]
    for name, rival in estimates.rivals.by_name.items():
        try:
            sampler = Sampler.of(rival.estimates, best_sampler.count, best_sampler.most_rows)
            outcomes = sampler.sample(statistics)
        except InputError as error:
            for candidates in by_statistic:
                candidates.warnings.append(left_out_warning(name, error))
            continue
        is_shape_of_variation = not estimates.steps[rival.step_index].is_fit
        for candidates, outcome in zip(by_statistic, outcomes, strict=True):
            if isinstance(outcome, InputError):
                candidates.warnings.append(left_out_warning(name, outcome))
            elif candidates.sampled:
                candidates.sampled[name] = outcome
                if is_shape_of_variation:
                    candidates.samplers[name] = sampler


# From draws to intervals


def _answer_from_draws(candidates: _Candidates) -> Answer:
    """Add to a statistic's result its intervals, the record of them, and the checks on them."""
    statistic = candidates.statistic
    sampler = candidates.samplers[BEST]
    averaging = sampler.estimates.study.averaging
    result, draws = _with_intervals(candidates, averaging.level)
    result = _with_record_of_draws(result, candidates)
    result = with_roles(statistic.conclude(result, draws, averaging.level))
    if averaging.keep_draws:
        result = with_draws(result, draws)

    # The intervals are at least as wide as those of the candidate that rests least on resampling.
    least_resampled = min(candidates.samplers.values(), key=lambda other: len(other.designs))
    checks = [
        *_checks_of_draws(sampler, candidates.sampled[BEST]),
        *_checks_of_units(least_resampled),
        *candidates.warnings,
    ]
    return Answer(add_warnings(result, checks), draws)


def _with_intervals(candidates: _Candidates, level: float) -> tuple[xr.Dataset, dict[str, Draws]]:
    """Return the result with its intervals and shares, and the draws behind each interval."""
    statistic = candidates.statistic
    best = candidates.sampled[BEST]
    count = len(best.draws)
    # The axes are candidate, draw and answer.
    all_draws = np.array([sampled.draws[:count] for sampled in candidates.sampled.values()])

    result = statistic.result
    draws = {}
    for name, columns in answer_columns(statistic.result, statistic.asks):
        variable = result.variables[name]
        if variable.dtype == bool:
            shares = xr.Variable(variable.dims, best.shares[columns].reshape(variable.shape))
            result = with_companion(result, VariableRole("share", name), shares)
            continue
        values = _centred_on(variable.values, all_draws[..., columns], best.estimate[columns])
        errors = companion(result, name, "error")
        if errors is not None:
            standard_errors = errors.broadcast_like(result[name]).values
            values += _monte_carlo_errors(candidates.samplers[BEST], standard_errors, count)
        draws[name] = Draws(values, list(candidates.sampled), best.draw_numbers)
        ends = xr.Variable((*variable.dims, "bound"), draws[name].interval(level))
        result = with_companion(result, VariableRole("interval", name), ends)
    return result.assign_coords(bound=BOUNDS), draws


def _centred_on(value: Array, draws: Array, rough_estimate: Array) -> Array:
    """Shape draws (candidate, draw, answer) like a result's ``value``, and centre them on that.

    The draws may be worked out more roughly than the result, so only their offsets from the rough
    estimate count.
    """
    draws = draws.reshape(*draws.shape[:2], *value.shape)
    with np.errstate(invalid="ignore"):
        centred: Array = value + (draws - rough_estimate.reshape(value.shape))
    is_infinite = np.isinf(value)
    if is_infinite.any():  # It has no offsets.
        centred = np.where(is_infinite, draws, centred)
    centred[np.abs(centred) >= BLOWN_UP] *= np.inf
    return centred


def _monte_carlo_errors(sampler: Sampler, standard_errors: Array, count: int) -> Array:
    """Draw the errors of a simulated answer, which draws that share their random numbers lack."""
    from scipy.special import ndtri

    estimates = sampler.estimates
    seed = [estimates.study.averaging.seed, MONTE_CARLO_STREAM, *seed_of_all_rows(estimates.steps)]
    normal_scores = ndtri(plotting_positions(count))
    scores = np.repeat(normal_scores[:, None], standard_errors.size, axis=1)
    shuffled = np.random.default_rng(seed).permuted(scores, axis=0)
    return np.asarray(shuffled.reshape(count, *standard_errors.shape) * standard_errors)


# The record of how the draws were made


def _with_record_of_draws(result: xr.Dataset, candidates: _Candidates) -> xr.Dataset:
    """Record the draws, the candidates that they span, their references and their seed."""
    best_sampler = candidates.samplers[BEST]
    inputs: dict[str, Any] = {"intervals": _describe_draws(best_sampler, candidates.sampled[BEST])}
    rivals = list(candidates.sampled)[1:]
    if rivals:
        inputs["candidates_spanned"] = rivals
    shapes = {}
    citations: list[str] = []
    for name, sampler in candidates.samplers.items():
        citations += _citations(sampler)
        if name != BEST:
            shapes[name] = _describe_sources(sampler)
    if shapes:
        inputs["shapes_spanned"] = shapes

    result = add_citations(with_inputs(result, **inputs), citations)
    if result.attrs["seed"] == "none":
        result = result.assign_attrs(seed=best_sampler.estimates.study.averaging.seed)
    return result


def _describe_draws(sampler: Sampler, sampled: Sampled) -> dict[str, Any]:
    """Return what a result records about its intervals."""
    averaging = sampler.estimates.study.averaging
    units = []
    for table in sampler.tables.values():
        for design in table.designs:
            file_name = PurePath(design.table_name).name
            units.append({"table": file_name, "unit": design.unit, "count": design.count})
    return {
        "resamples": len(sampled.draw_numbers),
        "failed": sampled.failed,
        "failed_to_answer": sampled.failed_to_answer,
        "level": averaging.level,
        "seed": averaging.seed,
        "refitted": any(step.is_fit for step, _ in sampler.drawn_steps),
        "units": units,
        "sources": _describe_sources(sampler),
    }


def _describe_sources(sampler: Sampler) -> list[dict[str, Any]]:
    """Describe each source of uncertainty: the external parameters, and then each drawn step."""
    sources = sampler.estimates.external_parameters.describe()
    for step, table in sampler.drawn_steps:
        if not table.is_resampled:
            method = step.finding.draw_method
        elif table.occasions:
            method = PIGEONHOLE
        else:
            method = "bootstrap"
        source: dict[str, Any] = {
            "of": "parameters" if step.is_fit else "variation",
            "method": method,
            "unit": table.units.unit,
            "count": table.units.count,
        }
        if table.is_apart:
            source["apart"] = True
        sources.append(source)
    return sources


def _citations(sampler: Sampler) -> Iterator[str]:
    """Yield the references for the ways in which the draws were made."""
    for step, table in sampler.drawn_steps:
        if table.is_resampled:
            yield from cited_in(PIGEONHOLE if table.occasions else BCA, REFERENCES)
        else:
            references = {**REFERENCES, **layout_of(step.finding.result).references}
            yield from cited_in(step.finding.draw_method, references)


# What may make an interval too narrow


def _checks_of_draws(sampler: Sampler, sampled: Sampled) -> Iterator[Check]:
    """Warn if many of the draws have failed, or if they are few."""
    count = len(sampled.draw_numbers)
    # A failed draw is most often an extreme one, so a few of them can hide a whole tail.
    tolerated = count / 10 if sampler.designs else count / 40
    if sampled.failed > tolerated:
        yield Check.failed(
            "Draws",
            f"{sampled.failed} of {count} resamples could not be refitted or averaged, and were "
            "left out. The intervals may be too narrow.",
            kind="failed draws",
        )
    if count < _FEW_DRAWS:
        yield Check.failed(
            "Draws", f"{count} resamples give only rough intervals. Use 2000 for a paper."
        )


def _checks_of_units(sampler: Sampler) -> Iterator[Check]:
    """Say what may make the intervals too narrow, and then what units they rest on."""
    for warning in _warnings_about_steps(sampler):
        yield Check.of(warning, "Units")
    for table in sampler.tables.values():
        for design in table.designs:
            for warning in _warnings_about_design(design, table):
                yield Check.of(warning, "Units")

    for table in sampler.tables.values():
        units = " and ".join(f"{design.count} {design.unit} units" for design in table.designs)
        steps = [step for step, its_table in sampler.drawn_steps if its_table is table]
        if all(step.declared.tests_units for step in steps):
            yield Check.passed("Units", f"The intervals rest on {units}.")
        else:
            message = f"The intervals rest on {units}, whose independence was not tested."
            yield Check("Units", "not checked", message)


def _warnings_about_steps(sampler: Sampler) -> Iterator[str]:
    """Yield each drawn finding's own warnings, and one if its occasions are not resampled."""
    for step, table in sampler.drawn_steps:
        for warning in step.finding.doubts(resampled=table.is_resampled):
            yield with_fit_named(Check.of(warning, "Units"), step, sampler.estimates.steps)
        occasion = step.declared.occasion
        if table.is_resampled and occasion and step.declared.nest and not table.occasions:
            warning = (
                f"Every resample has the same {occasion} labels, so the intervals leave out the "
                "uncertainty from those, and are too narrow."
            )
            if step.finding.draw_method:
                warning += " Leave out interval_method and units."
            yield warning


def _warnings_about_design(design: Design, table: UncertainTable) -> Iterator[str]:
    """Warn if the units are too few to resample well, or lie within larger ones."""
    if table.is_resampled:
        strata_count = len(design.units_by_stratum)
        if design.count < _FEW_UNITS:
            yield (
                f"The intervals rest on only {design.count} {design.unit} units, so they are "
                "likely to be too narrow."
            )
        elif design.count < _FEW_IN_A_STRATUM * strata_count:
            yield (
                f"The intervals rest on only {design.count} {design.unit} units in {strata_count} "
                "strata, so they are likely to be too narrow."
            )
    if design.is_inner:
        outer_levels = ", ".join(design.columns[:-1])
        yield (
            f"The intervals treat each {design.unit} as independent, and so leave out any "
            f"uncertainty from the levels above it ({outer_levels})."
        )
