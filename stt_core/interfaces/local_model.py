"""``LocalModel``: what happens in one patch."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterable, Mapping, Sequence
from functools import cached_property
from typing import Any, ClassVar, Self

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


@attrs.frozen(kw_only=True)
class LocalModel(ABC):
    """What happens in one patch. Each output of the model is a sum of named processes.

    For example, the output dR/dt may be the sum of growth and grazing. Most models need only
    ``FormulaModel`` or ``FunctionModel``; any other subclass supplies ``processes``. Any input may
    vary in space, even a parameter.

    Attributes:
        parameters: The parameters by name. Each is a number, a value with its standard error such
            as ``{"value": 2, "se": 0.1}``, or a ``Parameter``.
        variables: The inputs that vary in space, by name. Each is a ``Variable``, or just its role.
        time: With ``"discrete"``, each output is the next value of its state. With
            ``"continuous"``, it is the state's rate of change. With ``None``, there are no states.
        states: The input that each output advances, in the order of the outputs. By default, the
            states have the same names as the outputs.
        standing: Where the equations come from: ``"published"``, ``"inferred"``,
            ``"illustrative"`` or ``"simulated"``. If they are illustrative, every result says so.
        name: A name for the model, which results record.
        units: The units of the output.
        labels: The letter that a paper uses for a term, as in ``{"growth:Var(R)": "a"}``.
        citations: The model's sources, which every result lists.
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
        """The model in two stages, as the pair ``(derived, processes)``.

        ``derived`` computes any derived quantities, in order, and ``processes`` may use those as
        inputs. By default there are no derived quantities.
        """
        return (), self.processes

    @property
    def indexing(self) -> Any:
        """The record of how the model was written with indices such as ``N[i]``, or ``None``.

        ``FormulaModel`` makes this record, and a model that is built from one can pass it on.
        """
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
        for name in self.parameters:
            if name not in inputs:
                raise unknown_name("parameter", name, self.inputs)
        for name in self.variables:
            if name not in inputs:
                raise unknown_name("variable", name, self.inputs)
        for name, parameter in self.parameters.items():
            parameter.check(name)

    @cached_property
    def inputs(self) -> tuple[str, ...]:
        """The names of all the inputs, including parameters, in order of first appearance."""
        return tuple(dict.fromkeys([*inputs_of(self.processes), *self.states]))

    @cached_property
    def outputs(self) -> tuple[str, ...]:
        """The names of the outputs. A single output that was given no name is called ``value``."""
        return tuple(dict.fromkeys(process.output for process in self.processes))

    @property
    def values(self) -> dict[str, Any]:
        """The value of each parameter that has one, by name."""
        return {
            name: parameter.value
            for name, parameter in self.parameters.items()
            if parameter.value is not None
        }

    def role(self, name: str) -> Role | None:
        """Find an input's role, which decides the mechanism that its terms are assigned to.

        Args:
            name: One of the inputs.

        Returns:
            The role that ``variables`` declares. Failing that, ``"density"`` for a state,
            ``"environment"`` for a parameter, and ``None`` for any other input.
        """
        if name in self.variables and self.variables[name].role:
            return self.variables[name].role
        if name in self.states:
            return "density"
        if name in self.parameters:
            return "environment"
        return None

    def with_parameters(self, values: Mapping[str, Any]) -> Self:
        """Copy the model, with new values for some of its parameters.

        Args:
            values: The new values by name, in any form that ``parameters`` takes. A parameter keeps
                its units and bounds, but loses its old standing and standard error. A ``Parameter``
                replaces the old one entirely.

        Returns:
            The new model. This one is unchanged.
        """
        return attrs.evolve(self, parameters=self._updated_parameters(values))

    def _updated_parameters(self, values: Mapping[str, Any]) -> dict[str, Parameter]:
        """Return all the parameters, with these values put in."""
        parameters = dict(self.parameters)
        for name, new in as_parameters(values).items():
            if name in parameters and not isinstance(values[name], Parameter):
                old = parameters[name]
                parameters[name] = attrs.evolve(old, value=new.value, se=new.se, standing=None)
            else:
                parameters[name] = new
        return parameters

    def evaluate(self, values: Values) -> dict[str, Array]:
        """Compute each output, by adding up its processes.

        Args:
            values: Numbers or arrays that broadcast together, by input name. A parameter that is
                left out takes its value from the model.

        Returns:
            The value of each output, by name.

        Raises:
            InputError: If an input has no value.
        """
        values = {**self.values, **values}
        totals: dict[str, Array] = {}
        for process in self.processes:
            try:
                process_value = process(values)
            except KeyError:
                self.require(values)  # Gives a clearer error, if a missing input is the cause.
                raise
            if process.output in totals:
                totals[process.output] = totals[process.output] + process_value
            else:
                totals[process.output] = process_value
        return totals

    def require(self, supplied: Mapping[str, Any] | Sequence[str]) -> None:
        """Raise InputError unless every input that a process uses is supplied.

        Args:
            supplied: The names of the inputs that are available, or their values by name.
        """
        supplied_names = set(supplied)
        missing = [name for name in inputs_of(self.processes) if name not in supplied_names]
        if missing:
            as_parameter = format_setting("parameters", {missing[0]: ...})
            as_column = format_setting("columns", {missing[0]: ...})
            raise InputError(
                f"The model needs {', '.join(missing)}. Give each a value ({as_parameter}), "
                f"a column ({as_column}) or a mean and variance."
            )


@attrs.frozen
class Process(ABC):
    """One additive part of one of a model's outputs, such as grazing in dR/dt.

    A subclass writes ``__call__``, and all the other members are optional.

    Attributes:
        name: The process's name, which begins the names of its terms, as in ``grazing:Var(R)``.
        output: The name of the output that it adds to. Use ``"value"`` if there is only one.
        inputs: The names of the variables and parameters that it uses.
    """

    name: str
    output: str
    inputs: tuple[str, ...]

    @abstractmethod
    def __call__(self, values: Values) -> Array:
        """Evaluate the process, element by element.

        Args:
            values: Numbers or arrays that broadcast together, by name. They include all of
                ``inputs``, and may include others.

        Returns:
            The process's value at each element, with NaN or infinity where it is undefined.
        """

    def derivative(self, values: Values, *names: str) -> Array:
        """Differentiate the process. This is done numerically, unless a subclass replaces it.

        Args:
            values: The values of the inputs at which to take the derivative, by name.
            *names: One input for a first derivative, or two for a second derivative. The two may
                be the same.

        Returns:
            The partial derivative at each element.
        """
        input_values = {name: values[name] for name in self.inputs}
        return numerical_derivative(self, input_values, names)

    @property
    def text(self) -> str | None:
        """The process as a formula, or ``None`` if it has no formula."""
        return None

    @property
    def kinked(self) -> frozenset[str] | None:
        """The inputs that pass through a kink or a step, or ``None`` if that is not known."""
        return None


def inputs_of(processes: Iterable[Process]) -> tuple[str, ...]:
    """Return the inputs that some processes use, each once, in order of first appearance."""
    names: list[str] = []
    for process in processes:
        names.extend(process.inputs)
    return tuple(dict.fromkeys(names))
