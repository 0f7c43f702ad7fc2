"""A calculation as a list of operations, which can be run, or written out as equations or code."""

from __future__ import annotations

import math
import operator
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

import attrs
import numpy as np

from stt_core import InputError
from stt_core.toolkit.distributions import Array
from stt_core.toolkit.formulas import OPERATIONS, ExpressionBuilder


class Constant(NamedTuple):
    """A named number, or a batch of them. A ``rule``'s has a last axis for its points."""

    value: Any
    meaning: str = ""
    rule: int | None = None


@attrs.frozen(eq=False)
class Code:
    """An operation that is Python code.

    Attributes:
        reason: Why it has no formula.
        is_users_code: Whether the user gave as code what could have been given as a formula.
        points: If it makes a rule, about how many points that has.
    """

    function: Callable[..., Any]
    reason: str
    is_users_code: bool = False
    points: int = 1


class Graph(ExpressionBuilder):
    """A formula's operations, and three more kinds.

    ``average`` takes values and weights along a rule's points, ``variance`` refuses a negative
    value, and ``Code`` does anything.

    Attributes:
        titles: What some nodes are called, and what they mean.
    """

    def __init__(self) -> None:
        super().__init__()
        self.constants: dict[str, Constant] = {}
        self.titles: dict[int, tuple[str, str]] = {}

    def named(self, name: str, constant: Constant) -> int:
        """Store a constant under a name."""
        self.constants[name] = constant
        return self.add("name", name)

    def titled(self, node: int, name: str, meaning: str) -> int:
        """Give a node a name, unless it has one."""
        if self.operands(node):
            self.titles.setdefault(node, (name, meaning))
        return node

    def total(self, parts: Iterable[tuple[int, int]]) -> int:
        """Add up nodes, each a whole number of times."""
        total = None
        for node, times in (part for part in parts if part[1] and self.constant(part[0]) != 0):
            sign = "+" if times > 0 or total is None else "-"
            node = self.apply("*", self.number(times if total is None else abs(times)), node)
            total = node if total is None else self.apply(sign, total, node)
        return self.number(0) if total is None else total


def _average(values: Array, weights: Array) -> Array:
    """Points that have next to no weight may be undefined."""
    if np.shape(values)[-1:] != weights.shape[-1:]:
        values = values + np.zeros(weights.shape[-1])
    if weights.ndim == 1:
        mean = values @ weights
    else:
        mean = np.vecdot(values, weights)
    if not np.isfinite(mean).all():
        mean = np.vecdot(np.where(~np.isfinite(values) & (weights < 1e-14), 0.0, values), weights)
    return np.asarray(mean)[..., None]


def _average_of_one(values: Array, weights: Array) -> Any:
    if values.shape == weights.shape:
        mean = values.dot(weights)
        if math.isfinite(mean):
            return mean
    return _average(values, weights)[0]


def _variance(value: Array) -> Array:
    if np.any(value < 0):
        raise InputError("The closure's formula gives a negative variance.")
    return value


def _vanishing_product(factor: Any, other: Any) -> Any:
    if isinstance(factor, float):
        return factor * other if factor else factor
    return OPERATIONS["0*"](factor, other)


# On single numbers, Python's operators take a tenth of the time of NumPy's functions.
_OPERATIONS: dict[str, Callable[..., Any]] = OPERATIONS | {
    "+": operator.add,
    "-": operator.sub,
    "*": operator.mul,
    "/": operator.truediv,
    "^": operator.pow,
    "negate": operator.neg,
    "square": lambda x: x * x,
    "abs": abs,
    "0*": _vanishing_product,
    "variance": _variance,
}
_AT_ONCE = 2**14  # Cells times points: small enough to stay in the processor's cache.
_MOST_MOVING_POINTS = 2**21  # Cells times points: 16 MB for each array.

_Step = tuple[int, Callable[..., Any], int, Any]


class Program:
    """Gives a graph's ``roots`` (root, ...) from its ``inputs`` (input, ...).

    All that depends on constants alone is worked out once. Except for a single cell, every value
    has a last axis, along which any rule's points run.
    """

    def __init__(self, graph: Graph, inputs: Sequence[int], roots: Sequence[int]) -> None:
        self._inputs = inputs
        self._roots = roots
        self._slots = list[Any]([None] * len(graph.nodes))
        self._points = 1
        self._is_batch = False
        self._moving_points = 1  # Of a rule that is made anew at each call.
        reached = set(inputs)
        once = list[int]()
        each_time = list[int]()
        for node in graph.needed(roots):
            kind, content, *_ = graph.nodes[node]
            if isinstance(kind, Code):
                self._moving_points = max(self._moving_points, kind.points)
            if not reached.isdisjoint(graph.operands(node)):
                reached.add(node)
                each_time.append(node)
            elif graph.operands(node):
                once.append(node)
            elif node not in reached:
                self._load(
                    node, Constant(content) if kind == "number" else graph.constants[content]
                )
        self._for_one = _steps(graph, each_time, _average_of_one)
        self._for_many = _steps(graph, each_time, _average)
        self._spent = _last_uses(graph, each_time, roots)
        with np.errstate(all="ignore"):
            _run(_steps(graph, once, _average if self._is_batch else _average_of_one), self._slots)

    def _load(self, node: int, constant: Constant) -> None:
        value = np.asarray(constant.value, dtype=float)
        if constant.rule is not None:
            self._points = max(self._points, value.shape[-1])
        self._is_batch |= value.ndim > (constant.rule is not None)
        is_spread = value.ndim and constant.rule is None
        self._slots[node] = value[..., None] if is_spread else value[()]

    @np.errstate(all="ignore")
    def __call__(self, inputs: Array) -> Array:
        if inputs.ndim == 1 and not self._is_batch:
            slots = self._slots.copy()
            for at, node in enumerate(self._inputs):
                slots[node] = inputs[at]
            _run(self._for_one, slots)
            return np.array([slots[node] for node in self._roots])
        if inputs.ndim == 3 and inputs[0].size * self._moving_points > _MOST_MOVING_POINTS:
            # Such a rule may hold a batch of draws, so the last axis stays whole.
            rows = max(_MOST_MOVING_POINTS // (inputs.shape[2] * self._moving_points), 1)
            firsts = range(0, inputs.shape[1], rows)
            return np.hstack([self._of_many(inputs[:, first : first + rows]) for first in firsts])
        size = max(_AT_ONCE // self._points, 1)
        if self._is_batch or inputs[0].size <= size:
            return self._of_many(inputs)
        flat = inputs.reshape(len(inputs), -1)
        blocks = [self._of_many(flat[:, at : at + size]) for at in range(0, flat.shape[1], size)]
        return np.concatenate(blocks, axis=1).reshape(-1, *inputs.shape[1:])

    def _of_many(self, inputs: Array) -> Array:
        slots = self._slots.copy()
        found = np.empty((len(self._roots), *inputs.shape[1:], 1))
        for node, values in zip(self._inputs, inputs[..., None], strict=True):
            slots[node] = values
        for step, spent in zip(self._for_many, self._spent, strict=True):
            _run([step], slots)
            for node in spent:
                slots[node] = None
        for at, node in enumerate(self._roots):
            found[at] = slots[node]
        return found[..., 0]


def _last_uses(graph: Graph, nodes: Sequence[int], roots: Sequence[int]) -> list[set[int]]:
    """List, for each node, the operands that nothing later needs, whose memory can be freed."""
    needed = set(roots)
    spent = []
    for node in reversed(nodes):
        operands = set(graph.operands(node))
        spent.append(operands - needed)
        needed |= operands
    return spent[::-1]


def _steps(graph: Graph, nodes: Iterable[int], average: Callable[..., Any]) -> list[_Step]:
    steps = list[_Step]()
    operations = _OPERATIONS | {"average": average}
    for node in nodes:
        kind, first, *others = graph.nodes[node]
        if isinstance(kind, Code):
            steps.append((node, kind.function, -1, (first, *others)))
        else:
            steps.append((node, operations[kind], first, others[0] if others else None))
    return steps


def _run(steps: Sequence[_Step], slots: list[Any]) -> None:
    for node, operation, first, second in steps:
        if second is None:
            slots[node] = operation(slots[first])
        elif first >= 0:
            slots[node] = operation(slots[first], slots[second])
        else:
            slots[node] = operation(*(slots[at] for at in second))
