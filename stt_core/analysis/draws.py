"""Answering a question on draws of an analysis's numbers.

A stage's draws are its finding's own, or else come from resampling its table.
"""

from __future__ import annotations

import warnings
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple, TypeAlias

import attrs
import numpy as np

from stt_core.analysis.designs import Design
from stt_core.analysis.pipeline import Pipeline, Scenario
from stt_core.analysis.steps import Stage
from stt_core.errors import InputError, ScaleTransitionWarning
from stt_core.interfaces import Numbers
from stt_core.quantities import Array

MOST_GROUPS = 100
"""The jackknife leaves out one unit at a time, or one of this many groups of them."""

Variable: TypeAlias = tuple[str, str]
"""A result's name among the parts of an analysis, and a variable in it."""


class Question(ABC):
    """Any function of an analysis's numbers."""

    __slots__ = ()

    @property
    @abstractmethod
    def asks(self) -> Sequence[Variable]:
        """What it answers, in order."""

    @property
    def vectorised(self) -> bool:
        """Whether it can take a batch of draws."""
        return True

    @property
    def draws_at_once(self) -> int:
        """The size of batch that suits it."""
        return 250

    @abstractmethod
    def answers(self, scenario: Scenario) -> Sequence[Array]:
        """Each variable as its result holds it, then the batch's axis. NaN where there is none.

        It may raise ``InputError``.
        """

    def __call__(self, scenario: Scenario) -> Array:
        """All the answers along one last axis, after the batch's."""
        batch = scenario.batch
        flat = [np.reshape(array, (-1, *batch)) for array in self.answers(scenario)]
        return np.concatenate(flat, dtype=float).T


class Task(NamedTuple):
    """Some of the draws; or, if a table is ``jackknifed``, some of its units to leave out."""

    start: int
    size: int
    jackknifed: int | None = None


class Answers(NamedTuple):
    """Every question's answers (draw, answer), with NaN where a draw failed.

    ``resampled`` holds them again with only the resampling varying, and all else at its estimate.
    """

    joint: Array
    resampled: Array


@attrs.frozen(eq=False)
class Drawer:
    """Carries out tasks. Each has its own random stream, so it does not matter who runs it.

    Attributes:
        drawn: For each stage, whether it uses its finding's own draws.
        designs: The tables that are resampled, by number.
        given: Every draw of the parameters that come from outside the study.
        sizes: How many answers each question has.
        streams: A number for each table whose draws must not be those of another analysis.
    """

    pipeline: Pipeline
    drawn: Sequence[bool]
    designs: Mapping[int, Design]
    given: Numbers
    questions: Sequence[Question]
    sizes: Sequence[int]
    seed: int
    streams: Mapping[int, int]

    def __call__(self, task: Task) -> Answers:
        is_draw = task.jackknifed is None
        key = [self.seed, is_draw, task.start if is_draw else 0]
        generators = dict.fromkeys(range(len(self.pipeline.stages)), np.random.default_rng(key))
        generators |= {at: np.random.default_rng([*key, n, at]) for at, n in self.streams.items()}
        counts = {table: self._counts(task, table, generators[table]) for table in self.designs}
        stages = zip(self.pipeline.stages, self.drawn, strict=True)
        width = task.size if all(drawn or one.refits_in_batches for one, drawn in stages) else 1
        batches = []
        with warnings.catch_warnings(), np.errstate(over="ignore", invalid="ignore"):
            warnings.simplefilter("ignore", ScaleTransitionWarning)
            for start in range(0, task.size, width):
                own = {table: rows[start : start + width] for table, rows in counts.items()}
                first = task.start + start
                given = {name: v[first : first + width] for name, v in self.given.items()}
                batches.append(self.answers(own, width, generators, given if is_draw else None))
        return Answers(*map(np.concatenate, zip(*batches, strict=True)))

    def _counts(self, task: Task, table: int, generator: np.random.Generator) -> Array:
        """How often each resample holds each row."""
        design = self.designs[table]
        units = design.count
        if task.jackknifed is None:
            times: Any = generator.multinomial(units, np.full(units, 1 / units), task.size)
        else:
            groups = generator.permutation(units) % MOST_GROUPS
            left_out = task.start + np.arange(task.size)[:, None]
            times = (groups != left_out) | (table != task.jackknifed)
        return np.asarray(times[:, design.codes], dtype=float)

    def answers(
        self,
        counts: Mapping[int, Array],
        count: int,
        generators: Mapping[int, np.random.Generator],
        given: Numbers | None,
    ) -> Answers:
        """The answers for one batch. With ``given`` as ``None``, only the resampling varies."""
        numbers = self._numbers(counts, count, generators, given)
        joint = resampled = self._evaluate(numbers, count, given)
        is_mixed = given is not None and self.designs and (given or any(self.drawn))
        if is_mixed and numbers is not None:
            without_draws = self._numbers(counts, count, generators, None, before=numbers)
            resampled = self._evaluate(without_draws, count, None)
        return Answers(joint, resampled)

    def _numbers(
        self,
        counts: Mapping[int, Array],
        count: int,
        generators: Mapping[int, np.random.Generator],
        given: Numbers | None,
        before: Sequence[Numbers | None] | None = None,
    ) -> list[Numbers | None] | None:
        """Each stage's numbers, or ``None`` if a refit failed. It reuses refits ``before``."""
        found: list[Numbers | None] = []
        earlier = dict(given or {})
        for at, stage in enumerate(self.pipeline.stages):
            generator = generators[stage.table]
            if self.drawn[at]:
                numbers = _draw(stage, count, generator, earlier) if given is not None else None
            elif before is not None and stage.model is None:
                numbers = before[at]
            else:
                units = self.designs[stage.table].units
                numbers = stage.refit(counts[stage.table], units, generator, earlier)
                if numbers is None:
                    return None
            if stage.is_fit and numbers:
                earlier.update(numbers)
            found.append(numbers)
        return found

    def _evaluate(
        self, numbers: Sequence[Numbers | None] | None, count: int, given: Numbers | None
    ) -> Array:
        pairs = zip(self.questions, self.sizes, strict=True)
        return np.hstack([self._ask(*pair, numbers, count, given) for pair in pairs])

    def _ask(
        self,
        question: Question,
        size: int,
        numbers: Sequence[Numbers | None] | None,
        count: int,
        given: Numbers | None,
    ) -> Array:
        """One question's answers (draw, answer), with a row of NaN for each draw that fails."""
        answers = np.full((count, size), np.nan)
        if numbers is None:
            return answers
        usable = np.ones(count, bool)
        for own in filter(None, numbers):
            for array in own.values():
                usable &= np.isfinite(array).reshape(count, -1).all(axis=1)
        findings = [stage.finding for stage in self.pipeline.stages]
        together = question.vectorised and all(one.vectorised for one in findings)
        members = np.flatnonzero(usable)
        pending: list[Any] = [members] if together and members.size else list(members)
        while pending:
            chosen = pending.pop()
            picked = [own and {k: v[chosen] for k, v in own.items()} for own in numbers]
            parameters = {name: values[chosen] for name, values in (given or {}).items()}
            try:
                scenario = self.pipeline.scenario(picked, np.shape(chosen), parameters)
                answers[chosen] = question(scenario)
            except (InputError, np.linalg.LinAlgError):
                if np.size(chosen) > 1:  # Find the draws at fault by halving.
                    pending += np.array_split(chosen, 2)
        return answers


def _draw(
    stage: Stage, count: int, generator: np.random.Generator, earlier: Mapping[str, Array]
) -> Numbers:
    drawn = stage.finding.draw(count, generator, earlier if stage.model else {})
    numbers = {name: np.asarray(value, dtype=float) for name, value in drawn.items()}
    if any(array.shape[:1] != (count,) for array in numbers.values()):
        raise InputError(
            f"The draws of {type(stage.finding).__name__} must each have a first axis of the "
            "length that is asked for."
        )
    return numbers
