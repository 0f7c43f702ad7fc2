"""From data to equilibria, curves and groups. The answers are closed forms, or published."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import stt_core as stt
from stt_core import plot

LOGISTIC = """
[model]
formula = "r*N*(1 - N/K)"
time = "continuous"
state = "N"
parameters = { r = 0.5, K = { value = 100, se = 10 } }
[[variation]]
means.N = 40
variances.N = 400
distribution = "gamma"
"""


def test_an_equilibrium_and_its_change_have_their_closed_form_intervals(study):
    results = study(LOGISTIC + "[dynamics]\neffects = true\nsteps = 40")
    root = results["equilibria"].sel(averager="exact", root=1)
    ends = stats.norm(100, 10).interval(0.95)
    np.testing.assert_allclose(root.density_interval, np.divide(ends, 1.25), rtol=2e-3)
    np.testing.assert_allclose(root.change_interval, -0.2 * np.flip(ends), rtol=2e-3)
    np.testing.assert_allclose(root.relative_change_interval, -0.2, rtol=1e-3)
    assert (root.stable_share, results["equilibria"].stable_share[-1, 0]) == (1, 0)
    effect = results["effects"].sel(averager="exact", term="total:Var(N)")
    np.testing.assert_allclose(effect.effect_interval, root.change_interval, rtol=1e-3)
    last = results["trajectory"].sel(averager="exact").density_interval[-1]
    np.testing.assert_allclose(last, root.density_interval, rtol=1e-3)
    assert all(plot.figures(result) for result in results.values())


def test_roots_stay_apart_and_vanish_together(study):
    """With harvest h, the roots are 40 ± sqrt(1600 - 80·h), and there are none above h = 20."""
    text = LOGISTIC.replace("r*N*(1 - N/K)", "N*(1 - N/100) - h")
    text = text.replace("r = 0.5, K = { value = 100, se = 10 }", "h = { value = 18, se = 2 }")
    result = study(text + "[dynamics]")["equilibria"].sel(averager="exact")
    share = stats.norm.cdf(1)
    np.testing.assert_allclose(result.exists_share, share, atol=0.015)
    np.testing.assert_allclose(result.stable_share, [0, share], atol=0.015)
    assert result.density_interval[0, 1] < 40 < result.density_interval[1, 0]
    lowest = 18 + 2 * stats.norm.ppf(0.025 * share)
    assert result.density_interval[1, 1] == pytest.approx(
        40 + np.sqrt(1600 - 80 * lowest), rel=3e-3
    )
    assert "exists in only" in result.attrs["warnings"]


def test_several_states_have_intervals_and_a_share_of_stable_draws(study):
    """The prey sits at m/c, and is stable under a type II predator while K < 1 + 2·prey."""
    result = (
        study("""
        [model]
        time = "continuous"
        states = { N = { growth = "N*(1 - N/K)", eaten = "-N*P/(1 + N)" }, P = "N*P/(1 + N) - P/2" }
        parameters = { K = { value = 2.8, se = 0.2 } }
        [dynamics]
    """)["equilibria"]
        .sel(averager="exact")
        .isel(root=-1)
    )
    ends = 2 * (1 - 1 / np.array(stats.norm(2.8, 0.2).interval(0.95)))
    np.testing.assert_allclose(result.density_interval, [[1, 1], ends], rtol=1e-3)
    assert result.stable_share == pytest.approx(stats.norm.cdf(1), abs=0.005)


def test_a_curve_keeps_an_environments_variance_and_closes_a_states(study):
    result = study("""
        model.formula = "4 - (T - z)^2"
        model.parameters.z = { value = 20, se = 1 }
        variation = { means.T = 15, variances.T = 3, distribution = "normal" }
        curve = { along = "T", range = [10, 30] }
    """)["curve"]
    np.testing.assert_allclose(result.peak, [4, 1, 1], rtol=1e-6)
    np.testing.assert_allclose(result.zero[-1], [19, 21], rtol=1e-6)
    np.testing.assert_allclose(result.zero_interval[-1, 1], [19.04, 22.96], atol=0.02)
    np.testing.assert_allclose(result.optimum_interval[-1], [18.04, 21.96], atol=0.02)
    along_state = study(LOGISTIC + '[curve]\nalong = "N"\nrange = [0, 120]')["curve"]
    np.testing.assert_allclose(along_state.optimum, [50, 40, 40], rtol=1e-6)


def test_the_thermal_curve_of_bernhardt_et_al(study, real_data):
    rate = "a*exp(b*T)*(1 - ((T - z)/(w/2))^2)"
    result = study(f"""
        data.cells.file = "{(real_data / "tetraselmis-cells.csv").as_posix()}"
        model.formula = "{rate}"
        variation = {{ means.T = 20, variances.T = 25, distribution = "two-point" }}
        curve = {{ along = "T", range = [0, 40] }}
        averaging.intervals = 1000
        [[fit]]
        formulas.cells = "800*exp({rate}*max(hours/24, 0))"
        response = "cell_density"
        columns = {{ T = "temp", hours = "time_since_innoc_hours" }}
        start = {{ a = 0.2, b = 0.1, z = 12, w = 40 }}
    """)["curve"]
    np.testing.assert_allclose(result.optimum[[0, 2]], [24.6888, 21.9497], atol=2e-3)
    np.testing.assert_allclose(result.peak[[0, 2]], [1.54198, 1.27678], atol=2e-4)
    np.testing.assert_allclose(result.zero.max("root")[[0, 2]], [32.3944, 29.6039], atol=2e-3)
    np.testing.assert_allclose(result.optimum_interval[2], [21.73, 22.14], atol=0.08)
    np.testing.assert_allclose(result.peak_interval[2], [1.241, 1.304], atol=0.006)


def test_groups_of_real_data(cli, real_data, tmp_path):
    curve = ["--formula", "a*S/(1+a/b*S)", "--param", "a=0.696", "--param", "b=9.79"]
    data = [real_data / "damselfish-settlement.csv", "--column", "S=density", "--by", "pulse"]
    assert cli("decompose", *data, *curve, "--out", tmp_path / "out").status == 0
    result = stt.load(tmp_path / "out").transition.sel(averager="exact", pulse=range(1, 7))
    published = [-0.809924, -1.196757, -1.138428, -1.745574, -1.720905, -1.373133]
    np.testing.assert_allclose(result, published, atol=1e-6)


def surveys(generator, means, exponent=2.0, sites=40, error=0.3):
    """Lognormal sites whose variance is 0.3 × mean^exponent, with three samples of each."""
    tables = []
    for year, mean in enumerate(means, start=2001):
        variance = np.log1p(0.3 * mean ** (exponent - 2))
        truth = mean * generator.lognormal(-variance / 2, variance**0.5, sites).repeat(3)
        values = truth * generator.lognormal(-error / 2, error**0.5, truth.size)
        tables.append(pd.DataFrame({"year": year, "site": np.arange(sites).repeat(3), "N": values}))
    return pd.concat(tables, ignore_index=True)


def test_groups_share_their_parameters_draws_and_not_their_surveys():
    first_year = surveys(np.random.default_rng(1), [1.0], sites=2000)
    table = pd.concat(
        [first_year, first_year.assign(year=2002), first_year[:1].assign(year=2003)],
        ignore_index=True,
    )
    step = stt.Step(stt.Components("N", "site", acts_at="site", transform="log"), table)
    model = stt.FormulaModel("a*N^2")
    unsure, sure = (
        stt.analyse(step, model=model, parameters={"a": a}, intervals=2000, by="year")["result"]
        for a in ({"value": 1, "se": 0.3}, 1)
    )

    def width(interval):
        return interval.diff("bound").item()

    apart = width(sure.transition_difference_interval.sel(year=2001, other_year=2002))
    assert apart == pytest.approx(np.sqrt(2) * width(sure.transition_interval[0]), rel=0.1)
    shared = width(unsure.transition_difference_interval.sel(year=2001, other_year=2002))
    assert shared == pytest.approx(apart, rel=0.15)
    from_a = 2 * 1.96 * 0.3 * sure.transition[0].item()
    assert width(unsure.transition_interval[0]) == pytest.approx(
        np.hypot(from_a, apart / 2**0.5), rel=0.1
    )
    assert "year 2003 is left out" in sure.attrs["warnings"]


def test_fit_and_components_by_group(cli, tmp_path):
    generator = np.random.default_rng(2)
    table = surveys(generator, [1, 4], sites=60).replace({"year": {2001: "dry", 2002: "wet"}})
    table["y"] = np.where(table.year == "dry", 2, 3) * table.N + generator.normal(0, 1, len(table))
    table.to_csv(data := tmp_path / "t.csv", index=False)
    candidates = ["--formula", "line=a*N", "--formula", "curve=a*N/(1 + b*N)"]
    for line in (
        ["fit", "--response", "y", *candidates],
        ["components", "--value", "N", "--nest", "site"],
    ):
        done = cli(line[0], data, *line[1:], "--by", "year", "--out", tmp_path / line[0])
        assert done.status == 0, done.err
    fits = stt.load(tmp_path / "fit").sel(model="line", parameter="a")
    separate_fits = [stt.fit("a*N", rows, response="y") for _, rows in table.groupby("year")]
    np.testing.assert_allclose(
        fits.estimate, [fit.estimate.item() for fit in separate_fits], rtol=1e-6
    )
    width = 2 * 1.96 * np.hypot(*(fit.std_error.item() for fit in separate_fits))
    assert fits.estimate_difference_interval[1, 0].diff("bound").item() == pytest.approx(
        width, rel=0.06
    )
    low, high = stt.load(tmp_path / "components").spatial_mean_difference_interval[1, 0]
    sites = table.groupby(["year", "site"]).N.mean()
    welch = stats.ttest_ind(sites["wet"], sites["dry"], equal_var=False).confidence_interval()
    np.testing.assert_allclose([low, high], welch, atol=0.25 * (welch.high - welch.low))


TAYLOR = """
[model]
formula = "N*(1 - N/30)"
time = "continuous"
state = "N"
[[variation]]
columns.N = "N"
nest = "site"
acts_at = "site"
transform = "log"
distribution = "lognormal"
[averaging]
by = "year"
intervals = 200
[dynamics]
"""


@pytest.mark.slow
def test_taylors_law_is_free_of_sampling_error_and_is_used(study):
    table = surveys(np.random.default_rng(3), np.geomspace(0.5, 30, 6), 1.5, sites=300)
    results = study(TAYLOR + 'closure = "taylor"', survey=table)
    law = results["taylor"].sel(parameter="b")
    assert law.estimate_interval[0] < 1.5 < law.estimate_interval[1] < 1.75
    assert "does not fit" in stt.summarise(results["taylor"]).finding
    # At equilibrium, N + 0.3·sqrt(N) = 30.
    roots = results["equilibria"].sel(averager="exact", root=1)
    np.testing.assert_allclose(roots.density, 28.40, rtol=0.03)
    held = study(TAYLOR + f'closure = "taylor={law.estimate.item()}"', survey=table)["equilibria"]
    narrower = held.sel(averager="exact", root=1).density_interval.diff("bound")
    assert roots.density_interval.diff("bound")[0] > 1.2 * narrower[0]
    assert 'closure = "taylor"' in study(TAYLOR, survey=table)["equilibria"].attrs["warnings"]
    assert all(
        stt.summarise(result).finding and plot.figures(result) for result in results.values()
    )


@pytest.mark.parametrize("distribution", ["gamma", "empirical"])
def test_each_process_meets_its_own_levels_means(study, distribution):
    generator = np.random.default_rng(4)
    site = np.arange(240) // 12
    rock = np.arange(240) // 2
    values = 20 + generator.normal(0, 2, 20)[site] + generator.normal(0, 3, 120)[rock]
    table = {"site": site, "rock": rock, "N": values + generator.normal(0, 1, 240)}
    results = study(
        f"""
        model.states.N = {{ growth = "9*N - 0.2*N^2", grazing = "-0.1*N^2" }}
        model.time = "continuous"
        averaging.intervals = 200
        dynamics = {{}}
        [[variation]]
        columns.N = "N"
        nest = "site/rock"
        acts_at = {{ growth = "rock", grazing = "site" }}
        distribution = "{distribution}"
        """,
        survey=table,
    )
    among_sites, among_rocks, _ = results["variation"].variance.values
    expected = [-0.2 * (among_sites + among_rocks), -0.1 * among_sites]
    terms = results["result"].contribution.sel(term=["growth:Var(N)", "grazing:Var(N)"])
    np.testing.assert_allclose(terms, [expected] * 2, rtol=1e-6)
    equilibrium = 9 / (0.3 - sum(expected) / results["variation"]["mean"].item() ** 2)
    np.testing.assert_allclose(results["equilibria"].density[1:, 1], equilibrium, rtol=1e-6)


def test_groups_may_have_different_variables(tmp_path):
    generator = np.random.default_rng(0)
    site = np.repeat(range(44), 2)
    values = generator.lognormal(0, 0.6, 44)[site] * generator.lognormal(0, 0.2, 88)
    table = pd.DataFrame({"year": np.where(site < 4, "few", "many"), "site": site, "N": values})
    survey = stt.Components("N", "site", acts_at="site", distribution=stt.Lognormal)
    model = stt.FormulaModel("N/(1 + N)")
    results = stt.analyse(stt.Step(survey, table), model=model, by="year")
    # Only the larger survey has enough units for a check of its distribution.
    assert results["variation"].distribution_p_value.isnull().values.ravel().tolist() == [
        True,
        False,
    ]
    alone = stt.analyse(stt.Step(survey, table[site < 4]), model=model)["result"]
    np.testing.assert_allclose(results["result"].transition.sel(year="few"), alone.transition)
    stt.save(results, tmp_path / "out")
    assert stt.load(tmp_path / "out").identical(results["result"])
