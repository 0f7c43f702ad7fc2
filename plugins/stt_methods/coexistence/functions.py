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

    Every rate and term has a Monte Carlo standard error beside it, from ten replicates.

    Args:
        community: A model with states, or a ``Community``, which brings all its own settings.
        variation: The environment, as for ``simulate``.
        patches: A number that the replicates share: 10,000, or 50,000 for a ``Community``. Each has
            all the patches of a landscape, a matrix, or a number under 1000.
        comparison: For the theory's terms, residents are ``scaled`` or ``equal``.
        species: A state of each species, whose other stages are then found; or each one's stages,
            as ``{"A": ["seed", "adult"]}``; or an index's letter, or some of its labels. Any other
            states settle with the residents. One species gets its stochastic growth rate.
        pairs: Take every pair on its own, with the others absent.
        burn_in, years: The time to settle and to average over. By default, as long as the dynamics
            need, up to ``most_years`` each.
        factors: Inputs or derived quantities, or named groups of them, to partition the rate over.
        responses: Each species' E and C, as ``{"N1": ["E1", "C"]}``, for the theory's terms.
        draws: Joint draws of parameters, for intervals and the probability of each outcome.
        time_step: This and the arguments after it are those of ``simulate``.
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
