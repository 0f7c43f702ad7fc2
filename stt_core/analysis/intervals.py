"""Intervals by resampling a design's units: BCa (Efron 1987), widened for few units."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any, NamedTuple

import attrs
import numpy as np

from stt_core.analysis.pipeline import Pipeline
from stt_core.analysis.steps import Design
from stt_core.errors import InputError
from stt_core.estimation.intervals import corrected_interval
from stt_core.interfaces import Averager
from stt_core.numerics.parallel import each_result
from stt_core.quantities import Array

_MOST_GROUPS = 100  # The jackknife leaves out one unit at a time, or one of this many groups.


class Intervals(NamedTuple):
    """Each statistic's ends, as offsets from its estimate, and the resamples that failed."""

    offsets: Array
    failed: int


class _Task(NamedTuple):
    start: int
    size: int
    jackknifed: int | None = None  # The table, if this is part of a jackknife.


@attrs.frozen(eq=False)
class _Worker:
    """Each task has its own random stream, so results do not depend on who runs it, or when."""

    pipeline: Pipeline
    designs: Mapping[int, Design]
    averagers: Sequence[Averager]
    seed: int
    size: int

    def __call__(self, task: _Task) -> Array:
        bootstrap = task.jackknifed is None
        generator = np.random.default_rng([self.seed, bootstrap, task.start if bootstrap else 0])
        counts = {}
        for table, design in self.designs.items():
            units = design.count
            if bootstrap:
                drawn = generator.multinomial(units, np.full(units, 1 / units), task.size)
            else:
                groups = generator.permutation(units) % _MOST_GROUPS
                left_out = task.start + np.arange(task.size)[:, None]
                drawn = (groups != left_out) | (table != task.jackknifed)
            counts[table] = drawn[:, design.codes].astype(float)
        return self.pipeline.repeat(counts, self.averagers, generator, self.size)


def bootstrap(
    pipeline: Pipeline,
    designs: Mapping[int, Design],
    averagers: Sequence[Averager],
    resamples: int,
    level: float,
    seed: int,
    progress: bool,
    scheduler: Any,
) -> Intervals:
    """Resample each table's units independently, and repeat every step on them."""
    estimate = pipeline.statistics(averagers)
    rows = sum(len(design.codes) for design in designs.values())
    width = int(np.clip(2e6 / max(rows, 100 * estimate.size), 1, 50))

    def tasks(total: int, table: int | None = None) -> list[_Task]:
        return [_Task(at, min(width, total - at), table) for at in range(0, total, width)]

    every = tasks(resamples)
    for table, design in designs.items():
        every += tasks(min(design.count, _MOST_GROUPS), table)
    worker = _Worker(pipeline, designs, averagers, seed, estimate.size)
    found: dict[int | None, list[Array]] = {}
    with _progress_bar(sum(task.size for task in every), progress) as advance:
        for task, statistics in zip(every, each_result(worker, every, scheduler), strict=True):
            found.setdefault(task.jackknifed, []).append(statistics[~np.isnan(statistics[:, 0])])
            advance(task.size)
    replicates = np.concatenate(found.pop(None))
    failed = resamples - len(replicates)
    if failed > resamples / 2:
        raise InputError(
            f"{failed} of {resamples} resamples could not be refitted or averaged, which is too "
            "many for an honest interval. Simplify the model, fix a parameter, or add units."
        )
    squares, cubes, spread = (np.zeros(estimate.size) for _ in range(3))
    for table_number, parts in found.items():
        left_out = np.concatenate(parts)
        if len(left_out) > 1 and table_number is not None:
            influence = left_out.mean(axis=0) - left_out
            own = (influence**2).sum(axis=0)
            squares, cubes = squares + own, cubes + (influence**3).sum(axis=0)
            spread += own**2 / _degrees_of_freedom(influence, designs[table_number].count)
    with np.errstate(all="ignore"):
        acceleration = np.nan_to_num(cubes / (6 * squares**1.5))
        df = np.where(spread > 0, squares**2 / spread, np.inf)  # Satterthwaite, across tables.
    ends = corrected_interval(estimate, replicates, level, acceleration, df)
    return Intervals(ends - estimate[:, None], failed)


def _degrees_of_freedom(influence: Array, units: int) -> Array:
    """How well the standard error is itself known. Heavy tails mean fewer than units - 1."""
    squares = influence**2
    with np.errstate(all="ignore"):
        kurtosis = len(squares) * (squares**2).sum(axis=0) / squares.sum(axis=0) ** 2
        return np.asarray(np.fmin(units - 1, 2 * len(squares) / (kurtosis - 1)))


@contextmanager
def _progress_bar(total: int, wanted: bool) -> Iterator[Callable[[int], None]]:
    from rich.console import Console
    from rich.progress import Progress

    console = Console(stderr=True)
    shown = wanted and (console.is_terminal or console.is_jupyter)
    with Progress(console=console, transient=True, disable=not shown) as bar:
        task = bar.add_task("Resampling", total=total)
        yield lambda done: bar.advance(task, done)
