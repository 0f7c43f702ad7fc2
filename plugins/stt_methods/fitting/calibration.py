"""Regression calibration (Carroll et al. 2006, ch. 4): a fit to a predictor's expected values."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from typing import Literal

import attrs
import numpy as np
import pandas as pd
import xarray as xr

from stt_core import Check, Declaration, Estimator, Finding, InputError, LocalModel, Simulated
from stt_core.toolkit.columns import numeric_column
from stt_core.toolkit.distributions import Array
from stt_core.toolkit.formatting import unknown_name
from stt_core.toolkit.formulas import Values
from stt_core.toolkit.questions import Numbers, one_of
from stt_core.toolkit.results import add_warnings, with_inputs
from stt_methods.fitting.counts import ScaledCounts
from stt_methods.fitting.likelihood import Likelihood
from stt_methods.fitting.observations import Observations
from stt_methods.fitting.outcome import Fit

ErrorKind = Literal["additive", "multiplicative"]
CalibratedError = Literal["additive", "multiplicative", "poisson"]

_LEAST_TRUE_SHARE = 0.05  # Of the predictor's variance, the share that is always taken as real.


def error_variance(
    observations: Observations,
    variable: str,
    error: str,
    stated_variance: float | None,
    weights: Array,
) -> Array:
    """Return the error variance of one sample of a predictor, in each resample.

    Args:
        observations: The fit's data.
        variable: The predictor.
        error: With ``multiplicative``, the variance is that of the predictor's log.
        stated_variance: The user's value. With ``None``, the variance is pooled within patches,
            and is NaN if no patch has two samples.
        weights: How often each resample holds each patch (resample, patch).
    """
    if stated_variance is not None:
        return np.full(len(weights), stated_variance)
    values = observations.samples.values[variable]
    if error == "multiplicative":
        observations.samples.require(
            values > 0, variable, "multiplicative error needs values above 0. Use additive error"
        )
        values = np.log(values)
    deviations = observations.deviations_within_patches(values)
    squares_by_patch = np.bincount(observations.patch_codes, deviations**2)
    df_by_patch = observations.samples_per_patch - 1
    with np.errstate(invalid="ignore"):
        return np.asarray(weights @ squares_by_patch / (weights @ df_by_patch))


def declaration_with_noisy_predictor(fit: Fit, variable: str) -> Declaration:
    """Return the declaration of a fit that allows for the error in one predictor.

    That predictor is no longer taken to be exact. A plan can simulate its error only if it has
    replicates.
    """
    observations = fit.observations
    noisy_column = observations.patches.origins.get(variable)
    if_counted = {
        column: warning
        for column, warning in fit.declared.if_counted.items()
        if column != noisy_column
    }
    planning_warnings = []
    has_replicates = len(observations.samples) > len(observations.patches)
    if not has_replicates:
        planning_warnings.append("The fit's predictors are simulated without their error.")
    return attrs.evolve(fit.declared, if_counted=if_counted, planning_warnings=planning_warnings)


@attrs.frozen
class Calibration(Estimator):
    """Shrink a predictor that is measured with error towards its mean, and fit to that.

    It takes the true values to be normal, or lognormal if the error is multiplicative. Unlike SIMEX
    it copes with large errors, corrects every candidate, and needs one fit for each resample.

    Attributes:
        fit: The fit to correct. It cannot have an ``index``.
        variable: The model input that is measured with error.
        error: ``additive`` (the default), ``multiplicative`` or ``poisson``. With ``poisson`` the
            predictor is a count, whose error variance is its mean. It may be scaled by a formula
            of columns, such as ``count/area``.
        variance: The error variance of one sample; of its log if ``error`` is multiplicative.
            By default it comes from the fit's ``replicates``.
    """

    fit: Likelihood
    variable: str
    error: CalibratedError = attrs.field(
        default="additive", kw_only=True, validator=one_of("kind of error", CalibratedError)
    )
    variance: float | None = attrs.field(default=None, kw_only=True)

    def __attrs_post_init__(self) -> None:
        if self.error == "poisson" and self.variance is not None:
            raise InputError("A count's error variance is its mean. Leave out variance.")

    def with_fixed(self, values: Mapping[str, float]) -> Calibration:
        return attrs.evolve(self, fit=self.fit.with_fixed(values))

    def find(self, table: pd.DataFrame, model: LocalModel | None) -> Finding:
        observations = self.fit.observations(table, model)
        if self.variable not in observations.predictors:
            predictors = list(observations.predictors)
            raise unknown_name("predictor to calibrate", self.variable, predictors)
        count_warnings: list[str] = []
        if self.error == "poisson":
            counts = ScaledCounts.of(observations.samples, self.variable)
            count_warnings += counts.warnings(self.variable)
            count_scales = observations.patch_means(counts.scales)
            observations = attrs.evolve(observations, count_scales=count_scales)

        each_patch_once = np.ones((1, len(observations.patches)))
        variance = self._sample_variance(observations, each_patch_once)[0]
        if not 0 <= variance < np.inf:
            raise InputError("Calibration needs the error variance, or replicates in some patches.")
        measured = observations.patches.values[self.variable]
        if self.error == "multiplicative":
            observations.patches.require(measured > 0, self.variable, "the value must be above 0")
        calibrated = self.expected(observations, each_patch_once)[0]
        fit = self._fit_to_calibrated(calibrated, observations, table, model)

        settings = {"variable": self.variable, "error": self.error, "variance": variance}
        result = with_inputs(fit.result, calibration=settings)
        if count_warnings:
            result = add_warnings(result, count_warnings)
        # Each value keeps at least about this share of its distance from the mean.
        is_all_noise = np.var(calibrated) <= 1.01 * _LEAST_TRUE_SHARE**2 * np.var(measured)
        if is_all_noise:
            warning = (
                f"{self.variable} varies hardly more than its error would make it, so these data "
                "say next to nothing about the curve. Sample more, or over a wider range."
            )
            result = add_warnings(result, [Check.failed("Counts", warning)])
        return CalibratedFit.of(result, fit, self, observations)

    def _fit_to_calibrated(
        self,
        calibrated: Array,
        observations: Observations,
        table: pd.DataFrame,
        model: LocalModel | None,
    ) -> Fit:
        """Fit with the predictor read from a new column, of each patch's ``calibrated`` value."""
        measured_column = observations.patches.origins[self.variable]
        calibrated_column = f"{measured_column}, calibrated"
        table = table.copy()
        values = numeric_column(table, measured_column).copy()
        values[observations.samples.positions] = calibrated[observations.patch_codes]
        table[calibrated_column] = values
        if self.fit.initial == measured_column:
            fit = attrs.evolve(self.fit, initial=calibrated_column)
        else:
            columns = {**self.fit.columns, self.variable: calibrated_column}
            fit = attrs.evolve(self.fit, columns=columns)
        return fit._fit_without_index(table, model)

    def _sample_variance(self, observations: Observations, weights: Array) -> Array:
        """Return one sample's error variance in each resample, averaged over the patches."""
        if self.error == "poisson":
            by_patch = self._counting_variance(observations, weights)
            return np.asarray(np.average(by_patch, axis=1, weights=weights))
        return error_variance(observations, self.variable, self.error, self.variance, weights)

    def _counting_variance(self, observations: Observations, weights: Array) -> Array:
        """Return one sample's variance (resample, patch): the mean density times the scale."""
        mean_density = weights @ observations.patches.values[self.variable] / weights.sum(axis=1)
        variance = mean_density[:, None] * observations.count_scales
        return np.asarray(np.broadcast_to(variance, weights.shape))

    def expected(self, seen: Observations, weights: Array) -> Array:
        """Predict each patch's true value of the predictor from what was measured there.

        Args:
            seen: The fit's data, with the predictor as it was measured.
            weights: How often each resample holds each patch (resample, patch).

        Returns:
            The expected true values (resample, patch).
        """
        observations = seen
        measured = observations.patches.values[self.variable]
        if self.error == "poisson":
            sample_variance = self._counting_variance(observations, weights)
        else:
            sample_variance = self._sample_variance(observations, weights)[:, None]

        if self.error != "multiplicative":
            noise_variance = sample_variance / observations.samples_per_patch
            expected, _ = _shrink_to_mean(measured, noise_variance, weights)
            return expected
        # The error of a patch's mean is taken to be lognormal, with a mean of 1.
        noise_variance = np.log1p(np.expm1(sample_variance) / observations.samples_per_patch)
        unbiased_logs = np.log(measured) + noise_variance / 2
        expected_logs, reliability = _shrink_to_mean(unbiased_logs, noise_variance, weights)
        remaining_variance = reliability * noise_variance
        return np.asarray(np.exp(expected_logs + remaining_variance / 2))


def _shrink_to_mean(values: Array, noise_variance: Array, weights: Array) -> tuple[Array, Array]:
    """Return the best linear prediction of each patch's true value, and its reliability.

    The reliability is true variance / (true variance + noise variance). The prediction is
    mean + reliability·(value - mean). Both are (resample, patch).
    """
    patch_count = weights.sum(axis=1, keepdims=True)
    mean = (weights * values).sum(axis=1, keepdims=True) / patch_count
    sum_of_squares = (weights * (values - mean) ** 2).sum(axis=1, keepdims=True)
    total_variance = sum_of_squares / (patch_count - 1)
    mean_noise_variance = (weights * noise_variance).sum(axis=1, keepdims=True) / patch_count
    true_variance = np.maximum(
        total_variance - mean_noise_variance, _LEAST_TRUE_SHARE * total_variance
    )
    reliability = true_variance / (true_variance + noise_variance)
    return mean + reliability * (values - mean), reliability


@attrs.frozen(eq=False)
class CalibratedFit(Finding):
    """A fit after calibration. Each resample is calibrated again.

    It has no draws of its own: a wild bootstrap keeps the calibrated values, and its intervals
    cover the truth too seldom.

    Attributes:
        fit: The fit to the calibrated values.
        calibration: The estimator, which can calibrate a resample.
        measured: The fit's data, with the predictor as it was measured.
    """

    result: xr.Dataset
    numbers: Numbers
    model: LocalModel
    units: tuple[str, ...]
    fit: Fit
    calibration: Calibration
    measured: Observations

    @classmethod
    def of(
        cls, result: xr.Dataset, fit: Fit, calibration: Calibration, measured: Observations
    ) -> CalibratedFit:
        """Wrap a fit, keeping its numbers, model and units."""
        return cls(result, fit.numbers, fit.model, fit.units, fit, calibration, measured)

    def _with_fit(self, fit: Fit) -> CalibratedFit:
        """Return the same calibration around another fit."""
        return self.of(self.result, fit, self.calibration, self.measured)

    def declaration(self) -> Declaration:
        return declaration_with_noisy_predictor(self.fit, self.calibration.variable)

    @property
    def rivals(self) -> dict[str, CalibratedFit]:
        return {name: self._with_fit(rival) for name, rival in self.fit.rivals.items()}

    def within(self, units: tuple[str, ...]) -> CalibratedFit:
        return self._with_fit(self.fit.within(units))

    def interval_warnings(self, resampled: bool) -> Iterator[str]:
        return self.fit.interval_warnings(resampled)

    def refit(self, counts: Array, generator: np.random.Generator, earlier: Values) -> Numbers:
        problem = self.fit.resampled(counts, earlier)
        variable = self.calibration.variable
        if variable in problem.known:
            with np.errstate(all="ignore"):
                calibrated = self.calibration.expected(self.measured, problem.weights)
            problem = attrs.evolve(problem, known={**problem.known, variable: calibrated})
        return self.fit.estimate_members(problem, generator, tolerance=1e-4)

    def simulate(self, table: pd.DataFrame, generator: np.random.Generator) -> Simulated:
        return attrs.evolve(self.fit, observations=self.measured).simulate(table, generator)
