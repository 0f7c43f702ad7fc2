"""The figure of a result with groups."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from stt_core.errors import InputError
from stt_core.grouped import along_groups, group_dimensions
from stt_core.layouts import Layout, layout_of
from stt_core.variable_roles import companion
from stt_registry import style
from stt_registry.style import BLUE, GREY, draws, panels, short
from stt_registry.summaries.base import at_best_method

_MOST_PANELS = 6
_MOST_LABELLED_GROUPS = 30


class _Panel(NamedTuple):
    """One variable, in a slice of the result where it has one number for each group."""

    variable: str
    title: str
    data: xr.Dataset


@draws()
def groups(result: xr.Dataset) -> Figure:
    """Draw the main numbers of each group, with any intervals.

    Args:
        result: A result that was made with ``by``.

    Returns:
        A figure with a row for each group, and up to six panels.
    """
    dims = group_dimensions(result)
    layout = layout_of(result)
    has_groups = any(dim in result.dims for dim in dims)
    if not has_groups or not layout.headlines:
        raise InputError("This result has no groups to draw. Make it with by.")
    by = "/".join(dims)
    result = along_groups(result)
    chosen_panels = _list_panels(at_best_method(result), layout, by)[:_MOST_PANELS]
    height = 1.3 + 0.25 * min(result.sizes[by], _MOST_LABELLED_GROUPS)
    figure, all_axes = panels(max(len(chosen_panels), 1), height=height)
    for axes, panel in zip(all_axes, chosen_panels, strict=False):
        _draw_panel(axes, panel, by)
        if panel.variable == "transition":
            axes.set_xlabel(style.output_label(result, panel.variable))
        else:
            axes.set_xlabel(panel.variable.replace("_", " "))
    return figure


def _list_panels(best: xr.Dataset, layout: Layout, by: str) -> list[_Panel]:
    """List a panel for each slice of each numeric headline, unless it is all 0 or missing."""
    names = [name for name in layout.headlines if name in best and best[name].dtype.kind in "fiu"]
    if not names:
        names = list(layout.variables)[:1]
    all_panels = []
    for name in names:
        other_dims = [str(dim) for dim in best[name].dims if dim != by]
        shape = [best.sizes[dim] for dim in other_dims]
        for indices in np.ndindex(*shape):
            data = best.isel(dict(zip(other_dims, indices, strict=True)))
            labels = []
            for dim in other_dims:
                label = data[dim].item()
                labels.append(f"root {label}" if dim == "root" else str(label))
            if data[name].fillna(0).any():
                all_panels.append(_Panel(name, ", ".join(labels), data))
    return all_panels


def _draw_panel(axes: Axes, panel: _Panel, by: str) -> None:
    group_count = panel.data.sizes[by]
    rows = range(group_count)
    axes.plot(panel.data[panel.variable], rows, "o", color=BLUE)
    interval = companion(panel.data, panel.variable, "interval")
    if interval is not None:
        lower, upper = interval.values.T
        axes.hlines(rows, lower, upper, color=BLUE)
    if panel.variable == "transition" or np.prod(axes.get_xlim()) < 0:  # The axis spans 0.
        axes.axvline(0, color=GREY, linewidth=0.8)
    axes.locator_params("x", nbins=5)
    stride = math.ceil(group_count / _MOST_LABELLED_GROUPS)
    labels = [short(label) for label in panel.data[by].values[::stride]]
    axes.set_yticks(rows[::stride], labels)
    axes.set(ylim=(group_count - 0.4, -0.6), ylabel=short(by), title=short(panel.title, 45))
