"""A plan's scores, against the sampling distribution of a normal sample's variance.

The transition of a N² is a times the variance of N, so its estimate is a multiple of chi-squared.
"""

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_array_equal
from scipy import stats

import stt_core as stt

SQUARE = stt.FormulaModel("N^2")
PATCHES = stt.Normal("N", 0, sd=2)


def uncertain_square(standard_error):
    return stt.FormulaModel("a*N^2", parameters={"a": {"value": 1, "se": standard_error}})


def binomial_error(share, count):
    return np.sqrt(share * (1 - share) / count)


@pytest.mark.slow
@pytest.mark.verifies("plan", "relative_width", "relative_bias")
@pytest.mark.parametrize("sign", [1, -1])
def test_width_and_bias_are_relative_to_the_transition(sign):
    """Resamples of four rows have a variance that is a quarter too low, whichever way it acts."""
    values = np.array([1.0, 2.0, 4.0, 7.0, 8.0, 11.0, 15.0, 16.0])
    model = stt.FormulaModel(f"{sign}*N^2")
    pilot = stt.Step(stt.SampleMoments(), {"N": values})
    resampled = stt.plan(pilot, model=model, design={"row": 4}, surveys=300, intervals=40)
    variances = np.random.default_rng(0).choice(values, (100_000, 4)).var(axis=1) / values.var()
    margin = 3 * variances.std() / np.sqrt(300)
    assert resampled.relative_bias.item() == pytest.approx(-1 / 4, abs=margin)

    guessed = stt.plan(model=model, variation=PATCHES, design={"row": 200}, surveys=50)
    chi_squared = stats.chi2(199)
    width = chi_squared.median() * (1 / chi_squared.ppf(0.025) - 1 / chi_squared.ppf(0.975))
    assert guessed.relative_width.item() == pytest.approx(width, rel=0.06)


@pytest.mark.slow
@pytest.mark.verifies("plan", "power")
@pytest.mark.parametrize("sign", [1, -1])
def test_power_is_the_chance_that_the_parameter_is_told_from_zero(sign):
    """A variance is always above 0, so the interval leaves out 0 when that of a does."""
    model = stt.FormulaModel("a*N^2", parameters={"a": {"value": sign, "se": 0.6}})
    result = stt.plan(model=model, variation=PATCHES, design={"row": 50}, surveys=300)
    expected = stats.norm.sf(stats.norm.ppf(0.975) - 1 / 0.6)
    assert result.power.item() == pytest.approx(expected, abs=3 * binomial_error(expected, 300))


@pytest.mark.slow
@pytest.mark.verifies("plan", "fit_share")
def test_the_fits_share_is_its_part_of_the_error_variance():
    design = {"row": [51, 801]}
    result = stt.plan(
        model=uncertain_square(0.1), variation=PATCHES, design=design, surveys=400, intervals=20
    )
    # These are the squared relative errors, of the parameter and of a sample's variance.
    expected = 0.1**2 / (0.1**2 + 2 / np.array([50, 800]))
    # A ratio of two mean squares has a relative error of 0.1, which moves these shares by 0.016.
    assert result.fit_share.values == pytest.approx(expected, abs=0.05)


@pytest.mark.verifies("plan", "refused")
def test_surveys_that_count_nothing_are_refused():
    patches = stt.Lognormal("N", 0.2, cv=0.3)
    result = stt.plan(
        model=SQUARE,
        variation=patches,
        error="poisson",
        design={"row": 8},
        surveys=60,
        intervals=20,
    )
    densities = stats.lognorm(np.sqrt(np.log(1.09)), scale=0.2 / np.sqrt(1.09))
    expected = densities.expect(lambda density: np.exp(-density)) ** 8
    assert result.refused.item() == pytest.approx(expected, abs=3 * binomial_error(expected, 60))


@pytest.mark.verifies("plan", "best", "cost", "transition")
def test_the_best_design_is_the_largest_that_the_budget_allows():
    result = stt.plan(
        model=SQUARE,
        variation=PATCHES,
        design={"row": [10, 80, 640]},
        cost={"row": 2.5},
        budget=200,
        surveys=20,
    )
    assert result.transition.item() == pytest.approx(4)
    assert_array_equal(result.cost, [25, 200, 1600])
    assert_array_equal(result.best, [False, True, False])


@pytest.fixture(scope="module")
def repeated_plans():
    """One plan under 60 seeds. At the 70% level, neither coverage nor power is near 0 or 1."""
    options = {"design": {"row": 20}, "surveys": 30, "intervals": 100, "level": 0.7}
    model = uncertain_square(0.8)
    plans = [stt.plan(model=model, variation=PATCHES, seed=seed, **options) for seed in range(60)]
    return xr.concat(plans, "seed")


@pytest.mark.slow
@pytest.mark.verifies("plan", "interval_width_error", "coverage_error", "power_error", "bias_error")
@pytest.mark.parametrize(
    ("score", "error"),
    [
        ("interval_width", "interval_width_error"),
        ("coverage", "coverage_error"),
        ("power", "power_error"),
        ("bias", "bias_error"),
    ],
)
def test_each_error_is_the_spread_of_its_score_over_seeds(repeated_plans, score, error):
    """The spread of 60 values has a relative standard error of 9%."""
    spread = repeated_plans[score].std(ddof=1).item()
    reported = np.sqrt(np.mean(repeated_plans[error].values ** 2))
    assert reported == pytest.approx(spread, rel=0.28)
