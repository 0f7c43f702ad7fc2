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

_LEAST_REAL = 0.05  # Of the predictor's variance, the share that is always taken as real.


def error_variance(
    seen: Observations, variable: str, error: str, given: float | None, weights: Array
) -> Array:
    """Give one sample's error variance in each resample: as stated, or pooled within patches."""
    if given is not None:
        return np.full(len(weights), given)
    values = seen.samples.values[variable]
    patch = seen.patch
    if error == "multiplicative":
        seen.samples.require(
            values > 0, variable, "multiplicative error needs values above 0. Use additive error"
        )
        values = np.log(values)
    sizes = np.bincount(patch)
    squares = np.bincount(patch, (values - (np.bincount(patch, values) / sizes)[patch]) ** 2)
    with np.errstate(invalid="ignore"):
        return np.asarray(weights @ squares / (weights @ (sizes - 1)))


def with_noisy_predictor(fit: Fit, variable: str) -> Declaration:
    """Declare a fit that allows for one predictor's error. A plan needs replicates of that."""
    column = fit.seen.data.origins.get(variable)
    declared = fit.declared
    exact = {name: warning for name, warning in declared.if_counted.items() if name != column}
    has_replicates = len(fit.seen.samples) > len(fit.seen.data)
    if has_replicates:
        warnings = []
    else:
        warnings = ["The fit's predictors are simulated without their error."]
    return attrs.evolve(declared, if_counted=exact, planning_warnings=warnings)


@attrs.frozen
class Calibration(Estimator):
    """Shrink a predictor that is measured with error towards its mean, and fit to that.

    It takes the true values to be normal, or lognormal if the error is multiplicative. Unlike SIMEX
    it copes with large errors, corrects every candidate, and needs one fit for each resample.

    Attributes:
        error: With ``poisson`` the predictor is a count, whose error variance is its mean. It may
            be scaled by a formula of columns, such as ``count/area``.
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
        seen = self.fit.observations(table, model)
        predictors = list(seen.predictors)
        if self.variable not in predictors:
            raise unknown_name("predictor to calibrate", self.variable, predictors)
        once = np.ones((1, len(seen.data)))
        doubts: list[str] = []
        if self.error == "poisson":
            scaled = ScaledCounts.of(seen.samples, self.variable)
            doubts.extend(scaled.doubts(self.variable))
            scales = np.bincount(seen.patch, scaled.scales) / np.bincount(seen.patch)
            seen = attrs.evolve(seen, count_scales=scales)
        variance = self._variance(seen, once)[0]
        if not 0 <= variance < np.inf:
            raise InputError("Calibration needs the error variance, or replicates in some patches.")
        if self.error == "multiplicative":
            seen.data.require(
                seen.data.values[self.variable] > 0, self.variable, "the value must be above 0"
            )
        column = f"{seen.data.origins[self.variable]}, calibrated"
        table = table.copy()
        values = numeric_column(table, seen.data.origins[self.variable]).copy()
        values[seen.samples.positions] = self.expected(seen, once)[0, seen.patch]
        table[column] = values
        if self.fit.initial == seen.data.origins[self.variable]:
            fit = attrs.evolve(self.fit, initial=column)
        else:
            fit = attrs.evolve(self.fit, columns={**self.fit.columns, self.variable: column})
        found = fit._fit_plainly(table, model)
        settings = {"variable": self.variable, "error": self.error, "variance": variance}
        result = with_inputs(found.result, calibration=settings)
        if doubts:
            result = add_warnings(result, doubts)
        measured = seen.data.values[self.variable]
        if np.var(values[seen.data.positions]) <= 1.01 * _LEAST_REAL**2 * np.var(measured):
            warning = (
                f"{self.variable} varies hardly more than its error would make it, so these data "
                "say next to nothing about the curve. Sample more, or over a wider range."
            )
            result = add_warnings(result, [Check.failed("Counts", warning)])
        return CalibratedFit.of(result, found, self, seen)

    def _variance(self, seen: Observations, weights: Array) -> Array:
        """Give one sample's error variance in each resample, averaged over the patches."""
        if self.error == "poisson":
            return np.asarray(np.average(self._counting_noise(seen, weights), 1, weights))
        return error_variance(seen, self.variable, self.error, self.variance, weights)

    def _counting_noise(self, seen: Observations, weights: Array) -> Array:
        """Give one sample's error variance (resample, patch): the mean density times the scale."""
        mean = weights @ seen.data.values[self.variable] / weights.sum(axis=1)
        return np.asarray(np.broadcast_to(mean[:, None] * seen.count_scales, weights.shape))

    def expected(self, seen: Observations, weights: Array) -> Array:
        """Predict each patch's true value (resample, patch) from what was measured there."""
        is_log = self.error == "multiplicative"
        sizes = np.bincount(seen.patch)
        values = seen.data.values[self.variable]
        if self.error == "poisson":
            variance = self._counting_noise(seen, weights)
        else:
            variance = self._variance(seen, weights)[:, None]
        if is_log:
            noise = np.log1p(np.expm1(variance) / sizes)
        else:
            noise = variance / sizes
        if is_log:
            values = np.log(values) + noise / 2
        count = weights.sum(axis=1, keepdims=True)
        mean = (weights * values).sum(axis=1, keepdims=True) / count
        total = (weights * (values - mean) ** 2).sum(axis=1, keepdims=True) / (count - 1)
        real = np.maximum(
            total - (weights * noise).sum(axis=1, keepdims=True) / count, _LEAST_REAL * total
        )
        kept = real / (real + noise)
        shrunk = mean + kept * (values - mean)
        return np.asarray(np.exp(shrunk + kept * noise / 2) if is_log else shrunk)


@attrs.frozen(eq=False)
class CalibratedFit(Finding):
    """Each resample is calibrated again. ``seen`` holds the predictor as it was measured.

    It has no draws of its own: a wild bootstrap keeps the calibrated values, and covers too seldom.
    """

    result: xr.Dataset
    numbers: Numbers
    model: LocalModel
    units: tuple[str, ...]
    fitted: Fit
    calibration: Calibration
    seen: Observations

    @classmethod
    def of(
        cls, result: xr.Dataset, fitted: Fit, calibration: Calibration, seen: Observations
    ) -> CalibratedFit:
        """Wrap a fit, keeping its own numbers, model and units."""
        return cls(result, fitted.numbers, fitted.model, fitted.units, fitted, calibration, seen)

    def declaration(self) -> Declaration:
        return with_noisy_predictor(self.fitted, self.calibration.variable)

    def _with(self, fitted: Fit) -> CalibratedFit:
        return self.of(self.result, fitted, self.calibration, self.seen)

    @property
    def rivals(self) -> dict[str, CalibratedFit]:
        return {name: self._with(rival) for name, rival in self.fitted.rivals.items()}

    def within(self, units: tuple[str, ...]) -> CalibratedFit:
        return self._with(self.fitted.within(units))

    def interval_warnings(self, resampled: bool) -> Iterator[str]:
        return self.fitted.interval_warnings(resampled)

    def refit(self, counts: Array, generator: np.random.Generator, earlier: Values) -> Numbers:
        problem = self.fitted.resampled(counts, earlier)
        name = self.calibration.variable
        if name in problem.known:
            with np.errstate(all="ignore"):
                expected = self.calibration.expected(self.seen, problem.weights)
            problem = attrs.evolve(problem, known={**problem.known, name: expected})
        return self.fitted.drawn(problem, generator, 1e-4)

    def simulate(self, table: pd.DataFrame, generator: np.random.Generator) -> Simulated:
        return attrs.evolve(self.fitted, seen=self.seen).simulate(table, generator)
