"""The figure of a sweep: lines along one dimension, and maps over two."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.colors import TwoSlopeNorm
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from stt_core.errors import InputError
from stt_core.result import best_method, output_quantity, swept_dimensions
from stt_core.variable_roles import companion, role_of
from stt_registry import style
from stt_registry.style import GREY, PALETTE, draws, panels, short
from stt_registry.summaries.base import column_heading
from stt_registry.summaries.sweeps import boundary_of, crossings, each_series, overview_of

_MOST_PANELS = 6
_MOST_LINES = 8
_SHADE: Any = {"color": style.GREEN, "alpha": 0.13, "linewidth": 0}


@draws()
def sweep(result: xr.Dataset) -> Figure:
    """Draw a swept result: lines with their bands, or maps, and any boundary."""
    dims = swept_dimensions(result)
    if not dims:
        raise InputError("This figure needs a swept dimension, and this result has none.")
    dims = [dim for dim in dims if result.sizes[dim] > 1] or dims[:1]
    shown = overview_of(result)
    margin = boundary_of(result)
    shown = shown if margin is None else shown.assign(_margin=margin)
    shown = shown.sortby([dim for dim in dims if dim in shown.coords])
    names = []
    for name, variable in shown.data_vars.items():
        is_band = "bound" in variable.dims or role_of(variable).kind == "error"
        if not is_band and name != "_margin" and variable.dtype.kind in "fiub":
            names.append(str(name))
    holds = "" if margin is None else str(margin.name)
    if len(dims) == 1:
        return _lines(result, shown, names[:_MOST_PANELS], dims[0], holds)
    if "method" in shown.dims:
        shown = shown.sel(method=best_method(result), drop=True)
    return _maps(result, shown, names, dims[:2], holds)


def caption_of(result: xr.Dataset) -> str:
    """Say what a sweep's figure shows."""
    dims = swept_dimensions(result)
    shown = overview_of(result)
    said = f"Along the sweep of {' and '.join(dims)}."
    bands = {"interval": "intervals", "error": "±2 Monte Carlo errors"}
    present = {role_of(variable).kind for variable in shown.data_vars.values()}
    kinds = [words for kind, words in bands.items() if kind in present]
    is_line = sum(result.sizes[dim] > 1 for dim in dims) < 2
    if kinds and is_line:
        return f"{said} Bands are {' or '.join(kinds)}."
    return said


def _label(result: xr.Dataset, name: str) -> str:
    if name == "regional":
        return style.output_label(result, f"regional {output_quantity(result)}")
    if name == "transition":
        return style.output_label(result, name)
    return short(column_heading(name))


def _set_scale(axes: Axes, axis: str, values: xr.DataArray) -> None:
    """Give a log scale to values that grow by like factors."""
    x = values.values
    if x.dtype.kind not in "fiu" or len(x) < 3 or x.min() <= 0 or x.max() < 20 * x.min():
        return
    if np.diff(np.log(x)).std() < 0.3 * np.diff(np.log(x)).mean():
        axes.set(**{f"{axis}scale": "log"})
        own = getattr(axes, f"{axis}axis")
        ticks = x[:: -(-len(x) // 7)]
        own.set_ticks(ticks, [f"{tick:.3g}" for tick in ticks])
        own.set_ticks([], minor=True)


def _lines(
    result: xr.Dataset, shown: xr.Dataset, names: Sequence[str], dim: str, holds: str
) -> Figure:
    drawn, all_axes = panels(max(len(names), 1), height=3.6)
    x = shown[dim]
    keys = dict[str, Any]()
    for axes, name in zip(all_axes, names, strict=False):
        series = list(each_series(shown[name], [dim]))[:_MOST_LINES]
        for (label, place), colour in zip(series, PALETTE, strict=False):
            own = shown.isel(place)
            look = dict[str, Any](color=colour, linewidth=1.8)
            if list(place) == ["method"]:
                look = style.line_style(label)
            (line,) = axes.plot(
                x, own[name], marker=("o" if x.size < 8 else ""), markersize=4, **look
            )
            keys |= {short(label): line} if label else {}
            is_best = "method" not in place or own.method == best_method(result)
            if is_best:
                ends = _band(own, name)
                if ends:
                    axes.fill_between(x, *ends, color=look["color"], alpha=0.15, linewidth=0)
        if np.prod(axes.get_ylim()) < 0 and shown[name].min() < 0:
            axes.axhline(0, color=GREY, linewidth=0.8)
        axes.set(xlabel=style.with_units(result, dim), ylabel=_label(result, name))
        _set_scale(axes, "x", x)
        if holds and (shown._margin > 0).any():
            _shade(axes, shown._margin.squeeze([d for d in shown._margin.dims if d != dim]))
            keys[holds] = Patch(**_SHADE)
    if keys:
        columns = min(len(keys), 4 if max(map(len, keys)) <= 12 or len(names) > 1 else 2)
        drawn.legend(keys.values(), keys, loc="outside lower center", ncols=columns)
    return drawn


def _band(series: xr.Dataset, name: str) -> list[Any]:
    """Give the ends of a line's interval, or else of two Monte Carlo errors."""
    interval = companion(series, name, "interval")
    if interval is not None:
        return list(interval.transpose("bound", ...).values)
    errors = companion(series, name, "error")
    if errors is not None:
        return [series[name].values + side * errors.values for side in (-2, 2)]
    return []


def _shade(axes: Axes, margin: xr.DataArray) -> None:
    """Shade where a margin is above 0, out to where it crosses that."""
    edges = crossings(margin)
    x = np.append(margin[margin.dims[0]].values, edges)
    holds = np.append(margin.values > 0, [True] * len(edges))
    order = np.argsort(x)
    axes.fill_between(
        x[order], 0, 1, holds[order] > 0, transform=axes.get_xaxis_transform(), **_SHADE
    )


def _maps(
    result: xr.Dataset, shown: xr.Dataset, names: Sequence[str], dims: Sequence[str], holds: str
) -> Figure:
    every = [(name, *one) for name in names for one in each_series(shown[name], dims)]
    drawn, all_axes = panels(max(min(len(every), _MOST_PANELS), 1), height=3.9)
    (x, y) = (shown[dim] for dim in dims)
    keys = dict[str, Any]()
    for axes, (name, label, place) in zip(all_axes, every, strict=False):
        own = shown.isel(place)
        values = own[name].transpose(*dims[::-1]).values.astype(float)
        finite = values[np.isfinite(values)]
        low, high = (finite.min(), finite.max()) if finite.size else (0.0, 0.0)
        colours: Any = {"cmap": "viridis"}
        if low < 0 < high:
            colours = {"cmap": "RdBu", "norm": TwoSlopeNorm(0, -max(high, -low), max(high, -low))}
        values = values.clip(low, high)  # An infinite value takes the furthest colour.
        mesh = axes.pcolormesh(x, y, values, shading="nearest", rasterized=True, **colours)
        drawn.colorbar(mesh, label=_label(result, name))
        if holds and own._margin.squeeze().ndim == 2:
            margin = own._margin.squeeze().transpose(*dims[::-1])
            if margin.max() > 0:  # Where there is no answer, it does not hold.
                margin = margin.fillna(-float(abs(margin).min()))
                look: Any = {"colors": "none", "hatches": ["//"]}
                axes.contourf(x, y, margin, [0, float(margin.max())], **look)
                keys[holds] = Patch(
                    facecolor="none", edgecolor="black", hatch="////", linewidth=0.5
                )
            if margin.min() < 0 < margin.max():
                axes.contour(x, y, margin, [0], colors="black", linewidths=1.6)
                keys["its boundary"] = Line2D([], [], color="black")
        _set_scale(axes, "x", x)
        _set_scale(axes, "y", y)
        axes.set_title(short(label, 45))
        axes.set(xlabel=style.with_units(result, dims[0]), ylabel=style.with_units(result, dims[1]))
    if keys:
        drawn.legend(keys.values(), keys, loc="outside lower center", ncols=2)
    return drawn
