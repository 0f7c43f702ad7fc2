"""Print the part of the public surface that tests/released/ does not yet hold.

Usage: python tools/surface.py > new.json, then move that to tests/released/VERSION.json
"""

import contextlib
import inspect
import io
import json
import re
from pathlib import Path

import griffe

import stt_core
import stt_methods
import stt_registry
from stt_core import plot
from stt_core.embed.bmi import RegionalBmi
from stt_registry import checks, hooks
from stt_registry.bmi import SystemBmi
from stt_registry.cli import main

PUBLIC = {
    f"{module.__name__}.{name}": getattr(module, name)
    for module in (stt_core, plot, stt_registry, checks)
    for name in module.__all__
} | {"stt_core.embed.bmi.RegionalBmi": RegionalBmi, "stt_registry.bmi.SystemBmi": SystemBmi}


def _arguments(thing: object) -> list[str]:
    """Names in order. A keyword-only one starts with *, and an optional one ends with =."""
    try:
        parameters = inspect.signature(thing).parameters.values()
    except (TypeError, ValueError):
        return []
    return [
        "*" * (p.kind in (p.KEYWORD_ONLY, p.VAR_KEYWORD))
        + p.name
        + "=" * (p.default is not p.empty)
        for p in parameters
        if not p.name.startswith("_")
    ]


def _members() -> dict[str, list[str]]:
    """Each public class's methods, properties and attributes, inherited ones too.

    Griffe reads the source, and so also finds the attributes that only instances have.
    """
    packages = (stt_core, stt_methods, stt_registry)
    loader = griffe.GriffeLoader(search_paths=[Path(p.__file__).parents[1] for p in packages])
    for package in packages:
        loader.load(package.__name__)
    found = {}
    for path, kind in PUBLIC.items():
        if inspect.isclass(kind):
            members = loader.modules_collection[f"{kind.__module__}.{kind.__name__}"].all_members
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
    found |= {path: _arguments(thing) for path, thing in PUBLIC.items()} | _members()
    for name in stt_registry.registry().items["command"]:
        with contextlib.redirect_stdout(io.StringIO()) as printed:
            main([name, "--help"])
        options = re.findall(r"^  (--[\w-]+)", printed.getvalue(), re.MULTILINE)
        found[f"stt {name}"] = [f"*{option}=" for option in options]
    return found


if __name__ == "__main__":
    records = (Path(__file__).parents[1] / "tests/released").glob("*.json")
    held = [item for path in records for item in json.loads(path.read_text()).items()]
    new = [item for item in surface().items() if item not in held]
    lines = (f"{json.dumps(name)}: {json.dumps(names)}" for name, names in new)
    print("{\n" + ",\n".join(lines) + "\n}")
