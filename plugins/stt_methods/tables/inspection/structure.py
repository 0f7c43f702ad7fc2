"""A table's structure, from its values: what identifies a row, what nests and what crosses.

The checks on a survey, the sentence about its rows and a proposed study all start from this.
"""

from __future__ import annotations

import math
from collections.abc import Collection, Iterable, Sequence
from functools import cached_property
from itertools import combinations
from typing import Any, NamedTuple

import attrs
import numpy as np
import pandas as pd

from stt_core.toolkit.columns import Codes
from stt_core.toolkit.distributions import Array
from stt_methods.tables.inspection.column_names import LABEL_KINDS, kind_from_name
from stt_methods.tables.inspection.label_effects import Likeness, label_effect
from stt_methods.tables.inspection.label_forms import Form, form_of, form_of_numbers

_MOST_CANDIDATES = 12
_LONGEST_KEY = 7
_SLICE = 4000  # Rows that are tried first, in a larger table.
_REPEATED = 0.05  # The share of rows that a key may fail to tell apart, as where some are in twice.
_CLASHES = 8  # Where chance would make this many pairs of rows alike, none is a sign of design.


class Levels(NamedTuple):
    """Each row's number among a column's distinct labels. An empty cell is one, and comes last."""

    codes: Codes
    labels: Any
    sizes: Codes


@attrs.frozen(eq=False)
class Structure:
    """A table's structure. ``values`` are columns that are known to hold no labels."""

    table: pd.DataFrame
    values: Collection[str] = ()
    _levels: dict[str, Levels] = attrs.field(factory=dict, init=False)
    _counts: dict[frozenset[str], int] = attrs.field(factory=dict, init=False)
    _slices: dict[str, Codes] = attrs.field(factory=dict, init=False)

    def levels(self, name: str) -> Levels:
        """Number a column's labels."""
        if name not in self._levels:
            codes, labels = pd.factorize(self.table[name].array)
            codes[codes < 0] = len(labels)
            self._levels[name] = Levels(codes, labels, np.bincount(codes))
        return self._levels[name]

    def form(self, name: str) -> Form:
        """Say what a column's labels look like."""
        labels = self.levels(name).labels
        if self.table[name].dtype.kind in "fiu":
            return form_of_numbers(np.asarray(labels, dtype=float))
        return form_of(labels[:200].tolist())

    def units(self, names: Iterable[str], rows: Any = slice(None)) -> Codes:
        """Number from 0 the combinations of these columns' labels."""
        codes = np.zeros(len(self.table), np.intp)[rows]
        span = 1
        for own, _, sizes in map(self.levels, names):
            if span * len(sizes) > 2**62:
                codes, span = pd.factorize(codes)[0], len(codes)
            codes = codes * len(sizes) + own[rows]
            span = span * len(sizes)
        if span > 8 * len(codes):
            return np.asarray(pd.factorize(codes)[0])
        return np.asarray(np.cumsum(np.bincount(codes, minlength=1) > 0)[codes] - 1)

    def count(self, *names: str) -> int:
        """Count those combinations."""
        chosen = frozenset(names)
        if chosen not in self._counts:
            self._counts[chosen] = int(self.units(chosen).max(initial=-1)) + 1
        return self._counts[chosen]

    def determines(self, names: Sequence[str], other: str) -> bool:
        """Say whether each combination has one value of the ``other``, as a plot has one site."""
        return self.count(other) <= self.count(*names) == self.count(*names, other)

    def crosses(self, name: str, others: Sequence[str]) -> bool:
        """Say whether a column's labels differ within the others' units, and recur among them."""
        pairs = self.count(name, *others)
        return pairs > self.count(*others) and pairs >= 1.5 * self.count(name)

    def absent(self, name: str, others: Sequence[str]) -> int:
        """Count the combinations of a label and the others' units that have no row.

        A numbering that only stops sooner in some units, as 1 to 3 beside 1 to 5, lacks none.
        """
        pairs = self.count(name, *others)
        absent = self.count(name) * self.count(*others) - pairs
        if absent and self.form(name) == "numbering":
            codes, labels, _ = self.levels(name)
            texts = list(map(str, labels))
            order = sorted(range(len(texts)), key=lambda at: (len(texts[at]), texts[at]))
            last = np.zeros(self.count(*others), np.intp)
            np.maximum.at(last, self.units(others), np.append(np.argsort(order), 0)[codes])
            return absent * bool((last + 1).sum() != pairs)
        return absent

    def effect(self, name: str, others: Sequence[str], values: Array) -> Likeness:
        """Test whether a column's labels mark the same differences in each of the others' units."""
        cells = self.units([*others, name])
        return label_effect(values, self.units(others), cells, self.levels(name).codes)

    @cached_property
    def labels(self) -> list[str]:
        """The columns that may hold labels, the likeliest first."""
        names = self.table.columns.drop_duplicates(keep=False)
        found = {}
        for name in names:
            if name not in self.values:
                top = self.table[name].iloc[:_SLICE]
                is_number = top.dtype.kind in "fiu"
                if is_number and (top % 1 > 0).any() and top.nunique() > 0.9 * len(top):
                    continue
                _, labels, sizes = self.levels(name)
                if len(labels) < 2 or sizes[len(labels) :].sum() > len(self.table) / 2:
                    continue
                # A design spreads the rows evenly over its labels, and a measurement does not.
                evenness = 1 / (self._clash(name) * len(sizes))
                is_whole = is_number and not (np.asarray(labels, dtype=float) % 1).any()
                is_time = self.form(name) == "times"
                signs = (
                    (not is_number)
                    + is_whole / 2
                    + is_time
                    + (kind_from_name(name) in LABEL_KINDS) / 2
                )
                found[name] = round(evenness + signs, 2)
        return sorted(found, key=lambda name: -found[name])

    def _clash(self, name: str) -> float:
        """Give the chance that two rows have the same label."""
        return float(np.sum((self.levels(name).sizes / len(self.table)) ** 2))

    @cached_property
    def key(self) -> tuple[str, ...]:
        """The columns that together identify a row, in the table's order; or none.

        Of all such sets it is the one whose crossing is fullest. A column that identifies each row
        by itself is the last resort.
        """
        rows = len(self.table)
        repeating = [name for name in self.labels if self.count(name) <= rows / 1.5]
        found = self._fullest(repeating[:_MOST_CANDIDATES])
        if found and self.count(*found) < rows:
            texts = (name for name in repeating if self.table[name].dtype.kind not in "fiu")
            found += next(([name] for name in texts if self.count(*found, name) == rows), [])
        alone = (name for name in self.labels if self._is_an_identifier(name))
        return tuple(sorted(found, key=self.table.columns.get_loc)) or tuple(alone)[:1]

    def _is_an_identifier(self, name: str) -> bool:
        is_number = self.table[name].dtype.kind in "fiu"
        is_label = (
            not is_number or self.form(name) != "codes" or kind_from_name(name) in LABEL_KINDS
        )
        return self.count(name) == len(self.table) and is_label

    def _fullest(self, names: Sequence[str]) -> list[str]:
        """Try each set of columns, from those that have the fewest combinations up."""
        needed = (1 - _REPEATED) * len(self.table)
        if len(names) < 2 or self.count(*names) < needed:
            return []
        sizes = {name: self.count(name) for name in names}
        sets = (one for size in range(2, _LONGEST_KEY + 1) for one in combinations(names, size))
        spans = {one: math.prod(map(sizes.__getitem__, one)) for one in sets}
        # Of two that tie, a site and a date say more than a visit's number.
        large = (one for one in spans if spans[one] >= needed)
        nearly: tuple[str, ...] = ()
        for chosen in sorted(large, key=lambda one: (spans[one], -len(one))):
            if nearly and spans[chosen] > 1.5 * spans[nearly]:
                break
            if self._identifies(chosen, spans[chosen]):
                if self.count(*chosen) == len(self.table):
                    return list(chosen)
                nearly = nearly or chosen
        return list(nearly)

    def _identifies(self, names: Sequence[str], span: int) -> bool:
        """Say whether these columns tell the rows apart, and do so by more than chance."""
        rows = len(self.table)
        clashes = rows * (rows - 1) / 2 * math.prod(map(self._clash, names))
        if clashes < _CLASHES and span > 2 * rows:
            return False
        if rows > 2 * _SLICE:
            some = self._slice(max(names, key=self.count))
            if self.units(names, some).max() < (1 - 4 * _REPEATED) * len(some):
                return False
        return rows - self.count(*names) <= min(_REPEATED * rows, clashes / 10)

    def _slice(self, name: str) -> Codes:
        """Find all the rows that have a few of a column's labels."""
        if name not in self._slices:
            codes, _, sizes = self.levels(name)
            self._slices[name] = np.flatnonzero(codes <= np.searchsorted(sizes.cumsum(), _SLICE))
        return self._slices[name]

    def parts(self, name: str) -> tuple[str, ...]:
        """Find the columns that an identifier stands for, as a visit does for a site and a date."""
        others = [one for one in self.labels if one != name and self.determines([name], one)]
        if len(others) < 2:
            return ()
        firsts = np.unique(self.levels(name).codes, return_index=True)[1]
        found = Structure(self.table[others].iloc[firsts]).key
        return found if found[1:] else ()
