import itertools

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import stats

import stt_core as stt

SEEDS = range(5)


TETRASELMIS = stt.FormulaModel(
    "a*exp(b*T)*(1-((T-z)/(w/2))^2)",
    parameters={"a": 0.215452, "b": 0.0995253, "w": 40.7639, "z": 12.01246},
)


def patches(seed, count=30):
    generator = np.random.default_rng(seed)
    mixing = generator.normal(0, 0.35, (3, 3))
    return pd.DataFrame(np.exp(generator.normal(size=(count, 3)) @ mixing), columns=list("xyz"))


def variations(seed):
    a, b = np.random.default_rng(seed).uniform(1, 6, 2)
    return [
        stt.Sample(patches(seed)),
        stt.Joint(
            [stt.Gamma("x", a, cv=0.8), stt.Lognormal("y", b, cv=0.5), stt.Normal("z", 1, sd=2)],
            correlations={"x,y": 0.5, "y,z": -0.3},
        ),
        stt.Joint(
            [
                stt.Poisson("x", a),
                stt.TwoPoint("y", b, cv=0.4),
                stt.from_scipy("z", stats.beta(2, 3)),
            ],
            correlations={"x,z": 0.4},
        ),
    ]


@pytest.mark.parametrize("seed", SEEDS[:2])
def test_linear_models_have_no_transition(seed):
    for variation in variations(seed):
        result = stt.decompose(stt.FormulaModel("3*x - 2*y + z/7 + 1"), variation)
        np.testing.assert_allclose(result.contribution, 0, atol=1e-7)
        assert result.attrs["warnings"] == ""


@pytest.mark.parametrize("seed", SEEDS[:2])
def test_quadratic_equals_exact_for_quadratic_models(seed):
    model = stt.FormulaModel({"one": "x^2 - 3*x*y + y", "two": "2*y*z - z^2 + x*z"})
    for variation in variations(seed):
        quadratic, exact = stt.decompose(model, variation).contribution.values
        np.testing.assert_allclose(exact, quadratic, atol=1e-6)
        assert np.abs(quadratic).max() > 0.1


@pytest.mark.parametrize("seed", SEEDS)
def test_jensens_sign(seed):
    for variation in (stt.Sample(patches(seed)), stt.Gamma("x", 1 + seed, cv=0.7)):
        assert (stt.decompose(stt.FormulaModel("x/(1 + x)"), variation).transition < 0).all()
        assert (stt.decompose(stt.FormulaModel("exp(-x)"), variation).transition > 0).all()


@pytest.mark.parametrize("seed", SEEDS)
def test_row_order_and_units_do_not_matter(seed):
    table = patches(seed)
    methods = ["quadratic", "exact", "monte-carlo"]
    model = stt.FormulaModel("x*y/(k + x) + z^2*y", parameters={"k": 2})
    expected = stt.decompose(model, table, methods=methods).contribution
    shuffled = table.sample(frac=1, random_state=seed)
    in_other_units = shuffled.assign(x=shuffled.x * 1e6)
    result = stt.decompose(model, in_other_units, parameters={"k": 2e6}, methods=methods)
    np.testing.assert_allclose(result.contribution, expected, rtol=1e-9, atol=1e-13)


@pytest.mark.parametrize("seed", SEEDS)
def test_exact_terms_match_brute_force_for_three_correlated_variables(seed):
    table = patches(seed, 12).assign(area=np.arange(1.0, 13))
    share = table.area.to_numpy() / table.area.sum()
    mean = {name: share @ table[name] for name in "xyz"}

    def f(**changed):
        x, y, z = {**mean, **changed}.values()
        return x * np.exp(-y * z) / (1 + x * y)

    expected = {f"total:Var({n})": share @ f(**{n: table[n]}) - f() for n in "xyz"}
    for a, b in itertools.combinations("xyz", 2):
        independently = sum(
            share[i] * share[j] * f(**{a: table[a][i], b: table[b][j]})
            for i, j in itertools.product(range(12), repeat=2)
        )
        expected[f"total:Cov({a},{b})"] = share @ f(**{a: table[a], b: table[b]}) - independently
    regional = share @ f(x=table.x, y=table.y, z=table.z)
    expected["total:higher-order"] = regional - f() - sum(expected.values())
    result = stt.decompose(
        stt.FormulaModel("x*exp(-y*z)/(1 + x*y)"), stt.Sample(table, weight="area")
    )
    exact = result.sel(method="exact")
    assert exact.contribution.to_series().to_dict() == pytest.approx(expected, abs=1e-13)
    assert float(exact.regional) == pytest.approx(regional)
    np.testing.assert_allclose(
        result.nonlinearity * result.variation, result.contribution.sel(method="quadratic")
    )


def test_a_long_sample_is_not_paired_with_itself_row_by_row():
    table = patches(0, 4000)
    evaluations = []

    def grazing(x, y):
        evaluations.append(np.broadcast(x, y).size)
        return np.log(x) * y / (1 + x * y)

    result = stt.decompose(stt.FunctionModel(grazing), table, methods="exact")
    assert sum(evaluations) < 4000**2 / 20
    x = table.x.to_numpy()
    y = table.y.to_numpy()
    expected = grazing(x, y).mean() - grazing(x[:, None], y).mean()
    assert result.contribution.sel(term="total:Cov(x,y)").item() == pytest.approx(
        expected, rel=1e-6
    )


def test_many_variables_fall_back_on_monte_carlo():
    names = [f"x{i}" for i in range(12)]
    model = stt.FormulaModel(f"exp(-({'+'.join(names)})/12)")
    result = stt.decompose(model, stt.Joint([stt.Normal(name, 1, sd=1) for name in names]))
    assert list(result.method.values) == ["quadratic", "monte-carlo"]
    assert float(result.regional[1]) == pytest.approx(np.exp(-1 + 1 / 24), rel=1e-4)
    assert result.attrs["seed"] == 0


def test_caddisfly_equation_20():
    S = 0.7
    a = 0.036
    L = 22.0
    moments = stt.Moments({"L": L, "S": S}, {"L": 170, "S": 0.01}, {"S,L": 0.4})
    result = stt.decompose(
        stt.FormulaModel("S*L*exp(-a*L)", parameters={"a": a, "S": 0.1}), moments
    )
    assert list(result.method.values) == ["quadratic"]
    terms = result.contribution.sel(method="quadratic").to_series()
    assert terms["total:Var(L)"] == pytest.approx(a * (a * L - 2) * S * np.exp(-a * L) * 170 / 2)
    assert terms["total:Cov(S,L)"] == pytest.approx((1 - a * L) * np.exp(-a * L) * 0.4)


def test_selecting_by_method_works_and_leaves_xarray_alone():
    result = stt.decompose(
        stt.FormulaModel({"grazing": "R^2*C"}), pd.DataFrame({"R": [1, 3.0], "C": [2, 6.0]})
    )
    assert result.contribution.sel(method="exact", term="grazing:Cov(R,C)") == 8
    assert result.sel({"method": "exact"}).identical(result.sel(method="exact"))
    with pytest.raises(KeyError):
        result.sel(method="monte-carlo")
    assert xr.DataArray([5, 6], {"x": [0.0, 1.0]}).sel(x=0.8, method="nearest") == 6


def test_sweeps_broadcast_and_match_single_calls():
    model = stt.FormulaModel("x*exp(-a*x)")
    means = np.linspace(1, 9, 5000)
    rates = np.array([0.1, 0.3])
    result = stt.decompose(model, stt.Gamma("x", means, shape=2), parameters={"a": rates})
    assert result.regional.dims == ("method", "a", "x")
    np.testing.assert_allclose(
        result.regional[1], means * (1 + rates[:, None] * means / 2) ** -3, rtol=1e-8
    )
    years = {"year": [2020, 2021]}
    in_step = stt.decompose(
        model,
        stt.Gamma("x", xr.DataArray([1.0, 9.0], years), shape=2),
        parameters={"a": xr.DataArray(rates, years)},
    )
    np.testing.assert_allclose(in_step.regional[1], result.regional.values[1, [0, 1], [0, -1]])


def test_several_outputs_share_a_term_dimension():
    model = stt.FormulaModel({"R": {"eating": "-R*C"}, "C": {"eating": "R*C/2", "death": "-C^2"}})
    result = stt.decompose(model, stt.Moments({"R": 1, "C": 1}, {"R": 4, "C": 3}, {"R,C": 2}))
    assert result.transition.sel(method="quadratic").to_series().to_dict() == {"R": -2, "C": -2}


def test_quadratic_terms_split_by_level_and_leave_out_sampling_error():
    levels = {"site": {"x": 1.0}, "rock": {"x": 3.0}, "sample": {"x": 50.0}}
    result = stt.decompose(
        stt.FormulaModel("2*x^2"),
        stt.Nested({"x": 5}, levels, acts_at="rock", distribution=stt.Gamma),
    )
    assert result.contribution_by_level.sum("term").to_series().to_dict() == {"site": 2, "rock": 6}
    np.testing.assert_allclose(result.transition, 8)


def test_a_measured_covariance_sets_only_terms_that_are_its_multiples():
    model = stt.FormulaModel({"eaten": "-3*x/(1 + x)*y", "other": "x*y^2"})
    both = stt.Joint(
        [stt.Gamma(n, 2, cv=0.5) for n in "xy"],
        measured=[stt.MeasuredCovariance("x/(1 + x)", "y", 0.1)],
    )
    result = stt.decompose(model, both).sel(method="exact")
    assert float(result.contribution.sel(term="eaten:Cov(x,y)")) == pytest.approx(-0.3)
    assert result.contribution.sel(term="other:Cov(x,y)") == 0
    assert "'other' is not a multiple" in result.attrs["warnings"]


@pytest.mark.parametrize(
    "variation",
    [stt.Normal("x", 5, sd=1), stt.Normal("x", 5.5, sd=1), stt.Moments({"x": 5}, {"x": 1})],
)
@pytest.mark.parametrize(
    "model",
    [
        *map(stt.FormulaModel, ["abs(x - 5)", "min(x, 5)", "step(x - 5)"]),
        stt.FunctionModel(lambda x: np.maximum(x, 5)),
        stt.FunctionModel(lambda x: np.where(x > 5, 1.0, 0.0)),
    ],
)
def test_kinks_are_flagged(model, variation):
    assert "kink or step" in stt.decompose(model, variation).attrs["warnings"]


@pytest.mark.parametrize(
    "model", [stt.FormulaModel("max(x, 0)^2"), stt.FunctionModel(lambda x: x / (9 + x))]
)
def test_smooth_stretches_are_not_flagged(model):
    assert stt.decompose(model, stt.Gamma("x", 5, cv=0.2)).attrs["warnings"] == ""


def test_quadrature_says_when_it_has_not_converged():
    with pytest.warns(stt.ScaleTransitionWarning) as issued:
        result = stt.decompose(stt.FormulaModel("1/x"), stt.Normal("x", np.pi / 2, sd=1))
    assert any("has not converged" in str(warning.message) for warning in issued)
    assert result.numerical_error.sel(method="exact") > 1e-3
    infinite = stt.decompose(stt.FormulaModel("exp(x/10)"), stt.Lognormal("x", 1, cv=1))
    assert "has not converged" in infinite.attrs["warnings"]


def test_a_value_that_is_not_finite_names_its_input_and_row():
    table = pd.DataFrame({"x": [1.0, 0.0, 2.0]}, index=[2, 3, 4])
    with pytest.raises(stt.InputError, match=r"not finite at x = 0 \(row 3\)"):
        stt.decompose(stt.FormulaModel("log(x)"), table)


@pytest.mark.parametrize("time", ["discrete", "continuous"])
def test_fitness_view_matches_its_definition(time):
    table = patches(3).rename(columns={"x": "N", "y": "W"})
    table.loc[0, "N"] = 0
    model = stt.FormulaModel("2*N*exp(-0.3*N - W)", time=time, states="N")
    view = stt.fitness_view(model, table)
    fitness = 2 * np.exp(-0.3 * table.N - table.W)
    relative = table.N / table.N.mean()
    centre = 2 * np.exp(-0.3 * table.N.mean() - table.W.mean())
    expected = [fitness.mean() - centre, np.cov(fitness, relative, ddof=0)[0, 1]]
    np.testing.assert_allclose(view.contribution.sel(method="exact"), expected)
    factor = 0.3 * table.N + table.W  # Eq. 6.8.
    expected = [centre * factor.var(ddof=0) / 2, -centre * np.cov(factor, relative, ddof=0)[0, 1]]
    np.testing.assert_allclose(view.contribution.sel(method="quadratic"), expected)
    direct = stt.fitness_view(
        stt.FormulaModel("2*exp(-0.3*N - W)"), table, density="N", per_capita=True
    )
    np.testing.assert_allclose(direct.contribution, view.contribution)


def test_damselfish(cli, real_data):
    run = cli(
        "decompose",
        real_data / "damselfish-settlement.csv",
        "--formula",
        "a*S/(1+a/b*S)",
        *["--param", "a=0.696", "--param", "b=9.79", "--column", "S=density"],
    )
    assert run.status == 0
    assert all(number in run.out for number in ("6.19059", "4.06877", "0.88251"))
    assert "quadratic approximation is poor" in run.err


def test_tetraselmis_at_two_temperatures():
    result = stt.decompose(TETRASELMIS, stt.TwoPoint.between("T", 22, 32))
    np.testing.assert_allclose(
        [result.mean_field, *result.regional], [1.4536525, 0.8749407, 0.8308677], rtol=1e-7
    )


def test_tetraselmis_logger(real_data):
    readings = stt.Sample(stt.read_table(real_data / "tetraselmis-logger.csv"), {"T": "Value"})
    result = stt.decompose(TETRASELMIS, readings)
    np.testing.assert_allclose(
        [result.mean_field, result.regional[1]], [1.5244950, 1.2580030], rtol=1e-7
    )


@pytest.mark.parametrize(("formula", "tolerance"), [("exp(-x)", 1e-9), ("max(x - 1, 0)", 1e-3)])
def test_a_long_sweep_keeps_its_accuracy(formula, tolerance):
    means = np.linspace(0.5, 3, 70_000)
    result = stt.decompose(stt.FormulaModel(formula), stt.Normal("x", means, sd=1), methods="exact")
    expected = np.exp(0.5 - means)
    if "max" in formula:
        expected = (means - 1) * stats.norm.cdf(means - 1) + stats.norm.pdf(means - 1)
        assert "has not converged" in result.attrs["warnings"]
    assert np.abs(result.regional[0] - expected).max() < tolerance
