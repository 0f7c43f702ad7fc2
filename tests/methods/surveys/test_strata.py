"""Strata with their own variances, and what a study works out once for all its groups."""

import numpy as np
import pandas as pd
import pytest

import stt_core as stt

SQUARE = stt.FormulaModel("N^2")
AREAS = {"plain": 9, "reef": 1}
SURVEY = """
    model.formula = "N^2"
    [[variation]]
    columns.N = "N"
    strata = "zone"
    areas = { plain = 9, reef = 1 }
"""


@pytest.fixture
def zones():
    """The large stratum varies much less than the small one."""
    generator = np.random.default_rng(0)
    site = np.arange(240) // 3
    sd, mean = np.where(site < 40, [[0.5], [10]], [[3], [14]])
    values = mean + sd * (generator.normal(size=80)[site] + 0.4 * generator.normal(size=240))
    zone = np.where(site < 40, "plain", "reef")
    return pd.DataFrame({"zone": zone, "site": site, "N": values, "year": np.arange(240) % 2})


def by_area(means, variances):
    shares = np.array([0.9, 0.1])
    return shares @ (variances + (means - shares @ means) ** 2)


def test_each_stratum_has_the_variances_of_its_own_fit(zones):
    components = stt.components(zones, "N", nest="site", strata="zone", areas=AREAS)
    apart = stt.components(zones, "N", nest="site", by="zone")
    np.testing.assert_allclose(components.stratum_variance, apart.variance.T, rtol=0.02)
    step = stt.Step(stt.Components("N", "site", strata="zone", areas=AREAS, acts_at="site"), zones)
    result = stt.analyse(step, model=SQUARE, intervals=200)["result"]
    expected = by_area(apart["mean"].values, apart.variance.sel(level="site").values)
    assert result.transition.item() == pytest.approx(expected, rel=0.005)
    assert result.transition_interval[0, 0] < expected < result.transition_interval[0, 1]


def test_counts_over_years_may_differ_in_variance_too():
    generator = np.random.default_rng(1)
    site, year, _ = np.indices((160, 3, 2)).reshape(3, -1)
    sd = np.where(site < 80, 0.2, 0.8)
    logs = 3 + sd * (generator.normal(size=160)[site] + generator.normal(size=(160, 3))[site, year])
    counts = generator.poisson(np.exp(logs + 0.3 * year))
    table = pd.DataFrame({"site": site, "year": year, "zone": sd, "N": counts})
    survey = stt.Components(
        "N", "site", error="poisson", occasion="year", strata="zone", distribution=stt.Lognormal
    )
    results = stt.analyse(
        stt.Step(survey, table), model=stt.FormulaModel("log(N)"), methods="exact"
    )
    variances = 2 * np.array([0.2, 0.8]) ** 2
    truth = -np.log(np.mean(np.exp(variances / 2)))
    assert results["result"].transition.item() == pytest.approx(truth, rel=0.2)
    assert stt.record(results["variation"], "inputs")["strata_differ"]


def test_strata_that_may_be_alike_share_a_variance_and_the_interval_spans_both(zones):
    zones["N"] = np.random.default_rng(2).normal(10, 1, len(zones))
    step = stt.Step(stt.Components("N", strata="zone"), zones)
    results = stt.analyse(step, model=SQUARE, intervals=200)
    assert np.ptp(results["variation"].stratum_variance.values) == 0
    assert "a variance in each stratum" in stt.summarise(results["result"]).methods


@pytest.mark.parametrize(
    ("keys", "ddof"), [('method = "sample"', 0), ('distribution = "empirical"', 1)]
)
def test_rows_count_by_their_stratums_area(study, zones, keys, ddof):
    result = study(f"averaging.intervals = 200\n{SURVEY}{keys}", zones=zones)["result"]
    by_zone = zones.groupby("zone").N
    expected = by_area(by_zone.mean().values, by_zone.var(ddof=ddof).values)
    np.testing.assert_allclose(result.transition, expected, rtol=0.003)
    assert stt.record(result, "inputs")["intervals"]["failed"] == 0


def test_resamples_stay_within_the_strata(study):
    table = pd.DataFrame({"zone": np.repeat(["plain", "reef"], 20), "N": np.repeat([1.5, 9.5], 20)})
    result = study(f'averaging.intervals = 200\n{SURVEY}method = "sample"', zones=table)["result"]
    np.testing.assert_allclose(result.mean_field_interval, 2.3**2)


@pytest.mark.parametrize("choice", ['averaging.by = "zone"', 'data.zones.where.zone = "reef"'])
def test_areas_may_name_strata_that_were_selected_away(study, zones, choice):
    result = study(f"{choice}\n{SURVEY}", zones=zones)["result"]
    assert np.ravel(result.transition)[-1] == pytest.approx(zones.N[zones.zone == "reef"].var())
    assert "no zone" not in result.attrs["warnings"]


def test_a_group_that_lacks_a_stratum_says_so(study, zones):
    zones = zones[(zones.year == 0) | (zones.zone == "plain")]
    warnings = study(f'averaging.by = "year"\n{SURVEY}', zones=zones)["result"].attrs["warnings"]
    assert "For year 1: These rows have no zone reef" in warnings


@pytest.mark.parametrize("gear", [["net", "trap"], [1.0, 2.0]])
def test_groups_share_one_reference_and_one_set_of_areas(gear):
    """Both years have the same densities and gear effects, in different proportions of rows."""
    site, row = np.indices((12, 4)).reshape(2, -1)
    tables = []
    for year, is_second in enumerate([row > 2, row < 3]):
        values = 5.0 + site % 4 + 10 * (site > 7) + 2 * is_second + 1e-3 * np.sin(site + 5 * row)
        columns = {"site": site, "zone": site > 7, "gear": np.take(gear, is_second), "N": values}
        tables.append(pd.DataFrame(columns).assign(year=year)[(site > 3) | (year == 0)])
    survey = stt.Components("N", "site", strata="zone", adjust="gear", acts_at="site")
    result = stt.analyse(stt.Step(survey, pd.concat(tables)), model=SQUARE, by="year")["result"]
    assert np.ptp(result["mean"].values) < 1e-2


def test_a_plan_keeps_the_strata_and_takes_groups(zones):
    survey = stt.Components("N", "site", strata="zone", areas=AREAS, acts_at="site")
    table = pd.concat([zones.assign(year=0), zones.assign(year=1, N=2 * zones.N)])
    options = {"design": {"site": 30}, "surveys": 8, "intervals": 20, "by": "year"}
    plan = stt.plan(stt.Step(survey, table), model=SQUARE, **options)
    assert plan.transition[1] == pytest.approx(4 * plan.transition[0].item(), rel=1e-4)
    assert not plan.refused.any()
    assert (abs(plan.relative_bias) < 0.25).all()
