"""Curves whose zeros, variance or tails an even grid and a fixed rule would get wrong."""

import numpy as np
import pytest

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
