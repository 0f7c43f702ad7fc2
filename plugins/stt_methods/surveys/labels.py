"""Estimated components as a labelled result."""

from collections.abc import Sequence
from functools import lru_cache
from typing import Any

import numpy as np
import xarray as xr

from stt_core import record
from stt_core.toolkit.distributions import Array
from stt_core.toolkit.questions import Numbers
from stt_core.toolkit.results import BOUNDS
from stt_methods.surveys.fit import Variables
from stt_methods.surveys.mixed.fit import MixedFit
from stt_methods.surveys.mixed.survey import MixedSurvey
from stt_methods.surveys.mixed.terms import count_units
from stt_methods.surveys.shape_check import PERCENTILES, ShapeCheck

_BY_VARIABLE = ("variable",)
_BY_LEVEL = ("level", "variable")
_BY_LEVEL_AND_PAIR = ("level", "variable", "other_variable")
_BY_EFFECT = ("effect", "variable")
_BY_PERCENTILE = ("percentile", "variable")

_STEP = 1e-4  # For the delta method's central differences, in standard errors.


def mixed_model_variables(survey: MixedSurvey, fit: MixedFit, shares: Array) -> Variables:
    """Return a mixed model's estimates on the link scales, with their standard errors.

    Args:
        survey: The model.
        fit: Its estimates.
        shares: The strata's shares of the area, by which any variances of their own are pooled.
    """
    # For the delta method, the estimate is moved a little each way along each principal axis.
    steps = _STEP * np.linalg.cholesky(fit.covariance).T
    points = fit.estimate + np.vstack([0 * fit.estimate, steps, -steps])

    covariances = survey.covariances(points)
    strata_differ = covariances.shape[1] > 1
    covariances = np.average(covariances, axis=1, weights=shares if strata_differ else None)
    variances = np.diagonal(covariances, axis1=2, axis2=3).copy()
    variance, variance_error = _estimate_and_error(variances)
    effects, effect_errors = _estimate_and_error(survey.fixed_effects(points, survey.effects))
    unit_counts = []
    for term in survey.terms:
        unit_counts.append(
            [count_units(term.codes[placement.rows]) for placement in survey.placements]
        )

    # The first of the fixed effects is the mean.
    variables: Variables = {
        "variance": (_BY_LEVEL, variance),
        "std_error": (_BY_LEVEL, variance_error),
        "unit_count": (_BY_LEVEL, np.array(unit_counts)),
        "mean": (_BY_VARIABLE, effects[0]),
        "mean_std_error": (_BY_VARIABLE, effect_errors[0]),
    }
    if survey.effects:
        variables["coefficient"] = (_BY_EFFECT, effects[1:])
        variables["coefficient_std_error"] = (_BY_EFFECT, effect_errors[1:])
    if len(survey.variables) > 1:
        variables["covariance"] = (_BY_LEVEL_AND_PAIR, covariances[0])
    return variables | _error_parameters(survey, fit.estimate)


def _estimate_and_error(values: Array) -> tuple[Array, Array]:
    """Return a quantity's estimate and its standard error, which is NaN if the estimate is 0.

    Args:
        values: The quantity at the estimate, then at each step forward, then at each step back.
    """
    estimate = values[0]
    forward, back = np.split(values[1:], 2)
    slopes = (forward - back) / (2 * _STEP)
    return estimate, np.where(estimate == 0, np.nan, np.linalg.norm(slopes, axis=0))


def _error_parameters(survey: MixedSurvey, estimate: Array) -> Variables:
    """Return any negative binomial and Tweedie parameters, with NaN for the other variables."""
    dispersions, powers = np.array(survey.model.dispersions(estimate[None]))[..., 0, 0].T
    errors = np.array([variable.error for variable in survey.variables])
    variables: Variables = {}
    if "negbin" in errors:
        variables["size"] = (_BY_VARIABLE, np.where(errors == "negbin", 1 / dispersions, np.nan))
    if "tweedie" in errors:
        is_tweedie = errors == "tweedie"
        variables["power"] = (_BY_VARIABLE, np.where(is_tweedie, powers, np.nan))
        variables["dispersion"] = (_BY_VARIABLE, np.where(is_tweedie, dispersions, np.nan))
    return variables


def natural_variables(numbers: Numbers, prefix: str) -> Variables:
    """Return a natural-scale ``mean`` and ``covariance`` as variables whose names have a prefix."""
    covariance = numbers["covariance"]
    variables: Variables = {
        f"{prefix}mean": (_BY_VARIABLE, numbers["mean"]),
        f"{prefix}variance": (_BY_LEVEL, np.diagonal(covariance, axis1=1, axis2=2).copy()),
    }
    if len(numbers["mean"]) > 1:
        variables[f"{prefix}covariance"] = (_BY_LEVEL_AND_PAIR, covariance)
    return variables


def own_values(checks: Sequence[ShapeCheck]) -> Variables:
    """Return the units' own values, and how they compare with the named distribution."""
    variables: Variables = {
        "unit_mean": (("unit", "variable"), np.column_stack([check.means for check in checks])),
        "own_variance": (_BY_VARIABLE, np.array([check.variance for check in checks])),
    }
    p_values = np.array([check.p_value for check in checks])
    if np.isnan(p_values).all():
        return variables
    observed = np.column_stack([check.observed for check in checks])
    lower, middle, upper = np.stack([check.expected for check in checks], axis=-1)
    interval = np.stack([lower, upper], axis=1)
    variables["distribution_p_value"] = (_BY_VARIABLE, p_values)
    variables["observed_quantile"] = (_BY_PERCENTILE, observed)
    variables["expected_quantile"] = (_BY_PERCENTILE, middle)
    variables["expected_quantile_interval"] = (("percentile", "bound", "variable"), interval)
    return variables


def as_dataset(variables: Variables, names: Sequence[str], levels: Sequence[str]) -> xr.Dataset:
    """Label the variables at these levels. With one name, there is no ``variable`` dimension."""
    is_single = len(names) == 1
    labelled = {}
    for name, (dims, values) in variables.items():
        if dims and dims[0] == "level":
            values = values[: len(levels)]
        values = np.asarray(values)
        if is_single and "variable" in dims:
            labelled[name] = xr.Variable(dims[:-1], values[..., 0], fastpath=True)
        else:
            labelled[name] = xr.Variable(dims, values)

    has_quantiles = "observed_quantile" in variables
    if is_single and not has_quantiles:
        return xr.Dataset(labelled, _level_coordinates(tuple(levels)))
    coords: dict[str, Any] = {"level": np.array(levels, dtype=str)}
    if has_quantiles:
        coords["percentile"] = PERCENTILES
        coords["bound"] = BOUNDS
    if not is_single:
        coords["variable"] = np.array(names, dtype=str)
        coords["other_variable"] = coords["variable"]
    return xr.Dataset(labelled, coords)


@lru_cache
def _level_coordinates(levels: tuple[str, ...]) -> xr.Coordinates:
    """Return the levels' index. It is cached, as it takes longer than a small survey's fit."""
    return xr.Coordinates({"level": np.array(levels, dtype=str)})


def variable_names(result: xr.Dataset) -> list[str]:
    """Return the variables of a components result, also where a lone one has no dimension."""
    if "variable" in result.dims:
        return list(map(str, result["variable"].values))
    return list(map(str, record(result, "inputs").get("columns", ["the value"])))


def name_on_scale(result: xr.Dataset, name: str) -> str:
    """Return what a components result gives the variance of, such as ``log(N)``."""
    inputs = record(result, "inputs")
    error = inputs.get("error", {}).get(name)
    if error == "binomial":
        return f"logit({name})"
    if error:
        return f"log({name})"
    transform = inputs.get("transform", {}).get(name)
    if transform:
        return f"{transform}({name})"
    return name
