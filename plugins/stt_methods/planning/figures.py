"""The figure of a plan."""

from __future__ import annotations

import numpy as np
import xarray as xr
from matplotlib.figure import Figure

from stt_core import record
from stt_registry.style import PALE, draws, panels, short


@draws("plan")
def plan(result: xr.Dataset) -> Figure:
    """Draw each design's width, coverage, power and bias, with two Monte Carlo errors."""
    levels = sorted(map(str, result.coverage.dims), key=lambda level: -result.sizes[level])
    if not levels:
        result = result.expand_dims(design=["in hand"])
        levels = ["design"]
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


def figures(result: xr.Dataset) -> dict[str, Figure]:
    """Draw all that suit a result, by caption."""
    return {"What each design would give (±2 Monte Carlo errors).": plan(result)}
