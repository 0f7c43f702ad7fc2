"""Giving values to the elements of an indexed model, from keys such as ``a`` or ``a[i,i]``.

A key covers an element if labels for its letters can turn it into that element. So ``a[i,i]``
covers ``a[oak,oak]``, and ``a`` covers every element of ``a``.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from functools import cached_property
from typing import Any, TypeAlias

import attrs
import numpy as np

from stt_core.errors import InputError
from stt_core.models.indices import Index, as_labels
from stt_core.names import Claim, Labels, Name, most_specific
from stt_core.quantities import Parameter

Spread: TypeAlias = Callable[[Name, Any, Sequence[Name]], Mapping[Name, Any]]
"""Takes a key, its value and the elements that it covers, and returns each element's value."""

_MOST_LABELS_LISTED = 20


@attrs.frozen
class Indexing:
    """The record of how a model was written with indices.

    Attributes:
        index: The labels of each letter.
        subscripts: For each base, the letters that it has in each place where it is written.
        written: The left-hand side, the process's name and the text of each formula, before it was
            expanded.
        for_each: Letters for each of whose labels an unnamed output is repeated, even if its
            formulas do not use them.
        elements: Each element's base and labels, under its ordinary name.
        parameter_keys: The keys by which the model was given its parameters, such as ``a[i,i]``.
    """

    index: Index
    subscripts: Mapping[str, Sequence[tuple[str, ...]]]
    written: Sequence[tuple[str, str, str]]
    for_each: Sequence[str] = ()
    elements: Mapping[str, Name] = attrs.field(factory=dict, repr=False)
    parameter_keys: Sequence[str] = attrs.field(default=(), repr=False, eq=False)

    @property
    def free_letters(self) -> list[str]:
        """The letters whose labels tell the outputs apart, if the outputs have no names."""
        formulas = [text for left_side, _, text in self.written if left_side == "value"]
        letters_in_formulas = self.index.free(" ".join(formulas))
        return list(dict.fromkeys([*self.for_each, *letters_in_formulas]))

    def axes(self, base: str) -> list[tuple[str, ...]]:
        """Return the labels for each subscript of a base: the longest list that it is used with."""
        axes = []
        for letters_of_subscript in zip(*self.subscripts[base], strict=False):
            label_lists = [self.index.labels[letter] for letter in letters_of_subscript]
            axes.append(max(label_lists, key=len))
        return axes

    @cached_property
    def _elements_by_base(self) -> dict[str, list[Name]]:
        elements_by_base: dict[str, list[Name]] = {}
        for element in self.elements.values():
            elements_by_base.setdefault(element.base, []).append(element)
        return elements_by_base

    def by_element(
        self, values: Mapping[str, Any], used: Iterable[str], spread: Spread | None = None
    ) -> dict[str, Any]:
        """Give each element its value, from the most specific key that covers it.

        Args:
            values: Values by key, such as ``{"a": 0.5, "a[i,i]": 1}``.
            used: The ordinary names that the model uses. Other elements get no value.
            spread: How to share a key's value among its elements. By default, along each of the
                key's letters, the value is one for all the labels, a list in the labels' order, or
                values by label.

        Returns:
            The values by ordinary name. A key that covers no element is passed on as it is.
        """
        used_names = set(used)
        spread = spread or self._spread_along_letters
        claims: list[Claim[str]] = []
        for key_text, value in values.items():
            key = Name.parse(key_text)
            if str(key) in used_names:
                claims.append(Claim(str(key), value, key_text, breadth=0))
                continue
            elements = self._elements_covered_by(key)
            if not elements:
                claims.append(Claim(key_text, value, key_text, breadth=0))
                continue
            for element, element_value in spread(key, value, elements).items():
                name = self.index.name(element.base, element.subscripts)
                if name in used_names:
                    breadth = _count_letters(key, element, self.index.labels)
                    claims.append(Claim(name, element_value, key_text, breadth))
        return most_specific(claims)

    def _elements_covered_by(self, key: Name) -> list[Name]:
        labels = self.index.labels
        if key.subscripts and not key.letters(labels):
            return []
        elements = self._elements_by_base.get(key.base, [])
        return [element for element in elements if key.bind(element, labels) is not None]

    def _spread_along_letters(
        self, key: Name, value: Any, elements: Sequence[Name]
    ) -> dict[Name, Any]:
        """Return each element's value, reading the key's value along each of its letters."""
        if _is_single_value(value):
            return dict.fromkeys(elements, value)
        if not key.subscripts:
            return self._spread_along_all_axes(key.base, value, elements)

        letters = key.letters(self.index.labels)
        axes = [self.index.labels[letter] for letter in letters]
        cells = dict(_cells(str(key), value, axes))
        covers_only_a_part = len(letters) < len(key.subscripts)
        if covers_only_a_part and any(isinstance(cell, list | tuple) for cell in cells.values()):
            raise InputError(
                f"{key} takes one value for each {' and '.join(letters)}. To give every element "
                f"of {key.base}, leave out the subscripts."
            )

        values = {}
        for element in elements:
            binding = dict(zip(key.subscripts, element.subscripts, strict=True))
            labels = tuple(binding[letter] for letter in letters)
            values[element] = cells[labels]
        return values

    def _spread_along_all_axes(
        self, base: str, value: Any, elements: Sequence[Name]
    ) -> dict[Name, Any]:
        """Return each element's value, for a key that has no subscripts."""
        if base not in self.subscripts:
            raise InputError(
                f"Say which labels the values of {base} belong to, by writing it with its letters."
            )
        axes = self.axes(base)
        if isinstance(value, list | tuple):
            self._require_one_order_of_labels(base, axes)
        cells = dict(_cells(base, value, axes))
        return {
            element: cells[element.subscripts]
            for element in elements
            if element.subscripts in cells
        }

    def _require_one_order_of_labels(self, base: str, axes: Sequence[tuple[str, ...]]) -> None:
        """Raise InputError if a list of values for a base would fit two lists of labels."""
        for letters in self.subscripts[base]:
            for letter, axis in zip(letters, axes, strict=False):
                labels = self.index.labels[letter]
                if len(labels) == len(axis) and labels != axis:
                    raise InputError(
                        f"{base} is used with letters whose labels differ, so a list could be read "
                        f"in two ways. Write it with its letters, as {Name(base, letters)}."
                    )


def _count_letters(key: Name, element: Name, labels: Labels) -> int:
    """Count a key's letters. A key with no subscripts implies one for each of the element's."""
    if key.subscripts:
        return len(key.letters(labels))
    return len(element.subscripts)


def _is_single_value(value: Any) -> bool:
    """Say whether a value, with any standard error, is the same for every element."""
    if isinstance(value, Parameter):
        return _is_single_value(value.value) and _is_single_value(value.se)
    if isinstance(value, Mapping):
        return "value" in value and all(_is_single_value(field) for field in value.values())
    return not isinstance(value, list | tuple) and np.ndim(value) == 0


def _cells(
    key: str, table: Any, axes: Sequence[tuple[str, ...]], outer_labels: tuple[str, ...] = ()
) -> Iterator[tuple[tuple[str, ...], Any]]:
    """Yield the labels and the value of each cell, in a nested table with these axes."""
    if not axes:
        yield outer_labels, table
        return
    first_axis, *inner_axes = axes
    rows = _values_along(key, table, first_axis)
    for label, row in zip(first_axis, rows, strict=True):
        yield from _cells(key, row, inner_axes, (*outer_labels, label))


def _values_along(key: str, table: Any, labels: Sequence[str]) -> list[Any]:
    """Return a value for each label of a table's first axis. ``key`` is for messages."""
    if hasattr(table, "to_pandas") and table.ndim > 0:
        table = table.to_pandas()
    if hasattr(table, "iloc"):
        table = _rows_of_pandas(table)

    if _is_single_value(table):
        return [table] * len(labels)
    if isinstance(table, Parameter):
        return _parameters_along(key, table, labels)
    if isinstance(table, Mapping) and "value" in table:
        return _values_with_errors_along(key, table, labels)
    if isinstance(table, Mapping):
        return _values_in_order_of_labels(key, table, labels)
    if len(table) != len(labels):
        listed_labels = ", ".join(labels[:_MOST_LABELS_LISTED])
        raise InputError(
            f"{key} has {len(table)} values where its index has {len(labels)} labels: "
            f"{listed_labels}. Give one for each, in that order."
        )
    return list(table)


def _rows_of_pandas(table: Any) -> list[Any] | dict[Any, Any]:
    """Return the rows of a Series or DataFrame by label, or as a list if it has no labels."""
    rows = [table.iloc[position] for position in range(len(table))]
    has_default_index = list(table.index) == list(range(len(table)))
    if has_default_index:
        return rows
    return dict(zip(table.index, rows, strict=True))


def _parameters_along(key: str, parameter: Parameter, labels: Sequence[str]) -> list[Parameter]:
    """Split a parameter by label. Each part keeps the units, the bounds and so on."""
    values = _values_along(key, parameter.value, labels)
    errors = _values_along(key, parameter.se, labels)
    return [
        attrs.evolve(parameter, value=value, se=se)
        for value, se in zip(values, errors, strict=True)
    ]


def _values_with_errors_along(
    key: str, fields: Mapping[str, Any], labels: Sequence[str]
) -> list[dict[str, Any]]:
    """Split ``{"value": ..., "se": ...}`` into one such dictionary for each label."""
    fields_by_label: list[dict[str, Any]] = [{} for _ in labels]
    for field, table in fields.items():
        for position, value in enumerate(_values_along(key, table, labels)):
            fields_by_label[position][field] = value
    return fields_by_label


def _values_in_order_of_labels(
    key: str, table: Mapping[Any, Any], labels: Sequence[str]
) -> list[Any]:
    values_by_label = dict(zip(as_labels(key, table.keys()), table.values(), strict=True))
    for label in labels:
        if label not in values_by_label:
            raise InputError(f"{key} has no value for {label!r}. Give one for each label.")
    return [values_by_label[label] for label in labels]
