"""Estimated components as a labelled result, and what must be said about them."""

from collections.abc import Iterator, Mapping
from itertools import combinations
from typing import Any

import numpy as np
import xarray as xr

from stt_core.estimation.components.spatial import lowest_eigenvalue
from stt_core.estimation.components.survey import Survey, Variances
from stt_core.interfaces import Numbers
from stt_core.quantities import Array, Values


def label(
    survey: Survey,
    scaled: Mapping[str, Array],
    parts: Mapping[str, Variances],
    numbers: Numbers,
    method: str,
    transformed: bool,
) -> xr.Dataset:
    """The components layout."""

    def each(pick: Any) -> tuple[tuple[str, ...], Array]:
        stacked = np.stack([pick(part)[0] for part in parts.values()], axis=-1)
        return ("level", "variable")[-stacked.ndim :], stacked

    depth = len(survey.levels) - 1
    units = [survey.replication(np.flatnonzero(~np.isnan(v)), depth) for v in scaled.values()]
    variables: dict[str, Any] = {
        "variance": each(lambda part: part.variance),
        "std_error": each(lambda part: part.std_error),
        "unit_count": (("level", "variable"), np.stack(units, axis=-1)),
        "mean": each(lambda part: part.mean),
        "mean_std_error": each(lambda part: part.mean_error),
    }
    if method == "anova":
        variables["mean_square"] = each(lambda part: part.table.mean_squares)
        variables["df"] = each(lambda part: part.table.df)
    else:
        variables["log_likelihood"] = each(lambda part: part.log_likelihood)
    square, several = ("level", "variable", "other_variable"), len(parts) > 1
    covariance = numbers["covariance"]
    if transformed:
        variables["natural_mean"] = (("variable",), numbers["mean"])
        variables["natural_variance"] = (square[:2], np.diagonal(covariance, 0, 1, 2).copy())
        if several:
            variables["natural_covariance"] = (square, covariance)
            once = survey.once
            covariance = survey.matrices(scaled, [p.variance for p in parts.values()], once)[0]
    names = np.array(list(parts), dtype=str)
    coords = {"level": np.array(survey.levels, dtype=str)}
    if several:
        variables["covariance"] = (square, covariance)
        return xr.Dataset(variables, {**coords, "variable": names, "other_variable": names})
    return xr.Dataset({k: (d[:-1], v[..., 0]) for k, (d, v) in variables.items()}, coords)


def with_unit_means(dataset: xr.Dataset, means: Array) -> xr.Dataset:
    """Add the units' own means (variable, unit)."""
    if "variable" in dataset.dims:
        return dataset.assign(unit_mean=(("unit", "variable"), means.T))
    return dataset.assign(unit_mean=("unit", means[0]))


def explanations(survey: Survey, parts: Mapping[str, Variances]) -> Iterator[str]:
    """What is normal, but needs a word."""
    for name, part in parts.items():
        depth = survey.depth(survey.data.values[name])
        for level in np.flatnonzero(part.variance[0, : depth + 1] == 0):
            raw = part.table.components[0, level]
            yield (
                f"The {survey.levels[level]} component of {name} is 0: those units differ no more "
                "than the variation inside them would make them. That is a normal result"
                + (f" (unconstrained, ANOVA gives {raw:.4g})." if raw < 0 else ".")
            )
        if depth < len(survey.levels) - 1:
            yield (
                f"{name} has one value for each {survey.levels[depth]}, so that level's component "
                "includes any sampling error, and the levels below it are 0."
            )


def doubts(survey: Survey, scaled: Values, dataset: xr.Dataset) -> Iterator[str]:
    """What should be checked."""
    values, once = survey.data.values, survey.once
    for name, column in values.items():
        if np.isnan(column).any():
            yield f"{name} was measured on {(~np.isnan(column)).sum()} of {len(column)} rows."
        squares = np.nan_to_num(scaled[name] - np.nanmean(scaled[name])) ** 2
        if np.count_nonzero(squares) >= 50 and squares.max() > squares.sum() / 2:
            yield (
                f"Row {survey.data.rows[squares.argmax()]} alone makes "
                f"{squares.max() / squares.sum():.0%} "
                f"of the variance of {name}. Check its value of {column[squares.argmax()]:g}."
            )
    for (a, x), (b, y) in combinations(values.items(), 2):
        depth = min(survey.depth(x), survey.depth(y))
        found = survey.covariances(x, y, once)[1]
        if absent := [survey.levels[level] for level in range(depth + 1) if level not in found]:
            yield (
                f"{a} and {b} are measured together on too few units to give a separate covariance "
                f"at the {', '.join(absent)} level, so it is shown as 0."
            )
    if "covariance" in dataset:
        indefinite = lowest_eigenvalue(dataset.covariance.values) < -1e-9
        if indefinite.any():
            yield (
                "The covariance matrix is indefinite at the "
                f"{', '.join(dataset.level.values[indefinite])} "
                "level, as sampling noise often makes it. It is shown as estimated, with no repair."
            )
