"""Tables as people save them come back as they were, and any other file is read or refused."""

import csv
import io
import tempfile
from pathlib import Path

import numpy as np
import pytest
from hypothesis import assume, event, example, given
from hypothesis import strategies as st

import stt_core as stt
from stt_core.columns.arrays import numeric_column
from stt_core.toolkit.columns import provenance_of

pytestmark = pytest.mark.filterwarnings("ignore::stt_core.ScaleTransitionWarning")

LABELS = ["north", "Upper Fen", "Å 2", "a,b", 'the "pond"', "x;y", "P12", "río"]
numbers = st.one_of(
    st.none(), st.integers(-5, 5000), st.integers(-(10**6), 10**7).map((1e-3).__mul__)
)
rows = st.lists(st.tuples(st.sampled_from(LABELS), numbers, numbers), min_size=2, max_size=12)
styles = st.fixed_dictionaries(
    {
        "marks": st.sampled_from([(",", "."), (";", ","), (";", "."), ("\t", "."), ("\t", ",")]),
        "encoding": st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "cp1252"]),
        "newline": st.sampled_from(["\n", "\r\n", "\r"]),
        "missing": st.sampled_from(["", "NA", "#N/A"]),
        "quoting": st.sampled_from([csv.QUOTE_MINIMAL, csv.QUOTE_ALL]),
        "above": st.sampled_from([[], [[]], [["Survey of the fen"], []]]),
    }
)


def saved(rows, style):
    delimiter, decimal = style["marks"]

    def cell(number):
        return style["missing"] if number is None else str(round(number, 3)).replace(".", decimal)

    text = io.StringIO()
    writer = csv.writer(
        text, delimiter=delimiter, lineterminator=style["newline"], quoting=style["quoting"]
    )
    body = [[label, cell(first), cell(second)] for label, first, second in rows]
    writer.writerows([*style["above"], ["site", "density", "depth"], *body])
    return text.getvalue().encode(style["encoding"])


def read(content, name="table.csv", **options):
    """The table with its columns as numbers where they are, or the message if it is refused."""
    with tempfile.TemporaryDirectory() as folder:
        (Path(folder) / name).write_bytes(content)
        try:
            table = stt.read_table(Path(folder) / name, **options)
            used = [
                column
                for column in table
                if column != "site" and table[column].notna().any(axis=None)
            ]
            return table.assign(**{column: numeric_column(table, column) for column in used})
        except stt.InputError as error:
            return str(error)


def assert_holds(table, rows, style):
    assert list(table) == ["site", "density", "depth"]
    assert list(table.index) == [len(style["above"]) + 2 + at for at in range(len(rows))]
    assert list(table.site) == [row[0] for row in rows]
    expected = np.array([row[1:] for row in rows], dtype=float)
    np.testing.assert_allclose(table[["density", "depth"]].astype(float), expected, atol=1e-9)


@given(rows, styles)
def test_a_table_comes_back_as_it_was_or_the_reader_asks(rows, style):
    content = saved(rows, style)
    if isinstance(table := read(content), str):
        event("asked")
        assert "decimal = " in table or "set delimiter" in table
        table = read(content, delimiter=style["marks"][0], decimal=style["marks"][1])
    assume(
        not provenance_of(table).rows_left_out
    )  # A row that sums the others is said to be a total.
    assert_holds(table, rows, style)


@st.composite
def damaged(draw):
    content = bytearray(saved(draw(rows), draw(styles)))
    for _ in range(draw(st.integers(1, 4))):
        at = draw(st.integers(0, len(content)))
        content[at : at + draw(st.integers(0, 6))] = draw(st.binary(max_size=4))
    return bytes(content)


cells = st.sampled_from([*'0159.,;\t\n\r"-e %ab\0', "NA", "total", "1e999", "\ufeff", "−"])
contents = st.one_of(st.binary(), damaged(), st.lists(cells).map("".join).map(str.encode))


@given(contents, st.sampled_from(["table.csv", "table.csv", "table.xlsx", "table.xls"]))
@example(b"\0\xef\xbb\xbf\n1", "table.csv")
def test_any_file_is_read_or_refused(content, name):
    if isinstance(table := read(content, name), str):
        assert name in table
    else:
        assert table.index.is_monotonic_increasing
        assert not np.isinf(table.select_dtypes("number").to_numpy(float)).any()
