"""Which states are the stages of each species."""

from __future__ import annotations

from collections.abc import Collection, Iterable, Mapping, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import attrs
import numpy as np

from stt_core import InputError
from stt_core.toolkit import Array, base_and_subscripts, require_known
from stt_methods.landscapes.region import Region

_PROBES = 64
_ABSENT, _NOTHING = 1e-200, 1e-40  # Not quite 0, at which a share such as N/N would be undefined.


class Members(NamedTuple):
    """Each species goes by one of its states.

    Attributes:
        stages: All its states, with that one first.
        called: Its name in a result.
        found: The species whose other stages were found, and not listed.
    """

    stages: Mapping[str, tuple[str, ...]]
    called: Mapping[str, str]
    found: Sequence[str] = ()
    notes: Sequence[str] = ()


@attrs.frozen(eq=False)
class _Probe:
    """The model at many densities and environments, to see what is made from what."""

    region: Region

    @cached_property
    def _values(self) -> dict[str, Any]:
        region, generator = self.region, np.random.default_rng(0)
        values = dict(region.model.values)
        values |= (
            region.sets(list(region.over), 1, _PROBES, generator, False) if region.over else {}
        )
        values |= {name: generator.choice(own, _PROBES) for name, own in region.mapped.items()}
        for name, mean in region.starting_means(region.model.values).items():
            values[name] = (mean or 1.0) * 10 ** generator.uniform(-3, 1, _PROBES)
        return values | (
            {"t": generator.uniform(0, 1000, _PROBES)} if region.stepper.has_clock else {}
        )

    def output(self, state: str, absent: Collection[str]) -> Array:
        """Give one state's output, with some states absent."""
        stepper = self.region.stepper
        values = self._values | dict.fromkeys(absent, _ABSENT)
        complete = stepper.complete(values, values.get("t", 0.0))
        return np.nan_to_num(sum(process(complete) for process in stepper.processes[state]))

    def is_made(self, state: str, absent: Collection[str]) -> bool:
        """Say whether a state is still produced when these are absent."""
        return bool((self.output(state, absent) > _NOTHING).any())

    def made_from(self, source: str, among: Iterable[str]) -> set[str]:
        """Find the states that one gives rise to, directly or not."""
        found, waiting = {source}, [source]
        while waiting:
            parent = waiting.pop()
            for state in (one for one in among if one not in found):
                without = self.output(state, [state, parent])
                if (self.output(state, [state]) > without + 1e-9 * abs(without) + _NOTHING).any():
                    found.add(state)
                    waiting.append(state)
        return found

    def stages_of(self, named: str, unnamed: Sequence[str]) -> list[str]:
        """Find the states that vanish with one, and feed it."""
        vanishing = self.made_from(named, unnamed)
        while lasting := {state for state in vanishing - {named} if self.is_made(state, vanishing)}:
            vanishing -= lasting
        stages = [named]
        for stage in stages:  # The list grows as it is read.
            others = [state for state in unnamed if state in vanishing and state not in stages]
            stages += [state for state in others if self.is_made(stage, vanishing - {state})]
        return stages


def members_of(region: Region, given: Sequence[str] | Mapping[str, Sequence[str]]) -> Members:
    """Take a state of each species, each one's stages by name, or the letter of an index."""
    model, probe = region.model, _Probe(region)
    letters = model.indexing.index.labels if model.indexing else {}
    if not isinstance(given, Mapping) and len(given) == 1 and given[0] in letters:
        given = {
            label: [state for state in model.states if label in base_and_subscripts(state)[1]]
            for label in letters[given[0]]
        }
    listed = dict(given) if isinstance(given, Mapping) else {state: [state] for state in given}
    named = [state for states in listed.values() for state in states]
    require_known("state in species", named, model.states)
    if len(listed) < max(len(given), 2) or len(set(named)) < len(named) or not all(listed.values()):
        raise InputError(
            "A community needs at least two species, each named once and with a state."
        )
    unnamed = [state for state in model.states if state not in named]
    stages, found, notes = {}, [], []
    for name, states in listed.items():
        if len(states) == 1 and probe.is_made(states[0], states):
            states = probe.stages_of(states[0], unnamed)
            found.append(states[0])
        for state in (one for one in states if probe.is_made(one, states)):
            others = [one for one in model.states if one not in states]
            sources = [one for one in others if not probe.is_made(state, [*states, one])]
            raise InputError(
                f"It is unclear what the stages of {name} are. With {', '.join(states)} absent, "
                f"{state} is still produced{f', from {sources[0]}' if sources else ''}, so it "
                "cannot "
                'be made rare. List each species\' stages, as species = { A = ["seed", "adult"] }, '
                "and take out any immigration."
            )
        stages[states[0]] = tuple(states)
        for state in (one for one in states if states[1:] and not probe.is_made(one, [one])):
            if not any(
                probe.is_made(other, set(states) - {state}) for other in set(states) - {state}
            ):
                notes.append(
                    f"{state} counts as a stage of {name}, but neither comes from the others nor "
                    "gives rise to them. If it is a predator or a resource, list the stages "
                    "without it."
                )
    every = [state for states in stages.values() for state in states]
    for state in (one for one in every if every.count(one) > 1):
        raise InputError(f"It is unclear whose stage {state} is. List each species' stages.")
    return Members(stages, dict(zip(stages, listed, strict=True)), found, notes)
