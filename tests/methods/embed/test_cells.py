"""BMI on a grid: every cell must do what a scalar model with its moments does."""

import numpy as np
import pytest

import stt_core as stt
from stt_registry import regional_model
from stt_registry.bmi import SystemBmi


def started(regional, **settings):
    model = SystemBmi(regional, **settings)
    model.initialize()
    return model


def everything(model):
    return {name: np.array(model.get_value_ptr(name)) for name in model.get_output_var_names()}


@pytest.mark.parametrize("method", ["exact", "quadratic"])
@pytest.mark.parametrize(
    "system", ["caddisfly", "crab", "host-parasitoid", "logistic", "lotka-volterra", "periphyton"]
)
def test_cells_equal_separate_runs(system, method):
    regional, generator = regional_model(system), np.random.default_rng(3)
    grid = started(regional, method=method, shape=(2, 2))
    given = {
        name: grid.get_value_ptr(name) * generator.uniform(0.7, 1.1, 4) / (1 + 3 * ("var" in name))
        for name in grid.get_input_var_names()
    }
    for name, values in given.items():
        grid.set_value(name, values)
    grid.update_until(2)
    for cell in range(4):
        alone = started(regional, method=method)
        for name, values in given.items():
            alone.set_value(name, values[[cell]])
        alone.update_until(2)
        for name, values in everything(grid).items():
            assert values[cell] == pytest.approx(alone.get_value_ptr(name)[0], 1e-5, 1e-7), name


def test_each_cell_follows_the_closed_form_of_its_own_gamma():
    local = stt.FormulaModel("3*N*exp(-0.05*N)", time="discrete", states="N")
    grid = started(stt.RegionalModel(local, stt.Gamma("N", 20, cv=0.5)), shape=(5,))
    means, cvs = np.array([0, 2, 20, 60, 9.0]), np.array([0, 0.1, 1, 2, 0])
    grid.set_value("N__mean", means)
    grid.set_value("N__variance", (means * cvs) ** 2)
    grid.update_until(2)
    squares = np.maximum(cvs**2, 1e-30)
    for _ in range(2):
        means = 3 * means * np.exp(-(1 / squares + 1) * np.log1p(0.05 * means * squares))
    np.testing.assert_allclose(grid.get_value_ptr("N__mean"), means, rtol=1e-6)
    np.testing.assert_allclose(grid.get_value_ptr("N__variance"), (means * cvs) ** 2, rtol=1e-6)


def test_setting_one_cell_leaves_the_others():
    grid, plain = (started(regional_model("periphyton"), shape=(2, 3)) for _ in range(2))
    grid.set_value_at_indices("C__mean", np.array([4]), np.array([40.0]))
    with pytest.raises(stt.InputError, match="cannot be set to -1"):
        grid.set_value_at_indices("R__variance", np.array([0]), np.array([-1.0]))
    grid.update()
    plain.update()
    gaps = grid.get_value_ptr("R__mean") / plain.get_value_ptr("R__mean") - 1
    assert list(np.abs(gaps) > 1e-6) == [False] * 4 + [True, False]


def test_the_grid_is_described_rows_first():
    grid = started(regional_model("logistic"), shape=(2, 3), spacing=(10, 5), origin=(100, 0))
    assert (grid.get_grid_type(0), grid.get_grid_size(0)) == ("uniform_rectilinear", 6)
    assert list(grid.get_grid_x(0, np.empty(3))) == [0, 5, 10]
    assert list(grid.get_grid_y(0, np.empty(2))) == [100, 110]
    for wrong in ({"shape": (0, 3)}, {"shape": (2, 3), "spacing": (1,)}, {"shape": (2.5,)}):
        with pytest.raises(stt.InputError, match="shape"):
            started(regional_model("logistic"), **wrong)
