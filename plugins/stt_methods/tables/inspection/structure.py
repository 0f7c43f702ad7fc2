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
from stt_methods.tables.inspection.label_effects import LabelEffect, label_effect
from stt_methods.tables.inspection.label_forms import Form, form_of_labels, form_of_numbers

MIN_RECURRENCE = 1.5
"""Labels recur, as a design's do, if each is used this many times on average."""

_MAX_KEY_CANDIDATES = 12
_MAX_KEY_LENGTH = 7
_LABELS_INSPECTED = 200
_TRIAL_ROWS = 4000  # In a larger table, about this many rows are tried first.
_MAX_DUPLICATE_SHARE = 0.05  # A key may fail to tell these rows apart, as some are entered twice.
# If chance would give this many pairs of rows the same labels, having none is a sign of design.
_MIN_EXPECTED_CLASHES = 8
_LARGEST_CODE = 2**62  # This is safely within a 64-bit integer.


class Levels(NamedTuple):
    """A column read as a factor. Empty cells are a level too, and it comes last.

    Attributes:
        codes: Each row's level, from 0.
        labels: The distinct labels, in order of appearance. Empty cells have none.
        sizes: The number of rows at each level.
    """

    codes: Codes
    labels: Any
    sizes: Codes


@attrs.frozen(eq=False)
class Structure:
    """Which of a table's columns identify a row, and which are nested or crossed.

    A unit of some columns is one combination of their labels, such as a site in a year.

    Attributes:
        table: The table. Answers are cached, so it must not be changed afterwards.
        values: Columns that are known to hold no labels, such as the measurements.
    """

    table: pd.DataFrame
    values: Collection[str] = ()
    _levels: dict[str, Levels] = attrs.field(factory=dict, init=False)
    _counts: dict[frozenset[str], int] = attrs.field(factory=dict, init=False)
    _trial_rows: dict[str, Codes] = attrs.field(factory=dict, init=False)

    def levels(self, name: str) -> Levels:
        """Read a column as a factor.

        Args:
            name: The column.

        Returns:
            Each row's level, the labels, and the number of rows at each level.
        """
        if name not in self._levels:
            codes, labels = pd.factorize(self.table[name].array)
            codes[codes < 0] = len(labels)
            self._levels[name] = Levels(codes, labels, np.bincount(codes))
        return self._levels[name]

    def form(self, name: str) -> Form:
        """Say what a column's labels look like.

        Args:
            name: The column.

        Returns:
            "times", "numbering" (1 to 4, or a to d), "codes" (other numbers) or "words".
        """
        labels = self.levels(name).labels
        if self._is_numeric(name):
            return form_of_numbers(np.asarray(labels, dtype=float))
        return form_of_labels(labels[:_LABELS_INSPECTED].tolist())

    def units(self, names: Iterable[str], rows: Any = slice(None)) -> Codes:
        """Number the combinations of some columns' labels.

        Args:
            names: The columns. With none, all the rows are one unit.
            rows: The positions of the rows to use. By default, all are used.

        Returns:
            Each row's unit, numbered from 0 with no gaps.
        """
        codes = np.zeros(len(self.table), np.intp)[rows]
        possible_codes = 1
        for name in names:
            levels = self.levels(name)
            level_count = len(levels.sizes)
            if possible_codes * level_count > _LARGEST_CODE:
                codes = pd.factorize(codes)[0]
                possible_codes = len(codes)
            codes = codes * level_count + levels.codes[rows]
            possible_codes *= level_count
        # Counting is quicker than hashing, unless most of the possible codes are unused.
        if possible_codes > 8 * len(codes):
            return np.asarray(pd.factorize(codes)[0])
        is_used = np.bincount(codes, minlength=1) > 0
        return np.asarray(np.cumsum(is_used)[codes] - 1)

    def count(self, *names: str) -> int:
        """Count the combinations of some columns' labels.

        Args:
            names: The columns, in any order.

        Returns:
            The number of combinations that have at least one row.
        """
        columns = frozenset(names)
        if columns not in self._counts:
            self._counts[columns] = int(self.units(columns).max(initial=-1)) + 1
        return self._counts[columns]

    def determines(self, names: Sequence[str], other: str) -> bool:
        """Say whether some columns fix the value of another, as a plot fixes its site.

        Args:
            names: The columns that mark the units.
            other: The column that may depend on them.

        Returns:
            Whether each unit has just one value of ``other``.
        """
        return self.count(other) <= self.count(*names) == self.count(*names, other)

    def crosses(self, name: str, others: Sequence[str]) -> bool:
        """Say whether a column is crossed with others, as years are with sites.

        Args:
            name: The column.
            others: The columns that mark the units.

        Returns:
            Whether its labels differ within those units, and recur among them.
        """
        pairs = self.count(name, *others)
        return pairs > self.count(*others) and pairs >= MIN_RECURRENCE * self.count(name)

    def absent(self, name: str, others: Sequence[str]) -> int:
        """Count the gaps in the crossing of a column with others.

        A numbering that only stops sooner in some units, as 1 to 3 beside 1 to 5, has no gaps.

        Args:
            name: The column.
            others: The columns that mark the units.

        Returns:
            How many combinations of a label and a unit have no row.
        """
        present = self.count(name, *others)
        absent = self.count(name) * self.count(*others) - present
        is_incomplete_numbering = absent > 0 and self.form(name) == "numbering"
        if is_incomplete_numbering and self._count_if_unbroken(name, others) == present:
            return 0
        return absent

    def _count_if_unbroken(self, numbering: str, others: Sequence[str]) -> int:
        """Count the combinations there would be if no unit skipped a number before its last."""
        levels = self.levels(numbering)
        texts = [str(label) for label in levels.labels]
        # Shorter labels go first, so that Q9 comes before Q10.
        order = sorted(range(len(texts)), key=lambda level: (len(texts[level]), texts[level]))
        rank_of_level = np.append(np.argsort(order), 0)  # The last level is that of empty cells.
        highest_ranks = np.zeros(self.count(*others), np.intp)
        np.maximum.at(highest_ranks, self.units(others), rank_of_level[levels.codes])
        return int((highest_ranks + 1).sum())

    def effect(self, name: str, others: Sequence[str], values: Array) -> LabelEffect:
        """Test whether a column's labels mark the same differences in each of some units.

        Args:
            name: The column.
            others: The columns that mark the units.
            values: A measurement for each row, with NaN for the missing.

        Returns:
            The result of ``label_effect``, with those units as the parents.
        """
        cells = self.units([*others, name])
        return label_effect(values, self.units(others), cells, self.levels(name).codes)

    @cached_property
    def labels(self) -> list[str]:
        """The columns that may hold labels, the likeliest first."""
        scores = {}
        for name in self.table.columns.drop_duplicates(keep=False):
            if self._may_hold_labels(name):
                scores[name] = self._label_score(name)
        return sorted(scores, key=lambda name: -scores[name])

    def _is_numeric(self, name: str) -> bool:
        return self.table[name].dtype.kind in "fiu"

    def _may_hold_labels(self, name: str) -> bool:
        """Rule out measurements, and columns that are constant or mostly empty."""
        if name in self.values:
            return False
        if self._is_numeric(name):
            top_rows = self.table[name].iloc[:_TRIAL_ROWS]
            has_fractions = (top_rows % 1 > 0).any()
            if has_fractions and top_rows.nunique() > 0.9 * len(top_rows):
                return False
        levels = self.levels(name)
        empty_cells = levels.sizes[len(levels.labels) :].sum()
        return len(levels.labels) >= 2 and empty_cells <= len(self.table) / 2

    def _label_score(self, name: str) -> float:
        """Add up the signs that a column holds labels."""
        levels = self.levels(name)
        points = 0.0
        if not self._is_numeric(name):
            points += 1
        elif not (np.asarray(levels.labels, dtype=float) % 1).any():
            points += 0.5
        if self.form(name) == "times":
            points += 1
        if kind_from_name(name) in LABEL_KINDS:
            points += 0.5
        # A design spreads the rows evenly over its labels, and a measurement does not.
        evenness = 1 / (self._chance_of_same_label(name) * len(levels.sizes))
        return round(evenness + points, 2)

    def _chance_of_same_label(self, name: str) -> float:
        """Return the probability that two random rows have the same label."""
        shares = self.levels(name).sizes / len(self.table)
        return float(np.sum(shares**2))

    @cached_property
    def key(self) -> tuple[str, ...]:
        """The columns that together identify a row, in the table's order; or none.

        Of all such sets it is the one whose crossing is fullest. A column that identifies each row
        by itself is the last resort.
        """
        compound_key = self._compound_key()
        if compound_key:
            return tuple(sorted(compound_key, key=self.table.columns.get_loc))
        for name in self.labels:
            if self._is_an_identifier(name):
                return (name,)
        return ()

    def _compound_key(self) -> list[str]:
        """Find several columns of recurring labels that together identify a row, if any do."""
        row_count = len(self.table)
        recurring = [name for name in self.labels if self.count(name) <= row_count / MIN_RECURRENCE]
        key = self._fullest_crossing(recurring[:_MAX_KEY_CANDIDATES])
        if key and self.count(*key) < row_count:
            # One more column of text may tell the last few rows apart.
            for name in recurring:
                if not self._is_numeric(name) and self.count(*key, name) == row_count:
                    return [*key, name]
        return key

    def _is_an_identifier(self, name: str) -> bool:
        """Say whether a column has a different label in each row, and is no measurement."""
        if self.count(name) != len(self.table):
            return False
        looks_measured = self._is_numeric(name) and self.form(name) == "codes"
        return not looks_measured or kind_from_name(name) in LABEL_KINDS

    def _fullest_crossing(self, names: Sequence[str]) -> list[str]:
        """Find the set of these columns that identifies the rows with the fewest empty cells.

        A cell is a possible combination of labels. A set that tells all the rows apart is preferred
        to one that nearly does, unless it has over 1.5 times as many cells.
        """
        cells_needed = (1 - _MAX_DUPLICATE_SHARE) * len(self.table)
        if len(names) < 2 or self.count(*names) < cells_needed:
            return []
        level_counts = {name: self.count(name) for name in names}
        cell_counts = {}
        for length in range(2, _MAX_KEY_LENGTH + 1):
            for columns in combinations(names, length):
                cell_count = math.prod([level_counts[name] for name in columns])
                if cell_count >= cells_needed:
                    cell_counts[columns] = cell_count

        # In a tie the longer set wins, because a site and a date say more than a visit's number.
        candidates = sorted(cell_counts, key=lambda columns: (cell_counts[columns], -len(columns)))
        near_key: tuple[str, ...] = ()
        for columns in candidates:
            if near_key and cell_counts[columns] > 1.5 * cell_counts[near_key]:
                break
            if not self._identifies_rows(columns, cell_counts[columns]):
                continue
            if self.count(*columns) == len(self.table):
                return list(columns)
            if not near_key:
                near_key = columns
        return list(near_key)

    def _identifies_rows(self, names: Sequence[str], cell_count: int) -> bool:
        """Say whether these columns tell nearly all the rows apart, and by more than chance."""
        row_count = len(self.table)
        pairs_of_rows = row_count * (row_count - 1) / 2
        expected_clashes = pairs_of_rows * math.prod(map(self._chance_of_same_label, names))
        if expected_clashes < _MIN_EXPECTED_CLASHES and cell_count > 2 * row_count:
            return False
        if row_count > 2 * _TRIAL_ROWS:
            trial_rows = self._rows_of_first_labels(max(names, key=self.count))
            last_unit = self.units(names, trial_rows).max()
            if last_unit < (1 - 4 * _MAX_DUPLICATE_SHARE) * len(trial_rows):
                return False
        duplicates = row_count - self.count(*names)
        return duplicates <= min(_MAX_DUPLICATE_SHARE * row_count, expected_clashes / 10)

    def _rows_of_first_labels(self, name: str) -> Codes:
        """Find all the rows of a column's first labels, taking enough to reach ``_TRIAL_ROWS``."""
        if name not in self._trial_rows:
            levels = self.levels(name)
            last_level = np.searchsorted(levels.sizes.cumsum(), _TRIAL_ROWS)
            self._trial_rows[name] = np.flatnonzero(levels.codes <= last_level)
        return self._trial_rows[name]

    def parts(self, name: str) -> tuple[str, ...]:
        """Find the columns that an identifier stands for, as a visit does for a site and a date.

        Args:
            name: The identifier's column.

        Returns:
            Two or more columns that together identify its labels; or none.
        """
        determined = [
            other for other in self.labels if other != name and self.determines([name], other)
        ]
        if len(determined) < 2:
            return ()
        _, first_rows = np.unique(self.levels(name).codes, return_index=True)
        key = Structure(self.table[determined].iloc[first_rows]).key
        return key if len(key) > 1 else ()
