"""The layouts of its results. Matplotlib is slow to import, so figures load when they are drawn."""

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
            **dict.fromkeys(("regional", "transition"), "method"),
            "contribution": ("method", "term"),
            **dict.fromkeys(("nonlinearity", "variation"), "term"),
        },
        summary=summary.grid,
        figures=_figures,
    ),
    "grain": Layout(
        variables={
            **dict.fromkeys(("regional", "transition", "aggregation_error"), "grain"),
            **dict.fromkeys(("mean_field", "coarsest_grain"), ()),
        },
        summary=summary.grain,
        figures=_figures,
        references=REFERENCES,
    ),
}
