"""Formula text to an ``Expression``. Formulas are data: only what is listed here is understood."""

import math
import re
from collections.abc import Mapping
from functools import lru_cache, reduce
from itertools import pairwise
from typing import Any

from stt_core.errors import InputError, unknown_name
from stt_core.models.expression import FUNCTIONS, Expression, ExpressionBuilder
from stt_core.routes import format_setting

MAX_LENGTH = 2000
MAX_NESTING = 40
MAX_CONSTANT = 1e100
MAX_NAMES = 64
MAX_COMPOSED_LENGTH = 200_000  # Of a formula with subscripts or definitions, which a model writes.
WHERE = "where"
"""The word before a formula's definitions, as in ``r*N/C where B = a*N; C = 1 + B``."""
NAME = r"[^\W\d_]\w*(?:\[[^\[\]]+\])?"

_SYNONYMS = {"ln": "log", "pmin": "min", "pmax": "max", "plogis": "logistic"}
_TYPESET = str.maketrans({"−": "-", "–": "-", "×": "*", "·": "*", "÷": "/"})
_TOKEN = re.compile(
    r"\s*(?:(?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?)"
    rf"|(?P<name>{NAME})|(?P<symbol>\*\*|\S))"
)
_DEFINITION = re.compile(rf"\b{WHERE}\s+{NAME}\s*=")


@lru_cache(maxsize=1024)
def parse_formula(text: str) -> Expression:
    """Parse a formula, or raise ``InputError`` saying where it goes wrong."""
    is_composed = bool(re.search(r"\w\[", text)) or has_definitions(text)
    most = MAX_COMPOSED_LENGTH if is_composed else MAX_LENGTH
    if len(text) > most:
        raise InputError(
            f"The formula has {len(text)} characters and the limit is {most}. "
            "Split it into processes."
        )
    expression = _Parser(text).read()
    if len(expression.names) > MAX_NAMES and not is_composed:
        raise InputError(
            f"The formula uses {len(expression.names)} names and the limit is {MAX_NAMES}. "
            "Split it into processes."
        )
    return expression


def has_definitions(text: str) -> bool:
    """Say whether a formula defines any of its own names."""
    return _DEFINITION.search(text) is not None


def with_definitions(text: str, definitions: Mapping[str, str]) -> str:
    """Write a formula that stands alone, by defining each of its derived quantities once."""
    if not definitions:
        return text
    listed = "; ".join(f"{name} = {_enclosed(formula)}" for name, formula in definitions.items())
    return f"{_enclosed(text)} {WHERE} {listed}"


def _enclosed(text: str) -> str:
    if has_definitions(text):
        return f"({text})"
    return text


def formula_tokens(text: str) -> list[tuple[str, str, int]]:
    """Return each ``number``, ``name`` and ``symbol``, with its text and its position."""
    matches = _TOKEN.finditer(text.translate(_TYPESET))
    return [
        (kind, match[kind], match.start(kind)) for match in matches if (kind := match.lastgroup)
    ]


def _as_name(token: str) -> str:
    """Drop the spaces around a name's subscripts."""
    return re.sub(r"\s*([\[,\]])\s*", r"\1", token)


class _Parser:
    """Recursive descent, with the precedence of R and Python: -x^2 is -(x^2)."""

    def __init__(self, text: str) -> None:
        self.text = text
        self.tokens = [*formula_tokens(text), ("end", "", len(text))]
        self.at = 0
        self.depth = 0
        self.build = ExpressionBuilder()

    def read(self) -> Expression:
        expression = self.build.finish(self.sum())
        if self.take_where():
            expression = expression.substituted(self.definitions())
        if self.tokens[self.at][0] != "end":
            raise self.unexpected("an operator")
        return expression

    def take_where(self) -> bool:
        is_next = self.tokens[self.at][:2] == ("name", WHERE)
        self.at += is_next
        return is_next

    def definitions(self) -> dict[str, Expression]:
        """Read each ``NAME = FORMULA``, which may use those before it."""
        outer = self.build
        defined: dict[str, Expression] = {}
        while not defined or self.take(";"):
            kind, token, _ = self.tokens[self.at]
            if kind != "name":
                raise self.unexpected("a name to define")
            self.at += 1
            if not self.take("="):
                raise self.unexpected("=")
            self.build = ExpressionBuilder()
            defined[_as_name(token)] = self.build.finish(self.sum()).substituted(defined)
        self.build = outer
        return defined

    def bracketed(self) -> int:
        node = self.sum()
        if self.take_where():
            expression = self.build.finish(node).substituted(self.definitions())
            node = self.build.include(expression, {})
        return self.closed(node)

    def take(self, *symbols: str) -> str | None:
        kind, token, _ = self.tokens[self.at]
        if kind != "symbol" or token not in symbols:
            return None
        self.at += 1
        return token

    def sum(self) -> int:
        left = self.product()
        while operator := self.take("+", "-"):
            left = self.apply(operator, left, self.product())
        return left

    def product(self) -> int:
        left = self.signed()
        while operator := self.take("*", "/"):
            left = self.apply(operator, left, self.signed())
        return left

    def signed(self) -> int:
        self.depth += 1
        if self.depth > MAX_NESTING:
            raise self.error(f"it is nested more than {MAX_NESTING} deep, which is the limit")
        sign = self.take("+", "-")
        if sign:
            node = self.signed()
            if sign == "-":
                node = self.apply("negate", node)
        else:
            node = self.atom()
            if self.take("^", "**"):
                node = self.apply("^", node, self.signed())
        self.depth -= 1
        return node

    def atom(self) -> int:
        if self.take("("):
            return self.bracketed()
        kind, token, _ = self.tokens[self.at]
        if kind not in ("number", "name"):
            raise self.unexpected("a number, a name or (")
        if any(mark in token for mark in "⁰¹²³⁴⁵⁶⁷⁸⁹"):
            raise self.error(f"{token!r} has a superscript. Write a power as x^2")
        self.at += 1
        if kind == "number":
            return self.bounded(self.build.number(float(token)))
        if self.take("("):
            return self.call(token)
        name = _as_name(token)
        if name == "pi":
            return self.build.number(math.pi)
        return self.build.add("name", name)

    def call(self, written: str) -> int:
        name = _SYNONYMS.get(written, written)
        if name == "interp":
            return self.closed(self.interpolation())
        if name in ("sum", "prod"):
            raise self.error(
                f'{name}(j, ...) needs a letter with labels, such as index = {{ j = ["A", "B"] }}'
            )
        if name not in FUNCTIONS:
            advice = str(unknown_name("function", written, [*FUNCTIONS, "interp"]))
            raise self.error(f"{advice} To multiply, write {written}*(...)")
        arguments = [self.sum()]
        while self.take(","):
            arguments.append(self.sum())
        if name in ("min", "max"):
            if len(arguments) < 2:
                raise self.error(f"{written} compares two or more values, as in {written}(x, 0)")
            return self.closed(reduce(lambda a, b: self.apply(name, a, b), arguments))
        if len(arguments) > 1:
            raise self.error(f"{written} takes one argument, not {len(arguments)}")
        return self.closed(self.apply(name, arguments[0]))

    def interpolation(self) -> int:
        """interp(x, x1, y1, x2, y2, ...) or interp(x, [x1, x2], [y1, y2]). The ends are level."""
        x = self.sum()
        lists = []
        loose = []
        while self.take(","):
            if self.take("["):
                lists.append([self.sum()])
                while self.take(","):
                    lists[-1].append(self.sum())
                if not self.take("]"):
                    raise self.unexpected("a closing ]")
            else:
                loose.append(self.sum())
        if len(lists) == 2 and not loose:
            xs, ys = lists
        else:
            xs = loose[::2]
            ys = loose[1::2]
        knots: list[Any] = [self.build.constant(node) for node in xs]
        is_paired = len(xs) == len(ys) > 1 and not (lists and loose)
        if not is_paired or None in knots or any(a >= b for a, b in pairwise(knots)):
            raise self.error(
                "interp takes rising numbers and a value for each, as in "
                "interp(T, [12, 18, 24], [0.3, 0.4, 0.1])"
            )
        total = ys[0]
        for (left, right), (low, high) in zip(pairwise(xs), pairwise(ys), strict=True):
            within = self.apply("-", self.apply("min", self.apply("max", x, left), right), left)
            slope = self.apply("/", self.apply("-", high, low), self.apply("-", right, left))
            total = self.apply("+", total, self.apply("*", slope, within))
        return total

    def closed(self, node: int) -> int:
        if not self.take(")"):
            raise self.unexpected("a closing )")
        return node

    def apply(self, operation: str, *operands: int) -> int:
        return self.bounded(self.build.apply(operation, *operands))

    def bounded(self, node: int) -> int:
        value = self.build.constant(node)
        if value is not None and not abs(value) <= MAX_CONSTANT:
            raise self.error(f"a constant is undefined, or beyond the limit of {MAX_CONSTANT:g}")
        return node

    def unexpected(self, wanted: str) -> InputError:
        kind, token, position = self.tokens[self.at]
        if kind == "end":
            return self.error(f"it ends where {wanted} should come")
        hints = {
            ",": ". Write decimals with a point",
            ".": ". For a column with a dot in its name, use a plain name and "
            "{format_setting('columns')}",
            "`": f". Use a plain name here, and give its column with {format_setting('columns')}",
            "=": ". Give only the right-hand side",
            "~": ". Give only the right-hand side",
        }
        if kind != "symbol" or token == "(":
            hint = ". Write products with *"
        else:
            hint = ""
        found = f"found {token!r} at character {position + 1}"
        return self.error(f"{found}, where {wanted} should come{hints.get(token, hint)}")

    def error(self, problem: str) -> InputError:
        shown = self.text if len(self.text) <= 80 else self.text[:77] + "..."
        return InputError(f"Cannot read the formula {shown!r}: {problem}.")
