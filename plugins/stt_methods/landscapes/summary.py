"""A simulation in words and tables."""

from __future__ import annotations

import numpy as np
import xarray as xr

from stt_core import Summary, record
from stt_core.toolkit.formatting import format_number
from stt_registry.toolkit.summaries import (
    format_with_interval,
    interval_methods,
    long_table,
    select_with_intervals,
)


def states_in_words(result: xr.Dataset, values: xr.DataArray) -> str:
    if "state" in result.dims:
        names = result.state.values
    else:
        names = record(result, "model")["states"]
    pairs = zip(names, np.atleast_1d(values.values), strict=True)
    return ", ".join(f"{name} = {format_number(value)}" for name, value in pairs)


def landscape_notes(result: xr.Dataset) -> list[str]:
    """Say which states may be negative, and what is felt from the patches around."""
    inputs = record(result, "inputs")
    notes = [
        f"{name} is its mean around each patch, weighted by {kernel}."
        for name, kernel in inputs.get("neighbourhoods", {}).items()
    ]
    for name in inputs.get("signed", ()):
        if inputs["retention"].get(name) == 1:
            at_home = ", and stays in its patch"
        else:
            at_home = ""
        notes.append(f"{name} is taken to be no density, so it may be negative{at_home}.")
    return notes


def overview(result: xr.Dataset) -> xr.Dataset:
    """Give the regional means over the second half of the run, and at its end."""
    is_run = result.density.notnull().any([d for d in ["state"] if d in result.dims])
    last = result.time.where(is_run).fillna(-1).argmax("time")
    is_late = is_run & (is_run.cumsum("time") > is_run.sum("time") // 2)
    late = result[["density"]].where(is_late).mean("time")
    end = select_with_intervals(result, "density").isel(time=last).drop_vars("time")
    names = {name: str(name).replace("density", "density_at_the_end") for name in end}
    return late.rename(density="late_mean_density").merge(end.rename(names))


def simulation(result: xr.Dataset) -> Summary:
    inputs = record(result, "inputs")
    late = result.isel(time=slice(result.sizes["time"] // 2, None))
    patches = int(np.prod(list(inputs["layout"].values())))
    names = ("density", "mean_field_density", "transition")
    measures = xr.DataArray(["mean", "min", "max"], dims="statistic")
    spread = xr.concat([getattr(late[list(names)], m)("time") for m in measures.values], measures)
    finding = (
        f"Over the second half of the run, {patches:,} patches average "
        f"{states_in_words(result, late.density.mean('time'))}. The mean-field model averages "
        f"{states_in_words(result, late.mean_field_density.mean('time'))}."
    )
    if inputs["dispersal"] == "none":
        dispersal = "no dispersal"
    else:
        dispersal = f"dispersal through {inputs['dispersal']}"
    if inputs.get("weighted_by"):
        areas = f" Cells count by {inputs['weighted_by']}."
    else:
        areas = ""
    yearly = [f" {name} was {how} for each step." for name, how in inputs.get("yearly", {}).items()]
    methods = (
        f"{patches:,} patches were simulated for {result.sizes['time']} steps, with {dispersal}"
        f"{' as whole individuals' if inputs.get('area') else ''} (seed {result.attrs['seed']})."
        f"{areas}{''.join(yearly)} The transition is the patches' mean output less the output at "
        "their mean."
    )
    tables = {"Second half of the run": long_table(spread, *names)}
    notes = [f"There was {dispersal}.{areas}", *landscape_notes(result)]
    if "intervals" in inputs:
        last = result.isel(time=-1, drop=True)
        states = record(result, "model")["states"]
        if "state" in last.dims:
            ends = [last.isel(state=at) for at in range(len(states))]
        else:
            ends = [last]
        each = (
            f"{name} = {format_with_interval(one, 'density')}"
            for name, one in zip(states, ends, strict=True)
        )
        finding += (
            f" The patches end at {', '.join(each)}, from {inputs['intervals']['resamples']} draws."
        )
        methods += f" {interval_methods(result)} The run was repeated on each draw."
        tables["At the end"] = long_table(last, *names)
    if inputs.get("at_estimates"):  # As in results that were stored without intervals.
        notes.append("The simulation runs at the estimates, and does not carry their uncertainty.")
    if "contribution" in result:
        terms = late.contribution.reset_coords(drop=True).mean("time").to_dataset()
        table = long_table(terms, "contribution")
        largest = table.contribution.abs().max()
        tables["Exact terms, averaged over it"] = table[table.contribution.abs() > 1e-9 * largest]
    tidy = long_table(result, *names, "mean_field", "regional")
    return Summary(finding, tables, tidy, methods, tuple(notes))
