"""Local models written as formula text."""

from __future__ import annotations

import re
from collections.abc import Collection, Iterator, Mapping, Sequence
from functools import cached_property
from typing import Any, NamedTuple, Self

import attrs

from stt_core.errors import InputError
from stt_core.interfaces.local_model import LocalModel, Process, inputs_of
from stt_core.models.expression import Expression
from stt_core.models.indexing import Indexing
from stt_core.models.indices import Index
from stt_core.models.parser import MAX_COMPOSED_LENGTH, NAME, parse_formula, with_definitions
from stt_core.models.process_layout import each_process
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

# The most characters in all of a model's formulas, once each defines its derived quantities.
_MAX_MODEL_LENGTH = 20 * MAX_COMPOSED_LENGTH


@attrs.frozen
class FormulaProcess(Process):
    """A process that is a formula, and so has exact derivatives.

    Attributes:
        formula: The text of the formula.
        expression: The parsed formula.
    """

    formula: str
    expression: Expression = attrs.field(repr=False)

    def __call__(self, values: Values) -> Array:
        return self.expression(values)

    def derivative(self, values: Values, *names: str) -> Array:
        derivative = self.expression.derivative(*names)
        return derivative(values)

    @property
    def text(self) -> str:
        return self.formula

    @property
    def kinked(self) -> frozenset[str]:
        return self.expression.kinked


def _by_element(values: Mapping[str, Any], model: Any) -> Mapping[str, Any]:
    """Turn keys such as ``a`` or ``a[i,i]`` into the names of an indexed model's elements."""
    derived, processes = model.stages
    if not model.indexing or not values:
        return values
    used_names = inputs_of([*derived, *processes])
    return dict(model.indexing.by_element(require_mapping(values), used_names))


def _convert_parameters(parameters: Mapping[str, Any], model: Any) -> dict[str, Parameter]:
    if model.index and not model._parameter_keys:  # A copy has the keys of its original.
        object.__setattr__(model, "_parameter_keys", tuple(require_mapping(parameters)))
    return as_parameters(_by_element(parameters, model))


def _convert_variables(variables: Mapping[str, Any], model: Any) -> dict[str, Variable]:
    return as_variables(_by_element(variables, model))


@attrs.frozen
class FormulaModel(LocalModel):
    """A local model from formula text. ``LocalModel`` describes the other arguments.

    Attributes:
        formulas: One formula (the process ``total``), ``{process: formula}``, or, for several
            outputs, ``{output: {process: formula}}``.
        derived: Named formulas, such as ``{"C": "(K + R)/R"}``. The processes may use them, and
            each may use those before it.
        index: The labels of each index letter, or another letter that has them, as in
            ``{"i": ["A", "B"], "j": "i"}``. Then ``N[i]`` stands for ``N[A]`` and ``N[B]``, and
            ``sum(j, ...)`` adds over the labels. A single unnamed output whose formula has a letter
            becomes one output for each label. An indexed parameter or variable takes one value for
            all the labels, a list in the labels' order, or values by label.
        brackets: If false, those names are ``NA`` and ``NB`` in place of ``N[A]`` and ``N[B]``.

    Examples:
        >>> import stt_core as stt
        >>> model = stt.FormulaModel(
        ...     {"growth": "r*N*(1 - N/K)", "harvest": "-h*N"},
        ...     parameters={"r": 1, "K": 100, "h": 0.25},
        ...     time="continuous",
        ...     states="N",
        ... )
        >>> float(model.evaluate({"N": 50})["value"])
        12.5
        >>> competition = stt.FormulaModel(
        ...     {"N[i]": {"total": "lam[i]*N[i]/(1 + sum(j, N[j]))"}},
        ...     index={"i": ["A", "B"], "j": "i"},
        ...     parameters={"lam": [4, 3]},
        ...     time="discrete",
        ... )
        >>> competition.states
        ('N[A]', 'N[B]')
        >>> competition.processes[0].text
        'lam[A]*N[A]/(1 + (N[A] + N[B]))'
    """

    formulas: str | Mapping[str, str] | Mapping[str, Mapping[str, str]]
    derived: Mapping[str, str] = attrs.field(factory=dict, kw_only=True)
    index: Mapping[str, Any] = attrs.field(factory=dict, kw_only=True)
    brackets: bool = attrs.field(default=True, kw_only=True)
    _for_each: Sequence[str] = attrs.field(default=(), kw_only=True, repr=False, alias="_for_each")
    # The parameters' keys as they were written, such as a[i,i], before they became elements.
    _parameter_keys: tuple[str, ...] = attrs.field(
        default=(), kw_only=True, repr=False, eq=False, alias="_parameter_keys"
    )
    # These two are declared again, and last, because converting them needs the fields above.
    parameters: dict[str, Any] = attrs.field(
        factory=dict,
        kw_only=True,
        converter=attrs.Converter(_convert_parameters, takes_self=True),  # type: ignore[misc]
    )
    variables: dict[str, Any] = attrs.field(
        factory=dict,
        kw_only=True,
        converter=attrs.Converter(_convert_variables, takes_self=True),  # type: ignore[misc]
    )

    def __attrs_post_init__(self) -> None:
        if self.index:
            object.__setattr__(self, "states", self._expanded_states())
            object.__setattr__(self, "labels", self._expanded_labels())
        super().__attrs_post_init__()
        clashes = self._derived_formulas.keys() & set(self.states)
        if clashes:
            raise InputError(f"{min(clashes)} is both a state and a derived quantity. Rename one.")

    @cached_property
    def processes(self) -> tuple[Process, ...]:
        self._check_derived()
        derived, processes = self.stages
        texts = []
        for process in processes:
            definitions = _definitions_needed_by(process, derived)
            texts.append(with_definitions(str(process.text), definitions))
        if self.derived and sum(len(text) for text in texts) > _MAX_MODEL_LENGTH:
            raise InputError(
                "With the derived quantities put in, the model is too large. Use fewer labels."
            )
        return tuple(
            _parse_process(process.output, process.name, text)
            for process, text in zip(processes, texts, strict=True)
        )

    @cached_property
    def stages(self) -> tuple[tuple[Process, ...], tuple[Process, ...]]:
        processes = tuple(
            _parse_process(name.output, name.process, text)
            for name, text in self._process_formulas().items()
        )
        return self._derived_used_by(processes), processes

    @cached_property
    def indexing(self) -> Indexing | None:
        if not self.index:
            return None
        index = Index.of(self.index, self.brackets)
        written = []
        for output, process, formula in each_process(self.formulas):
            written.append((output, process, _require_text(process, formula)))
        for name, formula in self.derived.items():
            written.append((name, "derived", formula))
        index.require_small((left_side, formula) for left_side, _, formula in written)

        texts = []
        for left_side, process, formula in written:
            texts += [left_side, process, formula]
        subscripts = index.subscripts(texts)
        elements = index.elements(texts)
        return Indexing(index, subscripts, written, self._for_each, elements, self._parameter_keys)

    def with_parameters(self, values: Mapping[str, Any]) -> Self:
        if not self.indexing:
            return super().with_parameters(values)
        by_element = self.indexing.by_element(values, self.inputs)
        parameters = self._updated_parameters(by_element)
        keys = tuple(dict.fromkeys([*self._parameter_keys, *values]))
        return attrs.evolve(self, parameters=parameters, _parameter_keys=keys)

    # Derived quantities.

    @cached_property
    def _derived_formulas(self) -> dict[str, str]:
        """The expanded formula of each derived quantity, under its ordinary name."""
        claims = []
        for written_name, text in self.derived.items():
            for name, binding in self._expand_name(written_name, {}):
                formula = self._expand_formula(text, binding)
                claims.append(Claim(name, formula, written_name, breadth=len(binding)))
        return most_specific(claims)

    def _check_derived(self) -> None:
        """Raise InputError unless each derived quantity has a plain name, and uses no later one."""
        not_yet_defined = set(self._derived_formulas)
        for name, text in self._derived_formulas.items():
            has_plain_name = re.fullmatch(rf"_*{NAME}", name) and name != "pi"
            if not has_plain_name or not_yet_defined.intersection(parse_formula(text).names):
                raise InputError(
                    f"The derived {name} needs a plain name, and may use only those above."
                )
            not_yet_defined.remove(name)

    def _derived_used_by(self, processes: Sequence[Process]) -> tuple[Process, ...]:
        """Return the derived quantities that some processes need, directly or not, in order."""
        used_names = set(inputs_of(processes))
        quantities = []
        # A quantity uses only those before it, so one pass backwards finds them all.
        for name, text in reversed(self._derived_formulas.items()):
            if name in used_names:
                quantity = _parse_process(name, name, text)
                quantities.append(quantity)
                used_names.update(quantity.inputs)
        return tuple(reversed(quantities))

    # Expanding indices. Without an index, names and formulas stay as they were written.

    def _process_formulas(self) -> dict[_ProcessName, str]:
        """Return the expanded formula of each process of each output."""
        claims = []
        for written_output, written_process, text in each_process(self.formulas):
            key = str(_ProcessName(written_output, written_process))
            for output, output_binding in self._expand_output(written_output):
                for process, binding in self._expand_name(written_process, output_binding):
                    formula = self._expand_formula(_require_text(process, text), binding)
                    name = _ProcessName(output, process)
                    claims.append(Claim(name, formula, key, breadth=len(binding)))
        return most_specific(claims)

    def _expanded_states(self) -> tuple[str, ...]:
        states = []
        for written_state in self.states:
            for state, _ in self._expand_name(written_state, {}):
                states.append(state)
        return tuple(states)

    def _expanded_labels(self) -> dict[str, str]:
        labels = {}
        for written_term, label in self.labels.items():
            for term, _ in self._expand_name(written_term, {}):
                labels[term] = label
        return labels

    def _expand_name(self, name: str, binding: Binding) -> Iterator[tuple[str, Binding]]:
        """Yield each ordinary name that a name stands for, with the labels that give it.

        Letters that are in ``binding`` keep their labels, and the others take each label in turn.
        """
        if self.indexing is None:
            yield name, binding
            return
        index = self.indexing.index
        unbound_letters = [letter for letter in index.free(name) if letter not in binding]
        for further_binding in index.bindings(unbound_letters):
            full_binding = {**binding, **further_binding}
            yield index.expand(name, full_binding), full_binding

    def _expand_output(self, output: str) -> Iterator[tuple[str, Binding]]:
        """Do as ``_expand_name`` does, but name an unnamed output after its formulas' labels."""
        if output == "value" and self.indexing and self.indexing.free_letters:
            for binding in self.indexing.index.bindings(self.indexing.free_letters):
                yield ",".join(binding.values()), binding
        else:
            yield from self._expand_name(output, {})

    def _expand_formula(self, text: str, binding: Binding) -> str:
        if self.indexing is None:
            return text
        return self.indexing.index.expand(text, binding)


class _ProcessName(NamedTuple):
    """A process's name with its output's. As text, it is what messages call the process."""

    output: str
    process: str

    def __str__(self) -> str:
        if self.output == "value":
            return self.process
        return f"{self.output}.{self.process}"


def _require_text(process: str, formula: Any) -> str:
    """Return a process's formula, or raise InputError if it is not text."""
    if not isinstance(formula, str):
        raise InputError(
            f"Process {process} must be formula text, not {formula!r}. "
            "For Python functions, use FunctionModel."
        )
    return formula


def _parse_process(output: str, name: str, text: str) -> Process:
    expression = parse_formula(text)
    return FormulaProcess(name, output, expression.names, text, expression)


def _definitions_needed_by(process: Process, derived: Sequence[Process]) -> dict[str, str]:
    """Return the formulas of the derived quantities that a process depends on, in their order."""
    needed_names = set(process.inputs)
    needed_quantities = []
    for quantity in reversed(derived):
        if quantity.name in needed_names:
            needed_quantities.append(quantity)
            needed_names.update(quantity.inputs)
    return {quantity.name: str(quantity.text) for quantity in reversed(needed_quantities)}


def expression_of(process: Process) -> Expression | None:
    """Return a process's parsed formula, or ``None`` if it is not a ``FormulaProcess``."""
    if isinstance(process, FormulaProcess):
        return process.expression
    return None


def with_zero_inputs(process: Process, names: Collection[str]) -> Process:
    """Make a quicker form of a process, for use when some of its inputs are 0.

    Args:
        process: Any process.
        names: The inputs that are 0.

    Returns:
        The process without the terms that then vanish, though its ``text`` is unchanged. If it has
        no formula, or uses none of those inputs, it is returned as it is.
    """
    if process.text is None or set(names).isdisjoint(process.inputs):
        return process
    expression = parse_formula(process.text).without(names)
    return FormulaProcess(process.name, process.output, expression.names, process.text, expression)
