"""Reading the text that was typed for a key's option, as the key's type directs.

A key's "forms" are the alternatives in its type. ``float | str`` has two, and the first is tried
first.
"""

import re
from collections.abc import Mapping, Sequence
from typing import Any, get_args

import numpy as np

from stt_core.errors import InputError
from stt_core.quantities import split_names
from stt_core.sections import Key, Limit, Section, forms_of, is_section, keys_of, origin_of
from stt_registry.cli import inputs

_LETTER_OTHER_THAN_E = re.compile(r"[^\W\deE]")  # An e may be a number's exponent.


def parse_key_value(typed: Any, key: Key) -> Any:
    """Return a key's value, given what Typer collected: a flag, a text, or a list of texts."""
    if isinstance(typed, bool):
        return typed
    option = str(key.option)
    forms = forms_of(key.type)
    if isinstance(typed, list | tuple):
        return _parse_repeated_option(typed, forms, option)
    return _parse_text(typed, forms, option)


def _parse_repeated_option(texts: Sequence[str], forms: Sequence[Any], option: str) -> Any:
    """Read an option that may be repeated: as true, values by name, a list, or one value."""
    if bool in forms and len(texts) == 1 and texts[0].lower() == "true":
        return True

    mapping_forms = [form for form in forms if origin_of(form) is Mapping]
    other_forms = [form for form in forms if origin_of(form) is not Mapping]
    has_names = any("=" in text for text in texts)
    if mapping_forms and (has_names or not other_forms):
        _, value_type = get_args(mapping_forms[0])
        values = {}
        for name, text in inputs.parse_assignments(texts, option).items():
            values[name] = _parse_text(text, forms_of(value_type), f"{option} {name}")
        return values

    # A list of numbers is typed all at once, as A:B. Any other list is typed item by item.
    form = other_forms[0]
    if origin_of(form) is Sequence and float not in get_args(form):
        return [_parse_text(text, _item_forms(form), option) for text in texts]
    if len(texts) > 1:
        raise InputError(f"{option} takes one value for all, or else NAME=VALUE for each.")
    return _parse_text(texts[0], other_forms, option)


def _item_forms(list_form: Any) -> list[Any]:
    """Return the forms that a list's items may have."""
    return forms_of(get_args(list_form)[0])


def _parse_text(text: str, forms: Sequence[Any], option: str) -> Any:
    """Read one value. Text stays text if that is its first form, or if it is no number."""
    first_form = forms[0]
    if origin_of(first_form) is Sequence:
        return _parse_list(text, _item_forms(first_form), option)
    if is_section(first_form):
        return _parse_table_of_keys(text, first_form, option)
    if first_form not in (int, float):
        return text
    if np.ndarray in forms:
        is_formula = str in forms and _LETTER_OTHER_THAN_E.search(text) and ":" not in text
        if is_formula:
            return text
        return inputs.parse_number_or_sweep(text, option)
    try:
        if first_form is int:
            return _parse_whole_number(text, option)
        return inputs.parse_number(text, option)
    except InputError:
        if str in forms:
            return text
        raise


def _parse_list(text: str, item_forms: Sequence[Any], option: str) -> Sequence[Any]:
    """Read names as ``A,B``, or numbers as ``LOW:HIGH``. A limit that is left out is None."""
    if item_forms[0] is str:
        return split_names(text)
    numbers: list[float | None] = []
    for part in text.split(":"):
        part = part.strip()
        if not part and Limit in item_forms:
            numbers.append(None)
        else:
            numbers.append(inputs.parse_number(part, option))
    return numbers


def _parse_table_of_keys(text: str, section: type[Section], option: str) -> dict[str, Any]:
    """Read ``A,B`` as the values of a section's first keys, in the order that it declares them."""
    keys = keys_of(section)
    parts = split_names(text)
    if len(parts) > len(keys):
        expected = ",".join(keys).upper()
        raise InputError(f"{option} takes {expected}, and not {text!r}.")
    values = {}
    for key, part in zip(keys.values(), parts, strict=False):
        values[key.name] = _parse_text(part, forms_of(key.type), option)
    return values


def _parse_whole_number(text: str, option: str) -> float:
    """Read a whole number, which may be written as 1000 or as 1e3."""
    if text.strip().isdecimal():
        return int(text)
    value = inputs.parse_number(text, option)
    if not value.is_integer():
        raise InputError(f"{option} must be a whole number, not {text!r}.")
    return value
