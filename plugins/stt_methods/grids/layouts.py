"""The layouts of maps and grains. Matplotlib is slow to import, so figures load when drawn."""

from __future__ import annotations

from typing import Any

import xarray as xr

from stt_core import Layout
from stt_methods.grids import summary
from stt_methods.grids.references import REFERENCES


def _figures(result: xr.Dataset) -> dict[str, Any]:
    from stt_methods.grids.figures import figures

    return figures(result)


LAYOUTS = {
    "grid": Layout(
        variables={
            "mean_field": (),
            "regional": "method",
            "transition": "method",
            "contribution": ("method", "term"),
            "nonlinearity": "term",
            "variation": "term",
        },
        summary=summary.summarise_grid,
        figures=_figures,
    ),
    "grain": Layout(
        variables={
            "regional": "grain",
            "transition": "grain",
            "aggregation_error": "grain",
            "mean_field": (),
            "coarsest_grain": (),
        },
        summary=summary.summarise_grains,
        figures=_figures,
        references=REFERENCES,
    ),
}
