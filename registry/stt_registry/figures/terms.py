"""Figures of decompositions."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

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

_BAR_HEIGHT = 0.62
_MOST_CURVES = 6
# A term is not drawn unless it is more than this share of the largest.
_LEAST_SHARE_IN_WATERFALL = 1e-9
_LEAST_SHARE_BY_LEVEL = 0.01
# The histogram of patches takes this much height under a curve, as a share of the curve's.
_HISTOGRAM_HEIGHT = 0.25
# The legend starts with the local model, the transition, the mean field and the regional value.
_REGIONAL_LEGEND_POSITION = 3


@draws("decomposition", "fitness")
def terms(result: xr.Dataset) -> Figure:
    """Draw a waterfall from the mean field to the regional value, with any intervals.

    Args:
        result: A decomposition with no sweep. Its most trustworthy method is drawn.

    Returns:
        A figure with a panel for each output, and a bar for each term.
    """
    dims = swept_dimensions(result)
    if dims:
        raise InputError(f"This figure needs 0 swept dimension(s), not {len(dims)}. Use sel.")
    method = best_method(result)
    parts = []
    for output, part in each(result.sel(method=method), "output"):
        magnitudes = np.abs(part.contribution.values)
        is_drawn = magnitudes > _LEAST_SHARE_IN_WATERFALL * magnitudes.max()
        if "label" in part.coords and not output:
            is_drawn |= part.label.values != ""  # The paper's own terms are drawn even if 0.
        parts.append((output, part.isel(term=is_drawn)))
    most_terms = max(part.sizes["term"] for _, part in parts)
    row_count = most_terms + 2  # The mean field and the regional value have rows too.
    figure, all_axes = panels(len(parts), across=1, height=1.1 + 0.36 * row_count)
    for axes, (output, part) in zip(all_axes, parts, strict=True):
        _draw_waterfall(axes, part)
        quantity = output_quantity(result, output)
        axes.set_xlabel(style.output_label(result, f"{quantity}, by the {method} method"))
    return figure


def _draw_waterfall(axes: Axes, part: xr.Dataset) -> None:
    """Draw a bar for each term, which starts where the bar above it ends."""
    contributions = part.contribution.values
    values = np.array([part.mean_field, *contributions, part.regional])
    running_totals = np.cumsum(values[:-2])  # Where each term's bar starts.
    starts = np.array([0, *running_totals, 0])
    ends = starts + values
    rows = np.arange(len(values))
    term_colours = [BLUE if contribution >= 0 else VERMILION for contribution in contributions]
    axes.use_sticky_edges = False
    axes.barh(rows, values, height=_BAR_HEIGHT, left=starts, color=[PALE, *term_colours, PALE])
    # A thin line joins the end of each bar to the next bar.
    half_height = _BAR_HEIGHT / 2
    axes.vlines(ends[:-1], rows[:-1] - half_height, rows[1:] + half_height, GREY, linewidth=0.7)

    low = values
    high = values
    if "contribution_interval" in part:
        intervals = [part.mean_field_interval, *part.contribution_interval, part.regional_interval]
        low, high = (np.array(intervals) + starts[:, None]).T
        axes.errorbar(
            (low + high) / 2, rows, xerr=(high - low) / 2, fmt="none", color="black", capsize=3
        )
    term_labels = [short(label) for label in style.term_labels(part)]
    axes.set_yticks(rows, ["mean field", *term_labels, "regional"])
    axes.set_ylim(len(rows) - 0.4, -0.6)
    axes.axvline(0, color=GREY, linewidth=0.8)
    for row, value in enumerate(values):
        text = format_rounded(value, decimals_for(low[row], high[row], value))
        axes.text(1.01, row, text, transform=axes.get_yaxis_transform(), va="center")


@draws("decomposition")
def local_curve(result: xr.Dataset) -> Figure:
    """Draw the local model along each variable, with its distribution and the transition.

    Args:
        result: A decomposition with no sweep.

    Returns:
        A figure with a panel for each output and variable, up to six. With several variables, a
        panel's regional value has only the terms of its own variable's variance.
    """
    result = migrate_result(result)  # It may have been opened by xarray, and not by load.
    curves = record(result, "curves")
    method = best_method(result)
    if not curves:
        raise InputError("This result holds no local curves: it is a sweep, or nothing varies.")
    has_several_variables = len(curves) > 1
    fit_ranges = record(result, "inputs").get("fit_range", {})
    subjects = []
    for output, part in each(result, "output"):
        subjects += [(variable, output, part) for variable in curves]
    subjects = subjects[:_MOST_CURVES]

    fills_rows_of_three = len(subjects) % 3 == 0
    figure, all_axes = panels(len(subjects), across=3 if fills_rows_of_three else 2)
    for axes, (variable, output, part) in zip(all_axes, subjects, strict=True):
        curve = curves[variable]
        _draw_curve(axes, curve, output)
        _draw_transition(axes, part.sel(method=method), variable, has_several_variables)
        if fit_ranges.get(variable):
            _shade_fit_range(axes, curve, fit_ranges[variable])
        if "shares" in curve:
            _draw_histogram_below(axes, curve)
        axes.set(
            xlabel=style.with_units(result, variable),
            ylabel=style.output_label(result, output_quantity(result, output)),
        )

    handles, labels = all_axes[0].get_legend_handles_labels()
    if has_several_variables:
        labels[_REGIONAL_LEGEND_POSITION] = "regional, with only this input varying"
    column_count = 5 if len(labels) <= 5 else 3
    figure.legend(handles, labels, loc="outside lower center", ncols=column_count)
    return figure


def _draw_curve(axes: Axes, curve: Mapping[str, Any], output: str) -> None:
    """Draw one output of the local model. If it has only one, ``output`` is empty."""
    values_by_output = curve["y"]
    output = output or next(iter(values_by_output))
    values = np.array(values_by_output[output], dtype=float)
    axes.plot(np.array(curve["x"]), values, color=GREY, linewidth=1.9, label="local model")


def _draw_transition(
    axes: Axes, part: xr.Dataset, variable: str, has_several_variables: bool
) -> None:
    """Mark the mean field, and the regional value that this variable's variance alone gives."""
    mean = float(part["mean"].sel(variable=variable))
    is_variance_term = (part.first_variable == variable) & (part.second_variable == variable)
    mean_field = float(part.mean_field)
    regional = mean_field + float(part.contribution.where(is_variance_term).sum())
    axes.plot(
        [mean, mean], [mean_field, regional], color=VERMILION, linewidth=2.5, label="transition"
    )
    axes.plot(mean, mean_field, "o", color=GREY, label="mean field")
    label = f"regional ({variable} alone)" if has_several_variables else "regional"
    axes.plot(mean, regional, "D", color=BLUE, label=label)


def _shade_fit_range(axes: Axes, curve: Mapping[str, Any], fit_range: list[float]) -> None:
    low, high = np.clip(fit_range, curve["x"][0], curve["x"][-1])
    axes.axvspan(low, high, color=style.GREEN, alpha=0.12, linewidth=0, label="range of the fit")


def _draw_histogram_below(axes: Axes, curve: Mapping[str, Any]) -> None:
    """Extend a panel downwards, and draw the distribution of patches there."""
    low, high = axes.get_ylim()
    shares = np.array(curve["shares"])
    histogram_height = _HISTOGRAM_HEIGHT * (high - low)
    floor = low - histogram_height
    tops = floor + histogram_height * shares / shares.max()
    edges = np.linspace(curve["x"][0], curve["x"][-1], len(shares) + 1)
    axes.stairs(tops, edges, baseline=floor, fill=True, color=PALE, label="patches")
    axes.set_yticks([tick for tick in axes.get_yticks() if low <= tick <= high])
    axes.set_ylim(floor, high)


@draws("decomposition")
def plot_terms_by_level(result: xr.Dataset) -> Figure:
    """Draw what each spatial level contributes to the quadratic terms.

    Args:
        result: A decomposition over nested variation.

    Returns:
        A figure with a panel for each output, and a bar of stacked terms for each level. Terms
        under 1% of the largest are left out.
    """
    if "level" not in result.dims:
        raise InputError("This result has no spatial levels. Its variation must be nested.")
    parts = each(result, "output")
    level_count = result.sizes["level"]
    figure, all_axes = panels(len(parts), across=1, height=1.3 + 0.33 * level_count)
    for axes, (output, part) in zip(all_axes, parts, strict=True):
        contributions = _largest_terms_by_level(part)
        style.stacked_bars(axes, contributions, style.PALETTE)
        axes.set_yticks(range(level_count), [short(level) for level in part.level.values])
        axes.invert_yaxis()
        if contributions:
            axes.legend(loc="center left", bbox_to_anchor=(1, 0.5))
        axes.set_xlabel(style.output_label(result, f"quadratic terms {output}".strip()))
    return figure


def _largest_terms_by_level(part: xr.Dataset) -> dict[str, np.ndarray]:
    """Return each term's contribution at each level, by its label, with the largest term first."""
    contributions = part.contribution_by_level.transpose("term", "level").values
    magnitudes = np.abs(contributions)
    labels = style.term_labels(part)
    largest_terms = {}
    for term in np.argsort(-magnitudes.sum(axis=1), kind="stable"):
        if magnitudes[term].max() > _LEAST_SHARE_BY_LEVEL * magnitudes.max():
            largest_terms[short(labels[term], 60)] = contributions[term]
    return largest_terms


def decomposition_figures(result: xr.Dataset) -> dict[str, Figure]:
    """Draw all the figures that suit a decomposition, by caption."""
    figures = {"From the mean field to the regional value, term by term.": terms(result)}
    if record(result, "curves"):
        figures["The local curve, over the spatial distribution."] = local_curve(result)
    if "contribution_by_level" in result and result.sizes["level"] > 1:
        figures["What each spatial level contributes."] = plot_terms_by_level(result)
    return figures
