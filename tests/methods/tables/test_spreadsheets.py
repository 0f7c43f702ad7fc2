"""Tables with more in them than data, and with less."""

import tracemalloc

import numpy as np
import openpyxl
import pandas as pd
import pytest
import xlwt

import stt_core as stt
import stt_registry
from stt_core.toolkit.columns import provenance_of

COUNTS = [12, 15, 9, 22, 17]
PLOTS = "plot,N\n" + "".join(f"{at + 1},{n}\n" for at, n in enumerate(COUNTS))
CODES = "plot,N\n" + "".join(f"P{at + 1},{n}\n" for at, n in enumerate(COUNTS))
SPECIES = "species,N,M\nalder,12,3\nbirch,15,1\nelm,9,4\noak,22,1\nyew,17,6\n"
SITES = "site,plot,N\nA,1,12\nA,2,15\n{}B,1,9\nB,2,22\nB,3,17\n{}"


def read(tmp_path, text, **options):
    (tmp_path / "t.csv").write_text(text, encoding="utf-8")
    return stt.read_table(tmp_path / "t.csv", **options)


@pytest.mark.parametrize(
    "text",
    [
        PLOTS + "Mean,15\nSD,4.95\n",
        PLOTS + ",75\n",
        PLOTS + "\nn,5\nmin,9\nmax,22\nmedian,15\nSE,2.21\n95% CI,6.1\n",
        PLOTS + "Keskiarvo,15\nKeskihajonta,4.9497\n",
        CODES + "Összesen,75\n",
        CODES + "平均,15\n",
        "N\n12\n15\n9\n22\n17\n\n75\n",
        SPECIES + "Yhteensä,75,15\n",
        SPECIES + "Ortalama,15,\nSapma,4.95,\n",
        SITES.format("A Total,,27\n", "B Total,,48\nGrand Total,,75\n"),
        SITES.format(",,27\n", ",,48\n"),
        SITES.format("A,mean,13.5\nA,SD,2.12\n", "B,mean,16\nB,SD,6.56\n"),
        SITES.format("A yhteensä,,27\n", "B yhteensä,,48\n"),
        SITES.format("", "A,mean,13.5\nB,mean,16\n"),
        "site,N\nTotal,75\na,12\nb,15\nc,9\nd,22\ne,17\n",
        PLOTS.replace(",", ";") + "Mittelwert;15,0\nStabw;4,95\n",
    ],
)
def test_summary_rows_are_left_out_with_a_warning(tmp_path, text):
    table = read(tmp_path, text)
    assert table.N.tolist() == COUNTS
    assert "left out" in stt.decompose(stt.FormulaModel("N^2"), table).attrs["warnings"]


@pytest.mark.parametrize(
    "text",
    [
        PLOTS + "6,75\n",
        CODES + "P6,75\n",
        CODES + "P6,15\n",
        SPECIES + "pine,75,2\n",
        "N\n1\n2\n3\n",
        "side,N\nNW,1\nNE,2\nSE,3\nSW,6\nN,4\nS,2\n",
        "site,N\nA,1\nA,2\n,3\nB,7\nB,8\n",
        SITES.format("", "C,1,48\n"),
    ],
)
def test_an_observation_that_equals_a_statistic_stays(tmp_path, text):
    assert len(read(tmp_path, text)) == text.count("\n") - 1


def test_what_cannot_be_told_from_a_total_stays_with_a_warning(tmp_path):
    for text in ("N\n12\n15\n9\n22\n17\n75\n", CODES + "Total,80\n"):
        table = read(tmp_path, text)
        assert len(table) == 6
        assert "counts as data" in provenance_of(table).warnings[0]


@pytest.mark.parametrize("seed", range(60))
def test_small_counts_with_gaps_never_lose_a_row(tmp_path, seed):
    generator = np.random.default_rng(seed)
    count = generator.integers(4, 30)
    sites = np.sort(generator.choice(["N", "SE", "Millbrook", "Upper Fen"], count))
    table = pd.DataFrame({"site": sites, "plot": np.arange(count) + 1.0})
    table[["A", "B"]] = np.where(
        generator.random((count, 2)) < 0.1, np.nan, generator.poisson(2, (count, 2))
    )
    assert len(read(tmp_path, table.to_csv(index=False))) == count


@pytest.mark.parametrize(
    "text",
    [
        "N\tC\tnotes\n1\t12\t3\t\n2\t15\t4\t\n",
        '"N" "C"\n"a" 12 3\n"b" 15 4\n',
        '"N","C"\n"1",12,3\n"2",15,4\n',
        "plot\tN\n1\t12\t\n2\t15\t\n",
        "N,C\n12,3,\n15,4,\n",
    ],
)
def test_rs_row_names_and_spare_delimiters(tmp_path, text):
    assert read(tmp_path, text).N.tolist() == [12, 15]


def workbooks(tmp_path, rows, merged=()):
    new, old = openpyxl.Workbook(), xlwt.Workbook()
    sheet = old.add_sheet("data", cell_overwrite_ok=True)
    for at, row in enumerate(rows):
        new.active.append(row)
        for column, cell in enumerate(row):
            if str(cell).startswith("#"):
                sheet.row(at).set_cell_error(column, cell)
            elif cell is not None:
                sheet.write(at, column, cell)
    for top, bottom in merged:
        new.active.merge_cells(f"A{top}:A{bottom}")
        sheet.write_merge(top - 1, bottom - 1, 0, 0, rows[top - 1][0])
    new.save(tmp_path / "new.xlsx")
    old.save(tmp_path / "old.xls")
    return tmp_path / "new.xlsx", tmp_path / "old.xls"


def test_merged_cells_belong_to_every_row(tmp_path):
    rows = [["site", "N"], ["A", 1], [None, 2], ["B", 5], [None, 7], [None, 8]]
    for path in workbooks(tmp_path, rows, [(2, 3), (4, 6)]):
        assert stt.read_table(path).site.tolist() == list("AABBB")


def test_an_error_in_a_workbook_is_named(tmp_path):
    for path in workbooks(tmp_path, [["plot", "N"], [1, 4], [2, "#DIV/0!"], [3, 5], [4, 6]]):
        with pytest.raises(stt.InputError, match="row 3, column 'N': '#DIV/0!'"):
            stt.decompose(stt.FormulaModel("N^2"), stt.read_table(path))


def test_booleans_are_numbers_and_labels(tmp_path):
    rows = [["alive", "N"], [True, 1], [False, 2], [True, 4], [True, 9]]
    (tmp_path / "t.csv").write_text("alive,N\nTRUE,1\nFALSE,2\nTRUE,4\nTRUE,9\n")
    for path in (*workbooks(tmp_path, rows), tmp_path / "t.csv"):
        assert stt.decompose(stt.FormulaModel("alive"), stt.read_table(path)).mean_field == 0.75
        for spelling in (False, "FALSE", "False"):
            assert stt.read_table(path, where={"alive": spelling}).N.tolist() == [2]
    with pytest.raises(stt.InputError, match="row 3"):
        stt.decompose(stt.FormulaModel("N"), read(tmp_path, "N\n1\nTRUE\n3\n4\n"))


@pytest.mark.parametrize(
    ("place", "stray"), [("GS1048576", " "), ("A900000", 7), ("A300", 7), ("XFD2", "x")]
)
def test_a_stray_cell_costs_nothing_and_is_not_data(tmp_path, place, stray):
    book = openpyxl.Workbook()
    for value in ["N", *COUNTS]:
        book.active.append([value])
    book.active[place] = stray
    book.save(tmp_path / "stray.xlsx")
    tracemalloc.start()
    table = stt.read_table(tmp_path / "stray.xlsx")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert table.N.tolist() == COUNTS
    assert peak < 2e7
    assert bool(provenance_of(table).warnings) == (stray == 7)


ONCE = "Site,N\nA,1\n,2\n,4\nB,11\n,12\n,15\nC,5\n,7\n,8\n"


def test_labels_written_once_are_explained_and_filled_down(tmp_path, cli):
    read(tmp_path, ONCE)
    path = tmp_path / "t.csv"
    decompose = ["decompose", path, "--formula", "N^2"]
    for line in (
        ["components", path, "--value", "N", "--nest", "site"],
        [*decompose, "--units", "site", "--intervals", "50"],
        [*decompose, "--where", "site=B"],
    ):
        assert "--fill-down site" in cli(*line).err
        filled = cli(*line, "--fill-down", "site")
        assert (filled.status, "fill-down" in filled.err) == (0, False)
    assert stt.read_table(path, fill_down="site").Site.tolist() == list("AAABBBCCC")


def test_a_blank_label_is_not_a_unit(tmp_path):
    table = read(tmp_path, "site,N\nA,1\nA,2\n,40\nB,11\nB,12\nC,5\nC,7\n,9\n")
    model = stt.FormulaModel("N^2")
    steps = [
        stt.Step(stt.SampleMoments(), table, units="site"),
        stt.Step(stt.Components("N", "site", acts_at="site"), table),
    ]
    results = [stt.analyse(step, model=model, intervals=50)["result"] for step in steps]
    for result in (*results, stt.decompose(model, stt.Sample(table, units="site"), intervals=50)):
        assert stt.record(result, "inputs")["intervals"]["units"][0]["count"] == 3
        assert "2 of 8 rows were left out" in result.attrs["warnings"]
        assert result["mean"].item() == pytest.approx(38 / 6)


@pytest.mark.parametrize(
    ("name", "formula"),
    [
        ("germ.rate", "germ.rate*1e2"),
        ("leaf area (cm2)", "100*`leaf area (cm2)`"),
        ("pi", "pi*100"),
        ("2020", "`2020`*100"),
        ("a-b", "100.*`a-b`"),
    ],
)
def test_any_column_name_can_be_in_a_formula_of_columns(name, formula):
    sample = stt.Sample({name: [0.2, 0.5, 0.7]}, {"g": formula})
    assert stt.decompose(stt.FormulaModel("g^2"), sample).transition[1] == pytest.approx(422.2222)


STUDY = """format = 1
title = "Größe"
model.formula = "N^2"
data.t = {{ file = "t.csv", fill_down = "site", units = "{}" }}
variation = {{ columns.N = "N", nest = "{}", acts_at = "{}" }}
averaging.intervals = 200
"""


def test_level_names_match_as_columns_do_and_a_guessed_encoding_is_said(tmp_path):
    read(tmp_path, ONCE)
    (tmp_path / "study.toml").write_text(STUDY.format("Site", "Site", "Site"), encoding="utf-16")
    alike = stt_registry.run_study(tmp_path)["result"]
    assert "Größe" in alike.attrs["study"]
    assert "UTF-8" not in alike.attrs["warnings"]
    (tmp_path / "study.toml").write_text(STUDY.format("SITE", "site", " Site"), encoding="cp1252")
    mixed = stt_registry.run_study(tmp_path)["result"]
    np.testing.assert_allclose(mixed.transition_interval, alike.transition_interval)
    assert "not UTF-8" in mixed.attrs["warnings"]
