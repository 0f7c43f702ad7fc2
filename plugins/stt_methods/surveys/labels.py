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

_BY_LEVEL = ("level", "variable")
_SQUARE = ("level", "variable", "other_variable")


def mixed_model(survey: MixedSurvey, fit: MixedFit, shares: Array) -> Variables:
    """Give a mixed model's estimates on the link scales, with their standard errors.

    Strata that have their own variances count by these shares of the area.
    """
    point = fit.estimate
    # For the delta method, the estimate is moved a little each way along each principal axis.
    steps = 1e-4 * np.linalg.cholesky(fit.covariance).T
    points = point + np.vstack([0 * point, steps, -steps])

    def with_errors(values: Array) -> tuple[Array, Array]:
        slopes = (values[1 : len(point) + 1] - values[len(point) + 1 :]) / 2e-4
        return values[0], np.where(values[0] == 0, np.nan, np.linalg.norm(slopes, axis=0))

    covariances = survey.covariances(points)
    covariances = np.average(covariances, 1, shares if covariances.shape[1] > 1 else None)
    variance, error = with_errors(np.diagonal(covariances, 0, 2, 3).copy())
    effects, effect_errors = with_errors(survey.fixed_effects(points, survey.effects))
    counts = [[count_units(t.codes[one.rows]) for one in survey.placed] for t in survey.terms]
    by_level = ("level", "variable")
    by_effect = ("effect", "variable")
    each = ("variable",)
    found: Variables = {
        "variance": (by_level, variance),
        "std_error": (by_level, error),
        "unit_count": (by_level, np.array(counts)),
        "mean": (each, effects[0]),
        "mean_std_error": (each, effect_errors[0]),
    }
    if survey.effects:
        found["coefficient"] = by_effect, effects[1:]
        found["coefficient_std_error"] = by_effect, effect_errors[1:]
    if len(survey.variables) > 1:
        found["covariance"] = (*by_level, "other_variable"), covariances[0]
    values, powers = np.array(survey.model.dispersions(point[None]))[..., 0, 0].T
    errors = np.array([one.error for one in survey.variables])
    if "negbin" in errors:
        found["size"] = each, np.where(errors == "negbin", 1 / values, np.nan)
    if "tweedie" in errors:
        found["power"] = each, np.where(errors == "tweedie", powers, np.nan)
        found["dispersion"] = each, np.where(errors == "tweedie", values, np.nan)
    return found


def natural(numbers: Numbers, prefix: str) -> Variables:
    """Moments on the natural scale."""
    covariance = numbers["covariance"]
    variables: Variables = {
        f"{prefix}mean": (("variable",), numbers["mean"]),
        f"{prefix}variance": (_BY_LEVEL, np.diagonal(covariance, 0, 1, 2).copy()),
    }
    if len(numbers["mean"]) > 1:
        variables[f"{prefix}covariance"] = (_SQUARE, covariance)
    return variables


def own_values(checks: Sequence[ShapeCheck]) -> Variables:
    """Return the units' own values, and how they compare with the named distribution."""
    variables: Variables = {
        "unit_mean": (("unit", "variable"), np.column_stack([check.means for check in checks])),
        "own_variance": (("variable",), np.array([check.variance for check in checks])),
    }
    if all(np.isnan(check.p_value) for check in checks):
        return variables
    expected = np.stack([check.expected for check in checks], axis=-1)
    by_percentile = ("percentile", "variable")
    return {
        **variables,
        "distribution_p_value": (("variable",), np.array([check.p_value for check in checks])),
        "observed_quantile": (by_percentile, np.column_stack([check.observed for check in checks])),
        "expected_quantile": (by_percentile, expected[1]),
        "expected_quantile_interval": (
            ("percentile", "bound", "variable"),
            expected[::2].swapaxes(0, 1),
        ),
    }


def label(variables: Variables, names: Sequence[str], levels: Sequence[str]) -> xr.Dataset:
    """Keep these levels, and drop the dimension of a lone variable."""
    kept = {
        name: (dims, np.asarray(values[: len(levels)] if dims[:1] == ("level",) else values))
        for name, (dims, values) in variables.items()
    }
    if len(names) == 1:
        alone = {
            name: xr.Variable(dims[:-1], values[..., 0], fastpath=True)
            if "variable" in dims
            else xr.Variable(dims, values)
            for name, (dims, values) in kept.items()
        }
        if "observed_quantile" not in kept:
            return xr.Dataset(alone, _levels(tuple(levels)))
    coords: dict[str, Any] = {"level": np.array(levels, dtype=str)}
    if "observed_quantile" in kept:
        coords.update(percentile=PERCENTILES, bound=BOUNDS)
    if len(names) == 1:
        return xr.Dataset(alone, coords)
    labels = np.array(names, dtype=str)
    return xr.Dataset(kept, {**coords, "variable": labels, "other_variable": labels})


@lru_cache
def _levels(levels: tuple[str, ...]) -> xr.Coordinates:
    """An index takes longer to make than a small survey takes to fit."""
    return xr.Coordinates({"level": np.array(levels, dtype=str)})


def variable_names(result: xr.Dataset) -> list[str]:
    """Return the variables of a components result, also where a lone one has no dimension."""
    if "variable" in result.dims:
        return list(map(str, result["variable"].values))
    return list(map(str, record(result, "inputs").get("columns", ["the value"])))


def scale_of(result: xr.Dataset, name: str) -> str:
    """Return what a components result gives the variance of, such as ``log(N)``."""
    inputs = record(result, "inputs")
    error = inputs.get("error", {}).get(name)
    link = "logit" if error == "binomial" else "log"
    transform = link if error else inputs.get("transform", {}).get(name)
    return f"{transform}({name})" if transform else name
