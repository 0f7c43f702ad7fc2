"""The look that all figures share."""

from __future__ import annotations

import io
import math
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
BLUE = "#0072B2"
VERMILION = "#D55E00"
GREEN = "#009E73"
ORANGE = "#E69F00"
GREY = "#444444"
PALE = "#BBBBBB"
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
# In inches.
_ONE_COLUMN_WIDTH = 6.4
_FULL_WIDTH = 9.2

Draw = Callable[[xr.Dataset], Figure]


class _Figure(Figure):
    """A figure that shows itself in a notebook, whether or not pyplot is in use."""

    def _repr_png_(self) -> bytes:
        buffer = io.BytesIO()
        self.savefig(buffer, format="png")
        return buffer.getvalue()


def draws(*layouts: str) -> Callable[[Draw], Draw]:
    """Make a decorator for a function that draws a result.

    The decorated function draws in the shared style, and writes any standing of the result, such
    as "simulated", in the figure's corner.

    Args:
        *layouts: The layouts that it can draw. Any other is an ``InputError``. With none, it takes
            every result.

    Returns:
        The decorator.
    """

    def decorate(draw: Draw) -> Draw:
        @wraps(draw)
        def draw_in_style(result: xr.Dataset) -> Figure:
            layout = result.attrs.get("layout")
            if layouts and layout not in layouts:
                raise InputError(
                    f"plot.{draw.__name__} draws {' or '.join(layouts)} results, and this is "
                    f"{layout}. plot.figures picks those that suit."
                )
            with mpl.rc_context(_SETTINGS):
                figure = draw(result)
                standing = result.attrs.get("standing")
                if standing:
                    figure.suptitle(
                        standing, x=0.99, ha="right", size=8, color=GREY, style="italic"
                    )
            return figure

        return draw_in_style

    return decorate


def panels(count: int, across: int = 2, height: float = 3.2) -> tuple[Figure, list[Axes]]:
    """Make a figure with a grid of panels.

    Args:
        count: The number of panels, at least 1.
        across: The most panels in a row.
        height: The height of each row, in inches.

    Returns:
        The figure, and the axes of each panel, row by row.
    """
    column_count = min(across, count)
    row_count = math.ceil(count / column_count)
    width = _ONE_COLUMN_WIDTH if column_count == 1 else _FULL_WIDTH
    figure = _Figure(figsize=(width, height * row_count), layout="constrained")
    all_axes = [figure.add_subplot(row_count, column_count, panel + 1) for panel in range(count)]
    return figure, all_axes


def line_style(method: str) -> dict[str, Any]:
    """Choose the look of a method's line. Methods differ in dashes as well as in colour.

    Args:
        method: ``"mean-field"``, ``"quadratic"`` or ``"exact"``. All others share one look.

    Returns:
        Keywords for Matplotlib's ``plot``, with the method as the label.
    """
    looks = {"mean-field": (GREY, "-"), "quadratic": (ORANGE, ":"), "exact": (BLUE, "--")}
    colour, dashes = looks.get(method, (GREEN, "-."))
    is_dotted = dashes == ":"
    return {
        "color": colour,
        "linestyle": dashes,
        "linewidth": 2.8 if is_dotted else 1.8,
        "label": method,
    }


def short(text: Any, width: int = 34) -> str:
    """Shorten a label so that it cannot crowd out its figure.

    Args:
        text: The label, or anything that can be turned into text.
        width: The most characters in a line.

    Returns:
        At most two lines, ending in an ellipsis if anything was cut.
    """
    return "\n".join(textwrap.wrap(str(text), width, max_lines=2, placeholder="…"))


def with_units(result: xr.Dataset, name: str, text: str = "") -> str:
    """Make an axis label for one of the model's inputs.

    Args:
        result: A result, which has a record of its model.
        name: The variable or parameter.
        text: Words to use in place of its name.

    Returns:
        The label, with any units in brackets.
    """
    model = record(result, "model")
    inputs = {**model.get("parameters", {}), **model.get("variables", {})}
    units = inputs.get(name, {}).get("units")
    return _label_with_units(text or name, units)


def output_label(result: xr.Dataset, text: str) -> str:
    """Make an axis label for the model's output.

    Args:
        result: A result, which has a record of its model.
        text: What the axis shows, such as ``"transition"``.

    Returns:
        The label, with any units in brackets. Those of fitness are "per capita".
    """
    if result.attrs["layout"] == "fitness":
        return _label_with_units(text, "per capita")
    return _label_with_units(text, record(result, "model").get("units"))


def _label_with_units(text: str, units: str | None) -> str:
    if units in (None, "", "1"):
        return short(text)
    return f"{short(text)} ({units})"


def each(result: xr.Dataset, dimension: str, most: int = 6) -> list[tuple[str, xr.Dataset]]:
    """Split a result along a dimension that it may not have, to draw a panel for each slice.

    Args:
        result: Any result.
        dimension: Such as ``"output"``.
        most: How many slices to keep, from the first.

    Returns:
        Each slice's label and the slice. Without that dimension, the whole result, labelled ``""``.
    """
    if dimension not in result.dims:
        return [("", result)]
    labels = result[dimension].values[:most]
    return [(str(label), result.sel({dimension: label})) for label in labels]


def stacked_bars(axes: Axes, parts: Mapping[str, Any], colours: Any) -> None:
    """Draw horizontal bars, with gains stacked to the right of 0 and losses to the left.

    Args:
        axes: Where to draw.
        parts: For each label in the legend, an array with a value for each bar.
        colours: A colour for each part. Parts beyond the last colour are not drawn.
    """
    axes.use_sticky_edges = False
    gains = 0.0
    losses = 0.0
    for (name, values), colour in zip(parts.items(), colours, strict=False):
        starts = np.where(values > 0, gains, losses)
        rows = range(len(values))
        axes.barh(
            rows, values, height=0.65, left=starts, color=colour, edgecolor="white", label=name
        )
        gains = gains + values.clip(0, None)
        losses = losses + values.clip(None, 0)
    axes.axvline(0, color=GREY, linewidth=0.8)


def signed_bars(axes: Axes, labels: Any, values: Any, errors: Any = None) -> None:
    """Draw horizontal bars from 0, from the top down: blue for gains and vermilion for losses.

    Args:
        axes: Where to draw.
        labels: A label for each bar.
        values: The length of each bar.
        errors: The lengths of any error bars, as Matplotlib's ``xerr`` takes them.
    """
    rows = range(len(values))
    colours = [BLUE if value >= 0 else VERMILION for value in values]
    axes.barh(rows, values, height=0.65, color=colours, xerr=errors)
    axes.set_yticks(rows, [short(label) for label in labels])
    axes.set_ylim(len(values) - 0.4, -0.6)
    axes.axvline(0, color=GREY, linewidth=0.8)
    axes.locator_params(axis="x", nbins=5)


def term_labels(result: xr.Dataset, dimension: str = "term") -> list[str]:
    """Make a label for each term.

    Args:
        result: A result with terms.
        dimension: The dimension that lists them.

    Returns:
        Each term's name, after the paper's letter in brackets if it has one.
    """
    names = result[dimension].values
    if "label" not in result.coords or dimension not in result.label.dims:
        return [str(name) for name in names]
    labels = []
    for letter, name in zip(result.label.values, names, strict=True):
        labels.append(f"({letter}) {name}" if letter else str(name))
    return labels
