"""What a tally adds up, and whether those records should be added at all."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from functools import cached_property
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
from stt_methods.tables.matching import file_name_of

_INDIVIDUALS = r"numbers?|counts?|individuals?|ind|no|abundance|density"
_UNIT = re.compile(
    rf"({_INDIVIDUALS}|(bio)?mass|weight|cover(age)?|percent(age)?|%|[kmµu]?g|(kilo|milli)?grams?"
    r"|tonnes?|lbs?)(\s*(/|\(|per\b|c?m\W*[23²³]).*)?"
)
_NAMES_OF_UNIT_COLUMNS = {"units", "variable", "measure", "measurement", "metric", "quantity"}
_ABSENT = re.compile(
    r"absen(t|te|ce)|ausente|abwesend|assente|(not|non|un)[-_ ]?(detect|found|seen).*"
)
_WORDS_FOR_NO = {"no", "n", "false", "0"}
_MAX_COLUMNS_NAMED = 6

MAX_STATUS_LABELS = 8
"""The most labels that a column of statuses, or of units of measurement, is taken to have."""


def absent_labels(labels: Sequence[str]) -> list[str]:
    """Pick the labels that say that nothing was there, such as "absent" or "not detected"."""
    return [label for label in labels if _ABSENT.fullmatch(normalise_text(label))]


def is_a_status(column: pd.Series) -> bool:
    """Say whether a column has a few labels, of which one says that nothing was there."""
    if column.dtype.kind in "fiub":
        return False
    labels = column.dropna().unique()
    if len(labels) > MAX_STATUS_LABELS:
        return False
    return bool(absent_labels([str(label) for label in labels]))


def look_like_units(name: str, labels: Sequence[str]) -> bool:
    """Say whether a column gives each row's unit of measurement, by its labels or by its name."""
    units = [label for label in labels if _UNIT.fullmatch(normalise_text(label))]
    if len(units) >= max(2, len(labels) / 2):
        return True
    return any(word in _NAMES_OF_UNIT_COLUMNS for word in words_in_name(name))


def _differ_within(values: Array | Codes, groups: Codes) -> bool:
    """Say whether any group has two different values."""
    value_of_group = np.empty(groups.max(initial=0) + 1, values.dtype)
    value_of_group[groups] = values
    return bool((value_of_group[groups] != values).any())


@attrs.frozen(eq=False)
class SummedRecords:
    """The records that go into a tally's totals. There is a total for each sample and species.

    Attributes:
        records: Their columns that differ within samples, apart from the species and the abundance.
        samples: Each record's sample, numbered from 0.
        species: Each record's species, numbered from 0.
        species_count: The number of species.
        amounts: Each record's abundance, or ``None`` if records are counted.
    """

    records: pd.DataFrame
    samples: Codes
    species: Codes
    species_count: int
    amounts: Array | None

    @cached_property
    def total_codes(self) -> Codes:
        """The number of the total that each record goes into."""
        return self.samples * self.species_count + self.species

    @cached_property
    def _records_in_total(self) -> Codes:
        """For each record, how many records its total has."""
        return np.bincount(self.total_codes)[self.total_codes]

    @cached_property
    def _structure(self) -> Structure:
        return Structure(self.records)

    def _differs_within(self, name: str, groups: Codes) -> bool:
        return _differ_within(self._structure.levels(name).codes, groups)

    def describe(self) -> str:
        """Say what was added up, or return "" if no total has several records."""
        most_records = self._records_in_total.max(initial=1)
        if most_records == 1:
            return ""
        differing = [name for name in self.records if self._differs_within(name, self.total_codes)]
        sentence = f"A total adds up as many as {most_records} records"
        if not differing:
            return f"{sentence}, all alike."
        names = ", ".join(differing[:_MAX_COLUMNS_NAMED])
        if len(differing) > _MAX_COLUMNS_NAMED:
            names += f" and {len(differing) - _MAX_COLUMNS_NAMED} more"
        return f"{sentence}, which differ in {names}."

    def warnings(self) -> list[str]:
        """Warn if the totals include absences, mixed units or duplicated records."""
        warnings: list[str] = []
        for name in self.records:
            warning = self._mixture_warning(name)
            if warning is not None:
                warnings.append(warning)
                break
        duplicates = self._duplicate_rows()
        if duplicates.size:
            message = (
                f"{file_name_of(self.records)} has repeated records, in "
                f"{format_rows(self.records.index[duplicates])}, and the tally adds up every copy. "
                "If they are duplicates, delete them from the table."
            )
            warnings.append(Check.failed("Counts", message))
        return warnings

    def _mixture_warning(self, name: str) -> Check | None:
        """Warn if a column's labels must not be added together.

        The warning also carries the ``column`` and a label to ``keep``, for ``stt init`` to use.
        """
        label_count = len(self._structure.levels(name).labels)
        if not 2 <= label_count <= MAX_STATUS_LABELS:
            return None
        if not self._differs_within(name, self.species):
            return None
        codes, labels = label_codes(self.records, name)
        absences = self._counted_absences(codes, labels)
        if absences:
            labels_to_keep = [label for label in labels if label not in absences]
            problem = f"counts the records whose {name} is {absences[0]!r} as finds"
        elif self._holds_units(name, codes, labels):
            labels_to_keep = [self._preferred_unit(codes, labels)]
            examples = " and ".join(map(repr, labels[:4]))
            problem = f"mixes {examples} in {name}, which look like units"
        else:
            return None
        wanted = labels_to_keep if len(labels_to_keep) > 1 else labels_to_keep[0]
        setting = format_setting("where", {name: wanted})
        message = f"The tally {problem}. To choose the records, use {setting}."
        return Check.failed("Counts", message, column=name, keep=labels_to_keep[0])

    def _counted_absences(self, codes: Codes, labels: Sequence[str]) -> list[str]:
        """Find the labels that mean absence, and whose records yet add to a total."""
        adds_to_total = codes >= 0
        if self.amounts is not None:
            adds_to_total &= self.amounts > 0
        counted_labels = [labels[code] for code in np.unique(codes[adds_to_total])]
        absences = absent_labels(counted_labels)
        if len(absences) == len(labels):
            return []  # No other label is left to choose.
        if absences:
            return absences
        if self.amounts is None and len(labels) == 2:
            return self._absences_by_pattern(codes, labels)
        return []

    def _absences_by_pattern(self, codes: Codes, labels: Sequence[str]) -> list[str]:
        """Find which of two labels means absence, from how their records fall among the totals.

        In any language, a record of absence is the only one for its sample and species.
        """
        is_alone = self._records_in_total == 1
        if is_alone[codes >= 0].all():
            # Neither label stands out, but a no is an absence if nearly every total has a record.
            total_count = self.species_count * len(np.unique(self.samples))
            if len(codes) < 0.9 * total_count:
                return []
            return [label for label in labels if normalise_text(label) in _WORDS_FOR_NO]
        absences = []
        for code, label in enumerate(labels):
            has_label = codes == code
            chance_all_alone = np.mean(is_alone) ** np.sum(has_label)
            if is_alone[has_label].all() and chance_all_alone < 0.001:
                absences.append(label)
        return absences

    def _holds_units(self, name: str, codes: Codes, labels: Sequence[str]) -> bool:
        """Say whether a column shows that the amounts are in different units."""
        if self.amounts is None or self._structure.form(name) != "words":
            return False
        # Whole numbers under one label, and fractions under another, are not the same quantity.
        is_common = np.bincount(codes[codes >= 0]) >= 5
        shares = self._share_of_fractions(codes)[is_common]
        if shares.min(initial=1) == 0 and shares.max(initial=0) > 0.6:
            return True
        return look_like_units(name, labels)

    def _share_of_fractions(self, codes: Codes) -> Array:
        """Return the share of each label's amounts that are not whole numbers."""
        assert self.amounts is not None
        has_label = codes >= 0
        is_fraction = self.amounts[has_label] % 1 > 0
        return np.bincount(codes[has_label], is_fraction) / np.bincount(codes[has_label])

    def _preferred_unit(self, codes: Codes, labels: Sequence[str]) -> str:
        """Prefer a unit of individuals, then one of whole numbers, and then the commonest."""
        is_other_unit = [not re.match(_INDIVIDUALS, normalise_text(label)) for label in labels]
        has_fractions = self._share_of_fractions(codes) > 0
        record_counts = np.bincount(codes[codes >= 0])
        # lexsort sorts by its last key first.
        order = np.lexsort((-record_counts, has_fractions, np.array(is_other_unit)))
        return labels[int(order[0])]

    def _duplicate_rows(self) -> Codes:
        """Find the positions of records that seem to have been entered twice.

        Two animals may well have records that are alike. So copies count only if they share a
        record's number, or if the records are already sums: each total has one distinct record, and
        some copy's amount is above 1.
        """
        no_rows = np.empty(0, np.intp)
        structure = self._structure
        record_count = len(self.records)
        total_count = int(np.count_nonzero(np.bincount(self.total_codes)))
        if total_count == record_count:
            return no_rows
        if self.amounts is None:
            amounts = np.ones(record_count)
        else:
            amounts = np.nan_to_num(self.amounts)
        # A row's own number, as R writes it, differs even between copies.
        compared = [name for name in self.records if structure.count(name) < record_count]
        numberings = [name for name in compared if structure.count(name) >= max(total_count, 3)]
        has_row_numbers = len(compared) < len(self.records.columns)
        may_be_sums = not has_row_numbers and not _differ_within(amounts, self.total_codes)
        if not numberings and not (may_be_sums and amounts.max() > 1):
            return no_rows

        contents = {"total": self.total_codes, "amount": amounts, "rest": structure.units(compared)}
        is_copy = pd.DataFrame(contents).duplicated().to_numpy()
        distinct_count = record_count - is_copy.sum()
        copies_share_numbers = any(
            structure.count(name) == distinct_count and structure.form(name) != "codes"
            for name in numberings
        )
        copies_are_sums = (
            may_be_sums and total_count == distinct_count and (amounts[is_copy] > 1).any()
        )
        if copies_share_numbers or copies_are_sums:
            return np.flatnonzero(is_copy)
        return no_rows


def record_conditions(
    records: pd.DataFrame, where: Mapping[str, Any], columns: Sequence[str], varying: Sequence[str]
) -> dict[str, Any]:
    """Pick the conditions that choose among a sample's records, and not among the samples.

    A sample whose only record says "absent" is still a sample. So a condition on a status always
    chooses records, even if the status is the same throughout each sample.

    Args:
        records: What was found.
        where: The user's filter.
        columns: The columns other than the sample, the species and the abundance.
        varying: Those of them that differ within a sample.
    """
    conditions = {}
    for name, wanted in where.items():
        column = find_column(records, name)
        if column not in columns:
            continue
        if column in varying or is_a_status(records[column]):
            _, labels = label_codes(records, column)
            require_known(f"{name} in {table_name(records)}", as_labels(wanted, labels), labels)
            conditions[column] = wanted
    return conditions
