import math
import pickle

import numpy as np
import pytest
import sympy

import stt_core as stt


def value(formula, **values):
    return float(stt.FormulaModel(formula).evaluate(values)["value"])


@pytest.mark.parametrize(
    ("formula", "expected"),
    [
        ("-x^2", -9),
        ("2^x**2", 512),
        ("x^-1*3", 1),
        ("12/x/2", 2),
        ("10 - x - 1", 6),
        ("ln(x) - log(x)", 0),
        ("max(x, 1, 7) + min(x, 4)", 10),
        ("2×x − 1e-1", 5.9),
        ("cos(pi*x)", -1),
    ],
)
def test_arithmetic_follows_r(formula, expected):
    assert value(formula, x=3) == pytest.approx(expected)


def test_names_that_other_systems_reserve_are_ordinary():
    names = ["S", "N", "E", "I", "Q", "gamma", "beta", "lambda", "α"]
    assert stt.FormulaModel("*".join(names)).inputs == tuple(names)
    assert value("*".join(names), **dict.fromkeys(names, 2)) == 2**9


@pytest.mark.parametrize(
    ("formula", "advice"),
    [
        ("9^9^9^9", "limit"),
        ("1e999*x", "limit"),
        ("x + " * 600 + "x", "limit is 2000"),
        ("(" * 100 + "x" + ")" * 100, "nested"),
        ("-" * 500 + "x", "nested"),
        ("+".join(f"x{i}" for i in range(100)), "limit is 64"),
        ("__import__('os')", "found '_'"),
        ("x.real", "dot"),
        ("2x", r"products with \*"),
        ("r(1 - x)", "To multiply"),
        ("exq(x)", "Did you mean 'exp'"),
        ("0,5*x", "decimals with a point"),
        ("x²", "superscript"),
        ("log(x, 10)", "one argument"),
        ("(x", "closing"),
        ("", "ends"),
    ],
)
def test_bad_formulas_are_refused_with_the_mend(formula, advice):
    with pytest.raises(stt.InputError, match=advice):
        stt.FormulaModel(formula)


@pytest.mark.parametrize(
    "formula",
    [
        *(
            f"{f}(x*y/4)"
            for f in ["exp", "expm1", "log", "log1p", "log2", "log10", "sqrt", "logistic"]
        ),
        *(f"{f}(x*y/4)" for f in ["sin", "cos", "tan", "atan", "sinh", "cosh", "tanh"]),
        "x^y",
        "(x - y)^3/(1 + x^2)",
        "max(x^2, y) - min(x*y, 1)*abs(x - 2*y)*y",
    ],
)
def test_derivatives_match_sympy(formula):
    model = stt.FormulaModel(formula)
    expression = stt.equations(model)[0].rhs
    x, y = sympy.symbols("x y", real=True)
    assert value(formula, x=1.3, y=0.9) == pytest.approx(float(expression.subs({x: 1.3, y: 0.9})))
    for symbols in ((x,), (x, x), (x, y), (y, y)):
        expected = float(expression.diff(*symbols).subs({x: 1.3, y: 0.9}))
        derivative = model.processes[0].derivative({"x": 1.3, "y": 0.9}, *map(str, symbols))
        assert derivative == pytest.approx(expected, rel=1e-10, abs=1e-12)


TWINS = {
    "x^2/(s^2 + x^2)*y": lambda x, y, s: x**2 / (s**2 + x**2) * y,
    "x*exp(-x/s)*y^2": lambda x, y, s: x * np.exp(-x / s) * y**2,
    "log(x)*sqrt(y)/s": lambda x, y, s: np.log(x) * np.sqrt(y) / s,
    "y*(1 - exp(-x/(1 + s)))": lambda x, y, s: y * (1 - np.exp(-x / (1 + s))),
    "y*x*(1 - x/(1e3*s))": lambda x, y, s: y * x * (1 - x / (1e3 * s)),
    "y*exp(-((x - s)/(s/500))^2)": lambda x, y, s: y * np.exp(-(((x - s) / (s / 500)) ** 2)),
}


@pytest.mark.parametrize("formula", TWINS)
def test_function_models_match_formula_models_at_any_scale(formula):
    exact = stt.FormulaModel(formula).processes[0]
    numerical = stt.FunctionModel(TWINS[formula]).processes[0]
    scales = 10.0 ** np.arange(-6, 7)
    for y in (1e-6, 2.0, 1e6):
        inputs = {"x": 1.001 * scales, "y": y, "s": scales}
        for names in (("x",), ("x", "x"), ("x", "y"), ("y", "y")):
            input_sizes = [np.broadcast_to(inputs[name], scales.shape) for name in names]
            typical_size = np.abs(exact(inputs)) / np.prod(input_sizes, axis=0)
            expected = exact.derivative(inputs, *names)
            error = np.abs(numerical.derivative(inputs, *names) - expected)
            assert np.all(error <= 1e-6 * np.abs(expected) + 1e-9 * typical_size), names


@pytest.mark.parametrize("scale", [1e-6, 1e-2, 1, 1e3, 1e6])
def test_function_and_formula_decompositions_agree(scale):
    formula = "x*exp(-x/s)*y^2"
    variation = stt.Joint(
        [stt.Gamma("x", scale, cv=0.4), stt.Lognormal("y", 3, cv=0.2)], correlations={"x,y": 0.3}
    )
    first = stt.decompose(stt.FormulaModel(formula), variation, parameters={"s": 2 * scale})
    second = stt.decompose(
        stt.FunctionModel(TWINS[formula]), variation, parameters={"s": 2 * scale}
    )
    np.testing.assert_allclose(
        second.contribution, first.contribution, rtol=1e-6, atol=1e-12 * scale
    )


def test_a_function_that_is_not_vectorised_gets_advice():
    with pytest.raises(stt.InputError, match="element by element"):
        stt.decompose(stt.FunctionModel(lambda x: math.exp(x)), stt.Gamma("x", 1, cv=0.5))


def test_parameters_keep_their_bounds_and_lose_their_standing():
    declared = stt.Parameter(0.5, standing="published", lower=0, upper=1)
    model = stt.FormulaModel("s*x", parameters={"s": declared})
    assert model.with_parameters({"s": 0.2}).parameters["s"].standing is None
    with pytest.raises(stt.InputError, match="s must lie between 0 and 1"):
        model.with_parameters({"s": 2})
    with pytest.raises(stt.InputError, match="Did you mean 's'"):
        model.with_parameters({"S": 0.2})


@pytest.mark.parametrize(
    "instance",
    [
        stt.FormulaModel(
            {"N": {"a": "r*N"}, "P": {"b": "N*P"}}, parameters={"r": 2}, time="discrete"
        ),
        stt.Joint([stt.Gamma("x", np.array([1.0, 2.0]), cv=1), stt.Poisson("y", 2)]),
        stt.Sample({"x": [1.0, 2.0]}),
        stt.Likelihood("a*x", "y"),
        stt.Components("x", "site"),
        stt.MonteCarlo(seed=3),
    ],
)
def test_interfaces_pickle(instance):
    assert pickle.loads(pickle.dumps(instance)) == instance
