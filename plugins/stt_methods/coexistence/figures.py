"""Figures of invasion analyses."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import product
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.colors import to_rgb
from matplotlib.figure import Figure
from matplotlib.patches import Patch

from stt_core import InputError
from stt_registry import style
from stt_registry.style import PALE, draws, each, panels, short

_TITLES = {
    "theory_partition": "theory partition",
    "exact_partition": "exact partition",
    "factor_partition": "residents simulated again",
    "series_partition": "residents' series held",
    "scale_partition": "space and time",
}
_OUTCOME_COLOURS = {
    "coexistence": "#56c2a0",
    "invader wins": "#8ec6ea",
    "resident wins": "#f2b179",
    "priority effect": "#d9a0c4",
    "neither persists": "#999999",
    "undetermined": "#e4e4e4",
}


@draws("coexistence")
def partition(result: xr.Dataset) -> Figure:
    """Draw each invader's growth in each partition, with intervals or two standard errors.

    Args:
        result: A result of ``coexist``, made without ``pairs``.

    Returns:
        A Matplotlib figure, with a panel for each partition and invader. If there is no partition,
        one panel shows the growth rates.
    """
    if "resident" in result.dims:
        raise InputError("This result is of pairs, and has no partition. Draw it with plot.pairs.")
    invaders = each(result, "invader")
    names = [name for name in _TITLES if name in result]
    if not names:
        drawn, (axes,) = panels(1, height=1.2 + 0.4 * len(invaders))
        _bars(
            axes, [name for name, _ in invaders], [(own, "log_growth_rate") for _, own in invaders]
        )
        axes.set_xlabel("long-run log growth as an invader")
        return drawn
    rows = max(result[name].shape[1] for name in names) + 1
    drawn, all_axes = panels(len(names) * len(invaders), height=0.9 + 0.3 * rows)
    for axes, (name, (invader, own)) in zip(all_axes, product(names, invaders), strict=True):
        dimension = str(own[name].dims[0])
        is_log = name not in ("theory_partition", "exact_partition")
        terms = [(own.isel({dimension: at}), name) for at in range(own.sizes[dimension])]
        total = own, "log_growth_rate" if is_log else "growth_rate"
        _bars(axes, [*style.term_labels(own, dimension), "growth rate"], [*terms, total])
        axes.patches[-1].set_facecolor(PALE)
        axes.set(
            title=f"{short(invader)} invading: {_TITLES[name]}",
            xlabel=f"contribution to {'log growth' if is_log else 'λ - 1'}",
        )
    return drawn


@draws("coexistence")
def pairs(result: xr.Dataset) -> Figure:
    """Draw each invader's rate into each resident, and each pair's outcome and its probability.

    Args:
        result: A result of ``coexist`` with ``pairs=True``.

    Returns:
        A Matplotlib figure, with two grids of invaders against residents.
    """
    if "resident" not in result.dims:
        raise InputError("This result has no pairs to draw. Make it with pairs = true.")
    names = result.invader.values
    rates = result.log_growth_rate.values
    words = result.pair_outcome.values
    drawn, (left, right) = panels(2, height=4.4)
    largest = np.abs(rates[np.isfinite(rates)]).max(initial=1e-9)
    image = left.imshow(rates.clip(-largest), cmap="RdBu", vmin=-largest, vmax=largest)
    drawn.colorbar(image, shrink=0.6, pad=0.02)
    winners = np.char.add(names, " wins")
    kinds = np.where(
        words == winners[:, None],
        "invader wins",
        np.where(words == winners, "resident wins", words),
    )
    right.imshow([[to_rgb(_OUTCOME_COLOURS.get(kind, "white")) for kind in row] for row in kinds])
    for (row, column), kind in np.ndenumerate(kinds if len(names) <= 16 else kinds[:0]):
        text: Any = {"ha": "center", "va": "center", "fontsize": min(10, 70 / len(names))}
        if row != column and np.isnan(rates[row, column]):
            left.text(column, row, "?", **text)
        if kind in result.coords.get("outcome", ()):
            share = result.outcome_probability[row, column].sel(outcome=kind).item()
            right.text(column, row, f"{100 * share:.0f}", **text)
    keys = [
        Patch(color=colour, label=kind)
        for kind, colour in _OUTCOME_COLOURS.items()
        if kind in kinds
    ]
    drawn.legend(handles=keys, loc="outside lower center", ncols=len(keys))
    right.set_title("outcome" + (", and its probability (%)" if "outcome" in result.dims else ""))
    left.set_title("log growth as an invader")
    ticks = range(0, len(names), -(-len(names) // 30))
    for axes in (left, right):
        axes.set_xticks(ticks, [short(names[at], 12) for at in ticks], rotation=90)
        axes.set_yticks(ticks, [short(names[at], 12) for at in ticks])
        axes.set(xlabel="resident", ylabel="invader")
    return drawn


def _bars(axes: Axes, labels: Sequence[str], numbers: Sequence[tuple[xr.Dataset, str]]) -> None:
    values = np.array([float(own[name]) for own, name in numbers])
    style.signed_bars(axes, labels, np.where(np.isinf(values), np.nan, values))
    for row, (own, name) in enumerate(numbers):
        if np.isinf(values[row]):
            axes.text(0.01, row, "−∞", va="center", transform=axes.get_yaxis_transform())
            continue
        errors = float(own[name]) + 2 * float(own[f"{name}_error"]) * np.array([-1, 1])
        axes.hlines(row, *np.asarray(own.get(f"{name}_interval", errors)), color="black")


def figures(result: xr.Dataset) -> dict[str, Figure]:
    """Draw all that suit a result, by caption."""
    if "pair_outcome" in result:
        return {"Each invader's growth rate, and each pair's outcome.": pairs(result)}
    return {
        "Invader growth and its terms, with intervals or ±2 standard errors.": partition(result)
    }
