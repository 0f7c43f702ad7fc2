"""Mechanisms side by side across systems."""

from collections.abc import Mapping
from typing import Any

from stt_methods import dynamics
from stt_registry.hooks import hookimpl

BUILDS_ON = (dynamics,)


@hookimpl
def stt_layouts() -> Mapping[str, Any]:
    from stt_methods.comparison.layouts import LAYOUTS

    return LAYOUTS


@hookimpl
def stt_commands() -> Mapping[str, Any]:
    from stt_methods.comparison.command import command

    return {"compare": command}
