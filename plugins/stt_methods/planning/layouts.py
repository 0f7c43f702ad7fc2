"""The layout of a plan. Matplotlib is slow to import, so figures load when they are drawn."""

from __future__ import annotations

from typing import Any

import xarray as xr

from stt_core import Layout
from stt_methods.planning import summary


def _figures(result: xr.Dataset) -> dict[str, Any]:
    from stt_methods.planning.figures import figures

    return figures(result)


LAYOUTS = {
    "plan": Layout(
        variables=["interval_width", "coverage", "power", "bias"],
        summary=summary.summarise_plan,
        figures=_figures,
        is_a_run=True,
    )
}
