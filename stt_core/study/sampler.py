"""Repeating a study's statistics on the same draws, in blocks, here or in other processes.

``intervals.py`` calls ``Sampler.sample``, which cuts the draws into tasks. For each task, a
``Worker`` draws every step's numbers, puts them in a ``Scenario``, and calls each statistic on it.
A step's draws are its finding's own, or else come from resampling its table. Resamples are biased
and too narrow, so the sampler then has ``resampling.py`` correct them, by way of a jackknife.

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
from stt_core.numerics.parallel import run_tasks
from stt_core.numerics.progress import progress_bar, require_memory
from stt_core.quantities import Array
from stt_core.routes import format_setting
from stt_core.study.estimates import Estimates, without_scheduler
from stt_core.study.resampling import (
    JACKKNIFE_GROUPS,
    Design,
    UncertainTable,
    correct_for_resampling,
    find_uncertain_tables,
)
from stt_core.study.statistics import Statistic, count_draws_taken
from stt_core.study.steps import FittedStep

BLOCK = 250
"""The most draws that are made at once, from one random stream."""

BLOWN_UP = 1e300
"""What an infinite draw is held at while the draws are corrected, so that it counts as large."""

# One of these follows the study's seed, so that each use of random numbers has a stream of its own.
_JACKKNIFE_STREAM = 0
_STEP_STREAM = 1
_EXTERNAL_STREAM = 2
MONTE_CARLO_STREAM = 3
_PREPARATION_STREAM = 4

_MOST_COUNTS = 5e6  # Resamples times rows, in one block.
_MOST_ANSWERS = 20_000  # Draws times answers, in one batch.

StepNumbers: TypeAlias = list[Numbers | None]
"""Each step's numbers on some draws. A step that has ``None`` stays at its estimates."""


class Sampled(NamedTuple):
    """One statistic's answers at the estimates, and on the draws.

    Attributes:
        estimate: The answers at the estimates (answer,).
        draws: The answers on the draws (draw, answer), corrected for any resampling.
        draw_numbers: Which of the study's draws it took.
        shares: The means of the draws before any correction. For a yes or no, the share of yes.
        failed: How many of the draws have no answer at all.
        failed_to_answer: How many of those had every step's numbers, and yet no answer.
    """

    estimate: Array
    draws: Array
    draw_numbers: Any
    shares: Array
    failed: int
    failed_to_answer: int


class Request(NamedTuple):
    """A statistic, its answers at the estimates, and which of the study's draws it takes."""

    statistic: Statistic
    estimate: Array
    draw_numbers: Any


class Task(NamedTuple):
    """A run of the draws; or, for a jackknife, of the groups of units to leave out in turn.

    Attributes:
        jackknifed: For a jackknife, the index of its design among ``Sampler.designs``.
    """

    start: int
    size: int
    jackknifed: int | None = None

    def split(self, most: int) -> list[Task]:
        """Cut it into tasks of at most this size."""
        return [
            Task(self.start + offset, min(most, self.size - offset), self.jackknifed)
            for offset in range(0, self.size, most)
        ]


class TaskOutput(NamedTuple):
    """What comes of one task, or of several that have been joined.

    Attributes:
        answers: For each request, an array (version, draw, answer). Each draw is answered in up to
            two versions: with every source of uncertainty varying, and then with only the
            resampled tables varying. The BCa correction is worked out from the second.
        has_numbers: Flags the draws in which every step has all its numbers.
    """

    answers: list[Array]
    has_numbers: Any


@attrs.frozen(eq=False)
class Sampler:
    """The maker of a study's draws.

    Attributes:
        unadapted_estimates: The estimates, with each table of patches as a step.
        estimates: The same, with each finding adapted to its table's independent units.
        tables: Each table that adds uncertainty, by its number.
        count: How many draws it makes.
        most_rows: The most that any table has, in this group or any other.
    """

    unadapted_estimates: Estimates
    estimates: Estimates
    tables: Mapping[int, UncertainTable]
    count: int
    most_rows: int

    @classmethod
    def of(cls, estimates: Estimates, count: int, most_rows: int = 0) -> Sampler:
        """Prepare to make about ``count`` draws."""
        estimates = estimates.with_samples_as_steps
        tables, steps = find_uncertain_tables(estimates)
        if not tables and not estimates.external_parameters:
            raise InputError(
                "Intervals need some uncertainty. Give a table that is not known, a standard error "
                f"or {format_setting('draws')}, or drop {format_setting('intervals')}."
            )
        count = estimates.external_parameters.draw_count(count, alone=not tables)
        seed = estimates.study.averaging.seed
        for index, step in enumerate(steps):
            if not estimates.is_uncertain(step):
                continue
            most_rows = max(most_rows, len(step.rows))
            if not tables[step.table_number].is_resampled:
                stream = [_PREPARATION_STREAM, index, *_seed_of_rows(steps, step.table_number)]
                prepared = step.finding.prepared(count, np.random.default_rng([seed, *stream]))
                steps[index] = attrs.evolve(step, finding=prepared)
        adapted = attrs.evolve(estimates, steps=tuple(steps))
        return cls(estimates, adapted, tables, count, max(most_rows, 1))

    @property
    def designs(self) -> list[Design]:
        """Every set of units that is resampled."""
        return _resampled_designs(self.tables)

    @property
    def drawn_steps(self) -> list[tuple[FittedStep, UncertainTable]]:
        """Each step whose numbers are drawn, with its table."""
        steps = filter(self.estimates.is_uncertain, self.estimates.steps)
        return [(step, self.tables[step.table_number]) for step in steps]

    def sample(self, statistics: Sequence[Statistic]) -> list[Sampled | InputError]:
        """Take each statistic on the same draws. One that cannot be taken gets the reason."""
        outcomes: dict[Statistic, Sampled | InputError] = {}
        requests = []
        for statistic in statistics:
            try:
                with warnings.catch_warnings(action="ignore", category=ScaleTransitionWarning):
                    estimate = statistic(self.estimates.select_place(statistic.place).scenario())
            except InputError as error:
                outcomes[statistic] = error
            else:
                requests.append(Request(statistic, estimate, self._draws_taken_by(statistic)))

        if requests:
            on_draws, on_jackknives = self._run_tasks(requests)
            for index, request in enumerate(requests):
                # A jackknife has only the one version.
                jackknives = [output.answers[index][0] for output in on_jackknives]
                outcomes[request.statistic] = self._corrected(
                    request, on_draws.answers[index], jackknives, on_draws.has_numbers
                )
        return [outcomes[statistic] for statistic in statistics]

    def _draws_taken_by(self, statistic: Statistic) -> Any:
        """Spread a slow one's draws evenly, so that they reach all of a posterior's chains."""
        count = count_draws_taken(statistic, self.count)
        return np.arange(count) * self.count // count

    def _run_tasks(self, requests: Sequence[Request]) -> tuple[TaskOutput, list[TaskOutput]]:
        """Return the answers on all the draws, and those on the jackknife of each design."""
        self._require_memory(requests)
        study = self.estimates.study
        block_size = int(np.clip(_MOST_COUNTS / self.most_rows, 1, BLOCK))
        tasks = self._list_tasks(requests, block_size)
        generator = np.random.default_rng([study.averaging.seed, _EXTERNAL_STREAM])
        external_draws = self.estimates.external_parameters.draw(self.count, generator)
        estimates = without_scheduler(self.estimates)
        worker = Worker(estimates, self.tables, block_size, requests, external_draws)

        on_draws = []
        on_jackknives: list[list[TaskOutput]] = [[] for _ in self.designs]
        with progress_bar("Intervals", sum(task.size for task in tasks)) as advance:
            for task, output in zip(tasks, run_tasks(worker, tasks, study.scheduler), strict=True):
                if task.jackknifed is None:
                    on_draws.append(output)
                else:
                    on_jackknives[task.jackknifed].append(output)
                advance(task.size)
        return _join_outputs(on_draws), [_join_outputs(outputs) for outputs in on_jackknives]

    def _require_memory(self, requests: Sequence[Request]) -> None:
        """Raise InputError unless there is room for about six copies of all the draws."""
        answer_count = sum(request.estimate.size for request in requests)
        numbers = sum(request.estimate.size * len(request.draw_numbers) for request in requests)
        purpose = f"Keeping {self.count:,} draws of {answer_count:,} answers"
        require_memory(6 * numbers, purpose, "Use fewer draws, or a smaller sweep.")

    def _list_tasks(self, requests: Sequence[Request], block_size: int) -> list[Task]:
        """List the tasks for the draws, and then those for each design's jackknife."""
        # A statistic that gains from large batches gets several blocks at once, if they are small.
        blocks_per_task = 1
        if not self.designs:
            largest_batch = max(request.statistic.draws_at_once for request in requests)
            blocks_per_task = max(largest_batch // BLOCK, 1)
        tasks = Task(0, self.count).split(block_size * blocks_per_task)
        for index, design in enumerate(self.designs):
            group_count = min(design.count, JACKKNIFE_GROUPS)
            tasks += Task(0, group_count, jackknifed=index).split(block_size)
        return tasks

    def _corrected(
        self, request: Request, versions: Array, jackknives: Sequence[Array], has_numbers: Any
    ) -> Sampled | InputError:
        """Count the draws that failed, and correct the rest for any resampling.

        ``versions`` and ``has_numbers`` are as in ``TaskOutput``. Each jackknife has the answers
        (group, answer) with each group of one design's units left out.
        """
        estimate = request.estimate
        draw_numbers = request.draw_numbers
        is_lacking: Any = np.isnan(versions).any(axis=0)
        failed = 0
        if np.isfinite(estimate).any():
            failed = int(is_lacking.all(axis=1).sum())
        if failed > len(draw_numbers) / 2:
            return InputError(
                f"{failed} of {len(draw_numbers)} resamples could not be refitted or averaged, "
                "which is too many for an honest interval. Simplify the model, bound a parameter, "
                "or add units."
            )
        lacking_numbers = int(np.sum(~has_numbers[draw_numbers]))
        failed_to_answer = max(failed - lacking_numbers, 0)

        versions = np.where(is_lacking, np.nan, versions.clip(-BLOWN_UP, BLOWN_UP))
        draws = versions[0].copy()
        counts = np.maximum((~is_lacking).sum(axis=0), 1)
        shares = np.where(is_lacking.all(axis=0), np.nan, np.nansum(draws, axis=0) / counts)
        if self.designs:
            resamples = versions[-1]
            correct_for_resampling(draws, resamples, estimate, jackknives, self.designs)
        return Sampled(estimate, draws, draw_numbers, shares, failed, failed_to_answer)


@attrs.frozen(eq=False)
class Worker:
    """Carries out a sampler's tasks. It holds all that it needs, so it can go to another process.

    Attributes:
        block_size: How many draws are made at once.
        external_draws: Every draw of the parameters that no step estimates.
    """

    estimates: Estimates
    tables: Mapping[int, UncertainTable]
    block_size: int
    requests: Sequence[Request]
    external_draws: Numbers

    def __call__(self, task: Task) -> TaskOutput:
        """Draw the steps' numbers, and answer each request on them."""
        with (
            warnings.catch_warnings(action="ignore", category=ScaleTransitionWarning),
            np.errstate(over="ignore", invalid="ignore"),
        ):
            blocks = [self._draw_block(block) for block in task.split(self.block_size)]
            versions = [_join_blocks(version) for version in zip(*blocks, strict=True)]
            answers = [self._answer_versions(request, versions, task) for request in self.requests]
        has_numbers = [_has_all_numbers(numbers, task.size) for numbers in versions]
        return TaskOutput(answers, np.all(has_numbers, axis=0))

    def _external_draws_in(self, task: Task) -> Numbers:
        if task.jackknifed is not None:
            return {}
        return _select_draws(self.external_draws, slice(task.start, task.start + task.size))

    def _draw_block(self, block: Task) -> list[StepNumbers]:
        """Draw one block of each step's numbers, in one version or two.

        Only resamples need correcting. So if anything else varies too, a second version has the
        numbers with the resamples alone varying.
        """
        generators = {number: self._generator_for(number, block) for number in self.tables}
        counts = {}
        for number, table in self.tables.items():
            if table.is_resampled:
                counts[number] = self._row_counts(table, block, generators[number])
        if block.jackknifed is not None:
            return [self._step_numbers(block, generators, counts, all_vary=False)]

        first = self._step_numbers(block, generators, counts, all_vary=True)
        others_vary = self.estimates.external_parameters or len(counts) < len(self.tables)
        if not (counts and others_vary):
            return [first]
        second = self._step_numbers(block, generators, counts, all_vary=False, first_version=first)
        return [first, second]

    def _generator_for(self, table_number: int, block: Task) -> np.random.Generator:
        """Start one table's random stream. All the blocks of a jackknife get the same one."""
        if block.jackknifed is None:
            stream = [_STEP_STREAM, block.start]
        else:
            stream = [_JACKKNIFE_STREAM, 0]
        seed = self.estimates.study.averaging.seed
        rows = _seed_of_rows(self.estimates.steps, table_number)
        return np.random.default_rng([seed, *stream, table_number, *rows])

    def _row_counts(
        self, table: UncertainTable, block: Task, generator: np.random.Generator
    ) -> Array:
        """Count how often each resample, or each jackknife sample, holds each of a table's rows."""
        if block.jackknifed is None:
            return table.resample(block.size, generator)
        design = _resampled_designs(self.tables)[block.jackknifed]
        groups = range(block.start, block.start + block.size)
        return table.leave_out(design, groups, generator)

    def _step_numbers(
        self,
        block: Task,
        generators: Mapping[int, np.random.Generator],
        counts: Mapping[int, Array],
        all_vary: bool,
        first_version: StepNumbers | None = None,
    ) -> StepNumbers:
        """Get each step's numbers in turn, by its own draws or by refitting it to the resamples.

        Args:
            block: The draws to make.
            generators: The random stream of each uncertain table, by its number.
            counts: The resamples (resample, row) of each table that is resampled.
            all_vary: If not, only the resampled steps vary.
            first_version: The numbers with all varying. A refit that rests on nothing else is taken
                from those.
        """
        external_draws = self._external_draws_in(block)
        earlier_parameters = dict(external_draws) if all_vary else {}
        by_step: StepNumbers = []
        for index, step in enumerate(self.estimates.steps):
            table = step.table_number
            is_resampled = table in counts
            if not self.estimates.is_uncertain(step) or not (is_resampled or all_vary):
                numbers = None
            elif not is_resampled:
                numbers = step.draw(block.size, generators[table], earlier_parameters)
            elif first_version and not step.model and not step.depends_on(external_draws):
                numbers = first_version[index]
            else:
                units = self.tables[table].units.columns
                numbers = step.refit(counts[table], units, generators[table], earlier_parameters)
            if step.is_fit and numbers:
                earlier_parameters.update(numbers)
            by_step.append(numbers)
        return by_step

    def _answer_versions(
        self, request: Request, versions: Sequence[StepNumbers], task: Task
    ) -> Array:
        """Answer (version, draw, answer) on those of a task's draws that a request takes."""
        wanted = np.arange(task.size)
        if task.jackknifed is None:
            wanted = np.flatnonzero(np.isin(task.start + wanted, request.draw_numbers))
        answers = [self._answer(request, versions[0], self._external_draws_in(task), wanted)]
        for resamples_alone in versions[1:]:
            answers.append(self._answer(request, resamples_alone, {}, wanted))
        return np.array(answers)

    def _answer(
        self, request: Request, numbers: StepNumbers, external_draws: Numbers, wanted: Any
    ) -> Array:
        """Answer on the ``wanted`` draws (draw, answer), with a row of NaN for each that fails."""
        statistic = request.statistic
        answers = np.full((len(wanted), request.estimate.size), np.nan)
        has_numbers = _has_all_numbers(numbers, np.max(wanted, initial=0) + 1)
        rows = np.flatnonzero(has_numbers[wanted])
        takes_batches = (
            statistic.vectorised
            and all(step.finding.vectorised for step in self.estimates.steps)
            and all(array.dtype != object for array in _arrays_in(numbers))
        )
        # Each is an array of rows of the answers, or else a single row.
        pending = self._batches(request, rows, wanted[rows]) if takes_batches else list(rows)

        estimates = self.estimates.select_place(statistic.place)
        while pending:
            batch = pending.pop()
            draws = wanted[batch]
            by_step = [None if step is None else _select_draws(step, draws) for step in numbers]
            external = _select_draws(external_draws, draws)
            try:
                scenario = estimates.scenario(by_step, np.shape(batch), external)
                answers[batch] = statistic(scenario)
            except (InputError, np.linalg.LinAlgError):
                if np.size(batch) > 1:  # Find the draws at fault by halving.
                    pending += np.array_split(batch, 2)
        return answers

    def _batches(self, request: Request, rows: Any, draws: Any) -> list[Any]:
        """Cut rows into batches. Those end where blocks do, so that no task's size matters."""
        batch_size = request.statistic.draws_at_once
        if batch_size <= BLOCK:
            batch_size = int(np.clip(_MOST_ANSWERS / request.estimate.size, 1, batch_size))
        # A stretch is the whole blocks that one batch can hold, or else one block.
        stretch_size = max(batch_size // self.block_size, 1) * self.block_size
        stretch_starts = np.flatnonzero(np.diff(draws // stretch_size)) + 1
        batches = []
        for stretch in np.split(rows, stretch_starts):
            for start in range(0, len(stretch), batch_size):
                batches.append(stretch[start : start + batch_size])
        return batches


def _resampled_designs(tables: Mapping[int, UncertainTable]) -> list[Design]:
    designs = []
    for table in tables.values():
        if table.is_resampled:
            designs += table.designs
    return designs


def _seed_of_rows(steps: Sequence[FittedStep], table_number: int) -> list[int]:
    """Return part of a seed, from the conditions on rows that all the steps on one table share."""
    selections = [step.selection for step in steps if step.table_number == table_number]
    return sorted(set.intersection(*selections))


def seed_of_all_rows(steps: Sequence[FittedStep]) -> list[int]:
    """Return part of a seed, from every condition that selected the rows of any step."""
    selections = [step.selection for step in steps]
    return sorted(set().union(*selections))


def _select_draws(numbers: Numbers, draws: Any) -> Numbers:
    return {name: values[draws] for name, values in numbers.items()}


def _join_blocks(blocks: Sequence[StepNumbers]) -> StepNumbers:
    """Put the blocks of each step's numbers end to end."""
    joined: StepNumbers = []
    step_blocks: Any
    for step_blocks in zip(*blocks, strict=True):
        numbers = step_blocks[0]
        if numbers and len(step_blocks) > 1:
            numbers = {
                name: np.concatenate([block[name] for block in step_blocks]) for name in numbers
            }
        joined.append(numbers)
    return joined


def _join_outputs(outputs: Sequence[TaskOutput]) -> TaskOutput:
    """Put the draws of several tasks end to end."""
    by_request = zip(*(output.answers for output in outputs), strict=True)
    answers = [np.concatenate(by_task, axis=1) for by_task in by_request]
    return TaskOutput(answers, np.concatenate([output.has_numbers for output in outputs]))


def _arrays_in(numbers: StepNumbers) -> list[Any]:
    arrays: list[Any] = []
    for step_numbers in numbers:
        if step_numbers:
            arrays += step_numbers.values()
    return arrays


def _has_all_numbers(numbers: StepNumbers, count: int) -> Any:
    """Flag those of the first ``count`` draws in which all of every step's numbers are finite."""
    flags = np.ones(count, bool)
    for array in _arrays_in(numbers):
        draws = array[:count]
        if draws.dtype == object:
            flags &= np.array([np.isfinite(draw).all() for draw in draws])
        else:
            flags &= np.isfinite(draws).reshape(len(draws), -1).all(axis=1)
    return flags
