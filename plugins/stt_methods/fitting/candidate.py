"""Fitting one model, and saying what the data leave undecided."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import attrs
import numpy as np
import xarray as xr

from stt_core import Check, InputError
from stt_core.toolkit.distributions import Array
from stt_core.toolkit.formatting import format_setting
from stt_core.toolkit.results import BOUNDS
from stt_methods.fitting.edges import Edge, edge_warnings, is_binding, nearby_edges
from stt_methods.fitting.families import Counts
from stt_methods.fitting.other_optima import other_optima, other_optimum_warnings
from stt_methods.fitting.pieces import Pieces
from stt_methods.fitting.piecewise import PiecewiseFit, nonsmooth_parameters
from stt_methods.fitting.problem import Problem
from stt_methods.fitting.residuals import runs_along
from stt_methods.fitting.search import find_optimum, repeated_search
from stt_methods.fitting.standard_errors import PiecewiseErrors, errors_at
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
        undetermined: Those keys of a ``Declaration``.
        pieces: Where refits start, if the likelihood has kinks or an edge nearby.
        steps: The parameters that only place a step between two design points.
        beside: A point just off any kink that the estimate is on, where slopes can be taken.
    """

    problem: Problem
    point: Array
    dataset: xr.Dataset
    warnings: tuple[str, ...]
    undetermined: Mapping[str, Any] = attrs.field(factory=dict)
    pieces: Pieces | None = None
    steps: tuple[int, ...] = ()
    beside: Array | None = None

    @property
    def estimates(self) -> dict[str, float]:
        """The model's own parameters, which leaves out a negative binomial's size."""
        return dict(zip(self.problem.free, self.point, strict=False))


def fit_candidate(
    problem: Problem, hints: Mapping[str, float], thorough: bool, level: float | None
) -> Candidate:
    """Search, polish, and profile at ``level`` unless that is ``None``."""
    rows = len(problem.weights)
    unknowns = _unknowns(problem)
    if rows < unknowns:
        raise InputError(
            f"{rows} rows are too few to estimate {unknowns} numbers. Add data, or fix some "
            f"parameters with {format_setting('fixed')}."
        )
    # With many parameters and no starts, one search from random points is not enough.
    is_wide = thorough and len(problem.free) >= _MANY_PARAMETERS and set(problem.free) - set(hints)
    if is_wide:
        (best, seen), was_repeated = repeated_search(problem, hints)
    else:
        (best, seen) = find_optimum(problem, hints, thorough)
        was_repeated = True
    if not np.isfinite(best.loss[0]):
        raise FitFailedError(
            "The fit failed: no parameter values that were tried give a mean that "
            f"{problem.family.name} errors allow in every row. Check the formula and any rows with "
            f"zeros, or give {format_setting('start')}."
        )
    problem = problem.around(best.point[0])
    kinked = nonsmooth_parameters(problem, best)
    if kinked.any():
        finished = _finish_piecewise(problem, best, kinked, level)
    else:
        finished = _finish_smooth(problem, best, level)
    problem = finished.problem
    best = finished.best
    errors = finished.errors
    flat = finished.flat
    profiles = finished.profiles
    point = best.point[0]
    loss = float(best.loss[0])
    names = _names(problem)
    runaway = _separated(problem, point, loss, errors)
    if runaway.any():
        errors = np.where(runaway, np.nan, errors)
        warnings = [
            "The data are separated, so there is no finite estimate of "
            f"{' or '.join(np.array(names)[runaway])}: the fit keeps improving as the counts are "
            "predicted with certainty. The values shown are only where the search stopped. Report "
            "the one-sided intervals, or add trials where the outcome changes."
        ]
    else:
        warnings = list(undecided(names, point, problem.lower, problem.upper, flat, profiles))
        warnings += finished.warnings
    if not best.converged[0]:
        _require_ridge(problem, best, is_explained=bool(warnings))
    if thorough and not (flat | runaway).any():
        others = other_optima(problem, point, errors, seen, _rise(problem, _CHECK_LEVEL))
        warnings += other_optimum_warnings(problem, point, others, hints)
    dataset = _labelled(problem, point, errors, loss)
    warnings += _overdispersion(problem, dataset.residual.values)
    if is_wide:
        warnings += _missed_optimum(problem, dataset.residual.values, was_repeated and not warnings)
    return Candidate(
        problem,
        point,
        with_profiles(dataset, profiles),
        tuple(warnings),
        _equally_good(problem, point, loss, flat, kinked),
        finished.pieces,
        finished.steps,
        finished.beside,
    )


class _Finished(NamedTuple):
    """An optimum with its errors and profiles. The last three fields are a ``Candidate``'s."""

    problem: Problem
    best: Optimum
    errors: Array
    flat: Flags
    profiles: Profiles | None
    warnings: Sequence[str] = ()
    pieces: Pieces | None = None
    steps: tuple[int, ...] = ()
    beside: Array | None = None


def _finish_smooth(problem: Problem, best: Optimum, level: float | None) -> _Finished:
    """Take the profiles and standard errors of a likelihood that is smooth around its optimum."""

    def errors_of(optimum: Optimum) -> Array:
        return errors_at(problem, optimum.point[0], optimum.curvature[0])[0]

    profiles = None
    if level is not None:
        rise = _rise(problem, level)
        best, profiles = refit_and_profile(
            problem, best, errors_of, problem.lower, problem.upper, rise
        )
    errors, flat = errors_at(problem, best.point[0], best.curvature[0])
    return _Finished(problem, best, errors, flat, profiles)


def _finish_piecewise(
    problem: Problem, start: Optimum, kinked: Flags, level: float | None
) -> _Finished:
    """Search all the likelihood's pieces, and allow for any kink or edge at the optimum."""
    problem = attrs.evolve(problem, is_piecewise=True)
    fit = PiecewiseFit.search(problem.around(start.point[0]), start, kinked)
    profiles = None
    if level is not None:
        fit, profiles = fit.profiled(_rise(problem, level))
    problem = fit.problem
    point = fit.best.point[0]
    names = _names(problem)
    rise = _rise(problem, _CHECK_LEVEL)
    plain_errors = errors_at(problem, point, fit.best.curvature[0])[0]
    edges = nearby_edges(problem, point, plain_errors)
    edges = [edge for edge in edges if is_binding(problem, point, edge, rise)]
    spread = PiecewiseErrors.of(problem, point, _reached(edges, len(point)))
    supported = fit.pieces.within(fit.best.loss[0] + rise)
    warnings = [
        *edge_warnings(problem, names, [edge for edge in edges if not spread.flat[edge.parameter]]),
        *spread.warnings(names, kinked, point, supported, np.sqrt(2 * rise)),
    ]
    return _Finished(
        problem,
        fit.best,
        spread.errors,
        spread.flat,
        profiles,
        warnings,
        fit.pieces,
        tuple(spread.steps),
        spread.beside,
    )


def _reached(edges: Sequence[Edge], count: int) -> Flags:
    """Flag the parameters that are on an edge."""
    return np.isin(np.arange(count), [edge.parameter for edge in edges if edge.is_reached])


def _equally_good(
    problem: Problem, point: Array, loss: float, flat: Flags, kinked: Flags
) -> dict[str, Any]:
    """Hold each unidentified parameter at other values, and keep the refits that are no worse."""
    found = {}
    bounded = []
    for at in np.flatnonzero(flat[: len(problem.free)]):
        ends = np.array([problem.lower[at], problem.upper[at]])
        size = abs(point[at]) or 1.0
        if np.isfinite(ends).all():
            values = [*ends, ends.mean()]
        else:
            values = [*ends[np.isfinite(ends)]]
        values += [point[at] + size * step for step in (-0.9, -0.5, -0.1, 0.1, 1, 9)]
        if kinked.any():  # The ridge may end at the next design point.
            values += [point[at] + size * step for step in (-0.03, -0.003, 0.003, 0.03)]
        held_at = np.unique(np.clip(values, *ends))
        starts = np.tile(point, (len(held_at), 1))
        starts[:, at] = held_at
        refits = problem.solve(starts, held=np.arange(len(point)) == at)
        kept = refits.point[refits.loss < loss + 1e-6]
        is_same = np.isclose(kept, point, 1e-5, 0)  # Rounding moves them all a little.
        moved = np.flatnonzero(~is_same[:, : len(problem.free)].all(axis=0))
        if at in moved:
            found[problem.free[at]] = [{problem.free[k]: one[k] for k in moved} for one in kept]
            bounded += [problem.free[at]] * np.array_equal(kept[[0, -1], at], ends)
    return {"undetermined": found, "bounded": bounded}


def _unknowns(problem: Problem) -> int:
    """Return the parameters, and the variance of normal errors."""
    return len(problem.lower) + (1 if problem.family.has_scale else 0)


def _residual_df(problem: Problem) -> int:
    return max(len(problem.weights) - len(problem.lower), 1)


def _names(problem: Problem) -> list[str]:
    if not problem.has_size:
        return list(problem.free)
    return [*problem.free, "size" if "size" not in problem.model.inputs else "negbin size"]


def _rise(problem: Problem, level: float) -> float:
    """Return how far the loss rises at the ends of a profile interval."""
    from scipy.special import chdtri, stdtrit

    if not problem.family.has_scale:
        return float(chdtri(1, 1 - level) / 2)
    df = _residual_df(problem)  # The F test that R's confint uses for nls.
    return float(len(problem.weights) / 2 * np.log1p(stdtrit(df, (1 + level) / 2) ** 2 / df))


def _require_ridge(problem: Problem, stopped: Optimum, is_explained: bool) -> None:
    """On a ridge that runs off to infinity the likelihood settles, though the parameters do not."""
    further = problem.solve(stopped.point, iterations=50)
    if not is_explained or further.loss[0] < stopped.loss[0] - 1e-3:
        pairs = zip(_names(problem), stopped.point[0], strict=True)
        reached = ", ".join(f"{name} = {value:.4g}" for name, value in pairs)
        raise FitFailedError(
            f"The fit failed: it had not converged when it stopped at {reached}. Give "
            f"{format_setting('start')} values or {format_setting('bounds')}, or try a simpler "
            "model."
        )


def _labelled(problem: Problem, point: Array, errors: Array, loss: float) -> xr.Dataset:
    mean = problem.predict(point[None, None])[0, 0]
    residuals = problem.family.residuals(mean, problem.size(point))
    rows = len(mean)
    k = _unknowns(problem)
    aic = 2 * loss + 2 * k
    variables = {
        "estimate": ("parameter", point),
        "std_error": ("parameter", errors),
        "log_likelihood": -loss,
        "aic": aic,
        "aicc": aic + 2 * k * (k + 1) / (rows - k - 1) if rows > k + 1 else np.inf,
        "parameter_count": k,
        "fitted": ("row", np.array(mean)),
        "residual": ("row", residuals),
    }
    if problem.family.has_scale:
        variables["residual_sd"] = np.sqrt(residuals @ residuals / _residual_df(problem))
    return xr.Dataset(variables, coords={"parameter": np.array(_names(problem), dtype=str)})


def _overdispersion(problem: Problem, residuals: Array) -> Iterator[str]:
    from scipy.special import chdtrc

    family = problem.family
    squares = float(residuals @ residuals)
    df = _residual_df(problem)
    if isinstance(family, Counts) and squares > 1.5 * df and chdtrc(df, squares) < 0.001:
        yield (
            Check.failed(
                "Counts",
                f"The counts vary {squares / df:.1f} times as much as {family.name} errors allow, "
                "so the standard errors and profile intervals are too narrow. "
                + (
                    f"Try {format_setting('error', 'negbin')}."
                    if family.name == "poisson"
                    else "Check the model's form."
                ),
            )
        )


def _missed_optimum(problem: Problem, residuals: Array, is_settled: bool) -> Iterator[str]:
    """Warn where a search from random starts has ended somewhere doubtful."""
    along = [name for name, values in problem.columns.items() if runs_along(residuals, values)]
    if along or not is_settled:
        if along:
            runs = f", since the residuals keep one sign for long stretches of {along[0]}"
        else:
            runs = ""
        yield (
            f"The search may have missed the best optimum{runs}. Read rough values off a plot of "
            f"the data, and give them as {format_setting('start')}."
        )


def _separated(problem: Problem, point: Array, loss: float, errors: Array) -> Flags:
    """Return the parameters that run off to infinity, to make some counts all or nothing."""
    family = problem.family
    loose = ~(errors < 3 * np.abs(point)) & (point != 0)
    loose[len(problem.free) :] = False
    if not isinstance(family, Counts) or not loose.any():
        return np.zeros(len(point), bool)
    # They may run off together, as an intercept and a slope do, or each on its own.
    for moved in (loose, *np.eye(len(point), dtype=bool)[loose]):
        with np.errstate(all="ignore"):
            means = problem.predict(np.where(moved, [[1.0], [1e-6]] * point, point)[None])[0]
            here, nearer = family.variance(means, problem.size(point))
        further = problem.solve(np.where(moved, 2 * point, point)[None], iterations=30)
        if np.any((here < 1e-5) & (nearer > 100 * here)) and further.loss[0] < loss + 1e-6:
            return np.asarray(moved & (np.abs(further.point[0]) > 1.5 * np.abs(point)))
    return np.zeros(len(point), bool)


def with_profiles(dataset: xr.Dataset, profiles: Profiles | None) -> xr.Dataset:
    """Add the intervals, and the points along each profile."""
    if profiles is None:
        return dataset
    along = ("parameter", "profile_point")
    return dataset.assign(
        estimate_interval=(("parameter", "bound"), profiles.interval),
        profile_value=(along, profiles.values),
        profile_deviance=(along, profiles.deviances),
    ).assign_coords(bound=BOUNDS, profile_point=np.arange(profiles.values.shape[1]))


def undecided(
    names: Sequence[str],
    point: Array,
    lower: Array,
    upper: Array,
    flat: Flags,
    profiles: Profiles | None,
) -> Iterator[str]:
    """Name each parameter that is on a bound, or that the data do not pin down."""
    if flat.any():
        yield (
            Check.failed(
                "Parameters",
                f"The data cannot identify {', '.join(np.array(names)[flat])}: other values fit "
                f"just as well, so do not report these. Fix one with {format_setting('fixed')}, or "
                "simplify the model.",
                parameters=", ".join(np.array(names)[flat]),
            )
        )
    for at, name in enumerate(names):
        if not flat[at] and (point[at] <= lower[at] or point[at] >= upper[at]):
            side = "lower" if point[at] <= lower[at] else "upper"
            yield (
                Check.failed(
                    "Parameters",
                    f"{name} is on its {side} bound of {point[at]:g}, so it has no standard error. "
                    "The data may prefer a simpler model.",
                    parameters=name,
                )
            )
        elif profiles and not flat[at] and np.isinf(profiles.interval[at]).any():
            sides = " or ".join(BOUNDS[np.isinf(profiles.interval[at])])
            yield Check.failed(
                "Parameters",
                f"The data cannot identify {name} well: its interval has no {sides} limit.",
                parameters=name,
            )
