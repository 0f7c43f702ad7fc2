"""Invasion analysis: whether species coexist, and why."""

from collections.abc import Mapping
from typing import Any

from stt_methods import landscapes
from stt_registry.hooks import hookimpl

BUILDS_ON = (landscapes,)


@hookimpl
def stt_questions() -> Mapping[str, Any]:
    from stt_methods.coexistence.question import CoexistenceQuestion

    return {"coexistence": CoexistenceQuestion}


@hookimpl
def stt_layouts() -> Mapping[str, Any]:
    from stt_methods.coexistence.layouts import LAYOUTS

    return LAYOUTS


@hookimpl
def stt_commands() -> Mapping[str, Any]:
    from stt_methods.coexistence.command import command

    return {"coexist": command}
