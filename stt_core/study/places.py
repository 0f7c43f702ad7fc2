"""Places in the grid of a sweep: single values, or blocks of them."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping

from stt_core.study.stacking import Place

__all__ = ["Place", "blocks", "halves", "size_of", "within"]


def _lengths(place: Place) -> dict[str, int]:
    return {dim: part.stop - part.start for dim, part in place.items() if isinstance(part, slice)}


def size_of(place: Place) -> int:
    """Count the values in a place."""
    return math.prod(_lengths(place).values())


def halves(place: Place) -> tuple[Place, Place]:
    """Cut a block in two, along its longest side."""
    lengths = _lengths(place)
    dim = max(lengths, key=lengths.__getitem__)
    side = place[dim]
    assert isinstance(side, slice)
    middle = (side.start + side.stop) // 2
    return {**place, dim: slice(side.start, middle)}, {**place, dim: slice(middle, side.stop)}


def blocks(place: Place, most: float) -> Iterator[Place]:
    """Halve a place until no block has more than ``most`` values."""
    if size_of(place) <= max(most, 1):
        yield place
        return
    for half in halves(place):
        yield from blocks(half, most)


def within(outer: Place, inner: Place, sizes: Mapping[str, int]) -> Place:
    """Locate in the whole grid a place that is counted from the corner of ``outer``.

    Either may leave out a dimension, and then covers all of it.
    """
    place: dict[str, int | slice] = {}
    for dim, size in sizes.items():
        side = outer.get(dim, slice(0, size))
        part = inner.get(dim)
        if part is None or not isinstance(side, slice):
            place[dim] = side
        elif isinstance(part, slice):
            place[dim] = slice(side.start + part.start, side.start + part.stop)
        else:
            place[dim] = side.start + part
    return place
