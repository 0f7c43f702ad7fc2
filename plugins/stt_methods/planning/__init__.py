"""Planning a survey, by simulating surveys and scoring their intervals."""

from collections.abc import Mapping
from typing import Any

from stt_methods import surveys
from stt_registry.hooks import hookimpl

BUILDS_ON = (surveys,)


@hookimpl
def stt_layouts() -> Mapping[str, Any]:
    from stt_methods.planning.layouts import LAYOUTS

    return LAYOUTS


@hookimpl
def stt_commands() -> Mapping[str, Any]:
    from stt_methods.planning.command import command

    return {"plan": command}
