"""Estimated components as a labelled result."""

from collections.abc import Mapping, Sequence
from functools import lru_cache
from typing import Any

import numpy as np
import xarray as xr

from stt_core import record
from stt_core.toolkit import BOUNDS, Array, Numbers
from stt_methods.surveys.adequacy import PERCENTILES, Adequacy
from stt_methods.surveys.mixed.fit import MixedFit
from stt_methods.surveys.mixed.survey import MixedSurvey
from stt_methods.surveys.mixed.terms import count_units
from stt_methods.surveys.scaled import Estimates, ScaledSurvey
from stt_methods.surveys.strata import Strata

Variables = dict[str, tuple[tuple[str, ...], Any]]
"""Each has the dimension ``variable`` last, or else ``variable`` and ``other_variable``."""

_BY_LEVEL, _SQUARE = ("level", "variable"), ("level", "variable", "other_variable")


def components(
    scaled: ScaledSurvey, estimates: Mapping[str, Estimates], numbers: Numbers
) -> Variables:
    """Return what every components result has."""
    survey, parts = scaled.survey, list(estimates.values())

    def each(arrays: Sequence[Array]) -> tuple[tuple[str, ...], Array]:
        stacked = np.stack([array[0] for array in arrays], axis=-1)
        return _BY_LEVEL[-stacked.ndim :], stacked

    innermost = len(survey.levels) - 1
    units = [survey.replication(scaled.measured_rows(name), innermost) for name in estimates]
    variables: Variables = {
        "variance": each([part.variance for part in parts]),
        "std_error": each([part.std_error for part in parts]),
        "unit_count": (_BY_LEVEL, np.stack(units, axis=-1)),
        "mean": each([part.mean for part in parts]),
        "mean_std_error": each([part.mean_error for part in parts]),
    }
    tables = [part.table for part in parts if part.table is not None]
    if scaled.method == "anova":
        variables["mean_square"] = each([table.mean_squares for table in tables])
        variables["df"] = each([table.df for table in tables])
    else:
        variables["log_likelihood"] = each([part.log_likelihood for part in parts])
    if "negbin" in scaled.errors.values():
        sizes = [
            1 / part.counts.point[0, -1]
            if part.counts and scaled.errors[name] == "negbin"
            else np.nan
            for name, part in estimates.items()
        ]
        variables["size"] = (("variable",), np.array(sizes))
    covariance = numbers["covariance"]
    if any(scaled.transforms.values()):
        variables |= natural(numbers, "natural_")
        if len(parts) > 1:
            covariance = scaled.covariance(estimates, survey.once)[0]
    if len(parts) > 1:
        variables["covariance"] = (_SQUARE, covariance)
    return variables


def mixed_model(survey: MixedSurvey, fit: MixedFit) -> Variables:
    """Give a mixed model's estimates on the link scales, with their standard errors."""
    point = fit.estimate
    # For the delta method, the estimate is moved a little each way along each principal axis.
    steps = 1e-4 * np.linalg.cholesky(fit.covariance).T
    points = point + np.vstack([0 * point, steps, -steps])

    def with_errors(values: Array) -> tuple[Array, Array]:
        slopes = (values[1 : len(point) + 1] - values[len(point) + 1 :]) / 2e-4
        return values[0], np.where(values[0] == 0, np.nan, np.linalg.norm(slopes, axis=0))

    covariances = survey.covariances(points)
    variance, error = with_errors(np.diagonal(covariances, 0, 2, 3).copy())
    effects, effect_errors = with_errors(survey.fixed_effects(points, survey.effects))
    counts = [[count_units(t.codes[one.rows]) for one in survey.placed] for t in survey.terms]
    by_level, by_effect, each = ("level", "variable"), ("effect", "variable"), ("variable",)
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
    if survey.model.dispersed:
        sizes = 1 / survey.model.dispersions(point[None])[:, 0, 0]
        is_negbin = [one.error == "negbin" for one in survey.variables]
        found["size"] = each, np.where(is_negbin, sizes, np.nan)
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


def autocorrelation(strata: Mapping[str, Strata]) -> Variables:
    """Label the range of the outermost units' correlation, and their effective number."""
    found = np.full((3, len(strata)), np.nan)
    for at, one in enumerate(strata.values()):
        if (grid := one.autocorrelation) is not None:
            worth = len(one.scores[0]) * grid.effective_share
            found[:, at] = grid.quantile(grid.correlation_range), grid.quantile(grid.nugget), worth
    names = ("correlation_range", "nugget", "effective_units")
    return {name: (("variable",), values) for name, values in zip(names, found, strict=True)}


def own_values(unit_means: Array, own_variances: Array, checks: Sequence[Adequacy]) -> Variables:
    """Return the units' own values, and how they compare with the named distribution."""
    variables: Variables = {
        "unit_mean": (("unit", "variable"), unit_means.T),
        "own_variance": (("variable",), own_variances),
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
        name: (dims, values[: len(levels)] if dims[:1] == ("level",) else values)
        for name, (dims, values) in variables.items()
    }
    if len(names) == 1 and "observed_quantile" not in kept:
        own = {k: xr.Variable(dims[:-1], v[..., 0], fastpath=True) for k, (dims, v) in kept.items()}
        return xr.Dataset(own, _levels(tuple(levels)))
    coords: dict[str, Any] = {"level": np.array(levels, dtype=str)}
    if "observed_quantile" in kept:
        coords.update(percentile=PERCENTILES, bound=BOUNDS)
    if len(names) == 1:
        return xr.Dataset({k: (dims[:-1], v[..., 0]) for k, (dims, v) in kept.items()}, coords)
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
