"""What a fit leaves: the labelled ranking, the best model, and the means to refit it."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from functools import cached_property
from typing import Any, NamedTuple

import attrs
import numpy as np
import pandas as pd
import xarray as xr

from stt_core import Declaration, Finding, LocalModel, Parameter, Simulated
from stt_core.toolkit.columns import Codes, is_nested_in, unit_codes
from stt_core.toolkit.distributions import Array
from stt_core.toolkit.formulas import Values
from stt_core.toolkit.questions import Numbers
from stt_methods.fitting.candidate import Candidate
from stt_methods.fitting.kinks import plateau_ends
from stt_methods.fitting.observations import Observations
from stt_methods.fitting.piecewise import finish_at_edges
from stt_methods.fitting.problem import Problem
from stt_methods.fitting.residuals import clustering_warnings
from stt_methods.fitting.responses import simulate_responses
from stt_methods.fitting.wild import WildBootstrap

_FEWEST_WILD_UNITS = 3  # With fewer independent units, the wild bootstrap is not offered.


def with_estimates(model: LocalModel, values: Values, columns: Mapping[str, str]) -> LocalModel:
    """Return the model with these values, and with no parameter for what is read from ``columns``.

    The fit may have had wider bounds than the model. So a bound is moved out to an estimate that
    lies beyond it.
    """
    parameters = {
        name: parameter for name, parameter in model.parameters.items() if name not in columns
    }
    for name, value in values.items():
        parameter = parameters.get(name, Parameter())
        limits = {"lower": min(parameter.lower, value), "upper": max(parameter.upper, value)}
        parameters[name] = attrs.evolve(parameter, value=value, se=None, standing=None, **limits)
    return attrs.evolve(model, parameters=parameters)


def with_observations(dataset: xr.Dataset, observations: Observations) -> xr.Dataset:
    """Add the responses and predictors that were fitted to a ranking's result."""
    row_labels = observations.patches.rows
    are_integers = row_labels.dtype.kind in "iu"
    if not are_integers or len(np.unique(row_labels)) < len(row_labels):
        row_labels = observations.patches.positions
    dataset = dataset.assign(observed=("row", observations.family.observed))
    dataset = dataset.assign_coords(row=row_labels)
    predictors = observations.predictors
    if not predictors:
        return dataset
    dataset = dataset.assign(predictor=(("variable", "row"), np.array(list(predictors.values()))))
    return dataset.assign_coords(variable=np.array(list(predictors), dtype=str))


class Rival(NamedTuple):
    """A candidate that is not the best but that the data support, and its fitted model."""

    candidate: Candidate
    model: LocalModel


@attrs.frozen(eq=False)
class Fit(Finding):
    """The finding for one candidate: the best, or one of its rivals.

    Attributes:
        best: That candidate.
        observations: The data that it was fitted to.
        table: The table that those came from.
        supported: The other candidates that the data support, by name.
        declared: What the fit tells a study about itself.
    """

    result: xr.Dataset
    numbers: Numbers
    model: LocalModel
    units: tuple[str, ...]
    best: Candidate
    observations: Observations
    table: pd.DataFrame
    supported: Mapping[str, Rival]
    declared: Declaration

    def declaration(self) -> Declaration:
        return self.declared

    @property
    def rivals(self) -> dict[str, Fit]:
        fits = {}
        for name, (candidate, model) in self.supported.items():
            declared = attrs.evolve(
                self.declared,
                undetermined=candidate.ridges.undetermined,
                bounded=candidate.ridges.bounded,
            )
            fits[name] = attrs.evolve(
                self,
                numbers=candidate.estimates,
                model=model,
                best=candidate,
                supported={},
                declared=declared,
            )
        return fits

    def within(self, units: tuple[str, ...]) -> Fit:
        if is_nested_in(unit_codes(self.table, self.units), unit_codes(self.table, units)):
            return attrs.evolve(self, units=units)
        return self

    def _unit_of_each_patch(self) -> Codes:
        """Return the code of the independent unit that each fitted row lies in."""
        return unit_codes(self.table, self.units)[self.observations.patches.positions]

    @cached_property
    def _wild_bootstrap(self) -> WildBootstrap:
        _, units_from_zero = np.unique(self._unit_of_each_patch(), return_inverse=True)
        return WildBootstrap.of(self.best, units_from_zero)

    @property
    def draw_method(self) -> str:
        if not self.observations.family.has_scale:
            return ""
        unit_count = self._wild_bootstrap.units.max() + 1
        if unit_count < _FEWEST_WILD_UNITS:
            return ""
        return "refits to a wild bootstrap of the residuals (Wu 1986), with Student's t tails"

    def interval_warnings(self, resampled: bool) -> Iterator[str]:
        patches = self.observations.patches
        return clustering_warnings(
            self.table,
            rows=patches.positions,
            residuals=self.best.dataset.residual.values,
            fit_columns=list(patches.values.values()),
            units=self._unit_of_each_patch(),
        )

    def draw(self, count: int, generator: np.random.Generator, earlier: Values) -> Numbers:
        return self.estimate_members(self.perturbed(count, generator, earlier), generator)

    def refit(self, counts: Array, generator: np.random.Generator, earlier: Values) -> Numbers:
        return self.estimate_members(self.resampled(counts, earlier), generator)

    def simulate(self, table: pd.DataFrame, generator: np.random.Generator) -> Simulated:
        return simulate_responses(self.best, self.numbers, self.observations, table, generator)

    def perturbed(self, count: int, generator: np.random.Generator, earlier: Values) -> Problem:
        """Return the problem, with a member for each of ``count`` draws of the wild bootstrap."""
        each_row_once = np.ones((count, len(self.table)))
        problem = self.resampled(each_row_once, earlier)
        responses = self._wild_bootstrap.responses(count, generator)
        return attrs.evolve(problem, family=attrs.evolve(problem.family, observed=responses))

    def resampled(self, counts: Array, earlier: Values) -> Problem:
        """Return the problem, with a member for each resample.

        Args:
            counts: How often each resample holds each row of the table (resample, row).
            earlier: Each resample's values of the parameters that earlier stages fitted.
        """
        problem = self.best.problem
        patches = self.observations.patches
        known = dict(problem.known)
        for name, draws in earlier.items():
            if name in known and name not in patches.values:
                known[name] = draws[:, None]
        return attrs.evolve(problem, weights=counts[:, patches.positions], known=known)

    def solve(
        self, problem: Problem, starts: Any, tolerance: float = 1e-5, step_places: Any = 0.5
    ) -> Array:
        """Refit each member of a problem.

        Args:
            problem: The batch, such as ``resampled`` or ``perturbed`` gives.
            starts: One point, or one for each member. A member whose start has a NaN fails.
            tolerance: The gain in log-likelihood that is no longer worth a step.
            step_places: How far across its gap each step is put (member, step), from 0 to 1.

        Returns:
            The estimates (member, parameter), with NaN where the refit failed.
        """
        member_count = len(problem.weights)
        parameter_count = self.best.point.size
        starts = np.broadcast_to(starts, (member_count, parameter_count))
        has_start = np.isfinite(starts).all(axis=1)
        starts = np.where(has_start[:, None], starts, self.best.point)
        problem = attrs.evolve(problem, rough=True)
        if self.best.pieces is None:
            refits = problem.solve(starts, iterations=50, tolerance=tolerance)
            refits = finish_at_edges(problem, starts, refits, tolerance)
        else:
            refits = self.best.pieces.refit(problem, starts, tolerance)

        points = refits.point
        step_places = np.broadcast_to(step_places, (member_count, len(self.best.step_parameters)))
        for index, place in zip(self.best.step_parameters, step_places.T, strict=True):
            low, high = plateau_ends(problem, points, np.arange(member_count), index).T
            points[:, index] = np.where(high > low, low + place * (high - low), points[:, index])

        has_enough_rows = (problem.weights > 0).sum(axis=1) >= parameter_count
        succeeded = refits.converged & has_enough_rows & has_start
        return np.where(succeeded[:, None], points, np.nan)

    def estimate_members(
        self, problem: Problem, generator: np.random.Generator, tolerance: float = 1e-5
    ) -> Numbers:
        """Refit each member from the fit's estimates, and return the parameters by name.

        A step may be anywhere in its gap, so its place there is drawn.
        """
        step_count = len(self.best.step_parameters)
        if step_count:
            step_places = generator.random((len(problem.weights), step_count))
            points = self.solve(problem, self.best.point, tolerance, step_places)
        else:
            points = self.solve(problem, self.best.point, tolerance)
        return self.by_name(points)

    def by_name(self, points: Array) -> Numbers:
        """Return the model's parameters in these points, without any negative binomial's size."""
        return dict(zip(self.best.problem.free, points.T, strict=False))
