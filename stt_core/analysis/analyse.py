"""The two main entry points: ``decompose`` and ``analyse``."""

from __future__ import annotations

from collections.abc import Collection, Mapping, Sequence
from typing import Any

import attrs
import pandas as pd
import xarray as xr

from stt_core.analysis.answers import Answered, Parts
from stt_core.analysis.curve import Curve
from stt_core.analysis.dynamics import Dynamics
from stt_core.analysis.intervals import IntervalMethod, IntervalSettings
from stt_core.analysis.known import KnownParameters, Posterior
from stt_core.analysis.pipeline import Plan
from stt_core.analysis.steps import Step
from stt_core.analysis.study import Study, averagers_of, draw_count, settings_from, uncertainty_of
from stt_core.analysis.terms import TermsQuestion
from stt_core.averaging.decomposition import Methods, decomposition, pair_up
from stt_core.coexistence.analysis import Comparison
from stt_core.coexistence.community import Community, as_of
from stt_core.estimation.components.moments import SampleMoments
from stt_core.interfaces import LocalModel, SpatialVariation
from stt_core.landscapes.settings import Order, Over
from stt_core.numerics.progress import progress_shown
from stt_core.quantities import Time
from stt_core.result import add_warnings, resolve_seed, with_inputs
from stt_core.variation.joint import Joint
from stt_core.variation.sample import Sample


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
    by: str | None = None,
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
        by: A column of the table. The result gains a dimension of that name, and with intervals
            the differences between its groups.
    """
    if by is not None:
        paired, variation = pair_up(model, variation, parameters)
        plan = attrs.evolve(_plan_for(paired, variation), draws=draws)
        seed = resolve_seed(seed)
        study = Study(plan, methods, intervals, level, interval_method, seed, progress, scheduler)
        return study.for_each(by)["result"]
    posterior = None
    if draws is not None and isinstance(model, LocalModel):
        posterior = Posterior.of(draws, model.inputs, parameters or {})
        parameters = {**(parameters or {}), **posterior.means}
    model, variation = pair_up(model, variation, parameters)
    seed = resolve_seed(seed)
    with progress_shown(progress):
        result = decomposition(model, variation, methods, seed)
    count = draw_count(intervals, KnownParameters.of(model, variation.names, posterior))
    result = add_warnings(result, posterior.notes if posterior else ())
    if not count:
        return result
    pipeline = attrs.evolve(_plan_for(model, variation), draws=draws).run()
    settings = IntervalSettings(
        count=count,
        level=level,
        method=interval_method,
        seed=seed,
        progress=progress,
        scheduler=scheduler,
    )
    answered = Answered({"result": result})
    question = TermsQuestion(averagers_of(result, methods, pipeline, seed))
    answered.add_intervals(uncertainty_of(pipeline, settings), [question])
    return answered.results["result"]


def _plan_for(model: LocalModel, variation: SpatialVariation) -> Plan:
    """Each sample as a step, and the rest of the variation as known."""
    parts = variation.parts if isinstance(variation, Joint) else [variation]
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
    by: str | None = None,
    time: Time | None = None,
    state: str | None = None,
    dynamics: Mapping[str, Any] | None = None,
    curve: Mapping[str, Any] | None = None,
    simulation: Mapping[str, Any] | None = None,
    coexistence: Mapping[str, Any] | None = None,
) -> dict[str, xr.Dataset]:
    """Fit the model, estimate the variation, and answer questions, with intervals that carry both.

    Returns the decomposition as ``"result"``; any ``"equilibria"``, ``"effects"``,
    ``"trajectory"``, ``"curve"``, ``"simulation"`` and ``"coexistence"``; and each step's own
    result under its name.

    Args:
        model: The model that the estimates go into. By default, the sum of the fitted models.
        variation: Variation that is known, beside any that the steps estimate.
        intervals: How many draws to make of every estimate.
        interval_method: ``bootstrap`` resamples every table. By default, a step that has draws of
            its own uses those, and the intervals span every supported candidate.
        by: Repeat it all for each value of this column. A table without it is shared.
        time, state: The model gives this state's next value (``discrete``) or its rate of change.
        dynamics, curve: The keys of those sections of a study file.
        simulation, coexistence: Keyword arguments for ``simulate`` and ``coexist``.
    """
    plan = Plan(
        steps, model, [variation] if variation else [], parameters or {}, draws, time, state
    )
    study = Study(
        plan,
        methods,
        intervals,
        level,
        interval_method,
        resolve_seed(seed),
        progress,
        scheduler,
        dynamics=None if dynamics is None else settings_from(Dynamics, dynamics, "dynamics"),
        curve=None if curve is None else settings_from(Curve, curve, "curve"),
        simulation=simulation,
        coexistence=coexistence,
    )
    return Parts(study.answer(plan.run()).results if by is None else study.for_each(by))


def coexist(
    community: Community | LocalModel,
    variation: SpatialVariation | pd.DataFrame | None = None,
    *,
    patches: Any = None,
    comparison: Comparison = "scaled",
    most_years: int = 2400,
    seed: int | None = 0,
    species: Sequence[str] = (),
    initial: Mapping[str, float] | None = None,
    burn_in: float | None = None,
    years: float | None = None,
    factors: Any = (),
    responses: Mapping[str, Sequence[str]] | None = None,
    parameters: Mapping[str, Any] | None = None,
    draws: pd.DataFrame | Mapping[str, Any] | None = None,
    intervals: int | None = None,
    level: float = 0.95,
    progress: bool = True,
    time_step: float = 1.0,
    retention: float | Mapping[str, float] | None = None,
    sedentary: Collection[str] | Mapping[str, Collection[str]] | None = None,
    matrix: Any = None,
    kernel: Any = None,
    redraw: bool | Collection[str] | None = None,
    over: Over | Mapping[str, Over] = "patches",
    order: Order | Mapping[str, Order] = "drawn",
) -> xr.Dataset:
    """Let each species invade the others, and partition its long-run growth rate.

    Every rate and term has a Monte Carlo standard error beside it, from ten independent worlds.

    Args:
        community: A model with states, or a ``Community``, which brings all its own settings.
        variation: The environment, as for ``simulate``.
        patches: A number that the ten worlds share: 10,000, or 50,000 for a ``Community``. Each has
            all the patches of a landscape, a matrix, or a number under 1000.
        comparison: For the theory's terms, residents are ``scaled`` or ``equal``.
        species: The states that invade. Any others settle with the residents.
        burn_in, years: The time to settle and to average over. By default, as long as the dynamics
            need, up to ``most_years`` each.
        factors: Inputs or derived quantities, or named groups of them, to partition the rate over.
        responses: Each species' E and C, as ``{"N1": ["E1", "C"]}``, for the theory's terms.
        draws: Joint draws of parameters, for intervals and the probability of each outcome.
        time_step: This and the arguments after it are those of ``simulate``.
    """
    options: dict[str, Any] = {
        "comparison": comparison,
        "most_years": most_years,
        "patches": patches,
    }
    options |= {"burn_in": burn_in, "years": years, "factors": factors, "time_step": time_step}
    options |= {"matrix": matrix, "kernel": kernel, "over": over, "order": order}
    moving = {"retention": retention, "sedentary": sedentary, "redraw": redraw}
    options |= {key: value for key, value in moving.items() if value is not None}
    if isinstance(community, Community):
        members = {one.density: (name, one) for name, one in community.species.items()}
        model, variation = community.as_model(), community.environment
        options = (
            community.setting()
            | options
            | {
                "species": list(members),
                "patches": 50_000 if patches is None else patches,
                "responses": {
                    key: (one.environment, one.competition) for key, (_, one) in members.items()
                },
                "called": {key: name for key, (name, _) in members.items()},
                "niches": False,
            }
        )
    else:
        model = community
        options |= {"species": species or model.states, "responses": responses or {}}
    if initial is not None:
        options["initial"] = {**options.get("initial", {}), **initial}
    known = [] if variation is None else [pair_up(model, variation, None)[1]]
    plan = Plan([], model, known, parameters or {}, draws)
    study = Study(
        plan,
        None,
        intervals,
        level,
        "auto",
        resolve_seed(seed),
        progress,
        None,
        coexistence=options,
    )
    result = study.answer(plan.run()).results["coexistence"]
    if isinstance(community, Community):
        return with_inputs(as_of(result, community.fitness), **community.describe())
    return result
