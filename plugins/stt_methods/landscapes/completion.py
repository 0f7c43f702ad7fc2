"""Putting a landscape's own keys together with what the rest of its study says."""

from __future__ import annotations

from collections.abc import Collection, Sequence
from typing import Any, TypeVar

import attrs

from stt_core import InputError, LocalModel
from stt_core.toolkit.questions import Estimates
from stt_core.toolkit.results import match_model_to_variation
from stt_methods.landscapes.limits import by_name
from stt_methods.landscapes.settings import LandscapeSettings

Settings = TypeVar("Settings", bound=LandscapeSettings)


def redrawn(estimates: Estimates, redraw: bool | Sequence[str] | None) -> bool | Sequence[str]:
    """Put a section's ``redraw`` together with the study's ``over``, unless they disagree."""
    over = estimates.declared("over")
    fresh = [name for name in over if over[name] == "patches and years"]
    if redraw is None:
        return fresh
    named = list(over) if redraw is True else redraw or ()
    for name, kind in over.items():
        if kind != "years" and (name in named) != (name in fresh):
            raise InputError(f'{name} has over = "{kind}", and redraw disagrees. Keep one.')
    return redraw


def completed(estimates: Estimates, settings: Settings) -> tuple[Settings, LocalModel]:
    """Complete a landscape's settings from the study, and give the model that runs on it."""
    redrawn(estimates, settings.redraw)
    changes: dict[str, Any] = {}
    for key in ("over", "order"):
        declared = estimates.declared(key)
        own = settings.given([key]).get(key, {})
        each = by_name(own, estimates.variation.names, None, "varying input")
        both = [name for name in declared if each[name] not in (None, declared[name])]
        if both:
            raise InputError(f"{both[0]} is given two different values of {key}. Keep one.")
        if declared:
            changes[key] = {name: kind for name, kind in each.items() if kind} | declared
    if settings.seed is None:
        seed = estimates.study.averaging.seed
    else:
        seed = settings.seed
    model = match_model_to_variation(
        estimates.dynamic_model, estimates.variation, settings.parameters
    )[0]
    return attrs.evolve(settings, seed=seed, **changes), model


def require_unmapped(
    estimates: Estimates, settings: LandscapeSettings, mapped: Collection[str]
) -> None:
    """Refuse a value for an input that the patches have values of."""
    given = {*estimates.parameters_with_values, *settings.parameters}
    both = given & set(mapped) - set(estimates.variation.names)
    if both:
        raise InputError(
            f"{min(both)} is given a value or is fitted, and the patches also have their own. "
            "Drop the value, or rename the column or raster."
        )
