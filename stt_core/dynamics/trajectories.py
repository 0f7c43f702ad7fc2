"""Regional means through time, and production curves."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from stt_core.averaging.decomposition import choose_averagers, decomposition_arrays, label
from stt_core.averaging.diagnostics import poor_approximation, shape_warnings
from stt_core.averaging.sweeps import Sweep, free_name
from stt_core.averaging.terms import means_of
from stt_core.dynamics.function import RegionalFunction
from stt_core.dynamics.regional import RegionalModel
from stt_core.errors import InputError, unknown_name
from stt_core.quantities import Array
from stt_core.result import make_result

MAX_STEPS = 100_000
_DIVERGED = 1e12  # Times the starting mean.


def along_states(regional: RegionalModel, dataset: xr.Dataset) -> xr.Dataset:
    """Name the states, or drop the dimension if there is only one."""
    states = regional.model.states
    if len(states) == 1:
        return dataset.isel(state=0, drop=True)
    return dataset.assign_coords(state=np.array(states, dtype=str))


def terms_at(
    regional: RegionalModel, means: Array, methods: Sequence[str], *, kinks: bool = False
) -> tuple[xr.Dataset, list[str]]:
    """The decomposition at means (state, point), along the dimension ``point``."""
    model, pieces, notes = regional.model, [], []
    averagers = choose_averagers(methods, regional.variation, 0)
    for part in np.array_split(means, max(-(-means.shape[1] // 64), 1), axis=1):
        values = dict(zip(model.states, part, strict=True))
        sweep = Sweep(
            regional.variation_at(values), {**model.values, **values}, (), part.shape[1:], {}
        )
        arrays, said = decomposition_arrays(model, sweep, averagers)
        if kinks:
            centre = means_of(model, sweep.variation, sweep.fixed)
            said += shape_warnings(model, sweep.variation, centre, compared="exact" in methods)
        pieces.append(arrays)
        notes += said
    whole = {name: np.concatenate([piece[name] for piece in pieces], axis=-1) for name in pieces[0]}
    if list(methods) == ["quadratic", "exact"]:
        quadratic, exact = whole["contribution"].sum(axis=1)
        notes += poor_approximation(model, quadratic, exact, whole["gross_mean_field"], "exact")
    return label(model, regional.variation.names, methods, whole, ["point"]), notes


def starting_means(regional: RegionalModel, given: Mapping[str, float] | None) -> Array:
    """The observed means, with any that are given in their place."""
    means, states = regional.observed.copy(), regional.model.states
    for name, value in (given or {}).items():
        if name not in states:
            raise unknown_name("state", name, states)
        if not 0 <= value < np.inf:
            raise InputError(f"The starting mean of {name} must be 0 or more, not {value:g}.")
        means[states.index(name)] = value
    return means


def production_curve(
    regional: RegionalModel, means: ArrayLike, *, state: str | None = None
) -> xr.Dataset:
    """A decomposition along one state's mean, with variation following it by the closure."""
    states, grid = regional.model.states, np.atleast_1d(np.asarray(means, dtype=float))
    if (state := state or states[0]) not in states:
        raise unknown_name("state", state, states)
    points = np.repeat(regional.observed[:, None], grid.size, axis=1)
    points[states.index(state)] = grid
    dataset, notes = terms_at(regional, points, regional.methods[1:], kinks=True)
    dataset = dataset.rename(point=free_name(state)).assign_coords({free_name(state): grid})
    notes += regional.notes
    return make_result(
        "decomposition", dataset, model=regional.model, inputs=regional.describe(), warnings=notes
    )


def check_steps(steps: int, time_step: float, discrete: bool) -> None:
    """Refuse a run that makes no sense, or would not end."""
    if not 1 <= steps <= MAX_STEPS or not 0 < time_step < np.inf:
        raise InputError(f"A run takes from 1 to {MAX_STEPS:,} steps, each of a length above 0.")
    if discrete and time_step != 1:
        raise InputError("A discrete-time model moves in steps of 1. Leave out the time step.")


def advance(function: RegionalFunction, start: Array, times: Array) -> Array:
    """The means (state, time). They are NaN after going negative or diverging."""
    from scipy.integrate import solve_ivp

    path = np.full((len(start), len(times)), np.nan)
    path[:, 0], size = start, np.abs(start) + np.abs(function.regional.observed) + 1e-300

    def margin(_time: float, means: Array) -> float:
        return float(min((means / size).min() + 1e-7, 1 - (means / size).max() / _DIVERGED))

    if function.regional.model.time == "discrete":
        for at in range(1, len(times)):
            path[:, at] = function(times[at], path[:, at - 1])
            if not margin(0, path[:, at]) > 0:
                break
    else:
        margin.terminal = True  # type: ignore[attr-defined]
        span, limits = (times[0], times[-1]), {"rtol": 1e-9, "atol": 1e-12 * size}
        found = solve_ivp(function, span, start, "DOP853", times, events=margin, **limits)
        reached = len(found.t)
        path[:, :reached] = found.y
        if found.status == 1 and reached < len(times):
            path[:, reached] = found.y_events[0][0] * 2  # Beyond the limit, to show which it was.
    rounding = (path < 0) & (path > -1e-7 * size[:, None])
    return np.where(rounding, 0.0, path)


def trajectory(
    regional: RegionalModel,
    steps: int,
    *,
    time_step: float = 1.0,
    initial: Mapping[str, float] | None = None,
) -> xr.Dataset:
    """Run the mean-field, quadratic and exact models side by side, with the terms at each step."""
    check_steps(steps, time_step, regional.model.time == "discrete")
    times, start = np.linspace(0, steps * time_step, steps + 1), starting_means(regional, initial)
    rows, notes = [], list(regional.notes)
    for method in regional.methods:
        path = advance(regional.function(method), start, times)
        ceiling = _DIVERGED * (np.abs(start) + np.abs(regional.observed))
        sound = ((path >= 0) & (path <= ceiling[:, None])).all(axis=0)
        count = int(np.argmin(np.append(sound, False)))
        if count < len(times):
            what = "goes negative" if (path[:, count] < 0).any() else "diverges"
            which = "closure" if method == "quadratic" else "model"
            notes.append(f"The {method} {which} {what} by time {times[count]:g}, and stops there.")
        own = ["quadratic" if method == "mean-field" else method]
        terms, said = terms_at(regional, path[:, :count], own, kinks=method == regional.methods[-1])
        row = terms[["mean_field", "transition", "contribution"]].isel(method=0, drop=True)
        if method == "mean-field":
            row = row.assign(
                {name: xr.zeros_like(row[name]) for name in ("transition", "contribution")}
            )
        row = row.assign(density=(("state", "point"), path[:, :count]))
        rows.append(row.pad(point=(0, len(times) - count)).rename(point="time"))
        notes += said
    dataset = xr.concat(rows, "method").assign_coords(method=np.array(regional.methods), time=times)
    return make_result(
        "trajectory",
        along_states(regional, dataset.transpose("method", "time", ...)),
        model=regional.model,
        inputs={**regional.describe(), "initial": start},
        warnings=notes,
    )
