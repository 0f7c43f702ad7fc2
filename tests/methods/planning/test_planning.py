import numpy as np
import pandas as pd
import pytest
from scipy import stats

import stt_core as stt
from stt_core import plot

SQUARE = stt.FormulaModel("N^2")


@pytest.mark.slow
def test_a_guess_gives_the_chi_squared_intervals_width_and_coverage():
    plan = stt.plan(
        model=SQUARE, variation=stt.Normal("N", 0, sd=2), design={"row": [10, 40]}, surveys=150
    )
    df = np.array([9, 39])
    widths = (
        4 * stats.chi2.median(df) * (1 / stats.chi2.ppf(0.025, df) - 1 / stats.chi2.ppf(0.975, df))
    )
    assert np.all(abs(plan.interval_width - widths) < 3 * plan.interval_width_error)
    assert np.all(abs(plan.coverage - 0.95) < 3 * np.sqrt(0.95 * 0.05 / 150))
    assert np.all(abs(plan.bias) < 3 * plan.bias_error)
    assert (plan.transition, plan.power.min()) == pytest.approx((4, 1))


@pytest.mark.slow
def test_costs_pick_the_best_design_that_is_affordable(study, cli, tmp_path):
    path = study.write("""
        model.formula = "N/(1 + N)"
        [[variation]]
        means.N = 1
        components = { site.N = 0.5, residual.N = 0.1 }
        distribution = "lognormal"
    """)
    design = [
        "--design",
        "site=5,20,80",
        "--design",
        "row=2,8",
        "--cost",
        "site=10",
        "--cost",
        "row=5",
    ]
    done = cli("plan", path, *design, "--budget", 420, "--surveys", 10, "--out", tmp_path / "out")
    assert "site = 20, row = 2, and costs 400" in done.out
    plan = stt.load(tmp_path / "out")
    np.testing.assert_array_equal(plan.cost, [[100, 250], [400, 1000], [1600, 4000]])
    assert "Did you mean 'site'" in cli("plan", path, "--design", "site=5", "--cost", "sites=1").err


def pilot(trials):
    generator = np.random.default_rng(1)
    x = np.linspace(0.2, 4, trials)
    experiment = {"N": x, "y": x / (1 + x) * generator.lognormal(0, 0.2, trials)}
    site = np.arange(30).repeat(4)
    counts = generator.poisson(2 * generator.lognormal(-0.25, 0.7, 30)[site])
    survey = pd.DataFrame({"site": site, "area": 2, "N": counts})
    return (
        stt.Step(stt.Likelihood("a*N/(1 + b*N)", "y", error="lognormal", level=None), experiment),
        stt.Step(stt.Components("N", "site", error="poisson", effort="area"), survey),
    )


@pytest.mark.slow
def test_the_fit_or_the_survey_limits_precision():
    plan = stt.plan(*pilot(12), design={"site": [8, 1000]}, surveys=12, intervals=100)
    # The survey's part of the error falls with the sites, and the fit's does not.
    assert 10 * plan.fit_share[0] < plan.fit_share[1]
    assert "The survey limits" in stt.summarise(plan.isel(site=[0])).finding
    assert plot.figures(plan)


def test_a_plain_sample_in_hand_is_resampled_and_says_so():
    table = {"N": np.random.default_rng(2).lognormal(0, 1, 12)}
    plan = stt.plan(stt.Step(stt.SampleMoments(), table), model=SQUARE, surveys=60, intervals=200)
    assert plan.transition == pytest.approx(np.var(table["N"]))
    assert abs(plan.bias + np.var(table["N"]) / 12) < 3 * plan.bias_error
    assert "no tail beyond them" in plan.attrs["warnings"]
    assert "in hand" in stt.summarise(plan).finding


@pytest.mark.slow
def test_a_cluster_gives_the_same_plan():
    from distributed import Client

    options = {"design": {"site": [8, 12]}, "surveys": 6, "intervals": 50}
    with Client(
        n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None
    ) as client:
        remote = stt.plan(*pilot(12), scheduler=client, **options)
    assert remote.equals(stt.plan(*pilot(12), **options))
