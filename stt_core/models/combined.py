"""Adding models together, as when grazing is fitted on top of growth."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import attrs
import numpy as np

from stt_core.errors import InputError
from stt_core.interfaces.local_model import LocalModel, Process
from stt_core.quantities import Array, Values


@attrs.frozen
class ProcessSum(Process):
    """One output's processes, as a single one."""

    parts: tuple[Process, ...]

    @classmethod
    def of(cls, model: LocalModel, output: str, also: Sequence[str] = ()) -> ProcessSum:
        """Read a model. ``also`` are names that count as inputs even if no process uses them."""
        parts = tuple(process for process in model.processes if process.output == output)
        inputs = tuple(dict.fromkeys([*(name for part in parts for name in part.inputs), *also]))
        return cls(output, output, inputs, parts)

    def __call__(self, values: Values) -> Array:
        first, *others = self.parts
        return sum((part(values) for part in others), first(values))

    def derivative(self, values: Values, *names: str) -> Array:
        return np.asarray(sum(part.derivative(values, *names) for part in self.parts))

    @property
    def kinked(self) -> frozenset[str] | None:
        known = [part.kinked for part in self.parts if part.kinked is not None]
        if len(known) == len(self.parts):
            return frozenset().union(*known)
        return None


@attrs.frozen
class ProcessModel(LocalModel):
    """A model from ready-made processes."""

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
        return self.with_derived or ((), self.parts)


def add_models(models: Sequence[LocalModel]) -> LocalModel:
    """Add models that have one output each. Where they share a parameter, the first one wins."""
    if len(models) == 1:
        return models[0]
    parts: dict[str, Process] = {}
    for stage, model in enumerate(models, start=1):
        if len(model.outputs) > 1:
            raise InputError("Only models with one output can be added together.")
        for process in model.processes:
            if process.name in parts:
                name = f"{process.name} {stage}"
            else:
                name = process.name
            parts[name] = attrs.evolve(process, name=name, output=models[0].outputs[0])
    timed = next((model for model in models if model.time), models[0])
    return ProcessModel(
        tuple(parts.values()),
        parameters={k: v for model in models[::-1] for k, v in model.parameters.items()},
        variables={k: v for model in models[::-1] for k, v in model.variables.items()},
        time=timed.time,
        states=timed.states,
        name=" + ".join(model.name for model in models if model.name),
        standing=next((m.standing for m in models if m.standing == "illustrative"), None),
        units=models[0].units,
        labels={k: v for model in models for k, v in model.labels.items()},
        citations=tuple(dict.fromkeys(c for model in models for c in model.citations)),
    )
