import os
import subprocess
import sys
from itertools import permutations
from pathlib import Path

import numpy as np
import pytest
import sympy
from scipy.integrate import solve_ivp

import stt_core as stt
from stt_registry import regional_model
from stt_registry.bmi import SystemBmi


def test_the_callable_works_in_solve_ivp():
    regional = regional_model("periphyton")
    end = solve_ivp(regional.function(), (0, 600), [100.0], rtol=1e-8).y[0, -1]
    assert end == pytest.approx(334.9, abs=0.05)


def test_the_printed_equations_are_the_quadratic_model():
    regional = regional_model("lotka-volterra")
    values = {
        **regional.model.values,
        "N1": 20,
        "N2": 40,
        "Var(N1)": 196,
        "Var(N2)": 784,
        "Cov(N1,N2)": -78.4,
    }
    symbols = {sympy.Symbol(name, real=True): value for name, value in values.items()}
    printed = [float(equation.rhs.subs(symbols)) for equation in stt.equations(regional)]
    np.testing.assert_allclose(printed, regional.function("quadratic")(0, [20, 40]))
    assert r"\operatorname{Cov}(N_{1}, N_{2})" in stt.latex(regional)


def bmi(folder, system, extra=""):
    (folder / "model.toml").write_text(f'format = 1\nsystem = "{system}"\n{extra}')
    model = SystemBmi()
    model.initialize(str(folder / "model.toml"))
    return model


def read(model, name):
    return model.get_value(name, np.empty(1))[0]


@pytest.mark.parametrize(
    "system", ["caddisfly", "crab", "host-parasitoid", "logistic", "lotka-volterra", "periphyton"]
)
def test_bmi_steps_match_a_direct_run(tmp_path, system):
    model, regional = bmi(tmp_path, system), regional_model(system)
    model.update()
    model.update_until(3)
    direct = stt.trajectory(regional, 3).sel(method="exact", time=3)
    for quantity, expected in (("mean", direct.density), ("transition", direct.transition)):
        found = [read(model, f"{state}__{quantity}") for state in regional.model.states]
        np.testing.assert_allclose(found, expected, rtol=1e-6)


def test_a_bmi_host_sets_means_and_variances(tmp_path):
    model = bmi(tmp_path, "logistic", "parameters.K = 200")
    model.set_value("N__mean", np.array([40.0]))
    assert read(model, "N__variance") == pytest.approx(400)
    model.get_value_ptr("N__variance")[:] = 800
    assert read(model, "N__growth_Var_N") == pytest.approx(-0.5 / 200 * 800)
    with pytest.raises(stt.InputError, match="cannot be set"):
        model.set_value("N__variance", np.array([-1.0]))
    model.update()
    assert read(model, "N__mean") == pytest.approx(40 + 0.5 * 40 * 0.8 - 2)
    assert read(model, "N__variance") == pytest.approx(54**2 / 2)


@pytest.mark.slow
@pytest.mark.parametrize("grid", ["", "shape = [3, 4]\nspacing = [10, 5]\n"])
def test_bmi_tester_passes(tmp_path, grid):
    import bmi_tester

    bmi(tmp_path, "periphyton", f'{grid}[units]\ntime = "d"\nR = "ug cm-2"\n')
    options = f"--confcutdir={Path(bmi_tester.__file__).parent} -p no:cacheprovider"
    command = [
        sys.executable,
        "-m",
        "bmi_tester",
        "stt_registry.bmi:SystemBmi",
        "--root-dir",
        ".",
        "--config-file",
        "model.toml",
    ]
    run = subprocess.run(
        command,
        cwd=tmp_path,
        env={**os.environ, "PYTEST_ADDOPTS": options},
        capture_output=True,
        text=True,
    )
    assert run.returncode == 0, run.stdout + run.stderr
    assert run.stdout.count(" passed") >= 3


def everything(model):
    return [read(model, name) for name in model.get_output_var_names()]


def by_call(model, name, value):
    model.set_value(name, np.array([value]))


def by_pointer(model, name, value):
    model.get_value_ptr(name)[:] = value


def by_memory(model, name, value):
    np.copyto(model.get_value_ptr(name), value)


@pytest.mark.parametrize("write", [by_call, by_pointer, by_memory])
def test_neither_the_order_nor_the_way_of_setting_matters(tmp_path, write):
    wanted = {"R__mean": 200.0, "R__variance": 9000.0, "C__mean": 20.0, "C__variance": 100.0}
    found = []
    for order in list(permutations(wanted))[::5]:
        model = bmi(tmp_path, "periphyton")
        for name in order:
            write(model, name, wanted[name])
        assert [read(model, name) for name in wanted] == pytest.approx(list(wanted.values()))
        assert read(model, "R__growth_Var_R") == pytest.approx(-0.0811 / 869.6 * 9000)
        model.update()
        found.append(everything(model))
    np.testing.assert_allclose(found, [found[0]] * len(found), rtol=1e-12)


def test_a_pointer_is_live_and_refuses_what_set_value_does(tmp_path):
    model = bmi(tmp_path, "logistic", "parameters.K = 200")
    mean, variance, term = map(model.get_value_ptr, ["N__mean", "N__variance", "N__growth_Var_N"])
    variance[0] = before = variance[0]
    mean[0] = 80
    assert (variance[0], term[0]) == pytest.approx((before, -0.5 / 200 * before))
    for pointer in (mean, term):
        with pytest.raises(stt.InputError):
            pointer[0] = -1
    assert mean[0] == 80


def test_constructor_arguments_stand_where_the_file_is_silent(tmp_path):
    (tmp_path / "model.toml").write_text('format = 1\nsystem = "periphyton"\nend_time = 7')
    model = SystemBmi(method="mean-field", time_step=0.1, end_time=3)
    model.initialize(str(tmp_path / "model.toml"))
    assert (model.get_end_time(), read(model, "R__transition")) == (7, 0)
    alone = SystemBmi(regional_model("periphyton"), time_step=0.1)
    alone.initialize()
    for _ in range(3):
        alone.update()
    alone.update_until(0.3)
    assert alone.get_current_time() == 0.3


def test_units_are_converted_or_refused(tmp_path):
    days = bmi(tmp_path, "periphyton")
    seconds = bmi(tmp_path, "periphyton", 'units = { time = "s", R = "g m-2" }')
    days.update_until(2)
    seconds.update_until(2 * 86400)
    assert read(seconds, "R__mean") == pytest.approx(read(days, "R__mean") / 100)
    assert read(seconds, "R__transition") == pytest.approx(read(days, "R__transition") / 8.64e6)
    for units, message in (('time = "kg"', "converted"), ('tmie = "d"', "Did you mean 'time'")):
        with pytest.raises(stt.InputError, match=message):
            bmi(tmp_path, "periphyton", f"units = {{ {units} }}")


def test_landlab_drives_a_system():
    """Landlab spreads grazers down a channel, and their moments set the periphyton's growth."""
    from landlab import RasterModelGrid
    from landlab.components import LinearDiffuser

    channel = RasterModelGrid((3, 22))
    channel.set_closed_boundaries_at_grid_edges(True, True, True, True)
    grazers = channel.add_field("topographic__elevation", 5 + 0.15 * channel.x_of_node**2)
    spread = LinearDiffuser(channel, linear_diffusivity=2.0)
    local = stt.FormulaModel("0.1*R - 0.0001*C^2*R", time="continuous", states="R")
    variation = stt.Moments({"R": 100, "C": 20}, {"R": 0, "C": 1})
    model = SystemBmi(stt.RegionalModel(local, variation))
    model.initialize()
    expected = 100.0
    for _ in range(10):
        spread.run_one_step(1.0)
        patches = grazers[channel.core_nodes]
        by_call(model, "C__variance", patches.var())
        by_pointer(model, "C__mean", patches.mean())
        model.update()
        expected *= np.exp(0.1 - 0.0001 * np.mean(patches**2))
    assert read(model, "R__mean") == pytest.approx(expected, rel=1e-7)


def test_a_term_of_the_equations_reads_as_the_paper_has_it():
    import sympy as sp

    values = {"b": 1.15e-5, "h": 1.06}
    model = stt.FormulaModel(
        "-b*R^2/(1 + b*h*R^2)", parameters=values, time="continuous", states="R"
    )
    (equation,) = stt.equations(stt.RegionalModel(model, stt.Gamma("R", 300, cv=0.5)))
    b, h, R, variance = (sp.Symbol(name, real=True) for name in ("b", "h", "R", "Var(R)"))
    assert variance * b * (3 * b * h * R**2 - 1) / (1 + b * h * R**2) ** 3 in equation.rhs.args


def test_an_equation_that_doubles_with_each_derived_quantity_is_refused():
    links = {f"d{k + 1}": f"3*d{k}/(1 + d{k})" for k in range(30)}
    model = stt.FormulaModel("d30", derived={"d0": "N", **links})
    with pytest.raises(stt.InputError, match="Use export"):
        stt.latex(model)
