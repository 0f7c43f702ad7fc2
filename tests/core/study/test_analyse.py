import attrs
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import stt_core as stt
from stt_core.study.estimates import Estimates
from stt_core.study.specification import Study
from stt_core.study.terms import ask_terms


@pytest.fixture
def survey():
    generator = np.random.default_rng(1)
    true = np.repeat(generator.gamma(3, 7, 30), 2)
    noise = generator.lognormal(0, 0.15, (3, 60))
    return pd.DataFrame(
        {
            "riffle": np.repeat(range(30), 2),
            "sample": [1, 2] * 30,
            "L": true * noise[0],
            "M": (20 + true) * noise[2],
            "A": 0.7 * true * np.exp(-0.036 * true) * noise[1],
        }
    )


def width(interval):
    return interval.diff("bound").squeeze("bound").values


FOLLOWS = pytest.mark.xfail(
    strict=True, reason="At a correlation of 1 the fit is joint, which resamples only follow."
)


@pytest.mark.parametrize(
    ("method", "scatter"), [("anova", 0), ("reml", 1), pytest.param("reml", 0, marks=FOLLOWS)]
)
def test_a_weighted_resample_equals_the_table_that_it_stands_for(survey, method, scatter):
    table = survey.drop([3, 10, 11])
    table["M"] *= 1 + scatter * (table.riffle % 3)

    def pipeline(data):
        fit = stt.Likelihood(
            "S*L*exp(-a*L)*M^0.1", "A", error="lognormal", replicates="riffle", level=None
        )
        variation = stt.Components(
            ["L", "M"], "riffle", method=method, transform="log", acts_at="riffle"
        )
        return Estimates.of(Study(steps=[stt.Step(fit, data), stt.Step(variation, data)]))

    drawn = np.random.default_rng(2).multinomial(30, np.full(30, 1 / 30))
    copies = [
        table[table.riffle == r].assign(riffle=100 * r + c)
        for r in range(30)
        for c in range(drawn[r])
    ]
    whole = pipeline(table)
    question = ask_terms(whole)
    expected = question(pipeline(pd.concat(copies)).scenario())
    counts = drawn[table.riffle][None].astype(float)
    numbers = [fitted.finding.refit(counts, None, {}) for fitted in whole.steps]
    answers = question(whole.scenario(numbers, (1,)))
    np.testing.assert_allclose(answers[0], expected, rtol=2e-3)


def test_the_interval_for_a_variance_matches_normal_theory():
    x = np.random.default_rng(3).normal(0, 2, 3000)
    result = stt.decompose(stt.FormulaModel("x^2"), pd.DataFrame({"x": x}), intervals=1500)
    np.testing.assert_allclose(
        width(result.transition_interval), 2 * 1.96 * 4 * np.sqrt(2 / 3000), rtol=0.12
    )
    assert result.contribution_interval.dims == ("method", "term", "bound")


def test_resampling_follows_the_designs_units():
    sites = np.random.default_rng(4).gamma(4, 1, 40)
    table = pd.DataFrame({"site": np.repeat(range(100, 140), 25), "x": np.repeat(sites, 25)})
    model = stt.FormulaModel("x^2")
    by_site = stt.decompose(model, stt.Sample(table, units="site"), intervals=400)
    once_each = stt.decompose(model, pd.DataFrame({"x": sites}), intervals=400)
    np.testing.assert_allclose(by_site.transition_interval, once_each.transition_interval)
    assert all(
        width(stt.decompose(model, table, intervals=400).transition_interval)
        < width(by_site.transition_interval) / 3
    )


def test_intervals_carry_the_fit_and_are_seeded(survey):
    step = stt.Step(stt.Likelihood("S*L*exp(-a*L)", "A"), survey)
    known = stt.Gamma("L", 20, cv=0.5)

    def run(seed):
        return stt.analyse(step, variation=known, intervals=100, seed=seed)["result"]

    assert all(width(run(1).transition_interval) > 0.05)
    assert run(1).identical(run(1))
    assert not run(1).equals(run(2))
    chosen = run(None)
    assert chosen.identical(run(chosen.attrs["seed"]))


def test_intervals_on_a_sweep_match_single_calls(survey):
    model = stt.FormulaModel("L*exp(-a*L)")
    options = {"intervals": 50, "methods": ["exact"]}
    swept = stt.decompose(model, survey, parameters={"a": [0.01, 0.05]}, **options)
    single = stt.decompose(model, survey, parameters={"a": 0.05}, **options)
    np.testing.assert_allclose(swept.transition_interval.sel(a=0.05), single.transition_interval)


@attrs.frozen
class Fussy(stt.Estimator):
    """An outside estimator that fails unless it sees enough different rows."""

    fewest: int

    def estimate(self, table):
        if table.index.nunique() < self.fewest:
            raise stt.InputError("too few")
        values = {
            "estimate": ("parameter", [table.A.mean()]),
            "std_error": ("parameter", [1.0]),
            "log_likelihood": 0.0,
            "aic": 0.0,
        }
        return stt.make_result("fit", xr.Dataset(values, {"parameter": ["k"]}))


def test_failed_refits_are_counted_warned_of_and_refused(survey):
    def run(fewest):
        known = {"model": stt.FormulaModel("k*L^2"), "variation": stt.Gamma("L", 2, cv=1)}
        return stt.analyse(stt.Step(Fussy(fewest), survey), **known, intervals=200)["result"]

    assert run(0).attrs["warnings"] == ""
    some = run(37)  # A resample of 60 rows holds about 38 different ones.
    assert 20 < stt.record(some, "inputs")["intervals"]["failed"] <= 100
    assert "could not be refitted" in some.attrs["warnings"]
    with pytest.raises(stt.InputError, match="too many"):
        run(42)


def test_a_step_that_lists_its_columns_takes_no_others(survey):
    steps = [stt.Step(stt.SampleMoments(name), survey) for name in ("L", "M")]
    result = stt.analyse(*steps, model=stt.FormulaModel("L*M"), intervals=30)["result"]
    np.testing.assert_allclose(result.transition_interval, 0, atol=1e-9)
    assert "independent" in result.attrs["warnings"]


def test_units_may_not_cut_through_a_patch(survey):
    step = stt.Step(stt.Components("L", "riffle"), survey, units="sample")
    with pytest.raises(stt.InputError, match="within one unit"):
        stt.analyse(step, model=stt.FormulaModel("L^2"), intervals=50)


def test_the_released_members_of_estimates_still_work(survey):
    fit = stt.Step(stt.Likelihood("S*L*exp(-a*L)", "A"), survey)
    variation = stt.Gamma("L", 20, cv=0.5)
    estimates = Estimates.of(Study(steps=[fit], variation=variation, sweep={"a": [0.01, 0.02]}))
    assert estimates.valued == {"S", "a"}
    assert not estimates.outside
    assert estimates.at({"a": 1}).model.values["a"] == 0.02
    assert estimates.rivals == ({}, [])

    (fitted,) = estimates.steps
    other = stt.Finding(fitted.finding.result, {"S": 5.0, "a": 0.1}, model=fitted.finding.model)
    assert estimates.under_rival(0, other).model.values["S"] == 5
    check = stt.Check.failed("Units", "The units are few.")
    assert estimates.naming(fitted, check) is check
