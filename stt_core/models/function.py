"""Local models written as plain NumPy functions."""

import inspect
from collections.abc import Callable, Mapping
from functools import cached_property
from typing import Any

import attrs
import numpy as np

from stt_core.errors import InputError, require_known, unknown_name
from stt_core.interfaces.local_model import LocalModel, Process
from stt_core.models.layout import each_process
from stt_core.quantities import Array, Parameter, Values

Function = Callable[..., Any]


@attrs.frozen
class FunctionProcess(Process):
    """A process whose derivatives are numerical, apart from those in ``declared``."""

    function: Function
    declared: Mapping[tuple[str, ...], Function]

    def __call__(self, values: Values) -> Array:
        return self._call(self.function, values)

    def derivative(self, values: Values, *names: str) -> Array:
        declared = self.declared.get(tuple(sorted(names)))
        if declared:
            return self._call(declared, values)
        return super().derivative(values, *names)

    def _call(self, function: Function, values: Values) -> Array:
        arguments = {name: np.asarray(values[name], dtype=float).view() for name in self.inputs}
        for array in arguments.values():
            array.flags.writeable = False  # Else N *= 2 would change the data for later terms.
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
    """A local model from functions whose arguments are named after the inputs.

    ``functions`` is laid out like ``FormulaModel.formulas``. An argument's default is that
    parameter's value, unless ``parameters`` gives one. ``derivatives`` may declare exact ones, as
    ``{("growth", "R", "R"): function}`` with the process's own arguments. Where outputs share a
    process name, write it as ``"OUTPUT.PROCESS"``.
    """

    functions: Function | Mapping[str, Function] | Mapping[str, Mapping[str, Function]]
    derivatives: Mapping[tuple[str, ...], Function] = attrs.field(factory=dict, kw_only=True)

    def __attrs_post_init__(self) -> None:
        defaults: dict[str, Parameter] = {}
        for _, process, function in each_process(self.functions):
            for name, argument in _arguments(process, function).items():
                if argument.default is argument.empty or name in self.parameters:
                    continue
                default = Parameter(argument.default)
                if defaults.setdefault(name, default) != default:
                    raise InputError(
                        f"The functions give {name} different defaults. Set it in parameters."
                    )
        object.__setattr__(self, "parameters", {**defaults, **self.parameters})
        super().__attrs_post_init__()
        names = [process.name for process in self.processes]
        known = [name for name in names if names.count(name) == 1]
        known += [f"{process.output}.{process.name}" for process in self.processes]
        for process, *inputs in self.derivatives:
            if process not in known:
                raise unknown_name("process in derivatives", process, known)
            require_known("input in derivatives", inputs, self.inputs)

    @cached_property
    def processes(self) -> tuple[Process, ...]:
        return tuple(
            FunctionProcess(
                name,
                output,
                tuple(_arguments(name, function)),
                function,
                {
                    tuple(sorted(key[1:])): derivative
                    for key, derivative in self.derivatives.items()
                    if key[0] in (name, f"{output}.{name}")
                },
            )
            for output, name, function in each_process(self.functions)
        )


def _arguments(process: str, function: Any) -> Mapping[str, inspect.Parameter]:
    if not callable(function):
        raise InputError(
            f"Process {process} must be a function, not {function!r}. For text, use FormulaModel."
        )
    arguments = inspect.signature(function).parameters
    if any(a.kind not in (a.POSITIONAL_OR_KEYWORD, a.KEYWORD_ONLY) for a in arguments.values()):
        raise InputError(
            f"Process {process} must take each input by name, as in def {process}(N, r): ..."
        )
    return arguments
