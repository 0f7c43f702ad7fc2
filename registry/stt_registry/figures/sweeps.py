"""The figure of a sweep: lines along one dimension, and maps over two."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.collections import QuadMesh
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
from stt_registry.summaries.sweeps import margin_of, overview_of, series_of, zero_crossings

_MOST_PANELS = 6
_MOST_LINES = 8
_MOST_MARKED_POINTS = 7
_MOST_LOG_TICKS = 7
_LONGEST_SHORT_LABEL = 12  # Characters.
_SHADING: Any = {"color": style.GREEN, "alpha": 0.13, "linewidth": 0}
_MARGIN = "_margin"
"""The variable of an overview that is above 0 where a condition, such as coexistence, holds."""


@draws()
def sweep(result: xr.Dataset) -> Figure:
    """Draw a result along its sweep, marking where any condition such as coexistence holds.

    Args:
        result: A result with at least one swept dimension.

    Returns:
        A figure of up to six panels: lines with their bands if one dimension is swept, and
        otherwise maps over the first two.
    """
    all_dims = swept_dimensions(result)
    if not all_dims:
        raise InputError("This figure needs a swept dimension, and this result has none.")
    dims = [dim for dim in all_dims if result.sizes[dim] > 1]
    if not dims:
        dims = [all_dims[0]]

    overview = overview_of(result)
    margin = margin_of(result)
    condition = ""
    if margin is not None:
        overview = overview.assign({_MARGIN: margin})
        condition = str(margin.name)
    overview = overview.sortby([dim for dim in dims if dim in overview.coords])

    names = []
    for name, variable in overview.data_vars.items():
        is_band = "bound" in variable.dims or role_of(variable).kind == "error"
        if not is_band and name != _MARGIN and variable.dtype.kind in "fiub":
            names.append(str(name))
    if len(dims) == 1:
        return _draw_lines(result, overview, names[:_MOST_PANELS], dims[0], condition)
    if "method" in overview.dims:
        overview = overview.sel(method=best_method(result), drop=True)
    return _draw_maps(result, overview, names, dims[0], dims[1], condition)


def sweep_caption(result: xr.Dataset) -> str:
    """Say what a sweep's figure shows."""
    dims = swept_dimensions(result)
    swept_names = " and ".join(dims)
    caption = f"Along the sweep of {swept_names}."
    roles = {role_of(variable).kind for variable in overview_of(result).data_vars.values()}
    bands = []
    if "interval" in roles:
        bands.append("intervals")
    if "error" in roles:
        bands.append("±2 Monte Carlo errors")
    varying_dims = [dim for dim in dims if result.sizes[dim] > 1]
    if bands and len(varying_dims) < 2:  # Maps have no bands.
        caption += " Bands are " + " or ".join(bands) + "."
    return caption


def _variable_label(result: xr.Dataset, name: str) -> str:
    if name == "regional":
        return style.output_label(result, f"regional {output_quantity(result)}")
    if name == "transition":
        return style.output_label(result, name)
    return short(column_heading(name))


def _is_geometric(values: np.ndarray) -> bool:
    """Say whether some values grow by nearly equal factors, and at least twentyfold in all."""
    if values.dtype.kind not in "fiu" or len(values) < 3:
        return False
    if values.min() <= 0 or values.max() < 20 * values.min():
        return False
    log_steps = np.diff(np.log(values))
    return bool(log_steps.std() < 0.3 * log_steps.mean())


def _use_log_scale_if_geometric(axes: Axes, axis_name: str, swept_values: xr.DataArray) -> None:
    """Give the axis ``"x"`` or ``"y"`` a log scale, with ticks at swept values, if that suits."""
    values = swept_values.values
    if not _is_geometric(values):
        return
    axes.set(**{f"{axis_name}scale": "log"})
    axis = axes.xaxis if axis_name == "x" else axes.yaxis
    stride = math.ceil(len(values) / _MOST_LOG_TICKS)
    ticks = values[::stride]
    axis.set_ticks(ticks, [f"{tick:.3g}" for tick in ticks])
    axis.set_ticks([], minor=True)


def _draw_lines(
    result: xr.Dataset, overview: xr.Dataset, names: Sequence[str], dim: str, condition: str
) -> Figure:
    """Draw a panel for each variable along one swept dimension."""
    figure, all_axes = panels(max(len(names), 1), height=3.6)
    legend: dict[str, Any] = {}
    for axes, name in zip(all_axes, names, strict=False):
        legend |= _draw_series(axes, result, overview, name, dim)
        axis_spans_zero = np.prod(axes.get_ylim()) < 0
        if axis_spans_zero and overview[name].min() < 0:
            axes.axhline(0, color=GREY, linewidth=0.8)
        axes.set(xlabel=style.with_units(result, dim), ylabel=_variable_label(result, name))
        _use_log_scale_if_geometric(axes, "x", overview[dim])
        if condition and (overview[_MARGIN] > 0).any():
            margin = overview[_MARGIN]
            other_dims = [other for other in margin.dims if other != dim]
            _shade_where_positive(axes, margin.squeeze(other_dims))
            legend[condition] = Patch(**_SHADING)
    if legend:
        has_short_labels = max(len(label) for label in legend) <= _LONGEST_SHORT_LABEL
        is_wide_figure = len(names) > 1
        most_columns = 4 if has_short_labels or is_wide_figure else 2
        column_count = min(len(legend), most_columns)
        figure.legend(legend.values(), legend, loc="outside lower center", ncols=column_count)
    return figure


def _draw_series(
    axes: Axes, result: xr.Dataset, overview: xr.Dataset, name: str, dim: str
) -> dict[str, Line2D]:
    """Draw a variable's lines, with bands for the best method. Return the lines by label."""
    swept_values = overview[dim]
    marker = "o" if swept_values.size <= _MOST_MARKED_POINTS else ""
    line_by_label = {}
    all_series = series_of(overview[name], [dim])[:_MOST_LINES]
    for series, colour in zip(all_series, PALETTE, strict=False):
        data = overview.isel(series.position)
        if list(series.position) == ["method"]:
            look = style.line_style(series.label)
        else:
            look = {"color": colour, "linewidth": 1.8}
        (line,) = axes.plot(swept_values, data[name], marker=marker, markersize=4, **look)
        if series.label:
            line_by_label[short(series.label)] = line
        if "method" in series.position and data.method != best_method(result):
            continue
        band = _band_around(data, name)
        if band is not None:
            lower, upper = band
            axes.fill_between(
                swept_values, lower, upper, color=look["color"], alpha=0.15, linewidth=0
            )
    return line_by_label


def _band_around(data: xr.Dataset, name: str) -> tuple[np.ndarray, np.ndarray] | None:
    """Return the ends of a line's interval, or else of two Monte Carlo errors either side."""
    interval = companion(data, name, "interval")
    if interval is not None:
        lower, upper = interval.transpose("bound", ...).values
        return lower, upper
    errors = companion(data, name, "error")
    if errors is not None:
        values = data[name].values
        return values - 2 * errors.values, values + 2 * errors.values
    return None


def _shade_where_positive(axes: Axes, margin: xr.DataArray) -> None:
    """Shade where a margin is above 0, out to where it crosses 0."""
    crossings = zero_crossings(margin)
    (dim,) = margin.dims
    positions = np.append(margin[dim].values, crossings)
    is_shaded = np.append(margin.values > 0, np.ones(len(crossings), bool))
    order = np.argsort(positions)
    # With this transform, 0 and 1 are the bottom and the top of the panel.
    transform = axes.get_xaxis_transform()
    axes.fill_between(
        positions[order], 0, 1, where=is_shaded[order].tolist(), transform=transform, **_SHADING
    )


def _draw_maps(
    result: xr.Dataset,
    overview: xr.Dataset,
    names: Sequence[str],
    x_dim: str,
    y_dim: str,
    condition: str,
) -> Figure:
    """Draw a map of each series of each variable over two swept dimensions."""
    maps = []
    for name in names:
        maps += [(name, series) for series in series_of(overview[name], [x_dim, y_dim])]
    maps = maps[:_MOST_PANELS]
    figure, all_axes = panels(max(len(maps), 1), height=3.9)
    x_values = overview[x_dim]
    y_values = overview[y_dim]
    legend: dict[str, Any] = {}
    for axes, (name, series) in zip(all_axes, maps, strict=False):
        data = overview.isel(series.position)
        values = data[name].transpose(y_dim, x_dim).values.astype(float)
        mesh = _draw_colour_map(axes, x_values, y_values, values)
        figure.colorbar(mesh, label=_variable_label(result, name))
        if condition:
            margin = data[_MARGIN].squeeze()
            if margin.ndim == 2:
                margin = margin.transpose(y_dim, x_dim)
                legend |= _hatch_where_positive(axes, x_values, y_values, margin, condition)
        _use_log_scale_if_geometric(axes, "x", x_values)
        _use_log_scale_if_geometric(axes, "y", y_values)
        axes.set_title(short(series.label, 45))
        axes.set(xlabel=style.with_units(result, x_dim), ylabel=style.with_units(result, y_dim))
    if legend:
        figure.legend(legend.values(), legend, loc="outside lower center", ncols=2)
    return figure


def _draw_colour_map(
    axes: Axes, x_values: xr.DataArray, y_values: xr.DataArray, values: np.ndarray
) -> QuadMesh:
    """Colour a grid of values. If they take both signs, the colours diverge from white at 0."""
    finite_values = values[np.isfinite(values)]
    low = 0.0
    high = 0.0
    if finite_values.size:
        low = finite_values.min()
        high = finite_values.max()
    colours: dict[str, Any] = {"cmap": "viridis"}
    if low < 0 < high:
        limit = max(high, -low)
        colours = {"cmap": "RdBu", "norm": TwoSlopeNorm(0, -limit, limit)}
    values = values.clip(low, high)  # An infinite value takes the furthest colour.
    return axes.pcolormesh(
        x_values, y_values, values, shading="nearest", rasterized=True, **colours
    )


def _hatch_where_positive(
    axes: Axes, x_values: xr.DataArray, y_values: xr.DataArray, margin: xr.DataArray, condition: str
) -> dict[str, Any]:
    """Hatch where a margin is above 0, and outline that. Return the entries for the legend."""
    legend: dict[str, Any] = {}
    if margin.max() > 0:
        # Where there is no answer, the condition does not hold.
        margin = margin.fillna(-float(abs(margin).min()))
        levels = [0, float(margin.max())]
        axes.contourf(x_values, y_values, margin, levels, colors="none", hatches=["//"])
        legend[condition] = Patch(facecolor="none", edgecolor="black", hatch="////", linewidth=0.5)
    if margin.min() < 0 < margin.max():
        axes.contour(x_values, y_values, margin, [0], colors="black", linewidths=1.6)
        legend["its boundary"] = Line2D([], [], color="black")
    return legend
