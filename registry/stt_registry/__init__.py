"""Everything that goes by name: systems, plugins, study files and checks.

The names here, and the modules ``card``, ``hooks``, ``checks``, ``bmi``, ``toolkit``, ``options``
and ``style``, are the public interface. They load on first use, so ``stt --help`` is quick.
"""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from stt_core.layouts import Layout
    from stt_core.released import compare_systems as compare
    from stt_core.released import plan_study, regional_model
    from stt_core.released import simulate_system as simulate
    from stt_registry.card import Claim, Example, ModelCard
    from stt_registry.catalogue import Registry, registry
    from stt_registry.checks import check
    from stt_registry.hooks import hookimpl
    from stt_registry.lookup import get_model, get_system, register
    from stt_registry.study import run_study
    from stt_registry.systems import demo, verify
    from stt_registry.template import new_plugin

__all__ = [
    "Claim",
    "Example",
    "Layout",
    "ModelCard",
    "Registry",
    "check",
    "compare",
    "demo",
    "get_model",
    "get_system",
    "hookimpl",
    "new_plugin",
    "plan_study",
    "regional_model",
    "register",
    "registry",
    "run_study",
    "simulate",
    "verify",
]


def __getattr__(name: str) -> Any:
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    if name == "hookimpl":  # A plugin that has only commands need not load the core.
        return importlib.import_module(f"{__name__}.hooks").hookimpl
    from stt_core.lazy import on_first_use

    return on_first_use(globals())(name)
