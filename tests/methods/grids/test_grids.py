import os
import time
from pathlib import Path

import dask
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from distributed import Client, LocalCluster

import stt_core as stt

MODEL = stt.FormulaModel({"uptake": "x*y/(k + x)", "loss": "-x^2/9"}, parameters={"k": 2})


@pytest.fixture
def rasters():
    generator = np.random.default_rng(1)
    dims = ("time", "row", "col")
    x = generator.lognormal(size=(2, 14, 12))
    x[:, :5, :4] = x[0, 8, 8] = np.nan
    return xr.Dataset(
        {
            "x": (dims, x),
            "y": (dims[1:], generator.gamma(2, size=(14, 12))),
            "area": ("row", np.linspace(1, 2, 14)),
            "land": (dims[1:], generator.random((14, 12)) > 0.2),
            "zone": (dims[1:], generator.choice([1, 5, np.nan], (14, 12))),
        },
        {"time": [2020, 2021], "row": np.arange(14.0), "col": np.arange(12.0)},
    )


def as_sample(cells):
    return stt.decompose(MODEL, stt.Sample(cells.to_dataframe().query("land"), weight="area"))


def test_each_block_and_zone_matches_its_own_table(rasters):
    options = {"weights": "area", "mask": "land"}
    blocks = rasters.stt.decompose(MODEL, blocks={"row": 5, "col": 4}, **options)
    assert blocks.transition.dims == ("method", "time", "row", "col")
    assert blocks.row.values.tolist() == [2, 7, 11.5]
    assert blocks.transition.isel(row=0, col=0).isnull().all()
    for t, i, j in [(0, 1, 2), (1, 2, 0), (1, 0, 1)]:
        cells = rasters.isel(time=t, row=slice(5 * i, 5 * i + 5), col=slice(4 * j, 4 * j + 4))
        np.testing.assert_allclose(
            blocks.contribution[..., t, i, j], as_sample(cells).contribution, atol=1e-12
        )
    zones = stt.grid(MODEL, rasters, zones="zone", **options)
    cells = rasters.isel(time=1).assign(land=rasters.land & (rasters.zone == 5))
    np.testing.assert_allclose(
        zones.contribution.sel(time=2021, zone=5), as_sample(cells).contribution, atol=1e-12
    )


@pytest.mark.parametrize("how", [{"blocks": {"row": 5, "col": 4}}, {"zones": "zone"}])
def test_dask_backed_grids_stay_lazy(rasters, how):
    def refuse(*_arguments, **_options):
        raise AssertionError("something was computed")

    chunked = rasters.chunk(row=7, col=5, time=1).assign(zone=rasters.zone)
    with dask.config.set(scheduler=refuse):
        lazy = stt.grid(MODEL, chunked, weights="area", **how)
    xr.testing.assert_allclose(lazy.compute(), stt.grid(MODEL, rasters, weights="area", **how))


def test_slabs_join_up(rasters, monkeypatch):
    whole = stt.grid(MODEL, rasters, blocks={"row": 3, "col": 5})
    monkeypatch.setattr("stt_methods.grids.rasters._CELLS_PER_SLAB", 30)
    xr.testing.assert_allclose(stt.grid(MODEL, rasters, blocks={"row": 3, "col": 5}), whole)


@pytest.fixture
def client():
    settings = {
        "host": "127.0.0.1",
        "dashboard_address": None,
        "worker_dashboard_address": "127.0.0.1:0",
        "scheduler_kwargs": {"dashboard_address": "127.0.0.1:0"},
    }
    with (
        LocalCluster(n_workers=2, threads_per_worker=1, **settings) as cluster,
        Client(cluster, set_as_default=False) as client,
    ):
        yield client


def crashing_once(marker):
    """A model whose first call in a worker ends that worker's process."""
    parent = os.getpid()

    def uptake(x):
        if os.getpid() != parent:
            try:
                Path(marker).touch(exist_ok=False)
            except FileExistsError:
                pass
            else:
                time.sleep(0.2)
                os._exit(1)
        return x / (2 + x)

    return stt.FunctionModel(uptake, derivatives={("total", "x", "x"): lambda x: -4 / (2 + x) ** 3})


@pytest.mark.slow
def test_a_cluster_gives_the_same_results_even_when_it_loses_a_worker(
    client, rasters, tmp_path, cli
):
    generator = np.random.default_rng(2)
    x = generator.gamma(2, 2, 40)
    table = pd.DataFrame({"x": x, "y": x / (2 + x) + generator.normal(0, 0.03, 40)})
    steps = (
        stt.Step(stt.Likelihood("a*x/(k + x)", "y"), table),
        stt.Step(stt.SampleMoments(), table),
    )
    here = stt.analyse(*steps, intervals=300)["result"]
    assert stt.analyse(*steps, intervals=300, scheduler=client)["result"].identical(here)

    rasters.to_netcdf(tmp_path / "in.nc", engine="h5netcdf")
    command = [
        "grid",
        tmp_path / "in.nc",
        *["--formula", "x^2*y", "--block", "row=7", "--block", "col=4", "--out"],
    ]
    cli(*command, tmp_path / "here.nc")
    assert cli(*command, tmp_path / "there.nc", "--scheduler", client.scheduler.address).status == 0
    xr.testing.assert_allclose(stt.load(tmp_path / "here.nc"), stt.load(tmp_path / "there.nc"))

    model = crashing_once(tmp_path / "resampling")
    result = stt.decompose(model, table, intervals=400, scheduler=client)
    assert (tmp_path / "resampling").exists()
    assert result.identical(stt.decompose(model, table, intervals=400))

    model = crashing_once(tmp_path / "grid")
    blocks = {"row": 2, "col": 2}
    result = stt.grid(model, rasters.chunk(row=4, col=4), blocks=blocks).compute(scheduler=client)
    assert (tmp_path / "grid").exists()
    xr.testing.assert_allclose(result, stt.grid(model, rasters, blocks=blocks))


class OneAtATime(stt.Averager):
    name = "plain"

    def average(self, process, variation, names, means):
        rule = variation.rule(names, 0)
        assert rule.weights.ndim == 1
        shift = process({**means, **rule.points}) @ rule.weights - process(means)
        return stt.Terms({}, float(shift))


def test_a_plugins_averager_works_on_a_grid():
    cells = np.random.default_rng(0).gamma(2, 2, (5, 6))
    cells[0, :2] = cells[3:, 3:] = np.nan
    result = stt.grid(
        stt.FormulaModel("N/(1 + N)"),
        xr.Dataset({"N": (("y", "x"), cells)}),
        blocks={"y": 3, "x": 3},
        methods=["exact", OneAtATime()],
    )
    corner = cells[:3, :3]
    expected = np.nanmean(corner / (1 + corner))
    assert result.regional.sel(averager="plain")[0, 0] == pytest.approx(expected)
    np.testing.assert_allclose(*result.regional.values)
