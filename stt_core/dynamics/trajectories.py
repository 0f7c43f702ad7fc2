"""Regional means through time, and production curves."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from itertools import product
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from stt_core.averaging.decomposition import choose_averagers, decomposition_arrays, label
from stt_core.averaging.diagnostics import poor_approximation, shape_warnings
from stt_core.averaging.sweeps import Sweep, free_name
from stt_core.averaging.terms import means_of
from stt_core.dynamics.moments import MomentFunction
from stt_core.dynamics.regional import Function, RegionalModel
from stt_core.errors import InputError, unknown_name
from stt_core.quantities import Array
from stt_core.result import make_result

_DIVERGED = 1e12  # Times the starting mean.


def along_states(regional: RegionalModel, dataset: xr.Dataset) -> xr.Dataset:
    """Name the states, or drop the dimension if there is only one."""
    states = regional.model.states
    if len(states) == 1:
        return dataset.isel(state=0, drop=True)
    return dataset.assign_coords(state=np.array(states, dtype=str))


def terms_at(
    regional: RegionalModel,
    means: Array,
    methods: Sequence[str],
    *,
    kinks: bool = False,
    function: Function | None = None,
) -> tuple[xr.Dataset, list[str]]:
    """The decomposition at means (state, point), along the dimension ``point``.

    For moment equations, give their ``function`` and its whole states.
    """
    model, pieces, notes = regional.model, [], []
    averagers = choose_averagers(methods, regional.variation, 0)
    for part in np.array_split(means, max(-(-means.shape[1] // 64), 1), axis=1):
        values = dict(zip(model.states, part, strict=False))
        if isinstance(function, MomentFunction):
            variation = function.variation_at(part)
        else:
            variation = regional.variation_at(values)
        sweep = Sweep(variation, {**model.values, **values}, (), part.shape[1:], {})
        arrays, said = decomposition_arrays(model, sweep, averagers)
        if kinks:
            centre = means_of(model, sweep.variation, sweep.fixed)
            said += shape_warnings(model, sweep.variation, centre, compared="exact" in methods)
        pieces.append(arrays)
        notes += said
    whole = {name: np.concatenate([piece[name] for piece in pieces], axis=-1) for name in pieces[0]}
    if "exact" in methods and not isinstance(function, MomentFunction):
        notes += regional.closed.doubts_at(dict(zip(model.states, means, strict=True)))
    if list(methods) == ["quadratic", "exact"]:
        quadratic, exact = whole["contribution"].sum(axis=1)
        notes += poor_approximation(model, quadratic, exact, whole["gross_mean_field"], "exact")
    return label(model, variation.names, methods, whole, ["point"]), notes


def moments_of(function: Function, states: Array, dimension: str) -> dict[str, xr.DataArray]:
    """The ``covariance`` and ``variance`` of all that varies, at states (state, point)."""
    closed = function.regional
    names = list(dict.fromkeys([*closed.model.states, *closed.variation.names]))
    matrices = np.zeros((states.shape[1], len(names), len(names)))
    if isinstance(function, MomentFunction):
        matrices = function.covariance(states)[:, : len(names), : len(names)]
    elif function.method != "mean-field" and states.size:
        variation = closed.variation_at(dict(zip(closed.moving, states, strict=True)))
        for first, second in product(variation.names, repeat=2):
            matrices[:, names.index(first), names.index(second)] = variation.covariance_of(
                first, second
            )
    labels = {key: np.array(names, dtype=str) for key in ("variable", "other_variable")}
    covariance = xr.DataArray(matrices, labels, (dimension, *labels))
    variances = np.diagonal(matrices, 0, 1, 2).copy()
    return {
        "variance": xr.DataArray(
            variances, {"variable": labels["variable"]}, (dimension, "variable")
        ),
        "covariance": covariance,
    }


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
    regional.require_simple_closure("A production curve")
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


def advance(function: Function, start: Array, times: Array) -> Array:
    """The function's states (state, time). They are NaN after a mean goes negative or diverges."""
    from scipy.integrate import solve_ivp

    path, count = np.full((len(start), len(times)), np.nan), len(function.regional.moving)
    typical = np.abs(start[:count]) + np.abs(function.regional.observed) + 1e-100
    path[:, 0], size = start, function.sizes(function.state_at(typical))

    def margin(_time: float, state: Array) -> float:
        relative = state / size
        return float(min(relative[:count].min() + 1e-7, 1 - np.abs(relative).max() / _DIVERGED))

    if function.regional.model.time == "discrete":
        for at in range(1, len(times)):
            path[:, at] = function(times[at], path[:, at - 1])
            if not margin(0, path[:, at]) > 0:
                break
    else:
        margin.terminal = True  # type: ignore[attr-defined]
        rtol = 1e-7 if isinstance(function, MomentFunction) else 1e-9
        span, limits = (times[0], times[-1]), {"rtol": rtol, "atol": 1e-3 * rtol * size}
        found = solve_ivp(function, span, start, "DOP853", times, events=margin, **limits)
        reached = len(found.t)
        path[:, :reached] = found.y
        if found.status == 1 and reached < len(times):
            path[:, reached] = found.y_events[0][0] * 2  # Beyond the limit, to show which it was.
    means = path[:count]
    means[(means < 0) & (means > -1e-7 * size[:count, None])] = 0  # Rounding.
    return path


def _sound_part(function: Function, path: Array, times: Array) -> tuple[int, list[str]]:
    """How many of the times come before anything impossible, and what that was."""
    means = path[: len(function.regional.moving)]
    size = function.sizes(
        function.state_at(np.abs(means[:, 0]) + np.abs(function.regional.observed))
    )
    troubles: dict[str, Any] = {
        "goes negative": (means < 0).any(axis=0),
        "diverges": ~(np.abs(means) <= _DIVERGED * size[: len(means), None]).all(axis=0),
    }
    if isinstance(function, MomentFunction):
        troubles["has a variance that diverges"] = ~(np.abs(path) <= _DIVERGED * size[:, None]).all(
            0
        )
        possible = function.is_possible(np.nan_to_num(path, posinf=0, neginf=0))
        troubles["has a negative variance, or a correlation beyond 1,"] = ~possible
    firsts = {what: int(np.argmax(np.append(where, True))) for what, where in troubles.items()}
    what = min(firsts, key=firsts.__getitem__)
    if firsts[what] == len(times):
        return len(times), []
    which = "closure" if function.method == "quadratic" else "model"
    when = times[firsts[what]]
    return firsts[what], [
        f"The {function.method} {which} {what} by time {when:g}, and stops there."
    ]


def regional_paths(
    regional: RegionalModel, times: Array, start: Array
) -> tuple[xr.Dataset, list[str]]:
    """Each method's means and terms through time, and any warnings."""
    rows, notes, states = [], [], regional.model.states
    for method in regional.methods:
        function = regional.function(method)
        path = advance(function, function.state_at(start), times)
        count, said = _sound_part(function, path, times)
        own, path = ["quadratic" if method == "mean-field" else method], path[:, :count]
        is_best = method == regional.methods[-1]
        terms, doubts = terms_at(regional, path, own, kinks=is_best, function=function)
        row = terms[["mean_field", "transition", "contribution"]].isel(method=0, drop=True)
        if method == "mean-field":
            row = row.assign(
                {key: xr.zeros_like(row[key]) for key in ("transition", "contribution")}
            )
        row = row.assign(density=(("state", "point"), path[: len(states)]))
        rows.append(
            row.assign(moments_of(function, path, "point")).pad(point=(0, len(times) - count))
        )
        notes += [*said, *doubts]
    # Under moment equations every state varies, so the mean field may have fewer terms.
    labels = {str(name): coord for name, coord in rows[-1].coords.items() if "term" in coord.dims}
    rows = [
        row.reset_coords(drop=True).reindex(term=labels["term"].values, fill_value=0.0)
        for row in rows
    ]
    dataset = xr.concat(rows, "method").rename(point="time")
    dataset = dataset.assign_coords(method=np.array(regional.methods), time=times, **labels)
    return dataset.transpose("method", "time", ...), notes
