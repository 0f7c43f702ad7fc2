"""Finding the rows that sum up other rows: totals, subtotals, means, spreads and counts.

Such a row must both look different from the data and hold a statistic of them. Its numbers alone
could be a coincidence, and its label alone could be a site's name.
"""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import NamedTuple

import attrs
import numpy as np
import pandas as pd

from stt_core.toolkit.columns import Codes, normalise_text
from stt_core.toolkit.distributions import Array
from stt_methods.tables.numerals import looks_numeric, to_numbers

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
_LEADING = {"sum", "mean"}  # Other words, such as N or SE, count only beside one of these.
_LAST_ROWS = 12
_MOST_ROWS = 5000


class SummaryRows(NamedTuple):
    """Positions among the rows: those to leave out, and those that stay but should be checked."""

    certain: list[int]
    doubtful: list[int]


class _Match(NamedTuple):
    """The statistics that a row holds, in how many columns, and of how many rows of data.

    ``is_nearest`` says that those are the rows since the summary before it.
    """

    statistics: set[str]
    columns: int
    rows: int
    is_nearest: bool


def summary_rows(
    table: pd.DataFrame, cells: Sequence[Sequence[str]], marks: Sequence[str]
) -> SummaryRows:
    """Find totals and means. ``cells`` are the columns as text, with their decimal ``marks``."""
    if len(table) < 3:
        return SummaryRows([], [])
    sheet = _Sheet(table, cells, marks)
    certain: set[int] = set()
    # Rows that look alike are judged together: if most of them are data, a match is chance.
    for rows in (*sheet.by_word, *sheet.by_look):
        certain |= sheet.as_summaries(rows, certain)
    certain |= sheet.footer(certain)
    return SummaryRows(sorted(certain), sheet.doubtful(certain))


@attrs.frozen(eq=False)
class _Sheet:
    table: pd.DataFrame
    cells: Sequence[Sequence[str]]
    marks: Sequence[str]

    @cached_property
    def _texts(self) -> dict[int, tuple[Codes, list[str]]]:
        """The columns that are not wholly numbers, as codes and labels."""
        texts = {}
        for at, (_, column) in enumerate(self.table.items()):
            if column.dtype.kind != "f":
                codes, labels = pd.factorize(column.to_numpy())
                texts[at] = codes, labels.tolist()
        return texts

    @cached_property
    def _numbers(self) -> dict[int, Array]:
        """The columns that are numbers, or that start as numbers."""
        numbers = {}
        for at, (_, column) in enumerate(self.table.items()):
            if at not in self._texts:
                numbers[at] = column.to_numpy()
            elif all(map(looks_numeric, self._texts[at][1][:2])):
                codes, labels = self._texts[at]
                numbers[at] = np.append(to_numbers(labels, self.marks[at])[0], np.nan)[codes]
        return numbers

    @cached_property
    def _named(self) -> dict[int, str]:
        """The statistic that a row's label names."""
        named: dict[int, str] = {}
        for codes, labels in self._texts.values():
            # Among very many labels, only the last are looked at.
            for code in range(max(len(labels) - _MOST_ROWS, 0), len(labels)):
                if len(labels[code]) < 40:
                    word = _WORD.search(normalise_text(labels[code]))
                else:
                    word = None
                if word:
                    rows = np.flatnonzero(codes == code)
                    if len(rows) <= len(codes) / 2:
                        named |= dict.fromkeys(rows.tolist(), str(word.lastgroup))
        return named

    @property
    def by_word(self) -> list[list[int]]:
        """The rows that are called totals, and those that are called means."""
        named = sorted(self._named.items())
        return [[row for row, word in named if word == lead] for lead in sorted(_LEADING)]

    @cached_property
    def by_look(self) -> list[list[int]]:
        """Sets of rows with no label where the rest have one, with an odd one, or after a gap."""
        count = len(self.table)
        sets = []
        has_numbers = np.zeros(count, bool)
        for values in self._numbers.values():
            has_numbers |= ~np.isnan(values)
        for at, column in enumerate(self.cells):
            if at in self._numbers:
                lacking = np.isnan(self._numbers[at])
            else:
                lacking = self._texts[at][0] < 0
                sets.append(_odd_labels(column))
            rows = np.flatnonzero(lacking & has_numbers).tolist()
            is_label = at == 0 or at in self._texts
            if not lacking[:2].any() and (is_label or len(rows) > 1):
                sets.append(rows)
        gaps = np.flatnonzero(np.diff(self.table.index) > 1) + 1
        if len(gaps) == 1 and count - gaps[0] < min(gaps[0], _LAST_ROWS):
            sets.append(list(range(gaps[0], count)))
        return [rows for rows in sets if 0 < len(rows) <= _MOST_ROWS]

    @cached_property
    def _odd(self) -> set[int]:
        return {row for rows in self.by_look for row in rows}

    def as_summaries(self, rows: Sequence[int], known: set[int]) -> set[int]:
        """Accept these rows if nearly all are summaries, with spreads and counts beside them."""
        found: set[int] = set()
        leads = []
        misses = 0
        for row in rows:
            if row in known or row in found:
                continue
            match = self._match(row, known | found)
            if match and self._leads(row, match):
                leads.append(match)
                found |= {row} | self._beside(row, known | found)
            elif not self._closes_table(row):
                misses += 1
            if misses > min(len(rows) / 5, 20 + len(found)):
                return set()
        is_named = any(self._named.get(row) in _LEADING for row in found)
        is_telling = any(match.rows > 1 and match.statistics & _LEADING for match in leads)
        # One unlabelled row in the middle is more likely a lost label than a lone subtotal.
        is_placed = is_named or len(leads) > 1 or all(map(self._closes_table, found))
        return found if is_telling and is_placed else set()

    def _leads(self, row: int, match: _Match) -> bool:
        """Say whether a row is a total or a mean. With no such label, more is needed."""
        if self._named.get(row) in _LEADING:
            return bool(match.statistics & _LEADING)
        # Among small counts, a whole number is often the mean or the sum of the rows above it.
        cells = np.nan_to_num([values[row] for values in self._numbers.values()])
        is_whole = not (cells % 1).any()
        if self._closes_table(row):
            return bool(match.statistics & _LEADING) and not (is_whole and abs(cells).max() < 10)
        is_unlikely = "sum" in match.statistics or ("mean" in match.statistics and not is_whole)
        return is_unlikely and match.is_nearest

    def _beside(self, lead: int, known: set[int]) -> set[int]:
        """Return the rows next to a total or a mean that hold other statistics of the same data."""
        found = {lead}
        for step in (-1, 1):
            row = lead + step
            while row in self._odd or row in self._named:
                match = self._match(row, known | found)
                if not match or not (row in self._odd or self._named[row] in match.statistics):
                    break
                found.add(row)
                row += step
        return found

    def _closes_table(self, row: int) -> bool:
        """Say whether no ordinary row comes after it."""
        rest = range(row + 1, len(self.table))
        return len(rest) < _LAST_ROWS and all(r in self._odd or r in self._named for r in rest)

    def _match(self, row: int, summaries: set[int]) -> _Match | None:
        """Return what a row holds, of the first block of data that explains it."""
        named = self._named.get(row)
        for tried, block in enumerate(self._blocks(row, summaries)):
            votes = Counter[str]()
            filled = 0
            unexplained = 0
            for at, values in self._numbers.items():
                data = values[block][~np.isnan(values[block])]
                is_blocks_label = len(data) > 1 and np.all(data == values[row])  # Such as its year.
                if np.isnan(values[row]) or not len(data) or is_blocks_label:
                    continue
                found = _statistics(data, values[row], self.cells[at][row], self.marks[at])
                votes.update(found)
                filled += 1
                unexplained += not found
            if named and votes[named] and (named in _LEADING or not unexplained):
                return _Match({named}, votes[named], len(block), not tried)
            statistics = {name for name in votes if votes[name] == filled}
            if statistics and len(block) > 1:
                return _Match(statistics, filled, len(block), not tried)
        return None

    def _blocks(self, row: int, summaries: set[int]) -> Iterator[Codes]:
        """List the rows that a summary could be of: since the last one, all, a group, or below."""
        earlier = sorted(one for one in summaries if one < row)
        # Other odd rows just above it may be summaries that are not yet known.
        end = row
        while end - 1 in self._odd or end - 1 in self._named:
            end -= 1
        for stop in dict.fromkeys([end, row]):
            above = np.delete(np.arange(stop), [one for one in earlier if one < stop])
            starts = np.searchsorted(above, [*earlier[:-40:-1], 0])
            for start in dict.fromkeys(starts[starts < len(above)].tolist()):
                yield above[start:]
        if self._named.get(row) not in _LEADING:
            return
        own = [self.cells[at][row] for at in self._texts]
        words = {*own, *(word for cell in own for word in cell.split())}
        for codes, labels in self._texts.values():
            for word in sorted(words.intersection(labels)):
                block = above[codes[above] == labels.index(word)]
                if block.size:
                    yield block
        later = [one for one, word in self._named.items() if one > row and word in _LEADING]
        for stop in sorted({min(later, default=len(self.table)), len(self.table)}):
            block = np.setdiff1d(np.arange(row + 1, stop), later)
            if block.size > 1:
                yield block

    def footer(self, certain: set[int]) -> set[int]:
        """Further rows at the very end: under a summary, or with numbers beyond chance."""
        last = len(self.table) - 1
        for row in range(max(last - _LAST_ROWS, 0), last):
            if row in certain and all(one in self._odd for one in range(row + 1, last + 1)):
                return set(range(row, last + 1))
        closing = [r for r in range(max(last - _LAST_ROWS, 0), last + 1) if r in self._odd]
        closing = [row for row in closing if self._closes_table(row)]
        # Words such as n and SE could be sites' names, but not two that both hold their statistic.
        matches = {row: self._match(row, certain | set(closing)) for row in closing}
        held = {
            self._named.get(row)
            for row, m in matches.items()
            if m and m.rows > 2 and self._named.get(row) in m.statistics
        }
        if len(held) > 1:
            return set(range(closing[0], last + 1))
        labels = [self.cells[at] for at in self._texts if at not in self._numbers]
        if last < 5 or not labels or last in certain:
            return set()

        def with_new_label(row: int, others: set[int]) -> _Match | None:
            is_new = all(column[row] not in column[:row] for column in labels)
            if is_new:
                return self._match(row, certain | others)
            return None

        alone = with_new_label(last, set())
        if alone and alone.columns > 1 and "sum" in alone.statistics:
            return {last}
        mean = with_new_label(last - 1, set())
        spread = with_new_label(last, {last - 1})
        if mean and spread and "mean" in mean.statistics and spread.statistics & {"sd", "se"}:
            return {last - 1, last}
        return set()

    def doubtful(self, certain: set[int]) -> list[int]:
        """List the rows that stay, though they have the label or the numbers of a total."""
        rows = [
            row
            for rows in self.by_word
            for row in rows
            if row not in certain
            and (self._closes_table(row) or (row in self._odd and len(rows) < 20))
        ]
        last = len(self.table) - 1
        if last >= 4 and last not in certain and last not in rows:
            match = self._match(last, certain)
            if match and "sum" in match.statistics:
                rows.append(last)
        return sorted(rows)


def _odd_labels(column: Sequence[str]) -> list[int]:
    """Give the rows whose label is used once and breaks the pattern, as a word does among codes."""
    first = max(len(column) - _MOST_ROWS, 0)
    times = Counter(column[first:])
    shapes = {label: _shape(label) for label in times}
    usual, alike = Counter(shapes[label] for label in column[first:]).most_common(1)[0]
    is_grouped = sum(count for count in times.values() if count > 1) > times.total() / 2
    is_coded = alike > times.total() / 2 and (usual != "word" or is_grouped)
    rows = [row for row in range(max(first, 2), len(column)) if times[column[row]] == 1]
    return [
        row
        for row in rows
        if (is_coded and shapes[column[row]] != usual) or (is_grouped and row >= len(column) - 3)
    ]


def _shape(label: str) -> str:
    """Give a label's pattern, such as "a0" for P12, and "word word" for Upper Fen."""
    letters = re.sub(r"[^\W\d]+", lambda run: "word" if len(run[0]) > 1 else "a", label)
    return re.sub(r"\d+", "0", letters)


def _statistics(data: Array, value: float, text: str, mark: str) -> set[str]:
    """List the data's statistics that round to this cell."""
    count = len(data)
    mean = data.mean()
    exact = [("n", count), ("min", data.min()), ("max", data.max()), ("median", np.median(data))]
    rounded = []
    if count == 1:
        exact += [("sum", data[0]), ("mean", data[0])]
    elif np.count_nonzero(data) > 1:
        rounded.append(("sum", data.sum()))
    if np.ptp(data):
        sd = data.std(ddof=1)
        rounded += [("mean", mean), ("sd", sd), ("sd", data.std()), ("se", sd / count**0.5)]
        rounded += [("variance", sd**2), ("variance", data.var())]
        if mean:
            rounded += [("cv", sd / mean), ("cv", 100 * sd / mean)]
    decimals = re.search(rf"[{mark if mark in ('.', ',') else '.,'}](\d+)$", text)
    rounding = 0.5 * 10.0 ** -(len(decimals[1].rstrip("0")) if decimals else 0)
    # A small whole number is too coarse to pass for a rounded statistic.
    tiny = 1e-9 * abs(value)
    allowed = min(rounding, 0.05 * abs(value) if value % 1 else 0.01 * abs(value)) + tiny
    found = {name for name, truth in exact if abs(truth - value) <= tiny}
    return found | {name for name, truth in rounded if abs(truth - value) <= allowed}
