"""Grains, and maps of parameters, against xarray's coarsen and plain NumPy."""

import numpy as np
import pytest
import xarray as xr

import stt_core as stt
from stt_core import plot
from stt_methods.grids import rasters
from stt_registry.cli import main

MODEL = stt.FormulaModel("a*N/(1 + N)")


def landscape():
    generator = np.random.default_rng(3)
    N = generator.gamma(2, 1, (2, 12, 18)) * np.linspace(0.2, 3, 18)
    N[generator.random(N.shape) < 0.2] = np.nan
    maps = {name: (("y", "x"), generator.uniform(1, 2, (12, 18))) for name in ("a", "area")}
    return xr.Dataset({"N": (("time", "y", "x"), N), **maps}, {"time": [2001, 2002]})


@pytest.mark.parametrize("reading", ["whole", "slabs", "dask"])
def test_each_grain_is_the_model_at_the_blocks_means(reading, monkeypatch):
    data = landscape()
    monkeypatch.setattr(rasters, "_CELLS_PER_SLAB", 50 if reading == "slabs" else 10**6)
    given = data.chunk(y=5) if reading == "dask" else data
    result = stt.grid(MODEL, given, grain=[5, 2, 18], weights="area")
    weight = data.area.where(data.N.notnull(), 0)

    def regional(width):
        weighted = data.assign(w=1) * weight
        sums = weighted.coarsen(y=width, x=width, boundary="pad").sum()
        return (sums.a * sums.N / (sums.w + sums.N)).sum(["y", "x"]).values / total

    total = weight.sum(["y", "x"]).values
    expected = np.array([regional(width) for width in (2, 5, 18)])
    assert result.transition.dims == ("grain", "time")
    np.testing.assert_allclose(result.transition, expected - regional(18), atol=1e-12)
    np.testing.assert_allclose(result.aggregation_error, expected - regional(1))
    whole = stt.grid(MODEL, data, blocks={"y": 12, "x": 18}, weights="area")
    np.testing.assert_allclose(result.finest_transition, whole.transition[1].squeeze())
    assert "x is not a multiple of 5" in result.attrs["warnings"]


def test_the_coarsest_grain_of_a_chessboard_is_its_squares():
    board = np.kron(np.indices((4, 4)).sum(axis=0) % 2, np.ones((4, 4)))
    data = xr.DataArray(board, dims=("y", "x"))
    result = stt.grid(stt.FormulaModel("N^2"), data, grain=[1, 2, 4, 8, 16])
    np.testing.assert_allclose(result.transition, [0.25, 0.25, 0.25, 0, 0])
    np.testing.assert_allclose(result.relative_error, [0, 0, 0, 0.5, 0.5])
    assert "up to 4 × 4 cells keeps the regional value within 5%" in stt.summarise(result).finding
    loose = stt.grid(stt.FormulaModel("N^2"), data, grain=[8, 16], tolerance=0.6)
    assert loose.coarsest_grain == 16


def test_several_outputs_along_time():
    model = stt.FormulaModel({"u": {"total": "N"}, "v": {"total": "N^2"}})
    series = xr.DataArray(np.tile([1.0, 3], 4), dims="time", name="N")
    result = stt.grid(model, series, grain=[1, 2], along="time")
    np.testing.assert_allclose(result.transition, [[0, 1], [0, 0]])
    assert result.coarsest_grain == 1
    assert "No coarser grid" in stt.summarise(result).finding
    assert len(plot.grain(result).axes[1].lines) == 3


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("--grain 1,2.5", "whole number of cells, from 1 to 18"),
        ("--grain 19", "from 1 to 18"),
        ("--grain 2 --block x=2", "Give either"),
        ("--grain 2 --along z", "dimension"),
        ("--grain 2 --tolerance 5", "such as 0.05"),
        ("--grain 2 --method quadratic", "always exact"),
        ("--block x=2 --tolerance 0.1", "go with a grain"),
    ],
)
def test_the_command_refuses(options, message, tmp_path, capsys):
    landscape().to_netcdf(tmp_path / "fine.nc")
    assert main(["grid", str(tmp_path / "fine.nc"), "--formula", "N^2", *options.split()]) == 2
    assert message in " ".join(capsys.readouterr().err.split())


def test_the_command_writes_a_folder(tmp_path):
    landscape().to_netcdf(tmp_path / "fine.nc")
    options = ["--formula", "a*N/(1 + N)", "--grain", "1,2, 6", "--out", str(tmp_path / "out")]
    assert main(["grid", str(tmp_path / "fine.nc"), *options]) == 0
    expected = stt.grid(MODEL, landscape(), grain=[1, 2, 6])
    xr.testing.assert_allclose(stt.load(tmp_path / "out/result.nc"), expected)


def test_a_map_that_is_constant_within_blocks_has_terms_of_zero():
    data = landscape().transpose("x", ...).assign(a=lambda maps: maps.a.isel(x=0))
    result = stt.grid(MODEL, data, blocks={"x": 18}).sel(averager="exact").squeeze("x")
    mean = data.N.mean("x")
    expected = data.a * ((data.N / (1 + data.N)).mean("x") - mean / (1 + mean))
    np.testing.assert_allclose(result.transition, expected.transpose(*result.transition.dims))
    assert not result.contribution.sel(term=["total:Var(a)", "total:Cov(a,N)"]).any()
    np.testing.assert_allclose(result.nonlinearity.sel(term="total:Cov(a,N)"), (1 + mean) ** -2)
    assert (result["mean"].sel(variable="a") == data.a).all()
