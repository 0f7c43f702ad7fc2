"""Binomial fits whose trials are one number, or none."""

import numpy as np
import pandas as pd
import pytest

import stt_core as stt

FIT = 'model.formula = "%s*logistic(a + b*x)"\n[[fit]]\nresponse = "y"\nerror = "binomial"\n'


def table(trials):
    generator = np.random.default_rng(0)
    x = generator.normal(0, 1, 150)
    return pd.DataFrame({"x": x, "y": generator.binomial(trials, 1 / (1 + np.exp(0.4 - 1.2 * x)))})


@pytest.mark.parametrize(("trials", "key"), [(1, ""), (1, "trials = 1"), (6, "trials = 6")])
def test_it_is_a_logistic_regression(study, trials, key):
    data = table(trials)
    coefficients = np.zeros(2)
    design = np.column_stack([np.ones(len(data)), data.x])
    for _ in range(20):  # Iteratively reweighted least squares.
        p = 1 / (1 + np.exp(-design @ coefficients))
        information = design.T * (trials * p * (1 - p)) @ design
        coefficients += np.linalg.solve(information, design.T @ (data.y - trials * p))
    text = FIT % trials + key + "\n[[variation]]\n[averaging]\nintervals = 40"
    results = study(text, plants=data)
    np.testing.assert_allclose(results["fit"].estimate.squeeze(), coefficients, rtol=1e-3)
    assert results["result"].transition_interval.notnull().all()


def test_other_counts_need_their_trials(study):
    with pytest.raises(stt.InputError, match="unless each response is 0 or 1"):
        study(FIT % 6, plants=table(6))


@pytest.mark.parametrize("words", [("no", "yes"), ("N", "Y"), ("FALSE", "TRUE")])
def test_the_response_may_be_in_words(study, words):
    data = table(1)
    expected = study(FIT % 1, plants=data)["fit"].estimate
    estimates = study(FIT % 1, plants=data.assign(y=np.take(words, data.y)))["fit"].estimate
    np.testing.assert_array_equal(estimates, expected)
