"""Each number that the interval code reports, against a closed form, NumPy or SciPy."""

import attrs
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import stats

import stt_core as stt
from stt_core.study.draws import Draws, central_interval

UNCERTAIN = {"a": {"value": 2.0, "se": 0.5}}


@attrs.frozen(kw_only=True)
class Slope(stt.Question):
    """Gives a back, as if simulated with this error. It has no answer beyond a limit."""

    error: float = stt.key(0.0, "The Monte Carlo standard error.")
    limit: float = stt.key(1e9, "The largest a that has an answer.")

    def answer(self, model, variation):
        a = float(model.values["a"])
        if a > self.limit:
            raise stt.InputError("too steep")
        return xr.Dataset({"a": a, "a_error": self.error, "is_steep": a > 2.5})


def slope(question, **options):
    study = {"model": stt.FormulaModel("a*x"), "variation": stt.Normal("x", 1, sd=1)}
    questions = {"slope": question}
    return stt.analyse(**study, parameters=UNCERTAIN, questions=questions, **options)["slope"]


def test_an_interval_is_numpys_quantiles_of_the_draws_that_have_an_answer():
    draws = np.random.default_rng(0).normal(size=(1, 57, 3))
    draws[0, :20, 1] = draws[0, 9:, 2] = np.nan
    ends = central_interval(draws, 0.8)
    np.testing.assert_allclose(ends[:2], np.nanquantile(draws[0, :, :2], [0.1, 0.9], axis=0).T)
    assert np.isnan(ends[2]).all()


def test_an_interval_spans_its_candidates_and_needs_the_best_one():
    even = np.linspace(0, 1, 101)
    spanned = central_interval(np.array([even, even - 1, even + 2, even * np.nan]), 0.9)
    np.testing.assert_allclose(spanned, [-0.95, 2.95])
    assert np.isnan(central_interval(np.array([even * np.nan, even]), 0.9)).all()


@pytest.mark.parametrize(("shared", "expected"), [([], [-12, 8]), (["rival"], [-2, -2])])
def test_a_shared_rival_moves_both_groups_and_cancels(shared, expected):
    def group(value):
        return Draws(np.full((2, 20), [[value], [value + 10.0]]), ["", "rival"], np.arange(20))

    first, _ = Draws.of_groups([group(1), group(3)]).differences(shared)
    np.testing.assert_allclose(first.interval(0.9)[1], expected)


@pytest.mark.parametrize("error", [0, 0.5, 1.2])
def test_a_monte_carlo_error_adds_to_an_interval_in_quadrature(error):
    result = slope(Slope(error=error), intervals=600, level=0.8, keep_draws=True)
    sd = np.hypot(0.5, error)
    assert float(result.a_draws.std()) == pytest.approx(sd, rel=0.05)
    np.testing.assert_allclose(result.a_interval, stats.norm.interval(0.8, 2, sd), atol=0.15 * sd)
    assert float(result.is_steep_share) == pytest.approx(stats.norm.sf(1), abs=0.002)


@pytest.mark.parametrize(("share", "warns"), [(0.02, False), (0.03, True)])
def test_failed_draws_are_counted_and_left_out(share, warns):
    result = slope(Slope(limit=stats.norm.isf(share, 2, 0.5)), intervals=200)
    assert stt.record(result, "inputs")["intervals"]["failed"] == 200 * share
    assert ("may be too narrow" in result.attrs["warnings"]) == warns
    expected = (stats.norm.sf(1) - share) / (1 - share)
    assert float(result.is_steep_share) == pytest.approx(expected, abs=0.005)


@pytest.mark.parametrize("sign", [1, -1])
def test_a_resampled_mean_has_the_bca_interval_widened_for_its_units(sign):
    x = sign * np.random.default_rng(5).gamma(0.5, size=60)
    result = stt.decompose(
        stt.FormulaModel("x"), pd.DataFrame({"x": x}), intervals=20_000, level=0.9
    ).mean_field_interval
    df = min(59, 2 * 60 / (stats.kurtosis(x, fisher=False) - 1))
    level = 2 * stats.norm.cdf(np.sqrt(1 + 1 / df) * stats.t.ppf(0.95, df)) - 1
    theirs = stats.bootstrap([x], np.mean, n_resamples=100_000, confidence_level=level, rng=0)
    np.testing.assert_allclose(result, theirs.confidence_interval, atol=0.08 * stats.sem(x))


def test_a_difference_between_groups_is_taken_draw_by_draw():
    x = np.random.default_rng(6).normal(np.repeat([1, 3], 40))
    table = pd.DataFrame({"x": x, "year": np.repeat([1, 2], 40)})
    result = stt.decompose(stt.FormulaModel("x"), table, by="year", intervals=200, keep_draws=True)
    result = result.isel(method=0)
    gap = result.sel(year=2, other_year=1)
    assert float(gap.regional_difference) == pytest.approx(x[40:].mean() - x[:40].mean())
    draws = result.regional_draws.sel(year=2) - result.regional_draws.sel(year=1)
    np.testing.assert_allclose(gap.regional_difference_interval, np.quantile(draws, [0.025, 0.975]))


@pytest.mark.parametrize(("rows", "draws"), [(14, 200), (15, 199), (15, 200)])
def test_few_units_and_few_draws_are_warned_of(rows, draws):
    table = pd.DataFrame({"x": np.random.default_rng(7).normal(size=rows)})
    warnings = stt.decompose(stt.FormulaModel("x"), table, intervals=draws).attrs["warnings"]
    assert ("rest on only" in warnings) == (rows < 15)
    assert ("rough intervals" in warnings) == (draws < 200)


def test_an_interval_is_refused_when_most_draws_fail():
    class Narrow(Slope):
        def answer(self, model, variation):
            if abs(model.values["a"] - 2) > stats.norm.ppf(0.7) * 0.5:
                raise stt.InputError("too far")
            return super().answer(model, variation)

    with pytest.raises(stt.InputError, match="120 of 200 resamples"):
        slope(Narrow(), intervals=200)
