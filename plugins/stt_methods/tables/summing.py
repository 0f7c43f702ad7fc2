"""What a tally adds up, and whether those records should be added at all."""

from __future__ import annotations

import re
from collections.abc import Iterator, Mapping, Sequence
from functools import cached_property
from itertools import islice
from typing import Any

import attrs
import numpy as np
import pandas as pd

from stt_core import Check
from stt_core.toolkit.columns import (
    Codes,
    as_labels,
    find_column,
    label_codes,
    normalise_text,
    table_name,
    words_in_name,
)
from stt_core.toolkit.distributions import Array
from stt_core.toolkit.formatting import format_rows, format_setting, require_known
from stt_methods.tables.inspection.structure import Structure
from stt_methods.tables.matching import file_of

_IN_NUMBERS = r"numbers?|counts?|individuals?|ind|no|abundance|density"
_UNIT = re.compile(
    rf"({_IN_NUMBERS}|(bio)?mass|weight|cover(age)?|percent(age)?|%|[kmµu]?g|(kilo|milli)?grams?"
    r"|tonnes?|lbs?)(\s*(/|\(|per\b|c?m\W*[23²³]).*)?"
)
_NAMES_OF_UNITS = {"units", "variable", "measure", "measurement", "metric", "quantity"}
_ABSENT = re.compile(
    r"absen(t|te|ce)|ausente|abwesend|assente|(not|non|un)[-_ ]?(detect|found|seen).*"
)
_MOST_LABELS = 8  # Of a column of units, or of a status.
_NO = {"no", "n", "false", "0"}


def absent_labels(labels: Sequence[str]) -> list[str]:
    """Pick the labels that say that nothing was there."""
    return [label for label in labels if _ABSENT.fullmatch(normalise_text(label))]


def is_a_status(column: pd.Series) -> bool:
    """Say whether a column says of some records that nothing was there."""
    if column.dtype.kind not in "fiub":
        labels = column.dropna().unique()
    else:
        labels = ()
    return len(labels) <= _MOST_LABELS and bool(absent_labels(list(map(str, labels))))


def look_like_units(name: str, labels: Sequence[str]) -> bool:
    """Say whether a column's words, or else its name, say what each row's value measures."""
    units = sum(bool(_UNIT.fullmatch(normalise_text(label))) for label in labels)
    return units >= max(2, len(labels) / 2) or bool(_NAMES_OF_UNITS & set(words_in_name(name)))


def _differ_within(values: Array | Codes, groups: Codes) -> bool:
    one_each = np.empty(groups.max(initial=0) + 1, values.dtype)
    one_each[groups] = values
    return bool((one_each[groups] != values).any())


@attrs.frozen(eq=False)
class Summed:
    """The records that go into a tally's totals.

    Attributes:
        records: Their columns that differ within samples, apart from the species and the abundance.
        samples, species: Each record's numbers. There are ``species_count`` species.
        amounts: Each record's abundance, unless records are counted.
    """

    records: pd.DataFrame
    samples: Codes
    species: Codes
    species_count: int
    amounts: Array | None

    @property
    def columns(self) -> list[str]:
        """The names of those columns."""
        return list(self.records.columns)

    @cached_property
    def totals(self) -> Codes:
        """The number of the total that each record goes into."""
        return self.samples * self.species_count + self.species

    @cached_property
    def _sizes(self) -> Codes:
        """How many records there are in each record's total."""
        return np.bincount(self.totals)[self.totals]

    @cached_property
    def _structure(self) -> Structure:
        return Structure(self.records)

    def _differs_within(self, name: str, groups: Codes) -> bool:
        return _differ_within(self._structure.levels(name).codes, groups)

    def in_words(self) -> str:
        """Say what was added up, if any total has several records."""
        if self._sizes.max(initial=1) == 1:
            return ""
        differing = [name for name in self.columns if self._differs_within(name, self.totals)]
        more = f" and {len(differing) - 6} more" if len(differing) > 6 else ""
        if differing:
            over = f"which differ in {', '.join(differing[:6])}{more}"
        else:
            over = "all alike"
        return f"A total adds up as many as {self._sizes.max()} records, {over}."

    def doubts(self) -> Iterator[str]:
        """Warn of units, a status or repeats among the records."""
        yield from islice(self._to_choose(), 1)
        yield from self._repeats()

    def _to_choose(self) -> Iterator[Check]:
        """Find each column whose labels must not be added up, and the label to ``keep``."""
        for name in self.columns:
            count = len(self._structure.levels(name).labels)
            if not 2 <= count <= _MOST_LABELS or not self._differs_within(name, self.species):
                continue
            codes, labels = label_codes(self.records, name)
            absent = self._absent(name, codes, labels)
            if absent:
                kept = [label for label in labels if label not in absent]
                problem = f"counts the records whose {name} is {absent[0]!r} as finds"
            elif self._holds_units(name, codes, labels):
                kept = [labels[self._in_numbers(codes, labels)]]
                problem = (
                    f"mixes {' and '.join(map(repr, labels[:4]))} in {name}, which look like units"
                )
            else:
                continue
            choice = format_setting("where", {name: kept if kept[1:] else kept[0]})
            said = f"The tally {problem}. To choose the records, use {choice}."
            yield Check.failed("Counts", said, column=name, keep=kept[0])

    def _absent(self, name: str, codes: Codes, labels: Sequence[str]) -> list[str]:
        """Find the labels that mean absence, and yet add to a total."""
        if self.amounts is None:
            adds = np.ones(len(codes), bool)
        else:
            adds = self.amounts > 0
        adding = [labels[at] for at in np.unique(codes[adds & (codes >= 0)])]
        said = absent_labels(adding)
        if said:
            return said * (len(said) < len(labels))
        if self.amounts is not None or len(labels) != 2:
            return []
        # In any language, a record of absence is the only one for its sample and species.
        alone = [bool((self._sizes[codes == at] == 1).all()) for at in (0, 1)]
        if all(alone):
            is_full = len(codes) >= 0.9 * self.species_count * len(np.unique(self.samples))
            return [label for label in labels if normalise_text(label) in _NO and is_full]
        chance = [np.mean(self._sizes == 1) ** np.sum(codes == at) for at in (0, 1)]
        return [labels[at] for at in (0, 1) if alone[at] and chance[at] < 0.001]

    def _holds_units(self, name: str, codes: Codes, labels: Sequence[str]) -> bool:
        if self.amounts is None or self._structure.form(name) != "words":
            return False
        # Whole numbers under one label, and fractions under another, are not the same quantity.
        fractions = self._fractions(codes)[np.bincount(codes[codes >= 0]) >= 5]
        is_mixed = fractions.min(initial=1) == 0 and fractions.max(initial=0) > 0.6
        return bool(is_mixed) or look_like_units(name, labels)

    def _fractions(self, codes: Codes) -> Array:
        assert self.amounts is not None
        known = codes >= 0
        return np.bincount(codes[known], self.amounts[known] % 1 > 0) / np.bincount(codes[known])

    def _in_numbers(self, codes: Codes, labels: Sequence[str]) -> int:
        """Pick the commonest label for numbers of individuals, or else the commonest."""
        sizes = np.bincount(codes[codes >= 0])
        is_other = np.array([not re.match(_IN_NUMBERS, normalise_text(label)) for label in labels])
        return int(np.lexsort((-sizes, self._fractions(codes) > 0, is_other))[0])

    def _repeats(self) -> Iterator[str]:
        """Two animals may have records that are alike, but not the same record's number."""
        structure = self._structure
        rows = len(self.records)
        totals = int(np.count_nonzero(np.bincount(self.totals)))
        # A row's own number, as R writes it, differs even between copies.
        columns = [name for name in self.columns if structure.count(name) < rows]
        numberings = [name for name in columns if structure.count(name) >= max(totals, 3)]
        if self.amounts is None:
            amounts = np.ones(rows)
        else:
            amounts = np.nan_to_num(self.amounts)
        is_one_each = columns == self.columns and not _differ_within(amounts, self.totals)
        if totals == rows or not (numberings or (is_one_each and amounts.max() > 1)):
            return
        cells = pd.DataFrame({"total": self.totals, "amount": amounts})
        is_copy = cells.assign(rest=structure.units(columns)).duplicated().to_numpy()
        distinct = rows - is_copy.sum()
        has_numbers = any(
            structure.count(name) == distinct and structure.form(name) != "codes"
            for name in numberings
        )
        has_sums = is_one_each and totals == distinct and (amounts[is_copy] > 1).any()
        if is_copy.any() and (has_numbers or has_sums):
            yield Check.failed(
                "Counts",
                f"{file_of(self.records)} has repeated records, in "
                f"{format_rows(self.records.index[is_copy])}, and the tally adds up every copy. If "
                "they are duplicates, delete them from the table.",
            )


def record_conditions(
    records: pd.DataFrame, where: Mapping[str, Any], columns: Sequence[str], varying: Sequence[str]
) -> dict[str, Any]:
    """Pick the conditions that choose among a sample's records, and not among the samples.

    A sample whose only record says "absent" is still a sample, so a status always does.
    """
    chosen = {}
    for name, wanted in where.items():
        column = find_column(records, name)
        if column in columns:
            labels = label_codes(records, column)[1]
            if column in varying or is_a_status(records[column]):
                require_known(f"{name} in {table_name(records)}", as_labels(wanted, labels), labels)
                chosen[column] = wanted
    return chosen
