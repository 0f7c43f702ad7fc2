"""Neighbour-removal experiments."""

from collections.abc import Mapping
from typing import Any

from stt_methods import numerics
from stt_registry.hooks import hookimpl

BUILDS_ON = (numerics,)


@hookimpl
def stt_estimators() -> Mapping[str, Any]:
    from stt_methods.removal.estimator import RemovalExperiment

    return {"removal": RemovalExperiment}


@hookimpl
def stt_layouts() -> Mapping[str, Any]:
    from stt_methods.removal.layouts import LAYOUTS

    return LAYOUTS
