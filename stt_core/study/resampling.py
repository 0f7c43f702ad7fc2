"""What is resampled, how, and how the resamples are corrected.

``sampler.py`` comes here three times. ``find_uncertain_tables`` finds each table's independent
units, and chooses between resampling them and the findings' own draws. ``UncertainTable.resample``
then draws the units with replacement. Resamples are biased and too narrow, so lastly
``correct_for_resampling`` corrects the answers on them: BCa (Efron 1987), widened for few units.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import attrs
import numpy as np
import pandas as pd

from stt_core.columns.arrays import Codes, is_nested_in, unit_codes
from stt_core.columns.lookup import format_rows, require_column
from stt_core.columns.numerals import normalise_text
from stt_core.columns.provenance import table_name
from stt_core.errors import InputError
from stt_core.numerics.bootstrap import jackknife_correction
from stt_core.quantities import Array
from stt_core.study.estimates import Estimates
from stt_core.study.steps import FittedStep

FEWEST_TO_RESAMPLE = 3

JACKKNIFE_GROUPS = 100
"""The jackknife leaves out one unit at a time, or else one of this many groups of them."""


def find_uncertain_tables(
    estimates: Estimates,
) -> tuple[dict[int, UncertainTable], list[FittedStep]]:
    """Choose between own draws and resampling for each table that adds uncertainty.

    Returns:
        Those tables by their numbers, which seed their random streams; and all the steps, each in
        the form that treats its table's units as independent.
    """
    must_resample = estimates.study.averaging.interval_method == "bootstrap"
    steps = list(estimates.steps)
    if not must_resample:
        steps = _with_crossed_surveys_apart(steps)
    indices_by_table: dict[int, list[int]] = {}
    for index, step in enumerate(steps):
        if estimates.is_uncertain(step):
            indices_by_table.setdefault(step.table_number, []).append(index)

    tables = {}
    for number, indices in indices_by_table.items():
        units, adapted = _find_units([steps[index] for index in indices])
        for index, step in zip(indices, adapted, strict=True):
            steps[index] = step
        # Steps on one table are resampled together or not at all, which keeps their dependence.
        is_resampled = must_resample or not all(_has_own_draws(step, units) for step in adapted)
        occasions = None
        if is_resampled:
            units.require_enough_to_resample()
            occasions = _find_occasions(adapted)
        is_apart = number != estimates.steps[indices[0]].table_number
        tables[number] = UncertainTable(units, is_resampled, occasions, is_apart)
    return tables, steps


@attrs.frozen(eq=False)
class Design:
    """A table's independent units.

    Attributes:
        columns: Those that mark them; none if they are the rows.
        codes: Each row's unit, counted from 0, or -1 if no step uses the row.
        count: The number of units.
        table_name: What messages call the table.
        is_inner: Whether a survey has levels above these units, which the intervals pass over.
        strata: Each unit's stratum, if the survey took a set number of units from each.
    """

    columns: tuple[str, ...]
    codes: Codes
    count: int
    table_name: str
    is_inner: bool = False
    strata: Codes | None = None

    @property
    def units_by_stratum(self) -> list[Codes]:
        """The units of each stratum. With no strata, all are in one."""
        strata = np.zeros(self.count) if self.strata is None else self.strata
        return [np.flatnonzero(strata == stratum) for stratum in np.unique(strata)]

    @property
    def unit(self) -> str:
        """What one unit is called."""
        return self.columns[-1] if self.columns else "row"

    def is_marked_by(self, columns: tuple[str, ...]) -> bool:
        """Say whether these columns name the same units, by their innermost level."""
        if not (columns and self.columns):
            return not columns and not self.columns
        return normalise_text(columns[-1]) == normalise_text(self.columns[-1])

    def require_enough_to_resample(self) -> None:
        """Raise InputError if the units are so few that the resamples would nearly all be alike."""
        if self.count < FEWEST_TO_RESAMPLE:
            raise InputError(
                f"{self.table_name} has {self.count} {self.unit} unit(s), too few to resample. Set "
                "units to an inner level, or ask for no intervals."
            )


@attrs.frozen(eq=False)
class UncertainTable:
    """A table that adds uncertainty to a study's intervals.

    Attributes:
        units: Its independent units.
        is_resampled: If not, each of its findings makes its own draws.
        occasions: If they cross the units, and are resampled independently of them: the pigeonhole
            bootstrap (Owen 2007).
        is_apart: Whether it is a survey that is drawn apart from the other steps on its table.
    """

    units: Design
    is_resampled: bool
    occasions: Design | None = None
    is_apart: bool = False

    @property
    def designs(self) -> list[Design]:
        """Its units, and any occasions."""
        if self.occasions:
            return [self.units, self.occasions]
        return [self.units]

    def resample(self, count: int, generator: np.random.Generator) -> Array:
        """Draw the units of each stratum with replacement, ``count`` times.

        Returns:
            How often each resample holds each row (resample, row).
        """
        row_counts = np.ones(())
        for design in self.designs:
            unit_counts = np.zeros((count, design.count))
            for units in design.units_by_stratum:
                chances = np.full(len(units), 1 / len(units))
                unit_counts[:, units] = generator.multinomial(len(units), chances, count)
            row_counts = row_counts * unit_counts[:, design.codes]
        return row_counts

    def leave_out(self, jackknifed: Design, groups: range, generator: np.random.Generator) -> Array:
        """Leave out each of these groups of one design's units in turn.

        Returns:
            1 where a row stays in, and 0 where it is left out (group, row). If the design is
            another table's, every row stays in.
        """
        row_counts = np.ones(())
        for design in self.designs:
            group_of_unit = generator.permutation(design.count) % JACKKNIFE_GROUPS
            is_in_other_group = group_of_unit != np.array(groups)[:, None]
            stays_in = is_in_other_group | (design is not jackknifed)
            row_counts = row_counts * stays_in[:, design.codes]
        return row_counts


def correct_for_resampling(
    draws: Array,
    resamples: Array,
    estimate: Array,
    jackknives: Sequence[Array],
    designs: Sequence[Design],
) -> None:
    """Shift the draws in place, so that their plain quantiles are the corrected ones.

    Args:
        draws: The answers (draw, answer) with all that is uncertain varying; NaN where lacking.
        resamples: The same with only the resamples varying, and with NaN in the same places.
        estimate: The answers at the estimates.
        jackknives: For each design, the answers (group, answer) with each group left out.
        designs: Every set of units that was resampled.
    """
    has_answer = ~np.isnan(resamples)
    can_be_corrected = np.isfinite(estimate) & (has_answer.sum(axis=0) > 1)
    # Answers that the same draws lack are corrected together.
    columns_by_pattern: dict[bytes, list[Any]] = {}
    for column in np.flatnonzero(can_be_corrected):
        pattern = has_answer[:, column].tobytes()
        columns_by_pattern.setdefault(pattern, []).append(column)

    for columns in columns_by_pattern.values():
        samples = []
        for jackknife, design in zip(jackknives, designs, strict=True):
            left_out = jackknife[:, columns]
            is_complete = np.isfinite(left_out).all(axis=1)
            samples.append((left_out[is_complete], design.count))
        correction = jackknife_correction(estimate[columns], samples)
        rows = np.flatnonzero(has_answer[:, columns[0]])
        cells = np.ix_(rows, np.array(columns))
        draws[cells] += correction.shifts(resamples[cells])


# Finding a table's units


def _with_crossed_surveys_apart(steps: Sequence[FittedStep]) -> list[FittedStep]:
    """Give a survey that has occasions a new table number, if another kind of step shares its own.

    It is then drawn apart from those. Resampling its sites would leave out the years' uncertainty,
    and the other way round. The table's ``units`` are then those of the other steps.
    """
    tables_of_others = {fitted.table_number for fitted in steps if not fitted.declared.occasion}
    separated = []
    for index, fitted in enumerate(steps):
        if fitted.declared.occasion and fitted.table_number in tables_of_others:
            step = attrs.evolve(fitted.step, units=())
            fitted = attrs.evolve(fitted, step=step, table=len(steps) + index)
        separated.append(fitted)
    return separated


def _has_own_draws(fitted: FittedStep, units: Design) -> bool:
    """Say whether a finding has draws of its own that allow for the table's real units."""
    return bool(fitted.finding.draw_method) and units.is_marked_by(fitted.finding.units)


def _find_units(steps: Sequence[FittedStep]) -> tuple[Design, list[FittedStep]]:
    """Find the units of a table that these steps share, and adapt the steps to them."""
    table = steps[0].step.table
    chosen = _choose_unit_columns(steps)
    adapted = [attrs.evolve(fitted, finding=fitted.finding.within(chosen)) for fitted in steps]
    columns_by_step = [_as_spelled_in(table, fitted.finding.units) for fitted in adapted]

    # An inner level's labels may repeat within its parents, which then belong to its name.
    same_level = [columns for columns in columns_by_step if columns[-1:] == chosen[-1:]]
    unit_columns = max([chosen, *same_level], key=len)
    codes = unit_codes(table, unit_columns)
    for columns in columns_by_step:
        if not is_nested_in(unit_codes(table, columns), codes):
            unit_name = "/".join(unit_columns) or "rows"
            raise InputError(
                f"{table_name(table)}: each {columns[-1]} must lie within one unit of resampling "
                f"({unit_name}). Set units to an outer level."
            )

    is_inner = False
    for fitted, columns in zip(steps, columns_by_step, strict=True):
        usual_columns = fitted.finding.units
        has_gained_levels = 0 < len(usual_columns) < len(columns)
        if has_gained_levels and columns[:1] == _as_spelled_in(table, usual_columns[:1]):
            is_inner = True
            break

    codes = _renumber_used_units(codes, steps, unit_columns)
    count = int(codes.max()) + 1
    strata = _find_strata(steps, codes)
    return Design(unit_columns, codes, count, table_name(table), is_inner, strata), adapted


def _choose_unit_columns(steps: Sequence[FittedStep]) -> tuple[str, ...]:
    """Return the units that a step states, or else the largest that any finding has."""
    table: pd.DataFrame = steps[0].step.table
    stated = {_as_spelled_in(table, fitted.step.units) for fitted in steps if fitted.step.units}
    if len(stated) > 1:
        raise InputError(
            f"{table_name(table)} is given different units in different steps. Choose one."
        )
    if stated:
        return stated.pop()
    of_findings = [_as_spelled_in(table, fitted.finding.units) for fitted in steps]
    return min(of_findings, key=lambda columns: unit_codes(table, columns).max())


def _find_occasions(steps: Sequence[FittedStep]) -> Design | None:
    """Return the occasions of a table's steps, if resamples can weight them as well as units."""
    occasion = steps[0].declared.occasion
    if not occasion:
        return None
    for fitted in steps:
        has_same_occasions = fitted.declared.occasion == occasion
        if not (has_same_occasions and fitted.finding.can_refit and fitted.declared.nest):
            return None
    table = steps[0].step.table
    columns = _as_spelled_in(table, [occasion])
    codes = _renumber_used_units(unit_codes(table, columns), steps, columns)
    count = int(codes.max()) + 1
    if count < FEWEST_TO_RESAMPLE:
        return None
    return Design(columns, codes, count, table_name(table))


def _find_strata(steps: Sequence[FittedStep], codes: Codes) -> Codes | None:
    """Return each unit's stratum, if a step declares strata and no unit lies in two."""
    for fitted in steps:
        if not fitted.declared.strata:
            continue
        stratum_of_row = unit_codes(fitted.step.table, [str(fitted.declared.strata)])
        if is_nested_in(codes, stratum_of_row):
            is_used = codes >= 0
            strata = np.full(codes.max() + 1, -1)
            np.maximum.at(strata, codes[is_used], stratum_of_row[is_used])
            return strata
    return None


def _renumber_used_units(
    codes: Codes, steps: Sequence[FittedStep], columns: tuple[str, ...]
) -> Codes:
    """Number from 0 the units that some step uses. An unused or unlabelled row gets -1."""
    for fitted in steps:
        _require_unit_labels(fitted, codes, columns)
    used_rows = np.unique(np.concatenate([fitted.positions for fitted in steps]))
    used_rows = used_rows[codes[used_rows] >= 0]
    _, new_codes = np.unique(codes[used_rows], return_inverse=True)
    renumbered = np.full(len(codes), -1)
    renumbered[used_rows] = new_codes
    return renumbered


def _require_unit_labels(fitted: FittedStep, codes: Codes, columns: tuple[str, ...]) -> None:
    """Raise InputError if a row that a step's estimate rests on is in no unit."""
    table = fitted.step.table
    unlabelled = fitted.positions[codes[fitted.positions] < 0]
    # An estimator has already left out the rows that lack one of its own labels.
    estimator_codes = unit_codes(table, fitted.finding.units)
    unplaced = unlabelled[estimator_codes[unlabelled] >= 0]
    if unplaced.size:
        raise InputError(
            f"{table_name(table)}, {format_rows(table.index[unplaced])}: there is no "
            f"{'/'.join(columns)} label, so the intervals cannot place it. Fill it in, or set "
            "units for this table to have such rows left out."
        )


def _as_spelled_in(table: pd.DataFrame, columns: Sequence[str]) -> tuple[str, ...]:
    """Return the columns as the table spells them."""
    return tuple(str(require_column(table, name)) for name in columns)
