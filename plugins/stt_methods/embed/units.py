"""Converting between a model's units and those of a host."""

from __future__ import annotations

import re
from collections.abc import Mapping
from functools import cache
from typing import Any

from stt_core import InputError, LocalModel
from stt_core.toolkit.formatting import require_known

_PER_TIME = re.compile(r"(?:/|\bper )\s*(s|second|min|minute|h|hour|d|day|week|month|yr|year)$")


def host_factors(model: LocalModel, declared: Mapping[str, str]) -> dict[str, float]:
    """Count the host's units in one of the model's, for ``time`` and for each input.

    Where the model names no units that can be converted, the host's only say what they are.
    """
    require_known("key in units", declared, ["time", *model.inputs])
    described: dict[str, Any] = {**model.variables, **model.parameters}
    own = {name: one.units for name, one in described.items()}
    per_time = _PER_TIME.search(model.units)
    own["time"] = per_time[1] if per_time else ""
    return {name: _factor(name, own.get(name, ""), units) for name, units in declared.items()}


def _factor(name: str, own: str, declared: str) -> float:
    # In "g per rock", the rock is the patch, which a host's units leave out.
    if own != declared:
        ours = _parsed(own) or _parsed(own.partition(" per ")[0])
    else:
        ours = None
    if ours is None:
        return 1.0
    theirs = _parsed(declared)
    if theirs is None or not ours.is_compatible_with(theirs):
        raise InputError(
            f"The model has {name} in {own}, which cannot be converted to {declared!r}. Correct "
            f"units.{name}, or leave it out."
        )
    return float(ours.to(theirs.units).magnitude / theirs.magnitude)


def _parsed(units: str) -> Any:
    """Parse units as UDUNITS or people write them. Gives ``None`` if they are not units."""
    try:
        if units:
            return _registry().Quantity(re.sub(r"(?<=[^\W\d])(-?\d)", r"**\1", units))
        return None
    except InputError:
        raise
    except Exception:  # Pint's parser lets many kinds of error through.
        return None


@cache
def _registry() -> Any:
    try:
        import pint
    except ImportError:
        raise InputError("Units need pint. Install this package's [bmi] extra again.") from None
    return pint.UnitRegistry()
