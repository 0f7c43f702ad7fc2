"""Invasions in continuous time with random years, and states that die out."""

import numpy as np
import pytest

import stt_core as stt
from stt_core.models.bundle import FormulaBundle
from stt_core.models.parser import parse_formula


def web(mortality, **parameters):
    """Two competitors. The predator eats both, and can live only on the first."""
    states = {
        "A": "A*(r + e - A - 0.2*B - P)",
        "B": "B*(1 + e - B - 0.5*A - 0.1*P)",
        "P": f"P*(0.5*A + 0.05*B - {mortality})",
    }
    formulas = {name: {"total": formula} for name, formula in states.items()}
    return stt.FormulaModel(formulas, time="continuous", parameters={"r": 1, **parameters})


@pytest.mark.slow
@pytest.mark.parametrize("sd", [0, 0.3])
def test_a_predator_that_starves_slowly_leaves_the_rates_reliable(sd):
    # Growth is linear, so the residents' means are those of the equilibrium, whatever the noise.
    years = {"variation": stt.Normal("e", 0, sd=sd), "over": "years"} if sd else {}
    found = stt.coexist(web(0.08, **{} if sd else {"e": 0}), species=["A", "B"], **years)
    np.testing.assert_allclose(found.log_growth_rate, [0.8, 1 - 0.08 - 0.084], atol=1e-3)
    assert found.stationary.all()
    assert not found.attrs.get("warnings")
    assert [note for note in stt.summarise(found).notes if "dies" in note] == [
        "Without A, P dies out. The rate of A is that once it has gone."
    ]


def test_a_state_that_is_small_in_its_units_is_not_dying():
    states = {"A": "A*(1 - A - 0.2*B - 1e7*P)", "B": "B*(1 - B - 0.5*A)", "P": "P*(0.1 - 1e7*P)"}
    model = stt.FormulaModel({k: {"total": f} for k, f in states.items()}, time="continuous")
    found = stt.coexist(model, species=["A", "B"], initial={"P": 1e-3}, time_step=0.5)
    np.testing.assert_allclose(found.log_growth_rate, [0.7, 0.55], atol=1e-6)
    assert not any("dies" in note for note in stt.summarise(found).notes)


@pytest.mark.slow
def test_a_stiff_resource_does_not_stall_many_replicates():
    states = {"A": "A*(R + e - 0.3 - A)", "B": "B*(R - 0.5)", "R": "2000*(1 - R - A - B)"}
    model = stt.FormulaModel({k: {"total": f} for k, f in states.items()}, time="continuous")
    years, keys = stt.Normal("e", 0, sd=0.1), {"burn_in": 40, "years": 16}
    found = stt.coexist(model, years, species=["A", "B"], over="years", **keys)
    np.testing.assert_allclose(found.log_growth_rate, [0.2, 0.15], atol=4e-3)


def test_intervals_do_not_inherit_the_luck_of_one_replicate():
    model = stt.FormulaModel(
        {"A": {"total": "A*exp(r + e^3 - A - 0.5*B)"}, "B": {"total": "B*exp(1 - B - 0.5*A)"}},
        time="discrete",
        parameters={"r": {"value": 1, "se": 1e-4}},
    )
    keys = {"over": "years", "burn_in": 50, "years": 20, "intervals": 200}
    found = stt.coexist(model, stt.Normal("e", 0, sd=0.5), **keys).sel(invader="A")
    assert found.log_growth_rate_error > 0.005
    middle = found.log_growth_rate_interval.mean()
    assert abs(middle - found.log_growth_rate) < 0.1 * found.log_growth_rate_error


def test_a_bundle_gives_what_its_formulas_give_apart():
    texts = {"u": "a*x/(1 + x)", "w": "u*exp(-a) + y"}, [["w - u", "-x^2"], ["a*3"], []]
    derived = {name: parse_formula(text) for name, text in texts[0].items()}
    bundle = FormulaBundle.of(
        derived, [[*map(parse_formula, terms)] for terms in texts[1]], ["y", "x"]
    )
    a, x, y = np.random.default_rng(0).random((3, 5))
    first, second, third = bundle.given({"a": a})([y, x])
    np.testing.assert_allclose(first, a * x / (1 + x) * np.expm1(-a) + y - x**2)
    np.testing.assert_allclose(second, 3 * a)
    assert third == 0
