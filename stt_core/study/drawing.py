"""Repeating a study's answers on the same draws, in blocks, here or in other processes.

Each table has its own random stream, which depends only on the seed and on which of its rows were
selected. So the draws do not depend on the questions, or on who makes them; a group gets the draws
that a separate run with ``where`` would; and groups share the draws of any table that they share.

A step's draws are its finding's own, or else come from resampling its table. Resamples are biased
and too narrow, so they are corrected here: BCa (Efron 1987), widened for few units.
"""

from __future__ import annotations

import warnings
from collections.abc import Iterator, Mapping, Sequence
from pathlib import PurePath
from typing import Any, NamedTuple, TypeAlias

import attrs
import numpy as np

from stt_core.checks import Check
from stt_core.errors import InputError, ScaleTransitionWarning
from stt_core.interfaces.estimator import Numbers
from stt_core.layouts import layout_of
from stt_core.numerics.bootstrap import BCA, PIGEONHOLE, jackknife_correction
from stt_core.numerics.parallel import run_tasks
from stt_core.numerics.progress import progress_bar, require_memory
from stt_core.quantities import Array
from stt_core.references import REFERENCES, cited_in
from stt_core.routes import format_setting
from stt_core.study.estimates import Estimates
from stt_core.study.resampling import JACKKNIFE_GROUPS, Design, Source, sources_of
from stt_core.study.statistics import Statistic
from stt_core.study.steps import FittedStep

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


BLOWN_UP = 1e300
"""What an infinite draw is held at while the draws are corrected, so that it counts as large."""

_MOST_COUNTS = 5e6  # Resamples times rows, in one block.
_FEW_UNITS = 15
_FEW_IN_A_STRATUM = 5


class Sampled(NamedTuple):
    """One statistic's answers at the estimates (answer,), and on the draws (draw, answer).

    Attributes:
        numbers: Which of the study's draws it took.
        shares: The means of the draws before any correction. For a yes or no, the share of yes.
        failed_to_answer: How many of the draws that ``failed`` had estimates, and yet no answer.
    """

    estimate: Array
    draws: Array
    numbers: Any
    shares: Array
    failed: int
    failed_to_answer: int


@attrs.frozen(eq=False)
class Sampler:
    """The maker of a study's draws.

    Attributes:
        given: The estimates, with each table of patches as a step.
        estimates: The same, with each finding adapted to its table's independent units.
        sources: Each table that adds uncertainty, by its number.
        most_rows: The most that any table has, in this group or any other.
    """

    given: Estimates
    estimates: Estimates
    sources: Mapping[int, Source]
    count: int
    most_rows: int

    @classmethod
    def of(cls, estimates: Estimates, count: int, most_rows: int = 0) -> Sampler:
        """Prepare to make about ``count`` draws."""
        estimates = estimates.with_samples_as_steps
        sources, steps = sources_of(estimates)
        if not sources and not estimates.outside:
            raise InputError(
                "Intervals need some uncertainty. Give a table that is not known, a standard error "
                f"or {format_setting('draws')}, or drop {format_setting('intervals')}."
            )
        count = estimates.outside.draw_count(count, alone=not sources)
        for at, step in enumerate(steps):
            if not estimates.is_uncertain(step):
                continue
            most_rows = max(most_rows, len(step.rows))
            if not sources[step.table].is_resampled:
                key = [estimates.study.averaging.seed, 4, at, *stream_of(steps, step.table)]
                prepared = step.finding.prepared(count, np.random.default_rng(key))
                steps[at] = attrs.evolve(step, finding=prepared)
        adapted = attrs.evolve(estimates, steps=tuple(steps))
        return cls(estimates, adapted, sources, count, max(most_rows, 1))

    def sample(self, statistics: Sequence[Statistic]) -> list[Sampled | InputError]:
        """Take each statistic on the same draws. One that cannot be taken gets the reason."""
        outcomes: dict[Statistic, Sampled | InputError] = {}
        at_estimates = {}
        for statistic in statistics:
            try:
                with warnings.catch_warnings(action="ignore", category=ScaleTransitionWarning):
                    scenario = self.estimates.at(statistic.place).scenario()
                    at_estimates[statistic] = statistic(scenario)
            except InputError as error:
                outcomes[statistic] = error
        requests = [
            Request(statistic, estimate.size, self._draws_taken(statistic))
            for statistic, estimate in at_estimates.items()
        ]
        if requests:
            *drawn, usable = self._answers(requests)
            is_usable = np.asarray(usable[None].all(axis=(0, 2)))
            for request, answers in zip(requests, drawn, strict=True):
                estimate = at_estimates[request.statistic]
                unusable = int(np.sum(~is_usable[request.draws]))
                outcomes[request.statistic] = self._corrected(
                    estimate, answers, request.draws, unusable
                )
        return [outcomes[statistic] for statistic in statistics]

    def _draws_taken(self, statistic: Statistic) -> Any:
        """Spread a slow one's draws evenly, so that they reach all of a posterior's chains."""
        count = min(self.count, statistic.most_draws or self.count)
        return np.arange(count) * self.count // count

    def _answers(self, requests: Sequence[Request]) -> list[dict[int | None, Array]]:
        """Give each request's answers: on the draws under ``None``, and then on each jackknife.

        The last entry is as ``Worker`` gives it.
        """
        study = self.estimates.study
        designs = resampled_designs(self.sources)
        kept = sum(request.size * len(request.draws) for request in requests)
        what = f"Keeping {self.count:,} draws of {sum(r.size for r in requests):,} answers"
        require_memory(6 * kept, what, "Use fewer draws, or a smaller sweep.")

        block = int(np.clip(_MOST_COUNTS / self.most_rows, 1, BLOCK))
        # A statistic that gains from large batches gets several blocks at once, if they are small.
        if designs:
            blocks = 1
        else:
            blocks = max(r.statistic.draws_at_once // BLOCK for r in requests)
        tasks = Task(0, self.count).split(block * max(blocks, 1))
        for at, design in enumerate(designs):
            tasks += Task(0, min(design.count, JACKKNIFE_GROUPS), jackknifed=at).split(block)

        generator = np.random.default_rng([study.averaging.seed, 2])
        outside = self.estimates.outside.draw(self.count, generator)
        # A connection to a cluster cannot itself be sent there.
        sent = attrs.evolve(self.estimates, study=attrs.evolve(study, scheduler=None))
        worker = Worker(sent, self.sources, block, requests, outside)
        done = dict[Any, Any]()
        with progress_bar("Intervals", sum(task.size for task in tasks)) as advance:
            for task, each in zip(tasks, run_tasks(worker, tasks, study.scheduler), strict=True):
                done.setdefault(task.jackknifed, []).append(each)
                advance(task.size)
        return [
            {kind: np.hstack([each[at] for each in parts]) for kind, parts in done.items()}
            for at in range(len(requests) + 1)
        ]

    def _corrected(
        self, estimate: Array, answers: Mapping[int | None, Array], numbers: Any, unusable: int
    ) -> Sampled | InputError:
        """Correct the draws for resampling, by what the resamples alone and the jackknives show."""
        is_lacking: Any = np.isnan(answers[None]).any(axis=0)
        if np.isfinite(estimate).any():
            failed = int(is_lacking.all(axis=1).sum())
        else:
            failed = 0
        if failed > len(numbers) / 2:
            return InputError(
                f"{failed} of {len(numbers)} resamples could not be refitted or averaged, which is "
                "too many for an honest interval. Simplify the model, bound a parameter, or add "
                "units."
            )
        versions = np.where(is_lacking, np.nan, answers[None].clip(-BLOWN_UP, BLOWN_UP))
        draws = versions[0].copy()
        resamples = versions[-1]
        counts = np.maximum((~is_lacking).sum(axis=0), 1)
        shares = np.where(is_lacking.all(axis=0), np.nan, np.nansum(draws, axis=0) / counts)

        designs = resampled_designs(self.sources)
        alike: dict[bytes, list[Any]] = {}  # Answers that the same draws lack go together.
        if designs:
            for at in np.flatnonzero(np.isfinite(estimate) & (counts > 1)):
                alike.setdefault(is_lacking[:, at].tobytes(), []).append(at)
        for columns in alike.values():
            jackknives = []
            for number, design in enumerate(designs):
                left_out = answers[number][0][:, columns]
                jackknives.append((left_out[np.isfinite(left_out).all(axis=1)], design.count))
            place = np.ix_(np.flatnonzero(~is_lacking[:, columns[0]]), np.array(columns))
            draws[place] += jackknife_correction(estimate[columns], jackknives).shifts(
                resamples[place]
            )
        return Sampled(estimate, draws, numbers, shares, failed, max(failed - unusable, 0))

    @property
    def drawn_steps(self) -> list[tuple[FittedStep, Source]]:
        """Each step whose numbers are drawn, with its table."""
        steps = filter(self.estimates.is_uncertain, self.estimates.steps)
        return [(step, self.sources[step.table]) for step in steps]

    def describe(self, sampled: Sampled) -> dict[str, Any]:
        """Give what a result records about its intervals."""
        described = self.estimates.outside.describe()
        averaging = self.estimates.study.averaging
        for step, source in self.drawn_steps:
            bootstrap = PIGEONHOLE if source.occasions else "bootstrap"
            described.append(
                {
                    "of": "parameters" if step.is_fit else "variation",
                    "method": bootstrap if source.is_resampled else step.finding.draw_method,
                    "unit": source.units.unit,
                    "count": source.units.count,
                }
                | ({"apart": True} if source.is_apart else {})
            )
        return {
            "resamples": len(sampled.numbers),
            "failed": sampled.failed,
            "failed_to_answer": sampled.failed_to_answer,
            "level": averaging.level,
            "seed": averaging.seed,
            "refitted": any(step.is_fit for step, _ in self.drawn_steps),
            "units": [
                {"table": PurePath(design.source).name, "unit": design.unit, "count": design.count}
                for source in self.sources.values()
                for design in source.designs
            ],
            "sources": described,
        }

    def citations(self) -> Iterator[str]:
        """Give the references for the ways in which the draws were made."""
        for step, source in self.drawn_steps:
            if source.is_resampled:
                yield from cited_in(PIGEONHOLE if source.occasions else BCA, REFERENCES)
            else:
                references = {**REFERENCES, **layout_of(step.finding.result).references}
                yield from cited_in(step.finding.draw_method, references)

    def checks_of_draws(self, sampled: Sampled) -> Iterator[Check]:
        """Warn if the draws are few, or many have failed."""
        count = len(sampled.numbers)
        failed = sampled.failed
        # A failed draw is most often an extreme one, so a few of them can hide a whole tail.
        if failed > count / (10 if resampled_designs(self.sources) else 40):
            yield (
                Check.failed(
                    "Draws",
                    f"{failed} of {count} resamples could not be refitted or averaged, and were "
                    "left out. The intervals may be too narrow.",
                    kind="failed draws",
                )
            )
        if count < 200:
            yield Check.failed(
                "Draws", f"{count} resamples give only rough intervals. Use 2000 for a paper."
            )

    def checks_of_units(self) -> Iterator[Check]:
        """Say what the intervals rest on, and what may make them too narrow."""
        yield from (Check.of(warning, "Units") for warning in self._warnings_about_units())
        for source in self.sources.values():
            units = " and ".join(f"{one.count} {one.unit} units" for one in source.designs)
            if all(step.declared.tests_units for step, its in self.drawn_steps if its is source):
                yield Check.passed("Units", f"The intervals rest on {units}.")
            else:
                said = f"The intervals rest on {units}, whose independence was not tested."
                yield Check("Units", "not checked", said)

    def _warnings_about_units(self) -> Iterator[str]:
        for step, source in self.drawn_steps:
            for warning in step.finding.doubts(resampled=source.is_resampled):
                yield self.estimates.naming(step, Check.of(warning, "Units"))
            occasion = step.declared.occasion
            if source.is_resampled and occasion and step.declared.nest and not source.occasions:
                yield (
                    f"Every resample has the same {occasion} labels, so the intervals leave out "
                    "the uncertainty from those, and are too narrow."
                    + (" Leave out interval_method and units." if step.finding.draw_method else "")
                )
        for source in self.sources.values():
            for design in source.designs:
                if source.is_resampled and design.count < _FEW_UNITS:
                    yield (
                        f"The intervals rest on only {design.count} {design.unit} units, so they "
                        "are likely to be too narrow."
                    )
                elif source.is_resampled and design.count < _FEW_IN_A_STRATUM * len(design.members):
                    yield (
                        f"The intervals rest on only {design.count} {design.unit} units in "
                        f"{len(design.members)} strata, so they are likely to be too narrow."
                    )
                if design.is_inner:
                    yield (
                        f"The intervals treat each {design.unit} as independent, and so leave out "
                        "any uncertainty from the levels above it "
                        f"({', '.join(design.columns[:-1])})."
                    )
