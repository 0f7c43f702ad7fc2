"""The figure of a plan."""

from __future__ import annotations

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from stt_core import record
from stt_registry.style import PALE, draws, panels, short

_MOST_LINES = 10
_SCORE_LABELS = {
    "interval_width": "width of the interval",
    "coverage": "coverage",
    "power": "power",
    "bias": "bias",
}


@draws("plan")
def plan(result: xr.Dataset) -> Figure:
    """Draw each design's width, coverage, power and bias, with two Monte Carlo errors.

    Args:
        result: What ``plan`` returns.

    Returns:
        A figure with a panel for each score. The level with the most values to try runs along the
        x axis, and each of the first ten combinations of the other levels has a line.
    """
    levels = sorted(map(str, result.coverage.dims), key=lambda level: -result.sizes[level])
    if not levels:
        result = result.expand_dims(design=["in hand"])
        levels = ["design"]
    x_level, *other_levels = levels
    other_shape = [result.sizes[level] for level in other_levels]
    positions = list(np.ndindex(*other_shape))[:_MOST_LINES]

    figure, all_axes = panels(len(_SCORE_LABELS), height=2.7)
    for axes, (score, score_label) in zip(all_axes, _SCORE_LABELS.items(), strict=True):
        for position in positions:
            designs = result.isel(dict(zip(other_levels, position, strict=True)))
            label = ", ".join(f"{level} = {designs[level].item()}" for level in other_levels)
            _draw_score(axes, designs, x_level, score, label)
        axes.set(xlabel=short(x_level), ylabel=score_label, xticks=result[x_level].values)

    width_axes, coverage_axes, power_axes, bias_axes = all_axes
    width_axes.set_ylim(bottom=0)
    coverage_axes.axhline(record(result, "inputs")["level"], color=PALE, zorder=0)
    power_axes.set_ylim(-0.03, 1.03)
    bias_axes.axhline(0, color=PALE, zorder=0)
    handles, labels = width_axes.get_legend_handles_labels()
    if handles:
        figure.legend(handles, labels, loc="outside lower center", ncols=4)
    return figure


def _draw_score(axes: Axes, designs: xr.Dataset, level: str, score: str, label: str) -> None:
    """Draw a score against the number of units at one level, and ring any best design."""
    unit_counts = designs[level].values
    errors = 2 * designs[f"{score}_error"]
    axes.errorbar(unit_counts, designs[score], errors, marker="o", markersize=4, label=label)
    if "best" in designs and designs.best.any():
        is_best = designs.best.values
        axes.plot(
            unit_counts[is_best],
            designs[score][is_best],
            "o",
            markersize=13,
            fillstyle="none",
            color="black",
            label="best within the budget",
        )


def figures(result: xr.Dataset) -> dict[str, Figure]:
    """Return the figures that suit a result, by caption."""
    return {"What each design would give (±2 Monte Carlo errors).": plan(result)}
