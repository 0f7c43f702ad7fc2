"""Removal experiments."""

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats

import stt_core as stt


def experiment(generator, blocks, plants, slope=0.0, independent_sd=0.0):
    e = generator.normal(0, 0.8, blocks)
    c = 1 + slope * e + generator.normal(0, independent_sd, blocks)
    means = np.repeat(np.column_stack([2 + e, 2 + e - c]).ravel(), plants)
    labels = {
        "block": np.repeat(range(blocks), 2 * plants),
        "cut": np.tile(np.repeat(["yes", "no"], plants), blocks),
    }
    return pd.DataFrame({**labels, "seeds": generator.lognormal(means, 0.5)})


def removal(table, **options):
    settings = {
        "response": "seeds",
        "block": "block",
        "treatment": "cut",
        "removal": "yes",
        "resamples": 19,
        **options,
    }
    return stt.RemovalExperiment(**settings).estimate(table)


@pytest.mark.parametrize(("plants", "independent_sd"), [(1, 0), (2, 0.4)])
@pytest.mark.parametrize("slope", [0, 0.5])
def test_the_naive_covariance_is_biased_and_ours_is_not(plants, independent_sd, slope):
    result = removal(
        experiment(np.random.default_rng(1), 20_000, plants, slope, independent_sd)
    ).isel(species=0)
    true = [2, 1, 0.64, slope**2 * 0.64 + independent_sd**2, slope * 0.64]
    np.testing.assert_allclose(result.estimate, true, atol=0.025)
    assert float(result.naive_estimate[-1]) == pytest.approx(true[-1] + 0.25 / plants, abs=0.025)
    assert ("assumed linear" in result.attrs["warnings"]) == (plants == 1)
    assert slope == 0 or result.p_value <= 0.05


def test_incomplete_blocks_match_the_dense_likelihood():
    table = experiment(np.random.default_rng(2), 12, 3, 0.5, 0.6).sample(frac=0.6, random_state=1)
    control = (table.cut == "no").to_numpy(int)
    y = np.log(table.seeds.to_numpy())
    same = table.block.to_numpy()[:, None] == table.block.to_numpy()
    design = np.eye(2)[control]

    def blocks(point):
        factor = np.array([[point[0], 0], [point[1], point[2]]])
        return factor @ factor.T

    def deviance(point):
        matrix = same * blocks(point)[np.ix_(control, control)] + np.diag(
            np.exp(point[3:])[control]
        )
        information = design.T @ np.linalg.solve(matrix, design)
        residual = y - design @ np.linalg.solve(information, design.T @ np.linalg.solve(matrix, y))
        return np.linalg.slogdet(information)[1] - 2 * stats.multivariate_normal.logpdf(
            residual, cov=matrix
        )

    (uu, uv), (_, vv) = blocks(optimize.minimize(deviance, [1, 0.5, 0.5, -1, -1]).x)
    np.testing.assert_allclose(
        removal(table).estimate[0, 2:], [uu, uu + vv - 2 * uv, uu - uv], atol=1e-4
    )


def test_yields_follow_equations_13_13_and_13_14():
    result = removal(experiment(np.random.default_rng(3), 15, 2, 0.5, 0.3)).isel(species=0)
    e, c, var_e, var_c, covariance = result.estimate.values
    forms = result.mean_yield.to_series()
    assert forms["E only"] == pytest.approx(np.exp(e) * (1 + var_e / 2))
    assert forms["full"] == pytest.approx(
        np.exp(e - c) * ((1 + var_e / 2) * (1 + var_c / 2) - covariance)
    )
    assert forms["full (13.14)"] == pytest.approx(
        forms["mean-field"] + float(result.contribution.sum())
    )


def test_zero_yields_in_a_real_experiment_are_handled_openly(real_data):
    table = stt.read_table(real_data / "cowichan-neighbours.csv")
    options = {
        "block": "wholeplot.id",
        "treatment": "nei.sp",
        "removal": "no.nei",
        "species": "foc.sp",
    }
    with pytest.raises(stt.InputError, match="a yield of 0 has no log"):
        removal(table, response="foc.anpp.stndrd", **options)
    offset = removal(table, response="foc.anpp.stndrd", zeros="offset", offset=0.01, **options)
    assert offset.plant_count.values.tolist() == [120] * 4
    assert "97 of 480 yields are 0" in offset.attrs["warnings"]
    dropped = removal(table, response="foc.anpp.stndrd", zeros="drop", **options)
    assert stt.record(dropped, "inputs")["rows_left_out"] == 97


@pytest.mark.parametrize("plants", [1, 2])
@pytest.mark.parametrize("slope", [-0.6, 0.6])
def test_a_covariance_of_either_sign_is_detected(plants, slope):
    result = removal(experiment(np.random.default_rng(4), 200, plants, slope), resamples=99)
    assert result.p_value.item() <= 0.01


@pytest.mark.parametrize("plants", [1, 2])
def test_with_no_covariance_the_p_value_is_uniform(plants):
    generator = np.random.default_rng(5)
    tables = (experiment(generator, 12, plants) for _ in range(60))
    p_values = [removal(table, resamples=39).p_value.item() for table in tables]
    assert stats.kstest(p_values, "uniform").pvalue > 0.01
