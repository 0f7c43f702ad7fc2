"""Figures of regional curves, of groups, and of plans."""

from __future__ import annotations

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from stt_core.errors import InputError
from stt_core.plot import style
from stt_core.plot.style import BLUE, GREY, PALE, draws, line_style, panels, short
from stt_core.result import (
    HEADLINES,
    LAYOUTS,
    along_groups,
    best_method,
    group_dimensions,
    quantity_of,
    record,
)


def _with_bar(
    axes: Axes, at: xr.Dataset, name: str, height: float, colour: str, marker: str
) -> None:
    axes.plot(at[name], height, marker, color=colour, zorder=3)
    if f"{name}_interval" in at:
        axes.plot(at[f"{name}_interval"], [height] * 2, color=colour, linewidth=1.3)


@draws("curve")
def curve(result: xr.Dataset) -> Figure:
    """Draw the local and the regional curve, with the optimum, the zeros and any band."""
    inputs, best = record(result, "inputs"), best_method(result)
    along, (drawn, (axes,)) = inputs["along"], panels(1, height=3.8)
    axes.axhline(0, color=PALE, linewidth=1)
    for method in ("mean-field", best):
        own, look = result.sel(method=method), line_style(method)
        label = "one patch" if method == "mean-field" else f"regional ({method})"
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
    top, bottom = float(result.peak.sel(method=["mean-field", best]).max()), axes.get_ylim()[0]
    if top > 0 and bottom < -top:  # A steep fall would flatten the rest.
        axes.set_ylim(-0.6 * top, 1.15 * top)
    axes.set(
        xlabel=style.with_units(result, along, f"mean {along}"),
        ylabel=style.output_label(result, quantity_of(result, inputs["output"])),
    )
    axes.legend()
    return drawn


@draws(*LAYOUTS)
def groups(result: xr.Dataset) -> Figure:
    """Draw the main numbers of each group, with any intervals."""
    dims, layout = group_dimensions(result), result.attrs["layout"]
    if not set(dims) & set(result.dims) or layout not in HEADLINES:
        raise InputError("This result has no groups to draw. Make it with by.")
    by, result, shown = "/".join(dims), along_groups(result), []
    best = result.sel(method=best_method(result)) if "method" in result.dims else result
    for name in [name for name in HEADLINES[layout] if name in best] or ["variance"]:
        others = [str(dim) for dim in best[name].dims if dim != by]
        for place in np.ndindex(*(best.sizes[dim] for dim in others)):
            own = best.isel(dict(zip(others, place, strict=True)))
            labels = [
                f"root {own[d].item()}" if d == "root" else str(own[d].item()) for d in others
            ]
            if own[name].fillna(0).any():
                shown.append((name, ", ".join(labels), own))
    count = result.sizes[by]
    drawn, all_axes = panels(max(min(len(shown), 6), 1), height=1.3 + 0.25 * min(count, 30))
    for axes, (name, title, own) in zip(all_axes, shown, strict=False):
        axes.plot(own[name], range(count), "o", color=BLUE)
        if f"{name}_interval" in own:
            axes.hlines(range(count), *own[f"{name}_interval"].values.T, color=BLUE)
        if name in ("transition", "log_growth_rate"):
            axes.axvline(0, color=GREY, linewidth=0.8)
        axes.locator_params("x", nbins=5)
        ticks = range(0, count, -(-count // 30))
        axes.set_yticks(ticks, [short(own[by].values[at]) for at in ticks])
        axes.set(ylim=(count - 0.4, -0.6), ylabel=short(by), title=short(title, 45))
        axes.set_xlabel(
            style.output_label(result, name) if name == "transition" else name.replace("_", " ")
        )
    return drawn


@draws("plan")
def plan(result: xr.Dataset) -> Figure:
    """Draw each design's width, coverage, power and bias, with two Monte Carlo errors."""
    levels = sorted(map(str, result.coverage.dims), key=lambda level: -result.sizes[level])
    if not levels:
        result, levels = result.expand_dims(design=["in hand"]), ["design"]
    drawn, all_axes = panels(4, height=2.7)
    titles = ("width of the interval", "coverage", "power", "bias")
    lines = list(np.ndindex(*(result.sizes[level] for level in levels[1:])))[:10]
    for axes, name, title in zip(
        all_axes, ("interval_width", "coverage", "power", "bias"), titles, strict=True
    ):
        for place in lines:
            own = result.isel(dict(zip(levels[1:], place, strict=True)))
            label = ", ".join(f"{level} = {own[level].item()}" for level in levels[1:])
            x = own[levels[0]].values
            axes.errorbar(
                x, own[name], 2 * own[f"{name}_error"], marker="o", markersize=4, label=label
            )
            if "best" in own and own.best.any():
                best = own.best.values
                axes.plot(
                    x[best],
                    own[name][best],
                    "o",
                    markersize=13,
                    fillstyle="none",
                    color="black",
                    label="best within the budget",
                )
        axes.set(xlabel=short(levels[0]), ylabel=title, xticks=result[levels[0]].values)
    all_axes[0].set_ylim(bottom=0)
    all_axes[1].axhline(record(result, "inputs")["level"], color=PALE, zorder=0)
    all_axes[2].set_ylim(-0.03, 1.03)
    all_axes[3].axhline(0, color=PALE, zorder=0)
    handles, labels = all_axes[0].get_legend_handles_labels()
    if handles:
        drawn.legend(handles, labels, loc="outside lower center", ncols=4)
    return drawn
