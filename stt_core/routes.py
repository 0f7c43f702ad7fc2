"""Naming a setting in a message as the user would type it: in Python, a study file or a command."""

import json
import shlex
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar, copy_context
from functools import partial
from typing import Any

_options: ContextVar[Mapping[str, str] | None] = ContextVar("options", default=None)
_is_in_file: ContextVar[bool] = ContextVar("is_in_file", default=False)


@contextmanager
def in_a_command(options: Mapping[str, str]) -> Iterator[None]:
    """Within this, messages name these options, each of which stands under its key."""
    token = _options.set(options)
    try:
        yield
    finally:
        _options.reset(token)


@contextmanager
def in_a_study_file() -> Iterator[None]:
    """Within this, messages name a study file's keys."""
    token = _is_in_file.set(True)
    try:
        yield
    finally:
        _is_in_file.reset(token)


def is_in_a_command() -> bool:
    """Say whether the process is the command's own, and not some program's."""
    return _options.get() is not None


def on_this_route(function: Callable[[Any], Any]) -> Callable[[Any], Any]:
    """Make a function word its messages in another process as it would here."""
    return partial(_on_route, _options.get(), _is_in_file.get(), function)


def _on_route(options: Any, is_in_file: bool, function: Callable[[Any], Any], task: Any) -> Any:
    context = copy_context()
    context.run(_options.set, options)
    context.run(_is_in_file.set, is_in_file)
    return context.run(function, task)


def format_setting(key: str, example: Any = None, *, in_files: bool = True) -> str:
    """Write a key, with any example of its value, for the route that is being taken.

    With ``seed`` and 3, that is ``seed = 3`` in Python or a file, and ``--seed 3`` in
    a command. A key within another is ``"tally.species"``, and ``...`` stands for any value. One
    that is not ``in_files`` is always an argument or an option.
    """
    options = _options.get()
    is_file = _is_in_file.get() and in_files
    if options is not None and key in options and not is_file:
        return _as_option(key, example, options)
    if is_file or options is not None:
        if example is None:
            return key
        return f"{key} = {_as_toml(example)}"
    name = key.rpartition(".")[2]
    if example is None:
        return name
    return f"{name} = {_as_python(example)}"


def _as_option(key: str, example: Any, options: Mapping[str, str]) -> str:
    if example is None or example is True:
        return options[key]
    if not isinstance(example, Mapping):
        return f"{options[key]} {_as_typed(example)}"
    return " ".join(
        _as_option(f"{key}.{name}", value, options)
        if f"{key}.{name}" in options
        else f"{options[key]} {name}={_as_typed(value)}"
        for name, value in example.items()
    )


def _as_typed(value: Any) -> str:
    if isinstance(value, list):
        return shlex.quote(",".join(map(str, value)))
    if value is ...:
        return "..."
    return shlex.quote(str(value))


def _as_toml(value: Any) -> str:
    if not isinstance(value, Mapping):
        if value is ...:
            return "..."
        return json.dumps(value, ensure_ascii=False)
    names = (name if name.isascii() and name.isidentifier() else _as_toml(name) for name in value)
    pairs = zip(names, map(_as_toml, value.values()), strict=True)
    return f"{{ {', '.join(f'{name} = {text}' for name, text in pairs)} }}"


def _as_python(value: Any) -> str:
    if not isinstance(value, Mapping):
        if isinstance(value, bool):
            return str(value)
        return _as_toml(value)
    return f"{{{', '.join(f'{_as_toml(k)}: {_as_python(v)}' for k, v in value.items())}}}"
