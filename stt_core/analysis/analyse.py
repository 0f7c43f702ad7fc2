"""The two main entry points: ``decompose`` and ``analyse``."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from pathlib import PurePath
from typing import Any

import attrs
import pandas as pd
import xarray as xr

from stt_core.analysis.bootstrap import bootstrap
from stt_core.analysis.pipeline import STATISTICS, Pipeline, table_numbers
from stt_core.analysis.steps import Design, Step
from stt_core.averaging.decomposition import Methods, choose_averagers, decomposition, pair_up
from stt_core.errors import InputError
from stt_core.estimation.components.moments import SampleMoments
from stt_core.estimation.resampling import BOUNDS, check_level
from stt_core.interfaces import Averager, LocalModel, SpatialVariation
from stt_core.result import add_warnings, lines, record, resolve_seed, to_json
from stt_core.variation.joint import Joint, split_up
from stt_core.variation.sample import Sample

FEWEST_RESAMPLES, MOST_RESAMPLES = 20, 1_000_000


def decompose(
    model: LocalModel,
    variation: SpatialVariation | pd.DataFrame,
    *,
    parameters: Mapping[str, Any] | None = None,
    methods: Methods = None,
    intervals: int = 0,
    level: float = 0.95,
    seed: int | None = 0,
    progress: bool = True,
    scheduler: Any = None,
) -> xr.Dataset:
    """Split the regional value into the mean field and a term for each variance and covariance.

    Args:
        parameters: Values that add to, or replace, the model's own. Arrays make a sweep.
        methods: ``quadratic``, ``exact``, ``monte-carlo`` or ``Averager`` objects. By default,
            quadratic, and exact too where the distribution is known.
        intervals: How many times to resample a ``Sample``. Parameters count as known; to carry
            their uncertainty as well, use ``analyse``.
        scheduler: A Dask client, or its address, to do the resampling.
    """
    model, variation = pair_up(model, variation, parameters)
    seed = resolve_seed(seed)
    result = decomposition(model, variation, methods, seed)
    if not intervals:
        return result
    parts = split_up(variation)
    steps = [
        Step(SampleMoments(part.columns, weight=part.weight), part.table, units=part.units)
        for part in parts
        if isinstance(part, Sample)
    ]
    if not steps:
        raise InputError("Intervals come from resampling data. Give a table, or drop --intervals.")
    others = [part for part in parts if not isinstance(part, Sample)]
    given = [attrs.evolve(variation, parts=others)] if isinstance(variation, Joint) else []
    rerun = _Rerun(steps, model, given, {})
    return rerun.add_intervals(result, None, methods, intervals, level, seed, progress, scheduler)


def analyse(
    *steps: Step,
    model: LocalModel | None = None,
    variation: SpatialVariation | None = None,
    parameters: Mapping[str, Any] | None = None,
    methods: Methods = None,
    intervals: int = 0,
    level: float = 0.95,
    seed: int | None = 0,
    progress: bool = True,
    scheduler: Any = None,
) -> dict[str, xr.Dataset]:
    """Fit the model, estimate the variation, and decompose, with intervals that carry both.

    Returns the decomposition as ``"result"``, and each step's own result under its name.

    Args:
        model: The model that the estimates go into. By default, the sum of the fitted models.
        variation: Variation that is known, beside any that the steps estimate.
        intervals: How many times to resample each table's units and repeat every step.
    """
    seed = resolve_seed(seed)
    rerun = _Rerun(steps, model, [variation] if variation else [], parameters or {})
    pipeline = rerun.run()
    result = decomposition(pipeline.model, pipeline.variation, methods, seed)
    parts: dict[str, xr.Dataset] = {}
    notes = []
    for step, done in zip(steps, pipeline.done, strict=True):
        found = done.estimate.result
        stem = step.name or ("fit" if done.is_fit else "variation")
        name = next(
            name
            for name in (stem, *(f"{stem} {count}" for count in range(2, len(steps) + 2)))
            if name not in (*parts, "result")
        )
        parts[name] = found
        # Warnings about candidates that lost do not bear on the result.
        inputs = record(found, "inputs")
        losers = tuple(f"{c}: " for c in inputs.get("candidates", ()) if c != inputs["best"])
        if model and losers:
            notes.append(
                f"The estimates for the best candidate, {inputs['best']}, go into the model that "
                "was given. Check that the two have the same form."
            )
        notes += [note for note in lines(found, "warnings") if not note.startswith(losers)]
    if sum(not done.is_fit for done in pipeline.done) + bool(variation) > 1:
        notes.append("Variation from separate steps is taken to be independent: no covariance.")
    result = add_warnings(result, notes)
    if intervals:
        result = rerun.add_intervals(
            result, pipeline, methods, intervals, level, seed, progress, scheduler
        )
    return {"result": result, **parts}


@attrs.frozen(eq=False)
class _Rerun:
    steps: Sequence[Step]
    model: LocalModel | None
    given: Sequence[SpatialVariation]
    parameters: Mapping[str, Any]

    def run(
        self, designs: Mapping[int, Design] | None = None, before: Pipeline | None = None
    ) -> Pipeline:
        return Pipeline.run(self.steps, self.model, self.given, self.parameters, designs, before)

    def add_intervals(
        self,
        result: xr.Dataset,
        pipeline: Pipeline | None,
        methods: Methods,
        resamples: int,
        level: float,
        seed: int,
        progress: bool,
        scheduler: Any,
    ) -> xr.Dataset:
        if not FEWEST_RESAMPLES <= resamples <= MOST_RESAMPLES or not self.steps:
            raise InputError(
                f"Intervals take data, and from {FEWEST_RESAMPLES} to {MOST_RESAMPLES:,} "
                "resamples. 2000 is a good number."
            )
        tables = list(zip(self.steps, table_numbers(self.steps), strict=True))
        designs = {
            n: Design.of([step for step, m in tables if m == n])
            for n in dict.fromkeys(n for _, n in tables)
        }
        inner = [n for s, n in tables if s.repeatable.within(designs[n].units) != s.repeatable]
        if inner or pipeline is None:
            pipeline = self.run(designs, pipeline)
        chosen: Sequence[str | Averager] | Methods = methods or list(result.method.values)
        averagers = choose_averagers(chosen, pipeline.variation, seed)
        found = bootstrap(
            pipeline, designs, averagers, resamples, check_level(level), seed, progress, scheduler
        )
        start = 0
        for name in STATISTICS:
            value = result[name]
            offsets = found.offsets[start : start + value.size].reshape(*value.shape, 2)
            ends = value.values[..., None] + offsets
            result = result.assign({f"{name}_interval": ((*value.dims, "bound"), ends)})
            start += value.size
        settings = {
            "resamples": resamples,
            "failed": found.failed,
            "level": level,
            "refitted": any(done.is_fit for done in pipeline.done),
            "units": [
                {"table": PurePath(d.source).name, "unit": d.unit, "count": d.count}
                for d in designs.values()
            ],
        }
        inputs = to_json({**record(result, "inputs"), "intervals": settings})
        result = result.assign_coords(bound=BOUNDS).assign_attrs(inputs=inputs, seed=seed)
        return add_warnings(result, _doubts(designs, inner, found.failed, resamples))


def _doubts(
    designs: Mapping[int, Design], inner: Sequence[int], failed: int, resamples: int
) -> Iterator[str]:
    if failed > resamples / 10:
        yield (
            f"{failed} of {resamples} resamples could not be refitted or averaged, and were left "
            "out. The intervals may be too narrow."
        )
    if resamples < 200:
        yield f"{resamples} resamples give only rough intervals. Use 2000 for a paper."
    for table, design in designs.items():
        if design.count < 15:
            yield (
                f"The intervals rest on only {design.count} {design.unit} units, so they are "
                "likely to be too narrow."
            )
        if table in inner:
            yield (
                f"The intervals treat each {design.unit} as independent, and so leave out any "
                f"uncertainty from the levels above it ({', '.join(design.units[:-1])})."
            )
