"""What to sample next: simulate surveys under each design, analyse each, and score the answers."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from itertools import product
from typing import Any

import attrs
import numpy as np
import pandas as pd
import xarray as xr

from stt_core import InputError, LocalModel, SpatialVariation, Step
from stt_core.toolkit.distributions import Methods
from stt_core.toolkit.formatting import format_setting, progress_bar, require_known, unknown_name
from stt_core.toolkit.questions import (
    IntervalMethod,
    Study,
    as_integer,
    require_mapping,
    require_memory,
    run_each_group,
    run_tasks,
    study_from_arguments,
)
from stt_methods.planning.pilots import ROW
from stt_methods.planning.scores import Trial, score_designs
from stt_methods.planning.simulation import PowerSimulation
from stt_methods.surveys.level_names import level_named

_SURVEYS_PER_TASK = 5
_MOST_SURVEYS = 100_000
_NUMBERS_PER_ROW = 200.0  # The memory that is allowed for simulating and analysing one row.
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
    by: str | Sequence[str] | None = None,
) -> xr.Dataset:
    """Take an analysis's estimates as the truth, and see how well each design would recover them.

    Surveys are simulated under each design, and each is analysed as the pilot is. The arguments
    that ``analyse`` also has mean the same.

    Args:
        steps: The pilot's fits and surveys, each an estimator with its table.
        model: The model that the estimates go into. By default, the sum of the fitted models.
        variation: Variation beside any that the steps estimate. If no step estimates variation,
            this is a guess at what a survey would find.
        parameters: Values for the model's parameters, with any standard errors. One value each.
        draws: Joint draws of parameters from elsewhere, such as a posterior sample.
        design: The numbers of units to try within each parent, as ``{"site": [10, 20], "row": 2}``.
            Every combination is a design. Other levels stay as in the pilot. With none, the
            pilot's own design is checked.
        cost: The cost of one unit, by level.
        budget: The most that a survey may cost. The result then marks the ``best`` design.
        surveys: How many surveys to simulate under each design, from 2 to 100,000.
        error: ``poisson``, if a guessed density would be sampled by counts.
        output: Whose transition is scored, if the model has several. By default the first.
        methods: The methods of averaging. The exact one is scored if it is among them, and
            otherwise the last.
        intervals: Draws for each survey's interval; at most 500, which is the default.
        level: The coverage that each survey's interval aims for.
        interval_method: ``bootstrap`` resamples every table. By default, a step that has draws of
            its own uses those.
        seed: The seed of the simulations.
        progress: Whether to show a progress bar.
        scheduler: A Dask client or a number of processes, to share out the surveys. The result
            does not depend on it.
        by: Make a separate plan for each value of these columns.

    Returns:
        The true ``transition``, and each design's ``interval_width``, ``coverage``, ``power`` and
        ``bias``, each with its Monte Carlo error. Each level of the design is a dimension.

    Examples:
        A guess at the variation, and two numbers of patches. A real plan needs more surveys.

        >>> import stt_core as stt
        >>> result = stt.plan(
        ...     model=stt.FormulaModel("N^2"),
        ...     variation=stt.Normal("N", 10, sd=2),
        ...     design={"row": [10, 200]},
        ...     surveys=3,
        ...     intervals=100,
        ...     progress=False,
        ... )
        >>> round(float(result.transition), 2)
        4.0
        >>> int(result.interval_width.idxmin())
        200
    """
    return plan_survey(study_from_arguments(locals()), design, cost, budget, surveys, error, output)


def plan_survey(
    study: Study,
    design: Mapping[str, Sequence[int] | int] | None = None,
    cost: Mapping[str, float] | None = None,
    budget: float | None = None,
    surveys: int = 200,
    error: str | None = None,
    output: str | None = None,
) -> xr.Dataset:
    """Do the work of ``plan``, with any study as the pilot."""
    if study.averaging.by:

        def plan_group(group: Study) -> xr.Dataset:
            group = attrs.evolve(group, averaging=attrs.evolve(group.averaging, by=None))
            return plan_survey(group, design, cost, budget, surveys, error, output)

        return run_each_group(study, plan_group)

    if error:
        require_known("error for a guess", [error], ["poisson"])
    surveys = as_integer(surveys, "surveys")
    if not 2 <= surveys <= _MOST_SURVEYS:
        raise InputError(f"A plan takes from 2 to {_MOST_SURVEYS:,} surveys of each design.")
    counts_by_name = {}
    for name, counts in require_mapping(design or {}).items():
        counts_by_name[_row_for_residual(name)] = _checked_counts(name, counts)

    simulation = PowerSimulation.of(study, error, output)
    smallest_design = {name: counts[0] for name, counts in counts_by_name.items()}
    levels = simulation.levels(smallest_design)
    counts_by_level = {_find_level(name, levels): counts for name, counts in counts_by_name.items()}
    costs = _checked_costs(cost or {}, budget, levels)
    trials = _run_surveys(simulation, _list_designs(counts_by_level), surveys, study)

    inputs = {
        "method": simulation.averager.name,
        "level": study.averaging.level,
        "surveys": surveys,
        "draws": simulation.draw_count,
    }
    return score_designs(
        trials,
        counts_by_level,
        costs=costs,
        budget=budget,
        model=simulation.truth.model,
        inputs=inputs,
        seed=study.averaging.seed,
        warnings=simulation.warnings(),
    )


def _row_for_residual(name: str) -> str:
    """Return a level's name in a design, where a survey's residual level is called row."""
    return ROW if name == "residual" else name


def _checked_counts(level: str, counts: Any) -> list[int]:
    """Return the distinct numbers of units to try at one level, the smallest first."""
    counts = np.atleast_1d(counts)
    has_numbers = counts.dtype.kind in "iuf" and counts.size > 0
    if not has_numbers or np.any((counts < 1) | (counts % 1 != 0)):
        raise InputError(
            f"The design for {level} needs whole numbers from 1 up, as {level}=10,20,40."
        )
    return sorted({int(count) for count in counts})


def _find_level(name: str, levels: Sequence[str]) -> str:
    """Return the level that a name refers to, or raise InputError."""
    level = level_named(name, levels)
    if level is None:
        raise unknown_name("level of the design", name, levels)
    return level


def _checked_costs(
    cost: Mapping[str, float], budget: float | None, levels: Sequence[str]
) -> dict[str, float]:
    """Return the cost of one unit, by level."""
    costs = {}
    for name, unit_cost in require_mapping(cost).items():
        costs[_find_level(_row_for_residual(name), levels)] = unit_cost
    lacks_costs = budget is not None and not costs
    if lacks_costs or min(costs.values(), default=0) < 0:
        example = format_setting("cost", {"site": 50}, in_files=False)
        raise InputError(f"A budget needs costs of 0 or more, as in {example}.")
    return costs


def _list_designs(counts_by_level: Mapping[str, Sequence[int]]) -> list[dict[str, int]]:
    """Return every combination of the counts, or raise InputError if that is too much work."""
    designs = []
    for counts in product(*counts_by_level.values()):
        designs.append(dict(zip(counts_by_level, counts, strict=True)))
    if len(designs) > _MOST_DESIGNS:
        raise InputError(f"That is {len(designs)} designs, and a plan takes up to {_MOST_DESIGNS}.")
    for design in designs:
        row_count = np.prod(list(design.values()), dtype=float)
        require_memory(_NUMBERS_PER_ROW * row_count, "A survey", "Plan fewer units.")
    return designs


def _run_surveys(
    simulation: PowerSimulation, designs: Sequence[Mapping[str, int]], surveys: int, study: Study
) -> list[list[Trial]]:
    """Simulate and analyse the surveys, and return each design's trials."""
    tasks = []
    for start in range(0, surveys, _SURVEYS_PER_TASK):
        survey_numbers = range(start, min(start + _SURVEYS_PER_TASK, surveys))
        for design in designs:
            tasks.append((design, survey_numbers))

    trials: list[list[Trial]] = [[] for _ in designs]
    with progress_bar("Surveys", len(designs) * surveys, study.progress) as advance:
        for task_index, new_trials in enumerate(run_tasks(simulation, tasks, study.scheduler)):
            trials[task_index % len(designs)] += new_trials  # The tasks cycle through the designs.
            advance(len(new_trials))
    return trials
