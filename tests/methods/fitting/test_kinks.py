"""Fits at kinks, steps and the edge of a formula's domain, against brute force."""

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats

import stt_core as stt

BRIERE = "q*T*max(T - T0, 0)*sqrt(max(Tm - T, 0))"
HEAT = np.repeat(np.arange(12.0, 41, 4), 3)
DOSE = np.repeat(np.arange(10.0), 3)


def briere(heat, q, low, high):
    return q * heat * np.maximum(heat - low, 0) * np.sqrt(np.maximum(high - heat, 0))


def thermal_table(seed, high=39.5):
    """Rates with normal errors, except that all are exactly 0 beyond the upper limit."""
    noise = np.random.default_rng(seed).normal(0, 0.015, HEAT.size)
    rate = np.where(high > HEAT, briere(HEAT, 1e-4, 12, high) + noise, 0)
    return pd.DataFrame({"T": HEAT, "y": rate})


def least_squares_on_grid(response, lows, highs, heat=HEAT):
    """Give the residual sum of squares (low, high). Briere's q is linear, so it is solved for."""
    shapes = briere(heat, 1, lows[:, None, None], highs[:, None])
    return response @ response - (shapes @ response) ** 2 / (shapes**2).sum(axis=2)


LOWS = np.arange(0, 20.01, 0.05)
HIGHS = np.concatenate([np.arange(34, 48, 0.02), 40 + np.geomspace(1e-6, 0.02, 10)])


def evolved(loss, box):
    """Minimise by SciPy's differential evolution, which uses no slopes."""
    options = {"tol": 0, "atol": 1e-7, "polish": False, "strategy": "rand1bin", "rng": 0}
    return optimize.differential_evolution(
        lambda points: loss(*points[..., None]),
        box,
        vectorized=True,
        updating="deferred",
        **options,
    ).fun


@pytest.mark.parametrize("seed", range(5))
def test_a_thermal_curve_and_its_profiles_match_a_fine_grid(seed):
    table = thermal_table(seed)
    result = stt.Likelihood(BRIERE, "y").estimate(table)
    squares = least_squares_on_grid(table.y.values, LOWS, HIGHS)
    least = float((result.residual**2).sum())
    assert least <= squares.min() * (1 + 1e-7)
    df = len(table) - 3
    is_inside = squares < least * (1 + stats.f.ppf(0.95, 1, df) / df)
    for name, values in (("T0", LOWS[is_inside.any(axis=1)]), ("Tm", HIGHS[is_inside.any(axis=0)])):
        interval = result.estimate_interval.sel(parameter=name)
        np.testing.assert_allclose(interval, [values.min(), values.max()], atol=0.06)


def on_the_cusp():
    """The live rows want a limit above 40, where all are dead."""
    table = thermal_table(1, high=43)
    return table.assign(y=np.where(HEAT == 40, 0, table.y))


def test_an_estimate_on_a_cusp_has_no_standard_error_and_says_so():
    result = stt.Likelihood(BRIERE, "y").estimate(on_the_cusp())
    assert result.estimate.sel(parameter="Tm") == pytest.approx(40, abs=1e-6)
    assert np.isnan(result.std_error).values.tolist() == [False, False, True]
    assert "Tm is on a kink" in result.attrs["warnings"]


@pytest.mark.parametrize("table", [on_the_cusp(), thermal_table(0)])
def test_each_wild_refit_reaches_its_own_global_optimum(table):
    fit = stt.Likelihood(BRIERE, "y", level=None).find(table, None)
    problem = fit.perturbed(40, np.random.default_rng(0), {})
    refits = fit.solve(problem, fit.best.point)
    for response, refit in zip(problem.family.observed, refits, strict=True):
        squares = ((response - briere(HEAT, *refit)) ** 2).sum()
        assert squares <= least_squares_on_grid(response, LOWS[::4], HIGHS[::2]).min() * 1.001


def test_refits_to_a_noisier_predictor_are_all_kept():
    """SIMEX moves rows across the limit, and out of the domain of a formula with no max."""
    for formula in (BRIERE, "q*T*(T - T0)*sqrt(Tm - T)"):
        fit = stt.Likelihood(formula, "y", level=None)
        result = stt.Simex(fit, "T", variance=0.5, simulations=20).estimate(thermal_table(0, 40.5))
        assert stt.record(result, "inputs")["simex"]["failed"] == 0


@pytest.mark.parametrize("seed", range(3))
def test_a_type_one_response_and_its_resamples_reach_the_optimum(seed):
    """Its kink, where a*N = c, lies along neither parameter's axis."""
    generator = np.random.default_rng(seed)
    prey = np.repeat([2.0, 4, 8, 16, 24, 32, 64], 4)
    eaten = generator.poisson(np.minimum(0.5 * prey, 8))
    table = pd.DataFrame({"N": prey, "y": eaten})
    fit = stt.Likelihood("min(a*N, c)", "y", error="poisson").find(table, None)
    counts = np.vstack([np.ones(28), generator.multinomial(28, np.full(28, 1 / 28), 5)])
    refits = fit.refit(counts, generator, {})
    assert refits["c"][0] == pytest.approx(fit.numbers["c"], rel=1e-3)
    for weights, a, c in zip(counts, refits["a"], refits["c"], strict=True):

        def loss(a, c, weights=weights):
            return -stats.poisson.logpmf(eaten, np.minimum(a * prey, c)) @ weights

        assert loss(a, c) < evolved(loss, [(0.05, 3), (1, 40)]) + 1e-3


def broken_stick(x, a, b, d, c):
    return a + b * x + d * np.maximum(x - c, 0)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("is_code", [False, True])
def test_a_broken_stick_matches_linear_fits_at_every_break(seed, is_code):
    response = np.random.default_rng(seed).normal(broken_stick(DOSE, 1, 0.5, -0.8, 4.5), 0.7)
    model = stt.FunctionModel(broken_stick) if is_code else "a + b*x + d*max(x - c, 0)"
    fit = stt.Likelihood(model, "y", level=None).find(
        pd.DataFrame({"x": DOSE, "y": response}), None
    )
    squares = []
    for place in np.linspace(1, 8, 701):
        design = np.column_stack([np.ones(30), DOSE, np.maximum(DOSE - place, 0)])
        squares.append(np.linalg.lstsq(design, response)[1][0])
    assert float((fit.result.residual**2).sum()) <= min(squares) * (1 + 1e-7)
    assert fit.best.pieces is not None


def test_a_step_is_put_in_the_middle_of_its_gap_and_drawn_across_it():
    response = np.random.default_rng(0).normal(1 + 5 * (DOSE > 4.2), 0.3)
    table = pd.DataFrame({"x": DOSE, "y": response})
    fit = stt.Likelihood("a + b*step(x - c)", "y").find(table, None)
    low = response[DOSE < 4.2].mean()
    expected = [low, response[DOSE > 4.2].mean() - low, 4.5]
    np.testing.assert_allclose(fit.result.estimate, expected, rtol=1e-5)
    np.testing.assert_allclose(fit.result.estimate_interval.sel(parameter="c"), [4, 5], atol=1e-4)
    assert "every value from 4 to 5" in fit.result.attrs["warnings"]
    drawn = fit.draw(400, np.random.default_rng(0), {})["c"]
    assert stats.kstest(drawn, stats.uniform(4, 1).cdf).pvalue > 0.001


@pytest.mark.parametrize("level", [0.95, None])
@pytest.mark.parametrize("background", [0, 0.002])
def test_a_limit_that_the_domain_holds_is_warned_of_and_the_advice_ends_that(level, background):
    """With a little background in the dead rows, the optimum is next to the edge and not on it."""
    table = thermal_table(0, high=34.5)
    table["y"] += background
    result = stt.Likelihood("q*T*(T - T0)*sqrt(Tm - T)", "y", level=level).estimate(table)
    assert result.estimate.sel(parameter="Tm") == pytest.approx(40, abs=0.05)
    assert "undefined in 3 of the 24 rows" in result.attrs["warnings"]
    mended = stt.Likelihood("q*T*(T - T0)*sqrt(max(Tm - T, 0))", "y", level=level).estimate(table)
    assert mended.estimate.sel(parameter="Tm") == pytest.approx(34.5, abs=1)
    assert not mended.attrs["warnings"]


@pytest.mark.parametrize("formula", [BRIERE, "q*T*(T - T0)*sqrt(Tm - T)"])
def test_a_curve_that_is_clear_of_its_kinks_and_edges_is_as_scipy_has_it(formula):
    heat = np.repeat(np.arange(16.0, 37, 4), 4)
    rate = np.random.default_rng(0).normal(briere(heat, 1e-4, 12, 38), 0.004)
    result = stt.Likelihood(formula, "y").estimate(pd.DataFrame({"T": heat, "y": rate}))
    estimate, covariance = optimize.curve_fit(briere, heat, rate, [1e-4, 12, 38])
    np.testing.assert_allclose(result.estimate, estimate, rtol=1e-5)
    np.testing.assert_allclose(result.std_error, np.sqrt(np.diag(covariance)), rtol=1e-3)
    assert not result.attrs["warnings"]


def test_a_poisson_mean_that_is_held_at_zero_has_its_closed_form():
    """With a mean of b*(x - 1), the estimate of b is the total count over the total of x - 1."""
    x = np.repeat(np.arange(1.0, 7), 2)
    counts = np.array([0, 0, 0, 0, 1, 0, 3, 2, 5, 6, 9, 7])
    fit = stt.Likelihood("a + b*x", "y", error="poisson")
    result = fit.estimate(pd.DataFrame({"x": x, "y": counts}))
    slope = counts.sum() / (x - 1).sum()
    np.testing.assert_allclose(result.estimate, [-slope, slope], rtol=1e-4)
    assert "a mean that poisson errors do not allow" in result.attrs["warnings"]


def prey_left(initial, attack, most):
    """Solve dN/dt = -min(attack*N, most) over one unit of time: linear, and then exponential."""
    saturated = np.clip((initial - most / attack) / most, 0, 1)
    return (initial - most * saturated) * np.exp(-attack * (1 - saturated))


def test_a_rate_with_a_kink_is_fitted_and_integrated_as_its_closed_form():
    initial = np.array([2.0, 4, 6, 8, 10, 12, 16, 24])
    left = np.random.default_rng(0).normal(prey_left(initial, 1.3, 9), 0.2)
    rate = stt.Likelihood("-min(a*N, c)", "y", state="N", initial="N0", duration=1, level=None)
    fit = rate.find(pd.DataFrame({"N0": initial, "y": left}), None)
    expected = optimize.curve_fit(prey_left, initial, left, [1.3, 9])[0]
    np.testing.assert_allclose(fit.result.estimate, expected, rtol=1e-3)
    points = np.random.default_rng(1).uniform([1, 8], [1.6, 10], (20_000, 2))
    means = fit.best.problem.predict(points[None])[0]
    np.testing.assert_allclose(means, prey_left(initial, *points.T[..., None]), rtol=1e-4)


@pytest.mark.parametrize("beyond", [0.0, 1e-3])
def test_the_information_is_not_differenced_across_a_kink(beyond):
    """The slope rests on the rows below the break, and the level on the others."""
    stock = np.repeat([10.0, 20, 30, 40, 50], 2)
    recruits = np.array([19, 21, 38, 42, 66, 66, 58, 62, 59, 61])
    if beyond:
        stock[4:6] = 30 + beyond
        recruits[4:6] = 60
    table = pd.DataFrame({"S": stock, "y": recruits})
    result = stt.fit(stt.FormulaModel("a*min(S, b)"), table, response="y", error="poisson")
    slope = result.estimate.sel(parameter="a").item()
    expected = slope / np.sqrt(recruits[:4].sum())
    assert result.std_error.sel(parameter="a").item() == pytest.approx(expected, rel=0.05)
