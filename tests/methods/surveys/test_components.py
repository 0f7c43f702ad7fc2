import numpy as np
import pandas as pd
import pytest
from scipy import linalg, optimize

import stt_core as stt


@pytest.mark.parametrize(
    ("name", "value", "nest", "expected"),
    [
        (
            "mangrove-crabs",
            "Density",
            "Region/Location/Site",
            [0.0419753, 0.2185803, 0.1997685, 0.8840278],
        ),
        ("urchin-algae", "ALGAE", "TREAT/PATCH", [151.9775, 294.3125, 298.6]),
    ],
)
@pytest.mark.parametrize("method", ["reml", "anova"])
def test_balanced_real_data_match_lme4(real_data, name, value, nest, expected, method):
    result = stt.components(
        stt.read_table(real_data / f"{name}.csv"), value, nest=nest, method=method
    )
    np.testing.assert_allclose(result.variance, expected, rtol=1e-5)
    assert list(result.level.values) == [*nest.split("/"), "residual"]


def test_unbalanced_real_data_match_lme4(real_data):
    table = stt.read_table(real_data / "mangrove-crabs.csv")
    result = stt.components(table[np.arange(135) % 4 != 3], "Density", nest="Region/Location/Site")
    np.testing.assert_allclose(
        [*result.variance, result["mean"]],
        [0.0257404, 0.2059695, 0.3982483, 0.7819602, 2.1463986],
        rtol=1e-5,
    )


def test_a_zero_component_is_explained_and_no_alarm(cli, real_data):
    run = cli(
        "components",
        real_data / "caracoles-salinity.csv",
        "--value",
        "sum_salinity",
        "--nest",
        "plot/subplot",
    )
    assert all(text in run.out for text in ("0.0586647", "0.0667651", "normal result"))
    assert run.err == ""


def survey(generator, counts, sds, keep=1.0):
    """Nested normal effects. ``sds`` has an s.d. or a matrix factor for each level."""
    labels = np.indices(counts).reshape(len(counts), -1)
    table = pd.DataFrame(labels[:-1].T, columns=list("abcde")[: len(counts) - 1])
    values = 0
    for level, sd in enumerate(sds):
        units = int(np.prod(counts[: level + 1]))
        factor = np.atleast_2d(sd)
        values += np.repeat(
            generator.normal(size=(units, len(factor))) @ factor.T, len(table) // units, axis=0
        )
    table[list("xy")[: values.shape[1]]] = values
    return table[generator.random(len(table)) < keep]


@pytest.mark.parametrize("seed", range(6))
def test_reml_matches_the_dense_likelihood_at_four_levels(seed):
    table = survey(np.random.default_rng(seed), (4, 2, 2, 2, 3), [1, 0.1, 0.8, 0.5, 1], keep=0.7)
    groups = [table.groupby(list("abcd"[:depth])).ngroup().to_numpy() for depth in range(1, 5)]
    blocks = np.array([*(g[:, None] == g for g in groups), np.eye(len(table))])
    y = table.x.to_numpy()

    def deviance(variances):
        matrix = np.tensordot(variances, blocks, 1)
        inverse = np.linalg.inv(matrix)
        residual = y - (inverse @ y).sum() / inverse.sum()
        return np.linalg.slogdet(matrix)[1] + np.log(inverse.sum()) + residual @ inverse @ residual

    best = optimize.minimize(deviance, np.ones(5), bounds=[(1e-12, None)] * 5, tol=1e-13)
    result = stt.components(table.sample(frac=1, random_state=0), "x", nest="a/b/c/d")
    np.testing.assert_allclose(result.variance, best.x, atol=2e-4)
    assert -2 * float(result.log_likelihood) == pytest.approx(
        best.fun + (len(y) - 1) * np.log(2 * np.pi)
    )


@pytest.mark.parametrize("method", ["reml", "anova"])
def test_one_way_standard_errors_have_their_closed_form(method):
    table = survey(np.random.default_rng(1), (15, 4), [2, 1])
    between = 4 * table.groupby("a").x.mean().var()
    within = table.groupby("a").x.var().mean()
    expected = [np.sqrt(2 * (between**2 / 14 + within**2 / 45)) / 4, within * np.sqrt(2 / 45)]
    result = stt.components(table, "x", nest="a", method=method)
    np.testing.assert_allclose(result.std_error, expected, rtol=1e-5)
    assert float(result.mean_std_error) == pytest.approx(np.sqrt(between / 60))
    assert result.unit_count.values.tolist() == [15, 60]


@pytest.mark.parametrize("factor", [1e-8, 1e8])
def test_units_and_origin_do_not_matter(factor):
    table = survey(np.random.default_rng(2), (6, 3, 3), [1, 1, 1], keep=0.8)
    moved = stt.components(table.assign(x=(table.x + 1e5) * factor), "x", nest="a/b")
    np.testing.assert_allclose(
        moved.variance / factor**2, stt.components(table, "x", nest="a/b").variance, rtol=1e-5
    )


@pytest.mark.parametrize("method", ["reml", "anova"])
def test_unbalanced_covariances_are_recovered(method):
    factors = [np.array([[1, 0], [0.8, 0.6]]), np.array([[1, 0], [-0.5, 1]]), np.eye(2)]
    table = survey(np.random.default_rng(3), (4000, 4, 4), factors, keep=0.6)
    result = stt.components(table, ["x", "y"], nest="a/b", method=method)
    np.testing.assert_allclose(result.covariance, [f @ f.T for f in factors], atol=0.1)


def test_variables_at_different_levels_and_on_some_units():
    table = survey(
        np.random.default_rng(4), (5000, 6), [np.array([[1, 0], [0.8, 0.6]]), np.diag([2, 0])]
    )
    table["y"] = table.y.where(table.a < 3000)
    for form in (
        table,
        pd.concat([table.drop(columns="y"), table.groupby("a").y.first().reset_index()]),
    ):
        result = stt.components(form, ["x", "y"], nest="a")
        np.testing.assert_allclose(
            result.covariance, [[[1, 0.8], [0.8, 1]], [[4, 0], [0, 0]]], atol=0.12
        )
        assert result.unit_count.sel(level="a").values.tolist() == [5000, 3000]


def test_a_covariance_measured_on_one_rock_a_plot_keeps_the_rock_level():
    factors = [np.array([[1, 0], [0.5, 1]])] * 2
    table = survey(np.random.default_rng(5), (8000, 2), factors)
    table["y"] = table.y.where(table.index % 2 == 0)
    total = stt.components(table, ["x", "y"], nest="a").covariance.sum("level")
    np.testing.assert_allclose(total, [[2, 1], [1, 2.5]], atol=0.12)


def test_reml_keeps_a_noisy_correlation_possible():
    generator = np.random.default_rng(0)
    site = np.repeat(range(20), 2)
    shared = generator.normal(0, 1, 20)[site]
    noise = generator.normal(0, 1, (2, 40))
    noise -= 0.5 * noise.reshape(2, 20, 2).mean(axis=-1).repeat(2, axis=-1)  # Too calm a survey.
    table = pd.DataFrame({"site": site, "x": shared + noise[0], "y": shared + noise[1]})
    by_anova = stt.Components(["x", "y"], "site", acts_at="site", method="anova").estimate(table)
    assert "indefinite" in by_anova.attrs["warnings"]
    components = stt.Components(["x", "y"], "site", acts_at="site").estimate(table)
    assert "jointly by REML" in stt.summarise(components).notes[-1]
    # A balanced design's constrained REML has a closed form.
    between, within = by_anova.covariance.values
    values, vectors = linalg.eigh(2 * between + within, within)
    back = np.linalg.inv(vectors)
    expected = back.T * (values - 1).clip(0) / 2 @ back
    np.testing.assert_allclose(components.covariance[0], expected, rtol=2e-3)


def test_an_indefinite_matrix_is_reported_and_its_repair_stated():
    x = np.array([-9, 9, -8, 8, 0, 0.1, 0, -0.1, 0, 0.1, 0, 0])
    table = pd.DataFrame({"x": x, "y": np.where(np.abs(x) > 1, x, np.nan)})
    assert "indefinite" in stt.components(table, ["x", "y"]).attrs["warnings"]
    result = stt.analyse(
        stt.Step(stt.Components(["x", "y"]), table), model=stt.FormulaModel("x*y")
    )["result"]
    assert "repaired by multiplying" in result.attrs["warnings"]
    assert result.transition.item() == pytest.approx(table.x.std() * table.y.std())


@pytest.mark.parametrize(
    ("transform", "back", "centre"),
    [("log", np.exp, 1), ("log1p", np.expm1, 4), ("sqrt", np.square, 5)],
)
def test_back_transformation_gives_the_moments_of_true_patch_means(transform, back, centre):
    table = survey(np.random.default_rng(6), (20_000, 4), [0.4, 0.5])
    result = stt.components(
        table.assign(x=back(centre + table.x)), "x", nest="a", transform=transform
    )
    nodes, weights = np.polynomial.hermite_e.hermegauss(30)
    weights /= weights.sum()
    patch_means = back(centre + 0.4 * nodes[:, None] + 0.5 * nodes) @ weights
    mean = weights @ patch_means
    assert float(result.natural_mean) == pytest.approx(mean, rel=0.015)
    assert float(result.natural_variance[0]) == pytest.approx(
        weights @ (patch_means - mean) ** 2, rel=0.06
    )


def test_taylors_law_is_recovered():
    means = np.repeat(np.geomspace(1, 100, 60), 300)
    table = {"site": means, "x": np.random.default_rng(7).gamma(means**0.5 / 2, 2 * means**0.5)}
    np.testing.assert_allclose(
        stt.TaylorLaw("x", "site").estimate(table).estimate, [2, 1.5], rtol=0.1
    )


def test_a_row_that_dominates_the_variance_is_named():
    table = survey(np.random.default_rng(9), (20, 5), [1, 1])
    table.loc[17, "x"] = 800
    assert "Row 17 alone" in stt.components(table, "x", nest="a").attrs["warnings"]


def test_degenerate_surveys():
    table = survey(np.random.default_rng(8), (5, 1, 3), [1, 1, 1])
    with pytest.raises(stt.InputError, match="only one b in each a"):
        stt.components(table, "x", nest="a/b")
    with pytest.raises(stt.InputError, match='error = "poisson"'):
        stt.components(table, "x", nest="a", transform="log")
    assert stt.components(table.assign(x=2.0), "x", nest="a").variance.values.tolist() == [0, 0]
