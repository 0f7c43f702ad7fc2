"""A model whose output is multiplied to give the next state."""

from __future__ import annotations

from collections.abc import Sequence

import attrs

from stt_core import LocalModel, Process
from stt_core.toolkit.distributions import Array
from stt_core.toolkit.formulas import ProcessModel, Values


@attrs.frozen
class _Multiple(Process):
    original: Process
    factor: float

    def __call__(self, values: Values) -> Array:
        return self.factor * self.original(values)

    def derivative(self, values: Values, *names: str) -> Array:
        return self.factor * self.original.derivative(values, *names)

    @property
    def text(self) -> str | None:
        return self.original.text and f"{self.factor:.12g}*({self.original.text})"

    @property
    def kinked(self) -> frozenset[str] | None:
        return self.original.kinked


def multiplied(model: LocalModel, factor: float) -> LocalModel:
    """Return the model with every process multiplied by one number."""
    if factor == 1:
        return model

    def times(processes: Sequence[Process]) -> tuple[Process, ...]:
        return tuple(_Multiple(p.name, p.output, p.inputs, p, factor) for p in processes)

    derived, outer = model.stages
    declared = {field.name: getattr(model, field.name) for field in attrs.fields(LocalModel)}
    indexing = model.indexing and attrs.evolve(model.indexing, written=())
    return ProcessModel(
        times(model.processes), (derived, times(outer)), indexing, **declared | {"units": ""}
    )
