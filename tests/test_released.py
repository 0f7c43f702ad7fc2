"""What earlier releases promised. The files in released/ are never edited."""

import json
import runpy
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import stt_core as stt
import stt_registry
from stt_core import plot

RELEASED = Path(__file__).parent / "released"
LAYOUTS = stt_registry.registry().items["layout"]


@pytest.fixture(scope="module")
def now():
    return runpy.run_path(Path(__file__).parents[1] / "tools/surface.py")["surface"]()


@pytest.mark.parametrize("path", sorted(RELEASED.glob("*.json")), ids=lambda path: path.stem)
def test_released_calls_still_fit(now, path):
    for name, before in json.loads(path.read_text()).items():
        positional = [[a.rstrip("=") for a in each if a[0] != "*"] for each in (before, now[name])]
        assert positional[1][: len(positional[0])] == positional[0], name
        assert {a.strip("*=") for a in before} <= {a.strip("*=") for a in now[name]}, name
        assert {a for a in now[name] if a[-1] != "="} <= set(before), f"{name} needs more"


def test_importing_the_core_is_enough_for_xarrays_accessor():
    program = """
import xarray as xr, stt_core as stt
cells = xr.DataArray([1.0, 3.0], dims="x", name="N")
for data in (cells, cells.to_dataset()):
    print(data.stt.decompose(stt.FormulaModel("N^2"), blocks={"x": 2}).transition.max().item())
"""
    printed = subprocess.check_output([sys.executable, "-c", program], text=True)
    assert list(map(float, printed.split())) == pytest.approx([1, 1])


@pytest.mark.parametrize("layout", LAYOUTS)
def test_stored_results_open_whole(layout):
    result = stt.load(RELEASED / f"format-1/{layout}.nc")
    assert result.identical(stt.load(RELEASED / f"format-1/{layout}.json"))
    assert set(LAYOUTS[layout].variables) <= set(result.data_vars)
    assert stt.summarise(result).finding
    assert plot.figures(result)


def test_a_stored_study_gives_its_stored_result():
    found = stt_registry.run_study(RELEASED / "format-1/study.toml")["result"]
    stored = stt.load(RELEASED / "format-1/decomposition.nc")
    np.testing.assert_allclose(found.contribution, stored.contribution, rtol=1e-5)


# These have no curve, distribution or levels to draw.
UNDRAWN = ("moments.equilibria", "draws.variation", "monitoring.rates", "folder.variation")
LATER = sorted(one for one in RELEASED.glob("format-1/*/*.toml") if one.stem != "guess")


@pytest.mark.parametrize("study", LATER, ids=lambda study: study.stem)
def test_later_studies_give_their_stored_results(study, tmp_path):
    found, name = stt_registry.run_study(study, progress=False), study.stem
    if name == "counts":  # Its numbers are the lognormal's, which was then the default.
        named = Path(shutil.copytree(study.parent, tmp_path / "copy"), study.name)
        named.write_text(
            study.read_text().replace("error =", 'distribution = "lognormal"\nerror =')
        )
        by_default, found = found, stt_registry.run_study(named, progress=False)
        assert all(set(one.variables) <= set(by_default[k].variables) for k, one in found.items())
    paths = sorted(study.parent.glob(f"{name}.*.nc"))
    assert paths
    for path in paths:
        stored, now = stt.load(path), found[path.suffixes[0][1:]]
        assert stt.summarise(stored).finding
        assert plot.figures(stored) or path.stem in UNDRAWN
        assert set(stored.variables) <= set(now.variables)
        # Taylor's exponent comes from random draws, and so does all that uses it.
        if path.stem == "counts.result":
            # Averages over counts are now corrected for Laplace's bias. The fit itself is the same.
            assert (
                abs(now.transition - stored.transition)
                < stored.transition_interval.diff("bound") / 20
            ).all()
        elif name != "counts" or path.suffixes[0] == ".variation":
            headline = LAYOUTS[stored.layout].headlines or ["density"]
            main = next(one for one in (*headline, "variance") if one in stored)
            np.testing.assert_allclose(now[main], stored[main], rtol=1e-3, atol=1e-9)


WITH_INTERVALS = sorted(
    study
    for folder in ("0.4.0-intervals", "0.5.0-names")
    for study in RELEASED.glob(f"format-1/{folder}/*.toml")
)
# These say how an answer was reached, and are no part of it.
NUMERICAL_DETAILS = {"numerical_error", "profile_value", "profile_deviance"}


@pytest.mark.parametrize("study", WITH_INTERVALS, ids=lambda study: study.stem)
def test_seeded_studies_give_every_stored_number_and_interval(study):
    results = stt_registry.run_study(study, progress=False)
    for name, result in results.items():
        stored = stt.load(study.with_suffix(f".{name}.nc"))
        for variable in stored.data_vars.keys() - NUMERICAL_DETAILS:
            if stored[variable].dtype.kind == "f":
                np.testing.assert_allclose(
                    result[variable], stored[variable], rtol=1e-3, atol=1e-9, err_msg=variable
                )


def test_a_stored_guess_is_still_planned_for():
    stored = stt.load(RELEASED / "format-1/plan.nc")
    options = {"design": {"site": [10, 20], "row": 3}, "cost": {"site": 5}, "budget": 60}
    found = stt_registry.plan_study(RELEASED / "format-1/0.2.0/guess.toml", surveys=2, **options)
    assert set(stored.variables) <= set(found.variables)
    np.testing.assert_allclose(found.transition, stored.transition, rtol=1e-5)
