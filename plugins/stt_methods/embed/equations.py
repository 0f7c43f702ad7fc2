"""Models as SymPy equations and LaTeX."""

from __future__ import annotations

import re
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from stt_core import InputError, LocalModel, Process
from stt_core.toolkit import base_and_subscripts, list_terms, parse, split_names
from stt_methods.dynamics.moments import Local, MomentFunction
from stt_methods.dynamics.regional import RegionalModel


def to_sympy(formula: str) -> Any:
    """Build the expression from the parsed formula. The text itself never reaches SymPy."""
    import sympy as sp

    operations: dict[str, Callable[..., Any]] = {
        "+": sp.Add,
        "*": sp.Mul,
        "-": lambda a, b: a - b,
        "/": lambda a, b: a / b,
        "negate": lambda a: -a,
        "expm1": lambda a: sp.exp(a) - 1,
        "log1p": lambda a: sp.log(1 + a),
        "log2": lambda a: sp.log(a, 2),
        "log10": lambda a: sp.log(a, 10),
        "logistic": lambda a: 1 / (1 + sp.exp(-a)),
        "abs": sp.Abs,
        "step": lambda a: sp.Heaviside(a, 1),
        "min": sp.Min,
        "max": sp.Max,
    }
    built: list[Any] = []
    degrees: list[float] = []  # Exact powers of powers would have SymPy work out huge integers.
    for operation, *operands in parse(formula).nodes:
        degree = 1.0
        if operation == "name":
            value = sp.Symbol(operands[0], real=True)
        elif operation == "number":
            whole = operands[0].is_integer() and abs(operands[0]) < 1e6
            value = sp.Integer(int(operands[0])) if whole else sp.Float(operands[0])
        else:
            arguments, degree = [built[at] for at in operands], max(degrees[at] for at in operands)
            if operation in ("^", "square"):
                power = arguments[1] if operation == "^" else sp.Integer(2)
                degree *= float(abs(power)) if power.is_number else 1
                value = arguments[0] ** (power if degree <= 64 else power.evalf())
            else:
                value = (operations.get(operation) or getattr(sp, operation))(*arguments)
        built.append(value)
        degrees.append(degree)
    return built[-1]


def equations(model: LocalModel | RegionalModel) -> list[Any]:
    """Return a ``sympy.Eq`` for each output. A regional model gives its quadratic form.

    There each name stands for its mean, and the moments are symbols such as ``Var(R)``. Moment
    equations have one more for each of those that changes.
    """
    import sympy as sp

    if isinstance(model, RegionalModel) and model.moments:
        function = model.function("quadratic")
        if isinstance(function, MomentFunction):
            return _moment_equations(function)
    local = model.model if isinstance(model, RegionalModel) else model
    varying: Sequence[str] = model.variation.names if isinstance(model, RegionalModel) else ()
    sides: dict[str, list[Any]] = {output: [] for output in local.outputs}
    terms = list_terms(local, varying)
    for process in local.processes:
        expression = _expression(process)
        sides[process.output].append(expression)
        for term in terms:
            if term.pair and term.process == process.name:
                curvature = expression.diff(*(sp.Symbol(name, real=True) for name in term.pair))
                moment = sp.Symbol(term.name.partition(":")[2], real=True)
                sides[process.output].append(curvature * moment / (3 - len(term.variables)))
    lefts = [sp.Symbol("F" if output == "value" else output) for output in local.outputs]
    if local.time == "continuous":
        lefts = [sp.Derivative(sp.Symbol(name, real=True), sp.Symbol("t")) for name in local.states]
    elif local.time == "discrete":
        lefts = [sp.Symbol(f"{name}_next") for name in local.states]
    return [
        sp.Eq(left, sp.Add(*right), evaluate=False)
        for left, right in zip(lefts, sides.values(), strict=True)
    ]


def _expression(process: Process) -> Any:
    if process.text is None:
        raise InputError(f"Process {process.name!r} is Python code, so it has no equation.")
    return to_sympy(process.text)


def _moment_equations(function: MomentFunction) -> list[Any]:
    """Return the function's own steps, on symbols. U_N is a patch's attractiveness to N."""
    import sympy as sp

    model, states, count = function.regional.model, len(function.staying), len(function.inputs)
    symbols = [sp.Symbol(name, real=True) for name in function.names]
    inputs = [sp.Symbol(name, real=True) for name in function.inputs]
    covariance = function.covariance(np.zeros(len(symbols))).astype(object)
    for symbol, (i, j) in zip(symbols[states:], function.pairs, strict=True):
        covariance[i, j] = covariance[j, i] = symbol
    outputs = [
        sp.Add(*(_expression(p) for p in model.processes if p.output == o)) for o in model.outputs
    ]
    means = [
        one + np.sum(np.array(sp.hessian(one, inputs)) * covariance[:count, :count]) / 2
        for one in outputs
    ]
    slopes = np.array([[one.diff(name) for name in inputs] for one in outputs])
    local = Local(np.array(means), slopes, np.zeros((states, states)))
    after = function.after(np.array(symbols[:states]), covariance, local)
    rights = [*means, *(after[i, j] for i, j in function.pairs)]
    return [
        sp.Eq(
            sp.Derivative(symbol, sp.Symbol("t"))
            if model.time == "continuous"
            else sp.Symbol(f"{symbol}_next"),
            right.xreplace(
                {n: sp.Float(n, 12) if n % 1 else int(n) for n in right.atoms(sp.Float)}
            ),
            evaluate=False,
        )
        for symbol, right in zip(symbols, rights, strict=True)
    ]


def latex(model: LocalModel | RegionalModel) -> str:
    """Write ``equations`` as LaTeX, one to a line. Regional means carry a bar."""
    import sympy as sp

    barred = (
        (*model.variation.names, *model.model.states) if isinstance(model, RegionalModel) else ()
    )
    found, names = equations(model), {}
    for symbol in set().union(*(side.atoms(sp.Symbol) for one in found for side in one.args)):
        stem = symbol.name.removesuffix("_next")
        kind, bracket, inside = stem.partition("(")
        later = "_{t+1}" if stem != symbol.name else ""
        if bracket:
            pair = ", ".join(_in_latex(name) for name in split_names(inside[:-1]))
            names[symbol] = rf"\operatorname{{{kind}}}({pair}){later}"
        elif stem in barred:
            names[symbol] = rf"\bar{{{_in_latex(stem)}}}{later}"
        elif "[" in stem:
            names[symbol] = f"{{{_in_latex(stem)}}}{later}"
    return " \\\\\n".join(sp.latex(one, symbol_names=names) for one in found)


def _in_latex(name: str) -> str:
    import sympy as sp

    base, subscripts = base_and_subscripts(name)
    plain, labels = (
        str(sp.latex(sp.Symbol(base))),
        re.sub(r"[^\w ,.-]|_", " ", ",".join(subscripts)),
    )
    return rf"{{{plain}}}_{{\text{{{labels}}}}}" if subscripts else plain
