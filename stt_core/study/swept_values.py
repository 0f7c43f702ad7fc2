"""The values of a study's sweep, and setting a question's key to one of them."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import attrs
import numpy as np

from stt_core.errors import InputError, require_known
from stt_core.quantities import Array, require_mapping
from stt_core.sections import Section, checked, keys_of

MOST_VALUES = 50_000
"""The size of the largest grid that every question is put to."""


def as_sweep(given: Mapping[str, Any]) -> dict[str, Array]:
    """Check each name's values: a list, or ``{"from": 0, "to": 1, "count": 11}``."""
    given = require_mapping(given)
    if not isinstance(given, Mapping):
        raise InputError(f"sweep takes values by name, such as K = [1, 2], and not {given!r}.")
    sweep = {name: _values(name, one) for name, one in _flattened(given)}
    require_small({name: len(values) for name, values in sweep.items()})
    return sweep


def require_small(sizes: Mapping[str, int]) -> None:
    """Refuse a grid that is too large."""
    size = math.prod(sizes.values())
    if size > MOST_VALUES:
        raise InputError(
            f"The sweep over {' and '.join(sizes)} has {size:,} values, and the limit is "
            f"{MOST_VALUES:,}. Use fewer."
        )


def _flattened(given: Mapping[str, Any]) -> Iterator[tuple[str, Any]]:
    """TOML reads ``section.key`` without quotes as a table within a table."""
    for name, value in given.items():
        if isinstance(value, Mapping) and value and not {"from", "to", "count"} & value.keys():
            yield from ((f"{name}.{inner}", one) for inner, one in _flattened(value))
        else:
            yield name, value


def _values(name: str, given: Any) -> Array:
    place = f"sweep.{name}"
    if isinstance(given, Mapping):
        if given.keys() != {"from", "to", "count"}:
            raise InputError(f"{place} takes a list, or {{ from = 0, to = 1, count = 11 }}.")
        count = checked(given["count"], int, f"{place}.count", False)
        require_small({name: count})
        if count < 2:
            raise InputError(f"{place}.count must be 2 or more.")
        first, last = (
            checked(given[end], float, f"{place}.{end}", False) for end in ("from", "to")
        )
        # Rounded, so that 0.3 can be selected as 0.3.
        given = [float(f"{value:.13g}") for value in np.linspace(first, last, count)]
    if hasattr(given, "tolist"):
        given = given.tolist()
    values = np.array(checked(given, Sequence[float], place, False))
    if not values.size or len(set(values)) < len(values):
        raise InputError(f"{place} needs some values, and each only once.")
    return values


def with_key(holder: Any, path: Sequence[str], value: float) -> Any:
    """Change a key of a section, or a key within one, such as ``kernel.scale``."""
    if not path:
        return value
    name, *rest = path
    if isinstance(holder, Section):
        require_known("key to sweep", [name], keys_of(type(holder)))
        return holder.changed({name: with_key(holder.given().get(name, {}), rest, value)})
    if isinstance(holder, Mapping):
        return {**holder, name: with_key(holder.get(name, {}), rest, value)}
    if attrs.has(type(holder)) and hasattr(holder, name):
        return attrs.evolve(holder, **{name: with_key(getattr(holder, name), rest, value)})
    raise InputError(f"To sweep {name} alone, give the key that it is part of by name, as a table.")
