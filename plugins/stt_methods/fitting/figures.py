"""The figure of a fit."""

from __future__ import annotations

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator

from stt_core import InputError, record
from stt_registry import style
from stt_registry.style import BLUE, GREY, draws, each, panels, short


@draws("fit")
def fit(result: xr.Dataset) -> Figure:
    """Draw the data with each candidate; then the best one's residuals and profile likelihoods."""
    best = result.isel(model=0) if "model" in result.dims else result
    if "profile_value" in best:
        names = best.estimate.dropna("parameter").parameter.values[:7]
    else:
        names = []
    count = 2 * ("fitted" in best) + len(names)
    if not count:
        raise InputError("This fit holds neither fitted values nor profiles to draw.")
    drawn, axes = panels(count, 2 if count in (2, 4) else 3, 2.9)
    if "fitted" in best:
        _data_and_curves(axes.pop(0), result)
        residuals = axes.pop(0)
        residuals.plot(best.fitted, best.residual, "o", markersize=3.5, color=BLUE, alpha=0.7)
        residuals.axhline(0, color=GREY, linewidth=0.8)
        scale = {"normal": "", "lognormal": "log ", "gamma": "relative "}.get(
            record(result, "inputs").get("error", "lognormal"), "Pearson "
        )
        residuals.set(xlabel="fitted value", ylabel=f"{scale}residual")
    for one, name in zip(axes, names, strict=True):
        own = best.sel(parameter=name)
        one.plot(own.profile_value, own.profile_deviance, ".-", color=BLUE)
        if "naive_estimate" in own:
            one.set_title("before SIMEX")
        else:
            for end in own.estimate_interval.values[np.isfinite(own.estimate_interval.values)]:
                one.axvline(end, color=GREY, linestyle=":")
        one.locator_params(axis="x", nbins=4)
        one.set(xlabel=style.with_units(result, name), ylabel="rise in deviance")
    return drawn


def _data_and_curves(axes: Axes, result: xr.Dataset) -> None:
    inputs = record(result, "inputs")
    response = short(inputs.get("columns", {}).get("(response)", "variance"))
    candidates = each(result, "model")
    dots = {"markersize": 3.5, "color": GREY, "alpha": 0.6, "linestyle": "", "marker": "o"}
    if result.sizes.get("variable") != 1:
        fitted = candidates[0][1].fitted
        axes.plot(fitted, result.observed, **dots)  # type: ignore[arg-type]
        axes.axline((float(fitted.min()),) * 2, slope=1, color=BLUE)
        axes.set(xlabel="fitted value", ylabel=response)
        return
    x = result.predictor.values[0]
    name = str(result["variable"].values[0])
    order = np.argsort(x)
    axes.plot(x, result.observed, **dots)  # type: ignore[arg-type]
    for (label, candidate), dashes in zip(
        candidates, ("-", "--", ":", "-.", "--", ":"), strict=False
    ):
        axes.plot(
            x[order],
            candidate.fitted.values[order],
            linestyle=dashes,
            label=short(label).lstrip("_"),
        )
    axes.set(xlabel=style.with_units(result, name), ylabel=response)
    if "taylor" in inputs:
        axes.set(xscale="log", yscale="log")
        for axis in (axes.xaxis, axes.yaxis):
            axis.set_major_locator(LogLocator(subs=(1, 2, 5)))
            axis.set_major_formatter("{x:g}")
            axis.set_minor_formatter("")
    if len(candidates) > 1:
        axes.legend()


def figures(result: xr.Dataset) -> dict[str, Figure]:
    """Draw all that suit a result, by caption."""
    if not {"fitted", "profile_value"} & set(result.data_vars):
        return {}
    return {"The fit, and the profile likelihood of each parameter.": fit(result)}
