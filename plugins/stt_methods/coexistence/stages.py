"""Which states are the stages of each species, and which are absent."""

from __future__ import annotations

from collections.abc import Collection, Mapping, Sequence
from typing import NamedTuple

import attrs

from stt_core import InputError, LocalModel
from stt_core.toolkit.formatting import require_known
from stt_core.toolkit.formulas import base_and_subscripts
from stt_methods.coexistence.probes import Probe
from stt_methods.coexistence.rarity import rounds_away
from stt_methods.coexistence.settings import Coexistence, Species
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


def community_in(region: Region, settings: Coexistence) -> tuple[Region, Members]:
    """Find the species, and leave out the states that play no part."""
    listed, is_whole = _listed(region.model, settings.species)
    if len(listed) < 2 and settings.pairs:
        raise InputError("pairs needs at least two species.")
    named = {state for states in listed.values() for state in states}
    others = _of_other_labels(region.model, named)
    notes = []
    region = region.without(others if is_whole or settings.pairs else ())
    region = region.without(_never_present(region, named))
    others = [state for state in others if state in region.stepper.movers]
    if others:
        more = f" and {len(others) - 1} more" if len(others) > 1 else ""
        notes.append(
            f"{others[0]}{more} are not among the "
            "species, and so settle with the residents. To leave them out, list the species by "
            "their labels. To keep them, add them to the species."
        )
    # Whatever is said of a species' states, they are densities.
    stepper = attrs.evolve(region.stepper, signed=set(region.stepper.signed) - named)
    region = attrs.evolve(region, stepper=stepper)
    members = _members(region, listed)
    called = {**members.called, **settings.called}
    return region, members._replace(called=called, notes=[*members.notes, *notes])


def _listed(model: LocalModel, given: Species) -> tuple[Mapping[str, Sequence[str]], bool]:
    """Give each species' states, and say whether they were named by an index or its labels."""
    letters = model.indexing.index.labels if model.indexing else {}
    is_by_label = False
    if not isinstance(given, Mapping):
        labels = letters.get(given[0], given) if len(given) == 1 else given
        is_by_label = any(set(labels) <= set(own) - set(model.states) for own in letters.values())
        subscripts = {state: base_and_subscripts(state)[1] for state in model.states}
        given = {
            name: [s for s in subscripts if name in subscripts[s]] if is_by_label else [name]
            for name in labels
        }
        if len(given) < len(labels):
            raise InputError("Each species must be named once, and have a state.")
    named = [state for states in given.values() for state in states]
    require_known("state in species", named, model.states)
    if len(set(named)) < len(named) or not all(given.values()):
        raise InputError("Each species must be named once, and have a state.")
    return given, is_by_label


def _of_other_labels(model: LocalModel, named: Collection[str]) -> list[str]:
    """List the states of the species in an index that have not been named."""
    own = [set(base_and_subscripts(state)[1]) for state in named]
    if model.indexing:
        for labels in model.indexing.index.labels.values():
            if all(len(one.intersection(labels)) == 1 for one in own):
                others = set(labels).difference(*own)
                return [s for s in model.states if others.intersection(base_and_subscripts(s)[1])]
    return []


def _never_present(region: Region, named: Collection[str]) -> list[str]:
    """List the other states that start at 0, if nothing gives rise to any of them."""
    stated = region.settings.initial_means(region.model.states)
    empty = [s for s in region.stepper.movers if stated.get(s) == 0 and s not in named]
    empty = [state for state in empty if state not in region.stepper.signed]
    while empty:
        made = Probe(region).made_among(empty)
        if not made:
            break
        empty = [state for state in empty if state not in made]
    return empty


def _members(region: Region, listed: Mapping[str, Sequence[str]]) -> Members:
    """Find any stages that are not listed, and check that each species can be made rare."""
    probe = Probe(region)
    present = list(region.stepper.movers)
    named = {state for states in listed.values() for state in states}
    unnamed = [state for state in present if state not in (*named, *region.stepper.signed)]
    stages = {}
    found = []
    notes = []
    for name, states in listed.items():
        if len(states) == 1 and probe.is_made(states[0], states):
            states = probe.stages_of(states[0], unnamed)
            found.append(states[0])
        for state in states:
            if probe.is_made(state, states):
                others = [one for one in present if one not in states]
                sources = [one for one in others if not probe.is_made(state, [*states, one])]
                raise InputError(
                    f"It is unclear what the stages of {name} are. With {', '.join(states)} "
                    f"absent, {state} is still "
                    f"produced{f', from {sources[0]}' if sources else ''}, so it cannot "
                    "be made rare. List each species' stages, as species = "
                    '{ A = ["seed", "adult"] }, '
                    "and take out any immigration."
                )
        stages[states[0]] = tuple(states)
        for state in states:
            if states[1:] and not probe.is_made(state, [state]):
                other_stages = set(states) - {state}
                if not any(probe.is_made(other, other_stages) for other in other_stages):
                    notes.append(
                        f"{state} counts as a stage of {name}, but neither comes from the others "
                        "nor gives rise to them. If it is a predator or a resource, list the "
                        "stages without it."
                    )
    every = [state for states in stages.values() for state in states]
    for state in every:
        if every.count(state) > 1:
            raise InputError(f"It is unclear whose stage {state} is. List each species' stages.")
    linearised = [name for name, own in stages.items() if rounds_away(probe, own)]
    return Members(stages, dict(zip(stages, listed, strict=True)), found, notes, linearised)
