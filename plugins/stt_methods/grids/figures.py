"""Figures of maps and grains."""

from __future__ import annotations

import math

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from stt_core import record
from stt_core.toolkit.results import best_method
from stt_registry import style
from stt_registry.style import GREY, PALE, draws, each, panels, short

_MOST_TERMS = 5
_NEGLIGIBLE_SHARE = 1e-9  # A term that is this small beside the largest is only rounding.
_MOST_BARS = 30
_MOST_TICKS = 10


@draws("grid")
def maps(result: xr.Dataset) -> Figure:
    """Draw the transition and its largest terms, at the first value of any further dimension.

    Args:
        result: What ``grid`` returns for blocks or zones.

    Returns:
        A figure with a panel for the transition. If several terms contribute, each of the largest
        five has a panel too.
    """
    method = best_method(result)
    drawn_dims = _dims_to_draw(result)
    first_values = {}
    for dim in (*map(str, result.cell_count.dims), "output"):
        if dim in result.dims and dim not in drawn_dims:
            first_values[dim] = 0
    layer = result.sel(method=method).isel(first_values)
    title_ending = ""
    for dim in first_values:
        label = layer[dim].values if dim in layer.coords else 0
        title_ending += f", {dim} = {label}"

    fields = {f"{method} transition": layer.transition}
    largest = _largest_terms(layer, drawn_dims)
    if len(largest) > 1:
        for index in largest:
            fields[layer.term.values[index]] = layer.contribution.isel(term=index)
    colour_limit = max(float(abs(field).fillna(0).max()) for field in fields.values()) or 1.0
    value_label = style.output_label(result, "contribution")

    figure, all_axes = panels(len(fields), across=2, height=3.6)
    for axes, (title, field) in zip(all_axes, fields.items(), strict=True):
        axes.set_title(short(title + title_ending, 50))
        if len(drawn_dims) == 2:
            _draw_map(axes, field.transpose(*drawn_dims), colour_limit, value_label)
        else:
            _draw_along(axes, field, layer[drawn_dims[0]], value_label)
    return figure


def _dims_to_draw(result: xr.Dataset) -> list[str]:
    """Return the zones' dimension, or up to two dimensions with a preference for the blocks'."""
    dims = [str(dim) for dim in result.cell_count.dims]
    blocks = record(result, "inputs")["blocks"]
    if not blocks:
        return dims[-1:]
    blocked_last = sorted(dims, key=lambda dim: dim in blocks)
    return blocked_last[-2:]


def _largest_terms(layer: xr.Dataset, dims: list[str]) -> list[int]:
    """Return the positions of the terms that reach the largest sizes, the largest first."""
    sizes = np.nan_to_num(abs(layer.contribution).max(dims).values)
    largest = np.argsort(-sizes)[:_MOST_TERMS]
    return [index for index in largest if sizes[index] > _NEGLIGIBLE_SHARE * sizes.max()]


def _draw_map(axes: Axes, field: xr.DataArray, colour_limit: float, value_label: str) -> None:
    y = field[field.dims[0]]
    x = field[field.dims[1]]
    axes.set_facecolor(PALE)
    mesh = axes.pcolormesh(
        x.values,
        y.values,
        field,
        cmap="RdBu",
        rasterized=True,
        vmin=-colour_limit,
        vmax=colour_limit,
    )
    axes.set(xlabel=_axis_label(x), ylabel=_axis_label(y))
    axes.figure.colorbar(mesh, label=value_label)


def _draw_along(axes: Axes, field: xr.DataArray, places: xr.DataArray, value_label: str) -> None:
    """Draw a field that has one dimension: as bars if it is short, and otherwise as points."""
    if field.size <= _MOST_BARS:
        style.signed_bars(axes, places.values, field.values)
        axes.set(xlabel=value_label, ylabel=_axis_label(places))
    else:
        axes.plot(places, field, ".")
        axes.set(xlabel=_axis_label(places), ylabel=value_label)


def _axis_label(coordinate: xr.DataArray) -> str:
    label = short(coordinate.name)
    if "units" in coordinate.attrs:
        label += f" ({coordinate.units})"
    return label


@draws("grain")
def grain(result: xr.Dataset) -> Figure:
    """Draw the transition that each grain captures, and the error of a grid with that grain.

    Args:
        result: What ``grid`` returns for several grains.

    Returns:
        A figure with those two panels. Each has a line for each output, averaged over any further
        dimension such as time.
    """
    figure, (transition_axes, error_axes) = panels(2)
    other_dims = [dim for dim in result.mean_field.dims if dim != "output"]
    for label, output in each(result.mean(other_dims), "output"):
        (line,) = transition_axes.plot(output.grain, output.transition, "o-", label=short(label))
        finest = float(output.finest_transition)
        transition_axes.axhline(finest, color=line.get_color(), linestyle=":")
        error_axes.plot(output.grain, 100 * output.relative_error, "o-")

    transition_axes.axhline(0, color=PALE, linewidth=1)
    transition_axes.plot([], [], ":", color=GREY, label="at the finest grain")
    transition_axes.set_ylabel("transition captured")
    tolerance = 100 * record(result, "inputs")["tolerance"]
    error_axes.axhline(tolerance, color=GREY, linestyle="--", label=f"tolerance, {tolerance:g}%")
    error_axes.set(ylabel="aggregation error (%)", ylim=(0, None))

    tick_step = math.ceil(result.sizes["grain"] / _MOST_TICKS)
    ticks = result.grain.values[::tick_step]
    for axes in (transition_axes, error_axes):
        axes.set(xscale="log", xlabel="grain (cells along a block's side)")
        axes.set_xticks(ticks, map(str, ticks))
        axes.minorticks_off()
        axes.legend()
    return figure


def figures(result: xr.Dataset) -> dict[str, Figure]:
    """Return the figures that suit a result, by caption."""
    if result.attrs["layout"] == "grid":
        return {"The transition and its terms, place by place.": maps(result)}
    return {"What a coarse grid captures of the transition, and its error.": grain(result)}
