"""Reading TOML files strictly: an unknown key or a wrong type is an error that says where."""

import tomllib
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

from stt_core.errors import InputError, unknown_name
from stt_core.tables.cells import decode
from stt_core.tables.files import read_bytes


class ByName(NamedTuple):
    """A table whose keys the user chooses."""

    each: Any


class Either:
    """Any one of several forms."""

    def __init__(self, *forms: Any) -> None:
        self.forms = forms


_WORDS = {str: "text in quotes", float: "a number", int: "a whole number", bool: "true or false"}


def read_text(path: Path) -> tuple[str, list[str]]:
    """A file's text, and a warning if its encoding had to be guessed where that could matter."""
    text, is_guessed = decode(path, read_bytes(path))
    text = text.replace("\r\n", "\n").replace("\r", "\n")
    for number, line in enumerate(text.split("\n") if is_guessed else (), start=1):
        if not line.isascii():
            return text, [
                f"{path.name} is not UTF-8, and was read as Windows-1252, so line {number} is "
                f"taken to say {line.strip()!r}. Save the file as UTF-8."
            ]
    return text, []


def read_toml(path: Path, schema: Mapping[str, Any], version: int) -> dict[str, Any]:
    """Parse a file that starts with ``format = N``, and check it against ``schema``.

    A schema is a type, ``[schema]`` for a list, a dict of known keys, ``ByName`` or ``Either``.
    """
    try:
        document = tomllib.loads(read_text(path)[0])
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        raise InputError(f"{path} is not valid TOML: {error}.") from None
    found = document.pop("format", None)
    if type(found) is not int or not 1 <= found <= version:
        newer = " Upgrade scale-transition." if type(found) is int and found > version else ""
        raise InputError(f"{path} must start with format = {version}.{newer}")
    try:
        _check(document, schema, "")
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    return document


def _fits(value: Any, form: Any) -> bool:
    if isinstance(form, Either):
        return any(_fits(value, one) for one in form.forms)
    if isinstance(form, dict | ByName | list):
        return isinstance(value, list if isinstance(form, list) else dict)
    return form is object or type(value) is form or (form is float and type(value) is int)


def _words(form: Any) -> str:
    if isinstance(form, Either):
        return " or ".join(map(_words, form.forms))
    return (
        "a list"
        if isinstance(form, list)
        else "a table"
        if isinstance(form, dict | ByName)
        else _WORDS[form]
    )


def _check(value: Any, form: Any, place: str) -> None:
    if not _fits(value, form):
        raise InputError(f"{place} must be {_words(form)}, not {value!r}.")
    if isinstance(form, Either):
        _check(value, next(one for one in form.forms if _fits(value, one)), place)
    elif isinstance(form, list):
        for item in value:
            _check(item, form[0], place)
    elif isinstance(form, dict | ByName):
        for key, item in value.items():
            if isinstance(form, dict) and key not in form:
                raise unknown_name(f"key in [{place}]" if place else "key", key, form)
            _check(
                item,
                form[key] if isinstance(form, dict) else form.each,
                f"{place}.{key}".lstrip("."),
            )
