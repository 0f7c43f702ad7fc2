"""The Python route to an invasion analysis."""

from __future__ import annotations

from collections.abc import Collection, Mapping, Sequence
from typing import Any

import pandas as pd
import xarray as xr

from stt_core import InputError, LocalModel, SpatialVariation
from stt_core.toolkit.columns import Chains
from stt_core.toolkit.distributions import Order, Over
from stt_core.toolkit.questions import IntervalMethod, execute_study, study_from_arguments
from stt_core.toolkit.results import with_inputs
from stt_methods.coexistence.community import Community, as_of
from stt_methods.coexistence.question import CoexistenceQuestion
from stt_methods.coexistence.settings import Comparison
from stt_methods.landscapes.functions import landscape_keys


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
    neighbourhood: Mapping[str, Any] | None = None,
    sweep: Mapping[str, Any] | None = None,
) -> xr.Dataset:
    """Let each species invade the others, and partition its long-run growth rate.

    Every rate and term has a Monte Carlo standard error beside it, from ten replicates. The
    arguments about dispersal may each be given by state.

    Args:
        community: A model with states, or a ``Community``, which brings all its own settings.
        variation: The environment, as for ``simulate``.
        patches: A number that the replicates share: 10,000, or 50,000 for a ``Community``. Each has
            all the patches of a landscape, a matrix, or a number under 1000.
        species: A state of each species, whose other stages are then found; or each one's stages,
            as ``{"A": ["seed", "adult"]}``; or an index's letter, or some of its labels. Any other
            states settle with the residents. One species gets its stochastic growth rate. By
            default each state is a species.
        pairs: Take every pair on its own, with the others absent.
        initial: The mean density at which each state starts as a resident, by name.
        burn_in: The time for the residents to settle. By default, as long as the dynamics need.
        years: The time to average growth over. By default, as long as the dynamics need.
        most_years: The limit on each of ``burn_in`` and ``years``, where it is not stated.
        factors: Inputs or derived quantities, or named groups of them, to partition the rate over.
        responses: Each species' E and C, as ``{"N1": ["E1", "C"]}``, for the theory's terms.
        comparison: For the theory's terms, whether the residents' weights are ``scaled`` or
            ``equal``.
        time_step: In continuous time, the time between rounds of dispersal.
        retention: The fraction that stays in its patch. With 1 there is no dispersal. By default 0,
            or a ``Community``'s own.
        sedentary: Processes whose output never leaves the patch, such as a seed bank.
        matrix: In place of the global pool of dispersers, a table of ``from``, ``to`` and
            ``share``, or a sparse matrix whose entry [i, j] is the share of patch j's dispersers
            that reach patch i.
        kernel: In place of the pool, a ``Kernel``, by which dispersal falls with distance.
        neighbourhood: A ``Kernel`` for a derived quantity, by name. The quantity is replaced by its
            kernel-weighted mean around each patch.
        over: For each varying input: fixed in ``patches``, shared by all and new each step
            (``years``), or new in each patch each step (``patches and years``).
        redraw: Short for ``over="patches and years"``, for all inputs or for those named.
        order: ``drawn`` draws the years at random, and ``recorded`` plays a table of years in its
            order.
        columns: If ``patches`` is a table or rasters, the column for each input that has none of
            its own name.
        weight: The column of ``patches`` that holds their areas.
        position: The columns of ``patches`` that hold their coordinates, for a kernel.
        parameters: Values that add to, or replace, the model's own. ``{"value": 2, "se": 0.1}``
            gives a standard error.
        draws: Joint draws of parameters, such as a posterior's, with a column for each. They give
            intervals, and the probability of each outcome.
        intervals: How many draws to make for intervals, as for ``decompose``.
        level: The coverage of the intervals.
        interval_method: ``auto`` uses what suits the design, and ``bootstrap`` always resamples.
        keep_draws: Give each ``X`` that has an interval its draws too, as ``X_draws``.
        by: One or more columns of the data. The analysis is repeated for each group, and the result
            gains a dimension for each column.
        sweep: Values to repeat the analysis at, by name, as ``{"K": [50, 100]}``. The result gains
            a dimension for each name.
        scheduler: A Dask client, or its address, to make the draws.
        progress: Whether to show the progress of a long run.
        seed: The seed of the random draws. With None a new one is chosen, and recorded in the
            result.

    Returns:
        A result along ``invader``, with each one's ``log_growth_rate`` and whether it ``invades``.
        ``responses`` add ``theory_partition`` and ``exact_partition``, and ``factors`` add
        partitions over those factors. With ``pairs`` it is along ``resident`` too, and has each
        ``pair_outcome``.

    Examples:
        >>> import stt_core as stt
        >>> competitors = stt.FormulaModel(
        ...     {
        ...         "N1": {"growth": "R*N1/(1 + N1 + alpha*N2)"},
        ...         "N2": {"growth": "R*N2/(1 + N2 + alpha*N1)"},
        ...     },
        ...     parameters={"R": 3, "alpha": 0.5},
        ...     time="discrete",
        ... )
        >>> result = stt.coexist(competitors, seed=1)
        >>> result.log_growth_rate.values.round(3).tolist()  # Each is log(1.5).
        [0.405, 0.405]
        >>> bool(result.mutually_invasible)
        True
    """
    arguments = dict(locals())
    keys = {name: value for name, value in landscape_keys(arguments).items() if value is not None}
    if isinstance(community, Community):
        own = community.invasion_keys()
        if variation is not None or responses or len(species):
            raise InputError("A Community has its own variation, species and responses.")
        keys = own | keys | {name: own[name] for name in ("species", "responses")}
        if pairs:
            keys["responses"] = {}
        if initial is None or isinstance(initial, Mapping):
            keys["initial"] = {**own["initial"], **(initial or {})}
        keys["redraw"] = community.redraw if redraw is None else redraw
        arguments |= {"model": community.as_model(), "variation": community.environment}
    else:
        arguments["model"] = community
        keys["species"] = species if len(species) else getattr(community, "states", ())
    study = study_from_arguments(
        arguments, coexistence=CoexistenceQuestion.among(keys), only=["coexistence"]
    )
    result = execute_study(study)["coexistence"]
    if isinstance(community, Community):
        return with_inputs(as_of(result, community.fitness), **community.describe())
    return result
