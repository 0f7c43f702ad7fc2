"""Everything that goes by name: systems, plugins, study files and checks.

The names here, ``stt_registry.card``, ``stt_registry.hooks``, ``stt_registry.checks`` and
``stt_registry.bmi`` are the public interface. They load on first use, so ``stt --help`` is quick.
"""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from stt_registry.card import Claim, Example, ModelCard
    from stt_registry.catalogue import Registry, get_model, get_system, register, registry
    from stt_registry.checks import check
    from stt_registry.hooks import hookimpl
    from stt_registry.study import plan_study, run_study
    from stt_registry.systems import compare, demo, regional_model, simulate, verify
    from stt_registry.template import new_plugin

_HOMES = {
    "card": ["Claim", "Example", "ModelCard"],
    "catalogue": ["Registry", "get_model", "get_system", "register", "registry"],
    "checks": ["check"],
    "hooks": ["hookimpl"],
    "study": ["plan_study", "run_study"],
    "systems": ["compare", "demo", "regional_model", "simulate", "verify"],
    "template": ["new_plugin"],
}

__all__ = [
    "Claim",
    "Example",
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
    for module, names in _HOMES.items():
        if name in names:
            return getattr(importlib.import_module(f"{__name__}.{module}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
