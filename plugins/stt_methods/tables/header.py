"""Finding the column names under titles, notes and loggers' preambles."""

from __future__ import annotations

from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

from stt_core import InputError
from stt_core.toolkit.columns import MISSING_TEXTS, normalise_text, parse_numbers
from stt_core.toolkit.formatting import format_setting
from stt_methods.tables.cells import Rows, Sheet
from stt_methods.tables.conversion import tidy_label
from stt_methods.tables.numerals import looks_numeric

_SEARCHED_ROWS = 400


class Header(NamedTuple):
    """A file's row of column names.

    Attributes:
        row_number: Its row, from 1. It is 0 for a matrix that needs no names.
        cells: The names, as they were written.
        is_given: Whether the user chose the row.
        warnings: A warning, if numbers above it are skipped.
    """

    row_number: int
    cells: list[str]
    is_given: bool = False
    warnings: Sequence[str] = ()

    @property
    def names(self) -> list[str]:
        """The names, each on one line and without padding."""
        return [tidy_label(" ".join(cell.split())) for cell in self.cells]


def read_header(path: Path, sheet: Sheet, header_row: int | None) -> Header:
    """Read the row that the user chose, or else find the header."""
    rows = sheet.first_rows(max(_SEARCHED_ROWS, header_row or 0))
    if not any(map(_is_filled, rows)) or (header_row is None and _are_shares(rows)):
        rows = sheet.first_rows(None)
    filled_rows = list(filter(_is_filled, rows))
    if not filled_rows:
        raise InputError(f"{path} is empty. It needs a row of column names, then rows of data.")
    if header_row is not None:
        if not 1 <= header_row <= len(rows) or not _is_filled(rows[header_row - 1]):
            raise InputError(
                f"{path} has nothing in row {header_row}. Correct {format_setting('header_row')}."
            )
        return Header(header_row, rows[header_row - 1], is_given=True)

    # A square of numbers from 0 to 1, such as a dispersal matrix, needs no column names.
    size = len(filled_rows)
    if size > 1 and all(len(row) == size for row in filled_rows) and _are_shares(filled_rows):
        return Header(0, [str(number) for number in range(1, size + 1)])

    index = _find_header(rows)
    warnings = []
    if any(looks_numeric(cell) for row in rows[:index] for cell in row):
        warnings.append(
            f"{path.name}: the header is taken to be row {index + 1}; all above is skipped."
        )
    return Header(index + 1, rows[index], warnings=warnings)


def _is_filled(row: Sequence[str]) -> bool:
    return bool("".join(row).strip())


def _are_shares(rows: Rows) -> bool:
    """Say whether every cell of the rows that are not blank is a number from 0 to 1."""
    cells = [cell.strip() for row in rows if _is_filled(row) for cell in row]
    if not cells or not looks_numeric(cells[0]):
        return False
    values, _ = parse_numbers(cells, "")
    return bool(((values >= 0) & (values <= 1)).all())


def _find_header(all_rows: Rows) -> int:
    """Return the index of the first row that is not blank, unless a later one is a better header.

    A later row must have words over the numeric columns, and be fuller than all above it or else
    start a new block under a few lines of notes. So a stray word among the numbers never makes the
    rows above it vanish.
    """
    rows = [[cell.strip() for cell in row] for row in all_rows[:_SEARCHED_ROWS]]
    filled = [index for index, row in enumerate(rows) if any(row)]
    if not filled:
        return list(map(_is_filled, all_rows)).index(True)
    numeric_columns = _numeric_columns([rows[index] for index in filled[len(filled) // 2 :]])

    best = filled[0]
    most_names = 0
    data_rows_since_best = 0
    for index in filled:
        row = rows[index]
        name_count = len({cell for cell in row if cell})
        over_numbers = [row[column] for column in numeric_columns if column < len(row)]
        starts_block = index > 0 and not any(rows[index - 1])
        numbers_in_row = sum(map(looks_numeric, row))

        first_cell_above = rows[best][0]
        is_under_title = (
            most_names == 1
            and name_count > 1
            and bool(first_cell_above)
            and data_rows_since_best == 0
            and (numbers_in_row < name_count or not row[0])  # A matrix has an empty corner.
            and (starts_block or len(first_cell_above.split()) > 1)
        )
        has_names = (
            numbers_in_row == 0 and sum(map(_is_word, over_numbers)) > len(numeric_columns) / 2
        )
        is_data = 0 < sum(map(looks_numeric, over_numbers)) == len(numeric_columns)
        has_little_data_above = data_rows_since_best <= 2
        has_only_notes_above = data_rows_since_best == 0 or (
            has_little_data_above and name_count > 1
        )
        is_fuller = name_count > most_names and (
            has_little_data_above or name_count > len(rows[best])
        )
        heads_new_block = starts_block and name_count >= most_names and has_only_notes_above

        if is_under_title or (has_names and (is_fuller or heads_new_block)):
            best = index
            data_rows_since_best = 0
        elif index != best and is_data:
            data_rows_since_best += 1
        most_names = max(most_names, name_count)
    return best


def _is_word(cell: str) -> bool:
    return normalise_text(cell) not in MISSING_TEXTS and not looks_numeric(cell)


def _numeric_columns(rows: Rows) -> list[int]:
    """List the columns in which at least half of the filled cells are numbers."""
    numeric = []
    for column in range(max(map(len, rows))):
        cells = [row[column] for row in rows if column < len(row)]
        filled = [cell for cell in cells if normalise_text(cell) not in MISSING_TEXTS]
        if filled and sum(map(looks_numeric, filled)) >= len(filled) / 2:
            numeric.append(column)
    return numeric
