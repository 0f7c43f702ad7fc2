"""The limit in which an invader is rare, and whether the residents are stationary."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import stt_core as stt
from stt_core import plot

NORMAL = stats.norm.ppf((np.arange(400_000) + 0.5) / 400_000)


def model_of(time="discrete", derived=None, **states):
    formulas = {name: {"total": formula} for name, formula in states.items()}
    return stt.FormulaModel(formulas, time=time, derived=derived or {})


@pytest.mark.parametrize("variance", [2, 50, 200, 1000])
@pytest.mark.parametrize("space", ["0.8*(N1 + N2)", "0.8"])
def test_a_lottery_is_right_however_wild_its_years(variance, space):
    derived = {"C": f"(exp(b)*N1 + N2)/({space})"}
    model = model_of(N1="N1*(0.2 + exp(b)/C)", N2="N2*(0.2 + 1/C)", derived=derived)
    found = stt.coexist(model, stt.Normal("b", -0.8, variance=variance), over="years")
    b = -0.8 + variance**0.5 * NORMAL
    expected = np.log(0.2 + 0.8 * np.exp([b, -b])).mean(axis=1)
    assert (abs(found.log_growth_rate - expected) < 4 * found.log_growth_rate_error).all()
    assert (found.log_growth_rate_error < 1e-3 * abs(expected)).all()
    assert found.stationary.all()
    assert found.years.max() <= 120
    assert not found.attrs["warnings"]


@pytest.mark.parametrize("time", ["discrete", "continuous"])
@pytest.mark.parametrize("pairs", [False, True])
@pytest.mark.parametrize("is_derived", [False, True])
def test_a_difference_that_would_round_to_zero_is_linearised(time, pairs, is_derived):
    """With A at 1e4, a rare P gives rise to 0.5 + 1e4*3e-4 of itself."""
    attack, loss = "(1 - exp(-3e-4*P))", " - {}" * (time == "continuous")
    model = model_of(
        time,
        {"found": attack} if is_derived else {},
        A="2*A/(1 + 1e-4*A)" + loss.format("A"),
        P=f"0.5*P + A*{'found' if is_derived else attack}" + loss.format("P"),
    )
    rates = stt.coexist(model, initial={"P": 1e-3}, pairs=pairs).log_growth_rate
    rate = rates.sel(invader="P", **{"resident": "A"} if pairs else {})
    assert rate == pytest.approx(np.log(3.5) if time == "discrete" else 2.5, rel=1e-7)


def test_python_code_that_would_round_to_zero_keeps_its_digits():
    functions = {
        "A": {"total": lambda A: 2 * A / (1 + A)},
        "P": {"total": lambda A, P: 0.5 * P + A * (1 - np.exp(-3 * P))},
    }
    found = stt.coexist(stt.FunctionModel(functions, time="discrete"))
    assert "limit" not in found.attrs["warnings"]
    assert found.log_growth_rate.sel(invader="P") == pytest.approx(np.log(3.5), rel=1e-5)


def test_growth_with_no_limit_is_reported():
    model = model_of(A="2*A^0.8/(1 + B)", B="3*B/(1 + A + B)")
    found = stt.coexist(model)
    assert found.invades.sel(invader="A")
    assert "The growth of A has no limit" in found.attrs["warnings"]
    assert "of B has no limit" not in found.attrs["warnings"]


@pytest.mark.parametrize("sd", [0, 0.3])
def test_a_resident_that_dwindles_is_not_stationary(sd):
    model = model_of(A="0.97*A*exp(e)/(1 + 0.01*(A + B))", B="2*B/(1 + 0.01*(A + B))")
    keys = {"variation": stt.Normal("e", 0, sd=sd), "over": "years"}
    found = stt.coexist(model, burn_in=100, years=1000, **keys if sd else {"parameters": {"e": 0}})
    assert found.stationary.values.tolist() == [True, False]
    assert "While B invaded, A was not stationary" in found.attrs["warnings"]
    assert found.log_growth_rate[0] == pytest.approx(np.log(0.97 / 2), abs=1e-3 if sd else 1e-12)
    assert (found.log_growth_rate_error > 0).values.tolist() == [bool(sd)] * 2
    table = stt.summarise(found).tables["Invaders"]
    assert (table.burn_in.tolist(), table.measured_years.tolist()) == ([100] * 2, [1000] * 2)


@pytest.mark.parametrize("seed", range(6))
def test_residents_that_only_fluctuate_are_stationary(seed):
    model = model_of(A="A*exp(1.5 + e - A - 0.5*B)", B="B*exp(2.9 - e - B - 0.5*A)")
    keys = {"burn_in": 50, "years": 30} if seed % 2 else {}
    found = stt.coexist(model, stt.Normal("e", 0, sd=0.5), over="years", seed=seed, **keys)
    assert found.stationary.all()


def test_a_year_of_total_failure_makes_the_rate_minus_infinity():
    """Cohen's bet-hedging: seeds that all germinate are lost in the first year with no yield."""
    model, yields = model_of(N="N*(0.9*(1 - g) + g*Y)"), np.array([0, 5, 6, 7, 8.0])
    keys = {"over": "years", "sweep": {"g": [0.2, 0.6, 1]}}
    found = stt.coexist(model, stt.Sample({"Y": yields}), **keys).isel(invader=0)
    expected = [np.log(0.9 * (1 - g) + g * yields).mean() for g in (0.2, 0.6)]
    np.testing.assert_allclose(found.log_growth_rate, [*expected, -np.inf], atol=1e-3)
    assert (found.growth_rate[-1], found.log_growth_rate_error[-1]) == (-1, 0)
    assert found.attrs["warnings"].startswith("At g = 1: When rare, N leaves no descendants")


@pytest.mark.parametrize("pairs", [False, True])
@pytest.mark.parametrize("births", ["3*A^2", "3*A^1.05", "0*A"])
def test_so_does_an_allee_effect_that_leaves_no_births(births, pairs):
    found = stt.coexist(model_of(A=f"{births}/(1 + A^2)", B="3*B/(1 + A + B)"), pairs=pairs)
    assert found.log_growth_rate.sel(invader="A").min() == -np.inf
    assert found.decided.sel(invader="A").any()
    assert "When rare, A leaves no descendants" in found.attrs["warnings"]
    assert "-inf" in str(stt.summarise(found).tables["Invaders"])
    assert plot.figures(found)


def test_a_tiny_multiplier_is_still_a_number():
    found = stt.coexist(model_of(A="A*exp(1 - A - 150*B)", B="2*B/(1 + B)"))
    assert found.log_growth_rate.sel(invader="A") == pytest.approx(-149)
    assert not found.attrs["warnings"]


def test_the_draws_of_an_infinite_rate_keep_their_own_values():
    """A third of the resamples of five years lack the bad one."""
    years = stt.Sample({"Y": [0, 5, 6, 7, 8.0]})
    keys = {"over": "years", "intervals": 300, "factors": ["Y"]}
    found = stt.coexist(model_of(N="N*Y"), years, **keys).isel(invader=0)
    low, high = found.log_growth_rate_interval.values
    assert low == -np.inf
    assert np.log(6.5) < high < np.log(8)
    assert found.invasion_probability == pytest.approx(0.8**5, abs=0.08)
    assert found.factor_partition.isnull().all()


@pytest.mark.parametrize(("growth", "is_stationary"), [(1.007, True), (1.001, False)])
def test_a_slow_resident_is_stationary_once_it_has_all_but_arrived(growth, is_stationary):
    model = model_of(A=f"{growth}*A/(1 + 0.01*A)", B="3*B/(1 + A + B)")
    found = stt.coexist(model).sel(invader="B")
    assert found.stationary == is_stationary
    at_rest = np.log(3 / (1 + (growth - 1) / 0.01))
    assert (abs(found.log_growth_rate - at_rest) < 1e-6) == is_stationary


def test_simulated_pairs_have_no_error_where_nothing_is_random():
    model = model_of(A="3*A*E/(1 + A + 0.5*B)", B="4*B/(1 + 0.3*A + B)")
    found = stt.coexist(model, patches=pd.DataFrame({"E": [0.7, 1, 1.4]}), pairs=True)
    assert found.log_growth_rate_error.max() == 0


def test_a_finite_rate_may_have_an_infinite_end():
    model, draws = model_of(A="f*A/(1 + A + B)", B="3*B/(1 + B)"), np.linspace(-1, 9, 200).clip(0)
    found = stt.coexist(model, draws={"f": draws}, pairs=True).sel(invader="A", resident="B")
    assert np.isfinite(found.log_growth_rate)
    expected = [-np.inf, np.log(np.quantile(draws, 0.975) / 3)]
    np.testing.assert_allclose(found.log_growth_rate_interval, expected, rtol=1e-3)
    assert found.invasion_probability == np.mean(draws > 3)
