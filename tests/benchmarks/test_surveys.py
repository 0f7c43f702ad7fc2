"""A small, seeded run of benchmarks/surveys.py, whose generators share no code with the package."""

import sys
from pathlib import Path

import numpy as np
import pytest
from scipy import stats

sys.path.insert(0, str(Path(__file__).parents[2] / "benchmarks"))
import designs
import surveys

COUNT = 16
# The fewest hits that a method with 92% coverage gives, 999 times in 1,000.
FEWEST = stats.binom.ppf(0.001, COUNT, 0.92)


def outcomes(design):
    return [surveys.one_survey(design, seed, draws=250) for seed in range(COUNT)]


@pytest.mark.parametrize(
    "start", ["1.", "2.", "3.", "4. 3", "4. 14", "6.", "7. The Cov term, 20", "8.", "9.", "10."]
)
def test_intervals_cover_and_are_not_too_wide(start):
    design = next(one for one in designs.RIGHT if one.name.startswith(start))
    found = surveys.figures(design, outcomes(design))
    assert found.refused == 0
    assert found.coverage * COUNT >= FEWEST
    assert design.width / 1.6 < found.width < 1.6 * design.width


@pytest.mark.parametrize("design", designs.WRONG, ids=lambda design: design.name)
def test_a_wrong_declaration_gets_a_warning_with_the_mend(design):
    assert surveys.figures(design, outcomes(design)).warned * COUNT >= FEWEST


def test_the_generators_have_their_stated_truth():
    table = designs.samples(np.random.default_rng(0), sites=20_000)["survey"]
    assert table.N.mean() == pytest.approx(1, abs=0.02)
    assert np.log(table.N).var() == pytest.approx(0.7, abs=0.02)
    density = designs.lognormal(np.random.default_rng(0), 0.6, 10**6)
    assert np.mean(density / (1 + density)) - 0.5 == pytest.approx(designs.SITES, abs=1e-3)
