"""The core runs alone, and no method is needed by any but those that say they build on it."""

import json
import pkgutil
import runpy
import subprocess
import sys
from pathlib import Path

import pytest

import stt_core
import stt_methods
import stt_registry
from stt_core.sections import keys_of

HERE = Path(__file__).parent
METHODS = [module.name for module in pkgutil.iter_modules(stt_methods.__path__)]
foundations = runpy.run_path(HERE.parents[1] / "tools/contracts.py")["foundations"]

CORE_ALONE = """
import sys
from importlib.metadata import packages_distributions, requires
import re

# The five libraries, and whatever they cannot themselves do without.
needed, waiting = set(), ["attrs", "numpy", "scipy", "pandas", "xarray"]
while waiting:
    needed.add(name := waiting.pop().lower().replace("_", "-"))
    lines = [line for line in requires(name) or () if ";" not in line]
    waiting += [re.match(r"[\\w.-]+", line)[0] for line in lines]
for module, owners in packages_distributions().items():
    if not {owner.lower().replace("_", "-") for owner in owners} & needed:
        sys.modules.setdefault(module, None)
sys.modules.update(dict.fromkeys(["stt_registry", "stt_methods", "stt_plugins"]))
sys.modules.pop("stt_core", None)
assert sys.modules["pluggy"] is sys.modules["matplotlib"] is sys.modules["rich"] is None

import json
import numpy as np
import pandas as pd
import stt_core as stt

x = np.random.default_rng(0).gamma(4, np.repeat([1, 2], 200))
table = pd.DataFrame({"x": x, "year": np.repeat([1, 2], 200)})
result = stt.decompose(stt.FormulaModel("x^2"), table, by="year", intervals=200)
exact = result.sel(averager="exact")
np.testing.assert_allclose(exact.transition, table.groupby("year").x.var(ddof=0))
low, high = exact.transition_difference_interval.sel(year=2, other_year=1).values
assert low < 16 - 4 < high
checks = json.loads(stt.decompose(stt.FormulaModel("x^2"), table).attrs["checks"])
assert {"Counts", "Units"} <= {c["topic"] for c in checks if c["outcome"] == "not checked"}
try:
    stt.coexist
except stt.InputError as error:
    assert "stt_methods.coexistence" in str(error)
else:
    raise AssertionError("coexist was found")
"""

LOADS = """
import sys
import stt_core as stt

stt.decompose(stt.FormulaModel("x^2"), stt.Gamma("x", 3, cv=0.5))
assert not [name for name in sys.modules if name.startswith(("stt_methods", "stt_registry"))]
"""

HELP = """
import sys
from stt_registry.cli import main

assert main(["--help"]) == 0
assert not {"numpy", "stt_core"} & set(sys.modules)
"""


def python(*arguments, folder=None):
    done = subprocess.run([sys.executable, *arguments], capture_output=True, text=True, cwd=folder)
    assert done.returncode == 0, done.stderr
    return done.stdout


def test_the_core_needs_only_its_five_libraries():
    python("-c", CORE_ALONE)


def test_the_terms_of_stated_variation_load_no_plugin():
    python("-c", LOADS)


def test_help_lists_the_methods_commands_and_loads_nothing_numerical():
    assert {"coexist", "fit", "run"} <= set(python("-c", HELP).split())


@pytest.mark.slow
@pytest.mark.parametrize("method", METHODS)
def test_without_a_method_the_rest_runs(method, tmp_path):
    blocked = f"stt_methods.{method}"
    lost = {name for name in METHODS if blocked in foundations(f"stt_methods.{name}")} | {method}
    refusals = json.loads(python(HERE / "jobs.py", blocked, folder=tmp_path))
    assert set(refusals) >= set(METHODS) - {"numerics"}
    assert {name for name, message in refusals.items() if message} == lost & set(refusals)
    for name in lost & set(refusals):
        assert method in refusals[name], refusals[name]


def test_no_message_of_the_core_names_a_plugins_key_or_section():
    plugins = stt_registry.registry()
    sections = [*plugins.offered("key").values(), *plugins.offered("question").values()]
    plugin_keys = {name for section in sections for name in keys_of(section)}
    # These are also arguments of the core's own functions, or keys of any study file.
    plugin_keys -= {"columns", "parameters", "position", "time", "state", "seed"}
    assert {"header_row", "nest", "closure"} <= plugin_keys
    forbidden = [f'format_setting("{name}"' for name in plugin_keys]
    forbidden += [f"[{heading}]" for heading in plugins.offered("question")]
    for path in Path(stt_core.__file__).parent.rglob("*.py"):
        source = path.read_text(encoding="utf-8").replace("'", '"')
        assert [text for text in forbidden if text in source] == [], path
