"""Giving values to the elements of an indexed model, from keys such as ``a`` or ``a[i,i]``."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from functools import cached_property
from typing import Any, TypeAlias

import attrs
import numpy as np

from stt_core.errors import InputError
from stt_core.models.indices import Index, as_labels
from stt_core.names import Claim, Name, most_specific
from stt_core.quantities import Parameter

Spread: TypeAlias = Callable[[Name, Any, Sequence[Name]], Mapping[Name, Any]]
"""Takes a key, its value and the elements that it covers, and gives each element's own value."""


@attrs.frozen
class Indexing:
    """How a model was written with indices.

    Attributes:
        subscripts: For each indexed name, the letters that it is written with in each place.
        written: Each left-hand side, process and formula.
        for_each: Letters for each of whose labels a lone output is repeated, even if it lacks them.
        elements: Each element's base and labels, under its ordinary name.
    """

    index: Index
    subscripts: Mapping[str, Sequence[tuple[str, ...]]]
    written: Sequence[tuple[str, str, str]]
    for_each: Sequence[str] = ()
    elements: Mapping[str, Name] = attrs.field(factory=dict, repr=False)

    @property
    def free_letters(self) -> list[str]:
        """The letters whose labels tell the outputs apart, if the outputs have no names."""
        texts = (text for left, _, text in self.written if left == "value")
        return list(dict.fromkeys([*self.for_each, *self.index.free(" ".join(texts))]))

    def axes(self, base: str) -> list[tuple[str, ...]]:
        """Give the labels of each of a name's subscripts: the fullest set that it is used with."""
        places = zip(*self.subscripts[base], strict=False)
        return [max((self.index.labels[letter] for letter in place), key=len) for place in places]

    @cached_property
    def _elements_by_base(self) -> dict[str, list[Name]]:
        by_base: dict[str, list[Name]] = {}
        for element in self.elements.values():
            by_base.setdefault(element.base, []).append(element)
        return by_base

    def by_element(
        self, given: Mapping[str, Any], used: Iterable[str], spread: Spread | None = None
    ) -> dict[str, Any]:
        """Give each element that is ``used`` its value, from the most specific key that covers it.

        A key that covers no element is passed on as it is. By default, a value is one for all, a
        list in the labels' order, or values by label, along each of the key's letters.
        """
        used = set(used)
        spread = spread or self._along_letters
        claims: list[Claim[str]] = []
        for text, value in given.items():
            key = Name.parse(text)
            if str(key) in used:
                claims.append(Claim(str(key), value, text, 0))
                continue
            covered = self._covered_by(key)
            if not covered:
                claims.append(Claim(text, value, text, 0))
                continue
            for element, element_value in spread(key, value, covered).items():
                name = self.index.name(*element)
                if name in used:
                    breadth = breadth_of(key, element, self.index.labels)
                    claims.append(Claim(name, element_value, text, breadth))
        return most_specific(claims)

    def _covered_by(self, key: Name) -> list[Name]:
        labels = self.index.labels
        if key.subscripts and not key.letters(labels):
            return []
        elements = self._elements_by_base.get(key.base, [])
        return [element for element in elements if key.bind(element, labels) is not None]

    def _along_letters(self, key: Name, value: Any, covered: Sequence[Name]) -> dict[Name, Any]:
        labels = self.index.labels
        if _is_single(value):
            return dict.fromkeys(covered, value)
        if not key.subscripts:
            table = dict(_cells(key.base, value, self._axes_of_whole(key.base, value)))
            return {name: table[name.subscripts] for name in covered if name.subscripts in table}
        letters = key.letters(labels)
        table = dict(_cells(str(key), value, [labels[letter] for letter in letters]))
        is_part = len(letters) < len(key.subscripts)
        if is_part and any(isinstance(cell, list | tuple) for cell in table.values()):
            raise InputError(
                f"{key} takes one value for each {' and '.join(letters)}. To give every element "
                f"of {key.base}, leave out the subscripts."
            )
        values = {}
        for element in covered:
            binding = dict(zip(key.subscripts, element.subscripts, strict=True))
            values[element] = table[tuple(binding[letter] for letter in letters)]
        return values

    def _axes_of_whole(self, base: str, value: Any) -> list[tuple[str, ...]]:
        """Give the axes along which a name with no subscripts takes its values."""
        if base not in self.subscripts:
            raise InputError(
                f"Say which labels the values of {base} belong to, by writing it with its letters."
            )
        axes = self.axes(base)
        for letters in self.subscripts[base]:
            for letter, axis in zip(letters, axes, strict=False):
                labels = self.index.labels[letter]
                if len(labels) == len(axis) and labels != axis and isinstance(value, list | tuple):
                    raise InputError(
                        f"{base} is used with letters whose labels differ, so a list could be read "
                        f"in two ways. Write it with its letters, as {Name(base, letters)}."
                    )
        return axes


def breadth_of(key: Name, element: Name, labels: Mapping[str, Sequence[str]]) -> int:
    """Count a key's letters. One with no subscripts has a letter for each of the element's."""
    if key.subscripts:
        return len(key.letters(labels))
    return len(element.subscripts)


def _is_single(given: Any) -> bool:
    """Say whether a value is the same for every element."""
    if isinstance(given, Parameter):
        return _is_single(given.value) and _is_single(given.se)
    if isinstance(given, Mapping):
        return "value" in given and all(map(_is_single, given.values()))
    return not isinstance(given, list | tuple) and np.ndim(given) == 0


def _cells(
    key: str, given: Any, axes: Sequence[tuple[str, ...]], labels: tuple[str, ...] = ()
) -> Iterator[tuple[tuple[str, ...], Any]]:
    """Give the labels and the value of each cell, in a table with these axes."""
    if not axes:
        yield labels, given
        return
    for label, value in zip(axes[0], _along(key, given, axes[0]), strict=True):
        yield from _cells(key, value, axes[1:], (*labels, label))


def _along(key: str, given: Any, labels: Sequence[str]) -> list[Any]:
    """Give a value for each label of the first axis."""
    if hasattr(given, "to_pandas") and given.ndim:
        given = given.to_pandas()
    if hasattr(given, "iloc"):  # A pandas object goes by its labels, unless it has none.
        rows = [given.iloc[row] for row in range(len(given))]
        is_numbered = list(given.index) == list(range(len(given)))
        if is_numbered:
            given = rows
        else:
            given = dict(zip(given.index, rows, strict=True))
    if _is_single(given):
        return [given] * len(labels)
    if isinstance(given, Parameter):  # Its units and the rest go with every element.
        pairs = zip(_along(key, given.value, labels), _along(key, given.se, labels), strict=True)
        return [attrs.evolve(given, value=value, se=se) for value, se in pairs]
    if isinstance(given, Mapping) and "value" in given:
        parts = [_along(key, part, labels) for part in given.values()]
        return [dict(zip(given, values, strict=True)) for values in zip(*parts, strict=True)]
    if isinstance(given, Mapping):
        by_label = dict(zip(as_labels(key, given), given.values(), strict=True))
        missing = [label for label in labels if label not in by_label]
        if missing:
            raise InputError(f"{key} has no value for {missing[0]!r}. Give one for each label.")
        return [by_label[label] for label in labels]
    if len(given) != len(labels):
        raise InputError(
            f"{key} has {len(given)} values where its index has {len(labels)} labels: "
            f"{', '.join(labels[:20])}. Give one for each, in that order."
        )
    return list(given)
