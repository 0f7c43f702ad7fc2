"""The Python route to a study. Each function only writes a ``Study``, and has it run."""

from __future__ import annotations

from collections.abc import Collection, Mapping, Sequence
from typing import Any

import attrs
import pandas as pd
import xarray as xr

from stt_core.averaging.decomposition import Methods
from stt_core.coexistence.community import Community, as_of
from stt_core.coexistence.settings import Coexistence, Comparison
from stt_core.errors import InputError
from stt_core.estimation.components.estimator import Components
from stt_core.estimation.components.settings import Method, Named
from stt_core.estimation.fitting.likelihood import Likelihood, Models
from stt_core.interfaces import LocalModel, SpatialVariation
from stt_core.landscapes.settings import Order, Over
from stt_core.landscapes.simulation import Simulation
from stt_core.quantities import Time
from stt_core.result import resolve_seed, with_inputs
from stt_core.study.runner import run
from stt_core.study.specification import Averaging, Curve, Dynamics, IntervalMethod, Study
from stt_core.study.standalone import estimate_alone
from stt_core.study.steps import Step
from stt_core.tables.chains import Chains


def study_from(arguments: Mapping[str, Any], **changes: Any) -> Study:
    """Write a study from a function's arguments, each of which has the name of its key."""
    given = {**arguments, **changes}
    averaging = Averaging.among({**given, "seed": resolve_seed(given["seed"])})
    for kind in (Dynamics, Curve, Simulation, Coexistence):
        if given.get(kind.heading) is not None:
            given[kind.heading] = kind.of(given[kind.heading])
    own = attrs.fields_dict(Study).keys() - {"over", "order"}
    return Study(averaging=averaging, **{k: given[k] for k in own if given.get(k) is not None})


def _landscape_keys(arguments: Mapping[str, Any]) -> dict[str, Any]:
    """Leave out the arguments that belong to the whole study, and a redraw that was not set."""
    own = {**arguments, "redraw": arguments["redraw"] or None}
    return {name: value for name, value in own.items() if name not in ("seed", "parameters")}


def decompose(
    model: LocalModel,
    variation: SpatialVariation | pd.DataFrame,
    *,
    parameters: Mapping[str, Any] | None = None,
    draws: Chains | None = None,
    methods: Methods = None,
    intervals: int | None = None,
    level: float = 0.95,
    interval_method: IntervalMethod = "auto",
    seed: int | None = 0,
    progress: bool = True,
    scheduler: Any = None,
    by: str | Sequence[str] | None = None,
    keep_draws: bool = False,
) -> xr.Dataset:
    """Split the regional value into the mean field and a term for each variance and covariance.

    Args:
        parameters: Values that add to, or replace, the model's own. Arrays make a sweep, and
            ``{"value": 2, "se": 0.1}`` gives a standard error.
        draws: Joint draws of parameters, such as a posterior's, with a column for each; or a list
            of such tables, one for each chain.
        methods: ``quadratic``, ``exact``, ``monte-carlo`` or ``Averager`` objects. By default,
            quadratic, and exact too where the distribution is known.
        intervals: How many draws to make, of any ``Sample`` that is not ``known``, and of any
            parameters that have standard errors or draws. By default 2000 if there are such
            parameters, and else none.
        scheduler: A Dask client, or its address, to make the draws.
        by: One or more columns. The result gains a dimension for each, and with intervals the
            differences between the groups.
        keep_draws: Give each ``X`` that has an interval its draws too, as ``X_draws``.
    """
    return run(study_from(locals(), only=["result"]))["result"]


def analyse(
    *steps: Step,
    model: LocalModel | None = None,
    variation: SpatialVariation | None = None,
    parameters: Mapping[str, Any] | None = None,
    draws: Chains | None = None,
    methods: Methods = None,
    intervals: int | None = None,
    level: float = 0.95,
    interval_method: IntervalMethod = "auto",
    seed: int | None = 0,
    progress: bool = True,
    scheduler: Any = None,
    by: str | Sequence[str] | None = None,
    time: Time | None = None,
    state: str | None = None,
    dynamics: Mapping[str, Any] | None = None,
    curve: Mapping[str, Any] | None = None,
    simulation: Mapping[str, Any] | None = None,
    coexistence: Mapping[str, Any] | None = None,
    keep_draws: bool = False,
) -> dict[str, xr.Dataset]:
    """Fit the model, estimate the variation, and answer questions, with intervals that carry both.

    Returns the decomposition as ``"result"``; any ``"equilibria"``, ``"effects"``,
    ``"stability"``, ``"trajectory"``, ``"curve"``, ``"simulation"`` and ``"coexistence"``; and each
    step's own result under its name.

    Args:
        model: The model that the estimates go into. By default, the sum of the fitted models.
        variation: Variation beside any that the steps estimate. A ``Sample`` is resampled for
            intervals, unless it is ``known``.
        intervals: How many draws to make of every estimate.
        interval_method: ``bootstrap`` resamples every table. By default, a step that has draws of
            its own uses those, and the intervals span every supported candidate.
        by: Repeat it all for each value of these columns. A table without them is shared.
        time, state: The model gives this state's next value (``discrete``) or its rate of change.
        dynamics, curve, simulation, coexistence: The keys of those sections of a study file, with
            tables in place of their names. The last two also take ``over`` and ``order``.
        keep_draws: Give each ``X`` that has an interval its draws too, as ``X_draws``.
    """
    return run(study_from(locals()))


def simulate(
    model: LocalModel,
    variation: SpatialVariation | None = None,
    *,
    patches: Any = None,
    steps: int = 50,
    time_step: float = 1.0,
    initial: Mapping[str, float] | None = None,
    parameters: Mapping[str, Any] | None = None,
    retention: float | Mapping[str, float] = 0.0,
    sedentary: Collection[str] | Mapping[str, Collection[str]] = (),
    matrix: Any = None,
    kernel: Any = None,
    redraw: bool | Collection[str] = False,
    over: Over | Mapping[str, Over] = "patches",
    order: Order | Mapping[str, Order] = "drawn",
    area: float | None = None,
    terms: bool | None = None,
    keep_patches: bool = False,
    seed: int | None = 0,
    draws: Chains | None = None,
    intervals: int | None = None,
    most_draws: int = 200,
    level: float = 0.95,
    progress: bool = True,
    columns: Mapping[str, str] | None = None,
    weight: str | None = None,
    position: str | Sequence[str] = (),
    interval_method: IntervalMethod = "auto",
    by: str | Sequence[str] | None = None,
    keep_draws: bool = False,
    scheduler: Any = None,
) -> xr.Dataset:
    """Alternate local dynamics and dispersal, and measure the true transition at each step.

    The result has ``steps`` times, of which the first holds the starting values. An input ``t``
    that has no value is the time. The arguments about dispersal may each be given by state.

    Args:
        variation: For a state, its starting densities, whose pattern is also each patch's
            attractiveness to the global pool. For any other input, the environment. With a matrix,
            a kernel or as many patches as rows, row i of a table is patch i.
        patches: A number (1000), nested levels such as ``{"site": 20, "rock": 50}``, or the patches
            themselves: a ``Landscape``, a table or rasters.
        time_step: In continuous time, the time between rounds of dispersal.
        retention: The fraction that stays in its patch. With 1 there is no dispersal.
        sedentary: Processes whose output never leaves the patch, such as a seed bank.
        matrix: In place of the pool, a table of ``from``, ``to`` and ``share``, or a sparse matrix
            whose entry [i, j] is the share of patch j's dispersers that reach patch i.
        kernel: In place of the pool, a ``Kernel``.
        over: For each varying input: fixed in ``patches``, shared by all and new each step
            (``years``), or new in each patch each step (``patches and years``).
        redraw: Short for the last of those, for all inputs or for those named.
        order: ``recorded`` plays a table of years in its order.
        area: Turns on demographic stochasticity: a patch holds density × area whole individuals.
        terms: Whether to give every term and covariance. By default, unless the run is very large.
        keep_patches: Keep the last step's patches, for ``sample_patches``.
        most_draws: The most draws that intervals repeat the run on.
        columns, weight, position: Those of a ``Landscape``, if ``patches`` is a table or rasters.
        draws: This and the remaining arguments are those of ``decompose``.
    """
    arguments = dict(locals())
    settings = Simulation.among(_landscape_keys(arguments))
    study = study_from(arguments, steps=(), simulation=settings, only=["simulation"])
    return run(study)["simulation"]


def coexist(
    community: Community | LocalModel,
    variation: SpatialVariation | pd.DataFrame | None = None,
    *,
    patches: Any = None,
    comparison: Comparison = "scaled",
    most_years: int = 2400,
    seed: int | None = 0,
    species: str | Sequence[str] | Mapping[str, Sequence[str]] = (),
    initial: Mapping[str, float] | None = None,
    burn_in: float | None = None,
    years: float | None = None,
    factors: Any = (),
    responses: Mapping[str, Sequence[str]] | None = None,
    parameters: Mapping[str, Any] | None = None,
    draws: Chains | None = None,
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
    columns: Mapping[str, str] | None = None,
    weight: str | None = None,
    position: str | Sequence[str] = (),
    interval_method: IntervalMethod = "auto",
    by: str | Sequence[str] | None = None,
    keep_draws: bool = False,
    scheduler: Any = None,
    pairs: bool = False,
) -> xr.Dataset:
    """Let each species invade the others, and partition its long-run growth rate.

    Every rate and term has a Monte Carlo standard error beside it, from ten replicates.

    Args:
        community: A model with states, or a ``Community``, which brings all its own settings.
        variation: The environment, as for ``simulate``.
        patches: A number that the replicates share: 10,000, or 50,000 for a ``Community``. Each has
            all the patches of a landscape, a matrix, or a number under 1000.
        comparison: For the theory's terms, residents are ``scaled`` or ``equal``.
        species: A state of each species, whose other stages are then found; or each one's stages,
            as ``{"A": ["seed", "adult"]}``; or an index's letter. Any other states settle with the
            residents.
        pairs: Take every pair on its own, with the others absent.
        burn_in, years: The time to settle and to average over. By default, as long as the dynamics
            need, up to ``most_years`` each.
        factors: Inputs or derived quantities, or named groups of them, to partition the rate over.
        responses: Each species' E and C, as ``{"N1": ["E1", "C"]}``, for the theory's terms.
        draws: Joint draws of parameters, for intervals and the probability of each outcome.
        time_step: This and the arguments after it are those of ``simulate``.
    """
    arguments = dict(locals())
    keys = {name: value for name, value in _landscape_keys(arguments).items() if value is not None}
    if isinstance(community, Community):
        own = community.invasion_keys()
        if variation is not None or responses or len(species):
            raise InputError("A Community has its own variation, species and responses.")
        keys = own | keys | {name: own[name] for name in ("species", "responses")}
        keys["responses"] = {} if pairs else keys["responses"]
        if initial is None or isinstance(initial, Mapping):
            keys["initial"] = {**own["initial"], **(initial or {})}
        keys["redraw"] = community.redraw if redraw is None else redraw
        arguments |= {"model": community.as_model(), "variation": community.environment}
    else:
        arguments["model"] = community
        keys["species"] = species if len(species) else getattr(community, "states", ())
    study = study_from(arguments, coexistence=Coexistence.among(keys), only=["coexistence"])
    result = run(study)["coexistence"]
    if isinstance(community, Community):
        return with_inputs(as_of(result, community.fitness), **community.describe())
    return result


def components(
    table: pd.DataFrame | Mapping[str, Any],
    values: Named,
    *,
    nest: str | Sequence[str] = (),
    method: Method = "reml",
    transform: str | Mapping[str, str] | None = None,
    error: str | Mapping[str, str] | None = None,
    effort: str | None = None,
    position: str | Sequence[str] = (),
    by: str | Sequence[str] | None = None,
    occasion: str | None = None,
    strata: str | None = None,
    areas: Mapping[str, float] | None = None,
    adjust: str | Sequence[str] | Mapping[str, str | float] = (),
    trials: str | float | None = None,
    se: Mapping[str, str] | None = None,
) -> xr.Dataset:
    """Split variances and covariances among a survey's levels. See ``Components``.

    With ``by``, it does so for each value of that column, and compares their natural-scale moments.
    """
    options = {k: v for k, v in locals().items() if k not in ("table", "by")}
    estimator = Components(**options)
    return estimate_alone(Step(estimator, table), Averaging.of({"by": by}))[0]


def fit(
    models: Models,
    table: pd.DataFrame | Mapping[str, Any],
    *,
    response: str,
    by: str | Sequence[str] | None = None,
    **options: Any,
) -> xr.Dataset:
    """Fit a model, or rank candidates, for each value of any ``by``. See ``Likelihood``."""
    estimator = Likelihood(models, response, **options)
    averaging = Averaging.of({"by": by, "level": estimator.level or 0.95})
    return estimate_alone(Step(estimator, table), averaging)[0]
