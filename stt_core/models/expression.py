"""A parsed formula: a flat list of operations that can be evaluated and differentiated.

Shared parts are stored once, so a derivative is never more than a few times the formula's length.
"""

from __future__ import annotations

from collections.abc import Callable, Collection, Mapping
from functools import cached_property, lru_cache
from typing import Any, TypeAlias

import attrs
import numpy as np

from stt_core.quantities import Array, Values

# ("number", 2.0), ("name", "x"), or an operation followed by its operands' positions.
Node: TypeAlias = tuple[Any, ...]


def _step(x: Array) -> Array:
    return np.heaviside(x, 1.0)


def _logistic(x: Array) -> Array:
    return np.asarray(np.exp(-np.logaddexp(0.0, -x)))


def _vanishing_product(factor: Array, other: Array) -> Array:
    return np.where(factor == 0, 0.0, factor * other)


FUNCTIONS: dict[str, Callable[..., Any]] = {
    "exp": np.exp,
    "expm1": np.expm1,
    "log": np.log,
    "log1p": np.log1p,
    "log2": np.log2,
    "log10": np.log10,
    "sqrt": np.sqrt,
    "logistic": _logistic,
    "sin": np.sin,
    "cos": np.cos,
    "tan": np.tan,
    "atan": np.arctan,
    "sinh": np.sinh,
    "cosh": np.cosh,
    "tanh": np.tanh,
    "abs": np.abs,
    "sign": np.sign,
    "step": _step,
    "min": np.minimum,
    "max": np.maximum,
}
_KINKS = frozenset({"abs", "sign", "step", "min", "max"})
OPERATIONS: dict[str, Callable[..., Any]] = {
    **FUNCTIONS,
    "+": np.add,
    "-": np.subtract,
    "*": np.multiply,
    "/": np.divide,
    "^": np.power,
    "negate": np.negative,
    "square": np.square,
    # A product that is 0 wherever its first factor is, even if the second is infinite.
    "0*": _vanishing_product,
}
"""Each operation that a parsed formula or its derivative may hold, by name."""


class ExpressionBuilder:
    """Collects nodes, folding constants and storing each distinct node once."""

    def __init__(self, nodes: tuple[Node, ...] = ()) -> None:
        self.nodes = list(nodes)
        self._positions = {node: position for position, node in enumerate(nodes)}

    def add(self, *node: Any) -> int:
        """Store a node and return its position."""
        if node not in self._positions:
            self._positions[node] = len(self.nodes)
            self.nodes.append(node)
        return self._positions[node]

    def number(self, value: float) -> int:
        """Store a constant."""
        return self.add("number", float(value))

    def constant(self, position: int) -> float | None:
        """Return a node's value, if it is a constant."""
        node = self.nodes[position]
        if node[0] == "number":
            return float(node[1])
        return None

    def apply(self, operation: str, *operands: int) -> int:
        """Store an operation on earlier nodes."""
        constants = [self.constant(operand) for operand in operands]
        if None not in constants:
            with np.errstate(all="ignore"):
                return self.number(OPERATIONS[operation](*constants))
        if operation in ("*", "/", "^") and constants[1] == 1:
            return operands[0]
        if operation == "*" and constants[0] == 1:
            return operands[1]
        if operation == "*" and constants[0] == -1:
            return self.add("negate", operands[1])
        if operation == "^" and constants[1] == 2:
            return self.add("square", operands[0])
        return self.add(operation, *operands)

    def include(self, expression: Expression, known: Mapping[str, int]) -> int:
        """Store a whole expression, with these nodes in the place of some of its names."""
        moved: list[int] = []
        for node in expression.nodes:
            operands = operands_of(node)
            if operands:
                moved.append(self.apply(node[0], *(moved[at] for at in operands)))
            else:
                moved.append(known[node[1]] if node[1] in known else self.add(*node))
        return moved[-1]

    def operands(self, node: int) -> tuple[int, ...]:
        """Give the nodes that one works on."""
        return operands_of(self.nodes[node])

    def needed(self, roots: Collection[int]) -> list[int]:
        """List all that these nodes rest on, and themselves, in order."""
        needed = set(roots)
        for node in range(max(roots, default=0), -1, -1):
            if node in needed:
                needed.update(self.operands(node))
        return sorted(needed)

    def finish(self, root: int) -> Expression:
        """Keep only what ``root`` needs."""
        moved = {old: new for new, old in enumerate(self.needed([root]))}
        kept = (self.nodes[old] for old in moved)
        return Expression(
            tuple((n[0], *(moved[i] for i in n[1:])) if operands_of(n) else n for n in kept)
        )


def _fits(array: Array, operands: tuple[Any, ...]) -> bool:
    if all(getattr(one, "shape", ()) in ((), array.shape) for one in operands):
        return True
    return array.shape == np.broadcast(*operands).shape


def operands_of(node: Node) -> tuple[int, ...]:
    """Give the positions of the nodes that this one works on."""
    if node[0] in ("number", "name"):
        return ()
    return node[1:]


@attrs.frozen(cache_hash=True)
class Expression:
    """Nodes in order of evaluation. The last one is the value."""

    nodes: tuple[Node, ...]

    @cached_property
    def names(self) -> tuple[str, ...]:
        """The inputs, in order of first appearance."""
        return tuple(node[1] for node in self.nodes if node[0] == "name")

    @cached_property
    def kinked(self) -> frozenset[str]:
        """The inputs that reach ``abs``, ``min``, ``max``, ``sign`` or ``step``."""
        upstream: list[frozenset[str]] = []
        for node in self.nodes:
            own = frozenset(node[1:] if node[0] == "name" else ())
            upstream.append(own.union(*(upstream[i] for i in operands_of(node))))
        return frozenset().union(
            *(names for node, names in zip(self.nodes, upstream, strict=True) if node[0] in _KINKS)
        )

    @cached_property
    def _program(self) -> tuple[list[Any], list[tuple[int, str]], list[tuple[Any, ...]]]:
        last_use = {i: at for at, node in enumerate(self.nodes) for i in operands_of(node)}
        constants = [node[1] if node[0] == "number" else None for node in self.nodes]
        loads = [(at, node[1]) for at, node in enumerate(self.nodes) if node[0] == "name"]
        steps = [
            (
                at,
                OPERATIONS[node[0]],
                node[1],
                node[2] if len(node) > 2 else None,
                spent := [i for i in node[1:] if last_use[i] == at],
                # An intermediate array that is no longer needed can take the result.
                [i for i in spent if operands_of(self.nodes[i])]
                if isinstance(OPERATIONS[node[0]], np.ufunc)
                else [],
            )
            for at, node in enumerate(self.nodes)
            if operands_of(node)
        ]
        return constants, loads, steps

    def __call__(self, values: Values) -> Array:
        """Evaluate. Undefined points give NaN or infinity, for the caller to report."""
        constants, loads, steps = self._program
        slots = constants.copy()
        for at, name in loads:
            slots[at] = np.asarray(values[name], dtype=float)
        with np.errstate(all="ignore"):
            for at, operation, first, second, spent, spare in steps:
                operands = (slots[first],) if second is None else (slots[first], slots[second])
                for one in spare:
                    if slots[one].size > 16384 and _fits(slots[one], operands):
                        slots[at] = operation(*operands, out=slots[one])
                        break
                else:
                    slots[at] = operation(*operands)
                for position in spent:
                    slots[position] = None
        return np.asarray(slots[-1])

    def substituted(self, definitions: Mapping[str, Expression]) -> Expression:
        """Put expressions in the place of some inputs. A part that recurs is still stored once."""
        build = ExpressionBuilder()
        positions: list[int] = []
        for node in self.nodes:
            operands = [positions[operand] for operand in operands_of(node)]
            if operands:
                positions.append(build.apply(node[0], *operands))
            elif node[1] in definitions:
                positions.append(build.include(definitions[node[1]], {}))
            else:
                positions.append(build.add(*node))
        return build.finish(positions[-1])

    def without(self, names: Collection[str]) -> Expression:
        """Put 0 in the place of these inputs, and drop the terms that then vanish."""
        build = ExpressionBuilder()
        moved = list[int]()
        for node in self.nodes:
            operands = [moved[at] for at in operands_of(node)]
            zeros = [build.constant(at) == 0 for at in operands]
            if (node[0] == "name" and node[1] in names) or (node[0] == "*" and any(zeros)):
                moved.append(build.number(0))
            elif node[0] == "+" and any(zeros):
                moved.append(operands[zeros[0]])
            else:
                moved.append(build.apply(node[0], *operands) if operands else build.add(*node))
        return build.finish(moved[-1])

    def derivative(self, *names: str) -> Expression:
        """Give the exact derivative with respect to each name in turn; piecewise across a kink."""
        expression = self
        for name in names:
            expression = _differentiate(expression, name)
        return expression


@lru_cache(maxsize=4096)
def _differentiate(expression: Expression, name: str) -> Expression:
    build = ExpressionBuilder(expression.nodes)
    slopes: dict[int, int] = {}  # Only for nodes that depend on the name.
    clipped: set[int] = set()  # Nodes that rest on a min or a max, and so may be flat.
    for at, node in enumerate(expression.nodes):
        if node[0] in ("min", "max") or not clipped.isdisjoint(operands_of(node)):
            clipped.add(at)
        if node == ("name", name):
            slopes[at] = build.number(1)
        elif node[0] not in ("sign", "step"):
            for which, operand in enumerate(operands_of(node)):
                if operand in slopes:
                    link = _chain_rule(build, at, which, slopes[operand], at in clipped)
                    slopes[at] = build.apply("+", slopes[at], link) if at in slopes else link
    root = len(expression.nodes) - 1
    return build.finish(slopes[root] if root in slopes else build.number(0))


def _chain_rule(
    build: ExpressionBuilder, node: int, which: int, slope: int, is_clipped: bool
) -> int:
    """Multiply a node's partial derivative by its operand's slope, either of which may be infinite.

    The branch that min or max passes over adds nothing, whatever its slope. And where a min or a
    max is flat, so is a root of it: ``sqrt(max(x, 0))`` has a slope of 0 below 0.
    """
    operation = build.nodes[node][0]
    partial = _partial(build, node, which)
    if operation in ("min", "max") or (is_clipped and operation == "0*" and which == 1):
        return build.apply("0*", partial, slope)
    if is_clipped and operation in ("sqrt", "^", "0*") and which == 0:
        return build.apply("0*", slope, partial)
    return build.apply("*", partial, slope)


def _partial(build: ExpressionBuilder, at: int, which: int) -> int:
    """Differentiate the node at ``at`` with respect to its first (0) or second (1) operand."""
    operation, *operands = build.nodes[at]
    u = operands[0]
    v = operands[-1]
    other = operands[-1 - which]
    op = build.apply
    number = build.number
    one = number(1)
    rules: dict[str, Callable[[], int]] = {
        "+": lambda: one,
        "-": lambda: number(-1) if which else one,
        "*": lambda: other,
        "0*": lambda: other,
        "/": lambda: op("negate", op("/", at, v)) if which else op("/", one, v),
        "^": lambda: (
            op("0*", at, op("log", u)) if which else op("0*", v, op("^", u, op("-", v, one)))
        ),
        "negate": lambda: number(-1),
        "square": lambda: op("*", number(2), u),
        "exp": lambda: at,
        "expm1": lambda: op("exp", u),
        "log": lambda: op("/", one, u),
        "log1p": lambda: op("/", one, op("+", one, u)),
        "log2": lambda: op("/", number(1 / np.log(2)), u),
        "log10": lambda: op("/", number(1 / np.log(10)), u),
        "sqrt": lambda: op("/", number(0.5), at),
        "logistic": lambda: op("*", at, op("logistic", op("negate", u))),
        "sin": lambda: op("cos", u),
        "cos": lambda: op("negate", op("sin", u)),
        "tan": lambda: op("+", one, op("square", at)),
        "atan": lambda: op("/", one, op("+", one, op("square", u))),
        "sinh": lambda: op("cosh", u),
        "cosh": lambda: op("sinh", u),
        "tanh": lambda: op("-", one, op("square", at)),
        "abs": lambda: op("sign", u),
        "max": lambda: _wins(build, operands[which], other),
        "min": lambda: _wins(build, other, operands[which]),
    }
    return rules[operation]()


def _wins(build: ExpressionBuilder, first: int, second: int) -> int:
    """Return 1 where ``first`` is the larger, 0 where ``second`` is, and a half at a tie."""
    sign = build.apply("sign", build.apply("-", first, second))
    return build.apply("*", build.number(0.5), build.apply("+", build.number(1), sign))
