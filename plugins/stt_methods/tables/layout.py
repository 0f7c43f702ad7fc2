"""Lining a file's rows up under its header, and setting aside those that are not data."""

from __future__ import annotations

import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from stt_core import InputError
from stt_core.toolkit.columns import normalise_text
from stt_core.toolkit.formatting import format_rows, format_setting
from stt_methods.tables.cells import Body, FileForm, Mask, TextColumn
from stt_methods.tables.header import Header
from stt_methods.tables.numerals import looks_numeric

_IDENTIFIER = re.compile(
    r"id|no\.?|nr\.?|#|row|obs|plot|site|patch|sample|quadrat|day|year|time|.*[_. ]id"
)
_UNIT_OR_BLANK = re.compile(r"\s*([\[(][^0-9].*[\])])?\s*")
_FAR_ROWS = 20  # Empty rows that part a stray cell from the table.


def data_rows(path: Path, header: Header, body: Body, warnings: list[str]) -> Body:
    """Leave out blank rows, a row of units, the header said again, and strays far below."""
    body = body.without(body.is_blank())
    if not len(body):
        raise InputError(
            f"{path} has column names in row {header.row_number}, but no data below them."
        )
    if not header.is_given and all(map(looks_numeric, header.names)):
        is_matrix = len(header.names) == len(body) and header.names == [
            str(number) for number in range(1, len(body) + 1)
        ]
        if not is_matrix:
            raise InputError(f"{path} starts with numbers. Add a row of column names above them.")

    if len(body) > 1 and all(map(_UNIT_OR_BLANK.fullmatch, body.row(0))):
        warnings.append(f"{path.name}: row {body.row_numbers[0]} holds units, and was left out.")
        body = body.without(np.arange(len(body)) == 0)

    is_repeat = _repeats_of_header(header, body)
    if is_repeat.any() and not is_repeat.all():
        rows = format_rows(body.row_numbers[is_repeat])
        warnings.append(f"{path.name}: the header is repeated in {rows}, which was left out.")
        body = body.without(is_repeat)

    stray_count = _count_strays(body)
    if stray_count:
        rows = format_rows(body.row_numbers[-stray_count:])
        warnings.append(f"{path.name}: a lone cell far below the table was left out, in {rows}.")
        body = body.without(np.arange(len(body)) >= len(body) - stray_count)
    return body


def _repeats_of_header(header: Header, body: Body) -> Mask:
    is_repeat: Mask = body.widths == len(header.cells)
    for name, column in zip(header.cells, body.columns, strict=False):
        if not isinstance(column, TextColumn) or name not in column.texts:
            return np.zeros(len(body), bool)
        is_repeat &= column.codes == column.texts.index(name)
    return is_repeat


def _count_strays(body: Body) -> int:
    """Count the last rows, up to three, that have one cell each and lie far below the others."""
    for count in range(min(3, len(body) // 2), 0, -1):
        last_rows = [body.row(position) for position in range(-count, 0)]
        filled_cells = [[cell for cell in row if cell.strip()] for row in last_rows]
        gap = body.row_numbers[-count] - body.row_numbers[-count - 1]
        if gap > _FAR_ROWS and all(len(cells) == 1 for cells in filled_cells):
            return count
    return 0


def with_row_names(
    path: Path, names: list[str], body: Body, form: FileForm, warnings: list[str]
) -> list[str]:
    """Add a name for R's row names, which write.table gives no heading."""
    if not names[-1] or (body.widths != len(names) + 1).any():
        return names
    first_cells = [cell.strip() for cell in body.columns[0].cells()]
    if not all(first_cells) or len(set(first_cells)) < len(first_cells):
        return names

    are_row_numbers = all(cell.isdecimal() for cell in first_cells) and (
        form.are_rows_quoted or first_cells[0] == "1"
    )
    has_own_identifier = bool(_IDENTIFIER.fullmatch(normalise_text(names[0])))
    if not body.is_blank(first_column=len(names)).all():
        # With commas, the extra cell is more likely half of a decimal.
        is_from_r = form.are_rows_quoted or form.delimiter != ","
    elif are_row_numbers and not has_own_identifier:
        # An empty last cell could as well be a delimiter at the end of each row.
        is_from_r = form.are_rows_quoted or form.delimiter in ("\t", " ")
        if not is_from_r:
            warnings.append(
                f"{path.name}: each row ends in a spare delimiter. If instead the first cells are "
                "R's row names, add a name for them to the header."
            )
    else:
        is_from_r = False
    if not is_from_r:
        return names
    warnings.append(
        f"{path.name}: the header is one name short, so each row's first cell is taken as its "
        "name, as R writes them. If not, add the missing name to the header."
    )
    return ["row name", *names]


def check_shape(path: Path, names: Sequence[str], body: Body) -> list[str]:
    """Refuse rows that are too long and tables side by side, and warn of rows that are short."""
    if not any(names):
        raise InputError(f"{path}: the header has only invisible characters. Name each column.")
    is_too_long = ~body.is_blank(first_column=len(names))
    if is_too_long.any():
        first = is_too_long.argmax()
        raise InputError(
            f"{path}, row {body.row_numbers[first]}: {body.widths[first]} cells under "
            f"{len(names)} column names. Quote any cell that holds the delimiter (a decimal comma, "
            f"say), name every column, or set {format_setting('delimiter')} or "
            f"{format_setting('header_row')}."
        )
    # Unnamed columns part the names into blocks.
    blocks = [set(block.split("\n")) for block in re.split("\n\n+", "\n".join(names).strip())]
    if len(blocks) > 1 and len(blocks[0] & blocks[1]) > 1:
        raise InputError(
            f"{path} holds several tables side by side, with the same column names. Stack them "
            "into one table, with one row of names and a column that says which is which."
        )
    last_named = max(position for position, name in enumerate(names) if name)
    is_short = body.widths <= last_named
    if not is_short.any():
        return []
    return [
        f"{path.name}: too few cells in {format_rows(body.row_numbers[is_short])}. The last "
        "columns are taken to be the missing ones; check that nothing has shifted."
    ]
