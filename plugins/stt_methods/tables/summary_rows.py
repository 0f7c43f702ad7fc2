"""Finding the rows that sum up other rows: totals, subtotals, means, spreads and counts.

Such a row must both look different from the data and hold a statistic of them. Its numbers alone
could be a coincidence, and its label alone could be a site's name.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import attrs
import numpy as np
import pandas as pd

from stt_core.toolkit.columns import Codes
from stt_methods.tables.cells import Column
from stt_methods.tables.summary_signs import (
    FOOTER_ROWS,
    MAIN_STATISTICS,
    RowSigns,
    statistics_matching,
)


class SummaryRows(NamedTuple):
    """Positions among the rows: those to leave out, and those that stay but should be checked."""

    certain: list[int]
    doubtful: list[int]


class _Match(NamedTuple):
    """A block of data that a row summarises.

    Attributes:
        statistics: The statistics that the row holds.
        column_count: In how many columns it holds them.
        row_count: How many rows the block has.
        is_nearest: Whether those are the rows since the summary before it.
    """

    statistics: set[str]
    column_count: int
    row_count: int
    is_nearest: bool


def summary_rows(table: pd.DataFrame, cells: Sequence[Column], marks: Sequence[str]) -> SummaryRows:
    """Find totals and means. ``cells`` are the columns as written, with their decimal ``marks``."""
    if len(table) < 3:
        return SummaryRows([], [])
    signs = RowSigns(table, cells, marks)
    search = _Search(signs)
    certain: set[int] = set()
    # Rows that look alike are judged together: if most of them are data, a match is chance.
    for rows in (*signs.totals_and_means, *signs.odd_sets):
        certain |= search.summaries_among(rows, certain)
    certain |= search.footer(certain)
    return SummaryRows(sorted(certain), search.doubtful(certain))


@attrs.frozen(eq=False)
class _Search:
    """Tests the rows that stand out against the statistics of the data."""

    signs: RowSigns

    @property
    def _last_row(self) -> int:
        return len(self.signs.table) - 1

    def _is_called_total_or_mean(self, row: int) -> bool:
        return self.signs.named_statistics.get(row) in MAIN_STATISTICS

    def _closes_table(self, row: int) -> bool:
        """Say whether no ordinary row comes after it."""
        later_rows = range(row + 1, self._last_row + 1)
        return len(later_rows) < FOOTER_ROWS and all(map(self.signs.stands_out, later_rows))

    def summaries_among(self, rows: Sequence[int], known: set[int]) -> set[int]:
        """Accept these rows if nearly all are summaries, with spreads and counts beside them."""
        accepted: set[int] = set()
        matches = []
        misses = 0
        for row in rows:
            if row in known or row in accepted:
                continue
            match = self._match(row, known | accepted)
            if match and self._is_total_or_mean(row, match):
                matches.append(match)
                accepted |= self._with_neighbours(row, known | accepted)
            elif not self._closes_table(row):
                misses += 1
            if misses > min(len(rows) / 5, 20 + len(accepted)):
                return set()
        sums_several_rows = any(
            match.row_count > 1 and match.statistics & MAIN_STATISTICS for match in matches
        )
        # One unlabelled row in the middle is more likely a lost label than a lone subtotal.
        is_well_placed = (
            any(map(self._is_called_total_or_mean, accepted))
            or len(matches) > 1
            or all(map(self._closes_table, accepted))
        )
        return accepted if sums_several_rows and is_well_placed else set()

    def _is_total_or_mean(self, row: int, match: _Match) -> bool:
        """Say whether a row is a total or a mean. With no such label, more evidence is needed."""
        holds_total_or_mean = bool(match.statistics & MAIN_STATISTICS)
        if self._is_called_total_or_mean(row):
            return holds_total_or_mean
        # Among small counts, a whole number is often the mean or the sum of the rows above it.
        numbers = np.nan_to_num([values[row] for values in self.signs.numbers.values()])
        are_integers = not (numbers % 1).any()
        if self._closes_table(row):
            are_small_counts = are_integers and abs(numbers).max() < 10
            return holds_total_or_mean and not are_small_counts
        is_fractional_mean = "mean" in match.statistics and not are_integers
        return match.is_nearest and ("sum" in match.statistics or is_fractional_mean)

    def _with_neighbours(self, total_row: int, known: set[int]) -> set[int]:
        """Return a total or a mean, and the rows next to it that hold other statistics."""
        rows = {total_row}
        for direction in (-1, 1):
            row = total_row + direction
            while self.signs.stands_out(row):
                match = self._match(row, known | rows)
                if not match:
                    break
                is_odd = row in self.signs.odd_rows
                if not is_odd and self.signs.named_statistics[row] not in match.statistics:
                    break
                rows.add(row)
                row += direction
        return rows

    def _match(self, row: int, summaries: set[int]) -> _Match | None:
        """Find the first block of data that a row summarises."""
        for attempt, block in enumerate(self._blocks(row, summaries)):
            match = self._match_block(row, block, is_nearest=attempt == 0)
            if match:
                return match
        return None

    def _match_block(self, row: int, block: Codes, is_nearest: bool) -> _Match | None:
        named = self.signs.named_statistics.get(row)
        votes = Counter[str]()
        column_count = 0
        for position, values in self.signs.numbers.items():
            if np.isnan(values[row]):
                continue
            data = values[block]
            data = data[~np.isnan(data)]
            labels_the_block = len(data) > 1 and np.all(data == values[row])  # Such as its year.
            if not len(data) or labels_the_block:
                continue
            text = self.signs.cell(position, row)
            statistics = statistics_matching(data, values[row], text, self.signs.marks[position])
            # Only a row that is called a total or a mean may have a column that is no statistic.
            if not statistics and named not in MAIN_STATISTICS:
                return None
            votes.update(statistics)
            column_count += 1
        if named and votes[named]:
            return _Match({named}, votes[named], len(block), is_nearest)
        unanimous = {name for name, count in votes.items() if count == column_count}
        if unanimous and len(block) > 1:
            return _Match(unanimous, column_count, len(block), is_nearest)
        return None

    def _blocks(self, row: int, summaries: set[int]) -> Iterator[Codes]:
        """List the rows that a summary could be of: since the last one, all, a group, or below."""
        earlier = sorted(summary for summary in summaries if summary < row)
        # Other odd rows just above it may be summaries that are not yet known.
        end_of_data = row
        while self.signs.stands_out(end_of_data - 1):
            end_of_data -= 1
        for stop in dict.fromkeys([end_of_data, row]):
            above = np.delete(np.arange(stop), [summary for summary in earlier if summary < stop])
            latest_summaries = earlier[:-40:-1]
            starts = np.searchsorted(above, [*latest_summaries, 0])
            for start in dict.fromkeys(starts[starts < len(above)].tolist()):
                yield above[start:]
        if self._is_called_total_or_mean(row):
            yield from self._groups_named_in(row, above)
            yield from self._blocks_below(row)

    def _groups_named_in(self, row: int, above: Codes) -> Iterator[Codes]:
        """List the rows of each group that a label such as "Site A total" names."""
        cells = [self.signs.cell(position, row) for position in self.signs.labels]
        words = set(cells).union(*(cell.split() for cell in cells))
        for codes, labels in self.signs.labels.values():
            for word in sorted(words.intersection(labels)):
                block = above[codes[above] == labels.index(word)]
                if block.size:
                    yield block

    def _blocks_below(self, row: int) -> Iterator[Codes]:
        """List the rows under a total that comes first: down to the next total, and to the end."""
        later_totals = [
            other
            for other in self.signs.named_statistics
            if other > row and self._is_called_total_or_mean(other)
        ]
        end = self._last_row + 1
        for stop in sorted({min(later_totals, default=end), end}):
            block = np.setdiff1d(np.arange(row + 1, stop), later_totals)
            if block.size > 1:
                yield block

    def footer(self, certain: set[int]) -> set[int]:
        """Find further rows at the very end: under a summary, or with numbers beyond chance."""
        last_rows = range(max(self._last_row - FOOTER_ROWS, 0), self._last_row + 1)
        for row in last_rows[:-1]:
            rows_below = set(range(row + 1, last_rows.stop))
            if row in certain and rows_below <= self.signs.odd_rows:
                return {row} | rows_below

        # Words such as n and SE could be sites' names, but not two that both hold their statistic.
        closing = [
            row for row in last_rows if row in self.signs.odd_rows and self._closes_table(row)
        ]
        statistics_held = set()
        for row in closing:
            named = self.signs.named_statistics.get(row)
            match = self._match(row, certain | set(closing)) if named else None
            if match and match.row_count > 2 and named in match.statistics:
                statistics_held.add(named)
        if len(statistics_held) > 1:
            return set(range(closing[0], last_rows.stop))
        return self._footer_with_new_labels(certain)

    def _footer_with_new_labels(self, certain: set[int]) -> set[int]:
        """Find a last total, or a last mean and spread, whose labels could be any new sample's."""
        last = self._last_row
        label_columns = [
            position for position in self.signs.labels if position not in self.signs.numbers
        ]
        if last < 5 or not label_columns or last in certain:
            return set()

        def match_if_new(row: int, others: set[int]) -> _Match | None:
            if all(self.signs.is_new_label(position, row) for position in label_columns):
                return self._match(row, certain | others)
            return None

        total = match_if_new(last, set())
        if total and total.column_count > 1 and "sum" in total.statistics:
            return {last}
        mean = match_if_new(last - 1, set())
        if mean and "mean" in mean.statistics:
            spread = match_if_new(last, {last - 1})
            if spread and spread.statistics & {"sd", "se"}:
                return {last - 1, last}
        return set()

    def doubtful(self, certain: set[int]) -> list[int]:
        """List the rows that stay, though they have the label or the numbers of a total."""
        doubtful = []
        for rows in self.signs.totals_and_means:
            for row in rows:
                is_rare_and_odd = row in self.signs.odd_rows and len(rows) < 20
                if row not in certain and (self._closes_table(row) or is_rare_and_odd):
                    doubtful.append(row)
        last = self._last_row
        if last >= 4 and last not in certain and last not in doubtful:
            match = self._match(last, certain)
            if match and "sum" in match.statistics:
                doubtful.append(last)
        return sorted(doubtful)
