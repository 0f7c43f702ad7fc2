"""From a landscape's settings to its patches, and to each state's dispersal."""

from __future__ import annotations

import math
from collections.abc import Collection, Mapping
from typing import Any

import attrs
import numpy as np
import pandas as pd

from stt_core import Check, InputError, LocalModel, Sample, SpatialVariation
from stt_core.toolkit.distributions import Over, join_variations
from stt_core.toolkit.formatting import require_known
from stt_methods.landscapes.dispersal import Dispersal
from stt_methods.landscapes.kernels import Convolution, Kernel
from stt_methods.landscapes.limits import by_name
from stt_methods.landscapes.matrices import as_matrix, matrix_from_table
from stt_methods.landscapes.neighbourhoods import Neighbourhood
from stt_methods.landscapes.patches import Landscape, Patches
from stt_methods.landscapes.settings import LandscapeSettings


def size_of(matrix: Any) -> int | None:
    """Return the number of patches that a matrix connects."""
    matrices = matrix.values() if isinstance(matrix, Mapping) else [matrix]
    for one in matrices:
        if isinstance(one, pd.DataFrame) or np.ndim(one) == 2:
            if isinstance(one, pd.DataFrame):
                sparse = matrix_from_table(one, None)[0]
            else:
                sparse = one
            return int(np.shape(sparse)[0])
    return None


def own_patches(
    model: LocalModel,
    variation: SpatialVariation,
    settings: LandscapeSettings,
    over: Mapping[str, Over],
    usual: int,
) -> tuple[Patches | None, SpatialVariation, tuple[str, ...], list[str]]:
    """Give the patch map, the variation left to draw, the inputs taken from it, and warnings."""
    given: Any = settings.patches
    patch_map = None
    landscape = settings.landscape()
    if landscape:
        patch_map = landscape.places(model)
        both = patch_map.values.keys() & set(variation.names)
        if both:
            raise InputError(
                f"{min(both)} is given for each patch, and also as variation. Keep one."
            )
        wanted = patch_map.count
    else:
        if isinstance(given, Mapping):
            wanted = math.prod(given.values())
        else:
            wanted = given
    is_connected = settings.needs_places
    notes = list(patch_map.notes if patch_map else ())
    rest = []
    sampled = list[str]()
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
        if patch_map is not None and part.weight:
            raise InputError(
                f"The rows of {part.data.source} are the patches of {patch_map.source}, so give "
                "their weight there."
            )
        if patch_map is None:
            areas = part.points.weights * rows if part.weight else None
            if settings.kernel or settings.neighbourhood:
                positions = Landscape(part.table, position=part.position).positions(model)
            else:
                positions = None
            patch_map = Patches(rows, {}, areas, positions, source=part.data.source)
        patch_map = attrs.evolve(patch_map, values={**patch_map.values, **part.points.values})
        notes += part.notes
        sampled += part.names
        wanted = rows
    if variation.measured:
        notes.append("Simulated patches make their own covariances, so measured ones are not used.")
    if len(rest) < len(parts):
        variation = join_variations(rest)
    # A year's value is no noisy sample of a patch.
    notes += [
        note
        for note in map(Check.of, variation.notes)
        if note.topic != "Counts" or over.get(note.about.get("input", "")) != "years"
    ]
    return patch_map, variation, tuple(sampled), notes


def movers_for(
    model: LocalModel,
    settings: LandscapeSettings,
    patch_map: Patches | None,
    patches: int,
    notes: list[str],
) -> dict[str, Dispersal]:
    """Return each state's dispersal. Any warnings are added to ``notes``."""
    states = model.states
    movers = {}
    made = dict[Any, Any]()
    retention = by_name(settings.retention, states, 0.0, "state")
    matrices = by_name(settings.matrix, states, None, "state")
    kernels = settings.kernels(states)
    for name in states:
        matrix = matrices[name]
        kernel = kernels[name]
        if isinstance(matrix, str):
            raise InputError(f"Give matrix as a table or an array, and not as {matrix!r}.")
        if matrix is not None and kernel is not None:
            raise InputError(f"{name} has both a matrix and a kernel. Keep one.")
        key = kernel or id(matrix)
        if key not in made and isinstance(matrix, pd.DataFrame):
            landscape = settings.landscape()
            own = landscape and landscape.data
            listed = own if isinstance(own, pd.DataFrame) else None
            made[key], said = matrix_from_table(matrix, patches, listed)
            notes += said
        elif key not in made:
            if kernel:
                made[key] = kernel.routes(patch_map)
            elif matrix is None:
                made[key] = None
            else:
                made[key] = as_matrix(matrix, patches)
        if kernel:
            notes += _too_short(kernel, made[key], patch_map, "no one disperses")
        movers[name] = Dispersal(retention[name], made[key], patch_map.areas if patch_map else None)
    return movers


def neighbourhoods_for(
    model: LocalModel, settings: LandscapeSettings, patch_map: Patches | None, notes: list[str]
) -> dict[str, Neighbourhood]:
    """Return the neighbourhood of each derived quantity that has one, and add any warnings."""
    kernels = settings.neighbourhoods([quantity.name for quantity in model.stages[0]])
    routes = {kernel: kernel.routes(patch_map) for kernel in set(kernels.values())}
    for name, kernel in kernels.items():
        notes += _too_short(kernel, routes[kernel], patch_map, f"{name} is each patch's own")
    count = patch_map.count if patch_map else 0
    return {name: Neighbourhood(routes[kernel], count) for name, kernel in kernels.items()}


def _too_short(kernel: Kernel, routes: Any, patch_map: Patches | None, so: str) -> list[str]:
    if not patch_map or patch_map.count <= 1 or not _reaches_no_one(kernel, routes):
        return []
    return [
        f"A kernel of scale {kernel.scale:g} {patch_map.unit} reaches no other patch, so {so}. "
        "Check the unit of its scale."
    ]


def _reaches_no_one(kernel: Kernel, routes: Any) -> bool:
    if not isinstance(routes, Convolution):
        return bool(routes.nnz == routes.shape[0])
    sizes = zip(routes.raster.spacing, routes.raster.inside.shape, strict=True)
    return all(kernel.reach < step for step, count in sizes if count > 1)


def sedentary_in(model: LocalModel, settings: LandscapeSettings) -> dict[str, Collection[str]]:
    """Return each state's processes that stay at home."""
    given = settings.sedentary
    if given and model.time == "continuous":
        raise InputError("In continuous time, whole states disperse. Give one a retention of 1.")
    own = {
        state: [process.name for process in model.processes if process.output == output]
        for state, output in zip(model.states, model.outputs, strict=True)
    }
    wanted = by_name(given, model.states, (), "state")
    for state, names in wanted.items():
        if isinstance(given, Mapping):
            known = own[state]
        else:
            known = [p.name for p in model.processes]
        require_known("process in sedentary", names, known)
    return {state: [name for name in own[state] if name in wanted[state]] for state in own}
