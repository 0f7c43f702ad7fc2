"""The one runner, behind every study file, command and Python call.

``execute_study`` takes these stages, for each group if the study has ``by``:

1. ``SweptEstimates.of`` runs the steps, and makes one model and one variation from what they find.
   With a sweep, it does so for each piece of that. With none, there is a single piece.
2. ``ask_all`` puts the terms and each question to those estimates. Each gives a ``Statistic``: its
   result, and the means to work that out again from other numbers.
3. ``answer_all`` repeats all the statistics on the same draws, which gives them their intervals.
4. The pieces of a sweep, and then the groups, are joined into one result for each statistic.
"""

from __future__ import annotations

import warnings
from abc import abstractmethod
from collections.abc import Collection, Iterator, Mapping, Sequence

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
from stt_core.study.draws import BEST, Answer, with_draws
from stt_core.study.estimates import Estimates
from stt_core.study.grid import first_place, place_in_grid, sizes_of
from stt_core.study.groups import Groups, estimate_alone, with_reshaping
from stt_core.study.intervals import answer_with_intervals
from stt_core.study.parameters import SharedParameter
from stt_core.study.questions import TERMS, Answered, Asked, answer_all, ask_all
from stt_core.study.specification import Study
from stt_core.study.statistics import AcrossGroups, ParametersStatistic, Statistic
from stt_core.study.steps import FittedStep, numbers_of
from stt_core.study.sweep_results import (
    PlacedAnswer,
    has_differences,
    join_question_answers,
    join_step_answers,
)
from stt_core.study.sweeps import Refusal, SweptEstimates


class ResultsByName(dict[str, xr.Dataset]):
    """Results by name. It is a plain dict, which a notebook can tell from others."""


def execute_study(study: Study) -> ResultsByName:
    """Carry out a study.

    Args:
        study: What is given, and what is asked.

    Returns:
        The terms as ``"result"``, and each question's and each step's results under their names.
    """
    results = ResultsByName()
    has_analysis = study.steps or study.variation or study.questions
    with progress_shown(study.progress):
        if has_analysis or not study.standalone:
            results.update(_run_analysis(study))
        if study.only is None:
            _add_standalone_results(study, results)
    return results


def _run_analysis(study: Study) -> dict[str, xr.Dataset]:
    """Return the results of the terms, the questions, and the steps that feed them."""
    if study.averaging.by:
        results = _run_groups(study)
    else:
        swept = SweptEstimates.of(study)
        answers = _answer_group(swept)
        results = {name: answer.result for name, answer in answers.items()}
    tables = study.tables()
    return {name: with_reshaping(result, tables) for name, result in results.items()}


def _add_standalone_results(study: Study, results: ResultsByName) -> None:
    """Run each step that feeds no question. If it comes first of all, it is the main result."""
    by = study.averaging.by
    for number, step in enumerate(study.standalone, start=1):
        name = step.name or f"estimate {number}"
        if name in results:
            raise InputError(f"Two steps are called {name!r}. Rename one.")
        columns = split_column_list(step.table, by)
        present = [column for column in columns if find_column(step.table, column)]
        if results:
            # Beside other results, a table that lacks a column of by is shared by the groups.
            results[name] = estimate_alone(step, attrs.evolve(study.averaging, by=present))
        else:
            results[TERMS] = estimate_alone(step, attrs.evolve(study.averaging, by=by))


# One group, or a study that has no groups


def _answer_group(swept: SweptEstimates, most_rows: int = 0) -> dict[str, Answer]:
    """Answer one group's questions.

    ``most_rows`` is the most rows that any table has in any group. It sets the size of a block of
    draws, so that all the groups use their random numbers alike.
    """
    asked_by_piece, notes = ask_all(swept)
    headings = _headings_by_result(asked_by_piece)
    answers = _answer_pieces(swept, asked_by_piece, headings, most_rows)

    notes += _idle_key_warnings(swept.first, headings)
    rows_in_words = swept.first.rows_in_words()
    # The notes go with the questions' results, or with the steps' if nothing was asked.
    for name in headings or answers:
        result = answers[name].result
        if notes:
            result = add_warnings(result, notes)
        if rows_in_words and headings:
            result = with_inputs(result, rows_in_words=rows_in_words)
        answers[name] = Answer(result, answers[name].draws)
    return answers


def _headings_by_result(asked_by_piece: Sequence[Sequence[Asked]]) -> dict[str, str]:
    """Return the heading of the question behind each result, by the result's name."""
    headings = {}
    for asked in asked_by_piece:
        for question in asked:
            for name in question.statistics:
                headings[name] = question.heading
    return headings


def _answer_pieces(
    swept: SweptEstimates,
    asked_by_piece: Sequence[Sequence[Asked]],
    headings: Mapping[str, str],
    most_rows: int,
) -> dict[str, Answer]:
    """Answer in each piece of the sweep, and join the pieces of each result."""
    sizes = sizes_of(swept.grid)
    placed: dict[str, list[PlacedAnswer]] = {name: [] for name in headings}
    refusals = {heading: list(swept.refusals) for heading in headings.values()}
    with swept.withholding_warnings():
        for piece, asked in zip(swept.pieces, asked_by_piece, strict=True):
            for answered in _answer_piece(swept, piece.estimates, asked, headings, most_rows):
                place = place_in_grid(piece.place, answered.place, sizes)
                if answered.refusal:
                    refusals[answered.heading].append(Refusal(place, answered.refusal))
                for name, answer in answered.answers.items():
                    placed.setdefault(name, []).append(PlacedAnswer(place, answer))

    answers = {}
    for name, pieces in placed.items():
        if name in headings:
            answers[name] = join_question_answers(swept, pieces, refusals[headings[name]])
        else:
            answers[name] = join_step_answers(swept, pieces)
    return answers


def _answer_piece(
    swept: SweptEstimates,
    estimates: Estimates,
    asked: Sequence[Asked],
    question_results: Collection[str],
    most_rows: int,
) -> Iterator[Answered]:
    """Yield the questions' answers for one piece of a sweep, and then the steps' own results.

    ``question_results`` are the names of the questions' results, which no step may take.
    """
    averaging = estimates.study.averaging
    steps = _name_steps(estimates.steps, taken=question_results)
    step_answers = {name: Answer(step.finding.result) for name, step in steps.items()}
    if asked and averaging.keep_draws:
        step_answers |= _fits_with_draws(estimates, steps, most_rows)

    needs_differences = bool(averaging.by) or has_differences(swept.grid, averaging)
    answered = answer_all(estimates, asked, most_rows, needs_differences)

    notes = [*estimates.warnings(), *estimates.rivals.warnings]
    for question in answered:
        yield question._replace(answers=_with_warnings(question.answers, notes))
    if not question_results:
        step_answers = _with_warnings(step_answers, notes)
    yield Answered(heading="", place={}, answers=step_answers)


def _with_warnings(answers: Mapping[str, Answer], notes: Sequence[str]) -> dict[str, Answer]:
    """Add the same warnings to every answer."""
    if not notes:
        return dict(answers)
    return {
        name: Answer(add_warnings(answer.result, notes), answer.draws)
        for name, answer in answers.items()
    }


def _name_steps(steps: Sequence[FittedStep], taken: Collection[str]) -> dict[str, FittedStep]:
    """Name each step's own result. A name that is taken gets a number.

    A step that only holds a record of years has no result, unless the user named it.
    """
    named: dict[str, FittedStep] = {}
    for fitted in steps:
        if fitted.step.order == "recorded" and not fitted.step.name:
            continue
        default_name = "fit" if fitted.is_fit else "variation"
        stem = fitted.step.name or default_name
        name = stem
        number = 1
        while name in named or name in taken or name == TERMS:
            number += 1
            name = f"{stem} {number}"
        named[name] = fitted
    return named


def _fits_with_draws(
    estimates: Estimates, steps: Mapping[str, FittedStep], most_rows: int
) -> dict[str, Answer]:
    """Add to each fit's result the draws of its estimates. It keeps its own intervals."""
    place = first_place(estimates.grid)
    fits = {}
    for name, step in steps.items():
        if step.is_fit and "estimate" in step.finding.result:
            parameters = list(numbers_of(step.finding))
            fits[name] = ParametersStatistic(
                step.finding.result, parameters, step.declared.candidate, place=place
            )
    if not fits:
        return {}

    statistics = list(fits.values())
    with warnings.catch_warnings(action="ignore", category=ScaleTransitionWarning):
        drawn = answer_with_intervals(estimates, statistics, estimates.draw_count, most_rows)
    answers = {}
    for name, answer in zip(fits, drawn, strict=True):
        best_draws = answer.draws["estimate"].for_candidate(BEST)
        answers[name] = Answer(with_draws(fits[name].result, {"estimate": best_draws}))
    return answers


def _idle_key_warnings(estimates: Estimates, question_results: Collection[str]) -> Iterator[str]:
    """Warn of keys that have nothing to act on. They are allowed, as released studies have them."""
    study = estimates.study
    if not estimates.draw_count:
        keys = ["interval_method"]
        if not any(step.is_fit for step in estimates.steps):
            keys.append("level")  # A fit has intervals of its own, at this level.
        for name in study.averaging.given(keys):
            message = f"{name} has no effect, since there are no intervals. Set intervals."
            yield Check.failed("", message, key=name)
    if study.averaging.methods and study.only is None and TERMS not in question_results:
        message = "methods has no effect, since it is for the terms, and this study has none."
        yield Check.failed("", message, key="methods")


# Several groups


def _run_groups(study: Study) -> dict[str, xr.Dataset]:
    """Run the study on each group's rows of every table, and put the results together."""
    groups = Groups.of(study)
    swept = groups.map_studies(SweptEstimates.of, study)
    estimates = {label: group.first for label, group in swept.items()}
    most_rows = _most_rows(estimates.values())

    lessons = _learn_across_groups(study, estimates, groups.name)
    shared_parameters: dict[str, SharedParameter] = {}
    for lesson in lessons.values():
        shared_parameters.update(lesson.parameters)
    if shared_parameters:
        swept = {label: group.sharing(shared_parameters) for label, group in swept.items()}

    answers = groups.map(lambda group: _answer_group(group, most_rows), swept)
    first_label = next(iter(answers))
    results = _join_groups(groups, answers, swept[first_label].first)
    for heading, lesson in lessons.items():
        _add_lesson(results, heading, lesson)
    return results


def _most_rows(groups: Collection[Estimates]) -> int:
    """Return the most rows that any table has in any group.

    It sets the size of a block of draws, which must be the same in all the groups.
    """
    most_rows = 0
    for estimates in groups:
        for step in estimates.with_samples_as_steps.steps:
            most_rows = max(most_rows, len(step.rows))
    return most_rows


def _learn_across_groups(
    study: Study, estimates: Mapping[str, Estimates], by: str
) -> dict[str, AcrossGroups]:
    """Return what each question learns from all the groups together, by its heading."""
    lessons = {}
    for heading, question in study.questions.items():
        if study.asks(heading):
            lesson = question.across_groups(estimates, by)
            if lesson:
                lessons[heading] = lesson
    return lessons


def _add_lesson(results: dict[str, xr.Dataset], heading: str, lesson: AcrossGroups) -> None:
    """Add a lesson's warnings to its question's first result, and its results to the study's."""
    names = [name for name, result in results.items() if result.attrs.get("question") == heading]
    results[names[0]] = add_warnings(results[names[0]], lesson.warnings)
    for name, result in lesson.results.items():
        results[name] = result.assign_attrs(question=heading)


def _join_groups(
    groups: Groups, answers: Mapping[str, Mapping[str, Answer]], first_group: Estimates
) -> dict[str, xr.Dataset]:
    """Stack the groups' answers, which come by label and then by the result's name.

    A step that all the groups share has just the one result.
    """
    by_result: dict[str, dict[str, Answer]] = {}
    first_results: dict[str, xr.Dataset] = {}
    for label, group_answers in answers.items():
        for name, answer in group_answers.items():
            by_result.setdefault(name, {})[label] = answer
            first_results.setdefault(name, answer.result)
    question_results = [name for name in by_result if "question" in first_results[name].attrs]
    steps = _name_steps(first_group.steps, taken=question_results)

    shared_steps = []
    for fitted in first_group.steps:
        if not groups.is_split(fitted.step.table) and fitted.model is None:
            shared_steps.append(fitted)
    shared_rivals = []
    for name, rival in first_group.rivals.by_name.items():
        if first_group.steps[rival.step_index] in shared_steps:
            shared_rivals.append(name)

    results = {}
    for name, by_label in by_result.items():
        if steps.get(name) in shared_steps:
            results[name] = first_results[name]
        else:
            results[name] = groups.join(by_label, first_group.study.averaging, shared_rivals)
    return results


@attrs.frozen(kw_only=True, eq=False)
class BatchedQuestion(Question):
    """A question that can be answered on whole batches of draws at once.

    A subclass writes ``statistics`` in place of ``answer``.
    """

    @abstractmethod
    def statistics(self, estimates: Estimates) -> Mapping[str, Statistic]:
        """Answer at the estimates. Each result comes with the means to repeat it on any draws."""

    def values_at_once(self, estimates: Estimates) -> int:
        """Return how many values of a sweep it can take together.

        Above 1, ``statistics`` gets a sweep's arrays, and gives results with its dimensions.
        """
        return 1

    def across_groups(self, estimates: Mapping[str, Estimates], by: str) -> AcrossGroups | None:
        """With ``by``, learn from every group's estimates before each group is answered."""
        return None

    def answer(self, model: LocalModel, variation: SpatialVariation) -> xr.Dataset:
        """Run a study that asks only this question, and return the first of its results."""
        study = Study(model=model, variation=variation, questions={"asked": self}, only=["asked"])
        return next(iter(execute_study(study).values()))
