"""The public surface as data. Before a release: python tools/surface.py > tests/released/X.json"""

import contextlib
import inspect
import io
import json
import pkgutil
import re

import stt_core
import stt_registry
from stt_core import plot
from stt_registry import checks, hooks
from stt_registry.cli import commands, main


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


def surface() -> dict[str, list[str]]:
    """Each public function, class, hook and command, with its arguments or options."""
    found = {f"hook {n}": _arguments(getattr(hooks, n)) for n in dir(hooks) if n.startswith("stt_")}
    for module in (stt_core, plot, stt_registry, checks):
        found |= {f"{module.__name__}.{n}": _arguments(getattr(module, n)) for n in module.__all__}
    for module in pkgutil.iter_modules(commands.__path__):
        with contextlib.redirect_stdout(io.StringIO()) as printed:
            main([module.name, "--help"])
        options = re.findall(r"^  (--[\w-]+)", printed.getvalue(), re.MULTILINE)
        found[f"stt {module.name}"] = [f"*{option}=" for option in options]
    return found


if __name__ == "__main__":
    lines = (f"{json.dumps(name)}: {json.dumps(names)}" for name, names in surface().items())
    print("{\n" + ",\n".join(lines) + "\n}")
