"""Figures of fits and variance components."""

from __future__ import annotations

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator

from stt_core.errors import InputError
from stt_core.plot import style
from stt_core.plot.style import BLUE, GREY, draws, each, panels, short
from stt_core.result import record, scale_of, variable_names


@draws("fit")
def fit(result: xr.Dataset) -> Figure:
    """Draw the data with each candidate; then the best one's residuals and profile likelihoods."""
    best = result.isel(model=0) if "model" in result.dims else result
    names = (
        best.estimate.dropna("parameter").parameter.values[:7] if "profile_value" in best else []
    )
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
    x, name = result.predictor.values[0], str(result["variable"].values[0])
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


@draws("components", "decomposition")
def levels(result: xr.Dataset) -> Figure:
    """Variance components, or a decomposition's quadratic terms, by spatial level."""
    if "level" not in result.dims:
        raise InputError("This result has no spatial levels. Its variation must be nested.")
    is_survey = result.attrs["layout"] == "components"
    parts = each(result, "variable" if is_survey else "output")
    drawn, all_axes = panels(len(parts), 3 if is_survey else 1, 1.3 + 0.33 * result.sizes["level"])
    for axes, (name, part) in zip(all_axes, parts, strict=True):
        if is_survey:
            scaled = scale_of(result, name or variable_names(result)[0])
            errors = part.std_error.fillna(0).values if "std_error" in part else None
            style.signed_bars(axes, part.level.values, part.variance.values, errors)
            axes.set_xlabel(
                f"variance of {short(scaled)}" + ("" if errors is None else ", ± standard error")
            )
            axes.set_xlim(left=0)
        else:
            split = part.contribution_by_level.transpose("term", "level").values
            largest = np.argsort(-np.abs(split).sum(axis=1), kind="stable")
            shown = [at for at in largest if np.abs(split[at]).max() > 0.01 * np.abs(split).max()]
            labels = style.term_labels(part)
            style.stacked_bars(
                axes, {short(labels[at], 60): split[at] for at in shown}, style.PALETTE
            )
            axes.set_yticks(range(split.shape[1]), list(map(short, part.level.values)))
            axes.invert_yaxis()
            if shown:
                axes.legend(loc="center left", bbox_to_anchor=(1, 0.5))
            axes.set_xlabel(style.output_label(result, f"quadratic terms {name}".strip()))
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
    unit = "row" if unit == "residual" else unit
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
