"""Formulas with more than one solution."""

import numpy as np
import pandas as pd
import pytest

import stt_core as stt

QUADRATIC = stt.FormulaModel("q*(T - T0)*(Tm - T)")
HEAT = np.repeat(np.linspace(13, 31, 7), 3)
NOISE = np.random.default_rng(0).normal(0, 0.03, len(HEAT))
TRIALS = pd.DataFrame({"T": HEAT, "y": 0.01 * (HEAT - 8) * (36 - HEAT) + NOISE})
LIMITS = np.sort(np.roots(np.polyfit(HEAT, TRIALS.y, 2)))


def test_limits_that_can_change_places_are_named():
    result = stt.fit(QUADRATIC, TRIALS, response="y")
    lower, upper = result.estimate.sel(parameter=["T0", "Tm"]).values
    assert f"just as well: T0 = {upper:.4g}, Tm = {lower:.4g}" in result.attrs["warnings"]


@pytest.mark.parametrize(
    ("choice", "order"),
    [
        ({"bounds": {"T0": (0, 20)}}, [0, 1]),
        ({"start": {"q": 0.1, "T0": 5, "Tm": 40}}, [0, 1]),
        ({"start": {"q": 0.1, "T0": 40, "Tm": 5}}, [1, 0]),
    ],
)
def test_bounds_or_starts_choose_between_them(choice, order):
    result = stt.fit(QUADRATIC, TRIALS, response="y", **choice)
    np.testing.assert_allclose(result.estimate.sel(parameter=["T0", "Tm"]), LIMITS[order], 1e-5)
    assert not result.attrs["warnings"]


def test_the_sign_of_a_width_is_no_second_solution():
    result = stt.fit(stt.FormulaModel("top*exp(-((T - best)/width)^2)"), TRIALS, response="y")
    assert not result.attrs["warnings"]


def test_two_decays_can_change_places_with_their_amounts():
    days = np.repeat(np.geomspace(0.2, 60, 12), 3)
    noise = np.random.default_rng(0).normal(0, 0.02, len(days))
    table = pd.DataFrame({"x": days, "y": 3 * np.exp(-days) + np.exp(-0.04 * days) + noise})
    result = stt.fit(stt.FormulaModel("a*exp(-b*x) + c*exp(-d*x)"), table, response="y")
    assert "Another solution fits just as well" in result.attrs["warnings"]


def test_limits_of_opposite_sign_can_change_places_too():
    result = stt.fit(QUADRATIC, TRIALS.assign(T=HEAT - 21.9), response="y")
    assert "Another solution fits just as well" in result.attrs["warnings"]
