"""Which states are the stages of each species."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import NamedTuple

from stt_core import InputError
from stt_core.toolkit import base_and_subscripts, require_known
from stt_methods.coexistence.probes import Probe
from stt_methods.coexistence.rarity import rounds_away
from stt_methods.landscapes.region import Region


class Members(NamedTuple):
    """Each species goes by one of its states.

    Attributes:
        stages: All its states, with that one first.
        called: Its name in a result.
        found: The species whose other stages were found, and not listed.
        linearised: Those whose output, when they are rare, must come from derivatives.
    """

    stages: Mapping[str, tuple[str, ...]]
    called: Mapping[str, str]
    found: Sequence[str] = ()
    notes: Sequence[str] = ()
    linearised: Sequence[str] = ()


def members_of(region: Region, given: Sequence[str] | Mapping[str, Sequence[str]]) -> Members:
    """Take a state of each species, each one's stages by name, or the letter of an index."""
    model, probe = region.model, Probe(region)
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
    linearised = [name for name, own in stages.items() if rounds_away(probe, own)]
    return Members(stages, dict(zip(stages, listed, strict=True)), found, notes, linearised)
