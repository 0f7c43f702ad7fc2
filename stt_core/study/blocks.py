"""Drawing a study's numbers and answering on them, a block at a time, here or in another process.

Each table has its own random stream, which depends only on the seed and on which of its rows were
selected. So the draws do not depend on the questions, or on who makes them; a group gets the draws
that a separate run with ``where`` would; and groups share the draws of any table that they share.
"""

from __future__ import annotations

import warnings
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple, TypeAlias

import attrs
import numpy as np

from stt_core.errors import InputError, ScaleTransitionWarning
from stt_core.interfaces.estimator import Numbers
from stt_core.quantities import Array
from stt_core.study.estimates import Estimates
from stt_core.study.sources import Source
from stt_core.study.statistic import Statistic
from stt_core.study.steps import FittedStep
from stt_core.study.units import Design

BLOCK = 250
"""The most draws that are made at once, from one random stream."""

_MOST_ANSWERS = 20_000  # Draws times answers, in one batch.

StepNumbers: TypeAlias = list[Numbers | None]
"""Each step's numbers on some draws. A step that has ``None`` stays at its estimates."""


class Task(NamedTuple):
    """Some of the draws; or some groups of units to leave out of the design that is ``jackknifed``.

    That is a position among ``resampled_designs``.
    """

    start: int
    size: int
    jackknifed: int | None = None

    def split(self, most: int) -> list[Task]:
        """Cut it into tasks of at most this size."""
        starts = range(0, self.size, most)
        return [Task(self.start + at, min(most, self.size - at), self.jackknifed) for at in starts]


def resampled_designs(sources: Mapping[int, Source]) -> list[Design]:
    """List every set of units that is resampled."""
    return [design for s in sources.values() if s.is_resampled for design in s.designs]


def stream_of(steps: Sequence[FittedStep], table: int | None = None) -> list[int]:
    """Turn the selection of a table's rows, or of all tables' rows, into part of a seed."""
    selections = [step.selection for step in steps if table in (None, step.table)]
    return sorted(set().union(*selections) if table is None else set.intersection(*selections))


class Request(NamedTuple):
    """A statistic, its number of answers, and which of the study's draws it takes."""

    statistic: Statistic
    size: int
    draws: Any


@attrs.frozen(eq=False)
class Worker:
    """Carries out tasks.

    Attributes:
        block: How many draws are made at once.
        outside: Every draw of the parameters that come from outside the study.
    """

    estimates: Estimates
    sources: Mapping[int, Source]
    block: int
    requests: Sequence[Request]
    outside: Numbers

    def __call__(self, task: Task) -> list[Array]:
        """Give each request's answers (version, draw, answer), by the versions of ``_draw``.

        A last array in the same form flags the draws that the steps could make.
        """
        draws = task.start + np.arange(task.size)
        is_jackknife = task.jackknifed is not None
        outside = self._outside_in(task)
        with (
            warnings.catch_warnings(action="ignore", category=ScaleTransitionWarning),
            np.errstate(over="ignore", invalid="ignore"),
        ):
            blocks = [self._draw(block) for block in task.split(self.block)]
            versions = [
                [_end_to_end(step) for step in zip(*version, strict=True)]
                for version in zip(*blocks, strict=True)
            ]
            answers = []
            for request in self.requests:
                wanted = np.flatnonzero(np.isin(draws, request.draws) | is_jackknife)
                each = [
                    self._answer(request, numbers, {} if at else outside, wanted)
                    for at, numbers in enumerate(versions)
                ]
                answers.append(np.array(each))
        usable = [_usable(numbers, task.size)[:, None] for numbers in versions]
        return [*answers, np.array(usable)]

    def _outside_in(self, task: Task) -> Numbers:
        if task.jackknifed is not None:
            return {}
        return _picked(self.outside, slice(task.start, task.start + task.size))

    def _draw(self, task: Task) -> list[StepNumbers]:
        """Draw one block of each step's numbers.

        Only resamples need correcting. So if anything else varies too, a second version has the
        numbers with the resamples alone varying.
        """
        is_draw = task.jackknifed is None
        steps = self.estimates.steps
        key = [self.estimates.study.averaging.seed, is_draw, task.start if is_draw else 0]
        generators = {
            table: np.random.default_rng([*key, table, *stream_of(steps, table)])
            for table in self.sources
        }
        counts = {
            table: self._counts(source, task, generators[table])
            for table, source in self.sources.items()
            if source.is_resampled
        }
        outside = self._outside_in(task)

        def numbers_with(all_vary: bool, known: StepNumbers | None = None) -> StepNumbers:
            drawn = StepNumbers()
            earlier = dict(outside if all_vary else {})
            for at, step in enumerate(steps):
                if not self.estimates.is_uncertain(step):
                    numbers = None
                elif step.table not in counts:
                    generator = generators[step.table]
                    numbers = step.draw(task.size, generator, earlier) if all_vary else None
                elif known and not step.model and not step.depends_on(outside):
                    numbers = known[at]
                else:
                    units = self.sources[step.table].units.columns
                    numbers = step.refit(counts[step.table], units, generators[step.table], earlier)
                earlier |= numbers if step.is_fit and numbers else {}
                drawn.append(numbers)
            return drawn

        first = numbers_with(all_vary=is_draw)
        if is_draw and counts and (self.estimates.outside or len(counts) < len(self.sources)):
            return [first, numbers_with(all_vary=False, known=first)]
        return [first]

    def _counts(self, source: Source, task: Task, generator: np.random.Generator) -> Array:
        if task.jackknifed is None:
            return source.resamples(task.size, generator)
        design = resampled_designs(self.sources)[task.jackknifed]
        return source.leaving_out(design, range(task.start, task.start + task.size), generator)

    def _answer(
        self, request: Request, numbers: StepNumbers, outside: Numbers, wanted: Any
    ) -> Array:
        """Answer on the ``wanted`` draws (draw, answer), with a row of NaN for each that fails."""
        answers = np.full((len(wanted), request.size), np.nan)
        arrays = [array for step in numbers if step for array in step.values()]
        rows = np.flatnonzero(_usable(numbers, np.max(wanted, initial=0) + 1)[wanted])
        takes_batches = (
            request.statistic.vectorised
            and all(step.finding.vectorised for step in self.estimates.steps)
            and all(array.dtype != object for array in arrays)
        )
        if takes_batches:
            pending = self._batches(request, rows, wanted[rows])
        else:
            pending = list(rows)
        estimates = self.estimates.at(request.statistic.place)
        while pending:
            batch = pending.pop()
            picked = [step and _picked(step, wanted[batch]) for step in numbers]
            try:
                scenario = estimates.scenario(
                    picked, np.shape(batch), _picked(outside, wanted[batch])
                )
                answers[batch] = request.statistic(scenario)
            except (InputError, np.linalg.LinAlgError):
                if np.size(batch) > 1:  # Find the draws at fault by halving.
                    pending += np.array_split(batch, 2)
        return answers

    def _batches(self, request: Request, rows: Any, draws: Any) -> list[Any]:
        """Cut rows into batches. Those end where blocks do, so that no task's size matters."""
        most = request.statistic.draws_at_once
        if most <= BLOCK:
            most = int(np.clip(_MOST_ANSWERS / request.size, 1, most))
        stretches = draws // (max(most // self.block, 1) * self.block)
        return [
            stretch[at : at + most]
            for stretch in np.split(rows, np.flatnonzero(np.diff(stretches)) + 1)
            for at in range(0, len(stretch), most)
        ]


def _picked(numbers: Numbers, draws: Any) -> Numbers:
    return {name: values[draws] for name, values in numbers.items()}


def _end_to_end(blocks: Sequence[Any]) -> Numbers | None:
    if len(blocks) == 1 or not blocks[0]:
        return blocks[0]  # type: ignore[no-any-return]
    return {name: np.concatenate([block[name] for block in blocks]) for name in blocks[0]}


def _usable(numbers: StepNumbers, count: int) -> Any:
    """Flag those of the first ``count`` draws in which every step has all its numbers."""
    is_usable = np.ones(count, bool)
    for array in (array for step in numbers if step for array in step.values()):
        is_usable &= _is_finite(array[:count])
    return is_usable


def _is_finite(draws: Any) -> Any:
    if draws.dtype == object:
        return np.array([np.isfinite(draw).all() for draw in draws])
    return np.isfinite(draws).reshape(len(draws), -1).all(axis=1)
