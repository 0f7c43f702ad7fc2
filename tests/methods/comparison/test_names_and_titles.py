"""A comparison reads what a result records, and never its title or the names in it."""

import numpy as np
import pytest
import xarray as xr

import stt_core as stt
import stt_registry
from stt_core import plot

RICKER = """
model = { formula = "3*N*exp(-0.04*N)", time = "discrete", state = "N" }
variation = [{ means.N = 20, variances.N = 100, distribution = "gamma" }]
"""
# With a gamma of shape k, the mean follows 3N(1 + 0.04N/k)^-(k + 1). Here k is 4.
EQUILIBRIA = [np.log(3) / 0.04, 100 * (3 ** (1 / 5) - 1)]


def save_as_released(result, path):
    """Store a result without anything that release 0.4.0 did not record."""
    older = result.drop_vars(["first_variable", "second_variable"]).copy()
    for name in ("format_revision", "question_keys"):
        del older.attrs[name]
    older.to_netcdf(path, engine="h5netcdf")


@pytest.mark.parametrize("save", [stt.save, save_as_released])
@pytest.mark.parametrize("title", ["Riffles", "Riffles inside an exclosure", "closure = 'fixed'"])
def test_a_title_changes_nothing(study, tmp_path, title, save):
    save(
        study(f'title = "{title}"\n# No closure here.\n{RICKER}')["result"], tmp_path / "result.nc"
    )
    row = stt_registry.compare(tmp_path).isel(system=0)
    np.testing.assert_allclose(
        [row.mean_field_equilibrium, row.regional_equilibrium], EQUILIBRIA, 1e-6
    )


@pytest.mark.parametrize("save", [stt.save, save_as_released])
def test_a_stated_closure_is_never_replaced_by_the_default(study, tmp_path, save):
    save(study(f'{RICKER}dynamics.closure = "fixed"')["result"], tmp_path / "result.nc")
    compared = stt_registry.compare(tmp_path)
    assert compared.regional_equilibrium.isnull().all()
    assert "cannot be found from its terms alone" in compared.attrs["warnings"]


def test_a_closure_counts_without_a_study_file():
    keys = {
        "model": {"formula": "3*N*exp(-0.04*N)", "time": "discrete", "state": "N"},
        "variation": [{"means": {"N": 20}, "variances": {"N": 100}, "distribution": "gamma"}],
        "dynamics": {"closure": "fixed"},
    }
    terms = stt_registry.run_study(keys)["result"]
    assert stt.compare({"mine": terms}).regional_equilibrium.isnull().all()


def logistic(gain, loss, resource):
    model = stt.FormulaModel(
        {gain: f"{resource}*N", loss: "-0.01*N^2"},
        variables={resource: "environment"},
        time="continuous",
        states="N",
    )
    moments = stt.Moments({"N": 50, resource: 1}, {"N": 400, resource: 0.1}, {("N", resource): 2})
    return stt.decompose(model, moments)


@pytest.mark.parametrize("save", [stt.save, save_as_released])
@pytest.mark.parametrize(
    "names",
    [
        ("exclosure", "total loss", "R_error"),
        ("Var(N)", "Cov(N,R)", "closure"),
        ("f(x", "Var(", "R_interval"),
    ],
)
def test_awkward_names_change_no_measure(tmp_path, names, save):
    plain = stt.compare({"result": logistic("gain", "loss", "R")})
    save(logistic(*names), tmp_path / "awkward.nc")
    awkward = stt_registry.compare(tmp_path / "awkward.nc")
    assert plain.regional_equilibrium.notnull().all()
    for name in plain.data_vars:
        np.testing.assert_allclose(awkward[name], plain[name], 1e-9, err_msg=name)
    assert awkward.term_caption.values.tolist() == [
        [f"{names[0]}: Cov({names[2]},N)", f"{names[1]}: Var(N)"]
    ]
    assert plot.figures(awkward)


@pytest.mark.parametrize("save", [stt.save, save_as_released])
def test_awkward_labels_change_no_measure(tmp_path, save):
    def compared(labels):
        model = stt.FormulaModel(
            {"N[i]": "N[i] - 0.01*N[i]*sum(j, N[j]) - 0.01*N[i]^2"},
            index={"i": labels, "j": labels},
            time="continuous",
            states="N[i]",
        )
        means = {f"N[{labels[0]}]": 20, f"N[{labels[1]}]": 30}
        moments = stt.Moments(means, dict.fromkeys(means, 50), {tuple(means): 10})
        save(stt.decompose(model, moments), tmp_path / "terms.nc")
        return stt_registry.compare(tmp_path / "terms.nc")

    plain = compared(["a", "b"])
    awkward = compared(["site:Var(x", "exclosure (2)"])
    assert plain.share.sel(mechanism="covariance between species").min() > 0
    for name in ("share", "relative_size", "cv2", "curvature"):
        np.testing.assert_allclose(awkward[name], plain[name], 1e-9, err_msg=name)


def test_a_released_file_that_xarray_opened_is_compared_too(study, tmp_path):
    save_as_released(study(RICKER)["result"], tmp_path / "old.nc")
    compared = stt.compare({"old": xr.load_dataset(tmp_path / "old.nc")})
    assert compared.regional_equilibrium.item() == pytest.approx(EQUILIBRIA[1])


def test_warnings_are_passed_on_by_their_topic_and_not_their_words(study, tmp_path):
    terms = study(RICKER)["result"]
    of_the_approximation = "The quadratic approximation is poor: it gives a transition of 1."
    of_the_data = "The quadratic trend in the survey was ignored."
    terms.attrs["warnings"] = f"{of_the_approximation}\n{of_the_data}"
    del terms.attrs["checks"]  # As before release 0.4.0.
    save_as_released(terms, tmp_path / "old.nc")
    assert stt_registry.compare(tmp_path / "old.nc").attrs["warnings"] == f"old: {of_the_data}"
