"""The equilibria behind a bare decomposition, where its record is enough to give them."""

from __future__ import annotations

import contextlib
import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np
import xarray as xr

import stt_core as stt
from stt_core import InputError, record
from stt_core.toolkit.distributions import with_distribution
from stt_core.toolkit.results import best_method
from stt_methods.dynamics.equilibria import equilibrium_effects
from stt_methods.dynamics.functions import equilibria
from stt_methods.dynamics.settings import Dynamics
from stt_registry import registry


def variables_by_term(result: xr.Dataset) -> dict[str, tuple[str, ...]]:
    """Give each term's variables: one for a variance, two for a covariance, and otherwise none."""
    variables = {}
    for index, term in enumerate(result["term"].values.tolist()):
        pair = (result.first_variable.item(index), result.second_variable.item(index))
        variables[term] = tuple(name for name in dict.fromkeys(pair) if name)
    return variables


def dynamics_of(terms: xr.Dataset) -> dict[str, xr.Dataset]:
    """Give the equilibria and each term's effect, under the default closure; or else nothing.

    The model and the variation are made again, and count only if they give the same terms.
    """
    model = record(terms, "model")
    found = {}
    is_written = all(process["formula"] for process in model["processes"])
    states_closure = "closure" in record(terms, "question_keys").get(Dynamics.heading, ())
    if states_closure or not (model["time"] and is_written):
        return {}
    expected = terms.contribution.sel(method=best_method(terms)).values
    quiet = warnings.catch_warnings(action="ignore", category=stt.ScaleTransitionWarning)
    with quiet, contextlib.suppress(InputError):
        local = _model(model)
        for variation in _variations(terms):
            again = stt.decompose(local, variation)
            own = again.contribution.sel(method=best_method(again)).values
            if own.shape == expected.shape and np.allclose(
                own, expected, 1e-6, 1e-9 * abs(own).max()
            ):
                regional = stt.RegionalModel(local, variation)
                found["equilibria"] = equilibria(regional)
                found["effects"] = equilibrium_effects(regional)
                break
    return found


def _model(model: dict[str, Any]) -> stt.LocalModel:
    outputs = dict.fromkeys(process["output"] for process in model["processes"])
    formulas = {
        state: {
            one["name"]: one["formula"] for one in model["processes"] if one["output"] == output
        }
        for state, output in zip(model["states"], outputs, strict=True)
    }
    values = {k: v["value"] for k, v in model["parameters"].items() if v["value"] is not None}
    variables = {name: stt.Variable(**keys) for name, keys in model["variables"].items()}
    return stt.FormulaModel(formulas, parameters=values, variables=variables, time=model["time"])


def _variations(terms: xr.Dataset) -> Iterator[stt.SpatialVariation]:
    """Give the moments with the distributions that the record names, and then without."""
    means = terms["mean"].to_series().to_dict()
    variables = variables_by_term(terms)
    spread = {variables[k]: v for k, v in terms.variation.to_series().items()}
    variances = {name: spread.get((name,), 0.0) for name in means}
    moments = stt.Moments(means, variances, {k: v for k, v in spread.items() if k[1:]})
    offered = registry().offered("variation")
    kinds: dict[str, Any] = {
        name: offered.get(kind) for name, kind in _kinds(record(terms, "inputs")["variation"])
    }
    if all(kinds.get(name) for name in means):
        yield with_distribution(moments, kinds)
    yield moments


def _kinds(described: dict[str, Any]) -> Iterator[tuple[str, str]]:
    if "name" in described:
        yield described["name"], str(described.get("kind")).lower()
    for part in described.get("parts", ()):
        yield from _kinds(part)
