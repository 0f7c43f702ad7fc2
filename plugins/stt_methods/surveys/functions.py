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
    """Split variances and covariances among a survey's levels. ``Components`` says more.

    Args:
        table: The survey, with a row for each observation.
        values: The columns to split, or ``{name: column}``. Two or more also give covariances.
        nest: Label columns from the outermost in, as ``"site/plot"``. What varies among rows of
            the innermost unit is ``residual``.
        method: ``reml``, or ``anova`` for nested ANOVA.
        transform: ``log``, ``log1p`` or ``sqrt``, for all values or by name.
        error: ``poisson`` or ``negbin`` for counts, ``tweedie`` for amounts with exact zeros, or
            ``binomial`` for hits; for all values or by name. By default they are measurements.
        effort: The column of each count's area, volume or time. Density is per unit of it.
        position: The column or columns that say where or when each row is, so that correlation
            between units is estimated.
        by: A column of groups, or several. Each group is then analysed on its own, and their
            natural-scale moments are compared.
        occasion: The label that is crossed with the nest, as when sites are visited each year.
        strata: The label of the strata, each of which has its own mean.
        areas: Each stratum's weight. By default, its number of outermost units.
        adjust: Columns that change what is observed, and not the density. Averages are at the
            first label or at a number's mean, unless it is given as ``{"gear": "A"}``.
        trials: For binomial errors, the column of the numbers of trials, or that one number.
        se: For each value that is an estimate, the column of its standard errors.
        distribution: A kind such as ``Lognormal``, or one for each name, to test against the
            units' own values; or ``"empirical"`` to assume no shape.

    Returns:
        A result with the ``mean`` and each level's ``variance``, and for several values their
        ``covariance``. With a transform or an error those are on that scale (the log, for counts),
        and ``natural_mean`` and ``natural_variance`` are on the natural one.

    Examples:
        >>> import stt_core as stt
        >>> survey = {"site": list("AABBCC"), "biomass": [1, 3, 5, 7, 9, 11]}
        >>> result = stt.components(survey, "biomass", nest="site")
        >>> result.variance.to_series().round(1).to_dict()
        {'site': 15.0, 'residual': 2.0}
    """
    estimator = Components(
        values,
        nest,
        method=method,
        transform=transform,
        error=error,
        effort=effort,
        position=position,
        occasion=occasion,
        strata=strata,
        areas=areas,
        adjust=adjust,
        trials=trials,
        se=se,
        distribution=distribution,
    )
    return estimate_alone(Step(estimator, table), Averaging.of({"by": by}))
