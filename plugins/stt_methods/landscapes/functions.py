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

    An input ``t`` that has no value is the time. The arguments about dispersal may each be given by
    state.

    Args:
        model: The dynamics within one patch. It must have states and a kind of time.
        variation: For a state, its starting densities, whose pattern is also each patch's
            attractiveness to the global pool. For any other input, the environment. With a matrix,
            a kernel or as many patches as rows, row i of a table is patch i.
        patches: A number (1000), nested levels such as ``{"site": 20, "rock": 50}``, or the patches
            themselves: a ``Landscape``, a table or rasters.
        steps: The number of times in the result, of which the first holds the starting values.
        initial: The starting mean of any state, by name, in place of its observed mean.
        time_step: In continuous time, the time between rounds of dispersal.
        retention: The fraction that stays in its patch. With 1 there is no dispersal.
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
        area: Turns on demographic stochasticity: a patch holds density × area whole individuals.
        terms: Whether to give every term and covariance. By default, unless the run is very large.
        keep_patches: Keep the last step's patches, for ``sample_patches``.
        most_draws: The most draws that intervals repeat the run on.
        parameters: Values that add to, or replace, the model's own. ``{"value": 2, "se": 0.1}``
            gives a standard error.
        draws: Joint draws of parameters, such as a posterior's, with a column for each.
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
        A result along ``time``. ``density`` is the mean over the patches, and
        ``mean_field_density`` is the run of the mean-field model. ``transition`` is the gap between
        ``regional`` and ``mean_field`` at each step, and ``contribution`` holds its terms.

    Examples:
        >>> import stt_core as stt
        >>> logistic = stt.FormulaModel(
        ...     {"growth": "N*(1 + r*(1 - N/K))"},
        ...     parameters={"r": 0.5, "K": 100},
        ...     time="discrete",
        ...     states="N",
        ... )
        >>> result = stt.simulate(logistic, stt.TwoPoint("N", mean=60, cv=0.5), steps=40, seed=1)
        >>> last = result.isel(time=-1)
        >>> round(float(last.mean_field_density)), round(float(last.density), -1)
        (100, 80.0)
    """
    arguments = dict(locals())
    settings = SimulationQuestion.among(landscape_keys(arguments))
    study = study_from_arguments(arguments, steps=(), simulation=settings, only=["simulation"])
    return execute_study(study)["simulation"]
