"""The finding that a result's components describe, for an estimator that gives only the result."""

from __future__ import annotations

import sys
from typing import Any

import attrs
import numpy as np
import pandas as pd
import xarray as xr

from stt_core import Declaration, Finding, InputError, Sample, SpatialVariation, record
from stt_core.toolkit.distributions import Array, family_named
from stt_core.toolkit.questions import Numbers, sample_declaration
from stt_core.toolkit.results import ReadBack
from stt_methods.surveys.declarations import survey_declaration
from stt_methods.surveys.level_names import level_named
from stt_methods.surveys.spatial import Recipe


def read_finding(result: xr.Dataset) -> Finding:
    """Read a sample's rows, or else a survey's components."""
    inputs = record(result, "inputs")
    if inputs.get("method") == "sample" and "unit_mean" in result:
        return _Sample(result)
    return _Components(result, _recipe(result), units=tuple(inputs.get("nest", ()))[:1])


def read_declaration(finding: Finding) -> Declaration:
    """Read what a finding would have declared."""
    result = finding.result
    inputs = record(finding.result, "inputs")
    if inputs.get("method") == "sample":
        return sample_declaration(result.sizes.get("unit", sys.maxsize), tests_units=False)
    variation = finding.variation(finding.numbers or {})
    if variation is None:
        return Declaration()
    return survey_declaration(result, variation)


@attrs.frozen(eq=False)
class _Sample(ReadBack):
    def numbers_in(self, result: xr.Dataset) -> Numbers:
        return {"values": _by_variable(result.unit_mean, "unit"), "weights": result.weight.values}

    def variation(self, numbers: Numbers) -> SpatialVariation:
        names = _names(self.result)
        listed = record(self.result, "inputs").get("columns_listed")
        table = pd.DataFrame(numbers["values"], columns=names)
        table["(weight)"] = numbers["weights"]
        columns = {name: name for name in names} if listed else {}
        return Sample(table, columns, weight="(weight)", _complete=bool(listed))


@attrs.frozen(eq=False)
class _Components(ReadBack):
    recipe: Recipe

    def within(self, units: tuple[str, ...]) -> _Components:
        nest = tuple(record(self.result, "inputs").get("nest", ()))
        if units:
            level = level_named(units[-1], nest)
            if level:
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
        if "mixture_weight" in result:
            numbers["unit_means"] = _by_variable(result.mixture_density, "point").T
            numbers["weights"] = result.mixture_weight.values
        elif self.recipe.distribution == "empirical":
            numbers["unit_means"] = _by_variable(result.unit_mean, "unit").T
            numbers["weights"] = np.ones(result.sizes["unit"])
        if self.recipe.measured:
            numbers["measured"] = np.array([value for _, _, value in inputs["measured"]])
        return numbers

    def variation(self, numbers: Numbers) -> SpatialVariation:
        return self.recipe.variation(numbers)


def _any_transform(transform: Any) -> bool:
    if isinstance(transform, dict):
        return any(transform.values())
    return bool(transform)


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
