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
from stt_methods.fitting.ranking import SUPPORTED_DELTA_AIC
from stt_methods.fitting.stored import fitted_model


def read_finding(result: xr.Dataset) -> Finding:
    """Read the best model and its estimates, or else the variation of a latent variable."""
    inputs = record(result, "inputs")
    if "latent_variable" in inputs:
        family = family_named(inputs["distribution"])
        return _StoredLatentVariation(result, inputs["latent_variable"], family)
    best_name = None
    if "model" in result.dims:
        best_name = str(result.aic.idxmin().item())
    return _StoredFit(result, best_name, units=tuple(inputs.get("replicates", ())))


def read_declaration(finding: Finding) -> Declaration:
    """Read from a finding's result what the fit would have declared."""
    result = finding.result
    inputs = record(result, "inputs")
    if "best" not in inputs:
        return Declaration()
    ranges = {}
    if "predictor" in result:
        for name, values in result.predictor.groupby("variable"):
            ranges[str(name)] = (float(values.min()), float(values.max()))
    return Declaration(
        candidate=inputs["best"],
        candidates=list(inputs.get("candidates", ())),
        response=inputs.get("columns", {}).get(RESPONSE, ""),
        predictors=ranges,
        is_rate=bool(inputs.get("duration")),
    )


def _estimates(result: xr.Dataset) -> dict[str, Array]:
    """Return one candidate's estimates by name, without the parameters that it lacks."""
    estimates = result.estimate.dropna("parameter")
    names = [str(name) for name in estimates.parameter.values]
    return dict(zip(names, estimates.values, strict=True))


@attrs.frozen(eq=False)
class _StoredFit(ReadBack):
    """One candidate of a stored fit.

    Attributes:
        candidate: Its name, or ``None`` if the fit had only one.
    """

    candidate: str | None

    vectorised = True

    @property
    def model(self) -> LocalModel | None:  # type: ignore[override]
        """The fitted model; or ``None`` for Python code, which the analysis must be given."""
        try:
            best_model = fitted_model(self.result)
        except InputError:
            return None
        inputs = record(self.result, "inputs")
        if self.candidate in (None, inputs["best"]):
            return best_model
        processes = inputs["candidates"][self.candidate]
        formulas = {process["name"]: process["formula"] for process in processes}
        if not all(formulas.values()):
            return None
        model = FormulaModel(formulas, time=best_model.time, states=best_model.states)
        values = {**inputs["fixed"], **self.numbers}
        used_values = {name: value for name, value in values.items() if name in model.inputs}
        return model.with_parameters(used_values)

    @property
    def rivals(self) -> dict[str, _StoredFit]:
        if self.candidate is None or self.model is None:
            return {}
        is_supported = self.result.aic <= self.result.aic.min() + SUPPORTED_DELTA_AIC
        rivals = {}
        for name in map(str, self.result.model.values[is_supported]):
            rival = attrs.evolve(self, candidate=name)
            if name != self.candidate and rival.model:
                rivals[name] = rival
        return rivals

    def numbers_in(self, result: xr.Dataset) -> Numbers:
        if self.candidate is None:
            return _estimates(result)
        if self.candidate not in result.model:
            raise InputError(f"{self.candidate} could not be fitted.")
        return _estimates(result.sel(model=self.candidate))


@attrs.frozen(eq=False)
class _StoredLatentVariation(ReadBack):
    """The stored variation of a latent variable.

    Attributes:
        name: The variable's name.
        family: The family of its distribution.
    """

    name: str
    family: Family

    def numbers_in(self, result: xr.Dataset) -> Numbers:
        return _estimates(result)

    def variation(self, numbers: Numbers) -> SpatialVariation:
        mean = numbers["mean"]
        variance = numbers["cv2"] * mean**2
        return distribution_with_moments(self.family, self.name, mean, variance)
