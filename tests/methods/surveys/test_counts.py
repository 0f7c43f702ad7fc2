import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import optimize, stats

import stt_core as stt


def quadrats(seed, sites=5, plots=3, rows=3, size=None):
    generator = np.random.default_rng(seed)
    plot = np.repeat(np.arange(sites * plots), rows)
    logs = (
        generator.normal(0, 0.8, sites)[plot // plots] + generator.normal(0, 0.6, plot.size)[plot]
    )
    area = generator.choice([0.5, 1, 3], plot.size)
    clumping = generator.gamma(size, 1 / size, plot.size) if size else 1
    counts = generator.poisson(2 * area * np.exp(logs) * clumping)
    table = pd.DataFrame({"site": plot // plots, "plot": plot % plots, "area": area, "N": counts})
    return table.sample(frac=0.85, random_state=seed)


def dense_laplace(table, mean, variances, size):
    """The same approximation, with one full matrix over all the effects."""
    plots = pd.get_dummies(10 * table.site + table["plot"])
    effects = [pd.get_dummies(table.site).to_numpy(float), plots.to_numpy(float)]
    design = np.hstack(
        [indicators * np.sqrt(v) for indicators, v in zip(effects, variances, strict=True)]
    )
    counts = table.N.to_numpy()

    def expected(scores):
        return table.area.to_numpy() * np.exp(mean + design @ scores)

    def loss(scores):
        m = expected(scores)
        law = stats.nbinom(size, size / (size + m)) if size else stats.poisson(m)
        return scores @ scores / 2 - law.logpmf(counts).sum()

    mode = optimize.minimize(loss, np.zeros(design.shape[1]), tol=1e-10)
    m = expected(mode.x)
    weights = (counts + size) * size * m / (size + m) ** 2 if size else m
    curvature = np.eye(design.shape[1]) + design.T @ (weights[:, None] * design)
    return -mode.fun - np.linalg.slogdet(curvature)[1] / 2


@pytest.mark.parametrize(("error", "size"), [("poisson", None), ("negbin", 2)])
def test_the_fit_is_the_maximum_of_a_dense_laplace_likelihood(error, size):
    table = quadrats(1, size=size)
    components = stt.components(table, "N", nest="site/plot", error=error, effort="area")
    point = np.array(
        [components["mean"], *components.variance.values, components.get("size", 0)], dtype=float
    )

    def log_likelihood(point):
        return dense_laplace(table, point[0], point[1:3], point[3])

    assert components.level.values.tolist() == ["site", "plot"]
    assert float(components.log_likelihood) == pytest.approx(log_likelihood(point), abs=1e-4)
    for change in np.vstack([np.eye(4), -np.eye(4)]):
        assert log_likelihood(point * (1 + 0.05 * change)) <= components.log_likelihood + 1e-4


@pytest.mark.parametrize(
    ("error", "expected"),
    [
        ("poisson", [1.000802, 1.538131, 0.523302, -1035.1901]),
        ("negbin", [1.030112, 1.404204, 0.584610, -935.9876, 3.274006]),
    ],
)
def test_grouse_ticks_match_glmmtmb(real_data, error, expected):
    table = stt.read_table(real_data / "grouse-ticks.csv")
    components = stt.components(table, "TICKS", nest="LOCATION/BROOD", error=error)
    values = [
        *components.variance.values,
        components["mean"],
        components.log_likelihood,
        components.get("size"),
    ]
    np.testing.assert_allclose(np.array(values[: len(expected)], float), expected, rtol=2e-5)


@pytest.mark.slow
def test_three_levels_and_two_species_are_recovered():
    generator = np.random.default_rng(2)
    plot = np.arange(12_000)
    logs = generator.multivariate_normal([0, 0], [[0.4, 0.2], [0.2, 0.4]], 600)[plot // 20]
    logs += generator.normal(0, 0.3**0.5, (3000, 2))[plot // 4]
    logs += generator.normal(0, 0.2**0.5, (12_000, 2))
    table = pd.DataFrame(generator.poisson(4 * np.exp(logs)), columns=["A", "B"])
    table = table.assign(site=plot // 20, reach=plot // 4, plot=plot)
    components = stt.components(table, ["A", "B"], nest="site/reach/plot", error="poisson")
    np.testing.assert_allclose(components.variance.T, [[0.4, 0.3, 0.2]] * 2, atol=0.07)
    np.testing.assert_allclose(components.covariance[:, 0, 1], [0.2, 0, 0], atol=0.07)
    truth = 16 * np.exp(0.9) * np.expm1(0.2)
    model = stt.FormulaModel("A*B")

    def interval(shape):
        survey = stt.Components(["A", "B"], "site/reach/plot", error="poisson", distribution=shape)
        result = stt.analyse(stt.Step(survey, table), model=model, intervals=200)["result"]
        return result.transition_interval.sel(averager="exact")

    low, high = interval(stt.Lognormal)
    assert low < truth < high < 2 * low
    low, high = interval(None)
    assert low < truth < high


def test_effort_sets_the_units_and_rows_may_be_the_patches():
    table = quadrats(3)
    plain, doubled = (
        stt.components(table, "N", error="poisson", effort=effort) for effort in ("area", "2*area")
    )
    assert plain.level.values.tolist() == ["row"]
    np.testing.assert_allclose(doubled.variance, plain.variance, rtol=1e-4)
    np.testing.assert_allclose(doubled.natural_mean, plain.natural_mean / 2, rtol=1e-4)


def test_a_resample_of_counts_equals_the_table_that_it_stands_for():
    table = quadrats(4, size=2)
    drawn = np.array([2, 0, 1, 1, 3])
    estimator = stt.Components("N", "site/plot", error="negbin", effort="area")
    scaled = estimator.find(table, None).fit.model.fit.scaled
    weighted = scaled.estimates(drawn[None].astype(float))["N"]
    copies = [
        table[table.site == s].assign(site=10 * s + c) for s in range(5) for c in range(drawn[s])
    ]
    expected = estimator.estimate(pd.concat(copies))
    np.testing.assert_allclose(weighted.variance[0, :2], expected.variance, atol=1e-4)
    np.testing.assert_allclose(weighted.log_likelihood[0], expected.log_likelihood)


def test_counts_can_be_handed_on_and_stored(tmp_path):
    inner = stt.Components("N", "site/plot", error="poisson")
    table = quadrats(5)

    class Handing(stt.Estimator):
        def estimate(self, table):
            return inner.estimate(table)

    model = stt.FormulaModel("N/(1 + N)")
    bundled = stt.analyse(stt.Step(inner, table), model=model)
    handed = stt.analyse(stt.Step(Handing(), table), model=model)
    xr.testing.assert_allclose(bundled["result"].drop_dims("candidate"), handed["result"])
    stt.save(bundled, tmp_path)
    assert stt.load(tmp_path / "variation.nc").identical(bundled["variation"])


@pytest.mark.parametrize(
    ("change", "options", "advice"),
    [
        ({"N": 0.5}, {}, "whole number"),
        ({"N": -1}, {}, "cannot be negative"),
        ({"N": 0}, {}, "is 0 in every row"),
        ({"area": 0}, {"effort": "area"}, "effort above 0"),
        ({"site": 1}, {}, "only one site"),
        ({}, {"transform": "sqrt"}, "Leave out its transform"),
        ({}, {"error": None, "effort": "area"}, "goes with counts"),
        ({}, {"error": "poison"}, "Did you mean 'poisson'"),
    ],
)
def test_bad_counts_are_refused_with_the_mend(change, options, advice):
    with pytest.raises(stt.InputError, match=advice):
        stt.components(
            quadrats(6).assign(**change), "N", nest="site/plot", **{"error": "poisson", **options}
        )


def test_clumping_and_undeclared_counts_are_named():
    table = quadrats(7, sites=20, size=1)
    options = {"nest": "site/plot", "effort": "area"}
    assert '"negbin"' in stt.components(table, "N", error="poisson", **options).attrs["warnings"]
    assert not stt.components(table, "N", error="negbin", **options).attrs["warnings"]
    counts = np.random.default_rng(7).negative_binomial(1, 0.5, 400)
    warnings = stt.decompose(stt.FormulaModel("N^2"), stt.Sample({"N": counts})).attrs["warnings"]
    assert f"could be {counts.mean() / counts.var():.0%}" in warnings
    assert "full census" in warnings


@pytest.mark.parametrize(("sites", "is_warned"), [(20, False), (2000, True)])
def test_a_survey_large_enough_to_show_laplaces_bias_says_so(sites, is_warned):
    table = quadrats(0, sites=sites, plots=6, rows=1)
    keys = {"error": "poisson", "effort": "area", "distribution": stt.Lognormal}
    components = stt.components(table, "N", nest="site/plot", **keys)
    assert ("so large" in components.attrs["warnings"]) == is_warned


def test_quadrature_takes_out_most_of_the_bias_that_laplace_has_in_sparse_counts():
    generator = np.random.default_rng(0)
    site = np.arange(48_000) // 12
    logs = generator.normal(-2.1, 0.7, 4000)[site] + generator.normal(0, 0.7, len(site))
    table = {"site": site, "plot": np.arange(len(site)), "N": generator.poisson(np.exp(logs))}
    components = stt.components(table, "N", nest="site/plot", error="poisson")
    corrected = np.log1p(components.corrected_variance.sum() / components.corrected_mean**2)
    assert abs(corrected - 0.98) < abs(components.variance.sum() - 0.98) / 2
    assert "counts so sparse" in components.attrs["warnings"]
