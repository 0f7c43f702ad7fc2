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
    """Fit a model by maximum likelihood, or rank several candidates by AIC.

    Args:
        models: A model or a formula for the response's mean; or several candidates, in a list or
            by name. Every name that is neither a column nor fixed is estimated.
        table: The data, with a row for each trial or sample.
        response: The column that the model predicts.
        by: One or more columns. Each group of rows that they mark is fitted apart.
        **options: Any other arguments of ``Likelihood``, such as ``error``, ``fixed`` or
            ``bounds``.

    Returns:
        Each parameter's ``estimate``, ``std_error`` and profile-likelihood ``estimate_interval``,
        with the ``aic`` and each row's ``fitted`` value and ``residual``. Several candidates lie
        along ``model``, the best first, and have ``delta_aic`` and ``aic_weight``.

    Examples:
        >>> import stt_core as stt
        >>> trials = {"N": [2, 4, 8, 16, 32, 64], "eaten": [1.4, 2.2, 3.7, 4.8, 6.2, 6.9]}
        >>> result = stt.fit("a*N/(1 + a*h*N)", trials, response="eaten")
        >>> result.estimate.round(2).to_series().to_dict()
        {'a': 0.81, 'h': 0.13}
    """
    estimator = Likelihood(models, response, **options)
    level = estimator.level or 0.95  # The estimator has none if it skips the profiles.
    averaging = Averaging.of({"by": by, "level": level})
    return estimate_alone(Step(estimator, table), averaging)
