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
from stt_core.toolkit.distributions import Array, with_distribution
from stt_core.toolkit.results import best_method
from stt_methods.dynamics.equilibria import equilibrium_effects
from stt_methods.dynamics.functions import equilibria
from stt_methods.dynamics.settings import Dynamics
from stt_registry import registry


def variables_by_term(result: xr.Dataset) -> dict[str, tuple[str, ...]]:
    """Return each term's variables: one for a variance, two for a covariance, or else none."""
    variables = {}
    for index, term in enumerate(result["term"].values.tolist()):
        pair = (result.first_variable.item(index), result.second_variable.item(index))
        variables[term] = tuple(name for name in dict.fromkeys(pair) if name)
    return variables


def rebuild_dynamics(terms: xr.Dataset) -> dict[str, xr.Dataset]:
    """Return the ``equilibria`` and each term's ``effects``, as far as they can be found.

    The model and the variation are made again from the result's record, and count only if they give
    the same terms. The closure is the default one.
    """
    model_record = record(terms, "model")
    has_formulas = all(process["formula"] for process in model_record["processes"])
    dynamics_keys = record(terms, "question_keys").get(Dynamics.heading, ())
    if "closure" in dynamics_keys or not model_record["time"] or not has_formulas:
        return {}

    parts = {}
    stored_contributions = _contributions(terms)
    with (
        warnings.catch_warnings(action="ignore", category=stt.ScaleTransitionWarning),
        contextlib.suppress(InputError),
    ):
        model = _rebuild_model(model_record)
        for variation in _possible_variations(terms):
            contributions = _contributions(stt.decompose(model, variation))
            if _agree(contributions, stored_contributions):
                regional = stt.RegionalModel(model, variation)
                parts["equilibria"] = equilibria(regional)
                parts["effects"] = equilibrium_effects(regional)
                break
    return parts


def _contributions(terms: xr.Dataset) -> Array:
    return terms["contribution"].sel(method=best_method(terms)).values


def _agree(rebuilt: Array, stored: Array) -> bool:
    """Say whether two sets of terms are the same, but for numerical error."""
    if rebuilt.shape != stored.shape:
        return False
    return np.allclose(rebuilt, stored, rtol=1e-6, atol=1e-9 * abs(rebuilt).max())


def _rebuild_model(model_record: dict[str, Any]) -> stt.LocalModel:
    formulas_by_output: dict[str, dict[str, str]] = {}
    for process in model_record["processes"]:
        formulas = formulas_by_output.setdefault(process["output"], {})
        formulas[process["name"]] = process["formula"]
    formulas_by_state = dict(zip(model_record["states"], formulas_by_output.values(), strict=True))
    parameters = {}
    for name, keys in model_record["parameters"].items():
        if keys["value"] is not None:
            parameters[name] = keys["value"]
    variables = {name: stt.Variable(**keys) for name, keys in model_record["variables"].items()}
    return stt.FormulaModel(
        formulas_by_state, parameters=parameters, variables=variables, time=model_record["time"]
    )


def _possible_variations(terms: xr.Dataset) -> Iterator[stt.SpatialVariation]:
    """Yield the moments with the distributions that the record names, and then without."""
    means = terms["mean"].to_series().to_dict()
    variables = variables_by_term(terms)
    second_moments = {variables[term]: value for term, value in terms.variation.to_series().items()}
    variances = {name: second_moments.get((name,), 0.0) for name in means}
    covariances = {names: value for names, value in second_moments.items() if len(names) == 2}
    moments = stt.Moments(means, variances, covariances)

    offered = registry().offered("variation")
    distributions: dict[str, Any] = {}
    for name, kind in _distribution_names(record(terms, "inputs")["variation"]).items():
        distributions[name] = offered.get(kind)
    if all(distributions.get(name) for name in means):
        yield with_distribution(moments, distributions)
    yield moments


def _distribution_names(variation_record: dict[str, Any]) -> dict[str, str]:
    """Return the name of each variable's distribution, from a record that may have parts."""
    kinds = {}
    if "name" in variation_record:
        kinds[variation_record["name"]] = str(variation_record.get("kind")).lower()
    for part in variation_record.get("parts", ()):
        kinds |= _distribution_names(part)
    return kinds
