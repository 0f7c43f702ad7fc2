"""Guessed variation as the truth for a plan, where there is no pilot survey."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from itertools import combinations_with_replacement

import numpy as np
import pandas as pd

from stt_core import InputError, Lognormal, Nested, Normal, SpatialVariation, Step
from stt_core.toolkit.distributions import Array, distribution_with_moments, marginal
from stt_core.toolkit.formatting import format_setting
from stt_methods.planning.pilots import ROW
from stt_methods.surveys.estimator import Components
from stt_methods.surveys.fit import Effects
from stt_methods.surveys.mixed.families import Dispersion
from stt_methods.surveys.population import Population

_NAMES_FOR_ROWS = ("residual", ROW)


def survey_of_guess(
    guess: SpatialVariation, design: Mapping[str, int], error: str | None
) -> tuple[Step, Population]:
    """Describe a survey of guessed variation.

    Args:
        guess: The variation that is taken as the truth.
        design: The number of units within each parent, by level.
        error: ``poisson`` if the rows are counts, or else None.

    Returns:
        The step that would analyse the survey, and the population that it samples. The step's
        table has a single row, which a plan copies.
    """
    parts = guess.independent_parts()
    if len(parts) == 1:
        guess = parts[0]
    names = guess.names
    covariances = _covariances_by_level(guess)
    levels = list(guess.all_levels or [ROW])
    unit_levels = tuple(level for level in levels if level not in _NAMES_FOR_ROWS)
    for level in unit_levels or [ROW]:
        if level not in design:
            example = format_setting("design", {level: [10, 20]}, in_files=False)
            raise InputError(f"With no pilot survey, say how many to sample: {example}.")

    nest = unit_levels
    has_rows = design.get(ROW, 1) > 1 or bool(error)
    if levels[-1] not in _NAMES_FOR_ROWS and not has_rows:
        nest = nest[:-1]  # Each innermost unit is then one row.
    spatial_level_count = max(len(guess.levels), 1)
    estimator = _estimator_for(guess, nest, spatial_level_count, error)
    table = pd.DataFrame(1.0, index=[0], columns=[*unit_levels, *names])

    innermost = "row" if error else "residual"
    population = _population_of(guess, [*nest, innermost], covariances, spatial_level_count)
    return Step(estimator, table), population


def _covariances_by_level(guess: SpatialVariation) -> Array:
    """Return the covariances (level, variable, variable). A guess with no levels counts as one."""
    names = guess.names
    matrices = []
    for level in guess.all_levels or [None]:
        matrix = []
        for first in names:
            if level is None:
                matrix.append([guess.covariance_of(first, second) for second in names])
            else:
                matrix.append([guess.level_covariance(level, first, second) for second in names])
        matrices.append(matrix)
    return np.array(matrices, float)


def _estimator_for(
    guess: SpatialVariation, nest: tuple[str, ...], spatial_level_count: int, error: str | None
) -> Components:
    """Return the variance components that would be fitted to a survey of the guess."""
    distributions = {}
    for name in guess.names:
        distribution = marginal(guess, name)
        if distribution:
            distributions[name] = type(distribution)
    if spatial_level_count <= len(nest):
        acts_at = nest[spatial_level_count - 1]
    else:
        acts_at = "residual"
    if error:
        return Components(
            list(guess.names), nest, acts_at=acts_at, distribution=None, transform=None, error=error
        )
    return Components(
        list(guess.names),
        nest,
        acts_at=acts_at,
        distribution=distributions or None,
        transform={name: "log" for name, kind in distributions.items() if kind is Lognormal},
        error=error,
    )


def _population_of(
    guess: SpatialVariation, levels: Sequence[str], covariances: Array, spatial_level_count: int
) -> Population:
    """Return the population that the surveys sample.

    If the guess has only moments, a variable with a positive mean is lognormal, and any other is
    normal.
    """
    names = guess.names
    means = np.array([guess.mean_of(name) for name in names], float)
    means_by_name = dict(zip(names, means, strict=True))
    # Any level that the guess lacks adds no variance.
    missing_level_count = len(levels) - len(covariances)
    covariances = np.pad(covariances, ((0, missing_level_count), (0, 0), (0, 0)))

    distributions = {}
    for name, mean in means_by_name.items():
        if guess.has_distribution:
            distributions[name] = guess
        else:
            kind = Lognormal if mean > 0 else Normal
            variance = guess.covariance_of(name, name)
            distributions[name] = distribution_with_moments(kind, name, mean, variance)

    pairs = list(combinations_with_replacement(range(len(names)), 2))
    components = {}
    for level, matrix in zip(levels[:spatial_level_count], covariances, strict=False):
        components[level] = {
            (names[row], names[column]): matrix[row, column] for row, column in pairs
        }
    no_sampling_error = Dispersion(value=0, power=2)
    effects = Effects(
        links=[None] * len(names),
        mean=means,
        covariance=covariances[None],
        dispersions=[no_sampling_error] * len(names),
    )
    return Population(effects, Nested(means_by_name, components), distributions)
