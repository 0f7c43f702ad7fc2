"""What to sample next: simulate surveys under each design, analyse each, and score the answers."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Mapping, Sequence
from itertools import product
from typing import Any, NamedTuple

import attrs
import numpy as np
import pandas as pd
import xarray as xr

from stt_core.analysis.guesses import survey_of
from stt_core.analysis.intervals import IntervalMethod, IntervalSettings, Uncertainty
from stt_core.analysis.layouts import ROW, Pilot
from stt_core.analysis.pipeline import Pipeline, Plan, Scenario
from stt_core.analysis.scores import Trial, scored
from stt_core.analysis.steps import Stage, Step
from stt_core.analysis.terms import TermsQuestion
from stt_core.averaging.decomposition import Methods, choose_averagers
from stt_core.errors import InputError, ScaleTransitionWarning, require_known, unknown_name
from stt_core.interfaces import Finding, LocalModel, Simulated, SpatialVariation
from stt_core.numerics.parallel import each_result
from stt_core.numerics.progress import progress_bar, progress_shown, require_memory
from stt_core.quantities import Array
from stt_core.result import record, resolve_seed
from stt_core.tables.columns import filter_rows, find_column, level_named
from stt_core.variation.joint import joined
from stt_core.variation.pointwise import bound_to

Simulator = Callable[[pd.DataFrame, np.random.Generator], Simulated | None]

_AT_ONCE = 5  # Surveys to a task.
_MOST_DESIGNS = 200


def plan(
    *steps: Step,
    model: LocalModel | None = None,
    variation: SpatialVariation | None = None,
    parameters: Mapping[str, Any] | None = None,
    draws: pd.DataFrame | Mapping[str, Any] | None = None,
    design: Mapping[str, Sequence[int] | int] | None = None,
    cost: Mapping[str, float] | None = None,
    budget: float | None = None,
    surveys: int = 200,
    error: str | None = None,
    output: str | None = None,
    methods: Methods = None,
    intervals: int | None = None,
    level: float = 0.95,
    interval_method: IntervalMethod = "auto",
    seed: int | None = 0,
    progress: bool = True,
    scheduler: Any = None,
) -> xr.Dataset:
    """Take an analysis's estimates as the truth, and see how well each design would recover them.

    The arguments that ``analyse`` also has mean the same. If no step estimates variation, then
    ``variation`` is a guess at what a survey would find.

    Args:
        design: The numbers of units to try within each parent, as ``{"site": [10, 20], "row": 2}``.
            Other levels stay as in the pilot. With none, the pilot's own design is checked.
        cost: That of one unit at each level.
        error: ``poisson``, if a guessed density would be sampled by counts.
        output: Whose transition is scored, if the model has several. By default the first.
        intervals: Draws for each survey's interval; at most 500.
    """
    seed, analysis = (
        resolve_seed(seed),
        Plan(steps, model, [variation] if variation else [], parameters or {}, draws),
    )
    truth = analysis.run()
    if not truth.variation.names or truth.scenario().sweep:
        raise InputError("A plan needs a source of variation, and one value for each parameter.")
    require_known("error for a guess", [error] if error else [], ["poisson"])
    if not 2 <= surveys <= 100_000:
        raise InputError("A plan takes from 2 to 100,000 surveys of each design.")
    options = {name: _counts(name, given) for name, given in (design or {}).items()}
    options = {ROW if name == "residual" else name: counts for name, counts in options.items()}
    averagers = choose_averagers(methods, truth.variation, seed)
    best = next((one for one in averagers if one.name == "exact"), averagers[-1])
    require_known("output", [output := output or truth.model.outputs[0]], truth.model.outputs)
    settings = IntervalSettings(
        count=min(intervals or 500, 500),
        level=level,
        method=interval_method,
        seed=seed,
        progress=False,
        scheduler=None,
    )
    rehearsal = Rehearsal(
        analysis, truth, TermsQuestion([best]), truth.model.outputs.index(output), settings, error
    )
    known = rehearsal.levels({name: counts[0] for name, counts in options.items()})
    options = {_level(name, known): counts for name, counts in options.items()}
    costs = {
        _level(ROW if name == "residual" else name, known): v for name, v in (cost or {}).items()
    }
    if (budget is not None and not costs) or min(costs.values(), default=0) < 0:
        raise InputError("A budget needs costs of 0 or more, as in --cost site=50.")
    designs = [dict(zip(options, counts, strict=True)) for counts in product(*options.values())]
    if len(designs) > _MOST_DESIGNS:
        raise InputError(f"That is {len(designs)} designs, and a plan takes up to {_MOST_DESIGNS}.")
    for one in designs:
        require_memory(
            200.0 * np.prod(list(one.values()), dtype=float), "A survey", "Plan fewer units."
        )
    batches = [range(at, min(at + _AT_ONCE, surveys)) for at in range(0, surveys, _AT_ONCE)]
    tasks = [(one, batch) for batch in batches for one in designs]
    trials: list[list[Trial]] = [[] for _ in designs]
    with progress_bar("Surveys", len(designs) * surveys, progress) as advance:
        for at, found in enumerate(each_result(rehearsal, tasks, scheduler)):
            trials[at % len(designs)] += found
            advance(len(found))
    inputs = {"method": best.name, "level": level, "surveys": surveys, "draws": settings.count}
    return scored(
        trials, options, costs, budget, truth.model, inputs, seed, list(rehearsal.doubts())
    )


def _counts(level: str, given: Any) -> list[int]:
    counts = np.atleast_1d(given)
    if (
        counts.dtype.kind not in "iuf"
        or not counts.size
        or np.any((counts < 1) | (counts % 1 != 0))
    ):
        raise InputError(
            f"The design for {level} needs whole numbers from 1 up, as {level}=10,20,40."
        )
    return sorted({int(count) for count in counts})


def _level(name: str, known: Sequence[str]) -> str:
    if (level := level_named(name, known)) is None:
        raise unknown_name("level of the design", name, known)
    return level


class _Source(NamedTuple):
    """A step, its table's number, and how its data come about."""

    step: Step
    table: int
    is_fit: bool
    simulate: Simulator
    nest: tuple[str, ...]
    variation: SpatialVariation | None


@attrs.frozen(eq=False)
class Rehearsal:
    """Carries out surveys. Each has its own random stream, so it does not matter who runs it."""

    analysis: Plan
    truth: Pipeline
    question: TermsQuestion
    output: int
    settings: IntervalSettings
    error: str | None
    _true_value: list[float] = attrs.field(factory=list, init=False)  # Worked out once.

    @property
    def _is_guessed(self) -> bool:
        return all(stage.is_fit for stage in self.truth.stages)

    def _sources(self, design: Mapping[str, int]) -> list[_Source]:
        sources = [_source_of(stage) for stage in self.truth.stages]
        if self._is_guessed:
            step, population = survey_of(self.truth.variation, design, self.error)
            nest = tuple(name for name in step.table if name not in population.columns)
            sources.append(
                _Source(step, len(sources), False, population.survey, nest, population.variation)
            )
        return sources

    def levels(self, design: Mapping[str, int]) -> list[str]:
        """Those that a design can set."""
        nests = [source.nest for source in self._sources(design) if not source.is_fit]
        return list(dict.fromkeys([*(level for nest in nests for level in nest), ROW]))

    def doubts(self) -> list[str]:
        """Ways in which the simulated surveys are kinder than real ones."""
        notes = []
        for stage in self.truth.stages:
            inputs = record(stage.finding.result, "inputs")
            units = stage.finding.result.sizes.get("unit", 30)
            if (
                not stage.is_fit
                and units < 30
                and inputs.get("distribution", "empirical") == "empirical"
            ):
                notes.append(
                    f"The pilot's {units} units stand for the whole population, which then has no "
                    "tail beyond them, so coverage looks better than it is. Name a distribution."
                )
            if inputs.keys() & {"simex", "calibration"} and not inputs["replicates"]:
                notes.append("The fit's predictors are simulated without their error.")
        return notes

    def __call__(self, task: tuple[Mapping[str, int], range]) -> list[Trial]:
        design, numbers = task
        sources, pilots = self._sources(design), {}
        for table in dict.fromkeys(source.table for source in sources):
            own = [source for source in sources if source.table == table]
            pilots[table] = Pilot.of(
                own[0].step.table, max((source.nest for source in own), key=len)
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
        generator = np.random.default_rng([self.settings.seed, number, *design.values()])
        tables, units, populations = {}, dict[str, int](), list[SpatialVariation]()
        for table, pilot in pilots.items():
            own = sorted((one for one in sources if one.table == table), key=lambda one: one.is_fit)
            tables[table], counts = _simulated(pilot, own, design, generator, populations)
            if not own[0].is_fit:
                units |= {level: units.get(level, 0) + count for level, count in counts.items()}
        known = [] if self._is_guessed else list(self.truth.known)
        real = attrs.evolve(
            self.truth.scenario(),
            variation=joined([*known, *(bound_to(p, self.truth.model) for p in populations)]),
        )
        if not self._true_value:
            self._true_value.append(self._transition(real, exactly=True))
        steps = [attrs.evolve(source.step, table=tables[source.table]) for source in sources]
        analysis = attrs.evolve(self._reported(generator), steps=steps, known=known)
        try:
            found = analysis.run()
            estimate, (lower, upper) = (
                self._transition(found.scenario()),
                self._interval(analysis, found, generator),
            )
            from_fit = (
                self._transition(attrs.evolve(found.scenario(), variation=real.variation))
                if found.given or any(s.is_fit for s in sources)
                else np.nan
            )
            from_survey = self._transition(attrs.evolve(real, variation=found.variation))
        except InputError as error:
            return Trial(
                self._true_value[0], np.nan, np.nan, np.nan, np.nan, np.nan, units, str(error)
            )
        return Trial(self._true_value[0], estimate, lower, upper, from_fit, from_survey, units, "")

    def _transition(self, scenario: Scenario, exactly: bool = False) -> float:
        question = TermsQuestion(self.question.averagers, exactly)
        return float(question.answers(scenario)[2][0, self.output])

    def _interval(self, analysis: Plan, found: Pipeline, generator: np.random.Generator) -> Array:
        """The transition's, spanning every supported candidate."""
        settings = attrs.evolve(self.settings, seed=int(generator.integers(2**31)))
        place, ends = 2 * len(found.model.outputs) + self.output, list[Array]()
        rivals = {} if settings.method == "bootstrap" else analysis.rivals(found)
        for build in (lambda: found, *rivals.values()):
            try:
                (own,) = Uncertainty.of(build(), settings).intervals(self.question)
            except InputError:
                if not ends:
                    raise
            else:
                ends.append(own.estimate[place] + own.ends[place])
        return np.array([np.min(ends), np.max(ends)])

    def _reported(self, generator: np.random.Generator) -> Plan:
        """The analysis with parameters from elsewhere as another study would have found them."""
        analysis, given = self.analysis, self.truth.given
        drawn = given.draw(len(given.posterior or [0]), generator)
        row = int(generator.integers(len(given.posterior or [0])))
        parameters = {n: attrs.evolve(p, value=drawn[n][row]) for n, p in given.with_errors.items()}
        draws = None
        if posterior := given.posterior:
            draws = {n: v + posterior.means[n] - v[row] for n, v in posterior.draws.items()}
        return attrs.evolve(analysis, parameters={**analysis.parameters, **parameters}, draws=draws)


def _source_of(stage: Stage) -> _Source:
    inputs = record(stage.finding.result, "inputs")
    nest = max([inputs.get("nest", ()), stage.step.units, stage.finding.units], key=len)
    variation = stage.finding.variation(stage.finding.numbers or {})
    return _Source(
        stage.step, stage.table, stage.is_fit, stage.finding.simulate, tuple(nest), variation
    )


def _simulated(
    pilot: Pilot,
    sources: Sequence[_Source],
    design: Mapping[str, int],
    generator: np.random.Generator,
    populations: list[SpatialVariation],
) -> tuple[pd.DataFrame, dict[str, int]]:
    """One table, and its numbers of units. The true variation is added to ``populations``."""
    surveys = [source for source in sources if not source.is_fit]
    can_simulate = [getattr(s.simulate, "__func__", None) is not Finding.simulate for s in sources]
    at_random = not all(can_simulate)
    table, counts = pilot.copy(design if surveys else {}, at_random, generator)
    true = table.copy()
    for source in sources:
        rows = filter_rows(true, source.step.where)
        new = source.simulate(rows, generator) if not at_random or source.is_fit else None
        if source.variation is not None:
            populations.append((new and new.variation) or source.variation)
        for frame, columns in ((table, new.observed), (true, new.true)) if new else ():
            for name, values in columns.items():
                column = find_column(frame, name) or name
                known = pd.to_numeric(frame.get(column, np.nan), errors="coerce")
                frame[column] = known * 1.0
                frame.loc[rows.index, column] = values
    return table, counts
