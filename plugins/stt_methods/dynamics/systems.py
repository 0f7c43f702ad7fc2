"""The regional model of a registered system."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import stt_core as stt
from stt_core import InputError
from stt_registry import get_model, get_system


def regional_model(name: str, parameters: Mapping[str, Any] | None = None) -> stt.RegionalModel:
    """Make the regional model of a registered system, with its example variation.

    Args:
        name: A system's name, or ``SYSTEM/VARIANT``.
        parameters: New values, by name, for parameters or for the variation's numbers, such as
            ``P_cv``.

    Returns:
        A ``RegionalModel``, with the system's own closure if it has one.

    Examples:
        >>> import stt_registry
        >>> regional = stt_registry.regional_model("logistic", {"K": 120})
        >>> regional.function("exact")(0, [60]).round(2).tolist()  # Next year's mean.
        [71.25]
    """
    card = get_system(name.partition("/")[0])
    model = get_model(name)
    variation = card.variation
    closure = None
    if card.dynamics:
        built = card.dynamics()
        variation = built.variation
        closure = built.closure
        model = model if "/" in name else card.signed(built.model)
    if not model.time:
        hint = f" Try stt coexist {card.name}." if card.community else ""
        raise InputError(f"{name} has no dynamics: its model has no state or kind of time.{hint}")
    regional = stt.RegionalModel(model, variation, closure)
    for key, value in (parameters or {}).items():
        regional = regional.with_setting(key, value)
    return regional
