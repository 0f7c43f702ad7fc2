"""Kernels from far narrower than a cell to far wider than the landscape, against plain sums."""

import tracemalloc

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import stt_core as stt

KINDS = ["gaussian", "exponential"]
STAYING = stt.FormulaModel("N", time="discrete", states="N")
SPACING = (1.0, 2.5)


def raster(densities):
    steps = zip("yx", densities.shape, SPACING, strict=True)
    coords = {name: step * np.arange(size) for name, size, step in steps}
    return xr.Dataset({"N": (("y", "x"), densities)}, coords)


def moved(densities, kernel):
    run = stt.simulate(STAYING, patches=raster(densities), kernel=kernel, steps=2, terms=False)
    return run.final_density.values.reshape(densities.shape)


def by_plain_sums(densities, kind, scale, edge):
    """Send each cell's dispersers to every cell of a very large grid, and fold or crop that."""
    rows, columns = (
        np.arange(-int(25 * scale) - size, int(25 * scale) + size + 1)
        if size > 1
        else np.array([0])
        for size in densities.shape
    )
    down, across = np.meshgrid(rows, columns, indexing="ij")
    relative = np.hypot(down * SPACING[0], across * SPACING[1]) / scale
    weights = np.exp(-relative) if kind == "exponential" else np.exp(-(relative**2) / 2)
    height, width = densities.shape
    after = np.zeros(densities.shape)
    for (row, column), density in np.ndenumerate(densities):
        to_row = row + down
        to_column = column + across
        lands = (to_row >= 0) & (to_row < height) & (to_column >= 0) & (to_column < width)
        lands |= edge == "wrap"
        total = weights[lands].sum() if edge == "closed" else weights.sum()
        cells = to_row[lands] % height, to_column[lands] % width
        np.add.at(after, cells, density * weights[lands] / total)
    return after


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("edge", ["wrap", "open", "closed"])
@pytest.mark.parametrize("shape", [(1, 7), (2, 9), (5, 4)])
@pytest.mark.parametrize("scale", [0.3, 0.9, 2.4, 7.0])
def test_dispersal_matches_plain_sums(kind, edge, shape, scale):
    densities = np.random.default_rng(0).gamma(1, 1, shape)
    expected = by_plain_sums(densities, kind, scale, edge)
    # The weights that are cut off come to 1.5e-5 of a plane's exponential kernel.
    atol = 2e-5 * expected.max()
    np.testing.assert_allclose(moved(densities, stt.Kernel(kind, scale, edge)), expected, atol=atol)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("shape", [(1, 40), (30, 20)])
@pytest.mark.parametrize("scale", [1e6, 1e12, 1e308])
def test_a_very_wide_kernel_levels_a_torus_in_little_memory(kind, shape, scale):
    densities = np.random.default_rng(1).gamma(1, 1, shape)
    moved(densities, stt.Kernel(kind, 1, "wrap"))  # Imports are no part of the measure.
    tracemalloc.start()
    after = moved(densities, stt.Kernel(kind, scale, "wrap"))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    np.testing.assert_allclose(after, densities.mean(), rtol=1e-8)
    assert peak < 5e6


@pytest.mark.parametrize("kind", KINDS)
def test_a_very_wide_kernel_loses_all_but_the_share_that_the_landscape_covers(kind):
    densities = np.random.default_rng(2).gamma(1, 1, (6, 5))
    scale = 1e9
    integral = 2 * np.pi * scale**2  # Of either kind, over the plane.
    expected = densities.sum() * np.prod(SPACING) / integral
    after = moved(densities, stt.Kernel(kind, scale, "open"))
    np.testing.assert_allclose(after, expected, rtol=1e-6)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("edge", ["wrap", "open", "closed"])
def test_a_very_narrow_kernel_moves_no_one_and_says_so(kind, edge):
    densities = np.random.default_rng(3).gamma(1, 1, (4, 6))
    kernel = stt.Kernel(kind, 1e-200, edge)
    with pytest.warns(stt.ScaleTransitionWarning, match="reaches no other patch"):
        np.testing.assert_allclose(moved(densities, kernel), densities)


@pytest.mark.parametrize("kind", KINDS)
def test_a_very_wide_neighbourhood_on_a_tables_ring_is_the_regional_mean(kind):
    model = stt.FormulaModel("3*N/(1 + W)", derived={"W": "N"}, time="discrete", states="N")
    ring = pd.DataFrame({"x": np.arange(5) * 10.0, "N": [0.0, 8.0, 1.0, 4.0, 7.0]})
    around = {"W": stt.Kernel(kind, 1e10, "wrap")}
    run = stt.simulate(model, patches=ring, neighbourhood=around, retention=1, steps=3)
    np.testing.assert_allclose(run.density.values.ravel(), [4, 12 / 5, 36 / 17])
