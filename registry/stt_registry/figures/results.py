"""Choosing the figures for any result."""

from collections.abc import Mapping

import xarray as xr
from matplotlib.figure import Figure

from stt_core.grouped import split_groups
from stt_core.layouts import layout_of
from stt_core.result import is_withheld, swept_dimensions
from stt_registry.catalogue import registry
from stt_registry.figures.groups import groups
from stt_registry.figures.sweeps import sweep, sweep_caption

_MOST_GROUPS_DRAWN = 6


def figures(result: xr.Dataset) -> dict[str, Figure]:
    """Draw every figure that suits a result.

    Args:
        result: A result from any analysis.

    Returns:
        The figures, by caption. There are none if the result's layout has none, or if its main
        answer is undetermined.
    """
    parts = split_groups(result)
    if parts:
        return _figures_of_groups(result, parts)
    if is_withheld(result):
        return {}
    if swept_dimensions(result):
        return {sweep_caption(result): sweep(result)}
    layout = registry().offered("layout").get(result.attrs.get("layout", ""))
    if layout and layout.figures:
        return dict(layout.figures(result))
    return {}


def _figures_of_groups(result: xr.Dataset, parts: Mapping[str, xr.Dataset]) -> dict[str, Figure]:
    """Draw one figure that compares the groups, or else the figures of each of the first few."""
    if len(parts) > 1 and layout_of(result).headlines and not swept_dimensions(result):
        return {"Each group's estimate, with any interval.": groups(result)}
    figure_by_caption = {}
    for label in list(parts)[:_MOST_GROUPS_DRAWN]:
        for caption, figure in figures(parts[label]).items():
            figure_by_caption[f"{label}: {caption}"] = figure
    return figure_by_caption
