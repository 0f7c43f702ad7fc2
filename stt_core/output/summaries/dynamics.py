"""Summaries of equilibria, trajectories and simulations."""

from __future__ import annotations

import numpy as np
import pandas as pd
import xarray as xr

from stt_core.output.summaries.base import Summary, long_table
from stt_core.quantities import figure
from stt_core.result import best_method, record


def _states(result: xr.Dataset, values: xr.DataArray) -> str:
    names = result.state.values if "state" in result.dims else record(result, "model")["states"]
    pairs = zip(names, np.atleast_1d(values.values), strict=True)
    return ", ".join(f"{name} = {figure(value)}" for name, value in pairs)


def _by_state(result: xr.Dataset, name: str, *others: str) -> pd.DataFrame:
    """A column for each state."""
    if "state" not in result.dims:
        return long_table(result, name, *others)
    columns = {f"{name} {s}": result[name].sel(state=s, drop=True) for s in result.state.values}
    return long_table(result.assign(columns), *columns, *others)


def _closures(result: xr.Dataset) -> str:
    closures = record(result, "inputs")["closures"]
    listed = "; ".join(f"{name}: {closure}" for name, closure in closures.items())
    return f"Variances followed the means by these closures: {listed}." if closures else ""


def equilibria(result: xr.Dataset) -> Summary:
    def described(method: str) -> str:
        own = result.sel(method=method).dropna("root", subset=["density"])
        present = (own.density != 0).sum("state") if "state" in own.dims else own.density != 0
        fullest = own.isel(
            root=((present > 0) & (present == np.max(present.values, initial=0))).values
        )
        roots = [fullest.isel(root=at) for at in range(fullest.sizes["root"])]
        words = [
            f"{_states(result, r.density)} ({'stable' if r.stable else 'not stable'})"
            for r in roots[:4]
        ]
        return "an equilibrium at " + " and at ".join(words) if words else "no equilibrium above 0"

    method = best_method(result)
    finding = "The table gives the equilibria at each point of the sweep."
    if set(result.stable.dims) == {"method", "root"}:
        finding = (
            f"The mean-field model has {described('mean-field')}. With spatial variation, the "
            f"{method} model has {described(method)}."
        )
    table = _by_state(result, "density", "stable", "eigenvalue", "eigenvalue_real")
    table = table.dropna(subset=next(c for c in table if c.startswith("density")))
    rule = (
        "modulus (stable below 1)"
        if record(result, "model")["time"] == "discrete"
        else "real part (stable below 0)"
    )
    note = f"eigenvalue is the leading eigenvalue's {rule}."
    return Summary(
        finding,
        {"Equilibria": table},
        table,
        f"Equilibria were found numerically. {_closures(result)}",
        (note,),
    )


def effects(result: xr.Dataset) -> Summary:
    method = best_method(result)
    moved = result.density.sel(method=method, term="all")
    outcome = "remove it" if moved.isnull().any() else f"move it to {_states(result, moved)}"
    finding = (
        f"The mean-field equilibrium is {_states(result, result.mean_field)}. Together, the "
        f"{method} terms {outcome}. Their separate effects do not add up."
    )
    tidy = long_table(result, "density", "effect")
    methods = f"The equilibrium was found again with each term alone. {_closures(result)}"
    return Summary(finding, {"Effects": tidy[tidy.effect != 0]}, tidy, methods)


def stability(result: xr.Dataset) -> Summary:
    setting, clauses = record(result, "inputs")["setting"], []
    for method in result.method.values:
        own = result.sel(method=method)
        changes = " and ".join(map(figure, own.threshold.dropna("change").values))
        same = "is stable throughout" if own.stable.all() else "is never stable"
        same = "is stable where it exists" if own.stable.any() and not own.stable.all() else same
        clauses.append(
            f"the {method} equilibrium {f'changes stability at {changes}' if changes else same}"
        )
    values = result[setting].values
    finding = f"As {setting} runs from {values[0]:g} to {values[-1]:g}, {'; '.join(clauses)}."
    tables = {"Thresholds": long_table(result, "threshold").dropna().drop(columns="change")}
    methods = f"Thresholds were located by bracketing the leading eigenvalue. {_closures(result)}"
    return Summary(finding, tables, _by_state(result, "density", "stable", "eigenvalue"), methods)


def trajectory(result: xr.Dataset) -> Summary:
    method, last = best_method(result), result.isel(time=-1)

    def end(name: str) -> str:
        density = last.density.sel(method=name)
        return "has stopped" if density.isnull().any() else f"is at {_states(result, density)}"

    finding = (
        f"At time {float(last.time):g}, the {method} model {end(method)}, and the mean-field model "
        f"{end('mean-field')}."
    )
    tidy = long_table(
        result.rename(output="state_output") if "output" in result.dims else result,
        "contribution",
        "density",
        "mean_field",
        "transition",
    )
    if "state" in tidy:
        position = {name: at for at, name in enumerate(result.output.values)}
        own = result.state.values[tidy.state_output.map(position).to_numpy(int)] == tidy.state
        tidy = tidy[own].drop(columns="state_output")
    table = _by_state(last.drop_vars("time"), "density")
    return Summary(
        finding,
        {"At the end": table},
        tidy,
        f"The regional models were run forward. {_closures(result)}",
    )


def simulation(result: xr.Dataset) -> Summary:
    inputs, late = (
        record(result, "inputs"),
        result.isel(time=slice(result.sizes["time"] // 2, None)),
    )
    patches = int(np.prod(list(inputs["layout"].values())))
    names = ("density", "mean_field_density", "transition")
    measures = xr.DataArray(["mean", "min", "max"], dims="statistic")
    spread = xr.concat([getattr(late[list(names)], m)("time") for m in measures.values], measures)
    finding = (
        f"Over the second half of the run, {patches:,} patches average "
        f"{_states(result, late.density.mean('time'))}. The mean-field model averages "
        f"{_states(result, late.mean_field_density.mean('time'))}."
    )
    methods = (
        f"{patches:,} patches were simulated for {result.sizes['time']} steps, with dispersal "
        f"through {inputs['dispersal']}{' as whole individuals' if inputs.get('area') else ''} "
        f"(seed {result.attrs['seed']}). The transition is the patches' mean output less the "
        "output at their mean."
    )
    tidy = long_table(result, *names, "mean_field", "regional")
    return Summary(finding, {"Second half of the run": long_table(spread, *names)}, tidy, methods)
