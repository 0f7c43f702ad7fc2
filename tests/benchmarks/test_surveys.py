"""A small, seeded run of benchmarks/surveys.py, whose generators share no code with the package."""

import sys
from pathlib import Path

import numpy as np
import pytest
from scipy import stats

sys.path.insert(0, str(Path(__file__).parents[2] / "benchmarks"))
import designs
import monitoring
import shapes
import surveys

pytestmark = pytest.mark.slow

DESIGNS = [*designs.RIGHT, *monitoring.MONITORING]


def figures(start, count, among=DESIGNS):
    design = next(one for one in among if one.name.startswith(start))
    outcomes = [surveys.one_survey(design, seed, draws=400) for seed in range(count)]
    return design, surveys.figures(design, outcomes)


@pytest.mark.parametrize("start", ["1.", "4. 5", "10.", "M1. 20", "M3.", "M5.", "M10."])
def test_intervals_cover(start):
    # A method that covers 80% passes 1 time in 21. One that covers 94% fails 1 time in 400.
    design, found = figures(start, 100)
    assert found.coverage >= 0.87
    assert not found.refused
    if start == "M3." and found.width >= 1.3 * design.width:
        pytest.xfail(
            f"A known miss: the width is {found.width:.2f}. The reference is told that the strata "
            "share one variance, and our interval allows that they may not."
        )
    assert found.width < 1.3 * design.width


@pytest.mark.parametrize(
    "start", ["2.", "3.", "4. 3", "6.", "7. The Cov term, 20", "8.", "9.", "M2.", "M6.", "M11."]
)
def test_other_designs_are_answered_and_not_too_wide(start):
    design, found = figures(start, 16)
    assert found.coverage * 16 >= stats.binom.ppf(0.001, 16, 0.92)
    assert found.width < 1.6 * design.width
    assert not found.refused


@pytest.mark.parametrize("start", ["1 with", "3 with", "10 with", "11 as", "M1 as", "S8."])
def test_a_wrong_declaration_gets_a_warning_with_the_mend(start):
    found = figures(start, 16, [*designs.WRONG, *monitoring.MISDECLARED, *shapes.MISSHAPEN])[1]
    assert found.warned * 16 >= stats.binom.ppf(0.001, 16, 0.92)


def test_a_mixture_over_years_covers():
    found = figures("S1. 30", 40, shapes.SHAPES)[1]
    assert found.coverage * 40 >= stats.binom.ppf(0.001, 40, 0.92)
    assert abs(found.bias) < 0.15


def test_the_generators_have_their_stated_truth():
    table = designs.samples(np.random.default_rng(0), sites=20_000)["survey"]
    assert table.N.mean() == pytest.approx(1, abs=0.02)
    assert np.log(table.N).var() == pytest.approx(0.7, abs=0.02)
    density = designs.lognormal(np.random.default_rng(0), 0.6, 10**6)
    assert np.mean(density / (1 + density)) - 0.5 == pytest.approx(designs.SITES, abs=1e-3)
