"""A workbook's cells as text: as they look on the screen, with errors and merged cells."""

import io
import re
import zipfile
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

import attrs

from stt_core import InputError
from stt_core.toolkit.formatting import format_setting, require_known
from stt_methods.tables.cells import Body, FileForm, Rows
from stt_methods.tables.numerals import looks_numeric

_XLSX_START = b"PK\x03\x04"
_XLS_START = b"\xd0\xcf\x11\xe0"

_CELL = rb'<(?:\w+:)?c\b[^>]*?\br="([A-Z]+)([0-9]+)"[^>]*?(?<!/)>.*?</(?:\w+:)?c>'
_ERROR_TYPE = re.compile(rb"""(<(?:\w+:)?c\b[^>]*?\bt=["'])e(["'])""")
_MOST_EMPTY_CELLS = 200_000
_FAR_ROWS = 1000
_FAR_COLUMNS = 50


@attrs.frozen(eq=False)
class Worksheet:
    """A ``Sheet`` of a workbook."""

    rows: Rows
    form: FileForm

    def first_rows(self, count: int | None) -> Rows:
        """Return this many rows, or else all of them. Blank rows count."""
        return self.rows[:count]

    def body(self, skipped: int, *, keep_text: bool) -> Body:
        """Return all but the first rows, as text."""
        return Body.of(self.rows[skipped:], skipped + 1)


def is_workbook(content: bytes) -> bool:
    """Say whether a file is xlsx or xls, whatever its suffix."""
    return content.startswith((_XLSX_START, _XLS_START))


def open_workbook(path: Path, content: bytes, sheet: str | None) -> Worksheet:
    """Read the named sheet, or the only one that has a table of numbers."""
    warnings: list[str] = []
    rows_by_sheet = _read_sheets(path, content, sheet, warnings)
    # A sheet of notes, with no table of numbers in it, is no rival to the one that has the data.
    names = [name for name, rows in rows_by_sheet.items() if _has_table_of_numbers(rows)]
    names = names or list(rows_by_sheet)
    if len(names) > 1:
        listed = ", ".join(map(repr, names))
        raise InputError(
            f"{path} has several sheets: {listed}. Choose one with {format_setting('sheet')}."
        )
    if not names:
        return Worksheet([], FileForm())
    (name,) = names
    if content.startswith(_XLS_START):
        _restore_errors(rows_by_sheet[name], content, name)
    return Worksheet(rows_by_sheet[name], FileForm(warnings=warnings))


def _read_sheets(
    path: Path, content: bytes, wanted: str | None, warnings: list[str]
) -> dict[str, Rows]:
    """Read one sheet, or else all of them. An empty sheet is left out."""
    from python_calamine import CalamineError, CalamineWorkbook

    try:
        if content.startswith(_XLSX_START):
            content = _prepare_xlsx(path, content, warnings)
        book = CalamineWorkbook.from_filelike(io.BytesIO(content))
        if wanted is not None:
            require_known(f"sheet in {path}", [wanted], book.sheet_names)
        names = [wanted] if wanted else book.sheet_names
        sheets = [book.get_sheet_by_name(name) for name in names]
    except (CalamineError, zipfile.BadZipFile) as error:
        raise InputError(f"Cannot open {path} as a workbook ({error}). Save it again.") from None
    return {sheet.name: _rows(sheet) for sheet in sheets if sheet.height}


def _has_table_of_numbers(rows: Rows) -> bool:
    rows_with_numbers = [row for row in rows[:200] if any(map(looks_numeric, row))]
    return len(rows_with_numbers) > 1


def _rows(sheet: Any) -> Rows:
    rows = [list(map(_as_text, row)) for row in sheet.to_python(skip_empty_area=False)]
    # A merged cell belongs to every row that it spans. Across columns it is a title, said once.
    for (top, left), (bottom, _) in sheet.merged_cell_ranges or ():
        if top < len(rows) and left < len(rows[top]):
            for row in rows[top + 1 : bottom + 1]:
                row[left] = rows[top][left]
    return rows


def _as_text(cell: object) -> str:
    if isinstance(cell, float) and cell.is_integer():
        return str(int(cell))
    # The added 0 shows that a stored 1.234 has a decimal point, not a thousands mark.
    if isinstance(cell, float) and re.fullmatch(r"-?\d+\.\d{3}", repr(cell)):
        return f"{cell}0"
    return str(cell)


def _restore_errors(rows: Rows, content: bytes, sheet: str) -> None:
    """Put back an xls file's errors, such as #DIV/0!, which Calamine reads as empty cells."""
    import xlrd

    book = xlrd.open_workbook(file_contents=content, on_demand=True, logfile=io.StringIO())
    cells = book.sheet_by_name(sheet)
    for index, row in enumerate(rows[: cells.nrows]):
        for column, kind in enumerate(cells.row_types(index)[: len(row)]):
            if kind == xlrd.XL_CELL_ERROR:
                code = cells.cell_value(index, column)
                row[column] = xlrd.error_text_from_code.get(code, "#ERROR")


def _prepare_xlsx(path: Path, content: bytes, warnings: list[str]) -> bytes:
    """Return the xlsx file with its errors as text, and without cells that lie far from the rest.

    Calamine would read errors as empty, and would set aside memory for all the space in between.
    """
    with zipfile.ZipFile(io.BytesIO(content)) as book:
        parts = {name: book.read(name) for name in book.namelist()}
    is_changed = False
    for name, sheet in parts.items():
        if re.fullmatch(r"xl/worksheets/[^/]+\.xml", name):
            prepared, strays = _without_strays(_ERROR_TYPE.sub(rb"\1str\2", sheet))
            shared = parts.get("xl/sharedStrings.xml", b"")
            places = [place for place, cell in strays if _has_content(cell, shared)]
            if places:
                warnings.append(
                    f"{path.name}: {len(places)} cell(s) far from the table, from {places[0]} on, "
                    "were left out. Delete them, or move them up to it."
                )
            parts[name] = prepared
            is_changed = is_changed or prepared != sheet
    if not is_changed:
        return content
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w") as book:
        for name, part in parts.items():
            book.writestr(name, part)
    return buffer.getvalue()


def _without_strays(sheet: bytes) -> tuple[bytes, list[tuple[str, bytes]]]:
    """Cut the far cells from a sheet's XML. Also return the address and the XML of each."""
    places = re.findall(rb'<(?:\w+:)?c\b[^>]*?\br="([A-Z]+)([0-9]+)"[^>]*?(?<!/)>', sheet)
    columns = sorted(map(_column_number, {letters for letters, _ in places}))
    rows = sorted(map(int, {digits for _, digits in places}))
    if not places or rows[-1] * columns[-1] < len(places) * 3 + _MOST_EMPTY_CELLS:
        return sheet, []
    last_row = _before_gap(rows, _FAR_ROWS)
    last_column = _before_gap(columns, _FAR_COLUMNS)
    strays = []

    def unless_stray(cell: re.Match[bytes]) -> bytes:
        if int(cell[2]) <= last_row and _column_number(cell[1]) <= last_column:
            return cell[0]
        strays.append(((cell[1] + cell[2]).decode(), cell[0]))
        return b""

    return re.sub(_CELL, unless_stray, sheet, flags=re.DOTALL), strays


def _column_number(letters: Iterable[int]) -> int:
    number = 0
    for letter in letters:
        number = 26 * number + letter - ord("A") + 1
    return number


def _before_gap(numbers: Sequence[int], gap: int) -> int:
    """Find the last of these rising numbers before a gap with fewer after it than before."""
    for index in range(max(len(numbers) // 2, 1), len(numbers)):
        if numbers[index] - numbers[index - 1] > gap:
            return numbers[index - 1]
    return numbers[-1]


def _has_content(cell: bytes, shared_strings: bytes) -> bool:
    text = re.sub(rb"<[^>]*>", b"", cell).strip()
    if b't="s"' in cell and text.isdigit():
        strings = re.split(rb"<(?:\w+:)?si\b[^>]*>", shared_strings)[1:]
        text = re.sub(rb"<[^>]*>", b"", b"".join(strings[int(text) : int(text) + 1])).strip()
    return bool(text)
