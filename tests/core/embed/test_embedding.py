import os
import subprocess
import sys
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


def test_bmi_tester_passes(tmp_path):
    import bmi_tester

    bmi(tmp_path, "periphyton", '[units]\ntime = "d"\nR = "ug cm-2"\n')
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
