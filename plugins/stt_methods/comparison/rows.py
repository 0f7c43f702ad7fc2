"""The rows of a comparison: one for each group of each source, and each output of its model."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from typing import Any, TypeAlias

import attrs
import numpy as np
import xarray as xr

from stt_core import InputError, record
from stt_core.toolkit.distributions import Array
from stt_core.toolkit.questions import Draws, as_texts
from stt_core.toolkit.results import best_method, split_groups, swept_dimensions
from stt_methods.comparison.rebuilding import dynamics_of
from stt_registry.toolkit.files import migrate_result

Results: TypeAlias = xr.Dataset | Mapping[str, xr.Dataset]
"""A decomposition; or a study's results by name, as ``run_study`` gives them."""

PARTS = ("result", "equilibria", "effects")


@attrs.frozen(eq=False)
class Row:
    """One output's decomposition, and any results about the state that it advances."""

    name: str
    terms: xr.Dataset
    state: str = ""
    equilibria: xr.Dataset | None = None
    effects: xr.Dataset | None = None

    @property
    def level(self) -> float:
        """That of its intervals, or NaN."""
        parts = (one for one in (self.terms, self.equilibria) if one is not None)
        levels = (record(one, "inputs").get("intervals", {}).get("level") for one in parts)
        return float(next(filter(None, levels), np.nan))

    def interval(self, draws: Array) -> Array:
        """Give the ends (..., bound) from draws (candidate, draw, ...), as the study does."""
        if np.isnan(self.level):
            return np.full((*draws.shape[2:], 2), np.nan)
        return Draws(draws, [], np.arange(draws.shape[1])).interval(self.level)


def parts_in(name: str, results: Results) -> dict[str, xr.Dataset]:
    """Pick out the results that are compared."""
    if isinstance(results, xr.Dataset):
        given = {"result": results}
    else:
        given = dict(results)
    if "result" not in given:
        raise InputError(f"{name} has no terms to compare: it needs variation among patches.")
    layout = given["result"].attrs.get("layout")
    if layout != "decomposition":
        raise InputError(f"{name} holds {layout}, and not a decomposition.")
    return {part: migrate_result(given[part]) for part in PARTS if part in given}


def rows_of(name: str, parts: Mapping[str, xr.Dataset]) -> Iterator[Row]:
    """Split a source by any groups, and then by any outputs."""
    groups = {part: split_groups(result) for part, result in parts.items()}
    by = record(parts["result"], "inputs").get("by", "")
    for label in groups["result"] or [""]:
        own = {k: groups[k].get(label) if groups[k] else one for k, one in parts.items()}
        title = f"{name} ({'/'.join(as_texts(by))} {label})" if label else name
        yield from _outputs(title, {k: one for k, one in own.items() if one is not None})


def _outputs(name: str, parts: dict[str, xr.Dataset]) -> Iterator[Row]:
    swept = [dim for one in parts.values() for dim in swept_dimensions(one)]
    if swept:
        raise InputError(f"{name} is a sweep over {swept[0]}. Select one point of it.")
    terms = parts["result"]
    if "equilibria" not in parts:
        parts = dynamics_of(terms) | parts
    equilibria = parts.get("equilibria")
    effects = parts.get("effects")
    if equilibria is not None:
        states = record(equilibria, "model")["states"]
    else:
        states = []
    outputs = terms.output.values.tolist() if "output" in terms.dims else [""]
    for at, output in enumerate(outputs):
        own = terms.sel(output=output, drop=True) if output else terms
        title = f"{name} ({output})" if output else name
        if output in states or len(states) == len(outputs):
            yield Row(title, own, output if output in states else states[at], equilibria, effects)
        else:
            yield Row(title, own)


def values_of(result: xr.Dataset, name: str, **labels: Any) -> tuple[Array, Array]:
    """Give a variable, and its draws (candidate, draw, ...), which are NaN if none were kept.

    They are by the best method, unless ``labels`` names another.
    """
    labels = {"method": best_method(result), **labels}

    def picked(variable: str) -> xr.DataArray:
        array = result[variable]
        return array.sel({dim: label for dim, label in labels.items() if dim in array.dims})

    value = picked(name).values
    draws = np.full(
        (1 + result.sizes.get("candidate", 0), result.sizes.get("draw", 1), *value.shape), np.nan
    )
    if f"{name}_draws" in result:
        draws[0] = picked(f"{name}_draws").transpose("draw", ...)
    if f"candidate_{name}_draws" in result:
        draws[1:] = picked(f"candidate_{name}_draws").transpose("candidate", "draw", ...)
    return value, draws
