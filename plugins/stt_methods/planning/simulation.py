"""Simulating one survey after another from a study's estimates, and analysing each."""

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
from stt_methods.planning.guesses import survey_of_guess
from stt_methods.planning.pilots import ROW, Pilot
from stt_methods.planning.scores import Trial

_MOST_DRAWS = 500

# The statistic's answers are the mean field, the regional value, the transition, and so on.
_TRANSITION_ANSWER = 2


class _Source(NamedTuple):
    """A step of the analysis, and how its data are simulated.

    Attributes:
        step: The step, with the pilot's rows as its table.
        table_number: Steps with the same number share one simulated table.
        nest: The levels of its units, the outermost first, without the strata and the occasion.
        variation: The true variation behind it, or ``None`` for a fit.
        simulate: Draws new values for a table's rows. Without it, the pilot's units are resampled.
        strata, occasion: The levels whose labels have a meaning, if there are any.
    """

    step: Step
    table_number: int
    nest: tuple[str, ...]
    variation: SpatialVariation | None
    simulate: Callable[..., Simulated | None] | None
    strata: str | None = None
    occasion: str | None = None

    @property
    def is_fit(self) -> bool:
        return self.variation is None


class _SimulatedTable(NamedTuple):
    """One table of a simulated survey.

    Attributes:
        table: The values as they would be observed.
        unit_counts: How many units the survey sampled at each level. An experiment has none.
        populations: The true variation behind each of the table's surveys.
    """

    table: pd.DataFrame
    unit_counts: dict[str, int]
    populations: list[SpatialVariation]


@attrs.frozen(eq=False)
class PowerSimulation:
    """Simulates and analyses surveys.

    Each survey has its own random stream, so it does not matter which process runs it.

    Attributes:
        truth: The pilot's estimates, which are taken as true.
        averager: The method of averaging whose transition is scored.
        output_index: The position of the output whose transition is scored.
        error: How a guessed density would be sampled.
    """

    truth: Estimates
    averager: Averager
    output_index: int
    error: str | None
    # Empty until the first survey works the true transition out.
    _cached_transition: list[float] = attrs.field(factory=list, init=False)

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
        output = output or truth.model.outputs[0]
        require_known("output", [output], truth.model.outputs)
        simulation = cls(truth, _exact_or_last(averagers), truth.model.outputs.index(output), error)
        if error and not simulation._is_guessed:
            raise InputError("error is for guessed variation, and this study has a pilot survey.")
        return simulation

    @property
    def draw_count(self) -> int:
        """The number of draws for each survey's interval."""
        return min(self.truth.study.averaging.intervals or _MOST_DRAWS, _MOST_DRAWS)

    def levels(self, design: Mapping[str, int]) -> list[str]:
        """List the levels that a design can set."""
        levels = []
        for source in self._sources(design):
            if not source.is_fit:
                levels += [level for level in (*source.nest, source.occasion) if level]
        levels.append(ROW)
        return list(dict.fromkeys(levels))

    def warnings(self) -> list[str]:
        """List the ways in which the simulated surveys are kinder than real ones."""
        messages: list[str] = []
        for fitted in self._sampled_steps:
            messages += fitted.declared.planning_warnings
        return messages

    def __call__(self, task: tuple[Mapping[str, int], range]) -> list[Trial]:
        """Run a task, which is a design and the numbers of the surveys to simulate under it."""
        design, survey_numbers = task
        sources = self._sources(design)
        pilots = _pilots_of(sources)
        with (
            warnings.catch_warnings(),
            progress_shown(False),
            np.errstate(over="ignore", invalid="ignore"),
        ):
            warnings.simplefilter("ignore", ScaleTransitionWarning)
            return [self._run_survey(design, sources, pilots, number) for number in survey_numbers]

    @property
    def _sampled_steps(self) -> list[FittedStep]:
        """The steps whose estimates have sampling error."""
        return [fitted for fitted in self.truth.steps if self.truth.is_uncertain(fitted)]

    @property
    def _is_guessed(self) -> bool:
        """Whether the variation is a guess, with no pilot survey behind it."""
        return all(fitted.is_fit for fitted in self._sampled_steps)

    @property
    def _known_variation(self) -> list[SpatialVariation]:
        """The parts of the variation that no survey estimates."""
        if self._is_guessed:
            return []
        sampled_steps = self._sampled_steps
        known = []
        for part in self.truth.parts:
            if isinstance(part, int):  # It stands for the variation that this step estimates.
                fitted = self.truth.steps[part]
                if fitted not in sampled_steps and fitted.variation is not None:
                    known.append(fitted.variation)
            else:
                known.append(part)
        return known

    def _sources(self, design: Mapping[str, int]) -> list[_Source]:
        sources = [self._source_of_step(fitted) for fitted in self._sampled_steps]
        if self._is_guessed:
            sources.append(self._source_of_guess(design))
        return sources

    def _source_of_step(self, fitted: FittedStep) -> _Source:
        # A pilot has only the rows that are used. Steps share one if they share some rows.
        sharing = []
        for other in self._sampled_steps:
            if other.table == fitted.table and np.isin(other.positions, fitted.positions).any():
                sharing.append(other)
        rows = np.unique(np.concatenate([other.positions for other in sharing]))
        has_unused_rows = len(rows) > len(fitted.positions)
        step = attrs.evolve(
            fitted.step,
            estimator=fitted.step.estimator.with_defaults(fitted.rows),
            table=fitted.step.table.iloc[rows],
            where=fitted.step.where if has_unused_rows else {},
            over=None,
        )

        strata = fitted.declared.strata
        occasion = fitted.declared.occasion
        nests = []
        for levels in (fitted.declared.nest, step.units, fitted.finding.units):
            nests.append(tuple(level for level in levels if level not in (strata, occasion)))
        return _Source(
            step,
            table_number=self.truth.steps.index(sharing[0]),
            nest=max(nests, key=len),
            variation=fitted.variation,
            simulate=fitted.finding.simulate if fitted.finding.can_simulate else None,
            strata=strata,
            occasion=occasion,
        )

    def _source_of_guess(self, design: Mapping[str, int]) -> _Source:
        step, population = survey_of_guess(self.truth.variation, design, self.error)
        estimator: Any = step.estimator
        return _Source(
            step,
            table_number=len(self.truth.steps),
            nest=tuple(name for name in step.table if name not in population.distributions),
            variation=self.truth.variation,
            simulate=partial(population.survey, estimator),
        )

    def _run_survey(
        self,
        design: Mapping[str, int],
        sources: Sequence[_Source],
        pilots: Mapping[int, Pilot],
        survey_number: int,
    ) -> Trial:
        """Simulate one survey, and analyse it."""
        seed = self.truth.study.averaging.seed
        generator = np.random.default_rng([seed, survey_number, *design.values()])
        tables = {}
        unit_counts: dict[str, int] = {}
        populations = []
        for table_number, pilot in pilots.items():
            table_sources = [source for source in sources if source.table_number == table_number]
            simulated = _simulate_table(pilot, table_sources, design, generator)
            tables[table_number] = simulated.table
            populations += simulated.populations
            for level, count in simulated.unit_counts.items():
                unit_counts[level] = unit_counts.get(level, 0) + count

        surveyed = [bind_to_model(population, self.truth.model) for population in populations]
        true_variation = join_variations([*self._known_variation, *surveyed])
        true_scenario = attrs.evolve(self.truth.scenario(), variation=true_variation)
        if not self._cached_transition:
            self._cached_transition.append(self._transition(true_scenario, rough=False))
        (true_transition,) = self._cached_transition

        steps = [attrs.evolve(source.step, table=tables[source.table_number]) for source in sources]
        study = attrs.evolve(self._study_with_redrawn_parameters(generator), steps=steps)
        has_fit = any(source.is_fit for source in sources)
        try:
            estimates = Estimates.of(study)
            estimate = self._transition(estimates.scenario())
            lower, upper = self._interval(estimates)
            from_fit = np.nan
            if estimates.external_parameters or has_fit:
                fit_alone = attrs.evolve(estimates.scenario(), variation=true_scenario.variation)
                from_fit = self._transition(fit_alone)
            survey_alone = attrs.evolve(true_scenario, variation=estimates.variation)
            from_survey = self._transition(survey_alone)
        except InputError as error:
            return Trial.refused(true_transition, unit_counts, str(error))
        return Trial(
            true_transition, estimate, lower, upper, from_fit, from_survey, unit_counts, refusal=""
        )

    @property
    def _statistic(self) -> TermsStatistic:
        return TermsStatistic(xr.Dataset(), [self.averager], [])

    def _transition(self, scenario: Scenario, rough: bool = True) -> float:
        """Return the scored output's transition."""
        transitions = self._statistic.answers(scenario, rough)[_TRANSITION_ANSWER]
        return float(transitions[0, self.output_index])  # There is only one method.

    def _interval(self, estimates: Estimates) -> Array:
        """Return the transition's interval, which spans every supported candidate."""
        bounds = interval_bounds(estimates, self._statistic, self.draw_count)
        # The bounds have a row for each output of each answer.
        row = _TRANSITION_ANSWER * len(estimates.model.outputs) + self.output_index
        return np.asarray(bounds[row])

    def _study_with_redrawn_parameters(self, generator: np.random.Generator) -> Study:
        """Return the study, with no steps, as it would be if its sources had been repeated.

        Parameters that come from elsewhere get the estimates that another study would have found.
        """
        study = self.truth.study
        external = self.truth.outside
        posterior = external.posterior
        draw_count = len(posterior) if posterior else 1
        drawn = external.draw(draw_count, generator)
        chosen = int(generator.integers(draw_count))

        parameters = dict(study.parameters)
        for name, parameter in external.with_errors.items():
            parameters[name] = attrs.evolve(parameter, value=drawn[name][chosen])
        shifted_draws = {}
        if posterior:
            for name, values in posterior.draws.items():
                shifted_draws[name] = values + posterior.means[name] - values[chosen]
        # Formulas of the variation are part of the truth, so their parameters are not drawn.
        for name in self.truth.formulas.values.keys() - set(self.truth.model.inputs):
            parameters.pop(name, None)
            shifted_draws.pop(name, None)

        known_variation = self._known_variation
        return Study(
            model=study.model,
            variation=join_variations(known_variation) if known_variation else None,
            parameters=parameters,
            draws=shifted_draws or None,
            averaging=attrs.evolve(study.averaging, seed=int(generator.integers(2**31))),
        )


def _exact_or_last(averagers: Sequence[Averager]) -> Averager:
    for averager in averagers:
        if averager.name == "exact":
            return averager
    return averagers[-1]


def _pilots_of(sources: Sequence[_Source]) -> dict[int, Pilot]:
    """Return each table's pilot, with the units of the step that says most about them."""

    def detail(source: _Source) -> tuple[bool, int]:
        return bool(source.strata or source.occasion), len(source.nest)

    sources_by_table: dict[int, list[_Source]] = {}
    for source in sources:
        sources_by_table.setdefault(source.table_number, []).append(source)
    pilots = {}
    for table_number, table_sources in sources_by_table.items():
        fullest = max(table_sources, key=detail)
        table = table_sources[0].step.table
        pilots[table_number] = Pilot.of(table, fullest.nest, fullest.strata, fullest.occasion)
    return pilots


def _simulate_table(
    pilot: Pilot,
    sources: Sequence[_Source],
    design: Mapping[str, int],
    generator: np.random.Generator,
) -> _SimulatedTable:
    """Simulate the table that these sources share. An experiment alone keeps its own size."""
    surveys = [source for source in sources if not source.is_fit]
    fits = [source for source in sources if source.is_fit]
    is_resampled = not all(source.simulate for source in sources)
    if surveys:
        observed, unit_counts = pilot.lay_out(design, is_resampled, generator)
    else:
        observed, _ = pilot.lay_out({}, is_resampled, generator)
        unit_counts = {}

    # The surveys come first, since a fit's response depends on the true values of its inputs.
    true_values = observed.copy()
    populations = []
    for source in surveys + fits:
        rows = filter_rows(true_values, source.step.where)
        simulated = None
        if source.simulate and (source.is_fit or not is_resampled):
            simulated = source.simulate(rows, generator)
        if simulated is not None:
            _write_columns(observed, rows.index, simulated.observed)
            _write_columns(true_values, rows.index, simulated.true)
        if source.variation is None:
            continue
        if simulated is not None and simulated.variation:
            populations.append(simulated.variation)
        else:
            populations.append(source.variation)
    return _SimulatedTable(observed, unit_counts, populations)


def _write_columns(table: pd.DataFrame, rows: pd.Index, columns: Mapping[str, Array]) -> None:
    """Put simulated values into some rows. Each column becomes floats, and is added if need be."""
    for name, values in columns.items():
        column = find_column(table, name) or name
        numbers = pd.to_numeric(table.get(column, np.nan), errors="coerce")
        table[column] = numbers * 1.0
        table.loc[rows, column] = values
