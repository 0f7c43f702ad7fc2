"""Plugins written in the plainest way get all that the bundled ones get."""

import math

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import stats

import stt_core as stt
from stt_core.variation.families import with_distribution
from stt_registry import checks

SATURATING = stt.FormulaModel("N/(1 + N)")
RICKER = stt.FormulaModel("3*N*exp(-N/20)", time="discrete", states="N")


@pytest.fixture
def survey():
    generator = np.random.default_rng(1)
    site = np.repeat(range(16), 6)
    plot = np.tile(np.repeat(range(3), 2), 16)
    logs = generator.normal(0, 0.6, 16)[site] + generator.normal(0, 0.4, 48)[3 * site + plot]
    noise = generator.lognormal(0, 0.2, (3, 96))
    density = np.exp(logs)
    table = {
        "N": density * noise[0],
        "C": (2 + density + generator.gamma(2, 1, 16)[site]) * noise[1],
    }
    table["y"] = 2 * density / (1 + density) * noise[2]
    return pd.DataFrame({"site": site, "plot": plot, **table}).drop([3, 20, 21])


class Handing(stt.Estimator):
    def __init__(self, inner):
        self.inner = inner

    def estimate(self, table):
        return self.inner.estimate(table)


class OwnGamma(stt.Distribution):
    normalised_by = "cbrt"

    def quantile(self, scores):
        shape = math.pow(self.cv, -2)  # Only for single numbers.
        return stats.gamma.isf(stats.norm.sf(scores), shape) * self.mean / shape


NESTED = {"nest": "site/plot", "acts_at": "plot"}
KNOWN = {"variation": stt.Gamma("N", 1, cv=0.8)}
BOTH = {"model": stt.FormulaModel("C*N/(1 + N)")}


@pytest.mark.parametrize(
    ("inner", "options"),
    [
        (stt.Components("N", transform="log", **NESTED), {"model": SATURATING}),
        (stt.Components("N", transform="log", distribution=OwnGamma, **NESTED), {}),
        (stt.Components("N", distribution="empirical", **NESTED), {}),
        (
            stt.Components(
                ["N", "C"],
                transform="sqrt",
                measured=[["N/(1+N)", "C"]],
                distribution=stt.Lognormal,
                **NESTED,
            ),
            BOTH,
        ),
        (stt.SampleMoments(["N", "C"]), BOTH),
        (
            stt.Likelihood(
                ["a*N/(1 + b*N)", "a*N"], "y", replicates="site/plot", level=None, start={"a": 2}
            ),
            KNOWN,
        ),
    ],
)
def test_handing_the_table_to_a_bundled_estimator_gives_its_numbers(survey, inner, options):
    options = {
        "intervals": 20,
        "interval_method": "bootstrap",
        **(options or {"model": SATURATING}),
    }
    bundled = stt.analyse(stt.Step(inner, survey), **options)["result"]
    handed = stt.analyse(stt.Step(Handing(inner), survey), **options)["result"]
    if isinstance(inner, stt.Components):  # A result alone does not hold its survey's rivals.
        bundled = bundled.drop_dims("candidate", errors="ignore")
    xr.testing.assert_allclose(handed, bundled, rtol=3e-3, atol=1e-6)


def test_a_latent_variation_can_be_handed_on():
    generator = np.random.default_rng(2)
    table = pd.DataFrame({"count": generator.poisson(generator.gamma(2, 2, 80))})
    inner = stt.LatentVariation(stt.FormulaModel("N"), "count", "N")
    bundled = stt.analyse(stt.Step(inner, table), model=SATURATING)["result"]
    handed = stt.analyse(stt.Step(Handing(inner), table), model=SATURATING)["result"]
    xr.testing.assert_allclose(handed, bundled)


def test_log_scale_numbers_are_never_taken_for_natural_ones(survey):
    class Careless(stt.Estimator):
        def estimate(self, table):
            return stt.components(table, "N", transform="log").drop_vars("natural_mean")

    with pytest.raises(stt.InputError, match="natural_mean"):
        stt.analyse(stt.Step(Careless(), survey), model=SATURATING)


class NormalPatches(stt.Finding):
    def variation(self, numbers):
        return stt.Normal("N", 0, variance=float(numbers["variance"]))

    def draw(self, count, generator, earlier):
        df = self.result.attrs["df"]
        return {"variance": self.numbers["variance"] * df / generator.chisquare(df, count)}


class Variance(stt.Estimator):
    def find(self, table, model):
        result = stt.make_result("own", xr.Dataset(attrs={"df": len(table) - 1}))
        return NormalPatches(result, {"variance": table.N.var()})


def test_a_plugins_own_draws_give_the_interval(survey):
    step = stt.Step(Variance(), survey.head(30))
    model = stt.FormulaModel("N^2")
    result = stt.analyse(step, model=model, methods="quadratic", intervals=4000)["result"]
    expected = survey.N.head(30).var() * 29 / stats.chi2.ppf([0.975, 0.025], 29)
    np.testing.assert_allclose(result.transition_interval[0], expected, rtol=0.04)
    assert "own draws" in stt.summarise(result).methods
    resampled = stt.analyse(step, model=model, intervals=50, interval_method="bootstrap")["result"]
    assert "bootstrap" in stt.summarise(resampled).methods
    checks.check_estimator(Variance(), survey)


class TwoKinds(stt.SpatialVariation):
    """Half the patches are one standard deviation above the mean, and half are one below."""

    has_distribution = True

    def __init__(self, name, mean, variance):
        self.name = name
        self.mean = mean
        self.variance = variance

    @property
    def names(self):
        return (self.name,)

    def mean_of(self, name):
        return np.asarray(self.mean)

    def covariance_of(self, first, second):
        return np.asarray(self.variance)

    def rule(self, names, size):
        points = self.mean + math.sqrt(self.variance) * np.array([-1, 1])
        return stt.Rule({self.name: points}, np.array([0.5, 0.5]), exact=True)

    def draw(self, names, uniforms):
        return {self.name: self.mean + math.sqrt(self.variance) * np.sign(uniforms[:, 0] - 0.5)}


@pytest.mark.parametrize(("plugin", "bundled"), [(OwnGamma, stt.Gamma), (TwoKinds, stt.TwoPoint)])
def test_a_plain_variation_works_wherever_a_bundled_one_does(plugin, bundled, survey):
    def assert_same(run):
        xr.testing.assert_allclose(run(plugin), run(bundled), rtol=1e-6, atol=1e-9)

    means = np.array([2.0, 3, 4])
    variances = np.array([0.5, 1])
    assert_same(lambda kind: stt.decompose(SATURATING, kind("N", mean=means, variance=variances)))
    moments = stt.Moments({"N": means, "C": 3}, {"N": 1, "C": 1})
    assert_same(lambda kind: stt.decompose(BOTH["model"], with_distribution(moments, kind)))

    def regional(kind):
        return stt.RegionalModel(RICKER, kind("N", mean=20.0, variance=100.0))

    assert_same(lambda kind: stt.equilibria(regional(kind), within=(0, 100)))
    assert_same(lambda kind: stt.trajectory(regional(kind), 3))

    def with_intervals(kind):
        step = stt.Step(stt.Components("C", distribution=kind, **NESTED), survey)
        return stt.analyse(step, model=stt.FormulaModel("C/(1 + C)"), intervals=20)["result"]

    assert_same(with_intervals)
    checks.check_variation(plugin("N", mean=3.0, variance=2.0))


class Backwards(stt.Averager):
    name = "backwards"

    def average(self, process, variation, names, means):
        pairs = {}
        for position, x in enumerate(names):
            for y in names[: position + 1]:
                curvature = float(process.derivative(means, x, y)) / (2 if x == y else 1)
                pairs[x, y] = curvature * float(variation.covariance_of(x, y))
        return stt.Terms(pairs)


def test_a_plain_averager_may_name_pairs_either_way(survey):
    model = stt.FormulaModel("C*N/(h + N)")
    options = {"parameters": {"h": [1, 2]}, "intervals": 20}
    backwards = stt.decompose(model, survey, methods=Backwards(), **options)
    bundled = stt.decompose(model, survey, methods="quadratic", **options)
    for name in ("contribution", "contribution_interval"):
        np.testing.assert_allclose(backwards[name], bundled[name])
    assert backwards.identical(stt.decompose(model, survey, methods=Backwards(), **options))
    checks.check_averager(Backwards())


class Overconfident(OwnGamma):
    vectorised = True

    def quantile(self, scores):
        return stt.Gamma("x", np.max(self.mean), variance=np.max(self.variance)).quantile(scores)


def test_a_false_claim_to_be_vectorised_fails_the_checks():
    from stt_registry.trials import try_family

    try_family(OwnGamma)
    with pytest.raises(AssertionError, match="a sweep differs"):
        try_family(Overconfident)
