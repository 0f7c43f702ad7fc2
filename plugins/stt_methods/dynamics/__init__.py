"""Regional dynamics: closures, trajectories and equilibria."""

from collections.abc import Mapping
from typing import Any

from stt_methods import landscapes, taylor
from stt_registry.hooks import hookimpl

BUILDS_ON = (landscapes, taylor)


@hookimpl
def stt_questions() -> Mapping[str, Any]:
    from stt_methods.dynamics.questions import CurveQuestion, DynamicsQuestion

    return {"dynamics": DynamicsQuestion, "curve": CurveQuestion}


@hookimpl
def stt_layouts() -> Mapping[str, Any]:
    from stt_methods.dynamics.layouts import LAYOUTS

    return LAYOUTS


@hookimpl
def stt_commands() -> Mapping[str, Any]:
    from stt_methods.dynamics.command import command

    return {"equilibria": command}
