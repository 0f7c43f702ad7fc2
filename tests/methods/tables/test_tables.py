import codecs

import numpy as np
import openpyxl
import pytest
import xlwt

import stt_core as stt

CLEAN = "site,density\nNA,1.5\nBéta,2.25\nNA,1000\nGamma,0.5\n"


ROWS = [["site", "density"], ["NA", 1.5], ["Béta", 2.25], ["NA", 1000], ["Gamma", 0.5]]


SEMICOLONS = CLEAN.replace(",", ";").replace(".", ",")


def write(tmp_path, content):
    path = tmp_path / "table.csv"
    path.write_bytes(content.encode() if isinstance(content, str) else content)
    return path


def mean(path, formula="density", **options):
    return stt.decompose(stt.FormulaModel(formula), stt.read_table(path, **options))


@pytest.mark.parametrize(
    "content",
    [
        CLEAN,
        codecs.BOM_UTF8 + CLEAN.encode(),
        CLEAN.replace(",", "\t").encode("utf-16"),
        CLEAN.encode("utf-16-be"),
        CLEAN.encode("cp1252"),
        CLEAN.replace("\n", "\r"),
        CLEAN.replace("\n", "\r\n"),
        SEMICOLONS,
        SEMICOLONS.replace("1000", "1.000,0"),
        "sep=;\n" + SEMICOLONS,
        CLEAN.replace("1000", '"1,000.0"'),
        "Survey of 2020, by boat\n\n" + CLEAN,
        "Logger,DS1921\nRate,60\n\n" + CLEAN,
        "Survey\n" + CLEAN,
        CLEAN.replace("\nG", "\n\n,\n  \nG") + ",\n\n",
        "".join(f",{line},,\n" for line in CLEAN.splitlines()),
        CLEAN.replace("site,density", " SITE , Density "),
        CLEAN.replace("density\n", "density\n,(per m2)\n"),
        CLEAN + "Total,1004.25\n",
        CLEAN.replace(",", "   "),
    ],
)
def test_files_as_people_save_them(tmp_path, content):
    table = stt.read_table(write(tmp_path, content)).rename(columns=str.lower)
    assert [list(table), *table.to_numpy().tolist()] == ROWS


def test_workbooks(tmp_path):
    new, old = openpyxl.Workbook(), xlwt.Workbook()
    sheet = old.add_sheet("data")
    for at, row in enumerate([["A title"], [], *ROWS]):
        new.active.append(row)
        for column, cell in enumerate(row):
            sheet.write(at, column, cell)
    new.save(tmp_path / "new.xlsx")
    old.save(tmp_path / "old.xls")
    for name in ("new.xlsx", "old.xls"):
        table = stt.read_table(tmp_path / name)
        assert table.to_numpy().tolist() == ROWS[1:]
        assert list(table.index) == [4, 5, 6, 7]
    new.create_sheet("notes", 0).append(["Counted in June"])
    new.save(tmp_path / "new.xlsx")
    assert len(stt.read_table(tmp_path / "new.xlsx")) == 4
    new.copy_worksheet(new["Sheet"])
    new.save(tmp_path / "new.xlsx")
    with pytest.raises(stt.InputError, match="with sheet"):
        stt.read_table(tmp_path / "new.xlsx")
    assert len(stt.read_table(tmp_path / "new.xlsx", sheet="Sheet")) == 4


@pytest.mark.parametrize(
    "content",
    ["density\n1,5\n2,5\n", "Counts, 2020\n\ndensity\n1.5\n2.5\n", ",density\n1,1.5\n2,2.5\n"],
)
def test_one_column_and_row_names(tmp_path, content):
    assert mean(write(tmp_path, content)).mean_field == 2


@pytest.mark.parametrize("code", ["", "NA", "n/a", "NaN", "NULL", "-", ".", "#N/A"])
def test_missing_rows_are_counted(tmp_path, code):
    result = mean(write(tmp_path, f"site,density\na,1\nb,{code}\nc,3\n"))
    assert result.mean_field == 2
    assert stt.record(result, "inputs")["variation"]["rows_left_out"] == 1
    assert "row 3" in result.attrs["warnings"]


def test_a_sentinel_is_queried_and_can_be_declared(tmp_path):
    path = write(tmp_path, "density\n1\n-999.0\n3\n")
    assert "missing = -999" in mean(path).attrs["warnings"]
    assert mean(path, missing=["-999"]).mean_field == 2


@pytest.mark.parametrize(
    ("content", "advice"),
    [
        ("", "is empty"),
        ("site,density\n", "no data"),
        ("1,2\n3,4\n", "row of column names"),
        ("site,density\na,1\nb,dead\nc,3\nd,4\n", r"row 3, column 'density': 'dead'.*missing = "),
        ("site,density\na,1\n\nb,dead\nc,3\nd,4\ne,5\nf,6\n", "row 4"),
        ("density\n1\n2\n\ndead\n3\n4\n", "row 5"),
        ("site,density\na,1\nb,inf\n", "row 3"),
        ("site,density\na,1_0\nb,2\n", "row 2"),
        ('site,density\na,"1,234"\nb,5\n', "could be 1.234 or 1234.*decimal = "),
        ("site;density\na;1.234\nb;5\n", "decimal = "),
        ("site;density\na;1,5\nb;2.5\nc;1.234\n", "decimal = "),
        ("site,density\na,1,5\nb,2,5\n", "3 cells under 2"),
        ('site,density\n"a,1\nb,2\nc,3\n', "quote"),
        ("density,density\n1,2\n", "2 columns"),
        ("site,densty\na,1\n", "no column for density"),
        (b"\x89HDF\r\n\x1a\n\0\0\0\xff", "not a table"),
        (b"PK\x03\x04broken", "workbook"),
    ],
)
def test_what_is_ambiguous_or_wrong_is_named(tmp_path, content, advice):
    with pytest.raises(stt.InputError, match=advice):
        mean(write(tmp_path, content))


def test_the_decimal_option_settles_it(tmp_path):
    path = write(tmp_path, "site;density\na;1.234\nb;6\n")
    assert mean(path, decimal=",").mean_field == 620
    assert mean(path, decimal=".").mean_field == 3.617


def test_case_matters_only_where_it_has_to(tmp_path):
    assert mean(write(tmp_path, "r,R\n1,10\n3,30\n"), "R - r").mean_field == 18
    model = stt.FormulaModel("r*R", parameters={"r": 2})
    assert stt.decompose(model, stt.read_table(write(tmp_path, "R\n1\n3\n"))).mean_field == 4


def test_labels_that_only_look_alike_stay_apart(tmp_path):
    rows = [
        f"{plot},{value}" for plot in ("1.1", "1.10", "NA") for value in np.arange(3) * len(plot)
    ]
    result = stt.components(
        stt.read_table(write(tmp_path, "\n".join(["plot,x", *rows]))), "x", nest="plot"
    )
    assert result.unit_count.values.tolist() == [3, 9]


@pytest.mark.parametrize(
    ("name", "shape"),
    [
        ("stem-counts", (240, 10)),
        ("gall-survey-raw", (1502, 49)),
        ("cowichan-neighbours", (480, 21)),
        ("caracoles-salinity", (1296, 7)),
    ],
)
def test_real_files(real_data, name, shape):
    assert stt.read_table(real_data / f"{name}.csv").shape == shape


def test_tables_side_by_side(real_data):
    with pytest.raises(stt.InputError, match="side by side"):
        stt.read_table(real_data / "rodent-survey.xls", sheet="2013")
