"""Rasters as ecologists get them. Each answer is worked out here with NumPy."""

import h5netcdf
import numpy as np
import pytest
import rasterio
import rioxarray
import xarray as xr
from affine import Affine

import stt_core as stt

SQUARE = stt.FormulaModel("N^2")
CELLS = np.random.default_rng(1).integers(1, 90, (4, 6)).astype(float)
BLOCKS = ["--block", "y=2", "--block", "x=2"]
UTM = Affine(30, 0, 500_000, 0, -30, 6_000_000)


def variances(cells):
    return np.nanvar(cells.reshape(2, 2, 3, 2), axis=(1, 3))


@pytest.fixture
def mapped(cli, tmp_path):
    def run(*arguments, formula="N^2", out="out.nc"):
        done = cli("grid", *arguments, "--formula", formula, "--out", tmp_path / out)
        assert done.status == 0, done.err
        return stt.load(tmp_path / out).sel(averager="exact") if ".tif" not in out else None

    return run


@pytest.mark.parametrize(
    ("kind", "flag", "attributes", "scale"),
    [
        ("u1", 250, {"valid_range": np.array([0, 100], "u1"), "scale_factor": 0.1}, 0.1),
        ("i2", 999, {"valid_max": np.int16(89), "scale_factor": np.float32(-0.3)}, -0.3),
        ("i2", 999, {"valid_range": [0.0, 9.0], "scale_factor": 0.1, "add_offset": 0.05}, 0.1),
        ("i1", -6, {"_Unsigned": "true", "valid_range": np.array([0, -56], "i1")}, 1),
        ("f8", -9, {"valid_min": 0.0}, 1),
        ("f4", 9.969209968386869e36, {}, 1),
        ("i2", -32767, {"scale_factor": 0.5, "add_offset": 3.0}, 0.5),
    ],
)
def test_missing_cells_follow_the_conventions(tmp_path, mapped, kind, flag, attributes, scale):
    stored = CELLS.copy()
    stored[1, 2] = flag
    real = CELLS * scale
    real[1, 2] = np.nan
    with h5netcdf.File(tmp_path / "in.nc", "w") as file:
        file.dimensions = {"y": 4, "x": 6}
        file.create_variable("N", ("y", "x"), data=stored.astype(kind)).attrs.update(attributes)
    result = mapped(tmp_path / "in.nc", *BLOCKS)
    np.testing.assert_allclose(result.transition, variances(real), rtol=1e-4)
    lazy = stt.grid(SQUARE, xr.open_dataset(tmp_path / "in.nc", chunks={}), blocks={"y": 2, "x": 2})
    np.testing.assert_allclose(lazy.transition[1], variances(real), rtol=1e-4)


@pytest.mark.parametrize("out", ["out.nc", "out.json", "folder"])
@pytest.mark.parametrize(
    "time",
    [
        {"units": "days since 2000-01-01", "calendar": "noleap"},
        {"units": "days since 0001-01-01", "calendar": "360_day"},
        {"units": "months since 2000-01-01"},
    ],
)
def test_any_time_axis_passes_through(tmp_path, mapped, time, out):
    cells = {"N": (("time", "y", "x"), [CELLS, 2 * CELLS])}
    xr.Dataset(cells, {"time": ("time", [0, 400], time)}).to_netcdf(tmp_path / "in.nc")
    result = mapped(tmp_path / "in.nc", *BLOCKS, out=out)
    np.testing.assert_allclose(result.transition[1], 4 * variances(CELLS))
    if "calendar" in time:
        np.testing.assert_array_equal(result.time, xr.open_dataset(tmp_path / "in.nc").time)
    else:
        assert (list(result.time), result.time.attrs) == ([0, 400], time)


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (b"", "empty"),
        (b"GRIB1234", "GRIB"),
        (b"\x89HDF\r\n\x1a\n", "damaged"),
        (b"II*\0", "damaged"),
    ],
)
def test_a_file_that_cannot_be_opened_gets_its_cause(tmp_path, cli, content, cause):
    (tmp_path / "in.nc").write_bytes(content)
    done = cli("grid", tmp_path / "in.nc", "--formula", "N^2", *BLOCKS)
    assert (done.status, cause in done.err) == (2, True)


def geotiff(path, bands, transform=UTM, crs="EPSG:32633"):
    profile = {"dtype": "float32", "crs": crs, "transform": transform, "nodata": -1}
    with rasterio.open(path, "w", "GTiff", 6, 4, len(bands), **profile) as file:
        for band_number, (name, cells) in enumerate(bands.items(), start=1):
            file.write(cells, band_number)
            file.set_band_description(band_number, name)
    return path


def test_bands_files_and_zarr_give_one_answer(tmp_path, mapped, cli):
    other = CELLS[::-1]
    expected = variances(CELLS + other) / 2 - variances(CELLS) / 2 - variances(other) / 2
    both = geotiff(tmp_path / "both.tif", {"R": CELLS, "C": other})
    apart = [geotiff(tmp_path / f"{n}.tif", {"": c}) for n, c in (("R", CELLS), ("C", other))]
    upside_down = rioxarray.open_rasterio(apart[1]).squeeze(drop=True)[::-1].rename("C")
    upside_down.to_zarr(tmp_path / "c.zarr", consolidated=False)
    for files in ([both], apart, [apart[0], tmp_path / "c.zarr"]):
        np.testing.assert_allclose(mapped(*files, *BLOCKS, formula="R*C").transition, expected)
    elsewhere = geotiff(tmp_path / "C.tif", {"": other}, UTM * Affine.translation(1, 0))
    assert "same grid" in cli("grid", apart[0], elsewhere, "--formula", "R*C", *BLOCKS).err


@pytest.mark.parametrize("out", ["out.tif", "out.nc"])
@pytest.mark.parametrize(("rows", "columns"), [(2, 2), (3, 4), (4, 4)])
def test_the_result_lies_where_the_input_did(tmp_path, mapped, out, rows, columns):
    blocks = ["--block", f"y={rows}", "--block", f"x={columns}"]
    mapped(geotiff(tmp_path / "in.tif", {"N": CELLS}), *blocks, out=out)
    name = tmp_path / out if out == "out.tif" else f"netcdf:{tmp_path / out}:transition"
    with rasterio.open(name) as file:
        assert file.crs.to_epsg() == 32633
        assert file.transform.almost_equals(UTM * Affine.scale(columns, rows))
        assert file.read(2)[0, 0] == pytest.approx(CELLS[:rows, :columns].var())
    if out == "out.nc":
        place = xr.open_dataset(tmp_path / out, decode_coords="all").rio
        assert (place.crs.to_epsg(), place.resolution()) == (32633, (30 * columns, -30 * rows))


def test_a_block_across_the_dateline():
    cells = xr.DataArray(CELLS[:, :4], {"lat": range(4), "lon": [178.5, 179.5, -179.5, -178.5]})
    assert stt.grid(SQUARE, cells, blocks={"lon": 4}).lon == 180


def test_cells_of_longitude_and_latitude_count_by_their_area():
    lat = np.arange(-89.5, 90)
    cells = xr.DataArray(np.abs(lat)[:, None] * [1, 1], {"lat": lat, "lon": [90, 270]}, name="N")
    blocks = {"lat": 180, "lon": 2}
    whole = stt.grid(SQUARE, cells, blocks=blocks)
    # The mean of |latitude| over a sphere is π/2 - 1 radians.
    assert whole["mean"].item() == pytest.approx(np.degrees(np.pi / 2 - 1), rel=1e-4)
    assert "areas on a sphere" in stt.summarise(whole).finding
    assert stt.grid(SQUARE, cells, blocks=blocks, area_weights=False)["mean"] == pytest.approx(45)
    measured = cells.assign_attrs(cell_measures="area: size").to_dataset().assign(size=cells > 60)
    assert stt.grid(SQUARE, measured, blocks=blocks)["mean"] == pytest.approx(75)
    bands = stt.grid(SQUARE, cells * [1, 0], blocks={"lon": 2})
    mean = stt.summarise(bands).tables["Transition, over places"]["mean"][1]
    assert mean == pytest.approx(np.average(lat**2 / 4, weights=np.cos(np.radians(lat))))


def test_a_real_geotiff(real_data, mapped):
    blocks = ["--block", "y=90", "--block", "x=95", "--no-area-weights"]
    result = mapped(real_data / "elevation.tif", *blocks)
    assert result.cell_count == 4608
    assert (result["mean"].item(), result.transition.item()) == pytest.approx(
        (348.337, 6433.67), 2e-6
    )
