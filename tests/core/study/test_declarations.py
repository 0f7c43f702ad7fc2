"""A plugin that declares a capability gets what a bundled class gets."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import stt_core as stt

MODEL = stt.FormulaModel("a*N/(1 + N)", parameters={"a": 2})


class Rows(stt.SpatialVariation):
    names = ("N",)

    def __init__(self, table):
        self.table = table

    def mean_of(self, name):
        return np.asarray(self.table[name].mean())

    def covariance_of(self, first, second):
        return np.asarray(self.table[first].var(ddof=0))

    def patch_table(self):
        return stt.PatchTable(self.table, {"N": "N"})


def test_a_plugins_table_is_resampled_and_split_as_a_sample_is():
    table = pd.DataFrame({"N": np.random.default_rng(0).gamma(2, 1, 80), "g": ["a", "b"] * 40})
    options = {"methods": ["quadratic"], "intervals": 200, "by": "g"}
    result, expected = (stt.decompose(MODEL, kind(table), **options) for kind in (Rows, stt.Sample))
    xr.testing.assert_allclose(result.transition_interval, expected.transition_interval)


class Slope(stt.Finding):
    def declaration(self):
        return stt.Declaration(predictors={"N": (0.0, 1.0)})


class GivenSlope(stt.Estimator):
    def find(self, table, model):
        return Slope(stt.make_result("slope", xr.Dataset({"a": 2.0})), {"a": 2.0}, model=MODEL)


def test_a_plugins_fit_is_checked_against_its_declared_range():
    step = stt.Step(GivenSlope(), pd.DataFrame({"N": [0.0, 0.5, 1.0]}))
    result = stt.analyse(step, variation=stt.Gamma("N", 2, shape=1))["result"]
    assert result.share_outside_fit.item() == pytest.approx(np.exp(-0.5), abs=1e-3)
    assert "extrapolation" in result.attrs["warnings"]


class Coin(stt.Discrete):
    def support(self):
        return self.mean + self.sd * np.array([-1.0, 1.0]), np.array([0.5, 0.5])


def test_a_plugins_discrete_distribution_is_summed_exactly():
    result = stt.decompose(stt.FormulaModel("step(N - 2.9)"), Coin("N", 2, sd=1), methods=["exact"])
    assert result.regional.item() == 0.5
