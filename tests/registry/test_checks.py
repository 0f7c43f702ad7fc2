import attrs
import numpy as np
import pandas as pd
import pytest

import stt_core as stt
import stt_registry
from stt_registry import checks, get_system, registry

SYSTEMS = [
    "annual-plants",
    "caddisfly",
    "crab",
    "host-parasitoid",
    "logistic",
    "lotka-volterra",
    "periphyton",
]


@pytest.mark.parametrize(
    "name",
    [
        *SYSTEMS,
        "normal",
        "lognormal",
        "gamma",
        "poisson",
        "negbin",
        "two-point",
        "quadratic",
        "exact",
        "monte-carlo",
    ],
)
def test_every_bundled_plugin_conforms(cli, name):
    run = cli("check", name)
    assert (run.status, "FAIL" in run.out) == (0, False), run.out


@pytest.mark.slow
def test_every_bundled_estimator_conforms():
    survey = get_system("caddisfly").example.tables()["survey.csv"]
    plants = get_system("annual-plants").example.tables()["plants.csv"]
    fit = stt.Likelihood(["S*larvae", "S*larvae/(1 + c*larvae)"], "adults", replicates="riffle")
    removal = {
        "response": "inflorescences",
        "block": "block",
        "treatment": "neighbours",
        "removal": "removed",
    }
    for estimator, table in (
        (fit, survey),
        (stt.Simex(fit, "larvae"), survey),
        (stt.Components(["larvae", "adults"], "riffle", transform="log"), survey),
        (stt.SampleMoments("larvae"), survey),
        (stt.TaylorLaw("larvae", "riffle"), survey),
        (stt.RemovalExperiment(**removal, species="species", resamples=30), plants),
        (
            registry().get("estimator", "parasitism-risk")("hosts", "parasitised"),
            get_system("host-parasitoid").example.tables()["counts.csv"],
        ),
    ):
        checks.check_estimator(estimator, table)


def pooled(N):
    return N / np.sum(N)


def undefined(N):
    return np.log(N - 40)


def noisy(N):
    return N * np.random.default_rng().random()


def greedy(N):
    N *= 2
    return N


def square(N):
    return N**2


@pytest.mark.parametrize(
    ("functions", "options", "failing"),
    [
        (square, {}, None),
        (pooled, {}, "model: vectorised"),
        (undefined, {}, "model: finite"),
        (noisy, {}, "model: pure"),
        (greedy, {}, "model: pure"),
        (lambda N: N, {}, "model: picklable"),
        (square, {"derivatives": {("total", "N", "N"): square}}, "model: derivatives"),
        (square, {"variables": {}}, "card complete"),
    ],
)
def test_each_check_catches_a_broken_model(functions, options, failing):
    card = get_system("logistic")
    model = stt.FunctionModel(functions, **{"variables": card.model.variables, **options})
    failed = [
        label
        for label, problem in checks.outcomes(attrs.evolve(card, model=model)).items()
        if problem
    ]
    assert failing in failed if failing else not failed
    if failing:
        with pytest.raises(AssertionError, match=failing):
            stt_registry.check(attrs.evolve(card, model=model))


@attrs.frozen
class Overdispersed(stt.Normal):
    def quantile(self, scores):
        return super().quantile(2 * scores)


@attrs.frozen
class Doubling(stt.Averager):
    name = "doubling"

    def average(self, *arguments):
        return stt.Terms(
            {pair: 2 * value for pair, value in stt.Quadratic().average(*arguments).pairs.items()}
        )


@attrs.frozen
class Faulty(stt.Estimator):
    fault: str

    def estimate(self, table):
        result = stt.components(table, "x")
        if self.fault == "changes its table":
            table["x"] = 0.0
        if self.fault == "disagree":
            result["mean"] += np.random.default_rng().random()
        if self.fault == "netCDF":
            result.attrs["list"] = [1]
            result["mean"].attrs["scale_factor"] = 2.0
        return result.drop_attrs() if self.fault == "make_result" else result


class Plain(stt.Estimator):
    fault = ""
    estimate = Faulty.estimate


def test_checks_catch_broken_variations_averagers_and_estimators():
    with pytest.raises(AssertionError, match="not those stated"):
        checks.check_variation(Overdispersed("x", 1, sd=1))
    with pytest.raises(AssertionError, match=r"Var\(x\) is 4, not 2"):
        checks.check_averager(Doubling())
    table = pd.DataFrame({"x": [1.0, 2, 4]})
    for fault in ("changes its table", "disagree", "netCDF", "make_result"):
        with pytest.raises(AssertionError, match=fault):
            checks.check_estimator(Faulty(fault), table)
    checks.check_estimator(Plain(), table)
