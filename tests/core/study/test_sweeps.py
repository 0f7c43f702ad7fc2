"""``[sweep]``: any question at several values, on the same estimates and the same draws."""

import attrs
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import stats

import stt_core as stt
from stt_core import plot

UPTAKE = """
model.formula = "C*B/(K + B)"
[[variation]]
means = { C = 1, B = 1 }
variances = { C = 0.25, B = 1 }
covariances."C,B" = "0.5*rho"
"""
LOTTERY = """
[model]
time = "discrete"
derived.C = "(exp(b)*N1 + N2)/(d*(N1 + N2))"
states = { N1 = "N1*(1 - d + exp(b)/C)", N2 = "N2*(1 - d + 1/C)" }
parameters = { d = 0.4, gap = 0.3, sd = 1 }
[[variation]]
over = "years"
means.b = "gap"
variances.b = "sd^2"
distribution = "normal"
[coexistence]
species = ["N1", "N2"]
"""
RICKER = stt.FormulaModel("R*N*exp(-N)", time="discrete", states="N")


def test_a_parameter_and_a_correlation_as_in_wilson_and_gerber(study):
    result = study(UPTAKE + "[sweep]\nrho = [0, 0.6]\nK = [0.5, 1, 2]")["result"]
    assert result.regional.dims == ("method", "rho", "K")
    K = result.K
    rho = result.rho
    expected = 1 - K / (K + 1) ** 2 + 0.5 * rho * K / (K + 1)
    xr.testing.assert_allclose(
        (result.regional / result.mean_field)[0].variable, expected.T.variable
    )


def test_a_map_of_a_lottery_has_the_closed_form_and_equals_separate_runs(study, tmp_path):
    grid = "[sweep]\ngap = { from = -0.5, to = 0.5, count = 6 }\nsd = [0.3, 1, 2]"
    result = study(LOTTERY + grid)["coexistence"]
    b = result.gap + result.sd * xr.DataArray(stats.norm.ppf((np.arange(50_000) + 0.5) / 50_000))
    expected = [np.log(0.6 + 0.4 * np.exp(sign * b)).mean("dim_0") for sign in (1, -1)]
    np.testing.assert_allclose(result.log_growth_rate, expected, atol=5e-4)
    np.testing.assert_array_equal(result.mutually_invasible, np.min(expected, axis=0) > 0)
    alone = study(LOTTERY)["coexistence"]
    for name in ("log_growth_rate", "log_growth_rate_error", "measured_years"):
        np.testing.assert_allclose(result[name].sel(gap=0.3, sd=1), alone[name], rtol=1e-6)
    count = int(result.mutually_invasible.sum())
    assert f"mutual invasibility at {count} of the 18 values" in stt.summarise(result).finding
    (drawn,) = plot.figures(result).values()
    assert [text.get_text() for text in drawn.legends[0].texts][-1] == "its boundary"
    stt.save(result, tmp_path / "map.nc")
    xr.testing.assert_identical(stt.load(tmp_path / "map.nc"), result)


def test_a_value_that_has_no_answer_is_left_empty_and_named(study):
    result = study(LOTTERY + "[sweep]\nd = [0.2, 0.4, 1.5, 0.6]")["coexistence"]
    assert result.log_growth_rate.isnull().all("invader").values.tolist() == [0, 0, 1, 0]
    assert result.attrs["warnings"].startswith("At d = 1.5: There is no answer.")
    assert stt.summarise(result).finding


def test_a_resident_that_dies_in_part_of_a_sweep_is_reported_there():
    formulas = {"A": {"all": "r*A/(1 + A + B)"}, "B": {"all": "3*B/(1 + A + B)"}}
    model = stt.FormulaModel(formulas, time="discrete")
    result = stt.coexist(model, parameters={"r": [4, 0.5, 0.6]})
    np.testing.assert_allclose(result.log_growth_rate[1], np.log([3 / 4, 3, 3]), atol=1e-8)
    assert "part of the sweep, as at r = 0.5: Without B, A died out" in result.attrs["warnings"]
    assert result.stationary.all()


def test_a_boundary_of_stability_lies_where_the_closed_form_has_it():
    """With gamma patches of shape k, the eigenvalue is 1 - (k + 1)(1 - R^(-1/(k + 1)))."""
    values = {"R": {"from": 10, "to": 22, "count": 7}}
    results = stt.analyse(
        model=RICKER, variation=stt.Gamma("N", 1, shape=3), dynamics={}, sweep=values
    )
    finding = stt.summarise(results["equilibria"]).finding
    assert "stable equilibrium at" in finding
    assert "boundary near R = 16." in finding
    assert plot.figures(results["equilibria"])


@attrs.frozen
class Counting(stt.Estimator):
    calls: list

    def estimate(self, table):
        raise AssertionError

    def find(self, table, model):
        self.calls.append(len(table))
        return stt.SampleMoments({"N": "N"}).find(table, model)


@attrs.frozen(kw_only=True)
class Crowded(stt.Question):
    times: float = stt.key(1.0, "A multiple.")

    def answer(self, model, variation):
        return xr.Dataset({"mass": self.times * model.values["R"] * variation.mean_of("N")})


def test_a_plugins_question_is_swept_on_the_same_draws():
    table = pd.DataFrame({"N": np.random.default_rng(0).gamma(3, 1, 40)})
    keys = {"questions": {"crowded": Crowded()}, "intervals": 40, "keep_draws": True}
    sweep = {"R": [1, 3], "crowded.times": [1, 2, 5]}
    calls = []
    step = stt.Step(Counting(calls), table)
    results = stt.analyse(step, model=RICKER, sweep=sweep, **keys)
    assert len(calls) == 1
    crowded = results["crowded"]
    assert results["result"].transition.dims == ("method", "R", "crowded.times")
    factor = crowded.R * crowded["crowded.times"]
    np.testing.assert_allclose(crowded.mass, factor * table.N.mean())
    np.testing.assert_allclose(crowded.mass_draws, factor * crowded.mass_draws[0, 0].variable)
    first = {"other_R": 1, "other_crowded.times": 1}
    np.testing.assert_allclose(
        crowded.mass_difference_interval.sel(first),
        (factor - 1) * crowded.mass_interval[0, 0].variable,
    )
    assert "Differences in mass from the first value" in stt.summarise(crowded).tables


@pytest.mark.slow
def test_workers_give_the_same_sweep():
    keys = {"model": RICKER, "variation": stt.Gamma("N", 1, shape=3), "dynamics": {"steps": 3}}
    keys |= {"sweep": {"R": [2, 3, 4]}}
    here = stt.analyse(**keys)
    there = stt.analyse(**keys, scheduler=2)
    for name, result in here.items():
        xr.testing.assert_identical(there[name], result)
        assert stt.summarise(result).finding


def test_a_sweep_goes_with_groups():
    generator = np.random.default_rng(0)
    table = pd.DataFrame({"N": generator.gamma(3, 0.4, 60), "g": ["a", "b"] * 30})
    keys = {"by": "g", "intervals": 40, "curve": {"along": "N", "range": [0, 5]}}
    results = stt.analyse(model=RICKER, variation=stt.Sample(table), sweep={"R": [2, 4]}, **keys)
    gaps = results["curve"].peak_difference_interval.sel(g="a", other_g="b")
    np.testing.assert_allclose(gaps.sel(R=4), 2 * gaps.sel(R=2), rtol=1e-6, atol=1e-12)
    assert len(plot.figures(results["curve"])) == 2
    assert "For g a: Across R" in stt.summarise(results["curve"]).finding


def test_indexed_names_and_keys_within_keys_are_swept(study):
    text = """
    [model]
    time = "discrete"
    index.i = ["A", "B"]
    states."N[i]" = "lam[i]*N[i]"
    [simulation]
    steps = 2
    patches = 3
    [sweep]
    lam = [2, 3]
    simulation.initial."N[B]" = [1, 10]
    """
    last = study(text)["simulation"].density.isel(time=-1)
    np.testing.assert_allclose(last, [[[2, 2], [3, 3]], [[2, 20], [3, 30]]])


def test_a_command_takes_a_sweep(study, cli):
    path = study.write(UPTAKE)
    run = cli("run", path, "--sweep", "K=0.5:2:4", "--sweep", "rho=0,0.6")
    assert run.status == 0
    assert "Across K and rho, the quadratic transition runs from" in run.out


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ("d = { from = 0, to = 1, count = 1e12 }", "the limit is 50,000"),
        ("d = { from = 0, to = 1, count = 300 }\nsd = { from = 0, to = 1, count = 300 }", "90,000"),
        ("d = { from = 0, to = 1 }", "takes a list, or"),
        ("d = []", "needs some values"),
        ("d = [1, 1]", "only once"),
        ('d = ["a"]', "sweep.d must be a finite number"),
        ("gaps = [1, 2]", "gap"),
        ("b = [1, 2]", "b varies"),
        ("coexistence.retentoin = [0, 1]", "retention"),
        ("coexistence.species = [0, 1]", "species must be"),
        ("simulation.steps = [2, 3]", "has no question"),
    ],
)
def test_a_bad_sweep_is_refused(study, keys, message):
    with pytest.raises(stt.InputError, match=message):
        study(f"{LOTTERY}[sweep]\n{keys}")


def test_a_simulated_answer_brings_its_error_to_the_table_and_the_band(study):
    result = study(LOTTERY + "[sweep]\nsd = [0.5, 1, 2]")["coexistence"]
    table = stt.summarise(result).tables["Along the sweep"]
    np.testing.assert_array_equal(
        table.log_growth_rate_error, result.log_growth_rate_error.values.flat
    )
    ((caption, drawn),) = plot.figures(result).items()
    assert caption.endswith("Bands are ±2 Monte Carlo errors.")
    (axes,) = drawn.axes
    first = result.isel(invader=0)
    top = axes.collections[0].get_paths()[0].vertices[:, 1].max()
    assert top == pytest.approx((first.log_growth_rate + 2 * first.log_growth_rate_error).max())


def test_the_best_method_leads_the_table():
    keys = {"variation": stt.Gamma("N", 1, shape=3), "dynamics": {}, "sweep": {"R": [2, 3]}}
    result = stt.analyse(model=RICKER, **keys)["equilibria"]
    first = stt.summarise(result).tables["Along the sweep"].iloc[0]
    assert (first.method, first.equilibrium) == ("exact", pytest.approx(3 * (2**0.25 - 1)))
