"""Local models written as formula text."""

import re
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

    ``derived`` names formulas that later ones may use, such as ``{"C": "(K + R)/R"}``.
    """

    formulas: str | Mapping[str, str] | Mapping[str, Mapping[str, str]]
    derived: Mapping[str, str] = attrs.field(factory=dict, kw_only=True)

    @cached_property
    def processes(self) -> tuple[Process, ...]:
        written: dict[str, str] = {}
        for name, text in self.derived.items():
            if not name.isidentifier() or set(parse(text).names) & (self.derived.keys() - written):
                raise InputError(
                    f"The derived {name} needs a plain name, and may use only those above."
                )
            written[name] = _written_out(text, written)
        return tuple(
            _process(process.output, process.name, _written_out(str(process.text), written))
            for process in self.stages[1]
        )

    @cached_property
    def stages(self) -> tuple[tuple[Process, ...], tuple[Process, ...]]:
        processes = [_process(*parts) for parts in each_process(self.formulas)]
        used, derived = {name for process in processes for name in process.inputs}, []
        for name, text in reversed(list(self.derived.items())):
            if name in used:
                derived.append(_process(name, name, text))
                used |= set(derived[-1].inputs)
        return tuple(derived[::-1]), tuple(processes)


def _process(output: str, name: str, text: str) -> Process:
    if not isinstance(text, str):
        raise InputError(
            f"Process {name} must be formula text, not {text!r}. "
            "For Python functions, use FunctionModel."
        )
    expression = parse(text)
    return FormulaProcess(name, output, expression.names, text, expression)


def _written_out(text: str, derived: Mapping[str, str]) -> str:
    def replace(name: re.Match[str]) -> str:
        return f"({derived[name[0]]})" if name[0] in derived else name[0]

    return re.sub(r"(?<![\w.])[^\W\d_]\w*(?!\w|\s*\()", replace, text)
