"""Formulas that know both how they are written and what they are worth.

An element is a tuple such as ``("a", 0, 1)``: a base, and a number for each of its labels.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

FUNCTIONS = {
    "exp": np.exp,
    "log": np.log,
    "sqrt": np.sqrt,
    "sin": np.sin,
    "tanh": np.tanh,
    "abs": np.abs,
    "min": np.minimum,
    "max": np.maximum,
    "logistic": lambda x: 1 / (1 + np.exp(-x)),
    "step": lambda x: np.where(x >= 0, 1.0, 0.0),
}
OPERATORS = {"+": np.add, "-": np.subtract, "*": np.multiply, "/": np.divide, "^": np.power}


@dataclass(frozen=True)
class Formula:
    """``text`` takes a style, and ``value`` the values. Both also take each letter's label."""

    text: Callable
    value: Callable

    def __add__(self, other):
        return operation("+", self, other)

    def __radd__(self, other):
        return operation("+", other, self)

    def __sub__(self, other):
        return operation("-", self, other)

    def __rsub__(self, other):
        return operation("-", other, self)

    def __mul__(self, other):
        return operation("*", self, other)

    def __rmul__(self, other):
        return operation("*", other, self)

    def __truediv__(self, other):
        return operation("/", self, other)

    def __rtruediv__(self, other):
        return operation("/", other, self)

    def __pow__(self, other):
        return operation("^", self, other)


def as_formula(given):
    if isinstance(given, Formula):
        return given
    number = float(f"{given:.6g}")
    text = f"({number!r})" if number < 0 else repr(number)
    return Formula(lambda style, binding: text, lambda values, binding: number)


def operation(symbol, left, right):
    left = as_formula(left)
    right = as_formula(right)
    return Formula(
        lambda *given: f"({left.text(*given)} {symbol} {right.text(*given)})",
        lambda *given: OPERATORS[symbol](left.value(*given), right.value(*given)),
    )


def call(function, *arguments):
    arguments = list(map(as_formula, arguments))
    return Formula(
        lambda *given: f"{function}({', '.join(part.text(*given) for part in arguments)})",
        lambda *given: FUNCTIONS[function](*(part.value(*given) for part in arguments)),
    )


def interpolation(argument, knots, heights):
    def value(*given):
        return np.interp(np.asarray(argument.value(*given), float), knots, heights)

    return Formula(lambda *given: f"interp({argument.text(*given)}, {knots}, {heights})", value)


def bound(pattern, binding):
    """Put labels in the place of those letters that have them."""
    return (pattern[0], *(binding.get(subscript, subscript) for subscript in pattern[1:]))


def name(*pattern):
    """An input, a parameter or a derived quantity. Its subscripts are letters or labels."""
    return Formula(
        lambda style, binding: style.in_formula(bound(pattern, binding)),
        lambda values, binding: values[bound(pattern, binding)],
    )


def series(kind, letter, count, body, other=None):
    """A sum or a product over a letter's labels, perhaps leaving out that of an ``other``."""

    def bindings(binding):
        labels = (label for label in range(count) if label != binding.get(other))
        return [{**binding, letter: label} for label in labels]

    def text(style, binding):
        if not style.is_written_out and other not in binding:
            leaving_out = f" != {other}" if other else ""
            return f"{kind}({letter}{leaving_out}, {body.text(style, binding)})"
        joint = " + " if kind == "sum" else " * "
        return f"({joint.join(body.text(style, inner) for inner in bindings(binding))})"

    def value(values, binding):
        first, *others = (body.value(values, inner) for inner in bindings(binding))
        for term in others:
            first = first + term if kind == "sum" else first * term
        return first

    return Formula(text, value)


class Values(dict):
    """Values by element, which works out each derived quantity once, when it is first needed."""

    def __init__(self, values, derived):
        super().__init__(values)
        self.derived = derived

    def __missing__(self, element):
        covering = [pattern for pattern in self.derived if covers(pattern, element)]
        pattern = min(covering, key=letters_in)
        binding = dict(zip(pattern[1:], element[1:], strict=True))
        self[element] = self.derived[pattern].value(self, binding)
        return self[element]


def letters_in(pattern):
    return len({subscript for subscript in pattern[1:] if isinstance(subscript, str)})


def covers(pattern, element):
    """Say whether some labels for a pattern's letters turn it into the element."""
    if pattern[0] != element[0]:
        return False
    pairs = zip(pattern[1:], element[1:], strict=True)
    return bound(pattern, {s: label for s, label in pairs if isinstance(s, str)}) == element
