"""What a study concludes about regional dynamics: equilibria, their stability, and trajectories."""

from __future__ import annotations

from collections.abc import Collection, Mapping, Sequence
from functools import cached_property, partial
from typing import Any

import attrs
import numpy as np
import xarray as xr

from stt_core.analysis.draws import Question, Variable
from stt_core.analysis.forward import trajectory
from stt_core.analysis.pipeline import Pipeline, Scenario
from stt_core.dynamics.closed_model import ClosedModel
from stt_core.dynamics.closures import Closure, TaylorVariance
from stt_core.dynamics.equilibria import Within, equilibria, equilibrium_effects, root_finder
from stt_core.dynamics.moments import MomentEquations
from stt_core.dynamics.regional import Function, RegionalModel, function_of
from stt_core.dynamics.roots import is_stable, leading_eigenvalues, nearby_roots, size_of
from stt_core.errors import InputError
from stt_core.models.combined import multiplied
from stt_core.numerics.roots import follow_crossings, on_grid
from stt_core.quantities import Array
from stt_core.result import record

_OFFSETS = np.exp(0.15 * np.sinh(np.linspace(-4.8, 4.8, 28)))  # From 1/10,000 to 10,000.


def exponent_key(state: str) -> str:
    """What the draws of a state's Taylor exponent are called."""
    return f"Taylor's exponent for {state}"


@attrs.frozen(kw_only=True)
class Dynamics:
    """The keys of a study's ``[dynamics]``."""

    closure: Any = None
    within: Within = None
    effects: bool = False
    steps: int = 0
    time_step: float = 1.0
    initial: Mapping[str, float] | None = None
    patches: int | None = None
    retention: float | Mapping[str, float] | None = None
    redraw: bool | Collection[str] = False
    multiplier: float = 1.0

    def regional(self, pipeline: Pipeline) -> RegionalModel:
        """The fitted model and the estimated variation, with their closure."""
        closure, exponents = self.closure, pipeline.given.students
        if closure == "moments":
            closure = MomentEquations(
                retention=self.retention, redraw=self.redraw, time_step=self.time_step
            )
        elif self.retention is not None or self.redraw:
            raise InputError('retention and redraw go with closure = "moments".')
        elif closure == "taylor":
            if not exponents:
                raise InputError(
                    'closure = "taylor" is estimated from repeated surveys. Name their column, as '
                    'by = "year", or give the exponent, as closure = "taylor=1.6".'
                )
            states = [name for name in pipeline.model.states if exponent_key(name) in exponents]
            closure = {name: TaylorVariance(exponents[exponent_key(name)][0]) for name in states}
        return RegionalModel(
            multiplied(pipeline.model, self.multiplier), pipeline.variation, closure
        )

    def pose(self, pipeline: Pipeline, seed: int) -> tuple[dict[str, xr.Dataset], list[Question]]:
        """The results at the estimates, and the questions that give their intervals."""
        regional = self.regional(pipeline)
        found = equilibria(regional, within=self.within)
        if set(found.stable.dims) != {"method", "root"}:
            raise InputError("[dynamics] takes one value for each parameter, not a sweep.")
        source = DrawnModel(regional, self.multiplier)
        roots = [_roots_of(found, regional.function(method)) for method in regional.methods]
        ranges = root_finder(regional, "mean-field", self.within)
        follower = _Follower(ranges.low, ranges.high)
        means = np.array(record(found, "curves").get("x", []))[::3]
        question = EquilibriaQuestion(source, follower, roots, found.sizes["root"], means)
        results, questions = {"equilibria": question.complete(found)}, list[Question]([question])
        if self.effects:
            results["effects"] = equilibrium_effects(regional, within=self.within)
            questions.append(EffectsQuestion(source, follower, results["effects"]))
        if self.steps:
            options = {name: getattr(self, name) for name in ("time_step", "initial", "patches")}
            results["trajectory"] = trajectory(regional, self.steps, seed=seed, **options)
            times = results["trajectory"].time.values
            questions.append(TrajectoryQuestion(source, times, self.initial or {}))
        return results, questions


def closures_for(closures: Mapping[str, Closure], scenario: Scenario) -> dict[str, Closure]:
    """The closures, with any exponent that is drawn."""
    drawn = {name: scenario.fixed.get(exponent_key(name)) for name in closures}
    return {
        n: closures[n] if power is None else TaylorVariance(power) for n, power in drawn.items()
    }


@attrs.frozen(eq=False)
class DrawnModel:
    """Makes the estimates' regional model again, for any scenario."""

    estimated: RegionalModel
    multiplier: float

    @property
    def vectorised(self) -> bool:
        """Whether its closures can take a batch."""
        return all(closure.vectorised for closure in self.estimated.closures.values())

    def function(self, scenario: Scenario, method: str, terms: Any = None) -> Function:
        """One method's function."""
        model = multiplied(scenario.model, self.multiplier)
        closures = closures_for(self.estimated.closures, scenario)
        closed = ClosedModel(model, scenario.variation, scenario.fixed, model.states, closures)
        return function_of(closed, method, self.estimated.moments, terms, rough=True)


def _means_in(density: xr.DataArray) -> Array:
    """With the states along a first axis, also where there is only one."""
    return (
        density.transpose("state", ...).values if "state" in density.dims else density.values[None]
    )


def _roots_of(found: xr.Dataset, function: Function) -> Array:
    """One method's roots, as the function's whole states (state, root)."""
    own = found.sel(method=function.method).dropna("root", subset=["density"])
    means = _means_in(own.density)
    if len(function.names) == len(means):
        return means
    # Covariances with attractiveness are not kept in a result, so they are found again.
    starts, inputs = function.state_at(means), list(own["variable"].values)
    for at, name in enumerate(function.names[len(means) :], start=len(means)):
        pair = name[4:-1].split(",")
        if set(pair) <= set(inputs):
            starts[at] = own.covariance.sel(variable=pair[0], other_variable=pair[-1])
    return nearby_roots(function, starts) if starts.size else starts


@attrs.frozen(eq=False)
class _Follower:
    """Finds the estimate's roots again in each draw, and keeps them apart."""

    low: Array
    high: Array

    def __call__(self, function: Function, roots: Array, rising: Any, count: int) -> Array:
        """From roots (state, root) to (state, root, draw)."""
        found = np.full((*roots.shape, count), np.nan)
        if len(roots) == 1:
            found[0, roots[0] == 0] = np.where(
                _change(function, np.zeros((1, count))) == 0, 0, np.nan
            )
            others = np.isfinite(roots[0]) & (roots[0] != 0)
            if others.any():
                found[0, others] = self._crossings(
                    function, roots[0, others], rising[others], count
                )
            return found
        for at in np.flatnonzero(np.isfinite(roots).all(axis=0)):
            found[:, at] = nearby_roots(function, np.tile(roots[:, [at]], count))
        means, known = found[: len(self.low)], roots[: len(self.low), :, None]
        with np.errstate(all="ignore"):
            moves = np.nan_to_num(np.abs(np.log(means / known))).sum(axis=0)
        is_same = np.isclose(means[:, :, None], means[:, None], rtol=1e-5, atol=0).all(axis=0)
        is_taken = (is_same & (moves < moves[:, None])).any(axis=1)
        is_inside = ((self.low <= means.T) & (self.high >= means.T)).all(axis=-1).T
        return np.where(is_inside & ~is_taken, found, np.nan)

    def _crossings(self, function: Function, roots: Array, rising: Any, count: int) -> Array:
        def change(means: Array) -> Array:
            return np.asarray(_change(function, means[None])[0])

        grid = np.unique(np.outer(roots, _OFFSETS).clip(self.low[0], self.high[0]))
        return follow_crossings(change, grid, on_grid(change, grid, count), roots, rising, True)


def _change(function: Function, states: Array) -> Array:
    is_discrete = function.regional.model.time == "discrete"
    return np.asarray(function(0.0, states) - states * is_discrete)


def _production(function: Function, means: Array) -> Array:
    return np.asarray(function(0.0, means[None])[0])


def _rising(function: Function, roots: Array) -> Any:
    """For one state, whether its change crosses 0 upwards at each root."""
    if len(roots) > 1 or not roots.size:
        return np.zeros(roots.shape[1], bool)
    near = np.nan_to_num(roots)
    return (
        _change(function, near + 1e-4 * abs(near)) > _change(function, near - 1e-4 * abs(near))
    )[0]


@attrs.frozen(eq=False)
class EquilibriaQuestion(Question):
    """Where the estimate's equilibria lie in each draw, and whether they are stable there.

    Attributes:
        roots: Each method's (state, root).
        means: Where the production curve is wanted, if anywhere.
    """

    source: DrawnModel
    follow: _Follower
    roots: Sequence[Array]
    width: int
    means: Array

    @property
    def asks(self) -> list[Variable]:
        names = ["density", "change", "relative_change", "eigenvalue", "exists", "stable"]
        return [("equilibria", name) for name in names + ["production"] * bool(self.means.size)]

    @property
    def vectorised(self) -> bool:
        return self.source.vectorised

    @cached_property
    def _directions(self) -> list[Any]:
        regional = self.source.estimated
        pairs = zip(regional.methods, self.roots, strict=True)
        return [_rising(regional.function(method), roots) for method, roots in pairs]

    @cached_property
    def _partners(self) -> Any:
        """The mean-field root (method, root) that each has moved from, or -1."""
        partners, free = np.full((len(self.roots), self.width), -1), self.roots[0]
        for method, (roots, rising) in enumerate(zip(self.roots, self._directions, strict=True)):
            for at, root in enumerate(roots[: len(free)].T):
                alike = ((free.T != 0) == (root != 0)).all(axis=1)
                if len(roots) == 1 and root[0]:
                    alike &= self._directions[0] == rising[at]
                if alike.any():
                    gaps = np.abs(np.log(np.abs(free.T[alike][:, root != 0] / root[root != 0])))
                    partners[method, at] = np.flatnonzero(alike)[gaps.sum(axis=1).argmin()]
        return partners

    def _changes(self, density: Array) -> tuple[Array, Array]:
        """Of densities (method, root, ...) from their mean-field partners'."""
        before = np.concatenate([density[0], np.full((1, *density.shape[2:]), np.nan)])[
            self._partners
        ]
        with np.errstate(all="ignore"):
            return density - before, np.where(density == before, 0.0, density / before - 1)

    def complete(self, result: xr.Dataset) -> xr.Dataset:
        """Add what else is asked about to the estimates' equilibria."""
        change, relative = self._changes(result.density.values)
        result = result.assign(
            change=result.density.copy(data=change),
            relative_change=result.density.copy(data=relative),
            exists=(("method", "root"), np.isfinite(_means_in(result.density)[0])),
        )
        if not self.means.size:
            return result
        curves = np.array(list(record(result, "curves")["y"].values()), dtype=float)[:, ::3]
        return result.assign(
            production=(("method", "point"), curves), production_mean=("point", self.means)
        )

    def answers(self, scenario: Scenario) -> list[Array]:
        regional, (count,) = self.source.estimated, scenario.batch or (1,)
        states, is_discrete = len(regional.observed), regional.model.time == "discrete"
        density = np.full((len(self.roots), self.width, states, count), np.nan)
        leading = np.full((len(self.roots), self.width, count), np.nan, complex)
        production = []
        for at, method in enumerate(regional.methods):
            function = self.source.function(scenario, method)
            found = self.follow(function, self.roots[at], self._directions[at], count)
            means = self.roots[at][:states]
            small = np.where(means > 0, means, np.inf).min(axis=1, initial=np.inf)
            small = np.minimum(small, np.where(regional.observed, abs(regional.observed), 1))
            for root in range(found.shape[1]):
                density[at, root] = found[:states, root]
                leading[at, root] = leading_eigenvalues(function, found[:, root], small[:, None])
            if self.means.size:
                production.append(on_grid(partial(_production, function), self.means, count))
        exists = np.isfinite(density[:, :, 0])
        stability = size_of(leading, is_discrete), exists, is_stable(leading, is_discrete)
        return [density, *self._changes(density), *stability, *production]


@attrs.frozen(eq=False)
class EffectsQuestion(Question):
    """How far each term alone moves the equilibrium."""

    source: DrawnModel
    follow: _Follower
    estimated: xr.Dataset

    @property
    def asks(self) -> list[Variable]:
        return [("effects", name) for name in ("mean_field", "density", "effect")]

    @property
    def vectorised(self) -> bool:
        return self.source.vectorised

    @cached_property
    def _direction(self) -> Any:
        baseline = _means_in(self.estimated.mean_field)[:, None]
        return _rising(self.source.estimated.function("mean-field"), baseline)

    def answers(self, scenario: Scenario) -> list[Array]:
        (count,) = scenario.batch or (1,)

        def root(method: str, terms: Any, near: xr.DataArray) -> Array:
            function = self.source.function(scenario, method, terms)
            return self.follow(function, _means_in(near)[:, None], self._direction, count)[:, 0]

        baseline, moved = root("mean-field", None, self.estimated.mean_field), []
        for method in map(str, self.estimated.method.values):
            for term in map(str, self.estimated.term.values):
                own = self.estimated.sel(method=method, term=term)
                is_idle = term != "all" and (own.effect == 0).all()
                terms = None if term == "all" else [term]
                moved.append(baseline if is_idle else root(method, terms, own.density))
        return [baseline, np.array(moved), np.array(moved) - baseline]


@attrs.frozen(eq=False)
class TrajectoryQuestion(Question):
    """The regional means through time."""

    source: DrawnModel
    times: Array
    initial: Mapping[str, float]

    @property
    def asks(self) -> list[Variable]:
        return [("trajectory", "density")]

    @property
    def vectorised(self) -> bool:
        return self.source.vectorised

    def answers(self, scenario: Scenario) -> list[Array]:
        paths = []
        for method in self.source.estimated.methods:
            function = self.source.function(scenario, method)
            closed, shape = function.regional, scenario.batch or (1,)
            given = {**closed.means, **self.initial}
            start = function.state_at([np.broadcast_to(given[n], shape) for n in closed.moving])
            paths.append(_paths(function, start, self.times)[:, : len(closed.moving)])
        return [np.array(paths)]


def _paths(function: Function, start: Array, times: Array) -> Array:
    """States (time, state, draw). A draw is NaN from where it goes negative or diverges."""
    from scipy.integrate import solve_ivp

    count = len(function.regional.moving)
    size = function.sizes(function.state_at(start[:count] + 1e-3 * start[:count].max() + 1e-100))

    def is_sound(states: Array) -> Any:
        relative = states / size
        return (relative[..., :count, :] > -1e-4).all(axis=-2) & (abs(relative) < 1e6).all(axis=-2)

    def rates(time: float, flat: Array) -> Array:
        states = flat.reshape(start.shape)
        return np.where(is_sound(states), np.nan_to_num(function(time, states)), 0.0).ravel()

    paths = np.full((len(times), *start.shape), np.nan)
    if function.regional.model.time == "discrete":
        paths[0] = start
        for at in range(1, len(times)):
            paths[at] = function(times[at], paths[at - 1])
    else:
        limits = {"rtol": 1e-5, "atol": 1e-8 * size.ravel()}
        found = solve_ivp(rates, times[[0, -1]], start.ravel(), t_eval=times, **limits).y.T
        paths[: len(found)] = found.reshape(-1, *start.shape)
    return np.where(np.logical_and.accumulate(is_sound(paths))[:, None], paths, np.nan)
