import importlib
import runpy
import sys
from importlib.metadata import EntryPoint

import attrs
import numpy as np
import pandas as pd
import pytest

import stt_core as stt
import stt_registry
from stt_registry import Claim, Registry, checks, get_system, registry

SYSTEMS = [
    "annual-plants",
    "caddisfly",
    "crab",
    "host-parasitoid",
    "logistic",
    "lotka-volterra",
    "periphyton",
]
GOOD = """
import stt_core as stt
from stt_registry.hooks import hookimpl

@hookimpl
def stt_models():
    return {"%s": stt.FormulaModel("x^2")}
"""


@pytest.fixture
def discover(tmp_path, monkeypatch):
    """Load plugins from source text, each given as (entry point name, text)."""
    monkeypatch.syspath_prepend(tmp_path)

    def load(*plugins):
        points = []
        for at, (name, text) in enumerate(plugins):
            (tmp_path / f"trial_{at}.py").write_text(text)
            sys.modules.pop(f"trial_{at}", None)
            points.append(EntryPoint(name, f"trial_{at}", "scale_transition"))
        importlib.invalidate_caches()
        return Registry.discover(points)

    return load


@pytest.fixture
def fresh_registry():
    registry.cache_clear()
    yield
    registry.cache_clear()


@pytest.mark.parametrize(
    ("text", "problem"),
    [
        ("import no_such_package", "failed to load"),
        ("raise SystemExit(3)", "failed to load"),
        ("def broken(:", "failed to load"),
        ((GOOD % "a").replace("stt_models", "stt_modles"), "Did you mean 'stt_models'"),
        ((GOOD % "a").replace("@hookimpl", ""), "needs the @hookimpl mark"),
        ((GOOD % "a").replace("stt_models()", "stt_models(extra)"), "faulty hook"),
        ((GOOD % "a").replace("x^2", "x^"), "failed in stt_models"),
        ((GOOD % "a").replace('stt.FormulaModel("x^2")', "3"), "is not a model"),
        ("", "has no hooks"),
    ],
)
def test_a_broken_plugin_is_reported_and_the_rest_work(discover, text, problem):
    found = discover(("bad", text), ("good", GOOD % "square"))
    (reported,) = found.problems
    assert problem in reported
    assert list(found.items["model"]) == ["square"]


def test_shared_names_are_reported(discover):
    found = discover(("twin", GOOD % "one"), ("twin", GOOD % "two"), ("z", GOOD % "one"))
    assert "Two plugins are called 'twin'" in found.problems[0]
    assert "Two plugins offer the model 'one'" in found.problems[1]
    assert list(found.items["model"]) == ["one", "two"]


def test_new_writes_a_package_and_never_over_one(cli, tmp_path):
    (tmp_path / "notes.txt").touch()
    assert cli("new", "my-algae", "--dir", tmp_path).status == 0
    card = runpy.run_path(tmp_path / "my-algae/stt_my_algae/__init__.py")["CARD"]
    stt_registry.check(card)
    for folder in (tmp_path, tmp_path / "my-algae"):
        assert "is in use" in cli("new", "my-algae", "--dir", folder).err


def test_an_unknown_name_lists_near_matches(cli):
    run = cli("show", "cadisfly")
    assert (run.status, "Did you mean 'caddisfly'" in run.err) == (2, True)


def test_registering_in_a_notebook(cli, fresh_registry):
    for formula in ("x^3", "x^2"):
        stt_registry.register(stt.FormulaModel(formula), "mine")
    assert (
        "transition of 4.000"
        in cli(*["decompose", "--model", "mine", "--mean", "x=1", "--var", "x=4"]).out
    )
    stt_registry.register(get_system("logistic"), "copy")
    assert stt_registry.compare("copy").system.item() == "copy"
    with pytest.raises(stt.InputError, match="already supplied"):
        stt_registry.register(stt.FormulaModel("x"), "crab")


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


def test_verify_fails_on_a_miss_and_keeps_calibrations_apart(cli, fresh_registry):
    def claims():
        return [
            Claim("p. 1", "near", 1, 1.05, 0.1),
            Claim("p. 2", "far", 1, 1.2, 0.1),
            Claim("p. 3", "nan", 1, np.nan, 0.1),
        ]

    stt_registry.register(attrs.evolve(get_system("logistic"), claims=claims), "wrong")
    run = cli("verify", "wrong")
    assert (run.status, "1 claims are reproduced and 2 are missed" in run.out) == (1, True)
    assert set(stt_registry.verify("crab").basis.values) == {"calibrated"}


@pytest.mark.parametrize("name", SYSTEMS)
def test_every_published_claim_holds(name):
    found = stt_registry.verify(name)
    assert found.quantity.values[~found.holds.values].tolist() == []


@pytest.mark.parametrize("name", SYSTEMS)
def test_every_demo_writes_results_that_open_unchanged(name, tmp_path):
    results = stt_registry.demo(name, tmp_path)
    assert {"report.html", "terms.csv", "study.toml"} < {path.name for path in tmp_path.iterdir()}
    assert len(list(tmp_path.glob("*.nc"))) == len(results)
    for result in results.values():
        assert result.attrs["standing"]
        assert name != "crab" or "illustrative" in result.attrs["standing"]
        for suffix in ("nc", "json"):
            assert stt.load(*stt.save(result, tmp_path / f"again.{suffix}")).identical(result)


def test_comparisons_have_no_units_and_survive_a_net_mean_field_of_zero(tmp_path):
    def logistic(scale):
        model = stt.FormulaModel(
            {"gain": "N", "loss": "-N^2/K"}, parameters={"K": scale}, variables={"N": "density"}
        )
        return stt.decompose(model, stt.Gamma("N", scale, cv=0.5))

    stt.save(logistic(1e6), tmp_path / "big.nc")
    found = stt_registry.compare(logistic(1), tmp_path / "big.nc", "periphyton", "crab")
    own = found.isel(system=[0, 1]).sel(mechanism="variance in density")
    for measure, expected in {
        "share": 1,
        "relative_size": -0.125,
        "curvature_cv2": -0.125,
        "curvature": -0.5,
        "cv2": 0.25,
    }.items():
        np.testing.assert_allclose(own[measure], expected)
    np.testing.assert_allclose(found.share.sum("mechanism"), 1)
    assert abs(found.relative_size.sel(system="periphyton")).max() < 0.1
    assert found.standing.values.tolist() == ["", "", "inferred", "illustrative"]


def test_a_comparison_needs_roles():
    result = stt.decompose(
        stt.FormulaModel("x*T"), stt.Moments({"x": 1, "T": 1}, {"x": 1, "T": 1}, {"x,T": 0.5})
    )
    with pytest.raises(stt.InputError, match="has no role"):
        stt.compare({"mine": result})
    found = stt.compare({"mine": result}, roles={"x": "density", "T": "environment"})
    assert found.share.idxmax("mechanism").item() == "covariance between density and environment"
