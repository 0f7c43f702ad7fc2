"""Every pair of a community, against closed forms and separate runs."""

import numpy as np
import pytest

import stt_core as stt
from stt_core import plot

LAM, A = (
    np.array([4, 3, 5, 0.5]),
    np.array([[1, 0.5, 2, 1], [0.6, 1, 1, 1], [2, 3, 1, 1], [1, 1, 1, 1]]),
)


def community(formula="lam[i]*N[i]/(1 + sum(j, a[i,j]*N[j]))", labels="ABCD", time="discrete"):
    return stt.FormulaModel(
        {"N[i]": {"total": formula}}, index={"i": list(labels), "j": "i"}, time=time
    )


def closed_form(lam, a):
    residents = (lam - 1).clip(0) / np.diagonal(a, 0, -2, -1)
    rates = np.log(lam[..., None] / (1 + a * residents[..., None, :]))
    return np.where(np.eye(4), np.nan, rates)


def test_rates_and_outcomes(tmp_path):
    found = stt.coexist(community(), parameters={"lam": LAM, "a": A}, species="i", pairs=True)
    np.testing.assert_allclose(found.log_growth_rate, closed_form(LAM, A), atol=1e-8)
    assert list(found.pair_outcome[0]) == ["", "coexistence", "priority effect", "A wins"]
    stt.save(found, tmp_path)
    assert "Of 6 pairs" in stt.summarise(stt.load(tmp_path)).finding
    assert plot.pairs(found).axes


def test_probabilities_come_from_a_posterior_with_stans_names():
    generator = np.random.default_rng(0)
    lam, a = (one * generator.lognormal(0, 0.2, (300, *one.shape)) for one in (LAM, A))
    a[:30, 1, 1] = 0  # B then has no limit, and no one can invade it.
    draws = {f"lam[{i + 1}]": lam[:, i] for i in range(4)}
    draws |= {f"a.{i + 1}.{j + 1}": a[:, i, j] for i in range(4) for j in range(4)}
    found = stt.coexist(community(), draws=draws, species="i", pairs=True)
    with np.errstate(all="ignore"):
        rates = closed_form(lam, a)
    rates[:30, :, 1] = -np.inf
    ends = np.quantile(rates[:, 0, 2:], [0.025, 0.975], axis=0).T
    np.testing.assert_allclose(found.log_growth_rate_interval[0, 2:], ends, atol=1e-7)
    expected = np.mean((rates[:, 0, 1] > 0) & (rates[:, 1, 0] > 0))
    assert found.coexistence_probability[0, 1] == pytest.approx(expected)
    assert found.outcome_probability[0, 2].sum() == pytest.approx(1)
    found = stt.coexist(community(), parameters={"lam": LAM, "a": a[0]}, species="i", pairs=True)
    assert "B grows without limit" in found.attrs["warnings"]


@pytest.mark.parametrize(
    ("formula", "time", "varies"),
    [
        ("N[i]*exp(r[i] - sum(j, a[i,j]*N[j]))", "discrete", False),  # C cycles.
        ("N[i]*exp(r[i] + v - sum(j, a[i,j]*N[j]))", "discrete", True),
        ("N[i]*(r[i] - sum(j, a[i,j]*N[j]))", "continuous", False),
    ],
)
def test_a_pair_is_the_community_of_those_two(formula, time, varies):
    r, keys = np.array([0.5, 1, 2.3]), {"species": "i"}
    keys |= {"variation": stt.Normal("v", 0, variance=0.04), "over": "years"} if varies else {}
    model = community(formula, "ABC", time)
    found = stt.coexist(model, parameters={"r": r, "a": A[:3, :3]}, pairs=True, **keys)
    two = stt.coexist(
        community(formula, "AC", time), parameters={"r": r[::2], "a": A[::2, ::2]}, **keys
    )
    rates = found.log_growth_rate.values
    np.testing.assert_allclose([rates[0, 2], rates[2, 0]], two.log_growth_rate, atol=1e-7)
