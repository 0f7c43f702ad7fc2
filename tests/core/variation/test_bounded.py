"""The beta and uniform distributions, and proportions that stay between 0 and 1."""

import numpy as np
import pandas as pd
import pytest
from scipy import integrate, special, stats

import stt_core as stt
from stt_registry.catalogue import Registry

CURVE = stt.FormulaModel("exp(2*x)/(1 + 3*x^2)")


@pytest.mark.parametrize(("a", "b"), [(2, 2), (0.2, 0.3), (40, 1.5), (0.05, 9)])
def test_a_beta_average_equals_scipys(a, b):
    law = stats.beta(a, b)
    regional = stt.decompose(CURVE, stt.Beta("x", law.mean(), variance=law.var())).regional
    expected = integrate.quad(
        lambda x: np.exp(2 * x) / (1 + 3 * x**2), 0, 1, weight="alg", wvar=(a - 1, b - 1)
    )[0] / special.beta(a, b)
    assert regional.sel(method="exact") == pytest.approx(expected, rel=1e-6)


def test_a_uniform_average_has_its_closed_form():
    result = stt.decompose(stt.FormulaModel("exp(x)"), stt.Uniform("x", 1, variance=[4 / 3, 0]))
    np.testing.assert_allclose(
        result.regional.sel(method="exact"), np.e * np.array([np.sinh(2) / 2, 1])
    )


@pytest.mark.parametrize(("mean", "variance"), [(40, 9), (0.5, 0.25), (-0.1, 0.01)])
def test_moments_that_no_beta_has_are_refused(mean, variance):
    with pytest.raises(stt.InputError, match="between 0 and 1"):
        stt.Beta("x", mean, variance=variance)


def test_a_plugin_that_has_one_of_these_names_keeps_it():
    def plugins_uniform(name, mean, variance):
        return None

    catalogue = Registry.discover()
    catalogue.add("variation", "uniform", plugins_uniform, "their.plugin")
    assert catalogue.get("variation", "uniform") is plugins_uniform
    assert not catalogue.problems


def test_individual_variation_as_in_hart_et_al(study):
    text = """
    [model]
    time = "discrete"
    states.N1 = "3*N1/(1 + (0.001 + 0.02*B1)*(N1 + 0.9*N2))"
    states.N2 = "3*N2/(1 + (0.002 + 0.02*B2)*(N2 + 0.9*N1))"
    [[variation]]
    means = { B1 = 0.5, B2 = 0.5 }
    variances = { B1 = 0.05, B2 = 0.05 }
    distribution = "beta"
    [coexistence]
    species = ["N1", "N2"]
    """
    result = study(text)["coexistence"]
    np.testing.assert_allclose(result.log_growth_rate, [0.13298, -0.00539], atol=3e-5)


def cover():
    generator = np.random.default_rng(0)
    chance = special.expit(generator.normal(-0.8, 0.9, 20)).repeat(6)
    return pd.DataFrame({"site": np.arange(20).repeat(6), "hits": generator.binomial(25, chance)})


SURVEY = """[[variation]]
columns.N = "hits"
error = "binomial"
trials = 25
nest = "site"
acts_at = "site"
"""
STATED = '[[variation]]\nmeans.N = 0.3\nvariances.N = 0.04\ndistribution = "beta"\n'


@pytest.mark.parametrize("variation", [SURVEY, SURVEY + 'distribution = "beta"\n', STATED])
@pytest.mark.parametrize("state", ["", ', time = "discrete", state = "N"'])
def test_a_proportion_stays_between_0_and_1(study, variation, state):
    """This curve is undefined outside those limits, and is 0 at both."""
    text = f'model = {{ formula = "sqrt(N*(1 - N) + 1e-12)"{state} }}\n{variation}'
    tables = {"survey": cover()} if "hits" in variation else {}
    result = study(text + '[curve]\nalong = "N"\nrange = [0, 1]', **tables)["curve"]
    curve = result.regional.sel(method="exact")
    assert curve.notnull().all()
    assert curve[[0, -1]].max() < 1e-4
    assert "stretches" not in result.attrs["warnings"]


def test_another_closure_that_takes_a_proportion_above_1_is_reported(study):
    text = f'model = {{ formula = "N + 0.8*N*(1 - N)", time = "discrete", state = "N" }}\n{SURVEY}'
    text += '[dynamics]\nclosure = "cv"\n[curve]\nalong = "N"\nrange = [0, 1]'
    assert "N above 1" in study(text, survey=cover())["curve"].attrs["warnings"]


def test_a_proportion_is_kept_to_its_range_or_the_result_says_otherwise():
    model = stt.FormulaModel("p + 0.8*p*(1 - p)", time="discrete", states="p")
    cover = stt.Beta("p", 0.3, variance=0.05)
    for retention, is_over in ((0, True), (1, False)):
        run = stt.simulate(model, cover, steps=20, retention=retention, keep_patches=True)
        assert (run.patch_value.sel(quantity="p").max() > 1 + 1e-9) == is_over
        assert ("p is a proportion" in run.attrs["warnings"]) == is_over
        notes = stt.RegionalModel(model, cover, stt.MomentEquations(retention=retention)).notes
        assert ("p is a proportion" in " ".join(notes)) == is_over
    source = stt.export(stt.RegionalModel(model, cover), "r").replace("\n#", "")
    assert "checked for mean p from 0.003000 to 1.000." in source
