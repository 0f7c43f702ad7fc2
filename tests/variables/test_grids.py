"""Grids and grains, against loops over the blocks."""

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

import stt_core as stt

MODEL = stt.FormulaModel("N/(1 + N)")


def uptake(density):
    return density / (1 + density)


@pytest.fixture
def raster():
    """A map with gaps, whose sides are no multiple of its blocks."""
    generator = np.random.default_rng(0)
    density = generator.gamma(2, 1, (7, 10))
    density[generator.random(density.shape) < 0.2] = np.nan
    area = generator.uniform(1, 3, density.shape)
    return xr.Dataset({"N": (("y", "x"), density), "area": (("y", "x"), area)})


def usable_cells(raster, rows=slice(None), columns=slice(None)):
    """Give the densities and the areas of the cells that have a density."""
    density = raster.N.values[rows, columns]
    is_usable = np.isfinite(density)
    return density[is_usable], raster.area.values[rows, columns][is_usable]


@pytest.mark.verifies(
    "grid", "mean_field", "regional", "transition", "contribution", "cell_count", "weight"
)
def test_each_block_is_the_weighted_average_of_its_usable_cells(raster):
    result = stt.grid(MODEL, raster, blocks={"y": 4, "x": 4}, weights="area")
    assert result.cell_count.shape == (2, 3)
    for row, column in np.ndindex(2, 3):
        rows = slice(4 * row, 4 * row + 4)
        columns = slice(4 * column, 4 * column + 4)
        density, area = usable_cells(raster, rows, columns)
        mean = np.average(density, weights=area)
        variance = np.average((density - mean) ** 2, weights=area)
        regional = np.average(uptake(density), weights=area)
        transitions = [-variance / (1 + mean) ** 3, regional - uptake(mean)]

        block = result.isel(y=row, x=column).sel(averager=["quadratic", "exact"])
        assert block.cell_count == len(density)
        assert_allclose(block.weight, area.sum())
        assert_allclose(block.mean_field, uptake(mean))
        assert_allclose(block.regional, uptake(mean) + transitions)
        assert_allclose(block.transition, transitions)
        assert_allclose(block.contribution.sel(term="total:Var(N)"), transitions)


@pytest.mark.verifies("grid", "quadratic_is_poor")
def test_the_quadratic_is_poor_where_it_misses_by_a_quarter():
    """Over 1 ± d, the transition of x⁴ is 6d² + d⁴. The quadratic leaves out d⁴."""
    spread = np.array([0.0, 0.5, 1.38, 1.45, 3.0])
    cells = xr.DataArray(np.column_stack([1 - spread, 1 + spread]), dims=("y", "x"), name="N")
    # The constant keeps the miss small beside the mean field, which is the other way to be poor.
    result = stt.grid(stt.FormulaModel("N^4 + 1e4"), cells, blocks={"x": 2})
    is_poor = spread**4 > 0.25 * (6 * spread**2 + spread**4)
    assert is_poor.tolist() == [False, False, False, True, True]
    assert_array_equal(result.quadratic_is_poor.squeeze("x"), is_poor)


@pytest.mark.verifies("grain", "mean_field", "regional", "finest_transition")
def test_each_grain_averages_the_model_over_its_blocks_means(raster):
    result = stt.grid(MODEL, raster, grain=[3, 4], weights="area")

    density, area = usable_cells(raster)
    mean_field = uptake(np.average(density, weights=area))
    assert_allclose(result.mean_field, mean_field)
    assert_allclose(
        result.finest_transition, np.average(uptake(density), weights=area) - mean_field
    )
    for width in (3, 4):
        total = 0.0
        for top in range(0, 7, width):
            for left in range(0, 10, width):
                values, weights = usable_cells(
                    raster, slice(top, top + width), slice(left, left + width)
                )
                if len(values):
                    total += weights.sum() * uptake(np.average(values, weights=weights))
        assert_allclose(result.regional.sel(grain=width), total / area.sum())
