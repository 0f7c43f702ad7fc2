"""Positions change how well a survey's variation is known, and not what it is taken to be."""

from functools import partial

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import stt_core as stt
from stt_methods.surveys.stratified import StratifiedSample

CURVE = stt.FormulaModel("N/(1 + 0.1*N)")
GRID = np.indices((8, 8)).reshape(2, -1).T
TRANSECT = np.column_stack([np.arange(30), np.zeros(30)])


# Quantile functions of densities whose mean is 10.
def gamma(probabilities):
    return stats.gamma.ppf(probabilities, 0.5, scale=20)


def often_empty(probabilities):
    return stats.gamma.ppf(np.clip((probabilities - 0.4) / 0.6, 0, 1), 3, scale=10 / 1.8)


def lognormal(probabilities):
    return 10 * np.exp(stats.norm.ppf(probabilities) - 0.5)


def densities(generator, places, quantiles, correlation_range):
    """Draw patches whose normal scores have an exponential correlation with distance."""
    distances = np.linalg.norm(places[:, None] - places, axis=-1)
    factor = np.linalg.cholesky(np.exp(-distances / correlation_range))
    return quantiles(stats.norm.cdf(factor @ generator.standard_normal(len(places))))


def mapped_counts(generator, quantiles, correlation_range):
    counts = generator.poisson(densities(generator, GRID, quantiles, correlation_range))
    return pd.DataFrame({"x": GRID[:, 0], "y": GRID[:, 1], "N": counts})


def mapped_amounts(generator, quantiles, correlation_range):
    amounts = densities(generator, GRID, quantiles, correlation_range)
    return pd.DataFrame({"x": GRID[:, 0], "y": GRID[:, 1], "N": amounts})


def quadrats(generator, quantiles, correlation_range):
    """Four clumped counts of uneven area at each site of a transect."""
    site = np.repeat(range(len(TRANSECT)), 4)
    area = generator.choice([0.5, 1, 2], len(site))
    expected = densities(generator, TRANSECT, quantiles, correlation_range)[site] * area
    counts = generator.poisson(expected * generator.gamma(4, 1 / 4, len(site)))
    return pd.DataFrame({"site": site, "x": site, "y": 0, "area": area, "N": counts})


def analysed(table, model=CURVE, values="N", intervals=0, **keys):
    step = stt.Step(stt.Components(values, **keys), table)
    return stt.analyse(step, model=model, intervals=intervals)["result"]


@pytest.fixture(scope="module")
def survey():
    generator = np.random.default_rng(0)
    table = quadrats(generator, often_empty, 2)
    table["plot"] = table.index % 2
    table["M"] = generator.poisson(table.area * (1 + np.sqrt(table.N)))
    table["mass"] = generator.gamma(2, 1 + table.N / table.area)
    return table


COUNTED = {"nest": "site", "error": "negbin", "effort": "area"}
SURVEYS = {
    "counts": {"error": "poisson"},
    "nested counts with effort": COUNTED,
    "empirical counts": COUNTED | {"distribution": "empirical"},
    "counts in plots": {"nest": "site/plot", "error": "poisson", "acts_at": "plot"},
    "a scale for each process": COUNTED | {"acts_at": {"total": "site"}},
    "two counts": {"values": ["N", "M"], "nest": "site", "error": "poisson"},
    "a count and a measurement": {
        "values": {"N": "N", "M": "mass"},
        "nest": "site",
        "error": {"N": "poisson"},
    },
    "measurements": {"values": {"N": "mass"}, "nest": "site"},
    "logs": {"values": {"N": "mass"}, "nest": "site", "transform": "log"},
    "empirical": {"values": {"N": "mass"}, "nest": "site", "distribution": "empirical"},
}


@pytest.mark.parametrize("name", SURVEYS)
def test_positions_leave_the_estimate_as_it_is(survey, name):
    keys = SURVEYS[name]
    has_two = len(keys.get("values", "N")) == 2
    model = stt.FormulaModel("M*N/(1 + 0.1*N)") if has_two else CURVE
    without = analysed(survey, model, **keys)
    placed = analysed(survey, model, intervals=200, position="x", **keys)
    for variable in ("mean", "variation", "transition"):
        np.testing.assert_allclose(placed[variable], without[variable], rtol=1e-9)
    lower, upper = placed.transition_interval.values[-1]
    assert lower < placed.transition.values[-1] < upper


def test_patchy_mapped_counts_keep_the_tables_mean():
    table = mapped_counts(np.random.default_rng(1), often_empty, 1)
    result = analysed(table, error="poisson", position=["x", "y"])
    assert result["mean"].item() == pytest.approx(table.N.mean(), rel=0.01)


def test_a_named_shape_that_misses_the_mean_is_warned_of_with_both_means():
    table = mapped_counts(np.random.default_rng(1), often_empty, 1)
    result = analysed(table, error="poisson", position=["x", "y"], distribution=stt.Lognormal)
    line = next(line for line in result.attrs["warnings"].splitlines() if "times the mean" in line)
    fitted, raw = line.partition("(")[2].partition(")")[0].split(" against ")
    assert float(fitted) == pytest.approx(result["mean"].item(), rel=1e-3)
    assert float(raw) == pytest.approx(table.N.mean(), rel=1e-3)


def test_the_mean_of_a_long_transect_has_the_error_of_an_autoregression():
    generator = np.random.default_rng(2)
    count = 1500
    correlation = 0.7
    sd = 20
    scores = generator.standard_normal(count)
    for i in range(1, count):
        scores[i] = correlation * scores[i - 1] + np.sqrt(1 - correlation**2) * scores[i]
    table = pd.DataFrame({"x": range(count), "N": generator.poisson(100 + sd * scores)})
    keys = {"error": "poisson", "distribution": "empirical", "position": "x"}
    result = analysed(table, stt.FormulaModel("N"), intervals=1000, **keys)
    error = np.sqrt((sd**2 * (1 + correlation) / (1 - correlation) + 100) / count)
    assert np.ptp(result.mean_field_interval.values) == pytest.approx(3.92 * error, rel=0.2)
    assert "Bayesian bootstrap" in stt.summarise(result).methods


@pytest.mark.parametrize("sites", [8, 12])
def test_a_mixture_of_few_mapped_sites_is_warned_of(survey, sites):
    few = survey[survey.site < sites]
    result = analysed(few, intervals=200, position="x", **SURVEYS["empirical counts"])
    assert f"only {sites} site units" in result.attrs["warnings"]


def test_a_survey_rests_only_on_the_parameters_of_a_measured_covariance():
    model = stt.FormulaModel(
        {"grazing": "a*R/(1 + h*R)*C", "growth": "r*R"}, parameters={"a": 1, "h": 2, "r": 3}
    )

    def used(*measured):
        return set(stt.Components(["R", "C"], "site", measured=measured).parameters_used(model))

    assert used() == set()
    assert used(("grazing", "C")) == {"a", "h"}
    assert used(("R/(1 + h*R)", "C")) == {"h"}
    assert not StratifiedSample(stt.SampleMoments("R"), "habitat", {}).parameters_used(model)


POISSON = {"error": "poisson"}
DESIGNS = {
    "gamma counts, independent": (mapped_counts, gamma, 0.01, POISSON),
    "gamma counts, range 1": (mapped_counts, gamma, 1, POISSON),
    "gamma counts, range 2.5": (mapped_counts, gamma, 2.5, POISSON),
    "often empty counts, range 1": (mapped_counts, often_empty, 1, POISSON),
    "lognormal counts, range 2.5": (mapped_counts, lognormal, 2.5, POISSON),
    "often empty quadrats, range 3": (quadrats, often_empty, 3, COUNTED),
    "gamma amounts, range 1": (mapped_amounts, gamma, 1, {"distribution": "empirical"}),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", DESIGNS)
def test_intervals_cover_the_transition_of_patchy_correlated_regions(name):
    design, quantiles, correlation_range, keys = DESIGNS[name]
    patches = quantiles((np.arange(100_000) + 0.5) / 100_000)
    truth = np.mean(patches / (1 + 0.1 * patches)) - 5
    analyse = partial(analysed, intervals=300, position=["x", "y"], **keys)
    surveys = 100
    answers = []
    for seed in range(surveys):
        result = analyse(design(np.random.default_rng(seed), quantiles, correlation_range))
        exact = result.sel(method="exact")
        answers.append([exact.transition.item(), *exact.transition_interval.values])
    estimates, lower, upper = np.array(answers).T
    covered = np.sum((lower <= truth) & (truth <= upper))
    print(
        f"\n{name}: bias {estimates.mean() / truth - 1:+.0%} "
        f"± {100 * stats.sem(estimates / truth):.0f}, coverage {covered / surveys:.0%}, "
        f"width {np.median(upper - lower) / abs(truth):.2f}"
    )
    assert covered >= stats.binom.ppf(0.001, surveys, 0.95)
