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
    """Write a setting as the user would type it: as an argument, a key or an option.

    Args:
        key: The setting. One within another is written with a dot, as ``"outer.inner"``.
        example: A value to show with it. ``...`` stands for any value.
        in_files: Whether study files have this key. If not, it is an argument or an option.

    Returns:
        Text such as ``seed = 3`` in Python or a study file, and ``--seed 3`` in a command.
    """
    options = _options.get()
    is_in_file = _is_in_file.get() and in_files
    if options is not None and key in options and not is_in_file:
        return _format_option(key, example, options)
    is_key = is_in_file or options is not None
    name = key if is_key else key.rpartition(".")[2]
    if example is None:
        return name
    value = format_toml(example) if is_key else _format_python(example)
    return f"{name} = {value}"


def _format_option(key: str, example: Any, options: Mapping[str, str]) -> str:
    if example is None or example is True:
        return options[key]
    if not isinstance(example, Mapping):
        return f"{options[key]} {_format_for_shell(example)}"
    words = []
    for name, value in example.items():
        if f"{key}.{name}" in options:
            words.append(_format_option(f"{key}.{name}", value, options))
        else:
            words.append(f"{options[key]} {name}={_format_for_shell(value)}")
    return " ".join(words)


def _format_for_shell(value: Any) -> str:
    if value is ...:
        return "..."
    if isinstance(value, list):
        return shlex.quote(",".join(map(str, value)))
    return shlex.quote(str(value))


def format_toml(value: Any) -> str:
    """Write a value as a study file would have it, on one line.

    Args:
        value: Text, a number, a yes or no, or a list or mapping of those. ``...`` is a placeholder.

    Returns:
        The TOML, in which a mapping is an inline table.
    """
    import tomlkit  # Only study files and commands need it, so the core runs without it.

    if value is ...:
        return "..."
    if isinstance(value, Mapping):
        # tomlkit's own inline tables have no spaces within the braces, and take no placeholder.
        pairs = [f"{tomlkit.key(name).as_string()} = {format_toml(value[name])}" for name in value]
        return f"{{ {', '.join(pairs)} }}"
    return str(tomlkit.item(value).as_string())


def _format_python(value: Any) -> str:
    """Write a value as Python, with the double quotes that the manual uses."""
    if value is ...:
        return "..."
    if isinstance(value, bool):
        return str(value)
    if isinstance(value, Mapping):
        pairs = [f"{_format_python(name)}: {_format_python(value[name])}" for name in value]
        return f"{{{', '.join(pairs)}}}"
    return json.dumps(value, ensure_ascii=False)
