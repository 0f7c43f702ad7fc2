"""The patch simulator: landscapes, dispersal, years, and the one engine that steps them."""

from collections.abc import Mapping
from typing import Any

from stt_methods import numerics, tables
from stt_registry.hooks import hookimpl

BUILDS_ON = (numerics, tables)


@hookimpl
def stt_questions() -> Mapping[str, Any]:
    from stt_methods.landscapes.question import SimulationQuestion

    return {"simulation": SimulationQuestion}


@hookimpl
def stt_layouts() -> Mapping[str, Any]:
    from stt_methods.landscapes.layouts import LAYOUTS

    return LAYOUTS


@hookimpl
def stt_commands() -> Mapping[str, Any]:
    from stt_methods.landscapes.command import command

    return {"simulate": command}
