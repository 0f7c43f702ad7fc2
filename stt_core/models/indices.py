"""Indexed formulas, such as ``lam[i]/(1 + sum(j, a[i,j]*N[j]))``, and their ordinary names."""

from __future__ import annotations

import math
import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from functools import lru_cache
from itertools import product
from typing import Any, NamedTuple

import attrs

from stt_core.errors import InputError, unknown_name
from stt_core.names import Binding, Name
from stt_core.quantities import base_and_subscripts

MAX_EXPANDED = 100_000
"""How many indexed names a model's formulas may expand to."""

_PIECE = re.compile(
    r"(?<![\w.])(?P<series>sum|prod)\s*\(\s*(?P<letter>\w+)\s*(?:(?:!=|≠)\s*(?P<other>\w+)\s*)?,\s*"
    r"|(?<![\w.])[^\W\d_]\w* ?\[[^\[\]]*\]|[()]"
)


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
        at = found.end()
        depth = depth + bool(found[0] == "(" or found["series"]) - (found[0] == ")")
        if found["series"]:
            series = _Series(found["series"], found["letter"], found["other"], [])
            pieces.append(series)
            stack.append((series.pieces, depth))
        elif found[0] == ")" and stack[1:] and depth < opened_at:
            stack.pop()
        else:
            pieces.append(found[0] if found[0] in "()" else Name(*base_and_subscripts(found[0])))
    if stack[1:]:
        raise InputError(f"Cannot read the formula {text!r}: a sum has no closing bracket.")
    return [*stack[0][0], text[at:]]


def _names_in(pieces: Sequence[Any], summed: tuple[str, ...] = ()) -> Iterator[tuple[Name, Any]]:
    """Give each indexed name, with the letters that are summed over around it."""
    for piece in pieces:
        if isinstance(piece, Name):
            yield piece, summed
        elif isinstance(piece, _Series):
            yield Name("", (piece.other or piece.letter,)), (*summed, piece.letter)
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
        count = self._count(letters)
        if count > MAX_EXPANDED:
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
        unbound = [letter for letter in self.free(text) if letter not in binding]
        if unbound:
            raise InputError(
                f"In {text!r}, nothing says which {unbound[0]} is meant. Put [{unbound[0]}] on the "
                f"left-hand side, or add them up with sum({unbound[0]}, ...)."
            )
        return self._written(_pieces(text), binding)

    def _written(self, pieces: Sequence[Any], binding: Binding) -> str:
        parts = []
        for piece in pieces:
            if isinstance(piece, Name):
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
        if self.brackets:
            return f"{base.strip()}[{','.join(labels)}]"
        return base + "".join(labels)

    def subscripts(self, texts: Iterable[str]) -> dict[str, list[tuple[str, ...]]]:
        """Find the letters that each name is written with, and check any labels beside them."""
        found: dict[str, list[tuple[str, ...]]] = {}
        known = [*self.labels, *(label for labels in self.labels.values() for label in labels)]
        for (base, subscripts), _ in (one for text in texts for one in _names_in(_pieces(text))):
            for unknown in subscripts:
                if unknown not in known:
                    raise unknown_name(f"index or label in {base}[...]", unknown, known)
            if base and set(subscripts) <= self.labels.keys():
                found.setdefault(base, []).append(subscripts)
        return found

    def elements(self, texts: Iterable[str]) -> dict[str, Name]:
        """Find every element that some formulas may expand to, under its ordinary name."""
        written = {name for text in texts for name, _ in _names_in(_pieces(text)) if name.base}
        elements = {}
        for name in sorted(written):
            for binding in self.bindings(name.letters(self.labels)):
                labels = tuple(binding.get(subscript, subscript) for subscript in name.subscripts)
                elements[self.name(name.base, labels)] = Name(name.base.strip(), labels)
        return elements


def _too_large(size: int) -> InputError:
    return InputError(
        f"The indices would expand to {size:,} names, and the limit is {MAX_EXPANDED:,}. Use fewer "
        "labels, or work out a shared sum once, as a derived quantity."
    )
