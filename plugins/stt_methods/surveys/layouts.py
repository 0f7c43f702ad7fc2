"""The layout of a components result."""

from __future__ import annotations

from typing import Any

import xarray as xr

from stt_core import Layout
from stt_methods.surveys import readback, summary
from stt_methods.surveys.references import REFERENCES


def _figures(result: xr.Dataset) -> dict[str, Any]:
    # Matplotlib is slow to import, so the figures load only when they are drawn.
    from stt_methods.surveys.figures import figures

    return figures(result)


LAYOUTS = {
    "components": Layout(
        variables={"variance": "level", "mean": ()},
        headlines=("spatial_mean", "spatial_variance"),
        summary=summary.summarise_components,
        figures=_figures,
        references=REFERENCES,
        finding=readback.read_finding,
        declaration=readback.read_declaration,
    )
}
