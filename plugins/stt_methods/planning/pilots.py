"""Laying out a planned survey, by copying a pilot's units."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import attrs
import numpy as np
import pandas as pd

from stt_core.toolkit.columns import (
    Codes,
    Provenance,
    provenance_of,
    require_column,
    set_record,
    unit_codes,
)

ROW = "row"


@attrs.frozen(eq=False)
class Pilot:
    """A pilot survey's table, and the units that its rows are nested in.

    Attributes:
        table: The rows that have a label at every level.
        levels: The levels above the rows, the outermost first.
        members: For each level down to the rows, the units within each unit of the level above.
        strata, occasion: The outermost and the innermost level, if their labels have a meaning.
    """

    table: pd.DataFrame
    levels: tuple[str, ...]
    members: Sequence[Sequence[Codes]]
    strata: str | None
    occasion: str | None

    @classmethod
    def of(
        cls, table: pd.DataFrame, nest: Sequence[str], strata: str | None, occasion: str | None
    ) -> Pilot:
        """Read the units of a pilot survey. Rows that lack a label are left out."""
        levels = [level for level in (strata, *nest, occasion) if level]
        if levels:
            table = table[unit_codes(table, levels) >= 0]
        paths = [levels[: depth + 1] for depth in range(len(levels))]
        paths.append([])  # With no levels, each row is a unit.

        parent_of_row = np.zeros(len(table), np.intp)
        members = []
        for path in paths:
            _, first_rows, unit_of_row = np.unique(
                unit_codes(table, path), return_index=True, return_inverse=True
            )
            parent_of_unit = parent_of_row[first_rows]
            units_by_parent = np.argsort(parent_of_unit, kind="stable")
            parent_ends = np.cumsum(np.bincount(parent_of_unit))
            members.append(np.split(units_by_parent, parent_ends[:-1]))
            parent_of_row = unit_of_row
        return cls(table, tuple(levels), members, strata, occasion)

    def lay_out(
        self, design: Mapping[str, int], at_random: bool, generator: np.random.Generator
    ) -> tuple[pd.DataFrame, dict[str, int]]:
        """Lay out a table with the design's number of units in each parent.

        The pilot's units are taken in turn, which keeps its treatments, efforts and gaps. If their
        values are all that is known of the population, they are taken ``at_random``.

        Returns:
            The table, and its total number of units at each level.
        """
        chosen = np.zeros(1, np.intp)  # The pilot's units that are copied, at the current level.
        new_labels: dict[str, Codes] = {}
        unit_counts = {}
        for depth, level in enumerate((*self.levels, ROW)):
            picks = []
            for parent in chosen.tolist():
                units = self.members[depth][parent]
                picks.append(self._pick_units(units, level, depth, design, at_random, generator))
            sizes = [len(pick) for pick in picks]
            chosen = np.concatenate(picks)
            new_labels = {name: np.repeat(codes, sizes) for name, codes in new_labels.items()}
            new_labels[level] = np.arange(len(chosen))
            unit_counts[level] = len(chosen)

        table = self.table.iloc[chosen].reset_index(drop=True)
        for level in self.levels:
            if level not in (self.strata, self.occasion):
                table[require_column(table, level)] = new_labels[level] + 1
        if self.occasion:
            table, unit_counts[self.occasion] = _repeat_occasions(table, self.occasion, design)
            unit_counts[ROW] = len(table)

        provenance = provenance_of(self.table)
        table.attrs = {}
        set_record(table, Provenance(provenance.source, decimal_marks=provenance.decimal_marks))
        return table, unit_counts

    def _pick_units(
        self,
        units: Codes,
        level: str,
        depth: int,
        design: Mapping[str, int],
        at_random: bool,
        generator: np.random.Generator,
    ) -> Codes:
        """Choose which of one parent's units to copy. A unit may be chosen more than once."""
        if level == self.strata:
            return units
        if level == self.occasion:
            count = len(units)  # The design's number of occasions is applied to the whole table.
        else:
            count = design.get(level, len(units))
        outermost_sampled_depth = 1 if self.strata else 0
        if at_random and (depth == outermost_sampled_depth or count != len(units)):
            return generator.choice(units, count)
        if count < len(units):
            return np.sort(generator.choice(units, count, replace=False))
        return np.resize(units, count)


def _repeat_occasions(
    table: pd.DataFrame, occasion: str, design: Mapping[str, int]
) -> tuple[pd.DataFrame, int]:
    """Take the occasions in turn until the design has enough. Return the table and their number."""
    column = require_column(table, occasion)
    codes = unit_codes(table, [occasion])
    count = design.get(occasion, codes.max() + 1)
    visits = []
    for number, code in enumerate(np.resize(np.unique(codes), count), start=1):
        visits.append(table[codes == code].assign(**{column: number}))
    return pd.concat(visits, ignore_index=True), count
