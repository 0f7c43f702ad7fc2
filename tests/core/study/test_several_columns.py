"""Groups by several columns."""

import numpy as np
import pandas as pd
import pytest

import stt_core as stt
from stt_core import plot
from stt_core.grouped import split_groups

MODEL = stt.FormulaModel("a*N/(1 + N)")


@pytest.fixture
def table():
    rows = pd.MultiIndex.from_product([[2019, 2020], ["ant", "bee", "fly"], range(20)])
    table = rows.to_frame(False, ["year", "species", "site"])
    table["N"] = np.random.default_rng(0).lognormal(0, 1, 120)
    return table.query("year == 2019 or species != 'fly'")


def test_each_column_is_a_dimension_and_each_group_a_separate_run(table, tmp_path):
    draws = pd.DataFrame({"species": np.repeat(["ant", "bee", "fly"], 50), "a": np.arange(150.0)})
    keys = {"intervals": 50, "keep_draws": True}
    result = stt.decompose(MODEL, table, draws=draws, by=["year", "species"], **keys)
    assert result.transition.dims == ("year", "species", "method")
    assert result.transition.sel(year=2020, species="fly").isnull().all()
    group_rows = stt.read_table(table, where={"year": 2020, "species": "bee"})
    alone = stt.decompose(
        MODEL, group_rows, draws=stt.read_table(draws, where={"species": "bee"}), **keys
    )
    part = result.sel(year=2020, species="bee")
    np.testing.assert_allclose(part.transition_interval, alone.transition_interval)
    difference = part.transition_difference_draws.sel(other_year=2019, other_species="ant")
    other = result.transition_draws.sel(year=2019, species="ant")
    np.testing.assert_allclose(difference, part.transition_draws - other)
    stt.save(result, tmp_path / "out.nc")
    stored = stt.load(tmp_path / "out.nc")
    assert list(split_groups(stored.sel(year=2020))) == ["2020/ant", "2020/bee"]
    summary = stt.summarise(stored)
    assert list(summary.tidy)[:2] == ["year", "species"]
    assert len(summary.tables["Differences in transition"]) == 3 + 1 + 2
    assert len(plot.groups(stored).axes[0].get_yticklabels()) == 5


def test_estimators_take_several_columns(table):
    result = stt.components(table, "N", by=["species", "year"])
    expected = table.groupby(["species", "year"]).N.var().unstack()
    np.testing.assert_allclose(result.variance.squeeze(), expected, rtol=1e-6)
    result = stt.fit(stt.FormulaModel("m"), table, response="N", by="species/year")
    means = table.groupby(["species", "year"]).N.mean().unstack()
    np.testing.assert_allclose(result.estimate.squeeze(), means, rtol=1e-5)
    assert "species/year ant/2019" in stt.summarise(result).finding
