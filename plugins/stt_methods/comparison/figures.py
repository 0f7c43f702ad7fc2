"""The figures of a comparison."""

from __future__ import annotations

from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import FuncFormatter, NullFormatter, PercentFormatter
from matplotlib.transforms import Bbox

from stt_core.toolkit.results import MECHANISMS
from stt_methods.comparison.summary import ranked_terms, with_terms
from stt_registry import style
from stt_registry.style import draws, panels, short
from stt_registry.toolkit.summaries import interval_of

_MOST_SYSTEMS = 30
_MOST_TERMS = 4
_MADE_UP = {"illustrative", "simulated"}
_AXES = {
    "term_equilibrium_change": "change in the equilibrium",
    "term_relative_size": "term, as a share of the gross mean field",
}


def _systems(result: xr.Dataset) -> list[tuple[xr.Dataset, xr.Dataset]]:
    """Give each system, and its terms that are at least 1% of its largest by either measure."""
    found = []
    result = with_terms(result)
    for at in range(min(result.sizes["system"], _MOST_SYSTEMS)):
        row = result.isel(system=at)
        terms, _ = ranked_terms(row)
        sizes = np.nan_to_num(np.abs([terms[name].values for name in _AXES]))
        is_shown = (sizes > 0.01 * sizes.max(axis=1, keepdims=True, initial=0)).any(axis=0)
        found.append((row, terms.isel(term=np.flatnonzero(is_shown)[:_MOST_TERMS])))
    return found


def _name(term: xr.Dataset) -> str:
    return _one_line(str(term.get("term_caption", term.term).item()))


def _one_line(text: str) -> str:
    return " ".join(short(text, 24).split())


def _colour(term: xr.Dataset) -> str:
    return style.PALETTE[MECHANISMS.index(term.term_mechanism.item())]


def _legend(drawn: Figure, result: xr.Dataset, terms: list[xr.Dataset], *more: Line2D) -> None:
    colours = {term.term_mechanism.item(): _colour(term) for term in terms}
    handles = [Line2D([], [], color=c, marker="o", ls="", label=m) for m, c in colours.items()]
    if result.sizes["system"] > _MOST_SYSTEMS:
        cut = f"The first {_MOST_SYSTEMS} systems"
    else:
        cut = ""
    drawn.legend(handles=[*handles, *more], loc="outside lower center", ncols=2, title=cut)


def _point(axes: Axes, part: xr.Dataset, name: str, place: float, **look: Any) -> None:
    axes.plot(interval_of(part, name), [place] * 2, color=look["color"], linewidth=1.6)
    axes.plot(float(part[name]), place, linestyle="", markersize=5.5, **look)


@draws("comparison")
def comparison(result: xr.Dataset) -> Figure:
    """Draw what each term, and all together, do to each system, with any intervals."""
    systems = _systems(result)
    shown = []
    heights = [1.5 + terms.sizes["term"] for _, terms in systems]
    drawn, both = panels(2, height=1.5 + 0.19 * sum(heights))
    both[1].sharey(both[0])
    labels = {}
    top = 0.0
    for at, ((row, terms), height) in enumerate(zip(systems, heights, strict=True)):
        mark = f" [{row.standing.item()}]" if row.standing.item() else ""
        labels[top] = _one_line(row.system.item()) + mark, "bold"
        _point(both[0], row, "equilibrium_change", top, color="black", marker="D")
        if row.equilibrium_change.isnull():
            absence = _absence(row)
            if absence:
                where = both[0].get_yaxis_transform()
                both[0].text(
                    0.99,
                    top,
                    absence,
                    transform=where,
                    ha="right",
                    va="center",
                    size=7.5,
                    style="italic",
                )
        for place in range(terms.sizes["term"]):
            term = terms.isel(term=place)
            shown.append(term)
            labels[top + place + 1] = _name(term), "normal"
            for axes, name in zip(both, _AXES, strict=True):
                _point(axes, term, name, top + place + 1, color=_colour(term), marker="o")
        for axes in both * (at % 2):
            axes.axhspan(top - 0.75, top + height - 0.75, color="#F2F2F2", linewidth=0, zorder=0)
        top += height
    both[0].set_yticks(list(labels), [text for text, _ in labels.values()], size=8.5)
    for label, (_, weight) in zip(both[0].get_yticklabels(), labels.values(), strict=True):
        label.set_fontweight(weight)
    for axes, text in zip(both, _AXES.values(), strict=True):
        axes.axvline(0, color=style.GREY, linewidth=0.8, zorder=1)
        axes.set(xlabel=text, ylim=(top - 0.75, -0.75))
        axes.tick_params(left=False, labelleft=axes is both[0])
        axes.spines["left"].set_visible(False)
        axes.xaxis.set_major_formatter(PercentFormatter(1))
        axes.locator_params(axis="x", nbins=6)
    whole = Line2D([], [], color="black", marker="D", linestyle="", label="all terms together")
    _legend(drawn, result, shown, whole)
    return drawn


def _absence(row: xr.Dataset) -> str:
    if row.regional_equilibrium > 0:
        return "persists only with variation"
    return "no equilibrium to compare"


@draws("comparison")
def curvature(result: xr.Dataset) -> Figure:
    """Draw each term's curvature against its variation. Diagonals join equal products."""
    drawn, (axes,) = panels(1, height=6.6)
    drawn.set_figwidth(8.4)
    shown = []
    labels = []
    bars = []
    for row, terms in _systems(result):
        for term in (terms.isel(term=at) for at in range(terms.sizes["term"])):
            x = float(term.term_cv2)
            y = float(term.term_curvature)
            if not 0 < abs(x * y) < np.inf:
                continue
            shown.append(term)
            across = np.sign(x) * np.array(interval_of(term, "term_cv2"))
            up = np.sign(y) * np.array(interval_of(term, "term_curvature"))
            look: dict[str, Any] = {"color": _colour(term), "linewidth": 1}
            bars += axes.plot(across, [abs(y)] * 2, [abs(x)] * 2, up, **look) * bool(
                np.isfinite(up).all()
            )
            if set(row.standing.item().split(", ")) & _MADE_UP:
                fill = "white"
            else:
                fill = look["color"]
            axes.plot(abs(x), abs(y), marker="^" if x * y > 0 else "v", ms=8, mfc=fill, **look)
            labels.append((abs(x), abs(y), f"{_one_line(row.system.item())}\n{_name(term)}"))
    _log_axes(axes, [label[:2] for label in labels] or [(1, 1)])
    axes.set_xlabel("variation: |variance or covariance| / both means")
    axes.set_ylabel("curvature: |nonlinearity| × both means / gross mean field")
    marks = {"^": "raises the output", "v": "lowers the output"}
    signs = (Line2D([], [], color=style.GREY, marker=m, ls="", label=t) for m, t in marks.items())
    hollow = Line2D([], [], color=style.GREY, marker="^", mfc="white", ls="")
    hollow.set_label("hollow: illustrative or simulated")
    _legend(drawn, result, shown, *signs, hollow)
    _name_points(drawn, axes, labels, bars)
    return drawn


def _log_axes(axes: Axes, points: list[tuple[float, float]]) -> None:
    """Span the points, and mark where the quadratic term is 1%, 10% and so on of the mean field."""
    low = np.min(points, axis=0) / 2.5
    high = np.max(points, axis=0) * 2.5
    axes.set(xscale="log", yscale="log", xlim=(low[0], high[0] * 2), ylim=(low[1], high[1]))
    for axis in (axes.xaxis, axes.yaxis):
        axis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))
        axis.set_minor_formatter(NullFormatter())
    first, last = np.log10([low.prod(), high.prod()])
    for size in 10.0 ** np.arange(np.ceil(first + 0.2), last)[-12:]:
        x = np.array([max(low[0], size / high[1]), min(2 * high[0], size / low[1])])
        axes.plot(x, size / x, color=style.PALE, linewidth=0.7, linestyle=":", zorder=0)
        text = f"{100 * size:g}%"
        axes.annotate(
            text,
            (x[0], size / x[0]),
            (9, -5),
            textcoords="offset points",
            va="top",
            size=7.5,
            color="grey",
        )


def _name_points(
    drawn: Figure, axes: Axes, labels: list[tuple[float, float, str]], bars: list[Line2D]
) -> None:
    """Put each name at the nearest place where it covers least of the points and other names."""
    drawn.draw_without_rendering()
    drawn.set_layout_engine("none")
    centres = [axes.transData.transform(one[:2]) for one in labels]
    frame = axes.get_window_extent()
    taken = [Bbox([centre - 7, centre + 7]) for centre in centres]
    taken += [bar.get_window_extent().padded(1) for bar in bars]
    places = [(side * 8, up) for up in (0, 12, -12, 24, -24, 40, -40) for side in (1, -1)]
    for x, y, text in labels:
        line = {"arrowstyle": "-", "color": style.PALE, "linewidth": 0.6, "shrinkB": 4}
        name = axes.annotate(
            text, (x, y), (0, 0), textcoords="offset points", va="center", size=7.5
        )

        def put(place: tuple[int, int], name: Any = name) -> Bbox:
            name.set(position=place, ha="left" if place[0] > 0 else "right")
            return Bbox(name.get_window_extent().get_points())

        def clashes(box: Bbox) -> float:
            shared = filter(None, (Bbox.intersection(box, other) for other in taken))
            is_outside = frame.count_contains(box.corners()) < 4
            return float(sum(one.width * one.height for one in shared) + 1e6 * is_outside)

        place = min(places, key=lambda one: clashes(put(one)))
        taken.append(put(place))
        if abs(place[1]) > 12:
            axes.annotate("", (x, y), place, textcoords="offset points", arrowprops=line)


def figures(result: xr.Dataset) -> dict[str, Figure]:
    """Draw all that suit a result, by caption."""
    return {
        "What variation does to each system, with each of its larger terms alone and with all "
        "together. Lines are intervals.": comparison(result),
        "Why each term is as large as it is. Along a dotted line, curvature × variation is the "
        "same share of the gross mean field.": curvature(result),
    }
