"""The decomposition and the fitness view, against derivatives by hand and plain averages."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import stt_core as stt


@pytest.mark.verifies("decomposition", "mean", "mean_field", "nonlinearity", "variation")
def test_each_term_has_its_derivative_and_its_moment():
    x = np.array([0.5, 1.0, 2.5, 4.0, 7.0])
    y = np.array([3.0, 1.0, 2.0, 6.0, 4.5])
    area = np.array([1.0, 2.0, 4.0, 1.0, 3.0])
    model = stt.FormulaModel({"gain": "x^3*y^2", "loss": "-exp(y)"})
    patches = stt.Sample({"x": x, "y": y, "area": area}, weight="area")
    result = stt.decompose(model, patches)

    mean_x = np.average(x, weights=area)
    mean_y = np.average(y, weights=area)
    covariance = np.cov(x, y, aweights=area, ddof=0)
    terms = result.sel(term=["gain:Var(x)", "gain:Var(y)", "gain:Cov(x,y)", "loss:Var(y)"])
    assert_allclose(result["mean"].sel(variable=["x", "y"]), [mean_x, mean_y])
    assert_allclose(result.mean_field, mean_x**3 * mean_y**2 - np.exp(mean_y))
    assert_allclose(
        terms.nonlinearity,
        [3 * mean_x * mean_y**2, mean_x**3, 6 * mean_x**2 * mean_y, -np.exp(mean_y) / 2],
    )
    assert_allclose(
        terms.variation, [covariance[0, 0], covariance[1, 1], covariance[0, 1], covariance[1, 1]]
    )


@pytest.mark.verifies("decomposition", "candidate_transition")
def test_each_candidate_has_the_transition_of_its_own_least_squares_curve():
    density = np.linspace(1, 3, 12)
    response = density**2.5 + np.tile([1.5, -1.5], 6)
    candidates = stt.Likelihood({"square": "a*N^2", "cube": "b*N^3"}, "y")
    step = stt.Step(candidates, {"N": density, "y": response})
    result = stt.analyse(step, variation=stt.Normal("N", 2, sd=0.3))["result"]

    a = density**2 @ response / np.sum(density**4)
    b = density**3 @ response / np.sum(density**6)
    # For a normal N, E[N²] - m² is its variance, and E[N³] - m³ is 3m times its variance.
    transitions = result.candidate_transition.sel(averager="exact", candidate=["square", "cube"])
    assert_allclose(transitions, [a * 0.09, b * 3 * 2 * 0.09], rtol=1e-6)


@pytest.mark.verifies("decomposition", "own_values_transition")
def test_the_own_values_transition_is_a_plain_average_over_the_units():
    density = np.random.default_rng(0).uniform(2, 8, 40)
    step = stt.Step(stt.Components("N", distribution=stt.Gamma), {"N": density})
    result = stt.analyse(step, model=stt.FormulaModel("N^4"))["result"]

    # The units' values are stretched to the estimated variance, which has Bessel's correction.
    mean = density.mean()
    stretched = mean + (density - mean) * np.sqrt(40 / 39)
    expected = np.mean(stretched**4) - mean**4
    assert result.own_values_transition.item() == pytest.approx(expected, rel=1e-6)


@pytest.mark.verifies("fitness", "mean_field", "regional", "transition")
def test_regional_fitness_is_the_average_over_individuals():
    patches = pd.DataFrame({"N": [0.0, 1.0, 4.0, 9.0], "W": [0.3, 0.1, 0.8, 0.2]})
    model = stt.FormulaModel("3*N*exp(-0.2*N - W)", time="discrete", states="N")
    view = stt.fitness_view(model, patches).sel(averager="exact")

    fitness = 3 * np.exp(-0.2 * patches.N - patches.W)
    of_individuals = np.average(fitness, weights=patches.N)
    at_the_means = 3 * np.exp(-0.2 * patches.N.mean() - patches.W.mean())
    assert view.mean_field.item() == pytest.approx(at_the_means)
    assert view.regional.item() == pytest.approx(of_individuals)
    assert view.transition.item() == pytest.approx(of_individuals - at_the_means)
