from pathlib import Path

import numpy as np
import pytest

import stt_core as stt
import stt_registry
from stt_core import plot


def test_comparisons_have_no_units_and_survive_a_net_mean_field_of_zero(tmp_path):
    def logistic(scale):
        model = stt.FormulaModel(
            {"gain": "N", "loss": "-N^2/K"}, parameters={"K": scale}, variables={"N": "density"}
        )
        return stt.decompose(model, stt.Gamma("N", scale, cv=0.5))

    stt.save(logistic(1e6), tmp_path / "big.nc")
    comparison = stt_registry.compare(logistic(1), tmp_path / "big.nc", "periphyton", "crab")
    logistics = comparison.isel(system=[0, 1]).sel(mechanism="variance in density")
    for measure, expected in {
        "share": 1,
        "relative_size": -0.125,
        "curvature_cv2": -0.125,
        "curvature": -0.5,
        "cv2": 0.25,
    }.items():
        np.testing.assert_allclose(logistics[measure], expected)
    np.testing.assert_allclose(comparison.share.sum("mechanism"), 1)
    assert abs(comparison.relative_size.sel(system="periphyton")).max() < 0.1
    assert comparison.standing.values.tolist() == ["", "", "inferred", "illustrative"]


def test_a_comparison_needs_roles():
    result = stt.decompose(
        stt.FormulaModel("x*T"), stt.Moments({"x": 1, "T": 1}, {"x": 1, "T": 1}, {"x,T": 0.5})
    )
    with pytest.raises(stt.InputError, match="has no role"):
        stt.compare({"mine": result})
    comparison = stt.compare({"mine": result}, roles={"x": "density", "T": "environment"})
    assert (
        comparison.share.idxmax("mechanism").item() == "covariance between density and environment"
    )


WRITINGS = [
    ({"all": "0.5*N*(1 - N/100)"}, "continuous"),
    ({"births": "0.5*N", "deaths": "-0.005*N^2"}, "continuous"),
    ({"all": "N + 0.01*N*(1 - N/100)"}, "discrete"),
]


@pytest.mark.parametrize(("processes", "time"), WRITINGS)
@pytest.mark.parametrize("route", ["terms", "table", "study", "folder"])
def test_the_equilibrium_change_does_not_depend_on_the_writing(study, processes, time, route):
    """Logistic growth has its equilibrium at K/(1 + CV²)."""
    model = stt.FormulaModel(processes, time=time, states="N")
    written = ", ".join(f'{name} = "{formula}"' for name, formula in processes.items())
    dynamics = "[dynamics]" if route == "folder" else ""
    source = study.write(
        f"""
        model = {{ formula = {{ {written} }}, time = "{time}", state = "N" }}
        variation = [{{ means.N = 98, variances.N = 2401, distribution = "gamma" }}]
        {dynamics}
        """
    )
    if route == "folder":
        results = stt_registry.run_study(source)
        source = source.with_name("out")
        stt.save(results, source)
    elif route != "study":
        patches = stt.Gamma("N", 98, cv=0.5) if route == "terms" else stt.Sample({"N": [49, 147]})
        source = stt.decompose(model, patches)
    comparison = stt_registry.compare(source)
    assert comparison.equilibrium_change.item() == pytest.approx(-0.2)
    assert "lowers the equilibrium of N by 20%" in stt.summarise(comparison).finding


def test_opposite_terms_are_told_apart():
    comparison = stt_registry.compare(
        "periphyton", "host-parasitoid", "lotka-volterra", "annual-plants"
    )
    terms = comparison.sel(system="periphyton", term=["growth:Var(R)", "grazing:Var(R)"])
    np.testing.assert_allclose(terms.term_contribution, [-4.9, 2.3], atol=0.05)
    assert list(np.sign(terms.term_equilibrium_change)) == [-1, 1]
    # May (1978): with a gamma of shape k, the parasitoids settle at k (R^(1/k) - 1)/a.
    change = comparison.equilibrium_change.sel(system="host-parasitoid (P)")
    assert change == pytest.approx(0.5 * 3 / np.log(2) - 1)
    finding = stt.summarise(comparison).finding
    for words in (
        "periphyton density in growth, which alone gives -38.4%, against +21.4% from",
        "raises the equilibrium of P by 116%, and makes it stable",
        "gives N1 an equilibrium of 28.3, where the mean field has none",
        "annual-plants are illustrative",
    ):
        assert words in finding
    assert "quadratic" not in comparison.attrs["warnings"]
    assert "held fixed" in comparison.attrs["warnings"]
    assert comparison.leading_probability.isnull().all()


def test_variation_may_remove_the_equilibrium():
    model = stt.FormulaModel("N*(N - 40)*(100 - N)", time="continuous", states="N")
    comparison = stt.compare({"allee": stt.decompose(model, stt.Gamma("N", 70, cv=1))})
    assert comparison.equilibrium_change.item() == -1
    assert "leaves N no equilibrium above 0, against 100" in stt.summarise(comparison).finding
    assert len(plot.figures(comparison)) == 2


UNCERTAIN = """
[model]
formula = { growth = "N - N^2/100", eaten = "-a*N*P" }
time = "continuous"
state = "N"
roles.P = "density"
parameters.a = { value = 0.02, se = 0.004 }
[[variation]]
means = { N = 50, P = 10 }
variances = { N = 100, P = 100 }
covariances = { "N,P" = 45 }
"""


def test_the_draws_are_carried_through(study):
    """The terms are -1 and -45a, and the equilibrium is 100 (1 - 10.9a)/1.04."""
    from scipy.stats import norm

    comparison = stt_registry.compare(study.write(UNCERTAIN), "logistic")
    a = 0.02 + 0.004 * norm.ppf([0.025, 0.975])
    pair = comparison.isel(system=0).sel(mechanism="covariance between species")
    assert pair.leading_probability == pytest.approx(norm.sf(1 / 45, 0.02, 0.004), abs=0.02)
    expected = {
        "share": 45 * a / (1 + 45 * a),
        "relative_size": -45 * a / (25 + 500 * a),
        "curvature_cv2": -45 * a / (25 + 500 * a),
        "curvature": -500 * a / (25 + 500 * a),
        "cv2": [0.09, 0.09],
        "equilibrium_change": (1 - 10.9 * a) / 1.04 / (1 - 10 * a) - 1,
    }
    for name, ends in expected.items():
        np.testing.assert_allclose(pair[f"{name}_interval"], np.sort(ends), rtol=0.03, err_msg=name)
    assert comparison.share_interval.sel(system="logistic").isnull().all()
    assert not comparison.attrs["warnings"].count("draws")
    assert "(95% interval" in stt.summarise(comparison).finding


def test_a_stored_result_shows_the_intervals_that_it_has(study, tmp_path):
    stt.save(study(UNCERTAIN + "[dynamics]\neffects = true"), tmp_path / "out")
    stored = stt_registry.compare(tmp_path / "out")
    run = stt_registry.compare(study.path)
    for name in ("equilibrium_change", "term_equilibrium_change", "term_contribution"):
        np.testing.assert_allclose(stored[f"{name}_interval"], run[f"{name}_interval"])
    assert stored.share_interval.isnull().all()
    assert "keep_draws = true" in stored.attrs["warnings"]
    for suffix in ("nc", "json"):
        stt.save(run, tmp_path / f"saved.{suffix}")
        assert stt.load(tmp_path / f"saved.{suffix}").equals(run)


def test_terms_that_cannot_give_an_equilibrium_say_so():
    model = stt.FormulaModel("3*N*exp(-N/20)", time="discrete", states="N")
    comparison = stt.compare({"mine": stt.decompose(model, stt.Sample({"N": [1, 5, 50]}))})
    assert comparison.equilibrium_change.isnull().all()
    assert "Compare its study file" in comparison.attrs["warnings"]


def test_each_group_is_a_row_even_if_it_has_no_equilibrium(study):
    plots = {"site": ["a"] * 2 + ["b"] * 2 + ["c"] * 2, "N": [5, 15, 0, 8, 1, 3]}
    study.write(
        """
        model = { formula = "r*N - N^2/10", time = "continuous", state = "N" }
        variation = [{ columns = { N = "N", r = "r" } }]
        averaging.by = "site"
        """,
        plots=plots | {"r": [1, 1, 1, 1, -1, -1]},
    )
    comparison = stt_registry.compare(study.path, roles={"r": "environment"})
    assert [name[-8:] for name in comparison.system.values] == ["(site a)", "(site b)", "(site c)"]
    np.testing.assert_allclose(comparison.equilibrium_change, [-0.2, -0.5, np.nan])
    assert "N has no equilibrium above 0, with or without" in stt.summarise(comparison).finding


@pytest.mark.parametrize("name", ["comparison.nc", "0.4.0-theory/comparison.nc"])
def test_a_stored_comparison_is_still_drawn(name):
    old = stt.load(Path(__file__).parents[2] / "released/format-1" / name)
    assert "the largest term is" in stt.summarise(old).finding
    assert all(figure.axes[-1].lines for figure in plot.figures(old).values())


def test_what_has_no_terms_is_refused_and_never_called_no_effect(study):
    dynamic = 'model = { formula = "a*N - b*N^2", time = "discrete", state = "N" }\n'
    table = {"N": [0, 0, 1, 1, 1, 1], "y": [0.1, -0.1, 1.6, 1.6, 1.8, 1.7]}
    stated = "variation = { means.N = 5, variances.N = 4 }"
    study.write(dynamic + f'fit.response = "y"\n{stated}', plots=table)
    with pytest.raises(stt.InputError, match="undetermined"):
        stt_registry.compare(study.path)
    study.write(dynamic.replace("a*N - b*N^2", "N") + "simulation = { steps = 2, initial = 1 }")
    with pytest.raises(stt.InputError, match="has no terms"):
        stt_registry.compare(study.path)


def test_another_models_equilibria_beside_the_terms_are_not_used(tmp_path):
    model = stt.FormulaModel("N*(1 - N/100)", time="continuous", states="N")
    stt.save(stt.decompose(model, stt.Gamma("N", 50, cv=0.5)), tmp_path / "result.nc")
    stt.save(stt.equilibria(stt_registry.regional_model("crab")), tmp_path / "equilibria.nc")
    assert stt_registry.compare(tmp_path).equilibrium_change.item() == pytest.approx(-0.2)
