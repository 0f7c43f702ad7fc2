"""Fitting one model: the search, the standard errors and profiles, and the warnings."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import attrs
import numpy as np
import xarray as xr

from stt_core import Check, InputError
from stt_core.toolkit.distributions import Array
from stt_core.toolkit.formatting import format_setting
from stt_core.toolkit.results import BOUNDS
from stt_methods.fitting.edges import edge_warning, is_binding, nearby_edges
from stt_methods.fitting.families import Counts
from stt_methods.fitting.identifiability import (
    Ridges,
    identifiability_warnings,
    runaway_parameters,
    separation_warning,
    trace_ridges,
)
from stt_methods.fitting.other_optima import find_other_optima, other_optimum_warnings
from stt_methods.fitting.pieces import Pieces
from stt_methods.fitting.piecewise import PiecewiseFit, nonsmooth_parameters
from stt_methods.fitting.problem import Problem
from stt_methods.fitting.residuals import has_long_runs
from stt_methods.fitting.search import find_optimum, repeated_search
from stt_methods.fitting.standard_errors import PiecewiseErrors, errors_at_optimum
from stt_methods.numerics.optimiser import Flags, Optimum
from stt_methods.numerics.profiles import Profiles, refit_and_profile

_MANY_PARAMETERS = 5
_CHECK_LEVEL = 0.95  # Of the confidence region in which kinks and edges are warned of.


class FitFailedError(InputError):
    """No optimum was found."""


@attrs.frozen(eq=False)
class Candidate:
    """A fitted model.

    Attributes:
        problem: Its likelihood, tuned for work near the optimum.
        point: The estimates, including any negative binomial's size.
        dataset: The labelled estimates, intervals, AIC, fitted values and residuals.
        warnings: The warnings about this fit.
        ridges: Other estimates that fit just as well.
        pieces: Where refits start, if the likelihood has kinks or an edge nearby.
        step_parameters: The parameters that only place a step between two design points.
        point_off_kink: A point just off any kink that the estimate is on, where slopes can be
            taken.
    """

    problem: Problem
    point: Array
    dataset: xr.Dataset
    warnings: tuple[str, ...]
    ridges: Ridges
    pieces: Pieces | None = None
    step_parameters: tuple[int, ...] = ()
    point_off_kink: Array | None = None

    @property
    def estimates(self) -> dict[str, float]:
        """The estimates of the model's parameters, which leaves out a negative binomial's size."""
        return dict(zip(self.problem.free, self.point, strict=False))


class _Solution(NamedTuple):
    """An optimum with its errors and profiles. The last three fields are a ``Candidate``'s."""

    problem: Problem
    best: Optimum
    errors: Array
    is_unidentified: Flags
    profiles: Profiles | None
    kink_warnings: Sequence[str] = ()
    pieces: Pieces | None = None
    step_parameters: tuple[int, ...] = ()
    point_off_kink: Array | None = None


def fit_candidate(
    problem: Problem, hints: Mapping[str, float], thorough: bool, level: float | None
) -> Candidate:
    """Fit one model, and check the fit.

    Args:
        problem: The model and its data.
        hints: Starting values for any of the parameters.
        thorough: Whether to search widely even if the hints lead to an optimum.
        level: The coverage of the profile intervals, or ``None`` to skip them.

    Raises:
        FitFailedError: If no optimum is found.
    """
    _require_enough_rows(problem)
    # With many parameters and no starts, one search from random points is not enough.
    lacks_hints = any(name not in hints for name in problem.free)
    is_hard_search = thorough and lacks_hints and len(problem.free) >= _MANY_PARAMETERS
    if is_hard_search:
        search, is_confirmed = repeated_search(problem, hints)
    else:
        search = find_optimum(problem, hints, thorough)
        is_confirmed = True
    _require_a_likelihood(problem, search.best)

    problem = problem.tuned_near(search.best.point[0])
    kinked = nonsmooth_parameters(problem, search.best)
    if kinked.any():
        solution = _solve_piecewise(problem, search.best, kinked, level)
    else:
        solution = _solve_smooth(problem, search.best, level)
    problem = solution.problem
    point = solution.best.point[0]
    loss = float(solution.best.loss[0])

    is_runaway = runaway_parameters(problem, point, loss, solution.errors)
    errors = np.where(is_runaway, np.nan, solution.errors)
    warnings = _parameter_warnings(solution, is_runaway)
    if not solution.best.converged[0]:
        _require_settled_loss(problem, solution.best, is_explained=bool(warnings))
    if thorough and not (solution.is_unidentified | is_runaway).any():
        rise = _profile_rise(problem, _CHECK_LEVEL)
        other_optima = find_other_optima(problem, point, errors, search.ends, rise)
        warnings += other_optimum_warnings(problem, point, other_optima, hints)

    dataset = _fit_dataset(problem, point, errors, loss)
    residuals = dataset.residual.values
    warnings += _overdispersion_warnings(problem, residuals)
    if is_hard_search:
        is_doubtful = not is_confirmed or bool(warnings)
        warnings += _missed_optimum_warnings(problem, residuals, is_doubtful)
    return Candidate(
        problem=problem,
        point=point,
        dataset=with_profiles(dataset, solution.profiles),
        warnings=tuple(warnings),
        ridges=trace_ridges(problem, point, loss, solution.is_unidentified, bool(kinked.any())),
        pieces=solution.pieces,
        step_parameters=solution.step_parameters,
        point_off_kink=solution.point_off_kink,
    )


def _solve_smooth(problem: Problem, best: Optimum, level: float | None) -> _Solution:
    """Take the profiles and standard errors of a likelihood that is smooth around its optimum."""

    def errors_of(optimum: Optimum) -> Array:
        return errors_at_optimum(problem, optimum).errors

    profiles = None
    if level is not None:
        rise = _profile_rise(problem, level)
        best, profiles = refit_and_profile(
            problem, best, errors_of, problem.lower, problem.upper, rise
        )
    errors, is_unidentified = errors_at_optimum(problem, best)
    return _Solution(problem, best, errors, is_unidentified, profiles)


def _solve_piecewise(
    problem: Problem, start: Optimum, kinked: Flags, level: float | None
) -> _Solution:
    """Search all the likelihood's pieces, and allow for any kink or edge at the optimum."""
    problem = attrs.evolve(problem, is_piecewise=True)
    fit = PiecewiseFit.search(problem.tuned_near(start.point[0]), start, kinked)
    profiles = None
    if level is not None:
        fit, profiles = fit.profiled(_profile_rise(problem, level))
    problem = fit.problem
    point = fit.best.point[0]
    rise = _profile_rise(problem, _CHECK_LEVEL)

    errors_if_smooth = errors_at_optimum(problem, fit.best).errors
    edges = nearby_edges(problem, point, errors_if_smooth)
    edges = [edge for edge in edges if is_binding(problem, point, edge, rise)]
    is_on_edge = np.zeros(len(point), bool)
    for edge in edges:
        if edge.is_reached:
            is_on_edge[edge.parameter] = True
    piecewise = PiecewiseErrors.of(problem, point, is_on_edge)

    names = _parameter_names(problem)
    warnings: list[str] = []
    for edge in edges:
        if not piecewise.is_unidentified[edge.parameter]:
            warnings.append(edge_warning(problem, names, edge))
    supported = fit.pieces.points_below(fit.best.loss[0] + rise)
    warnings += piecewise.warnings(names, kinked, point, supported, wald_reach=np.sqrt(2 * rise))
    return _Solution(
        problem=problem,
        best=fit.best,
        errors=piecewise.errors,
        is_unidentified=piecewise.is_unidentified,
        profiles=profiles,
        kink_warnings=warnings,
        pieces=fit.pieces,
        step_parameters=tuple(piecewise.step_gaps),
        point_off_kink=piecewise.point_off_kink,
    )


def _count_unknowns(problem: Problem) -> int:
    """Count the parameters, including any variance of the errors."""
    count = len(problem.lower)
    if problem.family.has_scale:
        count += 1
    return count


def _residual_df(problem: Problem) -> int:
    """Return the residual degrees of freedom, but at least 1."""
    return max(len(problem.weights) - len(problem.lower), 1)


def _parameter_names(problem: Problem) -> list[str]:
    """Return the name of each value in a point."""
    names = list(problem.free)
    if problem.has_size:
        names.append("negbin size" if "size" in problem.model.inputs else "size")
    return names


def _profile_rise(problem: Problem, level: float) -> float:
    """Return how far the loss is above its minimum at the ends of a profile interval."""
    from scipy.special import chdtri, stdtrit

    if not problem.family.has_scale:
        return float(chdtri(1, 1 - level) / 2)
    # The F test that R's confint uses for nls.
    df = _residual_df(problem)
    critical_f = stdtrit(df, (1 + level) / 2) ** 2
    return float(len(problem.weights) / 2 * np.log1p(critical_f / df))


def _require_enough_rows(problem: Problem) -> None:
    """Raise ``InputError`` if there are fewer rows than numbers to estimate."""
    row_count = len(problem.weights)
    unknown_count = _count_unknowns(problem)
    if row_count < unknown_count:
        raise InputError(
            f"{row_count} rows are too few to estimate {unknown_count} numbers. Add data, or fix "
            f"some parameters with {format_setting('fixed')}."
        )


def _require_a_likelihood(problem: Problem, best: Optimum) -> None:
    """Raise ``FitFailedError`` unless the search found a point that has a likelihood."""
    if not np.isfinite(best.loss[0]):
        raise FitFailedError(
            "The fit failed: no parameter values that were tried give a mean that "
            f"{problem.family.name} errors allow in every row. Check the formula and any rows with "
            f"zeros, or give {format_setting('start')}."
        )


def _require_settled_loss(problem: Problem, stopped: Optimum, is_explained: bool) -> None:
    """Raise ``FitFailedError`` for a fit that has not converged, unless it is on a ridge.

    On a ridge that runs off to infinity the loss settles, though the parameters do not.
    ``is_explained`` says whether a warning already tells the user of such trouble.
    """
    resumed = problem.solve(stopped.point, iterations=50)
    is_still_improving = resumed.loss[0] < stopped.loss[0] - 1e-3
    if is_explained and not is_still_improving:
        return
    estimates = zip(_parameter_names(problem), stopped.point[0], strict=True)
    last_values = ", ".join(f"{name} = {value:.4g}" for name, value in estimates)
    raise FitFailedError(
        f"The fit failed: it had not converged when it stopped at {last_values}. Give "
        f"{format_setting('start')} values or {format_setting('bounds')}, or try a simpler "
        "model."
    )


def _fit_dataset(problem: Problem, point: Array, errors: Array, loss: float) -> xr.Dataset:
    """Return the labelled estimates, with the AIC, the fitted values and the residuals."""
    mean = problem.predict_at(point)
    residuals = problem.family.residuals(mean, problem.size(point))
    # AIC and its small-sample form, for k parameters and n rows (Burnham & Anderson 2002).
    n = len(mean)
    k = _count_unknowns(problem)
    aic = 2 * loss + 2 * k
    if n > k + 1:
        aicc = aic + 2 * k * (k + 1) / (n - k - 1)
    else:
        aicc = np.inf
    variables = {
        "estimate": ("parameter", point),
        "std_error": ("parameter", errors),
        "log_likelihood": -loss,
        "aic": aic,
        "aicc": aicc,
        "parameter_count": k,
        "fitted": ("row", np.array(mean)),
        "residual": ("row", residuals),
    }
    if problem.family.has_scale:
        variables["residual_sd"] = np.sqrt(residuals @ residuals / _residual_df(problem))
    names = np.array(_parameter_names(problem), dtype=str)
    return xr.Dataset(variables, coords={"parameter": names})


def with_profiles(dataset: xr.Dataset, profiles: Profiles | None) -> xr.Dataset:
    """Add the profile intervals, and the points along each profile, if there are any."""
    if profiles is None:
        return dataset
    dimensions = ("parameter", "profile_point")
    dataset = dataset.assign(
        estimate_interval=(("parameter", "bound"), profiles.interval),
        profile_value=(dimensions, profiles.values),
        profile_deviance=(dimensions, profiles.deviances),
    )
    return dataset.assign_coords(bound=BOUNDS, profile_point=np.arange(profiles.values.shape[1]))


def _parameter_warnings(solution: _Solution, is_runaway: Flags) -> list[str]:
    """Warn of parameters that the data do not pin down. Separation explains all such trouble."""
    problem = solution.problem
    names = _parameter_names(problem)
    if is_runaway.any():
        return [separation_warning(names, is_runaway)]
    point = solution.best.point[0]
    warnings = identifiability_warnings(
        names, point, problem.lower, problem.upper, solution.is_unidentified, solution.profiles
    )
    return [*warnings, *solution.kink_warnings]


def _overdispersion_warnings(problem: Problem, residuals: Array) -> Iterator[str]:
    """Warn if counts vary far more than their errors allow, by Pearson's chi-squared test."""
    from scipy.special import chdtrc

    family = problem.family
    if not isinstance(family, Counts):
        return
    chi_squared = float(residuals @ residuals)
    df = _residual_df(problem)
    is_overdispersed = chi_squared > 1.5 * df and chdtrc(df, chi_squared) < 0.001
    if not is_overdispersed:
        return
    if family.name == "poisson":
        advice = f"Try {format_setting('error', 'negbin')}."
    else:
        advice = "Check the model's form."
    yield Check.failed(
        "Counts",
        f"The counts vary {chi_squared / df:.1f} times as much as {family.name} errors allow, "
        f"so the standard errors and profile intervals are too narrow. {advice}",
    )


def _missed_optimum_warnings(
    problem: Problem, residuals: Array, is_doubtful: bool
) -> Iterator[str]:
    """Warn if a search from random starts is in doubt, or has left a pattern in the residuals."""
    predictors_with_runs = [
        name for name, column in problem.columns.items() if has_long_runs(residuals, column)
    ]
    if predictors_with_runs:
        predictor = predictors_with_runs[0]
        reason = f", since the residuals keep one sign for long stretches of {predictor}"
    elif is_doubtful:
        reason = ""
    else:
        return
    yield (
        f"The search may have missed the best optimum{reason}. Read rough values off a plot of "
        f"the data, and give them as {format_setting('start')}."
    )
