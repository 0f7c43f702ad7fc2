"""What a fit leaves: the labelled ranking, the best model, and the means to refit it."""

from collections.abc import Mapping
from typing import Any

import attrs
import numpy as np
import xarray as xr

from stt_core.estimation.fitting.candidate import Candidate
from stt_core.estimation.fitting.observations import Observations
from stt_core.estimation.fitting.problem import Problem
from stt_core.interfaces import Finding, LocalModel, Numbers
from stt_core.quantities import Array, Parameter, Values


def with_estimates(model: LocalModel, values: Values, columns: Mapping[str, str]) -> LocalModel:
    """Bounds that the caller widened must not refuse the estimate afterwards."""
    parameters = {name: p for name, p in model.parameters.items() if name not in columns}
    for name, value in values.items():
        old = parameters.get(name, Parameter())
        wide = {"lower": min(old.lower, value), "upper": max(old.upper, value)}
        parameters[name] = attrs.evolve(old, value=value, standing=None, **wide)
    return attrs.evolve(model, parameters=parameters)


def assemble(ranked: Mapping[str, Candidate], seen: Observations, several: bool) -> xr.Dataset:
    """The fit layout."""
    parts = [candidate.dataset for candidate in ranked.values()]
    dataset = parts[0]
    if several:
        order = list(dict.fromkeys(name for part in parts for name in part.parameter.values))
        dataset = xr.concat(parts, "model", join="outer").sel(parameter=order)
        dataset = dataset.assign_coords(model=np.array(list(ranked), dtype=str))
        for criterion in ("aic", "aicc"):
            with np.errstate(invalid="ignore"):
                delta = dataset[criterion] - dataset[criterion].min()
            support = np.exp(-delta / 2)
            dataset[f"delta_{criterion}"] = delta
            dataset[f"{criterion}_weight"] = support / support.sum()
    predictors = {k: v for k, v in seen.data.values.items() if not k.startswith("(")}
    table = np.array(list(predictors.values())).reshape(len(predictors), len(seen.data))
    rows = seen.data.rows if seen.data.rows.dtype.kind in "iu" else seen.data.positions
    dataset = dataset.assign(observed=("row", seen.family.observed)).assign_coords(row=rows)
    if not predictors:
        return dataset
    return dataset.assign(predictor=(("variable", "row"), table)).assign_coords(
        variable=np.array(list(predictors), dtype=str)
    )


@attrs.frozen(eq=False)
class Fit(Finding):
    """The best candidate. Resamples refit that one, so they leave out the doubt in choosing it."""

    result: xr.Dataset
    numbers: Numbers
    model: LocalModel
    units: tuple[str, ...]
    best: Candidate
    seen: Observations

    def resampled(self, counts: Array, parameters: Values) -> Problem:
        """The best candidate's problem, with a member for each resample."""
        problem = self.best.problem
        earlier = {k: v[:, None] for k, v in parameters.items() if k in problem.known}
        earlier = {k: v for k, v in earlier.items() if k not in self.seen.data.values}
        weights = counts[:, self.seen.data.positions]
        return attrs.evolve(problem, weights=weights, known={**problem.known, **earlier})

    def solve(self, problem: Problem, starts: Any) -> Array:
        """Estimates for each member, with NaN where the refit failed."""
        starts = np.broadcast_to(starts, (len(problem.weights), self.best.point.size))
        usable = np.isfinite(starts).all(axis=1, keepdims=True)
        found = attrs.evolve(problem, rough=True).solve(
            np.where(usable, starts, self.best.point), iterations=50, tolerance=1e-5
        )
        enough = (problem.weights > 0).sum(axis=1) >= self.best.point.size
        return np.where((found.converged & enough)[:, None] & usable, found.point, np.nan)

    def named(self, points: Array) -> Numbers:
        """The model's parameters among these estimates."""
        return dict(zip(self.best.problem.free, points.T, strict=False))

    def refit(self, counts: Array, generator: np.random.Generator, earlier: Values) -> Numbers:
        return self.named(self.solve(self.resampled(counts, earlier), self.best.point))
