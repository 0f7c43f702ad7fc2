"""The layout of a removal experiment's result: its variables, summary and figures."""

from __future__ import annotations

from typing import Any

import xarray as xr

from stt_core import Layout
from stt_methods.removal import summary
from stt_methods.removal.references import REFERENCES


def _figures(result: xr.Dataset) -> dict[str, Any]:
    """Draw the figures. Matplotlib is slow to import, so it is loaded only now."""
    from stt_methods.removal.figures import figures

    return figures(result)


LAYOUTS = {
    "removal": Layout(
        variables={
            "estimate": ("species", "quantity"),
            "naive_estimate": ("species", "quantity"),
            "p_value": "species",
            "contribution": ("species", "term"),
            "mean_yield": ("species", "form"),
        },
        summary=summary.summarise_removal,
        figures=_figures,
        references=REFERENCES,
    )
}
