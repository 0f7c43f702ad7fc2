"""The figure of a removal experiment."""

from __future__ import annotations

import numpy as np
import xarray as xr
from matplotlib.figure import Figure

from stt_registry.style import BLUE, GREY, ORANGE, PALE, draws, panels, short


@draws("removal")
def removal(result: xr.Dataset) -> Figure:
    """Cov(E,C) beside its naive estimate, and the mean yield under three models."""
    drawn, (covariances, yields) = panels(2, height=3.5)
    positions = np.arange(result.sizes["species"])
    own = result.sel(quantity="Cov(E,C)")
    covariances.axhline(0, color=PALE, linewidth=1)
    covariances.vlines(positions, own.estimate_interval[:, 0], own.estimate_interval[:, 1], BLUE)
    covariances.plot(positions, own.estimate, "o", color=BLUE, label="shared error removed")
    covariances.plot(positions + 0.1, own.naive_estimate, "x", color=ORANGE, label="naive")
    forms = zip(
        ("E only", "mean-field", "full"), (-0.27, 0, 0.27), (PALE, ORANGE, BLUE), strict=True
    )
    for form, shift, colour in forms:
        own = result.sel(form=form)
        yields.bar(positions + shift, own.mean_yield, 0.25, color=colour, label=form)
        low, high = own.mean_yield_interval.values.T
        yields.vlines(positions + shift, low, high, GREY)
    for axes, label in (
        (covariances, "Cov(E,C), on the log scale"),
        (yields, "mean yield (units of the response)"),
    ):
        axes.set_xticks(positions, [short(name, 14) for name in result.species.values])
        axes.set(ylabel=label, xlim=(-0.6, positions[-1] + 0.6))
        axes.legend()
    return drawn


def figures(result: xr.Dataset) -> dict[str, Figure]:
    """Draw all that suit a result, by caption."""
    return {"Cov(E,C), and the mean yield under three models.": removal(result)}
