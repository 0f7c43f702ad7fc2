"""The hooks through which every plugin, bundled or not, registers what it offers."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping
from typing import TYPE_CHECKING

import pluggy

if TYPE_CHECKING:
    from stt_core import Averager, Estimator, LocalModel, SpatialVariation
    from stt_registry.card import ModelCard

PROJECT = "scale_transition"
"""The name of both the pluggy project and the entry-point group."""

hookimpl = pluggy.HookimplMarker(PROJECT)
_hookspec = pluggy.HookspecMarker(PROJECT)


@_hookspec
def stt_systems() -> Iterable[ModelCard]:
    """Offer ecological systems, a card for each."""
    raise NotImplementedError


@_hookspec
def stt_models() -> Mapping[str, LocalModel]:
    """Offer local models that belong to no system, by name."""
    raise NotImplementedError


@_hookspec
def stt_variations() -> Mapping[str, Callable[..., SpatialVariation]]:
    """Offer kinds of variation by name, each called as ``kind(name, mean=..., variance=...)``."""
    raise NotImplementedError


@_hookspec
def stt_estimators() -> Mapping[str, Callable[..., Estimator]]:
    """Offer estimators by name, each called with a study file's options as keywords."""
    raise NotImplementedError


@_hookspec
def stt_averagers() -> Mapping[str, Callable[..., Averager]]:
    """Offer averagers by name, each called with no arguments."""
    raise NotImplementedError
