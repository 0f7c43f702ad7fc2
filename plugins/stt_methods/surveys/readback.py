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

_WEIGHT_COLUMN = "(weight)"


def read_finding(result: xr.Dataset) -> Finding:
    """Return the finding in a result: a sample's rows, or else a survey's components."""
    inputs = record(result, "inputs")
    if inputs.get("method") == "sample" and "unit_mean" in result:
        return _Sample(result)
    nest = tuple(inputs.get("nest", ()))
    return _Components(result, _read_recipe(result), units=nest[:1])


def read_declaration(finding: Finding) -> Declaration:
    """Return what a finding would have declared, from its result."""
    result = finding.result
    if record(result, "inputs").get("method") == "sample":
        # A result that does not hold its rows is taken to have had plenty.
        row_count = result.sizes.get("unit", sys.maxsize)
        return sample_declaration(row_count, tests_units=False)
    variation = finding.variation(finding.numbers or {})
    if variation is None:
        return Declaration()
    return survey_declaration(result, variation)


@attrs.frozen(eq=False)
class _Sample(ReadBack):
    """A sample whose rows are the patches, read from a result that holds them."""

    def numbers_in(self, result: xr.Dataset) -> Numbers:
        return {"values": _by_variable(result.unit_mean, "unit"), "weights": result.weight.values}

    def variation(self, numbers: Numbers) -> SpatialVariation:
        names = _read_names(self.result)
        columns_were_listed = bool(record(self.result, "inputs").get("columns_listed"))
        table = pd.DataFrame(numbers["values"], columns=names)
        table[_WEIGHT_COLUMN] = numbers["weights"]
        columns = {}
        if columns_were_listed:
            columns = {name: name for name in names}
        return Sample(table, columns, weight=_WEIGHT_COLUMN, _complete=columns_were_listed)


@attrs.frozen(eq=False)
class _Components(ReadBack):
    """The components of a plain nest, read from a result."""

    recipe: Recipe

    def within(self, units: tuple[str, ...]) -> _Components:
        if not units:
            return self
        nest = tuple(record(self.result, "inputs").get("nest", ()))
        level = level_named(units[-1], nest)
        if not level:
            return self
        return attrs.evolve(self, units=nest[: nest.index(level) + 1])

    def numbers_in(self, result: xr.Dataset) -> Numbers:
        inputs = record(result, "inputs")
        if inputs.get("mixed"):
            raise InputError(
                "A mixed model cannot be read back from its result. In the estimator, write find, "
                "and return what the find of Components gives."
            )
        numbers = _read_natural_moments(result)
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


def _read_natural_moments(result: xr.Dataset) -> dict[str, Array]:
    """Return the ``mean`` and the ``covariance`` components, on the natural scale."""
    prefix = _natural_prefix(result)
    means = np.atleast_1d(result[f"{prefix}mean"].values)
    if f"{prefix}covariance" in result:
        covariance = result[f"{prefix}covariance"].transpose("level", ...).values
    else:
        variances = _by_variable(result[f"{prefix}variance"], "level")
        covariance = variances[:, :, None] * np.eye(means.size)
    return {"mean": means, "covariance": covariance}


def _natural_prefix(result: xr.Dataset) -> str:
    """Return the prefix on the names of the best natural-scale moments that a result holds."""
    if "corrected_mean" in result:
        return "corrected_"
    if "natural_mean" in result:
        return "natural_"
    inputs = record(result, "inputs")
    if _is_set_for_any(inputs.get("transform") or inputs.get("error")):
        raise InputError(
            "A components result on a transformed scale must also hold natural_mean and "
            "natural_variance, since the model works on the natural one."
        )
    return ""


def _is_set_for_any(setting: Any) -> bool:
    """Say whether a setting, which may be by name, applies to any variable."""
    if isinstance(setting, dict):
        return any(setting.values())
    return bool(setting)


def _by_variable(array: xr.DataArray, dimension: str) -> Array:
    """Shape an array as (dimension, variable), also where a lone variable has no dimension."""
    return array.transpose(dimension, ...).values.reshape(array.sizes[dimension], -1)


def _read_names(result: xr.Dataset) -> list[str]:
    """Return the names of a result's variables, or raise InputError if it does not give them."""
    if "variable" in result.dims:
        return list(map(str, result["variable"].values))
    columns = record(result, "inputs").get("columns", ())
    if len(columns) != 1:
        raise InputError("A components result must name its input, in a variable dimension.")
    return list(map(str, columns))


def _read_recipe(result: xr.Dataset) -> Recipe:
    inputs = record(result, "inputs")
    distribution = inputs.get("distribution")
    if isinstance(distribution, dict):
        distribution = {name: family_named(kind) for name, kind in distribution.items()}
    elif distribution not in (None, "empirical"):
        distribution = family_named(distribution)
    return Recipe(
        names=tuple(_read_names(result)),
        levels=tuple(map(str, result.level.values)),
        acts_at=inputs.get("acts_at"),
        distribution=distribution,
        measured=[(function, partner) for function, partner, _ in inputs.get("measured", ())],
    )
