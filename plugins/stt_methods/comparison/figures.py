"""The figures of a comparison."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.text import Annotation
from matplotlib.ticker import FuncFormatter, NullFormatter, PercentFormatter
from matplotlib.transforms import Bbox

from stt_core.toolkit.results import MECHANISMS
from stt_methods.comparison.summary import rank_terms, with_terms
from stt_registry import style
from stt_registry.style import draws, panels, short
from stt_registry.toolkit.summaries import interval_of

_MOST_SYSTEMS = 30
_MOST_TERMS = 4
_LEAST_SHARE_OF_LARGEST = 0.01
_STANDINGS_WITHOUT_DATA = {"illustrative", "simulated"}
_MEASURE_LABELS = {
    "term_equilibrium_change": "change in the equilibrium",
    "term_relative_size": "term, as a share of the gross mean field",
}

_BAND_MARGIN = 0.75  # The space above a system's first line and below its last, in lines.
_MOST_DIAGONALS = 12

# Where a point's label may go: (right, up) from the point, in typographic points, the best first.
_LABEL_OFFSETS = [(right, up) for up in (0, 12, -12, 24, -24, 40, -40) for right in (8, -8)]
_FURTHEST_WITHOUT_LINE = 12  # A label that is further up or down is joined to its point.
_MARKER_RADIUS = 7  # In pixels.
_PENALTY_FOR_LEAVING_AXES = 1e6  # As an area of overlap, in square pixels.


class _System(NamedTuple):
    """One row of a comparison, and the terms of it that are drawn, the largest first."""

    row: xr.Dataset
    terms: list[xr.Dataset]


class _LabelledPoint(NamedTuple):
    x: float
    y: float
    label: str


def _systems_to_draw(result: xr.Dataset) -> list[_System]:
    """Return each system, with its terms that are at least 1% of its largest by either measure."""
    result = with_terms(result)
    systems = []
    for index in range(min(result.sizes["system"], _MOST_SYSTEMS)):
        row = result.isel(system=index)
        terms = rank_terms(row).terms
        sizes = np.nan_to_num(np.abs([terms[measure].values for measure in _MEASURE_LABELS]))
        largest = sizes.max(axis=1, keepdims=True, initial=0)
        is_notable = (sizes > _LEAST_SHARE_OF_LARGEST * largest).any(axis=0)
        positions = np.flatnonzero(is_notable)[:_MOST_TERMS]
        systems.append(_System(row, [terms.isel(term=position) for position in positions]))
    return systems


def _term_label(term: xr.Dataset) -> str:
    return _one_line(str(term.get("term_caption", term.term).item()))


def _one_line(text: str) -> str:
    return " ".join(short(text, 24).split())


def _mechanism_colour(term: xr.Dataset) -> str:
    return style.PALETTE[MECHANISMS.index(term.term_mechanism.item())]


def _legend_entry(label: str, **appearance: Any) -> Line2D:
    return Line2D([], [], linestyle="", label=label, **appearance)


def _add_legend(
    figure: Figure, result: xr.Dataset, terms: list[xr.Dataset], more_entries: list[Line2D]
) -> None:
    """Add a legend with the colours of these terms' mechanisms."""
    colours = {term.term_mechanism.item(): _mechanism_colour(term) for term in terms}
    entries = []
    for mechanism, colour in colours.items():
        entries.append(_legend_entry(mechanism, color=colour, marker="o"))
    title = ""
    if result.sizes["system"] > _MOST_SYSTEMS:
        title = f"The first {_MOST_SYSTEMS} systems"
    figure.legend(handles=entries + more_entries, loc="outside lower center", ncols=2, title=title)


@draws("comparison")
def comparison(result: xr.Dataset) -> Figure:
    """Draw what each term, and all together, do to each system, with any intervals.

    Args:
        result: What ``compare`` returns. Its first 30 systems are drawn, each with up to four of
            its largest terms.

    Returns:
        A figure with two panels: the change in the equilibrium, and each term's size as a share of
        the gross mean field.
    """
    systems = _systems_to_draw(result)
    heights = [2 * _BAND_MARGIN + len(system.terms) for system in systems]
    figure, both_axes = panels(2, height=1.5 + 0.19 * sum(heights))
    change_axes, size_axes = both_axes
    size_axes.sharey(change_axes)

    # Each system has a line of its own, and below that a line for each term.
    tick_labels = {}
    system_lines = []
    drawn_terms = []
    top = 0.0
    for index, (system, height) in enumerate(zip(systems, heights, strict=True)):
        tick_labels[top] = _system_label(system.row)
        system_lines.append(top)
        _draw_total_change(change_axes, system.row, top)
        for number, term in enumerate(system.terms, start=1):
            y = top + number
            tick_labels[y] = _term_label(term)
            drawn_terms.append(term)
            for axes, measure in zip(both_axes, _MEASURE_LABELS, strict=True):
                _draw_estimate(axes, term, measure, y, _mechanism_colour(term), marker="o")
        if index % 2 == 1:
            band = (top - _BAND_MARGIN, top + height - _BAND_MARGIN)
            for axes in both_axes:
                axes.axhspan(*band, color="#F2F2F2", linewidth=0, zorder=0)
        top += height

    change_axes.set_yticks(list(tick_labels), list(tick_labels.values()), size=8.5)
    for y, label in zip(tick_labels, change_axes.get_yticklabels(), strict=True):
        label.set_fontweight("bold" if y in system_lines else "normal")
    for axes, x_label in zip(both_axes, _MEASURE_LABELS.values(), strict=True):
        axes.axvline(0, color=style.GREY, linewidth=0.8, zorder=1)
        axes.set(xlabel=x_label, ylim=(top - _BAND_MARGIN, -_BAND_MARGIN))
        axes.tick_params(left=False, labelleft=axes is change_axes)
        axes.spines["left"].set_visible(False)
        axes.xaxis.set_major_formatter(PercentFormatter(1))
        axes.locator_params(axis="x", nbins=6)
    total_entry = _legend_entry("all terms together", color="black", marker="D")
    _add_legend(figure, result, drawn_terms, [total_entry])
    return figure


def _system_label(row: xr.Dataset) -> str:
    label = _one_line(row.system.item())
    standing = row.standing.item()
    if standing:
        label += f" [{standing}]"
    return label


def _draw_estimate(
    axes: Axes, part: xr.Dataset, measure: str, y: float, colour: str, marker: str
) -> None:
    """Draw a measure as a point, on a horizontal line for any interval."""
    axes.plot(interval_of(part, measure), [y, y], color=colour, linewidth=1.6)
    axes.plot(float(part[measure]), y, linestyle="", markersize=5.5, color=colour, marker=marker)


def _draw_total_change(axes: Axes, row: xr.Dataset, y: float) -> None:
    """Draw the change in a system's equilibrium with all its terms, or say why there is none."""
    _draw_estimate(axes, row, "equilibrium_change", y, "black", marker="D")
    if row.equilibrium_change.notnull():
        return
    if row.regional_equilibrium > 0:
        reason = "persists only with variation"
    else:
        reason = "no equilibrium to compare"
    transform = axes.get_yaxis_transform()
    axes.text(
        0.99, y, reason, transform=transform, ha="right", va="center", size=7.5, style="italic"
    )


@draws("comparison")
def curvature(result: xr.Dataset) -> Figure:
    """Draw each term's curvature against its variation. Diagonals join equal products.

    Args:
        result: What ``compare`` returns. Its first 30 systems are drawn, each with up to four of
            its largest terms.

    Returns:
        A figure with a labelled point for each term, on logarithmic axes. A marker points up if
        the term raises the output, and down if it lowers it.
    """
    figure, (axes,) = panels(1, height=6.6)
    figure.set_figwidth(8.4)
    drawn_terms = []
    points = []
    error_bars = []
    for system in _systems_to_draw(result):
        standings = system.row.standing.item().split(", ")
        is_hollow = not _STANDINGS_WITHOUT_DATA.isdisjoint(standings)
        system_name = _one_line(system.row.system.item())
        for term in system.terms:
            x = float(term.term_cv2)
            y = float(term.term_curvature)
            if not 0 < abs(x * y) < np.inf:
                continue
            error_bars += _draw_term(axes, term, is_hollow)
            drawn_terms.append(term)
            points.append(_LabelledPoint(abs(x), abs(y), f"{system_name}\n{_term_label(term)}"))

    _set_log_axes(axes, points)
    axes.set_xlabel("variation: |variance or covariance| / both means")
    axes.set_ylabel("curvature: |nonlinearity| × both means / gross mean field")
    marker_entries = [
        _legend_entry("raises the output", color=style.GREY, marker="^"),
        _legend_entry("lowers the output", color=style.GREY, marker="v"),
        _legend_entry(
            "hollow: illustrative or simulated", color=style.GREY, marker="^", mfc="white"
        ),
    ]
    _add_legend(figure, result, drawn_terms, marker_entries)
    _label_points(figure, axes, points, error_bars)
    return figure


def _draw_term(axes: Axes, term: xr.Dataset, is_hollow: bool) -> list[Line2D]:
    """Draw a term's absolute variation and curvature, and return its error bars if it has any."""
    cv2 = float(term.term_cv2)
    term_curvature = float(term.term_curvature)
    x = abs(cv2)
    y = abs(term_curvature)
    x_interval = np.sign(cv2) * np.array(interval_of(term, "term_cv2"))
    y_interval = np.sign(term_curvature) * np.array(interval_of(term, "term_curvature"))
    colour = _mechanism_colour(term)
    error_bars = axes.plot(x_interval, [y, y], [x, x], y_interval, color=colour, linewidth=1)
    marker = "^" if cv2 * term_curvature > 0 else "v"
    fill = "white" if is_hollow else colour
    axes.plot(x, y, marker=marker, ms=8, mfc=fill, color=colour, linewidth=1)
    if np.isfinite(y_interval).all():
        return error_bars
    return []


def _set_log_axes(axes: Axes, points: list[_LabelledPoint]) -> None:
    """Span the points, and mark where the quadratic term is 1%, 10% and so on of the mean field."""
    positions = [(point.x, point.y) for point in points] or [(1, 1)]
    x_low, y_low = np.min(positions, axis=0) / 2.5
    x_high, y_high = np.max(positions, axis=0) * 2.5
    x_limit = 2 * x_high  # This leaves room for labels on the right.
    axes.set(xscale="log", yscale="log", xlim=(x_low, x_limit), ylim=(y_low, y_high))
    for axis in (axes.xaxis, axes.yaxis):
        axis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))
        axis.set_minor_formatter(NullFormatter())

    lowest_exponent, highest_exponent = np.log10([x_low * y_low, x_high * y_high])
    exponents = np.arange(np.ceil(lowest_exponent + 0.2), highest_exponent)
    for product in 10.0 ** exponents[-_MOST_DIAGONALS:]:
        x_start = max(x_low, product / y_high)
        x_end = min(x_limit, product / y_low)
        x = np.array([x_start, x_end])
        axes.plot(x, product / x, color=style.PALE, linewidth=0.7, linestyle=":", zorder=0)
        axes.annotate(
            f"{100 * product:g}%",
            (x_start, product / x_start),
            (9, -5),
            textcoords="offset points",
            va="top",
            size=7.5,
            color="grey",
        )


def _label_points(
    figure: Figure, axes: Axes, points: list[_LabelledPoint], error_bars: list[Line2D]
) -> None:
    """Put each label at the nearest place where it covers least of the points and other labels."""
    figure.draw_without_rendering()
    figure.set_layout_engine("none")
    frame = axes.get_window_extent()
    occupied = []
    for point in points:
        centre = axes.transData.transform((point.x, point.y))
        occupied.append(Bbox([centre - _MARKER_RADIUS, centre + _MARKER_RADIUS]))
    occupied += [bar.get_window_extent().padded(1) for bar in error_bars]

    for x, y, text in points:
        label = axes.annotate(
            text, (x, y), (0, 0), textcoords="offset points", va="center", size=7.5
        )
        overlaps = []
        for offset in _LABEL_OFFSETS:
            box = _move_label(label, offset)
            overlaps.append(_overlap(box, occupied, frame))
        best_offset = _LABEL_OFFSETS[np.argmin(overlaps)]
        occupied.append(_move_label(label, best_offset))
        _, up = best_offset
        if abs(up) > _FURTHEST_WITHOUT_LINE:
            line = {"arrowstyle": "-", "color": style.PALE, "linewidth": 0.6, "shrinkB": 4}
            axes.annotate("", (x, y), best_offset, textcoords="offset points", arrowprops=line)


def _move_label(label: Annotation, offset: tuple[int, int]) -> Bbox:
    """Move a label to this offset from its point, and return the box that it then covers."""
    right, _ = offset
    label.set(position=offset, ha="left" if right > 0 else "right")
    return Bbox(label.get_window_extent().get_points())


def _overlap(box: Bbox, occupied: list[Bbox], frame: Bbox) -> float:
    """Return the area that a box shares with the others, plus a penalty if it leaves the frame."""
    area = 0.0
    for other in occupied:
        shared = Bbox.intersection(box, other)
        if shared is not None:
            area += shared.width * shared.height
    if frame.count_contains(box.corners()) < 4:
        area += _PENALTY_FOR_LEAVING_AXES
    return float(area)


def figures(result: xr.Dataset) -> dict[str, Figure]:
    """Return the figures that suit a result, by caption."""
    effects_caption = (
        "What variation does to each system, with each of its larger terms alone and with all "
        "together. Lines are intervals."
    )
    curvature_caption = (
        "Why each term is as large as it is. Along a dotted line, curvature × variation is the "
        "same share of the gross mean field."
    )
    return {effects_caption: comparison(result), curvature_caption: curvature(result)}
