"""A parsed formula: a flat list of nodes that can be evaluated and differentiated.

A node is a number, a name, or an operation on earlier nodes, which it refers to by their positions
in the list. For example, ``N/(1 + N)`` is:

    0: ("name", "N")
    1: ("number", 1.0)
    2: ("+", 1, 0)
    3: ("/", 0, 2)

Shared parts are stored once, so a derivative is never more than a few times the formula's length.
"""

from __future__ import annotations

from collections.abc import Callable, Collection, Mapping
from functools import cached_property, lru_cache
from typing import Any, NamedTuple, TypeAlias

import attrs
import numpy as np

from stt_core.quantities import Array, Values

Node: TypeAlias = tuple[Any, ...]
"""``("number", 2.0)``, ``("name", "x")``, or an operation followed by its operands' positions."""

# An intermediate array with more elements than this is overwritten, to save allocating another.
_REUSE_ARRAYS_ABOVE = 16384


def _step(x: Array) -> Array:
    return np.heaviside(x, 1.0)


def _logistic(x: Array) -> Array:
    # This is 1/(1 + exp(-x)), in a form that does not overflow.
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
"""Each function that a formula may call, by name."""

_KINKED_FUNCTIONS = frozenset({"abs", "sign", "step", "min", "max"})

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


def operands_of(node: Node) -> tuple[int, ...]:
    """Return the positions of a node's operands. A number or a name has none."""
    if node[0] in ("number", "name"):
        return ()
    return node[1:]


def operand_pair(node: Node) -> tuple[int, int | None]:
    """Return the positions of an operation's two operands. The second is ``None`` if it has one."""
    operands = operands_of(node)
    if len(operands) == 1:
        return operands[0], None
    return operands[0], operands[1]


class ExpressionBuilder:
    """Collects the nodes of an expression, storing each distinct node once.

    An operation on constants is worked out at once. Each method that stores a node returns its
    position, by which later nodes refer to it.

    Attributes:
        nodes: The nodes so far, in order of evaluation. Each is ``("number", 2.0)``,
            ``("name", "x")``, or an operation followed by the positions of its operands.
    """

    def __init__(self, nodes: tuple[Node, ...] = ()) -> None:
        self.nodes = list(nodes)
        self._positions = {node: position for position, node in enumerate(nodes)}

    def add(self, *node: Any) -> int:
        """Store a node unless it is already there, and return its position."""
        if node not in self._positions:
            self._positions[node] = len(self.nodes)
            self.nodes.append(node)
        return self._positions[node]

    def number(self, value: float) -> int:
        """Store a constant, and return its position."""
        return self.add("number", float(value))

    def constant(self, position: int) -> float | None:
        """Return the value of the node at a position, or ``None`` if it is not a constant."""
        node = self.nodes[position]
        if node[0] == "number":
            return float(node[1])
        return None

    def apply(self, operation: str, *operands: int) -> int:
        """Store an operation on the nodes at some positions, simplifying it where that is easy."""
        constants = [self.constant(operand) for operand in operands]
        if None not in constants:
            with np.errstate(all="ignore"):
                return self.number(OPERATIONS[operation](*constants))
        if operation in ("*", "/", "^") and constants[1] == 1:  # x*1, x/1 and x^1
            return operands[0]
        if operation == "*" and constants[0] == 1:  # 1*x
            return operands[1]
        if operation == "*" and constants[0] == -1:  # -1*x
            return self.add("negate", operands[1])
        if operation == "^" and constants[1] == 2:  # x^2
            return self.add("square", operands[0])
        return self.add(operation, *operands)

    def include(self, expression: Expression, known: Mapping[str, int]) -> int:
        """Store a whole expression.

        Args:
            expression: The expression.
            known: For some of its names, the position of a stored node to use in the name's place.

        Returns:
            The position of the expression's value.
        """
        new_positions: list[int] = []
        for node in expression.nodes:
            kind, content = node[:2]
            operands = [new_positions[operand] for operand in operands_of(node)]
            if operands:
                new_positions.append(self.apply(kind, *operands))
            elif kind == "name" and content in known:
                new_positions.append(known[content])
            else:
                new_positions.append(self.add(*node))
        return new_positions[-1]

    def operands(self, node: int) -> tuple[int, ...]:
        """Return the positions of the operands of the node at a position."""
        return operands_of(self.nodes[node])

    def needed(self, roots: Collection[int]) -> list[int]:
        """Return these positions and those of all the nodes that they depend on, in order."""
        needed = set(roots)
        last_root = max(roots, default=0)
        # Operands come before their operations, so one pass backwards finds them all.
        for position in reversed(range(last_root + 1)):
            if position in needed:
                needed.update(self.operands(position))
        return sorted(needed)

    def finish(self, root: int) -> Expression:
        """Return the expression whose value is the node at ``root``, without any unused nodes."""
        new_positions: dict[int, int] = {}
        nodes: list[Node] = []
        for old_position in self.needed([root]):
            node = self.nodes[old_position]
            operands = [new_positions[operand] for operand in operands_of(node)]
            if operands:
                node = (node[0], *operands)
            new_positions[old_position] = len(nodes)
            nodes.append(node)
        return Expression(tuple(nodes))


class _Program(NamedTuple):
    """An expression, prepared for quick evaluation.

    Attributes:
        constants: For each node, its value if it is a number, and otherwise ``None``.
        inputs: The position and the name of each input.
        steps: For each operation, a plain tuple (the quickest kind to unpack) of its position, its
            function, its first and any second operand, the operands that no later step needs, and
            those among them whose arrays it may overwrite.
    """

    constants: list[Any]
    inputs: list[tuple[int, str]]
    steps: list[tuple[int, Callable[..., Any], int, int | None, list[int], list[int]]]


def _compile(nodes: tuple[Node, ...]) -> _Program:
    last_use = {}
    for position, node in enumerate(nodes):
        for operand in operands_of(node):
            last_use[operand] = position

    program = _Program(constants=[None] * len(nodes), inputs=[], steps=[])
    for position, node in enumerate(nodes):
        kind, content = node[:2]
        if kind == "number":
            program.constants[position] = content
        elif kind == "name":
            program.inputs.append((position, content))
        else:
            function = OPERATIONS[kind]
            first, second = operand_pair(node)
            finished = [operand for operand in operands_of(node) if last_use[operand] == position]
            reusable = []
            if isinstance(function, np.ufunc):
                # Only an intermediate array may take the result. An input belongs to the caller.
                reusable = [operand for operand in finished if operands_of(nodes[operand])]
            program.steps.append((position, function, first, second, finished, reusable))
    return program


def _can_hold_result(array: Array, operands: tuple[Any, ...]) -> bool:
    """Say whether an array has the shape that some operands broadcast to."""
    if all(getattr(operand, "shape", ()) in ((), array.shape) for operand in operands):
        return True
    return array.shape == np.broadcast(*operands).shape


@attrs.frozen(cache_hash=True)
class Expression:
    """A parsed formula. Call it with the values of its inputs to evaluate it.

    Attributes:
        nodes: The nodes in order of evaluation. The last one is the formula's value.
    """

    nodes: tuple[Node, ...]

    @cached_property
    def names(self) -> tuple[str, ...]:
        """The inputs, in order of first appearance."""
        return tuple(content for kind, content, *_ in self.nodes if kind == "name")

    @cached_property
    def kinked(self) -> frozenset[str]:
        """The inputs that pass through ``abs``, ``min``, ``max``, ``sign`` or ``step``."""
        inputs_by_node: list[set[str]] = []
        kinked_inputs: set[str] = set()
        for node in self.nodes:
            kind, content = node[:2]
            inputs = {content} if kind == "name" else set()
            for operand in operands_of(node):
                inputs |= inputs_by_node[operand]
            inputs_by_node.append(inputs)
            if kind in _KINKED_FUNCTIONS:
                kinked_inputs |= inputs
        return frozenset(kinked_inputs)

    @cached_property
    def _program(self) -> _Program:
        return _compile(self.nodes)

    def __call__(self, values: Values) -> Array:
        """Evaluate the formula, element by element.

        Args:
            values: Numbers or arrays that broadcast together, by input name.

        Returns:
            The value at each element. Where it is undefined, that is NaN or infinity, which is for
            the caller to report.
        """
        constants, inputs, steps = self._program
        node_values = constants.copy()
        for position, name in inputs:
            node_values[position] = np.asarray(values[name], dtype=float)

        operands: tuple[Any, ...]
        with np.errstate(all="ignore"):
            for position, function, first, second, finished, reusable in steps:
                if second is None:
                    operands = (node_values[first],)
                else:
                    operands = (node_values[first], node_values[second])

                for operand in reusable:
                    array = node_values[operand]
                    if array.size > _REUSE_ARRAYS_ABOVE and _can_hold_result(array, operands):
                        node_values[position] = function(*operands, out=array)
                        break
                else:  # No array could be reused.
                    node_values[position] = function(*operands)

                for operand in finished:
                    node_values[operand] = None  # Frees its memory.
        return np.asarray(node_values[-1])

    def substituted(self, definitions: Mapping[str, Expression]) -> Expression:
        """Return this with expressions in place of some inputs. A repeated part is stored once."""
        builder = ExpressionBuilder()
        new_positions: list[int] = []
        for node in self.nodes:
            kind, content = node[:2]
            operands = [new_positions[operand] for operand in operands_of(node)]
            if operands:
                new_positions.append(builder.apply(kind, *operands))
            elif kind == "name" and content in definitions:
                new_positions.append(builder.include(definitions[content], {}))
            else:
                new_positions.append(builder.add(*node))
        return builder.finish(new_positions[-1])

    def without(self, names: Collection[str]) -> Expression:
        """Return this with 0 in place of some inputs, and without the terms that then vanish."""
        builder = ExpressionBuilder()
        new_positions: list[int] = []
        for node in self.nodes:
            kind, content = node[:2]
            operands = [new_positions[operand] for operand in operands_of(node)]
            if operands:
                new_positions.append(_apply_dropping_zeros(builder, kind, operands))
            elif kind == "name" and content in names:
                new_positions.append(builder.number(0))
            else:
                new_positions.append(builder.add(*node))
        return builder.finish(new_positions[-1])

    def derivative(self, *names: str) -> Expression:
        """Return the exact derivative with respect to each name in turn, piecewise across kinks."""
        expression = self
        for name in names:
            expression = _differentiate(expression, name)
        return expression


def _apply_dropping_zeros(builder: ExpressionBuilder, operation: str, operands: list[int]) -> int:
    """Store an operation, taking 0*x to be 0 and 0 + x to be x."""
    if operation in ("*", "+"):
        left, right = operands
        left_is_zero = builder.constant(left) == 0
        right_is_zero = builder.constant(right) == 0
        if operation == "*" and (left_is_zero or right_is_zero):
            return builder.number(0)
        if operation == "+" and left_is_zero:
            return right
        if operation == "+" and right_is_zero:
            return left
    return builder.apply(operation, *operands)


@lru_cache(maxsize=4096)
def _differentiate(expression: Expression, name: str) -> Expression:
    """Return the derivative with respect to one input, by the chain rule at each node in turn."""
    builder = ExpressionBuilder(expression.nodes)
    slopes: dict[int, int] = {}  # Where each node's derivative is, if it depends on the input.
    clipped_nodes: set[int] = set()  # Nodes that depend on a min or a max, and so may be flat.
    for position, node in enumerate(expression.nodes):
        kind = node[0]
        operands = operands_of(node)
        is_clipped = kind in ("min", "max") or not clipped_nodes.isdisjoint(operands)
        if is_clipped:
            clipped_nodes.add(position)

        if node == ("name", name):
            slopes[position] = builder.number(1)
            continue
        if kind in ("sign", "step"):  # These are flat on both sides of the jump.
            continue
        for operand_index, operand in enumerate(operands):
            if operand not in slopes:
                continue
            slope = _chain_rule(builder, position, operand_index, slopes[operand], is_clipped)
            if position in slopes:
                slope = builder.apply("+", slopes[position], slope)
            slopes[position] = slope

    root = len(expression.nodes) - 1
    if root not in slopes:
        return builder.finish(builder.number(0))
    return builder.finish(slopes[root])


def _chain_rule(
    builder: ExpressionBuilder, position: int, operand_index: int, slope: int, is_clipped: bool
) -> int:
    """Multiply a node's partial derivative by its operand's slope, either of which may be infinite.

    The branch that min or max does not take adds nothing, whatever its slope. And where a min or a
    max is flat, so is a root of it: ``sqrt(max(x, 0))`` has a slope of 0 below 0. The operation
    ``0*`` gives 0 in these cases, where an ordinary product of 0 and infinity would give NaN.
    """
    operation = builder.nodes[position][0]
    partial = _partial_derivative(builder, position, operand_index)
    if operation in ("min", "max"):
        return builder.apply("0*", partial, slope)
    if is_clipped and operation == "0*" and operand_index == 1:
        return builder.apply("0*", partial, slope)
    if is_clipped and operation in ("sqrt", "^", "0*") and operand_index == 0:
        return builder.apply("0*", slope, partial)
    return builder.apply("*", partial, slope)


def _partial_derivative(builder: ExpressionBuilder, position: int, operand_index: int) -> int:
    """Store the derivative of a node with respect to its first (0) or second (1) operand.

    The rules are written for f(u) or f(u, v), where f, u and v are the positions of nodes.
    """
    operation, *operands = builder.nodes[position]
    f = position
    u = operands[0]
    v = operands[-1]
    apply = builder.apply
    number = builder.number
    unity = number(1)

    # Each rule is a function, so that only the rule that is needed stores any nodes.
    with_respect_to_u: dict[str, Callable[[], int]] = {
        "+": lambda: unity,
        "-": lambda: unity,
        "*": lambda: v,
        "0*": lambda: v,
        "/": lambda: apply("/", unity, v),
        "^": lambda: apply("0*", v, apply("^", u, apply("-", v, unity))),  # v*u^(v - 1)
        "max": lambda: _is_larger(builder, u, v),
        "min": lambda: _is_larger(builder, v, u),
        "negate": lambda: number(-1),
        "square": lambda: apply("*", number(2), u),
        "exp": lambda: f,
        "expm1": lambda: apply("exp", u),
        "log": lambda: apply("/", unity, u),
        "log1p": lambda: apply("/", unity, apply("+", unity, u)),
        "log2": lambda: apply("/", number(1 / np.log(2)), u),
        "log10": lambda: apply("/", number(1 / np.log(10)), u),
        "sqrt": lambda: apply("/", number(0.5), f),
        "logistic": lambda: apply("*", f, apply("logistic", apply("negate", u))),  # f*(1 - f)
        "sin": lambda: apply("cos", u),
        "cos": lambda: apply("negate", apply("sin", u)),
        "tan": lambda: apply("+", unity, apply("square", f)),
        "atan": lambda: apply("/", unity, apply("+", unity, apply("square", u))),
        "sinh": lambda: apply("cosh", u),
        "cosh": lambda: apply("sinh", u),
        "tanh": lambda: apply("-", unity, apply("square", f)),
        "abs": lambda: apply("sign", u),
    }
    with_respect_to_v: dict[str, Callable[[], int]] = {
        "+": lambda: unity,
        "-": lambda: number(-1),
        "*": lambda: u,
        "0*": lambda: u,
        "/": lambda: apply("negate", apply("/", f, v)),  # -u/v^2
        "^": lambda: apply("0*", f, apply("log", u)),  # u^v*log(u)
        "max": lambda: _is_larger(builder, v, u),
        "min": lambda: _is_larger(builder, u, v),
    }
    rules = with_respect_to_u if operand_index == 0 else with_respect_to_v
    return rules[operation]()


def _is_larger(builder: ExpressionBuilder, first: int, second: int) -> int:
    """Store a node that is 1 where ``first`` is larger, 0 where ``second`` is, and 0.5 at a tie."""
    # 0.5*(1 + sign(first - second))
    sign = builder.apply("sign", builder.apply("-", first, second))
    half = builder.number(0.5)
    return builder.apply("*", half, builder.apply("+", builder.number(1), sign))
