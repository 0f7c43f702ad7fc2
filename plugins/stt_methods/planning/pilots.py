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
    """A table, and the units that it is nested in.

    Attributes:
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
        levels = list(filter(None, [strata, *nest, occasion]))
        if levels:
            table = table[unit_codes(table, levels) >= 0]
        parents = np.zeros(len(table), np.intp)
        members = []
        for depth in range(len(levels) + 1):
            path = levels[: depth + 1] if depth < len(levels) else ()
            _, first, codes = np.unique(unit_codes(table, path), True, True)
            order = np.argsort(parents[first], kind="stable")
            members.append(np.split(order, np.cumsum(np.bincount(parents[first]))[:-1]))
            parents = codes
        return cls(table, tuple(levels), members, strata, occasion)

    def copy(
        self, design: Mapping[str, int], at_random: bool, generator: np.random.Generator
    ) -> tuple[pd.DataFrame, dict[str, int]]:
        """Lay out a table with the design's units in each parent, and count each level's.

        The pilot's units are taken in turn, which keeps its treatments, efforts and gaps. If their
        values are all that is known of the population, they are taken ``at_random``.
        """
        chosen = np.zeros(1, np.intp)
        labels = dict[str, Codes]()
        counts = {}
        for depth, (level, members) in enumerate(
            zip((*self.levels, ROW), self.members, strict=True)
        ):
            picks = []
            for parent in chosen.tolist():
                own = members[parent]
                if level == self.occasion:
                    count = len(own)
                else:
                    count = design.get(level, len(own))
                if level == self.strata:
                    count = len(own)
                elif at_random and (depth == bool(self.strata) or count != len(own)):
                    own = generator.choice(own, count)
                elif count < len(own):
                    own = np.sort(generator.choice(own, count, replace=False))
                picks.append(np.resize(own, count))
            sizes = [len(pick) for pick in picks]
            chosen = np.concatenate(picks)
            labels = {name: np.repeat(codes, sizes) for name, codes in labels.items()}
            labels[level] = np.arange(len(chosen))
            counts[level] = len(chosen)
        table = self.table.iloc[chosen].reset_index(drop=True)
        for level in self.levels:
            if level not in (self.strata, self.occasion):
                table[require_column(table, level)] = labels[level] + 1
        if self.occasion:
            column = require_column(table, self.occasion)
            codes = unit_codes(table, [self.occasion])
            counts[self.occasion] = design.get(self.occasion, codes.max() + 1)
            visits = np.resize(np.unique(codes), counts[self.occasion])
            copies = [
                table[codes == one].assign(**{column: at + 1}) for at, one in enumerate(visits)
            ]
            table = pd.concat(copies, ignore_index=True)
            counts[ROW] = len(table)
        pilot = provenance_of(self.table)
        table.attrs = {}
        set_record(table, Provenance(pilot.source, decimal_marks=pilot.decimal_marks))
        return table, counts
