"""Landscapes on the globe, along lines and from square tables, against brute force."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import stt_core as stt

STAY = stt.FormulaModel("N", time="discrete", states="N")


def moved(patches, **keys):
    return stt.simulate(STAY, patches=patches, steps=2, **keys).final_density.values


def great_circles(longitudes, latitudes):
    east, north = np.radians([longitudes, latitudes])
    points = np.array([np.cos(north) * np.cos(east), np.cos(north) * np.sin(east), np.sin(north)])
    return 6371 * np.arccos((points.T @ points).clip(-1, 1))


@pytest.mark.parametrize("order", [("lat", "lon"), ("lon", "lat")])
@pytest.mark.parametrize("edge", ["closed", "open"])
def test_a_kernel_on_the_globe_equals_a_sum_over_all_cells(order, edge):
    lat, lon = np.arange(87.5, 0, -5), np.arange(150.0, 510, 10)
    north, east = np.meshgrid(lat, lon, indexing="ij")
    inside = (abs(north - 60) < 20) & (east < 220)
    start = np.random.default_rng(0).gamma(1, 1, north.shape) * inside
    areas = np.cos(np.radians(north)).ravel()
    reach = areas * (inside.ravel() | (edge == "open"))
    weights = np.exp(-great_circles(east.ravel(), north.ravel()) / 300) * reach[:, None]
    expected = (weights / weights.sum(axis=0)) @ (start.ravel() * areas) / areas
    raster = xr.DataArray(start, {"lat": lat, "lon": (lon + 180) % 360 - 180}, name="N")
    raster = raster[inside.any(axis=1), inside.any(axis=0)].transpose(*order)
    found = moved(raster, kernel=stt.Kernel("exponential", 300, edge))
    found = found.T if order[0] == "lon" else found
    np.testing.assert_allclose(found.ravel(), expected[inside.ravel()], rtol=1e-4)


def test_a_simulation_weights_cells_as_a_grid_does():
    coords = {"lat": np.arange(5.0, 80, 10), "lon": [0.0, 10]}
    raster = xr.DataArray(np.arange(16.0).reshape(8, 2), coords, name="N").to_dataset()
    model = stt.FormulaModel("N/(1 + N)", time="discrete", states="N")
    run = stt.simulate(model, patches=raster, steps=1)
    grid = stt.grid(model, raster, blocks={"lat": 8, "lon": 2}).sel(averager="exact")
    assert run.regional.item() == pytest.approx(grid.regional.item())
    assert "areas on a sphere" in stt.summarise(run).methods


def test_a_tables_patches_on_the_globe_are_km_apart():
    table = pd.DataFrame({"decimalLongitude": [10, 11, 10], "decimalLatitude": [60, 60, 60.5]})
    run = stt.simulate(
        STAY, patches=table.assign(N=[100, 0, 0]), steps=2, kernel=stt.Kernel("exponential", 50)
    )
    weights = np.exp(-great_circles(*table.values.T)[0] / 50)
    np.testing.assert_allclose(run.final_density, 100 * weights / weights.sum(), rtol=1e-5)
    assert "scale 50 km" in stt.summarise(run).methods
    in_degrees = stt.Kernel("exponential", 0.5)
    run = stt.simulate(STAY, patches=table.assign(N=1), steps=2, kernel=in_degrees)
    assert "reaches no other patch" in run.attrs["warnings"]


@pytest.mark.parametrize("kind", ["exponential", "gaussian"])
@pytest.mark.parametrize("edge", ["wrap", "open", "closed"])
@pytest.mark.parametrize("form", ["row", "column", "line", "table", "parallel"])
def test_one_row_is_a_line_or_a_ring(form, edge, kind):
    start, x = np.eye(40)[1], np.arange(40.0)
    line = xr.DataArray(start, {"x": x}, name="N")
    patches = {
        "line": line,
        "row": line.expand_dims(y=[0.0]),
        "column": line.expand_dims(y=[0.0]).T,
        "table": pd.DataFrame({"x": x, "N": start}),
        "parallel": xr.DataArray([start], {"lat": [60], "lon": np.degrees(x / 3185.5)}, name="N"),
    }[form]
    kernel = stt.Kernel(kind, 1, edge)
    weights = kernel(np.minimum(abs(x - 1), 40 - abs(x - 1)) if edge == "wrap" else abs(x - 1))
    total = kernel(abs(x - 20)).sum() if edge == "open" else weights.sum()
    np.testing.assert_allclose(moved(patches, kernel=kernel).ravel(), weights / total, atol=1e-6)


@pytest.mark.parametrize(
    "text",
    [
        ",1,2,3 1,0.75,0.25,0 2,0,0.5,0.5 3,0.1,0,0.9",
        "Dispersal,,, ,,, ,1,2,3 1,0.75,0.25,0 2,0,0.5,0.5 3,0.1,0,0.9",
        "1,2,3 0.75,0,0.1 0.25,0.5,0 0,0.5,0.9",
        "0.75,0.25,0 0,0.5,0.5 0.1,0,0.9",
        ",V1,V2,V3 1,0.75,0.25, 2,,0.5,0.5 3,0.1,,0.9",
        "from,a,c,b c,0.1,0.9,0 a,0.75,0,0.25 b,0,0.5,0.5",
    ],
)
def test_a_matrix_may_be_a_square_table(tmp_path, text):
    (tmp_path / "m.csv").write_text(text.replace(" ", "\n"))
    patches = pd.DataFrame({"name": list("abc"), "N": [100, 10, 1]})
    found = moved(patches, matrix=stt.read_table(tmp_path / "m.csv"))
    np.testing.assert_allclose(found, [75.1, 30, 5.9])


def test_a_square_table_that_could_run_either_way_is_asked_about():
    table, patches = pd.DataFrame(np.roll(np.eye(3), 1, 1), columns=list("abc")), {"N": [1, 0, 0]}
    with pytest.raises(stt.InputError, match="heading from or to"):
        moved(pd.DataFrame(patches), matrix=table)
    for corner, expected in (("from", [0, 1, 0]), ("to", [0, 0, 1])):
        matrix = table.set_index(pd.Index(list("abc"), name=corner)).reset_index()
        assert list(moved(pd.DataFrame(patches), matrix=matrix)) == expected
