"""Figures of invasion analyses and removal experiments."""

from __future__ import annotations

import numpy as np
import xarray as xr
from matplotlib.figure import Figure

from stt_core.plot import style
from stt_core.plot.style import BLUE, GREY, ORANGE, PALE, draws, each, panels, short


@draws("coexistence")
def partition(result: xr.Dataset) -> Figure:
    """Each invader's growth rate in the two partitions, with two standard errors."""
    invaders = each(result, "invader")
    drawn, all_axes = panels(2 * len(invaders), height=2.7)
    for at, axes in enumerate(all_axes):
        name, own = invaders[at // 2]
        kind, dimension = (("theory", "mechanism"), ("exact", "source"))[at % 2]
        values = [*own[f"{kind}_partition"].values, float(own.growth_rate)]
        errors = np.array([*own[f"{kind}_partition_error"].values, float(own.growth_rate_error)])
        style.signed_bars(
            axes, [*style.term_labels(own, dimension), "growth rate"], values, 2 * errors
        )
        axes.patches[-1].set_facecolor(PALE)
        axes.set(
            title=f"{short(name)} invading: {kind} partition",
            xlabel="contribution to λ - 1 (per step)",
        )
        if at:
            axes.sharex(all_axes[0])
    for axes in all_axes:
        axes.autoscale(axis="x")
    return drawn


@draws("removal")
def removal(result: xr.Dataset) -> Figure:
    """Cov(E,C) beside its naive estimate, and the mean yield under three models."""
    drawn, (covariances, yields) = panels(2, height=3.5)
    places = np.arange(result.sizes["species"])
    own = result.sel(quantity="Cov(E,C)")
    covariances.axhline(0, color=PALE, linewidth=1)
    covariances.vlines(places, own.estimate_interval[:, 0], own.estimate_interval[:, 1], BLUE)
    covariances.plot(places, own.estimate, "o", color=BLUE, label="shared error removed")
    covariances.plot(places + 0.1, own.naive_estimate, "x", color=ORANGE, label="naive")
    forms = zip(
        ("E only", "mean-field", "full"), (-0.27, 0, 0.27), (PALE, ORANGE, BLUE), strict=True
    )
    for form, shift, colour in forms:
        own = result.sel(form=form)
        yields.bar(places + shift, own.mean_yield, 0.25, color=colour, label=form)
        low, high = own.mean_yield_interval.values.T
        yields.vlines(places + shift, low, high, GREY)
    for axes, label in (
        (covariances, "Cov(E,C), on the log scale"),
        (yields, "mean yield (units of the response)"),
    ):
        axes.set_xticks(places, [short(name, 14) for name in result.species.values])
        axes.set(ylabel=label, xlim=(-0.6, places[-1] + 0.6))
        axes.legend()
    return drawn
