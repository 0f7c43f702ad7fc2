"""Random formulas against Python's own arithmetic, and random text against the parser."""

import math
from xml.etree import ElementTree

import numpy as np
import pytest
import sympy
from hypothesis import assume, given
from hypothesis import strategies as st

import stt_core as stt
from stt_core.models.expression import FUNCTIONS
from stt_core.models.parser import parse_formula
from stt_methods.reports.typeset import typeset

SMOOTH = ["exp", "log", "sqrt", "sin", "cos", "atan", "tanh", "log1p", "expm1"]
PYTHON = {name: getattr(math, name) for name in SMOOTH}

atoms = st.sampled_from(["x", "y", "x", "y", "2", "0.5", "3.", "1e-1", ".25"])


def _compound(inner):
    return st.one_of(
        st.builds("{}{}{}".format, inner, st.sampled_from([*"+-*/^", " - ", "**"]), inner),
        st.builds("({})".format, inner),
        st.builds("-{}".format, inner),
        st.builds("{}({})".format, st.sampled_from(SMOOTH), inner),
    )


formulas = st.recursive(atoms, _compound, max_leaves=8)
points = st.fixed_dictionaries({"x": st.floats(0.3, 2), "y": st.floats(0.3, 2)})


def by_python(text, point):
    """Python's value, for a text that the strategy above wrote. Undefined ones are skipped."""
    try:
        text = text.replace("^", "**").replace("2", "2.0").replace(".2.05", ".25")
        value = eval(text, dict(PYTHON), point)  # noqa: S307
    except (ArithmeticError, ValueError, TypeError):
        assume(False)
    assume(isinstance(value, float) and abs(value) < 1e6)
    return value


def attempt(text):
    """The expression, or the message if it is refused."""
    try:
        return parse_formula(text)
    except stt.InputError as error:
        return str(error)


def parsed(text):
    found = attempt(text)
    assume("a constant is undefined, or beyond" not in str(found))
    return found


@given(formulas, points)
def test_a_formula_has_the_value_that_python_gives_it(text, point):
    expected = by_python(text, point)
    assert parsed(text)(point) == pytest.approx(expected, rel=1e-6, abs=1e-9)


@given(formulas, points)
def test_a_derivative_matches_differences(text, point):
    def slope(step):
        above, below = (by_python(text, point | {"x": point["x"] + h}) for h in (step, -step))
        return (above - below) / (2 * step)

    # Only where differences can be trusted: away from poles, edges and rounding.
    assume(slope(1e-4) == pytest.approx(slope(1e-5), rel=1e-5) and abs(slope(1e-5)) > 1e-3)
    found = parsed(text).derivative("x")(point)
    assume(np.isfinite(found))  # Such as sqrt(x - x), whose parts have no slope.
    assert found == pytest.approx(slope(1e-5), rel=1e-4)


@given(formulas, points)
def test_the_printed_equation_is_the_same_formula(text, point):
    expected = by_python(text, point)
    assume(parsed(text).names)
    (equation,) = stt.equations(stt.FormulaModel(text))
    values = {symbol: point[symbol.name] for symbol in equation.rhs.free_symbols}
    found = complex(sympy.N(equation.rhs.subs(values)))
    assume(abs(found.imag) < 1e-9)
    assert found.real == pytest.approx(expected, rel=1e-6, abs=1e-9)


pieces = st.sampled_from([*FUNCTIONS, "interp", "pi", *"xy0129.e+-*/^(),[] =~`²_é−×", "1e999"])


@given(st.one_of(st.text(), st.lists(pieces, max_size=14).map("".join), formulas))
def test_any_text_is_read_or_refused(text):
    if isinstance(expression := attempt(text), str):
        assert expression.startswith("Cannot read the formula")
        return
    point = dict.fromkeys(expression.names, 0.7)
    assert np.shape(expression(point)) == ()
    for name in expression.names:
        assert np.shape(expression.derivative(name, name)(point)) == ()
    assert ElementTree.fromstring(typeset(text)).tag.endswith("math")
