"""The two main entry points: ``decompose`` and ``analyse``."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import attrs
import pandas as pd
import xarray as xr

from stt_core.analysis.intervals import IntervalMethod, IntervalSettings, Uncertainty
from stt_core.analysis.pipeline import Pipeline, Plan
from stt_core.analysis.steps import Stage, Step
from stt_core.analysis.terms import with_intervals
from stt_core.averaging.decomposition import Methods, choose_averagers, decomposition, pair_up
from stt_core.errors import InputError
from stt_core.estimation.components.moments import SampleMoments
from stt_core.interfaces import LocalModel, SpatialVariation
from stt_core.result import add_warnings, lines, record, resolve_seed
from stt_core.variation.joint import Joint, split_up
from stt_core.variation.sample import Sample


def decompose(
    model: LocalModel,
    variation: SpatialVariation | pd.DataFrame,
    *,
    parameters: Mapping[str, Any] | None = None,
    methods: Methods = None,
    intervals: int = 0,
    level: float = 0.95,
    interval_method: IntervalMethod = "auto",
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
    settings = IntervalSettings(
        count=intervals,
        level=level,
        method=interval_method,
        seed=seed,
        progress=progress,
        scheduler=scheduler,
    )
    return _with_intervals(result, _plan_for(model, variation).run(), methods, settings)


def _plan_for(model: LocalModel, variation: SpatialVariation) -> Plan:
    """Each sample as a step, and the rest of the variation as known."""
    parts = split_up(variation)
    steps = [
        Step(SampleMoments(part.columns, weight=part.weight), part.table, units=part.units)
        for part in parts
        if isinstance(part, Sample)
    ]
    others = [part for part in parts if not isinstance(part, Sample)]
    known = [attrs.evolve(variation, parts=others)] if isinstance(variation, Joint) else others
    return Plan(steps, model, known, {})


def analyse(
    *steps: Step,
    model: LocalModel | None = None,
    variation: SpatialVariation | None = None,
    parameters: Mapping[str, Any] | None = None,
    methods: Methods = None,
    intervals: int = 0,
    level: float = 0.95,
    interval_method: IntervalMethod = "auto",
    seed: int | None = 0,
    progress: bool = True,
    scheduler: Any = None,
) -> dict[str, xr.Dataset]:
    """Fit the model, estimate the variation, and decompose, with intervals that carry both.

    Returns the decomposition as ``"result"``, and each step's own result under its name.

    Args:
        model: The model that the estimates go into. By default, the sum of the fitted models.
        variation: Variation that is known, beside any that the steps estimate.
        intervals: How many draws to make of every estimate.
        interval_method: ``bootstrap`` resamples every table. By default, a step that has draws of
            its own uses those.
    """
    seed = resolve_seed(seed)
    plan = Plan(steps, model, [variation] if variation else [], parameters or {})
    pipeline = plan.run()
    result = decomposition(pipeline.model, pipeline.variation, methods, seed)
    result = add_warnings(result, _doubts(plan, pipeline))
    if intervals:
        settings = IntervalSettings(
            count=intervals,
            level=level,
            method=interval_method,
            seed=seed,
            progress=progress,
            scheduler=scheduler,
        )
        result = _with_intervals(result, pipeline, methods, settings)
    return {"result": result, **_results_by_name(pipeline.stages)}


def _with_intervals(
    result: xr.Dataset, pipeline: Pipeline, methods: Methods, settings: IntervalSettings
) -> xr.Dataset:
    if not pipeline.stages:
        raise InputError("Intervals come from resampling data. Give a table, or drop --intervals.")
    chosen: Methods = methods or list(result.method.values)
    averagers = choose_averagers(chosen, pipeline.variation, settings.seed)
    return with_intervals(result, Uncertainty.of(pipeline, settings), averagers)


def _results_by_name(stages: Sequence[Stage]) -> dict[str, xr.Dataset]:
    """Each step's own result. A name that is taken gets a number."""
    results: dict[str, xr.Dataset] = {}
    for stage in stages:
        stem = stage.step.name or ("fit" if stage.is_fit else "variation")
        name, number = stem, 1
        while name in results or name == "result":
            number += 1
            name = f"{stem} {number}"
        results[name] = stage.finding.result
    return results


def _doubts(plan: Plan, pipeline: Pipeline) -> Iterator[str]:
    """The steps' warnings that bear on the decomposition, and those about their combination."""
    for stage in pipeline.stages:
        inputs = record(stage.finding.result, "inputs")
        losers = [name for name in inputs.get("candidates", ()) if name != inputs["best"]]
        if plan.model and losers:
            yield (
                f"The estimates for the best candidate, {inputs['best']}, go into the model that "
                "was given. Check that the two have the same form."
            )
        for warning in lines(stage.finding.result, "warnings"):
            if not any(warning.startswith(f"{name}: ") for name in losers):
                yield warning
    if sum(not stage.is_fit for stage in pipeline.stages) + len(plan.known) > 1:
        yield "Variation from separate steps is taken to be independent: no covariance."
