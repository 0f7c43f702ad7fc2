"""A formula as MathML, in the order and the form in which it was written."""

from __future__ import annotations

import re
from collections import deque
from html import escape
from typing import NamedTuple

from stt_core.toolkit.formulas import base_and_subscripts, formula_tokens, parse_formula

_GREEK = {
    "alpha": "α",
    "beta": "β",
    "gamma": "γ",
    "delta": "δ",
    "epsilon": "ε",
    "theta": "θ",
    "kappa": "κ",
    "lambda": "λ",
    "mu": "μ",
    "nu": "ν",
    "pi": "π",
    "rho": "ρ",
    "sigma": "σ",
    "tau": "τ",
    "phi": "φ",
    "omega": "ω",
}
_SIGNS = {"-": "−", "*": "·", "sum": "∑", "prod": "∏"}
_SERIES_OPENING = re.compile(r"\b(sum|prod)\s*\([^,]*,")
_OPENING_BRACKETS = ("(", "[")
_CLOSING_BRACKETS = (")", "]")
_EM_SPACE = "&#x2003;"
_EN_SPACE = "&#x2002;"


def typeset(formula: str) -> str:
    """Return a formula as MathML, or raise InputError if it cannot be parsed.

    Powers are raised, and each derived quantity has a line. Nothing is simplified.
    """
    # The parser checks the syntax. It knows no sums or products, so it sees plain brackets.
    parse_formula(_SERIES_OPENING.sub("(", formula))
    lines = _Typesetter(formula).lines()
    return "<br>".join(f'<math displaystyle="true">{line}</math>' for line in lines)


class _Token(NamedTuple):
    """A piece of a formula. Its ``kind`` is ``number``, ``name`` or ``symbol``."""

    kind: str
    text: str


class _Typesetter:
    """Reads a formula from left to right. Each method takes some tokens, and returns MathML."""

    def __init__(self, formula: str) -> None:
        tokens = formula_tokens(formula.replace("!=", "≠"))
        self._tokens = deque(_Token(kind, text) for kind, text, _ in tokens)

    def lines(self) -> list[str]:
        """Typeset the main expression, and then each derived quantity."""
        lines = [self._expression(is_line=True)]
        while self._tokens:
            lines.append(self._definition())
        return lines

    @property
    def _next_text(self) -> str:
        """The text of the next token, which is empty at the end of the formula."""
        return self._tokens[0].text if self._tokens else ""

    def _take(self) -> _Token:
        return self._tokens.popleft()

    def _begins_definitions(self) -> bool:
        """Tell the word "where" from an input of that name, which no other name can follow."""
        if self._next_text != "where" or len(self._tokens) < 2:
            return False
        return self._tokens[1].kind == "name"

    def _definition(self) -> str:
        """Typeset one derived quantity, with the "where" or the semicolon before it."""
        separator = self._take().text
        word = "where" if separator == "where" else "and"
        definition = self._expression(is_line=True)
        return f"<mtext>{_EM_SPACE}{word}{_EN_SPACE}</mtext>{definition}"

    def _expression(self, is_line: bool = False) -> str:
        """Typeset everything up to the next closing bracket, or the end of a line."""
        pieces = []
        while self._tokens and self._next_text not in _CLOSING_BRACKETS:
            if is_line and (self._next_text == ";" or self._begins_definitions()):
                break
            if self._tokens[0].kind == "symbol" and self._next_text not in _OPENING_BRACKETS:
                pieces.append(_operator(self._take().text))
            elif self._begins_definitions():
                word = self._take().text
                pieces.append(f"<mtext>{_EN_SPACE}{word}{_EN_SPACE}</mtext>")
            else:
                pieces.append(self._power())
        return _row(*pieces)

    def _power(self, is_exponent: bool = False) -> str:
        """Typeset one operand, with any sign and any exponent."""
        if self._next_text in ("-", "+"):
            sign = _operator(self._take().text)
            return _row(sign, self._power())

        token = self._take()
        inside_brackets = ""
        if token.text in _OPENING_BRACKETS:
            inside_brackets = self._expression()
            closing = self._take().text
            base = _bracketed(token.text, inside_brackets, closing)
        elif token.kind == "number":
            base = f"<mn>{escape(token.text)}</mn>"
        elif token.text in ("sum", "prod") and self._next_text == "(":
            base = self._series(token.text)
        else:
            base = self._name_or_call(token.text)

        if self._next_text in ("^", "**"):
            self._take()
            exponent = self._power(is_exponent=True)
            return f"<msup>{base}{exponent}</msup>"
        if is_exponent and inside_brackets:
            return inside_brackets  # Once it is raised, an exponent needs no brackets.
        return base

    def _name_or_call(self, text: str) -> str:
        """Typeset a name with any subscripts, and with its arguments if it is a function."""
        name, subscripts = base_and_subscripts(text)
        symbol = _identifier(_GREEK.get(name, name))
        if subscripts:
            labels = _operator(",").join(_identifier(label) for label in subscripts)
            symbol = f"<msub>{symbol}{_row(labels)}</msub>"
        if self._next_text != "(":
            return symbol
        opening = self._take().text
        arguments = self._expression()
        closing = self._take().text
        return _row(symbol, _bracketed(opening, arguments, closing))

    def _series(self, function: str) -> str:
        """Typeset a sum or a product. What comes before the first comma goes under its sign."""
        opening = self._take().text
        index = []
        while self._next_text != ",":
            token = self._take()
            if token.kind == "symbol":
                index.append(_operator(token.text))
            else:
                index.append(_identifier(token.text))
        self._take()  # The comma.
        terms = self._expression()
        closing = self._take().text
        sign = f"<munder>{_operator(function)}{_row(*index)}</munder>"
        return _row(sign, _bracketed(opening, terms, closing))


def _row(*pieces: str) -> str:
    return "<mrow>" + "".join(pieces) + "</mrow>"


def _identifier(text: str) -> str:
    return f"<mi>{escape(text)}</mi>"


def _operator(text: str) -> str:
    sign = _SIGNS.get(text, text)
    return f"<mo>{escape(sign)}</mo>"


def _bracketed(opening: str, inside: str, closing: str) -> str:
    left = f'<mo stretchy="false">{opening}</mo>'
    right = f'<mo stretchy="false">{closing}</mo>'
    return _row(left, inside, right)
