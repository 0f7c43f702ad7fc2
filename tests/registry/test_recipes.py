"""The manual's recipes, against plain loops."""

import re
from pathlib import Path

import numpy as np
import pytest
from scipy import signal

import stt_registry

PAGE = (Path(__file__).parents[2] / "docs/recipes.md").read_text(encoding="utf-8")


def block(language):
    return re.search(rf"```{language}\n(.*?)```", PAGE, re.DOTALL)[1]


def test_autocorrelated_years(tmp_path):
    (tmp_path / "study.toml").write_text(block("toml"))
    found = stt_registry.run_study(tmp_path)["coexistence"]
    # A lottery's resident fills every site, so the rate depends on the years' variance alone.
    years = np.exp(np.random.default_rng(0).normal(0, 0.5**0.5, 10**6))
    expected = np.log(0.8 + 0.2 * years).mean()
    assert (abs(found.log_growth_rate - expected) < 4 * found.log_growth_rate_error).all()

    simulated = (
        block("toml").partition("[coexistence]")[0] + "[simulation]\npatches = 1\nsteps = 4000"
    )
    (tmp_path / "study.toml").write_text(simulated)
    logs = np.log(stt_registry.run_study(tmp_path)["simulation"].density.sel(state="E").values)
    assert np.corrcoef(logs[1:], logs[:-1])[0, 1] == pytest.approx(0.7, abs=0.04)


def test_a_competition_kernel():
    names = {}
    exec(block("python"), names)  # noqa: S102
    N = W = names["start"]

    def spread(seeds, scale):
        kernel = np.exp(-((np.indices((119, 119)) - 59) ** 2).sum(axis=0) / scale**2 / 2)
        reach = signal.fftconvolve(np.ones(seeds.shape), kernel, "same")
        return signal.fftconvolve(seeds / reach, kernel, "same")

    for _ in range(4):
        N, W = (spread(4 * N / (1 + W), scale) for scale in (1, 3))
    assert names["run"].density.sel(state="N")[4] == pytest.approx(N.mean(), rel=1e-6)
