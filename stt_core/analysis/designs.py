"""The independent units of a table, which its intervals rest on."""

from __future__ import annotations

from collections.abc import Sequence

import attrs
import numpy as np
import pandas as pd

from stt_core.analysis.steps import Stage
from stt_core.errors import InputError
from stt_core.tables.columns import (
    Codes,
    column_named,
    lies_within,
    name_rows,
    source_of,
    unit_codes,
)
from stt_core.tables.numerals import plain

FEWEST_TO_RESAMPLE = 3


@attrs.frozen(eq=False)
class Design:
    """A table's independent units.

    Attributes:
        units: The columns that mark them; none if they are the rows.
        codes: Each row's unit, from 0 to ``count``, or -1 if no step uses the row.
        is_inner: Whether a survey has levels above these units, which the intervals pass over.
    """

    units: tuple[str, ...]
    codes: Codes
    count: int
    source: str
    is_inner: bool

    @property
    def unit(self) -> str:
        """What one unit is called."""
        return self.units[-1] if self.units else "row"

    def is_marked_by(self, units: tuple[str, ...]) -> bool:
        """Whether these columns name the same units."""
        return list(map(plain, units[-1:])) == list(map(plain, self.units[-1:]))

    def require_enough_to_resample(self) -> None:
        """Refuse a design whose resamples would nearly all be alike."""
        if self.count < FEWEST_TO_RESAMPLE:
            raise InputError(
                f"{self.source} has {self.count} {self.unit} unit(s), too few to resample. Set "
                "units to an inner level, or ask for no intervals."
            )


def design_of(stages: Sequence[Stage]) -> tuple[Design, list[Stage]]:
    """For stages that share a table: its design, and the stages as they treat those units."""
    table = stages[0].step.table
    units = _chosen_units(stages)
    adapted = [attrs.evolve(stage, finding=stage.finding.within(units)) for stage in stages]
    own_units = [_as_in(table, stage.finding.units) for stage in adapted]
    # An inner level's labels may repeat within its parents, which then belong to its name.
    units = max([units, *(own for own in own_units if own[-1:] == units[-1:])], key=len)
    codes = unit_codes(table, units)
    for own in own_units:
        if not lies_within(unit_codes(table, own), codes):
            raise InputError(
                f"{source_of(table)}: each {own[-1]} must lie within one unit of resampling "
                f"({'/'.join(units) or 'rows'}). Set units to an outer level."
            )
    is_inner = any(
        0 < len(stage.finding.units) < len(own)
        and own[:1] == _as_in(table, stage.finding.units[:1])
        for stage, own in zip(stages, own_units, strict=True)
    )
    codes = _among_used_rows(codes, stages, units)
    return Design(units, codes, int(codes.max()) + 1, source_of(table), is_inner), adapted


def _as_in(table: pd.DataFrame, units: Sequence[str]) -> tuple[str, ...]:
    """The columns as the table spells them."""
    return tuple(str(column_named(table, name)) for name in units)


def _chosen_units(stages: Sequence[Stage]) -> tuple[str, ...]:
    """The units that a step states, or else the largest that any finding has."""
    table: pd.DataFrame = stages[0].step.table
    stated = {_as_in(table, stage.step.units) for stage in stages if stage.step.units}
    if len(stated) > 1:
        raise InputError(
            f"{source_of(table)} is given different units in different steps. Choose one."
        )
    if stated:
        return stated.pop()
    natural = [_as_in(table, stage.finding.units) for stage in stages]
    return min(natural, key=lambda units: unit_codes(table, units).max())


def _among_used_rows(codes: Codes, stages: Sequence[Stage], units: tuple[str, ...]) -> Codes:
    """Number the units that some step uses. A row with no label is in none."""
    for stage in stages:
        unlabelled = stage.positions[codes[stage.positions] < 0]
        own = unit_codes(stage.step.table, stage.finding.units)
        # An estimator has already left out the rows that lack one of its own labels.
        if (own[unlabelled] >= 0).any():
            rows = stage.step.table.index[unlabelled[own[unlabelled] >= 0]]
            raise InputError(
                f"{source_of(stage.step.table)}, {name_rows(rows)}: there is no "
                f"{'/'.join(units)} label, so the intervals cannot place it. Fill it in, or set "
                "units for this table to have such rows left out."
            )
    used = np.unique(np.concatenate([stage.positions for stage in stages]))
    used = used[codes[used] >= 0]
    renumbered = np.full(len(codes), -1)
    renumbered[used] = np.unique(codes[used], return_inverse=True)[1]
    return renumbered
