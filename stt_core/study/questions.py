"""Putting each question to a study's estimates, and giving its answers their intervals.

The runner comes here twice. ``ask_all`` answers the terms and each question at the estimates, and
gives a ``Statistic`` for each result. ``answer_all`` then sends those to ``intervals.py``, and has
``identifiability.py`` withhold whatever the data leave undetermined.

With a sweep, both work through the grid in blocks. A block that fails is halved until the values
at fault are found, so that the others keep their answers.
"""

from __future__ import annotations

import math
import warnings
from collections.abc import Mapping, Sequence
from functools import partial
from typing import NamedTuple

import attrs
import numpy as np

from stt_core.averaging.terms import list_terms
from stt_core.checks import Check
from stt_core.errors import InputError, ScaleTransitionWarning
from stt_core.layouts import layout_of
from stt_core.numerics.parallel import run_tasks
from stt_core.numerics.progress import progress_bar, progress_shown
from stt_core.result import add_warnings, record
from stt_core.study.draws import Answer
from stt_core.study.estimates import Estimates, without_scheduler
from stt_core.study.grid import Place, count_values, halve, sizes_of, split_into_blocks
from stt_core.study.identifiability import withhold_undetermined
from stt_core.study.intervals import answer_with_intervals
from stt_core.study.sampler import Sampler
from stt_core.study.specification import (
    MOST_VALUES,
    NOTHING_TO_ANALYSE,
    USUAL_DRAWS,
    require_small_grid,
)
from stt_core.study.statistics import Statistic, ask_in_a_loop, count_answers, count_draws_taken
from stt_core.study.sweeps import SweptEstimates
from stt_core.study.terms import ask_terms
from stt_core.variable_roles import with_roles

TERMS = "result"
"""What the decomposition is called among a study's results."""

MOST_DRAWN = 10_000_000
"""The most numbers, draws times answers, that a sweep holds at once."""


class Asked(NamedTuple):
    """One question's statistics by name, at one place in a sweep; or why it has none there."""

    heading: str
    place: Place
    statistics: Mapping[str, Statistic]
    refusal: str = ""


class Answered(NamedTuple):
    """One question's answers by name, at one place in a sweep; or why it has none there."""

    heading: str
    place: Place
    answers: Mapping[str, Answer]
    refusal: str = ""


# Asking, at the estimates


def ask_all(swept: SweptEstimates) -> tuple[list[list[Asked]], list[str]]:
    """Put the terms and each question to each piece of the sweep.

    Returns:
        What was asked of each piece, and a warning if the terms had to be left out.
    """
    study = swept.study
    asked_by_piece, notes = _ask_terms_if_possible(swept)
    for heading in study.questions:
        if not study.asks(heading):
            continue
        taken = {TERMS}
        for asked in asked_by_piece:
            taken |= _result_names(asked)
        newly_asked_by_piece = _ask_each_piece(heading, swept)
        for asked, newly_asked in zip(asked_by_piece, newly_asked_by_piece, strict=True):
            clashes = taken & _result_names(newly_asked)
            if clashes:
                name = min(clashes)
                raise InputError(f"Two results would be called {name!r}. Rename that question.")
            asked.extend(newly_asked)
    return asked_by_piece, notes


def _result_names(asked: Sequence[Asked]) -> set[str]:
    names: set[str] = set()
    for question in asked:
        names.update(question.statistics)
    return names


def _ask_terms_if_possible(swept: SweptEstimates) -> tuple[list[list[Asked]], list[str]]:
    """Ask for the terms of each piece, if the study has any. It returns as ``ask_all`` does."""
    study = swept.study
    estimates = swept.first
    model = estimates.model
    varying = estimates.variation.names
    nothing_asked: list[list[Asked]] = [[] for _ in swept.pieces]
    if not study.questions:
        if varying or study.only is not None:
            model.require([*model.values, *varying])
            return _ask_each_piece(TERMS, swept), []
        if not estimates.steps:
            raise InputError(NOTHING_TO_ANALYSE)
        note = "There is only a fit, and no transition. For that, add [[variation]]."
        return nothing_asked, [note]

    # Beside other questions, there may be no one instant to average at.
    has_terms = varying and not estimates.yearly and set(model.inputs) <= {*model.values, *varying}
    if not (has_terms and study.asks(TERMS)):
        return nothing_asked, []
    try:
        return _ask_each_piece(TERMS, swept), []
    except InputError as error:
        if study.averaging.methods:  # The user has asked for the terms.
            raise
        return nothing_asked, [f"The terms of the transition are left out. {error}"]


def _ask_each_piece(heading: str, swept: SweptEstimates) -> list[list[Asked]]:
    """Put one question to each piece. It is refused only if no value has an answer."""
    with swept.withholding_warnings():
        asked_by_piece = [_ask_everywhere(heading, piece.estimates) for piece in swept.pieces]
    if not any(_result_names(asked) for asked in asked_by_piece):
        first_asked = asked_by_piece[0][0]
        raise InputError(first_asked.refusal)
    return asked_by_piece


def _ask_everywhere(heading: str, estimates: Estimates) -> list[Asked]:
    """Put one question at each value of one piece. A value with no answer gets the reason."""
    places = _places_to_ask(heading, estimates)
    if len(places) == 1:
        return _ask_at(heading, estimates, places[0])
    ask_at_place = partial(_ask_quietly_at, heading, without_scheduler(estimates))
    asked = []
    with progress_bar("Sweeping", len(places)) as advance:
        for asked_at_place in run_tasks(ask_at_place, places, estimates.study.scheduler):
            asked += asked_at_place
            advance()
    return asked


def _ask_at(heading: str, estimates: Estimates, place: Place) -> list[Asked]:
    """Put one question at one place; or at its halves, if the block as a whole is refused."""
    try:
        statistics = ask(heading, estimates.select_place(place))
    except InputError as error:
        if count_values(place) == 1:
            return [Asked(heading, place, {}, refusal=str(error))]
        return _ask_by_halves(heading, estimates, place)
    placed = {name: attrs.evolve(statistic, place=place) for name, statistic in statistics.items()}
    return [Asked(heading, place, placed)]


def ask(heading: str, estimates: Estimates) -> dict[str, Statistic]:
    """Put one question, or ask for the terms. Returns a statistic for each result, by name."""
    if heading == TERMS:
        return {TERMS: ask_terms(estimates)}
    question = estimates.study.questions[heading]
    statistics = question.statistics(estimates)
    if not statistics:
        statistics = {heading: ask_in_a_loop(estimates, heading, question)}
    labelled = {}
    for name, statistic in statistics.items():
        result = with_roles(statistic.result).assign_attrs(question=heading)
        labelled[name] = attrs.evolve(statistic, result=result)
    return labelled


def _ask_by_halves(heading: str, estimates: Estimates, place: Place) -> list[Asked]:
    """Put a question to each half of a block, to find the values that spoil it."""
    asked = []
    for half in halve(place):
        asked += _ask_quietly_at(heading, estimates, half)
    return asked


def _ask_quietly_at(heading: str, estimates: Estimates, place: Place) -> list[Asked]:
    quiet = warnings.catch_warnings(action="ignore", category=ScaleTransitionWarning)
    with quiet, progress_shown(False):
        return _ask_at(heading, estimates, place)


def _places_to_ask(heading: str, estimates: Estimates) -> list[Place]:
    """Cut the sweep into the blocks that a question takes. Keys go one value at a time."""
    study = estimates.study
    sizes = sizes_of(estimates.grid)
    single_dims = [study.dimensions[name] for name in study.swept_keys]
    # Blocks of a huge sweep would take hours. Whole, it is refused unless it fits in memory.
    work = math.prod(sizes.values()) * max(estimates.draw_count, USUAL_DRAWS)
    is_huge = work > MOST_VALUES * USUAL_DRAWS
    if not sizes or (heading == TERMS and is_huge and not single_dims):
        return [{}]

    if heading == TERMS:
        most_values = _most_values_for_terms(estimates)
    else:
        require_small_grid(sizes)
        most_values = study.questions[heading].values_at_once(estimates)
        if most_values == 1:
            single_dims = list(sizes)
    other_dims = {dim: slice(0, size) for dim, size in sizes.items() if dim not in single_dims}
    places: list[Place] = []
    for position in np.ndindex(*(sizes[dim] for dim in single_dims)):
        single_values = dict(zip(single_dims, position, strict=True))
        for block in split_into_blocks(other_dims, most_values):
            places.append({**single_values, **block})
    return places


def _most_values_for_terms(estimates: Estimates) -> float:
    """Return the most values of a sweep whose terms can be held on every draw."""
    if not estimates.draw_count:
        return math.inf
    model = estimates.model
    term_count = len(list_terms(model, estimates.variation.names))
    # There are usually two methods, and three totals beside the terms.
    answer_count = 2 * (term_count + 3) * len(model.outputs)
    return MOST_DRAWN / (answer_count * estimates.draw_count)


# Answering, with intervals


def answer_all(
    estimates: Estimates, asked: Sequence[Asked], most_rows: int, needs_differences: bool
) -> list[Answered]:
    """Give every statistic its intervals from the same draws, and withhold what is undetermined.

    Args:
        estimates: Those of one piece of the sweep.
        asked: What has been asked of them.
        most_rows: The most that any table has in any group.
        needs_differences: Whether a sweep's headlines need their draws later, for differences.
    """
    pending = list(asked)
    answered = []
    while pending:
        batch_size = _count_that_fit_in_memory(pending, estimates.draw_count)
        batch = pending[:batch_size]
        del pending[:batch_size]
        by_statistic = _answer_batch(estimates, batch, most_rows)
        for question in batch:
            statistics = question.statistics
            answers = {name: by_statistic[statistic] for name, statistic in statistics.items()}
            if estimates.draw_count and _is_spoiled(question.place, answers):
                pending += _ask_by_halves(question.heading, estimates, question.place)
                continue
            if any(step.declared.undetermined for step in estimates.steps):
                at_place = estimates.select_place(question.place)
                ask_again = partial(ask, question.heading)
                answers |= withhold_undetermined(answers, statistics, at_place, ask_again)
            if question.place:
                for name, answer in answers.items():
                    answers[name] = _without_spare_draws(answer, needs_differences)
            answered.append(Answered(question.heading, question.place, answers, question.refusal))
    return answered


def _answer_batch(
    estimates: Estimates, batch: Sequence[Asked], most_rows: int
) -> dict[Statistic, Answer]:
    """Give each statistic its intervals, if any are wanted. In a sweep, a failure only warns."""
    statistics: list[Statistic] = []
    for question in batch:
        statistics += question.statistics.values()
    if not (statistics and estimates.draw_count):
        return {statistic: Answer(statistic.result) for statistic in statistics}
    try:
        answers = answer_with_intervals(estimates, statistics, estimates.draw_count, most_rows)
    except InputError as error:
        is_one_value = estimates.study.swept_values and not estimates.grid.dims
        is_part_of_a_sweep = is_one_value or all(statistic.place for statistic in statistics)
        if not is_part_of_a_sweep:
            raise
        Sampler.of(estimates, estimates.draw_count)  # Raises if no value could have intervals.
        warning = Check.failed("Draws", f"There are no intervals. {error}", kind="no intervals")
        answers = [Answer(add_warnings(statistic.result, [warning])) for statistic in statistics]
    return dict(zip(statistics, answers, strict=True))


def _count_that_fit_in_memory(pending: Sequence[Asked], draw_count: int) -> int:
    """Count how many, from the front of the list, can hold their draws at once. It is 1 or more."""
    numbers_held = 0
    for count, question in enumerate(pending):
        numbers_held += _count_drawn_numbers(question, draw_count)
        if count > 0 and question.place and numbers_held > MOST_DRAWN:
            return count
    return len(pending)


def _count_drawn_numbers(question: Asked, draw_count: int) -> int:
    """Count the numbers, draws times answers, in all of a question's statistics."""
    if not draw_count:
        return 0
    return sum(
        count_draws_taken(statistic, draw_count) * count_answers(statistic)
        for statistic in question.statistics.values()
    )


def _is_spoiled(place: Place, answers: Mapping[str, Answer]) -> bool:
    """Say whether a block of values has lost draws, which may be the fault of only some of them."""
    if count_values(place) == 1:
        return False
    for answer in answers.values():
        intervals = record(answer.result, "inputs").get("intervals")
        if intervals is None or intervals["failed_to_answer"]:
            return True
    return False


def _without_spare_draws(answer: Answer, needs_differences: bool) -> Answer:
    """Let go of the draws that nothing more will be made of."""
    if not (needs_differences and answer.draws):
        return Answer(answer.result)
    headlines = layout_of(answer.result).headlines
    needed = {name: answer.draws[name] for name in headlines if name in answer.draws}
    return Answer(answer.result, needed)
