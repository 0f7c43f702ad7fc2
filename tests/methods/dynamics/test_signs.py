"""States that are no densities, in the regional models."""

import numpy as np
import pytest

import stt_core as stt


def test_an_environment_that_is_a_state_has_negative_equilibria():
    formulas = {"x": {"all": "-0.5*x - 1"}, "N": {"all": "N*(3 + x - N)"}}
    model = stt.FormulaModel(formulas, time="continuous", variables={"x": "environment"})
    keys = {"dynamics": {"steps": 40, "initial": {"x": -5}}, "intervals": 40}
    variation = stt.Sample({"N": np.random.default_rng(0).gamma(4, 1, 50)})
    found = stt.analyse(model=model, variation=variation, **keys)
    values = variation.table.N
    expected = [-2, 1 / (1 + values.var(ddof=0) / values.mean() ** 2)]
    roots = found["equilibria"].sel(method="exact")
    np.testing.assert_allclose(roots.density, [[-2, 0], expected], atol=1e-7)
    assert roots.stable.values.tolist() == [False, True]
    assert roots.exists_share[1] == 1
    np.testing.assert_allclose(found["trajectory"].density[-1, -1], expected, atol=1e-4)


@pytest.mark.parametrize("mean", [-1, 0])
def test_one_that_varies_keeps_its_variance(mean):
    """The mean of x - x^3 is m - m^3 - 3mv, which is 0 at 0 and at ±√(1 - 3v)."""
    model = stt.FormulaModel(
        "x - x^3", time="continuous", states="x", variables={"x": "environment"}
    )
    found = stt.equilibria(stt.RegionalModel(model, stt.Normal("x", mean, variance=0.25)))
    np.testing.assert_allclose(found.density.sel(method="exact"), [0, -0.5, 0.5], atol=1e-7)
    assert found.stable.sel(method="exact").values.tolist() == [False, True, True]


FORCED = stt.FormulaModel(
    {"x": {"all": "-0.5*(x + 2)"}, "N": {"all": "N*(exp(x/4) - 0.01*N)"}}, time="continuous"
)


@pytest.mark.parametrize("mean", [-1, 10])
def test_a_state_that_forces_the_others_needs_no_role(mean):
    patches = [stt.Normal("x", mean, variance=1), stt.Gamma("N", 30, cv=1 / 3)]
    found = stt.equilibria(stt.RegionalModel(FORCED, stt.Joint(patches), {"x": "fixed"}))
    expected = [-2, 100 * np.exp(-1 / 2 + 1 / 32) / (1 + 1 / 9)]
    np.testing.assert_allclose(found.density.sel(method="exact")[-1], expected, rtol=1e-6)


def test_it_needs_none_in_an_invasion_either():
    found = stt.coexist(FORCED, species=["N"])
    assert found.log_growth_rate == pytest.approx(np.exp(-1 / 2))


def test_a_skewed_sample_keeps_its_shape_at_a_negative_mean():
    model = stt.FormulaModel("exp(x)", time="discrete", states="x", variables={"x": "environment"})
    values = np.array([1, 1.5, 2, 7.5])
    function = stt.RegionalModel(model, stt.Sample({"x": values})).function("exact")
    assert function(0, [-3.0]) == pytest.approx(np.exp(values - 6).mean())


def test_a_state_whose_mean_is_negative_is_no_density():
    model = stt.FormulaModel("x - x^3", time="continuous", states="x")
    regional = stt.RegionalModel(model, stt.Normal("x", -1, variance=0.25))
    found = stt.equilibria(regional).density.sel(method="exact")
    np.testing.assert_allclose(found, [0, -0.5, 0.5], atol=1e-7)
    assert regional.function("mean-field")(0, [-2.0]) == 6
