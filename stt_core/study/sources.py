"""The tables that add uncertainty to a study, and how the draws are made from each."""

from __future__ import annotations

from collections.abc import Sequence

import attrs
import numpy as np

from stt_core.quantities import Array
from stt_core.study.estimates import Estimates
from stt_core.study.steps import FittedStep
from stt_core.study.units import Design, design_of, occasions_of, with_crossed_surveys_apart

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
