"""Choosing the figures for any result."""

import xarray as xr
from matplotlib.figure import Figure

from stt_core.grouped import split_groups
from stt_core.layouts import layout_of
from stt_core.result import is_withheld, swept_dimensions
from stt_registry.catalogue import registry
from stt_registry.figures.groups import groups
from stt_registry.figures.sweeps import caption_of, sweep


def figures(result: xr.Dataset) -> dict[str, Figure]:
    """Return every figure that suits a result, by caption."""
    parts = split_groups(result)
    if parts:
        if len(parts) > 1 and layout_of(result).headlines and not swept_dimensions(result):
            return {"Each group's estimate, with any interval.": groups(result)}
        return {
            f"{label}: {caption}": drawn
            for label, part in list(parts.items())[:6]
            for caption, drawn in figures(part).items()
        }
    if swept_dimensions(result) and not is_withheld(result):
        return {caption_of(result): sweep(result)}
    layout = registry().offered("layout").get(result.attrs.get("layout", ""))
    if layout and layout.figures and not is_withheld(result):
        return dict(layout.figures(result))
    return {}
