"""The finding that a fit's result describes, for an estimator that gives only the result."""

from __future__ import annotations

import attrs
import xarray as xr

from stt_core import (
    Declaration,
    Finding,
    FormulaModel,
    InputError,
    LocalModel,
    SpatialVariation,
    record,
)
from stt_core.toolkit.distributions import Array, Family, distribution_with_moments, family_named
from stt_core.toolkit.questions import Numbers
from stt_core.toolkit.results import ReadBack
from stt_methods.fitting.observations import RESPONSE
from stt_methods.fitting.ranking import SUPPORTED
from stt_methods.fitting.stored import fitted_model


def read_finding(result: xr.Dataset) -> Finding:
    """Read the best model and its estimates, or else the variation of a latent variable."""
    inputs = record(result, "inputs")
    if "latent_variable" in inputs:
        return _Latent(result, inputs["latent_variable"], family_named(inputs["distribution"]))
    if "model" in result.dims:
        best = str(result.aic.idxmin().item())
    else:
        best = None
    return _Fit(result, best, units=tuple(inputs.get("replicates", ())))


def read_declaration(finding: Finding) -> Declaration:
    """Read what a finding would have declared."""
    result = finding.result
    inputs = record(finding.result, "inputs")
    if "best" not in inputs:
        return Declaration()
    if "predictor" in result:
        predictors = result.predictor.groupby("variable")
    else:
        predictors = ()
    return Declaration(
        candidate=inputs["best"],
        candidates=list(inputs.get("candidates", ())),
        response=inputs.get("columns", {}).get(RESPONSE, ""),
        predictors={str(k): (float(v.min()), float(v.max())) for k, v in predictors},
        is_rate=bool(inputs.get("duration")),
    )


def _estimates(result: xr.Dataset) -> dict[str, Array]:
    found = result.estimate.dropna("parameter")
    return dict(zip(map(str, found.parameter.values), found.values, strict=True))


@attrs.frozen(eq=False)
class _Fit(ReadBack):
    candidate: str | None

    vectorised = True

    @property
    def model(self) -> LocalModel | None:  # type: ignore[override]
        try:
            best = fitted_model(self.result)
        except InputError:  # The analysis must then be given the model.
            return None
        inputs = record(self.result, "inputs")
        if self.candidate in (None, inputs["best"]):
            return best
        formulas = {p["name"]: p["formula"] for p in inputs["candidates"][self.candidate]}
        if not all(formulas.values()):
            return None
        model = FormulaModel(formulas, time=best.time, states=best.states)
        values = {**inputs["fixed"], **self.numbers}
        return model.with_parameters({k: v for k, v in values.items() if k in model.inputs})

    @property
    def rivals(self) -> dict[str, _Fit]:
        if self.candidate is None or self.model is None:
            return {}
        close = self.result.model.values[self.result.aic <= self.result.aic.min() + SUPPORTED]
        every = {str(name): attrs.evolve(self, candidate=str(name)) for name in close}
        return {name: one for name, one in every.items() if name != self.candidate and one.model}

    def numbers_in(self, result: xr.Dataset) -> Numbers:
        if self.candidate is None:
            return _estimates(result)
        if self.candidate not in result.model:
            raise InputError(f"{self.candidate} could not be fitted.")
        return _estimates(result.sel(model=self.candidate))


@attrs.frozen(eq=False)
class _Latent(ReadBack):
    name: str
    family: Family

    def numbers_in(self, result: xr.Dataset) -> Numbers:
        return _estimates(result)

    def variation(self, numbers: Numbers) -> SpatialVariation:
        mean = numbers["mean"]
        return distribution_with_moments(self.family, self.name, mean, numbers["cv2"] * mean**2)
