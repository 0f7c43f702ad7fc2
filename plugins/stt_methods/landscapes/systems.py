"""The simulation of a registered system."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import xarray as xr

import stt_core as stt
import stt_registry
from stt_registry import registry
from stt_registry.toolkit.studies import StudyDocument, StudyFile, call_with_options


def simulate(name: str, **options: Any) -> xr.Dataset:
    """Run a registered system's simulation of patches.

    A system that has no simulation of its own is run from its regional model: in continuous time,
    by default, for 500 steps of 0.1.

    Args:
        name: A system's name, or ``SYSTEM/VARIANT``.
        **options: Those of ``stt_core.simulate``. A system with a simulation of its own may take
            fewer, or have other defaults.

    Returns:
        The simulation's result, as from ``stt_core.simulate``.

    Examples:
        >>> import stt_registry
        >>> result = stt_registry.simulate("logistic", steps=40, seed=1)
        >>> round(float(result.density[-1]), -1)
        80.0
    """
    card = registry().items["system"].get(name)
    if card and card.simulation:
        if card.community and options.get("parameters"):
            call_with_options(
                card.community, options["parameters"], name
            )  # To name a misspelt setting.
        result: xr.Dataset = call_with_options(card.simulation, options, f"simulating {name}")
        return result
    regional = stt_registry.regional_model(name, options.pop("parameters", None))
    if regional.model.time == "continuous":
        options = {"time_step": 0.1, "steps": 500, **options}
    return stt.simulate(regional.model, regional.variation, **options)


def with_tables_read(keys: Mapping[str, Any]) -> dict[str, Any]:
    """Read the files that a landscape's options name, where there is no study file."""
    read = dict(keys)
    table = StudyFile(StudyDocument()).table
    for key, given in keys.items():
        if key in ("patches", "matrix") and isinstance(given, str):
            read[key] = table(given)
        elif key == "matrix":
            read[key] = {state: table(name) for state, name in given.items()}
    return read
