"""The layouts of its results. Matplotlib is slow to import, so figures load when they are drawn."""

from __future__ import annotations

from typing import Any

import xarray as xr

from stt_core import Layout
from stt_methods.landscapes import summary


def _figures(result: xr.Dataset) -> dict[str, Any]:
    from stt_methods.landscapes.figures import figures

    return figures(result)


_IN_TIME = ("density", "mean_field_density", "mean_field", "regional", "transition")
LAYOUTS = {
    "simulation": Layout(
        variables=dict.fromkeys(_IN_TIME, "time"),
        summary=summary.simulation,
        figures=_figures,
        overview=summary.overview,
        precedence=2,
        finding_needs=["density", "regional", "transition"],
        is_a_run=True,
    )
}
