"""The one runner, behind every study file, command and Python call.

For each group, it works out the model and the variation once, puts every question to those at each
value of any sweep, and then puts them all again to the same draws.
"""

from __future__ import annotations

import warnings
from abc import abstractmethod
from collections.abc import Collection, Iterator, Mapping, Sequence
from contextlib import nullcontext

import attrs
import xarray as xr

from stt_core.checks import Check
from stt_core.columns.lookup import find_column, split_column_list
from stt_core.errors import InputError, ScaleTransitionWarning
from stt_core.interfaces.local_model import LocalModel
from stt_core.interfaces.question import Question
from stt_core.interfaces.spatial_variation import SpatialVariation
from stt_core.numerics.progress import progress_shown
from stt_core.result import add_warnings, with_inputs
from stt_core.study.estimates import Estimates
from stt_core.study.groups import Groups, estimate_alone, with_reshaping
from stt_core.study.intervals import Answer, answer_with_intervals, with_draws
from stt_core.study.questions import TERMS, Answered, Asked, answer_all, ask_everywhere
from stt_core.study.specification import Study
from stt_core.study.statistics import AcrossGroups, ParametersStatistic, Statistic
from stt_core.study.steps import FittedStep, numbers_of
from stt_core.study.sweep_results import has_differences, joined_answer, joined_steps
from stt_core.study.sweeps import Place, Refusal, SweptEstimates, within


class ResultsByName(dict[str, xr.Dataset]):
    """Results by name. It is a plain dict, which a notebook can tell from others."""


def execute_study(study: Study) -> ResultsByName:
    """Carry out a study, and give each question's result and each step's."""
    results = ResultsByName()
    by = study.averaging.by
    with progress_shown(study.progress):
        if study.steps or study.variation or study.questions or not study.standalone:
            results |= _run_groups(study) if by else _run_one(study)
            tables = study.tables()
            results |= {name: with_reshaping(result, tables) for name, result in results.items()}
        for number, step in enumerate(study.standalone if study.only is None else (), start=1):
            name = step.name or f"estimate {number}"
            if name in results:
                raise InputError(f"Two steps are called {name!r}. Rename one.")
            # Beside other results, a table that lacks a column of by is shared by the groups.
            present = [c for c in split_column_list(step.table, by) if find_column(step.table, c)]
            averaging = attrs.evolve(study.averaging, by=present if results else by)
            results[name if results else TERMS] = estimate_alone(step, averaging)
    return results


def _run_one(study: Study) -> dict[str, xr.Dataset]:
    return {name: answer.result for name, answer in _answer(SweptEstimates.of(study)).items()}


def _answer(swept: SweptEstimates, most_rows: int = 0) -> dict[str, Answer]:
    """Answer one group's questions. ``most_rows`` is the most that any table has in any group."""
    asked, notes = _ask(swept)
    headings = {name: one.heading for piece in asked for one in piece for name in one.statistics}
    sizes = dict(zip(swept.grid.dims, swept.grid.shape, strict=True))
    placed: dict[str, list[tuple[Place, Answer]]] = {name: [] for name in headings}
    refusals = {heading: list(swept.refusals) for heading in headings.values()}
    # The warnings of a sweep's pieces are issued once, when those are put together.
    quiet = warnings.catch_warnings(action="ignore", category=ScaleTransitionWarning)
    with quiet if sizes else nullcontext():
        for piece, questions in zip(swept.pieces, asked, strict=True):
            for answered in _answer_piece(swept, piece.estimates, questions, headings, most_rows):
                place = within(piece.place, answered.place, sizes)
                if answered.refusal:
                    refusals[answered.heading].append(Refusal(place, answered.refusal))
                for name, answer in answered.answers.items():
                    placed.setdefault(name, []).append((place, answer))

    answers = {}
    for name, parts in placed.items():
        if name in headings:
            answers[name] = joined_answer(swept, swept.grid, parts, refusals[headings[name]])
        else:
            answers[name] = joined_steps(swept, parts)
    notes += _idle_keys(swept.first, headings)
    rows = swept.first.rows_in_words()
    for name in headings or answers:
        if notes:
            result = add_warnings(answers[name].result, notes)
        else:
            result = answers[name].result
        if rows and headings:
            result = with_inputs(result, rows_in_words=rows)
        answers[name] = Answer(result, answers[name].draws)
    return answers


def _answer_piece(
    swept: SweptEstimates,
    estimates: Estimates,
    asked: Sequence[Asked],
    headings: Collection[str],
    most_rows: int,
) -> Iterator[Answered]:
    """Give the questions' answers for one piece of a sweep, and then the steps' own results."""
    averaging = estimates.study.averaging
    steps = _name_steps(estimates.steps, taken=headings)
    step_answers = {name: Answer(step.finding.result) for name, step in steps.items()}
    if asked and averaging.keep_draws:
        step_answers |= _fits_with_draws(estimates, steps, most_rows)
    holds_draws = bool(averaging.by) or has_differences(swept.grid, averaging)
    answered = answer_all(estimates, asked, most_rows, holds_draws)

    notes = [*estimates.warnings(), *estimates.rivals[1]]
    for question in answered:
        yield question._replace(answers=_with_notes(question.answers, notes))
    yield Answered("", {}, step_answers if headings else _with_notes(step_answers, notes))


def _with_notes(answers: Mapping[str, Answer], notes: Sequence[str]) -> Mapping[str, Answer]:
    if not notes:
        return answers
    return {
        name: Answer(add_warnings(answer.result, notes), answer.draws)
        for name, answer in answers.items()
    }


def _ask(swept: SweptEstimates) -> tuple[list[list[Asked]], list[str]]:
    """Put each question to each piece. Also gives a warning if the terms had to be left out."""
    study = swept.study
    asked, notes = _ask_terms(swept)
    for heading in filter(study.asks, study.questions):
        taken = {TERMS, *(name for piece in asked for one in piece for name in one.statistics)}
        for piece, more in zip(asked, _ask_each_piece(heading, swept), strict=True):
            clashes = taken.intersection(name for question in more for name in question.statistics)
            if clashes:
                name = min(clashes)
                raise InputError(f"Two results would be called {name!r}. Rename that question.")
            piece += more
    return asked, notes


def _ask_each_piece(heading: str, swept: SweptEstimates) -> list[list[Asked]]:
    """Put one question everywhere. It is refused only if no value has an answer."""
    quiet = warnings.catch_warnings(action="ignore", category=ScaleTransitionWarning)
    with quiet if swept.grid.dims else nullcontext():
        asked = [ask_everywhere(heading, piece.estimates) for piece in swept.pieces]
    if not any(question.statistics for piece in asked for question in piece):
        raise InputError(asked[0][0].refusal)
    return asked


def _ask_terms(swept: SweptEstimates) -> tuple[list[list[Asked]], list[str]]:
    study = swept.study
    estimates = swept.first
    model = estimates.model
    varying = estimates.variation.names
    nothing: list[list[Asked]] = [[] for _ in swept.pieces]
    if not study.questions:
        if varying or study.only is not None:
            model.require([*model.values, *varying])
            return _ask_each_piece(TERMS, swept), []
        if not estimates.steps:
            raise InputError("An analysis needs a model or a fit, and a source of variation.")
        return nothing, ["There is only a fit, and no transition. For that, add [[variation]]."]
    # Beside other questions, there may be no one instant to average at.
    has_terms = varying and not estimates.yearly and set(model.inputs) <= {*model.values, *varying}
    if not (has_terms and study.asks(TERMS)):
        return nothing, []
    try:
        return _ask_each_piece(TERMS, swept), []
    except InputError as error:
        if study.averaging.methods:
            raise
        return nothing, [f"The terms of the transition are left out. {error}"]


def _fits_with_draws(
    estimates: Estimates, steps: Mapping[str, FittedStep], most_rows: int
) -> dict[str, Answer]:
    """Add to each fit's result the draws of its estimates. It keeps its own intervals."""
    first = dict.fromkeys(estimates.grid.dims, 0)
    fits = {
        name: ParametersStatistic(
            step.finding.result,
            list(numbers_of(step.finding)),
            step.declared.candidate,
            place=first,
        )
        for name, step in steps.items()
        if step.is_fit and "estimate" in step.finding.result
    }
    if not fits:
        return {}
    with warnings.catch_warnings(action="ignore", category=ScaleTransitionWarning):
        drawn = answer_with_intervals(estimates, [*fits.values()], estimates.draw_count, most_rows)
    return {
        name: Answer(
            with_draws(fits[name].result, {"estimate": answer.draws["estimate"].under("")})
        )
        for name, answer in zip(fits, drawn, strict=True)
    }


def _idle_keys(estimates: Estimates, answered: Collection[str]) -> Iterator[str]:
    """Name the keys that could act, but have nothing to act on. Released studies may have them."""
    study = estimates.study
    has_fit = any(step.is_fit for step in estimates.steps)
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
        name = stem
        number = 1
        while name in named or name in taken or name == TERMS:
            number += 1
            name = f"{stem} {number}"
        named[name] = fitted
    return named


def _run_groups(study: Study) -> dict[str, xr.Dataset]:
    """Run the study on each group's rows of every table, and put the results together."""
    groups = Groups.of(study)
    swept = groups.each(SweptEstimates.of, study)
    estimated = {label: group.first for label, group in swept.items()}
    steps = [step for group in estimated.values() for step in group.with_samples_as_steps.steps]
    most_rows = max((len(step.rows) for step in steps), default=0)
    learned = _across_groups(study, estimated, groups.name)
    shared = {k: v for lesson in learned.values() for k, v in lesson.parameters.items()}
    if shared:
        swept = {label: group.sharing(shared) for label, group in swept.items()}
    answers = groups.map(lambda group: _answer(group, most_rows), swept)
    results = _join_groups(groups, answers, swept[next(iter(answers))].first)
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


@attrs.frozen(kw_only=True, eq=False)
class BatchedQuestion(Question):
    """A subclass writes ``statistics`` in place of ``answer``."""

    @abstractmethod
    def statistics(self, estimates: Estimates) -> Mapping[str, Statistic]:
        """Answer at the estimates. Each result comes with the means to repeat it on any draws."""

    def values_at_once(self, estimates: Estimates) -> int:
        """Above 1, ``statistics`` gets a sweep's arrays, and gives results with its dimensions."""
        return 1

    def across_groups(self, estimates: Mapping[str, Estimates], by: str) -> AcrossGroups | None:
        """With ``by``, learn from every group's estimates before each group is answered."""
        return None

    def answer(self, model: LocalModel, variation: SpatialVariation) -> xr.Dataset:
        """Give the first of its results."""
        study = Study(model=model, variation=variation, questions={"asked": self}, only=["asked"])
        return next(iter(execute_study(study).values()))
