"""Fits that once went wrong in silence, and estimates by site that feed an average."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import stt_core as stt


def test_a_profile_follows_the_limit_where_a_probability_is_one():
    table = {"N": [1, 1, 2, 4, 8, 16, 32] * 2, "y": [1, 1, 2, 4, 5, 7, 9, 1, 1, 2, 3, 6, 8, 8]}
    result = stt.fit("a*N/(1 + a*h*N)", table, response="y", error="binomial", trials="N")
    a, h = np.meshgrid(np.linspace(0.5, 1.5, 801), np.linspace(0.01, 0.2, 801))
    chance = a[..., None] / (1 + (a * h)[..., None] * table["N"])
    logs = np.nan_to_num(stats.binom.logpmf(table["y"], table["N"], chance).sum(axis=-1), nan=-1e9)
    inside = logs > logs.max() - 1.9207
    expected = [[grid[inside].min(), grid[inside].max()] for grid in (a, h)]
    np.testing.assert_allclose(result.estimate_interval, expected, rtol=0.01)


def test_a_search_among_many_parameters_finds_the_optimum_or_says_that_it_may_not_have():
    x = np.arange(1.0, 121)
    true = 50 * np.exp(-(((x - 55) / 11) ** 2)) + 35 * np.exp(-(((x - 75) / 9) ** 2))
    table = {"x": x, "y": np.random.default_rng(0).normal(true, 1)}
    result = stt.fit(
        "a*exp(-((x - m)/s)^2) + b*exp(-((x - n)/r)^2)", table, response="y", level=None
    )
    assert result.residual_sd < 1.1 or "may have missed" in result.attrs["warnings"]


@pytest.fixture
def trials():
    generator = np.random.default_rng(0)
    site = np.arange(144) // 12
    N = np.resize([2, 4, 8, 16, 32, 64], 144)
    rates = generator.lognormal(-1, 0.5, 12)
    y = rates[site] * N / (1 + 0.1 * N) * generator.lognormal(0, 0.2, 144)
    return pd.DataFrame({"site": site, "N": N, "dose": [f"d{prey}" for prey in N], "y": y})


def test_residuals_that_cluster_name_the_units_and_those_end_the_warning(trials):
    def warnings(**keys):
        step = stt.Step(stt.Likelihood("a*N/(1 + b*N)", "y", error="gamma"), trials, **keys)
        results = stt.analyse(step, variation=stt.Gamma("N", 15, cv=0.5), intervals=200)
        return results["result"].attrs["warnings"]

    assert 'units = "site"' in warnings()
    assert "cluster" not in warnings(units="site")


def test_estimates_by_site_go_into_an_average_with_their_errors(trials, cli, study, tmp_path):
    trials.to_csv(tmp_path / "trials.csv", index=False)
    words = ["--formula=a*N/(1 + b*N)", "--response=y", "--error=gamma", "--by=site"]
    assert cli("fit", tmp_path / "trials.csv", *words, "--out", tmp_path / "fits.csv").status == 0
    variation = study(
        """
        model.formula = "a^2"
        data.fits = { file = "fits.csv", where.parameter = "a" }
        variation = { columns.a = "estimate", se.a = "std_error", transform = "log" }
        """
    )["variation"]
    fits = stt.fit("a*N/(1 + b*N)", trials, response="y", error="gamma", by="site").sel(
        parameter="a"
    )
    noise = ((fits.std_error / fits.estimate) ** 2).mean()
    assert variation.variance.item() == pytest.approx(
        float(np.log(fits.estimate).var(ddof=1) - noise), rel=0.1
    )


def test_intervals_say_that_candidates_were_ranked_before_simex(trials):
    def warnings(models):
        fit = stt.Simex(
            stt.Likelihood(models, "y", error="gamma"), "N", variance=0.05, simulations=5
        )
        step = stt.Step(fit, trials, units="site")
        results = stt.analyse(step, variation=stt.Gamma("N", 15, cv=0.5), intervals=20)
        return results["result"].attrs["warnings"]

    assert "ranked before SIMEX" in warnings({"curve": "a*N/(1 + b*N)", "line": "a*N"})
    assert "ranked before SIMEX" not in warnings("a*N/(1 + b*N)")
