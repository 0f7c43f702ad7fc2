"""Figures of regional dynamics."""

from __future__ import annotations

from typing import Any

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
        if "production_interval" in own and method == best_method(result):
            band = own.production_interval.values.T
            axes.fill_between(
                own.production_mean, *band, color=look["color"], alpha=0.15, linewidth=0
            )
            for root, ends in zip(own.density.values, own.density_interval.values, strict=True):
                axes.plot(ends, [root * discrete] * 2, color=look["color"], linewidth=1.3)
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
    """Draw each state's regional mean through time, and its transition."""
    parts = _by_state(result)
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
        time = "time (steps)" if record(result, "model")["time"] != "continuous" else "time"
        means.set(xlabel=time, ylabel=style.with_units(result, state, f"mean {state}"))
        transitions.set(xlabel=time, ylabel=style.output_label(result, "transition"))
    drawn.legend(*axes[0].get_legend_handles_labels(), loc="outside lower center", ncols=4)
    return drawn


@draws("effects")
def effects(result: xr.Dataset) -> Figure:
    """Draw the change in the equilibrium from each term alone, and from all together."""
    method = best_method(result)
    parts = [
        (state, part.isel(term=((part.effect != 0) | (part.term == "all")).values))
        for state, part in _by_state(result.sel(method=method))
    ]
    drawn, all_axes = panels(len(parts), 1, 1.2 + 0.4 * max(p.sizes["term"] for _, p in parts))
    for axes, (state, part) in zip(all_axes, parts, strict=True):
        style.signed_bars(axes, style.term_labels(part), part.effect.values)
        if "effect_interval" in part:
            axes.hlines(range(part.sizes["term"]), *part.effect_interval.values.T, color="black")
        axes.set_xlabel(style.with_units(result, state, f"{method} change in equilibrium {state}"))
    return drawn


@draws("stability")
def stability(result: xr.Dataset) -> Figure:
    """Draw the leading eigenvalue along a sweep, with the points at which stability changes."""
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
    if "threshold_interval" in result:
        best = result.sel(method=(method := best_method(result)))
        colour = line_style(method)["color"]
        band = best.eigenvalue_interval.values.T
        axes.fill_between(best[setting], *band, color=colour, alpha=0.15, linewidth=0)
        axes.hlines(
            [float(edge)] * best.threshold.size, *best.threshold_interval.values.T, color=colour
        )
    axes.set(
        xlabel=style.with_units(result, setting),
        ylabel=f"leading eigenvalue (stable below {edge:d})",
    )
    axes.legend()
    return drawn


@draws("simulation")
def unfolding(result: xr.Dataset) -> Figure:
    """Draw each state's largest terms through time."""
    if "contribution" not in result:
        raise InputError("This simulation kept no terms. Run it with terms=True.")
    parts = _by_state(result)
    drawn, all_axes = panels(len(parts), 1, 3.0)
    for axes, (state, part) in zip(all_axes, parts, strict=True):
        sizes = np.nan_to_num(abs(part.contribution).max("time").values)
        largest = sorted(at for at in np.argsort(-sizes)[:7] if sizes[at] > 1e-6 * sizes.max())
        axes.axhline(0, color=PALE, linewidth=1)
        axes.plot(
            part.time, part.transition, color=GREY, linewidth=3.5, alpha=0.35, label="transition"
        )
        for count, at in enumerate(largest):
            label, dashes = style.short(style.term_labels(part)[at]), ("-", "--", "-.")[count % 3]
            axes.plot(
                part.time, part.contribution.isel(term=at), dashes, linewidth=1.4, label=label
            )
        axes.set(xlabel="time", ylabel=style.output_label(result, f"terms for {state}"))
        axes.legend(loc="center left", bbox_to_anchor=(1, 0.5))
    return drawn


@draws("simulation")
def landscape(result: xr.Dataset) -> Figure:
    """Draw each state's density in every patch, at the first time and at the last."""
    if "final_density" not in result:
        raise InputError("This simulation has no map. Give its patches as a table or a raster.")
    parts = _by_state(result)
    drawn, all_axes = panels(2 * len(parts), height=3.3)
    for at, axes in enumerate(all_axes):
        (state, part), name = parts[at // 2], ("initial_density", "final_density")[at % 2]
        values, label = (
            part[name].squeeze() if part[name].size > 1 else part[name],
            style.with_units(result, state),
        )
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
            positions = part.position[:, 0] if "position" in part else positions
            axes.plot(positions, values, ".", markersize=3, rasterized=values.size > 2000)
            axes.set(xlabel="position" if "position" in part else along, ylabel=label)
            axes.set_ylim(0, 1.05 * scale["vmax"] or 1)
            continue
        drawn.colorbar(shown, label=label)
    return drawn
