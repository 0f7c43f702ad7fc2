"""A study file's indices: their labels, and keys that are written once for them all."""

from __future__ import annotations

import re
from collections.abc import Callable, Mapping
from typing import Any, TypeAlias, TypeVar

import pandas as pd

from stt_core.columns.arrays import label_codes
from stt_core.errors import InputError
from stt_core.models.indices import Index
from stt_core.names import Claim, most_specific
from stt_core.quantities import split_names
from stt_core.sections import Section

AnySection = TypeVar("AnySection", bound=Section)
Binding: TypeAlias = Mapping[str, str]
"""The label that each letter stands for, such as ``{"i": "oak"}``."""

_COLUMN_IN_A_FILE = re.compile(r"(?P<file>.*\.(?:csv|tsv|txt|xlsx?))\.(?P<column>.+)")


def read_index_labels(
    index: Mapping[str, Any], read_table: Callable[[str], pd.DataFrame]
) -> dict[str, Any]:
    """Return the labels of each letter of an index, reading any that are in a table.

    Args:
        index: For each letter, a list of labels, ``"A,B"``, another letter, or ``"TABLE.COLUMN"``.
        read_table: A function that returns a table, given its name.

    Returns:
        For each letter, its labels or the other letter. Those from a column are in the order that
        they first appear.
    """
    labels = dict(index)
    for letter, source in index.items():
        if not isinstance(source, str):
            continue
        if "," in source:  # As on the command line.
            labels[letter] = split_names(source)
        elif source not in index:
            table_name, column = _split_table_and_column(letter, source)
            codes, column_labels = label_codes(read_table(table_name), column)
            # An empty cell has the code -1.
            labels[letter] = [column_labels[code] for code in pd.unique(codes) if code >= 0]
    return labels


def _split_table_and_column(letter: str, source: str) -> tuple[str, str]:
    """Split ``"TABLE.COLUMN"``, where the table may be a file's name with its own suffix."""
    match = _COLUMN_IN_A_FILE.fullmatch(source)
    if match:
        return match["file"], match["column"]
    if "." not in source:
        raise InputError(
            f'The index {letter} takes a list of labels, another letter, or "TABLE.COLUMN"; '
            f"not {source!r}."
        )
    table_name, _, column = source.partition(".")
    return table_name, column


def expand_section(section: AnySection, index: Index) -> AnySection:
    """Repeat whatever a section writes with a letter, such as ``means."E[i]"``, for each label."""
    keys = {key: _expand_value(value, index, {}) for key, value in section.given().items()}
    return section.of(keys)


def _expand_value(value: Any, index: Index, binding: Binding) -> Any:
    """Put labels in the place of letters, in text, a list or a table of keys."""
    if isinstance(value, str):
        for letter, label in binding.items():
            value = value.replace("{" + letter + "}", label)
        return index.expand(value, binding)
    if isinstance(value, tuple):
        return _expand_list(value, index, binding)
    if isinstance(value, Mapping):
        return _expand_mapping(value, index, binding)
    return value


def _bindings_for(text: str, index: Index, binding: Binding) -> list[Binding]:
    """Extend a binding in every way that gives a label to each of a text's remaining letters."""
    unbound_letters = [letter for letter in index.free(text) if letter not in binding]
    return [{**binding, **further} for further in index.bindings(unbound_letters)]


def _expand_list(values: tuple[Any, ...], index: Index, binding: Binding) -> list[Any]:
    expanded = []
    for value in values:
        if isinstance(value, str):
            for full_binding in _bindings_for(value, index, binding):
                expanded.append(_expand_value(value, index, full_binding))
        else:
            expanded.append(_expand_value(value, index, binding))
    return expanded


def _expand_mapping(values: Mapping[str, Any], index: Index, binding: Binding) -> dict[str, Any]:
    """Repeat each key for each label. Where keys overlap, the one with the fewest letters wins."""
    claims = []
    spelling_by_target = {}
    for key, value in values.items():
        for full_binding in _bindings_for(key, index, binding):
            expanded_key = index.expand(key, full_binding)
            names = split_names(expanded_key)
            key_has_letters = len(full_binding) > len(binding)
            repeats_a_name = len(set(names)) < len(names)
            if key_has_letters and repeats_a_name:
                continue  # Letters run over the pairs of two different names.
            target = ",".join(sorted(names))  # A pair is the same in either order.
            spelling_by_target[target] = expanded_key
            expanded_value = _expand_value(value, index, full_binding)
            claims.append(Claim(target, expanded_value, key, len(full_binding)))
    # The keys with letters go first, so that the result is in the labels' own order.
    claims.sort(key=lambda claim: claim.breadth == len(binding))
    return {spelling_by_target[target]: value for target, value in most_specific(claims).items()}
