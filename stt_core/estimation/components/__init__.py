"""Spatial variation from data."""

from collections.abc import Mapping, Sequence
from typing import Any

import pandas as pd
import xarray as xr

from stt_core.estimation.components.estimator import Components, Method, Named


def components(
    table: pd.DataFrame | Mapping[str, Any],
    values: Named,
    *,
    nest: str | Sequence[str] = (),
    method: Method = "reml",
    transform: str | Mapping[str, str] | None = None,
    error: str | Mapping[str, str] | None = None,
    effort: str | None = None,
    position: str | Sequence[str] = (),
) -> xr.Dataset:
    """Split variances and covariances among nested levels. See ``Components``."""
    return Components(
        values,
        nest,
        method=method,
        transform=transform,
        error=error,
        effort=effort,
        position=position,
    ).estimate(table)
