"""The Python route to a simulation."""

from __future__ import annotations

from collections.abc import Collection, Mapping, Sequence
from typing import Any

import xarray as xr

from stt_core import LocalModel, SpatialVariation
from stt_core.toolkit.columns import Chains
from stt_core.toolkit.distributions import Order, Over
from stt_core.toolkit.questions import IntervalMethod, execute_study, study_from_arguments
from stt_methods.landscapes.question import SimulationQuestion


def landscape_keys(arguments: Mapping[str, Any]) -> dict[str, Any]:
    """Leave out the arguments that belong to the whole study, and a redraw that was not set."""
    own = {**arguments, "redraw": arguments["redraw"] or None}
    return {name: value for name, value in own.items() if name not in ("seed", "parameters")}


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
    neighbourhood: Mapping[str, Any] | None = None,
    sweep: Mapping[str, Any] | None = None,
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
        neighbourhood: For a derived quantity, a ``Kernel``, whose mean of it around each patch
            takes its place.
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
    settings = SimulationQuestion.among(landscape_keys(arguments))
    study = study_from_arguments(arguments, steps=(), simulation=settings, only=["simulation"])
    return execute_study(study)["simulation"]
