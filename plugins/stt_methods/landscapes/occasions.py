"""Playing out, year after year, the variation that a repeated survey describes."""

from collections.abc import Iterator, Mapping

import numpy as np

from stt_core import InputError, Occasions, SpatialVariation
from stt_core.toolkit.distributions import Array, Over, sobol_sets
from stt_core.toolkit.formatting import format_setting

_MANY_SETS = 100


def years_at_once(replicates: int | None) -> int:
    """Say how many years are drawn at a time. In an invasion, they cover their range evenly."""
    if (replicates or 1) < _MANY_SETS:
        return 1024
    return 256


def surveyed_in_time(variation: SpatialVariation, over: Mapping[str, Over]) -> list[str]:
    """Name the inputs whose survey says how they change from one occasion to the next."""
    for part in variation.independent_parts():
        if part.over_occasions() is not part and not part.occasions():
            raise InputError(
                f"To simulate {part.names[0]} over its occasions, it needs a distribution, and one "
                f"acts_at. Name one, such as {format_setting('distribution', 'empirical')}."
            )
    names = [name for one in variation.occasions() for name in one.names]
    stated = [name for name in names if over[name] != "patches"]
    if stated:
        raise InputError(
            f"The survey of {stated[0]} has an occasion, and so says itself what is redrawn. "
            "Remove over or redraw for it."
        )
    return names


def through_time(
    occasions: Occasions, count: int, generator: np.random.Generator, replicates: int | None
) -> Iterator[dict[str, Array]]:
    """Give each step's values of inputs that have lasting, shared and passing effects."""
    sets = replicates or 1
    width = len(occasions.names)
    shape = (replicates, count) if replicates else (count,)
    lasting = uniform_sets(sets, count, width, generator, bool(replicates) and count >= 100)
    while True:
        years = uniform_sets(sets, years_at_once(replicates), width, generator, bool(replicates))
        for shared in years.reshape(sets, -1, width).swapaxes(0, 1):
            passing = uniform_sets(sets, count, width, generator, False)
            drawn = occasions.values(lasting, np.repeat(shared, count, axis=0), passing)
            yield {name: own.reshape(*own.shape[:-1], *shape) for name, own in drawn.items()}


def uniform_sets(
    sets: int, each: int, width: int, generator: np.random.Generator, evenly: bool
) -> Array:
    """Draw uniforms (sets × each, width), of which each set may cover its range evenly."""
    if not evenly:
        return generator.uniform(2.0**-53, 1 - 2.0**-53, (sets * each, width))
    if sets >= _MANY_SETS:  # Random shifts of one set cost far less than a scramble for each.
        (points,) = sobol_sets(1, each, width, generator)
        order = generator.permuted(np.tile(np.arange(each), (sets, 1)), axis=1)
        shifted = (points[order] + generator.random((sets, 1, width))) % 1
        return np.asarray(shifted.reshape(-1, width).clip(2.0**-53))
    # Neighbours in a Sobol sequence differ more than chance would have them.
    found = [points[:each] for points in sobol_sets(sets, each, width, generator)]
    return np.concatenate([generator.permutation(points) for points in found])
