"""The regional curve along one mean: its optimum, its peak and its zeros."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import partial
from typing import Any

import attrs
import numpy as np
import xarray as xr

from stt_core import Check, InputError, Poisson, SpatialVariation, make_result
from stt_core.toolkit.distributions import Array, marginal
from stt_core.toolkit.formatting import require_known
from stt_core.toolkit.questions import Estimates, Scenario, Statistic
from stt_core.toolkit.results import free_dimension_name
from stt_methods.dynamics.closed_model import ClosedModel
from stt_methods.dynamics.closures import Closure, FixedVariance, ProportionalVariance, ProportionCV
from stt_methods.dynamics.following import crossings, follow_crossings, highest, on_grid
from stt_methods.dynamics.function import FINE, ROUGH, Choice
from stt_methods.dynamics.regional import function_of
from stt_methods.dynamics.settings import Curve
from stt_methods.dynamics.statistics.regional import closures_for, regional_model
from stt_methods.dynamics.statistics.resolution import (
    POINTS,
    check_tails,
    grid_for_zeros,
    resolution_of,
)


def ask_curve(estimates: Estimates, settings: Curve) -> CurveStatistic:
    """Trace the regional curve, and find its optimum and its zeros."""
    model = estimates.dynamic_model
    variation = estimates.variation
    scenario = estimates.scenario()
    along = settings.along
    require_known("input for along", [along], model.inputs)
    own = model.outputs[model.states.index(along) if along in model.states else 0]
    output = settings.output or own
    require_known("output", [output], model.outputs)
    model.require([*scenario.fixed, *variation.names, along])

    closures: dict[str, Closure] = {}
    if along in variation.names and along in model.states:
        regional = regional_model(estimates)
        regional.require_simple_closure("A curve along a state")
        closures[along] = regional.closures[along]
    elif along in variation.names:
        closures[along] = _closure_of_an_input(variation, along)
    methods: tuple[str, ...] = ("mean-field", "quadratic")
    if variation.has_distribution:
        methods += ("exact",)
    grid = np.linspace(settings.range[0], settings.range[1], POINTS)
    question = CurveStatistic(
        xr.Dataset(), along, model.outputs.index(output), closures, methods, grid, grid
    )
    question, checks = question.resolved(scenario)
    question = question.with_zeros_of(scenario)
    optimum, peak, zero, values = (a[..., 0] for a in question.answers(scenario, rough=False))
    dimension = free_dimension_name(along, taken=("optimum", "peak", "zero"))
    dataset = xr.Dataset(
        {
            "regional": (("method", dimension), values),
            "optimum": ("method", optimum),
            "peak": ("method", peak),
            "zero": (("method", "root"), zero),
        },
        coords={"method": np.array(methods), dimension: grid, "root": np.arange(zero.shape[1])},
    )
    inputs = {
        "along": dimension,
        "output": output,
        "variation": variation.describe(),
        "closures": {name: repr(closure) for name, closure in closures.items()},
    }
    notes = [*variation.notes, *checks, *_warnings(settings, values[-1], float(optimum[-1]))]
    closed = ClosedModel(model, variation, scenario.fixed, (along,), closures)
    notes += closed.warnings_at({along: grid})
    if variation.has_distribution:
        notes += check_tails(closed, grid, values[-1])
    result = make_result("curve", dataset, model=model, inputs=inputs, warnings=notes)
    return attrs.evolve(question, result=result)


def _closure_of_an_input(variation: SpatialVariation, name: str) -> Closure:
    """Keep the variance as it is, wherever the distribution allows that."""
    if variation.is_proportion(name):
        return ProportionCV()
    if isinstance(marginal(variation, name), Poisson):
        return ProportionalVariance()
    return FixedVariance()


def _warnings(settings: Curve, values: Array, optimum: float) -> Iterator[str]:
    if np.isnan(values).all():
        raise InputError("The regional curve is nowhere defined in this range. Check the model.")
    if np.isnan(values).any():
        yield f"The regional curve is undefined at {np.isnan(values).mean():.0%} of the range."
    if optimum in settings.range:
        yield (
            f"The regional curve is highest at the end of the range, {settings.along} = "
            f"{optimum:g}, so that is no optimum. Widen the range, if it should have one."
        )


@attrs.frozen(eq=False)
class CurveStatistic(Statistic):
    """The curve on a grid, its highest point, and each of the estimate's zeros.

    Attributes:
        grid: The means that are searched. ``POINTS`` of them are reported.
        zero_grid: Those, with any more that it takes to find every zero.
        zeros: For each method, roughly where the estimate crosses 0, and whether it rises there.
    """

    along: str
    output: int
    closures: Mapping[str, Closure]
    methods: Sequence[str]
    grid: Array
    zero_grid: Array
    zeros: Sequence[tuple[Array, Any]] = ()
    choose: Choice = FINE

    @property
    def asks(self) -> list[str]:
        return ["optimum", "peak", "zero", "regional"]

    @property
    def vectorised(self) -> bool:
        return all(closure.vectorised for closure in self.closures.values())

    def _curve(self, scenario: Scenario, method: str, choose: Choice) -> Callable[[Array], Array]:
        closures = closures_for(self.closures, scenario)
        closed = ClosedModel(
            scenario.dynamic_model, scenario.variation, scenario.fixed, (self.along,), closures
        )
        function = function_of(closed, method, choose=choose)
        least = 0.0
        if self.along not in scenario.model.states:
            # A positive variable that varies cannot have a mean of exactly 0.
            least = 1e-9 * (self.grid[1] - self.grid[0])
        return lambda means: function(0.0, np.where(means == 0, least, means)[None])[self.output]

    def resolved(self, scenario: Scenario) -> tuple[CurveStatistic, list[Check]]:
        """Choose the grid and the rules. Also gives warnings, if neither could be fine enough."""
        mean_field = self._curve(scenario, "mean-field", FINE)
        if "exact" in self.methods:
            exact = partial(self._curve, scenario, "exact")
        else:
            exact = None
        grid, choose, checks = resolution_of(mean_field, exact, self.grid[0], self.grid[-1])
        curves = [mean_field]
        if self.along in scenario.model.states:  # Its variance vanishes with its mean.
            curves += [self._curve(scenario, method, choose) for method in self.methods[1:]]
        zero_grid = grid_for_zeros(curves, grid)
        return attrs.evolve(self, grid=grid, zero_grid=zero_grid, choose=choose), checks

    def with_zeros_of(self, scenario: Scenario) -> CurveStatistic:
        """Note where the estimate crosses 0, smoothly or by a step. A pole is no crossing."""
        zeros = []
        grid = self.zero_grid
        for method in self.methods:
            curve = self._curve(scenario, method, self.choose)
            values = on_grid(curve, grid, 1)
            directions = crossings(values)[:, 0]
            cells = np.flatnonzero(directions)
            near = (grid[cells] + grid[cells + 1]) / 2
            rising = directions[cells] > 0
            roots = follow_crossings(curve, grid, values, near, rising, with_steps=True)
            is_zero = np.isfinite(roots[:, 0])
            zeros.append((near[is_zero], rising[is_zero]))
        return attrs.evolve(self, zeros=zeros)

    def answers(self, scenario: Scenario, rough: bool = True) -> list[Array]:
        (count,) = scenario.batch or (1,)
        rows = []
        width = max(len(near) for near, _ in self.zeros)
        for method, (near, rising) in zip(self.methods, self.zeros, strict=True):
            curve = self._curve(scenario, method, ROUGH if rough else self.choose)
            searched = on_grid(curve, self.zero_grid, count)
            values = searched[np.isin(self.zero_grid, self.grid)]
            zeros = np.full((width, count), np.nan)
            zeros[: len(near)] = follow_crossings(
                curve, self.zero_grid, searched, near, rising, with_steps=True
            )
            zeros[np.abs(zeros) < 1e-8 * (self.grid[1] - self.grid[0])] = 0
            rows.append(
                (
                    *highest(curve, self.grid, values),
                    zeros,
                    values[:: len(self.grid) // (POINTS - 1)],
                )
            )
        return [np.array(column) for column in zip(*rows, strict=True)]
