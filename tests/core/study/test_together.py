"""Keys that meet in one study. Each case is checked against a closed form or a simpler study."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import stats

import stt_core as stt
from stt_core import plot

SATURATING = 'model = { formula = "3*N/(1 + 0.1*N)", time = "discrete", state = "N" }\n'
GAMMA = 'variation = { means.N = 10, variances.N = 25, distribution = "gamma" }\n'
MODEL = stt.FormulaModel("R*N/(1 + 0.1*N)", time="discrete", states="N")


@pytest.fixture
def plots():
    generator = np.random.default_rng(1)
    return pd.DataFrame(
        {"N": generator.lognormal(2, 0.8, 40), "x": generator.uniform(0, 9, 40), "y": 0.0}
    )


def width(result, name):
    return result[f"{name}_interval"].diff("bound").squeeze("bound", drop=True)


def test_a_kernel_leaves_the_other_answers_as_they_were(study, plots):
    text = SATURATING + 'variation = { columns.N = "N", position = ["x", "y"] }\n[dynamics]\n'
    alone = study(text, plots=plots)
    kernel = '[simulation]\nsteps = 4\nkernel = { kind = "gaussian", scale = 2 }'
    both = study(text + kernel, plots=plots)
    for part in ("result", "equilibria"):
        xr.testing.assert_equal(alone[part], both[part])
    np.testing.assert_allclose(both["simulation"].initial_density, plots.N)
    np.testing.assert_allclose(both["simulation"].position[:, 0], plots.x)


def test_by_splits_draws_years_patches_and_dispersal(study):
    group = np.repeat(["a", "b"], 20)
    tables = {
        "draws": {"g": group, "k": np.where(group == "a", 1, 3) + np.tile([-0.01, 0.01], 20)},
        "years": {"g": ["a", "b"], "E": [2, 5]},
        "patches": {"g": ["a", "a", "b", "b"], "R": [1, 3, 2, 4]},
        "links": {"g": [*"aabb"], "from": [1, 2, 1, 2], "to": [1, 1, 2, 2], "share": 1},
    }
    result = study(
        """
        model = { formula = "k*E*R*N", time = "discrete", state = "N", draws = "draws" }
        variation = { data = "years", columns.E = "E", over = "years", order = "recorded" }
        averaging.by = "g"
        simulation = { patches = "patches", matrix = "links", steps = 3 }
        """,
        **tables,
    )["simulation"]
    # After the first step, all of group a is in its first patch, and all of b in its second.
    np.testing.assert_allclose(result.density, [[1, 4, 8], [1, 45, 2700]])


def test_by_with_two_species_can_be_read(study, cli, tmp_path):
    draws = {"g": np.repeat(["wet", "dry"], 20), "lam": np.repeat([4, 2], 20) + np.arange(40) / 400}
    path = study.write(
        """
        model.time = "discrete"
        model.states = { A = "lam*A/(1 + A + 0.5*B)", B = "3*B/(1 + B + 0.5*A)" }
        model.draws = "draws"
        averaging.by = "g"
        coexistence.species = ["A", "B"]
        """,
        draws=draws,
    )
    assert cli("run", path, "--out", tmp_path / "out").status == 0
    rates = stt.load(tmp_path / "out").log_growth_rate.sel(invader="A")
    np.testing.assert_allclose(rates, np.log(pd.DataFrame(draws).groupby("g").lam.mean() / 2))


@pytest.mark.slow
@pytest.mark.parametrize("column", ["wet/dry", "lower", "upper", "statistic", "difference"])
def test_a_group_column_may_have_an_awkward_name(study, cli, tmp_path, plots, column):
    text = f'{SATURATING}variation.columns.N = "N"\nsimulation.steps = 2\n'
    text += f'averaging = {{ by = "{column}", intervals = 20 }}'
    path = study.write(text, plots=plots.assign(**{column: ["a", "b"] * 20}))
    assert cli("run", path, "--verbose", "--out", tmp_path / "out").status == 0
    assert stt.load(tmp_path / "out").mean_field.shape == (2,)


def test_a_multiplier_reaches_every_question_about_the_state(study):
    questions = 'simulation.steps = 9\ncurve = { along = "N", range = [0, 50] }\n'
    whole = study(f"{SATURATING}{GAMMA}{questions}[dynamics]")
    split = study(f"{SATURATING.replace('3*', '')}{GAMMA}{questions}dynamics.multiplier = 3")
    for part in ("equilibria", "curve", "simulation"):
        xr.testing.assert_allclose(whole[part], split[part], rtol=1e-7, atol=1e-9)
    np.testing.assert_allclose(whole["result"].transition, 3 * split["result"].transition)


FIT = 'variation.columns.N = "N"\n[[fit]]\nresponse = "F"\nfixed.b = 0.3\n'


@pytest.fixture
def trial(plots):
    return plots.assign(F=2 * plots.N / (1 + 0.3 * plots.N) + np.tile([-0.1, 0.1], 20))


def test_a_curve_is_averaged_at_the_values_that_it_was_fitted_at(study, trial):
    model = stt.FormulaModel("a*N/(1 + b*N)", parameters={"b": 0.1})
    step = stt.Step(stt.Likelihood(model, "F", fixed={"b": 0.3}), trial)
    result = stt.analyse(step, model=model, variation=stt.Sample(trial))["result"]
    assert result.regional.values[-1] == pytest.approx(trial.F.mean(), rel=0.005)
    with pytest.raises(stt.InputError, match=r"fixed at 0\.3 in a fit, and is 0\.1"):
        study(f'model = {{ formula = "a*N/(1 + b*N)", parameters.b = 0.1 }}\n{FIT}', t=trial)


def test_a_fit_is_repeated_at_each_draw_of_a_fixed_parameter(study, trial):
    model = 'model = { formula = "a*b*N", parameters.b = { value = 0.3, se = 0.05 } }\n'
    exact = trial.assign(F=trial.N + np.tile([-1e-3, 1e-3], 20))
    text = model + FIT.replace('columns.N = "N"', "means.N = 5") + "[averaging]\nintervals = 50"
    # Only the product of a and b matters, and the data fix that.
    assert width(study(text, t=exact)["result"], "mean_field") < 0.01


@pytest.mark.parametrize(
    ("text", "words"),
    [
        (SATURATING + GAMMA.replace(" }", ', over = "year" }'), "Did you mean 'years'"),
        (SATURATING + GAMMA.replace(" }", ', over = "patches and years" }'), "acts only in"),
        (f"{SATURATING}{GAMMA}dynamics.patches = 300", "Give steps"),
        (f"{SATURATING}{GAMMA}dynamics.initial.N = 3", "Give steps"),
        (f"{SATURATING}{GAMMA}dynamics = {{ closure = 'moments', time_step = 2 }}", "steps of 1"),
        (f"{SATURATING}dynamics.closure = 'fixed'", "states that vary"),
        (f"{SATURATING}{GAMMA}simulation.area = 1e30", "too many to count"),
        (f"{SATURATING}simulation.redraw = true", "redraw needs variation"),
        (f"{SATURATING[:-2]}, roles.M = 'density' }}\n{GAMMA}", "name in roles 'M'"),
        (f"{SATURATING}coexistence.burn_in = inf", "finite number"),
        (
            SATURATING + GAMMA.replace(" }", ', over = "patches" }') + "simulation.redraw = true",
            "redraw disagrees",
        ),
        (f"{SATURATING}{GAMMA}averaging = {{ keep_draws = true, intervals = 0 }}", "keep_draws"),
    ],
)
def test_a_key_that_could_not_act_is_refused(study, text, words):
    with pytest.raises(stt.InputError, match=words):
        study(text)


def test_keys_that_a_landscape_would_override_are_refused(study, cli, tmp_path):
    xr.Dataset({"R": (("y", "x"), np.full((2, 2), 3.0))}).to_netcdf(tmp_path / "map.nc")
    text = SATURATING.replace("3*", "R*") + 'data.map.file = "map.nc"\nsimulation.patches = "map"\n'
    path = study.write(text)
    assert cli("simulate", path).status == 0
    assert "also have their own" in cli("simulate", path, "--param", "R=50").err
    assert "redraw needs" in cli("simulate", path, "--redraw").err
    for key in ("data.map.where.R = 3", "data.map.missing = [3]", 'simulation.position = "x"'):
        with pytest.raises(stt.InputError, match=key.split()[0].split(".")[-1 - ("where" in key)]):
            study(text + key)
    years = 'variation = { over = "years", order = "recorded", weight = "w" }\n[simulation]'
    with pytest.raises(stt.InputError, match="weight has no meaning"):
        study(SATURATING.replace("3*", "R*") + years, t={"R": [2, 3], "w": [1, 5]})


def test_a_plan_samples_only_the_rows_that_where_keeps():
    generator = np.random.default_rng(1)
    site = np.arange(24).repeat(3)
    logs = generator.normal(0, 0.5, 24)[site] + generator.normal(0, 0.2, 72)
    table = pd.DataFrame({"site": site, "N": np.exp(logs), "g": np.where(site % 4, "b", "a")})
    survey = stt.Components("N", "site", transform="log", distribution=stt.Lognormal)
    options = {"model": stt.FormulaModel("N^2"), "design": {"site": [3, 40]}, "surveys": 4}
    chosen = stt.plan(stt.Step(survey, table, where={"g": "a"}), **options)
    alone = stt.plan(stt.Step(survey, table[table.g == "a"]), **options)
    np.testing.assert_allclose(chosen.bias, alone.bias)


@pytest.mark.parametrize("sign", [1, -1])
def test_zeros_are_found_where_a_curve_is_held_at_zero(sign):
    model = stt.FormulaModel(f"{sign}*max(T - lo, 0)*max(30.2 - T, 0)")
    result = stt.analyse(
        model=model,
        variation=stt.TwoPoint("T", 20, sd=2),
        parameters={"lo": {"value": 10.3, "se": 0.5}},
        curve={"along": "T", "range": [0, 50]},
    )["curve"].sel(averager="exact")
    np.testing.assert_allclose(result.zero.dropna("root"), [8.3, 32.2], rtol=1e-9)
    np.testing.assert_allclose(result.zero_interval[0], stats.norm.interval(0.95, 8.3, 0.5), 1e-3)


@pytest.mark.parametrize("unit", [1e-5, 1, 50, 1e4])
@pytest.mark.parametrize("keys", ["none", "stated", "years", "patches"])
def test_invasion_rates_do_not_depend_on_the_unit_of_time(unit, keys):
    def rates(unit):
        formulas = {"A": "r*A*(1 + e - (A + 0.5*B)/100)", "B": "r*B*(1 - (B + 0.6*A)/100)"}
        model = stt.FormulaModel({k: {"total": f} for k, f in formulas.items()}, time="continuous")
        options = {"parameters": {"r": unit, "e": 0}}
        if keys == "stated":
            options |= {"burn_in": np.ceil(60 / unit), "years": max(1, 1e-3 / unit)}
            options |= {"time_step": max(1, 1 / unit)}
        elif keys != "none":
            options = {"parameters": {"r": unit}, "time_step": 1 / unit, "over": keys, "patches": 4}
            options |= {"variation": stt.TwoPoint("e", 0, sd=0.2), "retention": 0.5}
            options |= {"burn_in": 30 / unit, "years": 10 / unit}
        result = stt.coexist(model, **options)
        return [*result.log_growth_rate.values / unit, result.niche_difference.item()]

    expected = [0.5, 0.4, 1 - np.sqrt(0.3)] if keys in ("none", "stated") else rates(1)
    np.testing.assert_allclose(rates(unit), expected, rtol=1e-5)


def test_a_table_is_a_sample_by_every_route_unless_it_is_known(study, plots):
    model = stt.FormulaModel("a*N/(1 + N)")
    parameters = {"a": {"value": 2, "se": 0.02}}
    options = {"model": model, "parameters": parameters}
    direct = stt.decompose(model, plots, parameters=parameters)
    for results in (
        stt.analyse(variation=stt.Sample(plots), **options),
        stt.analyse(stt.Step(stt.SampleMoments(), plots), **options),
    ):
        xr.testing.assert_equal(results["result"], direct)
    text = 'model = { formula = "a*N/(1 + N)", parameters.a = { value = 2, se = 0.02 } }\n'
    for known in (
        stt.decompose(model, stt.Sample(plots, known=True), parameters=parameters),
        study(f"{text}variation.known = true", plots=plots)["result"],
    ):
        expected = 2 * 1.96 * 0.01 * abs(known.transition)
        np.testing.assert_allclose(width(known, "transition"), expected, rtol=0.01)
    assert (width(direct, "transition") > 10 * expected).all()


def test_years_are_a_sample_in_an_invasion():
    formulas = {"A": {"total": "A*exp(w)*2/(1 + A + B)"}, "B": {"total": "B*2/(1 + A + B)"}}
    model = stt.FormulaModel(formulas, time="discrete")
    years = pd.DataFrame({"w": np.random.default_rng(1).normal(0, 0.5, 40)})
    keys = {"over": "years", "burn_in": 20, "years": 200}
    direct = stt.coexist(model, stt.Sample(years), intervals=200, **keys)
    step = stt.Step(stt.SampleMoments(), years)
    keys["species"] = ["A", "B"]
    stepped = stt.analyse(step, model=model, intervals=200, coexistence=keys)["coexistence"]
    xr.testing.assert_equal(direct, stepped)
    assert width(direct, "log_growth_rate")[0] == pytest.approx(3.92 * years.w.sem(), rel=0.25)


def test_a_simulation_has_the_interval_of_its_closed_form():
    model = stt.FormulaModel("R*N", time="discrete", states="N")
    growth = np.random.default_rng(1).lognormal(0, 0.1, 400)
    options = {"draws": {"R": growth}, "steps": 4, "patches": 5, "keep_draws": True}
    result = stt.simulate(model, most_draws=100, **options)
    np.testing.assert_array_equal(result.draw, np.arange(0, 400, 4))
    np.testing.assert_allclose(result.density_draws[-1], growth[::4] ** 3)
    ends = np.quantile(growth[::4] ** 3, [0.025, 0.975])
    np.testing.assert_allclose(result.density_interval[-1], ends)
    assert "100 draws" in stt.summarise(result).finding
    assert plot.figures(result)


@pytest.mark.parametrize("patches", [None, 40])
def test_a_simulation_carries_the_sampling_error_of_its_table(plots, patches):
    results = stt.analyse(
        model=MODEL,
        variation=stt.Sample(plots),
        parameters={"R": 3},
        intervals=200,
        dynamics={},
        simulation={"steps": 15, "patches": patches, "terms": False},
    )
    # With a global pool, the patches settle at the exact regional equilibrium.
    expected = width(results["equilibria"], "density").sel(averager="exact").values[-1]
    assert width(results["simulation"], "density")[-1] == pytest.approx(expected, rel=0.15)


def test_rows_that_are_particular_patches_say_that_they_are_not_resampled(plots):
    keys = {"kernel": {"kind": "gaussian", "scale": 2}, "steps": 2, "intervals": 20}
    result = stt.simulate(MODEL, stt.Sample(plots, position="x"), parameters={"R": 3}, **keys)
    assert "take them as known" in result.attrs["warnings"]


def test_a_threshold_of_stability_has_the_interval_of_its_closed_form(study, cli, tmp_path):
    # The mean-field Ricker map loses its stability where R*s = e^2.
    text = """
        model = { formula = "R*s*N*exp(-N)", time = "discrete", state = "N" }
        variation = { means.N = 1, variances.N = 0.05, distribution = "gamma" }
        dynamics.sweep.R = [5, 15, 21]
    """.replace('"N" }', '"N", parameters = { R = 9, s = { value = 1, se = 0.05 } } }')
    result = study(text + "averaging.intervals = 200")["stability"].sel(averager="mean-field")
    ends = np.e**2 / np.array(stats.norm.interval(0.95, 1, 0.05))[::-1]
    np.testing.assert_allclose(result.threshold_interval[0], ends, rtol=0.01)
    done = cli("equilibria", study.path, "--intervals", 20, "--out", tmp_path / "out")
    assert "changes stability at 7.39 (95% interval" in done.out


def test_kept_draws_give_a_quantity_of_ones_own(plots):
    draws = pd.DataFrame(np.random.default_rng(2).normal([2, 5], 0.1, (300, 2)), columns=["a", "b"])
    model = stt.FormulaModel({"x": {"total": "a*N^2"}, "y": {"total": "b/N"}})
    result = stt.decompose(model, stt.Sample(plots, known=True), draws=draws, keep_draws=True)
    product = result.regional_draws.sel(averager="exact").prod("output")
    np.testing.assert_allclose(
        product, draws.a * draws.b * (plots.N**2).mean() * (1 / plots.N).mean()
    )


def test_kept_draws_match_across_results_and_make_every_interval(trial):
    table = trial.assign(g=["a", "b"] * 20)
    fit = stt.Likelihood("a*N/(1 + b*N)", "F")
    results = stt.analyse(
        stt.Step(fit, table),
        stt.Step(stt.Components("N", transform="log", distribution=stt.Lognormal), table),
        **{"time": "discrete", "state": "N", "dynamics": {}, "by": "g"},
        **{"intervals": 100, "keep_draws": True},
    )
    for result in (results["result"], results["equilibria"]):
        for name in (n.removesuffix("_interval") for n in result if n.endswith("_interval")):
            ends = result[f"{name}_draws"].quantile([0.025, 0.975], "draw", skipna=False)
            known = ends.notnull().values
            given = result[f"{name}_interval"].transpose("bound", ...).values
            np.testing.assert_allclose(given[known], ends.values[known], atol=1e-9)
    a, b = results["fit"].estimate_draws.transpose("parameter", ...)
    free = results["equilibria"].density_draws.sel(averager="mean-field").isel(root=1)
    np.testing.assert_allclose(free, (a - 1) / b, rtol=1e-6)


def test_groups_with_the_same_rows_still_have_their_own_draws(plots):
    twice = pd.concat([plots.assign(g="a"), plots.assign(g="b")])
    result = stt.decompose(stt.FormulaModel("log(N)"), twice, by="g", intervals=1000)
    within_group, apart = (
        width(result, name).values[0, ..., -1] for name in ("regional", "regional_difference")
    )
    assert apart[1] == pytest.approx(np.sqrt(2) * within_group, rel=0.15)


def test_the_fit_command_calibrates_as_python_does(cli, tmp_path):
    generator = np.random.default_rng(0)
    site = np.arange(80) // 2
    true = generator.uniform(1, 9, 40)[site]
    table = pd.DataFrame({"site": site, "N": true + generator.normal(0, 1, 80), "y": 2 * true + 1})
    table.to_csv(tmp_path / "t.csv", index=False)
    words = ["--formula=a*N+b", "--response=y", "--replicates=site", "--calibrate=N"]
    assert cli("fit", tmp_path / "t.csv", *words, "--out", tmp_path / "f.nc").status == 0
    plain = stt.Likelihood("a*N+b", "y", replicates="site")
    result = stt.load(tmp_path / "f.nc").estimate
    np.testing.assert_allclose(result, stt.Calibration(plain, "N").estimate(table).estimate, 1e-6)
    assert result[0] > plain.estimate(table).estimate[0]
