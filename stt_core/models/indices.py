"""Expanding indexed formulas, such as ``lam[i]/(1 + sum(j, a[i,j]*N[j]))``, into ordinary ones.

An index gives each letter some labels. With the labels A and B for both ``i`` and ``j``, that
formula for ``i`` = A becomes ``lam[A]/(1 + (a[A,A]*N[A] + a[A,B]*N[B]))``, in which ``a[A,B]`` is
an ordinary name like any other. ``stt_core.names`` defines the other terms used here.
"""

from __future__ import annotations

import math
import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from functools import lru_cache
from itertools import product
from typing import Any, NamedTuple, TypeAlias

import attrs

from stt_core.errors import InputError, unknown_name
from stt_core.names import Binding, Name
from stt_core.quantities import base_and_subscripts

MAX_EXPANDED = 100_000
"""How many indexed names a model's formulas may expand to."""

_PIECE = re.compile(
    r"""
    (?<![\w.]) (?P<series>sum|prod) \s* \( \s*      # The start of a series: sum(j, or sum(j != i,
        (?P<letter>\w+) \s*
        (?: (?:!=|≠) \s* (?P<excluded>\w+) \s* )?
        , \s*
    | (?<![\w.]) [^\W\d_]\w* [ ]? \[ [^\[\]]* \]    # A name with subscripts.
    | [()]                                          # A round bracket.
    """,
    re.VERBOSE,
)

# These would break a name, or the parser would turn them into other characters.
_NOT_ALLOWED_IN_LABEL = re.compile(r"[\[\],−–×·÷\n]")


class _Series(NamedTuple):
    """A sum or a product over the labels of a letter.

    Attributes:
        kind: ``sum`` or ``prod``.
        letter: The letter that it runs over.
        excluded: The letter or label to leave out, which is ``i`` in ``sum(j != i, ...)``.
        pieces: The formula of each term.
    """

    kind: str
    letter: str
    excluded: str | None
    pieces: list[_Piece]


_Piece: TypeAlias = str | Name | _Series
"""A part of a formula: plain text, a name with subscripts, or a series."""


class _Occurrence(NamedTuple):
    """A name with subscripts in a formula, and the letters of the series that enclose it."""

    name: Name
    summed_letters: tuple[str, ...]


@lru_cache(maxsize=1024)
def _split_into_pieces(text: str) -> list[_Piece]:
    """Split a formula into names with subscripts, series, and the plain text between them."""
    outermost_pieces: list[_Piece] = []
    open_series: list[_Series] = []
    opening_depths: list[int] = []  # How many brackets were open before each of those.
    depth = 0
    end_of_last_match = 0
    for match in _PIECE.finditer(text):
        pieces = open_series[-1].pieces if open_series else outermost_pieces
        pieces.append(text[end_of_last_match : match.start()])
        end_of_last_match = match.end()

        if match["series"]:
            series = _Series(match["series"], match["letter"], match["excluded"], [])
            pieces.append(series)
            open_series.append(series)
            opening_depths.append(depth)
            depth += 1
        elif match.group() == "(":
            pieces.append("(")
            depth += 1
        elif match.group() == ")":
            depth -= 1
            if open_series and depth == opening_depths[-1]:
                open_series.pop()
                opening_depths.pop()
            else:
                pieces.append(")")
        else:
            base, subscripts = base_and_subscripts(match.group())
            pieces.append(Name(base, subscripts))

    if open_series:
        raise InputError(f"Cannot read the formula {text!r}: a sum has no closing bracket.")
    outermost_pieces.append(text[end_of_last_match:])
    return outermost_pieces


def _occurrences_in(text: str) -> Iterator[_Occurrence]:
    """Yield each name with subscripts in a formula.

    Each series also yields a name with an empty base, whose subscript is the excluded letter or
    else the series's own. So a letter that appears only at the start of a series is not missed.
    """
    return _occurrences_among(_split_into_pieces(text), summed_letters=())


def _occurrences_among(
    pieces: Sequence[_Piece], summed_letters: tuple[str, ...]
) -> Iterator[_Occurrence]:
    for piece in pieces:
        if isinstance(piece, Name):
            yield _Occurrence(piece, summed_letters)
        elif isinstance(piece, _Series):
            letters_within = (*summed_letters, piece.letter)
            subscript = piece.excluded or piece.letter
            yield _Occurrence(Name("", (subscript,)), letters_within)
            yield from _occurrences_among(piece.pieces, letters_within)


def as_labels(letter: str, values: Iterable[Any]) -> tuple[str, ...]:
    """Return one letter's labels as text. Raise InputError unless they are distinct and usable."""
    labels = []
    for value in values:
        if isinstance(value, float):
            labels.append(f"{value:.15g}")  # So that 2.0 is the label 2.
        else:
            labels.append(str(value).strip())
    if not labels or len(set(labels)) < len(labels):
        raise InputError(f"The index {letter} needs some labels, and each only once.")
    for label in labels:
        if not label or _NOT_ALLOWED_IN_LABEL.search(label):
            raise InputError(
                f"The index {letter} has the label {label!r}. Leave out any [ ] and comma."
            )
    return tuple(labels)


@attrs.frozen
class Index:
    """The labels that a model's index letters stand for.

    Attributes:
        labels: The labels of each letter.
        brackets: Whether expanded names keep their brackets. If not, ``N[i]`` becomes ``N1`` in
            place of ``N[1]``.
    """

    labels: Mapping[str, tuple[str, ...]]
    brackets: bool = True

    @classmethod
    def of(cls, declarations: Mapping[str, Any], brackets: bool = True) -> Index:
        """Make an index, or raise ``InputError``.

        Args:
            declarations: For each letter, a list of labels, or the name of another letter that has
                such a list.
            brackets: Whether expanded names keep their brackets.

        Returns:
            The index.
        """
        listed_labels = {}
        for letter, declaration in declarations.items():
            if not isinstance(declaration, str):
                listed_labels[letter] = as_labels(letter, declaration)

        labels_by_letter = {}
        for letter, declaration in declarations.items():
            is_also_a_label = any(letter in labels for labels in listed_labels.values())
            if not letter.isidentifier() or is_also_a_label:
                raise InputError(
                    f"An index needs a plain name that is no label, unlike {letter!r}."
                )
            if letter in listed_labels:
                labels_by_letter[letter] = listed_labels[letter]
            elif declaration in listed_labels:
                labels_by_letter[letter] = listed_labels[declaration]
            else:
                raise unknown_name(f"letter for the index {letter}", declaration, listed_labels)
        return cls(labels_by_letter, brackets)

    def free(self, text: str) -> list[str]:
        """Return the letters that a formula uses but does not sum over, each once."""
        letters = []
        for name, summed_letters in _occurrences_in(text):
            for subscript in name.subscripts:
                if subscript in self.labels and subscript not in summed_letters:
                    letters.append(subscript)
        return list(dict.fromkeys(letters))

    def bindings(self, letters: Sequence[str]) -> Iterator[dict[str, str]]:
        """Yield every way to give each of these letters one of its labels."""
        count = self._count_bindings(letters)
        if count > MAX_EXPANDED:
            raise _too_large_error(count)
        labels_of_letters = [self.labels[letter] for letter in letters]
        for labels in product(*labels_of_letters):
            yield dict(zip(letters, labels, strict=True))

    def _count_bindings(self, letters: Iterable[str]) -> int:
        # An unknown letter is not counted here, and gets an error of its own later.
        return math.prod(len(self.labels[letter]) for letter in letters if letter in self.labels)

    def require_small(self, formulas: Iterable[tuple[str, str]]) -> None:
        """Raise InputError if formulas would expand to more than ``MAX_EXPANDED`` names.

        Args:
            formulas: The left-hand side and the text of each formula.
        """
        name_count = 0
        for left_side, text in formulas:
            occurrences = list(_occurrences_in(text))
            if not occurrences:
                continue
            free_letters = {*self.free(left_side), *self.free(text)}
            for occurrence in occurrences:
                name_count += self._count_bindings([*free_letters, *occurrence.summed_letters])
        if name_count > MAX_EXPANDED:
            raise _too_large_error(name_count)

    def expand(self, text: str, binding: Binding) -> str:
        """Put labels in place of letters, and write out every sum and product.

        Args:
            text: A formula, or a name.
            binding: A label for each letter that the text does not sum over.

        Returns:
            The same text with only ordinary names.
        """
        for letter in self.free(text):
            if letter not in binding:
                raise InputError(
                    f"In {text!r}, nothing says which {letter} is meant. Put [{letter}] on the "
                    f"left-hand side, or add them up with sum({letter}, ...)."
                )
        return self._expand_pieces(_split_into_pieces(text), binding)

    def _expand_pieces(self, pieces: Sequence[_Piece], binding: Binding) -> str:
        texts = []
        for piece in pieces:
            if isinstance(piece, Name):
                texts.append(self.name(piece.base, _labels_of(piece, binding)))
            elif isinstance(piece, _Series):
                texts.append(self._expand_series(piece, binding))
            else:
                texts.append(piece)
        return "".join(texts)

    def _expand_series(self, series: _Series, binding: Binding) -> str:
        if series.letter not in self.labels or series.letter in binding:
            raise InputError(
                f"{series.kind}({series.letter}, ...) needs a letter of its own, with labels in "
                'index, such as index = { i = ["A", "B"], j = "i" }.'
            )
        excluded_label = series.excluded
        if series.excluded and series.excluded in binding:
            excluded_label = binding[series.excluded]

        terms = []
        for label in self.labels[series.letter]:
            if label != excluded_label:
                terms.append(self._expand_pieces(series.pieces, {**binding, series.letter: label}))

        # An empty sum is 0, and an empty product is 1.
        if series.kind == "sum":
            written_out = " + ".join(terms) or "0"
        else:
            written_out = "*".join(f"({term})" for term in terms) or "1"
        return f"({written_out})"

    def name(self, base: str, labels: Sequence[str]) -> str:
        """Return the ordinary name of the element with this base and these labels."""
        if self.brackets:
            return f"{base.strip()}[{','.join(labels)}]"
        return base + "".join(labels)

    def subscripts(self, texts: Iterable[str]) -> dict[str, list[tuple[str, ...]]]:
        """Find the letters that each name is written with.

        Args:
            texts: A model's formulas and their left-hand sides.

        Returns:
            For each base, its subscripts wherever they are all letters.

        Raises:
            InputError: If a subscript is neither a letter nor a label.
        """
        letters_and_labels = list(self.labels)
        for labels in self.labels.values():
            letters_and_labels.extend(labels)

        subscripts_by_base: dict[str, list[tuple[str, ...]]] = {}
        for text in texts:
            for name, _ in _occurrences_in(text):
                for subscript in name.subscripts:
                    if subscript not in letters_and_labels:
                        what = f"index or label in {name.base}[...]"
                        raise unknown_name(what, subscript, letters_and_labels)
                has_only_letters = all(subscript in self.labels for subscript in name.subscripts)
                if name.base and has_only_letters:
                    subscripts_by_base.setdefault(name.base, []).append(name.subscripts)
        return subscripts_by_base

    def elements(self, texts: Iterable[str]) -> dict[str, Name]:
        """Return every element that some formulas may expand to, under its ordinary name."""
        written_names = set()
        for text in texts:
            for name, _ in _occurrences_in(text):
                if name.base:
                    written_names.add(name)

        elements = {}
        for name in sorted(written_names):
            for binding in self.bindings(name.letters(self.labels)):
                labels = _labels_of(name, binding)
                elements[self.name(name.base, labels)] = Name(name.base.strip(), labels)
        return elements


def _labels_of(name: Name, binding: Binding) -> tuple[str, ...]:
    """Return a name's subscripts, with each letter replaced by its label."""
    return tuple([binding.get(subscript, subscript) for subscript in name.subscripts])


def _too_large_error(name_count: int) -> InputError:
    return InputError(
        f"The indices would expand to {name_count:,} names, and the limit is {MAX_EXPANDED:,}. "
        "Use fewer labels, or work out a shared sum once, as a derived quantity."
    )
