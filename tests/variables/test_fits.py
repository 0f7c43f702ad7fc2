"""Fits, against linear least squares and the closed forms of a Poisson rate."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import stt_core as stt

X = np.linspace(1, 6, 14)
Y = 3 + 0.8 * X + 0.08 * X**2 + np.random.default_rng(0).normal(0, 0.4, 14)


def normal_log_likelihood(residuals):
    return stats.norm.logpdf(residuals, scale=np.sqrt(np.mean(residuals**2))).sum()


def polynomial_residuals(x, y, degree):
    return y - np.polyval(np.polyfit(x, y, degree), x)


def akaike_weights(criteria):
    support = np.exp(-criteria / 2)
    return support / support.sum()


@pytest.mark.verifies("fit", "delta_aic", "aic_weight", "aicc_weight")
def test_a_ranking_of_polynomials_has_akaikes_differences_and_weights():
    candidates = {
        "line": "a + b*x",
        "parabola": "a + b*x + c*x^2",
        "cubic": "a + b*x + c*x^2 + d*x^3",
    }
    result = stt.fit(candidates, {"x": X, "y": Y}, response="y", level=None)

    degrees = np.array([1, 2, 3])
    likelihoods = np.array([normal_log_likelihood(polynomial_residuals(X, Y, d)) for d in degrees])
    unknowns = degrees + 2  # The intercept and the error variance count too.
    aic = 2 * unknowns - 2 * likelihoods
    aicc = aic + 2 * unknowns * (unknowns + 1) / (len(X) - unknowns - 1)
    listed = result.sel(model=list(candidates))
    assert_allclose(listed.delta_aic, aic - aic.min(), atol=1e-6)
    assert_allclose(listed.aic_weight, akaike_weights(aic), rtol=1e-6)
    assert_allclose(listed.aicc_weight, akaike_weights(aicc), rtol=1e-6)
    assert list(result.model.values) == [list(candidates)[place] for place in np.argsort(aic)]


@pytest.mark.verifies("fit", "observed", "fitted", "residual")
def test_the_rows_of_a_line_skip_a_missing_response():
    table = pd.DataFrame({"x": X, "y": Y})
    table.loc[4, "y"] = np.nan
    result = stt.fit("a + b*x", table, response="y", level=None)

    used = table.dropna()
    residuals = polynomial_residuals(used.x, used.y, 1)
    assert list(result.row.values) == list(used.index)
    assert_allclose(result.observed, used.y)
    assert_allclose(result.fitted, used.y - residuals, atol=1e-6)
    assert_allclose(result.residual, residuals, atol=1e-6)


@pytest.mark.verifies("fit", "fitted", "residual")
def test_lognormal_residuals_are_on_the_log_scale():
    result = stt.fit("a*x", {"x": X, "y": Y}, response="y", error="lognormal", level=None)
    medians = stats.gmean(Y / X) * X
    assert_allclose(result.fitted, medians, rtol=1e-6)
    assert_allclose(result.residual, np.log(Y / medians), atol=1e-6)


@pytest.mark.verifies("fit", "fitted", "residual")
def test_the_residuals_of_counts_are_pearsons():
    counts = np.random.default_rng(0).poisson(3 * X)
    result = stt.fit("a*x", {"x": X, "y": counts}, response="y", error="poisson", level=None)
    means = counts.sum() / X.sum() * X
    assert_allclose(result.fitted, means, rtol=1e-6)
    assert_allclose(result.residual, (counts - means) / np.sqrt(means), atol=1e-5)


@pytest.mark.verifies("fit", "label_log_likelihood", "label_residual_sd", "residual")
def test_labels_that_share_nothing_each_have_their_own_regression():
    table = pd.DataFrame({"x": X, "y": Y, "shore": np.tile(["west", "east"], 7)})
    table.loc[table.shore == "west", "y"] *= 5
    result = stt.fit("a[i] + b[i]*x", table, response="y", index={"i": "shore"}, level=None)

    for shore, rows in table.groupby("shore"):
        residuals = polynomial_residuals(rows.x, rows.y, 1)
        fit = result.sel(label=shore)
        assert_allclose(fit.label_log_likelihood, normal_log_likelihood(residuals), rtol=1e-6)
        assert_allclose(fit.label_residual_sd, np.sqrt(np.sum(residuals**2) / 5), rtol=1e-6)
        assert_allclose(result.residual.sel(row=rows.index.values), residuals, atol=1e-5)
