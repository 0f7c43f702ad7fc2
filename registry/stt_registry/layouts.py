"""The core's two layouts, with their summaries and figures."""

from typing import Any

import attrs
import xarray as xr

from stt_core.layouts import DECOMPOSITION, FITNESS
from stt_registry.summaries import terms


def _draw_figures(result: xr.Dataset) -> dict[str, Any]:
    """Draw a decomposition's figures, importing Matplotlib only now that it is needed."""
    from stt_registry.figures.terms import decomposition_figures

    return decomposition_figures(result)


LAYOUTS = {
    "decomposition": attrs.evolve(
        DECOMPOSITION,
        summary=terms.summarise_decomposition,
        figures=_draw_figures,
        overview=terms.decomposition_overview,
    ),
    "fitness": attrs.evolve(
        FITNESS,
        summary=terms.summarise_fitness,
        figures=_draw_figures,
        overview=terms.decomposition_overview,
    ),
}
