"""What is resampled: the tables that add uncertainty, and their independent units."""

from __future__ import annotations

from collections.abc import Sequence

import attrs
import numpy as np
import pandas as pd

from stt_core.columns.arrays import Codes, is_nested_in, unit_codes
from stt_core.columns.lookup import format_rows, require_column
from stt_core.columns.numerals import normalise_text
from stt_core.columns.provenance import table_name
from stt_core.errors import InputError
from stt_core.quantities import Array
from stt_core.study.estimates import Estimates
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


JACKKNIFE_GROUPS = 100
"""The jackknife leaves out one unit at a time, or else one of this many groups of them."""


@attrs.frozen(eq=False)
class Source:
    """One such table.

    Attributes:
        table: Its number among the study's tables, which seeds its random stream.
        units: Its independent units.
        is_resampled: If not, each of its findings makes its own draws.
        occasions: If they cross the units, and are resampled independently of them: the pigeonhole
            bootstrap (Owen 2007).
        is_apart: Whether it is a survey that is drawn apart from the other steps on its table.
    """

    table: int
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

    def resamples(self, count: int, generator: np.random.Generator) -> Array:
        """Count how often each resample holds each row (resample, row)."""
        times = np.ones(())
        for design in self.designs:
            drawn = np.zeros((count, design.count))
            for units in design.members:
                chances = np.full(len(units), 1 / len(units))
                drawn[:, units] = generator.multinomial(len(units), chances, count)
            times = times * drawn[:, design.codes]
        return times

    def leaving_out(
        self, jackknifed: Design, groups: range, generator: np.random.Generator
    ) -> Array:
        """Count rows likewise, with each of these groups of one design's units left out in turn."""
        times = np.ones(())
        for design in self.designs:
            group_of = generator.permutation(design.count) % JACKKNIFE_GROUPS
            is_kept = (group_of != np.array(groups)[:, None]) | (design is not jackknifed)
            times = times * is_kept[:, design.codes]
        return times


def sources_of(estimates: Estimates) -> tuple[dict[int, Source], list[FittedStep]]:
    """Choose between own draws and resampling for each table, by its number.

    Also gives the steps, each in the form that treats its table's units as independent.
    """
    is_forced = estimates.study.averaging.interval_method == "bootstrap"
    if is_forced:
        steps = list(estimates.steps)
    else:
        steps = with_crossed_surveys_apart(estimates.steps)
    uncertain = [at for at, step in enumerate(steps) if estimates.is_uncertain(step)]
    sources = {}
    for table in dict.fromkeys(steps[at].table for at in uncertain):
        places = [at for at in uncertain if steps[at].table == table]
        units, adapted = design_of([steps[at] for at in places])
        for at, step in zip(places, adapted, strict=True):
            steps[at] = step
        # Steps on one table are resampled together or not at all, which keeps their dependence.
        is_resampled = is_forced or not _have_own_draws(adapted, units)
        if is_resampled:
            units.require_enough_to_resample()
        occasions = occasions_of(adapted) if is_resampled else None
        is_apart = table != estimates.steps[places[0]].table
        sources[table] = Source(table, units, is_resampled, occasions, is_apart)
    return sources, steps


def _have_own_draws(steps: Sequence[FittedStep], units: Design) -> bool:
    """Own draws will do only if they allow for the units that the table really has."""
    return all(s.finding.draw_method and units.is_marked_by(s.finding.units) for s in steps)
