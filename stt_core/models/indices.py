"""Indexed formulas, such as ``lam[i]/(1 + sum(j, a[i,j]*N[j]))``, and their ordinary names."""

from __future__ import annotations

import math
import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from functools import lru_cache
from itertools import product
from typing import Any, NamedTuple, TypeAlias

import attrs
import numpy as np

from stt_core.errors import InputError, unknown_name
from stt_core.quantities import Parameter, base_and_subscripts

MAX_EXPANDED = 100_000
"""How many indexed names a model's formulas may expand to."""

Binding: TypeAlias = Mapping[str, str]
"""A label for each of some letters."""

_PIECE = re.compile(
    r"(?<![\w.])(?P<series>sum|prod)\s*\(\s*(?P<letter>\w+)\s*(?:(?:!=|≠)\s*(?P<other>\w+)\s*)?,\s*"
    r"|(?<![\w.])[^\W\d_]\w* ?\[[^\[\]]*\]|[()]"
)


class _Name(NamedTuple):
    base: str
    subscripts: tuple[str, ...]


class _Series(NamedTuple):
    """A sum or a product over a letter, which may leave out the label of an ``other``."""

    kind: str
    letter: str
    other: str | None
    pieces: list[Any]


@lru_cache(maxsize=1024)
def _pieces(text: str) -> list[Any]:
    """Cut text into indexed names, sums and products, and the plain text between them."""
    stack: list[tuple[list[Any], int]] = [([], 0)]
    at = depth = 0
    for found in _PIECE.finditer(text):
        pieces, opened_at = stack[-1]
        pieces.append(text[at : found.start()])
        at, depth = (
            found.end(),
            depth + bool(found[0] == "(" or found["series"]) - (found[0] == ")"),
        )
        if found["series"]:
            pieces.append(series := _Series(found["series"], found["letter"], found["other"], []))
            stack.append((series.pieces, depth))
        elif found[0] == ")" and stack[1:] and depth < opened_at:
            stack.pop()
        else:
            pieces.append(found[0] if found[0] in "()" else _Name(*base_and_subscripts(found[0])))
    if stack[1:]:
        raise InputError(f"Cannot read the formula {text!r}: a sum has no closing bracket.")
    return [*stack[0][0], text[at:]]


def _names_in(pieces: Sequence[Any], summed: tuple[str, ...] = ()) -> Iterator[tuple[_Name, Any]]:
    """Give each indexed name, with the letters that are summed over around it."""
    for piece in pieces:
        if isinstance(piece, _Name):
            yield piece, summed
        elif isinstance(piece, _Series):
            yield _Name("", (piece.other or piece.letter,)), (*summed, piece.letter)
            yield from _names_in(piece.pieces, (*summed, piece.letter))


def as_labels(letter: str, given: Iterable[Any]) -> tuple[str, ...]:
    """Check one letter's labels."""
    labels = tuple(f"{one:.15g}" if isinstance(one, float) else str(one).strip() for one in given)
    if not labels or len(set(labels)) < len(labels):
        raise InputError(f"The index {letter} needs some labels, and each only once.")
    for label in (one for one in labels if not one or re.search(r"[\[\],−–×·÷\n]", one)):
        raise InputError(
            f"The index {letter} has the label {label!r}. Leave out any [ ] and comma."
        )
    return labels


@attrs.frozen
class Index:
    """Each letter's labels. Without ``brackets``, N[i] becomes N1 in place of N[1]."""

    labels: Mapping[str, tuple[str, ...]]
    brackets: bool = True

    @classmethod
    def of(cls, given: Mapping[str, Any], brackets: bool = True) -> Index:
        """Take lists of labels, or the name of another letter that has them."""
        own = {k: as_labels(k, v) for k, v in given.items() if not isinstance(v, str)}
        for letter, other in given.items():
            if not letter.isidentifier() or any(letter in labels for labels in own.values()):
                raise InputError(
                    f"An index needs a plain name that is no label, unlike {letter!r}."
                )
            if isinstance(other, str) and other not in own:
                raise unknown_name(f"letter for the index {letter}", other, own)
        return cls({k: own[v if isinstance(v, str) else k] for k, v in given.items()}, brackets)

    def free(self, text: str) -> list[str]:
        """List the letters in some text that it does not sum over."""
        names = _names_in(_pieces(text))
        found = (s for name, summed in names for s in name.subscripts if s not in summed)
        return [letter for letter in dict.fromkeys(found) if letter in self.labels]

    def bindings(self, letters: Sequence[str]) -> Iterator[dict[str, str]]:
        """Give every way to label these letters."""
        if (count := self._count(letters)) > MAX_EXPANDED:
            raise _too_large(count)
        for labels in product(*(self.labels[letter] for letter in letters)):
            yield dict(zip(letters, labels, strict=True))

    def _count(self, letters: Iterable[str]) -> int:
        return math.prod(len(self.labels.get(letter, "?")) for letter in letters)

    def require_small(self, formulas: Iterable[tuple[str, str]]) -> None:
        """Refuse formulas, each with its left-hand side, that would expand too far."""
        size = sum(
            self._count([*{*self.free(left), *self.free(text)}, *summed])
            for left, text in formulas
            for _, summed in _names_in(_pieces(text))
        )
        if size > MAX_EXPANDED:
            raise _too_large(size)

    def expand(self, text: str, binding: Binding) -> str:
        """Put labels in the place of letters, and write out every sum and product."""
        if unbound := [letter for letter in self.free(text) if letter not in binding]:
            raise InputError(
                f"In {text!r}, nothing says which {unbound[0]} is meant. Put [{unbound[0]}] on the "
                f"left-hand side, or add them up with sum({unbound[0]}, ...)."
            )
        return self._written(_pieces(text), binding)

    def _written(self, pieces: Sequence[Any], binding: Binding) -> str:
        parts = []
        for piece in pieces:
            if isinstance(piece, _Name):
                parts.append(self.name(piece.base, [binding.get(s, s) for s in piece.subscripts]))
            elif isinstance(piece, _Series):
                parts.append(self._series(piece, binding))
            else:
                parts.append(piece)
        return "".join(parts)

    def _series(self, series: _Series, binding: Binding) -> str:
        if series.letter not in self.labels or series.letter in binding:
            raise InputError(
                f"{series.kind}({series.letter}, ...) needs a letter of its own, with labels in "
                'index, such as index = { i = ["A", "B"], j = "i" }.'
            )
        left_out = binding.get(series.other or "", series.other)
        labels = (label for label in self.labels[series.letter] if label != left_out)
        terms = [self._written(series.pieces, {**binding, series.letter: one}) for one in labels]
        if series.kind == "sum":
            return f"({' + '.join(terms) or 0})"
        return f"({'*'.join(f'({term})' for term in terms) or 1})"

    def name(self, base: str, labels: Sequence[str]) -> str:
        """Give an element's ordinary name."""
        return f"{base.strip()}[{','.join(labels)}]" if self.brackets else base + "".join(labels)

    def subscripts(self, texts: Iterable[str]) -> dict[str, list[tuple[str, ...]]]:
        """Find the letters that each name is written with, and check any labels beside them."""
        found: dict[str, list[tuple[str, ...]]] = {}
        known = [*self.labels, *(label for labels in self.labels.values() for label in labels)]
        for (base, subscripts), _ in (one for text in texts for one in _names_in(_pieces(text))):
            for unknown in (one for one in subscripts if one not in known):
                raise unknown_name(f"index or label in {base}[...]", unknown, known)
            if base and set(subscripts) <= self.labels.keys():
                found.setdefault(base, []).append(subscripts)
        return found


def _too_large(size: int) -> InputError:
    return InputError(
        f"The indices would expand to {size:,} names, and the limit is {MAX_EXPANDED:,}. Use fewer "
        "labels, or work out a shared sum once, as a derived quantity."
    )


@attrs.frozen
class Indexing:
    """How a model was written with indices.

    Attributes:
        subscripts: For each indexed name, the letters that it is written with in each place.
        written: Each left-hand side, process and formula.
        for_each: Letters for each of whose labels a lone output is repeated, even if it lacks them.
    """

    index: Index
    subscripts: Mapping[str, Sequence[tuple[str, ...]]]
    written: Sequence[tuple[str, str, str]]
    for_each: Sequence[str] = ()

    @property
    def free_letters(self) -> list[str]:
        """The letters whose labels tell the outputs apart, if the outputs have no names."""
        own = self.index.free(" ".join(text for left, _, text in self.written if left == "value"))
        return list(dict.fromkeys([*self.for_each, *own]))

    def axes(self, base: str) -> list[tuple[str, ...]]:
        """Give the labels of each of a name's subscripts."""
        return [self.index.labels[letter] for letter in self.subscripts[base][0]]

    def by_element(self, given: Mapping[str, Any], used: Iterable[str]) -> dict[str, Any]:
        """Spread each indexed name's values over its elements, of which some are ``used``."""
        found, used = dict[str, Any](), set(used)
        for name, value in given.items():
            base, subscripts = base_and_subscripts(name)
            if (
                base in self.subscripts
                and name not in used
                and {*subscripts} <= {*self.index.labels}
            ):
                elements = self._elements(base, value, self.axes(base), ())
                found |= {name: one for name, one in elements if name in used}
            else:
                found[name] = value
        return found | {name: value for name, value in given.items() if name in used}

    def _elements(
        self, base: str, given: Any, axes: Sequence[tuple[str, ...]], labels: tuple[str, ...]
    ) -> Iterator[tuple[str, Any]]:
        """Take one value for all, a list in the labels' order, or values by label."""
        if not axes:
            yield self.index.name(base, labels), given
            return
        for label, value in zip(axes[0], _along(base, given, axes[0]), strict=True):
            yield from self._elements(base, value, axes[1:], (*labels, label))


def _along(base: str, given: Any, labels: Sequence[str]) -> list[Any]:
    """Give a value for each label of the first axis."""
    if hasattr(given, "to_pandas") and given.ndim:
        given = given.to_pandas()
    if hasattr(given, "iloc"):  # A pandas object goes by its labels, unless it has none.
        rows = [given.iloc[at] for at in range(len(given))]
        is_numbered = list(given.index) == list(range(len(given)))
        given = rows if is_numbered else dict(zip(given.index, rows, strict=True))
    if isinstance(given, Parameter):  # Its units and the rest go with every element.
        pairs = zip(*(_along(base, one, labels) for one in (given.value, given.se)), strict=True)
        return [attrs.evolve(given, value=value, se=se) for value, se in pairs]
    if isinstance(given, Mapping) and "value" not in given:
        by_label = dict(zip(as_labels(base, given), given.values(), strict=True))
        for label in (one for one in labels if one not in by_label):
            raise InputError(f"{base} has no value for {label!r}. Give one for each label.")
        return [by_label[label] for label in labels]
    if isinstance(given, Mapping):
        parts = [_along(base, one, labels) for one in given.values()]
        return [dict(zip(given, values, strict=True)) for values in zip(*parts, strict=True)]
    if not (isinstance(given, list | tuple) or (isinstance(given, np.ndarray) and given.ndim)):
        return [given] * len(labels)
    if len(given) != len(labels):
        raise InputError(
            f"{base} has {len(given)} values where its index has {len(labels)} labels: "
            f"{', '.join(labels[:20])}. Give one for each, in that order."
        )
    return list(given)
