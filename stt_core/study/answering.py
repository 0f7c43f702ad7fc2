"""Giving intervals to all that was asked of one set of estimates, in batches that fit in memory."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from functools import partial
from typing import NamedTuple

from stt_core.checks import Check
from stt_core.errors import InputError
from stt_core.layouts import layout_of
from stt_core.result import add_warnings, record
from stt_core.study.asking import MOST_DRAWN, Asked, ask, ask_by_halves
from stt_core.study.estimates import Estimates
from stt_core.study.intervals import Answer, answer_with_intervals
from stt_core.study.places import Place, size_of
from stt_core.study.sampler import Sampler
from stt_core.study.statistic import Statistic
from stt_core.study.undetermined import without_undetermined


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
