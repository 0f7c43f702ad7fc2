"""An interval for the answer to any question, from draws of the numbers that it rests on.

Draws that a finding makes itself are used as they are. Resamples are biased and too narrow, so they
are first corrected: BCa (Efron 1987), widened for few units.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from pathlib import PurePath
from typing import Any, Literal, NamedTuple

import attrs
import numpy as np

from stt_core.analysis.designs import Design, design_of
from stt_core.analysis.draws import MOST_GROUPS, Answers, Drawer, Question, Task
from stt_core.analysis.pipeline import Pipeline
from stt_core.analysis.steps import Stage
from stt_core.errors import InputError
from stt_core.numerics.bootstrap import jackknife_correction
from stt_core.numerics.parallel import each_result
from stt_core.numerics.progress import progress_bar, require_memory
from stt_core.quantities import Array, check_level, one_of

FEWEST_DRAWS, MOST_DRAWS = 20, 1_000_000

IntervalMethod = Literal["auto", "bootstrap"]


@attrs.frozen(kw_only=True)
class IntervalSettings:
    """How many draws to make, and how.

    Attributes:
        streams: Among groups, a number for each table that is this group's own. The draws from
            any other table are the same in every group.
    """

    count: int
    level: float = attrs.field(converter=check_level)
    method: IntervalMethod = attrs.field(validator=one_of("interval method", IntervalMethod))
    seed: int
    progress: bool
    scheduler: Any
    streams: Mapping[int, int] = attrs.field(factory=dict)

    def __attrs_post_init__(self) -> None:
        if not FEWEST_DRAWS <= self.count <= MOST_DRAWS:
            raise InputError(
                f"Intervals take from {FEWEST_DRAWS} to {MOST_DRAWS:,} resamples or draws. 2000 "
                "is a good number."
            )


class Intervals(NamedTuple):
    """Each answer's ends (answer, bound) and draws (draw, answer), as offsets from its estimate.

    An answer that some draws lack, such as an equilibrium, has the interval of those that have it.
    ``means`` are of the draws as they were made, which for a yes or no is the share of yes.
    """

    estimate: Array
    ends: Array
    draws: Array
    means: Array
    failed: int


@attrs.frozen(eq=False)
class Uncertainty:
    """Where each stage's draws come from.

    Attributes:
        pipeline: With each finding in the form that treats its design's units as independent.
        drawn: For each stage, whether it uses its finding's own draws.
    """

    pipeline: Pipeline
    designs: Mapping[int, Design]
    drawn: tuple[bool, ...]
    settings: IntervalSettings

    @classmethod
    def of(cls, pipeline: Pipeline, settings: IntervalSettings) -> Uncertainty:
        """Choose, for each stage, between its own draws and resampling."""
        designs, stages = {}, list(pipeline.stages)
        for table in dict.fromkeys(stage.table for stage in stages):
            places = [at for at, stage in enumerate(stages) if stage.table == table]
            designs[table], adapted = design_of([stages[at] for at in places])
            for at, stage in zip(places, adapted, strict=True):
                stages[at] = stage
        # Stages on one table are resampled together or not at all, which keeps their dependence.
        lacking = {s.table for s in stages if not _has_draws(s, designs[s.table], settings)}
        drawn = tuple(stage.table not in lacking for stage in stages)
        count = pipeline.given.draw_count(settings.count, alone=not stages)
        settings = attrs.evolve(settings, count=count)
        return cls(attrs.evolve(pipeline, stages=tuple(stages)), designs, drawn, settings)

    @property
    def resampled(self) -> dict[int, Design]:
        """The designs of the tables that are resampled."""
        stages = zip(self.pipeline.stages, self.drawn, strict=True)
        tables = {stage.table for stage, drawn in stages if not drawn}
        return {table: design for table, design in self.designs.items() if table in tables}

    def intervals(self, *questions: Question) -> list[Intervals]:
        """Answer each question on the same draws."""
        for design in self.resampled.values():
            design.require_enough_to_resample()
        estimates = [question(self.pipeline.scenario()) for question in questions]
        answers, left_out = self._answer_all(questions, [one.size for one in estimates])
        found, start = [], 0
        for estimate in estimates:
            own = slice(start, start := start + estimate.size)
            jackknife = {table: rows[:, own] for table, rows in left_out.items()}
            found.append(
                self._summed_up(estimate, Answers(*(a[:, own] for a in answers)), jackknife)
            )
        return found

    def _summed_up(
        self, estimate: Array, answers: Answers, left_out: Mapping[int, Array]
    ) -> Intervals:
        settings, lacking = self.settings, np.isnan(answers.joint) | np.isnan(answers.resampled)
        failed = int(lacking.all(axis=1).sum())
        if failed > settings.count / 2:
            raise InputError(
                f"{failed} of {settings.count} resamples could not be refitted or averaged, which "
                "is too many for an honest interval. Simplify the model, bound a parameter, or add "
                "units."
            )
        ends, means = np.full((estimate.size, 2), np.nan), np.full(estimate.size, np.nan)
        draws = np.full(lacking.shape, np.nan)
        # Answers that the same draws lack are worked out together.
        alike: dict[bytes, list[int]] = {}
        for at in np.flatnonzero(np.isfinite(estimate)).tolist():
            alike.setdefault(lacking[:, at].tobytes(), []).append(at)
        for columns in alike.values():
            place = np.ix_(np.flatnonzero(~lacking[:, columns[0]]), np.array(columns))
            if len(place[0]) >= FEWEST_DRAWS / 2:
                # A draw that has blown up still counts as a large one.
                own = Answers(*(np.clip(one[place], -1e300, 1e300) for one in answers))
                jackknife = {table: rows[:, columns] for table, rows in left_out.items()}
                ends[columns], draws[place] = self._corrected(estimate[columns], own, jackknife)
                means[columns] = own.joint.mean(axis=0)
        return Intervals(estimate, ends - estimate[:, None], draws - estimate, means, failed)

    def _corrected(
        self, estimate: Array, answers: Answers, left_out: Mapping[int, Array]
    ) -> tuple[Array, Array]:
        """The ends and the draws, once any resampling is corrected."""
        tails = np.array([1 - self.settings.level, 1 + self.settings.level]) / 2
        if not self.resampled:
            return np.quantile(answers.joint, tails, axis=0).T, answers.joint
        samples = [
            (rows[~np.isnan(rows).any(axis=1)], self.designs[table].count)
            for table, rows in left_out.items()
        ]
        correction = jackknife_correction(estimate, samples)
        draws = answers.joint + correction.shifts(answers.resampled)
        if any(self.drawn) or self.pipeline.given:
            return np.quantile(draws, tails, axis=0).T, draws
        return correction.quantiles(answers.resampled, tails), draws

    def _answer_all(
        self, questions: Sequence[Question], sizes: Sequence[int]
    ) -> tuple[Answers, dict[int, Array]]:
        """The answers on the draws, and on each resampled table with a unit left out in turn."""
        settings, resampled = self.settings, self.resampled
        require_memory(
            6 * settings.count * sum(sizes),
            f"Keeping {settings.count:,} draws of {sum(sizes):,} answers",
            "Use fewer draws, or a smaller sweep.",
        )
        rows = sum(len(design.codes) for design in self.designs.values())
        most = 50 if resampled else min(question.draws_at_once for question in questions)
        width = int(np.clip(2e6 / max(rows, 100 * sizes[0] if most <= 250 else 1), 1, most))
        width = 50 if settings.streams else width  # Groups share draws task by task.
        tasks = _tasks(settings.count, width)
        for table, design in resampled.items():
            tasks += _tasks(min(design.count, MOST_GROUPS), width, table)
        given = self.pipeline.given.draw(settings.count, np.random.default_rng([settings.seed, 2]))
        drawer = Drawer(
            self.pipeline,
            self.drawn,
            resampled,
            given,
            questions,
            sizes,
            settings.seed,
            settings.streams,
        )
        found: dict[int | None, list[Answers]] = {}
        total = sum(task.size for task in tasks)
        with progress_bar("Intervals", total, settings.progress) as advance:
            results = each_result(drawer, tasks, settings.scheduler)
            for task, answers in zip(tasks, results, strict=True):
                found.setdefault(task.jackknifed, []).append(answers)
                advance(task.size)
        left_out = {table: _joined(found[table]).joint for table in resampled}
        return _joined(found[None]), left_out

    def describe(self, failed: int) -> dict[str, Any]:
        """What a result records about its intervals."""
        stages = zip(self.pipeline.stages, self.drawn, strict=True)
        return {
            "resamples": self.settings.count,
            "failed": failed,
            "level": self.settings.level,
            "refitted": any(stage.is_fit for stage in self.pipeline.stages),
            "units": [
                {"table": PurePath(design.source).name, "unit": design.unit, "count": design.count}
                for design in self.designs.values()
            ],
            "sources": [*self.pipeline.given.describe(), *(self._source(*pair) for pair in stages)],
        }

    def _source(self, stage: Stage, drawn: bool) -> dict[str, Any]:
        design = self.designs[stage.table]
        return {
            "of": "parameters" if stage.is_fit else "variation",
            "method": stage.finding.draw_method if drawn else "bootstrap",
            "unit": design.unit,
            "count": design.count,
        }

    def doubts(self, failed: int) -> Iterator[str]:
        """What may make the intervals too narrow."""
        count = self.settings.count
        # A failed draw is most often an extreme one, so a few of them can hide a whole tail.
        if failed > count / (10 if self.resampled else 40):
            yield (
                f"{failed} of {count} resamples could not be refitted or averaged, and were left "
                "out. The intervals may be too narrow."
            )
        if count < 200:
            yield f"{count} resamples give only rough intervals. Use 2000 for a paper."
        for stage, drawn in zip(self.pipeline.stages, self.drawn, strict=True):
            yield from stage.finding.doubts(resampled=not drawn)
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


def _has_draws(stage: Stage, design: Design, settings: IntervalSettings) -> bool:
    """Own draws will do only if they allow for the units that the table really has."""
    allows_for_units = design.is_marked_by(stage.finding.units)
    return settings.method != "bootstrap" and bool(stage.finding.draw_method) and allows_for_units


def _tasks(total: int, width: int, jackknifed: int | None = None) -> list[Task]:
    return [Task(at, min(width, total - at), jackknifed) for at in range(0, total, width)]


def _joined(parts: Sequence[Answers]) -> Answers:
    return Answers(*map(np.concatenate, zip(*parts, strict=True)))
