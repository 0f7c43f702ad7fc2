"""Observations sorted into nested units, so that sums over units take one NumPy call."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import attrs
import numpy as np

from stt_core.toolkit.columns import Codes
from stt_core.toolkit.distributions import Array


def first_rows(codes: Codes) -> Codes:
    """Return where each unit begins, among rows that are sorted by unit."""
    is_first = np.ones(len(codes), bool)
    is_first[1:] = codes[1:] != codes[:-1]
    return is_first.nonzero()[0]


def run_lengths(starts: Codes, total: int) -> Array:
    """Return the number of rows from each start to the next, out of ``total`` rows."""
    stops = np.concatenate([starts[1:], [total]])
    return np.asarray(stops - starts, dtype=float)


def run_sums(values: Array, starts: Codes) -> Array:
    """Sum the last axis from each start to the next."""
    return np.add.reduceat(values, starts, axis=-1)


class Parentage(NamedTuple):
    """How one level's units belong to those above. The outermost units all have one parent.

    Attributes:
        first_children: Each parent's first unit.
        parents: Each unit's parent.
    """

    first_children: Codes
    parents: Codes


@attrs.frozen(eq=False)
class Tree:
    """Observations sorted into nested units. The last level is the observations themselves.

    Attributes:
        starts: For each level, outermost first, the first observation of each unit.
        outermost: Each observation's outermost unit, which is its column in ``repeats``.
    """

    starts: tuple[Codes, ...]
    outermost: Codes

    @classmethod
    def of(cls, codes: Sequence[Codes], outermost: Codes) -> Tree:
        """Set up the nest from the sorted observations' unit numbers at each level above them."""
        starts = [first_rows(level_codes) for level_codes in codes]
        starts.append(np.arange(len(outermost)))
        return cls(tuple(starts), outermost)

    @property
    def depth(self) -> int:
        """The number of levels, counting the observations."""
        return len(self.starts)

    @cached_property
    def sizes(self) -> list[Array]:
        """For each level, the number of observations in each unit."""
        return [run_lengths(starts, len(self.outermost)) for starts in self.starts]

    @cached_property
    def parentage(self) -> list[Parentage]:
        """For each level, how its units belong to those of the level above."""
        parentage = []
        parent_starts = np.zeros(1, np.intp)
        for starts in self.starts:
            first_children = np.searchsorted(starts, parent_starts)
            parents = np.searchsorted(parent_starts, starts, side="right") - 1
            parentage.append(Parentage(first_children, parents))
            parent_starts = starts
        return parentage

    def repeats_at(self, repeats: Array, level: int) -> Array:
        """Return how often each resample holds each unit of a level (batch, unit)."""
        return repeats[:, self.outermost[self.starts[level]]]
