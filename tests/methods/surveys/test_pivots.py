import numpy as np
import pandas as pd
import pytest
from scipy import stats

import stt_core as stt
from stt_methods.surveys.nest.autocorrelation import _Likelihood

SQUARE = stt.FormulaModel("x^2")


def analysed(estimator, table, model=SQUARE, **options):
    # Pivots are for surveys with positions. Fewer than ten units are taken to be independent.
    table = pd.DataFrame(table).assign(at=lambda rows: rows.index * 1.0)
    return stt.analyse(stt.Step(estimator, table), model=model, **options)["result"]


def test_one_level_gives_the_chi_square_and_t_intervals():
    x = np.random.default_rng(1).normal(0, 2, 6)
    estimator = stt.Components("x", distribution=stt.Normal, position="at")
    result = analysed(estimator, {"x": x}, intervals=40_000, methods="quadratic")
    expected = 5 * x.var(ddof=1) / stats.chi2.ppf([0.975, 0.025], 5)
    np.testing.assert_allclose(result.transition_interval[0], expected, rtol=0.04)
    result = analysed(estimator, {"x": x}, stt.FormulaModel("x"), intervals=40_000)
    expected = stats.t.interval(0.95, 5, x.mean(), stats.sem(x))
    np.testing.assert_allclose(result.mean_field_interval, expected, atol=0.05)
    assert "generalised pivots" in stt.summarise(result).methods


def test_a_balanced_design_gives_the_textbook_pivot():
    generator = np.random.default_rng(2)
    x = generator.normal(0, 1, (6, 1, 1)) + generator.normal(0, 0.7, (6, 4, 1))
    x = x + generator.normal(0, 0.5, (6, 4, 2))
    site, plot, _ = np.indices(x.shape).reshape(3, -1)
    plots = x.mean(axis=2)
    sites = x.mean(axis=(1, 2))
    squares = [sites.var() * 6, plots.var(axis=1).sum() * 4, x.var(axis=2).sum() * 2]
    a, b, c = (
        s / generator.chisquare(df, 10**6) for s, df in zip(squares, (5, 18, 24), strict=True)
    )
    expected = np.percentile(a + b * 3 / 4 - c / 2, [2.5, 97.5])
    estimator = stt.Components(
        "x", "site/plot", acts_at="plot", distribution=stt.Normal, position="at"
    )
    table = {"site": site, "plot": plot, "x": x.ravel()}
    result = analysed(estimator, table, intervals=40_000, methods="quadratic")
    np.testing.assert_allclose(result.transition_interval[0], expected, rtol=0.04)


@pytest.mark.slow
def test_covariances_follow_the_inverse_wishart():
    values = np.random.default_rng(3).multivariate_normal([0, 0], [[1, 0.5], [0.5, 2]], 9)
    estimator = stt.Components(["x", "y"], distribution=stt.Normal, position="at")
    table = pd.DataFrame(values, columns=["x", "y"])
    result = analysed(
        estimator, table, stt.FormulaModel("x*y"), intervals=40_000, methods="quadratic"
    )
    draws = stats.invwishart(9, 8 * np.cov(values.T)).rvs(200_000, random_state=0)
    expected = np.percentile(draws[:, 0, 1], [2.5, 97.5])
    np.testing.assert_allclose(
        result.transition_interval[0], expected, atol=0.03 * np.ptp(expected)
    )


def pairs(generator, sites, covariance):
    true = generator.multivariate_normal([0, 0], [[1, covariance], [covariance, 1]], sites)
    values = np.repeat(true, 2, axis=0) + generator.standard_normal((2 * sites, 2))
    return pd.DataFrame(values, columns=["R", "C"]).assign(site=np.repeat(range(sites), 2))


@pytest.mark.parametrize(
    "scale", [lambda x: x, lambda x: np.exp(x / 2)], ids=["signed", "positive"]
)
def test_an_empirical_covariance_is_free_of_sampling_error(scale):
    table = pairs(np.random.default_rng(4), 500, 0.6)
    table[["R", "C"]] = scale(table[["R", "C"]])
    estimator = stt.Components(["R", "C"], "site", acts_at="site", distribution="empirical")
    quadratic, exact = analysed(estimator, table, stt.FormulaModel("R*C")).transition.values
    assert exact == pytest.approx(quadratic, rel=1e-3)
    if table.R.min() > 0:  # No unit has been moved below 0.
        assert np.isfinite(
            analysed(estimator, table, stt.FormulaModel("sqrt(R*C)")).transition
        ).all()


@pytest.mark.parametrize("transform", [None, "log"])
def test_a_correlation_out_of_reach_is_held_at_the_limit(transform):
    generator = np.random.default_rng(5)
    site = np.repeat(range(20), 2)
    level = generator.uniform(1, 9, 20)[site]
    noise = np.tile([-0.4, 0.4], 20)
    table = {"site": site, "R": level + noise, "C": 10 - level + noise}
    options = {"acts_at": "site", "distribution": stt.Lognormal, "transform": transform}
    if transform:
        table["C"] = np.exp(noise) / level
    result = analysed(
        stt.Components(["R", "C"], "site", **options), table, stt.FormulaModel("R*C"), intervals=50
    )
    # On the logs, the joint fit itself keeps the correlation within reach.
    assert ("held at" in result.attrs["warnings"]) == (transform is None)
    var_r, var_c, covariance = result.variation.values[:3]
    a, b = np.sqrt([var_r, var_c]) / result["mean"].values
    limit = np.expm1(-np.sqrt(np.log1p(a**2) * np.log1p(b**2))) * result["mean"].prod()
    np.testing.assert_allclose([covariance, *result.transition.values], float(limit), rtol=1e-5)


def test_the_spatial_likelihood_matches_a_dense_one():
    generator = np.random.default_rng(6)
    places = generator.uniform(0, 10, (60, 1))
    scores = generator.standard_normal(60)
    inverse = np.linalg.inv(0.9 * np.exp(-np.abs(places - places.T) / 0.5) + 0.1 * np.eye(60))
    mean = inverse.sum(axis=0) @ scores / inverse.sum()
    variance = (scores - mean) @ inverse @ (scores - mean) / 59
    deviance = 59 * np.log(variance) - np.linalg.slogdet(inverse)[1] + np.log(inverse.sum())
    profile = _Likelihood.of(places, scores).at(0.5, np.array([0.1]))[:, 0]
    np.testing.assert_allclose(
        profile, [-deviance / 2, variance, variance * 60 / inverse.sum(), mean], rtol=0.01
    )


@pytest.mark.slow
def test_a_loggers_series_gives_its_range_and_a_wider_interval():
    x = np.random.default_rng(7).standard_normal(2000)
    for hour in range(1, 2000):
        x[hour] += 0.9 * x[hour - 1]
    times = pd.date_range("2020-02-10", periods=2000, freq="h").strftime("%m/%d/%Y %H:%M")
    table = pd.DataFrame({"time": times, "x": x})
    components = stt.components(table, "x", position="time")
    assert float(components.correlation_range) == pytest.approx(-1 / np.log(0.9) / 24, rel=0.25)
    shuffled = stt.components(table.sample(frac=1, random_state=0), "x", position="time")
    np.testing.assert_allclose(shuffled.variance, components.variance)
    plain = analysed(stt.SampleMoments("x"), table, intervals=400)
    placed = analysed(stt.SampleMoments("x", position="time"), table, intervals=400)
    assert "position =" in plain.attrs["warnings"]
    np.testing.assert_allclose(placed.transition, plain.transition)
    rho = np.corrcoef(x[1:], x[:-1])[0, 1]
    error = x.var() * np.sqrt(2 / 2000 * (1 + rho**2) / (1 - rho**2))  # For an AR(1) series.
    assert np.ptp(placed.transition_interval.values[0]) == pytest.approx(3.92 * error, rel=0.15)
    with pytest.raises(stt.InputError, match="cannot allow for position"):
        analysed(
            stt.SampleMoments("x", position="time"),
            table,
            intervals=50,
            interval_method="bootstrap",
        )


def test_dates_that_read_two_ways_are_refused():
    table = {"day": [f"0{day}/01/2020" for day in range(1, 10)], "x": np.arange(9.0) ** 2}
    with pytest.raises(stt.InputError, match="day or the month first"):
        stt.components(table, "x", position="day")
