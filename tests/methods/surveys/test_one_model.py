"""An estimate and its draws agree, and simulated surveys are those that were declared."""

import numpy as np
import pandas as pd
import pytest

import stt_core as stt

CURVE = stt.FormulaModel("N/(1 + 0.1*N)")
SHAPES = {
    "zeros": lambda generator, n: generator.gamma(4, 3, n) * (np.arange(n) % 4 > 0),
    "one tiny": lambda generator, n: np.append(generator.gamma(9, 1, n - 1), 1e-4),
    "one huge": lambda generator, n: np.append(generator.gamma(9, 1, n - 1), 200),
    "two kinds": lambda generator, n: generator.gamma(50, 0.02, n) * np.resize([0.1, 20], n),
}


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("distribution", [stt.Gamma, stt.Lognormal, "empirical", None])
def test_an_interval_holds_its_own_estimate(shape, distribution):
    for seed, count in enumerate((8, 12, 40)):
        table = pd.DataFrame({"N": SHAPES[shape](np.random.default_rng(seed), count)})
        step = stt.Step(stt.Components("N", distribution=distribution), table)
        result = stt.analyse(step, model=CURVE, intervals=200)["result"]
        lower, upper = result.transition_interval.T
        assert ((lower < result.transition) & (result.transition < upper)).all()


def test_so_does_that_of_a_series_with_a_trend():
    hour = np.arange(300)
    table = pd.DataFrame({"N": 20 + hour / 100 + 0.05 * np.sin(hour), "hour": hour})
    result = stt.decompose(CURVE, stt.Sample(table, position="hour"), intervals=200)
    lower, upper = result.transition_interval.T
    assert ((lower < result.transition) & (result.transition < upper)).all()


def test_empirical_may_be_given_by_name(study):
    table = {"N": np.random.default_rng(0).gamma(2, 3, 40)}
    text = 'model.formula = "N^3"\n[[variation]]\ncolumns.N = "N"\ndistribution'
    named, plain = (study(f'{text}{key} = "empirical"', t=table)["result"] for key in (".N", ""))
    assert named.equals(plain)


def test_simulated_estimates_keep_the_size_of_their_errors():
    generator = np.random.default_rng(1)
    values = generator.lognormal(0, 0.8, 50)
    table = pd.DataFrame({"a": values, "se": values * generator.uniform(0.2, 0.5, 50)})
    finding = stt.Components("a", transform="log", se={"a": "se"}).find(table, None)
    layout = pd.concat([table] * 400, ignore_index=True)
    new = finding.simulate(layout, generator)
    relative = new.observed["se"] / new.observed["a"]
    np.testing.assert_allclose(relative, layout.se / layout.a)
    assert np.std(np.log(new.observed["a"] / new.true["a"]) / relative) == pytest.approx(
        1, abs=0.03
    )


@pytest.mark.parametrize("distribution", [None, stt.Lognormal, stt.Gamma])
def test_a_simulated_survey_has_the_estimates_for_every_key(distribution):
    def laid_out(sites, years):
        zone, site, year, row = np.indices((2, sites, years, 2)).reshape(4, -1)
        table = {"zone": zone, "site": zone * sites + site, "year": year, "gear": row.astype(str)}
        return pd.DataFrame(table).assign(area=1.0 + site % 2, N=1.0)

    pilot = laid_out(20, 4)
    generator = np.random.default_rng(2)
    logs = generator.normal(0, 0.5, 40)[pilot.site] + generator.normal(0, 0.4, 160).repeat(2)
    logs += 1.5 + pilot.zone + 0.2 * pilot.year - 0.7 * (pilot.gear == "1")
    pilot["N"] = generator.poisson(np.exp(logs) * pilot.area)
    keys = {"occasion": "year", "strata": "zone", "adjust": {"gear": "0"}, "effort": "area"}
    survey = stt.Components("N", "site", error="poisson", distribution=distribution, **keys)
    finding = survey.find(pilot, None)
    layout = laid_out(4000, 3)
    new = finding.simulate(layout, generator)
    variation = finding.variation(finding.numbers)
    true = pd.Series(new.true["N"])
    relative = true / true.groupby(layout.year).transform("mean")
    cv2 = variation.covariance_of("N", "N") / variation.mean_of("N") ** 2
    assert relative.var() == pytest.approx(cv2, rel=0.08)
    seen = pd.Series(new.observed["N"]).groupby(layout.gear).sum()
    caught = seen / (true * layout.area).groupby(layout.gear).sum()
    gear = np.exp(finding.result.coefficient.sel(effect="gear=1").item())
    np.testing.assert_allclose(caught, [1, gear], rtol=0.02)
    zones = true.groupby(layout.zone).mean()
    assert zones[1] / zones[0] == pytest.approx(np.e, rel=0.3)
