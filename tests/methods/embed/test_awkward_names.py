"""What a name looks like changes no equation, no BMI variable and no advice."""

import numpy as np
import pytest

import stt_core as stt
from stt_methods.embed.bmi import RegionalBmi


def test_a_parameter_is_not_taken_for_the_next_value_of_a_state():
    model = stt.FormulaModel("N_next*N", parameters={"N_next": 2}, time="discrete", states="N")
    written = stt.latex(stt.RegionalModel(model, stt.Gamma("N", 2, cv=0.5)))
    assert written == r"\bar{N}_{t+1} = \bar{N} N_{next}"


def test_bmi_keeps_every_term_apart_from_the_others_and_from_the_inputs():
    model = stt.FormulaModel(
        {"loss a": "-N^2", "loss-a": "-3*N^2", "gain": "R__mean^2"}, time="continuous", states="N"
    )
    moments = stt.Moments({"N": 1, "R__mean": 2}, {"N": 0.5, "R__mean": 0.25})
    bmi = RegionalBmi(stt.RegionalModel(model, moments))
    bmi.initialize()
    inputs = {f"{name}__{kind}" for name in ("N", "R__mean") for kind in ("mean", "variance")}
    assert set(bmi.get_input_var_names()) == inputs
    terms = [bmi.get_value_ptr(name)[0] for name in ("N__loss_a_Var_N", "N__loss_a_Var_N_2")]
    np.testing.assert_allclose(terms, [-0.5, -1.5])


def test_the_advice_on_an_export_does_not_depend_on_a_variables_name():
    def refusal(name):
        model = stt.FormulaModel(f"{name}/(1 + {name})", time="discrete", states=name)
        regional = stt.RegionalModel(model, stt.Gamma(name, 2, cv=0.5), "fixed")
        with pytest.raises(stt.InputError, match="changes its shape") as raised:
            stt.export(regional, "c", method="exact")
        return str(raised.value)

    assert refusal("Python") == refusal("Boa").replace("Boa", "Python")
