"""Figures of regional dynamics."""

from __future__ import annotations

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from stt_core import InputError, record
from stt_core.toolkit.results import best_method, output_quantity
from stt_methods.landscapes.figures import each_state, trajectory
from stt_registry import style
from stt_registry.style import PALE, draws, each, line_style, panels


@draws("equilibria")
def production(result: xr.Dataset) -> Figure:
    """Local against regional production, with the equilibria: filled where stable.

    Args:
        result: A result of ``equilibria``, for a model with one state and no sweep.

    Returns:
        A Matplotlib figure, with a curve for each method.
    """
    curves = record(result, "curves")
    model = record(result, "model")
    if not curves:
        raise InputError("Production curves are kept for a model with one state and no sweep.")
    drawn, (axes,) = panels(1, height=3.8)
    x = np.array(curves["x"])
    state = model["states"][0]
    discrete = model["time"] == "discrete"
    heights = {method: np.array(y, dtype=float) for method, y in curves["y"].items()}
    equilibrium_slope = 1 if discrete else 0
    axes.plot(x, x * equilibrium_slope, color=PALE, linewidth=1)
    for method, y in heights.items():
        look = line_style(method)
        own = result.sel(method=method)
        axes.plot(x, y, **look)
        if "production_interval" in own and method == best_method(result):
            band = own.production_interval.values.T
            axes.fill_between(
                own.production_mean, *band, color=look["color"], alpha=0.15, linewidth=0
            )
            for root, ends in zip(own.density.values, own.density_interval.values, strict=True):
                axes.plot(ends, [root * equilibrium_slope] * 2, color=look["color"], linewidth=1.3)
        for root, stable in zip(own.density.values, own.stable.values, strict=True):
            face = look["color"] if stable else "white"
            axes.plot(
                root,
                root * equilibrium_slope,
                "o",
                color=look["color"],
                markerfacecolor=face,
                zorder=3,
            )
    # The quadratic may run far away; the frame follows the other two.
    framed = np.concatenate([heights["mean-field"], heights[best_method(result)], [0]])
    low = np.nanmin(framed)
    high = np.nanmax(framed)
    if high > 0:
        low = max(low, -1.5 * high)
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


@draws("effects")
def effects(result: xr.Dataset) -> Figure:
    """Draw the change in the equilibrium from each term alone, and from all together.

    Args:
        result: A result of ``equilibrium_effects``.

    Returns:
        A Matplotlib figure, with a panel of bars for each state, up to four.
    """
    method = best_method(result)
    parts = [
        (state, part.isel(term=((part.effect != 0) | (part.term == "all")).values))
        for state, part in each_state(result.sel(method=method))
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
    """Draw the leading eigenvalue along a sweep, with the points at which stability changes.

    Args:
        result: A result of ``stability_sweep``.

    Returns:
        A Matplotlib figure, with a line for each method.
    """
    setting = record(result, "inputs")["setting"]
    edge = record(result, "model")["time"] == "discrete"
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
        method = best_method(result)
        best = result.sel(method=method)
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


def _with_bar(
    axes: Axes, at: xr.Dataset, name: str, height: float, colour: str, marker: str
) -> None:
    axes.plot(at[name], height, marker, color=colour, zorder=3)
    if f"{name}_interval" in at:
        axes.plot(at[f"{name}_interval"], [height] * 2, color=colour, linewidth=1.3)


@draws("curve")
def curve(result: xr.Dataset) -> Figure:
    """Draw the local and the regional curve, with the optimum, the zeros and any band.

    Args:
        result: The result of a study's ``[curve]``.

    Returns:
        A Matplotlib figure, with the curves of one patch and of the best regional method.
    """
    inputs = record(result, "inputs")
    best = best_method(result)
    along = inputs["along"]
    (drawn, (axes,)) = panels(1, height=3.8)
    axes.axhline(0, color=PALE, linewidth=1)
    for method in ("mean-field", best):
        own = result.sel(method=method)
        look = line_style(method)
        if method == "mean-field":
            label = "one patch"
        else:
            label = f"regional ({method})"
        axes.plot(own[along], own.regional, **{**look, "label": label})
        if "regional_interval" in own:
            axes.fill_between(
                own[along],
                *own.regional_interval.values.T,
                color=look["color"],
                alpha=0.15,
                linewidth=0,
            )
        _with_bar(axes, own, "optimum", float(own.peak), look["color"], "D")
        for at in range(own.sizes["root"]):
            _with_bar(axes, own.isel(root=at), "zero", 0.0, look["color"], "o")
    top = float(result.peak.sel(method=["mean-field", best]).max())
    bottom = axes.get_ylim()[0]
    if top > 0 and bottom < -top:  # A steep fall would flatten the rest.
        axes.set_ylim(-0.6 * top, 1.15 * top)
    axes.set(
        xlabel=style.with_units(result, along, f"mean {along}"),
        ylabel=style.output_label(result, output_quantity(result, inputs["output"])),
    )
    axes.legend()
    return drawn


def figures(result: xr.Dataset) -> dict[str, Figure]:
    """Draw all that suit a result, by caption."""
    layout = result.attrs["layout"]
    if layout == "equilibria" and not record(result, "curves"):
        return {}
    caption, draw = {
        "equilibria": ("Production curves, with equilibria (filled if stable).", production),
        "curve": ("The local and regional curves, with their optima and zeros.", curve),
        "effects": ("How far each term moves the equilibrium.", effects),
        "stability": ("The leading eigenvalue along the sweep.", stability),
        "trajectory": ("Regional means and the transition through time.", trajectory),
    }[layout]
    return {caption: draw(result)}
