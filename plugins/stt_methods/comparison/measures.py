"""Each term and each mechanism of one row, in measures that have no units."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import numpy as np
import xarray as xr

from stt_core import InputError, Variable, record
from stt_core.toolkit.distributions import Array
from stt_core.toolkit.formatting import format_setting
from stt_core.toolkit.formulas import Role
from stt_core.toolkit.results import MECHANISMS, best_method, mechanism_name
from stt_methods.comparison.rebuilding import variables_by_term
from stt_methods.comparison.rows import Row, values_of

_INPUTS = ("contribution", "gross_mean_field", "nonlinearity", "variation", "mean")
_BY_TERM = ("term_contribution", "term_relative_size", "term_curvature", "term_cv2")


def measures_of(row: Row, roles: Mapping[str, Role]) -> xr.Dataset:
    """Work each measure out at the estimates, and in the same way on any draws."""
    terms = row.terms
    names = row.terms.term.values.tolist()
    mechanisms = _mechanisms(row, roles)
    members = np.equal.outer(mechanisms, MECHANISMS)
    listed = terms["variable"].values.tolist()
    variables = variables_by_term(terms)
    pairs = []
    for name in names:
        pair = variables[name] or listed[:1]  # Any will do for a higher-order term.
        pairs.append([listed.index(pair[0]), listed.index(pair[-1])])
    estimates, draws = zip(*(values_of(terms, name) for name in _INPUTS), strict=True)
    quadratic = np.abs(estimates[2] * estimates[3])[:, None] * members
    largest = np.where(quadratic.max(axis=0) > 0, quadratic.argmax(axis=0), -1)
    found, drawn = (_measures(own, members, np.array(pairs), largest) for own in (estimates, draws))

    dataset = xr.Dataset(coords={"mechanism": list(MECHANISMS), "term": names})
    for name, values in found.items():
        dim = "term" if name in _BY_TERM else "mechanism"
        dataset[name] = dim, values
        dataset[f"{name}_interval"] = (dim, "bound"), row.interval(drawn[name])
    if "contribution_interval" in terms:
        stored = terms.contribution_interval.sel(method=best_method(terms))
        dataset["term_contribution_interval"] = ("term", "bound"), stored.values
    shares = drawn["share"][0][drawn["share"][0].sum(axis=1) > 0]
    leads = np.bincount(shares.argmax(axis=1), minlength=len(MECHANISMS))
    return dataset.assign(
        leading_probability=("mechanism", leads / (len(shares) or np.nan)),
        term_mechanism=("term", mechanisms),
        term_meaning=("term", [_in_words(terms, name, variables[name]) for name in names]),
        term_caption=("term", [_caption(terms, name, variables[name]) for name in names]),
    )


@np.errstate(all="ignore")
def _measures(
    given: Sequence[Array], members: Array, pairs: Array, largest: Array
) -> dict[str, Array]:
    """Any candidates and draws run along the first axes, and terms or variables along the last.

    Args:
        members: Whether each term belongs to each mechanism.
        pairs: The positions (term, 2) of each term's variables.
        largest: Each mechanism's largest quadratic term, or -1.
    """
    terms, gross, nonlinearity, variation, means = given

    def summed(values: Array) -> Array:
        """A rival candidate has NaN for a term that it lacks."""
        totals = np.nansum(np.where(members, values[..., None], 0), axis=-2)
        return np.where(np.isnan(values).all(axis=-1, keepdims=True), np.nan, totals)

    gross = np.where(gross == 0, np.nan, gross)[..., None]
    sizes = np.abs(means[..., pairs].prod(axis=-1))
    sizes = np.where((sizes == 0) | (variation == 0), np.nan, sizes)
    curvature = nonlinearity * sizes / gross
    cv2 = variation / sizes
    absolute = summed(np.abs(terms))
    whole = absolute.sum(axis=-1, keepdims=True)
    return {
        "share": absolute / np.where(whole == 0, 1, whole),
        "relative_size": summed(terms) / gross,
        "curvature_cv2": summed(nonlinearity * variation) / gross,
        "curvature": np.where(largest < 0, np.nan, curvature[..., largest]),
        "cv2": np.where(largest < 0, np.nan, cv2[..., largest]),
        "term_contribution": terms,
        "term_relative_size": terms / gross,
        "term_curvature": curvature,
        "term_cv2": cv2,
    }


def _mechanisms(row: Row, roles: Mapping[str, Role]) -> list[str]:
    declared = {name: role for name, role in record(row.terms, "model")["roles"].items() if role}
    known = {**{name: Variable(role=role).role for name, role in roles.items()}, **declared}
    each = variables_by_term(row.terms).values()
    lacking = {name for names in each for name in names} - set(known)
    if lacking:
        raise InputError(
            f"{row.name}: {min(lacking)} has no role, so its terms have no mechanism. Give one, as "
            f"in {format_setting('roles', {min(lacking): 'density'})} (or environment, or "
            "competition)."
        )
    return [mechanism_name([known[name] for name in names]) for names in each]


def _caption(terms: xr.Dataset, term: str, variables: Sequence[str]) -> str:
    """Name a term in a figure. A process that is the whole model goes without saying."""
    listed = ",".join(variables)
    moment = ["higher-order", f"Var({listed})", f"Cov({listed})"][len(variables)]
    process = str(terms.process.sel(term=term).item())
    if process == "total":
        return moment
    return f"{process}: {moment}"


def _in_words(terms: xr.Dataset, term: str, variables: Sequence[str]) -> str:
    """Name a term by the system's own process and variables."""
    model = record(terms, "model")
    declared = model["parameters"] | model["variables"]
    described = {name: keys["description"] for name, keys in declared.items()}
    unique = {k: text for k, text in described.items() if [*described.values()].count(text) == 1}
    names = [unique.get(name) or name for name in variables]
    what = ["the higher-order term", "the variance of ", "the covariance of "][len(names)]
    process = str(terms.process.sel(term=term).item())
    return what + " and ".join(names) + (f" in {process}" if process != "total" else "")
