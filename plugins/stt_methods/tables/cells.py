"""A file's cells, by column. A column keeps each distinct text once, so a long file is quick."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from itertools import zip_longest
from typing import Any, NamedTuple, Protocol, TypeAlias

import attrs
import numpy as np
import pandas as pd
from numpy.typing import NDArray

from stt_core.toolkit.columns import Codes
from stt_core.toolkit.distributions import Array

Rows: TypeAlias = list[list[str]]
"""Cells as text, row by row. Rows may differ in length."""

Mask: TypeAlias = NDArray[np.bool_]


@attrs.frozen(eq=False)
class TextColumn:
    """A column of text: ``texts`` are its distinct cells, and ``codes`` says which each row has."""

    texts: list[str]
    codes: NDArray[np.integer[Any]]

    @classmethod
    def of(cls, cells: pd.Series) -> TextColumn:
        """Take a column of text from pandas."""
        if isinstance(cells.dtype, pd.CategoricalDtype):
            return cls(cells.cat.categories.tolist(), cells.cat.codes.to_numpy())
        codes, texts = pd.factorize(cells.to_numpy(object))
        return cls(texts.tolist(), codes)

    @classmethod
    def blank(cls, length: int) -> TextColumn:
        """Make a column of empty cells."""
        return cls([""], np.zeros(length, np.int8))

    def cells(self, rows: Any = slice(None)) -> list[str]:
        """Return the text of some rows."""
        return [self.texts[code] for code in self.codes[rows].tolist()]

    def where(self, test: Callable[[str], object]) -> Mask:
        """Flag the rows whose text passes a test."""
        passes = np.array([bool(test(text)) for text in self.texts])
        return passes[self.codes] if passes.any() else np.zeros(len(self.codes), bool)

    def is_blank(self) -> Mask:
        """Flag the rows that have nothing but spaces."""
        return self.where(lambda text: not text.strip())

    def take(self, rows: Any) -> TextColumn:
        """Return some rows, without the texts that only the others have."""
        codes, used = pd.factorize(self.codes[rows])
        return TextColumn([self.texts[code] for code in used], codes)

    def map(self, change: Callable[[str], str]) -> TextColumn:
        """Change each text. Two that become the same are then one."""
        changed = list(map(change, self.texts))
        if changed == self.texts:
            return self
        merged = TextColumn.of(pd.Series(changed, dtype=object))
        return TextColumn(merged.texts, merged.codes[self.codes])


@attrs.frozen(eq=False)
class NumberColumn:
    """A column of a long file, which pandas has converted because every cell is a plain number.

    Attributes:
        values: The numbers, with NaN for a gap.
        decimal: The decimal mark that they were written with, or nothing if they are integers.
        gap: How every gap was written.
    """

    values: Array
    decimal: str
    gap: str

    def cells(self, rows: Any = slice(None)) -> list[str]:
        """Write some rows as text again, without any trailing zeros."""
        return [self._as_text(value) for value in self.values[rows]]

    def _as_text(self, value: float) -> str:
        if np.isnan(value):
            return self.gap
        return np.format_float_positional(value, trim="-").replace(".", self.decimal)

    def is_blank(self) -> Mask:
        """Flag the rows that are empty."""
        return np.isnan(self.values) & (self.gap == "")

    def take(self, rows: Any) -> NumberColumn:
        """Return some rows."""
        return attrs.evolve(self, values=self.values[rows])


Column: TypeAlias = TextColumn | NumberColumn


@attrs.frozen(eq=False)
class Body:
    """The rows below a header.

    Attributes:
        columns: The cells. A short row is padded with empty ones.
        row_numbers: Each row's number in the file, from 1.
        widths: How many cells each row had.
    """

    columns: list[Column]
    row_numbers: Codes
    widths: Codes

    @classmethod
    def of(cls, rows: Rows, first_number: int) -> Body:
        """Turn rows, which may differ in length, into columns."""
        padded_columns = zip_longest(*rows, fillvalue="")
        return cls(
            columns=[TextColumn.of(pd.Series(cells, dtype=object)) for cells in padded_columns],
            row_numbers=first_number + np.arange(len(rows)),
            widths=np.fromiter(map(len, rows), np.intp, len(rows)),
        )

    def __len__(self) -> int:
        return len(self.row_numbers)

    def row(self, position: int) -> list[str]:
        """Return one row's cells."""
        return [column.cells([position])[0] for column in self.columns[: self.widths[position]]]

    def is_blank(self, first_column: int = 0) -> Mask:
        """Flag the rows that have nothing from this column on."""
        is_blank = np.ones(len(self), bool)
        for column in self.columns[first_column:]:
            if is_blank.any():
                is_blank &= column.is_blank()
        return is_blank

    def without(self, is_dropped: Mask) -> Body:
        """Leave out some rows."""
        if not is_dropped.any():
            return self
        kept = ~is_dropped
        columns = [column.take(kept) for column in self.columns]
        return Body(columns, self.row_numbers[kept], self.widths[kept])


class FileForm(NamedTuple):
    """What was found out about a file's format.

    Attributes:
        delimiter: What parts the cells. A workbook has none.
        are_rows_quoted: Whether each row starts with a quote, as R writes them.
        encoding_guessed: Whether the text's encoding was a guess.
        not_draws: What the rows of a file from Stan are, if they are not draws.
        warnings: Warnings about what was left out.
        reshaping: Sentences on what was left out by design.
    """

    delimiter: str = ""
    are_rows_quoted: bool = False
    encoding_guessed: bool = False
    not_draws: str = ""
    warnings: Sequence[str] = ()
    reshaping: Sequence[str] = ()


class Sheet(Protocol):
    """A file of cells: delimited text, or a sheet of a workbook."""

    @property
    def form(self) -> FileForm:
        """What was found out about its format."""

    def first_rows(self, count: int | None) -> Rows:
        """Return this many rows, or else all of them. Blank rows count."""

    def body(self, skipped: int, *, keep_text: bool) -> Body:
        """Return all but the first rows. Unless ``keep_text``, some columns may be numbers."""
