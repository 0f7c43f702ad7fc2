"""Which of a study's numbers each name in its sweep stands for.

Take a matrix ``a`` for oak and ash, with ``"a[i,i]" = 1`` in the model. The swept name ``a`` covers
all four elements, by two implied letters, so its *breadth* is 2. The stated key covers the diagonal
with a breadth of 1, and wins there. So the sweep moves ``a[oak,ash]`` and ``a[ash,oak]``.
"""

from __future__ import annotations

import re
from collections.abc import Iterable, Mapping, Sequence
from functools import cache
from itertools import permutations
from typing import Any

from stt_core.errors import InputError, unknown_name
from stt_core.interfaces.local_model import LocalModel
from stt_core.interfaces.spatial_variation import SpatialVariation
from stt_core.names import (
    Binding,
    Claim,
    Name,
    Quantity,
    most_specific,
    parameter,
    quantity_labelled,
)


def settings_of(variation: SpatialVariation | None) -> list[Quantity]:
    """List the numbers of a variation that can be swept, such as its means and variances."""
    quantities: list[Quantity] = []

    def note(label: str, value: Any) -> Any:
        quantities.append(quantity_labelled(label))
        return value

    if variation is not None:
        variation.map_settings(note)
    return quantities


def with_settings(variation: SpatialVariation, values: Mapping[Quantity, Any]) -> SpatialVariation:
    """Give a variation with new values for any of its numbers that are among these."""
    if values.keys().isdisjoint(settings_of(variation)):
        return variation
    return variation.map_settings(lambda label, old: values.get(quantity_labelled(label), old))


def swept_quantities(
    names: Iterable[str],
    model: LocalModel,
    variation: SpatialVariation | None,
    stated: Sequence[Quantity] = (),
) -> dict[str, list[Quantity]]:
    """Find the parameters, or the numbers of the variation, that each name moves.

    Args:
        names: Such as ``K``, ``a[i,i]``, ``N_variance`` or ``R_C_covariance``.
        stated: The study's own keys as they were written. One with fewer letters than a swept name
            keeps its value, unless that would leave the name nothing to move.

    Raises:
        InputError: If a name means nothing, or could mean two things.
    """
    quantities = _sweepable(model, variation)
    meanings = {name: _meaning(name, quantities, model) for name in names}
    claims = []
    for name, breadths in meanings.items():
        spared = _more_specifically_stated(breadths, stated, model)
        claims += [
            Claim(quantity, name, name, breadth)
            for quantity, breadth in breadths.items()
            if quantity not in spared or len(spared) == len(breadths)
        ]
    moved: dict[str, list[Quantity]] = {claim.key: [] for claim in claims}
    for quantity, name in most_specific(claims).items():
        moved[name].append(quantity)
    for name in moved:
        _refuse_crossing_keys(name, meanings[name], moved[name], quantities, stated, model)
    idle = [name for name in moved if not moved[name]]
    if idle:
        raise InputError(f"Each element of {idle[0]} is swept under its own name too. Keep one.")
    return moved


def _sweepable(model: LocalModel, variation: SpatialVariation | None) -> list[Quantity]:
    settings = list(dict.fromkeys(settings_of(variation)))
    if variation is None:
        return list(map(parameter, model.inputs))
    means = {quantity.name for quantity in settings}.intersection(variation.names)
    names = dict.fromkeys([*model.inputs, *variation.parameters])
    return [*(parameter(name) for name in names if name not in means), *settings]


def _meaning(name: str, quantities: Sequence[Quantity], model: LocalModel) -> dict[Quantity, int]:
    """Give the quantities that a name covers, each with the number of letters that that takes."""
    kinds: dict[tuple[Any, ...], dict[Quantity, int]] = {}
    for quantity in quantities:
        breadth = _breadth(name, quantity, model)
        if breadth is not None:
            kinds.setdefault(_family(quantity, model), {})[quantity] = breadth
    if not kinds:
        raise unknown_name("parameter to sweep", name, [quantity.name for quantity in quantities])
    if len(kinds) > 1:
        first, second, *_ = (next(iter(covered)) for covered in kinds.values())
        raise InputError(
            f"In the sweep, {name} could be {first} or {second}. Rename one of them, or write the "
            "name with its subscripts."
        )
    (covered,) = kinds.values()
    # A label can be spelled like a letter. The element that has this very name then comes first.
    exact = {quantity: 0 for quantity, breadth in covered.items() if breadth == 0}
    return exact or covered


def _more_specifically_stated(
    breadths: Mapping[Quantity, int], stated: Sequence[Quantity], model: LocalModel
) -> set[Quantity]:
    """Find the covered quantities that a stated key covers with fewer letters."""
    if not any(breadths.values()):
        return set()
    family = _family(next(iter(breadths)), model)
    spared = set()
    for key in stated:
        if _family(key, model) != family:
            continue
        is_one_element = key in breadths
        candidates = [key] if is_one_element else list(breadths)
        for quantity in candidates:
            breadth = _breadth(key.name, quantity, model)
            if breadth is not None and breadth < breadths[quantity]:
                spared.add(quantity)
    return spared


def _refuse_crossing_keys(
    name: str,
    swept: Mapping[Quantity, int],
    moved: Sequence[Quantity],
    quantities: Sequence[Quantity],
    stated: Sequence[Quantity],
    model: LocalModel,
) -> None:
    """Refuse a swept name that crosses a stated key with as many letters, as a row a diagonal."""
    if not moved or not swept[moved[0]]:
        return
    family = _family(moved[0], model)
    for key in stated:
        if _family(key, model) != family or key in swept:
            continue
        breadths = {quantity: _breadth(key.name, quantity, model) for quantity in quantities}
        covered = {quantity for quantity in quantities if breadths[quantity] is not None}
        tied = [quantity for quantity in moved if breadths[quantity] == swept[quantity]]
        if tied and not (covered <= swept.keys() or swept.keys() <= covered):
            raise InputError(
                f"The swept {name} and the stated {key.name} both cover {tied[0].name}. Give that "
                "element a value, or a sweep, of its own."
            )


def _family(quantity: Quantity, model: LocalModel) -> tuple[Any, ...]:
    """Give what a quantity has in common with the other elements of the same indexed name."""
    bases = sorted(_element(name, model).base for name in quantity.inputs)
    return quantity.kind, quantity.level, *bases


def _element(name: str, model: LocalModel) -> Name:
    elements = model.indexing.elements if model.indexing else {}
    return elements.get(name) or Name.parse(name)


def _breadth(name: str, quantity: Quantity, model: LocalModel) -> int | None:
    """Count the letters, written or implied, by which a name covers a quantity, if it does."""
    if name == quantity.name:
        return 0
    labels = model.indexing.index.labels if model.indexing else {}
    before, after = quantity.affixes
    for elements in permutations(_element(element, model) for element in quantity.inputs):
        bases = tuple(element.base for element in elements)
        match = _pattern(tuple(before), bases, tuple(after)).fullmatch(name)
        if match is None:
            continue
        binding: Binding | None = {}
        implied = 0
        for text, element in zip(match.groups(), elements, strict=True):
            key = Name.parse(text)
            implied += 0 if key.subscripts else len(element.subscripts)
            binding = None if binding is None else key.bind(element, labels, binding)
        if binding is not None:
            return len(binding) + implied
    return None


@cache
def _pattern(
    before: tuple[str, ...], bases: tuple[str, ...], after: tuple[str, ...]
) -> re.Pattern[str]:
    """Match a quantity's name, with a group for each input and any subscripts."""
    inputs = (rf"({re.escape(base)}(?:\[[^\]]*\])?)" for base in bases)
    return re.compile("_".join([*map(re.escape, before), *inputs, *map(re.escape, after)]))
