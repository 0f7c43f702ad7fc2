"""A formula as MathML, in the order and the form in which it was written."""

from __future__ import annotations

import re
from html import escape

from stt_core.toolkit.formulas import base_and_subscripts, formula_tokens, parse_formula

_GREEK = dict(
    zip(
        [
            "alpha",
            "beta",
            "gamma",
            "delta",
            "epsilon",
            "theta",
            "kappa",
            "lambda",
            "mu",
            "nu",
            "pi",
            "rho",
            "sigma",
            "tau",
            "phi",
            "omega",
        ],
        "αβγδεθκλμνπρστφω",
        strict=True,
    )
)
_SIGNS = {"-": "−", "*": "·", "sum": "∑", "prod": "∏"}
_SERIES = re.compile(r"\b(sum|prod)\s*\([^,]*,")


def typeset(formula: str) -> str:
    """Powers are raised, and each derived quantity has a line. Nothing is simplified."""
    parse_formula(_SERIES.sub("(", formula))
    reader = _Reader(formula)
    lines = [reader.run(is_line=True)]
    while reader.tokens:
        lines.append(reader.definition())
    return "<br>".join(f'<math displaystyle="true">{line}</math>' for line in lines)


class _Reader:
    def __init__(self, formula: str) -> None:
        self.tokens = [
            (kind, text) for kind, text, _ in formula_tokens(formula.replace("!=", "≠"))
        ][::-1]

    @property
    def ahead(self) -> str:
        return self.tokens[-1][1] if self.tokens else ""

    def definition(self) -> str:
        """Typeset one derived quantity, with the word or the semicolon before it."""
        word = "where" if self.tokens.pop()[1] == "where" else "and"
        return f"<mtext>&#x2003;{word}&#x2002;</mtext>{self.run(is_line=True)}"

    def run(self, is_line: bool = False) -> str:
        """Typeset everything up to the next closing bracket, or the end of a line."""
        parts = []
        while self.tokens and self.ahead not in (")", "]"):
            if is_line and (self.ahead == ";" or self._begins_definitions()):
                break
            is_sign = self.tokens[-1][0] == "symbol" and self.ahead not in ("(", "[")
            if is_sign:
                parts.append(_sign(self.tokens.pop()[1]))
            elif self._begins_definitions():
                parts.append(f"<mtext>&#x2002;{self.tokens.pop()[1]}&#x2002;</mtext>")
            else:
                parts.append(self.power())
        return f"<mrow>{''.join(parts)}</mrow>"

    def _begins_definitions(self) -> bool:
        """Tell the word from an input of that name, which no other name can follow."""
        return self.ahead == "where" and len(self.tokens) > 1 and self.tokens[-2][0] == "name"

    def series(self, kind: str) -> str:
        """Typeset a sum or a product, whose letter is up to the first comma."""
        opening = self.tokens.pop()[1]
        under = []
        while (token := self.tokens.pop())[1] != ",":
            under.append(
                _sign(token[1]) if token[0] == "symbol" else f"<mi>{escape(token[1])}</mi>"
            )
        terms = _bracketed(opening, self.run(), self.tokens.pop()[1])
        return f"<mrow><munder>{_sign(kind)}<mrow>{''.join(under)}</mrow></munder>{terms}</mrow>"

    def power(self, bare: bool = False) -> str:
        """Return one item with any exponent. A ``bare`` one needs no brackets of its own."""
        if self.ahead in ("-", "+"):
            return f"<mrow>{_sign(self.tokens.pop()[1])}{self.power()}</mrow>"
        kind, text = self.tokens.pop()
        inside = ""
        if text in ("(", "["):
            inside = self.run()
            base = _bracketed(text, inside, self.tokens.pop()[1])
        elif kind == "number":
            base = f"<mn>{escape(text)}</mn>"
        elif text in ("sum", "prod") and self.ahead == "(":
            base = self.series(text)
        else:
            name, subscripts = base_and_subscripts(text)
            base = f"<mi>{escape(_GREEK.get(name, name))}</mi>"
            if subscripts:
                labels = _sign(",").join(f"<mi>{escape(one)}</mi>" for one in subscripts)
                base = f"<msub>{base}<mrow>{labels}</mrow></msub>"
            if self.ahead == "(":
                arguments = _bracketed(self.tokens.pop()[1], self.run(), self.tokens.pop()[1])
                base = f"<mrow>{base}{arguments}</mrow>"
        if self.ahead not in ("^", "**"):
            return inside if bare and inside else base
        self.tokens.pop()
        return f"<msup>{base}{self.power(bare=True)}</msup>"


def _sign(text: str) -> str:
    return f"<mo>{escape(_SIGNS.get(text, text))}</mo>"


def _bracketed(opening: str, inside: str, closing: str) -> str:
    left, right = (f'<mo stretchy="false">{bracket}</mo>' for bracket in (opening, closing))
    return f"<mrow>{left}{inside}{right}</mrow>"
