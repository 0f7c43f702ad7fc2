"""Models as SymPy equations and LaTeX."""

from __future__ import annotations

import re
from collections.abc import Callable, Collection, Sequence
from itertools import permutations
from typing import Any

import numpy as np

from stt_core import InputError, Joint, LocalModel, SpatialVariation
from stt_core.toolkit.formulas import base_and_subscripts
from stt_core.toolkit.results import list_terms
from stt_methods.dynamics.closed_model import ClosedModel
from stt_methods.dynamics.derivation import Derivation
from stt_methods.dynamics.graph import Code, Graph
from stt_methods.dynamics.moments import Local, MomentFunction
from stt_methods.dynamics.regional import RegionalModel

_MOST_OPERATIONS = 200_000


def _require_printable(graph: Graph, roots: Sequence[int]) -> None:
    """Raise InputError if an equation would be too long, with its shared parts written out."""
    sizes: dict[int, int] = {}
    for node in graph.needed(roots):
        sizes[node] = 1 + sum(sizes[operand] for operand in graph.operands(node))
    if any(sizes[root] > _MOST_OPERATIONS for root in roots):
        raise InputError(
            f"Written out, this model's equation would have over {_MOST_OPERATIONS:,} operations. "
            "Use export, whose source works out each shared part once."
        )


def _to_sympy(graph: Graph, roots: Sequence[int]) -> list[Any]:
    """Build expressions from a graph's nodes. A formula's text itself never reaches SymPy."""
    import sympy as sp

    _require_printable(graph, roots)
    operations: dict[str, Callable[..., Any]] = {
        "+": sp.Add,
        "*": sp.Mul,
        "0*": sp.Mul,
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
    built: dict[int, Any] = {}
    # Exact powers of powers would have SymPy work out huge integers.
    degrees: dict[int, float] = {}
    for node in graph.needed(roots):
        operation, *operands = graph.nodes[node]
        if isinstance(operation, Code):
            raise InputError(f"There is no equation, since {operation.reason}.")
        degree = 1.0
        if operation == "name":
            value = sp.Symbol(operands[0], real=True)
        elif operation == "number":
            whole = operands[0].is_integer() and abs(operands[0]) < 1e6
            value = sp.Integer(int(operands[0])) if whole else sp.Float(operands[0])
        else:
            arguments = [built[at] for at in operands]
            degree = max(degrees[at] for at in operands)
            if operation in ("^", "square"):
                power = arguments[1] if operation == "^" else sp.Integer(2)
                degree *= float(abs(power)) if power.is_number else 1
                value = arguments[0] ** (power if degree <= 64 else power.evalf())
            else:
                value = (operations.get(operation) or getattr(sp, operation))(*arguments)
        built[node] = value
        degrees[node] = degree
    return [built[node] for node in roots]


def _right_sides(model: LocalModel, variation: SpatialVariation) -> list[Any]:
    """Give each output's quadratic form, with a symbol for each moment."""
    closed = ClosedModel(model, variation, {}, (), {})
    derivation = Derivation(closed, "quadratic", symbolic=True)
    roots = derivation.outputs(list_terms(model, variation.names))
    moments = _moment_pairs(variation.names)
    return [_with_short_terms(side, moments) for side in _to_sympy(derivation.graph, roots)]


def _moment_pairs(variables: Sequence[str]) -> dict[str, tuple[str, ...]]:
    """Give the variables of each variance and covariance, by the name of its symbol."""
    moments: dict[str, tuple[str, ...]] = {f"Var({name})": (name,) for name in variables}
    for first, second in permutations(variables, 2):
        moments[f"Cov({first},{second})"] = (first, second)
    return moments


def _next_value(name: str) -> Any:
    """Make the symbol for a value one step later. An input of the same name is another symbol."""
    import sympy as sp

    return sp.Symbol(f"{name}_next")


def _with_short_terms(side: Any, moments: Collection[str]) -> Any:
    """Factor each moment's term, as a paper would. The mean field stays as it was written."""
    import sympy as sp

    def shortened(term: Any) -> Any:
        if not any(symbol.name in moments for symbol in term.free_symbols):
            return term
        powers = [abs(one.exp) for one in term.atoms(sp.Pow) if one.exp.is_Rational]
        # Factoring first multiplies out, which only a small term can afford.
        is_small = sp.count_ops(term) <= 120 and max(powers, default=1) <= 4
        forms = [sp.factor(term)] if is_small and not term.has(sp.Float) else []
        return min([*forms, sp.factor_terms(term)], key=sp.count_ops)

    return sp.Add(*map(shortened, sp.Add.make_args(side)))


def equations(model: LocalModel | RegionalModel) -> list[Any]:
    """Write a model as SymPy equations. A regional model gives its quadratic form.

    There each name stands for its mean, and the moments are symbols such as ``Var(R)``.

    Args:
        model: A local or a regional model, written as formulas.

    Returns:
        A ``sympy.Eq`` for each output. Moment equations have one more for each variance and
        covariance that changes.

    Examples:
        >>> import stt_core as stt
        >>> logistic = stt.FormulaModel(
        ...     {"growth": "r*N*(1 - N/K)"},
        ...     parameters={"r": 0.5, "K": 100},
        ...     time="continuous",
        ...     states="N",
        ... )
        >>> regional = stt.RegionalModel(logistic, stt.Gamma("N", mean=60, cv=0.5))
        >>> (equation,) = stt.equations(regional)
        >>> equation.rhs
        N*r*(1 - N/K) - Var(N)*r/K
    """
    import sympy as sp

    if isinstance(model, RegionalModel) and model.moments:
        function = model.function("quadratic")
        if isinstance(function, MomentFunction):
            return _moment_equations(function)
    local = model.model if isinstance(model, RegionalModel) else model
    rights = _right_sides(local, model.variation if isinstance(model, RegionalModel) else Joint([]))
    lefts = [sp.Symbol("F" if output == "value" else output) for output in local.outputs]
    if local.time == "continuous":
        lefts = [sp.Derivative(sp.Symbol(name, real=True), sp.Symbol("t")) for name in local.states]
    elif local.time == "discrete":
        lefts = [_next_value(name) for name in local.states]
    return [sp.Eq(left, right, evaluate=False) for left, right in zip(lefts, rights, strict=True)]


def _moment_equations(function: MomentFunction) -> list[Any]:
    """Return the function's own steps, on symbols. U_N is a patch's attractiveness to N."""
    import sympy as sp

    model = function.regional.model
    states = len(function.staying)
    count = len(function.inputs)
    symbols = [sp.Symbol(name, real=True) for name in function.names]
    inputs = [sp.Symbol(name, real=True) for name in function.inputs]
    covariance = function.covariance(np.zeros(len(symbols))).astype(object)
    for symbol, (i, j) in zip(symbols[states:], function.pairs, strict=True):
        covariance[i, j] = covariance[j, i] = symbol
    outputs = _right_sides(model, Joint([]))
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
            else _next_value(symbol.name),
            right.xreplace(
                {n: sp.Float(n, 12) if n % 1 else int(n) for n in right.atoms(sp.Float)}
            ),
            evaluate=False,
        )
        for symbol, right in zip(symbols, rights, strict=True)
    ]


def latex(model: LocalModel | RegionalModel) -> str:
    """Write ``equations`` as LaTeX, one to a line. Regional means carry a bar.

    Args:
        model: A local or a regional model, written as formulas.

    Returns:
        The LaTeX source, to put inside a mathematical environment such as ``gather``.

    Examples:
        >>> import stt_core as stt
        >>> growth = stt.FormulaModel("r*N", parameters={"r": 0.5})
        >>> stt.latex(growth)
        'F = N r'
    """
    import sympy as sp

    local = model.model if isinstance(model, RegionalModel) else model
    barred: tuple[str, ...] = ()
    moments = {}
    if isinstance(model, RegionalModel):
        barred = (*model.variation.names, *local.states)
        function = model.function("quadratic") if model.moments else None
        if isinstance(function, MomentFunction):
            moments = _moment_pairs(function.variables)
        else:
            moments = _moment_pairs(model.variation.names)
    stepped = (*local.states, *moments) if local.time == "discrete" else ()
    next_values = {_next_value(name): name for name in stepped}

    written = equations(model)
    names = {}
    for symbol in set().union(*(equation.atoms(sp.Symbol) for equation in written)):
        name = next_values.get(symbol, symbol.name)
        later = "_{t+1}" if symbol in next_values else ""
        if name in moments:
            operator = "Var" if len(moments[name]) == 1 else "Cov"
            variables = ", ".join(map(_in_latex, moments[name]))
            names[symbol] = rf"\operatorname{{{operator}}}({variables}){later}"
        elif name in barred:
            names[symbol] = rf"\bar{{{_in_latex(name)}}}{later}"
        elif base_and_subscripts(name)[1]:
            names[symbol] = f"{{{_in_latex(name)}}}{later}"
    return " \\\\\n".join(sp.latex(equation, symbol_names=names) for equation in written)


def _in_latex(name: str) -> str:
    import sympy as sp

    base, subscripts = base_and_subscripts(name)
    plain = str(sp.latex(sp.Symbol(base)))
    labels = re.sub(r"[^\w ,.-]|_", " ", ",".join(subscripts))
    if subscripts:
        return rf"{{{plain}}}_{{\text{{{labels}}}}}"
    return plain
