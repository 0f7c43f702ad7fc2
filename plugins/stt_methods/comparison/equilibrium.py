"""What variation does to one row's equilibrium, in all and term by term."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from stt_core import record
from stt_core.toolkit.distributions import Array
from stt_core.toolkit.results import best_method
from stt_methods.comparison.rebuilding import variables_by_term
from stt_methods.comparison.rows import Row, estimate_of

_MEAN_FIELD = "mean-field"
_SAME_ROOT_TOLERANCE = 1e-6  # The relative difference within which two densities are the same.
_LEAST_SHARE_OF_DRAWS = 0.95  # An equilibrium that exists in fewer of the draws gets a warning.


class _MainRoots(NamedTuple):
    """The positions of the two equilibria that are compared. A model that has none has None.

    Attributes:
        is_moved: Whether the regional equilibrium is the mean field's, moved by the variation.
    """

    mean_field: int | None
    regional: int | None
    is_moved: bool


def compare_equilibria(row: Row) -> tuple[xr.Dataset, list[str]]:
    """Compare the mean field's main equilibrium with the regional one.

    Returns:
        The two equilibria and the changes, with NaN for what cannot be found; and any warnings.
    """
    terms = row.terms.term.values.tolist()
    comparison = _blank_comparison(terms)
    equilibria = row.equilibria
    if equilibria is None or equilibria.sizes["root"] == 0:
        return comparison, []

    regional_method = best_method(equilibria)
    roots = _main_roots(equilibria, regional_method)
    densities = {}
    warnings = []
    for side, method, root in (
        ("mean_field", _MEAN_FIELD, roots.mean_field),
        ("regional", regional_method, roots.regional),
    ):
        if root is None:
            continue
        density = estimate_of(equilibria, "density", method=method, root=root, state=row.state)
        is_stable = equilibria.stable.sel(method=method).values[root]
        densities[side] = density
        comparison[f"{side}_equilibrium"] = float(density.value)
        comparison[f"{side}_stability"] = "stable" if is_stable else "unstable"
        warnings += _warnings_about_root(equilibria, method, root)
    if roots.mean_field is None or roots.regional is None:
        return comparison, warnings

    baseline = float(densities["mean_field"].value)
    regional = comparison.regional_equilibrium.values
    comparison["equilibrium_change"] = _relative_change(regional, baseline)
    if roots.is_moved and "relative_change_interval" in equilibria:
        interval = estimate_of(
            equilibria, "relative_change_interval", root=roots.regional, state=row.state
        ).value
    else:
        draws = _relative_change(densities["regional"].draws, densities["mean_field"].draws)
        interval = row.interval(draws)
    comparison["equilibrium_change_interval"] = ("bound", interval)
    return comparison.assign(_changes_by_term(row, terms, baseline)), warnings


def _blank_comparison(terms: list[str]) -> xr.Dataset:
    term_count = len(terms)
    variables = {
        "mean_field_equilibrium": np.nan,
        "regional_equilibrium": np.nan,
        "mean_field_stability": "",
        "regional_stability": "",
        "equilibrium_change": np.nan,
        "equilibrium_change_interval": ("bound", np.full(2, np.nan)),
        "term_equilibrium_change": ("term", np.full(term_count, np.nan)),
        "term_equilibrium_change_interval": (("term", "bound"), np.full((term_count, 2), np.nan)),
    }
    return xr.Dataset(variables, {"term": terms})


def _warnings_about_root(equilibria: xr.Dataset, method: str, root: int) -> list[str]:
    """Warn if an equilibrium is missing from many draws, or is one of several stable ones."""
    warnings = []
    if "exists_share" in equilibria:
        share = estimate_of(equilibria, "exists_share", method=method, root=root).value
        if share < _LEAST_SHARE_OF_DRAWS:
            warnings.append(
                f"Its {method} equilibrium exists in only {share:.0%} of the draws. The intervals "
                "are for those alone."
            )
    is_stable = equilibria.stable.sel(method=method).values
    has_every_state = _by_root(equilibria, "density", method).all(axis=1)
    stable_count = (is_stable & has_every_state).sum()
    if stable_count > 1:
        warnings.append(
            f"Its {method} model has {stable_count} stable equilibria, and one is compared."
        )
    return warnings


@np.errstate(all="ignore")
def _relative_change(after: Any, before: Any) -> Array:
    """Return after/before - 1. It is NaN for a state that the mean field lacks."""
    change = np.divide(after, before) - 1
    return np.asarray(np.where(np.asarray(before) == 0, np.nan, change))


def _by_root(equilibria: xr.Dataset, name: str, method: str) -> Array:
    """Return one method's values of a variable, as (root, state)."""
    return equilibria[name].sel(method=method).values.reshape(equilibria.sizes["root"], -1)


def _states_present(equilibria: xr.Dataset, method: str) -> Any:
    """Count the states that are not 0 at each root. A root that this method lacks has -1."""
    densities = _by_root(equilibria, "density", method)
    return np.where(np.isnan(densities).any(axis=1), -1, (densities != 0).sum(axis=1))


def _main_root(equilibria: xr.Dataset, method: str) -> int | None:
    """Return the root that has most states present, and then is stable, and then is the largest.

    Each term's effect is measured at the root that the same rule picks.
    """
    states_present = _states_present(equilibria, method)
    if states_present.max() < 0:
        return None
    total_density = _by_root(equilibria, "density", method).sum(axis=1)
    is_stable = equilibria.stable.sel(method=method).values
    order = np.lexsort([total_density, is_stable, states_present])  # The last key counts most.
    return int(order[-1])


def _main_roots(equilibria: xr.Dataset, method: str) -> _MainRoots:
    """Choose the mean field's main root, and the regional root to compare it with.

    That is the root that it moves to, unless another has more states present.
    """
    mean_field_root = _main_root(equilibria, _MEAN_FIELD)
    regional_root = _main_root(equilibria, method)
    if mean_field_root is None or regional_root is None or "change" not in equilibria:
        return _MainRoots(mean_field_root, regional_root, is_moved=False)

    origins = _by_root(equilibria, "density", method) - _by_root(equilibria, "change", method)
    mean_field = _by_root(equilibria, "density", _MEAN_FIELD)[mean_field_root]
    is_successor = np.isclose(origins, mean_field, rtol=_SAME_ROOT_TOLERANCE, atol=0).all(axis=1)
    states_present = _states_present(equilibria, method)
    is_successor &= states_present == states_present.max()
    if not is_successor.any():
        return _MainRoots(mean_field_root, regional_root, is_moved=False)
    if not is_successor[regional_root]:
        regional_root = int(is_successor.argmax())
    return _MainRoots(mean_field_root, regional_root, is_moved=True)


def _changes_by_term(row: Row, terms: list[str], baseline: float) -> dict[str, Any]:
    """Return the change with each term alone, if the row's effects are for the same equilibrium."""
    effects = row.effects
    if effects is None:
        return {}
    effects_baseline = estimate_of(effects, "mean_field", state=row.state).value
    if not np.isclose(effects_baseline, baseline, rtol=_SAME_ROOT_TOLERANCE, atol=0):
        return {}
    effect = estimate_of(effects, "effect", state=row.state).value
    relative_effect = effect / (baseline or np.nan)
    effect_intervals = np.full((len(effect), 2), np.nan)
    if "relative_effect_interval" in effects:
        effect_intervals = estimate_of(effects, "relative_effect_interval", state=row.state).value

    row_variables = variables_by_term(row.terms)
    effect_variables = variables_by_term(effects)
    changes = np.full(len(terms), np.nan)
    intervals = np.full((len(terms), 2), np.nan)
    for index, term in enumerate(terms):
        position = _position_in_effects(term, row_variables, effect_variables)
        if position is not None:
            changes[index] = relative_effect[position]
            intervals[index] = effect_intervals[position]
    return {
        "term_equilibrium_change": ("term", changes),
        "term_equilibrium_change_interval": (("term", "bound"), intervals),
    }


def _position_in_effects(
    term: str,
    row_variables: Mapping[str, tuple[str, ...]],
    effect_variables: Mapping[str, tuple[str, ...]],
) -> int | None:
    """Find a term among the effects, or return None. Both mappings give each term's variables.

    A card's dynamics may call a process by another name. The term is then found by its variables,
    provided that no other term has the same.
    """
    effect_terms = list(effect_variables)
    if term in effect_terms:
        return effect_terms.index(term)
    variables = row_variables[term]
    matches = []
    for position, name in enumerate(effect_terms):
        if name != "all" and effect_variables[name] == variables:
            matches.append(position)
    if len(matches) == 1 and list(row_variables.values()).count(variables) == 1:
        return matches[0]
    return None


def describe_closures(row: Row) -> str:
    """Say how the row's variances follow their means."""
    if row.equilibria is None:
        return ""
    closures = record(row.equilibria, "inputs")["closures"]
    return ", ".join(f"{name}: {closure}" for name, closure in closures.items())
