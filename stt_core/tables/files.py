"""Opening the user's files, and remembering which, so that nothing replaces one of them."""

import os
import re
from pathlib import Path

from stt_core.errors import InputError, unknown_name

_read: dict[tuple[int, ...], str] = {}


def _identity(path: Path) -> tuple[int, ...]:
    """Identify a file through any link or spelling of its path, until the file changes."""
    status = os.stat(path)
    return status.st_dev, status.st_ino, status.st_size, status.st_mtime_ns


def require_file(path: Path) -> None:
    """Note that a file is being read; or refuse it, and offer its neighbours with similar names."""
    try:
        _read[_identity(path)] = path.name
    except (FileNotFoundError, NotADirectoryError):
        beside = sorted(p.name for p in path.parent.iterdir()) if path.parent.is_dir() else []
        near = re.search(r" Did you mean .*\?", str(unknown_name("file", path.name, beside)))
        raise InputError(f"There is no file {path}.{near[0] if near else ''}") from None
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}.") from None


def read_bytes(path: Path, most: int = -1) -> bytes:
    """Return a file's content, or its start."""
    if path.is_dir():
        raise InputError(f"{path} is a folder. Name a file in it.")
    require_file(path)
    try:
        with path.open("rb") as file:
            return file.read(most)
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}.") from None


def name_as_read(path: Path) -> str | None:
    """Return the name under which this file has been read, if it has."""
    return _read.get(_identity(path)) if path.exists() else None


def forget_reads() -> None:
    """Start afresh, as each command does."""
    _read.clear()
