"""Lining a file's rows up under its header, and setting aside those that are not data."""

import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from stt_core import InputError
from stt_core.toolkit.columns import normalise_text
from stt_core.toolkit.formatting import format_rows, format_setting

Rows = Sequence[Sequence[str]]

_IDENTIFIER = re.compile(
    r"id|no\.?|nr\.?|#|row|obs|plot|site|patch|sample|quadrat|day|year|time|.*[_. ]id"
)
_FAR = 20  # Empty rows that part a stray cell from the table.


def with_row_names(
    path: Path, header: list[str], body: Rows, form: Mapping[str, Any], notes: list[str]
) -> list[str]:
    """R's write.table gives its row names no heading, so every row has one cell too many."""
    if not header[-1] or any(len(row) != len(header) + 1 for row in body):
        return header
    names = [row[0].strip() for row in body]
    if not all(names) or len(set(names)) < len(names):
        return header
    is_spaced = form.get("delimiter") in ("\t", " ")
    is_quoted = form.get("quoted_rows")
    if any(row[-1].strip() for row in body):
        # With commas, the extra cell is more likely half of a decimal.
        is_from_r = is_quoted or form.get("delimiter") != ","
    elif all(name.isdecimal() for name in names) and (is_quoted or names[0] == "1"):
        # An empty last cell could as well be a delimiter at the end of each row.
        is_from_r = (is_quoted or is_spaced) and not _IDENTIFIER.fullmatch(
            normalise_text(header[0])
        )
        if not is_from_r and not _IDENTIFIER.fullmatch(normalise_text(header[0])):
            notes.append(
                f"{path.name}: each row ends in a spare delimiter. If instead the first cells are "
                "R's row names, add a name for them to the header."
            )
    else:
        is_from_r = False
    if not is_from_r:
        return header
    notes.append(
        f"{path.name}: the header is one name short, so each row's first cell is taken as its "
        "name, as R writes them. If not, add the missing name to the header."
    )
    return ["row name", *header]


def check_shape(path: Path, rows: Rows, header: Sequence[str], body: Sequence[int]) -> list[str]:
    """Refuse rows that are too long and tables side by side, and name rows that are too short."""
    if not any(header):
        raise InputError(f"{path}: the header has only invisible characters. Name each column.")
    for at in body:
        if len(rows[at]) > len(header) and "".join(rows[at][len(header) :]).strip():
            raise InputError(
                f"{path}, row {at + 1}: {len(rows[at])} cells under {len(header)} column names. "
                "Quote any cell that holds the delimiter (a decimal comma, say), name every "
                f"column, or set {format_setting('delimiter')} or {format_setting('header_row')}."
            )
    blocks = [set(block.split("\n")) for block in re.split("\n\n+", "\n".join(header).strip())]
    if len(blocks) > 1 and len(blocks[0] & blocks[1]) > 1:
        raise InputError(
            f"{path} holds several tables side by side, with the same column names. Stack them "
            "into one table, with one row of names and a column that says which is which."
        )
    named = max(at for at, name in enumerate(header) if name)
    short = [at + 1 for at in body if len(rows[at]) <= named]
    if short:
        return [
            f"{path.name}: too few cells in {format_rows(short)}. The last columns are taken to be "
            "the missing ones; check that nothing has shifted."
        ]
    return []


def data_rows(path: Path, rows: Rows, top: int, body: list[int], notes: list[str]) -> list[int]:
    """Give the body, less a row of units, the header said again, and strays far below the table."""
    if len(body) > 1 and all(
        re.fullmatch(r"\s*([\[(][^0-9].*[\])])?\s*", c) for c in rows[body[0]]
    ):
        notes.append(f"{path.name}: row {body[0] + 1} holds units, and was left out.")
        body = body[1:]
    repeats = [at for at in body if rows[at] == rows[top]]
    if 0 < len(repeats) < len(body):
        numbers = format_rows([at + 1 for at in repeats])
        notes.append(f"{path.name}: the header is repeated in {numbers}, which was left out.")
        body = sorted(set(body) - set(repeats))
    for count in range(min(3, len(body) // 2), 0, -1):
        is_lone = all(sum(bool(cell.strip()) for cell in rows[at]) == 1 for at in body[-count:])
        if is_lone and body[-count] - body[-count - 1] > _FAR:
            numbers = format_rows([at + 1 for at in body[-count:]])
            notes.append(
                f"{path.name}: a lone cell far below the table was left out, in {numbers}."
            )
            return body[:-count]
    return body
