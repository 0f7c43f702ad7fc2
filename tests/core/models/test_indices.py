"""Indexed formulas, against NumPy and against the same models written out."""

import numpy as np
import pandas as pd
import pytest

import stt_core as stt
from stt_methods.reports.typeset import typeset

INDEX = {"i": ["oak", "red ash", "3"], "j": "i"}


def model_of(formula, **keys):
    return stt.FormulaModel({"N[i]": {"total": formula}}, index=INDEX, time="discrete", **keys)


@pytest.mark.parametrize("seed", range(3))
def test_sums_and_products_equal_matrix_algebra(seed):
    generator = np.random.default_rng(seed)
    a = generator.random((3, 3))
    N = generator.random(3)
    model = model_of(
        "N[i]*(sum(j, a[i, j]*N[j]) - sum(j != i, a[j,i]) + prod(j, 1 + N[j]))/C[i] + N[oak]",
        derived={"C[i]": "1 + a[i,i]"},
        parameters={"a": a, "N": N},
    )
    assert model.states == ("N[oak]", "N[red ash]", "N[3]")
    expected = N * (a @ N - a.sum(axis=0) + np.diag(a) + np.prod(1 + N)) / (1 + np.diag(a)) + N[0]
    np.testing.assert_allclose(list(model.evaluate({}).values()), expected)


def test_values_go_by_label_where_they_have_labels():
    model = model_of("b[i]*N[i]")
    by_label = {"3": 3, "oak": 1, "red ash": 2}
    for values in ([1, 2, 3], by_label, pd.Series(by_label), {"value": [1, 2, 3], "se": 0.1}):
        assert model.with_parameters({"b": values}).values == {
            "b[oak]": 1,
            "b[red ash]": 2,
            "b[3]": 3,
        }
    assert sorted(model.with_parameters({"b[3]": 7, "b": 2}).values.values()) == [2, 2, 7]


@pytest.mark.parametrize(
    ("formula", "parameters", "message"),
    [
        ("N[i]*N[j]", {}, "nothing says which j"),
        ("N[i]*b[k]", {}, "Unknown index or label"),
        ("sum(i, N[i])", {}, "a letter of its own"),
        ("sum(j, N[j]", {}, "no closing"),
        ("b[i]*N[i]", {"b": [1, 2]}, "2 values where its index has 3"),
        ("b[i]*N[i]", {"b": {"oak": 1}}, "no value for 'red ash'"),
    ],
)
def test_mistakes_are_named(formula, parameters, message):
    with pytest.raises(stt.InputError, match=message):
        model_of(formula, parameters=parameters)


def test_too_large_an_expansion_is_refused_before_it_is_made():
    index = {"i": range(5000), "j": "i", "k": "i"}
    with pytest.raises(stt.InputError, match="the limit is 100,000"):
        stt.FormulaModel({"N[i]": {"total": "sum(j, sum(k, b[i,j,k]*N[k]))"}}, index=index)


def test_every_question_takes_the_ordinary_names(tmp_path):
    lam = [4, 3]
    a = [[1, 0.5], [0.6, 1]]
    indexed = stt.FormulaModel(
        {"N[i]": {"total": "lam[i]*N[i]/(1 + sum(j, a[i,j]*N[j]))"}},
        index={"i": list("AB"), "j": "i"},
        time="discrete",
    )
    written_out = {"A": {"total": "4*A/(1 + A + 0.5*B)"}, "B": {"total": "3*B/(1 + 0.6*A + B)"}}

    def run(model, x, y, **keys):
        variation = stt.Joint([stt.Gamma(x, 2, cv=0.5), stt.Gamma(y, 1, cv=0.5)], {f"{x},{y}": 0.1})
        asked = {"dynamics": {}, "simulation": {"steps": 3, "patches": 50}}
        return stt.analyse(model=model, variation=variation, **asked, **keys)

    results = run(indexed, "N[A]", "N[B]", parameters={"lam": lam, "a": a})
    expected = run(stt.FormulaModel(written_out, time="discrete"), "A", "B")
    for part, name in (
        ("result", "contribution"),
        ("equilibria", "density"),
        ("simulation", "density"),
    ):
        np.testing.assert_allclose(results[part][name], expected[part][name], atol=1e-8)
    stt.save(results, tmp_path)
    assert (
        typeset("lam[i]*N[i]/(1 + sum(j, a[i,j]*N[j]))") in (tmp_path / "report.html").read_text()
    )
    assert r"{a}_{\text{A,B}}" in stt.latex(indexed)


def test_a_parameter_object_and_variables_are_read_by_label():
    model = stt.FormulaModel(
        "sum(i, c[i]*N[i]^2)",
        index={"i": ["A", "B"]},
        parameters={"c": stt.Parameter([1, 3], "1/day", "A rate.", standing="illustrative")},
        variables={"N[i]": stt.Variable("g", "Mass.", role="density")},
        labels={"total:Var(N[i])": "a"},
    )
    assert model.values == {"c[A]": 1, "c[B]": 3}
    assert model.parameters["c[B]"].units == "1/day"
    assert model.variables["N[B]"].units == "g"
    result = stt.decompose(model, stt.Joint([stt.Gamma(f"N[{k}]", 1, cv=1) for k in "AB"]))
    assert result.transition.values.tolist() == pytest.approx([4, 4])
    assert result.label.sel(term="total:Var(N[B])") == "a"


@pytest.mark.parametrize("labels", [[3, 1, 2], [2, 3, 4]])
def test_stans_numbers_are_positions_whatever_the_labels(labels):
    model = stt.FormulaModel(f"c[{labels[0]}]*x^2 + 0*sum(i, c[i])", index={"i": labels})
    draws = {f"c[{position}]": np.full(300, 10.0 * position) for position in (1, 2, 3)}
    result = stt.decompose(model, stt.Gamma("x", 1, cv=1), draws=draws)
    assert result.transition[0] == pytest.approx(10)
    assert ("first element of c" in result.attrs["warnings"]) == (labels[0] == 3)
