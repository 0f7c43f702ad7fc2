import numpy as np
import pytest
import sympy

import stt_core as stt
from stt_core import plot

RICKER = stt.FormulaModel("2.625*N*exp(-0.036*N)", time="discrete", states="N")
RIFFLES = stt.Gamma("N", 20, shape=3)


@pytest.mark.parametrize(
    ("p", "moments"), [(0, (22.739, 172.35)), (0.5, (25.676, 55.51)), (0.8, (26.623, 9.50))]
)
def test_a_gamma_closure_with_retention(p, moments, cli, tmp_path):
    model = ["--formula", "2.625*N*exp(-0.036*N)", "--state", "N", "--time", "discrete"]
    closure = ["--closure", "moments", "--retention", p, "--redraw"]
    shape = ["--distribution", "gamma", "--cv", 3**-0.5]
    done = cli("equilibria", *model, *closure, *shape, "--out", tmp_path / "out")
    assert done.status == 0, done.err
    found = stt.load(tmp_path / "out").sel(averager="exact")
    assert (found.density[1], found.variance[1].item()) == pytest.approx(moments, abs=0.006)
    assert found.stable.values.tolist() == [False, True]


@pytest.mark.parametrize("time", ["discrete", "continuous"])
def test_full_dispersal_is_constant_cv(time):
    model = stt.FormulaModel(
        "2*N*exp(-N/K)" + " - N" * (time == "continuous"), time=time, states="N"
    )
    both = stt.Joint(
        [stt.Gamma("N", 20, cv=0.5), stt.Lognormal("K", 30, cv=0.3)], correlations={"N,K": 0.4}
    )
    moments, tied = (
        stt.trajectory(stt.RegionalModel(model, both, closure), 6)
        for closure in (stt.MomentEquations(retention=0), None)
    )
    np.testing.assert_allclose(moments.density, tied.density, rtol=1e-5)
    np.testing.assert_allclose(moments.covariance, tied.covariance, rtol=1e-4)


LINEAR = {"A": {"all": "0.6*A + 0.3*B + k"}, "B": {"all": "0.2*A + 0.5*B + 2*k"}}


@pytest.mark.parametrize("redraw", [False, True, ["k"]])
def test_a_linear_model_is_exact(redraw):
    """Beside the covariances of (A, B, k, U_A, U_B), stepped as one matrix."""
    laws = [stt.Gamma("A", 5, cv=0.5), stt.Lognormal("B", 2, cv=0.8), stt.Gamma("k", 1, cv=0.4)]
    pairs = {"A,B": 0.3} | ({} if redraw == ["k"] else {"A,k": -0.2})
    variation, p = stt.Joint(laws, correlations=pairs), np.array([0.7, 0.4])
    closure = stt.MomentEquations(retention={"A": 0.7, "B": 0.4}, redraw=redraw)
    found = stt.trajectory(
        stt.RegionalModel(stt.FormulaModel(LINEAR, time="discrete"), variation, closure), 4
    )
    observed = np.array([[variation.covariance_of(a, b) for b in "ABk"] for a in "ABk"])
    pick = np.vstack([np.eye(3), np.diag([1 / 5, 1 / 2, 0])[:2]])
    covariance, means = pick @ observed @ pick.T, np.array([5.0, 2, 1])
    local = np.array([[0.6, 0.3, 1], [0.2, 0.5, 2]])
    fresh = np.diag([0, 0, bool(redraw), redraw is True, redraw is True])
    for _ in range(4):
        means[:2] = local @ means
        grow, settle = np.eye(5), np.eye(5)
        grow[:2, :3] = p[:, None] * local
        settle[:2, 3:] = np.diag((1 - p) * means[:2])
        kept = (np.eye(5) - fresh) @ grow
        covariance = (
            settle
            @ (kept @ covariance @ kept.T + fresh @ pick @ observed @ pick.T @ fresh)
            @ settle.T
        )
    np.testing.assert_allclose(
        found.covariance[1:, -1], [covariance[:3, :3]] * 2, rtol=1e-7, atol=1e-10
    )
    np.testing.assert_allclose(found.density[1:, -1], [means[:2]] * 2, rtol=1e-7)


@pytest.mark.slow
@pytest.mark.parametrize("retention", [1, 0.9])
def test_a_linear_rate_follows_simulated_patches(retention):
    model = stt.FormulaModel("k - 0.5*N", time="continuous", states="N")
    both = stt.Joint([stt.Gamma("N", 1, cv=0.5), stt.Gamma("k", 2, cv=0.5)])
    closure = stt.MomentEquations(retention=retention, time_step=0.1)
    found = stt.trajectory(
        stt.RegionalModel(model, both, closure), 200, time_step=0.02, patches=20_000
    )
    np.testing.assert_allclose(found.variance[-1, -1], found.simulated_variance[-1], rtol=0.05)
    assert found.closure_error.max() < 0.01
    assert "simulated patches" in stt.summarise(found).finding
    assert plot.figures(found)


def test_a_closure_that_fails_is_reported():
    chaotic = stt.FormulaModel("25*N*exp(-0.036*N)", time="discrete", states="N")
    found = stt.trajectory(
        stt.RegionalModel(chaotic, RIFFLES, stt.MomentEquations(retention=1)), 30, patches=2000
    )
    assert "Rely on the simulation" in found.attrs["warnings"]
    unstable = stt.FormulaModel("30 + 2*(N - 30)", time="discrete", states="N")
    closure = stt.MomentEquations(retention=1)
    found = stt.trajectory(stt.RegionalModel(unstable, stt.Normal("N", 30, sd=1), closure), 30)
    assert "has a variance that diverges" in found.attrs["warnings"]
    assert found.density.sel(averager="quadratic")[-1].isnull()


def test_stability_changes_where_the_variance_runs_away():
    """With no dispersal, the variance is multiplied by the square of the local eigenvalue."""
    model = stt.FormulaModel("N*exp(r - N)", time="discrete", states="N", parameters={"r": 1})
    regional = stt.RegionalModel(
        model, stt.Moments({"N": 1}, {"N": 0.01}), stt.MomentEquations(retention=1)
    )
    found = stt.stability_sweep(regional, "r", np.linspace(1.5, 2.3, 4)).sel(averager="quadratic")
    assert found.threshold.item() == pytest.approx(2, abs=1e-4)
    assert found.eigenvalue[-1] == pytest.approx(1.3**2, rel=1e-4)


@pytest.mark.parametrize("time", ["discrete", "continuous"])
def test_the_printed_equations_are_the_function(time):
    model = stt.FormulaModel({"A": {"all": "k*A/(1 + B)"}, "B": {"all": "A*B/4"}}, time=time)
    variation = stt.Moments(
        {"A": 2, "B": 3, "k": 1}, {"A": 0.5, "B": 0.7, "k": 0.1}, {"A,k": 0.1, "A,B": -0.2}
    )
    regional = stt.RegionalModel(
        model, variation, stt.MomentEquations(retention={"A": 0.6, "B": 0.3})
    )
    function = regional.function()
    state = function.state_at([2.5, 1.5]) * np.linspace(1, 1.2, len(function.names))
    values = {
        sympy.Symbol(name, real=True): v for name, v in zip(function.names, state, strict=True)
    }
    values[sympy.Symbol("k", real=True)] = 1
    printed = [float(equation.rhs.subs(values)) for equation in stt.equations(regional)]
    np.testing.assert_allclose(printed, function(0, state), rtol=1e-9)
    assert r"\operatorname{Var}(A)" in stt.latex(regional)


def test_a_study_gives_intervals_under_moment_equations(study):
    found = study("""
        [model]
        formula = "2.625*N*exp(-a*N)"
        time = "discrete"
        state = "N"
        parameters.a = { value = 0.036, se = 0.002 }
        [[variation]]
        means.N = 3
        variances.N = 3
        distribution = "gamma"
        [averaging]
        intervals = 400
        [dynamics]
        closure = "moments"
        retention = 0.5
        redraw = true
    """)["equilibria"].sel(averager="exact", root=1)
    ends = 25.676 * 0.036 / (0.036 + np.array([1.96, -1.96]) * 0.002)
    np.testing.assert_allclose(found.density_interval, ends, rtol=4e-3)


@pytest.mark.slow
@pytest.mark.parametrize("kind", [stt.Gamma, stt.Lognormal])
@pytest.mark.parametrize("redraw", [True, False])
@pytest.mark.parametrize(
    ("formula", "time"), [("R*N*exp(-0.036*N)", "discrete"), ("N*(R - 0.1*N)", "continuous")]
)
def test_the_equilibrium_is_where_the_trajectory_ends(kind, redraw, formula, time):
    model = stt.FormulaModel(formula, time=time, states="N")
    variation = stt.Joint([kind("N", 22, cv=0.5), kind("R", 2.6, cv=0.2)])
    regional = stt.RegionalModel(
        model, variation, stt.MomentEquations(retention=0.5, redraw=redraw)
    )
    ends = stt.trajectory(regional, 30).density.isel(time=-1)
    np.testing.assert_allclose(stt.equilibria(regional).density.sel(root=1), ends, rtol=1e-5)
