"""The model at many densities and environments, to see what is made from what."""

from __future__ import annotations

from collections.abc import Collection, Iterable, Sequence
from functools import cached_property

import attrs
import numpy as np

from stt_core.toolkit.distributions import Array
from stt_core.toolkit.formulas import Values
from stt_methods.landscapes.region import Region
from stt_methods.landscapes.stepping import Stepper

# Not quite 0, at which a share such as N/N would be undefined.
_ABSENT = 1e-200
_NOTHING = 1e-40


@attrs.frozen(eq=False)
class Probe:
    """Questions about a region's local model. The values of a block of a sweep must agree."""

    region: Region

    @cached_property
    def values(self) -> Values:
        """Every input, along one axis of trials."""
        values = self.region.trial_values()
        return {name: values[name] for name in self._stepper.inputs if name in values}

    @cached_property
    def _stepper(self) -> Stepper:
        return attrs.evolve(self.region.stepper, neighbourhoods={})  # Each trial is a lone patch.

    def output(self, state: str, absent: Collection[str]) -> Array:
        """Give one state's output, with some states absent."""
        return self.output_at(state, dict.fromkeys(absent, _ABSENT))

    def output_at(self, state: str, changed: Values) -> Array:
        """Give one state's output, with some inputs changed."""
        stepper = self._stepper
        values = {**self.values, **changed}
        complete = stepper.complete(values, values.get("t", 0.0))
        return np.nan_to_num(sum(process(complete) for process in stepper.processes[state]))

    def is_made(self, state: str, absent: Collection[str]) -> bool:
        """Say whether a state is still produced when these are absent."""
        return self.region.block.in_any_trial(self.output(state, absent) > _NOTHING)

    def made_among(self, absent: Collection[str]) -> list[str]:
        """List those of some absent states that might not stay so."""
        stepper = self._stepper
        values = {**self.values, **dict.fromkeys(absent, 0.0)}
        outputs = stepper.outputs(values, values.get("t", 0.0))
        return [state for state in absent if self.region.block.in_any_trial(outputs[state] != 0)]

    def made_from(self, source: str, among: Iterable[str]) -> set[str]:
        """Find the states that one gives rise to, directly or not."""
        found = {source}
        waiting = [source]
        while waiting:
            parent = waiting.pop()
            for state in among:
                if state not in found:
                    without = self.output(state, [state, parent])
                    is_more = self.output(state, [state]) > without + 1e-9 * abs(without) + _NOTHING
                    if self.region.block.in_any_trial(is_more):
                        found.add(state)
                        waiting.append(state)
        return found

    def stages_of(self, named: str, unnamed: Sequence[str]) -> list[str]:
        """Find the states that vanish with one, and feed it."""
        vanishing = self.made_from(named, unnamed)
        while True:
            lasting = {state for state in vanishing - {named} if self.is_made(state, vanishing)}
            if not lasting:
                break
            vanishing -= lasting
        stages = [named]
        for stage in stages:  # The list grows as it is read.
            others = [state for state in unnamed if state in vanishing and state not in stages]
            stages += [state for state in others if self.is_made(stage, vanishing - {state})]
        return stages
