"""Figures of decompositions, maps and comparisons."""

from __future__ import annotations

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from stt_core.averaging.terms import MECHANISMS
from stt_core.errors import InputError
from stt_core.plot import style
from stt_core.plot.style import BLUE, GREY, PALE, VERMILION, draws, each, panels, short
from stt_core.quantities import decimals_for, rounded
from stt_core.result import best_method, quantity_of, record, swept_dimensions


def _swept(result: xr.Dataset, wanted: int) -> list[str]:
    dims = swept_dimensions(result)
    if len(dims) != wanted:
        raise InputError(
            f"This figure needs {wanted} swept dimension(s), not {len(dims)}. Use sel."
        )
    return dims


@draws("decomposition", "fitness")
def terms(result: xr.Dataset) -> Figure:
    """Draw a waterfall from the mean field to the regional value, with any intervals."""
    _swept(result, 0)
    method = best_method(result)
    parts = []
    for name, part in each(result.sel(method=method), "output"):
        size = np.abs(part.contribution.values)
        lettered = part.label.values != "" if "label" in part.coords and not name else False
        parts.append((name, part.isel(term=(size > 1e-9 * size.max()) | lettered)))
    rows = max(part.sizes["term"] for _, part in parts) + 2
    drawn, axes = panels(len(parts), 1, 1.1 + 0.36 * rows)
    for one, (name, part) in zip(axes, parts, strict=True):
        _waterfall(one, part)
        one.set_xlabel(
            style.output_label(result, f"{quantity_of(result, name)}, by the {method} method")
        )
    return drawn


def _waterfall(axes: Axes, part: xr.Dataset) -> None:
    values = np.array([part.mean_field, *part.contribution.values, part.regional])
    starts = np.array([0, *np.cumsum(values[:-2]), 0])
    ends, rows = starts + values, np.arange(len(values))
    colours = [PALE, *(BLUE if value >= 0 else VERMILION for value in values[1:-1]), PALE]
    axes.use_sticky_edges = False
    axes.barh(rows, values, 0.62, starts, color=colours)
    axes.vlines(ends[:-1], rows[:-1] - 0.31, rows[1:] + 0.31, GREY, linewidth=0.7)
    low = high = values
    if "contribution_interval" in part:
        intervals = [part.mean_field_interval, *part.contribution_interval, part.regional_interval]
        low, high = (np.array(intervals) + starts[:, None]).T
        axes.errorbar(
            (low + high) / 2, rows, xerr=(high - low) / 2, fmt="none", color="black", capsize=3
        )
    axes.set_yticks(rows, ["mean field", *map(short, style.term_labels(part)), "regional"])
    axes.set_ylim(len(rows) - 0.4, -0.6)
    axes.axvline(0, color=GREY, linewidth=0.8)
    for row, value in enumerate(values):
        text = rounded(value, decimals_for(low[row], high[row], value))
        axes.text(1.01, row, text, transform=axes.get_yaxis_transform(), va="center")


@draws("decomposition")
def local_curve(result: xr.Dataset) -> Figure:
    """Draw the local model along each variable, with its distribution and the transition."""
    curves, method = record(result, "curves"), best_method(result)
    if not curves:
        raise InputError("This result holds no local curves: it is a sweep, or nothing varies.")
    shown = [(name, *output) for output in each(result, "output") for name in curves][:6]
    drawn, all_axes = panels(len(shown), 3 if len(shown) in (3, 6) else 2)
    for axes, (name, output, part) in zip(all_axes, shown, strict=True):
        x, outputs = np.array(curves[name]["x"]), curves[name]["y"]
        y = np.array(outputs[output] if output else next(iter(outputs.values())), dtype=float)
        mean, own = float(part["mean"].sel(variable=name)), part.sel(method=method)
        alone = [term for term in part.term.values if term.endswith(f":Var({name})")]
        centre = float(own.mean_field)
        average = centre + float(own.contribution.sel(term=alone).sum())
        axes.plot(x, y, color=GREY, linewidth=1.9, label="local model")
        axes.plot(
            [mean, mean], [centre, average], color=VERMILION, linewidth=2.5, label="transition"
        )
        axes.plot(mean, centre, "o", color=GREY, label="mean field")
        only = f" ({name} alone)" if len(curves) > 1 else ""
        axes.plot(mean, average, "D", color=BLUE, label=f"regional{only}")
        if fitted := record(result, "inputs").get("fit_range", {}).get(name):
            ends = np.clip(fitted, x[0], x[-1])
            axes.axvspan(
                *ends, color=style.GREEN, alpha=0.12, linewidth=0, label="range of the fit"
            )
        low, high = axes.get_ylim()
        if "shares" in curves[name]:
            shares, floor = np.array(curves[name]["shares"]), low - 0.25 * (high - low)
            heights = floor + 0.25 * (high - low) * shares / shares.max()
            edges = np.linspace(x[0], x[-1], len(shares) + 1)
            axes.stairs(heights, edges, baseline=floor, fill=True, color=PALE, label="patches")
            axes.set_yticks([tick for tick in axes.get_yticks() if low <= tick <= high])
            axes.set_ylim(floor, high)
        axes.set(
            xlabel=style.with_units(result, name),
            ylabel=style.output_label(result, quantity_of(result, output)),
        )
    handles, labels = all_axes[0].get_legend_handles_labels()
    labels[3] = "regional, with only this input varying" if len(curves) > 1 else labels[3]
    drawn.legend(handles, labels, loc="outside lower center", ncols=5 if len(labels) < 6 else 3)
    return drawn


@draws("decomposition", "fitness")
def sweep(result: xr.Dataset) -> Figure:
    """Draw the mean field and the regional value along a sweep, such as a production curve."""
    (dimension,) = _swept(result, 1)
    parts = each(result, "output")
    drawn, all_axes = panels(len(parts))
    for axes, (name, part) in zip(all_axes, parts, strict=True):
        axes.plot(part[dimension], part.mean_field, **style.line_style("mean-field"))
        for method in part.method.values:
            axes.plot(part[dimension], part.regional.sel(method=method), **style.line_style(method))
        axes.set(
            xlabel=style.with_units(result, dimension),
            ylabel=style.output_label(result, quantity_of(result, name)),
        )
    all_axes[0].legend()
    return drawn


@draws("grain")
def grain(result: xr.Dataset) -> Figure:
    """Draw the transition that each grain captures, and the error of a grid with that grain."""
    drawn, (left, right) = panels(2)
    means = result.mean([dim for dim in result.mean_field.dims if dim != "output"])
    for label, own in each(means, "output"):
        (line,) = left.plot(own.grain, own.transition, "o-", label=short(label))
        left.axhline(float(own.finest_transition), color=line.get_color(), linestyle=":")
        right.plot(own.grain, 100 * own.relative_error, "o-")
    limit = 100 * record(result, "inputs")["tolerance"]
    right.axhline(limit, color=GREY, linestyle="--", label=f"tolerance, {limit:g}%")
    left.axhline(0, color=PALE, linewidth=1)
    left.plot([], [], ":", color=GREY, label="at the finest grain")
    left.set_ylabel("transition captured")
    right.set(ylabel="aggregation error (%)", ylim=(0, None))
    ticks = result.grain.values[:: -(-result.sizes["grain"] // 10)]
    for axes in (left, right):
        axes.set(xscale="log", xlabel="grain (cells along a block's side)")
        axes.set_xticks(ticks, map(str, ticks))
        axes.minorticks_off()
        axes.legend()
    return drawn


@draws("comparison")
def comparison(result: xr.Dataset) -> Figure:
    """Draw each mechanism's share of the terms, and its size against the gross mean field."""
    count = result.sizes["system"]
    drawn, (shares, sizes) = panels(2, height=1.9 + 0.42 * count)
    rows = np.arange(count)
    present = [
        str(m) for m in result.mechanism.values if result.share.sel(mechanism=m).max() > 1e-9
    ]
    colours = [style.PALETTE[MECHANISMS.index(name)] for name in present]
    for axes, measure in ((shares, result.share), (sizes, result.relative_size.fillna(0))):
        style.stacked_bars(axes, {m: measure.sel(mechanism=m).values for m in present}, colours)
    marks = zip(result.system.values, result.standing.values, strict=True)
    shares.set_yticks(
        rows, [short(name) + (f"\n[{mark}]" if mark else "") for name, mark in marks], size=8.5
    )
    sizes.set_yticks([])
    shares.set(xlabel="share of the summed absolute terms", xlim=(0, 1), ylim=(count - 0.4, -0.6))
    sizes.set(xlabel="terms / gross mean field", ylim=(count - 0.4, -0.6))
    drawn.legend(*shares.get_legend_handles_labels(), loc="outside lower center", ncols=2)
    return drawn


@draws("grid")
def maps(result: xr.Dataset) -> Figure:
    """Draw the transition and its largest terms, at the first value of any further dimension."""
    dims, method = [str(dim) for dim in result.cell_count.dims], best_method(result)
    blocks = record(result, "inputs")["blocks"] or ()
    kept = sorted(dims, key=lambda dim: dim in blocks)[-2:] if blocks else dims[-1:]
    others = {dim: 0 for dim in (*dims, "output") if dim in result.dims and dim not in kept}
    own = result.sel(method=method).isel(others)
    sizes = np.nan_to_num(abs(own.contribution).max(kept).values)
    largest = [at for at in np.argsort(-sizes)[:5] if sizes[at] > 1e-9 * sizes.max()]
    fields = {f"{method} transition": own.transition}
    if len(largest) > 1:
        fields |= {own.term.values[at]: own.contribution.isel(term=at) for at in largest}
    drawn, all_axes = panels(len(fields), 2, 3.6)
    limit = max(float(abs(field).fillna(0).max()) for field in fields.values()) or 1.0
    where = "".join(f", {dim} = {own[dim].values if dim in own.coords else 0}" for dim in others)

    def axis_label(dim: str) -> str:
        return short(dim) + (f" ({own[dim].units})" if "units" in own[dim].attrs else "")

    for axes, (title, field) in zip(all_axes, fields.items(), strict=True):
        axes.set_title(short(title + where, 50))
        if len(kept) == 2:
            y, x = (own[dim].values for dim in kept)
            axes.set_facecolor(PALE)
            mesh = axes.pcolormesh(
                x, y, field.transpose(*kept), cmap="RdBu", rasterized=True, vmin=-limit, vmax=limit
            )
            axes.set(xlabel=axis_label(kept[1]), ylabel=axis_label(kept[0]))
            drawn.colorbar(mesh, label=style.output_label(result, "contribution"))
        elif field.size <= 30:
            style.signed_bars(axes, own[kept[0]].values, field.values)
            axes.set(xlabel=style.output_label(result, "contribution"), ylabel=axis_label(kept[0]))
        else:
            axes.plot(own[kept[0]], field, ".")
            axes.set(xlabel=axis_label(kept[0]), ylabel=style.output_label(result, "contribution"))
    return drawn
