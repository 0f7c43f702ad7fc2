"""A variable's role is recorded, and its name decides nothing."""

from pathlib import Path

import attrs
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import stt_core as stt
from stt_core import plot
from stt_core.variable_roles import VariableRole, answers_in, role_of
from stt_registry.toolkit.summaries import format_table

RELEASED = Path(__file__).parents[1] / "released/format-1"
MODEL = stt.FormulaModel("a*N^2", parameters={"a": 2})
AWKWARD = [
    "error",
    "trial_and_error",
    "return_interval",
    "lottery_draws",
    "niche_difference",
    "market_share",
    "candidate_genes",
    "lower",
    "size_lower",
    "exclosure",
    "total:Var(N)",
]


@attrs.frozen(kw_only=True)
class Named(stt.Question):
    """The mean of N times 1, 2 and so on, under any names."""

    names: list[str] = stt.key((), "What the answers are called.")

    def answer(self, model, variation):
        size = float(model.values["a"] * variation.mean_of("N"))
        return xr.Dataset({name: size * times for times, name in enumerate(self.names, 1)})


@pytest.fixture(scope="module")
def patches():
    N = np.random.default_rng(0).gamma(2, np.repeat([0.6, 1.5], 60))
    return pd.DataFrame({"N": N, "year": np.repeat([2001, 2002], 60)})


def ask(names, patches, **options):
    options = {"intervals": 40, "seed": 1, "progress": False} | options
    questions = {"named": Named(names=names)}
    results = stt.analyse(
        model=MODEL, variation=stt.Sample(patches), questions=questions, **options
    )
    return results["named"]


def roles_in(result):
    return {name: role_of(variable) for name, variable in result.data_vars.items()}


@pytest.mark.parametrize(
    "options", [{}, {"keep_draws": True}, {"by": "year"}, {"sweep": {"a": [1, 2, 3]}}], ids=str
)
def test_awkward_names_change_no_number_and_lose_no_column(patches, options, tmp_path):
    plain_names = [f"answer{number}" for number in range(len(AWKWARD))]
    plain = ask(plain_names, patches, **options)
    awkward = ask(AWKWARD, patches, **options)

    assert answers_in(awkward) == AWKWARD
    assert len(awkward.data_vars) == len(plain.data_vars)
    for plain_name, name in zip(plain.data_vars, awkward.data_vars, strict=True):
        np.testing.assert_array_equal(awkward[name], plain[plain_name])
        assert role_of(awkward[name]).kind == role_of(plain[plain_name]).kind

    plain_tables = stt.summarise(plain).tables.values()
    awkward_tables = stt.summarise(awkward).tables.values()
    assert list(map(format_table, awkward_tables)) == list(map(format_table, plain_tables))
    assert len(plot.figures(awkward)) == len(plot.figures(plain))

    for file in ("result.nc", "result.json"):
        stt.save(awkward, tmp_path / file)
        assert stt.load(tmp_path / file).identical(awkward)


def test_an_answer_is_no_interval_just_because_another_has_the_start_of_its_name(patches):
    names = ["fire", "fire_interval", "fire_draws", "fire_difference", "fire_share"]
    result = ask(names, patches, intervals=0)
    assert answers_in(result) == names
    assert set(names) <= set(stt.summarise(result).tidy)


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("fire_interval", {}),
        ("fire_draws", {"keep_draws": True}),
        ("fire_difference", {"by": "year"}),
    ],
)
def test_an_answer_is_never_overwritten(patches, name, options):
    with pytest.raises(stt.InputError, match=f"of fire would be called {name}"):
        ask(["fire", name], patches, **options)


def test_an_error_beside_its_answer_is_no_answer(patches):
    result = ask(["size", "size_error"], patches, by="year")
    assert answers_in(result) == ["size"]
    assert role_of(result.size_error) == VariableRole("error", "size")
    assert role_of(result.size_difference_interval) == VariableRole("interval", "size_difference")


def test_what_is_worked_out_from_an_interval_is_an_answer(patches):
    result = ask(["size"], patches)
    result["width"] = result.size_interval.max("bound", keep_attrs=True)
    assert answers_in(result) == ["size", "width"]


@pytest.mark.parametrize("name", ["size", *AWKWARD[:3]])
@pytest.mark.parametrize("kind", [float, int])
def test_an_undetermined_answer_is_withheld_whatever_its_name(name, kind):
    @attrs.frozen(kw_only=True)
    class OfEachParameter(stt.Question):
        def answer(self, model, variation):
            return xr.Dataset({name: kind(100 * model.values["b"]), "slope": model.values["a"]})

    # Every z in the experiment is 0, so it says nothing about b.
    x = np.linspace(1, 5, 20)
    trials = pd.DataFrame({"x": x, "z": 0.0, "y": 2 * x + 0.1 * np.sin(7 * x)})
    model = stt.FormulaModel("a*x + b*z")
    fit = stt.Likelihood(model, "y", bounds={"b": (0, 1)})
    result = stt.analyse(
        stt.Step(fit, trials),
        variation=stt.Gamma("x", 2, cv=0.5),
        questions={"each": OfEachParameter()},
        intervals=0,
    )["each"]
    assert np.isnan(result[name])
    assert float(result.slope) == pytest.approx(2, rel=0.02)


def test_a_stored_result_gains_its_roles():
    equilibria = roles_in(stt.load(RELEASED / "0.4.0-intervals/refitted.equilibria.nc"))
    assert equilibria["density_interval"] == VariableRole("interval", "density")
    assert equilibria["stable_share"] == VariableRole("share", "stable")
    terms = roles_in(stt.load(RELEASED / "0.4.0/hauls.result.nc"))
    assert terms["candidate_transition"] == VariableRole("candidates", "transition")
    assert terms["candidate_transition_interval"] == VariableRole(
        "interval", "candidate_transition"
    )
    coexistence = roles_in(stt.load(RELEASED / "coexistence.json"))
    assert coexistence["growth_rate_error"] == VariableRole("error", "growth_rate")
    grain = roles_in(stt.load(RELEASED / "grain.nc"))
    assert grain["aggregation_error"] == VariableRole("answer")
