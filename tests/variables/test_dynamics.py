"""Equilibria, effects, stability, trajectories and curves, against closed forms.

For a gamma N with mean m and shape k, E[R N exp(-aN)] = R m (1 + am/k)^-(k + 1).
"""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import stt_core as stt

RICKER = stt.FormulaModel("R*N*exp(-0.05*N)", parameters={"R": 4}, time="discrete", states="N")
RIFFLES = stt.Gamma("N", 10, shape=3)
RICKER_STUDY = """
    model = { formula = "4*N*exp(-0.05*N)", time = "discrete", state = "N" }
    variation = [{ means.N = 12, variances.N = 48, distribution = "gamma" }]
"""


def mean_field_ricker(mean):
    return 4 * mean * np.exp(-0.05 * mean)


def quadratic_ricker(mean):
    second_derivative = 4 * 0.05 * (0.05 * mean - 2) * np.exp(-0.05 * mean)
    return mean_field_ricker(mean) + second_derivative / 2 * mean**2 / 3


def exact_ricker(mean):
    return 4 * mean * (1 + 0.05 * mean / 3) ** -4


RICKERS = {"mean-field": mean_field_ricker, "quadratic": quadratic_ricker, "exact": exact_ricker}


@pytest.mark.verifies("equilibria", "change", "relative_change", "production")
def test_the_rickers_equilibrium_moves_along_its_regional_curve(study):
    result = study(RICKER_STUDY + "[dynamics]")["equilibria"]

    before = np.log(4) / 0.05
    after = 3 * (4**0.25 - 1) / 0.05
    exact = result.sel(averager="exact")
    assert_allclose(exact.change, [0, after - before], rtol=1e-6)
    assert_allclose(exact.relative_change, [0, after / before - 1], rtol=1e-6)
    assert result.production_mean.max() > before
    for method, ricker in RICKERS.items():
        expected = ricker(result.production_mean)
        assert_allclose(result.production.sel(averager=method), expected, rtol=1e-6)


@pytest.mark.verifies("curve", "regional")
def test_the_curve_along_a_state_is_the_regional_ricker(study):
    result = study(RICKER_STUDY + 'curve = { along = "N", range = [0, 80] }')["curve"]
    for method, ricker in RICKERS.items():
        assert_allclose(result.regional.sel(averager=method), ricker(result.N), rtol=1e-6)


GRAZING = """
    [model]
    formula = {{ growth = "N - N^2/100", grazing = "-a*N*P" }}
    time = "continuous"
    state = "N"
    parameters.a = {attack}
    [[variation]]
    means = {{ N = 50, P = 10 }}
    variances = {{ N = 625, P = 100 }}
    covariances = {{ "N,P" = 100 }}
    [dynamics]
    effects = true
"""
GRAZING_TERMS = ["growth:Var(N)", "grazing:Cov(N,P)", "all"]


def grazed_equilibria(attack):
    """Give the mean field's equilibrium, and those under each of ``GRAZING_TERMS``.

    With constant CV and correlation, Var(N) = N²/4 and Cov(N,P) = 2N.
    """
    mean_field = 100 * (1 - 10 * attack)
    with_covariance = 100 * (1 - 12 * attack)
    return mean_field, np.array([mean_field / 1.25, with_covariance, with_covariance / 1.25])


@pytest.mark.verifies("effects", "mean_field", "density", "effect", "relative_effect")
def test_each_term_moves_the_grazed_logistic_by_its_closed_form(study):
    result = study(GRAZING.format(attack=0.02))["effects"]
    terms = result.sel(averager="quadratic", term=GRAZING_TERMS)

    mean_field, moved = grazed_equilibria(0.02)
    assert_allclose(terms.mean_field, mean_field, rtol=1e-6)
    assert_allclose(terms.density, moved, rtol=1e-6)
    assert_allclose(terms.effect, moved - mean_field, rtol=1e-6)
    assert_allclose(terms.relative_effect, moved / mean_field - 1, rtol=1e-6)


@pytest.mark.parametrize("attack", [0.02, 0.0])
def test_an_effects_interval_follows_its_parameter_even_from_an_estimate_of_zero(study, attack):
    result = study(GRAZING.format(attack=f"{{ value = {attack}, se = 0.004 }}"))["effects"]
    covariance = result.sel(averager="quadratic", term="grazing:Cov(N,P)")

    # The effect falls as the attack rate rises.
    attacks = stats.norm(attack, 0.004).ppf([0.975, 0.025])
    mean_field, moved = grazed_equilibria(attacks)
    assert_allclose(covariance.effect_interval, moved[1] - mean_field, rtol=0.01)
    assert_allclose(covariance.relative_effect_interval, moved[1] / mean_field - 1, rtol=0.01)


@pytest.mark.verifies("stability", "density", "eigenvalue", "stable")
def test_the_ricker_loses_stability_as_its_slope_passes_minus_one():
    growth = np.array([2.0, 5.0, 9.0, 14.0, 20.0])
    result = stt.stability_sweep(stt.RegionalModel(RICKER, RIFFLES), "R", growth)
    both = result.sel(averager=["mean-field", "exact"])

    densities = [np.log(growth) / 0.05, 3 * (growth**0.25 - 1) / 0.05]
    slopes = np.array([1 - np.log(growth), 1 - 4 * (1 - growth**-0.25)])
    assert_allclose(both.density, densities, rtol=1e-6)
    assert_allclose(both.eigenvalue, np.abs(slopes), rtol=1e-5)
    assert_array_equal(both.stable, np.abs(slopes) < 1)


def iterated(step, start, count):
    path = [start]
    for _ in range(count):
        path.append(step(path[-1]))
    return np.array(path)


@pytest.mark.verifies("trajectory", "mean_field", "transition")
@pytest.mark.parametrize("method", RICKERS)
def test_a_trajectory_has_the_terms_at_each_of_its_own_means(method):
    result = stt.trajectory(stt.RegionalModel(RICKER, RIFFLES), 6).sel(averager=method)

    ricker = RICKERS[method]
    path = iterated(ricker, 10.0, 6)
    assert_allclose(result.mean_field, mean_field_ricker(path), rtol=1e-6)
    assert_allclose(result.transition, ricker(path) - mean_field_ricker(path), rtol=1e-5)


@pytest.mark.verifies("trajectory", "closure_error")
def test_the_closure_error_is_the_gap_from_patches_that_are_stepped_by_hand():
    start = np.array([2.0, 5.0, 11.0, 22.0])
    regional = stt.RegionalModel(RICKER, stt.Sample({"N": start}))
    result = stt.trajectory(regional, 6, patches=4)

    # Every individual disperses, and the patches keep their shares of the pool.
    shares = start / start.mean()
    patches = iterated(lambda mean: mean_field_ricker(mean * shares).mean(), 10.0, 6)
    mean_field = iterated(mean_field_ricker, 10.0, 6)
    expected = np.abs(mean_field - patches).max() / patches.max()
    assert_allclose(result.closure_error.sel(averager="mean-field"), expected, rtol=1e-6)
    assert_allclose(result.closure_error.sel(averager="exact"), 0, atol=1e-9)


@pytest.mark.verifies("trajectory", "closure_error")
def test_the_closure_error_of_a_state_below_zero_is_a_share_of_its_size():
    def cooled(temperature):
        return 0.5 * temperature - 0.02 * temperature**2 - 1

    start = np.array([-9.0, -6.0, -4.0, -1.0])
    model = stt.FormulaModel(
        "0.5*T - 0.02*T^2 - 1", time="discrete", states="T", variables={"T": "environment"}
    )
    regional = stt.RegionalModel(model, stt.Sample({"T": start}))
    result = stt.trajectory(regional, 4, patches=4)

    # Patches below 0 have no shares of the pool, so each step leaves them all alike.
    patches = np.array([start.mean(), *iterated(cooled, cooled(start).mean(), 3)])
    mean_field = iterated(cooled, start.mean(), 4)
    expected = np.abs(mean_field - patches).max() / np.abs(patches).max()
    assert_allclose(result.closure_error.sel(averager="mean-field"), expected, rtol=1e-6)
