"""A survey's components, against closed forms, plain likelihoods and known populations."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import linalg, optimize, signal, stats

import stt_core as stt

NODES, NODE_WEIGHTS = np.polynomial.hermite_e.hermegauss(80)
NODE_WEIGHTS = NODE_WEIGHTS / NODE_WEIGHTS.sum()


@pytest.mark.verifies("components", "natural_covariance")
def test_the_natural_covariance_is_that_of_the_true_site_means():
    generator = np.random.default_rng(0)
    among = [[0.16, -0.09], [-0.09, 0.25]]
    within = [[0.2, 0.15], [0.15, 0.3]]
    site_logs = generator.multivariate_normal([1.0, 0.3], among, 20_000)
    logs = np.repeat(site_logs, 3, axis=0) + generator.multivariate_normal([0, 0], within, 60_000)
    table = pd.DataFrame(np.exp(logs), columns=["x", "y"])
    table["site"] = np.repeat(range(20_000), 3)
    result = stt.components(table, ["x", "y"], nest="site", transform="log")

    true_means = np.exp(site_logs + np.diag(within) / 2)
    assert_allclose(result.natural_covariance.sel(level="site"), np.cov(true_means.T), rtol=0.05)


@pytest.mark.verifies("components", "natural_covariance")
def test_the_natural_covariance_of_logs_follows_from_the_mean_products():
    """With balanced data, each level's covariance of the logs comes from ANOVA."""
    generator = np.random.default_rng(0)
    site_logs = generator.multivariate_normal([1.0, 0.3], [[0.5, 0.3], [0.3, 0.6]], (30, 1))
    logs = site_logs + generator.multivariate_normal([0, 0], [[0.2, -0.1], [-0.1, 0.3]], (30, 4))
    table = pd.DataFrame(np.exp(logs).reshape(-1, 2), columns=["x", "y"])
    table["site"] = np.repeat(range(30), 4)
    result = stt.components(table, ["x", "y"], nest="site", transform="log")

    within = np.mean([np.cov(site.T) for site in logs], axis=0)
    among = np.cov(logs.mean(axis=1).T) - within / 4
    means = np.exp(logs.mean(axis=(0, 1)) + np.diag(among + within) / 2)
    of_sites = np.outer(means, means) * np.expm1(among)
    of_rows = np.outer(means, means) * np.expm1(among + within)
    assert_allclose(result.natural_covariance, [of_sites, of_rows - of_sites], rtol=1e-5)


@pytest.mark.slow
@pytest.mark.verifies("components", "correlation_range", "nugget", "effective_units")
@pytest.mark.parametrize(("true_range", "true_nugget"), [(4.0, 0.1), (8.0, 0.4)])
def test_a_long_transect_gives_back_its_correlation(true_range, true_nugget):
    """The tolerances are about three standard errors for 8,000 points."""
    count = 8000
    generator = np.random.default_rng(0)
    neighbours = np.exp(-1 / true_range)
    shocks = generator.normal(0, np.sqrt(1 - neighbours**2), count)
    smooth = signal.lfilter([1], [1, -neighbours], shocks)
    noise = generator.normal(size=count)
    depth = 10 + np.sqrt(1 - true_nugget) * smooth + np.sqrt(true_nugget) * noise
    table = {"metres": 2.5 * np.arange(count), "depth": depth}
    result = stt.components(table, "depth", position="metres")

    correlations = (1 - true_nugget) * neighbours ** np.arange(count)
    correlations[0] = 1
    # The best estimate of the mean has the variance of this many independent points.
    worth = linalg.solve_toeplitz(correlations, np.ones(count)).sum()
    assert result.correlation_range.item() == pytest.approx(2.5 * true_range, rel=0.2)
    assert result.nugget.item() == pytest.approx(true_nugget, abs=0.05)
    assert result.effective_units.item() == pytest.approx(worth, rel=0.2)


def zoned_survey(sites):
    """Three in five sites are on the plain, and the rest on the reef, which varies far more."""
    generator = np.random.default_rng(0)
    site = np.repeat(range(sites), 4)
    is_reef = site >= 0.6 * sites
    deviations = generator.normal(size=sites)[site] + 0.4 * generator.normal(size=4 * sites)
    density = np.where(is_reef, 40 + 5 * deviations, 10 + 0.5 * deviations)
    return pd.DataFrame({"site": site, "zone": np.where(is_reef, "reef", "plain"), "N": density})


@pytest.fixture
def zones():
    return zoned_survey(20)


def by_zone(table):
    return stt.components(table, "N", nest="site", strata="zone", areas={"reef": 2, "plain": 6})


@pytest.mark.verifies("components", "stratum_mean", "area_share")
def test_each_stratum_has_its_own_mean_and_its_share_of_the_area(zones):
    result = by_zone(zones).sel(stratum=["plain", "reef"])
    assert_allclose(result.area_share, [0.75, 0.25])
    assert_allclose(result.stratum_mean, zones.groupby("zone").N.mean(), rtol=1e-5)


@pytest.mark.verifies("components", "stratum_variance")
@pytest.mark.parametrize("sites", [20, 2000])
@pytest.mark.parametrize("level", ["site", "residual"])
def test_each_stratum_has_the_anova_of_its_own_sites(sites, level):
    table = zoned_survey(sites)
    result = by_zone(table)
    for zone, rows in table.groupby("zone"):
        within = rows.groupby("site").N.var().mean()
        among = rows.groupby("site").N.mean().var() - within / 4
        expected = {"site": among, "residual": within}[level]
        assert_allclose(result.stratum_variance.sel(stratum=zone, level=level), expected, rtol=1e-3)


def test_strata_whose_sites_are_alike_leave_another_its_variance():
    generator = np.random.default_rng(0)
    site = np.repeat(range(40), 4)
    noise = generator.normal(size=(40, 4))
    noise -= noise.mean(axis=1, keepdims=True)
    effects = np.where(site < 10, 5 * generator.normal(size=40)[site], 0)
    table = pd.DataFrame({"site": site, "zone": site // 10, "N": 50 + effects + noise.ravel()})
    result = stt.components(table, "N", nest="site", strata="zone")

    sites = table[table.zone == 0].groupby("site").N
    among = sites.mean().var() - sites.var().mean() / 4
    found = result.stratum_variance.sel(level="site")
    residuals = result.stratum_variance.sel(level="residual")
    assert_allclose(found[0], among, rtol=1e-3)
    assert (found[1:] < 1e-3 * residuals[1:]).all()


def test_a_stratum_with_one_site_takes_the_variance_of_the_other(zones):
    result = by_zone(zones[zones.site <= 12])
    among = result.stratum_variance.sel(level="site")
    assert_allclose(among.sel(stratum="reef"), among.sel(stratum="plain"), rtol=1e-3)
    assert "likelihood was penalised" in stt.summarise(result).methods


def laplace_fit(totals, quadrats, log_mean, sd):
    """Give Laplace's log-likelihood of sites' Poisson totals, and their expected ones."""
    logs = np.log((totals + 0.5) / quadrats)
    for _ in range(30):
        expected = quadrats * np.exp(logs)
        logs += (totals - expected - (logs - log_mean) / sd**2) / (expected + 1 / sd**2)
    at_modes = stats.poisson.logpmf(totals, expected) - (logs - log_mean) ** 2 / (2 * sd**2)
    return np.sum(at_modes - np.log1p(sd**2 * expected) / 2), expected


@pytest.mark.verifies("components", "stratum_variance")
def test_the_strata_of_counts_maximise_the_penalised_likelihood():
    is_reef = np.arange(20) >= 12
    logs = 2 + np.where(is_reef, 1.5, 0.25) * np.random.default_rng(0).normal(size=20)
    table, totals = counted_survey(np.exp(logs), quadrats=4)
    table["zone"] = np.repeat(np.where(is_reef, "reef", "plain"), 4)
    result = stt.components(
        table, "N", nest="site", strata="zone", error="poisson", distribution=stt.Lognormal
    )

    def penalised_loss(point):
        log_means, log_sds = point.reshape(2, 2)
        plain = laplace_fit(totals[~is_reef], 4, log_means[0], np.exp(log_sds[0]))[0]
        reef = laplace_fit(totals[is_reef], 4, log_means[1], np.exp(log_sds[1]))[0]
        return -plain - reef - stats.norm.logpdf(log_sds - log_sds.mean(), scale=2).sum()

    log_means, log_sds = optimize.minimize(penalised_loss, [2, 2, 0, 0]).x.reshape(2, 2)
    expected = stats.lognorm(np.exp(log_sds), scale=np.exp(log_means)).var()
    found = result.stratum_variance.sel(level="site", stratum=["plain", "reef"])
    assert_allclose(found, expected, rtol=1e-3)
    assert "likelihood was penalised" in stt.summarise(result).methods


@pytest.mark.verifies("components", "unit_mean", "weight")
def test_each_site_has_its_own_mean_and_its_share_of_its_stratums_area(zones):
    result = stt.components(
        zones,
        "N",
        nest="site",
        strata="zone",
        areas={"reef": 2, "plain": 6},
        distribution="empirical",
    )

    site_means = zones.groupby("site").N.mean().to_numpy()
    shares = np.repeat([0.75 / 12, 0.25 / 8], [12, 8])
    order = np.argsort(result.unit_mean.values)
    assert_allclose(result.unit_mean[order], np.sort(site_means))
    assert_allclose(result.weight[order], shares[np.argsort(site_means)])


@pytest.mark.verifies("components", "coefficient")
def test_adjustments_that_are_balanced_within_sites_are_those_of_least_squares(zones):
    table = zones.assign(gear=np.tile(["net", "net", "trap", "trap"], 20))
    table["hour"] = np.tile([6.0, 9.0, 7.0, 14.0], 20)
    is_trap = table.gear == "trap"
    table["N"] += 3 * is_trap - 0.5 * table.hour
    result = stt.components(table, "N", nest="site", adjust=["gear", "hour"])

    design = np.column_stack([np.ones(80), is_trap, table.hour])
    slopes = np.linalg.lstsq(design, table.N)[0][1:]
    assert_allclose(result.coefficient, slopes, rtol=1e-5)


def shape_p_value(values):
    result = stt.components({"N": values}, "N", transform="log", distribution=stt.Lognormal)
    return result.distribution_p_value.item()


@pytest.mark.verifies("components", "distribution_p_value")
def test_the_shapes_p_value_is_uniform_if_the_shape_is_right_and_small_if_not():
    generator = np.random.default_rng(0)
    p_values = [shape_p_value(generator.lognormal(1, 0.5, 40)) for _ in range(100)]
    assert stats.kstest(p_values, "uniform").pvalue > 0.01

    two_kinds = np.repeat([1.0, 9.0], 20) * generator.lognormal(0, 0.1, 40)
    wrong = stt.components({"N": two_kinds}, "N", transform="log", distribution=stt.Lognormal)
    assert wrong.distribution_p_value.item() <= 0.01


def counted_survey(densities, quadrats):
    """Give a table of Poisson counts, and each site's total."""
    counts = np.random.default_rng(1).poisson(densities[:, None], (len(densities), quadrats))
    table = {"site": np.repeat(range(len(densities)), quadrats), "N": counts.ravel()}
    return table, counts.sum(axis=1)


@pytest.mark.verifies(
    "components", "mixture_density", "mixture_weight", "mixture_mean", "mixture_variance"
)
def test_the_mixture_is_the_one_that_plain_em_finds():
    table, totals = counted_survey(np.repeat([0.5, 4.0, 12.0], [30, 20, 10]), quadrats=5)
    result = stt.components(table, "N", nest="site", error="poisson")

    grid = np.linspace(0, 16, 321)
    likelihoods = stats.poisson.pmf(totals[:, None], 5 * grid)
    weights = np.full(len(grid), 1 / len(grid))
    for _ in range(5000):
        weights *= np.mean(likelihoods / (likelihoods @ weights)[:, None], axis=0)
    mean = weights @ grid
    assert result.mixture_mean.item() == pytest.approx(mean, rel=0.01)
    assert result.mixture_variance.item() == pytest.approx(weights @ (grid - mean) ** 2, rel=0.03)
    # The mean distance that the patches' densities must move, to turn one mixture into the other.
    distance = stats.wasserstein_distance(
        result.mixture_density, grid, result.mixture_weight, weights
    )
    assert distance < 0.03 * mean
    assert result.mixture_weight.sum().item() == pytest.approx(1)


ADJUSTMENT_IS_APPROXIMATE = pytest.mark.xfail(
    reason="The adjustment takes the information about the mean from Laplace's approximation. "
    "With 15 sparse sites, the variance is 4% below that of the exact adjustment.",
    raises=AssertionError,
    strict=True,
)


@pytest.mark.verifies("components", "corrected_mean", "corrected_variance")
@pytest.mark.parametrize("sites", [pytest.param(15, marks=ADJUSTMENT_IS_APPROXIMATE), 60, 1000])
def test_the_corrected_moments_maximise_the_adjusted_profile_likelihood(sites):
    """The uncorrected variance is at least 4% too low at each of these sizes."""
    densities = np.random.default_rng(0).lognormal(0, 0.8, sites)
    table, totals = counted_survey(densities, quadrats=2)
    result = stt.components(table, "N", nest="site", error="poisson", distribution=stt.Lognormal)

    def loss(log_mean, sd):
        expected = 2 * np.exp(log_mean + sd * NODES)
        return -np.log(stats.poisson.pmf(totals[:, None], expected) @ NODE_WEIGHTS).sum()

    def best_log_mean(sd):
        return optimize.minimize_scalar(loss, (-1, 1), args=(sd,)).x

    def adjusted_loss(sd):
        """Cox and Reid add half the log of the information about the mean."""
        below, centre, above = (loss(best_log_mean(sd) + step, sd) for step in (-1e-3, 0, 1e-3))
        return centre + np.log((below - 2 * centre + above) / 1e-6) / 2

    sd = optimize.minimize_scalar(adjusted_loss, bounds=(0.1, 2)).x
    patches = stats.lognorm(sd, scale=np.exp(best_log_mean(sd)))
    assert result.corrected_mean.item() == pytest.approx(patches.mean(), rel=0.01)
    assert result.corrected_variance.item() == pytest.approx(patches.var(), rel=0.02)


def test_the_result_says_that_the_adjustment_is_approximate():
    table, _ = counted_survey(np.random.default_rng(0).lognormal(0, 0.8, 15), quadrats=2)
    result = stt.components(table, "N", nest="site", error="poisson", distribution=stt.Lognormal)
    assert "lowers the variance in small surveys" in stt.summarise(result).methods


@pytest.mark.parametrize("seed", [29, 71])
def test_a_quiet_stratum_does_not_stall_the_search_for_anothers_variance(seed):
    """In these surveys, a search from the penalised estimate stops at a variance near 0."""
    generator = np.random.default_rng(seed)
    site = np.repeat(range(6), 5)
    zone = site // 2
    deviations = generator.normal(size=6)[site] + generator.normal(size=30)
    values = 200 + np.array([1, 4, 12])[zone] * deviations
    table = pd.DataFrame({"site": site, "zone": zone, "N": values})
    result = stt.components(table, "N", nest="site", strata="zone")

    sites = table[table.zone == 2].groupby("site").N
    among = sites.mean().var() - sites.var().mean() / 5
    assert_allclose(result.stratum_variance.sel(level="site")[2], among, rtol=1e-3)
