"""Putting each question to a study's estimates, at every value of any sweep."""

from __future__ import annotations

import math
import warnings
from collections.abc import Iterator, Mapping
from functools import partial
from typing import NamedTuple

import attrs
import numpy as np

from stt_core.errors import InputError, ScaleTransitionWarning
from stt_core.numerics.parallel import each_result
from stt_core.numerics.progress import progress_bar, progress_shown
from stt_core.study.estimates import Estimates
from stt_core.study.looped import ask_in_a_loop
from stt_core.study.stacking import Place
from stt_core.study.statistic import Statistic
from stt_core.study.swept_values import require_small
from stt_core.study.terms import ask_terms
from stt_core.variable_roles import with_roles

TERMS = "result"
"""What the decomposition is called among a study's results."""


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
    """Put one question at each value of the sweep. It is refused only if it is refused at all."""
    if len(places := _places(heading, estimates)) == 1:
        asked = _ask_at(heading, estimates, places[0])
    else:
        # A connection to a cluster cannot itself be sent there.
        sent = attrs.evolve(estimates, study=attrs.evolve(estimates.study, scheduler=None))
        asked, work = [], partial(_ask_quietly, heading, sent)
        with progress_bar("Sweeping", len(places)) as advance:
            for own in each_result(work, places, estimates.study.scheduler):
                asked += own
                advance()
    if not any(one.statistics for one in asked):
        raise InputError(asked[0].refusal)
    return asked


def _places(heading: str, estimates: Estimates) -> list[Place]:
    """Cut the sweep into the pieces that a question takes. Keys go one value at a time."""
    sizes, keys = dict(zip(estimates.grid.dims, estimates.grid.shape, strict=True)), []
    if heading == TERMS:
        most, keys = math.inf, list(estimates.study.swept_keys)
    elif sizes:
        require_small(sizes)
        most = estimates.study.questions[heading].values_at_once(estimates)
        keys = list(sizes if most == 1 else estimates.study.swept_keys)
    if not sizes or (heading == TERMS and not keys):
        return [{}]
    whole = {dim: slice(0, size) for dim, size in sizes.items() if dim not in keys}
    return [
        {**dict(zip(keys, position, strict=True)), **block}
        for position in np.ndindex(*(sizes[key] for key in keys))
        for block in _blocks(whole, most)
    ]


def _lengths(place: Place) -> dict[str, int]:
    return {dim: at.stop - at.start for dim, at in place.items() if isinstance(at, slice)}


def _blocks(place: Place, most: float) -> Iterator[Place]:
    """Halve a place along its longest side, until no piece has more than ``most`` values."""
    if math.prod((lengths := _lengths(place)).values()) <= most:
        yield place
        return
    side = place[dim := max(lengths, key=lengths.__getitem__)]
    assert isinstance(side, slice)
    middle = (side.start + side.stop) // 2
    for half in (slice(side.start, middle), slice(middle, side.stop)):
        yield from _blocks({**place, dim: half}, most)


def _ask_quietly(heading: str, estimates: Estimates, place: Place) -> list[Asked]:
    quiet = warnings.catch_warnings(action="ignore", category=ScaleTransitionWarning)
    with quiet, progress_shown(False):
        return _ask_at(heading, estimates, place)


def _ask_at(heading: str, estimates: Estimates, place: Place) -> list[Asked]:
    try:
        statistics = ask(heading, estimates.at(place))
    except InputError as error:
        if not place:
            raise
        if heading == TERMS or (size := math.prod(_lengths(place).values())) == 1:
            return [Asked(heading, place, {}, str(error))]
        # Find the values at fault by halving.
        halves = _blocks(place, size - 1)
        return [one for half in halves for one in _ask_at(heading, estimates, half)]
    placed = {name: attrs.evolve(one, place=place) for name, one in statistics.items()}
    return [Asked(heading, place, placed)]
