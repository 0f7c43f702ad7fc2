"""Variation that another program's model supplies, through formulas of its parameters."""

import numpy as np
import pytest

import stt_core as stt

STUDY = """
model = { formula = "N^2", draws = "draws" }
variation = { means.N = "exp(b + s^2/2)", variances.N = "expm1(s^2)*exp(2*b + s^2)" }
"""


def test_the_interval_is_that_of_the_draws_themselves(study):
    b, s = np.random.default_rng(0).normal([[1], [0.6]], 0.1, (2, 400))
    result = study(STUDY, draws={"b": b, "s": s})["result"]
    each = np.expm1(s**2) * np.exp(2 * b + s**2)
    np.testing.assert_allclose(result.transition_interval[0], np.quantile(each, [0.025, 0.975]))


def test_a_parameter_may_serve_both_the_model_and_the_variation():
    model = stt.FormulaModel("N^2/v")
    variation = stt.FormulaMoments({"N": 3}, {"N": "k*v"})
    parameters = {"v": {"value": 2, "se": 0.3}, "k": {"value": 5, "se": 1}}
    result = stt.decompose(model, variation, parameters=parameters)
    np.testing.assert_allclose(result.transition_interval[0], [3.04, 6.96], atol=0.02)


def test_a_formula_works_as_an_option(cli):
    printed = cli("decompose", "--formula=N^2", "--mean=N=2*m", "--var=N=m^2", "--param=m=3").out
    assert "from a mean field of 36.00 to 45.00" in printed


def test_a_parameter_with_no_value_is_named(study):
    with pytest.raises(stt.InputError, match="formula of s, which needs one value"):
        study(STUDY, draws={"b": np.linspace(0, 1, 50)})


def test_components_may_be_formulas(study):
    result = study(
        """
        model = { formula = "N^2", parameters.v = { value = 2, se = 0.1 } }
        [[variation]]
        means.N = 5
        components = { site.N = "3*v", plot.N = 1, residual.N = "v^2" }
        """
    )["result"]
    assert result.contribution_by_level.sum("term").values.tolist() == [6, 1]
    np.testing.assert_allclose(result.transition_interval, [[7 - 0.588, 7 + 0.588]], atol=0.01)
