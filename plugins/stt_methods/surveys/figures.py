"""Figures of variance components."""

from __future__ import annotations

import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from stt_core import InputError, record
from stt_methods.surveys.labels import name_on_scale, variable_names
from stt_registry import style
from stt_registry.style import BLUE, GREY, draws, each, panels, short
from stt_registry.toolkit.summaries import plot_terms_by_level

_PANELS_ACROSS = 3


@draws("components", "decomposition")
def levels(result: xr.Dataset) -> Figure:
    """Draw variance components, or a decomposition's quadratic terms, by spatial level.

    Args:
        result: From ``components``, or a decomposition whose variation is nested.

    Returns:
        A figure with a bar for each level, and a panel for each of up to six variables or outputs.
    """
    if result.attrs["layout"] == "decomposition":
        return plot_terms_by_level(result)
    by_variable = each(result, "variable")
    panel_height = 1.3 + 0.33 * result.sizes["level"]
    figure, all_axes = panels(len(by_variable), _PANELS_ACROSS, panel_height)
    for axes, (name, components) in zip(all_axes, by_variable, strict=True):
        quantity = name_on_scale(result, name or variable_names(result)[0])
        label = f"variance of {short(quantity)}"
        errors = None
        if "std_error" in components:
            errors = components.std_error.fillna(0).values
            label += ", ± standard error"
        style.signed_bars(axes, components.level.values, components.variance.values, errors)
        axes.set_xlabel(label)
        axes.set_xlim(left=0)
    return figure


@draws("components")
def distribution(result: xr.Dataset) -> Figure:
    """Draw the units' own values, beside those of surveys simulated from the named distribution.

    Args:
        result: From ``components``, with a distribution and at least ten units.

    Returns:
        A figure of cumulative distributions, with a panel for each variable that was tested. The
        band holds 95% of the simulated surveys, and the title gives the test's p-value.
    """
    if "observed_quantile" not in result:
        raise InputError("This figure needs components with a named distribution, and ten units.")
    tested = []
    for name, components in each(result, "variable"):
        if components.distribution_p_value.notnull():
            tested.append((name or variable_names(result)[0], components))
    figure, all_axes = panels(len(tested), _PANELS_ACROSS)
    patch = _patch_name(result)
    for axes, (name, components) in zip(all_axes, tested, strict=True):
        _draw_quantiles(axes, components)
        axes.set(
            title=f"p = {float(components.distribution_p_value):.2g}",
            xlabel=short(f"{name} in each {patch}"),
            ylabel="percentage of units below",
        )
    all_axes[0].legend(loc="lower right")
    return figure


def _patch_name(result: xr.Dataset) -> str:
    """Return what the units are called at which the nonlinearity acts."""
    inputs = record(result, "inputs")
    level = inputs.get("patches") or inputs["acts_at"]
    if not level:  # By default it is the level just above the residual.
        level = result.level.values[max(result.sizes["level"] - 2, 0)]
    if level == "residual":
        return "row"
    return str(level)


def _draw_quantiles(axes: Axes, components: xr.Dataset) -> None:
    """Draw one variable's observed quantiles as points, over the line and band of the expected."""
    percentiles = components.percentile
    lower, upper = components.expected_quantile_interval.transpose("bound", ...).values
    axes.fill_betweenx(
        percentiles, lower, upper, color=BLUE, alpha=0.15, linewidth=0, label="95% of such surveys"
    )
    axes.plot(components.expected_quantile, percentiles, color=BLUE, label="named distribution")
    observed = components.observed_quantile
    axes.plot(observed, percentiles, "o", color=GREY, markersize=3, label="this survey")


def figures(result: xr.Dataset) -> dict[str, Figure]:
    """Draw all the figures that suit a result, and return them by caption."""
    by_caption = {}
    if result.sizes["level"] > 1:
        by_caption["What each spatial level contributes."] = levels(result)
    if "observed_quantile" in result:
        by_caption["The units' own values, and the distribution."] = distribution(result)
    return by_caption
