"""Reading TOML files strictly: an unknown key or a wrong type is an error that says where."""

import tomllib
from collections.abc import Callable
from pathlib import Path
from typing import TypeVar

from stt_core.errors import InputError
from stt_registry.files import decode_text, read_bytes

Keys = TypeVar("Keys")


def read_text(path: Path) -> tuple[str, list[str]]:
    """Read a file's text, with a warning if its encoding was guessed where that could matter."""
    text, is_guessed = decode_text(path, read_bytes(path))
    text = text.replace("\r\n", "\n").replace("\r", "\n")
    if not is_guessed:
        return text, []
    for number, line in enumerate(text.split("\n"), start=1):
        if not line.isascii():
            return text, [
                f"{path.name} is not UTF-8, and was read as Windows-1252, so line {number} is "
                f"taken to say {line.strip()!r}. Save the file as UTF-8."
            ]
    return text, []


def read_toml(path: Path, check: Callable[..., Keys], version: int) -> Keys:
    """Parse a TOML file that starts with ``format = N``, and check its keys.

    Args:
        path: The file.
        check: A section's ``of``, which turns the other keys into an object or refuses them.
        version: The newest format that can be read.

    Returns:
        What ``check`` returns.
    """
    try:
        document = tomllib.loads(read_text(path)[0])
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        raise InputError(f"{path} is not valid TOML: {error}.") from None
    stated = document.pop("format", None)
    is_integer = type(stated) is int
    if not is_integer or not 1 <= stated <= version:
        message = f"{path} must start with format = {version}."
        if is_integer and stated > version:
            message += " Upgrade scale-transition."
        raise InputError(message)
    try:
        return check(document, from_file=True)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
