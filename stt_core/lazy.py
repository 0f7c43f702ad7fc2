"""Names that load on first use, and that editors and type checkers still see."""

import ast
from collections.abc import Callable
from functools import cache
from importlib import import_module
from pathlib import Path
from typing import Any

from stt_core.errors import MissingPluginError


def on_first_use(namespace: dict[str, Any]) -> Callable[[str], Any]:
    """Make a module's ``__getattr__``, which runs its ``if TYPE_CHECKING:`` imports when needed.

    Args:
        namespace: The module's ``globals()``. Each name is stored there once it is loaded.

    Returns:
        A function that imports one name. It raises ``MissingPluginError`` if the import fails.
    """

    def load(name: str) -> Any:
        imports = _deferred_imports(namespace["__file__"])
        if name not in imports:
            raise AttributeError(f"module {namespace['__name__']!r} has no attribute {name!r}")
        module, original_name = imports[name]
        try:
            namespace[name] = getattr(import_module(module), original_name)
        except MissingPluginError:
            raise
        except ImportError as error:
            plugin = ".".join(module.split(".")[:2])
            raise MissingPluginError(
                f"{original_name} needs {plugin}, which cannot be loaded: {error}."
            ) from error
        return namespace[name]

    return load


@cache
def _deferred_imports(file: str) -> dict[str, tuple[str, str]]:
    """Return the module and the original name of each name that a file imports under an ``if``."""
    imports = {}
    for block in ast.parse(Path(file).read_bytes()).body:
        if not isinstance(block, ast.If):
            continue
        for statement in block.body:
            if not isinstance(statement, ast.ImportFrom):
                continue
            for alias in statement.names:
                imports[alias.asname or alias.name] = (str(statement.module), alias.name)
    return imports
