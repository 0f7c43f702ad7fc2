"""The figure of a comparison."""

from __future__ import annotations

import numpy as np
import xarray as xr
from matplotlib.figure import Figure

from stt_core.toolkit import MECHANISMS
from stt_registry import style
from stt_registry.style import draws, panels, short


@draws("comparison")
def comparison(result: xr.Dataset) -> Figure:
    """Draw each mechanism's share of the terms, and its size against the gross mean field."""
    count = result.sizes["system"]
    drawn, (shares, sizes) = panels(2, height=1.9 + 0.42 * count)
    rows = np.arange(count)
    present = [
        str(m) for m in result.mechanism.values if result.share.sel(mechanism=m).max() > 1e-9
    ]
    colours = [style.PALETTE[MECHANISMS.index(name)] for name in present]
    for axes, measure in ((shares, result.share), (sizes, result.relative_size.fillna(0))):
        style.stacked_bars(axes, {m: measure.sel(mechanism=m).values for m in present}, colours)
    marks = zip(result.system.values, result.standing.values, strict=True)
    shares.set_yticks(
        rows, [short(name) + (f"\n[{mark}]" if mark else "") for name, mark in marks], size=8.5
    )
    sizes.set_yticks([])
    shares.set(xlabel="share of the summed absolute terms", xlim=(0, 1), ylim=(count - 0.4, -0.6))
    sizes.set(xlabel="terms / gross mean field", ylim=(count - 0.4, -0.6))
    drawn.legend(*shares.get_legend_handles_labels(), loc="outside lower center", ncols=2)
    return drawn


def figures(result: xr.Dataset) -> dict[str, Figure]:
    """Draw all that suit a result, by caption."""
    return {"Mechanisms across systems.": comparison(result)}
