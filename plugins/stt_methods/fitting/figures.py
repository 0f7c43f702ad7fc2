"""The figure of a fit."""

from __future__ import annotations

from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator

from stt_core import InputError, record
from stt_methods.fitting.observations import RESPONSE
from stt_registry import style
from stt_registry.style import BLUE, GREY, draws, each, panels, short

_MOST_PROFILES = 7
_CANDIDATE_LINES = ("-", "--", ":", "-.", "--", ":")
_DATA_POINTS: dict[str, Any] = {
    "markersize": 3.5,
    "color": GREY,
    "alpha": 0.6,
    "linestyle": "",
    "marker": "o",
}
# Counts, which are not listed, have Pearson residuals.
_RESIDUAL_LABELS = {"normal": "residual", "lognormal": "log residual", "gamma": "relative residual"}


@draws("fit")
def fit(result: xr.Dataset) -> Figure:
    """Draw the data with each candidate; then the best one's residuals and profile likelihoods.

    Args:
        result: The result of a fit.

    Returns:
        A figure with a panel for the data, one for the residuals, and one for the profile of each
        of the first seven parameters. Panels that the result has nothing for are left out.
    """
    best = result.isel(model=0) if "model" in result.dims else result
    profiled_names = []
    if "profile_value" in best:
        profiled_names = list(best.estimate.dropna("parameter").parameter.values[:_MOST_PROFILES])
    panel_count = len(profiled_names)
    if "fitted" in best:
        panel_count += 2
    if not panel_count:
        raise InputError("This fit holds neither fitted values nor profiles to draw.")

    panels_across = 2 if panel_count in (2, 4) else 3
    figure, free_axes = panels(panel_count, panels_across, height=2.9)
    if "fitted" in best:
        _draw_data(free_axes.pop(0), result)
        _draw_residuals(free_axes.pop(0), best)
    for axes, name in zip(free_axes, profiled_names, strict=True):
        _draw_profile(axes, best.sel(parameter=name))
        axes.set(xlabel=style.with_units(result, name), ylabel="rise in deviance")
    return figure


def _draw_data(axes: Axes, result: xr.Dataset) -> None:
    """Draw the responses: against the predictor if there is just one, else against the fit."""
    inputs = record(result, "inputs")
    # A fit of Taylor's law has no response column.
    response = short(inputs.get("columns", {}).get(RESPONSE, "variance"))
    candidates = each(result, "model")
    if result.sizes.get("variable") != 1:
        _, best = candidates[0]
        lowest = float(best.fitted.min())
        axes.plot(best.fitted, result.observed, **_DATA_POINTS)
        axes.axline((lowest, lowest), slope=1, color=BLUE)
        axes.set(xlabel="fitted value", ylabel=response)
        return

    predictor = result.predictor.values[0]
    predictor_name = str(result["variable"].values[0])
    order = np.argsort(predictor)
    axes.plot(predictor, result.observed, **_DATA_POINTS)
    for (name, candidate), line in zip(candidates, _CANDIDATE_LINES, strict=False):
        label = short(name).lstrip("_")  # Matplotlib hides a label that starts with that.
        axes.plot(predictor[order], candidate.fitted.values[order], linestyle=line, label=label)
    axes.set(xlabel=style.with_units(result, predictor_name), ylabel=response)
    if "taylor" in inputs:
        _use_log_scales(axes)
    if len(candidates) > 1:
        axes.legend()


def _use_log_scales(axes: Axes) -> None:
    """Put both axes on log scales, with plain numbers at 1, 2 and 5 times each power of 10."""
    axes.set(xscale="log", yscale="log")
    for axis in (axes.xaxis, axes.yaxis):
        axis.set_major_locator(LogLocator(subs=(1, 2, 5)))
        axis.set_major_formatter("{x:g}")
        axis.set_minor_formatter("")


def _draw_residuals(axes: Axes, best: xr.Dataset) -> None:
    """Draw the best candidate's residuals against its fitted values."""
    axes.plot(best.fitted, best.residual, "o", markersize=3.5, color=BLUE, alpha=0.7)
    axes.axhline(0, color=GREY, linewidth=0.8)
    # A fit of Taylor's law records no error, and is made on the logs.
    error = record(best, "inputs").get("error", "lognormal")
    axes.set(xlabel="fitted value", ylabel=_RESIDUAL_LABELS.get(error, "Pearson residual"))


def _draw_profile(axes: Axes, parameter: xr.Dataset) -> None:
    """Draw one parameter's profile, and the ends of its interval unless SIMEX has moved that."""
    axes.plot(parameter.profile_value, parameter.profile_deviance, ".-", color=BLUE)
    if "naive_estimate" in parameter:
        axes.set_title("before SIMEX")
    else:
        ends = parameter.estimate_interval.values
        for end in ends[np.isfinite(ends)]:
            axes.axvline(end, color=GREY, linestyle=":")
    axes.locator_params(axis="x", nbins=4)


def figures(result: xr.Dataset) -> dict[str, Figure]:
    """Return the figures that suit a result, by caption."""
    if "fitted" not in result.data_vars and "profile_value" not in result.data_vars:
        return {}
    return {"The fit, and the profile likelihood of each parameter.": fit(result)}
