"""Counts whose densities are not lognormal."""

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats

import stt_core as stt
from stt_methods.surveys.mixture import mixing_weights

CURVE = stt.FormulaModel("N/(1 + 0.2*N)")


@pytest.fixture
def two_kinds():
    """Two sites in five are empty, and the rest have a density of 6."""
    site = np.arange(1200) // 4
    counts = np.random.default_rng(0).poisson(6 * (site % 5 > 1), (2, 1200))
    return pd.DataFrame({"site": site, "N": counts[0], "P": counts[1], "year": np.arange(1200) % 2})


@pytest.fixture
def lognormal_sites():
    generator = np.random.default_rng(0)
    site = np.arange(80) // 4
    counts = generator.poisson(generator.lognormal(1.5, 0.6, 20)[site])
    return pd.DataFrame({"site": site, "N": counts, "year": np.arange(80) % 4})


def analysed(table, values="N", model=CURVE, **keys):
    step = stt.Step(stt.Components(values, "site", error="poisson", **keys), table)
    return stt.analyse(step, model=model, intervals=200)["result"].sel(averager="exact")


def test_em_reaches_the_maximum_that_a_general_optimiser_does():
    likelihoods = stats.poisson.pmf(np.arange(12)[:, None], np.linspace(0, 9, 8))
    repeats = np.array([30, 4, 3, 6, 9, 9, 7, 5, 3, 2, 1, 1.0])

    def loss(weights):
        return -repeats @ np.log(likelihoods @ weights / weights.sum())

    best = optimize.minimize(loss, np.ones(8), bounds=[(1e-12, None)] * 8).fun
    assert loss(mixing_weights(likelihoods, repeats[None])[0]) < best + 2e-3 * repeats.sum()


KEYS = pytest.mark.parametrize("keys", [{}, {"occasion": "year"}, {"adjust": "year"}])


@KEYS
def test_the_default_is_the_mixture_with_an_interval_that_spans_the_lognormal(
    lognormal_sites, keys
):
    result, mixture, lognormal = (
        analysed(lognormal_sites, distribution=shape, **keys)
        for shape in (None, "empirical", stt.Lognormal)
    )
    assert result.transition == mixture.transition
    ends = np.array([mixture.transition_interval, lognormal.transition_interval])
    np.testing.assert_allclose(result.transition_interval, [ends.min(), ends.max()])
    assert result.candidate_transition.sel(candidate="lognormal") == pytest.approx(
        lognormal.transition.item()
    )
    failed = {check.topic for check in stt.checks_of(result) if check.outcome == "failed"}
    assert failed <= {"Approximation"}


@pytest.mark.parametrize("keys", [{}, {"occasion": "year"}])
def test_a_lognormal_that_the_data_reject_is_no_rival(two_kinds, keys):
    if "occasion" in keys:
        two_kinds = two_kinds.assign(year=np.arange(1200) // 2 % 15)
    result, mixture = (
        analysed(two_kinds, distribution=shape, **keys) for shape in (None, "empirical")
    )
    assert result.transition == pytest.approx(0.6 * 6 / 2.2 - 3.6 / 1.72, rel=0.03)
    np.testing.assert_array_equal(result.transition_interval, mixture.transition_interval)
    assert any("They are not lognormal" in check for check in stt.checks_of(result))


@pytest.mark.parametrize(
    ("sites", "keys"), [(14, {}), (40, {"occasion": "year"}), (40, {"adjust": "year"})]
)
def test_where_resampling_falls_short_even_a_rejected_lognormal_is_spanned(two_kinds, sites, keys):
    result = analysed(two_kinds.head(4 * sites), **keys)
    assert any("They are not lognormal" in check for check in stt.checks_of(result))
    assert "lognormal" in result.candidate


def test_few_sites_are_warned_of_only_where_the_interval_rests_on_resampling_them(two_kinds):
    few = two_kinds[two_kinds.site.isin([2, 3, 4, 7, 8, 9])]
    assert "only 6 site units" in analysed(few, distribution="empirical").attrs["warnings"]
    assert "only 6 site units" not in analysed(few).attrs["warnings"]


@pytest.mark.parametrize(
    ("keys", "sites", "reason"),
    [
        ({"acts_at": {"total": "site"}}, 12, "a scale for each"),
        ({}, 2, "only two site"),
    ],
)
def test_where_there_can_be_no_mixture_the_result_says_what_was_assumed(
    two_kinds, keys, sites, reason
):
    table = two_kinds[two_kinds.site % 5 > 1].head(4 * sites)
    step = stt.Step(stt.Components("N", "site", error="poisson", **keys), table)
    note, *_ = stt.summarise(stt.analyse(step, model=CURVE)["result"]).notes
    assert "assumed to be lognormal" in note
    assert reason in note


@pytest.mark.parametrize(("richest", "warns"), [(8, False), (150, True)])
def test_a_few_sites_that_carry_the_estimate_are_warned_of(richest, warns):
    density = np.random.default_rng(0).permutation([richest, *np.linspace(1, 6, 19)])
    site = np.arange(80) // 4
    table = pd.DataFrame({"site": site, "N": np.random.default_rng(1).poisson(density[site])})
    assert ("is in 1 of the 20 site units" in analysed(table).attrs["warnings"]) == warns


@pytest.mark.parametrize("keys", [{}, {"occasion": "year"}])
def test_a_lognormal_that_was_named_stays_and_is_warned_of(two_kinds, keys):
    result = analysed(two_kinds, distribution=stt.Lognormal, **keys)
    assert 'does not describe them. Use distribution = "empirical"' in result.attrs["warnings"]
    assert "they give a transition of" in result.attrs["warnings"]
    assert result.own_values_transition == pytest.approx(0.6 * 6 / 2.2 - 3.6 / 1.72, rel=0.15)


def brute_force(density, weights=None):
    mean = np.average(density, weights=weights)
    return np.average(density / (1 + 0.2 * density), weights=weights) - mean / (1 + 0.2 * mean)


@pytest.mark.parametrize("visited", [1, 0.5])
def test_a_mixture_over_years_has_both_transitions_and_each_level(visited):
    generator = np.random.default_rng(1)
    site, year, _ = np.indices((500, 4, 4)).reshape(3, -1)
    lasting = 6.0 * (site % 5 > 1)
    passing = generator.choice([0.6, 1.4], (500, 4))[site, year]
    density = lasting * passing * np.array([0.25, 0.75, 1, 2])[year]
    table = pd.DataFrame({"site": site, "year": year, "N": generator.poisson(density)})
    result = analysed(table[(generator.random((500, 4)) < visited)[site, year]], occasion="year")
    assert result.transition == pytest.approx(brute_force(lasting * passing), rel=0.06)
    assert result.total_transition == pytest.approx(brute_force(density), rel=0.06)
    by_level = (result.contribution_by_level / result.nonlinearity).sel(term="total:Var(N)")
    expected = [lasting.var(), (lasting * passing).var() - lasting.var()]
    np.testing.assert_allclose(by_level, expected, rtol=0.25)


def test_a_few_sites_keep_the_variance_that_each_year_s_mean_takes_up():
    generator = np.random.default_rng(4)
    site, year = np.indices((4, 400)).reshape(2, -1)
    density = generator.uniform(100, 200, len(site))
    table = pd.DataFrame({"site": site, "year": year, "N": generator.poisson(density)})
    keys = {"occasion": "year", "distribution": "empirical"}
    result = analysed(table, model=stt.FormulaModel("N^2"), **keys)
    assert result.transition == pytest.approx(density.var(), rel=0.1)


def test_a_mixture_counts_strata_by_area_at_the_first_gear():
    site, row = np.indices((600, 4)).reshape(2, -1)
    zone = np.where(site < 300, "dry", "wet")
    is_net = (row + site % 3) > 2
    density = np.where(zone == "dry", 2, 10) * (site % 5 > 1)
    counts = np.random.default_rng(2).poisson(density * np.where(is_net, 0.3, 1))
    table = pd.DataFrame({"site": site, "zone": zone, "net": is_net, "N": counts})
    keys = {"strata": "zone", "areas": {"dry": 4, "wet": 1}, "adjust": "net"}
    result = analysed(table, distribution="empirical", **keys)
    areas = np.where(zone == "dry", 4, 1)
    assert result.transition == pytest.approx(brute_force(density, areas), rel=0.06)
    assert "holds the effects of net" in result.attrs["warnings"]


def test_resamples_of_a_mixture_vary_the_years_as_well_as_the_sites():
    """The sites are all alike, so the regional mean is as uncertain as a mean of 40 years."""
    generator = np.random.default_rng(3)
    site, year = np.indices((20, 40)).reshape(2, -1)
    yearly = generator.uniform(200, 600, 40)
    table = pd.DataFrame({"site": site, "year": year, "N": generator.poisson(yearly[year])})
    step = stt.Components("N", "site", error="poisson", occasion="year", distribution="empirical")
    result = stt.analyse(stt.Step(step, table), model=stt.FormulaModel("N"), intervals=2000)[
        "result"
    ]
    width = 2 * stats.t.ppf(0.975, 39) * stats.sem(yearly)
    assert np.ptp(result.mean_field_interval.values) == pytest.approx(width, rel=0.1)
    assert "Owen, A. B." in result.attrs["citations"]


def test_two_counts_over_years_have_a_joint_mixture(two_kinds):
    table = two_kinds.assign(P=two_kinds.P.where(two_kinds.site != 2))
    result = analysed(table, ["N", "P"], stt.FormulaModel("N*P"), occasion="year")
    assert result.transition == pytest.approx(0.6 * 0.4 * 36, rel=0.05)


@pytest.mark.parametrize("shape", [None, stt.Gamma])
def test_any_shape_is_played_out_with_the_surveys_own_components(shape):
    generator = np.random.default_rng(5)
    site, year, _ = np.indices((150, 6, 3)).reshape(3, -1)
    density = generator.gamma(3, 2, 150)[site] * generator.choice([0.5, 1.5], (150, 6))[site, year]
    counts = generator.poisson(density * np.linspace(0.5, 1.5, 6)[year])
    table = pd.DataFrame({"site": site, "year": year, "N": counts})
    survey = stt.Components("N", "site", error="poisson", occasion="year", distribution=shape)
    finding = survey.find(table, None)
    variation = finding.variation(finding.numbers)
    (in_time,) = variation.occasions()
    lasting, shared, other = generator.random((3, 400_000, 1))
    first = in_time.values(lasting, shared, generator.random(shared.shape))["N"]
    second = in_time.values(lasting, other, generator.random(other.shape))["N"]
    assert first.mean() == pytest.approx(variation.mean_of("N"), rel=0.01)
    assert first.var() == pytest.approx(
        variation.over_occasions().covariance_of("N", "N"), rel=0.04
    )
    expected = variation.level_covariance("site", "N", "N")
    assert np.cov(first, second)[0, 1] == pytest.approx(expected, rel=0.04)


@pytest.mark.parametrize(
    "question",
    [
        {"simulation": {"steps": 3, "patches": 200}},
        {"dynamics": {"closure": "fixed", "within": [0, 60]}},
        {"dynamics": {"closure": "moments", "retention": 0.5, "within": [0, 60]}},
        {"curve": {"along": "N", "range": [0.5, 20]}},
    ],
)
def test_the_mixture_serves_every_question(lognormal_sites, question):
    step = stt.Step(stt.Components("N", "site", error="poisson", occasion="year"), lognormal_sites)
    model = stt.FormulaModel("3*N/(1 + 0.2*N)", time="discrete", states="N")
    results = stt.analyse(step, model=model, intervals=20, **question)
    answer = next(result for result in results.values() if "question" in result.attrs)
    assert "lognormal" in stt.record(answer, "inputs")["candidates_spanned"]
    assert "method" not in answer.dims or "exact" in answer.method


def test_a_closure_takes_no_patch_of_a_mixture_below_zero(two_kinds):
    finding = stt.Components("N", "site", error="poisson").find(
        two_kinds.assign(N=two_kinds.site % 7), None
    )
    moved = finding.variation(finding.numbers).rescaled({"N": np.array(1.0)}, {"N": np.array(1.5)})
    assert (moved.mean_of("N"), moved.covariance_of("N", "N")) == pytest.approx((1, 1.5))
    assert moved.rule(["N"], 50).points["N"].min() >= 0


def test_two_counts_have_a_joint_mixture(two_kinds):
    result = analysed(two_kinds, ["N", "P"], stt.FormulaModel("N*P"))
    assert result.transition == pytest.approx(0.6 * 0.4 * 36, rel=0.05)


def test_a_real_survey_keeps_its_own_mean(real_data):
    where = {"year": 2016, "species": "LEMA"}
    table = stt.read_table(real_data / "caracoles-abundances.csv", where=where)
    step = stt.Step(stt.Components({"N": "individuals"}, "plot/subplot", error="poisson"), table)
    result = stt.analyse(step, model=stt.FormulaModel("N/(1 + 0.1*N)"))["result"]
    assert result["mean"].item() == pytest.approx(10.66, abs=0.05)
    assert result.transition.sel(averager="exact") == pytest.approx(-1.97, abs=0.02)
