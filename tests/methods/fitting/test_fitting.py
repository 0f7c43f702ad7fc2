import numpy as np
import pandas as pd
import pytest
from scipy import integrate, optimize, stats

import stt_core as stt
from stt_registry import get_system

RICKER = "R*At*exp(-a*At)"


THERMAL = "800*exp(a*exp(b*temp)*(1-((temp-z)/(w/2))^2)*max(time_since_innoc_hours/24,0))"


def estimates(result):
    return result.estimate.to_series().to_dict()


@pytest.mark.parametrize(
    ("name", "formula", "options", "expected", "log_likelihood"),
    [
        (
            "tetraselmis-cells",
            THERMAL,
            {"response": "cell_density"},
            {"a": 0.215452, "b": 0.0995253, "w": 40.7639, "z": 12.01246},
            None,
        ),
        (
            "reedfrog",
            "a*Initial/(1+a*h*Initial)",
            {"response": "Killed", "error": "binomial", "trials": "Initial"},
            {"a": 0.5258929, "h": 0.01660326},
            -46.721357,
        ),
        (
            "tribolium",
            RICKER,
            {"response": "Atp1"},
            {"R": 2.4378506, "a": 0.003497831},
            3 - 568.15499 / 2,
        ),
        (
            "tribolium",
            RICKER,
            {"response": "Atp1", "error": "negbin", "round_counts": True},
            {"R": 2.706083, "a": 0.003799004, "size": 1.990428},
            -265.34983,
        ),
    ],
)
def test_real_fits_match_r(real_data, name, formula, options, expected, log_likelihood):
    result = stt.fit(formula, stt.read_table(real_data / f"{name}.csv"), **options)
    assert estimates(result) == pytest.approx(expected, rel=1e-5)
    if log_likelihood:
        assert float(result.log_likelihood) == pytest.approx(log_likelihood, abs=1e-5)


def test_tribolium_standard_errors_and_fractional_counts(real_data):
    table = stt.read_table(real_data / "tribolium.csv")
    result = stt.fit(RICKER, table, response="Atp1")
    np.testing.assert_allclose(result.std_error, [0.13339, 0.00015757], rtol=5e-5)
    assert float(result.aic) == pytest.approx(568.15499, abs=1e-5)
    with pytest.raises(stt.InputError, match=r"19 counts are not whole.*round_counts = True"):
        stt.fit(RICKER, table, response="Atp1", error="negbin")


def test_gammarus_from_the_command_line(cli, real_data, tmp_path):
    options = "--state N --initial density --duration 40/24 --response alive"
    options += " --error binomial --trials density"
    run = cli(
        "fit",
        real_data / "gammarus.csv",
        "--formula",
        "-a*N/(1+a*h*N)",
        *options.split(),
        "--where",
        "spp=G.pulex",
        "--out",
        tmp_path / "fit.nc",
    )
    result = stt.load(tmp_path / "fit.nc")
    assert estimates(result) == pytest.approx({"a": 1.4775965, "h": 0.14268727}, rel=1e-5)
    assert float(result.log_likelihood) == pytest.approx(-291.57652, abs=1e-5)
    assert "times as much as binomial" in run.err


FORMS = {
    "a*x/(1 + a*h*x)": lambda s, t: {"a": t / s, "h": 1 / t},
    "b*x^2/(1 + b*h*x^2)": lambda s, t: {"b": t / s**2, "h": 1 / t},
    "R*x*exp(-a*x)": lambda s, t: {"R": t / s, "a": 0.8 / s},
    "K/(1 + exp(-r*(x - m)))": lambda s, t: {"K": t, "r": 3 / s, "m": 1.5 * s},
    "A*exp(-((x - m)/w)^2)": lambda s, t: {"A": t, "m": 2 * s, "w": 0.7 * s},
    "c + A*exp(k*x)": lambda s, t: {"c": t, "A": -2 * t, "k": -1 / s},
    "a*x^b": lambda s, t: {"a": t / s**0.75, "b": 0.75},
}


@pytest.mark.parametrize("formula", FORMS)
@pytest.mark.parametrize(("size", "height"), [(1e-3, 1e3), (1, 1), (300, 1), (1e5, 1e-2)])
def test_the_optimum_is_found_without_starts_at_any_scale(formula, size, height):
    generator = np.random.default_rng(1)
    true = FORMS[formula](size, height)
    x = size * generator.uniform(0.05, 4, 50)
    model = stt.FormulaModel(formula)

    def curve(x, *values):
        return model.evaluate({"x": x, **dict(zip(true, values, strict=True))})["value"]

    y = curve(x, *true.values()) + generator.normal(0, 0.03 * height, 50)
    expected, _ = optimize.curve_fit(curve, x, y, list(true.values()), xtol=1e-13, ftol=1e-13)
    result = stt.fit(model, {"x": x, "y": y}, response="y", level=None)
    assert estimates(result) == pytest.approx(dict(zip(true, expected, strict=True)), rel=1e-4)


def test_a_straight_line_has_the_textbook_intervals():
    x = np.arange(12.0)
    y = 3 - 0.5 * x + np.random.default_rng(2).normal(size=12)
    result = stt.fit("a + b*x", {"x": x, "y": y}, response="y")
    line = stats.linregress(x, y)
    np.testing.assert_allclose(result.std_error, [line.intercept_stderr, line.stderr], rtol=1e-6)
    reach = stats.t.ppf(0.975, 10) * line.stderr * np.array([-1, 1])
    np.testing.assert_allclose(
        result.estimate_interval.sel(parameter="b"), line.slope + reach, rtol=1e-5
    )
    assert float(result.aicc - result.aic) == pytest.approx(2 * 3 * 4 / (12 - 4))


def test_likelihoods_have_their_full_constants_and_profiles_their_definition():
    generator = np.random.default_rng(3)
    x = np.linspace(1, 9, 30)
    table = {"x": x, "y": 1 + generator.poisson(2 * x)}
    poisson = stt.fit("a*x", table, response="y", error="poisson")

    def loglik(a):
        return stats.poisson.logpmf(table["y"], a * x).sum()

    assert float(poisson.log_likelihood) == pytest.approx(loglik(table["y"].sum() / x.sum()))
    for end in poisson.estimate_interval.values[0]:
        assert 2 * (poisson.log_likelihood - loglik(end)) == pytest.approx(
            stats.chi2.ppf(0.95, 1), rel=1e-4
        )
    logs = np.log(table["y"] / x)
    expected = stats.lognorm.logpdf(table["y"], logs.std(), scale=x * np.exp(logs.mean())).sum()
    assert float(stt.fit("a*x", table, response="y", error="lognormal").aic) == pytest.approx(
        4 - 2 * expected
    )


def test_rates_are_integrated_and_stages_build_on_each_other():
    generator = np.random.default_rng(4)
    table = pd.DataFrame(
        {
            "start": generator.uniform(50, 900, 25),
            "days": generator.uniform(5, 30, 25),
            "C": generator.uniform(5, 50, 25),
        }
    )

    def final(b):
        def rate(_, R, C):
            return 0.08 * R * (1 - R / 870) - b * R**2 / (1 + b * 1.06 * R**2) * C

        return [
            integrate.solve_ivp(rate, (0, t), [R], args=(C,), rtol=1e-11).y[0, -1]
            for R, t, C in table.to_numpy()
        ]

    options = {
        "response": "end",
        "state": "R",
        "initial": "start",
        "duration": "days",
        "error": "lognormal",
        "level": None,
    }
    growth = stt.fit("r*R*(1 - R/K)", table.assign(end=final(0)), **options)
    assert estimates(growth) == pytest.approx({"r": 0.08, "K": 870}, rel=1e-6)
    grazing = stt.fit(
        "-b*R^2/(1 + b*h*R^2)*C",
        table.assign(end=final(1.15e-5)),
        after=stt.fitted_model(growth),
        **options,
    )
    assert estimates(grazing) == pytest.approx({"b": 1.15e-5, "h": 1.06}, rel=1e-5)


@pytest.fixture
def line():
    x = np.linspace(1, 10, 20)
    return {"x": x, "y": 2 * x * (1 + 0.01 * x) + np.random.default_rng(5).normal(0, 0.3, 20)}


def test_candidates_are_ranked_and_a_failed_one_is_left_out(line):
    result = stt.fit({"flat": "c", "line": "b*x", "broken": "log(-x - a^2)"}, line, response="y")
    assert list(result.model.values) == ["line", "flat"]
    assert float(result.aic_weight.sum()) == pytest.approx(1)
    assert "broken: The fit failed" in result.attrs["warnings"]
    with pytest.raises(stt.InputError, match="fit failed"):
        stt.fit("log(-x - a^2)", line, response="y")


def test_bounds_fixed_values_and_what_cannot_be_identified(line):
    bounded = stt.fit("a*x/(1 + h*x)", line, response="y", bounds={"h": (0, None)})
    assert "h is on its lower bound" in bounded.attrs["warnings"]
    assert np.isnan(bounded.std_error.sel(parameter="h"))
    assert list(stt.fit("a*x/(1 + h*x)", line, response="y", fixed={"h": 0}).parameter.values) == [
        "a"
    ]
    assert "cannot identify a, b:" in stt.fit("a*b*x + c", line, response="y").attrs["warnings"]
    runaway = stt.fit("a*x*(1 - x/K)", line, response="y", bounds={"K": (1, None)})
    assert "cannot identify K" in runaway.attrs["warnings"]


@pytest.mark.parametrize(
    ("y", "options", "advice"),
    [
        ([0, 1, 2, 3], {"error": "lognormal"}, "row 0.*negbin"),
        ([1, 1, 2, 9], {"error": "binomial", "trials": "x"}, "row 3.*exceeds"),
        ([1, 1, 2, 3], {"error": "binomial"}, "trials = "),
        ([0, 0, 0, 0], {"error": "poisson"}, "0 in every row"),
        ([1, 1, -2, 3], {"error": "poisson"}, "negative"),
        ([1, 1, 2, 3], {"error": "poison"}, "Did you mean 'poisson'"),
        ([1, 1, 2, 3], {"start": {"A": 1}}, "Did you mean 'a'"),
        ([1, 1, 2, 3], {"state": "x"}, "and duration"),
    ],
)
def test_bad_fits_get_the_mend(y, options, advice):
    with pytest.raises(stt.InputError, match=advice):
        stt.fit("a*x", {"x": [1, 2, 3, 4], "y": y}, response="y", **options)


def test_simex_follows_the_known_attenuation_of_a_slope():
    generator = np.random.default_rng(6)
    true = np.repeat(generator.normal(0, 1, 1500), 2)
    table = {
        "patch": np.repeat(range(1500), 2),
        "x": true + generator.normal(0, 0.7, 3000),
        "y": 2 * true + generator.normal(0, 0.3, 3000),
    }
    fit = stt.Likelihood("a + b*x", "y", replicates="patch")
    result = stt.Simex(fit, "x", simulations=20).estimate(table).sel(parameter="b")
    added = result.added_error.values
    attenuated = 2 / (1 + (1 + added) * 0.49 / 2)
    np.testing.assert_allclose(result.simex_path, attenuated, rtol=0.04)
    assert float(result.estimate) == pytest.approx(
        np.polyval(np.polyfit(added, attenuated, 2), -1), rel=0.04
    )
    assert 0.015 < result.std_error < 0.06


def test_multiplicative_simex_recovers_a_power():
    generator = np.random.default_rng(7)
    true = generator.lognormal(0, 0.8, 1500)
    table = {
        "x": true * generator.lognormal(-0.05, 0.1**0.5, 1500),
        "y": true**1.5 * generator.lognormal(0, 0.1, 1500),
    }
    fit = stt.Likelihood("a*x^b", "y", error="lognormal")
    result = (
        stt.Simex(fit, "x", error="multiplicative", variance=0.1, simulations=20)
        .estimate(table)
        .sel(parameter="b")
    )
    assert result.naive_estimate < 1.35
    assert float(result.estimate) == pytest.approx(1.5, abs=0.05)


def test_cv2_of_risk_matches_direct_integration(real_data):
    from stt_registry import registry

    table = stt.read_table(real_data / "willow-galls.csv")
    result = (
        registry()
        .get("estimator", "parasitism-risk")("vLG_abund", "vLG_parasitized")
        .estimate(table)
    )

    def loglik(mean, cv2):
        risk = stats.gamma.ppf((np.arange(20_000) + 0.5) / 20_000, 1 / cv2, scale=mean * cv2)
        counts = table[["vLG_parasitized", "vLG_abund"]].to_numpy()[:, :, None]
        return np.log(
            stats.binom.pmf(counts[:, 0], counts[:, 1], -np.expm1(-risk)).mean(axis=1)
        ).sum()

    best = result.estimate.values
    assert float(result.log_likelihood) == pytest.approx(loglik(*best), abs=1e-3)
    assert all(
        loglik(*best * change) < loglik(*best)
        for change in ([1.03, 1], [0.97, 1], [1, 1.1], [1, 0.9])
    )
    assert "say nothing about risk" in result.attrs["warnings"]


def test_a_systems_candidates_fit_from_the_command_line(cli, tmp_path):
    get_system("caddisfly").example.tables()["survey.csv"].to_csv(tmp_path / "s.csv", index=False)
    options = "--model caddisfly --response adults --column L=larvae --replicates riffle"
    options += " --error lognormal --simex L"
    assert "best of 3 models is ricker" in cli("fit", tmp_path / "s.csv", *options.split()).out


@pytest.mark.parametrize("counts", [[0] * 12 + [1] * 12, [0, 0, 0, 0.4, 1, 1, 1, 1]])
def test_separated_data_have_no_finite_estimate_and_one_sided_intervals(counts):
    from scipy import optimize, special, stats

    x = np.arange(len(counts))
    y = 5 * np.array(counts)
    table = {"x": x, "y": y, "n": np.full(len(x), 5)}
    result = stt.fit("n*logistic(a + b*x)", table, response="y", error="binomial", trials="n")
    assert "no finite estimate of a or b" in result.attrs["warnings"]
    (lowest_a, highest_a), (_, highest_b) = result.estimate_interval.values
    assert (lowest_a, highest_b) == (-np.inf, np.inf)
    profile = optimize.minimize_scalar(
        lambda b: -stats.binom.logpmf(y, 5, special.expit(highest_a + b * x)).sum(),
        bounds=-highest_a / np.argmax(y > 0) * np.array([0.7, 1.3]),
    )
    assert profile.fun + float(result.log_likelihood) == pytest.approx(3.8415 / 2, abs=1e-3)


@pytest.mark.parametrize("years", [8, 24])
def test_an_interval_that_spans_many_decades_is_still_bounded(years):
    year = 1985 + np.arange(years)
    table = {"year": year, "N": 25 * np.exp(0.08 * (year - 1985))}
    table["N"] += np.random.default_rng(1).normal(0, 3, years)
    plain = stt.fit("a*exp(r*year)", table, response="N")
    logged = stt.fit("exp(a + r*year)", table, response="N")
    np.testing.assert_allclose(
        np.log(plain.estimate_interval[0]), logged.estimate_interval[0], atol=0.02
    )
    assert not plain.attrs["warnings"]


def test_gamma_errors_match_the_direct_likelihood():
    from scipy import optimize, stats

    generator = np.random.default_rng(1)
    x = np.linspace(0.5, 8, 60)
    y = 2 * x / (1 + 0.5 * x) * generator.gamma(4, 1 / 4, 60)

    def loss(point):
        a, b, shape = np.exp(point)
        return -stats.gamma.logpdf(y, shape, scale=a * x / (1 + b * x) / shape).sum()

    direct = optimize.minimize(loss, np.zeros(3))
    result = stt.fit("a*x/(1 + b*x)", {"x": x, "y": y}, response="y", error="gamma")
    np.testing.assert_allclose(result.estimate, np.exp(direct.x[:2]), rtol=1e-4)
    assert result.aic == pytest.approx(2 * direct.fun + 6, abs=1e-4)


@pytest.mark.parametrize("error", ["additive", "multiplicative"])
def test_calibration_undoes_the_attenuation_of_a_slope(error):
    generator = np.random.default_rng(5)
    patch = np.arange(4000) // 2
    true = generator.normal(0, 0.5, 2000)[patch]
    noise = generator.normal(0, 0.7, 4000)
    measured = true + noise
    if error == "multiplicative":
        true = np.exp(true)
        measured = np.exp(measured - 0.245)
    table = pd.DataFrame(
        {"patch": patch, "x": measured, "y": 1 + 2 * true + generator.normal(0, 0.1, 4000)}
    )
    fit = stt.Likelihood("a + b*x", "y", replicates="patch")
    assert fit.estimate(table).estimate.sel(parameter="b") < 1.2
    step = stt.Step(stt.Calibration(fit, "x", error=error), table)
    # At a mean of 1, the mean field is a + b.
    results = stt.analyse(step, variation=stt.Normal("x", 1, sd=0.1), intervals=200)
    assert results["fit"].estimate.sel(parameter="b") == pytest.approx(2, abs=0.25)
    lower, upper = results["result"].mean_field_interval.values
    assert lower < 3 < upper < lower + 0.6
