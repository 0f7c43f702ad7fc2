"""What an interval carries besides the survey, and what a result says that it rests on."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import stt_core as stt
import stt_registry

PATCHES = stt.Lognormal("N", 1, log_variance=0.7)
CURVES = {"monod": "a*N/(1 + b*N)", "ricker": "a*N*exp(-b*N)", "flat": "a"}


@pytest.fixture
def trials():
    density = np.tile(np.linspace(0.125, 1, 8), 5)
    errors = np.random.default_rng(1).lognormal(0, 0.15, 40)
    return pd.DataFrame({"N": density, "y": density / (1 + density) * errors})


def fitted(curves, table, **options):
    step = stt.Step(stt.Likelihood(curves, "y", error="lognormal", level=None), table)
    return stt.analyse(step, variation=PATCHES, methods="exact", **options)["result"]


def test_intervals_span_the_supported_candidates(trials):
    both = fitted(CURVES, trials, intervals=200)
    alone = {name: fitted(CURVES[name], trials, intervals=200) for name in ("monod", "ricker")}
    assert set(both.candidate.values) == set(alone)
    for name, single_fit in alone.items():
        np.testing.assert_allclose(
            both.candidate_transition.sel(candidate=name), single_fit.transition
        )
    ends = np.array([single_fit.transition_interval[0] for single_fit in alone.values()])
    np.testing.assert_allclose(both.transition_interval[0], [ends.min(), ends.max()], rtol=1e-4)
    assert "Under each supported candidate" in stt.summarise(both).tables
    assert "fit about as well" in fitted(CURVES, trials).attrs["warnings"]


@pytest.mark.parametrize("power", [0, 0.06], ids=["as the best", "as a rival"])
def test_a_supported_constant_brings_zero_into_the_interval(trials, power):
    table = trials.assign(y=trials.N**power * np.repeat([0.8, 0.9, 1, 1.1, 1.2], 8))
    result = fitted({"power": "a*N^b", "flat": "a"}, table, intervals=100)
    assert result.candidate_transition.sel(candidate="flat") == 0
    assert result.transition_interval[0, 0] < 0 <= result.transition_interval[0, 1]


def test_the_share_of_patches_outside_the_fit(trials):
    result = fitted(CURVES["monod"], trials)
    inside = np.diff(stats.norm.cdf(np.log([0.125, 1]), -0.35, 0.7**0.5))[0]
    assert result.share_outside_fit.item() == pytest.approx(1 - inside, abs=1e-3)
    assert "rests on extrapolation" in result.attrs["warnings"]
    assert "range of the fit" in [
        t.get_text() for t in stt.plot.local_curve(result).legends[0].texts
    ]
    assert not fitted(CURVES["monod"], trials.assign(N=trials.N * 5)).attrs["warnings"]


def test_a_fits_draws_match_the_jackknife_with_t_tails():
    generator = np.random.default_rng(2)
    site = np.repeat(range(6), 5)
    x = generator.uniform(1, 3, 30)
    table = pd.DataFrame({"site": site, "x": x, "y": x + generator.normal(0, 0.5, 6)[site]})
    step = stt.Step(stt.Likelihood("k*x", "y"), table, units="site")
    known = stt.Moments({"x": 1}, {"x": 1})
    result = stt.analyse(step, variation=known, intervals=20_000)["result"]
    slope = x @ table.y / (x @ x)
    left_out = np.array(
        [x[site != s] @ table.y[site != s] / (x[site != s] @ x[site != s]) for s in range(6)]
    )
    error = np.sqrt(5 / 6 * np.sum((left_out - slope) ** 2))
    expected = stats.t.interval(0.95, 5, slope, error)
    np.testing.assert_allclose(result.mean_field_interval, expected, atol=0.15 * error)


def test_a_standard_error_needs_no_table(cli):
    model = stt.FormulaModel("a*x^2", parameters={"a": {"value": 2, "se": 0.25}})
    result = stt.decompose(model, stt.Moments({"x": 1}, {"x": 3}))
    np.testing.assert_allclose(
        result.transition_interval[0], 6 + np.array([-1, 1]) * 1.47, atol=0.01
    )
    line = "decompose --formula a*x^2 --param a=2 --se a=0.25 --mean x=1 --var x=3"
    assert "interval 4.5 to 7.5" in cli(*line.split()).out
    assert "needs its value" in cli(*line.replace("--param a=2", "").split()).err
    assert "transition_interval" not in stt.decompose(
        model, stt.Moments({"x": 1}, {"x": 3}), parameters={"a": 3}
    )


def test_draws_stay_within_a_parameters_bounds():
    model = stt.FormulaModel("a*x^2", parameters={"a": stt.Parameter(0.1, lower=0, se=0.2)})
    result = stt.decompose(model, stt.Moments({"x": 1}, {"x": 1}))
    expected = stats.truncnorm(-0.5, np.inf, 0.1, 0.2).interval(0.95)
    np.testing.assert_allclose(result.transition_interval[0], expected, atol=0.002)


@pytest.mark.parametrize("header", ["lp__,a,b", "lp__,b_a_Intercept,b_b_Intercept"])
def test_a_posterior_goes_straight_in_and_keeps_its_correlation(tmp_path, header):
    draws = np.random.default_rng(3).multivariate_normal([2, 1], [[0.1, -0.04], [-0.04, 0.02]], 700)
    rows = "".join(f"-3,{a!r},{b!r}\n" for a, b in draws.tolist())
    text = (
        f"# model = mine\n#   seed = 1\n{header}\n# Adaptation terminated\n# 0.5, 0.7\n{rows}# \n"
    )
    (tmp_path / "draws.csv").write_text(text)
    (tmp_path / "study.toml").write_text("""
        format = 1
        model = { formula = "a*b*x^2", draws = "posterior" }
        data.posterior.file = "draws.csv"
        variation = { means.x = 1, variances.x = 3 }
    """)
    result = stt_registry.run_study(tmp_path)["result"]
    assert result.transition.item() == pytest.approx(3 * draws.mean(axis=0).prod())
    expected = np.percentile(3 * draws.prod(axis=1), [2.5, 97.5])
    np.testing.assert_allclose(result.transition_interval[0], expected)
    assert not result.attrs["warnings"]


def test_resamples_and_standard_errors_add_up():
    x = np.random.default_rng(4).normal(0, 1, 800)
    model = stt.FormulaModel("a*x^2", parameters={"a": {"value": 1, "se": 0.05}})
    result = stt.decompose(model, stt.Sample({"x": x}), methods="quadratic", intervals=2000)
    error = x.var() * np.hypot(0.05, np.sqrt(2 / 800))
    assert result.transition_interval.diff("bound").item() == pytest.approx(3.92 * error, rel=0.08)


def test_decompose_names_a_row_that_dominates_a_term():
    values = np.random.default_rng(5).gamma(5, 2, 30)
    model = stt.FormulaModel({"curved": "N^2", "straight": "3*N"})
    assert not stt.decompose(model, stt.Sample({"N": values})).attrs["warnings"]
    values[17] *= 100
    (warning,) = stt.decompose(model, stt.Sample({"N": values})).attrs["warnings"].splitlines()
    share = (values[17] - values.mean()) ** 2 / (30 * values.var())
    assert warning.startswith(f"Row 17 alone makes {share:.0%} of the variation in curved:Var(N)")


def test_the_named_distribution_is_shown_beside_the_units_own_values():
    values = np.repeat([0.0, 2.0], 30)[np.random.default_rng(6).permutation(60)] + 0.01
    step = stt.Step(stt.Components("N", distribution=stt.Gamma), {"N": values})
    results = stt.analyse(step, model=stt.FormulaModel("N/(1 + N)"))
    step = stt.Step(stt.Components("N", distribution="empirical"), {"N": values})
    over_values = stt.analyse(step, model=stt.FormulaModel("N/(1 + N)"), methods="exact")["result"]
    assert results["result"].own_values_transition.item() == pytest.approx(
        over_values.transition.item()
    )
    assert "do not look gamma" in results["result"].attrs["warnings"]
    assert stt.plot.distribution(results["variation"]).axes[0].get_title() == "p = 0.005"
