"""The limit in which an invader is rare: it touches no one, and grows by the linearised model.

An invader is held at ``RARE`` times its starting density. In double precision that vanishes from
every sum with a resident, so the residents run exactly as they would without it, and its own output
is exactly proportional to it. A formula such as 1 - exp(-a*P) would round to 0 there, so a species
that has one takes its output from the derivatives instead.
"""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from functools import cached_property
from itertools import pairwise
from typing import Any

import attrs
import numpy as np

from stt_core import Process
from stt_core.toolkit.distributions import Array
from stt_core.toolkit.formulas import Values
from stt_methods.coexistence.probes import Probe
from stt_methods.landscapes.dispersal import regional_mean
from stt_methods.landscapes.region import Region
from stt_methods.landscapes.stepping import Stepper

RARE = 1e-100
_SMALL = 1e-10  # For Python code, which has no exact derivatives: few digits are lost here.


@attrs.frozen(eq=False)
class _Linearised(Process):
    """The part of a process that is linear in a rare species' stages."""

    whole: Process
    stages: Sequence[str]
    stepper: Stepper

    def __call__(self, values: Values) -> Array:
        derived = self.stepper.derived
        if any(process.text is None for process in (*derived, self.whole)):
            larger = {name: values[name] * (_SMALL / RARE) for name in self.stages}
            inputs = {k: v for k, v in values.items() if k not in {one.name for one in derived}}
            complete = self.stepper.complete(inputs | larger, values.get("t", 0.0))
            return self.whole(complete) * (RARE / _SMALL)
        # The chain rule: what the stages add to each derived quantity, and then to the process.
        added = {name: values[name] for name in self.stages}

        def added_to(process: Process) -> Array:
            names = (name for name in process.inputs if name in added)
            return np.asarray(sum(process.derivative(values, n) * added[n] for n in names))

        for quantity in derived:
            if not added.keys().isdisjoint(quantity.inputs):
                added[quantity.name] = self.stepper.felt(quantity.name, added_to(quantity))
        return added_to(self.whole)


@attrs.frozen(eq=False)
class _RareStepper(Stepper):
    """``linearised`` has the stages of each species whose output comes from derivatives."""

    linearised: Sequence[Sequence[str]] = ()

    @cached_property
    def processes(self) -> dict[str, list[Process]]:
        plain = Stepper(**_fields_of(self))
        return plain.processes | {
            state: [
                _Linearised(one.name, one.output, one.inputs, one, stages, plain)
                for one in plain.processes[state]
            ]
            for stages in self.linearised
            for state in stages
            if state in self.movers
        }


def _fields_of(stepper: Stepper) -> dict[str, Any]:
    return {one.name: getattr(stepper, one.name) for one in attrs.fields(Stepper) if one.init}


def with_linearised(region: Region, species: Iterable[Sequence[str]]) -> Region:
    """Take the output of these rare species, each given by its stages, from derivatives."""
    linearised = list(species)
    if not linearised:
        return region
    stepper = _RareStepper(**_fields_of(region.stepper), linearised=linearised)
    return attrs.evolve(region, stepper=stepper)


def rounds_away(probe: Probe, stages: Sequence[str]) -> bool:
    """Say whether per-capita output nears one limit as a species gets rarer, and jumps from it."""
    # A parameter that is 0 here may hide a term that a sweep or a draw brings in.
    parameters = probe.values.keys() & probe.region.model.parameters.keys()
    zeros = {name: 1.0 for name in parameters if not np.any(probe.values[name])}
    sizes = np.array([*10.0 ** -np.arange(3, 13), RARE])[:, None]
    rare = {name: probe.values[name] * sizes for name in stages}
    for state in stages:
        *approach, limit = probe.output_at(state, zeros | rare) / sizes
        for larger, smaller in pairwise(approach):
            if np.any(abs(smaller - limit) > 20 * abs(larger - smaller) + 1e-9 * abs(limit)):
                return True
    return False


def trend_with_rarity(stepper: Stepper, values: Values, stages: Sequence[str]) -> Array:
    """Give the sign (..., replicate) of the change in per-capita output as a species gets rarer.

    It is 0 where that has reached a limit, and -1 under an Allee effect that takes it to nothing.
    """
    own = attrs.evolve(stepper, movers={name: stepper.movers[name] for name in stages})
    total = regional_mean(sum(values[name] for name in stages), None)

    def per_capita(factor: float) -> Array:
        outputs = own.outputs({**values, **{name: values[name] * factor for name in stages}}, 0.0)
        return regional_mean(sum(outputs.values()) + 0 * values[stages[0]], None) / (total * factor)

    rarer = per_capita(1)
    commoner = per_capita(100)
    # A rate of change may have a limit of 0, but a multiplier of 0 has no log.
    least = 1e-6 / own.time_step if own.model.time == "continuous" else 0.0
    is_level = np.isclose(commoner, rarer, rtol=1e-4, atol=least)
    return np.where(is_level, 0.0, np.sign(rarer - commoner))
