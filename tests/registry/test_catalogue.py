import importlib
import pkgutil
import runpy
import sys
from importlib.metadata import EntryPoint, entry_points

import attrs
import numpy as np
import pytest

import stt_core as stt
import stt_plugins
import stt_registry
from stt_registry import Claim, Registry, catalogue, get_system, registry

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
        for number, (name, text) in enumerate(plugins):
            (tmp_path / f"trial_{number}.py").write_text(text)
            sys.modules.pop(f"trial_{number}", None)
            points.append(EntryPoint(name, f"trial_{number}", "scale_transition"))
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
    plugins = discover(("bad", text), ("good", GOOD % "square"))
    (reported,) = plugins.problems
    assert problem in reported
    assert list(plugins.items["model"]) == ["square"]


def test_shared_names_are_reported(discover):
    plugins = discover(("twin", GOOD % "one"), ("twin", GOOD % "two"), ("z", GOOD % "one"))
    assert "Two plugins are called 'twin'" in plugins.problems[0]
    assert "Two plugins offer the model 'one'" in plugins.problems[1]
    assert list(plugins.items["model"]) == ["one", "two"]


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


@pytest.fixture
def waiting(tmp_path, monkeypatch):
    """Install modules from source text, and give the catalogue before it has loaded any."""
    monkeypatch.syspath_prepend(tmp_path)

    def install(**modules):
        for name, text in modules.items():
            (tmp_path / f"{name}.py").write_text(text)
            monkeypatch.delitem(sys.modules, name, raising=False)
        importlib.invalidate_caches()
        points = [*entry_points(group="scale_transition")]
        points += [EntryPoint(name, name, "scale_transition") for name in modules]
        monkeypatch.setattr(catalogue, "entry_points", lambda group: points)
        registry.cache_clear()
        return registry()

    yield install
    registry.cache_clear()


GENERATED = """
from stt_registry.hooks import hookimpl

for kind, name in (("command", "greet"), ("writer", ".names")):
    globals()[f"stt_{kind}s"] = hookimpl(lambda name=name: {name: print})
"""

LOOKS_UP = """
import stt_core as stt
from stt_registry import get_model, hookimpl, registry

registry().offered("layout")
MODEL = get_model("logistic")

@hookimpl
def stt_models():
    return {"borrowed": MODEL}

@hookimpl
def stt_layouts():
    return {"mine": stt.Layout()}
"""


def test_generated_hooks_are_found(waiting):
    installed = waiting(trial_generated=GENERATED)
    assert "greet" in installed.offered("command")
    assert ".names" in installed.offered("writer")


def test_a_plugin_may_look_things_up_while_it_is_imported(waiting):
    installed = waiting(trial_looks_up=LOOKS_UP)
    installed.offered("command")
    assert "mine" in installed.offered("layout")
    assert "borrowed" in installed.items["model"]
    assert not installed.problems


def test_the_bundled_systems_have_only_the_hooks_that_their_package_declares():
    names = [f"stt_plugins.{module.name}" for module in pkgutil.iter_modules(stt_plugins.__path__)]
    defined = {attribute for name in names for attribute in dir(importlib.import_module(name))}
    assert defined & {f"stt_{kind}s" for kind in catalogue.KINDS} == set(stt_plugins.STT_HOOKS)


def test_a_bundled_name_wins_whatever_the_strangers_module_is_called(waiting):
    installed = waiting(a_first=GOOD % "crab")
    assert installed.sources["system", "crab"] == "stt_plugins.crab"
    assert "the one from a_first is not" in installed.problems[0]
