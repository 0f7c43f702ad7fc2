"""The core's two layouts, with their summaries and figures."""

from typing import Any

import attrs
import xarray as xr

from stt_core.layouts import DECOMPOSITION, FITNESS
from stt_registry.summaries import terms


def _figures(result: xr.Dataset) -> dict[str, Any]:
    from stt_registry.figures.terms import figures

    return figures(result)


_SHARED: Any = {"figures": _figures, "overview": terms.overview}
LAYOUTS = {
    "decomposition": attrs.evolve(DECOMPOSITION, summary=terms.decomposition, **_SHARED),
    "fitness": attrs.evolve(FITNESS, summary=terms.fitness, **_SHARED),
}
