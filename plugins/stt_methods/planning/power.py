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
from stt_methods.planning.scores import Trial, scored
from stt_methods.planning.simulation import PowerSimulation
from stt_methods.surveys.level_names import level_named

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
    by: str | Sequence[str] | None = None,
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

        def alone(group: Study) -> xr.Dataset:
            group = attrs.evolve(group, averaging=attrs.evolve(group.averaging, by=None))
            return plan_survey(group, design, cost, budget, surveys, error, output)

        return run_each_group(study, alone)
    require_known("error for a guess", [error] if error else [], ["poisson"])
    surveys = as_integer(surveys, "surveys")
    if not 2 <= surveys <= 100_000:
        raise InputError("A plan takes from 2 to 100,000 surveys of each design.")
    options = {name: _counts(name, given) for name, given in require_mapping(design or {}).items()}
    options = {ROW if name == "residual" else name: counts for name, counts in options.items()}
    simulation = PowerSimulation.of(study, error, output)
    known = simulation.levels({name: counts[0] for name, counts in options.items()})
    options = {_level(name, known): counts for name, counts in options.items()}
    costs = {
        _level(ROW if name == "residual" else name, known): v
        for name, v in require_mapping(cost or {}).items()
    }
    if (budget is not None and not costs) or min(costs.values(), default=0) < 0:
        raise InputError(
            "A budget needs costs of 0 or more, as in "
            f"{format_setting('cost', {'site': 50}, in_files=False)}."
        )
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
    with progress_bar("Surveys", len(designs) * surveys, study.progress) as advance:
        for at, found in enumerate(run_tasks(simulation, tasks, study.scheduler)):
            trials[at % len(designs)] += found
            advance(len(found))
    inputs: dict[str, Any] = {"method": simulation.averager.name, "level": study.averaging.level}
    inputs |= {"surveys": surveys, "draws": simulation.draw_count}
    model = simulation.truth.model
    seed = study.averaging.seed
    return scored(trials, options, costs, budget, model, inputs, seed, simulation.warnings())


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
    level = level_named(name, known)
    if level is None:
        raise unknown_name("level of the design", name, known)
    return level
