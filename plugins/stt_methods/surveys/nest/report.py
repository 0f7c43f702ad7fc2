"""What only the plain nest's solver can report: ANOVA, mean products and autocorrelation."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from itertools import combinations
from typing import Any

import numpy as np

from stt_core import Check
from stt_core.toolkit.distributions import Array
from stt_core.toolkit.questions import Numbers
from stt_methods.surveys import labels
from stt_methods.surveys.fit import Report, Variables
from stt_methods.surveys.nest.autocorrelation import FEWEST_UNITS
from stt_methods.surveys.nest.fit import NestFit
from stt_methods.surveys.nest.mean_squares import MeanSquares
from stt_methods.surveys.nest.scaled import Estimates, ScaledSurvey
from stt_methods.surveys.spatial import lowest_eigenvalue

_BY_LEVEL = ("level", "variable")
_JOINT = (
    "ANOVA's covariance matrix is indefinite, as sampling noise often makes it: it implies a "
    "correlation beyond ±1. So the variables were fitted jointly by REML, which keeps it possible. "
    "More rows in each unit would pin it down."
)


def report(fit: NestFit) -> Report:
    """Say what was found."""
    scaled = fit.scaled
    recipe = fit.recipe
    joint = fit.joint
    if scaled.errors:
        variables = _components(scaled, fit.reported, fit.numbers_at(fit.reported))
        variables |= labels.natural(fit.numbers, "corrected_")
    else:
        variables = _components(scaled, fit.reported, fit.numbers)
    variables |= joint.variables() if joint else {}
    variables |= _autocorrelation(fit.strata) if fit.strata else {}
    warnings = list(about_positions(fit))
    if len(recipe.names) > 1 and not joint:
        warnings += _unpaired(scaled)
        warnings += _impossible_together(scaled, fit.reported, recipe.spatial_levels)
    only_counts = scaled.errors.keys() == set(recipe.names)
    inputs: dict[str, Any] = recipe.describe(fit.numbers) | ({"joint": True} if joint else {})
    zeros = np.zeros(len(recipe.levels))
    return Report(
        variables,
        recipe.levels[: scaled.count_levels] if only_counts else recipe.levels,
        [scaled.depth(name) for name in recipe.names],
        inputs,
        ([_JOINT] if joint and not scaled.errors else []),
        warnings,
        np.column_stack(
            [p.table.components[0] if p.table else zeros for p in fit.reported.values()]
        ),
    )


def _components(
    scaled: ScaledSurvey, estimates: Mapping[str, Estimates], numbers: Numbers
) -> Variables:
    survey = scaled.survey
    parts = list(estimates.values())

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
        variables |= labels.natural(numbers, "natural_")
        if len(parts) > 1:
            covariance = scaled.covariance(estimates, survey.once)[0]
    if len(parts) > 1:
        variables["covariance"] = ((*_BY_LEVEL, "other_variable"), covariance)
    return variables


def _autocorrelation(strata: Mapping[str, MeanSquares]) -> Variables:
    """Label the range of the outermost units' correlation, and their effective number."""
    found = np.full((3, len(strata)), np.nan)
    for at, one in enumerate(strata.values()):
        grid = one.autocorrelation
        if grid is not None:
            worth = len(one.scores[0]) * grid.effective_share
            found[:, at] = grid.quantile(grid.correlation_range), grid.quantile(grid.nugget), worth
    names = ("correlation_range", "nugget", "effective_units")
    return {name: (("variable",), values) for name, values in zip(names, found, strict=True)}


def about_positions(fit: NestFit) -> Iterator[str]:
    """Warn where the correlation among the outermost units is not known, or reaches very far."""
    unit = fit.scaled.survey.levels[0]
    for name, squares in fit.strata.items():
        found = squares.autocorrelation
        if found is None:
            yield Check.failed(
                "Units",
                f"Correlation among the {unit} units takes {FEWEST_UNITS} of them, at different "
                f"positions. For {name} they are taken to be independent.",
            )
        elif len(squares.scores[0]) * found.effective_share < 2.5:
            yield Check.failed(
                "Units",
                f"{name} is correlated over much of the survey's extent, or has a trend, so its "
                "variance in the wider region is poorly known. Survey further apart.",
            )


def _unpaired(scaled: ScaledSurvey) -> Iterator[str]:
    survey = scaled.survey
    for (a, x), (b, y) in combinations(scaled.densities.items(), 2):
        depth = min(scaled.depth(a), scaled.depth(b))
        found = survey.covariances(x, y, survey.once)[1]
        absent = [survey.levels[level] for level in range(depth + 1) if level not in found]
        if absent:
            yield (
                f"{a} and {b} are measured together on too few units to give a separate covariance "
                f"at the {', '.join(absent)} level, so it is shown as 0."
            )


def _impossible_together(
    scaled: ScaledSurvey, estimates: Mapping[str, Estimates], spatial_levels: int
) -> Iterator[str]:
    covariance: Array = scaled.covariance(estimates, scaled.survey.once)[0]
    total = covariance[:spatial_levels].sum(axis=0)
    is_held = False
    for (i, a), (j, b) in combinations(enumerate(estimates), 2):
        limit = np.sqrt(total[i, i] * total[j, j])
        if scaled.transforms[a] and scaled.transforms[b] and 0 < limit < abs(total[i, j]):
            is_held = True
            yield (
                f"The correlation of {a} and {b} is estimated as {total[i, j] / limit:.3g} on the "
                "transformed scale, as sampling noise can make it. On the natural scale it is held "
                "at its limit. More rows in each unit would pin it down."
            )
    indefinite = np.array(scaled.survey.levels)[lowest_eigenvalue(covariance) < -1e-9]
    # One level's noise does no harm, so long as the total is possible.
    if indefinite.size and not is_held and lowest_eigenvalue(total) < -1e-9:
        yield (
            f"The covariance matrix is indefinite at the {', '.join(indefinite)} level, as "
            "sampling noise often makes it. It is shown as estimated, with no repair."
        )
