"""A formula as MathML, in the order and the form in which it was written."""

from __future__ import annotations

from html import escape

from stt_core.models.parser import parse, tokens_of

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
_SIGNS = {"-": "−", "*": "·"}


def typeset(formula: str) -> str:
    """Powers are raised, and all else stays on the line. Nothing is simplified."""
    parse(formula)
    return f'<math displaystyle="true">{_Reader(formula).run()}</math>'


class _Reader:
    def __init__(self, formula: str) -> None:
        self.tokens = [(kind, text) for kind, text, _ in tokens_of(formula)][::-1]

    @property
    def ahead(self) -> str:
        return self.tokens[-1][1] if self.tokens else ""

    def run(self) -> str:
        """Typeset everything up to the next closing bracket."""
        parts = []
        while self.tokens and self.ahead not in (")", "]"):
            is_sign = self.tokens[-1][0] == "symbol" and self.ahead not in ("(", "[")
            parts.append(_sign(self.tokens.pop()[1]) if is_sign else self.power())
        return f"<mrow>{''.join(parts)}</mrow>"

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
        else:
            base = f"<mi>{escape(_GREEK.get(text, text))}</mi>"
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
