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
from stt_methods.surveys.nest.fit import INDEFINITE_BELOW, NestFit
from stt_methods.surveys.nest.mean_squares import MeanSquares
from stt_methods.surveys.nest.scaled import Estimates, ScaledSurvey
from stt_methods.surveys.spatial import lowest_eigenvalue

_FEWEST_EFFECTIVE_UNITS = 2.5
_WHY_JOINT = (
    "ANOVA's covariance matrix is indefinite, as sampling noise often makes it: it implies a "
    "correlation beyond ±1. So the variables were fitted jointly by REML, which keeps it possible. "
    "More rows in each unit would pin it down."
)


def report(fit: NestFit) -> Report:
    """Return a plain nest's estimates, record and warnings, for its result."""
    scaled = fit.scaled
    recipe = fit.recipe
    variables = _result_variables(fit)

    warnings = list(position_warnings(fit))
    if len(recipe.names) > 1 and not fit.joint:
        warnings.extend(_about_unpaired_levels(scaled))
        warnings.extend(_about_impossible_covariances(scaled, fit.reported, recipe.spatial_levels))

    inputs: dict[str, Any] = dict(recipe.describe(fit.numbers))
    explanations = []
    if fit.joint:
        inputs["joint"] = True
        if not scaled.errors:
            explanations.append(_WHY_JOINT)

    levels = recipe.levels
    all_are_counts = scaled.errors.keys() == set(recipe.names)
    if all_are_counts:
        levels = levels[: scaled.count_levels]
    return Report(
        variables=variables,
        levels=levels,
        finest=[scaled.depth(name) for name in recipe.names],
        inputs=inputs,
        explanations=explanations,
        warnings=warnings,
        unconstrained=_anova_components(fit),
    )


def _anova_components(fit: NestFit) -> Array:
    """Return ANOVA's components (level, variable), which may be negative. Counts have zeros."""
    components = np.zeros((len(fit.recipe.levels), len(fit.reported)))
    for index, estimate in enumerate(fit.reported.values()):
        if estimate.table is not None:
            components[:, index] = estimate.table.components[0]
    return components


def _result_variables(fit: NestFit) -> Variables:
    """Label the estimates. Those of any joint fit replace the separate ones."""
    if fit.scaled.errors:
        variables = _component_variables(fit.scaled, fit.reported, fit.numbers_at(fit.reported))
        variables |= labels.natural_variables(fit.numbers, "corrected_")
    else:
        variables = _component_variables(fit.scaled, fit.reported, fit.numbers)
    if fit.joint:
        variables |= fit.joint.variables()
    if fit.mean_squares:
        variables |= _autocorrelation_variables(fit.mean_squares)
    return variables


def _by_variable(batches: Sequence[Array]) -> tuple[tuple[str, ...], Array]:
    """Stack each variable's batch of one, and return the dimensions and the values."""
    stacked = np.stack([batch[0] for batch in batches], axis=-1)
    if stacked.ndim == 1:
        return ("variable",), stacked
    return ("level", "variable"), stacked


def _component_variables(
    scaled: ScaledSurvey, estimates_by_name: Mapping[str, Estimates], numbers: Numbers
) -> Variables:
    """Label each variable's separate estimates. ``numbers`` has them on the natural scale."""
    estimates = list(estimates_by_name.values())
    row_level = len(scaled.survey.levels) - 1
    unit_counts = [
        scaled.survey.replication(scaled.measured_rows(name), row_level)
        for name in estimates_by_name
    ]
    variables: Variables = {
        "variance": _by_variable([estimate.variance for estimate in estimates]),
        "std_error": _by_variable([estimate.std_error for estimate in estimates]),
        "unit_count": (("level", "variable"), np.stack(unit_counts, axis=-1)),
        "mean": _by_variable([estimate.mean for estimate in estimates]),
        "mean_std_error": _by_variable([estimate.mean_error for estimate in estimates]),
    }
    if scaled.method == "anova":
        tables = [estimate.table for estimate in estimates if estimate.table is not None]
        variables["mean_square"] = _by_variable([table.mean_squares for table in tables])
        variables["df"] = _by_variable([table.df for table in tables])
    else:
        log_likelihoods = [estimate.log_likelihood for estimate in estimates]
        variables["log_likelihood"] = _by_variable(log_likelihoods)

    if "negbin" in scaled.errors.values():
        sizes = []
        for name, estimate in estimates_by_name.items():
            overdispersion = scaled.overdispersion(name, estimate)
            sizes.append(np.nan if overdispersion is None else 1 / overdispersion)
        variables["size"] = (("variable",), np.array(sizes))

    is_transformed = any(scaled.transforms.values())
    if is_transformed:
        variables |= labels.natural_variables(numbers, "natural_")
    if len(estimates) > 1:
        if is_transformed:
            covariance = scaled.survey_covariance(estimates_by_name)
        else:
            covariance = numbers["covariance"]
        variables["covariance"] = (("level", "variable", "other_variable"), covariance)
    return variables


def _autocorrelation_variables(mean_squares: Mapping[str, MeanSquares]) -> Variables:
    """Label the outermost units' correlation range, nugget and effective number."""
    ranges = np.full(len(mean_squares), np.nan)
    nuggets = np.full(len(mean_squares), np.nan)
    effective_units = np.full(len(mean_squares), np.nan)
    for index, squares in enumerate(mean_squares.values()):
        grid = squares.autocorrelation
        if grid is not None:
            ranges[index] = grid.median_range
            nuggets[index] = grid.median_nugget
            effective_units[index] = len(squares.scores[0]) * grid.effective_share
    return {
        "correlation_range": (("variable",), ranges),
        "nugget": (("variable",), nuggets),
        "effective_units": (("variable",), effective_units),
    }


def position_warnings(fit: NestFit) -> Iterator[str]:
    """Warn where the correlation among the outermost units is not known, or reaches very far."""
    unit = fit.scaled.survey.levels[0]
    for name, squares in fit.mean_squares.items():
        grid = squares.autocorrelation
        unit_count = len(squares.scores[0])
        if grid is None:
            yield Check.failed(
                "Units",
                f"Correlation among the {unit} units takes {FEWEST_UNITS} of them, at different "
                f"positions. For {name} they are taken to be independent.",
            )
        elif unit_count * grid.effective_share < _FEWEST_EFFECTIVE_UNITS:
            yield Check.failed(
                "Units",
                f"{name} is correlated over much of the survey's extent, or has a trend, so its "
                "variance in the wider region is poorly known. Survey further apart.",
            )


def _about_unpaired_levels(scaled: ScaledSurvey) -> Iterator[str]:
    """Warn of levels at which two variables both vary, but have no covariance of their own."""
    survey = scaled.survey
    for first, second in combinations(scaled.densities, 2):
        depth = min(scaled.depth(first), scaled.depth(second))
        covariances = survey.covariances(
            scaled.densities[first], scaled.densities[second], survey.each_unit_once
        )
        unpaired = [level for level in range(depth + 1) if level not in covariances.levels]
        if unpaired:
            levels = ", ".join(survey.levels[level] for level in unpaired)
            yield (
                f"{first} and {second} are measured together on too few units to give a separate "
                f"covariance at the {levels} level, so it is shown as 0."
            )


def _about_impossible_covariances(
    scaled: ScaledSurvey, estimates: Mapping[str, Estimates], spatial_levels: int
) -> Iterator[str]:
    """Warn of a correlation among patches that is beyond ±1, or else of an indefinite matrix."""
    covariance = scaled.survey_covariance(estimates)
    among_patches = covariance[:spatial_levels].sum(axis=0)
    is_held_at_limit = False
    for (i, first), (j, second) in combinations(enumerate(estimates), 2):
        limit = np.sqrt(among_patches[i, i] * among_patches[j, j])
        both_are_transformed = scaled.transforms[first] and scaled.transforms[second]
        if both_are_transformed and 0 < limit < abs(among_patches[i, j]):
            is_held_at_limit = True
            correlation = among_patches[i, j] / limit
            yield (
                f"The correlation of {first} and {second} is estimated as {correlation:.3g} on the "
                "transformed scale, as sampling noise can make it. On the natural scale it is held "
                "at its limit. More rows in each unit would pin it down."
            )
    is_indefinite = lowest_eigenvalue(covariance) < INDEFINITE_BELOW
    if is_held_at_limit or not is_indefinite.any():
        return
    # One level's noise does no harm, so long as the total is possible.
    if lowest_eigenvalue(among_patches) < INDEFINITE_BELOW:
        levels = ", ".join(np.array(scaled.survey.levels)[is_indefinite])
        yield (
            f"The covariance matrix is indefinite at the {levels} level, as "
            "sampling noise often makes it. It is shown as estimated, with no repair."
        )
