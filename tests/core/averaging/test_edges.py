"""Averages at the edges: inputs that do not vary, proportions at their limits, narrow windows."""

import numpy as np
import pytest
from scipy.special import digamma, ndtr

import stt_core as stt


def test_inputs_with_no_variance_do_not_count_as_varying():
    names = [f"x{number}" for number in range(40)]
    model = stt.FormulaModel(f"E^2*({' + '.join(names)})^2")
    constants = [stt.Gamma(name, -0.5, variance=0) for name in names]
    result = stt.decompose(model, stt.Joint([stt.Gamma("E", 1, variance=0.1), *constants]))
    assert result.transition.to_series().to_dict() == pytest.approx({"quadratic": 40, "exact": 40})


@pytest.mark.parametrize("shape", [2, 0.5, 0.25, 0.1, 0.03])
def test_the_log_of_a_u_shaped_beta_is_right_or_warned_of(shape):
    cover = stt.Beta("c", 0.5, variance=0.25 / (2 * shape + 1))
    result = stt.decompose(stt.FormulaModel("log(1 - c)"), cover, methods="exact")
    gap = abs(result.regional.item() - digamma(shape) + digamma(2 * shape))
    is_warned = "has not converged" in result.attrs["warnings"]
    assert is_warned == (gap > 1e-3) or 1e-4 < gap < 1e-3
    assert gap <= 5 * result.numerical_error.item() + 1e-9


@pytest.mark.parametrize("count", [1, 100])
def test_a_narrow_window_is_not_stepped_over(count):
    starts = np.linspace(0.31, 1.7, count)
    model = stt.FormulaModel("step(T - a)*step(a + 0.02 - T)", parameters={"a": starts})
    result = stt.decompose(model, stt.Normal("T", 0, sd=1), methods="exact")
    expected = ndtr(starts + 0.02) - ndtr(starts)
    assert np.all(abs(result.regional.values[0] - expected) < 0.1 * expected)


def test_a_curve_finds_zeros_that_lie_within_one_step_of_its_grid():
    model = stt.FormulaModel("(N - 2)*(5 - N)*exp(-N/50)")
    curve = {"along": "N", "range": [1, 900]}
    result = stt.analyse(model=model, variation=stt.Normal("N", 3, sd=0.1), curve=curve)["curve"]
    np.testing.assert_allclose(result.zero.sel(averager="mean-field"), [2, 5])
    assert result.sizes["N"] == 101


def test_a_curve_is_averaged_finely_at_a_step_far_from_the_observed_mean():
    curve = {"along": "T", "range": [20, 40]}
    model = stt.FormulaModel("step(T - 30)")
    result = stt.analyse(model=model, variation=stt.Normal("T", 0, sd=1), curve=curve)["curve"]
    exact = result.regional.sel(averager="exact")
    np.testing.assert_allclose(exact, ndtr(exact["T"].values - 30), atol=1e-3)


@pytest.mark.parametrize("clipped", ["sqrt(max(3 - x, 0))", "max(9 - x^2, 0)^0.5"])
def test_a_root_has_no_curvature_where_it_is_held_at_0(clipped):
    model = stt.FormulaModel(f"x^2 + x*{clipped}")
    result = stt.decompose(model, stt.Normal("x", 5, variance=2), methods="quadratic")
    assert result.transition.item() == pytest.approx(2)
