"""Using the package inside other frameworks: equations, exported source and BMI."""

from collections.abc import Mapping
from typing import Any

from stt_methods import dynamics
from stt_registry.hooks import hookimpl

BUILDS_ON = (dynamics,)


@hookimpl
def stt_commands() -> Mapping[str, Any]:
    from stt_methods.embed.command import command

    return {"export": command}
