"""A removal experiment's terms, against the mean products of a balanced design."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import stt_core as stt


@pytest.mark.verifies("removal", "contribution")
def test_the_terms_are_those_of_the_second_order_expansion_of_yield():
    generator = np.random.default_rng(0)
    environment = generator.normal(2, 0.6, 30)
    competition = 0.5 * environment + generator.normal(0, 0.4, 30)
    true_logs = np.column_stack([environment, environment - competition])
    logs = true_logs[..., None] + generator.normal(0, 0.2, (30, 2, 3))
    block, treatment, _ = np.indices(logs.shape).reshape(3, -1)
    table = pd.DataFrame({"block": block, "seeds": np.exp(logs).ravel()})
    table["neighbours"] = np.where(treatment == 0, "cut", "left")
    experiment = stt.RemovalExperiment(
        response="seeds", block="block", treatment="neighbours", removal="cut", resamples=19
    )
    result = experiment.estimate(table).isel(species=0)

    errors = logs.var(axis=2, ddof=1).mean(axis=0)
    of_treatments = np.cov(logs.mean(axis=2).T) - np.diag(errors) / 3
    to_responses = np.array([[1, 0], [1, -1]])
    of_responses = to_responses @ of_treatments @ to_responses.T
    mean_field = np.exp(logs[:, 1].mean())  # Yield is exp(E - C).
    factors = np.array([of_responses[0, 0] / 2, of_responses[1, 1] / 2, -of_responses[0, 1]])
    terms = result.contribution.sel(term=["yield:Var(E)", "yield:Var(C)", "yield:Cov(E,C)"])
    assert_allclose(terms, mean_field * factors, rtol=1e-3)
