"""Checks on the numbers that describe any run through time."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from stt_core import InputError
from stt_core.toolkit.formatting import require_known
from stt_core.toolkit.formulas import base_and_subscripts

if TYPE_CHECKING:
    pass
if TYPE_CHECKING:
    pass


MAX_STEPS = 100_000


def check_retention(retention: float) -> float:
    """Refuse a retention that is not a fraction."""
    if not 0 <= retention <= 1:
        raise InputError(f"Retention is a fraction from 0 to 1, not {retention:g}.")
    return retention


def check_steps(steps: int, time_step: float, discrete: bool) -> None:
    """Refuse a run that makes no sense, or would not end."""
    if not 1 <= steps <= MAX_STEPS or not 0 < time_step < np.inf:
        raise InputError(f"A run takes from 1 to {MAX_STEPS:,} steps, each of a length above 0.")
    if discrete and time_step != 1:
        raise InputError("A discrete-time model moves in steps of 1. Leave out the time step.")


def by_name(given: Any, names: Sequence[str], usual: Any, what: str) -> dict[str, Any]:
    """Spread one value over all the names, or fill in ``usual`` for those that a mapping lacks."""
    if not isinstance(given, Mapping):
        return dict.fromkeys(names, given)
    bases = {name: base_and_subscripts(name)[0] for name in names}  # N stands for every N[i].
    require_known(what, [name for name in given if name not in bases.values()], names)
    return {name: given.get(name, given.get(bases[name], usual)) for name in names}
