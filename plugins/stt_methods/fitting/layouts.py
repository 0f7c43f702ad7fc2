"""The layout of a fit's result: its variables, summary and figures, and how it is read back."""

from __future__ import annotations

from typing import Any

import xarray as xr

from stt_core import Layout
from stt_methods.fitting import readback, summary
from stt_methods.fitting.references import REFERENCES


def _figures(result: xr.Dataset) -> dict[str, Any]:
    """Draw the figures. Matplotlib is slow to import, so it is loaded only now."""
    from stt_methods.fitting.figures import figures

    return figures(result)


LAYOUTS = {
    "fit": Layout(
        variables={
            "estimate": "parameter",
            "std_error": "parameter",
            "log_likelihood": (),
            "aic": (),
        },
        headlines="estimate",
        summary=summary.summarise_fit,
        figures=_figures,
        references=REFERENCES,
        finding=readback.read_finding,
        declaration=readback.read_declaration,
    )
}
