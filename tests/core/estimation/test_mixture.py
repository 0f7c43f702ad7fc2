"""Counts whose densities are not lognormal."""

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats

import stt_core as stt
from stt_core.estimation.components.mixture import mixing_weights

CURVE = stt.FormulaModel("N/(1 + 0.2*N)")


@pytest.fixture
def two_kinds():
    """Two sites in five are empty, and the rest have a density of 6."""
    site = np.arange(1200) // 4
    counts = np.random.default_rng(0).poisson(6 * (site % 5 > 1), (2, 1200))
    return pd.DataFrame({"site": site, "N": counts[0], "P": counts[1], "year": np.arange(1200) % 2})


def analysed(table, values="N", model=CURVE, **keys):
    step = stt.Step(stt.Components(values, "site", error="poisson", **keys), table)
    return stt.analyse(step, model=model, intervals=200)["result"].sel(averager="exact")


def test_em_reaches_the_maximum_that_a_general_optimiser_does():
    likelihoods = stats.poisson.pmf(np.arange(12)[:, None], np.linspace(0, 9, 8))
    repeats = np.array([30, 4, 3, 6, 9, 9, 7, 5, 3, 2, 1, 1.0])

    def loss(weights):
        return -repeats @ np.log(likelihoods @ weights / weights.sum())

    best = optimize.minimize(loss, np.ones(8), bounds=[(1e-12, None)] * 8).fun
    assert loss(mixing_weights(likelihoods, repeats[None])[0]) < best + 2e-3 * repeats.sum()


def test_the_mixture_takes_over_from_a_lognormal_that_fails_and_says_so(two_kinds):
    found, asked = analysed(two_kinds), analysed(two_kinds, distribution="empirical")
    assert found.transition == pytest.approx(0.6 * 6 / 2.2 - 3.6 / 1.72, rel=0.03)
    assert found.transition == asked.transition
    assert "nonparametric mixture is used" in found.attrs["warnings"]
    assert "distribution" not in asked.attrs["warnings"]


@pytest.mark.parametrize("keys", [{"distribution": stt.Lognormal}, {"occasion": "year"}])
def test_a_lognormal_that_stays_is_warned_of(two_kinds, keys):
    warnings = analysed(two_kinds, **keys).attrs["warnings"]
    assert "does not describe them" in warnings
    assert 'distribution = "empirical"' in warnings


def test_two_counts_have_a_joint_mixture(two_kinds):
    found = analysed(two_kinds, ["N", "P"], stt.FormulaModel("N*P"))
    assert found.transition == pytest.approx(0.6 * 0.4 * 36, rel=0.05)


def test_a_real_survey_keeps_its_own_mean(real_data):
    where = {"year": 2016, "species": "LEMA"}
    table = stt.read_table(real_data / "caracoles-abundances.csv", where=where)
    step = stt.Step(stt.Components({"N": "individuals"}, "plot/subplot", error="poisson"), table)
    found = stt.analyse(step, model=stt.FormulaModel("N/(1 + 0.1*N)"))["result"]
    assert found["mean"].item() == pytest.approx(10.66, abs=0.05)
    assert found.transition.sel(averager="exact") == pytest.approx(-1.97, abs=0.02)
