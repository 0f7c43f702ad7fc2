"""Derived quantities that are felt from the patches around, as competition often is."""

from __future__ import annotations

from collections.abc import Collection, Sequence
from typing import Any

import attrs
import numpy as np

from stt_core import LocalModel, Process
from stt_core.toolkit.distributions import Array
from stt_core.toolkit.formulas import ProcessModel, Values
from stt_methods.landscapes.kernels import Convolution


@attrs.frozen(eq=False)
class Neighbourhood:
    """Gives the kernel-weighted mean around each of ``count`` patches, from a kernel's routes."""

    routes: Any
    count: int

    def __call__(self, values: Array) -> Array:
        values = np.broadcast_to(values, (*np.shape(values)[:-1], self.count))
        if isinstance(self.routes, Convolution):
            return self.routes.mean_around(values)
        return np.asarray(values.reshape(-1, self.count) @ self.routes).reshape(values.shape)


@attrs.frozen
class Composed(Process):
    """A process, with some derived quantities worked out first."""

    derived: Sequence[Process]
    outer: Process

    def __call__(self, values: Values) -> Array:
        values = dict(values)
        for quantity in self.derived:
            values[quantity.name] = quantity(values)
        return self.outer(values)

    @classmethod
    def of(cls, outer: Process, derived: Sequence[Process]) -> Composed:
        """Take in those of the derived quantities that it needs."""
        inputs = dict.fromkeys(outer.inputs)
        needed = list[Process]()
        for quantity in derived[::-1]:
            if quantity.name in inputs:
                del inputs[quantity.name]
                inputs = inputs | dict.fromkeys(quantity.inputs)
                needed = [quantity, *needed]
        return cls(outer.name, outer.output, tuple(inputs), needed, outer)


def with_inputs_for(model: LocalModel, names: Collection[str]) -> LocalModel:
    """Give the model that one patch obeys, for which these derived quantities come from outside."""
    if not names:
        return model
    derived, outer = model.stages
    local = [quantity for quantity in derived if quantity.name not in names]
    processes = tuple(Composed.of(process, local) for process in outer)
    used = {*model.states, *(name for process in processes for name in process.inputs)}
    roles: Any = {name: "competition" for name in names if name in used}
    return ProcessModel(
        processes,
        parameters={name: one for name, one in model.parameters.items() if name in used},
        variables={name: one for name, one in model.variables.items() if name in used} | roles,
        time=model.time,
        states=model.states,
        labels=model.labels,
    )
