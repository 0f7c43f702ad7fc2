"""What each column of a table seems to be, from its name and the pattern of its values."""

from __future__ import annotations

import re
from functools import cached_property

import attrs
import numpy as np
import pandas as pd

from stt_core import InputError
from stt_core.toolkit import (
    Array,
    Codes,
    kind_of,
    kind_of_numbers,
    labels_in,
    lies_within,
    numbers_in,
    to_numbers,
    unit_codes,
    words_in,
)
from stt_methods.tables.dates import dates_in
from stt_methods.tables.positions import longitude_and_latitude

_ASIDE = re.compile(r"standing|notes?|comments?|remarks?|observer|(data )?page")
_NUMBERING = re.compile(r"(.* )?(id|no|nr|index|order)|row( ?names?)?|column 1|")
_UNITS = ("place", "replicate")
_LABELS = (*_UNITS, "year", "time", "species", "treatment")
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
    """A table's columns, by role."""

    table: pd.DataFrame

    @cached_property
    def _read(self) -> tuple[dict[str, Array], dict[str, str]]:
        numbers, faults = {}, {}
        for name in map(str, self.table.columns.drop_duplicates(keep=False)):
            try:
                numbers[name] = numbers_in(self.table, name)
            except InputError as error:
                cells = self.table[name].fillna("").astype(str).tolist()
                values, bad = to_numbers(cells, self.table.attrs.get("decimal", {}).get(name, ""))
                if len(bad) <= np.count_nonzero(~np.isnan(values)) / 4:
                    numbers[name], faults[name] = values, str(error)
        return numbers, faults

    @property
    def numbers(self) -> dict[str, Array]:
        """The columns that hold numbers, but for any few bad cells."""
        return self._read[0]

    @property
    def faults(self) -> list[str]:
        """A message about each such column's bad cells."""
        return [text for name, text in self._read[1].items() if self.roles[name] == "value"]

    def known(self, name: str) -> Array:
        """Give a column's numbers, less the gaps."""
        return self.numbers[name][~np.isnan(self.numbers[name])]

    def is_whole(self, name: str) -> bool:
        """Say whether all its numbers are whole."""
        return not (self.known(name) % 1).any()

    def codes(self, name: str) -> Codes:
        """Number a column's labels."""
        return labels_in(self.table, name)[0]

    def count(self, *names: str) -> int:
        """Count the combinations of these columns' labels."""
        codes = unit_codes(self.table, names) if names else np.zeros(1)
        return len(np.unique(codes[codes >= 0]))

    def is_constant_within(self, name: str, *units: str) -> bool:
        """Say whether each unit has one value."""
        return lies_within(unit_codes(self.table, units), self.codes(name))

    def has_dates(self, name: str) -> bool:
        """Say whether a column holds dates, even if they are ambiguous."""
        try:
            return dates_in(self.table.head(2000), name) is not None
        except InputError:
            return True

    @cached_property
    def positions(self) -> list[list[str]]:
        """The pairs of coordinates."""
        lower = {" ".join(words_in(name)): name for name in self.numbers}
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
        is_numeric, is_full = name in self.numbers, bool((self.codes(name) >= 0).all())
        words, levels = " ".join(words_in(name)), self.count(name)
        kind = kind_of_numbers(name) if is_numeric else kind_of(name)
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
        is_few = kind in _UNITS and levels <= len(self.table) / 2  # Such as plots 1.1 and 1.2.
        if kind in _LABELS and (not is_numeric or self.is_whole(name) or is_few):
            return kind
        if not is_numeric:
            return "label"
        if _NUMBERING.fullmatch(words):
            return "label" if levels < len(self.table) / 1.5 and words != "id" else "number"
        return "effort" if kind == "effort" else self._role_of_numbers(name, is_full)

    def _role_of_numbers(self, name: str, is_full: bool) -> str:
        """Measurements are never as evenly spread over their values as a design's levels are."""
        known, kind = self.known(name), kind_of(name)
        levels, sizes = np.unique(known, return_counts=True)
        if set(levels) == {0, 1} and kind != "count":
            return "flag"
        is_numbered = levels[0] in (0, 1) and (np.diff(levels) == 1).all() and len(levels) > 1
        is_even = is_full and sizes.min() >= 2 and sizes.max() <= 1.5 * sizes.min()
        runs_in_order = is_full and np.isin(np.diff(known), (0, 1)).mean() >= 0.75
        if is_numbered and kind != "measure" and sizes.max() == 1 and len(known) > 9:
            return "number"
        if is_numbered and kind != "measure" and (is_even or (runs_in_order and levels[0] == 1)):
            return "label"
        is_dose = kind == "measure" and self.is_whole(name) and len(levels) <= len(known) / 20
        is_set = (is_even and self.is_whole(name)) or (is_dose and 1 < len(levels) <= 12)
        return "design" if is_set else "value"

    def nest(self, has_occasions: bool = False) -> list[str]:
        """Find the label columns that each split the one before, down to units of several rows."""
        if any(self.count(name) == len(self.table) for name in self.having("year")):
            return []  # Each row is a year.
        named = [name for name in self.having(*_UNITS) if self.count(name) < len(self.table)]
        # A replicate's number seldom marks the same spot on the next visit.
        named = [n for n in named if not (has_occasions and _is_a_repeat(n)) and n.lower() != "obs"]
        unnamed = [name for name in self.having("label") if self.count(name) > 3]
        codes = {name: self.codes(name) for name in named or unnamed if "/" not in name}
        # Labels that repeat within their parents show no order, so then the table's own stands.
        ordered: list[str] = []
        for name in (name for name, own in codes.items() if (own >= 0).mean() > 0.9):
            inner = (at for at, one in enumerate(ordered) if lies_within(codes[one], codes[name]))
            ordered.insert(next(inner, len(ordered)), name)
        nest: list[str] = []
        for name in ordered:
            if self.count(*nest) < self.count(*nest, name) < len(self.table):
                nest.append(name)
        return nest


def _is_a_repeat(name: str) -> bool:
    return bool({"rep", "replicate", "sample"} & set(words_in(name)))
