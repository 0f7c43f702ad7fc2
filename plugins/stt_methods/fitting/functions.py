"""The Python route to a fit."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import pandas as pd
import xarray as xr

from stt_core import Step
from stt_core.toolkit.questions import Averaging, estimate_alone
from stt_methods.fitting.likelihood import Likelihood, Models


def fit(
    models: Models,
    table: pd.DataFrame | Mapping[str, Any],
    *,
    response: str,
    by: str | Sequence[str] | None = None,
    **options: Any,
) -> xr.Dataset:
    """Fit a model, or rank candidates, for each value of any ``by``. See ``Likelihood``."""
    estimator = Likelihood(models, response, **options)
    averaging = Averaging.of({"by": by, "level": estimator.level or 0.95})
    return estimate_alone(Step(estimator, table), averaging)
