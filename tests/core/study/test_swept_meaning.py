"""A swept name means one thing, and each value means what the same study with that value means."""

import tracemalloc

import numpy as np
import pytest

import stt_core as stt
from stt_core.study import questions

COMMUNITY = """
    [model]
    index = {{ i = ["oak", "ash"], j = "i" }}
    formula = "sum(i, sum(j, a[i,j]*N[i]*N[j]))"
    parameters = {parameters}
    [[variation]]
    means."N[i]" = 2
    variances."N[i]" = 1
    covariances."N[i],N[j]" = 0.5
    [sweep]
    {sweep}
"""


@pytest.mark.parametrize(
    ("parameters", "sweep", "expected"),
    [
        ("{ a = 1 }", '"a[i,i]" = [2, 3]', [10 * 2 + 9, 10 * 3 + 9]),
        ('{ a = 1, "a[i,i]" = 2 }', "a = [3, 4]", [20 + 9 * 3, 20 + 9 * 4]),
        ('{ a = 1, "a[i,i]" = 2, "a[oak,oak]" = 2 }', '"a[oak,j]" = [3, 5]', [38, 47]),
        ("{ a = 1 }", "N = [1, 10]", [4 + 3, 400 + 3]),
        ("{ a = 1 }", '"N[i]_variance" = [2, 3]', [16 + 4 + 1, 16 + 6 + 1]),
        ("{ a = 1 }", '"N[oak]_N[ash]_covariance" = [0, 1]', [18, 20]),
        ("{ a = 1 }", '"N[ash]_N[oak]_covariance" = [0, 1]', [18, 20]),
    ],
)
def test_a_swept_name_moves_what_it_names_and_no_more(study, parameters, sweep, expected):
    result = study(COMMUNITY.format(parameters=parameters, sweep=sweep))["result"]
    np.testing.assert_allclose(result.regional.values.ravel(), expected)


@pytest.mark.parametrize(
    ("parameters", "sweep"),
    [
        ('{ a = 1, "a[i,i]" = 2, "a[oak,j]" = 3 }', "N = [1, 2]"),
        ("{ a = 1 }", '"a[i,i]" = [1, 2]\n"a[oak,j]" = [3, 4]'),
        ('{ a = 1, "a[i,i]" = 2 }', '"a[oak,j]" = [3, 4]'),
    ],
)
def test_keys_that_overlap_and_disagree_are_refused(study, parameters, sweep):
    with pytest.raises(stt.InputError, match=r"both cover .*a\[oak,oak\]"):
        study(COMMUNITY.format(parameters=parameters, sweep=sweep))


def test_a_name_with_two_meanings_is_refused_by_every_route():
    model = stt.FormulaModel("N*N_variance/(1 + N)", time="discrete", states="N")
    patches = stt.Gamma("N", 2, variance=1)
    with pytest.raises(stt.InputError, match="could be the parameter N_variance or the variance"):
        stt.decompose(model, patches, sweep={"N_variance": [2, 3]})
    with pytest.raises(stt.InputError, match="would both be called N_variance"):
        stt.decompose(model, stt.Gamma("N", 2, variance=[1, 2]), parameters={"N_variance": [1, 2]})
    regional = stt.RegionalModel(model.with_parameters({"N_variance": 3}), patches)
    with pytest.raises(stt.InputError, match="could be"):
        stt.stability_sweep(regional, "N_variance", [2, 3])


def test_a_fixed_value_is_fitted_again_at_each_value(study, tmp_path):
    x = np.arange(1.0, 9)
    y = 1 + 2 * x + np.sin(x)
    results = study(
        """
        model.formula = "a + b*x"
        fit = { response = "y", fixed.b = 1 }
        variation = { means.x = 3, variances.x = 1 }
        averaging = { intervals = 50, keep_draws = true }
        sweep.b = [1, 2, 3]
        """,
        trials={"x": x, "y": y},
    )
    slopes = np.array([1, 2, 3])
    intercepts = y.mean() - slopes * x.mean()
    np.testing.assert_allclose(results["fit"].estimate.sel(parameter="a"), intercepts, rtol=1e-6)
    np.testing.assert_allclose(results["result"].mean_field, intercepts + 3 * slopes, rtol=1e-6)
    recorded = stt.record(results["result"], "model")["parameters"]["a"]["value"]
    np.testing.assert_allclose(recorded, intercepts, rtol=1e-6)
    assert stt.save(results, tmp_path / "out")


def test_a_mean_beside_a_formula_can_be_swept():
    patches = stt.FormulaMoments({"N": 2}, {"N": "s^2"})
    errors = {"s": {"value": 2, "se": 0.1}}
    result = stt.decompose(stt.FormulaModel("N^2"), patches, parameters=errors, sweep={"N": [1, 3]})
    np.testing.assert_allclose(result.regional.values.ravel(), [5, 13])
    ends = (2 + 0.1 * 1.96 * np.array([-1, 1])) ** 2
    np.testing.assert_allclose(result.regional_interval.values[0], [1 + ends, 9 + ends], rtol=2e-3)


def test_values_that_cannot_be_taken_are_empty_and_named():
    patches = stt.Beta("c", 0.5, variance=0.04)
    sweep = {"c": [0, 0.5, 1, 0.25], "K": [0, 2]}
    result = stt.decompose(stt.FormulaModel("c^2/K"), patches, sweep=sweep)
    expected = np.full((4, 2), np.nan)
    expected[[1, 3], 1] = np.array([0.29, 0.1025]) / 2
    np.testing.assert_allclose(result.regional.sel(averager="exact"), expected)
    assert "6 values are left empty" in result.attrs["warnings"]


def test_one_values_failed_draws_leave_the_others_intervals_alone():
    model = stt.FormulaModel("sqrt(K - c)*N^2", parameters={"K": {"value": 5, "se": 1}})
    patches = stt.Gamma("N", 1, cv=1)
    swept = stt.decompose(model, patches, intervals=200, sweep={"c": [-9, -5, 4.5]})
    alone = stt.decompose(model, patches, intervals=200, parameters={"c": -9})
    np.testing.assert_allclose(swept.transition_interval.sel(c=-9), alone.transition_interval)
    assert "At c = 4.5: " in swept.attrs["warnings"]


def test_a_long_sweep_holds_only_some_of_its_draws_at_once(monkeypatch):
    monkeypatch.setattr(questions, "MOST_DRAWN", 200_000)
    model = stt.FormulaModel("r*a*N^2", parameters={"r": {"value": 2, "se": 0.1}})
    values = np.linspace(1, 2, 500)
    tracemalloc.start()
    result = stt.decompose(model, stt.Moments({"N": 1}, {"N": 1}), sweep={"a": values})
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert peak < 8 * 500 * 2000 * 5  # One copy of every draw of every answer.
    expected = np.outer(values, 2 + 0.1 * 1.96 * np.array([-1, 1]))
    np.testing.assert_allclose(result.transition_interval.values[0], expected, rtol=1e-3)


@pytest.mark.parametrize("name", ["draw", "error", "peak", "time", "numerical_error"])
def test_any_parameter_can_be_swept_whatever_the_results_call_their_own(name, tmp_path):
    errors = {"b": {"value": 1, "se": 0.01}}
    model = stt.FormulaModel(f"{name}*N/(1 + b*N)", parameters=errors, time="discrete", states="N")
    results = stt.analyse(
        model=model,
        variation=stt.Gamma("N", 2, variance=1),
        dynamics={"steps": 2},
        curve={"along": "N", "range": [1, 3]},
        intervals=20,
        sweep={name: [2, 3]},
    )
    np.testing.assert_allclose(results["curve"].peak.sel(averager="mean-field"), [1.5, 2.25])
    assert stt.save(results, tmp_path)


@pytest.mark.parametrize("route", ["constructor", "with_parameters", "both"])
@pytest.mark.parametrize(
    ("parameters", "expected"),
    [
        ({"a": 0.3, "a[i,i]": 1}, [2, 6]),
        ({"a[i,i]": 1}, [2, 6]),
        ({"a": 0.3, "a[z,b]": 1}, [1, 7]),
        ({"a": [[1, 2], [3, 4]]}, [0, 8]),
        ({"a[z,z]": 1, "a[z,b]": 2, "a[b,z]": 3, "a[b,b]": 4}, [0, 8]),
    ],
)
def test_a_sweep_spares_the_more_specific_keys_of_the_model_itself(route, parameters, expected):
    keys = list(parameters)
    given_first = {"constructor": len(keys), "with_parameters": 0, "both": 1}[route]
    model = stt.FormulaModel(
        "sum(i, sum(j, a[i,j]))*N",
        index={"i": ["z", "b"], "j": "i"},
        parameters={key: parameters[key] for key in keys[:given_first]},
    ).with_parameters({key: parameters[key] for key in keys[given_first:]})
    result = stt.decompose(model, stt.Normal("N", 1, sd=1), sweep={"a": [0, 2]})
    np.testing.assert_allclose(result.mean_field, expected)
