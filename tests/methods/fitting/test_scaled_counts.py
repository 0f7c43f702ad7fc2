"""Poisson calibration of a predictor that is a count times a scale."""

import numpy as np
import pandas as pd
import pytest

import stt_core as stt


def quadrats(rows, areas, seed=0):
    """Gamma densities, whose expectation is linear in the count, and a slope of 3 on them."""
    generator = np.random.default_rng(seed)
    density = generator.gamma(2, 4, rows)
    area = generator.choice(areas, rows)
    count = generator.poisson(density * area)
    adults = generator.binomial(count, 0.3)
    columns = {"count": count, "area": area, "adults": adults, "young": count - adults}
    return pd.DataFrame({**columns, "y": generator.normal(1 + 3 * density)})


def calibrated(table, predictor):
    fit = stt.Likelihood("a + b*N", "y", columns={"N": predictor}, level=None)
    return stt.Calibration(fit, "N", error="poisson").estimate(table)


@pytest.mark.parametrize("areas", [[0.25], [0.3], [0.1, 0.5, 2], [1, 2]])
@pytest.mark.parametrize("predictor", ["count/area", "(adults + young)/area"])
def test_a_slope_on_density_is_recovered(areas, predictor):
    result = calibrated(quadrats(20_000, areas), predictor)
    assert result.estimate.sel(parameter="b") == pytest.approx(3, rel=0.05)
    assert not result.attrs["warnings"]


@pytest.mark.parametrize(
    ("predictor", "scale"), [("count*2", 2), ("4*count", 4), ("count/10", 0.1), ("count*ten", 10)]
)
def test_changing_units_only_rescales_the_slope(predictor, scale):
    table = quadrats(300, [0.5]).assign(ten=10)
    expected = calibrated(table, "count").estimate / [1, scale]
    np.testing.assert_allclose(calibrated(table, predictor).estimate, expected, rtol=1e-5)


@pytest.mark.parametrize("predictor", ["count + 1", "count^2", "adults*young", "count - adults"])
def test_a_formula_that_is_no_scaled_count_is_refused(predictor):
    with pytest.raises(stt.InputError, match="cannot be read as one count times a scale"):
        calibrated(quadrats(100, [1]), predictor)


def test_a_stored_density_that_is_whole_is_refused():
    table = quadrats(100, [0.25])
    with pytest.raises(stt.InputError, match="all multiples of 4"):
        calibrated(table.assign(density=4 * table["count"]), "density")


@pytest.mark.parametrize("areas", [[0.3], [0.25, 0.5, 1]])
def test_a_stored_density_with_no_common_factor_is_warned_of(areas):
    table = quadrats(200, areas)
    result = calibrated(table.assign(density=round(table["count"] / table.area)), "density")
    assert "far commoner than their neighbours" in result.attrs["warnings"]


@pytest.mark.parametrize("area", [0.05, 0.5, 20])
@pytest.mark.parametrize("rows", [15, 3000])
def test_real_counts_are_not_doubted(area, rows):
    for seed in range(5):
        assert "commoner" not in calibrated(quadrats(rows, [area], seed), "count").attrs["warnings"]
