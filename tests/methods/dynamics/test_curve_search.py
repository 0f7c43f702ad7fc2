"""Curves whose zeros, variance or tails an even grid and a fixed rule would get wrong."""

import tracemalloc

import numpy as np
import pytest
from scipy.special import ndtri

import stt_core as stt


def curve_of(model, variation, low, high):
    curve = {"along": "N", "range": [low, high]}
    return stt.analyse(model=model, variation=variation, curve=curve)["curve"]


def test_an_allee_threshold_is_found_within_the_first_step():
    model = stt.FormulaModel("N*(N/2 - 1)*(1 - N/1000)", time="continuous", states="N")
    curve = curve_of(model, stt.Gamma("N", 300, cv=0.5), 0, 1200)
    regional = np.roots([-1.25 * 1.5 / 2000, 1.25 * 0.501, -1])
    np.testing.assert_allclose(curve.zero.sel(method="mean-field"), [2, 1000], rtol=1e-6)
    np.testing.assert_allclose(curve.zero.sel(method="exact"), sorted(regional), rtol=1e-6)


def test_a_poisson_inputs_variance_follows_its_mean():
    curve = curve_of(stt.FormulaModel("N*exp(-0.2*N)"), stt.Poisson("N", 3), 1, 30)
    assert curve.optimum.sel(method="exact") == pytest.approx(1 / (1 - np.exp(-0.2)), rel=1e-5)


@pytest.mark.parametrize(("high", "warns"), [(12, False), (19.6, True)])
def test_a_tail_that_matters_only_elsewhere_on_the_curve_is_warned_of(high, warns):
    model = stt.FormulaModel("exp(0.1*N)", time="discrete", states="N")
    curve = curve_of(model, stt.Gamma("N", 5, shape=2), 1, high)  # It is infinite from 20.
    assert ("has not converged" in curve.attrs["warnings"]) == warns


def curve_along(formula, variation, along, ends, **model_keys):
    model = stt.FormulaModel(formula, **model_keys)
    asked = {"along": along, "range": ends}
    return stt.analyse(model=model, variation=variation, curve=asked)["curve"]


def test_a_threshold_keeps_its_zero_when_it_is_averaged():
    curve = curve_along("step(W - 100) - 0.4", stt.Normal("W", 100, sd=50), "W", [10, 400])
    assert curve.zero.sel(method="mean-field").item() == pytest.approx(100)
    assert curve.zero.sel(method="exact").item() == pytest.approx(100 + 50 * ndtri(0.4), rel=1e-3)


def test_a_pole_is_no_zero():
    curve = curve_along("(x - 1)/(x - 2.001)", stt.Moments({"x": 1}, {"x": 0.1}), "x", [0, 3])
    assert curve.zero.sel(method="mean-field").dropna("root").values == pytest.approx([1])


def test_counts_in_levels_keep_their_negative_binomial_size():
    levels = {"site": {"N": 4}, "plot": {"N": 11}}
    counts = stt.Nested({"N": 5}, levels, distribution=stt.NegativeBinomial)
    curve = curve_along("0.5^N", counts, "N", [1, 20], time="discrete", states="N")
    size = 5**2 / (15 - 5)
    expected = (1 + 0.5 * curve["N"] / size) ** -size
    np.testing.assert_allclose(curve.regional.sel(method="exact"), expected, rtol=1e-6)


def test_inputs_with_no_variance_do_not_coarsen_a_curve():
    constants = [stt.Normal(f"c{k}", 1, sd=0) for k in range(9)]
    variation = stt.Joint([stt.Normal("x", 1, sd=1), *constants])
    formula = "cos(3*x)" + "".join(f"*c{k}^3" for k in range(9))
    curve = curve_along(formula, variation, "x", [0, 2])
    expected = np.exp(-4.5) * np.cos(3 * curve["x"])
    np.testing.assert_allclose(curve.regional.sel(method="exact"), expected, atol=1e-8)


def test_the_higher_of_two_tops_within_one_step_is_found():
    formula = "exp(-(x - 20)^2) + 2*exp(-((x - 20.7)/0.05)^2)"
    curve = curve_along(formula, stt.Moments({"x": 20}, {"x": 1}), "x", [0, 100])
    x = np.linspace(20, 21, 100_001)
    heights = np.exp(-((x - 20) ** 2)) + 2 * np.exp(-(((x - 20.7) / 0.05) ** 2))
    assert curve.peak.sel(method="mean-field").item() == pytest.approx(heights.max())


def test_a_curves_memory_does_not_grow_with_its_formulas_length():
    links = {f"d{k + 1}": f"d{k} + 0.01*tanh(d{k})" for k in range(30)}
    model = {"derived": {"d0": "N*M", **links}, "time": "discrete", "states": "N"}
    counts = [stt.NegativeBinomial(name, 3, variance=4) for name in "NM"]
    tracemalloc.start()
    curve_along("d30", stt.Joint(counts), "N", [1, 9], **model)
    _, most = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert most < 200e6
