"""Derived quantities are defined once, however often they are used."""

import numpy as np
import pytest

import stt_core as stt
from stt_core.toolkit.formulas import parse_formula


def chain(length):
    derived = {"d0": "N"}
    for link in range(1, length + 1):
        derived[f"d{link}"] = f"r*d{link - 1}/(1 + d{link - 1})"
    return stt.FormulaModel(
        f"d{length}", derived=derived, parameters={"r": 1.05}, time="discrete", states="N"
    )


def test_a_long_chain_has_the_closed_form_of_repeated_beverton_holt_steps(tmp_path):
    growth = 1.05**60
    crowding = (growth - 1) / 0.05
    closed = stt.FormulaModel(f"{growth!r}*N/(1 + {crowding!r}*N)", time="discrete", states="N")
    patches = stt.Gamma("N", 0.02, cv=0.5)
    results = stt.analyse(model=chain(60), variation=patches, dynamics={})
    expected = stt.analyse(model=closed, variation=patches, dynamics={})
    np.testing.assert_allclose(results["result"].transition, expected["result"].transition)
    np.testing.assert_allclose(results["equilibria"].density, expected["equilibria"].density)

    stt.save(results, tmp_path)
    (process,) = stt.record(stt.load(tmp_path), "model")["processes"]
    assert process["formula"].count("=") == 61
    assert parse_formula(process["formula"])({"N": 2, "r": 1.05}) == pytest.approx(
        2 * growth / (1 + 2 * crowding)
    )


def test_inputs_keep_the_order_in_which_the_written_out_formula_has_them():
    model = stt.FormulaModel("a*C + z", derived={"B": "y*x", "C": "w/B"})
    assert model.inputs == stt.FormulaModel("a*(w/(y*x)) + z").inputs


def test_definitions_hold_only_within_their_brackets():
    assert parse_formula("C + (C where B = x + 1; C = B^2)")({"C": 100, "x": 2}) == 109
    assert parse_formula("where*2")({"where": 4}) == 8


@pytest.mark.parametrize("derived", [{"C": "C + 1"}, {"C": "B", "B": "N"}, {"C": "2", "N": "3"}])
def test_a_derived_quantity_must_mean_one_thing(derived):
    with pytest.raises(stt.InputError, match="derived"):
        stt.FormulaModel("N*C", derived=derived, time="discrete", states="N")


def test_a_dot_in_a_name_is_met_with_the_setting_that_mends_it():
    with pytest.raises(stt.InputError, match=r"use a plain name and columns\b"):
        stt.FormulaModel("leaf.area^2")
