"""``LocalModel``: what happens in one patch."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any, ClassVar, Self

import attrs

from stt_core.errors import InputError, unknown_name
from stt_core.numerics.differences import numerical_derivative
from stt_core.quantities import (
    Array,
    Parameter,
    Role,
    Standing,
    Time,
    Values,
    Variable,
    as_parameters,
    as_texts,
    as_variables,
    one_of,
)
from stt_core.routes import format_setting

if TYPE_CHECKING:
    pass


@attrs.frozen(kw_only=True)
class LocalModel(ABC):
    """What happens in one patch: outputs that are sums of named processes.

    A subclass supplies ``processes``. Any input may vary in space, a parameter included.

    Attributes:
        parameters: By name: numbers, ``{"value": 2, "se": 0.1}``, or ``Parameter`` objects.
        variables: ``Variable`` objects, or just roles, by name.
        time: With ``"discrete"`` an output is its state's next value, and with ``"continuous"``
            its rate of change.
        states: The input that each output advances, in the order of the outputs. It defaults to
            the outputs' own names.
        standing: That of the equations. If ``"illustrative"``, every result says so.
        units: The units of the output.
        labels: A paper's letter for a term, as in ``{"growth:Var(R)": "a"}``.
    """

    parameters: dict[str, Parameter] = attrs.field(factory=dict, converter=as_parameters)
    variables: dict[str, Variable] = attrs.field(factory=dict, converter=as_variables)
    time: Time | None = attrs.field(default=None, validator=one_of("kind of time", Time))
    states: tuple[str, ...] = attrs.field(default=(), converter=as_texts)
    standing: Standing | None = attrs.field(default=None, validator=one_of("standing", Standing))
    name: str = ""
    units: str = ""
    labels: Mapping[str, str] = attrs.field(factory=dict)
    citations: tuple[str, ...] = attrs.field(default=(), converter=as_texts)

    allows_negative_output: ClassVar[bool] = False
    """Whether a simulated patch's output may be negative, so long as dispersal makes up for it."""

    @property
    @abstractmethod
    def processes(self) -> tuple[Process, ...]:
        """Every process of every output."""

    # All that follows is optional, or is supplied here.

    @property
    def stages(self) -> tuple[tuple[Process, ...], tuple[Process, ...]]:
        """Any derived quantities in order, and the processes written in terms of those."""
        return (), self.processes

    @property
    def indexing(self) -> Any:
        """How it was written with indices, if it was. ``FormulaModel`` has one to pass on."""
        return None

    def __attrs_post_init__(self) -> None:
        if not self.processes:
            raise InputError("A model needs at least one process.")
        if self.time and not self.states:
            if self.outputs == ("value",):
                raise InputError(f"A {self.time}-time model must name its state, as states='N'.")
            object.__setattr__(self, "states", self.outputs)
        if self.states and (not self.time or len(self.states) != len(self.outputs)):
            raise InputError(
                "States need time='discrete' or time='continuous', and one output each. This "
                f"model has {len(self.states)} state(s) and {len(self.outputs)} output(s)."
            )
        inputs = set(self.inputs)
        for what, names in (("parameter", self.parameters), ("variable", self.variables)):
            for name in names:
                if name not in inputs:
                    raise unknown_name(what, name, self.inputs)
        for name, parameter in self.parameters.items():
            parameter.check(name)

    @cached_property
    def inputs(self) -> tuple[str, ...]:
        """All input names, parameters included, in order of first appearance."""
        used = [name for process in self.processes for name in process.inputs]
        return tuple(dict.fromkeys([*used, *self.states]))

    @cached_property
    def outputs(self) -> tuple[str, ...]:
        """The outputs' names. A lone output is called ``value``."""
        return tuple(dict.fromkeys(process.output for process in self.processes))

    @property
    def values(self) -> dict[str, Any]:
        """The parameters that have a value."""
        return {name: p.value for name, p in self.parameters.items() if p.value is not None}

    def role(self, name: str) -> Role | None:
        """Give an input's role. By default a state is a density, a parameter an environment."""
        if name in self.variables and self.variables[name].role:
            return self.variables[name].role
        if name in self.states:
            return "density"
        if name in self.parameters:
            return "environment"
        return None

    def with_parameters(self, values: Mapping[str, Any]) -> Self:
        """Copy the model with new values. Units and bounds stay; the old standing does not."""
        parameters = dict(self.parameters)
        for name, new in as_parameters(values).items():
            if name in parameters and not isinstance(values[name], Parameter):
                new = attrs.evolve(parameters[name], value=new.value, se=new.se, standing=None)
            parameters[name] = new
        return attrs.evolve(self, parameters=parameters)

    def evaluate(self, values: Values) -> dict[str, Array]:
        """Compute each output. ``values`` adds to the parameters' own, and overrides them."""
        values = {**self.values, **values}
        totals: dict[str, Array] = {}
        for process in self.processes:
            try:
                part = process(values)
            except KeyError:
                self.require(values)
                raise
            output = process.output
            totals[output] = totals[output] + part if output in totals else part
        return totals

    def require(self, supplied: Mapping[str, Any] | Sequence[str]) -> None:
        """Refuse to go on if a process uses an input that is not among ``supplied``."""
        used = dict.fromkeys(name for process in self.processes for name in process.inputs)
        known = set(supplied)
        missing = [name for name in used if name not in known]
        if missing:
            raise InputError(
                f"The model needs {', '.join(missing)}. Give each a value "
                f"({format_setting('parameters', {missing[0]: ...})}), a column "
                f"({format_setting('columns', {missing[0]: ...})}) or a mean and variance."
            )


@attrs.frozen
class Process(ABC):
    """One additive part of one of a model's outputs, such as grazing in dR/dt."""

    name: str
    output: str
    inputs: tuple[str, ...]

    @abstractmethod
    def __call__(self, values: Values) -> Array:
        """Evaluate element by element. Where the process is undefined, give NaN or infinity."""

    def derivative(self, values: Values, *names: str) -> Array:
        """Differentiate with respect to one or two inputs, numerically unless overridden."""
        return numerical_derivative(self, {name: values[name] for name in self.inputs}, names)

    @property
    def text(self) -> str | None:
        """The process as a formula, if it has one."""
        return None

    @property
    def kinked(self) -> frozenset[str] | None:
        """The inputs that pass through a kink or step; ``None`` if that is not known."""
        return None
