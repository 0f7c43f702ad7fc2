"""One small job for each method, run with some modules blocked. Prints each outcome as JSON.

Usage: python jobs.py MODULE...
"""

import contextlib
import io
import json
import sys
import warnings
from pathlib import Path

sys.modules.update(dict.fromkeys(sys.argv[1:]))  # Importing any of these now fails.

import numpy as np  # noqa: E402
import pandas as pd  # noqa: E402
import xarray as xr  # noqa: E402

import stt_core as stt  # noqa: E402
import stt_registry  # noqa: E402
from stt_registry.cli import main  # noqa: E402

generator = np.random.default_rng(0)
N = generator.gamma(4, np.repeat([1, 2, 3, 4], 10))
TABLE = pd.DataFrame({"site": np.repeat(list("abcd"), 10), "N": N})
TABLE["y"] = 2 * N / (1 + N) + generator.normal(0, 0.05, 40)
MODEL = {"formula": "2*N/(1 + N)", "time": "discrete", "state": "N"}
CURVE, GAMMA = stt.FormulaModel("2*N/(1 + N)"), stt.Gamma("N", 3, cv=0.5)
PAIR = {"states": {"A": "2*A/(1 + A + B/2)", "B": "2*B/(1 + B + A/2)"}, "time": "discrete"}
REMOVAL = pd.DataFrame(
    {
        "block": np.repeat(range(8), 4),
        "treatment": ["removed", "removed", "present", "present"] * 8,
        "yield": generator.lognormal(np.tile([2, 2, 1, 1], 8) + np.repeat(N[:8] / 4, 4), 0.2),
    }
)


def study(table=TABLE, **sections):
    found = stt_registry.run_study({"model": MODEL, **sections}, data=table, progress=False)
    assert all(stt.summarise(part).tidy.size for part in found.values())


def command(*arguments):
    with (
        contextlib.redirect_stdout(io.StringIO()),
        contextlib.redirect_stderr(said := io.StringIO()),
    ):
        status = main(arguments)
    if status == 2:
        raise stt.InputError(said.getvalue())
    assert status == 0


def read_a_file():
    TABLE.to_csv("patches.csv", index=False)
    command("decompose", "patches.csv", "--formula", "N^2")


def write_a_report():
    command("decompose", "--formula", "N^2", "--mean", "N=1", "--var", "N=2", "--out", "page.html")
    assert Path("page.html").is_file()


SAMPLE = {"method": "sample"}
JOBS = {
    "core": lambda: study(variation=SAMPLE, averaging={"intervals": 20, "by": "site"}),
    "folder": lambda: stt.load(stt.save(stt.decompose(CURVE, GAMMA), "folder")[0]),
    "list": lambda: command("list"),
    "coexistence": lambda: study(
        None, model=PAIR, coexistence={"species": ["A", "B"], "initial": 1}
    ),
    "comparison": lambda: stt.compare({"one": stt.decompose(CURVE, GAMMA)}, roles={"N": "density"}),
    "dynamics": lambda: study(variation=SAMPLE, dynamics={}),
    "embed": lambda: stt.latex(CURVE),
    "fitting": lambda: study(model={"formula": "a*N/(1 + N)"}, fit={"response": "y"}),
    "grids": lambda: stt.grid(CURVE, xr.Dataset({"N": ("x", N)}), blocks={"x": 10}),
    "landscapes": lambda: study(variation=SAMPLE, simulation={"steps": 2}),
    "planning": lambda: stt.plan(model=CURVE, variation=GAMMA, design={"row": 20}, surveys=2),
    "removal": lambda: study(REMOVAL, estimate={"estimator": "removal", "options": REMOVAL_KEYS}),
    "reports": write_a_report,
    "surveys": lambda: study(variation={"columns": {"N": "N"}, "nest": "site", "acts_at": "site"}),
    "tables": read_a_file,
    "taylor": lambda: study(estimate={"estimator": "taylor", "options": TAYLOR_KEYS}),
}
TAYLOR_KEYS = {"value": "N", "groups": "site"}
REMOVAL_KEYS = {
    "response": "yield",
    "block": "block",
    "treatment": "treatment",
    "removal": "removed",
    "resamples": 19,
}

if __name__ == "__main__":
    warnings.simplefilter("ignore", stt.ScaleTransitionWarning)
    refusals = {}
    for name, job in JOBS.items():
        try:
            job()
            refusals[name] = ""
        except stt.InputError as error:
            refusals[name] = str(error)
    print(json.dumps(refusals))
