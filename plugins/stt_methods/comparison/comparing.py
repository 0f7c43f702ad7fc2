"""Systems side by side: their equilibria, their mechanisms and their own terms."""

from __future__ import annotations

from collections.abc import Iterator, Mapping

import numpy as np
import xarray as xr

from stt_core import Check, InputError, make_result, record
from stt_core.toolkit.formulas import Role
from stt_core.toolkit.results import BOUNDS, attribute_lines, best_method, warnings_of
from stt_methods.comparison.equilibrium import closure_of, equilibrium_of
from stt_methods.comparison.measures import measures_of
from stt_methods.comparison.rows import Results, Row, parts_in, rows_of

MEANINGS = {
    "equilibrium_change": "the regional equilibrium over the mean field's, less 1",
    "share": "the mechanism's absolute terms, as a share of all the system's absolute terms",
    "leading_probability": "the share of the draws in which the mechanism has the largest share",
    "relative_size": "the mechanism's terms with their signs, over the gross mean field (the sum "
    "of the processes' absolute mean-field values)",
    "curvature_cv2": "dimensionless curvature × CV², summed over the mechanism's terms; this is "
    "the quadratic form of relative_size",
    "curvature": "for the mechanism's largest quadratic term: nonlinearity × the two means, over "
    "the gross mean field",
    "cv2": "for that same term: the variance or covariance, over the product of the two means",
    "term_contribution": "the term, in its model's own units",
    "term_equilibrium_change": "equilibrium_change with this term alone; these do not add up",
    "term_relative_size": "the term, over the gross mean field",
    "term_curvature": "its nonlinearity × the two means, over the gross mean field",
    "term_cv2": "its variance or covariance, over the product of the two means",
}
_WORDS = (
    "mean_field_stability",
    "regional_stability",
    "term_mechanism",
    "term_meaning",
    "term_caption",
)


def compare(
    results: Mapping[str, Results], *, roles: Mapping[str, Role] | None = None
) -> xr.Dataset:
    """Compare what variation does to each system's equilibrium, and by which mechanisms.

    Each group and each output of a model is its own row. No measure divides by the net mean field,
    which may be near 0.

    Args:
        results: By name, a decomposition, or all that a study or ``analyse`` gives. Those run with
            ``keep_draws`` give every measure an interval.
        roles: For variables whose models declare none.
    """
    if not results:
        raise InputError("Give at least one system or result to compare.")
    rows = list[Row]()
    found = list[xr.Dataset]()
    notes = list[str]()
    citations = list[str]()
    for name, source in results.items():
        parts = parts_in(name, source)
        said = list[str]()
        for row in rows_of(name, parts):
            if row.terms.contribution.isnull().any():
                notes.append(f"{row.name} is left out, since its terms are undetermined.")
                continue
            equilibrium, doubts = equilibrium_of(row)
            rows.append(row)
            own = _acting(xr.merge([equilibrium, measures_of(row, roles or {})]))
            found.append(own)
            said += _limits(row, own, parts)
            notes += [f"{row.name}: {doubt}" for doubt in doubts]
        notes += [one.reworded(f"{name}: {one}") for one in _bearing(parts)]
        notes += [f"{name}: {one}" for one in said]
        citations += attribute_lines(parts["result"], "citations")
    if not rows:
        raise InputError(f"There is nothing to compare. {' '.join(notes)}")
    dataset = _stacked(rows, found)
    notes = list(dict.fromkeys(notes))
    inputs = {"roles": roles or {}}
    return make_result("comparison", dataset, inputs=inputs, citations=citations, warnings=notes)


def _acting(row: xr.Dataset) -> xr.Dataset:
    """Leave out the terms that are 0, or only rounding."""
    sizes = np.abs(row.term_contribution)
    is_felt = (sizes > 1e-9 * sizes.sum()) | (np.abs(row.term_equilibrium_change) > 1e-7)
    return row.isel(
        term=np.flatnonzero(is_felt | (np.abs(row.term_curvature * row.term_cv2) > 1e-12))
    )


def _stacked(rows: list[Row], found: list[xr.Dataset]) -> xr.Dataset:
    names = [row.name for row in rows]
    if len(set(names)) < len(names):
        raise InputError(f"Two rows would be called {max(names, key=names.count)!r}. Rename one.")
    terms = np.array(list(dict.fromkeys(one for row in found for one in row.term.values)), str)
    found = [row.reindex(term=terms, fill_value=dict.fromkeys(_WORDS, "")) for row in found]
    dataset = xr.concat(found, "system", data_vars="all")
    labels = {
        "system": names,
        "standing": [row.terms.attrs.get("standing", "") for row in rows],
        "method": [best_method(row.terms) for row in rows],
        "state": [row.state for row in rows],
        "closure": list(map(closure_of, rows)),
    }
    dataset = dataset.assign_coords(
        {name: ("system", np.array(own, dtype=str)) for name, own in labels.items()}
        | {name: dataset[name].astype(str) for name in _WORDS}
    )
    if (
        dataset.term_contribution_interval.isnull().all()
        and dataset.equilibrium_change_interval.isnull().all()
    ):
        dataset = dataset.drop_dims("bound")
    else:
        levels = [row.level for row in rows]
        dataset = dataset.assign_coords(bound=BOUNDS, level=("system", levels))
    for name, meaning in MEANINGS.items():
        dataset[name].attrs["description"] = meaning
    return dataset


def _bearing(parts: Mapping[str, xr.Dataset]) -> Iterator[Check]:
    """Give a source's warnings, but for those about its keys, or about what is not compared."""
    for part in parts.values():
        for warning in warnings_of(part):
            is_of_quadratic = warning.topic == "Approximation"
            is_idle = "key" in warning.about or warning.about.get("quotes") == "exists_share"
            if not is_idle and (best_method(part) == "quadratic" or not is_of_quadratic):
                yield warning


def _limits(row: Row, found: xr.Dataset, parts: Mapping[str, xr.Dataset]) -> Iterator[str]:
    """Say what the row lacks, and how to get it."""
    if not np.abs(found.relative_size).max() < 10:
        yield (
            "The gross mean field is near 0, so the sizes that are relative to it mean little. "
            "Write the gains and the losses as separate processes."
        )
    if row.equilibria is None and record(row.terms, "model")["time"]:
        yield (
            "Its equilibrium cannot be found from its terms alone. Compare its study file, or the "
            "folder from a run with [dynamics]."
        )
    is_drawn = "gross_mean_field_draws" in row.terms
    if not np.isnan(row.level) and not is_drawn:
        yield (
            "It was saved without all its draws, so only some measures have intervals. For the "
            "rest, compare its study file, or run that with keep_draws = true in [averaging]."
        )
    elif is_drawn and row.equilibria is not None and "equilibria" not in parts:
        yield "Its equilibrium has no interval. For one, compare its study file."
