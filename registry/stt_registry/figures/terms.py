"""Figures of decompositions."""

from __future__ import annotations

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from stt_core.errors import InputError
from stt_core.quantities import decimals_for, format_rounded
from stt_core.result import best_method, output_quantity, record, swept_dimensions
from stt_registry import style
from stt_registry.earlier_results import migrate_result
from stt_registry.style import BLUE, GREY, PALE, VERMILION, draws, each, panels, short


@draws("decomposition", "fitness")
def terms(result: xr.Dataset) -> Figure:
    """Draw a waterfall from the mean field to the regional value, with any intervals."""
    dims = swept_dimensions(result)
    if dims:
        raise InputError(f"This figure needs 0 swept dimension(s), not {len(dims)}. Use sel.")
    method = best_method(result)
    parts = []
    for name, part in each(result.sel(method=method), "output"):
        size = np.abs(part.contribution.values)
        if "label" in part.coords and not name:
            lettered = part.label.values != ""
        else:
            lettered = False
        parts.append((name, part.isel(term=(size > 1e-9 * size.max()) | lettered)))
    rows = max(part.sizes["term"] for _, part in parts) + 2
    drawn, axes = panels(len(parts), 1, 1.1 + 0.36 * rows)
    for one, (name, part) in zip(axes, parts, strict=True):
        _waterfall(one, part)
        one.set_xlabel(
            style.output_label(result, f"{output_quantity(result, name)}, by the {method} method")
        )
    return drawn


def _waterfall(axes: Axes, part: xr.Dataset) -> None:
    values = np.array([part.mean_field, *part.contribution.values, part.regional])
    starts = np.array([0, *np.cumsum(values[:-2]), 0])
    ends = starts + values
    rows = np.arange(len(values))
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
        text = format_rounded(value, decimals_for(low[row], high[row], value))
        axes.text(1.01, row, text, transform=axes.get_yaxis_transform(), va="center")


@draws("decomposition")
def local_curve(result: xr.Dataset) -> Figure:
    """Draw the local model along each variable, with its distribution and the transition."""
    result = migrate_result(result)  # It may have been opened by xarray, and not by load.
    curves = record(result, "curves")
    method = best_method(result)
    if not curves:
        raise InputError("This result holds no local curves: it is a sweep, or nothing varies.")
    shown = [(name, *output) for output in each(result, "output") for name in curves][:6]
    drawn, all_axes = panels(len(shown), 3 if len(shown) in (3, 6) else 2)
    for axes, (name, output, part) in zip(all_axes, shown, strict=True):
        x = np.array(curves[name]["x"])
        outputs = curves[name]["y"]
        y = np.array(outputs[output] if output else next(iter(outputs.values())), dtype=float)
        mean = float(part["mean"].sel(variable=name))
        own = part.sel(method=method)
        alone = (part.first_variable == name) & (part.second_variable == name)
        centre = float(own.mean_field)
        average = centre + float(own.contribution.where(alone).sum())
        axes.plot(x, y, color=GREY, linewidth=1.9, label="local model")
        axes.plot(
            [mean, mean], [centre, average], color=VERMILION, linewidth=2.5, label="transition"
        )
        axes.plot(mean, centre, "o", color=GREY, label="mean field")
        only = f" ({name} alone)" if len(curves) > 1 else ""
        axes.plot(mean, average, "D", color=BLUE, label=f"regional{only}")
        fitted = record(result, "inputs").get("fit_range", {}).get(name)
        if fitted:
            ends = np.clip(fitted, x[0], x[-1])
            axes.axvspan(
                *ends, color=style.GREEN, alpha=0.12, linewidth=0, label="range of the fit"
            )
        low, high = axes.get_ylim()
        if "shares" in curves[name]:
            shares = np.array(curves[name]["shares"])
            floor = low - 0.25 * (high - low)
            heights = floor + 0.25 * (high - low) * shares / shares.max()
            edges = np.linspace(x[0], x[-1], len(shares) + 1)
            axes.stairs(heights, edges, baseline=floor, fill=True, color=PALE, label="patches")
            axes.set_yticks([tick for tick in axes.get_yticks() if low <= tick <= high])
            axes.set_ylim(floor, high)
        axes.set(
            xlabel=style.with_units(result, name),
            ylabel=style.output_label(result, output_quantity(result, output)),
        )
    handles, labels = all_axes[0].get_legend_handles_labels()
    if len(curves) > 1:
        labels[3] = "regional, with only this input varying"
    drawn.legend(handles, labels, loc="outside lower center", ncols=5 if len(labels) < 6 else 3)
    return drawn


@draws("decomposition")
def plot_terms_by_level(result: xr.Dataset) -> Figure:
    """Draw the quadratic terms by spatial level."""
    if "level" not in result.dims:
        raise InputError("This result has no spatial levels. Its variation must be nested.")
    parts = each(result, "output")
    drawn, all_axes = panels(len(parts), 1, 1.3 + 0.33 * result.sizes["level"])
    for axes, (name, part) in zip(all_axes, parts, strict=True):
        split = part.contribution_by_level.transpose("term", "level").values
        largest = np.argsort(-np.abs(split).sum(axis=1), kind="stable")
        shown = [at for at in largest if np.abs(split[at]).max() > 0.01 * np.abs(split).max()]
        labels = style.term_labels(part)
        style.stacked_bars(axes, {short(labels[at], 60): split[at] for at in shown}, style.PALETTE)
        axes.set_yticks(range(split.shape[1]), list(map(short, part.level.values)))
        axes.invert_yaxis()
        if shown:
            axes.legend(loc="center left", bbox_to_anchor=(1, 0.5))
        axes.set_xlabel(style.output_label(result, f"quadratic terms {name}".strip()))
    return drawn


def figures(result: xr.Dataset) -> dict[str, Figure]:
    """Draw all that suit a decomposition, by caption."""
    drawn = {"From the mean field to the regional value, term by term.": terms(result)}
    if record(result, "curves"):
        drawn["The local curve, over the spatial distribution."] = local_curve(result)
    if "contribution_by_level" in result and result.sizes["level"] > 1:
        drawn["What each spatial level contributes."] = plot_terms_by_level(result)
    return drawn
