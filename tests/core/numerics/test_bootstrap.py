"""The corrections of resamples, against SciPy and against the formulas of their sources."""

import numpy as np
import pytest
from scipy import stats

from stt_core.numerics.bootstrap import (
    Correction,
    corrected_interval,
    jackknife_correction,
    plotting_positions,
)

SKEWED = np.random.default_rng(0).lognormal(0, 1, 40)


def left_out_means(values):
    return ((values.sum() - values) / (len(values) - 1))[:, None]


def test_the_acceleration_of_a_mean_is_a_sixth_of_its_skewness():
    correction = jackknife_correction(np.zeros(1), [(left_out_means(SKEWED), 40)])
    np.testing.assert_allclose(correction.acceleration, stats.skew(SKEWED) / (6 * np.sqrt(40)))


@pytest.mark.parametrize("sign", [1, -1])
def test_with_many_units_the_interval_is_scipys_bca(sign):
    values = sign * SKEWED
    theirs = stats.bootstrap([values], np.mean, n_resamples=40_000, confidence_level=0.9, rng=1)
    estimate = values.mean(keepdims=True)
    acceleration = jackknife_correction(estimate, [(left_out_means(values), 40)]).acceleration
    replicates = theirs.bootstrap_distribution[:, None]
    (ours,) = corrected_interval(estimate, replicates, 0.9, acceleration, np.inf)
    np.testing.assert_allclose(ours, theirs.confidence_interval, rtol=2e-4)


@pytest.mark.parametrize("units", [8, 30])
def test_expanded_percentiles_of_a_normal_mean_give_students_interval(units):
    # Resamples of a mean have the s.d. with divisor n (Hesterberg 2015).
    scores = stats.norm.ppf(np.arange(1, 100_000) / 100_000)
    replicates = 3 + scores[:, None] * np.sqrt((units - 1) / units)
    (ours,) = corrected_interval(np.array([3.0]), replicates, 0.9, None, units - 1)
    np.testing.assert_allclose(ours, stats.t.interval(0.9, units - 1, loc=3), rtol=1e-5)


def test_two_samples_have_welchs_degrees_of_freedom():
    first = np.tile([-1.0, 1.0], 4)
    second = np.tile([-3.0, 3.0], 10)
    samples = [(left_out_means(values), len(values)) for values in (first, second)]
    # A jackknife's sum of squares is n/(n - 1) times the squared standard error.
    scaled = [values * np.sqrt(len(values) / (len(values) - 1)) for values in (first, second)]
    welch = stats.ttest_ind(*scaled, equal_var=False).df
    np.testing.assert_allclose(jackknife_correction(np.zeros(1), samples).df, welch)


def test_heavy_tails_leave_fewer_degrees_of_freedom():
    correction = jackknife_correction(np.zeros(1), [(left_out_means(SKEWED), 40)])
    np.testing.assert_allclose(correction.df, 2 * 40 / (stats.kurtosis(SKEWED, fisher=False) - 1))


def test_a_statistic_that_no_unit_changes_needs_no_correction():
    correction = jackknife_correction(np.zeros(1), [(np.ones((9, 1)), 9)])
    assert (correction.acceleration, correction.df) == (0, np.inf)


def test_plain_quantiles_of_the_shifted_replicates_are_the_corrected_ones():
    replicates = np.random.default_rng(2).gamma(3, size=(401, 2))
    correction = Correction(np.array([2.5, 3.5]), np.array([0.05, -0.02]), 12)
    moved = replicates + correction.shifts(replicates)
    tails = np.array([0.05, 0.5, 0.95])
    expected = correction.quantiles(replicates, tails)
    np.testing.assert_allclose(np.quantile(moved, tails, axis=0).T, expected)


def test_an_estimate_beyond_every_replicate_keeps_the_interval_among_them():
    replicates = np.arange(1.0, 51)[:, None]
    for estimate, end in ((0.0, 1), (60.0, 50)):
        interval = corrected_interval(np.array([estimate]), replicates, 0.95, np.zeros(1), np.inf)
        np.testing.assert_allclose(interval, [[end, end]])


def test_plotting_positions_stop_half_a_step_from_the_ends():
    np.testing.assert_allclose(plotting_positions(5), [0.1, 0.25, 0.5, 0.75, 0.9])
