"""Figures of maps and grains."""

from __future__ import annotations

import numpy as np
import xarray as xr
from matplotlib.figure import Figure

from stt_core import record
from stt_core.toolkit.results import best_method
from stt_registry import style
from stt_registry.style import GREY, PALE, draws, each, panels, short


@draws("grid")
def maps(result: xr.Dataset) -> Figure:
    """Draw the transition and its largest terms, at the first value of any further dimension."""
    dims = [str(dim) for dim in result.cell_count.dims]
    method = best_method(result)
    blocks = record(result, "inputs")["blocks"] or ()
    if blocks:
        kept = sorted(dims, key=lambda dim: dim in blocks)[-2:]
    else:
        kept = dims[-1:]
    others = {dim: 0 for dim in (*dims, "output") if dim in result.dims and dim not in kept}
    own = result.sel(method=method).isel(others)
    sizes = np.nan_to_num(abs(own.contribution).max(kept).values)
    largest = [at for at in np.argsort(-sizes)[:5] if sizes[at] > 1e-9 * sizes.max()]
    fields = {f"{method} transition": own.transition}
    if len(largest) > 1:
        fields |= {own.term.values[at]: own.contribution.isel(term=at) for at in largest}
    drawn, all_axes = panels(len(fields), 2, 3.6)
    limit = max(float(abs(field).fillna(0).max()) for field in fields.values()) or 1.0
    where = "".join(f", {dim} = {own[dim].values if dim in own.coords else 0}" for dim in others)

    def axis_label(dim: str) -> str:
        return short(dim) + (f" ({own[dim].units})" if "units" in own[dim].attrs else "")

    for axes, (title, field) in zip(all_axes, fields.items(), strict=True):
        axes.set_title(short(title + where, 50))
        if len(kept) == 2:
            y, x = (own[dim].values for dim in kept)
            axes.set_facecolor(PALE)
            mesh = axes.pcolormesh(
                x, y, field.transpose(*kept), cmap="RdBu", rasterized=True, vmin=-limit, vmax=limit
            )
            axes.set(xlabel=axis_label(kept[1]), ylabel=axis_label(kept[0]))
            drawn.colorbar(mesh, label=style.output_label(result, "contribution"))
        elif field.size <= 30:
            style.signed_bars(axes, own[kept[0]].values, field.values)
            axes.set(xlabel=style.output_label(result, "contribution"), ylabel=axis_label(kept[0]))
        else:
            axes.plot(own[kept[0]], field, ".")
            axes.set(xlabel=axis_label(kept[0]), ylabel=style.output_label(result, "contribution"))
    return drawn


@draws("grain")
def grain(result: xr.Dataset) -> Figure:
    """Draw the transition that each grain captures, and the error of a grid with that grain."""
    drawn, (left, right) = panels(2)
    means = result.mean([dim for dim in result.mean_field.dims if dim != "output"])
    for label, own in each(means, "output"):
        (line,) = left.plot(own.grain, own.transition, "o-", label=short(label))
        left.axhline(float(own.finest_transition), color=line.get_color(), linestyle=":")
        right.plot(own.grain, 100 * own.relative_error, "o-")
    limit = 100 * record(result, "inputs")["tolerance"]
    right.axhline(limit, color=GREY, linestyle="--", label=f"tolerance, {limit:g}%")
    left.axhline(0, color=PALE, linewidth=1)
    left.plot([], [], ":", color=GREY, label="at the finest grain")
    left.set_ylabel("transition captured")
    right.set(ylabel="aggregation error (%)", ylim=(0, None))
    ticks = result.grain.values[:: -(-result.sizes["grain"] // 10)]
    for axes in (left, right):
        axes.set(xscale="log", xlabel="grain (cells along a block's side)")
        axes.set_xticks(ticks, map(str, ticks))
        axes.minorticks_off()
        axes.legend()
    return drawn


def figures(result: xr.Dataset) -> dict[str, Figure]:
    """Draw all that suit a result, by caption."""
    if result.attrs["layout"] == "grid":
        return {"The transition and its terms, place by place.": maps(result)}
    return {"What a coarse grid captures of the transition, and its error.": grain(result)}
