"""A comparison's measures, against the closed forms of a grazed logistic.

Growth is N - N²/100 and grazing is -0.02 N P. At the means of 50 and 10 those are 25 and -10, so
the gross mean field is 35. With constant CV and correlation, Var(N) = N²/4 and Cov(N,P) = 2N.
"""

import pytest
from numpy.testing import assert_allclose

import stt_registry

GRAZING = """
    [model]
    formula = { growth = "N - N^2/100", grazing = "-0.02*N*P" }
    time = "continuous"
    state = "N"
    roles.P = "density"
    [[variation]]
    means = { N = 50, P = 10 }
    variances = { N = 625, P = 100 }
    covariances = { "N,P" = 100 }
"""


@pytest.fixture
def system(study):
    return stt_registry.compare(study.write(GRAZING)).isel(system=0)


@pytest.mark.verifies("comparison", "mean_field_equilibrium", "regional_equilibrium")
def test_both_equilibria_have_their_closed_form(system):
    assert_allclose(system.mean_field_equilibrium, 100 * (1 - 0.02 * 10), rtol=1e-6)
    assert_allclose(system.regional_equilibrium, 100 * (1 - 0.02 * 12) / 1.25, rtol=1e-6)


@pytest.mark.verifies(
    "comparison", "term_relative_size", "term_curvature", "term_cv2", "term_equilibrium_change"
)
def test_each_terms_measures_have_their_closed_form(system):
    terms = system.sel(term=["growth:Var(N)", "grazing:Cov(N,P)"])
    assert_allclose(terms.term_relative_size, [-625 / 100 / 35, -0.02 * 100 / 35])
    assert_allclose(terms.term_curvature, [-50 * 50 / 100 / 35, -0.02 * 50 * 10 / 35])
    assert_allclose(terms.term_cv2, [625 / (50 * 50), 100 / (50 * 10)])
    assert_allclose(terms.term_equilibrium_change, [1 / 1.25 - 1, 0.76 / 0.8 - 1], rtol=1e-6)
