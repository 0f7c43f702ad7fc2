"""Regional means through time, and production curves."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from itertools import product
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from stt_core import make_result
from stt_core.toolkit.distributions import Array, choose_averagers
from stt_core.toolkit.formatting import unknown_name
from stt_core.toolkit.results import (
    Sweep,
    approximation_warnings,
    decomposition_arrays,
    free_dimension_name,
    input_means,
    label_decomposition,
    shape_warnings,
)
from stt_methods.dynamics.moments import MomentFunction
from stt_methods.dynamics.regional import Function, RegionalModel
from stt_methods.landscapes.signs import impossible_start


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
    """Return the decomposition at means (state, point), along the dimension ``point``.

    For moment equations, give their ``function`` and its whole states.
    """
    model = regional.model
    pieces = []
    notes = []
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
            centre = input_means(model, sweep.variation, sweep.fixed)
            said += shape_warnings(model, sweep.variation, centre, compared="exact" in methods)
        pieces.append(arrays)
        notes += said
    whole = {name: np.concatenate([piece[name] for piece in pieces], axis=-1) for name in pieces[0]}
    if "exact" in methods and not isinstance(function, MomentFunction):
        notes += regional.closed.warnings_at(dict(zip(model.states, means, strict=True)))
    if list(methods) == ["quadratic", "exact"]:
        quadratic, exact = whole["contribution"].sum(axis=1)
        notes += approximation_warnings(model, quadratic, exact, whole["gross_mean_field"], "exact")
    return label_decomposition(model, variation.names, methods, whole, ["point"]), notes


def moments_of(function: Function, states: Array, dimension: str) -> dict[str, xr.DataArray]:
    """Return the ``covariance`` and ``variance`` of all that varies, at states (state, point)."""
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
    """Return the observed means, with any that are given in their place."""
    means = regional.observed.copy()
    states = regional.model.states
    for name, value in (given or {}).items():
        if name not in states:
            raise unknown_name("state", name, states)
        if not np.isfinite(value) or (value < 0 and name in regional.closed.densities):
            raise impossible_start(name, value)
        means[states.index(name)] = value
    return means


def production_curve(
    regional: RegionalModel, means: ArrayLike, *, state: str | None = None
) -> xr.Dataset:
    """Decompose the regional value along one state's mean, with its variance set by the closure.

    Args:
        regional: The local model with its variation and closure.
        means: The regional means of that state. Any other states stay at their observed means.
        state: The state's name. By default, the first.

    Returns:
        A result like that of ``decompose``, with a further dimension for the state's mean.

    Examples:
        >>> import stt_core as stt
        >>> logistic = stt.FormulaModel(
        ...     {"growth": "r*N*(1 - N/K)"},
        ...     parameters={"r": 0.5, "K": 100},
        ...     time="continuous",
        ...     states="N",
        ... )
        >>> regional = stt.RegionalModel(logistic, stt.Gamma("N", mean=60, cv=0.5))
        >>> curve = stt.production_curve(regional, [20, 40, 60]).sel(method="exact")
        >>> curve.mean_field.values.round(1).tolist()
        [8.0, 12.0, 12.0]
        >>> curve.regional.values.round(1).tolist()
        [7.5, 10.0, 7.5]
    """
    regional.require_simple_closure("A production curve")
    states = regional.model.states
    grid = np.atleast_1d(np.asarray(means, dtype=float))
    state = state or states[0]
    if state not in states:
        raise unknown_name("state", state, states)
    points = np.repeat(regional.observed[:, None], grid.size, axis=1)
    points[states.index(state)] = grid
    dataset, notes = terms_at(regional, points, regional.methods[1:], kinks=True)
    dataset = dataset.rename(point=free_dimension_name(state)).assign_coords(
        {free_dimension_name(state): grid}
    )
    notes += regional.notes
    return make_result(
        "decomposition", dataset, model=regional.model, inputs=regional.describe(), warnings=notes
    )


def advance(
    function: Function, start: Array, times: Array, rough: bool = False
) -> tuple[Array, dict[str, Any]]:
    """Run states (state, member) forward. A ``rough`` run is for the draws behind an interval.

    Returns the paths (state, time, member), which are NaN from where anything impossible happens,
    and for each kind of impossibility where (time, member) it does.
    """
    from scipy.integrate import solve_ivp

    count = len(function.regional.moving)
    closed = function.regional
    observed = np.abs(closed.observed).reshape(count, -1)
    size = function.sizes(function.state_at(np.abs(start[:count]) + observed + 1e-100))
    densities = np.flatnonzero(~closed.signed)
    least, most = (-1e-4, 1e6) if rough else (-1e-7, 1e12)

    def limits_passed(relative: Array) -> dict[str, Any]:
        return {
            "goes negative": (relative[densities] < least).any(axis=0),
            "diverges": ~(np.abs(relative[:count]) <= most).all(axis=0),
            "has a variance that diverges": ~(np.abs(relative[count:]) <= most).all(axis=0),
        }

    def rates(time: float, flat: Array) -> Array:
        """A member that has passed a limit stands still, so that it cannot hold up the rest."""
        states = flat.reshape(start.shape)
        has_stopped = np.any(list(limits_passed(states / size).values()), axis=0)
        found = np.where(has_stopped, 0.0, function(time, states))
        # A solver steps back from NaN, which is right for one member and too slow for many.
        return (np.nan_to_num(found) if rough else found).ravel()

    paths = np.full((len(start), len(times), start.shape[1]), np.nan)
    paths[:, 0] = start
    with np.errstate(all="ignore"):
        if closed.model.time == "discrete":
            for at in range(1, len(times)):
                has_stopped = np.any(list(limits_passed(paths[:, at - 1] / size).values()), axis=0)
                if has_stopped.all():
                    break
                paths[:, at] = function(times[at], np.where(has_stopped, start, paths[:, at - 1]))
        else:
            if rough:
                rtol = 1e-5
            elif len(start) > count:
                rtol = 1e-7
            else:
                rtol = 1e-9
            method = "RK45" if rough else "DOP853"
            limits = {"rtol": rtol, "atol": 1e-3 * rtol * size.ravel()}
            found = solve_ivp(rates, times[[0, -1]], start.ravel(), method, times, **limits)
            reached = np.reshape(found.y, (*start.shape, -1)).swapaxes(1, 2)
            paths[:, : reached.shape[1]] = reached
        troubles = limits_passed(paths / size[:, None])
        known = np.nan_to_num(paths, posinf=0, neginf=0)
        troubles["has a negative variance, or a correlation beyond 1,"] = ~function.is_possible(
            known
        )
    has_stopped = np.logical_or.accumulate(np.any(list(troubles.values()), axis=0))
    paths[densities] = np.maximum(paths[densities], 0)  # What is left below 0 is rounding.
    return np.where(has_stopped, np.nan, paths), troubles


def regional_paths(
    regional: RegionalModel, times: Array, start: Array
) -> tuple[xr.Dataset, list[str]]:
    """Return each method's means and terms through time, and any warnings."""
    rows = []
    notes = []
    states = regional.model.states
    for method in regional.methods:
        function = regional.function(method)
        paths, troubles = advance(function, function.state_at(start)[:, None], times)
        count = int(np.isfinite(paths[0]).sum())
        if count < len(times):
            what = next(what for what, where in troubles.items() if where[count, 0])
            which = "closure" if method == "quadratic" else "model"
            notes.append(f"The {method} {which} {what} by time {times[count]:g}, and stops there.")
        own = ["quadratic" if method == "mean-field" else method]
        path = paths[:, :count, 0]
        is_best = method == regional.methods[-1]
        terms, said = terms_at(regional, path, own, kinks=is_best, function=function)
        row = terms[["mean_field", "transition", "contribution"]].isel(method=0, drop=True)
        if method == "mean-field":
            row = row.assign(
                {key: xr.zeros_like(row[key]) for key in ("transition", "contribution")}
            )
        row = row.assign(density=(("state", "point"), path[: len(states)]))
        rows.append(
            row.assign(moments_of(function, path, "point")).pad(point=(0, len(times) - count))
        )
        notes += said
    # Under moment equations every state varies, so the mean field may have fewer terms.
    labels = {str(name): coord for name, coord in rows[-1].coords.items() if "term" in coord.dims}
    rows = [
        row.reset_coords(drop=True).reindex(term=labels["term"].values, fill_value=0.0)
        for row in rows
    ]
    dataset = xr.concat(rows, "method").rename(point="time")
    dataset = dataset.assign_coords(method=np.array(regional.methods), time=times, **labels)
    return dataset.transpose("method", "time", ...), notes
