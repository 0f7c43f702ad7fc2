"""Opening the user's files, and remembering which, so that nothing replaces one of them."""

import codecs
import os
from pathlib import Path

import pandas as pd
import xarray as xr

from stt_core.columns.provenance import name_if_unnamed
from stt_core.errors import InputError, near_matches
from stt_core.routes import format_setting
from stt_registry.catalogue import registry

_read_as_input: set[tuple[int, ...]] = set()
_read_as_result: set[tuple[int, ...]] = set()


def _identity(path: Path) -> tuple[int, ...]:
    """Identify a file through any link or spelling of its path, until the file changes."""
    status = os.stat(path)
    return status.st_dev, status.st_ino, status.st_size, status.st_mtime_ns


def require_file(path: Path) -> None:
    """Note that a file is being read; or refuse it, and offer its neighbours with similar names."""
    _read_as_input.add(_identity_or_refusal(path))


def _identity_or_refusal(path: Path) -> tuple[int, ...]:
    try:
        return _identity(path)
    except (FileNotFoundError, NotADirectoryError):
        if path.parent.is_dir():
            beside = sorted(p.name for p in path.parent.iterdir())
        else:
            beside = []
        raise InputError(f"There is no file {path}.{near_matches(path.name, beside)}") from None
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}.") from None


def read_bytes(path: Path, most: int = -1) -> bytes:
    """Return a file's content, or its start."""
    return _read_and_note(path, most, _read_as_input)


def read_saved_result(path: Path, most: int = -1) -> bytes:
    """Do as ``read_bytes`` does, for a saved result, which may later be saved in the same place."""
    return _read_and_note(path, most, _read_as_result)


def _read_and_note(path: Path, most: int, noted: set[tuple[int, ...]]) -> bytes:
    if path.is_dir():
        raise InputError(f"{path} is a folder. Name a file in it.")
    noted.add(_identity_or_refusal(path))
    try:
        with path.open("rb") as file:
            return file.read(most)
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}.") from None


def was_read(path: Path, *, even_as_result: bool) -> bool:
    """Say whether this file has been read as an input, and has not changed since."""
    if not path.exists():
        return False
    identity = _identity(path)
    return identity in _read_as_input or (even_as_result and identity in _read_as_result)


def forget_reads() -> None:
    """Start afresh, as each command does."""
    _read_as_input.clear()
    _read_as_result.clear()


_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


def decode_text(path: Path, content: bytes, encoding: str | None = None) -> tuple[str, bool]:
    """Return the text, and whether its encoding was a guess."""
    encoding = encoding or next((e for mark, e in _MARKS.items() if content.startswith(mark)), None)
    start = content[:400]
    if encoding is None and start.count(0) > len(start) / 4:
        if start[1::2].count(0) > start[::2].count(0):
            encoding = "utf-16-le"
        else:
            encoding = "utf-16-be"
    try:
        return content.decode(encoding or "utf-8").lstrip("\ufeff"), False
    except LookupError:
        raise InputError(
            f"{format_setting('encoding', encoding)} is unknown. Try utf-8 or cp1252."
        ) from None
    except UnicodeError:
        if encoding:
            raise InputError(
                f"{path} is not {encoding} text. Set {format_setting('encoding')}."
            ) from None
    if start.count(0) > 2 or start.startswith((b"\x89", b"%PDF", b"\x1f\x8b")):
        raise InputError(f"{path} is not a table. Save it as CSV, TSV, xlsx or xls.")
    # Numbers are the same in every code page, and labels that differ stay different.
    text = content.decode("utf-8-sig", "surrogateescape")
    stray = {0xDC00 + b: bytes([b]).decode("cp1252", "ignore") or chr(b) for b in range(128, 256)}
    return text.translate(stray), True


def read_file(path: Path) -> pd.DataFrame | xr.Dataset:
    """Open a table, or rasters, with the reader that is registered for the file's suffix."""
    require_file(path)
    readers = registry().offered("reader")
    reader = readers.get(path.suffix.lower())
    if reader is None:
        if readers:
            known = f" There are readers for {', '.join(readers)}."
        else:
            known = ""
        raise registry().refusal(f"No plugin reads {path}.{known}")
    content = reader(path)
    if not isinstance(content, pd.DataFrame | xr.Dataset):
        raise InputError(
            f"The reader of {path} must give a DataFrame, not {type(content).__name__}."
        )
    if isinstance(content, pd.DataFrame):
        name_if_unnamed(content, str(path))
    return content
