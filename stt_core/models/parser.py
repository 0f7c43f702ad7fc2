"""Parsing formula text into an ``Expression``.

A formula is data, and is never run as code. Only this grammar is understood, in which ``[...]``
marks an optional part and ``{...}`` a part that may repeat:

    formula      sum ["where" definitions]
    definitions  NAME "=" sum {";" NAME "=" sum}
    sum          product {("+" | "-") product}
    product      signed {("*" | "/") signed}
    signed       ("+" | "-") signed  |  atom [("^" | "**") signed]
    atom         NUMBER  |  NAME  |  FUNCTION "(" sum {"," sum} ")"  |  "(" formula ")"

The precedence is that of R and Python, so -x^2 is -(x^2).
"""

import math
import re
from collections.abc import Mapping, Sequence
from functools import lru_cache
from itertools import pairwise
from typing import NamedTuple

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
"""The pattern of a name: a letter, any further letters, digits or _, and any subscripts."""

_NUMBER = r"(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?"
_TOKEN = re.compile(rf"\s*(?:(?P<number>{_NUMBER})|(?P<name>{NAME})|(?P<symbol>\*\*|\S))")
_DEFINITION = re.compile(rf"\b{WHERE}\s+{NAME}\s*=")

_FUNCTION_SYNONYMS = {"ln": "log", "pmin": "min", "pmax": "max", "plogis": "logistic"}
_TYPESET_OPERATORS = str.maketrans({"−": "-", "–": "-", "×": "*", "·": "*", "÷": "/"})
_SUPERSCRIPTS = "⁰¹²³⁴⁵⁶⁷⁸⁹"
_LONGEST_QUOTED = 80  # The most characters of a formula that an error quotes.


@lru_cache(maxsize=1024)
def parse_formula(text: str) -> Expression:
    """Parse a formula, or raise an ``InputError`` that says where it goes wrong.

    Args:
        text: The right-hand side of an equation, such as ``r*N*(1 - N/K)``.

    Returns:
        The parsed formula. Call it with values by name to evaluate it. Its ``names`` are its
        inputs, and its ``derivative`` method differentiates it.
    """
    has_subscripts = re.search(r"\w\[", text) is not None
    is_composed = has_subscripts or has_definitions(text)
    max_length = MAX_COMPOSED_LENGTH if is_composed else MAX_LENGTH
    if len(text) > max_length:
        raise InputError(
            f"The formula has {len(text)} characters and the limit is {max_length}. "
            "Split it into processes."
        )
    expression = _Parser(text).read_formula()
    if len(expression.names) > MAX_NAMES and not is_composed:
        raise InputError(
            f"The formula uses {len(expression.names)} names and the limit is {MAX_NAMES}. "
            "Split it into processes."
        )
    return expression


def has_definitions(text: str) -> bool:
    """Say whether a formula defines any of its own names.

    Args:
        text: The formula.

    Returns:
        True if it has a ``where``, as ``r*N/C where C = 1 + a*N`` does.
    """
    return _DEFINITION.search(text) is not None


def with_definitions(text: str, definitions: Mapping[str, str]) -> str:
    """Return a formula that stands alone, with each derived quantity defined after ``where``."""
    if not definitions:
        return text
    equations = [
        f"{name} = {_enclose_definitions(formula)}" for name, formula in definitions.items()
    ]
    return f"{_enclose_definitions(text)} {WHERE} {'; '.join(equations)}"


def _enclose_definitions(text: str) -> str:
    """Put brackets round a formula that has definitions, so that they apply to it alone."""
    if has_definitions(text):
        return f"({text})"
    return text


def formula_tokens(text: str) -> list[tuple[str, str, int]]:
    """Split a formula into numbers, names and symbols.

    Args:
        text: The formula. Typeset operators, such as × and −, are read as the plain ones.

    Returns:
        For each token, its kind (``number``, ``name`` or ``symbol``), its text, and the position of
        its first character.
    """
    tokens = []
    for match in _TOKEN.finditer(text.translate(_TYPESET_OPERATORS)):
        kind = match.lastgroup
        if kind:
            tokens.append((kind, match[kind], match.start(kind)))
    return tokens


def _without_subscript_spaces(name: str) -> str:
    """Turn ``a[ A, B ]`` into ``a[A,B]``."""
    return re.sub(r"\s*([\[,\]])\s*", r"\1", name)


class _Token(NamedTuple):
    kind: str  # As in formula_tokens, or "end" after the last one.
    text: str
    start: int


class _Parser:
    """A recursive-descent parser, with a ``read_`` method for each rule of the grammar.

    Unless it says otherwise, such a method consumes the tokens of its part of the formula, stores
    that part in ``builder``, and returns the position of the part's node.
    """

    def __init__(self, text: str) -> None:
        self.text = text
        self.tokens = [_Token(*token) for token in formula_tokens(text)]
        self.tokens.append(_Token("end", "", len(text)))
        self.tokens_read = 0
        self.depth = 0
        self.builder = ExpressionBuilder()

    # Consuming tokens.

    @property
    def next_token(self) -> _Token:
        return self.tokens[self.tokens_read]

    def take(self, *symbols: str) -> str | None:
        """Consume and return the next token if it is one of these symbols."""
        token = self.next_token
        if token.kind != "symbol" or token.text not in symbols:
            return None
        self.tokens_read += 1
        return token.text

    def take_where(self) -> bool:
        """Consume the next token if it is the word ``where``, and say whether it was."""
        if self.next_token.kind != "name" or self.next_token.text != WHERE:
            return False
        self.tokens_read += 1
        return True

    def require_closing(self, bracket: str) -> None:
        """Consume a closing bracket, or raise InputError."""
        if not self.take(bracket):
            raise self.unexpected_token_error(f"a closing {bracket}")

    # The rules of the grammar.

    def read_formula(self) -> Expression:
        """Read the whole text, and return it as an expression."""
        expression = self.read_sum_as_expression()
        if self.take_where():
            expression = expression.substituted(self.read_definitions())
        if self.next_token.kind != "end":
            raise self.unexpected_token_error("an operator")
        return expression

    def read_sum_as_expression(self) -> Expression:
        node = self.read_sum()
        return self.builder.finish(node)

    def read_definitions(self) -> dict[str, Expression]:
        """Read each ``NAME = FORMULA``, which may use those before it, and return them by name."""
        outer_builder = self.builder
        definitions: dict[str, Expression] = {}
        while True:
            token = self.next_token
            if token.kind != "name":
                raise self.unexpected_token_error("a name to define")
            self.tokens_read += 1
            if not self.take("="):
                raise self.unexpected_token_error("=")
            self.builder = ExpressionBuilder()
            expression = self.read_sum_as_expression()
            name = _without_subscript_spaces(token.text)
            definitions[name] = expression.substituted(definitions)
            if not self.take(";"):
                break
        self.builder = outer_builder
        return definitions

    def read_sum(self) -> int:
        node = self.read_product()
        operator = self.take("+", "-")
        while operator:
            node = self.apply(operator, node, self.read_product())
            operator = self.take("+", "-")
        return node

    def read_product(self) -> int:
        node = self.read_signed()
        operator = self.take("*", "/")
        while operator:
            node = self.apply(operator, node, self.read_signed())
            operator = self.take("*", "/")
        return node

    def read_signed(self) -> int:
        self.depth += 1
        if self.depth > MAX_NESTING:
            raise self.error(f"it is nested more than {MAX_NESTING} deep, which is the limit")
        if self.take("+"):
            node = self.read_signed()
        elif self.take("-"):
            node = self.apply("negate", self.read_signed())
        else:
            node = self.read_atom()
            if self.take("^", "**"):
                node = self.apply("^", node, self.read_signed())
        self.depth -= 1
        return node

    def read_atom(self) -> int:
        if self.take("("):
            return self.read_bracketed()
        token = self.next_token
        if token.kind not in ("number", "name"):
            raise self.unexpected_token_error("a number, a name or (")
        if any(superscript in token.text for superscript in _SUPERSCRIPTS):
            raise self.error(f"{token.text!r} has a superscript. Write a power as x^2")
        self.tokens_read += 1

        if token.kind == "number":
            node = self.builder.number(float(token.text))
            self.check_constant(node)
            return node
        if self.take("("):
            node = self.read_call(token.text)
            self.require_closing(")")
            return node
        name = _without_subscript_spaces(token.text)
        if name == "pi":
            return self.builder.number(math.pi)
        return self.builder.add("name", name)

    def read_bracketed(self) -> int:
        """Read what follows an opening bracket, up to and including the closing one."""
        node = self.read_sum()
        if self.take_where():
            expression = self.builder.finish(node)
            expression = expression.substituted(self.read_definitions())
            node = self.builder.include(expression, {})
        self.require_closing(")")
        return node

    def read_list(self) -> list[int]:
        """Read sums that are separated by commas, and return the position of each."""
        nodes = [self.read_sum()]
        while self.take(","):
            nodes.append(self.read_sum())
        return nodes

    def read_call(self, written_name: str) -> int:
        """Read the arguments of a function, and store the call."""
        function = _FUNCTION_SYNONYMS.get(written_name, written_name)
        if function == "interp":
            return self.read_interpolation()
        if function in ("sum", "prod"):
            raise self.error(
                f"{function}(j, ...) needs a letter with labels, such as "
                'index = { j = ["A", "B"] }'
            )
        if function not in FUNCTIONS:
            advice = str(unknown_name("function", written_name, [*FUNCTIONS, "interp"]))
            raise self.error(f"{advice} To multiply, write {written_name}*(...)")

        arguments = self.read_list()
        if function not in ("min", "max"):
            if len(arguments) > 1:
                raise self.error(f"{written_name} takes one argument, not {len(arguments)}")
            return self.apply(function, arguments[0])

        if len(arguments) < 2:
            raise self.error(
                f"{written_name} compares two or more values, as in {written_name}(x, 0)"
            )
        node = arguments[0]
        for argument in arguments[1:]:
            node = self.apply(function, node, argument)
        return node

    def read_interpolation(self) -> int:
        """Read the arguments of ``interp``, which joins points with straight lines.

        It is written as interp(x, x1, y1, x2, y2, ...) or as interp(x, [x1, x2], [y1, y2]). The
        curve is level beyond the first and last points.
        """
        x = self.read_sum()
        knots, heights = self.read_interpolation_points()
        # y1, plus slope*(min(max(x, left), right) - left) for each segment.
        total = heights[0]
        segments = zip(pairwise(knots), pairwise(heights), strict=True)
        for (left, right), (left_height, right_height) in segments:
            clamped_x = self.apply("min", self.apply("max", x, left), right)
            distance = self.apply("-", clamped_x, left)
            rise = self.apply("-", right_height, left_height)
            width = self.apply("-", right, left)
            slope = self.apply("/", rise, width)
            total = self.apply("+", total, self.apply("*", slope, distance))
        return total

    def read_interpolation_points(self) -> tuple[list[int], list[int]]:
        """Read the points of ``interp``, and return the positions of their x and their y values."""
        lists = []
        single_values = []
        while self.take(","):
            if self.take("["):
                lists.append(self.read_list())
                self.require_closing("]")
            else:
                single_values.append(self.read_sum())

        if len(lists) == 2 and not single_values:
            knots, heights = lists
        else:
            knots = single_values[0::2]
            heights = single_values[1::2]

        mixes_both_ways = bool(lists) and bool(single_values)
        has_enough_pairs = len(knots) == len(heights) and len(knots) >= 2
        if mixes_both_ways or not has_enough_pairs or not self.are_rising_constants(knots):
            raise self.error(
                "interp takes rising numbers and a value for each, as in "
                "interp(T, [12, 18, 24], [0.3, 0.4, 0.1])"
            )
        return knots, heights

    # Storing and checking nodes.

    def apply(self, operation: str, *operands: int) -> int:
        """Store an operation, check any constant that it comes to, and return its position."""
        node = self.builder.apply(operation, *operands)
        self.check_constant(node)
        return node

    def check_constant(self, node: int) -> None:
        """Raise InputError if a node is a constant that is NaN or too large."""
        value = self.builder.constant(node)
        if value is not None and (math.isnan(value) or abs(value) > MAX_CONSTANT):
            raise self.error(f"a constant is undefined, or beyond the limit of {MAX_CONSTANT:g}")

    def are_rising_constants(self, nodes: Sequence[int]) -> bool:
        values = [self.builder.constant(node) for node in nodes]
        for value, next_value in pairwise(values):
            if value is None or next_value is None or value >= next_value:
                return False
        return True

    # Errors.

    def unexpected_token_error(self, wanted: str) -> InputError:
        token = self.next_token
        if token.kind == "end":
            return self.error(f"it ends where {wanted} should come")
        character = token.start + 1
        return self.error(
            f"found {token.text!r} at character {character}, where {wanted} should come"
            + _hint_for(token)
        )

    def error(self, problem: str) -> InputError:
        quoted_text = self.text
        if len(quoted_text) > _LONGEST_QUOTED:
            quoted_text = quoted_text[: _LONGEST_QUOTED - len("...")] + "..."
        return InputError(f"Cannot read the formula {quoted_text!r}: {problem}.")


def _hint_for(token: _Token) -> str:
    """Return a sentence to append, on the likely mend for an unexpected token; or ""."""
    if token.kind != "symbol" or token.text == "(":
        return ". Write products with *"
    if token.text == ",":
        return ". Write decimals with a point"
    if token.text == ".":
        return (
            ". For a column with a dot in its name, use a plain name and "
            f"{format_setting('columns')}"
        )
    if token.text == "`":
        return f". Use a plain name here, and give its column with {format_setting('columns')}"
    if token.text in ("=", "~"):
        return ". Give only the right-hand side"
    return ""
