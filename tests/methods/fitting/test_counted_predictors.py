"""A predictor that is a count, and warnings that say which fit they are about."""

import numpy as np
import pandas as pd
import pytest

import stt_core as stt

STUDY = """
    [[variation]]
    columns.N = "count"
    error = "poisson"
    nest = "site"
    [[fit]]
    formulas.own = "a*N/(1 + b*N)"
    columns.N = "count"
    response = "y"
"""


@pytest.fixture
def counted():
    generator = np.random.default_rng(0)
    site = np.arange(60) // 2
    density = generator.gamma(3, 2, 30)[site]
    response = 2 * density / (1 + 0.1 * density) + generator.normal(0, 0.3, 60)
    return pd.DataFrame({"site": site, "count": generator.poisson(density), "y": response})


def test_a_slope_is_recovered_from_counts_of_gamma_densities():
    """A gamma density's expectation is linear in its count, so the calibration is exact."""
    generator = np.random.default_rng(1)
    density = generator.gamma(2, 1, 20_000)
    table = pd.DataFrame({"N": generator.poisson(density), "y": generator.normal(1 + 3 * density)})
    fit = stt.Likelihood("a + b*N", "y", level=None)
    np.testing.assert_allclose(fit.estimate(table).estimate, [4, 1.5], rtol=0.05)
    result = stt.Calibration(fit, "N", error="poisson").estimate(table)
    np.testing.assert_allclose(result.estimate, [1, 3], atol=0.15)


def test_a_counted_predictor_is_warned_of_and_the_advice_ends_that(study, counted):
    mend = 'calibrate = { variable = "N", error = "poisson" }'
    assert mend in study(STUDY, plots=counted)["result"].attrs["warnings"]
    assert "is a count" not in study(STUDY + mend, plots=counted)["result"].attrs["warnings"]


def test_what_is_no_count_is_refused(counted):
    fit = stt.Likelihood("a*N", "y", columns={"N": "half"})
    with pytest.raises(stt.InputError, match="a count is a whole number"):
        stt.Calibration(fit, "N", error="poisson").estimate(
            counted.assign(half=counted["count"] / 2)
        )


def test_counts_that_are_all_noise_are_warned_of(counted):
    fit = stt.Likelihood("a*N", "y", level=None)
    result = stt.Calibration(fit, "N", error="poisson").estimate(counted.assign(N=[4, 5, 6] * 20))
    assert "hardly more than its error" in result.attrs["warnings"]


def test_with_several_fits_a_warning_names_its_own(study, counted):
    second = (
        '[[fit]]\nformulas.other = "c*d*T"\ncolumns.T = "site"\nresponse = "y"\nname = "heat"\n'
    )
    stated = "[[variation]]\nmeans.T = 5\nvariances.T = 1"
    warnings = study(STUDY + second + stated, plots=counted)["result"].attrs["warnings"]
    assert "In fit 1 (of y): The predictor count" in warnings
    assert "In the fit 'heat' (of y): The data cannot identify c, d" in warnings


def test_lack_of_fit_is_not_called_clustering_and_by_may_not_be_the_predictor():
    heat = np.repeat(np.arange(12.0), 4)
    table = pd.DataFrame(
        {"T": heat, "y": np.sin(heat) + np.random.default_rng(2).normal(0, 0.1, 48)}
    )
    step = stt.Step(stt.Likelihood("a + b*T^2", "y"), table)
    patches = stt.Normal("T", 5, sd=1)
    warnings = stt.analyse(step, variation=patches, intervals=200)["result"].attrs["warnings"]
    assert "for lack of fit" in warnings
    assert "by =" not in warnings
    with pytest.raises(stt.InputError, match="T is the fit's predictor"):
        stt.analyse(step, variation=patches, by="T")


@pytest.mark.parametrize(("slopes", "best"), [([2, 2, 2], "alike"), ([1, 2, 3], "apart")])
def test_candidates_may_ask_whether_treatments_differ(study, slopes, best):
    x = np.tile(np.linspace(1, 4, 20), 3)
    treatment = np.repeat(range(3), 20)
    y = np.take(slopes, treatment) * x**2 + np.tile(np.random.default_rng(3).normal(size=20), 3)
    text = """
        averaging.intervals = 50
        variation = { means.x = 2, variances.x = 1 }
        [[fit]]
        formulas = { apart = "c[i]*x^2", alike = "c*x^2" }
        index.i = "food"
        response = "y"
    """
    results = study(
        text, trials={"x": x, "y": y, "food": np.take(["low", "mid", "high"], treatment)}
    )
    assert results["fit"].model.values.tolist()[0] == best
    assert results["result"].output.values.tolist() == ["low", "mid", "high"]
    np.testing.assert_allclose(results["result"].transition.squeeze(), slopes, atol=0.1)
