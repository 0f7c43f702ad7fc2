"""Figures of runs through time."""

from __future__ import annotations

from typing import Any

import numpy as np
import xarray as xr
from matplotlib.figure import Figure

from stt_core import InputError, record
from stt_core.toolkit.results import best_method
from stt_registry import style
from stt_registry.style import GREY, PALE, draws, each, line_style, panels


def each_state(result: xr.Dataset) -> list[tuple[str, xr.Dataset]]:
    """Give the first few states' parts of a result, by name."""
    if "state" not in result.dims:
        return [(record(result, "model")["states"][0], result)]
    parts = each(result, "state", 4)
    return [(n, p.isel(output=at) if "output" in p.dims else p) for at, (n, p) in enumerate(parts)]


@draws("trajectory", "simulation")
def trajectory(result: xr.Dataset) -> Figure:
    """Draw each state's regional mean through time, and its transition.

    Args:
        result: A result of ``trajectory``, ``simulate`` or ``compete``.

    Returns:
        A Matplotlib figure, with two panels for each state, up to four states.
    """
    parts = each_state(result)
    drawn, axes = panels(2 * len(parts), height=2.9)
    for (state, part), means, transitions in zip(parts, axes[::2], axes[1::2], strict=True):
        if "method" in part.dims:
            for method, own in each(part, "method"):
                means.plot(own.time, own.density, **line_style(method))
                transitions.plot(own.time, own.transition, **line_style(method))
                if "density_interval" in own and method == best_method(result):
                    colour = line_style(method)["color"]
                    means.fill_between(
                        own.time,
                        *own.density_interval.values.T,
                        color=colour,
                        alpha=0.15,
                        linewidth=0,
                    )
            if "simulated_density" in part:
                means.plot(
                    part.time,
                    part.simulated_density,
                    color=style.GREEN,
                    linewidth=4,
                    alpha=0.4,
                    label="simulated patches",
                )
        else:
            patches = {**line_style("exact"), "label": "simulated patches"}
            means.plot(part.time, part.mean_field_density, **line_style("mean-field"))
            means.plot(part.time, part.density, **patches)
            transitions.axhline(0, color=GREY, linewidth=0.8)
            transitions.plot(part.time, part.transition, **patches)
            for own_axes, name in (
                (means, "density_interval"),
                (transitions, "transition_interval"),
            ):
                if name in part:
                    look = {"color": patches["color"], "alpha": 0.15, "linewidth": 0}
                    own_axes.fill_between(part.time, *part[name].values.T, **look)
        if record(result, "model")["time"] != "continuous":
            time = "time (steps)"
        else:
            time = "time"
        means.set(xlabel=time, ylabel=style.with_units(result, state, f"mean {state}"))
        transitions.set(xlabel=time, ylabel=style.output_label(result, "transition"))
    drawn.legend(*axes[0].get_legend_handles_labels(), loc="outside lower center", ncols=4)
    return drawn


@draws("simulation")
def unfolding(result: xr.Dataset) -> Figure:
    """Draw each state's largest terms through time.

    Args:
        result: A result of ``simulate`` that kept its terms.

    Returns:
        A Matplotlib figure, with a panel of up to seven terms for each state, up to four states.
    """
    if "contribution" not in result:
        raise InputError("This simulation kept no terms. Run it with terms=True.")
    parts = each_state(result)
    drawn, all_axes = panels(len(parts), 1, 3.0)
    for axes, (state, part) in zip(all_axes, parts, strict=True):
        sizes = np.nan_to_num(abs(part.contribution).max("time").values)
        largest = sorted(at for at in np.argsort(-sizes)[:7] if sizes[at] > 1e-6 * sizes.max())
        axes.axhline(0, color=PALE, linewidth=1)
        axes.plot(
            part.time, part.transition, color=GREY, linewidth=3.5, alpha=0.35, label="transition"
        )
        for count, at in enumerate(largest):
            label = style.short(style.term_labels(part)[at])
            dashes = ("-", "--", "-.")[count % 3]
            axes.plot(
                part.time, part.contribution.isel(term=at), dashes, linewidth=1.4, label=label
            )
        axes.set(xlabel="time", ylabel=style.output_label(result, f"terms for {state}"))
        axes.legend(loc="center left", bbox_to_anchor=(1, 0.5))
    return drawn


@draws("simulation")
def landscape(result: xr.Dataset) -> Figure:
    """Draw each state's density in every patch, at the first time and at the last.

    Args:
        result: A result of ``simulate`` whose patches were a table or rasters.

    Returns:
        A Matplotlib figure, with two panels for each state, up to four states.
    """
    if "final_density" not in result:
        raise InputError("This simulation has no map. Give its patches as a table or a raster.")
    parts = each_state(result)
    drawn, all_axes = panels(2 * len(parts), height=3.3)
    for at, axes in enumerate(all_axes):
        (state, part) = parts[at // 2]
        name = ("initial_density", "final_density")[at % 2]
        values = part[name].squeeze() if part[name].size > 1 else part[name]
        label = style.with_units(result, state)
        shown: Any
        scale: Any = {
            "vmin": 0,
            "vmax": max(float(part[n].max()) for n in ("initial_density", "final_density")),
        }
        axes.set_title(f"{style.short(state)} at time {float(part.time[-(at % 2)]):g}")
        if values.ndim == 2:
            y, x = map(str, values.dims)
            shown = axes.pcolormesh(part[x], part[y], values, rasterized=True, **scale)
            axes.set(xlabel=x, ylabel=y, aspect="equal")
        elif part.sizes.get("axis") == 2:
            size = np.clip(20_000 / values.size, 2, 60)
            shown = axes.scatter(
                part.position[:, 0], part.position[:, 1], c=values, s=size, rasterized=True, **scale
            )
            is_on_globe = record(result, "inputs").get("distance_unit") == "km"
            x, y = ("longitude", "latitude") if is_on_globe else ("x", "y")
            axes.set(xlabel=x, ylabel=y, aspect="equal")
        else:
            (along,) = map(str, values.dims)
            positions: Any = part[along] if along in part.coords else 1 + np.arange(values.size)
            if "position" in part:
                positions = part.position[:, 0]
            axes.plot(positions, values, ".", markersize=3, rasterized=values.size > 2000)
            axes.set(xlabel="position" if "position" in part else along, ylabel=label)
            axes.set_ylim(0, 1.05 * scale["vmax"] or 1)
            continue
        drawn.colorbar(shown, label=label)
    return drawn


def figures(result: xr.Dataset) -> dict[str, Figure]:
    """Draw all that suit a result, by caption."""
    drawn = {"Regional means and the transition through time.": trajectory(result)}
    if "contribution" in result:
        drawn["The terms through time."] = unfolding(result)
    if "final_density" in result:
        drawn["The landscape at the start and at the end."] = landscape(result)
    return drawn
