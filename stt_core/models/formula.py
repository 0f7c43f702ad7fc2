"""Local models written as formula text."""

from collections.abc import Mapping
from functools import cached_property

import attrs

from stt_core.errors import InputError
from stt_core.interfaces import LocalModel, Process
from stt_core.models.expression import Expression
from stt_core.models.layout import each_process
from stt_core.models.parser import parse
from stt_core.quantities import Array, Values


@attrs.frozen
class FormulaProcess(Process):
    """A process with exact derivatives."""

    formula: str
    expression: Expression = attrs.field(repr=False)

    def __call__(self, values: Values) -> Array:
        return self.expression(values)

    def derivative(self, values: Values, *names: str) -> Array:
        return self.expression.derivative(*names)(values)

    @property
    def text(self) -> str:
        return self.formula

    @property
    def kinked(self) -> frozenset[str]:
        return self.expression.kinked


@attrs.frozen
class FormulaModel(LocalModel):
    """A local model from formula text.

    ``formulas`` is one formula (the process ``total``), ``{process: formula}``, or, for several
    outputs, ``{output: {process: formula}}``. ``LocalModel`` describes the other arguments.
    """

    formulas: str | Mapping[str, str] | Mapping[str, Mapping[str, str]]

    @cached_property
    def processes(self) -> tuple[Process, ...]:
        processes = []
        for output, name, text in each_process(self.formulas):
            if not isinstance(text, str):
                raise InputError(
                    f"Process {name} must be formula text, not {text!r}. "
                    "For Python functions, use FunctionModel."
                )
            expression = parse(text)
            processes.append(FormulaProcess(name, output, expression.names, text, expression))
        return tuple(processes)
