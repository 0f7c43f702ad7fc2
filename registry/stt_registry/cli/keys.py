"""Making a command's options from the keys of a study's sections."""

import inspect
import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import wraps
from itertools import zip_longest
from typing import Annotated, Any, Literal, get_args

import numpy as np
from typer import Option
from typer.models import ArgumentInfo, OptionInfo

from stt_core.errors import InputError
from stt_core.quantities import split_names
from stt_core.routes import in_a_command
from stt_core.sections import Key, Limit, forms_of, has_keys, keys_of, origin_of
from stt_registry.cli import inputs
from stt_registry.options import KeysOf, StandsFor
from stt_registry.study_document import section_named

Path = tuple[str, ...]
"""A key's name, after that of any table of keys that it lies in."""


def with_options(command: Callable[..., None]) -> Callable[..., None]:
    """Turn each argument that is marked ``KeysOf`` into options, and gather them again."""
    parameters = list[inspect.Parameter]()
    gathered = dict[str, dict[str, tuple[Path, Key]]]()
    for parameter in inspect.signature(command, eval_str=True).parameters.values():
        marks = [mark for mark in get_args(parameter.annotation) if isinstance(mark, KeysOf)]
        if not marks:
            parameters.append(parameter.replace(kind=parameter.KEYWORD_ONLY))
            continue
        own = gathered[parameter.name] = {
            "_".join([parameter.name, *path]): (path, key) for path, key in options_of(marks[0])
        }
        parameters += [_parameter(name, key) for name, (_, key) in own.items()]

    @wraps(command)
    @in_a_command(_options_by_key(command))
    def expanded(**arguments: Any) -> None:
        for section, own in gathered.items():
            arguments[section] = {}
            for name, (path, key) in own.items():
                given = arguments.pop(name)
                if given not in (None, [], ()):
                    table = arguments[section]
                    for outer in path[:-1]:
                        table = table.setdefault(outer, {})
                    table[path[-1]] = _value(given, key)
            _require_first_keys(arguments[section], list(own.values()))
        command(**arguments)

    expanded.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
    expanded.__annotations__ = {one.name: one.annotation for one in parameters}
    del expanded.__wrapped__
    return expanded


def _keys_in(command: Callable[..., None]) -> Iterator[tuple[Path, Key]]:
    for parameter in inspect.signature(command, eval_str=True).parameters.values():
        for mark in get_args(parameter.annotation):
            yield from options_of(mark) if isinstance(mark, KeysOf) else ()


def _options_by_key(command: Callable[..., None]) -> dict[str, str]:
    """Say which option stands for each key, or for each argument of a Python function."""
    options: dict[str, str] = {}
    for parameter in inspect.signature(command, eval_str=True).parameters.values():
        marks = get_args(parameter.annotation)
        if not any(isinstance(mark, KeysOf | ArgumentInfo) for mark in marks):
            renamed = [mark.default for mark in marks if isinstance(mark, OptionInfo)]
            option = next((one for one in renamed if isinstance(one, str)), None)
            option = option or f"--{parameter.name}".replace("_", "-")
            stands_for = [mark.key for mark in marks if isinstance(mark, StandsFor)]
            options |= dict.fromkeys([parameter.name, *stands_for], option)
    for path, key in _keys_in(command):
        options[".".join(path)] = str(key.option)
        options.setdefault(path[0], str(key.option))
    return options


def with_implied_values(arguments: Sequence[str], command: Callable[..., None]) -> list[str]:
    """Let an option for a list or true stand alone, as true. Typer has no optional values."""
    optional = [
        key.option
        for _, key in _keys_in(command)
        if bool in forms_of(key.type)[1:] and _is_repeatable(key.type)
    ]
    words = []
    for word, following in zip_longest(arguments, arguments[1:], fillvalue="--"):
        words += [word, "true"] if word in optional and following.startswith("--") else [word]
    return words


def options_of(wanted: KeysOf) -> Iterator[tuple[Path, Key]]:
    """List the keys that become options. In a table of keys, the first takes the table's option."""
    for name, key in keys_of(section_named(wanted.section)).items():
        if not key.option or name in wanted.but or (wanted.only and name not in wanted.only):
            continue
        key = key._replace(option=(wanted.renamed or {}).get(name, key.option))
        form = forms_of(key.type)[0]
        if not has_keys(form):
            yield (name,), key
            continue
        first, *others = keys_of(form).values()
        yield (name, first.name), first._replace(option=key.option, meaning=key.meaning)
        for inner in others:
            yield (name, inner.name), inner._replace(option=f"{key.option}-{inner.name}")


def _require_first_keys(given: Mapping[str, Any], keys: Sequence[tuple[Path, Key]]) -> None:
    """Refuse a table of keys that lacks one which it needs, in the words of the options."""
    for path, key in keys:
        if len(path) == 2 and path[0] in given and path[1] not in given[path[0]] and key.is_needed:
            present = next(k for p, k in keys if p[0] == path[0] and p[1] in given[path[0]])
            raise InputError(f"{present.option} needs {key.option} too.")


def _is_repeatable(kind: Any) -> bool:
    forms = forms_of(kind)
    return any(origin_of(form) is Mapping for form in forms) or origin_of(forms[0]) is Sequence


def _parameter(name: str, key: Key) -> inspect.Parameter:
    forms = forms_of(key.type)
    text = key.meaning
    flags = str(key.option)
    kind: Any = str
    if forms[0] is bool:
        kind = bool
        if key.default is None:
            flags += f"/--no-{flags[2:]}"
    elif _is_repeatable(key.type):
        kind = list[str]
        text = f"{text} Repeatable."
    elif key.default and not key.is_needed:
        if forms == [float]:
            text = f"{text} By default, {key.default:g}."
        else:
            text = f"{text} By default, {key.default}."
    if origin_of(forms[0]) is Literal:
        choices = "|".join(get_args(forms[0]))
    else:
        choices = None
    option = Option(flags, metavar=key.metavar or choices, help=text, show_default=False)
    annotation = Annotated[kind | None, option]
    return inspect.Parameter(
        name, inspect.Parameter.KEYWORD_ONLY, default=None, annotation=annotation
    )


def _value(given: Any, key: Key) -> Any:
    """Read what was typed for a key, as its type directs."""
    option = str(key.option)
    forms = forms_of(key.type)
    if not isinstance(given, list | tuple):
        if isinstance(given, bool):
            return given
        return _item(given, forms, option)
    if bool in forms and [text.lower() for text in given] == ["true"]:
        return True
    by_name = next((form for form in forms if origin_of(form) is Mapping), None)
    others = [form for form in forms if origin_of(form) is not Mapping]
    if by_name and (not others or any("=" in text for text in given)):
        pairs = inputs.parse_assignments(given, option)
        each = forms_of(get_args(by_name)[1])
        return {name: _item(text, each, f"{option} {name}") for name, text in pairs.items()}
    if origin_of(others[0]) is Sequence and float not in get_args(others[0]):
        return [_item(text, forms_of(get_args(others[0])[0]), option) for text in given]
    if len(given) > 1:
        raise InputError(f"{option} takes one value for all, or else NAME=VALUE for each.")
    return _item(given[0], others, option)


def _item(text: str, forms: Sequence[Any], option: str) -> Any:
    """Read one value. Text stays text if that is its first form, or if it is no number."""
    lists = [form for form in forms if origin_of(form) is Sequence]
    if forms[0] in lists:
        each = forms_of(get_args(lists[0])[0])
        if each[0] is str:
            return split_names(text)
        ends = [end.strip() for end in text.split(":")]
        return [
            None if Limit in each and not end else inputs.parse_number(end, option) for end in ends
        ]
    if has_keys(forms[0]):
        keys = keys_of(forms[0])
        texts = split_names(text)
        if len(texts) > len(keys):
            raise InputError(f"{option} takes {','.join(keys).upper()}, and not {text!r}.")
        each_key = zip(keys.values(), texts, strict=False)
        return {key.name: _item(one, forms_of(key.type), option) for key, one in each_key}
    if forms[0] not in (int, float):
        return text
    if np.ndarray in forms:
        is_formula = str in forms and re.search(r"[^\W\deE]", text) and ":" not in text
        if is_formula:
            return text
        return inputs.setting(text, option)
    try:
        if forms[0] is int and text.strip().isdecimal():
            return int(text)
        return _number(text, forms[0], option)
    except InputError:
        if str in forms:
            return text
        raise


def _number(text: str, form: type, option: str) -> float:
    value = inputs.parse_number(text, option)
    if form is int and value % 1:
        raise InputError(f"{option} must be a whole number, not {text!r}.")
    return value
