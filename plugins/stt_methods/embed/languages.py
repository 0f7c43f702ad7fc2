"""Writing a listing in C, Fortran, R and Python."""

from __future__ import annotations

import keyword
import math
import textwrap
from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import ClassVar

from stt_core import InputError
from stt_core.toolkit.formulas import FUNCTIONS
from stt_methods.embed.listing import Listing, Statement

_WIDTH = 96
_OURS = {"regional", "mean", "out", "at", "times", "square", *FUNCTIONS}


class Language(ABC):
    """A language's words, and the form of its file.

    Attributes:
        renamed: Its names for some operations.
        helpers: The definitions of those that it lacks.
        reserved: The names that a model's own cannot have, apart from those that all share.
    """

    suffix: ClassVar[str]
    remark: ClassVar[str] = "# {}"
    power = ""
    element = "{}"
    renamed: ClassVar[Mapping[str, str]] = {}
    helpers: ClassVar[Mapping[str, str]] = {}
    reserved: ClassVar[str] = ""

    @abstractmethod
    def lines(self, listing: Listing) -> Iterator[str]:
        """Write all but the heading."""

    def source(self, listing: Listing, heading: Sequence[str]) -> str:
        """Write the whole file."""
        wrapped = (line for text in heading for line in textwrap.wrap(_plain(text), _WIDTH - 6))
        return "\n".join([*map(self.remark.format, wrapped), "", *self.lines(listing), ""])

    def number(self, value: float) -> str:
        if not math.isfinite(value):
            raise InputError("This model cannot be exported: one of its numbers is not finite.")
        return repr(float(value))

    def call(self, operation: str, arguments: Sequence[str]) -> str:
        name = {"0*": "times", **self.renamed}.get(operation, operation)
        return f"{name}({', '.join(arguments)})"

    def fold(self, name: str) -> str:
        return name

    def is_reserved(self, name: str) -> bool:
        return self.fold(name) in {*_OURS, *self.renamed.values(), *self.reserved.split()}

    def _noted(self, code: str, one: Statement) -> str:
        comment = textwrap.shorten(_plain(one.comment), 70, placeholder="...")
        if comment:
            return f"{code}  {self.remark.format(comment)}"
        return code

    def _rows(self, values: Iterable[float], indent: str) -> list[str]:
        text = ", ".join(map(self.number, values))
        return textwrap.wrap(
            text, _WIDTH, initial_indent=indent, subsequent_indent=indent, break_on_hyphens=False
        )

    def _helpers(self, listing: Listing) -> list[str]:
        return [text for name, text in self.helpers.items() if name in listing.operations]


def _plain(text: str) -> str:
    """Keep a user's text from ending its comment, or from joining the next line to it."""
    printable = "".join(one if one.isprintable() else " " for one in text)
    for mark, harmless in (("*/", "* /"), ("/*", "/ *"), ("\\", "/"), ("??", "?")):
        printable = printable.replace(mark, harmless)
    return printable


def _count(listing: Listing, rule: int | None) -> int:
    return next(len(table.value) for table in listing.tables if table.rule == rule)


class C(Language):
    suffix = ".c"
    remark = "/* {} */"
    element = "{}[at]"
    renamed: ClassVar = {"abs": "fabs", "min": "fmin", "max": "fmax", "^": "pow"}
    helpers: ClassVar = {
        name: f"static double {called} {{ return {value}; }}"
        for name, called, value in (
            ("square", "square(double x)", "x*x"),
            ("0*", "times(double x, double y)", "x == 0.0 ? 0.0 : x*y"),
            ("logistic", "logistic(double x)", "1.0/(1.0 + exp(-x))"),
            ("sign", "sign(double x)", "(x > 0.0) - (x < 0.0)"),
            ("step", "step(double x)", "x >= 0.0"),
        )
    }
    reserved = """alignas alignof asm auto bool break case char const constexpr continue default do
    double else enum errno extern false float for goto if inline int linux long nullptr register
    restrict return short signed sizeof static struct switch true typedef typeof union unix unsigned
    void volatile while DOMAIN HUGE INFINITY NAN NULL OVERFLOW SING UNDERFLOW"""

    def is_reserved(self, name: str) -> bool:
        return super().is_reserved(name) or name in ("M_E", "M_PI", "M_LN2", "HUGE_VAL", "FP_NAN")

    def lines(self, listing: Listing) -> Iterator[str]:
        def defined(one: Statement, value: str, indent: int = 4) -> str:
            return self._noted(f"{' ' * indent}const double {one.name} = {value};", one)

        yield from ["#include <math.h>", "", *self._helpers(listing)]
        yield from ([""] if self._helpers(listing) else [])
        yield from ["void regional(const double *mean, double *out)", "{"]
        yield from (defined(one, self.number(one.value)) for one in listing.constants)
        for table in listing.tables:
            yield self._noted(f"    static const double {table.name}[] = {{", table)
            yield from [*self._rows(table.value, " " * 8), "    };"]
        yield from ["", *(defined(one, f"mean[{one.value}]") for one in listing.means)]
        for step in listing.outside:
            if not step.weights:
                yield defined(step, step.value)
                continue
            yield self._noted(f"    double {step.name} = 0.0;", step)
            yield f"    for (int at = 0; at < {_count(listing, step.rule)}; at++) {{"
            yield from (defined(one, one.value, 8) for one in step.inside)
            yield from [f"        {step.name} += {step.weights}*({step.value});", "    }"]
        yield from (f"    out[{at}] = {value};" for at, value in enumerate(listing.outputs))
        yield "}"


def _function(name: str, arguments: str, *body: str) -> str:
    lines = [f"double precision, intent(in) :: {arguments}", *body]
    inside = "".join(f"        {line}\n" for line in lines)
    return (
        f"    pure double precision function {name}({arguments})\n{inside}    end function {name}"
    )


class Fortran(Language):
    suffix = ".f90"
    remark = "! {}"
    power = "**"
    element = "{}(at)"
    renamed: ClassVar = {"sign": "signum"}
    helpers: ClassVar = {
        "0*": _function("times", "x, y", "times = 0d0", "if (abs(x) > 0d0) times = x*y"),
        "logistic": _function("logistic", "x", "logistic = 1d0/(1d0 + exp(-x))"),
        "sign": _function("signum", "x", "signum = merge(sign(1d0, x), 0d0, abs(x) > 0d0)"),
        "step": _function("step", "x", "step = merge(1d0, 0d0, x >= 0d0)"),
        "log2": _function("log2", "x", "log2 = log(x)/log(2d0)"),
        # Both keep their digits near 0.
        "expm1": _function("expm1", "x", "expm1 = tanh(x/2d0)*(exp(x) + 1d0)"),
        "log1p": _function(
            "log1p", "x", "log1p = log(1d0 + x)", "if (abs(x) < 1d0) log1p = 2d0*atanh(x/(2d0 + x))"
        ),
    }
    reserved = "atanh merge"

    def number(self, value: float) -> str:
        text = super().number(value)
        if "e" in text:
            return text.replace("e", "d")
        return f"{text}d0"

    def fold(self, name: str) -> str:
        return name.lower()

    def lines(self, listing: Listing) -> Iterator[str]:
        def continued(code: str, one: Statement | None = None) -> str:
            """Lines may have 132 characters, and an expression is seldom that long."""
            pieces = [code[at : at + 110] for at in range(0, len(code), 110)]
            code = "&\n&".join(pieces)
            return self._noted(code, one) if one else code

        yield from ["subroutine regional(mean, out)", "    implicit none"]
        yield "    double precision, intent(in) :: mean(*)"
        yield f"    double precision, intent(out) :: out({len(listing.outputs)})"
        for one in listing.constants:
            yield self._noted(
                f"    double precision, parameter :: {one.name} = {self.number(one.value)}", one
            )
        for table in listing.tables:
            yield self._noted(f"    double precision :: {table.name}({len(table.value)})", table)
        names = ", ".join(one.name for one in (*listing.means, *listing.steps))
        yield from (
            f"    double precision :: {row.rstrip(',')}" for row in textwrap.wrap(names, 70)
        )
        yield from (["    integer :: at"] if listing.tables else [])
        for table in listing.tables:
            for start in range(0, len(table.value), 120):  # A statement may have 255 lines.
                values = table.value[start : start + 120]
                yield f"    data {table.name}({start + 1}:{start + len(values)}) / &"
                yield " &\n".join(self._rows(values, " " * 8)) + " /"
        yield ""
        yield from (
            self._noted(f"    {one.name} = mean({one.value + 1})", one) for one in listing.means
        )
        for step in listing.outside:
            if not step.weights:
                yield continued(f"    {step.name} = {step.value}", step)
                continue
            yield self._noted(f"    {step.name} = 0d0", step)
            yield f"    do at = 1, {_count(listing, step.rule)}"
            yield from (continued(f"        {one.name} = {one.value}", one) for one in step.inside)
            yield continued(f"        {step.name} = {step.name} + {step.weights}*({step.value})")
            yield "    end do"
        yield from (continued(f"    out({at}) = {v}") for at, v in enumerate(listing.outputs, 1))
        yield from ["contains", *self._helpers(listing)] if self._helpers(listing) else ()
        yield "end subroutine regional"


class R(Language):
    suffix = ".r"
    power = "^"
    renamed: ClassVar = {"min": "pmin", "max": "pmax", "logistic": "plogis"}
    helpers: ClassVar = {
        "0*": "  times <- function(x, y) replace(x*y, x == 0, 0)",
        "step": "  step <- function(x) as.numeric(x >= 0)",
    }
    reserved = """break else for function if in next repeat while FALSE Inf NA NaN NULL TRUE"""

    def lines(self, listing: Listing) -> Iterator[str]:
        def defined(one: Statement, value: str) -> str:
            return self._noted(f"  {one.name} <- {value}", one)

        yield from ["regional <- function(mean) {", *self._helpers(listing)]
        yield from (defined(one, self.number(one.value)) for one in listing.constants)
        for table in listing.tables:
            yield from [defined(table, "c("), *self._rows(table.value, "    "), "  )"]
        yield from ["", *(defined(one, f"mean[[{one.value + 1}]]") for one in listing.means)]
        for one in listing.steps:
            yield defined(one, f"sum({one.weights}*({one.value}))" if one.weights else one.value)
        yield from [f"  c({', '.join(listing.outputs)})", "}"]


class Python(Language):
    suffix = ".py"
    power = "**"
    renamed: ClassVar = {"min": "minimum", "max": "maximum", "atan": "arctan"}
    helpers: ClassVar = {
        "0*": "    def times(x, y):\n        return xp.where(x == 0, 0.0, x*y)\n",
        "logistic": "    def logistic(x):\n        return xp.exp(-xp.logaddexp(0.0, -x))\n",
        "step": "    def step(x):\n        return xp.heaviside(x, 1.0)\n",
    }
    reserved = " ".join(["getattr", "np", "xp", *keyword.kwlist])

    def call(self, operation: str, arguments: Sequence[str]) -> str:
        return ("xp." if operation not in self.helpers else "") + super().call(operation, arguments)

    def lines(self, listing: Listing) -> Iterator[str]:
        def defined(one: Statement, value: str) -> str:
            return self._noted(f"    {one.name} = {value}", one)

        yield from ["import numpy as np", ""]
        for table in listing.tables:
            yield self._noted(f"{table.name} = np.array([", table)
            yield from [*self._rows(table.value, "    "), "])"]
        if listing.tables:
            yield ""
        yield ""
        yield "def regional(mean):"
        yield '    """The states run along the first axis, and any cells along the others."""'
        yield '    xp = getattr(mean[0], "__array_namespace__", lambda: np)()  # NumPy, or JAX'
        yield from ["    mean = 1.0*xp.asarray(mean)[..., None]", "", *self._helpers(listing)]
        yield from (defined(one, self.number(one.value)) for one in listing.constants)
        yield from ["", *(defined(one, f"mean[{one.value}]") for one in listing.means)]
        for one in listing.steps:
            average = f"xp.sum({one.weights}*({one.value}), -1, keepdims=True)"
            yield defined(one, average if one.weights else one.value)
        yield f"    out = xp.broadcast_arrays(mean[0], {', '.join(listing.outputs)})"
        yield "    return xp.stack(out[1:])[..., 0]"


LANGUAGES: dict[str, Language] = {"c": C(), "fortran": Fortran(), "r": R(), "python": Python()}
