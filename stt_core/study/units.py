"""The independent units of a table, which its intervals rest on."""

from __future__ import annotations

from collections.abc import Sequence

import attrs
import numpy as np
import pandas as pd

from stt_core.columns.arrays import (
    Codes,
    format_rows,
    is_nested_in,
    require_column,
    table_name,
    unit_codes,
)
from stt_core.columns.numerals import normalise_text
from stt_core.errors import InputError
from stt_core.study.steps import FittedStep

FEWEST_TO_RESAMPLE = 3


@attrs.frozen(eq=False)
class Design:
    """A table's independent units.

    Attributes:
        columns: Those that mark them; none if they are the rows.
        codes: Each row's unit, from 0 to ``count``, or -1 if no step uses the row.
        is_inner: Whether a survey has levels above these units, which the intervals pass over.
        strata: Each unit's stratum, if the survey took a set number of units from each.
    """

    columns: tuple[str, ...]
    codes: Codes
    count: int
    source: str
    is_inner: bool
    strata: Codes | None = None

    @property
    def members(self) -> list[Codes]:
        """The units of each stratum. With no strata, all are in one."""
        strata = np.zeros(self.count) if self.strata is None else self.strata
        return [np.flatnonzero(strata == one) for one in np.unique(strata)]

    @property
    def unit(self) -> str:
        """What one unit is called."""
        return self.columns[-1] if self.columns else "row"

    def is_marked_by(self, units: tuple[str, ...]) -> bool:
        """Say whether these columns name the same units."""
        return list(map(normalise_text, units[-1:])) == list(map(normalise_text, self.columns[-1:]))

    def require_enough_to_resample(self) -> None:
        """Refuse a design whose resamples would nearly all be alike."""
        if self.count < FEWEST_TO_RESAMPLE:
            raise InputError(
                f"{self.source} has {self.count} {self.unit} unit(s), too few to resample. Set "
                "units to an inner level, or ask for no intervals."
            )


def with_crossed_surveys_apart(steps: Sequence[FittedStep]) -> list[FittedStep]:
    """Draw a survey that has occasions apart from any other kind of step on its table.

    Resampling its sites would leave out the years' uncertainty, and the other way round. The
    table's ``units`` are then those of the other steps.
    """
    shared = {one.table for one in steps if not one.declared.occasion}
    return [
        attrs.evolve(one, table=len(steps) + at, step=attrs.evolve(one.step, units=()))
        if one.table in shared and one.declared.occasion
        else one
        for at, one in enumerate(steps)
    ]


def occasions_of(steps: Sequence[FittedStep]) -> Design | None:
    """Give the occasions of a table's steps, if resamples can weight them as well as the units."""
    occasion = steps[0].declared.occasion
    if not occasion or not all(
        one.declared.occasion == occasion and one.finding.can_refit and one.declared.nest
        for one in steps
    ):
        return None
    table = steps[0].step.table
    units = _as_in(table, [occasion])
    codes = _among_used_rows(unit_codes(table, units), steps, units)
    design = Design(units, codes, int(codes.max()) + 1, table_name(table), False)
    if design.count >= FEWEST_TO_RESAMPLE:
        return design
    return None


def design_of(steps: Sequence[FittedStep]) -> tuple[Design, list[FittedStep]]:
    """Find the design of a table that steps share, and adapt the steps to its units."""
    table = steps[0].step.table
    units = _chosen_units(steps)
    adapted = [attrs.evolve(fitted, finding=fitted.finding.within(units)) for fitted in steps]
    own_units = [_as_in(table, fitted.finding.units) for fitted in adapted]
    # An inner level's labels may repeat within its parents, which then belong to its name.
    units = max([units, *(own for own in own_units if own[-1:] == units[-1:])], key=len)
    codes = unit_codes(table, units)
    for own in own_units:
        if not is_nested_in(unit_codes(table, own), codes):
            raise InputError(
                f"{table_name(table)}: each {own[-1]} must lie within one unit of resampling "
                f"({'/'.join(units) or 'rows'}). Set units to an outer level."
            )
    is_inner = any(
        0 < len(fitted.finding.units) < len(own)
        and own[:1] == _as_in(table, fitted.finding.units[:1])
        for fitted, own in zip(steps, own_units, strict=True)
    )
    codes = _among_used_rows(codes, steps, units)
    count = int(codes.max()) + 1
    return Design(units, codes, count, table_name(table), is_inner, _strata(steps, codes)), adapted


def _strata(steps: Sequence[FittedStep], codes: Codes) -> Codes | None:
    """Give each unit's stratum, if a step declares strata and no unit lies in two."""
    for fitted in steps:
        if fitted.declared.strata:
            labels = unit_codes(fitted.step.table, [str(fitted.declared.strata)])
            if is_nested_in(codes, labels):
                strata = np.full(codes.max() + 1, -1)
                np.maximum.at(strata, codes[codes >= 0], labels[codes >= 0])
                return strata
    return None


def _as_in(table: pd.DataFrame, units: Sequence[str]) -> tuple[str, ...]:
    """Return the columns as the table spells them."""
    return tuple(str(require_column(table, name)) for name in units)


def _chosen_units(steps: Sequence[FittedStep]) -> tuple[str, ...]:
    """Return the units that a step states, or else the largest that any finding has."""
    table: pd.DataFrame = steps[0].step.table
    stated = {_as_in(table, fitted.step.units) for fitted in steps if fitted.step.units}
    if len(stated) > 1:
        raise InputError(
            f"{table_name(table)} is given different units in different steps. Choose one."
        )
    if stated:
        return stated.pop()
    natural = [_as_in(table, fitted.finding.units) for fitted in steps]
    return min(natural, key=lambda units: unit_codes(table, units).max())


def _among_used_rows(codes: Codes, steps: Sequence[FittedStep], units: tuple[str, ...]) -> Codes:
    """Number the units that some step uses. A row with no label is in none."""
    for fitted in steps:
        unlabelled = fitted.positions[codes[fitted.positions] < 0]
        own = unit_codes(fitted.step.table, fitted.finding.units)
        # An estimator has already left out the rows that lack one of its own labels.
        if (own[unlabelled] >= 0).any():
            rows = fitted.step.table.index[unlabelled[own[unlabelled] >= 0]]
            raise InputError(
                f"{table_name(fitted.step.table)}, {format_rows(rows)}: there is no "
                f"{'/'.join(units)} label, so the intervals cannot place it. Fill it in, or set "
                "units for this table to have such rows left out."
            )
    used = np.unique(np.concatenate([fitted.positions for fitted in steps]))
    used = used[codes[used] >= 0]
    renumbered = np.full(len(codes), -1)
    renumbered[used] = np.unique(codes[used], return_inverse=True)[1]
    return renumbered
