"""Putting each question to a study's estimates, and giving its answers their intervals."""

from __future__ import annotations

import math
import warnings
from collections.abc import Iterator, Mapping, Sequence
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
from stt_core.study.drawing import Sampler
from stt_core.study.estimates import Estimates
from stt_core.study.identifiability import without_undetermined
from stt_core.study.intervals import Answer, answer_with_intervals
from stt_core.study.specification import MOST_VALUES, USUAL_DRAWS, require_small
from stt_core.study.statistics import Statistic, ask_in_a_loop
from stt_core.study.sweeps import Place, blocks, halves, size_of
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


def ask(heading: str, estimates: Estimates) -> dict[str, Statistic]:
    """Put one question, or ask for the terms."""
    if heading == TERMS:
        return {TERMS: ask_terms(estimates)}
    question = estimates.study.questions[heading]
    asked = question.statistics(estimates) or {heading: ask_in_a_loop(estimates, heading, question)}
    return {
        name: attrs.evolve(
            statistic, result=with_roles(statistic.result).assign_attrs(question=heading)
        )
        for name, statistic in asked.items()
    }


def ask_everywhere(heading: str, estimates: Estimates) -> list[Asked]:
    """Put one question at each value of the sweep. A value with no answer gets the reason."""
    places = _places(heading, estimates)
    if len(places) == 1:
        return _ask_at(heading, estimates, places[0])
    # A connection to a cluster cannot itself be sent there.
    sent = attrs.evolve(estimates, study=attrs.evolve(estimates.study, scheduler=None))
    work = partial(_ask_quietly, heading, sent)
    asked = []
    with progress_bar("Sweeping", len(places)) as advance:
        for block in run_tasks(work, places, estimates.study.scheduler):
            asked += block
            advance()
    return asked


def ask_by_halves(heading: str, estimates: Estimates, place: Place) -> list[Asked]:
    """Put a question to each half of a block, to find the values that spoil it."""
    return [asked for half in halves(place) for asked in _ask_quietly(heading, estimates, half)]


def _places(heading: str, estimates: Estimates) -> list[Place]:
    """Cut the sweep into the blocks that a question takes. Keys go one value at a time."""
    sizes = dict(zip(estimates.grid.dims, estimates.grid.shape, strict=True))
    keys = [estimates.study.dimensions[name] for name in estimates.study.swept_keys]
    # Blocks of a huge sweep would take hours. Whole, it is refused unless it fits in memory.
    work = math.prod(sizes.values()) * max(estimates.draw_count, USUAL_DRAWS)
    is_huge = work > MOST_VALUES * USUAL_DRAWS
    if not sizes or (heading == TERMS and is_huge and not keys):
        return [{}]
    if heading == TERMS:
        most = _terms_at_once(estimates)
    else:
        require_small(sizes)
        most = estimates.study.questions[heading].values_at_once(estimates)
        if most == 1:
            keys = list(sizes)
    whole = {dim: slice(0, size) for dim, size in sizes.items() if dim not in keys}
    return [
        {**dict(zip(keys, position, strict=True)), **block}
        for position in np.ndindex(*(sizes[key] for key in keys))
        for block in blocks(whole, most)
    ]


def _terms_at_once(estimates: Estimates) -> float:
    """Give the most values whose terms can be held on every draw."""
    if not estimates.draw_count:
        return math.inf
    model = estimates.model
    answers = 2 * (len(list_terms(model, estimates.variation.names)) + 3) * len(model.outputs)
    return MOST_DRAWN / (answers * estimates.draw_count)


def _ask_quietly(heading: str, estimates: Estimates, place: Place) -> list[Asked]:
    quiet = warnings.catch_warnings(action="ignore", category=ScaleTransitionWarning)
    with quiet, progress_shown(False):
        return _ask_at(heading, estimates, place)


def _ask_at(heading: str, estimates: Estimates, place: Place) -> list[Asked]:
    try:
        statistics = ask(heading, estimates.at(place))
    except InputError as error:
        if size_of(place) == 1:
            return [Asked(heading, place, {}, str(error))]
        return ask_by_halves(heading, estimates, place)
    placed = {name: attrs.evolve(one, place=place) for name, one in statistics.items()}
    return [Asked(heading, place, placed)]


class Answered(NamedTuple):
    """One question's answers by name, at one place in a sweep; or why it has none there."""

    heading: str
    place: Place
    answers: Mapping[str, Answer]
    refusal: str = ""


def answer_all(
    estimates: Estimates, asked: Sequence[Asked], most_rows: int, holds_draws: bool
) -> list[Answered]:
    """Answer on the same draws, and withhold whatever is undetermined.

    Args:
        most_rows: The most that any table has in any group.
        holds_draws: Whether a sweep's headlines need their draws later, for differences.
    """
    pending = list(asked)
    answered = []
    while pending:
        batch = _take_batch(pending, estimates.draw_count)
        answers = _with_intervals(estimates, batch, most_rows)
        for question in batch:
            by_name = {name: answers[s] for name, s in question.statistics.items()}
            if estimates.draw_count and _is_spoiled(question, by_name):
                pending += ask_by_halves(question.heading, estimates, question.place)
                continue
            by_name |= _withheld(estimates, question, by_name)
            if question.place:
                by_name = {name: _lightened(by_name[name], holds_draws) for name in by_name}
            answered.append(Answered(question.heading, question.place, by_name, question.refusal))
    return answered


def _take_batch(pending: list[Asked], draw_count: int) -> list[Asked]:
    """Remove from the front of the list as many as can hold their draws at once."""
    numbers = 0
    count = 0
    for question in pending:
        numbers += sum(_drawn_numbers(question, draw_count))
        if count and question.place and numbers > MOST_DRAWN:
            break
        count += 1
    batch = pending[:count]
    del pending[:count]
    return batch


def _drawn_numbers(question: Asked, draw_count: int) -> Iterator[int]:
    if not draw_count:
        return
    for statistic in question.statistics.values():
        draws = min(draw_count, statistic.most_draws or draw_count)
        yield draws * sum(statistic.result.variables[name].size for name in statistic.asks)


def _with_intervals(
    estimates: Estimates, batch: Sequence[Asked], most_rows: int
) -> dict[Statistic, Answer]:
    statistics = [statistic for question in batch for statistic in question.statistics.values()]
    if not (statistics and estimates.draw_count):
        return {statistic: Answer(statistic.result) for statistic in statistics}
    try:
        answers = answer_with_intervals(estimates, statistics, estimates.draw_count, most_rows)
    except InputError as error:
        is_one_value = estimates.study.swept_values and not estimates.grid.dims
        if not (is_one_value or all(statistic.place for statistic in statistics)):
            raise
        Sampler.of(estimates, estimates.draw_count)  # Raises if no value could have intervals.
        warning = Check.failed("Draws", f"There are no intervals. {error}", kind="no intervals")
        answers = [Answer(add_warnings(statistic.result, [warning])) for statistic in statistics]
    return dict(zip(statistics, answers, strict=True))


def _is_spoiled(question: Asked, answers: Mapping[str, Answer]) -> bool:
    """Say whether a block of values has lost draws, which may be the fault of only some of them."""
    if size_of(question.place) == 1:
        return False
    records = [record(answer.result, "inputs").get("intervals") for answer in answers.values()]
    return any(intervals is None or intervals["failed_to_answer"] for intervals in records)


def _withheld(
    estimates: Estimates, question: Asked, answers: Mapping[str, Answer]
) -> dict[str, Answer]:
    if not any(step.declared.undetermined for step in estimates.steps):
        return {}
    again = partial(ask, question.heading)
    return without_undetermined(answers, question.statistics, estimates.at(question.place), again)


def _lightened(answer: Answer, holds_draws: bool) -> Answer:
    """Let go of the draws that nothing more will be made of."""
    if holds_draws and answer.draws:
        needed = layout_of(answer.result).headlines
    else:
        needed = ()
    return Answer(
        answer.result, {name: answer.draws[name] for name in needed if name in answer.draws}
    )
