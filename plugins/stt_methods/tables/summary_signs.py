"""The signs that a row is a summary: its label, its looks, and the statistics that it equals."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Sequence
from functools import cached_property
from typing import Any, NamedTuple

import attrs
import numpy as np
import pandas as pd
from numpy.typing import NDArray

from stt_core.toolkit.columns import normalise_text, parse_numbers
from stt_core.toolkit.distributions import Array
from stt_methods.tables.cells import Column, TextColumn
from stt_methods.tables.conversion import tidy_label
from stt_methods.tables.numerals import looks_numeric

# These words only help: a label in any language counts if it stands out from those above it.
_WORDS = {
    "sum": r"(sub|grand)?[ -]?total(s|e|es|t)?|totaal|sum(s|me|ma|a)?|som(me|ma|a)?|gesamt\w*|"
    r"(teil)?ergebnis|zwischensumme|итого|всего|сумма|合计|总计|小计|合計|小計|합계|σ",
    "mean": r"means?|average|avg|mittel(wert)?|durchschnitt|moyenne|m[eé]dia|promedio|gemiddelde|"
    r"среднее|平均值?|평균",
    "sd": r"s\.?d\.?|st\.? ?dev\w*|std\.?( ?dev\w*)?|standard deviation|stabw|[ée]cart[ -]type",
    "se": r"s\.?e\.?m?|std\.? ?err\w*|standard error",
    "variance": r"var(iance)?",
    "cv": r"cv",
    "n": r"n|count|anzahl",
    "median": r"median|m[eé]diane",
    "min": r"min(imum)?",
    "max": r"max(imum)?",
}
_WORD = re.compile(
    r"(?<!\w)(?:" + "|".join(f"(?P<{name}>{words})" for name, words in _WORDS.items()) + r")(?!\w)"
)
_MOST_ROWS = 5000  # In a longer table, only the last labels are examined.
_LONGEST_LABEL = 39

FOOTER_ROWS = 12
"""The most rows of summaries that can close a table."""

MAIN_STATISTICS = frozenset({"sum", "mean"})
"""Other statistics, such as N or SE, count only beside one of these."""


class Labels(NamedTuple):
    """A column's distinct labels in order of appearance, and each row's index, or -1."""

    codes: NDArray[np.integer[Any]]
    labels: list[str]


@attrs.frozen(eq=False)
class RowSigns:
    """What makes some of a table's rows stand out. Columns and rows are given by position.

    Attributes:
        table: The converted columns.
        cells: The same columns, as they were written.
        marks: Each column's decimal mark.
    """

    table: pd.DataFrame
    cells: Sequence[Column]
    marks: Sequence[str]

    def cell(self, position: int, row: int) -> str:
        """Return a cell as it was written."""
        return self.cells[position].cells([row])[0]

    @cached_property
    def _text_columns(self) -> dict[int, TextColumn]:
        """The columns that are not wholly numbers."""
        return {
            position: column
            for position, column in enumerate(self.cells)
            if isinstance(column, TextColumn) and self.table.dtypes.iloc[position].kind != "f"
        }

    @cached_property
    def labels(self) -> dict[int, Labels]:
        """The labels of the columns that are not wholly numbers."""
        labels = {}
        for position, column in self._text_columns.items():
            tidy = column.map(tidy_label)
            in_order = [code for code in pd.unique(tidy.codes).tolist() if tidy.texts[code]]
            recoding = np.full(len(tidy.texts), -1, np.int32)
            recoding[in_order] = np.arange(len(in_order))
            labels[position] = Labels(recoding[tidy.codes], [tidy.texts[code] for code in in_order])
        return labels

    @cached_property
    def numbers(self) -> dict[int, Array]:
        """The columns that are numbers, or that start as numbers."""
        numbers = {}
        for position, (_, column) in enumerate(self.table.items()):
            if position not in self.labels:
                numbers[position] = column.to_numpy()
                continue
            codes, labels = self.labels[position]
            if all(map(looks_numeric, labels[:2])):
                values, _ = parse_numbers(labels, self.marks[position])
                numbers[position] = np.append(values, np.nan)[codes]
        return numbers

    def is_new_label(self, position: int, row: int) -> bool:
        """Say whether no earlier row has this row's label."""
        codes = self._text_columns[position].codes
        return not (codes[:row] == codes[row]).any()

    @cached_property
    def named_statistics(self) -> dict[int, str]:
        """The statistic that a row's label names, for the rows that have such a label."""
        statistics: dict[int, str] = {}
        for codes, labels in self.labels.values():
            for code in range(max(len(labels) - _MOST_ROWS, 0), len(labels)):
                if len(labels[code]) > _LONGEST_LABEL:
                    continue
                word = _WORD.search(normalise_text(labels[code]))
                if word:
                    rows = np.flatnonzero(codes == code)
                    if len(rows) <= len(codes) / 2:
                        statistics |= dict.fromkeys(rows.tolist(), str(word.lastgroup))
        return statistics

    @property
    def totals_and_means(self) -> list[list[int]]:
        """The rows that are called means, and those that are called totals."""
        named = sorted(self.named_statistics.items())
        return [
            [row for row, statistic in named if statistic == main]
            for main in sorted(MAIN_STATISTICS)
        ]

    @cached_property
    def odd_sets(self) -> list[list[int]]:
        """Sets of rows that may be totals: unlabelled, oddly labelled, or below a blank row."""
        row_count = len(self.table)
        gaps = {position: np.isnan(values) for position, values in self.numbers.items()}
        has_numbers = np.zeros(row_count, bool)
        for is_gap in gaps.values():
            has_numbers |= ~is_gap

        sets = []
        for position in range(len(self.cells)):
            if position in gaps:
                is_blank = gaps[position]
            else:
                is_blank = self.labels[position].codes < 0
                sets.append(_odd_labels(self._text_columns[position]))
            if is_blank[:2].any():
                continue
            rows = np.flatnonzero(is_blank & has_numbers).tolist()
            holds_labels = position == 0 or position in self.labels
            if holds_labels or len(rows) > 1:
                sets.append(rows)

        after_blank_rows = np.flatnonzero(np.diff(self.table.index) > 1) + 1
        if len(after_blank_rows) == 1:
            first = int(after_blank_rows[0])
            if row_count - first < min(first, FOOTER_ROWS):
                sets.append(list(range(first, row_count)))
        return [rows for rows in sets if 0 < len(rows) <= _MOST_ROWS]

    @cached_property
    def odd_rows(self) -> set[int]:
        """The rows of all the ``odd_sets``."""
        return {row for rows in self.odd_sets for row in rows}

    def stands_out(self, row: int) -> bool:
        """Say whether a row looks odd, or is named after a statistic."""
        return row in self.odd_rows or row in self.named_statistics


def _odd_labels(column: TextColumn) -> list[int]:
    """List the rows whose label is used once and breaks the pattern, as a word does among codes."""
    row_count = len(column.codes)
    first_row = max(row_count - _MOST_ROWS, 0)
    labels = column.cells(slice(first_row, None))
    uses = Counter(labels)
    shapes = {label: _shape(label) for label in uses}
    ((usual_shape, usual_count),) = Counter(shapes[label] for label in labels).most_common(1)
    is_grouped = sum(count for count in uses.values() if count > 1) > len(labels) / 2
    is_coded = usual_count > len(labels) / 2 and (usual_shape != "word" or is_grouped)
    rows = []
    for row, label in enumerate(labels, start=first_row):
        breaks_code = is_coded and shapes[label] != usual_shape
        follows_groups = is_grouped and row >= row_count - 3
        if row >= 2 and uses[label] == 1 and (breaks_code or follows_groups):
            rows.append(row)
    return rows


def _shape(label: str) -> str:
    """Return a label's pattern, such as "a0" for P12, and "word word" for Upper Fen."""
    letters = re.sub(r"[^\W\d]+", lambda run: "word" if len(run[0]) > 1 else "a", label)
    return re.sub(r"\d+", "0", letters)


def statistics_matching(data: Array, value: float, text: str, mark: str) -> set[str]:
    """Name the data's statistics that round to a cell's ``value``, as its ``text`` is rounded."""
    count = len(data)
    total = data.sum()
    lowest = data.min()
    highest = data.max()
    exact = [("n", count), ("min", lowest), ("max", highest)]
    tiny = 1e-9 * abs(value)
    # Finding the median is slow, so first see whether this value splits the data in half.
    below = np.count_nonzero(data < value - tiny)
    above = np.count_nonzero(data > value + tiny)
    if max(below, above) <= count / 2:
        exact.append(("median", np.median(data)))

    rounded = []
    if count == 1:
        exact += [("sum", total), ("mean", total)]
    elif np.count_nonzero(data) > 1:
        rounded.append(("sum", total))
    if highest > lowest:
        mean = total / count
        variance = data.var(ddof=1)
        population_variance = variance * (count - 1) / count
        sd = variance**0.5
        rounded += [("mean", mean), ("se", sd / count**0.5)]
        rounded += [("sd", sd), ("sd", population_variance**0.5)]
        rounded += [("variance", variance), ("variance", population_variance)]
        if mean:
            rounded += [("cv", sd / mean), ("cv", 100 * sd / mean)]

    # A small whole number is too coarse to pass for a rounded statistic.
    largest_share = 0.05 if value % 1 else 0.01
    tolerance = min(_rounding_error(text, mark), largest_share * abs(value)) + tiny
    matches = {name for name, statistic in exact if abs(statistic - value) <= tiny}
    return matches | {name for name, statistic in rounded if abs(statistic - value) <= tolerance}


def _rounding_error(text: str, mark: str) -> float:
    """Return half a unit of a number's last decimal that is not 0."""
    marks = mark if mark in (".", ",") else ".,"
    decimals = re.search(rf"[{marks}](\d+)$", text)
    places = len(decimals[1].rstrip("0")) if decimals else 0
    return 0.5 * 10.0**-places
