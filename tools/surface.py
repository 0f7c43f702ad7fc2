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

Surface = dict[str, list[str]]  # The arguments or options of each public name.

PACKAGES = (stt_core, stt_methods, stt_registry)
MODULES = (stt_core, plot, stt_registry, checks)
ALIASES = (stt_core.toolkit, stt_registry.toolkit)


def _toolkit_modules() -> list[ModuleType]:
    """Import every module of the toolkit packages."""
    modules = []
    for package in ALIASES:
        for module in pkgutil.iter_modules(package.__path__):
            modules.append(importlib.import_module(f"{package.__name__}.{module.name}"))
    return modules


TOOLKITS = (*_toolkit_modules(), options, style)


@functools.cache
def _sources() -> griffe.ModulesCollection:
    """Read the packages with Griffe, which also finds attributes that only instances have."""
    folders = [Path(package.__file__).parents[1] for package in PACKAGES]
    loader = griffe.GriffeLoader(search_paths=folders)
    for package in PACKAGES:
        loader.load(package.__name__)
    return loader.modules_collection


def _offered_by(module: ModuleType) -> list[str]:
    """List a module's ``__all__``, or else the public names that it defines itself."""
    if hasattr(module, "__all__"):
        return module.__all__
    members = _sources()[module.__name__].members
    imported = {name for name, member in members.items() if member.is_alias}
    return [name for name in vars(module) if name not in imported and not name.startswith("_")]


def public_names() -> dict[str, object]:
    """Return every public function, class and constant, by its dotted path."""
    public = {}
    for module in (*MODULES, *TOOLKITS, *ALIASES):
        for name in _offered_by(module):
            public[f"{module.__name__}.{name}"] = getattr(module, name)
    public["stt_core.embed.bmi.RegionalBmi"] = RegionalBmi
    public["stt_registry.bmi.SystemBmi"] = SystemBmi
    return public


def _is_our_class(value: object) -> bool:
    packages = [package.__name__ for package in PACKAGES]
    return inspect.isclass(value) and value.__module__.split(".")[0] in packages


def _arguments(function: object) -> list[str]:
    """List the arguments. A keyword-only one starts with *, and an optional one ends with =."""
    if typing.get_origin(function):  # A type alias.
        return []
    try:
        parameters = inspect.signature(function).parameters.values()
    except (TypeError, ValueError):
        return []
    arguments = []
    for parameter in parameters:
        if parameter.name.startswith("_"):
            continue
        argument = parameter.name
        if parameter.kind in (parameter.KEYWORD_ONLY, parameter.VAR_KEYWORD):
            argument = "*" + argument
        if parameter.default is not parameter.empty:
            argument += "="
        arguments.append(argument)
    return arguments


def _members(path: str, cls: type) -> Surface:
    """Return a class's public methods, properties and attributes, inherited ones too."""
    members = _sources()[f"{cls.__module__}.{cls.__name__}"].all_members
    arguments = {}
    for name in sorted(members):
        if name.startswith("_") and name != "__call__":
            continue
        if members[name].is_function:
            arguments[f"{path}.{name}"] = _arguments(getattr(cls, name))
        else:
            arguments[f"{path}.{name}"] = []
    # These count as required arguments, so a later release cannot add to them.
    abstract_methods = sorted(getattr(cls, "__abstractmethods__", ()))
    arguments[f"subclass of {path}"] = [f"*{name}" for name in abstract_methods]
    return arguments


def _options(command: str) -> list[str]:
    """List the options in a command's help, each written as an optional keyword-only argument."""
    with contextlib.redirect_stdout(io.StringIO()) as printed:
        main([command, "--help"])
    flags = re.findall(r"^  (--[\w-]+)", printed.getvalue(), re.MULTILINE)
    return [f"*{flag}=" for flag in flags]


def surface() -> Surface:
    """Return each public function, class, member, hook and command, with its arguments."""
    arguments = {}
    for name in dir(hooks):
        if name.startswith("stt_"):
            arguments[f"hook {name}"] = _arguments(getattr(hooks, name))
    public = public_names()
    for path, value in public.items():
        arguments[path] = _arguments(value)
    for path, value in public.items():
        if _is_our_class(value):
            arguments |= _members(path, value)
    for command in stt_registry.registry().items["command"]:
        arguments[f"stt {command}"] = _options(command)
    return arguments


def print_unreleased() -> None:
    """Print, as JSON, each name that no release holds with its present arguments."""
    released = []
    for path in (Path(__file__).parents[1] / "tests/released").glob("*.json"):
        released.extend(json.loads(path.read_text()).items())
    lines = []
    for name, arguments in surface().items():
        if (name, arguments) not in released:
            lines.append(f"{json.dumps(name)}: {json.dumps(arguments)}")
    print("{\n" + ",\n".join(lines) + "\n}")


if __name__ == "__main__":
    print_unreleased()
