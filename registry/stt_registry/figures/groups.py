"""The figure of a result with groups."""

from __future__ import annotations

import numpy as np
import xarray as xr
from matplotlib.figure import Figure

from stt_core.errors import InputError
from stt_core.grouped import along_groups, group_dimensions
from stt_core.layouts import layout_of
from stt_core.result import best_method
from stt_core.variable_roles import companion
from stt_registry import style
from stt_registry.style import BLUE, GREY, draws, panels, short


@draws()
def groups(result: xr.Dataset) -> Figure:
    """Draw the main numbers of each group, with any intervals."""
    dims = group_dimensions(result)
    layout = layout_of(result)
    if not set(dims) & set(result.dims) or not layout.headlines:
        raise InputError("This result has no groups to draw. Make it with by.")
    by = "/".join(dims)
    result = along_groups(result)
    shown = []
    if "method" in result.dims:
        best = result.sel(method=best_method(result))
    else:
        best = result
    present = [name for name in layout.headlines if name in best and best[name].dtype.kind in "fiu"]
    for name in present or list(layout.variables)[:1]:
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
        interval = companion(own, name, "interval")
        if interval is not None:
            axes.hlines(range(count), *interval.values.T, color=BLUE)
        if name == "transition" or np.prod(axes.get_xlim()) < 0:
            axes.axvline(0, color=GREY, linewidth=0.8)
        axes.locator_params("x", nbins=5)
        ticks = range(0, count, -(-count // 30))
        axes.set_yticks(ticks, [short(own[by].values[at]) for at in ticks])
        axes.set(ylim=(count - 0.4, -0.6), ylabel=short(by), title=short(title, 45))
        axes.set_xlabel(
            style.output_label(result, name) if name == "transition" else name.replace("_", " ")
        )
    return drawn
