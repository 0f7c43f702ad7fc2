"""What a fit leaves: the labelled ranking, the best model, and the means to refit it."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from functools import cached_property
from typing import Any

import attrs
import numpy as np
import pandas as pd
import xarray as xr

from stt_core import Declaration, Finding, LocalModel, Parameter, Simulated
from stt_core.toolkit.columns import is_nested_in, unit_codes
from stt_core.toolkit.distributions import Array
from stt_core.toolkit.formulas import Values
from stt_core.toolkit.questions import Numbers
from stt_methods.fitting.candidate import Candidate
from stt_methods.fitting.kinks import plateau
from stt_methods.fitting.observations import Observations
from stt_methods.fitting.piecewise import recovered
from stt_methods.fitting.problem import Problem
from stt_methods.fitting.residuals import clustering
from stt_methods.fitting.responses import new_responses
from stt_methods.fitting.wild import WildBootstrap


def with_estimates(model: LocalModel, values: Values, columns: Mapping[str, str]) -> LocalModel:
    """Bounds that the caller widened must not refuse the estimate afterwards."""
    parameters = {name: p for name, p in model.parameters.items() if name not in columns}
    for name, value in values.items():
        old = parameters.get(name, Parameter())
        wide = {"lower": min(old.lower, value), "upper": max(old.upper, value)}
        parameters[name] = attrs.evolve(old, value=value, se=None, standing=None, **wide)
    return attrs.evolve(model, parameters=parameters)


def with_observations(dataset: xr.Dataset, seen: Observations) -> xr.Dataset:
    """Add the rows that were fitted to a ranking's result."""
    predictors = seen.predictors
    table = np.array(list(predictors.values())).reshape(len(predictors), len(seen.data))
    rows = seen.data.rows
    if rows.dtype.kind not in "iu" or len(np.unique(rows)) < len(rows):
        rows = seen.data.positions
    dataset = dataset.assign(observed=("row", seen.family.observed)).assign_coords(row=rows)
    if not predictors:
        return dataset
    return dataset.assign(predictor=(("variable", "row"), table)).assign_coords(
        variable=np.array(list(predictors), dtype=str)
    )


@attrs.frozen(eq=False)
class Fit(Finding):
    """One candidate: the best, or one of its rivals.

    Attributes:
        rows: The table that was fitted.
        close: The other candidates that the data support, each with its fitted model.
    """

    result: xr.Dataset
    numbers: Numbers
    model: LocalModel
    units: tuple[str, ...]
    best: Candidate
    seen: Observations
    rows: pd.DataFrame
    close: Mapping[str, tuple[Candidate, LocalModel]]
    declared: Declaration

    def declaration(self) -> Declaration:
        return self.declared

    @property
    def rivals(self) -> dict[str, Fit]:
        return {
            name: attrs.evolve(
                self,
                numbers=one.estimates,
                model=model,
                best=one,
                close={},
                declared=attrs.evolve(self.declared, **one.undetermined),
            )
            for name, (one, model) in self.close.items()
        }

    def within(self, units: tuple[str, ...]) -> Fit:
        if is_nested_in(unit_codes(self.rows, self.units), unit_codes(self.rows, units)):
            return attrs.evolve(self, units=units)
        return self

    @cached_property
    def _wild(self) -> WildBootstrap:
        codes = unit_codes(self.rows, self.units)[self.seen.data.positions]
        return WildBootstrap.of(self.best, np.unique(codes, return_inverse=True)[1])

    @property
    def draw_method(self) -> str:
        if self.seen.family.has_scale and self._wild.units.max() >= 2:
            return "refits to a wild bootstrap of the residuals (Wu 1986), with Student's t tails"
        return ""

    def interval_warnings(self, resampled: bool) -> Iterator[str]:
        data = self.seen.data
        residuals = self.best.dataset.residual.values
        units = unit_codes(self.rows, self.units)[data.positions]
        return clustering(self.rows, data.positions, residuals, list(data.values.values()), units)

    def perturbed(self, count: int, generator: np.random.Generator, earlier: Values) -> Problem:
        """Return the problem, with a member for each new set of responses."""
        problem = self.resampled(np.ones((count, len(self.rows))), earlier)
        family = attrs.evolve(problem.family, observed=self._wild.responses(count, generator))
        return attrs.evolve(problem, family=family)

    def draw(self, count: int, generator: np.random.Generator, earlier: Values) -> Numbers:
        return self.drawn(self.perturbed(count, generator, earlier), generator)

    def simulate(self, table: pd.DataFrame, generator: np.random.Generator) -> Simulated:
        return new_responses(self.best, self.numbers, self.seen, table, generator)

    def resampled(self, counts: Array, parameters: Values) -> Problem:
        """Return the problem, with a member for each resample."""
        problem = self.best.problem
        columns = self.seen.data.values
        earlier = {
            name: values[:, None]
            for name, values in parameters.items()
            if name in problem.known and name not in columns
        }
        weights = counts[:, self.seen.data.positions]
        return attrs.evolve(problem, weights=weights, known={**problem.known, **earlier})

    def solve(
        self, problem: Problem, starts: Any, tolerance: float = 1e-5, places: Any = 0.5
    ) -> Array:
        """Estimates for each member, with NaN where the refit failed.

        ``places`` (member, step) say how far across its gap each step is put.
        """
        starts = np.broadcast_to(starts, (len(problem.weights), self.best.point.size))
        usable = np.isfinite(starts).all(axis=1)
        starts = np.where(usable[:, None], starts, self.best.point)
        problem = attrs.evolve(problem, rough=True)
        if self.best.pieces is None:
            refits = problem.solve(starts, iterations=50, tolerance=tolerance)
            refits = recovered(problem, starts, refits, tolerance)
        else:
            refits = self.best.pieces.refit(problem, starts, tolerance)
        points = refits.point
        places = np.broadcast_to(places, (len(points), len(self.best.steps)))
        for index, place in zip(self.best.steps, places.T, strict=True):
            low, high = plateau(problem, points, np.arange(len(points)), index).T
            points[:, index] = np.where(high > low, low + place * (high - low), points[:, index])
        enough = (problem.weights > 0).sum(axis=1) >= self.best.point.size
        return np.where((refits.converged & enough & usable)[:, None], points, np.nan)

    def drawn(
        self, problem: Problem, generator: np.random.Generator, tolerance: float = 1e-5
    ) -> Numbers:
        """Refit each member. A step may be anywhere in its gap, so its place there is drawn."""
        if not self.best.steps:
            return self.named(self.solve(problem, self.best.point, tolerance))
        places = generator.random((len(problem.weights), len(self.best.steps)))
        return self.named(self.solve(problem, self.best.point, tolerance, places))

    def named(self, points: Array) -> Numbers:
        """Return the model's parameters among these estimates."""
        return dict(zip(self.best.problem.free, points.T, strict=False))

    def refit(self, counts: Array, generator: np.random.Generator, earlier: Values) -> Numbers:
        return self.drawn(self.resampled(counts, earlier), generator)
