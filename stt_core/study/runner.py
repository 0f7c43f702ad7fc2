"""The one runner, behind every study file, command and Python call.

For each group, it works out the model and the variation once, puts every question to those at each
value of any sweep, and then puts them all again to the same draws.
"""

from __future__ import annotations

import warnings
from collections.abc import Collection, Iterator, Mapping, Sequence
from contextlib import nullcontext
from functools import partial

import attrs
import xarray as xr

from stt_core.checks import Check
from stt_core.columns.arrays import columns_listed, find_column
from stt_core.errors import InputError, ScaleTransitionWarning
from stt_core.numerics.progress import progress_shown
from stt_core.result import add_warnings, with_inputs
from stt_core.study.asking import TERMS, Asked, ask, ask_everywhere
from stt_core.study.estimates import Estimates
from stt_core.study.fitted_parameters import ParametersStatistic
from stt_core.study.groups import Groups
from stt_core.study.intervals import Answer, answer_with_intervals, with_draws
from stt_core.study.specification import Study
from stt_core.study.standalone import estimate_alone, with_reshaping
from stt_core.study.statistic import AcrossGroups, Statistic
from stt_core.study.steps import FittedStep, numbers_of
from stt_core.study.swept_results import joined_answer
from stt_core.study.undetermined import without_undetermined


class Parts(dict[str, xr.Dataset]):
    """Results by name. It is a plain dict, which a notebook can tell from others."""


def run(study: Study) -> Parts:
    """Carry out a study, and give each question's result and each step's."""
    results, by = Parts(), study.averaging.by
    with progress_shown(study.progress):
        if study.steps or study.variation or study.questions or not study.standalone:
            results |= _run_groups(study) if by else _run_one(study)
            tables = study.tables()
            results |= {name: with_reshaping(result, tables) for name, result in results.items()}
        for number, step in enumerate(study.standalone if study.only is None else (), start=1):
            if (name := step.name or f"estimate {number}") in results:
                raise InputError(f"Two steps are called {name!r}. Rename one.")
            # Beside other results, a table that lacks a column of by is shared by the groups.
            present = [c for c in columns_listed(step.table, by) if find_column(step.table, c)]
            averaging = attrs.evolve(study.averaging, by=present if results else by)
            results[name if results else TERMS] = estimate_alone(step, averaging)
    return results


def _run_one(study: Study) -> dict[str, xr.Dataset]:
    return {name: answer.result for name, answer in _answer(Estimates.of(study)).items()}


def _answer(estimates: Estimates, most_rows: int = 0) -> dict[str, Answer]:
    """Answer one group's questions. ``most_rows`` is the most that any table has in any group."""
    asked, notes = _ask(estimates)
    headings = {name: one.heading for one in asked for name in one.statistics}
    steps = _name_steps(estimates.steps, taken=headings)
    fits = _fits_with_draws(estimates, steps) if asked else {}
    # The warnings of a sweep's pieces are issued once, when those are put together.
    quiet = warnings.catch_warnings(action="ignore", category=ScaleTransitionWarning)
    with quiet if any(one.place for one in asked) else nullcontext():
        each = _each_answer(estimates, asked, list(fits.values()), most_rows)

    answers = {}
    for name, heading in headings.items():
        statistics = [one.statistics[name] for one in asked if name in one.statistics]
        refusals = [
            (one.place, one.refusal) for one in asked if one.refusal and one.heading == heading
        ]
        answers[name] = joined_answer(estimates, [(s.place, each[s]) for s in statistics], refusals)
    answers |= {name: Answer(step.finding.result) for name, step in steps.items()}
    for name, fit in fits.items():  # A fit keeps its own intervals, and only gains the draws.
        draws = each[fit].draws["estimate"].under("")
        answers[name] = Answer(with_draws(fit.result, {"estimate": draws}))

    notes += [*estimates.warnings(), *estimates.rivals[1], *_idle_keys(estimates, headings)]
    for name in (headings or steps) if notes else ():
        answers[name] = Answer(add_warnings(answers[name].result, notes), answers[name].draws)
    for name in headings if (rows := estimates.rows_in_words()) else ():
        result = with_inputs(answers[name].result, rows_in_words=rows)
        answers[name] = Answer(result, answers[name].draws)
    return answers


def _ask(estimates: Estimates) -> tuple[list[Asked], list[str]]:
    """Put each question to the estimates. Also gives a warning if the terms had to be left out."""
    asked, notes = _ask_terms(estimates)
    for heading in filter(estimates.study.asks, estimates.study.questions):
        taken = {TERMS, *(name for one in asked for name in one.statistics)}
        asked += (own := ask_everywhere(heading, estimates))
        for name in (name for one in own for name in one.statistics if name in taken):
            raise InputError(f"Two results would be called {name!r}. Rename that question.")
    return asked, notes


def _ask_terms(estimates: Estimates) -> tuple[list[Asked], list[str]]:
    study, model, varying = estimates.study, estimates.model, estimates.variation.names
    if not study.questions:
        if varying or study.only is not None:
            return ask_everywhere(TERMS, estimates), []
        if not estimates.steps:
            raise InputError("An analysis needs a model or a fit, and a source of variation.")
        return [], ["There is only a fit, and no transition. For that, add [[variation]]."]
    # Beside other questions, there may be no one instant to average at.
    has_terms = varying and not estimates.yearly and set(model.inputs) <= {*model.values, *varying}
    if not (has_terms and study.asks(TERMS)):
        return [], []
    try:
        return ask_everywhere(TERMS, estimates), []
    except InputError as error:
        if study.averaging.methods:
            raise
        return [], [f"The terms of the transition are left out. {error}"]


def _fits_with_draws(estimates: Estimates, steps: Mapping[str, FittedStep]) -> dict[str, Statistic]:
    """If draws are kept, then so are each fit's. They are the same all along a sweep."""
    first = dict.fromkeys(estimates.grid.dims, 0)
    return {
        name: ParametersStatistic(
            step.finding.result,
            list(numbers_of(step.finding)),
            step.declared.candidate,
            place=first,
        )
        for name, step in steps.items()
        if estimates.study.averaging.keep_draws
        and step.is_fit
        and "estimate" in step.finding.result
    }


def _each_answer(
    estimates: Estimates, asked: Sequence[Asked], fits: Sequence[Statistic], most_rows: int
) -> dict[Statistic, Answer]:
    """Answer all on the same draws, and withhold whatever is undetermined."""
    statistics = [*(statistic for one in asked for statistic in one.statistics.values()), *fits]
    found = [Answer(statistic.result) for statistic in statistics]
    if statistics and estimates.draw_count:
        found = answer_with_intervals(estimates, statistics, estimates.draw_count, most_rows)
    answers = dict(zip(statistics, found, strict=True))
    for one in asked if any(step.declared.undetermined for step in estimates.steps) else ():
        own = {name: answers[statistic] for name, statistic in one.statistics.items()}
        again = partial(ask, one.heading)
        withheld = without_undetermined(own, one.statistics, estimates.at(one.place), again)
        answers |= {one.statistics[name]: answer for name, answer in withheld.items()}
    return answers


def _idle_keys(estimates: Estimates, answered: Collection[str]) -> Iterator[str]:
    """Name the keys that could act, but have nothing to act on. Released studies may have them."""
    study, has_fit = estimates.study, any(step.is_fit for step in estimates.steps)
    if not estimates.draw_count:
        keys = ["interval_method", *([] if has_fit else ["level"])]
        for name in study.averaging.given(keys):
            idle = f"{name} has no effect, since there are no intervals. Set intervals."
            yield Check.failed("", idle, key=name)
    if study.averaging.methods and study.only is None and TERMS not in answered:
        idle = "methods has no effect, since it is for the terms, and this study has none."
        yield Check.failed("", idle, key="methods")


def _name_steps(steps: Sequence[FittedStep], taken: Collection[str]) -> dict[str, FittedStep]:
    """Name each step's own result. A name that is taken gets a number. A record needs none."""
    named: dict[str, FittedStep] = {}
    for fitted in steps:
        if fitted.step.order == "recorded" and not fitted.step.name:
            continue
        stem = fitted.step.name or ("fit" if fitted.is_fit else "variation")
        name, number = stem, 1
        while name in named or name in taken or name == TERMS:
            number += 1
            name = f"{stem} {number}"
        named[name] = fitted
    return named


def _run_groups(study: Study) -> dict[str, xr.Dataset]:
    """Run the study on each group's rows of every table, and put the results together."""
    groups = Groups.of(study)
    estimated = groups.each(Estimates.of, study)
    steps = [step for group in estimated.values() for step in group.with_samples_as_steps.steps]
    most_rows = max((len(step.rows) for step in steps), default=0)
    learned = _across_groups(study, estimated, groups.name)
    if shared := {k: v for lesson in learned.values() for k, v in lesson.parameters.items()}:
        estimated = {
            label: attrs.evolve(group, outside=attrs.evolve(group.outside, shared=shared))
            for label, group in estimated.items()
        }
    answers = groups.map(lambda group: _answer(group, most_rows), estimated)
    results = _join_groups(groups, answers, estimated[next(iter(answers))])
    for heading, lesson in learned.items():
        first = next(name for name in results if results[name].attrs.get("question") == heading)
        results[first] = add_warnings(results[first], lesson.warnings)
        results |= {k: v.assign_attrs(question=heading) for k, v in lesson.results.items()}
    return results


def _across_groups(
    study: Study, estimated: Mapping[str, Estimates], by: str
) -> dict[str, AcrossGroups]:
    return {
        heading: lesson
        for heading, question in study.questions.items()
        if study.asks(heading) and (lesson := question.across_groups(estimated, by))
    }


def _join_groups(
    groups: Groups, answers: Mapping[str, Mapping[str, Answer]], first: Estimates
) -> dict[str, xr.Dataset]:
    """Stack each part's results. A step that all the groups share has just the one."""
    parts: dict[str, dict[str, Answer]] = {}
    for label, group in answers.items():
        for name, answer in group.items():
            parts.setdefault(name, {})[label] = answer
    any_one = {name: next(iter(part.values())).result for name, part in parts.items()}
    steps = _name_steps(first.steps, [name for name in parts if "question" in any_one[name].attrs])
    shared = [s for s in first.steps if not groups.is_split(s.step.table) and s.model is None]
    shared_rivals = [name for name, (at, _) in first.rivals[0].items() if first.steps[at] in shared]
    return {
        name: any_one[name]
        if steps.get(name) in shared
        else groups.joined(part, first.study.averaging, shared_rivals)
        for name, part in parts.items()
    }
