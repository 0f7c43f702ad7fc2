"""An input may have any name that a result uses for itself."""

import numpy as np
import pytest

import stt_core as stt


def beverton_holt(state="N", growth="r"):
    formula = f"{growth}*{state}/(1 + {state})"
    model = stt.FormulaModel(formula, time="discrete", states=state, parameters={growth: 3})
    return stt.analyse(
        model=model,
        variation=stt.Gamma(state, 2, cv=0.5),
        curve={"along": state, "range": [0, 5]},
        dynamics={"sweep": {growth: [2, 3, 2]}},
    )


@pytest.fixture(scope="module")
def plain():
    return beverton_holt()


def test_a_curve_may_run_along_any_of_its_own_names(plain):
    for name in plain["curve"].variables.keys() - {"N"}:
        curve = beverton_holt(state=name)["curve"]
        np.testing.assert_allclose(curve.regional, plain["curve"].regional, err_msg=name)


def test_stability_may_run_along_any_of_its_own_names(plain):
    for name in plain["stability"].variables.keys() - {"r"}:
        stability = beverton_holt(growth=name)["stability"]
        np.testing.assert_allclose(stability.density, plain["stability"].density, err_msg=name)


def test_a_study_may_call_its_state_value():
    model = stt.FormulaModel("3*value/(1 + value)")
    patches = stt.Gamma("value", 2, cv=0.5)
    results = stt.analyse(
        model=model, variation=patches, time="discrete", state="value", dynamics={}
    )
    assert results["equilibria"].density.sel(method="mean-field").max() == pytest.approx(2)
