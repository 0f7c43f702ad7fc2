"""Simulation-extrapolation (Cook & Stefanski 1994): undoing the bias from error in a predictor."""

from __future__ import annotations

from collections.abc import Iterator, Mapping

import attrs
import numpy as np
import pandas as pd
import xarray as xr

from stt_core import (
    Check,
    Declaration,
    Estimator,
    Finding,
    InputError,
    LocalModel,
    Simulated,
    make_result,
    record,
)
from stt_core.toolkit.distributions import Array
from stt_core.toolkit.formatting import format_setting, unknown_name
from stt_core.toolkit.formulas import Values
from stt_core.toolkit.questions import Numbers, as_integer, one_of
from stt_core.toolkit.results import resolve_seed, warnings_of
from stt_methods.fitting.calibration import ErrorKind, error_variance, with_noisy_predictor
from stt_methods.fitting.likelihood import Likelihood
from stt_methods.fitting.outcome import Fit, with_estimates
from stt_methods.fitting.problem import Problem

_ADDED = np.array([0.0, 0.5, 1.0, 1.5, 2.0])  # Extra error, as a multiple of its own variance.
_TO_NO_ERROR = np.array([1.0, -1.0, 1.0]) @ np.linalg.pinv(np.vander(_ADDED, 3))
_SIMULATIONS_IN_A_RESAMPLE = 4


@attrs.frozen
class Simex(Estimator):
    """Refit with ever more error added to one predictor, and extrapolate back to none.

    With several candidates, the best is corrected. The extrapolation is quadratic.

    Attributes:
        variable: The model input that is measured with error.
        variance: The error variance of one sample; of its log if ``error`` is multiplicative.
            By default it comes from the fit's ``replicates``.
    """

    fit: Likelihood
    variable: str
    error: ErrorKind = attrs.field(
        default="additive", kw_only=True, validator=one_of("kind of SIMEX error", ErrorKind)
    )
    variance: float | None = attrs.field(default=None, kw_only=True)
    simulations: int = attrs.field(default=200, kw_only=True, converter=as_integer)
    seed: int = attrs.field(default=0, kw_only=True, converter=resolve_seed)

    def __attrs_post_init__(self) -> None:
        if self.variance is None and not self.fit.replicates:
            raise InputError(
                f"SIMEX needs the error variance: give {format_setting('simex.variance')} or "
                f"{format_setting('replicates')}."
            )
        if not 0 <= (self.variance or 0) < np.inf or self.simulations < 4:
            raise InputError("SIMEX needs a variance of 0 or more, and at least 4 simulations.")

    def with_fixed(self, values: Mapping[str, float]) -> Simex:
        return attrs.evolve(self, fit=self.fit.with_fixed(values))

    def find(self, table: pd.DataFrame, model: LocalModel | None) -> Finding:
        naive = self.fit._fit_plainly(table, model)
        problem = naive.best.problem
        if not np.ndim(problem.known.get(self.variable, 0)):
            columns = [name for name, value in problem.known.items() if np.ndim(value)]
            raise unknown_name("predictor for SIMEX", self.variable, columns)
        variance = self.sample_variance(naive, problem.weights[None])
        if np.isnan(variance).any():
            raise InputError(
                f"No patch has two samples, so give SIMEX its {format_setting('simex.variance')}."
            )
        count = 2 * (self.simulations // 2)
        noisy, refits, path = self.simulate(naive)
        failed = int(np.isnan(refits[:, 0]).sum())
        estimate = np.clip(_TO_NO_ERROR @ path, problem.lower, problem.upper)
        errors = _standard_errors(naive, noisy, refits, count)
        if failed:
            notes = [f"{failed} of {len(refits)} SIMEX refits failed."]
        else:
            notes = []
        for name, value, raw in zip(problem.free, estimate, _TO_NO_ERROR @ path, strict=False):
            if value != raw:
                notes.append(f"SIMEX takes {name} to {raw:.4g}, so it is held at its bound.")
        if np.isnan(errors).any():
            notes.append("SIMEX could not give every standard error. Use a study's intervals.")
        numbers = naive.named(estimate)
        corrected = naive.model.with_parameters(numbers)
        settings = {
            "variable": self.variable,
            "error": self.error,
            "variance": variance[0],
            "simulations": count,
            "failed": failed,
        }
        result = make_result(
            "fit",
            self._corrected(naive, estimate, errors, path),
            model=corrected,
            inputs={**record(naive.result, "inputs"), "simex": settings},
            seed=self.seed,
            warnings=[*warnings_of(naive.result), *notes],
        )
        return CorrectedFit(result, numbers, corrected, naive.units, self, naive)

    def simulate(self, naive: Fit) -> tuple[Problem, Array, Array]:
        """Add error and refit. Gives the problems, their refits, and the mean estimates."""
        problem = naive.best.problem
        point = naive.best.point
        generator = np.random.default_rng(self.seed)
        count = 2 * (self.simulations // 2)
        once = attrs.evolve(problem, weights=problem.weights[None])
        noisy = self.noisy(naive, once, count, generator)
        refits = naive.solve(noisy, point)
        failed = np.isnan(refits[:, 0])
        if failed.reshape(-1, count).mean(axis=1).max() > 0.5:
            raise InputError(
                f"SIMEX failed: {failed.sum()} of {len(refits)} refits did not converge. If "
                f"additive error makes {self.variable} negative, try "
                f"{format_setting('simex.error', 'multiplicative')}."
            )
        path = np.vstack([point, np.nanmean(refits.reshape(-1, count, point.size), axis=1)])
        return noisy, refits, path

    def sample_variance(self, naive: Fit, weights: Array) -> Array:
        """Give one sample's error variance in each resample: stated, or pooled within patches."""
        return error_variance(naive.seen, self.variable, self.error, self.variance, weights)

    def noisy(
        self, naive: Fit, problem: Problem, count: int, generator: np.random.Generator
    ) -> Problem:
        """Return a problem whose members run over resample, amount of error and simulation."""
        one = self.sample_variance(naive, problem.weights)[:, None, None, None]
        sizes = np.bincount(naive.seen.patch)
        half = generator.standard_normal((len(_ADDED) - 1, count // 2, sizes.size))
        scores = np.concatenate([half, -half], axis=1)
        added = _ADDED[1:, None, None]
        values = problem.known[self.variable]
        if self.error == "additive":
            values = values + np.sqrt(added * one / sizes) * scores
        else:
            variance = added * np.log1p(np.expm1(one) / sizes)
            values = values * np.exp(np.sqrt(variance) * scores - variance / 2)

        def repeated(value: Array) -> Array:
            if np.ndim(value) == 2:
                return np.repeat(value, scores[..., 0].size, axis=0)
            return value

        known = {name: repeated(value) for name, value in problem.known.items()}
        known[self.variable] = values.reshape(-1, sizes.size)
        family = attrs.evolve(problem.family, observed=repeated(problem.family.observed))
        return attrs.evolve(problem, family=family, known=known, weights=repeated(problem.weights))

    def _corrected(self, naive: Fit, estimate: Array, errors: Array, path: Array) -> xr.Dataset:
        from scipy.special import ndtri

        dataset = naive.result.copy(deep=True).assign(naive_estimate=naive.result.estimate)
        names = naive.best.dataset.parameter.values
        if "model" in dataset.dims:
            best = {"model": dataset.model.values[0]}
        else:
            best = {}
        place = {**best, "parameter": names}
        dataset["estimate"].loc[place] = estimate
        dataset["std_error"].loc[place] = errors
        if self.fit.level:  # A profile knows nothing of the correction, so these are Wald's.
            margin = ndtri((1 + self.fit.level) / 2) * errors[:, None] * [-1, 1]
            problem = naive.best.problem
            ends = np.clip(
                estimate[:, None] + margin, problem.lower[:, None], problem.upper[:, None]
            )
            dataset["estimate_interval"].loc[place] = ends
        trend = xr.DataArray(path, {"added_error": _ADDED, "parameter": names})
        return dataset.assign(simex_path=trend.reindex(parameter=dataset.parameter))


def _standard_errors(naive: Fit, noisy: Problem, refits: Array, count: int) -> Array:
    """Stefanski & Cook's (1995) estimate: model less simulation variance, extrapolated."""
    size = refits.shape[1]
    rows = noisy.weights.shape[1]
    usable = np.flatnonzero(np.isfinite(refits[:, 0]))
    with np.errstate(all="ignore"):
        curvature = noisy(refits[usable], usable)[2]
        scale = 1 / np.sqrt(np.diagonal(curvature, axis1=1, axis2=2))
        scaled = np.nan_to_num(curvature * scale[:, :, None] * scale[:, None, :])
        inverse = np.diagonal(np.linalg.pinv(scaled, hermitian=True), axis1=1, axis2=2)
        within = np.full(refits.shape, np.nan)
        within[usable] = np.nan_to_num(inverse * scale**2)
        within *= rows / (rows - size) if noisy.family.has_scale else 1
        shape = (-1, count, size)
        excess = np.nanmean(within.reshape(shape), axis=1) - np.nanvar(
            refits.reshape(shape), axis=1
        )
        variances = np.vstack([naive.best.dataset.std_error.values**2, excess])
        return np.asarray(np.sqrt(_TO_NO_ERROR @ variances))


@attrs.frozen(eq=False)
class CorrectedFit(Finding):
    """A fit after SIMEX. Each resample is corrected in turn, with fewer simulations."""

    result: xr.Dataset
    numbers: Numbers
    model: LocalModel
    units: tuple[str, ...]
    simex: Simex
    naive: Fit

    @property
    def rivals(self) -> dict[str, Finding]:
        return {name: self._correct(rival) for name, rival in self.naive.rivals.items()}

    def _correct(self, rival: Fit) -> Finding:
        """A rival that SIMEX cannot correct still counts, as it was fitted."""
        problem = rival.best.problem
        if self.simex.variable not in problem.known:
            return rival
        try:
            path = self.simex.simulate(rival)[2]
        except InputError:
            return rival
        numbers = rival.named(np.clip(_TO_NO_ERROR @ path, problem.lower, problem.upper))
        model = with_estimates(rival.model, numbers, {})
        return attrs.evolve(self, numbers=numbers, model=model, naive=rival)

    def declaration(self) -> Declaration:
        return with_noisy_predictor(self.naive, self.simex.variable)

    def within(self, units: tuple[str, ...]) -> CorrectedFit:
        naive = self.naive.within(units)
        return attrs.evolve(self, units=naive.units, naive=naive)

    @property
    def draw_method(self) -> str:
        return self.naive.draw_method and f"{self.naive.draw_method}, each corrected by SIMEX"

    def interval_warnings(self, resampled: bool) -> Iterator[str]:
        yield from self.naive.interval_warnings(resampled)
        if len(self.naive.declared.candidates) > 1:
            yield (
                Check.failed(
                    "Model choice",
                    "The candidates were ranked before SIMEX corrected them, and a predictor's "
                    "error can favour the wrong form, so the intervals may be too narrow. Fit the "
                    "one form that you have reason to expect; where the error is large, use "
                    "calibrate.",
                )
            )

    def draw(self, count: int, generator: np.random.Generator, earlier: Values) -> Numbers:
        return self._solve(self.naive.perturbed(count, generator, earlier), generator)

    def refit(self, counts: Array, generator: np.random.Generator, earlier: Values) -> Numbers:
        return self._solve(self.naive.resampled(counts, earlier), generator)

    def simulate(self, table: pd.DataFrame, generator: np.random.Generator) -> Simulated:
        return attrs.evolve(self.naive, numbers=self.numbers).simulate(table, generator)

    def _solve(self, problem: Problem, generator: np.random.Generator) -> Numbers:
        naive = self.naive
        count = _SIMULATIONS_IN_A_RESAMPLE
        places = generator.random((len(problem.weights), len(naive.best.steps)))
        points = naive.solve(problem, naive.best.point, places=places)
        noisy = self.simex.noisy(naive, problem, count, generator)
        # Within a twentieth of a standard error is far closer than so few simulations come.
        starts = np.repeat(points, len(noisy.weights) // len(points), axis=0)
        places = np.repeat(places, len(noisy.weights) // len(points), axis=0)
        refits = naive.solve(noisy, starts, tolerance=1e-3, places=places)
        trend = refits.reshape(len(points), -1, count, points.shape[1]).mean(axis=2)
        path = np.concatenate([points[:, None], trend], axis=1)
        return naive.named(np.clip(_TO_NO_ERROR @ path, problem.lower, problem.upper))
