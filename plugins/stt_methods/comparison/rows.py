"""The rows of a comparison: one for each group of each source, and each output of its model."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple, TypeAlias

import attrs
import numpy as np
import xarray as xr

from stt_core import InputError, record
from stt_core.toolkit.distributions import Array
from stt_core.toolkit.questions import Draws, as_texts
from stt_core.toolkit.results import best_method, split_groups, swept_dimensions
from stt_methods.comparison.rebuilding import rebuild_dynamics
from stt_registry.toolkit.files import migrate_result

Results: TypeAlias = xr.Dataset | Mapping[str, xr.Dataset]
"""A decomposition; or a study's results by name, as ``run_study`` gives them."""

DYNAMICS_PARTS = ("equilibria", "effects")
"""The parts of a study that are compared, beside its terms."""


@attrs.frozen(eq=False)
class Row:
    """One output's decomposition, and any results about the state that it advances.

    Attributes:
        name: The source's name, with any group and output.
        terms: The decomposition.
        state: The state that the output advances. It is empty if the row has no equilibria.
        equilibria: The equilibria of the mean-field and the regional models.
        effects: The effect of each term alone on the equilibrium.
    """

    name: str
    terms: xr.Dataset
    state: str = ""
    equilibria: xr.Dataset | None = None
    effects: xr.Dataset | None = None

    @property
    def level(self) -> float:
        """The level of the row's intervals, such as 0.95. It is NaN if there are none."""
        for part in (self.terms, self.equilibria):
            if part is None:
                continue
            level = record(part, "inputs").get("intervals", {}).get("level")
            if level:
                return float(level)
        return np.nan

    def interval(self, draws: Array) -> Array:
        """Return the ends (..., bound) from draws (candidate, draw, ...), as the study does."""
        if np.isnan(self.level):
            return np.full((*draws.shape[2:], 2), np.nan)
        return Draws(draws, [], np.arange(draws.shape[1])).interval(self.level)


def parts_to_compare(name: str, results: Results) -> dict[str, xr.Dataset]:
    """Return a source's decomposition as ``result``, with any equilibria and effects."""
    if isinstance(results, xr.Dataset):
        parts = {"result": results}
    else:
        parts = dict(results)
    if "result" not in parts:
        raise InputError(f"{name} has no terms to compare: it needs variation among patches.")
    layout = parts["result"].attrs.get("layout")
    if layout != "decomposition":
        raise InputError(f"{name} holds {layout}, and not a decomposition.")
    compared = ("result", *DYNAMICS_PARTS)
    return {part: migrate_result(parts[part]) for part in compared if part in parts}


def rows_of(name: str, parts: Mapping[str, xr.Dataset]) -> Iterator[Row]:
    """Split a source by any groups, and then by any outputs."""
    groups_by_part = {part: split_groups(result) for part, result in parts.items()}
    by = record(parts["result"], "inputs").get("by", "")
    for label in groups_by_part["result"] or [""]:
        group_parts = {}
        for part, groups in groups_by_part.items():
            if not groups:
                group_parts[part] = parts[part]  # A part with no groups is shared.
            elif label in groups:
                group_parts[part] = groups[label]
        title = name
        if label:
            columns = "/".join(as_texts(by))
            title = f"{name} ({columns} {label})"
        yield from _rows_by_output(title, group_parts)


def _rows_by_output(name: str, parts: dict[str, xr.Dataset]) -> Iterator[Row]:
    for part in parts.values():
        swept = swept_dimensions(part)
        if swept:
            raise InputError(f"{name} is a sweep over {swept[0]}. Select one point of it.")
    terms = parts["result"]
    if "equilibria" not in parts:
        parts = rebuild_dynamics(terms) | parts
    equilibria = parts.get("equilibria")
    effects = parts.get("effects")
    states = []
    if equilibria is not None:
        states = record(equilibria, "model")["states"]

    outputs = terms.output.values.tolist() if "output" in terms.dims else [""]
    for index, output in enumerate(outputs):
        title = name
        output_terms = terms
        if output:
            title = f"{name} ({output})"
            output_terms = terms.sel(output=output, drop=True)
        if output in states:
            yield Row(title, output_terms, output, equilibria, effects)
        elif len(states) == len(outputs):
            yield Row(title, output_terms, states[index], equilibria, effects)
        else:
            yield Row(title, output_terms)


class Estimate(NamedTuple):
    """A variable of a result.

    Attributes:
        value: Its estimate.
        draws: Its draws (candidate, draw, ...), the best candidate's first. They are NaN if none
            were kept.
    """

    value: Array
    draws: Array


def estimate_of(result: xr.Dataset, name: str, **labels: Any) -> Estimate:
    """Return a variable and its draws, at those of the ``labels`` whose dimensions it has.

    They are by the best method, unless ``labels`` names another.
    """
    labels = {"method": best_method(result), **labels}

    def select(variable: str) -> xr.DataArray:
        array = result[variable]
        return array.sel({dim: label for dim, label in labels.items() if dim in array.dims})

    value = select(name).values
    candidate_count = 1 + result.sizes.get("candidate", 0)
    draw_count = result.sizes.get("draw", 1)
    draws = np.full((candidate_count, draw_count, *value.shape), np.nan)
    if f"{name}_draws" in result:
        draws[0] = select(f"{name}_draws").transpose("draw", ...)
    if f"candidate_{name}_draws" in result:
        draws[1:] = select(f"candidate_{name}_draws").transpose("candidate", "draw", ...)
    return Estimate(value, draws)
