"""Simulation-extrapolation (Cook & Stefanski 1994): undoing the bias from error in a predictor.

The *naive* fit ignores the error. The *path* is the mean estimate at each amount of added error,
starting with the naive estimate at none.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from typing import NamedTuple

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
from stt_methods.fitting.calibration import (
    ErrorKind,
    declaration_with_noisy_predictor,
    error_variance,
)
from stt_methods.fitting.likelihood import Likelihood
from stt_methods.fitting.outcome import Fit, with_estimates
from stt_methods.fitting.problem import Problem

# The variance of the added error, as a multiple of the predictor's own error variance.
_ADDED_ERROR = np.array([0.0, 0.5, 1.0, 1.5, 2.0])
# These weights fit a quadratic to a path, and evaluate it at -1, where no error is left.
_TO_NO_ERROR = np.array([1.0, -1.0, 1.0]) @ np.linalg.pinv(np.vander(_ADDED_ERROR, 3))
_FEWEST_SIMULATIONS = 4
_SIMULATIONS_IN_A_RESAMPLE = 4


class Simulations(NamedTuple):
    """The refits with added error.

    Attributes:
        problem: It has a member for each amount of error and each simulation.
        refits: The estimates (member, parameter), with NaN where a refit failed.
        path: The mean estimates (amount of error, parameter).
    """

    problem: Problem
    refits: Array
    path: Array


def _extrapolate(path: Array, problem: Problem) -> Array:
    """Extrapolate a path to no error, and keep the estimates within their bounds."""
    return np.asarray(np.clip(_TO_NO_ERROR @ path, problem.lower, problem.upper))


@attrs.frozen
class Simex(Estimator):
    """Refit with ever more error added to one predictor, and extrapolate back to none.

    With several candidates, the best is corrected. The extrapolation is quadratic.

    Attributes:
        fit: The fit to correct. It cannot have an ``index``.
        variable: The model input that is measured with error.
        error: ``additive`` (the default) or ``multiplicative``.
        variance: The error variance of one sample; of its log if ``error`` is multiplicative.
            By default it comes from the fit's ``replicates``.
        simulations: The number of refits at each amount of added error, at least 4. They come in
            pairs with opposite errors, so an odd number is rounded down.
        seed: The seed of the added errors.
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
        is_valid_variance = self.variance is None or 0 <= self.variance < np.inf
        if not is_valid_variance or self.simulations < _FEWEST_SIMULATIONS:
            raise InputError(
                f"SIMEX needs a variance of 0 or more, and at least {_FEWEST_SIMULATIONS} "
                "simulations."
            )

    @property
    def _even_simulations(self) -> int:
        """The number of simulations, rounded down to whole pairs."""
        return 2 * (self.simulations // 2)

    def with_fixed(self, values: Mapping[str, float]) -> Simex:
        return attrs.evolve(self, fit=self.fit.with_fixed(values))

    def find(self, table: pd.DataFrame, model: LocalModel | None) -> Finding:
        naive = self.fit._fit_without_index(table, model)
        problem = naive.best.problem
        if self.variable not in problem.columns:
            raise unknown_name("predictor for SIMEX", self.variable, list(problem.columns))
        variance = self.sample_variance(naive, problem.weights[None])[0]
        if np.isnan(variance):
            raise InputError(
                f"No patch has two samples, so give SIMEX its {format_setting('simex.variance')}."
            )

        simulations = self.simulate(naive)
        estimates = _extrapolate(simulations.path, problem)
        errors = _standard_errors(naive, simulations, self._even_simulations)
        numbers = naive.by_name(estimates)
        corrected_model = naive.model.with_parameters(numbers)
        settings = {
            "variable": self.variable,
            "error": self.error,
            "variance": variance,
            "simulations": self._even_simulations,
            "failed": _count_failures(simulations.refits),
        }
        simex_warnings = _simex_warnings(problem, simulations, estimates, errors)
        result = make_result(
            "fit",
            self._corrected_dataset(naive, estimates, errors, simulations.path),
            model=corrected_model,
            inputs={**record(naive.result, "inputs"), "simex": settings},
            seed=self.seed,
            warnings=[*warnings_of(naive.result), *simex_warnings],
        )
        return CorrectedFit(result, numbers, corrected_model, naive.units, self, naive)

    def simulate(self, naive: Fit) -> Simulations:
        """Add each amount of error to the predictor many times, and refit.

        Args:
            naive: The fit that ignores the error.

        Returns:
            The problem with the added errors, its refits, and the mean estimates.

        Raises:
            InputError: If more than half of the refits fail at some amount of error.
        """
        problem = naive.best.problem
        point = naive.best.point
        generator = np.random.default_rng(self.seed)
        count = self._even_simulations
        as_one_resample = attrs.evolve(problem, weights=problem.weights[None])
        noisy_problem = self.noisy(naive, as_one_resample, count, generator)
        refits = naive.solve(noisy_problem, point)
        has_failed = np.isnan(refits[:, 0])
        failed_shares = has_failed.reshape(-1, count).mean(axis=1)
        if failed_shares.max() > 0.5:
            raise InputError(
                f"SIMEX failed: {has_failed.sum()} of {len(refits)} refits did not converge. If "
                f"additive error makes {self.variable} negative, try "
                f"{format_setting('simex.error', 'multiplicative')}."
            )
        mean_refits = np.nanmean(refits.reshape(-1, count, point.size), axis=1)
        return Simulations(noisy_problem, refits, path=np.vstack([point, mean_refits]))

    def sample_variance(self, naive: Fit, weights: Array) -> Array:
        """Return the error variance of one sample: as stated, or else pooled within patches.

        Args:
            naive: The fit that ignores the error.
            weights: How often each resample holds each patch (resample, patch).

        Returns:
            The variance in each resample; of the predictor's log, if the error is multiplicative.
        """
        return error_variance(naive.observations, self.variable, self.error, self.variance, weights)

    def noisy(
        self, naive: Fit, problem: Problem, count: int, generator: np.random.Generator
    ) -> Problem:
        """Add each amount of error to the predictor, in every resample.

        Args:
            naive: The fit that ignores the error.
            problem: Its likelihood, with a member for each resample.
            count: The number of simulations at each amount of error. It must be even.
            generator: The source of the errors. All the resamples share the same normal scores.

        Returns:
            A likelihood whose members run over resample, amount of error and simulation.
        """
        samples_per_patch = naive.observations.samples_per_patch
        patch_count = samples_per_patch.size
        amount_count = len(_ADDED_ERROR) - 1
        # The axes of these arrays are (resample, amount of error, simulation, patch).
        sample_variance = self.sample_variance(naive, problem.weights)[:, None, None, None]
        amounts = _ADDED_ERROR[1:, None, None]
        first_of_pairs = generator.standard_normal((amount_count, count // 2, patch_count))
        scores = np.concatenate([first_of_pairs, -first_of_pairs], axis=1)

        measured = problem.known[self.variable]
        if self.error == "additive":
            added_variance = amounts * sample_variance / samples_per_patch
            noisy_values = measured + np.sqrt(added_variance) * scores
        else:
            added_variance = amounts * np.log1p(np.expm1(sample_variance) / samples_per_patch)
            noisy_values = measured * np.exp(np.sqrt(added_variance) * scores - added_variance / 2)

        def for_each_simulation(value: Array) -> Array:
            differs_among_resamples = np.ndim(value) == 2
            if differs_among_resamples:
                return np.repeat(value, amount_count * scores.shape[1], axis=0)
            return value

        known = {name: for_each_simulation(value) for name, value in problem.known.items()}
        known[self.variable] = noisy_values.reshape(-1, patch_count)
        family = attrs.evolve(problem.family, observed=for_each_simulation(problem.family.observed))
        weights = for_each_simulation(problem.weights)
        return attrs.evolve(problem, family=family, known=known, weights=weights)

    def _corrected_dataset(
        self, naive: Fit, estimates: Array, errors: Array, path: Array
    ) -> xr.Dataset:
        """Return the naive result with the best candidate's numbers corrected, and the path."""
        from scipy.special import ndtri

        dataset = naive.result.copy(deep=True).assign(naive_estimate=naive.result.estimate)
        names = naive.best.dataset.parameter.values
        best_parameters = {"parameter": names}
        if "model" in dataset.dims:
            best_parameters["model"] = dataset.model.values[0]
        dataset["estimate"].loc[best_parameters] = estimates
        dataset["std_error"].loc[best_parameters] = errors
        if self.fit.level:  # A profile knows nothing of the correction, so these are Wald's.
            half_widths = ndtri((1 + self.fit.level) / 2) * errors
            intervals = np.column_stack([estimates - half_widths, estimates + half_widths])
            problem = naive.best.problem
            intervals = np.clip(intervals, problem.lower[:, None], problem.upper[:, None])
            dataset["estimate_interval"].loc[best_parameters] = intervals
        labelled_path = xr.DataArray(path, {"added_error": _ADDED_ERROR, "parameter": names})
        return dataset.assign(simex_path=labelled_path.reindex(parameter=dataset.parameter))


def _count_failures(refits: Array) -> int:
    """Count the refits that failed."""
    return int(np.isnan(refits[:, 0]).sum())


def _simex_warnings(
    problem: Problem, simulations: Simulations, estimates: Array, errors: Array
) -> Iterator[str]:
    """Warn of failed refits, of estimates held at a bound, and of missing standard errors."""
    failure_count = _count_failures(simulations.refits)
    if failure_count:
        yield f"{failure_count} of {len(simulations.refits)} SIMEX refits failed."
    unbounded = _TO_NO_ERROR @ simulations.path
    for index, name in enumerate(problem.free):
        if estimates[index] != unbounded[index]:
            yield f"SIMEX takes {name} to {unbounded[index]:.4g}, so it is held at its bound."
    if np.isnan(errors).any():
        yield "SIMEX could not give every standard error. Use a study's intervals."


def _standard_errors(naive: Fit, simulations: Simulations, count: int) -> Array:
    """Return the standard errors of Stefanski & Cook (1995).

    At each amount of error, the variance among the ``count`` refits is subtracted from the mean of
    the variances that the model gives them. That difference is extrapolated to no error.
    """
    refits = simulations.refits
    by_amount = (-1, count, refits.shape[1])
    with np.errstate(all="ignore"):
        model_variances = _model_variances(simulations.problem, refits)
        mean_model_variance = np.nanmean(model_variances.reshape(by_amount), axis=1)
        simulation_variance = np.nanvar(refits.reshape(by_amount), axis=1)
        naive_variance = naive.best.dataset.std_error.values**2
        variance_path = np.vstack([naive_variance, mean_model_variance - simulation_variance])
        return np.asarray(np.sqrt(_TO_NO_ERROR @ variance_path))


def _model_variances(problem: Problem, refits: Array) -> Array:
    """Return each refit's squared standard errors, from its curvature; NaN if it failed."""
    succeeded = np.flatnonzero(np.isfinite(refits[:, 0]))
    curvature = problem.curvature(refits[succeeded], succeeded)
    # On a unit diagonal, the inverse does not depend on the parameters' units.
    scale = 1 / np.sqrt(np.diagonal(curvature, axis1=1, axis2=2))
    scaled_curvature = np.nan_to_num(curvature * scale[:, :, None] * scale[:, None, :])
    scaled_covariance = np.linalg.pinv(scaled_curvature, hermitian=True)
    scaled_variances = np.diagonal(scaled_covariance, axis1=1, axis2=2)
    variances = np.full(refits.shape, np.nan)
    variances[succeeded] = np.nan_to_num(scaled_variances * scale**2)
    if problem.family.has_scale:
        row_count = problem.weights.shape[1]
        variances *= row_count / (row_count - refits.shape[1])
    return variances


@attrs.frozen(eq=False)
class CorrectedFit(Finding):
    """A fit after SIMEX. Each resample is corrected in turn, with fewer simulations.

    Attributes:
        simex: The estimator.
        naive: The fit that ignores the error.
    """

    result: xr.Dataset
    numbers: Numbers
    model: LocalModel
    units: tuple[str, ...]
    simex: Simex
    naive: Fit

    @property
    def rivals(self) -> dict[str, Finding]:
        return {name: self._correct_rival(rival) for name, rival in self.naive.rivals.items()}

    def _correct_rival(self, rival: Fit) -> Finding:
        """Correct a rival candidate. One that SIMEX cannot correct still counts, as it is."""
        problem = rival.best.problem
        if self.simex.variable not in problem.known:
            return rival
        try:
            simulations = self.simex.simulate(rival)
        except InputError:
            return rival
        numbers = rival.by_name(_extrapolate(simulations.path, problem))
        model = with_estimates(rival.model, numbers, columns={})
        return attrs.evolve(self, numbers=numbers, model=model, naive=rival)

    def declaration(self) -> Declaration:
        return declaration_with_noisy_predictor(self.naive, self.simex.variable)

    def within(self, units: tuple[str, ...]) -> CorrectedFit:
        naive = self.naive.within(units)
        return attrs.evolve(self, units=naive.units, naive=naive)

    @property
    def draw_method(self) -> str:
        if not self.naive.draw_method:
            return ""
        return f"{self.naive.draw_method}, each corrected by SIMEX"

    def interval_warnings(self, resampled: bool) -> Iterator[str]:
        yield from self.naive.interval_warnings(resampled)
        if len(self.naive.declared.candidates) > 1:
            yield Check.failed(
                "Model choice",
                "The candidates were ranked before SIMEX corrected them, and a predictor's "
                "error can favour the wrong form, so the intervals may be too narrow. Fit the "
                "one form that you have reason to expect; where the error is large, use "
                "calibrate.",
            )

    def draw(self, count: int, generator: np.random.Generator, earlier: Values) -> Numbers:
        return self._correct_members(self.naive.perturbed(count, generator, earlier), generator)

    def refit(self, counts: Array, generator: np.random.Generator, earlier: Values) -> Numbers:
        return self._correct_members(self.naive.resampled(counts, earlier), generator)

    def simulate(self, table: pd.DataFrame, generator: np.random.Generator) -> Simulated:
        return attrs.evolve(self.naive, numbers=self.numbers).simulate(table, generator)

    def _correct_members(self, problem: Problem, generator: np.random.Generator) -> Numbers:
        """Fit each member of a problem, correct it by SIMEX, and return the parameters by name."""
        naive = self.naive
        member_count = len(problem.weights)
        step_places = generator.random((member_count, len(naive.best.step_parameters)))
        naive_points = naive.solve(problem, naive.best.point, step_places=step_places)

        noisy_problem = self.simex.noisy(naive, problem, _SIMULATIONS_IN_A_RESAMPLE, generator)
        refits_per_member = len(noisy_problem.weights) // member_count
        refits = naive.solve(
            noisy_problem,
            starts=np.repeat(naive_points, refits_per_member, axis=0),
            # Within a twentieth of a standard error is far closer than so few simulations come.
            tolerance=1e-3,
            step_places=np.repeat(step_places, refits_per_member, axis=0),
        )
        by_amount = refits.reshape(member_count, -1, _SIMULATIONS_IN_A_RESAMPLE, refits.shape[1])
        paths = np.concatenate([naive_points[:, None], by_amount.mean(axis=2)], axis=1)
        return naive.by_name(_extrapolate(paths, problem))
