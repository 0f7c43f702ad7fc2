"""The simulator, against five patches that are stepped by hand."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import stt_core as stt

QUALITY = np.array([1.2, 2.0, 3.5, 0.8, 2.6])
START = np.array([4.0, 1.0, 9.0, 6.0, 2.0])
STEPS = 5


def offspring(quality, density):
    return quality * density / (1 + 0.1 * density)


def patches_by_hand():
    """Give the densities (time, patch). Six in ten stay, and the rest go one patch along a ring."""
    densities = [START]
    for _ in range(STEPS - 1):
        young = offspring(QUALITY, densities[-1])
        densities.append(0.6 * young + 0.4 * np.roll(young, 1))
    return np.array(densities)


@pytest.fixture(scope="module")
def simulation():
    model = stt.FormulaModel("R*N/(1 + 0.1*N)", time="discrete", states="N")
    patches = pd.DataFrame({"R": QUALITY, "N": START})
    ring = np.roll(np.eye(5), 1, axis=0)
    return stt.simulate(model, patches=patches, steps=STEPS, retention=0.6, matrix=ring)


@pytest.mark.verifies("simulation", "density", "mean", "variance", "covariance")
def test_the_moments_are_those_of_the_patches(simulation):
    densities = patches_by_hand()
    assert_allclose(simulation.density, densities.mean(axis=1))
    for step, density in enumerate(densities):
        moments = simulation.isel(time=step).sel(variable=["N", "R"], other_variable=["N", "R"])
        assert_allclose(moments["mean"], [density.mean(), QUALITY.mean()])
        assert_allclose(moments.variance, [density.var(), QUALITY.var()])
        assert_allclose(moments.covariance, np.cov(density, QUALITY, ddof=0))


@pytest.mark.verifies("simulation", "mean_field", "regional", "transition", "contribution")
def test_the_terms_are_averages_over_the_patches(simulation):
    for step, density in enumerate(patches_by_hand()):
        mean_field = offspring(QUALITY.mean(), density.mean())
        regional = offspring(QUALITY, density).mean()
        density_alone = offspring(QUALITY.mean(), density).mean()
        independent = offspring(QUALITY[:, None], density).mean()

        terms = simulation.isel(time=step)
        assert_allclose(terms.mean_field, mean_field)
        assert_allclose(terms.regional, regional)
        assert_allclose(terms.transition, regional - mean_field)
        assert_allclose(terms.contribution.sel(term="total:Var(N)"), density_alone - mean_field)
        assert_allclose(terms.contribution.sel(term="total:Cov(R,N)"), regional - independent)


@pytest.mark.verifies("simulation", "mean_field_density")
def test_the_mean_field_density_is_that_of_one_average_patch(simulation):
    expected = [START.mean()]
    for _ in range(STEPS - 1):
        expected.append(offspring(QUALITY.mean(), expected[-1]))
    assert_allclose(simulation.mean_field_density, expected)
