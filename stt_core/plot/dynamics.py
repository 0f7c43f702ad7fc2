"""Figures of regional dynamics."""

from __future__ import annotations

import numpy as np
import xarray as xr
from matplotlib.figure import Figure

from stt_core.errors import InputError
from stt_core.plot import style
from stt_core.plot.style import GREY, PALE, draws, each, line_style, panels
from stt_core.result import best_method, record


@draws("equilibria")
def production(result: xr.Dataset) -> Figure:
    """Local against regional production, with the equilibria: filled where stable."""
    curves, model = record(result, "curves"), record(result, "model")
    if not curves:
        raise InputError("Production curves are kept for a model with one state and no sweep.")
    drawn, (axes,) = panels(1, height=3.8)
    x, state, discrete = np.array(curves["x"]), model["states"][0], model["time"] == "discrete"
    heights = {method: np.array(y, dtype=float) for method, y in curves["y"].items()}
    axes.plot(x, x * discrete, color=PALE, linewidth=1)
    for method, y in heights.items():
        look, own = line_style(method), result.sel(method=method)
        axes.plot(x, y, **look)
        for root, stable in zip(own.density.values, own.stable.values, strict=True):
            face = look["color"] if stable else "white"
            axes.plot(
                root, root * discrete, "o", color=look["color"], markerfacecolor=face, zorder=3
            )
    # The quadratic may run far away; the frame follows the other two.
    framed = np.concatenate([heights["mean-field"], heights[best_method(result)], [0]])
    low, high = np.nanmin(framed), np.nanmax(framed)
    low = max(low, -1.5 * high) if high > 0 else low
    margin = 0.08 * (high - low) or 1.0
    axes.set(xlim=(-0.02 * x[-1], x[-1]), ylim=(low - margin, high + margin))
    axes.set_xlabel(style.with_units(result, state, f"mean {state}"))
    axes.set_ylabel(
        style.with_units(result, state, f"next mean {state}")
        if discrete
        else style.output_label(result, f"d{state}/dt")
    )
    axes.legend()
    return drawn


def _by_state(result: xr.Dataset) -> list[tuple[str, xr.Dataset]]:
    if "state" not in result.dims:
        return [(record(result, "model")["states"][0], result)]
    parts = each(result, "state", 4)
    return [(n, p.isel(output=at) if "output" in p.dims else p) for at, (n, p) in enumerate(parts)]


@draws("trajectory", "simulation")
def trajectory(result: xr.Dataset) -> Figure:
    """Each state's regional mean through time, and its transition."""
    parts = _by_state(result)
    drawn, axes = panels(2 * len(parts), height=2.9)
    for (state, part), means, transitions in zip(parts, axes[::2], axes[1::2], strict=True):
        if "method" in part.dims:
            for method, own in each(part, "method"):
                means.plot(own.time, own.density, **line_style(method))
                transitions.plot(own.time, own.transition, **line_style(method))
        else:
            patches = {**line_style("exact"), "label": "simulated patches"}
            means.plot(part.time, part.mean_field_density, **line_style("mean-field"))
            means.plot(part.time, part.density, **patches)
            transitions.axhline(0, color=GREY, linewidth=0.8)
            transitions.plot(part.time, part.transition, **patches)
        time = "time (steps)" if record(result, "model")["time"] != "continuous" else "time"
        means.set(xlabel=time, ylabel=style.with_units(result, state, f"mean {state}"))
        transitions.set(xlabel=time, ylabel=style.output_label(result, "transition"))
    drawn.legend(*axes[0].get_legend_handles_labels(), loc="outside lower center", ncols=3)
    return drawn


@draws("effects")
def effects(result: xr.Dataset) -> Figure:
    """The change in the equilibrium from each term alone, and from all together."""
    method = best_method(result)
    parts = [
        (state, part.isel(term=((part.effect != 0) | (part.term == "all")).values))
        for state, part in _by_state(result.sel(method=method))
    ]
    drawn, all_axes = panels(len(parts), 1, 1.2 + 0.4 * max(p.sizes["term"] for _, p in parts))
    for axes, (state, part) in zip(all_axes, parts, strict=True):
        style.signed_bars(axes, style.term_labels(part), part.effect.values)
        axes.set_xlabel(style.with_units(result, state, f"{method} change in equilibrium {state}"))
    return drawn


@draws("stability")
def stability(result: xr.Dataset) -> Figure:
    """The leading eigenvalue along a sweep, with the points at which stability changes."""
    setting, edge = (
        record(result, "inputs")["setting"],
        record(result, "model")["time"] == "discrete",
    )
    drawn, (axes,) = panels(1)
    axes.axhline(edge, color=PALE, linewidth=1)
    for method, own in each(result, "method"):
        axes.plot(own[setting], own.eigenvalue, **line_style(method))
        axes.plot(
            own.threshold,
            np.full(own.threshold.size, float(edge)),
            "o",
            color=line_style(method)["color"],
        )
    axes.set(
        xlabel=style.with_units(result, setting),
        ylabel=f"leading eigenvalue (stable below {edge:d})",
    )
    axes.legend()
    return drawn
