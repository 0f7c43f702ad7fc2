"""Simulating one survey after another from a study's estimates, and analysing each as it is."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple

import attrs
import numpy as np
import pandas as pd
import xarray as xr

from stt_core import Averager, InputError, ScaleTransitionWarning, Simulated, SpatialVariation, Step
from stt_core.toolkit.columns import filter_rows, find_column
from stt_core.toolkit.distributions import Array, bind_to_model, choose_averagers, join_variations
from stt_core.toolkit.formatting import progress_shown, require_known
from stt_core.toolkit.questions import (
    Estimates,
    FittedStep,
    Scenario,
    Study,
    TermsStatistic,
    interval_bounds,
)
from stt_methods.planning.guesses import survey_of
from stt_methods.planning.pilots import ROW, Pilot
from stt_methods.planning.scores import Trial

_MOST_DRAWS = 500


class _Source(NamedTuple):
    """A step, its table's number, and how its data come about.

    Attributes:
        variation: The truth behind it, or ``None`` for a fit.
        simulate: Without it, the pilot's units are resampled.
    """

    step: Step
    table: int
    nest: tuple[str, ...]
    variation: SpatialVariation | None
    simulate: Callable[..., Simulated | None] | None
    strata: str | None = None
    occasion: str | None = None

    @property
    def is_fit(self) -> bool:
        return self.variation is None


@attrs.frozen(eq=False)
class PowerSimulation:
    """Carries out surveys. Each has its own random stream, so it does not matter who runs it.

    Attributes:
        output: The position of the output whose transition is scored.
        error: How a guessed density would be sampled.
    """

    truth: Estimates
    averager: Averager
    output: int
    error: str | None
    _true_value: list[float] = attrs.field(factory=list, init=False)  # Worked out once.

    @classmethod
    def of(cls, study: Study, error: str | None, output: str | None) -> PowerSimulation:
        """Take a study's estimates as the truth."""
        truth = Estimates.of(attrs.evolve(study, scheduler=None)).with_samples_as_steps
        if not truth.variation.names or truth.scenario().sweep:
            raise InputError(
                "A plan needs a source of variation, and one value for each parameter."
            )
        if truth.yearly:
            raise InputError(
                'A plan scores the spatial transition, so it cannot take over = "years".'
            )
        averagers = choose_averagers(study.averaging.methods, truth.variation, study.averaging.seed)
        best = next((one for one in averagers if one.name == "exact"), averagers[-1])
        output = output or truth.model.outputs[0]
        require_known("output", [output], truth.model.outputs)
        made = cls(truth, best, truth.model.outputs.index(output), error)
        if error and not made._is_guessed:
            raise InputError("error is for guessed variation, and this study has a pilot survey.")
        return made

    @property
    def draw_count(self) -> int:
        """The number of draws for each survey's interval."""
        return min(self.truth.study.averaging.intervals or _MOST_DRAWS, _MOST_DRAWS)

    @property
    def _sampled(self) -> list[FittedStep]:
        return [one for one in self.truth.steps if self.truth.is_uncertain(one)]

    @property
    def _is_guessed(self) -> bool:
        return all(fitted.is_fit for fitted in self._sampled)

    @property
    def _known(self) -> list[SpatialVariation]:
        """The parts of the variation that no survey estimates."""
        steps = self.truth.steps
        sampled = self._sampled
        parts = [steps[one] if isinstance(one, int) else one for one in self.truth.parts]
        known = [
            one.variation if isinstance(one, FittedStep) else one
            for one in parts
            if one not in sampled
        ]
        if self._is_guessed:
            return []
        return [part for part in known if part is not None]

    def _sources(self, design: Mapping[str, int]) -> list[_Source]:
        sources = []
        for fitted in self._sampled:
            # A pilot has only the rows that are used. Steps share one if they share some rows.
            sharing = [
                one
                for one in self._sampled
                if one.table == fitted.table and np.isin(one.positions, fitted.positions).any()
            ]
            rows = np.unique(np.concatenate([one.positions for one in sharing]))
            where = fitted.step.where if len(rows) > len(fitted.positions) else {}
            step = attrs.evolve(
                fitted.step,
                estimator=fitted.step.estimator.with_defaults(fitted.rows),
                table=fitted.step.table.iloc[rows],
                where=where,
                over=None,
            )
            apart = fitted.declared.strata, fitted.declared.occasion
            nests = fitted.declared.nest, step.units, fitted.finding.units
            nest = max((tuple(name for name in one if name not in apart) for one in nests), key=len)
            simulate = fitted.finding.simulate if fitted.finding.can_simulate else None
            number = self.truth.steps.index(sharing[0])
            sources.append(_Source(step, number, nest, fitted.variation, simulate, *apart))
        if self._is_guessed:
            step, population = survey_of(self.truth.variation, design, self.error)
            nest = tuple(name for name in step.table if name not in population.laws)
            settings: Any = step.estimator
            simulate = partial(population.survey, settings)
            number = len(self.truth.steps)
            sources.append(_Source(step, number, nest, self.truth.variation, simulate))
        return sources

    def levels(self, design: Mapping[str, int]) -> list[str]:
        """List the levels that a design can set."""
        nests = [(*one.nest, one.occasion) for one in self._sources(design) if not one.is_fit]
        return list(dict.fromkeys([*(level for nest in nests for level in nest if level), ROW]))

    def warnings(self) -> list[str]:
        """List the ways in which the simulated surveys are kinder than real ones."""
        return [note for fitted in self._sampled for note in fitted.declared.planning_warnings]

    def __call__(self, task: tuple[Mapping[str, int], range]) -> list[Trial]:
        design, numbers = task
        sources = self._sources(design)
        pilots = {}
        for table in dict.fromkeys(source.table for source in sources):
            own = [source for source in sources if source.table == table]
            fullest = max(own, key=lambda one: (bool(one.strata or one.occasion), len(one.nest)))
            pilots[table] = Pilot.of(
                own[0].step.table, fullest.nest, fullest.strata, fullest.occasion
            )
        with (
            warnings.catch_warnings(),
            progress_shown(False),
            np.errstate(over="ignore", invalid="ignore"),
        ):
            warnings.simplefilter("ignore", ScaleTransitionWarning)
            return [self._trial(design, sources, pilots, number) for number in numbers]

    def _trial(
        self,
        design: Mapping[str, int],
        sources: Sequence[_Source],
        pilots: Mapping[int, Pilot],
        number: int,
    ) -> Trial:
        truth = self.truth
        study = self.truth.study
        generator = np.random.default_rng([study.averaging.seed, number, *design.values()])
        tables = {}
        units = dict[str, int]()
        populations = list[SpatialVariation]()
        for table, pilot in pilots.items():
            own = sorted((one for one in sources if one.table == table), key=lambda one: one.is_fit)
            tables[table], counts = _simulated(pilot, own, design, generator, populations)
            if not own[0].is_fit:
                units |= {level: units.get(level, 0) + count for level, count in counts.items()}
        variation = join_variations(
            [*self._known, *(bind_to_model(part, truth.model) for part in populations)]
        )
        real = attrs.evolve(truth.scenario(), variation=variation)
        if not self._true_value:
            self._true_value.append(self._transition(real, rough=False))
        steps = [attrs.evolve(source.step, table=tables[source.table]) for source in sources]
        study = attrs.evolve(self._reported(generator), steps=steps)
        try:
            found = Estimates.of(study)
            estimate = self._transition(found.scenario())
            (lower, upper) = self._interval(found)
            if found.outside or any(source.is_fit for source in sources):
                from_fit = self._transition(
                    attrs.evolve(found.scenario(), variation=real.variation)
                )
            else:
                from_fit = np.nan
            from_survey = self._transition(attrs.evolve(real, variation=found.variation))
        except InputError as error:
            return Trial(
                self._true_value[0], np.nan, np.nan, np.nan, np.nan, np.nan, units, str(error)
            )
        return Trial(self._true_value[0], estimate, lower, upper, from_fit, from_survey, units, "")

    @property
    def _terms(self) -> TermsStatistic:
        return TermsStatistic(xr.Dataset(), [self.averager], [])

    def _transition(self, scenario: Scenario, rough: bool = True) -> float:
        return float(self._terms.answers(scenario, rough)[2][0, self.output])

    def _interval(self, found: Estimates) -> Array:
        """Give the transition's interval, which spans every supported candidate."""
        ends = interval_bounds(found, self._terms, self.draw_count)
        return np.asarray(ends[2 * len(found.model.outputs) + self.output])

    def _reported(self, generator: np.random.Generator) -> Study:
        """Give the study with parameters from elsewhere as another study would have found them."""
        study = self.truth.study
        outside = self.truth.outside
        drawn = outside.draw(len(outside.posterior or [0]), generator)
        row = int(generator.integers(len(outside.posterior or [0])))
        parameters = {
            n: attrs.evolve(p, value=drawn[n][row]) for n, p in outside.with_errors.items()
        }
        draws = None
        posterior = outside.posterior
        if posterior:
            draws = {n: v + posterior.means[n] - v[row] for n, v in posterior.draws.items()}
        # Formulas of the variation are part of the truth, so their parameters are not drawn.
        unused = self.truth.formulas.values.keys() - set(self.truth.model.inputs)
        parameters = {
            k: v for k, v in {**study.parameters, **parameters}.items() if k not in unused
        }
        draws = {name: own for name, own in (draws or {}).items() if name not in unused} or None
        return Study(
            model=study.model,
            variation=join_variations(self._known) if self._known else None,
            parameters=parameters,
            draws=draws,
            averaging=attrs.evolve(study.averaging, seed=int(generator.integers(2**31))),
        )


def _simulated(
    pilot: Pilot,
    sources: Sequence[_Source],
    design: Mapping[str, int],
    generator: np.random.Generator,
    populations: list[SpatialVariation],
) -> tuple[pd.DataFrame, dict[str, int]]:
    """Give one table, and its numbers of units. The true variation is added to ``populations``."""
    surveys = [source for source in sources if not source.is_fit]
    at_random = not all(source.simulate for source in sources)
    table, counts = pilot.copy(design if surveys else {}, at_random, generator)
    true = table.copy()
    for source in sources:
        rows = filter_rows(true, source.step.where)
        is_new = not at_random or source.is_fit
        if source.simulate and is_new:
            new = source.simulate(rows, generator)
        else:
            new = None
        if source.variation is not None:
            populations.append((new and new.variation) or source.variation)
        if new:
            for frame, columns in ((table, new.observed), (true, new.true)):
                for name, values in columns.items():
                    column = find_column(frame, name) or name
                    known = pd.to_numeric(frame.get(column, np.nan), errors="coerce")
                    frame[column] = known * 1.0
                    frame.loc[rows.index, column] = values
    return table, counts
