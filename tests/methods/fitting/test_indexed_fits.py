"""Fits with an index, and parameters that the data say nothing about."""

import numpy as np
import pandas as pd
import pytest
from scipy import optimize

import stt_core as stt
from stt_core.result import record, warnings_of


@pytest.fixture
def trials():
    generator = np.random.default_rng(0)
    table = pd.DataFrame(
        {"food": np.repeat(["low", "high"], 30), "N": np.tile([1, 2, 4, 8, 16.0], 12)}
    )
    a = np.where(table.food == "low", 0.5, 1.0)
    return table.assign(y=a * table.N / (1 + a * 0.2 * table.N) + generator.normal(0, 0.2, 60))


def test_a_parameter_for_each_treatment_equals_least_squares(trials):
    fit = stt.Likelihood("a[k]*N/(1 + a[k]*h*N)", "y", index={"k": "food"})
    variation = stt.Gamma("N", 5, cv=1)
    results = stt.analyse(stt.Step(fit, trials), variation=variation, intervals=100)

    def curve(N, low, high, h):
        a = np.where(trials.food == "low", low, high)
        return a * N / (1 + a * h * N)

    point, covariance = optimize.curve_fit(curve, trials.N, trials.y, [1, 1, 0.1])
    parameters = results["fit"].sel(parameter=["a[low]", "a[high]", "h"])
    np.testing.assert_allclose(parameters.estimate, point, rtol=1e-5)
    np.testing.assert_allclose(parameters.std_error, np.diag(covariance) ** 0.5, rtol=1e-3)
    high = stt.FormulaModel("a*N/(1 + a*h*N)", parameters={"a": point[1], "h": point[2]})
    transition = results["result"].transition.sel(output="high")
    np.testing.assert_allclose(transition, stt.decompose(high, variation).transition, rtol=1e-4)
    assert np.isfinite(results["result"].transition_interval).all()


@pytest.mark.parametrize("error", ["normal", "negbin"])
def test_labels_that_share_nothing_are_fitted_apart_and_candidates_ranked(trials, error):
    trials = trials.assign(y=np.random.default_rng(1).poisson(5 * trials.y.clip(0.1)))
    formulas = {"saturating": "a[k]*N/(1 + b[k]*N)", "linear": "a[k]*N"}
    ranked = stt.fit(formulas, trials, response="y", error=error, index={"k": "food"})
    apart = stt.fit("a*N/(1 + b*N)", trials, response="y", error=error, by="food")
    assert list(ranked.model) == ["saturating", "linear"]
    assert ranked.aic[0] == pytest.approx(apart.aic.sum().item())
    assert ranked.estimate[0].sel(parameter="b[low]") == pytest.approx(
        apart.estimate.sel(food="low", parameter="b").item(), rel=1e-4
    )
    assert stt.summarise(ranked).tables["Estimates"].shape[0]


def test_elements_with_the_same_trouble_share_one_warning(trials):
    formula = "a[k]*N/(1 + b[k]*N)"
    result = stt.fit(formula, trials, response="y", index={"k": "food"}, bounds={"b": (1, 2)})
    assert "Each of b[low], b[high] is on its lower bound of 1," in result.attrs["warnings"]


def test_a_stored_check_names_its_parameters_and_holds_no_wording(trials):
    result = stt.fit("a*N/(1 + b*N)", trials, response="y", bounds={"b": (1, 2)})
    assert [check.about for check in warnings_of(result)] == [{"parameters": "b"}]


@pytest.fixture
def without_predators(trials):
    return trials.assign(P=0.0, y=4 * trials.y)


def analysed(table, formula, bounds=None, **keys):
    fit = stt.Likelihood(formula, "y", bounds=bounds or {})
    return stt.analyse(stt.Step(fit, table), **keys)


@pytest.mark.parametrize("intervals", [0, 50])
def test_an_answer_that_rests_on_no_data_spans_the_bounds(without_predators, intervals, tmp_path):
    model = stt.FormulaModel({"feeding": "a*N/(1 + b*N)", "loss": "-c*P^2"})
    field = stt.Joint([stt.Gamma("N", 5, cv=1), stt.Gamma("P", 2, variance=3)])
    keys = {"variation": field, "intervals": intervals, "keep_draws": bool(intervals)}
    results = analysed(without_predators, model, {"c": [0, 2]}, **keys)
    exact = results["result"].sel(averager="exact")
    assert exact.transition.isnull()
    loss, feeding = (exact.sel(term=term) for term in ("loss:Var(P)", "feeding:Var(N)"))
    np.testing.assert_allclose(loss.contribution_interval, [-6, 0], atol=1e-6)
    assert np.isfinite(feeding.contribution)
    assert record(results["result"], "inputs")["undetermined"] == ["c"]
    assert stt.summarise(results["result"]).finding.startswith("The answer is undetermined")
    assert not intervals or exact.transition_draws.isnull().all()
    stt.save(results, tmp_path)
    unbounded = analysed(without_predators, model, variation=field)["result"]
    assert unbounded.transition_interval.isnull().all()


def test_every_question_withholds_only_what_depends_on_it(without_predators, tmp_path):
    keys = {"time": "discrete", "state": "N", "dynamics": {"steps": 3, "effects": True}}
    keys |= {"simulation": {"steps": 3, "patches": 50}, "curve": {"along": "N", "range": [0, 9]}}
    formula = "a*N/(1 + b*N + c*P)"
    field = stt.Gamma("N", 5, cv=0.5)
    results = analysed(
        without_predators, formula, {"c": [0, 0.2]}, variation=field, parameters={"P": 1}, **keys
    )
    assert results["equilibria"].density.isel(root=-1).isnull().all()
    assert results["simulation"].density.isnull().values.tolist() == [False, True, True]
    assert all(
        "c" in record(results[part], "inputs")["undetermined"] for part in ("curve", "trajectory")
    )
    stt.save(results, tmp_path)
    results = analysed(
        without_predators, formula, {"c": [0, 0.2]}, variation=field, parameters={"P": 0}, **keys
    )
    assert not any("undetermined" in record(part, "inputs") for part in results.values())


def test_a_product_that_is_known_stands_though_its_factors_are_not(trials):
    field = stt.Gamma("N", 5, cv=1)
    formula = "a*g*N/(1 + b*N)"
    assert analysed(trials, formula, variation=field)["result"].transition.notnull().all()
    other = stt.FormulaModel("a*N/(1 + b*N)")
    assert (
        analysed(trials, formula, variation=field, model=other)["result"].transition.isnull().all()
    )
