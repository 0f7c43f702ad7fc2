"""What the core and the registry themselves offer, registered as any plugin's would be.

Each hook imports what it needs, so that asking for the commands loads nothing else.
"""

from collections.abc import Mapping
from importlib import import_module
from typing import Any

from stt_registry.hooks import hookimpl


@hookimpl
def stt_variations() -> Mapping[str, Any]:
    from stt_core.variation.families import FAMILIES

    return FAMILIES


@hookimpl
def stt_estimators() -> Mapping[str, Any]:
    from stt_core import SampleMoments

    return {"sample-moments": SampleMoments}


@hookimpl
def stt_averagers() -> Mapping[str, Any]:
    from stt_core import Exact, MonteCarlo, Quadratic

    return {averager.name: averager for averager in (Quadratic, Exact, MonteCarlo)}


@hookimpl
def stt_layouts() -> Mapping[str, Any]:
    from stt_registry.layouts import LAYOUTS

    return LAYOUTS


@hookimpl
def stt_writers() -> Mapping[str, Any]:
    from stt_registry.formats import WRITERS

    return WRITERS


@hookimpl
def stt_commands() -> Mapping[str, Any]:
    commands = {}
    for name in ("check", "decompose", "demo", "list", "new", "run", "show", "verify"):
        commands[name] = import_module(f"stt_registry.cli.commands.{name}").command
    return commands
