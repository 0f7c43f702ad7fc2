"""Drawing a study's numbers, and asking questions of the draws.

A step's draws are its finding's own, or else come from resampling its table. Resamples are biased
and too narrow, so they are corrected here: BCa (Efron 1987), widened for few units. Sites and
occasions that cross are resampled independently: the pigeonhole bootstrap (Owen 2007).

Each table has its own random stream, which depends only on the seed and on which of its rows were
selected. So the draws do not depend on the questions, or on who makes them; a group gets the draws
that a separate run with ``where`` would; and groups share the draws of any table that they share.
"""

from __future__ import annotations

import warnings
from collections.abc import Iterator, Mapping, Sequence
from functools import cached_property
from pathlib import PurePath
from typing import Any, NamedTuple

import attrs
import numpy as np

from stt_core.errors import InputError, ScaleTransitionWarning
from stt_core.interfaces import Numbers
from stt_core.numerics.bootstrap import PIGEONHOLE, jackknife_correction
from stt_core.numerics.parallel import each_result
from stt_core.numerics.progress import progress_bar, require_memory
from stt_core.quantities import Array
from stt_core.study.estimates import Estimates
from stt_core.study.questions.base import Question
from stt_core.study.steps import FittedStep
from stt_core.study.units import Design, design_of, occasions_of, with_crossed_surveys_apart

_BLOCK = 250  # Draws that are made at once, from one random stream.
_MOST_COUNTS = 5e6  # Resamples times rows, in one block.
_JACKKNIFE_GROUPS = 100  # The jackknife leaves out one unit at a time, or one of this many groups.


class Sampled(NamedTuple):
    """One question's answers at the estimates (answer,), and on the draws (draw, answer).

    Attributes:
        numbers: Which of the study's draws it took.
        shares: The means of the draws before any correction. For a yes or no, the share of yes.
    """

    estimate: Array
    draws: Array
    numbers: Any
    shares: Array
    failed: int


class _Task(NamedTuple):
    """Some of the draws; or, if a table is ``jackknifed``, some of its units to leave out."""

    start: int
    size: int
    jackknifed: int | None = None


@attrs.frozen(eq=False)
class Sampler:
    """The source of each step's draws.

    Attributes:
        estimates: With each finding in the form that treats its design's units as independent.
        designs: The independent units of each table that adds uncertainty, by its number.
        resampled: The numbers of the tables that are resampled.
        crossed: For such a table, the number under which its occasions have a design too.
        rows: The most that any table has, in this group or any other.
    """

    estimates: Estimates
    designs: Mapping[int, Design]
    resampled: Sequence[int]
    crossed: Mapping[int, int]
    count: int
    rows: int

    @classmethod
    def of(cls, estimates: Estimates, count: int, rows: int = 0) -> Sampler:
        """Choose between own draws and resampling. ``rows`` is the most that any group has."""
        estimates = estimates.with_samples_as_steps()
        is_forced = estimates.study.averaging.interval_method == "bootstrap"
        steps = list(estimates.steps) if is_forced else with_crossed_surveys_apart(estimates.steps)
        designs, resampled, crossed = {}, [], {}
        uncertain = [at for at, fitted in enumerate(steps) if estimates.is_uncertain(fitted)]
        if not uncertain and not estimates.outside:
            raise InputError(
                "Intervals need some uncertainty. Give a table that is not known, --se or --draws, "
                "or drop --intervals."
            )
        for table in dict.fromkeys(steps[at].table for at in uncertain):
            indices = [at for at in uncertain if steps[at].table == table]
            designs[table], adapted = design_of([steps[at] for at in indices])
            for at, fitted in zip(indices, adapted, strict=True):
                steps[at] = fitted
            # Steps on one table are resampled together or not at all, which keeps their dependence.
            if is_forced or not all(_has_draws(fitted, designs[table]) for fitted in adapted):
                designs[table].require_enough_to_resample()
                resampled.append(table)
                if occasions := occasions_of(adapted):
                    crossed[table] = other = 2 * len(steps) + table
                    designs[other] = occasions
                    resampled.append(other)
        count = estimates.outside.draw_count(count, alone=not uncertain)
        rows = max(rows, 1, *(len(steps[at].rows) for at in uncertain))
        estimates = attrs.evolve(estimates, steps=tuple(steps))
        made = cls(estimates, designs, resampled, crossed, count, rows)
        for at in (one for one in uncertain if steps[one].table not in resampled):
            key = [estimates.study.averaging.seed, 4, at, *made.stream(steps[at].table)]
            finding = steps[at].finding.prepared(count, np.random.default_rng(key))
            steps[at] = attrs.evolve(steps[at], finding=finding)
        return attrs.evolve(made, estimates=attrs.evolve(estimates, steps=tuple(steps)))

    @property
    def block(self) -> int:
        """How many draws are made at once."""
        return int(np.clip(_MOST_COUNTS / self.rows, 1, _BLOCK))

    @cached_property
    def _uncertain(self) -> list[FittedStep]:
        return [one for one in self.estimates.steps if self.estimates.is_uncertain(one)]

    def stream(self, table: int | None = None) -> list[int]:
        """Turn the selection of a table's rows, or of all tables' rows, into part of a seed."""
        each = [one.selection for one in self.estimates.steps if table in (None, one.table)]
        return sorted(set().union(*each) if table is None else set.intersection(*each))

    def sample(self, questions: Sequence[Question]) -> list[Sampled | InputError]:
        """Answer each question on the same draws. One that cannot be answered gets the reason."""
        found: dict[Question, Sampled | InputError] = {}
        estimates, scenario = {}, self.estimates.scenario()
        for question in questions:
            try:
                with warnings.catch_warnings(action="ignore", category=ScaleTransitionWarning):
                    estimates[question] = question(scenario)
            except InputError as error:
                found[question] = error
        if estimates:
            found |= zip(
                estimates, self._sample(*zip(*estimates.items(), strict=True)), strict=True
            )
        return [found[question] for question in questions]

    def _sample(
        self, questions: Sequence[Question], estimates: Sequence[Array]
    ) -> list[Sampled | InputError]:
        study = self.estimates.study
        sizes, taken = [one.size for one in estimates], [self._taken(one) for one in questions]
        kept = sum(size * len(numbers) for size, numbers in zip(sizes, taken, strict=True))
        what = f"Keeping {self.count:,} draws of {sum(sizes):,} answers"
        require_memory(6 * kept, what, "Use fewer draws, or a smaller sweep.")
        outside = self.estimates.outside.draw(
            self.count, np.random.default_rng([study.averaging.seed, 2])
        )
        # A question that gains from large batches gets several blocks at once, if they are small.
        blocks = max(one.draws_at_once // _BLOCK for one in questions) if not self.resampled else 1
        tasks = _tasks(self.count, self.block * max(blocks, 1))
        for table in self.resampled:
            tasks += _tasks(min(self.designs[table].count, _JACKKNIFE_GROUPS), self.block, table)
        # A connection to a cluster cannot itself be sent there.
        sent = attrs.evolve(self.estimates, study=attrs.evolve(study, scheduler=None))
        worker, found = (
            _Worker(attrs.evolve(self, estimates=sent), questions, sizes, taken, outside),
            dict[int | None, Any](),
        )
        with progress_bar("Intervals", sum(task.size for task in tasks)) as advance:
            for task, own in zip(tasks, each_result(worker, tasks, study.scheduler), strict=True):
                found.setdefault(task.jackknifed, []).append(own)
                advance(task.size)
        sampled: list[Sampled | InputError] = []
        for at, estimate in enumerate(estimates):
            own = {key: np.hstack([one[at] for one in parts]) for key, parts in found.items()}
            left_out = {table: own[table][0] for table in self.resampled}
            sampled.append(self._corrected(estimate, own[None], left_out, taken[at]))
        return sampled

    def _taken(self, question: Question) -> Any:
        """Spread a slow question's draws evenly, so that they reach all of a posterior's chains."""
        count = min(self.count, question.most_draws or self.count)
        return np.arange(count) * self.count // count

    def _corrected(
        self, estimate: Array, answers: Array, left_out: Mapping[int, Array], numbers: Any
    ) -> Sampled | InputError:
        """Correct for resampling. ``answers`` has the draws, and last those of resampling alone."""
        lacking: Any = np.isnan(answers).any(axis=0)
        failed = int(lacking.all(axis=1).sum()) if np.isfinite(estimate).any() else 0
        if failed > len(numbers) / 2:
            return InputError(
                f"{failed} of {len(numbers)} resamples could not be refitted or averaged, which is "
                "too many for an honest interval. Simplify the model, bound a parameter, or add "
                "units."
            )
        # A draw that has blown up still counts as a large one.
        answers = np.where(lacking, np.nan, answers.clip(-1e300, 1e300))
        draws, counts = answers[0].copy(), np.maximum((~lacking).sum(axis=0), 1)
        shares = np.where(lacking.all(axis=0), np.nan, np.nansum(draws, axis=0) / counts)
        alike: dict[bytes, list[Any]] = {}  # Answers that the same draws lack go together.
        for at in np.flatnonzero(np.isfinite(estimate) & (counts > 1)) if left_out else ():
            alike.setdefault(lacking[:, at].tobytes(), []).append(at)
        for columns in alike.values():
            place = np.ix_(np.flatnonzero(~lacking[:, columns[0]]), np.array(columns))
            samples = [
                (rows[:, columns][np.isfinite(rows[:, columns]).all(axis=1)], self.designs[t].count)
                for t, rows in left_out.items()
            ]
            correction = jackknife_correction(estimate[columns], samples)
            draws[place] += correction.shifts(answers[-1][place])
        return Sampled(estimate, draws, numbers, shares, failed)

    def describe(self, sampled: Sampled) -> dict[str, Any]:
        """Give what a result records about its intervals."""
        sources = self.estimates.outside.describe()
        for fitted in self._uncertain:
            design, is_resampled = self.designs[fitted.table], fitted.table in self.resampled
            method = PIGEONHOLE if fitted.table in self.crossed else "bootstrap"
            sources.append(
                {
                    "of": "parameters" if fitted.is_fit else "variation",
                    "method": method if is_resampled else fitted.finding.draw_method,
                    "unit": design.unit,
                    "count": design.count,
                }
                | ({"apart": True} if fitted.table >= len(self.estimates.steps) else {})
            )
        return {
            "resamples": len(sampled.numbers),
            "failed": sampled.failed,
            "level": self.estimates.study.averaging.level,
            "seed": self.estimates.study.averaging.seed,
            "refitted": any(fitted.is_fit for fitted in self._uncertain),
            "units": [
                {"table": PurePath(design.source).name, "unit": design.unit, "count": design.count}
                for design in self.designs.values()
            ],
            "sources": sources,
        }

    def warnings(self, sampled: Sampled) -> Iterator[str]:
        """Say what may make the intervals too narrow."""
        count, failed = len(sampled.numbers), sampled.failed
        # A failed draw is most often an extreme one, so a few of them can hide a whole tail.
        if failed > count / (10 if self.resampled else 40):
            yield (
                f"{failed} of {count} resamples could not be refitted or averaged, and were left "
                "out. The intervals may be too narrow."
            )
        if count < 200:
            yield f"{count} resamples give only rough intervals. Use 2000 for a paper."
        for fitted in self._uncertain:
            is_resampled, occasion = fitted.table in self.resampled, fitted.declared.occasion
            yield from fitted.finding.doubts(resampled=is_resampled)
            is_varied = fitted.table in self.crossed or not fitted.declared.nest
            if is_resampled and occasion and not is_varied:
                yield (
                    f"Every resample has the same {occasion} labels, so the intervals leave out "
                    "the uncertainty from those, and are too narrow."
                    + " Leave out interval_method and units."
                    * bool(fitted.finding.draw_method)
                )
        for table, design in self.designs.items():
            if table in self.resampled and design.count < 15:
                yield (
                    f"The intervals rest on only {design.count} {design.unit} units, so they are "
                    "likely to be too narrow."
                )
            if design.is_inner:
                yield (
                    f"The intervals treat each {design.unit} as independent, and so leave out any "
                    f"uncertainty from the levels above it ({', '.join(design.units[:-1])})."
                )

    def numbers(self, task: _Task, outside: Numbers) -> list[list[Numbers | None]]:
        """Draw one block of each step's numbers. A step that has ``None`` stays at its estimates.

        If only some sources are resampled, a second list has the numbers with only those varying.
        """
        is_draw, seed = task.jackknifed is None, self.estimates.study.averaging.seed
        key = [seed, is_draw, task.start if is_draw else 0]
        tables = [table for table in self.designs if table not in self.crossed.values()]
        generators = {t: np.random.default_rng([*key, t, *self.stream(t)]) for t in tables}
        generators |= {other: generators[table] for table, other in self.crossed.items()}
        counts = {t: self._counts(task, t, generators[t]) for t in self.resampled}
        counts |= {table: counts[table] * counts[other] for table, other in self.crossed.items()}
        is_mixed = self.resampled and (self.estimates.outside or len(self.designs) > len(counts))
        found: list[list[Numbers | None]] = []
        for all_vary in [True, False] if is_draw and is_mixed else [is_draw]:
            own, earlier = list[Numbers | None](), dict(outside if all_vary else {})
            for at, fitted in enumerate(self.estimates.steps):
                table, numbers = fitted.table, None
                if fitted not in self._uncertain:
                    pass
                elif table not in counts:
                    numbers = (
                        fitted.draw(task.size, generators[table], earlier) if all_vary else None
                    )
                elif found and not fitted.model and not fitted.depends_on(outside):
                    numbers = found[0][at]
                else:
                    units = self.designs[table].units
                    numbers = fitted.refit(counts[table], units, generators[table], earlier)
                earlier |= numbers if fitted.is_fit and numbers else {}
                own.append(numbers)
            found.append(own)
        return found

    def _counts(self, task: _Task, table: int, generator: np.random.Generator) -> Array:
        """Count how often each resample holds each row."""
        design = self.designs[table]
        units = design.count
        if task.jackknifed is None:
            times: Any = generator.multinomial(units, np.full(units, 1 / units), task.size)
        else:
            groups = generator.permutation(units) % _JACKKNIFE_GROUPS
            left_out = task.start + np.arange(task.size)[:, None]
            times = (groups != left_out) | (table != task.jackknifed)
        return np.asarray(times[:, design.codes], dtype=float)


@attrs.frozen(eq=False)
class _Worker:
    """Carries out tasks, here or in another process.

    Attributes:
        sizes, taken: For each question, its number of answers, and the draws that it takes.
        outside: Every draw of the parameters that come from outside the study.
    """

    sampler: Sampler
    questions: Sequence[Question]
    sizes: Sequence[int]
    taken: Sequence[Any]
    outside: Numbers

    def __call__(self, task: _Task) -> list[Array]:
        """Give each question's answers (kind, draw, answer), by the kinds in ``numbers``."""
        is_draw, indices = task.jackknifed is None, task.start + np.arange(task.size)
        outside = (
            {name: values[indices] for name, values in self.outside.items()} if is_draw else {}
        )
        with (
            warnings.catch_warnings(action="ignore", category=ScaleTransitionWarning),
            np.errstate(over="ignore", invalid="ignore"),
        ):
            blocks = [
                self.sampler.numbers(
                    _Task(task.start + at, size, task.jackknifed),
                    {name: values[at : at + size] for name, values in outside.items()},
                )
                for at, size, _ in _tasks(task.size, self.sampler.block)
            ]
            kinds = [
                list(map(_joined, zip(*kind, strict=True))) for kind in zip(*blocks, strict=True)
            ]
            answers = []
            for question, size, taken in zip(self.questions, self.sizes, self.taken, strict=True):
                members = np.flatnonzero(np.isin(indices, taken) | (not is_draw))
                own = [
                    self._ask(question, size, numbers, {} if at else outside, members)
                    for at, numbers in enumerate(kinds)
                ]
                answers.append(np.array(own))
        return answers

    def _ask(
        self,
        question: Question,
        size: int,
        numbers: Sequence[Numbers | None],
        outside: Numbers,
        members: Any,
    ) -> Array:
        """Answer one question (member, answer), with a row of NaN for each draw that fails."""
        estimates, answers = self.sampler.estimates, np.full((len(members), size), np.nan)
        arrays = [array for own in numbers if own for array in own.values()]
        usable = np.ones(len(members), bool)
        for array in arrays:
            usable &= _is_finite(array)[members]
        rows = np.flatnonzero(usable)
        together = question.vectorised and all(one.finding.vectorised for one in estimates.steps)
        pending: list[Any] = list(rows)
        if together and all(array.dtype != object for array in arrays):
            most, block = int(np.clip(20_000 / size, 1, question.draws_at_once)), self.sampler.block
            most = question.draws_at_once if question.draws_at_once > _BLOCK else most
            batches = members[rows] // (most // block * block if most > block else block)
            pending = [
                own[at : at + most]
                for own in np.split(rows, np.flatnonzero(np.diff(batches)) + 1)
                for at in range(0, len(own), most)
            ]
        while pending:
            chosen = pending.pop()
            picked = [own and {k: v[members[chosen]] for k, v in own.items()} for own in numbers]
            parameters = {name: values[members[chosen]] for name, values in outside.items()}
            try:
                answers[chosen] = question(estimates.scenario(picked, np.shape(chosen), parameters))
            except (InputError, np.linalg.LinAlgError):
                if np.size(chosen) > 1:  # Find the draws at fault by halving.
                    pending += np.array_split(chosen, 2)
        return answers


def _has_draws(fitted: FittedStep, design: Design) -> bool:
    """Own draws will do only if they allow for the units that the table really has."""
    return bool(fitted.finding.draw_method) and design.is_marked_by(fitted.finding.units)


def _tasks(total: int, width: int, jackknifed: int | None = None) -> list[_Task]:
    return [_Task(at, min(width, total - at), jackknifed) for at in range(0, total, width)]


def _joined(blocks: Sequence[Any]) -> Numbers | None:
    if len(blocks) == 1 or not blocks[0]:
        return blocks[0]  # type: ignore[no-any-return]
    return {name: np.concatenate([block[name] for block in blocks]) for name in blocks[0]}


def _is_finite(draws: Any) -> Any:
    if draws.dtype == object:
        return np.array([np.isfinite(one).all() for one in draws])
    return np.isfinite(draws).reshape(len(draws), -1).all(axis=1)
