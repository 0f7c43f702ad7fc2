"""Each term and each mechanism of one row, in measures that have no units."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
import xarray as xr

from stt_core import InputError, Variable, record
from stt_core.toolkit.distributions import Array
from stt_core.toolkit.formatting import format_setting
from stt_core.toolkit.formulas import Role
from stt_core.toolkit.results import MECHANISMS, best_method, mechanism_name
from stt_methods.comparison.rebuilding import variables_by_term
from stt_methods.comparison.rows import Row, estimate_of

_MEASURES_OF_TERMS = ("term_contribution", "term_relative_size", "term_curvature", "term_cv2")
_NO_TERM = -1


class _Decomposition(NamedTuple):
    """The variables of a decomposition that the measures are made from.

    Any candidates and draws run along the first axes, and terms or variables along the last.
    """

    contribution: Array
    gross_mean_field: Array
    nonlinearity: Array
    variation: Array
    mean: Array


def measures_of(row: Row, roles: Mapping[str, Role]) -> xr.Dataset:
    """Work each measure out at the estimates, and in the same way on any draws."""
    result = row.terms
    variables = variables_by_term(result)
    terms = result.term.values.tolist()
    mechanisms = _mechanisms(row, roles)
    is_member = np.equal.outer(mechanisms, MECHANISMS)
    variable_pairs = _variable_pairs(result)

    estimates = [estimate_of(result, name) for name in _Decomposition._fields]
    at_estimates = _Decomposition._make(estimate.value for estimate in estimates)
    at_draws = _Decomposition._make(estimate.draws for estimate in estimates)
    largest_terms = _largest_quadratic_terms(at_estimates, is_member)
    measures = _compute_measures(at_estimates, is_member, variable_pairs, largest_terms)
    draws = _compute_measures(at_draws, is_member, variable_pairs, largest_terms)

    dataset = xr.Dataset(coords={"mechanism": list(MECHANISMS), "term": terms})
    for name, values in measures.items():
        dim = "term" if name in _MEASURES_OF_TERMS else "mechanism"
        dataset[name] = (dim, values)
        dataset[f"{name}_interval"] = ((dim, "bound"), row.interval(draws[name]))
    if "contribution_interval" in result:
        stored = result.contribution_interval.sel(method=best_method(result))
        dataset["term_contribution_interval"] = (("term", "bound"), stored.values)
    best_candidate_shares = draws["share"][0]
    return dataset.assign(
        leading_probability=("mechanism", _leading_probability(best_candidate_shares)),
        term_mechanism=("term", mechanisms),
        term_meaning=("term", [_term_in_words(result, term, variables[term]) for term in terms]),
        term_caption=("term", [_term_caption(result, term, variables[term]) for term in terms]),
    )


def _variable_pairs(result: xr.Dataset) -> Array:
    """Return the positions (term, 2) of each term's variables. A variance has its own twice."""
    names = result["variable"].values.tolist()
    pairs = []
    for variables in variables_by_term(result).values():
        if variables:
            pairs.append([names.index(variables[0]), names.index(variables[-1])])
        else:
            pairs.append([0, 0])  # Any will do for a higher-order term.
    return np.array(pairs)


def _largest_quadratic_terms(decomposition: _Decomposition, is_member: Array) -> Array:
    """Return the position of each mechanism's largest quadratic term, or ``_NO_TERM``."""
    sizes = np.abs(decomposition.nonlinearity * decomposition.variation)
    sizes_by_mechanism = sizes[:, None] * is_member
    has_term = sizes_by_mechanism.max(axis=0) > 0
    return np.where(has_term, sizes_by_mechanism.argmax(axis=0), _NO_TERM)


def _leading_probability(shares: Array) -> Array:
    """Return how often each mechanism has the largest of the ``shares`` (draw, mechanism)."""
    usable_shares = shares[shares.sum(axis=1) > 0]
    lead_counts = np.bincount(usable_shares.argmax(axis=1), minlength=len(MECHANISMS))
    return lead_counts / (len(usable_shares) or np.nan)


@np.errstate(all="ignore")
def _compute_measures(
    decomposition: _Decomposition, is_member: Array, variable_pairs: Array, largest_terms: Array
) -> dict[str, Array]:
    """Return each measure, with mechanisms or terms along the last axis.

    Args:
        decomposition: The estimates, or their draws.
        is_member: Whether each term belongs to each mechanism, as (term, mechanism).
        variable_pairs: The positions (term, 2) of each term's variables.
        largest_terms: The position of each mechanism's largest quadratic term, or ``_NO_TERM``.
    """
    contribution, gross_mean_field, nonlinearity, variation, means = decomposition

    def sum_by_mechanism(values: Array) -> Array:
        # A rival candidate has NaN for a term that it lacks.
        totals = np.nansum(np.where(is_member, values[..., None], 0), axis=-2)
        has_no_terms = np.isnan(values).all(axis=-1, keepdims=True)
        return np.where(has_no_terms, np.nan, totals)

    def of_largest_term(values: Array) -> Array:
        return np.where(largest_terms == _NO_TERM, np.nan, values[..., largest_terms])

    gross_mean_field = np.where(gross_mean_field == 0, np.nan, gross_mean_field)[..., None]
    both_means = np.abs(means[..., variable_pairs].prod(axis=-1))
    both_means = np.where((both_means == 0) | (variation == 0), np.nan, both_means)
    curvature = nonlinearity * both_means / gross_mean_field
    cv2 = variation / both_means
    absolute_terms = sum_by_mechanism(np.abs(contribution))
    absolute_total = absolute_terms.sum(axis=-1, keepdims=True)
    return {
        "share": absolute_terms / np.where(absolute_total == 0, 1, absolute_total),
        "relative_size": sum_by_mechanism(contribution) / gross_mean_field,
        "curvature_cv2": sum_by_mechanism(nonlinearity * variation) / gross_mean_field,
        "curvature": of_largest_term(curvature),
        "cv2": of_largest_term(cv2),
        "term_contribution": contribution,
        "term_relative_size": contribution / gross_mean_field,
        "term_curvature": curvature,
        "term_cv2": cv2,
    }


def _mechanisms(row: Row, roles: Mapping[str, Role]) -> list[str]:
    """Return each term's mechanism. A role that the model declares overrides one in ``roles``."""
    known_roles = {name: Variable(role=role).role for name, role in roles.items()}
    for name, role in record(row.terms, "model")["roles"].items():
        if role:
            known_roles[name] = role

    term_variables = variables_by_term(row.terms).values()
    without_role: set[str] = set()
    for variables in term_variables:
        without_role.update(name for name in variables if name not in known_roles)
    if without_role:
        name = min(without_role)
        example = format_setting("roles", {name: "density"})
        raise InputError(
            f"{row.name}: {name} has no role, so its terms have no mechanism. Give one, as in "
            f"{example} (or environment, or competition)."
        )

    mechanisms = []
    for variables in term_variables:
        mechanisms.append(mechanism_name([known_roles[name] for name in variables]))
    return mechanisms


def _process_of(result: xr.Dataset, term: str) -> str:
    return str(result.process.sel(term=term).item())


def _term_caption(result: xr.Dataset, term: str, variables: Sequence[str]) -> str:
    """Name a term for a figure. The process is left out if it is the whole model."""
    if not variables:
        moment = "higher-order"
    elif len(variables) == 1:
        moment = f"Var({variables[0]})"
    else:
        moment = f"Cov({variables[0]},{variables[1]})"
    process = _process_of(result, term)
    if process == "total":
        return moment
    return f"{process}: {moment}"


def _term_in_words(result: xr.Dataset, term: str, variables: Sequence[str]) -> str:
    """Name a term by the system's own process, and its own descriptions of the variables."""
    model = record(result, "model")
    declared = model["parameters"] | model["variables"]
    descriptions = {name: keys["description"] for name, keys in declared.items()}
    names = []
    for variable in variables:
        description = descriptions.get(variable)
        is_unique = list(descriptions.values()).count(description) == 1
        names.append(description if description and is_unique else variable)

    if not names:
        moment = "the higher-order term"
    elif len(names) == 1:
        moment = f"the variance of {names[0]}"
    else:
        moment = f"the covariance of {names[0]} and {names[1]}"
    process = _process_of(result, term)
    if process == "total":
        return moment
    return f"{moment} in {process}"
