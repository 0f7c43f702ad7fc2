"""The layout of a comparison. Matplotlib is slow to import, so figures load when drawn."""

from __future__ import annotations

from typing import Any

import xarray as xr

from stt_core import Layout
from stt_methods.comparison import summary


def _figures(result: xr.Dataset) -> dict[str, Any]:
    from stt_methods.comparison.figures import figures

    return figures(result)


LAYOUTS = {
    "comparison": Layout(
        variables=dict.fromkeys(summary.MEASURES, ("system", "mechanism")),
        summary=summary.summarise_comparison,
        figures=_figures,
    )
}
