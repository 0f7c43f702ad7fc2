"""Running the regional models forward, alone or beside simulated patches."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import attrs
import numpy as np
import xarray as xr

from stt_core import make_result
from stt_core.toolkit.distributions import Array
from stt_core.toolkit.questions import Scenario, as_integer
from stt_core.toolkit.results import (
    add_warnings,
    best_method,
    resolve_seed,
    warnings_of,
    with_inputs,
)
from stt_methods.dynamics.regional import RegionalModel
from stt_methods.dynamics.settings import Dynamics
from stt_methods.dynamics.statistics.regional import RegionalStatistic
from stt_methods.dynamics.trajectories import advance, along_states, regional_paths, starting_means
from stt_methods.landscapes.limits import check_steps
from stt_methods.landscapes.simulation import Simulation, simulation_result

_FAR = 0.25  # Of the gap between the patches and the mean field.


def trajectory(
    regional: RegionalModel,
    steps: int,
    *,
    time_step: float = 1.0,
    initial: Mapping[str, float] | None = None,
    patches: int | None = None,
    seed: int | None = 0,
) -> xr.Dataset:
    """Run the mean-field, quadratic and exact models side by side, with the terms at each step.

    Args:
        regional: The local model with its variation and closure.
        steps: How many steps to take. The result also holds the start, at time 0.
        time_step: In continuous time, the length of a step. In discrete time it must be 1.
        initial: The starting mean of any state, by name, in place of its observed mean.
        patches: Also simulate this many, to see how good the closure is. ``closure_error`` is each
            model's largest gap from their mean, as a share of that mean's largest size.
        seed: The seed of the simulated patches. With None a new one is chosen.

    Returns:
        A result along ``method`` and ``time``, with the regional mean ``density``, the
        ``variance``, the ``transition`` and each term's ``contribution``. A model's values are NaN
        from where it goes negative or diverges. ``patches`` adds ``simulated_density``.

    Examples:
        >>> import stt_core as stt
        >>> logistic = stt.FormulaModel(
        ...     {"growth": "r*N*(1 - N/K)"},
        ...     parameters={"r": 0.5, "K": 100},
        ...     time="continuous",
        ...     states="N",
        ... )
        >>> regional = stt.RegionalModel(logistic, stt.Gamma("N", mean=60, cv=0.5))
        >>> result = stt.trajectory(regional, 30, initial={"N": 5})
        >>> result.density.sel(time=30, method=["mean-field", "exact"]).values.round(1).tolist()
        [100.0, 80.0]
    """
    steps = as_integer(steps, "steps")
    check_steps(steps, time_step, regional.model.time == "discrete")
    times = np.linspace(0, steps * time_step, steps + 1)
    start = starting_means(regional, initial)
    dataset, notes = regional_paths(regional, times, start)
    result = make_result(
        "trajectory",
        along_states(regional, dataset),
        model=regional.model,
        inputs={**regional.describe(), "initial": start},
        warnings=[*regional.notes, *notes],
    )
    if not patches:
        return result
    moments = regional.moments
    staying = moments.staying(regional.model) if moments else {}
    retention = {
        name: p ** (time_step / moments.time_step) for name, p in staying.items() if moments
    }
    keys: dict[str, Any] = {"patches": patches, "steps": steps + 1, "time_step": time_step}
    keys |= {"initial": initial, "retention": retention, "redraw": moments and moments.redraw}
    settings = Simulation.of(keys | {"terms": False})
    region = settings.region(regional.model, regional.variation)
    simulated = simulation_result(region, settings, resolve_seed(seed))
    return _beside(with_inputs(result, patches=patches), simulated.assign_coords(time=times))


def _beside(result: xr.Dataset, simulated: xr.Dataset) -> xr.Dataset:
    gap = abs(result.density - simulated.density).max("time", skipna=False)
    result = result.assign(
        simulated_density=simulated.density,
        simulated_variance=simulated.variance.reindex(variable=result["variable"]),
        closure_error=gap / abs(simulated.density).max("time"),
    ).assign_attrs(seed=simulated.attrs["seed"])
    method = best_method(result)
    notes = list[str](warnings_of(simulated))
    own, without = (float(result.closure_error.sel(method=m).max()) for m in (method, "mean-field"))
    if own > 0.02 and own > _FAR * without:
        notes.append(
            f"The {method} model strays up to {own:.0%} from the simulated patches, and the mean "
            f"field up to {without:.0%}. Rely on the simulation."
        )
    return add_warnings(result, notes)


def ask_trajectory(regional: RegionalModel, settings: Dynamics, seed: int) -> TrajectoryStatistic:
    """Run the regional models forward, as the study's ``[dynamics]`` says."""
    options = settings.given(["time_step", "initial", "patches"])
    found = trajectory(regional, settings.steps, seed=seed, **options)
    return TrajectoryStatistic(found, regional, None, settings.initial)


@attrs.frozen(eq=False)
class TrajectoryStatistic(RegionalStatistic):
    """The regional means through time. A draw is NaN from where it goes negative or diverges."""

    initial: Mapping[str, float]

    @property
    def asks(self) -> list[str]:
        return ["density"]

    def answers(self, scenario: Scenario) -> list[Array]:
        paths = []
        for method in self.regional.methods:
            function = self.function(scenario, method)
            closed = function.regional
            shape = scenario.batch or (1,)
            given = {**closed.means, **self.initial}
            start = function.state_at([np.broadcast_to(given[n], shape) for n in closed.moving])
            found = advance(function, start, self.result.time.values, rough=True)[0]
            paths.append(found[: len(closed.moving)].swapaxes(0, 1))
        return [np.array(paths)]
