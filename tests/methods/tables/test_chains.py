"""Draws in the layouts of CmdStan, RStan, brms and posterior."""

import numpy as np
import pandas as pd
import pytest

import stt_core as stt

MODEL, FIELD = stt.FormulaModel("a*N^2"), stt.Moments({"N": 1}, {"N": 1})  # The transition is a.
A = np.random.default_rng(0).normal(2, 0.2, 400).round(4)


def analysed(draws, model=MODEL):
    return stt.decompose(model, FIELD, draws=draws, methods="quadratic").squeeze()


def stan_csv(settings, before, marker=""):
    lines = [
        *(f"# {one}" for one in settings),
        "lp__,a",
        *["-9,50"] * before,
        *filter(None, [marker]),
    ]
    return "\n".join([*lines, *(f"-1,{a}" for a in A), "# Elapsed Time: 1"]) + "\n"


@pytest.mark.parametrize(
    "text",
    [
        stan_csv(["num_warmup = 30", "save_warmup = true"], 30, "# Adaptation terminated"),
        stan_csv(["num_warmup = 31", "save_warmup = 1", "thin = 2", "engaged = 0"], 16),
        stan_csv(["warmup=30", "save_warmup=1", "thin=1"], 30),
        stan_csv(
            ["num_warmup = 30", "save_warmup = false (Default)"], 0, "# Adaptation terminated"
        ),
        stan_csv(["num_warmup = 30", "save_warmup = 1", "algorithm = fixed_param"], 0),
        stan_csv(["method = variational"], 1),
        2 * stan_csv(["num_warmup = 30", "save_warmup = 1"], 30, "# Adaptation terminated"),
    ],
    ids=range(7),
)
def test_only_the_draws_of_a_stan_file_are_read(tmp_path, text):
    (tmp_path / "fit.csv").write_text(text)
    table = stt.read_table(tmp_path / "fit.csv")
    np.testing.assert_array_equal(table.a, np.tile(A, text.count("lp__")))


def test_weights_are_used_in_the_estimate_and_the_interval():
    # Weighting a standard normal by exp(x) moves its mean to 1.
    scores = np.random.default_rng(1).normal(size=40_000)
    logs = np.append(-np.inf, scores[1:])
    found = analysed({"a": np.append(1e9, scores[1:]), ".log_weight": logs - 700})
    assert found.transition == pytest.approx(1, abs=0.03)
    ends = np.quantile(scores, [0.025, 0.975], weights=np.exp(logs), method="inverted_cdf")
    np.testing.assert_allclose(found.transition_interval, ends, atol=0.02)
    assert "worth only" in analysed({"a": A, ".log_weight": 20 * A}).attrs["warnings"]


def test_chains_go_together_and_names_may_be_in_any_case():
    chains = [pd.DataFrame({"A": A, "n": 5}), pd.DataFrame({"A": A + 1, "n": 5})]
    assert analysed(chains).transition == pytest.approx(A.mean() + 0.5)
    both = stt.FormulaModel("(a - A)*N^2")
    assert analysed({"A": A, "a": A + 1}, both).transition == pytest.approx(1)
    with pytest.raises(stt.InputError, match="same model"):
        analysed([chains[0], pd.DataFrame({"A": A})])


def test_treatment_terms_that_are_not_used_are_named_and_can_be_used():
    draws = {"b_a_Intercept": A, "b_a_foodhigh": A / 2, "r_tank__a[1,Intercept]": A}
    assert "b_a_foodhigh, r_tank__a[1,Intercept] were not used" in analysed(draws).attrs["warnings"]
    high = analysed(draws, stt.FormulaModel("(b_a_Intercept + b_a_foodhigh)*N^2"))
    assert high.transition == pytest.approx(1.5 * A.mean())
