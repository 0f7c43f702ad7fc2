"""The look that all figures share."""

from __future__ import annotations

import io
import textwrap
from collections.abc import Callable, Mapping
from functools import wraps
from typing import Any

import matplotlib as mpl
import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from stt_core.errors import InputError
from stt_core.result import record

# Okabe and Ito's palette, which colour-blind readers can tell apart.
BLUE, VERMILION, GREEN, ORANGE = "#0072B2", "#D55E00", "#009E73", "#E69F00"
GREY, PALE = "#444444", "#BBBBBB"
PALETTE = (
    BLUE,
    VERMILION,
    GREEN,
    ORANGE,
    "#CC79A7",
    "#56B4E9",
    "#F0E442",
    "#000000",
    PALE,
    "#332288",
)

_SETTINGS: Any = {
    "text.parse_math": False,  # A column's name is text, even with a dollar sign in it.
    "font.size": 9.5,
    "axes.titlesize": 10,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.prop_cycle": mpl.cycler(color=PALETTE),  # type: ignore[attr-defined, unused-ignore]
    "legend.frameon": False,
    "legend.fontsize": 8.5,
}
Draw = Callable[[xr.Dataset], Figure]


class _Figure(Figure):
    """It shows itself in a notebook, whether or not pyplot is in use."""

    def _repr_png_(self) -> bytes:
        buffer = io.BytesIO()
        self.savefig(buffer, format="png")
        return buffer.getvalue()


def draws(*layouts: str) -> Callable[[Draw], Draw]:
    """Check any layouts, apply the style, and mark what is illustrative or simulated."""

    def decorate(draw: Draw) -> Draw:
        @wraps(draw)
        def styled(result: xr.Dataset) -> Figure:
            if layouts and result.attrs.get("layout") not in layouts:
                raise InputError(
                    f"plot.{draw.__name__} draws {' or '.join(layouts)} results, and this is "
                    f"{result.attrs.get('layout')}. plot.figures picks those that suit."
                )
            with mpl.rc_context(_SETTINGS):
                figure = draw(result)
                standing = result.attrs.get("standing")
                if standing:
                    figure.suptitle(
                        standing, x=0.99, ha="right", size=8, color=GREY, style="italic"
                    )
            return figure

        return styled

    return decorate


def panels(count: int, across: int = 2, height: float = 3.2) -> tuple[Figure, list[Axes]]:
    """Return a figure with this many axes."""
    across = min(across, count)
    down = -(-count // across)
    figure = _Figure(figsize=(6.4 if across == 1 else 9.2, height * down), layout="constrained")
    return figure, [figure.add_subplot(down, across, at + 1) for at in range(count)]


def line_style(method: str) -> dict[str, Any]:
    """Methods differ in dashes as well as in colour."""
    known = {"mean-field": (GREY, "-"), "quadratic": (ORANGE, ":"), "exact": (BLUE, "--")}
    colour, dashes = known.get(method, (GREEN, "-."))
    return {
        "color": colour,
        "linestyle": dashes,
        "linewidth": 2.8 if dashes == ":" else 1.8,
        "label": method,
    }


def short(text: Any, width: int = 34) -> str:
    """Return a label that cannot crowd out its figure."""
    return "\n".join(textwrap.wrap(str(text), width, max_lines=2, placeholder="…"))


def with_units(result: xr.Dataset, name: str, text: str = "") -> str:
    """Return an axis label for one of the model's inputs."""
    model = record(result, "model")
    declared = {**model.get("parameters", {}), **model.get("variables", {})}.get(name, {})
    return _labelled(text or name, declared.get("units"))


def output_label(result: xr.Dataset, text: str) -> str:
    """Return an axis label for the model's output."""
    per_capita = result.attrs["layout"] == "fitness"
    return _labelled(text, "per capita" if per_capita else record(result, "model").get("units"))


def _labelled(text: str, units: str | None) -> str:
    if units in (None, "", "1"):
        return short(text)
    return f"{short(text)} ({units})"


def each(result: xr.Dataset, dimension: str, most: int = 6) -> list[tuple[str, xr.Dataset]]:
    """Return the result's first few slices along a dimension that it may not have."""
    if dimension not in result.dims:
        return [("", result)]
    return [(str(name), result.sel({dimension: name})) for name in result[dimension].values[:most]]


def stacked_bars(axes: Axes, parts: Mapping[str, Any], colours: Any) -> None:
    """Return a bar for each row, with gains stacked to the right of 0 and losses to the left."""
    axes.use_sticky_edges = False
    gains = losses = 0.0
    for (name, values), colour in zip(parts.items(), colours, strict=False):
        starts = np.where(values > 0, gains, losses)
        rows = range(len(values))
        axes.barh(rows, values, 0.65, starts, color=colour, edgecolor="white", label=name)
        gains = gains + values.clip(0)
        losses = losses + values.clip(None, 0)
    axes.axvline(0, color=GREY, linewidth=0.8)


def signed_bars(axes: Axes, labels: Any, values: Any, errors: Any = None) -> None:
    """Horizontal bars from 0, read from the top down."""
    colours = [BLUE if value >= 0 else VERMILION for value in values]
    axes.barh(range(len(values)), values, 0.65, color=colours, xerr=errors)
    axes.set_yticks(range(len(values)), [short(label) for label in labels])
    axes.set_ylim(len(values) - 0.4, -0.6)
    axes.axvline(0, color=GREY, linewidth=0.8)
    axes.locator_params(axis="x", nbins=5)


def term_labels(result: xr.Dataset, dimension: str = "term") -> list[str]:
    """Return each term's name, after the paper's letter if it has one."""
    names = result[dimension].values
    if "label" in result.coords and dimension in result.label.dims:
        letters = result.label.values
    else:
        letters = [""] * len(names)
    return [
        f"({letter}) {name}" if letter else str(name)
        for letter, name in zip(letters, names, strict=True)
    ]
