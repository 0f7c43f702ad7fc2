"""Invasion analysis of any model, beside closed forms and four published analyses."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import stt_core as stt
from stt_core import plot
from stt_plugins.annual_plants.model import community

LOTTERY = """
[model]
time = "discrete"
derived = {{ E1 = "u1 + v1", E2 = "u2 + v2 - 0.15", C = "log(exp(E1)*N1 + exp(E2)*N2)" }}
states.N1 = {{ adults = "0.75*N1", larvae = "0.25*exp(E1 - C)*N1" }}
states.N2 = {{ adults = "0.75*N2", larvae = "0.25*exp(E2 - C)*N2" }}
[[variation]]
means = {{ u1 = 0, u2 = 0 }}
variances = {{ u1 = {0}, u2 = {0} }}
distribution = "normal"
[[variation]]
means = {{ v1 = 0, v2 = 0 }}
variances = {{ v1 = {1}, v2 = {1} }}
distribution = "normal"
over = "years"
[coexistence]
species = ["N1", "N2"]
sedentary = ["adults"]
"""


def lottery_rates(space, time):
    normal = stats.norm.ppf((np.arange(20_000) + 0.5) / 20_000)[:, None]
    return np.log(0.75 + 0.25 * np.exp([0.15, -0.15] + space + np.sqrt(2 * time) * normal)).mean(0)


@pytest.mark.slow
def test_only_space_and_time_together_give_coexistence(study):
    found = study(LOTTERY.format(0.09, 0.16))["coexistence"]
    neither, space, time, both = (
        lottery_rates(np.array(s), t) for t in (0, 0.16) for s in (0, 0.09)
    )
    np.testing.assert_allclose(both, [0.098383, 0.014169], atol=2e-5)
    np.testing.assert_allclose(found.log_growth_rate, both, atol=5e-4)
    expected = [neither, space - neither, time - neither, both - space - time + neither]
    np.testing.assert_allclose(found.scale_partition.T, expected, atol=5e-4)
    assert found.mutually_invasible
    assert not found.attrs["warnings"].replace("Variation from separate", "")


def test_the_theorys_storage_effect_covers_years(study):
    """For small variances it is d(1 - d)σ² (Chesson 1994), and nothing is left over."""
    text = LOTTERY.format(0, 0.0025).replace(" - 0.15", "")
    found = study(text + 'patches = 1\nresponses = { N1 = ["E1", "C"], N2 = ["E2", "C"] }')[
        "coexistence"
    ]
    terms = found.theory_partition
    np.testing.assert_allclose(terms.sel(mechanism="storage effect"), 0.1875 * 0.0025, rtol=0.05)
    np.testing.assert_allclose(terms.sel(mechanism="remainder"), 0, atol=1e-5)
    for partition in (terms.sum("mechanism"), found.exact_partition.sum("source")):
        np.testing.assert_allclose(partition + found.resident_growth, found.growth_rate, atol=1e-12)


HALLETT = """
data.years.file = "{}"
[model]
time = "discrete"
states.A = "A*(0.4*0.1 + 0.9*lamA/(1 + aAA*A + aAE*E))"
states.E = "E*(0.82*0.4 + 0.6*lamE/(1 + aEA*A + aEE*E))"
[[variation]]
over = "years"
{}
[coexistence]
species = ["A", "E"]
initial = {{ A = 550, E = 70 }}
"""


def test_the_grassland_of_hallett_et_al(study, real_data, cli):
    path = (real_data / "hallett-years.csv").as_posix()
    factors = 'factors = { a = ["aAA", "aAE", "aEA", "aEE"], lam = ["lamA", "lamE"] }\n'
    found = study(HALLETT.format(path, 'order = "recorded"') + factors + "burn_in = 49")[
        "coexistence"
    ]
    np.testing.assert_allclose(found.log_growth_rate, [2.09609, 0.33850], atol=1e-4)
    expected = [[1.97175, -0.64407, 0.12213, 0.64658], [0.11537, 0.73366, -0.39598, -0.11804]]
    np.testing.assert_allclose(found.factor_partition, expected, atol=1e-4)
    np.testing.assert_allclose(
        found.series_partition.sum("series_term"), [2.09639, 0.33502], atol=1e-4
    )
    np.testing.assert_allclose(found.series_partition.sel(series_term="remainder"), 0, atol=1e-8)
    assert cli("coexist", study.path, "--out", study.path.parent / "out").status == 0
    drawn = study(HALLETT.format(path, ""))["coexistence"]
    np.testing.assert_allclose(drawn.log_growth_rate, [2.116, 0.255], atol=0.01)


@pytest.mark.slow
def test_the_chemostat_of_ellner_et_al(study):
    found = study("""
        [model]
        time = "continuous"
        states.R = "0.09*(35 - R) - Q1*x1*V1/C1 - Q2*x2*V2/C2"
        states.x1 = "x1*(V1/C1 - 0.09)"
        states.x2 = "x2*(V2/C2 - 0.09)"
        [model.derived]
        T = "18 + 6*sin(2*pi*t/60)"
        V1 = "0.115 + 0.0288333*T - 0.000694444*T^2"
        V2 = "interp(T, [12, 18, 24], [0.36, 0.39, 0.06])"
        Q1 = "interp(T, 12, 1.44, 18, 2.03, 24, 2.02)"
        Q2 = "interp(T, [12, 18, 24], [0.862, 0.619, 0.619])"
        C1 = "(0.25 + R)/R"
        C2 = "(0.14 + R)/R"
        [coexistence]
        species = ["x1", "x2"]
        initial = { R = 0.1, x1 = 20, x2 = 20 }
        burn_in = 540
        years = 60
        factors = { T = "T", C = ["C1", "C2"] }
    """)["coexistence"]
    published = [
        [-0.03117, -0.00812, 0.03379, 0.01467, 0.01362, 0.03835, 0],
        [0.04066, 0.00036, -0.03616, 0.00005, -0.00051, 0.00292, 0],
    ]
    np.testing.assert_allclose(found.series_partition, published, atol=1e-4)
    np.testing.assert_allclose(found.log_growth_rate, [0.06114, 0.00733], atol=1e-4)
    assert (bool(found.mutually_invasible), found.attrs["warnings"]) == (True, "")
    assert plot.figures(found)


PLANTS = {
    f"N{i}": {
        "all": f"N{i}*(s{i}*(1 - g{i}) + g{i}*lam{i}/(1 + a{i}{i}*g{i}*N{i} + a{i}{j}*g{j}*N{j}))"
    }
    for i, j in ("12", "21")
}


def test_the_posterior_of_bowler_et_al(real_data):
    draws = stt.read_table(real_data / "bowler-draws.csv")
    found = stt.coexist(stt.FormulaModel(PLANTS, time="discrete"), draws=draws)
    np.testing.assert_allclose(found.log_growth_rate, [1.780314, -0.021933], atol=1e-5)
    np.testing.assert_allclose(4500 * found.outcome_probability, [2122, 2378, 0, 0], atol=5)
    np.testing.assert_allclose(
        found.log_growth_rate_interval, [[0.8253, 2.6732], [-0.2368, 0.5363]], atol=2e-3
    )
    np.testing.assert_allclose(found.log_growth_rate_median, [1.9194, -0.0112], atol=2e-3)
    assert "coexistence 47%" in stt.summarise(found).finding


def test_lotka_volterra_outcomes_and_niches():
    rates = {"N1": {"all": "N1*(1 - N1 - a*N2)"}, "N2": {"all": "2*N2*(1 - N2 - b*N1)"}}
    parameters = {"a": {"value": 0.8, "se": 0.2}, "b": {"value": 0.9, "se": 0.1}}
    found = stt.coexist(stt.FormulaModel(rates, time="continuous"), parameters=parameters)
    np.testing.assert_allclose(found.log_growth_rate, [0.2, 0.2], atol=1e-6)
    assert (found.niche_difference, found.fitness_ratio) == pytest.approx(
        (1 - 0.72**0.5, 1.125**0.5), 1e-5
    )
    p = stats.norm.cdf(1)
    np.testing.assert_allclose(
        found.outcome_probability, [p * p, p * (1 - p), p * (1 - p), (1 - p) ** 2], atol=0.015
    )


def pair(fitness, competition, environment, **species):
    return stt.Community(
        species={
            n: stt.Species(f"N{j}", f"E{j}", f"C{j}", **species) for j, n in enumerate(fitness, 1)
        },
        fitness=stt.FormulaModel(fitness),
        competition=stt.FormulaModel(
            {f"C{j}": {"all": text} for j, text in enumerate(competition, 1)}
        ),
        environment=stt.Joint(environment),
    )


@pytest.mark.slow
@pytest.mark.parametrize(("r", "b", "most_error"), [(2.675, 1.161, 5e-5), (3.3, 0.8, 0.005)])
def test_a_resident_that_cycles_is_averaged_for_long_enough(r, b, most_error):
    density, logs = 1.0, []
    for _ in range(401_000):
        density = np.exp(0.005) * density * np.exp(r - density)
        logs.append(np.log(0.5 + np.exp(0.005 + b - density)))
    fitness = {"a": {"all": f"exp({r} + E1 - C1)"}, "b": {"all": f"0.5 + exp({b} + E2 - C2)"}}
    normals = [stt.Normal(name, 0, sd=0.1) for name in ("E1", "E2")]
    found = stt.coexist(pair(fitness, ["N1 + N2"] * 2, normals), patches=5000).sel(invader="b")
    assert (
        abs(found.log_growth_rate - np.mean(logs[1000:]))
        < 4 * found.log_growth_rate_error
        < 4 * most_error
    )
    assert found.invades


@pytest.mark.slow
@pytest.mark.parametrize("seed", [0, 1])
def test_weights_do_not_depend_on_how_competition_is_written(seed):
    fitness = {
        "a": {"adults": "0.9", "young": "exp(E1 - C1)"},
        "b": {"adults": "0.6", "young": "exp(E2 - C2)"},
    }
    larvae, space = "exp(E1)*N1 + exp(E2)*N2", "0.1*N1 + 0.4*N2"
    normals = [stt.Normal("E1", np.log(0.1), sd=0.3), stt.Normal("E2", np.log(0.4), sd=0.3)]
    ratio, difference = f"log(({larvae})/({space}))", f"log({larvae}) - log({space})"

    def run(second):
        return stt.coexist(
            pair(fitness, [ratio, second], normals, sedentary=("adults",)),
            patches=20_000,
            seed=seed,
        )

    for found in (run(ratio), run(difference)):
        np.testing.assert_allclose(found.resident_weight, [[0, 0.25], [4, 0]], rtol=1e-6)
        storage = found.theory_partition.sel(mechanism="storage effect")
        np.testing.assert_allclose(storage, [0.00942, 0.03767], atol=3e-4)
    undefined = run(f"log((exp(E1)*N1 + exp(E2)*N2*1.0)/({space}))*1.01 - 0.01*0.045")
    assert "compared equally" in undefined.attrs["warnings"]
    assert undefined.resident_weight.max() == 1


def test_piling_up_is_seen_before_it_happens():
    assert stt.coexist(community(retention=0.25)).piled_up.all()
    assert not stt.coexist(community(retention=0.1), patches=10_000).piled_up.any()


def test_a_table_of_years_keeps_its_doubt_on_a_landscape():
    """A's rate is the mean of w, plus a constant."""
    model = stt.FormulaModel(
        {"A": {"total": "A*exp(w + h)*2/(1 + A)"}, "B": {"total": "B*exp(h)*2/(1 + B)"}},
        time="discrete",
    )
    years = pd.DataFrame({"w": np.random.default_rng(0).normal(0, 0.4, 25)})
    options = {"species": ["A", "B"], "over": "years"}
    options |= {"patches": stt.Landscape({"h": [0.0, 0.2]}), "burn_in": 5, "years": 200}
    step = stt.Step(stt.SampleMoments({"w": "w"}), years)
    found = stt.analyse(step, model=model, coexistence=options, intervals=60)["coexistence"]
    own = found.sel(invader="A")
    expected = 4 * np.hypot(years.w.sem(), own.log_growth_rate_error.item())
    assert own.log_growth_rate_interval.diff("bound").item() == pytest.approx(expected, rel=0.3)


def test_monte_carlo_error_enters_the_outcomes():
    model = stt.FormulaModel(
        {"A": {"total": "A*exp(w)*2/(1 + A + B)"}, "B": {"total": "B*k/(1 + A + B)"}},
        time="discrete",
    )
    options = {"species": ["A", "B"], "over": "years", "burn_in": 30, "years": 10}
    draws = {"k": np.linspace(2 - 1e-6, 2 + 1e-6, 400)}
    found = stt.coexist(model, stt.Normal("w", 0, sd=0.5), draws=draws, **options).sel(invader="A")
    error = found.log_growth_rate_error.item()
    assert found.log_growth_rate_interval.diff("bound").item() == pytest.approx(
        3.92 * error, rel=0.01
    )
    chance = stats.norm.cdf(found.log_growth_rate.item() / error)
    assert found.invasion_probability.item() == pytest.approx(chance, abs=0.075)


def test_the_error_of_a_rate_is_the_standard_error_among_replicates():
    from scipy import stats

    from stt_methods.coexistence.measuring import standard_error

    rates = np.random.default_rng(0).normal(size=(3, 10))
    np.testing.assert_allclose(standard_error(rates), stats.sem(rates, axis=1))


@pytest.mark.parametrize("years", [10, None])
@pytest.mark.parametrize(
    ("time", "consumer", "resource"),
    [
        ("discrete", "N*exp(R - 0.5)", "R + 0.1*(1 - R) - 0.1*R*N"),
        ("continuous", "N*(R - 0.5)", "0.1*(1 - R) - 0.1*R*N"),
    ],
)
def test_a_resource_that_starts_at_zero_fills_up_during_the_burn_in(
    time, consumer, resource, years
):
    """Without its consumer the resource settles at 1, where the consumer grows at 0.5."""
    chemostat = stt.FormulaModel({"N": {"total": consumer}, "R": {"total": resource}}, time=time)
    found = stt.coexist(chemostat, species="N", initial={"R": 0}, burn_in=300, years=years)
    np.testing.assert_allclose(found.log_growth_rate, 0.5, rtol=1e-6)
