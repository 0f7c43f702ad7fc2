"""What each column of a table seems to be. Its place in the structure decides, then its name."""

from __future__ import annotations

import re
from collections.abc import Collection
from functools import cached_property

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
)
from stt_methods.tables.inspection.structure import Structure
from stt_methods.tables.numerals import to_numbers
from stt_methods.tables.positions import longitude_and_latitude
from stt_methods.tables.summing import absent_labels, look_like_units

_ASIDE = re.compile(r"standing|notes?|comments?|remarks?|observer|(data )?page")
_NUMBERING = re.compile(r"(.* )?(id|no|nr|index|order)|row( ?names?)?|column 1|")
_UNITS = ("place", "replicate")
_PLANES = (("x", "y"), ("easting", "northing"))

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


@attrs.frozen(eq=False)
class Roles:
    """A table's columns, by role. Some may be ``known_labels``, from the whole table."""

    table: pd.DataFrame
    known_labels: Collection[str] = ()

    @cached_property
    def _read(self) -> tuple[dict[str, Array], dict[str, tuple[str, list[str]]]]:
        numbers = {}
        faults = {}
        for name in map(str, self.table.columns.drop_duplicates(keep=False)):
            try:
                numbers[name] = numeric_column(self.table, name)
            except InputError as error:
                codes, labels = label_codes(self.table, name)
                values, bad = to_numbers(
                    labels, provenance_of(self.table).decimal_marks.get(name, "")
                )
                values = np.append(values, np.nan)[codes]
                if np.isin(codes, list(bad)).sum() <= np.count_nonzero(~np.isnan(values)) / 4:
                    numbers[name] = values
                    faults[name] = (str(error), [labels[at] for at in bad])
        return numbers, faults

    @property
    def numbers(self) -> dict[str, Array]:
        """The columns that hold numbers, but for any few bad cells."""
        return self._read[0]

    @property
    def faults(self) -> dict[str, tuple[str, list[str]]]:
        """For each column of values that has bad cells: a message, and what those cells hold."""
        return {name: one for name, one in self._read[1].items() if self.roles[name] == "value"}

    @cached_property
    def structure(self) -> Structure:
        """Which columns identify a row, and which nest and cross."""
        notes = [name for name in self.table if _ASIDE.fullmatch(" ".join(words_in_name(name)))]
        return Structure(self.table, [*self._read[1], *notes])

    @property
    def has_compound_key(self) -> bool:
        """Whether it takes several columns together to identify a row, as in a design."""
        return len(self.structure.key) > 1

    @cached_property
    def marks(self) -> list[str]:
        """The columns that identify a row, and those that any identifier among them stands for."""
        key = self.structure.key
        parts = (
            part for name in key if self.has_compound_key for part in self.structure.parts(name)
        )
        return list(dict.fromkeys([*key, *parts]))

    def known(self, name: str) -> Array:
        """Give a column's numbers, less the gaps."""
        return self.numbers[name][~np.isnan(self.numbers[name])]

    def is_whole(self, name: str) -> bool:
        """Say whether all its numbers are whole."""
        return not (self.known(name) % 1).any()

    def count(self, *names: str) -> int:
        """Count the combinations of these columns' labels."""
        return self.structure.count(*names)

    def is_filled(self, name: str) -> bool:
        """Say whether nearly every row has a value."""
        return bool(pd.notna(self.numbers.get(name, self.table[name])).mean() > 0.9)

    def has_dates(self, name: str) -> bool:
        """Say whether a column holds dates, even if they are ambiguous."""
        try:
            return dates_in(self.table.head(2000), name) is not None
        except InputError:
            return True

    @cached_property
    def positions(self) -> list[list[str]]:
        """The pairs of coordinates."""
        lower = {" ".join(words_in_name(name)): name for name in self.numbers}
        planes = ([lower[x], lower[y]] for x, y in _PLANES if {x, y} < lower.keys())
        return list(filter(None, [longitude_and_latitude(self.numbers), *planes]))

    @cached_property
    def roles(self) -> dict[str, str]:
        """Each column's role, which is one of ``REASONS``."""
        distinct = self.table.columns.drop_duplicates(keep=False)
        return {str(n): self._role(str(n)) if n in distinct else "repeated" for n in self.table}

    def having(self, *roles: str) -> list[str]:
        """List the columns that have one of these roles."""
        return [name for name, role in self.roles.items() if role in roles]

    def _role(self, name: str) -> str:
        is_numeric = name in self.numbers
        is_full = bool(self.table[name].notna().all())
        words = " ".join(words_in_name(name))
        levels = len(self.structure.levels(name).labels)
        kind = kind_of_numeric_column(name) if is_numeric else kind_from_name(name)
        if not levels or (is_numeric and not self.known(name).size):
            return "empty"
        if levels == 1 and (is_full or not is_numeric):
            return "constant"
        if _ASIDE.fullmatch(words):
            return "aside"
        if any(name in pair for pair in self.positions):
            return "position"
        if self.has_dates(name):
            return "time"
        if not is_numeric and levels <= 8 and kind not in (*_UNITS, "species"):
            labels = label_codes(self.table, name)[1]
            if absent_labels(labels) or look_like_units(name, labels):
                return "record"
        is_few = kind in _UNITS and levels <= len(self.table) / 2  # Such as plots 1.1 and 1.2.
        if kind in LABEL_KINDS and (not is_numeric or self.is_whole(name) or is_few):
            return kind
        if not is_numeric or name in self.known_labels:
            return "label"
        if (
            not kind
            and self.structure.form(name) == "times"
            and np.ptp(self.known(name)) < 4 * levels
        ):
            return "year"
        if _NUMBERING.fullmatch(words):
            if levels < len(self.table) / 1.5 and words != "id":
                return "label"
            return "number"
        if name in self.marks and self.has_compound_key and kind not in ("count", "cover"):
            if kind == "measure" or self._is_a_dose(name):
                return "design"
            return "label"
        if kind == "effort":
            return "effort"
        return self._role_of_numbers(name, is_full)

    def _is_a_dose(self, name: str) -> bool:
        """Say whether some outcome rises or falls with a column, as it would with no mere code."""
        from scipy.stats import spearmanr

        if self.structure.form(name) == "numbering" or not 5 <= self.count(name) <= 12:
            return False
        outcomes = (
            one for one in self.numbers if one not in self.structure.key and self.count(one) > 2
        )
        for outcome in outcomes:
            rest = [one for one in self.structure.key if one != name]
            if not self.structure.determines([name], outcome) and not self.structure.absent(
                name, rest
            ):
                found = spearmanr(self.numbers[name], self.numbers[outcome], nan_policy="omit")
                means = pd.Series(self.numbers[outcome]).groupby(self.numbers[name]).mean()
                if found.pvalue < 0.001 and abs(spearmanr(means.index, means).statistic) > 0.85:
                    return True
        return False

    def _role_of_numbers(self, name: str, is_full: bool) -> str:
        """Measurements are never as evenly spread over their values as a design's levels are."""
        known = self.known(name)
        kind = kind_from_name(name)
        levels, sizes = np.unique(known, return_counts=True)
        if set(levels) == {0, 1} and kind != "count":
            return "flag"
        is_run = len(levels) > 1 and (np.diff(levels) == 1).all() and kind != "measure"
        is_even = is_full and sizes.min() >= 2 and sizes.max() <= 1.5 * sizes.min()
        runs_in_order = is_full and np.isin(np.diff(known), (0, 1)).mean() >= 0.75
        is_a_parent = levels[0] == 1 and any(
            self.structure.determines([mark], name) for mark in self.marks if self.has_compound_key
        )
        if is_run and sizes.max() == 1 and len(known) > 9:
            return "number"
        if is_run and (is_even or is_a_parent or (runs_in_order and levels[0] == 1)):
            return "label"
        is_dose = kind == "measure" and self.is_whole(name) and len(levels) <= len(known) / 20
        is_set = (is_even and self.is_whole(name)) or (is_dose and 1 < len(levels) <= 12)
        return "design" if is_set else "value"
