import numpy as np
import pytest
from scipy import sparse

import stt_core as stt
from stt_registry import regional_model

RICKER = stt.FormulaModel(
    "R*N*exp(-a*N)", parameters={"R": 2.625, "a": 0.036}, time="discrete", states="N"
)


LOGISTIC = stt.FormulaModel(
    {"growth": "r*N", "crowding": "-r*N^2/K"},
    parameters={"r": 0.5, "K": 100},
    time="continuous",
    states="N",
)


GAMMA = stt.Gamma("N", 20, shape=3)


def test_ricker_equilibria_have_their_closed_form():
    regional = stt.RegionalModel(RICKER.with_parameters({"R": [2.625, 8.75]}), GAMMA)
    found = stt.equilibria(regional).sel(root=1)
    R = np.array([2.625, 8.75])
    np.testing.assert_allclose(found.density.sel(method="mean-field"), np.log(R) / 0.036)
    np.testing.assert_allclose(found.density.sel(method="exact"), 3 * (R**0.25 - 1) / 0.036)
    np.testing.assert_allclose(found.density.sel(method="exact"), [22.739, 59.991], atol=5e-4)
    np.testing.assert_allclose(
        found.eigenvalue_real.sel(R=8.75, method=["mean-field", "exact"]),
        [-1.169, -0.674],
        atol=5e-4,
    )
    assert found.stable.sel(R=8.75).values.tolist() == [False, True, True]


@pytest.mark.parametrize(
    ("closure", "variance"),
    [
        (None, lambda m: m**2 / 4),
        (stt.ProportionalVariance(), lambda m: 5 * m),
        (stt.FixedVariance(), lambda m: 100),
        (stt.TaylorVariance(1.5), lambda m: 100 * (m / 20) ** 1.5),
        (stt.NegativeBinomialVariance(), lambda m: m + m**2 / 5),
        ("3*mean + 2", lambda m: 3 * m + 2),
        (np.sqrt, np.sqrt),
    ],
)
def test_each_closure_gives_the_regional_logistic(closure, variance):
    found = stt.equilibria(
        stt.RegionalModel(LOGISTIC, stt.Gamma("N", 20, variance=100), closure), within=(5, 500)
    )
    for mean in found.density.sel(method=["quadratic", "exact"], root=0).values:
        assert 100 * mean - mean**2 == pytest.approx(variance(mean), rel=1e-6)


def test_counts_and_samples_follow_their_means():
    poisson = stt.RegionalModel(RICKER, stt.Poisson("N", 20)).function()
    assert poisson(0, [7.0])[0] == pytest.approx(2.625 * 7 * np.exp(-0.036 + 7 * np.expm1(-0.036)))
    x = np.array([0.0, 1, 5])
    assert (
        "below 0" in stt.RegionalModel(RICKER, stt.Sample({"N": x}), stt.FixedVariance()).notes[0]
    )
    sample = stt.RegionalModel(RICKER, stt.Sample({"N": x})).function()
    assert sample(0, [20.0])[0] == pytest.approx(np.mean(2.625 * 10 * x * np.exp(-0.36 * x)))


@pytest.mark.parametrize("counts", [stt.Poisson("N", 20), stt.NegativeBinomial("N", 20, size=0.5)])
def test_equilibria_of_counts_say_how_far_they_looked(counts):
    found = stt.equilibria(stt.RegionalModel(LOGISTIC, counts))
    expected = 99 if isinstance(counts, stt.Poisson) else 33
    np.testing.assert_allclose(found.density.sel(method="exact"), [0, expected])
    assert "searched only up to" in found.attrs["warnings"]


def test_all_equilibria_are_found_and_poles_are_not():
    def roots(formula):
        model = stt.FormulaModel(formula, time="continuous", states="N")
        return stt.equilibria(stt.RegionalModel(model, stt.Moments({"N": 1}, {"N": 0}))).sel(
            method="mean-field"
        )

    allee = roots("N*(N - 0.002)*(500 - N)")
    np.testing.assert_allclose(allee.density, [0, 0.002, 500])
    assert allee.stable.values.tolist() == [True, False, True]
    np.testing.assert_allclose(roots("(N - 70)*(N - 70.3)").density, [70, 70.3])
    np.testing.assert_allclose(roots("(N - 2)/(N - 7.1)").density, [2])
    for capacity in (1e-9, 1e9):
        logistic = roots(f"N*(1 - N/{capacity})")
        np.testing.assert_allclose(logistic.density, [0, capacity])
        np.testing.assert_allclose(logistic.eigenvalue, [1, -1], rtol=1e-6)
    assert roots("1 + N").sizes["root"] == 0


def test_periphyton_table():
    regional = regional_model("periphyton")
    a, b, c = "growth:Var(R)", "grazing:Var(R)", "grazing:Cov(R,C)"
    found = stt.decompose(regional.model, regional.variation)
    np.testing.assert_allclose(
        found.contribution.sel(method="exact", term=[a, b, c]), [-4.871, 2.261, 0.295], atol=5e-4
    )
    np.testing.assert_allclose(
        found.contribution.sel(method="quadratic", term=[b, c]), [3.713, 1.073], atol=1e-3
    )
    assert float(found.regional.sel(method="exact")) == pytest.approx(0.055, abs=5e-4)
    effects = stt.equilibrium_effects(regional, together=[[a, b]]).sel(method="exact")
    moved = effects.density.sel(term=[a, b, c, f"{a} + {b}", "all"])
    np.testing.assert_allclose(
        [effects.mean_field, *moved], [446.9, 275.4, 542.7, 458.3, 327.2, 334.9], atol=0.1
    )


def test_the_fast_function_agrees_with_the_decomposition():
    for name in ("periphyton/with-grazers", "crab", "lotka-volterra"):
        regional = regional_model(name)
        means = dict(zip(regional.model.states, regional.observed * 0.7, strict=True))
        found = stt.decompose(regional.model, regional.variation_at(means))
        for method in ("quadratic", "exact"):
            fast = regional.function(method)(0, list(means.values()))
            np.testing.assert_allclose(fast, found.regional.sel(method=method), rtol=1e-5)


def test_stability_thresholds_have_their_closed_form():
    found = stt.stability_sweep(stt.RegionalModel(RICKER, GAMMA), "R", np.linspace(2, 20, 7))
    np.testing.assert_allclose(
        found.threshold.sel(method=["mean-field", "exact"], change=0), [np.e**2, 16], rtol=1e-6
    )


def test_three_competitors_have_the_regional_coefficients():
    from stt_plugins.lotka_volterra import competition_model, regional_coefficients

    alpha = 0.01 * np.array([[1, 0.5, 0.4], [0.3, 1, 0.6], [0.2, 0.7, 1]])
    sigma = np.array([[0.5, 0.1, -0.1], [0.1, 0.3, 0], [-0.1, 0, 0.4]])
    names = ["N1", "N2", "N3"]
    covariances = {"N1,N2": 0.1, "N1,N3": -0.1}
    moments = stt.Moments(
        dict.fromkeys(names, 1), dict(zip(names, np.diag(sigma), strict=True)), covariances
    )
    model = competition_model([1, 2, 3], alpha)
    np.testing.assert_allclose(regional_coefficients(model, moments).regional, alpha * (1 + sigma))
    found = stt.equilibria(stt.RegionalModel(model, moments)).sel(method="quadratic")
    assert found.sizes["root"] == 8
    np.testing.assert_allclose(
        found.density[found.stable][0], np.linalg.solve(alpha * (1 + sigma), np.ones(3))
    )


def test_trajectories_follow_the_closed_forms():
    found = stt.trajectory(stt.RegionalModel(LOGISTIC, GAMMA), 20, time_step=0.5)
    expected = 75 / (1 + (75 / 20 - 1) * np.exp(-0.5 * found.time))
    np.testing.assert_allclose(found.density.sel(method="exact"), expected, rtol=1e-7)
    np.testing.assert_allclose(
        found.contribution.sel(method="exact", term="crowding:Var(N)"),
        -0.005 * expected**2 / 3,
        rtol=1e-6,
    )
    steps = stt.trajectory(stt.RegionalModel(RICKER, GAMMA), 5).sel(method="exact")
    np.testing.assert_allclose((steps.mean_field + steps.transition)[:-1], steps.density[1:])


def test_a_quadratic_closure_that_fails_says_so():
    regional = stt.RegionalModel(RICKER, stt.Gamma("N", 20, cv=2))
    found = stt.trajectory(regional, 10)
    assert "quadratic closure goes negative by time 1" in found.attrs["warnings"]
    assert found.density.sel(method="quadratic")[1:].isnull().all()
    assert found.density.sel(method="exact").notnull().all()
    assert "goes negative" in stt.equilibria(regional).attrs["warnings"]
    explosive = stt.FormulaModel("N^2", time="continuous", states="N")
    assert (
        "quadratic closure diverges"
        in stt.trajectory(stt.RegionalModel(explosive, GAMMA), 5).attrs["warnings"]
    )


def test_the_simulator_agrees_with_the_closed_map():
    model = RICKER.with_parameters({"R": 8.75})
    closed = stt.trajectory(stt.RegionalModel(model, GAMMA), 11).sel(method="exact")
    for redraw in (False, True):
        run = stt.simulate(model, GAMMA, patches=300_000, steps=12, redraw=redraw)
        np.testing.assert_allclose(run.density, closed.density, rtol=0.005)
        np.testing.assert_allclose(run.transition, closed.transition, atol=0.15)
        np.testing.assert_allclose(run.variance[:, 0], run.density**2 / 3, rtol=0.02)


def test_the_simulator_agrees_in_continuous_time_as_dispersal_quickens():
    variation = stt.TwoPoint("N", 20, cv=0.5)
    ends = [
        float(
            stt.simulate(
                LOGISTIC, variation, patches=2000, steps=int(24 / dt), time_step=dt
            ).density[-1]
        )
        for dt in (0.5, 0.05)
    ]
    assert ends[1] == pytest.approx(80, rel=0.01)
    assert abs(ends[1] - 80) < abs(ends[0] - 80) / 2


def test_demographic_stochasticity_gives_poisson_variation():
    model = RICKER.with_parameters({"a": 0.3})
    run = stt.simulate(model, stt.Gamma("N", 3, cv=0), patches=100_000, steps=10, area=1)
    closed = stt.trajectory(stt.RegionalModel(model, stt.Poisson("N", 3)), 9).sel(method="exact")
    np.testing.assert_allclose(run.density, closed.density, rtol=0.015)
    np.testing.assert_allclose(run.variance[:, 0], run.density, rtol=0.03)


def test_two_species_agree_with_their_closed_model():
    regional = regional_model("host-parasitoid")
    run = stt.simulate(regional.model, regional.variation, patches=300_000, steps=15)
    np.testing.assert_allclose(
        run.density, stt.trajectory(regional, 14).density.sel(method="exact"), rtol=0.03
    )


@pytest.mark.parametrize("area", [None, 2.0])
@pytest.mark.parametrize("routed", [False, True])
def test_dispersal_conserves_individuals(area, routed):
    still = stt.FormulaModel("0*N", time="continuous", states="N")
    shares = sparse.random_array((200, 200), density=0.03, rng=1) + sparse.eye_array(200, k=0) * 0.1
    matrix = shares / shares.sum(axis=0) if routed else None
    run = stt.simulate(
        still, GAMMA, patches=200, steps=8, retention=0.3, matrix=matrix, area=area, redraw=True
    )
    np.testing.assert_allclose(run.density, float(run.density[0]), rtol=1e-12)
    assert run.variance[-1, 0] != run.variance[0, 0]


@pytest.mark.parametrize("area", [None, 1e5])
def test_a_matrix_sends_columns_to_rows(area):
    still = stt.FormulaModel("N", time="discrete", states="N")
    matrix = np.array([[0.2, 0.2, 0.2], [0, 0, 0], [0.8, 0.8, 0.8]])
    run = stt.simulate(
        still,
        stt.Gamma("N", 10, cv=0),
        patches=3,
        steps=2,
        matrix=matrix,
        retention=0.5,
        area=area,
        keep_patches=True,
    )
    np.testing.assert_allclose(run.patch_value.sel(quantity="N"), [8, 5, 17], rtol=0.01)
    with pytest.raises(stt.InputError, match="Transpose"):
        stt.simulate(still, GAMMA, patches=3, matrix=matrix.T)


def test_a_fixed_environment_builds_up_density_and_a_redrawn_one_does_not():
    def correlation(redraw):
        run = stt.simulate(
            RICKER,
            stt.Lognormal("R", 3, cv=0.3),
            patches=5000,
            steps=20,
            retention=0.8,
            redraw=redraw,
            keep_patches=True,
        )
        return np.corrcoef(run.patch_value.sel(quantity=["N", "R"]))[0, 1]

    assert correlation(False) > 0.9
    assert abs(correlation(True)) < 0.05


def test_a_nested_survey_of_a_simulation_recovers_its_components():
    levels = stt.Nested({"N": 50}, {"site": {"N": 30}, "rock": {"N": 10}}, distribution=stt.Gamma)
    run = stt.simulate(
        RICKER, levels, patches={"site": 3000, "rock": 8}, steps=1, keep_patches=True
    )
    table = stt.sample_patches(run, {"site": 2500, "rock": 4}, {"n": "N"}, samples=2, error=0.002)
    np.testing.assert_allclose(
        stt.components(table, "n", nest="site/rock").variance, [30, 10, 0.002 * 2540], rtol=0.1
    )


def test_negative_densities_stop_the_simulator():
    with pytest.raises(stt.InputError, match="below 0 in a patch"):
        stt.simulate(stt.FormulaModel("N*(2 - N/20)", time="discrete", states="N"), GAMMA)


def test_a_closure_that_stretches_a_sample_below_zero_says_so():
    patches = stt.Sample({"N": [0.0, 1.5, 5.5, 73]})
    fixed = stt.production_curve(stt.RegionalModel(RICKER, patches, "fixed"), [10.0, 20, 30])
    assert "below 0: 75% of them at a mean of 10" in fixed.attrs["warnings"]
    usual = stt.production_curve(stt.RegionalModel(RICKER, patches), [0.0, 10, 30])
    assert "below 0:" not in usual.attrs["warnings"]
