"""The layouts of its results. Matplotlib is slow to import, so figures load when they are drawn."""

from __future__ import annotations

from typing import Any

import xarray as xr

from stt_core import Layout
from stt_methods.dynamics import overviews, summary


def _figures(result: xr.Dataset) -> dict[str, Any]:
    from stt_methods.dynamics.figures import figures

    return figures(result)


_ROOT = ("density", "stable", "eigenvalue")
LAYOUTS = {
    "equilibria": Layout(
        variables=dict.fromkeys(_ROOT, ("method", "root")),
        headlines="density",
        summary=summary.equilibria,
        figures=_figures,
        overview=overviews.main_equilibrium,
        boundary=overviews.margin_of_stability,
        precedence=4,
    ),
    "effects": Layout(
        variables={"mean_field": (), **dict.fromkeys(("density", "effect"), ("method", "term"))},
        summary=summary.effects,
        figures=_figures,
        overview=overviews.effect_of_all,
        finding_needs=["density"],
    ),
    "stability": Layout(
        variables={**dict.fromkeys(_ROOT, "method"), "threshold": ("method", "change")},
        summary=summary.stability,
        figures=_figures,
        overview=overviews.thresholds,
        finding_needs=["density", "threshold"],
    ),
    "trajectory": Layout(
        variables={
            **dict.fromkeys(("density", "mean_field", "transition"), ("method", "time")),
            "contribution": ("method", "time", "term"),
        },
        summary=summary.trajectory,
        figures=_figures,
        overview=overviews.end_of_run,
        finding_needs=["density", "transition"],
    ),
    "curve": Layout(
        variables={
            **dict.fromkeys(("optimum", "peak", "regional"), "method"),
            "zero": ("method", "root"),
        },
        headlines=("optimum", "peak"),
        summary=summary.curve,
        figures=_figures,
        precedence=3,
        finding_needs=["optimum", "peak", "zero", "regional"],
    ),
}
