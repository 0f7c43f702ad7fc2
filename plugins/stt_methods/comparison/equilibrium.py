"""What variation does to one row's equilibrium, in all and term by term."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from stt_core import record
from stt_core.toolkit.distributions import Array
from stt_core.toolkit.results import best_method
from stt_methods.comparison.rebuilding import variables_by_term
from stt_methods.comparison.rows import Row, values_of


def equilibrium_of(row: Row) -> tuple[xr.Dataset, list[str]]:
    """Compare the mean field's main equilibrium with the regional one. Also gives warnings."""
    names = row.terms.term.values.tolist()
    found = xr.Dataset(
        {
            **dict.fromkeys(("mean_field_equilibrium", "regional_equilibrium"), np.nan),
            **dict.fromkeys(("mean_field_stability", "regional_stability"), ""),
            "equilibrium_change": np.nan,
            "equilibrium_change_interval": ("bound", [np.nan] * 2),
            "term_equilibrium_change": ("term", [np.nan] * len(names)),
            "term_equilibrium_change_interval": (
                ("term", "bound"),
                np.full((len(names), 2), np.nan),
            ),
        },
        {"term": names},
    )
    result = row.equilibria
    if result is None or not result.sizes["root"]:
        return found, []
    method = best_method(result)
    before, after, is_moved = _main_roots(result, method)
    sides = {"mean_field": ("mean-field", before), "regional": (method, after)}
    draws = list[Array]()
    notes = []
    for side, (name, root) in sides.items():
        if root is None:
            continue
        value, own = values_of(result, "density", method=name, root=root, state=row.state)
        is_stable = result.stable.sel(method=name).values
        found[f"{side}_equilibrium"] = float(value)
        draws = [*draws, own]
        found[f"{side}_stability"] = "stable" if is_stable[root] else "unstable"
        if "exists_share" in result:
            share = values_of(result, "exists_share", method=name, root=root)[0]
            lost = f"Its {name} equilibrium exists in only {share:.0%} of the draws."
            if share < 0.95:
                notes += [f"{lost} The intervals are for those alone."]
        count = (is_stable & _densities(result, name).all(axis=1)).sum()
        if count > 1:
            notes.append(f"Its {name} model has {count} stable equilibria, and one is compared.")
    if len(draws) < 2:
        return found, notes
    baseline = float(found.mean_field_equilibrium)
    found["equilibrium_change"] = _change(found.regional_equilibrium.values, baseline)
    ends = row.interval(_change(draws[1], draws[0]))
    if is_moved and "relative_change_interval" in result:
        ends = values_of(result, "relative_change_interval", root=after, state=row.state)[0]
    found["equilibrium_change_interval"] = "bound", ends
    return found.assign(_by_term(row, names, baseline)), notes


@np.errstate(all="ignore")
def _change(after: Any, before: Any) -> Array:
    """A state that the mean field lacks has no relative change."""
    return np.asarray(np.where(np.asarray(before) == 0, np.nan, np.divide(after, before) - 1))


def _densities(result: xr.Dataset, method: str, name: str = "density") -> Array:
    """Give (root, state)."""
    return result[name].sel(method=method).values.reshape(result.sizes["root"], -1)


def _main_roots(result: xr.Dataset, method: str) -> tuple[int | None, int | None, bool]:
    """Give each model's main root, and say whether the regional one is the other, moved.

    As for each term's effect, that has most states present, and then is stable, and then is the
    largest. The regional one is the one that it moves to, unless another has more states present.
    """

    def main(name: str) -> tuple[int | None, Array]:
        density = _densities(result, name)
        present = np.where(np.isnan(density).any(axis=1), -1, (density != 0).sum(axis=1))
        order = np.lexsort([density.sum(axis=1), result.stable.sel(method=name).values, present])
        return (int(order[-1]) if present.max() >= 0 else None), present

    (before, _) = main("mean-field")
    (after, present) = main(method)
    if before is None or after is None or "change" not in result:
        return before, after, False
    starts = _densities(result, method) - _densities(result, method, "change")
    is_moved = np.isclose(starts, _densities(result, "mean-field")[before], 1e-6, 0).all(axis=1)
    is_moved &= present == present.max()
    return (
        before,
        after if is_moved[after] or not is_moved.any() else int(is_moved.argmax()),
        bool(is_moved.any()),
    )


def _by_term(row: Row, names: list[str], baseline: float) -> dict[str, Any]:
    effects = row.effects
    if effects is None:
        return {}
    if not np.isclose(values_of(effects, "mean_field", state=row.state)[0], baseline, 1e-6, 0):
        return {}
    change = values_of(effects, "effect", state=row.state)[0] / (baseline or np.nan)
    ends = np.full((len(change), 2), np.nan)
    if "relative_effect_interval" in effects:
        ends = values_of(effects, "relative_effect_interval", state=row.state)[0]
    in_row = variables_by_term(row.terms)
    in_effects = variables_by_term(effects)
    places = [_place_of(name, in_row, in_effects) for name in names]
    return {
        "term_equilibrium_change": ("term", np.append(change, np.nan)[places]),
        "term_equilibrium_change_interval": (
            ("term", "bound"),
            np.vstack([ends, [np.nan] * 2])[places],
        ),
    }


def _place_of(
    term: str, in_row: Mapping[str, tuple[str, ...]], in_effects: Mapping[str, tuple[str, ...]]
) -> int:
    """A card's dynamics may call a process by another name. Its variables then tell the term."""
    others = list(in_effects)
    if term in others:
        return others.index(term)
    variables = in_row[term]
    matches = [name for name in others if name != "all" and in_effects[name] == variables]
    is_unique = len(matches) == 1 and list(in_row.values()).count(variables) == 1
    return others.index(matches[0]) if is_unique else -1


def closure_of(row: Row) -> str:
    """Say how the row's variances follow their means."""
    if row.equilibria is None:
        closures = {}
    else:
        closures = record(row.equilibria, "inputs")["closures"]
    return ", ".join(f"{name}: {closure}" for name, closure in closures.items())
