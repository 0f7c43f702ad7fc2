"""Local models written as plain NumPy functions."""

import inspect
from collections.abc import Callable, Mapping
from functools import cached_property
from typing import Any

import attrs
import numpy as np

from stt_core.errors import InputError, require_known, unknown_name
from stt_core.interfaces.local_model import LocalModel, Process
from stt_core.models.process_layout import each_process
from stt_core.quantities import Array, Parameter, Values

Function = Callable[..., Any]


@attrs.frozen
class FunctionProcess(Process):
    """A process that is a Python function. Its derivatives are numerical, unless they are declared.

    Attributes:
        function: Takes each input as a keyword argument.
        declared: Functions for any exact derivatives, under the sorted names of the inputs that
            each is taken with respect to.
    """

    function: Function
    declared: Mapping[tuple[str, ...], Function]

    def __call__(self, values: Values) -> Array:
        return self._call(self.function, values)

    def derivative(self, values: Values, *names: str) -> Array:
        exact_derivative = self.declared.get(tuple(sorted(names)))
        if exact_derivative:
            return self._call(exact_derivative, values)
        return super().derivative(values, *names)

    def _call(self, function: Function, values: Values) -> Array:
        arguments = {}
        for name in self.inputs:
            array = np.asarray(values[name], dtype=float).view()
            array.flags.writeable = False  # Or else N *= 2 would change the data for later terms.
            arguments[name] = array
        try:
            with np.errstate(all="ignore"):
                return np.asarray(function(**arguments), dtype=float)
        except (TypeError, ValueError, ArithmeticError) as error:
            raise InputError(
                f"Process {self.name} failed on arrays ({error}). It must work element by "
                "element and leave its input alone: use np.exp, np.where and N = N*2 in place of "
                "math.exp, if and N *= 2."
            ) from error


@attrs.frozen
class FunctionModel(LocalModel):
    """A local model from Python functions whose arguments are named after the inputs.

    Each function must work on NumPy arrays, element by element, and must not change them. The
    default of an argument is that parameter's value, unless ``parameters`` gives another.
    ``LocalModel`` describes the other arguments.

    Attributes:
        functions: One function (the process ``total``), ``{process: function}``, or, for several
            outputs, ``{output: {process: function}}``.
        derivatives: Exact derivatives, to use in place of numerical ones. For example,
            ``{("growth", "R", "R"): function}`` gives the second derivative of growth with respect
            to R. The function takes the same arguments as its process. Where outputs share a
            process name, write the name as ``"OUTPUT.PROCESS"``.

    Examples:
        >>> import numpy as np
        >>> import stt_core as stt
        >>> def ricker(N, r=1.0, K=100.0):
        ...     return N * np.exp(r * (1 - N / K))
        >>> model = stt.FunctionModel(ricker, time="discrete", states="N")
        >>> model.values
        {'r': 1.0, 'K': 100.0}
        >>> round(float(model.evaluate({"N": 50})["value"]), 1)
        82.4
    """

    functions: Function | Mapping[str, Function] | Mapping[str, Mapping[str, Function]]
    derivatives: Mapping[tuple[str, ...], Function] = attrs.field(factory=dict, kw_only=True)

    def __attrs_post_init__(self) -> None:
        parameters = {**self._parameters_from_defaults(), **self.parameters}
        object.__setattr__(self, "parameters", parameters)
        super().__attrs_post_init__()
        self._check_derivative_keys()

    def _parameters_from_defaults(self) -> dict[str, Parameter]:
        """Return a parameter for each argument that has a default and is not in ``parameters``."""
        defaults: dict[str, Parameter] = {}
        for _, process_name, function in each_process(self.functions):
            for name, argument in _named_arguments(process_name, function).items():
                if argument.default is argument.empty or name in self.parameters:
                    continue
                default = Parameter(argument.default)
                if name not in defaults:
                    defaults[name] = default
                elif defaults[name] != default:
                    raise InputError(
                        f"The functions give {name} different defaults. Set it in parameters."
                    )
        return defaults

    def _check_derivative_keys(self) -> None:
        """Raise InputError unless each key of ``derivatives`` names one process, and inputs."""
        short_names = [process.name for process in self.processes]
        unambiguous_names = [name for name in short_names if short_names.count(name) == 1]
        full_names = [f"{process.output}.{process.name}" for process in self.processes]
        accepted_names = unambiguous_names + full_names
        for process_name, *inputs in self.derivatives:
            if process_name not in accepted_names:
                raise unknown_name("process in derivatives", process_name, accepted_names)
            require_known("input in derivatives", inputs, self.inputs)

    @cached_property
    def processes(self) -> tuple[Process, ...]:
        processes = []
        for output, name, function in each_process(self.functions):
            inputs = tuple(_named_arguments(name, function))
            derivatives = self._derivatives_of(output, name)
            processes.append(FunctionProcess(name, output, inputs, function, derivatives))
        return tuple(processes)

    def _derivatives_of(self, output: str, name: str) -> dict[tuple[str, ...], Function]:
        """Return one process's exact derivatives, under the sorted names of their inputs."""
        derivatives = {}
        for (process_name, *inputs), derivative in self.derivatives.items():
            if process_name in (name, f"{output}.{name}"):
                derivatives[tuple(sorted(inputs))] = derivative
        return derivatives


def _named_arguments(process: str, function: Any) -> Mapping[str, inspect.Parameter]:
    """Return a function's arguments. Raise InputError unless each can be passed by name."""
    if not callable(function):
        raise InputError(
            f"Process {process} must be a function, not {function!r}. For text, use FormulaModel."
        )
    arguments = inspect.signature(function).parameters
    for argument in arguments.values():
        if argument.kind not in (argument.POSITIONAL_OR_KEYWORD, argument.KEYWORD_ONLY):
            raise InputError(
                f"Process {process} must take each input by name, as in def {process}(N, r): ..."
            )
    return arguments
