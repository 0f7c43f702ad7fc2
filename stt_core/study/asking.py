"""Putting each question to a study's estimates, at every value of any sweep."""

from __future__ import annotations

import math
import warnings
from collections.abc import Mapping
from functools import partial
from typing import NamedTuple

import attrs
import numpy as np

from stt_core.averaging.terms import list_terms
from stt_core.errors import InputError, ScaleTransitionWarning
from stt_core.numerics.parallel import run_tasks
from stt_core.numerics.progress import progress_bar, progress_shown
from stt_core.study.estimates import Estimates
from stt_core.study.looped import ask_in_a_loop
from stt_core.study.places import Place, blocks, halves, size_of
from stt_core.study.specification import USUAL_DRAWS
from stt_core.study.statistic import Statistic
from stt_core.study.swept_values import MOST_VALUES, require_small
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
