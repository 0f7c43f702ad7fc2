"""The figure of a removal experiment."""

from __future__ import annotations

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from stt_registry.style import BLUE, GREY, ORANGE, PALE, draws, panels, short

# Each form of the mean yield that is drawn, with the shift and the colour of its bar.
_BARS = (("E only", -0.27, PALE), ("mean-field", 0, ORANGE), ("full", 0.27, BLUE))


@draws("removal")
def removal(result: xr.Dataset) -> Figure:
    """Draw Cov(E,C) beside its naive estimate, and the mean yield under three models.

    Args:
        result: The result of a ``RemovalExperiment``.

    Returns:
        A figure with those two panels, each with a place for every species.
    """
    figure, (covariance_axes, yield_axes) = panels(2, height=3.5)
    _draw_covariances(covariance_axes, result)
    _draw_mean_yields(yield_axes, result)
    return figure


def _draw_covariances(axes: Axes, result: xr.Dataset) -> None:
    """Draw each species' Cov(E,C) with its interval, and the naive estimate."""
    positions = np.arange(result.sizes["species"])
    covariance = result.sel(quantity="Cov(E,C)")
    low, high = covariance.estimate_interval.values.T
    axes.axhline(0, color=PALE, linewidth=1)
    axes.vlines(positions, low, high, BLUE)
    axes.plot(positions, covariance.estimate, "o", color=BLUE, label="shared error removed")
    axes.plot(positions + 0.1, covariance.naive_estimate, "x", color=ORANGE, label="naive")
    _label_axes(axes, result, "Cov(E,C), on the log scale")


def _draw_mean_yields(axes: Axes, result: xr.Dataset) -> None:
    """Draw each species' mean yields as bars, with their intervals."""
    positions = np.arange(result.sizes["species"])
    for form, shift, colour in _BARS:
        yields = result.sel(form=form)
        low, high = yields.mean_yield_interval.values.T
        axes.bar(positions + shift, yields.mean_yield, 0.25, color=colour, label=form)
        axes.vlines(positions + shift, low, high, GREY)
    _label_axes(axes, result, "mean yield (units of the response)")


def _label_axes(axes: Axes, result: xr.Dataset, y_label: str) -> None:
    """Name the species along the bottom, label the vertical axis, and add the legend."""
    positions = np.arange(result.sizes["species"])
    axes.set_xticks(positions, [short(name, 14) for name in result.species.values])
    axes.set(ylabel=y_label, xlim=(-0.6, positions[-1] + 0.6))
    axes.legend()


def figures(result: xr.Dataset) -> dict[str, Figure]:
    """Return the figures that suit a result, by caption."""
    return {"Cov(E,C), and the mean yield under three models.": removal(result)}
