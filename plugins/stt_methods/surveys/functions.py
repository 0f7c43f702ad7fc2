"""The Python route to a survey's components."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any, Literal

import pandas as pd
import xarray as xr

from stt_core import Step
from stt_core.toolkit.questions import Averaging, estimate_alone
from stt_methods.surveys.estimator import Components
from stt_methods.surveys.settings import Method
from stt_methods.surveys.spatial import Shape


def components(
    table: pd.DataFrame | Mapping[str, Any],
    values: str | Sequence[str] | Mapping[str, str],
    *,
    nest: str | Sequence[str] = (),
    method: Method = "reml",
    transform: str | Mapping[str, str] | None = None,
    error: str | Mapping[str, str] | None = None,
    effort: str | None = None,
    position: str | Sequence[str] = (),
    by: str | Sequence[str] | None = None,
    occasion: str | None = None,
    strata: str | None = None,
    areas: Mapping[str, float] | None = None,
    adjust: str | Sequence[str] | Mapping[str, str | float] = (),
    trials: str | float | None = None,
    se: Mapping[str, str] | None = None,
    distribution: Shape | Literal["empirical"] = None,
) -> xr.Dataset:
    """Split variances and covariances among a survey's levels. See ``Components``.

    With ``by``, it does so for each value of that column, and compares their natural-scale moments.
    """
    options = {k: v for k, v in locals().items() if k not in ("table", "by")}
    estimator = Components(**options)
    return estimate_alone(Step(estimator, table), Averaging.of({"by": by}))
