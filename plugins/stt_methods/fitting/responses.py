"""New responses from a fitted model, for planning."""

from __future__ import annotations

from typing import NamedTuple

import attrs
import numpy as np
import pandas as pd

from stt_core import Simulated
from stt_core.toolkit.columns import Codes, Columns, select_columns
from stt_core.toolkit.distributions import Array
from stt_core.toolkit.questions import Numbers
from stt_methods.fitting.candidate import Candidate
from stt_methods.fitting.families import Counts
from stt_methods.fitting.observations import DURATION, RESPONSE, TRIALS, Observations
from stt_methods.fitting.problem import MOST_INTEGRATION_STEPS, Problem


class _ErrorVariances(NamedTuple):
    """The response's error variance between patches and within them, where errors add."""

    between: float
    within: float


def simulate_responses(
    candidate: Candidate,
    estimates: Numbers,
    observations: Observations,
    table: pd.DataFrame,
    generator: np.random.Generator,
) -> Simulated:
    """Simulate responses at a table's predictors, with errors like those of the fitted data.

    Args:
        candidate: The fitted model.
        estimates: The values that are taken as true for its parameters.
        observations: The data that it was fitted to.
        table: The planned rows, with the same columns as those data.
        generator: The source of random numbers.

    Returns:
        The response's column. It is NaN in a row that lacks a predictor or has no finite mean.
    """
    problem = candidate.problem
    replicates = list(observations.samples.labels)
    planned = select_columns(table, observations.samples.origins, replicates)
    planned_problem = attrs.evolve(_on_rows(problem, planned), most_steps=MOST_INTEGRATION_STEPS)
    mean = planned_problem.predict_at(np.array([estimates[name] for name in problem.free]))
    has_mean = np.isfinite(mean)
    mean = np.where(has_mean, mean, 0.0)

    responses: Array | Codes
    if isinstance(problem.family, Counts):
        responses = _draw_counts(candidate, mean, planned, generator)
    else:
        variances = _error_variances(candidate, observations)
        if replicates:
            patch_codes = planned.nested(replicates)[-1]
        else:
            patch_codes = np.arange(len(planned))
        responses = _draw_measurements(problem.family.name, mean, variances, patch_codes, generator)

    column = np.full(len(table), np.nan)
    column[planned.positions] = np.where(has_mean, responses, np.nan)
    return Simulated({observations.samples.origins[RESPONSE]: column})


def _on_rows(problem: Problem, rows: Columns) -> Problem:
    """Return a problem that predicts at other rows' predictors. It has no responses for them."""
    known = {name: rows.values.get(name, value) for name, value in problem.known.items()}
    duration = rows.values.get(DURATION, problem.duration)
    return attrs.evolve(problem, known=known, weights=np.ones(len(rows)), duration=duration)


def _draw_counts(
    candidate: Candidate, mean: Array, planned: Columns, generator: np.random.Generator
) -> Codes:
    """Draw binomial, Poisson or negative binomial counts with these means."""
    if candidate.problem.family.name == "binomial":
        trials = planned.values[TRIALS].astype(int)
        probability = np.clip(mean / np.maximum(trials, 1), 0, 1)
        return generator.binomial(trials, probability)
    mean = mean.clip(0)
    if candidate.problem.has_size:
        # A negative binomial count is a Poisson count whose mean has a gamma distribution.
        size = candidate.point[-1]
        mean = mean * generator.gamma(size, 1 / size, len(mean))
    return generator.poisson(mean)


def _draw_measurements(
    family: str,
    mean: Array,
    variances: _ErrorVariances,
    patch_codes: Codes,
    generator: np.random.Generator,
) -> Array:
    """Draw continuous responses, with an error for each patch and another for each sample."""
    between, within = variances
    patch_errors = generator.normal(0, between**0.5, patch_codes.max() + 1)
    sample_errors = generator.normal(0, within**0.5, len(patch_codes))
    errors = patch_errors[patch_codes] + sample_errors
    if family == "lognormal":
        # The fit is to each patch's mean, whose median is then the model's value.
        samples_in_patch = np.bincount(patch_codes)[patch_codes]
        log_variance_of_mean = np.log1p(np.expm1(within) / samples_in_patch)
        return np.asarray(mean * np.exp(errors + (log_variance_of_mean - within) / 2))
    if family == "gamma":
        return np.asarray(mean * np.exp(errors - (between + within) / 2))
    return np.asarray(mean + errors)


def _error_variances(candidate: Candidate, observations: Observations) -> _ErrorVariances:
    """Split the fit's residual variance between patches and replicates."""
    problem = candidate.problem
    residuals = problem.family.residuals(problem.predict_at(candidate.point))
    residual_df = max(len(residuals) - len(problem.free), 1)
    total = float(residuals @ residuals / residual_df)
    if problem.family.name == "gamma":
        total = float(np.log1p(total))  # From a squared CV to the variance of a log.

    within = _variance_within_patches(observations, observations.samples.values[RESPONSE])
    # Error in the predictors is in the residuals too, and a simulated survey brings its own.
    sample_predictions = _on_rows(problem, observations.samples).predict_at(candidate.point)
    from_predictors = _variance_within_patches(observations, sample_predictions)
    share_in_patch_mean = float(np.mean(1 / observations.samples_per_patch))
    between = max(total - (within + from_predictors) * share_in_patch_mean, 0.0)
    return _ErrorVariances(between, within)


def _variance_within_patches(observations: Observations, sample_values: Array) -> float:
    """Return the pooled variance within patches; of the logs, for lognormal or gamma errors."""
    with np.errstate(all="ignore"):
        if observations.family.name in ("lognormal", "gamma"):
            sample_values = np.log(sample_values)
        deviations = observations.deviations_within_patches(sample_values)
    sum_of_squares = np.sum(deviations[np.isfinite(deviations)] ** 2)
    df = max(len(observations.samples) - len(observations.patches), 1)
    return float(sum_of_squares / df)
