"""The layouts of its results. Matplotlib is slow to import, so figures load when they are drawn."""

from __future__ import annotations

from typing import Any

import xarray as xr

from stt_core import Layout
from stt_methods.surveys import readback, summary
from stt_methods.surveys.references import REFERENCES


def _figures(result: xr.Dataset) -> dict[str, Any]:
    from stt_methods.surveys.figures import figures

    return figures(result)


LAYOUTS = {
    "components": Layout(
        variables={"variance": "level", "mean": ()},
        headlines=("spatial_mean", "spatial_variance"),
        summary=summary.components,
        figures=_figures,
        references=REFERENCES,
        finding=readback.read_finding,
        declaration=readback.read_declaration,
    )
}
