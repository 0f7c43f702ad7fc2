"""The layouts of its results. Matplotlib is slow to import, so figures load when they are drawn."""

from __future__ import annotations

from typing import Any

import xarray as xr

from stt_core import Layout
from stt_methods.coexistence import summary
from stt_methods.coexistence.references import REFERENCES


def _figures(result: xr.Dataset) -> dict[str, Any]:
    from stt_methods.coexistence.figures import figures

    return figures(result)


LAYOUTS = {
    "coexistence": Layout(
        variables={
            "growth_rate": "invader",
            "growth_rate_error": "invader",
            "mutually_invasible": (),
        },
        headlines="log_growth_rate",
        summary=summary.coexistence,
        figures=_figures,
        overview=summary.overview,
        boundary=summary.boundary,
        references=REFERENCES,
        precedence=5,
        finding_needs=(),  # The finding itself says which rates are undetermined.
        is_a_run=True,
    )
}
