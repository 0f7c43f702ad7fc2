import itertools

import numpy as np
import pytest

import stt_core as stt
from stt_core.numerics import progress

SQUARE = stt.FormulaModel("a*x^2")
PATCHES = stt.Sample({"x": np.arange(30.0)})
MANY = [f"x{number}" for number in range(5)]
SLOW = {
    "Intervals": lambda **options: stt.decompose(
        SQUARE, PATCHES, parameters={"a": 1}, intervals=500, **options
    ),
    "Averaging": lambda **options: stt.decompose(
        SQUARE, PATCHES, parameters={"a": np.arange(4e4)}, **options
    ),
    "Covariance": lambda **options: stt.decompose(
        stt.FormulaModel("*".join(MANY)),
        stt.Joint([stt.Gamma(name, 1, cv=0.3) for name in MANY]),
        methods=stt.MonteCarlo(points=256),
        **options,
    ),
}


@pytest.mark.parametrize("title", SLOW)
def test_slow_work_says_how_long_it_will_take(title, monkeypatch, capsys):
    SLOW[title]()
    assert not capsys.readouterr().err
    minutes = itertools.count(0, 60)
    monkeypatch.setattr(progress, "monotonic", lambda: next(minutes))
    SLOW[title](progress=False)
    assert not capsys.readouterr().err
    SLOW[title]()
    report = capsys.readouterr().err
    assert title in report
    assert "left" in report


def test_work_that_cannot_fit_is_refused(monkeypatch):
    monkeypatch.setattr(progress, "memory_size", lambda: 1e9)
    with pytest.raises(stt.InputError, match="GB of memory"):
        stt.decompose(SQUARE, PATCHES, parameters={"a": np.arange(1e3)}, intervals=1_000_000)
    with pytest.raises(stt.InputError, match="GB of memory"):
        stt.decompose(SQUARE, PATCHES, parameters={"a": np.arange(9e6)})
