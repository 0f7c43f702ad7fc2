"""Values as they arrive from R: every number a float, and every list of one a lone value."""

import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import stt_core as stt
import stt_registry

MODEL = stt.FormulaModel("3*N/(1 + N)", time="discrete", states="N")
PATCHES = stt.Gamma("N", mean=2, cv=0.5)


def survey():
    generator = np.random.default_rng(2)
    N = np.repeat(generator.gamma(4, 1, 12), 3) * generator.lognormal(0, 0.2, 36)
    y = 2 * N / (1 + N) + generator.normal(0, 0.05, 36)
    return pd.DataFrame({"site": np.repeat(range(12), 3), "N": N, "y": y})


def from_r(value):
    if isinstance(value, dict):
        return {key: from_r(inner) for key, inner in value.items()} or []
    if isinstance(value, list):
        return from_r(value[0]) if len(value) == 1 else list(map(from_r, value))
    return float(value) if type(value) is int else value


def step():
    return stt.Step(stt.Components("N", "site"), survey())


CALLS = {
    "decompose": (
        lambda **keys: stt.decompose(MODEL, survey()[["N"]], **keys),
        {"intervals": 200, "seed": 3, "methods": ["exact"], "parameters": {}},
    ),
    "points": (
        lambda **keys: stt.decompose(MODEL, PATCHES, methods=stt.MonteCarlo(**keys)),
        {"points": 1024, "seed": 2},
    ),
    "simulate": (
        lambda **keys: stt.simulate(MODEL, PATCHES, **keys),
        {"patches": {"a": 4, "b": 5}, "steps": 3, "redraw": ["N"], "seed": 1, "initial": {}},
    ),
    "sample": (
        lambda **keys: stt.sample_patches(
            stt.simulate(MODEL, PATCHES, steps=2, keep_patches=True), **keys
        ).to_xarray(),
        {"design": {"patch": 5}, "columns": {"N": "N"}, "samples": 2, "seed": 4},
    ),
    "trajectory": (
        lambda redraw, **keys: stt.trajectory(
            stt.RegionalModel(MODEL, PATCHES, stt.MomentEquations(redraw=redraw)), **keys
        ),
        {"steps": 3, "patches": 50, "seed": 1, "redraw": ["N"]},
    ),
    "plan": (
        lambda **keys: stt.plan(step(), model=MODEL, **keys),
        {"design": {"site": [8]}, "surveys": 2, "intervals": 100, "seed": 1},
    ),
    "simex": (
        lambda **keys: stt.Simex(
            stt.Likelihood("a*N/(1 + N)", "y"), "N", variance=0.01, **keys
        ).estimate(survey()),
        {"simulations": 20, "seed": 1},
    ),
    "study": (
        lambda **study: stt_registry.run_study(study, data=survey())["result"],
        {
            "format": 1,
            "data": {"table": {"where": {"site": [1, 2, 3, 4, 5]}}},
            "fit": [{"formulas": {"f": "a*N/(1 + N)"}, "response": "y", "bounds": {"a": [0, 9]}}],
            "variation": [{"columns": {"N": "N"}, "nest": ["site"]}],
            "averaging": {"intervals": 100, "seed": 5},
        },
    ),
}


@pytest.mark.parametrize("name", CALLS)
def test_r_values_give_what_python_values_give(name):
    call, keys = CALLS[name]
    assert call(**from_r(keys)).equals(call(**keys))


def test_a_frame_stands_in_for_a_file(study):
    text = 'model.formula = "N/(1 + N)"\n[[variation]]\ncolumns.N = "N"\nnest = "site"'
    from_file = study(text, counts=survey())["result"]
    (study.path.parent / "counts.csv").unlink()
    for data in (survey(), {"counts": survey()}):
        from_frame = stt_registry.run_study(study.path, data=data)["result"]
        np.testing.assert_allclose(from_frame.transition, from_file.transition)
    with pytest.raises(stt.InputError, match=r"\[data.counts\] needs file"):
        stt_registry.run_study({"data": {"counts": {}}})


def test_an_integer_na_is_missing_and_not_two_billion():
    result = stt.decompose(stt.FormulaModel("N^2"), stt.Sample({"N": [1, -(2**31), 3]}))
    assert result["mean"].item() == 2


def test_fractions_and_lost_names_are_refused():
    with pytest.raises(stt.InputError, match="whole number"):
        stt.decompose(MODEL, PATCHES, seed=1.5)
    with pytest.raises(stt.InputError, match=r"list\(a = 1\)"):
        stt.FormulaModel("a*N/(b + N)", parameters=[1.0, 2.0])


def test_every_row_of_a_tidy_table_has_its_standing():
    for path in (Path(__file__).parents[1] / "released/format-1").glob("*.nc"):
        result = stt.load(path).assign_attrs(standing="simulated")
        columns = stt.summarise(result).columns
        assert path.stem == "comparison" or set(columns["standing"]) == {"simulated"}, path.name
        assert all(len({*map(type, column)}) == 1 for column in columns.values()), path.name


IN_R = """
library(reticulate)
use_python(commandArgs(TRUE), required = TRUE)
stt <- import("stt_core")
d <- data.frame(
  site = c("a", "a", "b", "b", "c", "c", NA, "c"), N = c(1L, 3L, 5L, 7L, 9L, 11L, 100L, NA),
  day = as.Date("2020-01-01") + 0:7
)
for (table in list(d, transform(d, site = factor(site)), as.list(d))) {
  found <- data.frame(stt$summarise(stt$components(table, "N", nest = "site"))$columns)
  stopifnot(all.equal(found$variance, c(15, 2), tolerance = 1e-5))
}
d$N[2] <- Inf
message <- tryCatch(stt$components(d, "N", nest = "site"), error = conditionMessage)
stopifnot(grepl("row 2", message))
"""


@pytest.mark.slow
def test_missing_values_through_reticulate(tmp_path):
    check = ["Rscript", "-e", "library(reticulate)"]
    if not shutil.which("Rscript") or subprocess.run(check, capture_output=True).returncode:
        pytest.skip("R and reticulate are not installed")
    (tmp_path / "test.R").write_text(IN_R)
    run = subprocess.run(["Rscript", tmp_path / "test.R", sys.executable], capture_output=True)
    assert run.returncode == 0, run.stderr.decode()
