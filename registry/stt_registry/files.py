"""Opening the user's files, and remembering which, so that nothing replaces one of them."""

import math
import os
from pathlib import Path

import charset_normalizer
import pandas as pd
import xarray as xr

from stt_core.columns.provenance import name_if_unnamed
from stt_core.errors import InputError, near_matches
from stt_core.routes import format_setting
from stt_registry.catalogue import registry

_UNICODE = ["utf_16", "utf_16_le", "utf_16_be", "utf_32", "utf_8"]
_STRAY_BYTES_AS_CP1252 = {
    0xDC00 + byte: bytes([byte]).decode("cp1252", "ignore") or chr(byte) for byte in range(128, 256)
}
_NOT_TEXT = (b"\x89", b"%PDF", b"\x1f\x8b")  # How PNG and HDF5, PDF and gzip files start.

_read_as_input: set[tuple[int, ...]] = set()
_read_as_result: set[tuple[int, ...]] = set()


def _identity(path: Path) -> tuple[int, ...]:
    """Identify a file through any link or spelling of its path, until the file changes."""
    status = os.stat(path)
    return status.st_dev, status.st_ino, status.st_size, status.st_mtime_ns


def require_file(path: Path) -> None:
    """Note that a file is being read; or refuse it, and offer its neighbours with similar names.

    Args:
        path: The file, which no result may then replace.
    """
    _read_as_input.add(_identity_or_refusal(path))


def _identity_or_refusal(path: Path) -> tuple[int, ...]:
    try:
        return _identity(path)
    except (FileNotFoundError, NotADirectoryError):
        neighbours = []
        if path.parent.is_dir():
            neighbours = sorted(file.name for file in path.parent.iterdir())
        raise InputError(f"There is no file {path}.{near_matches(path.name, neighbours)}") from None
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}.") from None


def read_bytes(path: Path, most: int = -1) -> bytes:
    """Read an input file, which no result may then replace.

    Args:
        path: The file.
        most: How many bytes to read. By default, all.

    Returns:
        Its content.
    """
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


def decode_text(path: Path, content: bytes, encoding: str | None = None) -> tuple[str, bool]:
    """Turn a file's bytes into text.

    Args:
        path: The file, for messages.
        content: Its bytes.
        encoding: Its encoding. By default it is UTF-8, or the UTF-16 or UTF-32 that
            charset-normalizer finds.

    Returns:
        The text, and whether some bytes were taken to be cp1252, which is only a guess.
    """
    if encoding is None and content.startswith(_NOT_TEXT):
        raise InputError(f"{path} is not a table. Save it as CSV, TSV, xlsx or xls.")
    if encoding is None and 0 in content[:100]:  # UTF-16 and UTF-32 have zeros, even for ASCII.
        matches = charset_normalizer.from_bytes(content, cp_isolation=_UNICODE, threshold=math.inf)
        best = matches.best()
        encoding = best.encoding if best else None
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
    # Rows from Excel are often pasted under rows from R, and a site must keep one name in both.
    return content.decode("utf-8-sig", "surrogateescape").translate(_STRAY_BYTES_AS_CP1252), True


def read_file(path: Path) -> pd.DataFrame | xr.Dataset:
    """Open a file with the reader that is registered for its suffix.

    Args:
        path: The file.

    Returns:
        A table, or rasters.
    """
    require_file(path)
    readers = registry().offered("reader")
    reader = readers.get(path.suffix.lower())
    if reader is None:
        message = f"No plugin reads {path}."
        if readers:
            message += f" There are readers for {', '.join(readers)}."
        raise registry().refusal(message)
    content = reader(path)
    if not isinstance(content, pd.DataFrame | xr.Dataset):
        raise InputError(
            f"The reader of {path} must give a DataFrame, not {type(content).__name__}."
        )
    if isinstance(content, pd.DataFrame):
        name_if_unnamed(content, str(path))
    return content
