"""Finding the column names under titles, notes and loggers' preambles."""

from stt_core.toolkit.columns import MISSING_TEXTS, normalise_text
from stt_methods.tables.numerals import looks_numeric
from stt_methods.tables.workbooks import Rows

_SEARCHED = 400


def find_header(rows: Rows) -> int:
    """Find the header: the first row that is not blank, unless a later one is better.

    A later row must have words over the numeric columns, and be fuller than all above it or else
    start a new block under a few lines of notes. So a stray word among the numbers never makes the
    rows above it vanish.
    """
    top = [[cell.strip() for cell in row] for row in rows[:_SEARCHED]]
    filled = [at for at, row in enumerate(top) if any(row)]
    if not filled:
        return next(at for at, row in enumerate(rows) if "".join(row).strip())
    numeric = _numeric_columns([top[at] for at in filled[len(filled) // 2 :]])
    best = filled[0]
    fullest = 0
    data_rows = 0
    for at in filled:
        row = top[at]
        distinct = len({cell for cell in row if cell})
        over_numbers = [row[column] for column in numeric if column < len(row)]
        words = sum(
            normalise_text(c) not in MISSING_TEXTS and not looks_numeric(c) for c in over_numbers
        )
        wordy = words > len(numeric) / 2 and not any(map(looks_numeric, row))
        new_block = at > 0 and not any(top[at - 1])
        under_title = (
            fullest == 1 < distinct
            and bool(top[best][0])
            and not data_rows
            and (sum(map(looks_numeric, row)) < distinct or not row[0])  # A matrix's empty corner.
            and (new_block or len(top[best][0].split()) > 1)
        )
        notes_above = data_rows == 0 or (data_rows <= 2 and distinct > 1)
        fuller = distinct > fullest and (data_rows <= 2 or distinct > len(top[best]))
        if under_title or (
            wordy and (fuller or (new_block and distinct >= fullest and notes_above))
        ):
            best = at
            data_rows = 0
        elif at != best and numeric and sum(map(looks_numeric, over_numbers)) == len(numeric):
            data_rows += 1
        fullest = max(fullest, distinct)
    return best


def _numeric_columns(body: Rows) -> list[int]:
    numeric = []
    for column in range(max(map(len, body))):
        cells = [row[column] for row in body if column < len(row)]
        known = [cell for cell in cells if normalise_text(cell) not in MISSING_TEXTS]
        if known and sum(map(looks_numeric, known)) >= len(known) / 2:
            numeric.append(column)
    return numeric
