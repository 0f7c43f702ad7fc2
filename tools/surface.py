"""Print the part of the public surface that tests/released/ does not yet hold.

Usage: python tools/surface.py > new.json, then move that to tests/released/VERSION.json
"""

import contextlib
import functools
import importlib
import inspect
import io
import json
import pkgutil
import re
import typing
from pathlib import Path
from types import ModuleType

import griffe

import stt_core
import stt_core.toolkit
import stt_methods
import stt_registry
import stt_registry.toolkit
from stt_core import plot
from stt_core.embed.bmi import RegionalBmi
from stt_registry import checks, hooks, options, style
from stt_registry.bmi import SystemBmi
from stt_registry.cli import main

PACKAGES = (stt_core, stt_methods, stt_registry)
MODULES = (stt_core, plot, stt_registry, checks)
ALIASES = (stt_core.toolkit, stt_registry.toolkit)
TOOLKITS = (
    *(
        importlib.import_module(f"{package.__name__}.{module.name}")
        for package in ALIASES
        for module in pkgutil.iter_modules(package.__path__)
    ),
    options,
    style,
)


@functools.cache
def _sources() -> griffe.ModulesCollection:
    """The packages as Griffe reads them, which also finds attributes that only instances have."""
    loader = griffe.GriffeLoader(search_paths=[Path(p.__file__).parents[1] for p in PACKAGES])
    for package in PACKAGES:
        loader.load(package.__name__)
    return loader.modules_collection


def _offered_by(module: ModuleType) -> list[str]:
    """A module's ``__all__``, or else the public names that it defines itself."""
    if hasattr(module, "__all__"):
        return module.__all__
    members = _sources()[module.__name__].members
    imported = {name for name, member in members.items() if member.is_alias}
    return [name for name in vars(module) if name not in imported and name[0] != "_"]


def public_names() -> dict[str, object]:
    public = {
        f"{module.__name__}.{name}": getattr(module, name)
        for module in (*MODULES, *TOOLKITS, *ALIASES)
        for name in _offered_by(module)
    }
    public["stt_core.embed.bmi.RegionalBmi"] = RegionalBmi
    public["stt_registry.bmi.SystemBmi"] = SystemBmi
    return public


def _is_our_class(thing: object) -> bool:
    packages = [package.__name__ for package in PACKAGES]
    return inspect.isclass(thing) and thing.__module__.partition(".")[0] in packages


def _arguments(thing: object) -> list[str]:
    """Names in order. A keyword-only one starts with *, and an optional one ends with =."""
    if typing.get_origin(thing):  # A type alias.
        return []
    try:
        parameters = inspect.signature(thing).parameters.values()
    except (TypeError, ValueError):
        return []
    return [
        ("*" if p.kind in (p.KEYWORD_ONLY, p.VAR_KEYWORD) else "")
        + p.name
        + ("=" if p.default is not p.empty else "")
        for p in parameters
        if not p.name.startswith("_")
    ]


def _members() -> dict[str, list[str]]:
    """Each public class's methods, properties and attributes, inherited ones too."""
    found = {}
    for path, kind in public_names().items():
        if _is_our_class(kind):
            members = _sources()[f"{kind.__module__}.{kind.__name__}"].all_members
            for name in sorted(members):
                if not name.startswith("_") or name == "__call__":
                    is_method = members[name].is_function
                    found[f"{path}.{name}"] = _arguments(getattr(kind, name)) if is_method else []
            # These count as required arguments, so a later release cannot add to them.
            abstract = sorted(getattr(kind, "__abstractmethods__", ()))
            found[f"subclass of {path}"] = [f"*{name}" for name in abstract]
    return found


def surface() -> dict[str, list[str]]:
    """Each public function, class, member, hook and command, with its arguments or options."""
    found = {f"hook {n}": _arguments(getattr(hooks, n)) for n in dir(hooks) if n.startswith("stt_")}
    found |= {path: _arguments(thing) for path, thing in public_names().items()} | _members()
    for name in stt_registry.registry().items["command"]:
        with contextlib.redirect_stdout(io.StringIO()) as printed:
            main([name, "--help"])
        flags = re.findall(r"^  (--[\w-]+)", printed.getvalue(), re.MULTILINE)
        found[f"stt {name}"] = [f"*{flag}=" for flag in flags]
    return found


if __name__ == "__main__":
    records = (Path(__file__).parents[1] / "tests/released").glob("*.json")
    held = [item for path in records for item in json.loads(path.read_text()).items()]
    new = [item for item in surface().items() if item not in held]
    lines = (f"{json.dumps(name)}: {json.dumps(names)}" for name, names in new)
    print("{\n" + ",\n".join(lines) + "\n}")
