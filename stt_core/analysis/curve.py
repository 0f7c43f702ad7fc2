"""The regional curve along one mean: its optimum, its peak and its zeros."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

import attrs
import numpy as np
import xarray as xr

from stt_core.analysis.draws import Question, Variable
from stt_core.analysis.dynamics import Dynamics, closures_for
from stt_core.analysis.pipeline import Pipeline, Scenario
from stt_core.averaging.sweeps import free_name
from stt_core.dynamics.closed_model import ClosedModel
from stt_core.dynamics.closures import Closure, FixedVariance
from stt_core.dynamics.regional import function_of
from stt_core.errors import InputError, require_known
from stt_core.numerics.roots import follow_crossings, highest, on_grid
from stt_core.quantities import Array
from stt_core.result import make_result

_POINTS = 101


@attrs.frozen(kw_only=True)
class Curve:
    """The keys of a study's ``[curve]``."""

    along: str
    range: Sequence[float]
    output: str | None = None

    def pose(
        self, pipeline: Pipeline, dynamics: Dynamics | None
    ) -> tuple[dict[str, xr.Dataset], list[Question]]:
        """The result at the estimates, and the question that gives its intervals."""
        model, variation, scenario = pipeline.model, pipeline.variation, pipeline.scenario()
        require_known("input for along", [self.along], model.inputs)
        own = model.outputs[model.states.index(self.along) if self.along in model.states else 0]
        require_known("output", [output := self.output or own], model.outputs)
        model.require([*scenario.fixed, *variation.names, self.along])
        if len(self.range) != 2 or not -np.inf < self.range[0] < self.range[1] < np.inf:
            raise InputError("A curve's range needs a lower end, then a higher one.")
        if scenario.sweep:
            raise InputError("[curve] takes one value for each parameter, not a sweep.")
        closures: dict[str, Closure] = {}
        if self.along in variation.names and self.along in model.states:
            regional = (dynamics or Dynamics()).regional(pipeline)
            regional.require_simple_closure("A curve along a state")
            closures[self.along] = regional.closures[self.along]
        elif self.along in variation.names:
            closures[self.along] = FixedVariance()
        methods = ("mean-field", "quadratic", "exact")[: 2 + variation.has_distribution]
        grid = np.linspace(self.range[0], self.range[1], _POINTS)
        question = CurveQuestion(self.along, model.outputs.index(output), closures, methods, grid)
        question = question.with_zeros_of(scenario)
        optimum, peak, zero, values = (a[..., 0] for a in question.answers(scenario, rough=False))
        along = free_name(self.along)
        dataset = xr.Dataset(
            {
                "regional": (("method", along), values),
                "optimum": ("method", optimum),
                "peak": ("method", peak),
                "zero": (("method", "root"), zero),
            },
            coords={"method": np.array(methods), along: grid, "root": np.arange(zero.shape[1])},
        )
        inputs = {
            "along": along,
            "output": output,
            "variation": variation.describe(),
            "closures": {name: repr(closure) for name, closure in closures.items()},
        }
        notes = [*variation.notes, *self._doubts(values[-1], float(optimum[-1]))]
        closed = ClosedModel(model, variation, scenario.fixed, (self.along,), closures)
        notes += closed.doubts_at({self.along: grid})
        return {
            "curve": make_result("curve", dataset, model=model, inputs=inputs, warnings=notes)
        }, [question]

    def _doubts(self, values: Array, optimum: float) -> Iterator[str]:
        if np.isnan(values).all():
            raise InputError(
                "The regional curve is nowhere defined in this range. Check the model."
            )
        if np.isnan(values).any():
            yield f"The regional curve is undefined at {np.isnan(values).mean():.0%} of the range."
        if optimum in self.range:
            yield (
                f"The regional curve is highest at the end of the range, {self.along} = "
                f"{optimum:g}, so that is no optimum. Widen the range, if it should have one."
            )


@attrs.frozen(eq=False)
class CurveQuestion(Question):
    """The curve on a grid, its highest point, and each of the estimate's zeros.

    Attributes:
        zeros: For each method, roughly where the estimate crosses 0, and whether it rises there.
    """

    along: str
    output: int
    closures: Mapping[str, Closure]
    methods: Sequence[str]
    grid: Array
    zeros: Sequence[tuple[Array, Any]] = ()

    @property
    def asks(self) -> list[Variable]:
        return [("curve", name) for name in ("optimum", "peak", "zero", "regional")]

    @property
    def vectorised(self) -> bool:
        return all(closure.vectorised for closure in self.closures.values())

    def _curve(self, scenario: Scenario, method: str, rough: bool) -> Callable[[Array], Array]:
        closures = closures_for(self.closures, scenario)
        closed = ClosedModel(
            scenario.model, scenario.variation, scenario.fixed, (self.along,), closures
        )
        function = function_of(closed, method, rough=rough)
        # A positive variable that varies cannot have a mean of exactly 0.
        least = 1e-9 * (self.grid[1] - self.grid[0]) * (self.along not in scenario.model.states)
        return lambda means: function(0.0, np.where(means == 0, least, means)[None])[self.output]

    def with_zeros_of(self, scenario: Scenario) -> CurveQuestion:
        """Note where the estimate crosses 0."""
        zeros = []
        for method in self.methods:
            values = on_grid(self._curve(scenario, method, False), self.grid, 1)[:, 0]
            above = values > 0
            at = np.flatnonzero((above[1:] != above[:-1]) & np.isfinite(np.diff(values)))
            zeros.append(((self.grid[at] + self.grid[at + 1]) / 2, above[at + 1]))
        return attrs.evolve(self, zeros=zeros)

    def answers(self, scenario: Scenario, rough: bool = True) -> list[Array]:
        (count,), rows = scenario.batch or (1,), []
        width = max(len(places) for places, _ in self.zeros)
        for method, (places, rising) in zip(self.methods, self.zeros, strict=True):
            curve = self._curve(scenario, method, rough)
            values = on_grid(curve, self.grid, count)
            zeros = np.full((width, count), np.nan)
            zeros[: len(places)] = follow_crossings(curve, self.grid, values, places, rising)
            zeros[np.abs(zeros) < 1e-8 * (self.grid[1] - self.grid[0])] = 0
            rows.append((*highest(curve, self.grid, values), zeros, values))
        return [np.array(column) for column in zip(*rows, strict=True)]
