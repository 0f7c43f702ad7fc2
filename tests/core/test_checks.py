"""Checks are data, and "passed" is said only of one that ran."""

import copy
import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import stt_core as stt
from stt_methods.reports.grounds import grounds

SQUARE = stt.FormulaModel("N^2")
TABLE = pd.DataFrame({"N": np.random.default_rng(0).normal(10, 1, 60), "year": [1, 2] * 30})


class Patches(stt.Finding):
    warnings = ()

    def variation(self, numbers):
        return stt.Normal("N", numbers["mean"], variance=1)

    def interval_warnings(self, resampled):
        return self.warnings


class Mean(stt.Estimator):
    def __init__(self, in_result=(), of_intervals=()):
        self.in_result = in_result
        self.of_intervals = of_intervals

    def find(self, table, model):
        result = stt.make_result("mean", xr.Dataset(), warnings=self.in_result)
        finding = Patches(result, {"mean": table.N.mean()})
        finding.warnings = self.of_intervals
        return finding


def outcomes(estimator, table=TABLE):
    result = stt.analyse(stt.Step(estimator, table), model=SQUARE, intervals=200)["result"]
    return {row.topic: row.outcome for row in grounds(result)}


def test_a_plugin_that_tests_nothing_passes_nothing():
    assert set(outcomes(Mean()).values()) == {"not checked"}


def test_a_plugins_warning_of_dependent_sites_is_never_a_pass():
    warning = "Neighbouring sites are dependent."
    assert outcomes(Mean(of_intervals=[warning]))["Units"] == "warning"
    assert outcomes(Mean([stt.Check.failed("Units", warning)]))["Units"] == "warning"
    from_text = outcomes(Mean([warning]))
    assert (from_text["Units"], from_text["Other"]) == ("not checked", "warning")


def test_a_plugins_words_decide_nothing():
    by_topic = outcomes(Mean(["N looks like small counts, and the intervals are too narrow."]))
    assert (by_topic["Counts"], by_topic["Units"]) == ("not checked", "not checked")


def test_a_plugin_may_pass_a_check_of_its_own():
    check = stt.Check.passed("Detection", "Every visit agreed.")
    assert outcomes(Mean([check]))["Detection"] == "passed"


def test_a_sample_passes_until_its_rows_follow_one_another():
    assert outcomes(stt.SampleMoments("N"))["Units"] == "passed"
    assert outcomes(stt.SampleMoments("N"), TABLE.sort_values("N"))["Units"] == "warning"


@pytest.mark.parametrize("suffix", [".nc", ".json"])
def test_checks_are_stored_and_warnings_are_those_that_failed(tmp_path, suffix):
    checks = [
        stt.Check.passed("A", "Fine."),
        stt.Check.passed("B", "Fine so far."),
        stt.Check.failed("B", "Not fine.", input="N"),
    ]
    result = stt.make_result("mine", xr.Dataset(), warnings=["Look."], checks=checks)
    stored = stt.load(stt.save(result, tmp_path / f"a{suffix}")[0])
    assert stored.attrs["warnings"] == "Look.\nNot fine."
    assert [(c.topic, c.outcome, c.message, c.about) for c in stt.checks_of(stored)] == [
        ("", "failed", "Look.", {}),
        ("B", "failed", "Not fine.", {"input": "N"}),
        ("A", "passed", "Fine.", {}),
    ]


def test_a_check_survives_copying_and_groups():
    check = stt.Check.failed("B", "Not fine.", input="N")
    for twin in (copy.deepcopy(check), pickle.loads(pickle.dumps(check))):
        assert (twin, vars(twin)) == (check, vars(check))
    table = TABLE.assign(
        N=np.where(TABLE.year == 1, np.random.default_rng(0).poisson(2, 60), TABLE.N)
    )
    (counts,) = stt.checks_of(stt.decompose(SQUARE, table, by="year"))
    assert (counts.topic, counts.message[:10]) == ("Counts", "For year 1")


def test_a_result_stored_without_checks_has_its_warnings_and_no_pass():
    stored = stt.load(Path(__file__).parents[1] / "released/format-1/0.3.0-final/folder.result.nc")
    assert stt.checks_of(stored) == stored.attrs["warnings"].splitlines()
    assert not grounds(stored)
