"""Which of a study's numbers each name in its sweep stands for.

``resolve_swept_names`` is called once the steps have been run, and before any value is put in.

Take a matrix ``a`` for oak and ash, with ``"a[i,i]" = 1`` in the model. The swept name ``a`` covers
all four elements, by two implied letters, so its *breadth* is 2. The stated key covers the diagonal
with a breadth of 1, and wins there. So the sweep moves ``a[oak,ash]`` and ``a[ash,oak]``.
"""

from __future__ import annotations

import re
from collections.abc import Iterable, Mapping, Sequence
from functools import cache
from itertools import permutations
from typing import Any, TypeAlias

from stt_core.errors import InputError, unknown_name
from stt_core.interfaces.local_model import LocalModel
from stt_core.interfaces.spatial_variation import SpatialVariation
from stt_core.models.combined import add_models
from stt_core.names import (
    Binding,
    Claim,
    Labels,
    Name,
    Quantity,
    most_specific,
    parameter_quantity,
    quantity_labelled,
)
from stt_core.study.specification import NOTHING_TO_ANALYSE, Study
from stt_core.study.steps import FittedStep, fitted_models

Breadths: TypeAlias = Mapping[Quantity, int]
"""The quantities that a name covers, each with the number of letters that that takes."""


def resolve_swept_names(study: Study, steps: Sequence[FittedStep]) -> dict[str, list[Quantity]]:
    """Find the quantities that each swept name stands for, but for the questions' keys.

    The study must be as it was written, before its indexed parameters are expanded.
    """
    names = [name for name in study.sweep if name not in study.swept_keys]
    if not names:
        return {}
    if not (study.model or fitted_models(steps)):
        raise InputError(NOTHING_TO_ANALYSE)
    model = study.model or add_models(fitted_models(steps))
    stated = [parameter_quantity(key) for key in study.parameters]
    for fitted in steps:
        stated += [parameter_quantity(key) for key in fitted.declared.fixed_keys]
    stated += study.stated_keys
    if study.model:
        stated += _keys_written_in_model(study.model, names, stated)
    return swept_quantities(names, model, study.variation, stated)


def _keys_written_in_model(
    model: LocalModel, swept_names: Sequence[str], stated: Sequence[Quantity]
) -> list[Quantity]:
    """List the keys of the model's own parameters that a swept name must give way to.

    Where those would leave a name nothing to move, they are only defaults, and are left out.
    """
    if not model.indexing:
        return []
    keys = [parameter_quantity(key) for key in model.indexing.parameter_keys]
    parameters = [parameter_quantity(name) for name in model.inputs]
    for name in swept_names:
        counted = {quantity: _breadth(name, quantity, model) for quantity in parameters}
        breadths = {quantity: count for quantity, count in counted.items() if count is not None}
        spared = _more_specifically_stated(breadths, [*stated, *keys], model)
        if spared and len(spared) == len(breadths):
            family = _family(next(iter(breadths)), model)
            keys = [key for key in keys if _family(key, model) != family]
    return keys


def swept_quantities(
    names: Iterable[str],
    model: LocalModel,
    variation: SpatialVariation | None,
    stated: Sequence[Quantity] = (),
) -> dict[str, list[Quantity]]:
    """Find the parameters, or the numbers of the variation, that each name moves.

    Args:
        names: Such as ``K``, ``a[i,i]``, ``N_variance`` or ``R_C_covariance``.
        model: The model, whose inputs can be swept.
        variation: Any stated variation, whose means, variances and parameters can be swept.
        stated: The study's own keys as they were written. One with fewer letters than a swept name
            keeps its value, unless that would leave the name nothing to move.

    Returns:
        The quantities that each name moves. No quantity is moved by two names.

    Raises:
        InputError: If a name means nothing, or could mean two things.
    """
    quantities = _sweepable_quantities(model, variation)
    covered_by = {name: _covered_quantities(name, quantities, model) for name in names}
    claims = []
    for name, breadths in covered_by.items():
        spared = _more_specifically_stated(breadths, stated, model)
        spares_all = len(spared) == len(breadths)
        for quantity, breadth in breadths.items():
            if spares_all or quantity not in spared:
                claims.append(Claim(quantity, name, name, breadth))

    moved: dict[str, list[Quantity]] = {claim.key: [] for claim in claims}
    for quantity, name in most_specific(claims).items():
        moved[name].append(quantity)
    for name in moved:
        _refuse_crossing_keys(name, covered_by[name], moved[name], quantities, stated, model)
    for name in moved:
        if not moved[name]:
            raise InputError(f"Each element of {name} is swept under its own name too. Keep one.")
    return moved


def settings_of(variation: SpatialVariation | None) -> list[Quantity]:
    """List the numbers of a variation that can be swept, such as its means and variances."""
    quantities: list[Quantity] = []

    def collect(label: str, value: Any) -> Any:
        quantities.append(quantity_labelled(label))
        return value

    if variation is not None:
        variation.map_settings(collect)
    return quantities


def with_settings(variation: SpatialVariation, values: Mapping[Quantity, Any]) -> SpatialVariation:
    """Give a variation new values for some of its numbers, such as its means and variances.

    Args:
        variation: The variation as it was stated.
        values: A number or an array for each quantity. Any that it does not have is passed over.

    Returns:
        The changed variation, or the same one if it has none of those quantities.
    """
    if values.keys().isdisjoint(settings_of(variation)):
        return variation
    return variation.map_settings(lambda label, old: values.get(quantity_labelled(label), old))


def _sweepable_quantities(model: LocalModel, variation: SpatialVariation | None) -> list[Quantity]:
    """List the parameters, and then the variation's numbers. A varying input means its mean."""
    if variation is None:
        return [parameter_quantity(name) for name in model.inputs]
    settings = list(dict.fromkeys(settings_of(variation)))
    means = {quantity.name for quantity in settings}.intersection(variation.names)
    names = dict.fromkeys([*model.inputs, *variation.parameters])
    parameters = [parameter_quantity(name) for name in names if name not in means]
    return parameters + settings


def _covered_quantities(name: str, quantities: Sequence[Quantity], model: LocalModel) -> Breadths:
    """Find the quantities that a name covers. They must all be of one family."""
    by_family: dict[tuple[Any, ...], dict[Quantity, int]] = {}
    for quantity in quantities:
        breadth = _breadth(name, quantity, model)
        if breadth is not None:
            by_family.setdefault(_family(quantity, model), {})[quantity] = breadth
    if not by_family:
        raise unknown_name("parameter to sweep", name, [quantity.name for quantity in quantities])
    if len(by_family) > 1:
        examples = [next(iter(breadths)) for breadths in by_family.values()]
        raise InputError(
            f"In the sweep, {name} could be {examples[0]} or {examples[1]}. Rename one of them, or "
            "write the name with its subscripts."
        )
    (breadths,) = by_family.values()
    # A label can be spelled like a letter. The element that has this very name then comes first.
    exact = {quantity: 0 for quantity, breadth in breadths.items() if breadth == 0}
    return exact or breadths


def _more_specifically_stated(
    breadths: Breadths, stated: Sequence[Quantity], model: LocalModel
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
    swept: Breadths,
    moved: Sequence[Quantity],
    quantities: Sequence[Quantity],
    stated: Sequence[Quantity],
    model: LocalModel,
) -> None:
    """Raise InputError if a swept name crosses a stated key that has as many letters.

    A row of a matrix crosses its diagonal: they share an element, and neither holds the other.
    """
    if not moved or swept[moved[0]] == 0:
        return
    family = _family(moved[0], model)
    for key in stated:
        if _family(key, model) != family or key in swept:
            continue
        key_breadths = {quantity: _breadth(key.name, quantity, model) for quantity in quantities}
        covered = {quantity for quantity in quantities if key_breadths[quantity] is not None}
        tied = [quantity for quantity in moved if key_breadths[quantity] == swept[quantity]]
        is_nested = covered <= swept.keys() or swept.keys() <= covered
        if tied and not is_nested:
            raise InputError(
                f"The swept {name} and the stated {key.name} both cover {tied[0].name}. Give that "
                "element a value, or a sweep, of its own."
            )


def _family(quantity: Quantity, model: LocalModel) -> tuple[Any, ...]:
    """Return what a quantity has in common with the other elements of the same indexed name."""
    bases = sorted(_parse_input(name, model).base for name in quantity.inputs)
    return quantity.kind, quantity.level, *bases


def _parse_input(name: str, model: LocalModel) -> Name:
    """Split an input's name into its base and its subscripts."""
    elements = model.indexing.elements if model.indexing else {}
    return elements.get(name) or Name.parse(name)


def _breadth(name: str, quantity: Quantity, model: LocalModel) -> int | None:
    """Count the letters, written or implied, by which a name covers a quantity, if it does."""
    if name == quantity.name:
        return 0
    labels = model.indexing.index.labels if model.indexing else {}
    prefixes, suffixes = quantity.affixes
    inputs = [_parse_input(input_name, model) for input_name in quantity.inputs]
    for elements in permutations(inputs):  # A covariance may name its inputs in either order.
        bases = tuple(element.base for element in elements)
        match = _pattern(tuple(prefixes), bases, tuple(suffixes)).fullmatch(name)
        if match is None:
            continue
        keys = [Name.parse(text) for text in match.groups()]
        letter_count = _count_letters(keys, elements, labels)
        if letter_count is not None:
            return letter_count
    return None


def _count_letters(keys: Sequence[Name], elements: Sequence[Name], labels: Labels) -> int | None:
    """Count the letters that turn each key into its element, if any can.

    A key with no subscripts implies a letter for each that its element has.
    """
    binding: Binding = {}
    implied = 0
    for key, element in zip(keys, elements, strict=True):
        extended = key.bind(element, labels, binding)
        if extended is None:
            return None
        binding = extended
        if not key.subscripts:
            implied += len(element.subscripts)
    return len(binding) + implied


@cache
def _pattern(
    prefixes: tuple[str, ...], bases: tuple[str, ...], suffixes: tuple[str, ...]
) -> re.Pattern[str]:
    """Match a quantity's name, with a group for each input and any subscripts."""
    words = [re.escape(prefix) for prefix in prefixes]
    words += [rf"({re.escape(base)}(?:\[[^\]]*\])?)" for base in bases]
    words += [re.escape(suffix) for suffix in suffixes]
    return re.compile("_".join(words))
