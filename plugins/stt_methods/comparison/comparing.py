"""Systems side by side: their equilibria, their mechanisms and their own terms."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from stt_core import Check, InputError, make_result, record
from stt_core.toolkit.formulas import Role
from stt_core.toolkit.results import BOUNDS, attribute_lines, best_method, warnings_of
from stt_methods.comparison.equilibrium import compare_equilibria, describe_closures
from stt_methods.comparison.measures import measures_of
from stt_methods.comparison.rows import Results, Row, parts_to_compare, rows_of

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
_TEXT_VARIABLES = (
    "mean_field_stability",
    "regional_stability",
    "term_mechanism",
    "term_meaning",
    "term_caption",
)

# A term is only rounding if it is below all three of these.
_LEAST_SHARE_OF_TERMS = 1e-9
_LEAST_EQUILIBRIUM_CHANGE = 1e-7
_LEAST_QUADRATIC_SIZE = 1e-12

# A mechanism that is this many times the gross mean field shows the latter to be near 0.
_IMPLAUSIBLE_RELATIVE_SIZE = 10


def compare(
    results: Mapping[str, Results], *, roles: Mapping[str, Role] | None = None
) -> xr.Dataset:
    """Compare what variation does to each system's equilibrium, and by which mechanisms.

    Each group and each output of a model is its own row. No measure divides by the net mean field,
    which may be near 0.

    Args:
        results: By name, a decomposition, or all that a study or ``analyse`` gives. Those run with
            ``keep_draws`` give every measure an interval.
        roles: ``density``, ``environment`` or ``competition``, for variables whose models declare
            no role. The roles of a term's variables decide its mechanism.

    Returns:
        For each ``system``, its ``equilibrium_change``; for each ``mechanism``, its ``share`` of
        the terms and its ``relative_size``; and the like for each ``term``. Each measure's
        ``description`` attribute defines it.

    Examples:
        Logistic growth at a constant CV has its equilibrium at K/(1 + CV²).

        >>> import stt_core as stt
        >>> processes = {"births": "N", "deaths": "-N^2/100"}
        >>> model = stt.FormulaModel({"N": processes}, time="continuous")
        >>> even = stt.decompose(model, stt.Gamma("N", 50, cv=0.5))
        >>> clumped = stt.decompose(model, stt.Gamma("N", 50, cv=1))
        >>> comparison = stt.compare({"even": even, "clumped": clumped})
        >>> comparison.equilibrium_change.values.round(2).tolist()
        [-0.2, -0.5]
    """
    if not results:
        raise InputError("Give at least one system or result to compare.")
    roles = roles or {}
    rows = []
    measures_by_row = []
    warnings: list[str] = []
    citations: list[str] = []
    for name, source in results.items():
        parts = parts_to_compare(name, source)
        limitations = []
        for row in rows_of(name, parts):
            if row.terms.contribution.isnull().any():
                warnings.append(f"{row.name} is left out, since its terms are undetermined.")
                continue
            equilibria, equilibrium_warnings = compare_equilibria(row)
            measures = _without_negligible_terms(xr.merge([equilibria, measures_of(row, roles)]))
            rows.append(row)
            measures_by_row.append(measures)
            limitations += _limitations(row, measures, parts)
            warnings += [f"{row.name}: {warning}" for warning in equilibrium_warnings]
        for check in _relevant_warnings(parts):
            warnings.append(check.reworded(f"{name}: {check}"))
        warnings += [f"{name}: {limitation}" for limitation in limitations]
        citations += attribute_lines(parts["result"], "citations")
    if not rows:
        reasons = " ".join(warnings)
        raise InputError(f"There is nothing to compare. {reasons}")
    return make_result(
        "comparison",
        _stack_rows(rows, measures_by_row),
        inputs={"roles": roles},
        citations=citations,
        warnings=list(dict.fromkeys(warnings)),
    )


def _without_negligible_terms(measures: xr.Dataset) -> xr.Dataset:
    """Leave out the terms that are 0, or only rounding."""
    sizes = np.abs(measures.term_contribution)
    contributes = sizes > _LEAST_SHARE_OF_TERMS * sizes.sum()
    moves_equilibrium = np.abs(measures.term_equilibrium_change) > _LEAST_EQUILIBRIUM_CHANGE
    has_quadratic = np.abs(measures.term_curvature * measures.term_cv2) > _LEAST_QUADRATIC_SIZE
    return measures.isel(term=np.flatnonzero(contributes | moves_equilibrium | has_quadratic))


def _stack_rows(rows: list[Row], measures_by_row: list[xr.Dataset]) -> xr.Dataset:
    """Join the rows' measures along ``system``, with every term that any of them has."""
    names = [row.name for row in rows]
    if len(set(names)) < len(names):
        repeated = max(names, key=names.count)
        raise InputError(f"Two rows would be called {repeated!r}. Rename one.")
    all_terms: list[str] = []
    for measures in measures_by_row:
        all_terms += measures.term.values.tolist()
    terms = np.array(list(dict.fromkeys(all_terms)), str)
    blanks = dict.fromkeys(_TEXT_VARIABLES, "")
    aligned = [measures.reindex(term=terms, fill_value=blanks) for measures in measures_by_row]
    dataset = xr.concat(aligned, "system", data_vars="all")

    labels = {
        "system": names,
        "standing": [row.terms.attrs.get("standing", "") for row in rows],
        "method": [best_method(row.terms) for row in rows],
        "state": [row.state for row in rows],
        "closure": [describe_closures(row) for row in rows],
    }
    coords: dict[str, Any] = {}
    for name, texts in labels.items():
        coords[name] = ("system", np.array(texts, dtype=str))
    for name in _TEXT_VARIABLES:
        coords[name] = dataset[name].astype(str)
    dataset = dataset.assign_coords(coords)

    has_intervals = (
        dataset.term_contribution_interval.notnull().any()
        or dataset.equilibrium_change_interval.notnull().any()
    )
    if has_intervals:
        levels = [row.level for row in rows]
        dataset = dataset.assign_coords(bound=BOUNDS, level=("system", levels))
    else:
        dataset = dataset.drop_dims("bound")
    for name, meaning in MEANINGS.items():
        dataset[name].attrs["description"] = meaning
    return dataset


def _relevant_warnings(parts: Mapping[str, xr.Dataset]) -> list[Check]:
    """Return a source's warnings, but for those about its keys, or about what is not compared."""
    relevant = []
    for part in parts.values():
        for warning in warnings_of(part):
            if "key" in warning.about or warning.about.get("quotes") == "exists_share":
                continue
            if best_method(part) != "quadratic" and warning.topic == "Approximation":
                continue
            relevant.append(warning)
    return relevant


def _limitations(row: Row, measures: xr.Dataset, parts: Mapping[str, xr.Dataset]) -> list[str]:
    """Say what the row lacks, and how to get it."""
    limitations = []
    largest_size = np.abs(measures.relative_size).max()  # It is NaN if the divisor is exactly 0.
    if not largest_size < _IMPLAUSIBLE_RELATIVE_SIZE:
        limitations.append(
            "The gross mean field is near 0, so the sizes that are relative to it mean little. "
            "Write the gains and the losses as separate processes."
        )
    if row.equilibria is None and record(row.terms, "model")["time"]:
        limitations.append(
            "Its equilibrium cannot be found from its terms alone. Compare its study file, or the "
            "folder from a run with [dynamics]."
        )
    has_intervals = not np.isnan(row.level)
    has_all_draws = "gross_mean_field_draws" in row.terms
    has_rebuilt_equilibria = row.equilibria is not None and "equilibria" not in parts
    if has_intervals and not has_all_draws:
        limitations.append(
            "It was saved without all its draws, so only some measures have intervals. For the "
            "rest, compare its study file, or run that with keep_draws = true in [averaging]."
        )
    elif has_all_draws and has_rebuilt_equilibria:
        limitations.append("Its equilibrium has no interval. For one, compare its study file.")
    return limitations
