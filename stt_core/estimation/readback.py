"""The finding that a result describes, for an estimator that gives only the result."""

from __future__ import annotations

from abc import ABC, abstractmethod
from typing import Any

import attrs
import numpy as np
import pandas as pd
import xarray as xr

from stt_core.errors import InputError
from stt_core.estimation.components.declarations import (
    MANY_UNITS,
    sample_declaration,
    survey_declaration,
)
from stt_core.estimation.components.spatial import Recipe
from stt_core.estimation.fitting import fitted_model
from stt_core.estimation.fitting.observations import RESPONSE
from stt_core.estimation.fitting.outcome import SUPPORTED
from stt_core.interfaces import Declaration, Finding, LocalModel, Numbers, SpatialVariation
from stt_core.models.formula import FormulaModel
from stt_core.quantities import Array
from stt_core.result import record
from stt_core.tables.columns import level_named
from stt_core.variation.families import Family, family_named, member_of
from stt_core.variation.sample import Sample


def can_read_back(result: xr.Dataset) -> bool:
    """Say whether a result has one of the layouts that describe a model or variation."""
    return result.attrs.get("layout") in ("fit", "components")


def read_back(result: xr.Dataset, author: str) -> ReadBack:
    """Read a result that has the fit or the components layout."""
    layout, inputs = result.attrs.get("layout"), record(result, "inputs")
    if layout == "fit" and "latent_variable" in inputs:
        return _Latent(result, inputs["latent_variable"], family_named(inputs["distribution"]))
    if layout == "fit":
        best = str(result.aic.idxmin().item()) if "model" in result.dims else None
        return _Fit(result, best, units=tuple(inputs.get("replicates", ())))
    if layout == "components" and inputs.get("method") == "sample" and "unit_mean" in result:
        return _Sample(result)
    if layout == "components":
        return _Components(result, _recipe(result), units=tuple(inputs.get("nest", ()))[:1])
    raise InputError(
        f"{author} gives neither a fit nor components, so it cannot be a step of a decomposition."
    )


@attrs.frozen(eq=False)
class ReadBack(Finding, ABC):
    """A finding whose numbers can be read again, from the result on any resample."""

    result: xr.Dataset
    units: tuple[str, ...] = attrs.field(default=(), kw_only=True)
    numbers: Numbers = attrs.field(init=False)

    def __attrs_post_init__(self) -> None:
        object.__setattr__(self, "numbers", self.numbers_in(self.result))

    @abstractmethod
    def numbers_in(self, result: xr.Dataset) -> Numbers:
        """This finding's numbers, as another result of the same estimator has them."""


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
        return member_of(self.family, self.name, mean, numbers["cv2"] * mean**2)


@attrs.frozen(eq=False)
class _Sample(ReadBack):
    def numbers_in(self, result: xr.Dataset) -> Numbers:
        return {"values": _by_variable(result.unit_mean, "unit"), "weights": result.weight.values}

    def variation(self, numbers: Numbers) -> SpatialVariation:
        names, listed = _names(self.result), record(self.result, "inputs").get("columns_listed")
        table = pd.DataFrame(numbers["values"], columns=names)
        table["(weight)"] = numbers["weights"]
        columns = {name: name for name in names} if listed else {}
        return Sample(table, columns, weight="(weight)", _complete=bool(listed))


@attrs.frozen(eq=False)
class _Components(ReadBack):
    recipe: Recipe

    def within(self, units: tuple[str, ...]) -> _Components:
        nest = tuple(record(self.result, "inputs").get("nest", ()))
        if units and (level := level_named(units[-1], nest)):
            return attrs.evolve(self, units=nest[: nest.index(level) + 1])
        return self

    def numbers_in(self, result: xr.Dataset) -> Numbers:
        inputs = record(result, "inputs")
        if inputs.get("mixed"):
            raise InputError(
                "A mixed model cannot be read back from its result. In the estimator, write find, "
                "and return what the find of Components gives."
            )
        natural = next((p for p in ("corrected_", "natural_") if f"{p}mean" in result), "")
        if not natural and _any_transform(inputs.get("transform") or inputs.get("error")):
            raise InputError(
                "A components result on a transformed scale must also hold natural_mean and "
                "natural_variance, since the model works on the natural one."
            )
        means = np.atleast_1d(result[f"{natural}mean"].values)
        if f"{natural}covariance" in result:
            covariance = result[f"{natural}covariance"].transpose("level", ...).values
        else:
            variances = _by_variable(result[f"{natural}variance"], "level")
            covariance = variances[:, :, None] * np.eye(means.size)
        numbers = {"mean": means, "covariance": covariance}
        if self.recipe.distribution == "empirical":
            numbers["unit_means"] = _by_variable(result.unit_mean, "unit").T
            numbers["weights"] = np.ones(result.sizes["unit"])
        if self.recipe.measured:
            numbers["measured"] = np.array([value for _, _, value in inputs["measured"]])
        return numbers

    def variation(self, numbers: Numbers) -> SpatialVariation:
        return self.recipe.variation(numbers)


def read_declaration(finding: Finding) -> Declaration:
    """Read what a finding would have declared, from a result in the fit or components layout."""
    result, inputs = finding.result, record(finding.result, "inputs")
    if result.attrs.get("layout") == "components":
        variation = finding.variation(finding.numbers or {})
        if inputs.get("method") == "sample":
            return sample_declaration(result.sizes.get("unit", MANY_UNITS))
        if variation is not None:
            return survey_declaration(result, variation, inputs)
    if result.attrs.get("layout") != "fit" or "best" not in inputs:
        return Declaration()
    predictors = result.predictor.groupby("variable") if "predictor" in result else ()
    return Declaration(
        candidate=inputs["best"],
        candidates=list(inputs.get("candidates", ())),
        response=inputs.get("columns", {}).get(RESPONSE, ""),
        predictors={str(k): (float(v.min()), float(v.max())) for k, v in predictors},
        is_rate=bool(inputs.get("duration")),
    )


def _any_transform(transform: Any) -> bool:
    return any(transform.values()) if isinstance(transform, dict) else bool(transform)


def _by_variable(array: xr.DataArray, dimension: str) -> Array:
    """Shape an array as (dimension, variable), also where a lone variable has no dimension."""
    return array.transpose(dimension, ...).values.reshape(array.sizes[dimension], -1)


def _names(result: xr.Dataset) -> list[str]:
    if "variable" in result.dims:
        return list(map(str, result["variable"].values))
    columns = record(result, "inputs").get("columns", ())
    if len(columns) != 1:
        raise InputError("A components result must name its input, in a variable dimension.")
    return list(map(str, columns))


def _recipe(result: xr.Dataset) -> Recipe:
    inputs = record(result, "inputs")
    distribution = inputs.get("distribution")
    if isinstance(distribution, dict):
        distribution = {name: family_named(kind) for name, kind in distribution.items()}
    elif distribution not in (None, "empirical"):
        distribution = family_named(distribution)
    return Recipe(
        tuple(_names(result)),
        tuple(map(str, result.level.values)),
        inputs.get("acts_at"),
        distribution,
        [(function, partner) for function, partner, _ in inputs.get("measured", ())],
    )
