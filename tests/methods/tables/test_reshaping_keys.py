"""The keys that reshape tables, from study files and from commands."""

import contextlib

import numpy as np
import pytest
import xarray as xr

import stt_core as stt
from stt_registry import run_study

FILES = {
    "found.csv": "plot,sp,n a,X,2 a,Y,1 b,Y,3 c,X,",
    "census.csv": "plot,done a,1 b,1 c,1 d,1 e,0",
    "plots.csv": "plot,area a,1 b,2 c,1 d,4",
    "fit-1.csv": "k " + "1 " * 200,
    "fit-2.csv": "k " + "3 " * 200,
}
STUDY = """format = 1
model = { formula = "k*N^2", draws = "fit-*.csv" }
data.census = { file = "census.csv", where = { done = 1 } }
[data.found]
file = "found.csv"
blank_is_zero = true
tally = { sample = "plot", species = "sp", abundance = "n", census = "census" }
join = "plots.csv"
where.sp = "X"
[[variation]]
columns.N = "n"
weight = "area"
known = true
"""


@pytest.fixture
def folder(tmp_path):
    for name, text in FILES.items():
        (tmp_path / name).write_text(text.replace(" ", "\n"))
    (tmp_path / "study.toml").write_text(STUDY)
    return tmp_path


def test_a_file_and_a_command_agree(cli, folder):
    expected = 2 * (4 / 8 - (2 / 8) ** 2)
    result = run_study(folder)["result"]
    np.testing.assert_allclose(result.transition, expected)
    assert "nothing uses it" not in result.attrs["warnings"]
    words = (
        "decompose found.csv --formula k*N^2 --column N=n --weight area --known --blank-is-zero "
        "--tally plot --tally-species sp --tally-abundance n --tally-census census.csv --join "
        "plots.csv --where sp=X --where done=1 --draws fit-1.csv --draws fit-2.csv --out out.nc"
    )
    with contextlib.chdir(folder):
        done = cli(*words.split())
    assert "zeros were added, 2 of them" in done.out
    assert "0 rows did not match" in done.out
    np.testing.assert_allclose(stt.load(folder / "out.nc").transition, expected)


def test_a_table_that_goes_into_itself_is_refused(folder):
    (folder / "study.toml").write_text(STUDY.replace("where = { done = 1 }", 'join = "found"'))
    with pytest.raises(stt.InputError, match="goes into itself"):
        run_study(folder)


@pytest.mark.parametrize(("fill", "mean"), [(0, 1), (2, 2 / 3)])
def test_zarr_2_masks_its_fill_value_unless_that_is_0(cli, tmp_path, fill, mean):
    pytest.importorskip("zarr")
    raster = xr.DataArray([[0, 1], [1, 2]], {"y": [0, 1], "x": [0, 1]}, name="N")
    raster.to_zarr(tmp_path / "n.zarr", zarr_format=2, encoding={"N": {"_FillValue": fill}})
    words = ["--formula", "N", "--block", "x=2", "--block", "y=2", "--out", tmp_path / "out.nc"]
    assert cli("grid", tmp_path / "n.zarr", *words).status == 0
    assert stt.load(tmp_path / "out.nc").mean_field.item() == pytest.approx(mean)
