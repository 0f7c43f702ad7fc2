"""Answering a study's questions on the same draws, and saying how those draws were made.

A step's draws are its finding's own, or else come from resampling its table. Resamples are biased
and too narrow, so they are corrected here: BCa (Efron 1987), widened for few units.
"""

from __future__ import annotations

import warnings
from collections.abc import Iterator, Mapping, Sequence
from pathlib import PurePath
from typing import Any, NamedTuple

import attrs
import numpy as np

from stt_core.checks import Check
from stt_core.errors import InputError, ScaleTransitionWarning
from stt_core.layouts import layout_of
from stt_core.numerics.bootstrap import BCA, PIGEONHOLE, jackknife_correction
from stt_core.numerics.parallel import run_tasks
from stt_core.numerics.progress import progress_bar, require_memory
from stt_core.quantities import Array
from stt_core.references import REFERENCES, cited_in
from stt_core.routes import format_setting
from stt_core.study.blocks import BLOCK, Request, Task, Worker, resampled_designs, stream_of
from stt_core.study.estimates import Estimates
from stt_core.study.sources import JACKKNIFE_GROUPS, Source, sources_of
from stt_core.study.statistic import Statistic
from stt_core.study.steps import FittedStep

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
