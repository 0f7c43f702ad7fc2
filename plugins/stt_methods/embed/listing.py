"""A graph as a list of named statements, in the words of one language."""

from __future__ import annotations

import re
import unicodedata
from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple, Protocol

from stt_methods.dynamics.graph import Graph

_LONGEST = 48  # Characters of an expression, beyond which it gets a line of its own.
_SUM, _PRODUCT, _SIGN, _POWER, _ATOM = range(5)  # How tightly an expression holds together.
_INFIX = {"+": _SUM, "-": _SUM, "*": _PRODUCT, "/": _PRODUCT}


class Words(Protocol):
    """How a language writes the parts of an expression.

    Attributes:
        power: Its operator for powers, if it has one.
        element: How it writes the present point of a rule's table.
    """

    power: str
    element: str

    def number(self, value: float) -> str:
        """Write a number in double precision."""

    def call(self, operation: str, arguments: Sequence[str]) -> str:
        """Write any operation that has no operator."""

    def fold(self, name: str) -> str:
        """Give what two names share if the language takes them to be the same."""

    def is_reserved(self, name: str) -> bool:
        """Say whether the language, or our code in it, has a use for a name."""


class Statement(NamedTuple):
    """``name = value``.

    Attributes:
        value: An expression; or the number, or the rule's numbers, of a constant.
        rule: The rule along whose points it runs, if any.
        weights: If it is the average of ``value`` over a rule, the name of those.
        inside: The steps that such an average needs at each point.
    """

    name: str
    value: Any
    comment: str
    rule: int | None = None
    weights: str = ""
    inside: Sequence[Statement] = ()


class Listing:
    """All that a language needs to write a model out.

    Attributes:
        means, constants, tables, steps: The statements of each kind, in their order.
        outputs: Each output's expression.
        operations: Those that are used.
    """

    def __init__(
        self,
        graph: Graph,
        language: Words,
        inputs: Sequence[int],
        roots: Sequence[int],
        meanings: Mapping[str, str],
    ) -> None:
        self._graph = graph
        self._language = language
        self._taken = set[str]()
        self._texts = dict[int, tuple[str, int]]()
        self._rules = dict[int, int | None]()
        self.means, self.constants, self.tables, self.steps = (list[Statement]() for _ in range(4))
        needed = graph.needed(roots)
        self.operations = {graph.nodes[node][0] for node in needed}
        for at, node in enumerate(inputs):
            if node in needed:
                name = graph.nodes[node][1]
                meaning = "; ".join(filter(None, [f"regional mean of {name}", meanings[name]]))
                self.means.append(Statement(self._name(node, name), at, meaning))
        for node in needed:
            if node not in self._texts:
                self._load(node, meanings)
        uses = Counter([*roots, *(one for node in needed for one in graph.operands(node))])
        for node in filter(graph.operands, needed):
            self._work_out(node, uses[node])
        self.outputs = [self._texts[node][0] for node in roots]

    @property
    def outside(self) -> list[Statement]:
        """The steps that have one value, and so stand outside any loop."""
        return [step for step in self.steps if step.weights or step.rule is None]

    def _name(self, node: int, wanted: str, rule: int | None = None) -> str:
        """Make a name that the language allows, and that nothing else has."""
        plain = unicodedata.normalize("NFKD", wanted).encode("ascii", "ignore").decode()
        stem = "_".join(re.findall(r"[A-Za-z0-9]+", plain))[:24].rstrip("_")
        name = stem = stem if stem[:1].isalpha() else f"x{stem}"
        count = 1
        language = self._language
        while language.fold(name) in self._taken or language.is_reserved(name):
            count += 1
            name = f"{stem}_{count}"
        self._taken.add(language.fold(name))
        self._texts[node] = (name, _ATOM)
        self._rules[node] = rule
        return name

    def _load(self, node: int, meanings: Mapping[str, str]) -> None:
        kind, content, *_ = self._graph.nodes[node]
        if kind == "number":
            self._texts[node] = self._language.number(content), _SIGN if content < 0 else _ATOM
            self._rules[node] = None
        elif kind == "name":
            value, meaning, rule = self._graph.constants[content]
            name = self._name(node, content, rule)
            comment = "; ".join(filter(None, [meaning, meanings.get(content)]))
            if rule is None:
                self.constants.append(Statement(name, float(value), comment))
            else:
                self.tables.append(Statement(name, value.tolist(), comment, rule))
                self._texts[node] = self._language.element.format(name), _ATOM

    def _work_out(self, node: int, uses: int) -> None:
        kind, *operands = self._graph.nodes[node]
        rule = max((self._rules[one] or 0 for one in operands), default=0) or None
        name, comment = self._graph.titles.get(node, (f"t{len(self.steps) + 1}", ""))
        if kind == "average":
            value, weights = (self._texts[one][0] for one in operands)
            needed = (one for one in self._graph.needed(operands) if self._rules[one] == rule)
            names = {self._texts[one][0] for one in needed}
            inside = [step for step in self.steps if step.name in names]
            name = self._name(node, name)
            self.steps.append(Statement(name, value, comment, rule, weights, inside))
            return
        self._texts[node] = self._expression(kind, operands)
        self._rules[node] = rule
        text = self._texts[node][0]
        if comment or len(text) > _LONGEST or (uses > 1 and len(text) > 12):
            self.steps.append(Statement(self._name(node, name, rule), text, comment, rule))

    def _expression(self, kind: str, operands: Sequence[int]) -> tuple[str, int]:
        def held(node: int, tightness: int) -> str:
            text, own = self._texts[node]
            if own >= tightness and own != _SIGN:
                return text
            return f"({text})"

        first = operands[0]
        last = operands[-1]
        language = self._language
        if kind in _INFIX:
            # A sign in front of a product is the whole product's, and needs no brackets.
            is_signed = self._texts[first][1] == _SIGN
            if is_signed:
                left = self._texts[first][0]
            else:
                left = held(first, _INFIX[kind])
            if _INFIX[kind] == _PRODUCT:
                return f"{left}{kind}{held(last, _POWER)}", _SIGN if is_signed else _PRODUCT
            if self._texts[last][1] == _SIGN:
                return f"{left} {'-+'[kind == '-']} {self._texts[last][0][1:]}", _SUM
            return f"{left} {kind} {held(last, _PRODUCT)}", _SUM
        if kind == "variance":
            return self._texts[first]
        if kind == "negate":
            return f"-{held(first, _PRODUCT)}", _SIGN
        if kind in ("^", "square") and language.power:
            exponent = "2" if kind == "square" else held(last, _ATOM)
            return f"{held(first, _ATOM)}{language.power}{exponent}", _POWER
        return language.call(kind, [self._texts[one][0] for one in operands]), _ATOM
