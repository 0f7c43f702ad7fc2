"""Amounts with exact zeros."""

import numpy as np
import pandas as pd
import pytest
from scipy import integrate, stats

import stt_core as stt
from stt_methods.surveys.mixed.families import Dispersion, Tweedie

CURVE = stt.FormulaModel("N/(1 + N/10)")


def amounts(generator, mean, dispersion, power):
    """A Poisson number of gamma clumps."""
    clumps = generator.poisson(mean ** (2 - power) / (dispersion * (2 - power)))
    return generator.gamma(
        clumps * (2 - power) / (power - 1), dispersion * (power - 1) * mean ** (power - 1)
    )


def surveyed(densities, rows=4, seed=0):
    generator = np.random.default_rng(seed)
    site = np.repeat(range(len(densities)), rows)
    area = generator.choice([0.5, 1, 2], len(site))
    values = amounts(generator, densities[site] * area, 3, 1.5)
    return pd.DataFrame({"site": site, "area": area, "N": values, "year": np.arange(len(site)) % 4})


@pytest.mark.parametrize(("dispersion", "power"), [(0.5, 1.2), (3, 1.5), (1, 1.6)])
def test_the_density_is_that_of_a_poisson_sum_of_gammas(dispersion, power):
    mean = 4.0
    given = Dispersion(np.array([[dispersion]]), np.array([[power]]))

    def density(amount):
        family = Tweedie(np.array([amount]), np.array([2.0]), np.array([0]))
        return np.exp(family.expand(np.log([[2.0]]), given).value + family.constant(given)).item()

    rate = mean ** (2 - power) / (dispersion * (2 - power))
    clumps = np.arange(1, 300)
    sums = stats.gamma(
        clumps * (2 - power) / (power - 1), scale=dispersion * (power - 1) * mean ** (power - 1)
    )
    for amount in (0.1, 3.0, 20.0):
        assert density(amount) == pytest.approx(stats.poisson.pmf(clumps, rate) @ sums.pdf(amount))
    assert density(0.0) + integrate.quad(density, 0, 200)[0] == pytest.approx(1, abs=1e-4)


def test_cod_is_fitted_as_by_glmmtmb(real_data):
    cod = stt.read_table(real_data / "regions.csv", where={"region": "cod"})
    components = stt.components(cod, "value", nest="patch", error="tweedie")
    names = ("mean", "variance", "dispersion", "power", "log_likelihood")
    expected = [3.041194, 1.949069, 15.35013, 1.622480, -6378.2981]
    np.testing.assert_allclose([components[name].item() for name in names], expected, rtol=1e-4)
    assert components.mixture_mean == pytest.approx(38.325, rel=0.02)


def test_the_parameters_are_recovered_in_any_units():
    logs = np.random.default_rng(1).normal(2, 0.8, 400)
    table = surveyed(np.exp(logs))
    keys = {"nest": "site", "error": "tweedie", "effort": "area"}
    grams, tonnes = (stt.components(table.assign(N=table.N * k), "N", **keys) for k in (1, 1e-6))
    estimates = [grams[name].item() for name in ("mean", "variance", "dispersion", "power")]
    np.testing.assert_allclose(estimates, [logs.mean(), logs.var(ddof=1), 3, 1.5], rtol=0.12)
    assert tonnes.power == pytest.approx(grams.power.item(), rel=1e-4)
    assert tonnes.mixture_variance * 1e12 == pytest.approx(grams.mixture_variance.item(), rel=1e-3)


@pytest.mark.parametrize("keys", [{}, {"occasion": "year"}, {"distribution": "empirical"}])
def test_bare_sites_need_no_shape(keys):
    densities = np.resize([0, 8.0, 8, 25], 200)
    survey = stt.Components("N", "site", error="tweedie", effort="area", **keys)
    results = stt.analyse(stt.Step(survey, surveyed(densities, 12)), model=CURVE, methods="exact")
    truth = np.mean(densities / (1 + densities / 10)) - 1 / (1 / densities.mean() + 0.1)
    assert results["result"].transition.item() == pytest.approx(truth, rel=0.1)


def test_a_plan_simulates_amounts():
    table = surveyed(np.random.default_rng(2).lognormal(2, 0.8, 30))
    finding = stt.Components("N", "site", error="tweedie", distribution=stt.Gamma).find(table, None)
    layout = pd.DataFrame({"site": np.arange(60_000) // 2, "N": 1.0})
    new = finding.simulate(layout, np.random.default_rng(3))
    true = new.true["N"]
    fit = finding.result
    assert true.mean() == pytest.approx(fit.corrected_mean.item(), rel=0.03)
    expected = fit.dispersion.item() * np.mean(true ** fit.power.item())
    assert np.var(new.observed["N"] - true) == pytest.approx(expected, rel=0.1)


def test_a_negative_amount_is_refused():
    with pytest.raises(stt.InputError, match="row 1: an amount cannot be negative"):
        stt.components({"N": [0, -1.5, 2, 3], "s": [1, 1, 2, 2]}, "N", nest="s", error="tweedie")
