"""The error that an averager reports, beside the error that it really has."""

import numpy as np
import pytest
from scipy import stats

import stt_core as stt

SQUARE = stt.FormulaModel("x^2")
PATCHES = stt.Normal("x", 1, sd=2)


def test_the_monte_carlo_error_is_the_spread_among_seeds():
    results = [
        stt.decompose(SQUARE, PATCHES, methods=stt.MonteCarlo(points=256, seed=seed))
        for seed in range(150)
    ]
    missed = np.array([result.transition.item() - 4 for result in results])
    reported = np.array([result.numerical_error.item() for result in results])
    assert np.sqrt(np.mean(reported**2)) == pytest.approx(np.sqrt(np.mean(missed**2)), rel=0.2)
    assert abs(missed.mean()) < 3 * missed.std() / np.sqrt(150)


@pytest.mark.parametrize(("points", "warns"), [(128, True), (2**16, False)])
def test_too_few_points_are_warned_of(points, warns):
    result = stt.decompose(SQUARE, PATCHES, methods=stt.MonteCarlo(points=points))
    assert ("has not converged" in result.attrs["warnings"]) == warns


def test_the_quadrature_error_is_small_for_a_smooth_curve_and_0_for_a_sample():
    smooth = stt.decompose(stt.FormulaModel("exp(x)"), PATCHES, methods="exact")
    assert smooth.regional.item() == pytest.approx(np.exp(1 + 4 / 2), rel=1e-8)
    assert 0 <= smooth.numerical_error.item() < 1e-6
    summed = stt.decompose(SQUARE, stt.Sample({"x": [1.5, 2.5, 7]}), methods="exact")
    assert summed.numerical_error.item() == 0


def test_the_errors_of_processes_add_up():
    method = stt.MonteCarlo(points=256)
    single = stt.decompose(SQUARE, PATCHES, methods=method)
    both = stt.decompose(stt.FormulaModel({"up": "x^2", "down": "-x^2"}), PATCHES, methods=method)
    assert both.numerical_error.item() == pytest.approx(2 * single.numerical_error.item())
    assert (both.mean_field.item(), both.gross_mean_field.item()) == (0, 2)


@pytest.mark.parametrize("size", [1e-6, 1, 1e6])
def test_the_quadrature_error_does_not_depend_on_the_units(size):
    model = stt.FormulaModel(f"{size}*abs(x - 0.3)")
    patches = stt.Normal("x", 0, sd=1)
    result = stt.decompose(model, patches, methods="exact")
    missed = abs(result.regional.item() / size - stats.foldnorm(0.3).mean())
    assert max(missed, result.numerical_error.item() / size) < 1e-7


def test_the_quadrature_error_is_the_gap_between_the_last_two_rules():
    result = stt.decompose(stt.FormulaModel("x^2"), stt.Gamma("x", 3, cv=0.5), methods="exact")
    assert result.transition.item() == pytest.approx(2.25, rel=1e-9)
    assert result.numerical_error.item() < 1e-7


@pytest.mark.parametrize(("variance", "warns"), [(30, False), (49, True), (52, True)])
def test_a_tail_beyond_the_rule_is_warned_of(variance, warns):
    model = stt.FormulaModel("exp(0.1*N)")
    result = stt.decompose(model, stt.Gamma("N", 5, variance=variance), methods="exact")
    assert ("has not converged" in result.attrs["warnings"]) == warns
    if not warns:
        assert result.regional.item() == pytest.approx((1 - variance / 50) ** (-25 / variance))


def test_a_count_beyond_its_last_value_is_warned_of():
    counts = stt.NegativeBinomial("N", 5, variance=50)  # The average is infinite from 0.1054.
    result = stt.decompose(stt.FormulaModel("exp(0.104*N)"), counts, methods="exact")
    assert "has not converged" in result.attrs["warnings"]
    assert result.numerical_error.item() > 0


def test_an_error_in_one_term_is_not_blamed_on_the_total():
    generator = np.random.default_rng(0)
    x, y = generator.gamma(2, 2, (2, 3000))
    sample = stt.Sample({"x": x, "y": y})
    result = stt.decompose(stt.FormulaModel("min(x, y)*step(x - 2)"), sample, methods="exact")
    assert result.regional.item() == pytest.approx(np.mean(np.minimum(x, y) * (x > 2)))
    assert "sum is not affected" in result.attrs["warnings"]
    assert "see numerical_error" not in result.attrs["warnings"]
