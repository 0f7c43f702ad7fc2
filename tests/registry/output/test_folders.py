"""Nothing that is the user's is lost, and a folder never mixes two results."""

import shutil
import subprocess
import sys
import textwrap
from pathlib import Path

import h5py
import pytest
import xarray as xr

import stt_core as stt
import stt_registry

RESULT = stt.decompose(stt.FormulaModel("x^2"), stt.Gamma("x", mean=2, cv=0.5))
STUDY = 'format = 1\nmodel.formula = "N^2"\ndata.t.file = "{}"\nvariation.method = "sample"\n'


def content(folder):
    return {path.name: path.is_dir() or path.read_bytes() for path in folder.iterdir()}


@pytest.mark.parametrize("name", ["variation.csv", "terms.csv"])
def test_a_study_keeps_its_own_tables(tmp_path, cli, name):
    (tmp_path / name).write_text("N\n1\n2\n6\n")
    (tmp_path / "study.toml").write_text(STUDY.format(name))
    (tmp_path / "link.csv").symlink_to(tmp_path / name)
    before = content(tmp_path)
    for out in (tmp_path, tmp_path / name, tmp_path / "link.csv"):
        assert cli("run", tmp_path / "study.toml", "--out", out).status == 2
        with pytest.raises(stt.InputError, match="would be lost"):
            stt.save(stt_registry.run_study(tmp_path), out)
    assert content(tmp_path) == before


def test_other_inputs_are_kept_too(tmp_path, cli):
    path = tmp_path / "a.nc"
    stt.save(RESULT, path)
    stt.save(stt.load(path), path)
    assert "would be lost" in cli("compare", path, "--role", "x=density", "--out", path).err
    xr.Dataset({"x": ("cell", [1.0, 2.0])}).to_netcdf(path)
    with xr.open_dataset(path) as rasters, pytest.raises(stt.InputError, match="would be lost"):
        stt.save(stt.grid(stt.FormulaModel("x^2"), rasters, blocks={"cell": 2}), path)


@pytest.mark.parametrize("listed", [True, False])
def test_an_earlier_result_goes_and_other_files_stay(tmp_path, listed):
    stt.save({"result": RESULT, "An old & odd part": RESULT}, tmp_path)
    if not listed:  # As release 0.1.0 wrote it.
        with h5py.File(tmp_path / "result.nc", "a") as file:
            del file["folder"]
    shutil.copy(tmp_path / "terms.csv", tmp_path / "mine.csv")
    stt.save(RESULT, tmp_path / "mine.nc")
    stt.save(RESULT, tmp_path)
    assert set(content(tmp_path)) == {
        "result.nc",
        "terms.csv",
        "report.html",
        "mine.csv",
        "mine.nc",
    }


def test_an_edited_file_is_the_users(tmp_path):
    stt.save({"result": RESULT, "fit": RESULT}, tmp_path)
    (tmp_path / "fit.csv").write_text("my notes")
    with pytest.raises(stt.InputError, match="edited"):
        stt.save({"result": RESULT, "fit": RESULT}, tmp_path)
    stt.save(RESULT, tmp_path)
    assert (tmp_path / "fit.csv").read_text() == "my notes"


@pytest.mark.parametrize("failing", [1, 4, 7])
def test_a_failure_while_swapping_leaves_all_as_it_was(tmp_path, monkeypatch, failing):
    stt.save({"result": RESULT, "fit": RESULT}, tmp_path)
    before = content(tmp_path)
    replace = Path.replace
    calls = iter(range(1, 99))

    def locked(path, target):
        if next(calls) == failing:
            raise PermissionError(13, "In use")
        return replace(path, target)

    monkeypatch.setattr(Path, "replace", locked)
    with pytest.raises(stt.InputError, match="In use"):
        stt.save(RESULT.assign_attrs(title="new"), tmp_path)
    assert content(tmp_path) == before


def python(code, *arguments):
    command = [sys.executable, "-c", textwrap.dedent(code), *map(str, arguments)]
    return subprocess.run(command, capture_output=True, text=True)


@pytest.mark.slow
@pytest.mark.skipif(sys.platform == "win32", reason="it has no limit on the size of a file")
def test_a_full_disk_gives_a_message_and_leaves_the_earlier_result(tmp_path):
    stt.save(RESULT, tmp_path / "out")
    before = content(tmp_path / "out")
    done = python(
        """
        import resource, sys
        from stt_registry.cli import main
        for limit in (9000, 6000, 2000, 100):
            resource.setrlimit(resource.RLIMIT_FSIZE, (limit, limit))
            for out in sys.argv[1:]:
                assert main(["decompose", "--model", "logistic", "--out", out]) == 2
        """,
        *(tmp_path / "out" / name for name in ("", "other.nc")),
    )
    assert done.returncode == 0, done.stderr
    assert done.stderr.count("Error: Cannot write") == 8
    assert content(tmp_path / "out") == before


@pytest.mark.slow
@pytest.mark.parametrize("name", ["", "a.nc"])
def test_drafts_that_a_killed_process_left_are_cleared(tmp_path, name):
    python(
        """
        import os, pathlib, sys, stt_core as stt
        pathlib.Path.replace = lambda *_: os._exit(9)
        stt.save(stt.decompose(stt.FormulaModel("x^2"), stt.Gamma("x", 2, cv=1)), sys.argv[1])
        """,
        tmp_path / name,
    )
    assert list(tmp_path.glob(".*"))
    (tmp_path / ".mine.csv").write_text("kept")
    stt.save(RESULT, tmp_path / name)
    assert [path.name for path in tmp_path.glob(".*")] == [".mine.csv"]


def test_a_title_that_names_a_file_does_not_make_it_an_input(tmp_path, study):
    stt.save(RESULT, tmp_path / "earlier.nc")
    stt.load(tmp_path / "earlier.nc")
    title = "In place of earlier.nc"
    variation = "variation = [{ means.x = 1, variances.x = 1 }]"
    results = study(f'title = "{title}"\nmodel.formula = "x^2"\n{variation}')
    stt.save(results, tmp_path / "earlier.nc")
    assert stt.load(tmp_path / "earlier.nc").title == title


def test_a_table_is_kept_though_no_record_names_it(tmp_path):
    path = tmp_path / "patches.csv"
    path.write_text("x\n1\n2\n6\n")
    result = stt.decompose(
        stt.FormulaModel("x^2"), stt.Sample({"x": stt.read_table(path).x.values})
    )
    with pytest.raises(stt.InputError, match="would be lost"):
        stt.save(result, path)
