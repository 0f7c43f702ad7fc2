"""Laying patches out in nested levels, and sampling them as a field survey would."""

from __future__ import annotations

import math
from collections.abc import Mapping

import numpy as np
import pandas as pd
import xarray as xr

from stt_core import InputError, SpatialVariation, record
from stt_core.toolkit.distributions import Array
from stt_core.toolkit.formatting import require_known, unknown_name
from stt_core.toolkit.questions import as_integer
from stt_core.toolkit.results import resolve_seed
from stt_methods.numerics.random_effects import RandomEffects, values_at_scores


def draw_landscape(
    variation: SpatialVariation, layout: Mapping[str, int], generator: np.random.Generator
) -> dict[str, Array]:
    """Draw every variable in every patch. Patches in one unit share that level's effect."""
    patches = math.prod(layout.values())
    names = variation.names
    if not variation.levels or len(layout) == 1:
        return variation.sample(patches, generator)
    require_known("level of the layout", variation.levels, layout)
    counts = zip(layout, np.cumprod(list(layout.values())), strict=True)
    units = {k: np.arange(patches) // (patches // n) for k, n in counts if k in variation.levels}
    covariances = [
        [[variation.level_covariance(level, a, b) for b in names] for a in names] for level in units
    ]
    scores = RandomEffects.of(np.array(covariances)).scores(list(units.values()), generator)
    return {name: values_at_scores(variation, name, scores[:, at]) for at, name in enumerate(names)}


def sample_patches(
    simulation: xr.Dataset,
    design: Mapping[str, int],
    columns: Mapping[str, str],
    *,
    samples: int = 1,
    error: float | Mapping[str, float] = 0.0,
    seed: int | None = 0,
) -> pd.DataFrame:
    """Survey the last step of a simulation that kept its patches.

    Args:
        simulation: A result of ``simulate`` with ``keep_patches=True``.
        design: How many units to pick at random within each parent, for each level of the
            simulation's layout, as ``{"site": 14, "rock": 40}``.
        columns: What each column observes: an input (``"L"``), or a state at the end of the step
            and before dispersal (``"next L"``).
        samples: The number of rows for each patch.
        error: The log variance of a multiplicative error with mean 1, for all columns or by name.
        seed: The seed for picking the patches and drawing the errors. With None a new one is
            chosen.

    Returns:
        A table with a row for each sample. Its columns number the units of each level from 1, then
        the ``sample`` if a patch has several, and then hold the observations.

    Examples:
        >>> import stt_core as stt
        >>> logistic = stt.FormulaModel(
        ...     {"growth": "N*(1 + r*(1 - N/K))"},
        ...     parameters={"r": 0.5, "K": 100},
        ...     time="discrete",
        ...     states="N",
        ... )
        >>> densities = stt.Gamma("N", mean=60, cv=0.3)
        >>> region = stt.simulate(logistic, densities, steps=1, keep_patches=True, seed=1)
        >>> columns = {"before": "N", "after": "next N"}
        >>> survey = stt.sample_patches(region, {"patch": 30}, columns, samples=2, error=0.02)
        >>> len(survey), list(survey)
        (60, ['patch', 'sample', 'before', 'after'])
    """
    if "patch_value" not in simulation:
        raise InputError("This simulation kept no patches. Run it with keep_patches=True.")
    layout = record(simulation, "inputs")["layout"]
    generator = np.random.default_rng(resolve_seed(seed))
    design = {level: as_integer(n) for level, n in design.items()}
    samples = as_integer(samples)
    if len(design) != len(layout) or samples < 1:
        raise InputError(f"The design needs a count for each of {', '.join(layout)}, and a sample.")
    chosen = np.zeros(1, np.intp)
    for (level, wanted), available in zip(design.items(), layout.values(), strict=True):
        if not 1 <= wanted <= available:
            raise InputError(f"Cannot pick {wanted} {level} units from {available}.")
        picks = [np.sort(generator.choice(available, wanted, replace=False)) for _ in chosen]
        chosen = (chosen[:, None] * available + picks).ravel()
    levels = {**design, **({"sample": samples} if samples > 1 else {})}
    table = pd.DataFrame(1 + np.indices(list(levels.values())).reshape(len(levels), -1).T)
    table.columns = pd.Index(list(levels))
    for column, quantity in columns.items():
        if quantity not in simulation.quantity:
            raise unknown_name("quantity", quantity, simulation.quantity.values)
        variance = error.get(column, 0.0) if isinstance(error, Mapping) else error
        true = np.repeat(simulation.patch_value.sel(quantity=quantity).values[chosen], samples)
        table[column] = true * generator.lognormal(-variance / 2, np.sqrt(variance), true.size)
    return table
