"""What earlier releases promised. The files in released/ are never edited."""

import json
import runpy
from pathlib import Path

import numpy as np
import pytest

import stt_core as stt
import stt_registry
from stt_core import plot
from stt_core.result import LAYOUTS

RELEASED = Path(__file__).parent / "released"


@pytest.mark.parametrize("path", sorted(RELEASED.glob("*.json")), ids=lambda path: path.stem)
def test_released_calls_still_fit(path):
    now = runpy.run_path(Path(__file__).parents[1] / "tools/surface.py")["surface"]()
    for name, before in json.loads(path.read_text()).items():
        positional = [[a.rstrip("=") for a in each if a[0] != "*"] for each in (before, now[name])]
        assert positional[1][: len(positional[0])] == positional[0], name
        assert {a.strip("*=") for a in before} <= {a.strip("*=") for a in now[name]}, name
        assert {a for a in now[name] if a[-1] != "="} <= set(before), f"{name} needs more"


@pytest.mark.parametrize("layout", LAYOUTS)
def test_stored_results_open_whole(layout):
    result = stt.load(RELEASED / f"format-1/{layout}.nc")
    assert result.identical(stt.load(RELEASED / f"format-1/{layout}.json"))
    assert set(LAYOUTS[layout]) <= set(result.data_vars)
    assert stt.summarise(result).finding
    assert plot.figures(result)


def test_a_stored_study_gives_its_stored_result():
    found = stt_registry.run_study(RELEASED / "format-1/study.toml")["result"]
    stored = stt.load(RELEASED / "format-1/decomposition.nc")
    np.testing.assert_allclose(found.contribution, stored.contribution, rtol=1e-5)
