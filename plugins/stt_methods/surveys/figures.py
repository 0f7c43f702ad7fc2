"""Figures of variance components."""

from __future__ import annotations

import xarray as xr
from matplotlib.figure import Figure

from stt_core import InputError, record
from stt_methods.surveys.labels import scale_of, variable_names
from stt_registry import style
from stt_registry.style import BLUE, GREY, draws, each, panels, short
from stt_registry.toolkit.summaries import plot_terms_by_level


@draws("components", "decomposition")
def levels(result: xr.Dataset) -> Figure:
    """Variance components, or a decomposition's quadratic terms, by spatial level."""
    if result.attrs["layout"] == "decomposition":
        return plot_terms_by_level(result)
    parts = each(result, "variable")
    drawn, all_axes = panels(len(parts), 3, 1.3 + 0.33 * result.sizes["level"])
    for axes, (name, part) in zip(all_axes, parts, strict=True):
        scaled = scale_of(result, name or variable_names(result)[0])
        errors = part.std_error.fillna(0).values if "std_error" in part else None
        style.signed_bars(axes, part.level.values, part.variance.values, errors)
        axes.set_xlabel(
            f"variance of {short(scaled)}" + ("" if errors is None else ", ± standard error")
        )
        axes.set_xlim(left=0)
    return drawn


@draws("components")
def distribution(result: xr.Dataset) -> Figure:
    """Draw the units' own values, beside those of surveys simulated from the named distribution."""
    if "observed_quantile" not in result:
        raise InputError("This figure needs components with a named distribution, and ten units.")
    parts = [(n, p) for n, p in each(result, "variable") if p.distribution_p_value.notnull()]
    drawn, all_axes = panels(len(parts), 3)
    unit = (
        record(result, "inputs").get("patches")
        or record(result, "inputs")["acts_at"]
        or result.level.values[max(result.sizes["level"] - 2, 0)]
    )
    if unit == "residual":
        unit = "row"
    for axes, (name, part) in zip(all_axes, parts, strict=True):
        low, high = part.expected_quantile_interval.transpose("bound", ...).values
        band = "95% of such surveys"
        axes.fill_betweenx(
            part.percentile, low, high, color=BLUE, alpha=0.15, linewidth=0, label=band
        )
        axes.plot(part.expected_quantile, part.percentile, color=BLUE, label="named distribution")
        axes.plot(
            part.observed_quantile,
            part.percentile,
            "o",
            color=GREY,
            markersize=3,
            label="this survey",
        )
        axes.set(
            title=f"p = {float(part.distribution_p_value):.2g}",
            xlabel=short(f"{name or variable_names(result)[0]} in each {unit}"),
            ylabel="percentage of units below",
        )
    all_axes[0].legend(loc="lower right")
    return drawn


def figures(result: xr.Dataset) -> dict[str, Figure]:
    """Draw all that suit a result, by caption."""
    drawn = {}
    if result.sizes["level"] > 1:
        drawn["What each spatial level contributes."] = levels(result)
    if "observed_quantile" in result:
        drawn["The units' own values, and the distribution."] = distribution(result)
    return drawn
