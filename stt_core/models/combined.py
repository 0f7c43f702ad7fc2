"""Adding processes and models together, as when grazing is fitted on top of growth."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import attrs
import numpy as np

from stt_core.errors import InputError
from stt_core.interfaces.local_model import LocalModel, Process, inputs_of
from stt_core.quantities import Array, Parameter, Values, Variable


@attrs.frozen
class ProcessSum(Process):
    """The sum of one output's processes, as a single process.

    Attributes:
        parts: The processes that are added up.
    """

    parts: tuple[Process, ...]

    @classmethod
    def of(cls, model: LocalModel, output: str, also: Sequence[str] = ()) -> ProcessSum:
        """Add up the processes of one of a model's outputs.

        Args:
            model: The model.
            output: The name of the output, which also becomes the name of the sum.
            also: Names that count as inputs even if no process uses them.

        Returns:
            The sum.
        """
        parts = tuple(process for process in model.processes if process.output == output)
        inputs = tuple(dict.fromkeys([*inputs_of(parts), *also]))
        return cls(output, output, inputs, parts)

    def __call__(self, values: Values) -> Array:
        first, *others = self.parts
        other_values = (part(values) for part in others)
        return sum(other_values, start=first(values))

    def derivative(self, values: Values, *names: str) -> Array:
        return np.asarray(sum(part.derivative(values, *names) for part in self.parts))

    @property
    def kinked(self) -> frozenset[str] | None:
        kinked_inputs: frozenset[str] = frozenset()
        for part in self.parts:
            if part.kinked is None:
                return None
            kinked_inputs |= part.kinked
        return kinked_inputs


@attrs.frozen
class ProcessModel(LocalModel):
    """A model from ready-made processes. ``LocalModel`` describes the other arguments.

    Attributes:
        parts: The processes.
        with_derived: The model's ``stages``, if it has derived quantities.
        with_index: The model's ``indexing``, if it was written with indices.
    """

    parts: tuple[Process, ...]
    with_derived: tuple[tuple[Process, ...], tuple[Process, ...]] | None = None
    with_index: Any = None

    @property
    def indexing(self) -> Any:
        return self.with_index

    @property
    def processes(self) -> tuple[Process, ...]:
        return self.parts

    @property
    def stages(self) -> tuple[tuple[Process, ...], tuple[Process, ...]]:
        if self.with_derived:
            return self.with_derived
        return (), self.parts


def add_models(models: Sequence[LocalModel]) -> LocalModel:
    """Add models together, such as the stages of a staged fit.

    Args:
        models: Models with one output each. Where several have the same parameter or variable, the
            first of them defines it.

    Returns:
        A model with all their processes. A process whose name is already taken gets its model's
        number, as in ``total 2``. The time and states are those of the first model that has any.
    """
    if len(models) == 1:
        return models[0]
    processes = _processes_of_sum(models)

    parameters: dict[str, Parameter] = {}
    variables: dict[str, Variable] = {}
    for model in reversed(models):  # So that an earlier model overwrites a later one.
        parameters.update(model.parameters)
        variables.update(model.variables)

    labels: dict[str, str] = {}
    citations: list[str] = []
    for model in models:
        labels.update(model.labels)
        citations.extend(model.citations)

    models_with_time = [model for model in models if model.time]
    model_for_time = models_with_time[0] if models_with_time else models[0]
    is_illustrative = any(model.standing == "illustrative" for model in models)
    return ProcessModel(
        processes,
        parameters=parameters,
        variables=variables,
        time=model_for_time.time,
        states=model_for_time.states,
        name=" + ".join(model.name for model in models if model.name),
        standing="illustrative" if is_illustrative else None,
        units=models[0].units,
        labels=labels,
        citations=tuple(dict.fromkeys(citations)),
    )


def _processes_of_sum(models: Sequence[LocalModel]) -> tuple[Process, ...]:
    """Return all the models' processes, with distinct names and the first model's output."""
    output = models[0].outputs[0]
    processes: dict[str, Process] = {}
    for stage, model in enumerate(models, start=1):
        if len(model.outputs) > 1:
            raise InputError("Only models with one output can be added together.")
        for process in model.processes:
            name = process.name
            if name in processes:
                name = f"{name} {stage}"
            processes[name] = attrs.evolve(process, name=name, output=output)
    return tuple(processes.values())
