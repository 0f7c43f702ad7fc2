"""The two main entry points: ``decompose`` and ``analyse``."""

from __future__ import annotations

import warnings
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import attrs
import pandas as pd
import xarray as xr

from stt_core.analysis.intervals import IntervalMethod, IntervalSettings, Uncertainty
from stt_core.analysis.known import KnownParameters, Posterior
from stt_core.analysis.pipeline import Pipeline, Plan
from stt_core.analysis.steps import Stage, Step
from stt_core.analysis.support import with_candidates, with_fit_range, with_own_values
from stt_core.analysis.terms import with_intervals
from stt_core.averaging.decomposition import Methods, choose_averagers, decomposition, pair_up
from stt_core.errors import InputError, ScaleTransitionWarning
from stt_core.estimation.components.moments import SampleMoments
from stt_core.interfaces import Averager, LocalModel, SpatialVariation
from stt_core.numerics.progress import progress_shown
from stt_core.result import add_warnings, best_method, lines, record, resolve_seed
from stt_core.variation.joint import Joint, split_up
from stt_core.variation.sample import Sample

USUAL_DRAWS = 2000


def decompose(
    model: LocalModel,
    variation: SpatialVariation | pd.DataFrame,
    *,
    parameters: Mapping[str, Any] | None = None,
    draws: pd.DataFrame | Mapping[str, Any] | None = None,
    methods: Methods = None,
    intervals: int | None = None,
    level: float = 0.95,
    interval_method: IntervalMethod = "auto",
    seed: int | None = 0,
    progress: bool = True,
    scheduler: Any = None,
) -> xr.Dataset:
    """Split the regional value into the mean field and a term for each variance and covariance.

    Args:
        parameters: Values that add to, or replace, the model's own. Arrays make a sweep, and
            ``{"value": 2, "se": 0.1}`` gives a standard error.
        draws: Joint draws of parameters, such as a posterior's, with a column for each.
        methods: ``quadratic``, ``exact``, ``monte-carlo`` or ``Averager`` objects. By default,
            quadratic, and exact too where the distribution is known.
        intervals: How many draws to make, of any ``Sample`` and of any parameters that have
            standard errors or draws. By default 2000 if there are such parameters, and else none.
        scheduler: A Dask client, or its address, to make the draws.
    """
    posterior = None
    if draws is not None and isinstance(model, LocalModel):
        posterior = Posterior.of(draws, model.inputs, parameters or {})
        parameters = {**(parameters or {}), **posterior.means}
    model, variation = pair_up(model, variation, parameters)
    seed = resolve_seed(seed)
    with progress_shown(progress):
        result = decomposition(model, variation, methods, seed)
    count = _draw_count(intervals, KnownParameters.of(model, variation.names, posterior))
    result = add_warnings(result, posterior.notes if posterior else ())
    if not count:
        return result
    settings = IntervalSettings(
        count=count,
        level=level,
        method=interval_method,
        seed=seed,
        progress=progress,
        scheduler=scheduler,
    )
    pipeline = attrs.evolve(_plan_for(model, variation), draws=draws).run()
    return _with_intervals(result, pipeline, _averagers(result, methods, pipeline, seed), settings)


def _draw_count(intervals: int | None, given: KnownParameters) -> int:
    """Someone who says how well a parameter is known wants an interval."""
    if intervals is None:
        return USUAL_DRAWS if given else 0
    return intervals


def _averagers(
    result: xr.Dataset, methods: Methods, pipeline: Pipeline, seed: int
) -> list[Averager]:
    """Those that made a result."""
    return choose_averagers(methods or list(result.method.values), pipeline.variation, seed)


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
    draws: pd.DataFrame | Mapping[str, Any] | None = None,
    methods: Methods = None,
    intervals: int | None = None,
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
            its own uses those, and the intervals span every supported candidate.
    """
    seed = resolve_seed(seed)
    plan = Plan(steps, model, [variation] if variation else [], parameters or {}, draws)
    pipeline = plan.run()
    with progress_shown(progress):
        result = decomposition(pipeline.model, pipeline.variation, methods, seed)
    averagers = _averagers(result, methods, pipeline, seed)
    best = next(one for one in averagers if one.name == best_method(result))
    result = add_warnings(result, _doubts(plan, pipeline))
    result = with_own_values(with_fit_range(result, pipeline), pipeline, best)
    settings = None
    if count := _draw_count(intervals, pipeline.given):
        settings = IntervalSettings(
            count=count,
            level=level,
            method=interval_method,
            seed=seed,
            progress=progress,
            scheduler=scheduler,
        )
        result = _with_intervals(result, pipeline, averagers, settings)
    result = _with_rivals(result, plan, pipeline, averagers, settings)
    return {"result": result, **_results_by_name(pipeline.stages)}


def _with_intervals(
    result: xr.Dataset,
    pipeline: Pipeline,
    averagers: Sequence[Averager],
    settings: IntervalSettings,
) -> xr.Dataset:
    if not pipeline.stages and not pipeline.given:
        raise InputError(
            "Intervals need some uncertainty. Give a table, --se or --draws, or drop --intervals."
        )
    return with_intervals(result, Uncertainty.of(pipeline, settings), averagers)


def _with_rivals(
    result: xr.Dataset,
    plan: Plan,
    pipeline: Pipeline,
    averagers: Sequence[Averager],
    settings: IntervalSettings | None,
) -> xr.Dataset:
    """Decompose under each other candidate that the data support."""
    rivals, notes = {}, []
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ScaleTransitionWarning)
        for name, build in plan.rivals(pipeline).items():
            try:
                rival = build()
                found = decomposition(rival.model, rival.variation, averagers)
                if settings and settings.method != "bootstrap":
                    found = _with_intervals(found, rival, averagers, settings)
            except InputError as error:
                notes.append(f"The candidate {name} fits about as well, but is left out. {error}")
            else:
                rivals[name] = found
    if rivals:
        fits = [record(stage.finding.result, "inputs") for stage in pipeline.stages]
        best = " + ".join(inputs["best"] for inputs in fits if "best" in inputs)
        result = with_candidates(result, best or "best", rivals)
    return add_warnings(result, notes)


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
    if pipeline.given.posterior:
        yield from pipeline.given.posterior.notes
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
