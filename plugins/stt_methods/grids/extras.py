"""Importing the optional packages that some formats of raster need."""

import importlib
from typing import Any

from stt_core import InputError


def require_package(module: str, file_format: str) -> Any:
    """Import a module, or raise InputError to say that this format needs it."""
    try:
        return importlib.import_module(module)
    except ImportError:
        raise InputError(
            f"{file_format} needs {module}. Install this package's [geo] extra."
        ) from None
