"""Local models written as formula text."""

from __future__ import annotations

import re
from collections.abc import Collection, Iterator, Mapping, Sequence
from functools import cached_property
from typing import Any, NamedTuple, Self

import attrs

from stt_core.errors import InputError
from stt_core.interfaces.local_model import LocalModel, Process
from stt_core.models.expression import Expression
from stt_core.models.indexing import Indexing
from stt_core.models.indices import Index
from stt_core.models.layout import each_process
from stt_core.models.parser import MAX_COMPOSED_LENGTH, NAME, parse_formula, with_definitions
from stt_core.names import Binding, Claim, most_specific
from stt_core.quantities import (
    Array,
    Parameter,
    Values,
    Variable,
    as_parameters,
    as_variables,
    require_mapping,
)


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


def _by_element(given: Mapping[str, Any], model: Any) -> Mapping[str, Any]:
    used = (name for stage in model.stages for process in stage for name in process.inputs)
    if model.indexing and given:
        return dict(model.indexing.by_element(require_mapping(given), used))
    return given


def _parameters(given: Mapping[str, Any], model: Any) -> dict[str, Parameter]:
    return as_parameters(_by_element(given, model))


def _variables(given: Mapping[str, Any], model: Any) -> dict[str, Variable]:
    return as_variables(_by_element(given, model))


@attrs.frozen
class FormulaModel(LocalModel):
    """A local model from formula text.

    ``formulas`` is one formula (the process ``total``), ``{process: formula}``, or, for several
    outputs, ``{output: {process: formula}}``. ``LocalModel`` describes the other arguments.

    Attributes:
        derived: Named formulas that later ones may use, such as ``{"C": "(K + R)/R"}``.
        index: Each letter's labels, or another letter, as ``{"i": ["A", "B"], "j": "i"}``. Then
            ``N[i]`` stands for ``N[A]`` and ``N[B]``, and ``sum(j, ...)`` adds over them. A lone
            output that has a letter becomes one for each label. An indexed parameter or variable
            takes one value for all, a list in the labels' order, or values by label.
        brackets: If false, those names are ``NA`` and ``NB``.
    """

    formulas: str | Mapping[str, str] | Mapping[str, Mapping[str, str]]
    derived: Mapping[str, str] = attrs.field(factory=dict, kw_only=True)
    index: Mapping[str, Any] = attrs.field(factory=dict, kw_only=True)
    brackets: bool = attrs.field(default=True, kw_only=True)
    _for_each: Sequence[str] = attrs.field(default=(), kw_only=True, repr=False, alias="_for_each")
    parameters: dict[str, Any] = attrs.field(
        factory=dict,
        kw_only=True,
        converter=attrs.Converter(_parameters, takes_self=True),  # type: ignore[misc]
    )
    variables: dict[str, Any] = attrs.field(
        factory=dict,
        kw_only=True,
        converter=attrs.Converter(_variables, takes_self=True),  # type: ignore[misc]
    )

    def __attrs_post_init__(self) -> None:
        if self.index:
            each = (own for state in self.states for own, _ in self._each(state, {}))
            object.__setattr__(self, "states", tuple(each))
            labels = {
                own: text for term, text in self.labels.items() for own, _ in self._each(term, {})
            }
            object.__setattr__(self, "labels", labels)
        super().__attrs_post_init__()
        clashes = self._derived.keys() & set(self.states)
        if clashes:
            raise InputError(f"{min(clashes)} is both a state and a derived quantity. Rename one.")

    @cached_property
    def indexing(self) -> Indexing | None:
        if not self.index:
            return None
        index = Index.of(self.index, self.brackets)
        written = [
            (output, name, _text(name, f)) for output, name, f in each_process(self.formulas)
        ]
        written += [(name, "derived", text) for name, text in self.derived.items()]
        index.require_small((left, text) for left, _, text in written)
        texts = [part for row in written for part in row]
        subscripts = index.subscripts(texts)
        return Indexing(index, subscripts, written, self._for_each, index.elements(texts))

    def _each(self, name: str, binding: Binding) -> Iterator[tuple[str, Binding]]:
        """Expand a left-hand side, over any of its letters that have no label yet."""
        if self.indexing is None:
            yield name, binding
            return
        index = self.indexing.index
        for more in index.bindings(
            [letter for letter in index.free(name) if letter not in binding]
        ):
            yield index.expand(name, own := {**binding, **more}), own

    def _expanded(self, text: str, binding: Binding) -> str:
        if self.indexing:
            return self.indexing.index.expand(text, binding)
        return text

    def _outputs(self, output: str) -> Iterator[tuple[str, Binding]]:
        if output == "value" and self.indexing:
            letters = self.indexing.free_letters
            if letters:
                return ((",".join(b.values()), b) for b in self.indexing.index.bindings(letters))
        return self._each(output, {})

    @cached_property
    def _derived(self) -> dict[str, str]:
        claims = [
            Claim(name, self._expanded(text, binding), left, len(binding))
            for left, text in self.derived.items()
            for name, binding in self._each(left, {})
        ]
        return most_specific(claims)

    @cached_property
    def processes(self) -> tuple[Process, ...]:
        self._check_derived()
        outer = self.stages[1]
        texts = [with_definitions(str(p.text), self._definitions_for(p)) for p in outer]
        if self.derived and sum(map(len, texts)) > 20 * MAX_COMPOSED_LENGTH:
            raise InputError(
                "With the derived quantities put in, the model is too large. Use fewer labels."
            )
        return tuple(
            _process(process.output, process.name, text)
            for process, text in zip(outer, texts, strict=True)
        )

    def _check_derived(self) -> None:
        undefined = set(self._derived)
        for name, text in self._derived.items():
            is_plain = re.fullmatch(rf"_*{NAME}", name) and name != "pi"
            if not is_plain or undefined.intersection(parse_formula(text).names):
                raise InputError(
                    f"The derived {name} needs a plain name, and may use only those above."
                )
            undefined.remove(name)

    def _definitions_for(self, process: Process) -> dict[str, str]:
        """Give the formulas of the derived quantities that a process rests on, in their order."""
        needed = set(process.inputs)
        definitions = {}
        for quantity in reversed(self.stages[0]):
            if quantity.name in needed:
                definitions[quantity.name] = str(quantity.text)
                needed.update(quantity.inputs)
        return dict(reversed(definitions.items()))

    @cached_property
    def stages(self) -> tuple[tuple[Process, ...], tuple[Process, ...]]:
        claims = [
            Claim(
                _ProcessName(output, name),
                self._expanded(_text(name, text), binding),
                str(_ProcessName(left, process)),
                len(binding),
            )
            for left, process, text in each_process(self.formulas)
            for output, outer in self._outputs(left)
            for name, binding in self._each(process, outer)
        ]
        processes = [_process(*key, text) for key, text in most_specific(claims).items()]
        used = {name for process in processes for name in process.inputs}
        derived = []
        for name, text in reversed(self._derived.items()):
            if name in used:
                derived.append(_process(name, name, text))
                used |= set(derived[-1].inputs)
        return tuple(derived[::-1]), tuple(processes)

    def with_parameters(self, values: Mapping[str, Any]) -> Self:
        if self.indexing:
            values = self.indexing.by_element(values, self.inputs)
        return super().with_parameters(values)


class _ProcessName(NamedTuple):
    output: str
    process: str

    def __str__(self) -> str:
        if self.output == "value":
            return self.process
        return f"{self.output}.{self.process}"


def _text(name: str, given: Any) -> str:
    if not isinstance(given, str):
        raise InputError(
            f"Process {name} must be formula text, not {given!r}. "
            "For Python functions, use FunctionModel."
        )
    return given


def expression_of(process: Process) -> Expression | None:
    """Give a process's parsed formula, if it has one."""
    if isinstance(process, FormulaProcess):
        return process.expression
    return None


def with_zero_inputs(process: Process, names: Collection[str]) -> Process:
    """Give a quicker form of a process, for when these inputs are 0, if it is a formula."""
    if process.text is None or set(names).isdisjoint(process.inputs):
        return process
    expression = parse_formula(process.text).without(names)
    return FormulaProcess(process.name, process.output, expression.names, process.text, expression)


def _process(output: str, name: str, text: str) -> Process:
    expression = parse_formula(text)
    return FormulaProcess(name, output, expression.names, text, expression)
