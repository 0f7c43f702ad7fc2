"""From a landscape's settings to its patches, and to each state's dispersal."""

from __future__ import annotations

import math
from collections.abc import Collection, Mapping
from typing import Any

import attrs
import numpy as np
import pandas as pd

from stt_core.errors import InputError, require_known
from stt_core.interfaces import LocalModel, SpatialVariation
from stt_core.landscapes.dispersal import Dispersal, as_matrix, matrix_from_table
from stt_core.landscapes.patches import Landscape, Patches
from stt_core.landscapes.settings import LandscapeSettings, Over
from stt_core.quantities import by_name
from stt_core.variation.counting import LIKE_COUNTS
from stt_core.variation.joint import joined
from stt_core.variation.sample import Sample


def size_of(matrix: Any) -> int | None:
    """The number of patches that a matrix connects."""
    matrices = matrix.values() if isinstance(matrix, Mapping) else [matrix]
    for one in matrices:
        if isinstance(one, pd.DataFrame) or np.ndim(one) == 2:
            sparse = matrix_from_table(one, None)[0] if isinstance(one, pd.DataFrame) else one
            return int(np.shape(sparse)[0])
    return None


def own_patches(
    model: LocalModel,
    variation: SpatialVariation,
    setting: LandscapeSettings,
    over: Mapping[str, Over],
    usual: int,
) -> tuple[Patches | None, SpatialVariation, tuple[str, ...], list[str]]:
    """Give the places, the variation left to draw, the inputs taken from it, and any warnings."""
    given: Any = setting.patches
    places = None
    if landscape := setting.landscape():
        places = landscape.places(model)
        if both := places.values.keys() & set(variation.names):
            raise InputError(
                f"{min(both)} is given for each patch, and also as variation. Keep one."
            )
        wanted = places.count
    else:
        wanted = math.prod(given.values()) if isinstance(given, Mapping) else given
    is_connected = setting.matrix is not None or setting.kernel is not None
    notes, rest, sampled = list(places.notes if places else ()), [], list[str]()
    parts = variation.independent_parts()
    for given_part in parts:
        part = Sample.behind(given_part)
        if part is None or any(over[name] != "patches" for name in part.names):
            rest.append(given_part)
            continue
        rows = len(part.points.weights)
        if not is_connected and rows != (wanted or usual):
            rest.append(part)
            notes.append(
                f"The patches were drawn at random from the {rows} rows of {part.data.source}. For "
                f"row i to be patch i, ask for {rows} patches."
            )
            continue
        if rows != (wanted or rows) or (is_connected and rows != len(part.table)):
            raise InputError(
                f"With a matrix or a kernel, row i is patch i. {part.data.source} has {rows} "
                f"usable rows, and there must be {max(wanted or 0, len(part.table))}."
            )
        if places is not None and part.weight:
            raise InputError(
                f"The rows of {part.data.source} are the patches of {places.source}, so give their "
                "weight there."
            )
        if places is None:
            areas = part.points.weights * rows if part.weight else None
            positions = (
                Landscape(part.table, position=part.position).positions(model)
                if setting.kernel
                else None
            )
            places = Patches(rows, {}, areas, positions, source=part.data.source)
        places = attrs.evolve(places, values={**places.values, **part.points.values})
        notes += part.notes
        sampled += part.names
        wanted = rows
    if len(rest) < len(parts):
        variation = joined(rest)
    # A year's value is no noisy sample of a patch.
    no_counts = tuple(f"{name} {LIKE_COUNTS}" for name, kind in over.items() if kind == "years")
    notes += [note for note in variation.notes if not note.startswith(no_counts)]
    return places, variation, tuple(sampled), notes


def movers_for(
    model: LocalModel,
    setting: LandscapeSettings,
    places: Patches | None,
    patches: int,
    notes: list[str],
) -> dict[str, Dispersal]:
    """Each state's dispersal. Any warnings are added to ``notes``."""
    states, movers, made = model.states, {}, dict[Any, Any]()
    retention = by_name(setting.retention, states, 0.0, "state")
    matrices = by_name(setting.matrix, states, None, "state")
    kernels = setting.kernels(states)
    for name in states:
        matrix, kernel = matrices[name], kernels[name]
        if isinstance(matrix, str):
            raise InputError(f"Give matrix as a table or an array, and not as {matrix!r}.")
        if matrix is not None and kernel is not None:
            raise InputError(f"{name} has both a matrix and a kernel. Keep one.")
        key = kernel or id(matrix)
        if key not in made and isinstance(matrix, pd.DataFrame):
            made[key], said = matrix_from_table(matrix, patches)
            notes += said
        elif key not in made:
            made[key] = (
                kernel.routes(places)
                if kernel
                else None
                if matrix is None
                else as_matrix(matrix, patches)
            )
        movers[name] = Dispersal(retention[name], made[key], places.areas if places else None)
    return movers


def sedentary_in(model: LocalModel, setting: LandscapeSettings) -> dict[str, Collection[str]]:
    """Each state's processes that stay at home."""
    given = setting.sedentary
    if given and model.time == "continuous":
        raise InputError("In continuous time, whole states disperse. Give one a retention of 1.")
    own = {
        state: [process.name for process in model.processes if process.output == output]
        for state, output in zip(model.states, model.outputs, strict=True)
    }
    wanted = by_name(given, model.states, (), "state")
    for state, names in wanted.items():
        known = own[state] if isinstance(given, Mapping) else [p.name for p in model.processes]
        require_known("process in sedentary", names, known)
    return {state: [name for name in own[state] if name in wanted[state]] for state in own}
