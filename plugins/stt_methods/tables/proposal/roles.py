"""What each column of a table seems to be. Its place in the structure decides, then its name."""

from __future__ import annotations

import re
from collections.abc import Collection
from functools import cached_property
from typing import NamedTuple

import attrs
import numpy as np
import pandas as pd

from stt_core import InputError
from stt_core.toolkit.columns import label_codes, numeric_column, provenance_of, words_in_name
from stt_core.toolkit.distributions import Array
from stt_methods.tables.dates import dates_in
from stt_methods.tables.inspection.column_names import (
    LABEL_KINDS,
    kind_from_name,
    kind_of_numeric_column,
    without,
)
from stt_methods.tables.inspection.structure import MIN_RECURRENCE, Structure
from stt_methods.tables.numerals import to_numbers
from stt_methods.tables.positions import longitude_and_latitude
from stt_methods.tables.summing import MAX_STATUS_LABELS, absent_labels, look_like_units

_NAME_OF_NOTES = re.compile(r"standing|notes?|comments?|remarks?|observer|(data )?page")
_NAME_OF_NUMBERING = re.compile(r"(.* )?(id|no|nr|index|order)|row( ?names?)?|column 1|")
_SAMPLING_UNITS = ("place", "replicate")
_PLANE_COORDINATES = (("x", "y"), ("easting", "northing"))
_ROWS_TRIED_AS_DATES = 2000
_MAX_DOSES = 12

REASONS = {
    "empty": "empty",
    "constant": "the same in every row",
    "repeated": "the name of several columns",
    "aside": "notes about the rows",
    "number": "only a numbering",
    "flag": "a yes or no",
    "label": "labels that do not mark the units",
    "place": "labels that add no level to the units",
    "replicate": "labels of the replicates",
    "treatment": "a treatment; to take each apart, use by",
    "species": "labels of species",
    "class": "classes within a species",
    "record": "the unit or the status of a record",
    "year": "a time, whose values are pooled",
    "time": "a time, whose values are pooled",
    "position": "a coordinate",
    "effort": "an area or an effort",
    "design": "set by the design, like a depth or a dose",
    "value": "a measurement that this study does not use",
}
"""Each role, and why a column that has it may be left out."""


class BadCells(NamedTuple):
    """The few cells that are not numbers, in a column whose other cells are.

    Attributes:
        message: The error that reading the column as numbers gives.
        texts: What those cells hold.
    """

    message: str
    texts: list[str]


class _NumericColumns(NamedTuple):
    """The columns that hold numbers, and the bad cells of those that have some."""

    numbers: dict[str, Array]
    bad_cells: dict[str, BadCells]


def spaced_words(name: str) -> str:
    """Return a column's name as lower-case words with single spaces, for matching patterns."""
    return " ".join(words_in_name(name))


@attrs.frozen(eq=False)
class Roles:
    """A table's columns, by role. The roles are the keys of ``REASONS``.

    Attributes:
        table: The table.
        known_labels: Columns that hold labels, according to a larger table that this is part of.
    """

    table: pd.DataFrame
    known_labels: Collection[str] = ()

    @cached_property
    def _numeric(self) -> _NumericColumns:
        """Read as numbers each column that has at most one bad cell for every four good ones."""
        numbers = {}
        bad_cells = {}
        for name in map(str, self.table.columns.drop_duplicates(keep=False)):
            try:
                numbers[name] = numeric_column(self.table, name)
            except InputError as error:
                codes, labels = label_codes(self.table, name)
                decimal_mark = provenance_of(self.table).decimal_marks.get(name, "")
                label_values, bad_codes = to_numbers(labels, decimal_mark)
                values = np.append(label_values, np.nan)[codes]
                bad_count = np.isin(codes, list(bad_codes)).sum()
                if bad_count <= np.count_nonzero(~np.isnan(values)) / 4:
                    numbers[name] = values
                    bad_cells[name] = BadCells(str(error), [labels[code] for code in bad_codes])
        return _NumericColumns(numbers, bad_cells)

    @property
    def numbers(self) -> dict[str, Array]:
        """The columns that hold numbers, with NaN for gaps and for any few bad cells."""
        return self._numeric.numbers

    @property
    def bad_cells(self) -> dict[str, BadCells]:
        """The bad cells of each column of measurements that has some."""
        by_column = self._numeric.bad_cells
        return {name: cells for name, cells in by_column.items() if self.roles[name] == "value"}

    @cached_property
    def structure(self) -> Structure:
        """Which columns identify a row, and which nest and cross."""
        notes = [name for name in self.table if _NAME_OF_NOTES.fullmatch(spaced_words(name))]
        return Structure(self.table, [*self._numeric.bad_cells, *notes])

    @property
    def compound_key(self) -> tuple[str, ...]:
        """The columns that identify a row if it takes several, as in a design; or else none."""
        key = self.structure.key
        return key if len(key) > 1 else ()

    @cached_property
    def key_columns(self) -> list[str]:
        """The columns that identify a row, and those that any identifier among them stands for."""
        columns = list(self.structure.key)
        for name in self.compound_key:
            columns += self.structure.parts(name)
        return list(dict.fromkeys(columns))

    def observed(self, name: str) -> Array:
        """Return a column's numbers, without the gaps."""
        values = self.numbers[name]
        return values[~np.isnan(values)]

    def has_whole_numbers(self, name: str) -> bool:
        """Say whether all of a column's numbers are whole."""
        return not (self.observed(name) % 1).any()

    def count(self, *names: str) -> int:
        """Count the combinations of these columns' labels."""
        return self.structure.count(*names)

    def is_filled(self, name: str) -> bool:
        """Say whether over 90% of the rows have a value in this column."""
        cells = self.numbers.get(name, self.table[name])
        return bool(pd.notna(cells).mean() > 0.9)

    def has_dates(self, name: str) -> bool:
        """Say whether a column holds dates, even if they are ambiguous."""
        try:
            return dates_in(self.table.head(_ROWS_TRIED_AS_DATES), name) is not None
        except InputError:
            return True

    @cached_property
    def positions(self) -> list[list[str]]:
        """The pairs of columns that hold coordinates, with any on the globe first."""
        pairs = []
        on_globe = longitude_and_latitude(self.numbers)
        if on_globe:
            pairs.append(on_globe)
        columns = {spaced_words(name): name for name in self.numbers}
        # If x and y are the only numbers, they are a predictor and a response.
        if len(columns) > 2:
            for x, y in _PLANE_COORDINATES:
                if x in columns and y in columns:
                    pairs.append([columns[x], columns[y]])
        return pairs

    @cached_property
    def roles(self) -> dict[str, str]:
        """Each column's role, in the table's order."""
        uniquely_named = self.table.columns.drop_duplicates(keep=False)
        roles = {}
        for name in self.table:
            if name in uniquely_named:
                roles[str(name)] = self._role(str(name))
            else:
                roles[str(name)] = "repeated"
        return roles

    def having(self, *roles: str) -> list[str]:
        """List the columns that have one of these roles, in the table's order."""
        return [name for name, role in self.roles.items() if role in roles]

    def _label_count(self, name: str) -> int:
        """Count a column's distinct labels. Unlike ``count``, this takes no empty cell as one."""
        return len(self.structure.levels(name).labels)

    def _has_no_gaps(self, name: str) -> bool:
        return bool(self.table[name].notna().all())

    def _role(self, name: str) -> str:
        """Decide a column's role. The first test that it meets settles it."""
        is_numeric = name in self.numbers
        label_count = self._label_count(name)
        if label_count == 0 or (is_numeric and not self.observed(name).size):
            return "empty"
        if label_count == 1 and (self._has_no_gaps(name) or not is_numeric):
            return "constant"
        if _NAME_OF_NOTES.fullmatch(spaced_words(name)):
            return "aside"
        if any(name in pair for pair in self.positions):
            return "position"
        if self.has_dates(name):
            return "time"
        if is_numeric:
            return self._role_of_numbers(name)
        return self._role_of_text(name)

    def _role_of_text(self, name: str) -> str:
        kind = kind_from_name(name)
        has_few_labels = self._label_count(name) <= MAX_STATUS_LABELS
        if has_few_labels and kind not in (*_SAMPLING_UNITS, "species"):
            _, labels = label_codes(self.table, name)
            if absent_labels(labels) or look_like_units(name, labels):
                return "record"
        return kind if kind in LABEL_KINDS else "label"

    def _role_of_numbers(self, name: str) -> str:
        """Decide by a numeric column's name and its place in the key, or else by its values."""
        kind = kind_of_numeric_column(name)
        label_count = self._label_count(name)
        row_count = len(self.table)
        # Labels are whole numbers, except for sampling units such as plots 1.1 and 1.2.
        are_recurring_units = kind in _SAMPLING_UNITS and label_count <= row_count / 2
        if kind in LABEL_KINDS and (self.has_whole_numbers(name) or are_recurring_units):
            return kind
        if name in self.known_labels:
            return "label"
        looks_like_times = not kind and self.structure.form(name) == "times"
        if looks_like_times and np.ptp(self.observed(name)) < 4 * label_count:
            return "year"
        words = spaced_words(name)
        if _NAME_OF_NUMBERING.fullmatch(words):
            recurs = label_count < row_count / MIN_RECURRENCE
            return "label" if recurs and words != "id" else "number"
        if self.compound_key and name in self.key_columns and kind not in ("count", "cover"):
            return "design" if kind == "measure" or self._is_a_dose(name) else "label"
        if kind == "effort":
            return "effort"
        return self._role_from_values(name)

    def _is_a_dose(self, name: str) -> bool:
        """Say whether some outcome rises or falls with a column, as it would not with a code."""
        structure = self.structure
        if structure.form(name) == "numbering" or not 5 <= self.count(name) <= _MAX_DOSES:
            return False
        if structure.absent(name, without(structure.key, name)):
            return False  # An experiment gives every dose to every unit.
        for outcome in without(self.numbers, *structure.key):
            if self.count(outcome) <= 2 or structure.determines([name], outcome):
                continue
            if _has_trend(self.numbers[name], self.numbers[outcome]):
                return True
        return False

    def _role_from_values(self, name: str) -> str:
        """Decide by how evenly the values occur. Measurements are never as even as a design."""
        observed = self.observed(name)
        kind = kind_from_name(name)
        levels, sizes = np.unique(observed, return_counts=True)
        if set(levels) == {0, 1} and kind != "count":
            return "flag"
        is_balanced = (
            self._has_no_gaps(name) and sizes.min() >= 2 and sizes.max() <= 1.5 * sizes.min()
        )
        are_consecutive = len(levels) > 1 and (np.diff(levels) == 1).all()
        if are_consecutive and kind != "measure":
            if sizes.max() == 1 and len(observed) > 9:
                return "number"
            if is_balanced or (levels[0] == 1 and self._numbers_groups_of_rows(name)):
                return "label"
        if not self.has_whole_numbers(name):
            return "value"
        has_few_levels = 1 < len(levels) <= min(_MAX_DOSES, len(observed) / 20)
        if is_balanced or (kind == "measure" and has_few_levels):
            return "design"
        return "value"

    def _numbers_groups_of_rows(self, name: str) -> bool:
        """Say whether a column mostly rises row by row, or a column of the key is nested in it."""
        steps = np.diff(self.observed(name))
        if self._has_no_gaps(name) and np.isin(steps, (0, 1)).mean() >= 0.75:
            return True
        if not self.compound_key:
            return False
        return any(self.structure.determines([column], name) for column in self.key_columns)


def _has_trend(doses: Array, outcomes: Array) -> bool:
    """Say whether outcomes are clearly correlated with doses, and their means nearly monotonic."""
    from scipy.stats import spearmanr

    p_value = spearmanr(doses, outcomes, nan_policy="omit").pvalue
    means = pd.Series(outcomes).groupby(doses).mean()
    return bool(p_value < 0.001 and abs(spearmanr(means.index, means).statistic) > 0.85)
