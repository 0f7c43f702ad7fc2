"""pandas converts the numbers of a long file. It must give what the cells' text says."""

import numpy as np
import pandas as pd
import pytest

import stt_core as stt
from stt_core.toolkit.columns import provenance_of

ROWS = 6000
LATE = 5500  # This is below the cells that are sampled for their style.
MASS = np.random.default_rng(0).lognormal(size=ROWS)


def lines(delimiter=",", decimal="."):
    masses = [repr(mass).replace(".", decimal) for mass in MASS.tolist()]
    rows = [[f"site {row % 7}", str(row % 5), mass] for row, mass in enumerate(masses)]
    return [delimiter.join(row) for row in [["site", "count", "mass"], *rows]]


def read(folder, text_lines, line_end="\n", encoding="utf-8"):
    path = folder / "long.csv"
    path.write_bytes((line_end.join(text_lines) + line_end).encode(encoding))
    return stt.read_table(path)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
@pytest.mark.parametrize("line_end", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize(("delimiter", "decimal"), [(",", "."), (";", ","), ("\t", ".")])
def test_every_digit_is_kept(tmp_path, delimiter, decimal, line_end, encoding):
    table = read(
        tmp_path, ["Étude du ruisseau", "", *lines(delimiter, decimal)], line_end, encoding
    )
    np.testing.assert_array_equal(table["mass"], MASS)
    np.testing.assert_array_equal(table["count"], np.arange(ROWS) % 5)
    assert table.index[0] == 4
    assert table["site"].iloc[-1] == f"site {(ROWS - 1) % 7}"


@pytest.mark.parametrize(
    ("row", "expected"),
    [("site 1;1.000;2,5", 1000), ("site 1;1 200;2,5", 1200), ("site 1;NA;2,5", np.nan)],
)
def test_a_late_cell_is_read_in_the_files_own_style(tmp_path, row, expected):
    text_lines = lines(";", ",")
    text_lines[LATE - 1] = row
    np.testing.assert_equal(read(tmp_path, text_lines)["count"][LATE], expected)


@pytest.mark.parametrize("cell", ["inf", "lost"])
def test_a_late_cell_that_is_no_number_is_named(tmp_path, cell):
    text_lines = lines()
    text_lines[LATE - 1] = f"site 1,2,{cell}"
    with pytest.raises(stt.InputError, match=f"row {LATE}, column 'mass': '{cell}'"):
        stt.decompose(stt.FormulaModel("mass^2"), read(tmp_path, text_lines))


def test_a_late_row_of_another_length_is_named(tmp_path):
    text_lines = lines()
    text_lines[LATE - 1] = "site 1,2"
    (warning,) = provenance_of(read(tmp_path, text_lines)).warnings
    assert f"too few cells in row {LATE}" in warning
    text_lines[LATE - 1] = "site 1,2,3,5"
    with pytest.raises(stt.InputError, match=f"row {LATE}: 4 cells under 3"):
        read(tmp_path, text_lines)


def test_a_total_under_a_long_table_is_left_out(tmp_path):
    table = read(tmp_path, [*lines(), "", f"Total,{2 * ROWS},{MASS.sum():.2f}"])
    np.testing.assert_array_equal(table["mass"], MASS)


def test_labels_that_look_like_truth_values_stay_as_written(tmp_path):
    burnt = np.where(np.arange(ROWS) % 2, "TRUE", "FALSE")
    pd.DataFrame({"burnt": burnt, "mass": MASS}).to_csv(tmp_path / "long.csv", index=False)
    assert stt.read_table(tmp_path / "long.csv")["burnt"].tolist() == burnt.tolist()


@pytest.mark.parametrize("name", ["δ13C", "≥5 mm", "T (°C)", "样地"])
def test_utf_8_is_never_taken_for_another_encoding(tmp_path, name):
    assert list(read(tmp_path, [f"{name},N", "1,2", "3,5"])) == [name, "N"]


@pytest.mark.parametrize("quote", ["", '"'])
@pytest.mark.parametrize(
    ("early", "late"),
    [
        ("1.1", "1.10"),
        ("7", "007"),
        ("9820001000000055000", "9820001000000055001"),
        ("982000100000050100", "982000100000050400"),
    ],
)
def test_labels_stay_apart_however_late_they_first_differ(tmp_path, early, late, quote):
    labels = [early] * LATE + [late] * 3
    table = read(tmp_path, ["plot,N", *(f"{quote}{label}{quote},2" for label in labels)])
    assert len(stt.read_table(table, where={"plot": late})) == 3
    assert len(stt.read_table(table, where={"plot": early})) == LATE


@pytest.mark.parametrize("code", [-999, 0])
def test_an_integer_will_do_as_a_code_for_missing(tmp_path, code):
    (tmp_path / "t.csv").write_text(f"site,N\na,4\nb,{code}\nc,7\n")
    np.testing.assert_array_equal(
        stt.read_table(tmp_path / "t.csv", missing=code)["N"], [4, np.nan, 7]
    )


@pytest.mark.parametrize("first_encoding", ["utf-8", "utf-8-sig"])
def test_rows_from_excel_under_rows_from_r_have_the_same_labels(tmp_path, first_encoding):
    from_r = "site,x\nSüd,−1.5\n".encode(first_encoding)
    (tmp_path / "t.csv").write_bytes(from_r + "Süd,4.5\n".encode("cp1252"))
    assert stt.read_table(tmp_path / "t.csv", where={"site": "Süd"})["x"].tolist() == [-1.5, 4.5]
