"""Names that load on first use, and that editors and type checkers still see."""

import ast
from collections.abc import Callable
from functools import cache
from importlib import import_module
from pathlib import Path
from typing import Any

from stt_core.errors import MissingPluginError


def on_first_use(namespace: dict[str, Any]) -> Callable[[str], Any]:
    """Make the ``__getattr__`` that carries out a module's ``if TYPE_CHECKING:`` imports."""

    def load(name: str) -> Any:
        homes = _homes(namespace["__file__"])
        if name not in homes:
            raise AttributeError(f"module {namespace['__name__']!r} has no attribute {name!r}")
        module, original = homes[name]
        try:
            namespace[name] = getattr(import_module(module), original)
        except MissingPluginError:
            raise
        except ImportError as error:
            plugin = ".".join(module.split(".")[:2])
            raise MissingPluginError(
                f"{original} needs {plugin}, which cannot be loaded: {error}."
            ) from error
        return namespace[name]

    return load


@cache
def _homes(file: str) -> dict[str, tuple[str, str]]:
    """Read from a module's source where each of those names lives, and what it is called there."""
    blocks = (node for node in ast.parse(Path(file).read_bytes()).body if isinstance(node, ast.If))
    imports = (node for block in blocks for node in block.body if isinstance(node, ast.ImportFrom))
    return {
        alias.asname or alias.name: (str(node.module), alias.name)
        for node in imports
        for alias in node.names
    }
