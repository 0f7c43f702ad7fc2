"""A step whose result stands alone, such as that of ``stt fit``: on a table, or on each group."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import attrs
import numpy as np
import pandas as pd
import xarray as xr

from stt_core.errors import ScaleTransitionWarning
from stt_core.layouts import layout_of
from stt_core.models.formula import FormulaModel
from stt_core.numerics.bootstrap import plotting_positions
from stt_core.result import with_inputs, with_record
from stt_core.study.draws import Draws
from stt_core.study.estimates import Estimates
from stt_core.study.groups import Groups
from stt_core.study.intervals import Answer, answer_with_intervals
from stt_core.study.moments import ask_moments
from stt_core.study.parameters import OutsideParameters
from stt_core.study.specification import USUAL_DRAWS, Averaging, Study
from stt_core.study.steps import FittedStep, Step


def estimate_alone(step: Step, averaging: Averaging) -> xr.Dataset:
    """Give the step's result. With groups, it has intervals on their differences.

    ``averaging.level`` must be that of any intervals which the estimator gives itself.
    """
    if averaging.by:
        return estimate_groups(step, averaging).result
    table = step.rows()[0] if step.where or step.units else step.table
    return with_reshaping(step.estimator.estimate(table), [table])


class GroupEstimates(NamedTuple):
    """The groups' results as one, what they are groups of, and each one's draws by variable."""

    result: xr.Dataset
    by: str
    draws: Mapping[str, Mapping[str, Draws]]


def estimate_groups(step: Step, averaging: Averaging) -> GroupEstimates:
    """Run the step on each group's rows."""
    study = Study(steps=[step], averaging=averaging)
    groups = Groups.of(study)
    answers = groups.each(_with_draws, study)
    result = with_reshaping(groups.joined(answers, averaging), [step.table])
    return GroupEstimates(result, groups.name, {k: answer.draws for k, answer in answers.items()})


def run_each_group(study: Study, work: Callable[[Study], xr.Dataset]) -> xr.Dataset:
    """Do some work on each group's own study, and stack the results."""
    groups = Groups.of(study)
    return groups.joined(groups.each(lambda own: Answer(work(own)), study), study.averaging)


def with_reshaping(result: xr.Dataset, tables: Sequence[pd.DataFrame]) -> xr.Dataset:
    """Record what was done to a result's tables as they were read."""
    done = dict.fromkeys(line for table in tables for line in table.attrs.get("reshaping", ()))
    if done:
        return with_inputs(result, reshaping=list(done))
    return result


def _with_draws(study: Study) -> Answer:
    (step,) = study.steps
    rows, positions = step.rows()
    finding = step.estimator.find(rows, None)
    if finding.numbers is None and not layout_of(finding.result).finding:
        return Answer(finding.result)
    fitted = FittedStep.of(step, finding, None, 0, (rows, positions))
    if fitted.variation is None:
        return _of_fit(fitted, study.averaging)
    model = FormulaModel("0")
    estimates = Estimates(study, model, fitted.variation, (0,), (fitted,), OutsideParameters())
    moments = ask_moments(finding.result, estimates.scenario())
    return answer_with_intervals(estimates, [moments], study.averaging.intervals or USUAL_DRAWS)[0]


def _of_fit(fitted: FittedStep, averaging: Averaging) -> Answer:
    """Make draws that have each parameter's own interval, with each half of it taken as normal."""
    from scipy.special import ndtri

    result = fitted.finding.result
    if "estimate_interval" not in result:
        return Answer(result)
    value = result.estimate.values
    count = USUAL_DRAWS
    arms = np.abs(np.moveaxis(result.estimate_interval.values, -1, 0) - value)
    generator = np.random.default_rng([averaging.seed, *sorted(fitted.selection)])
    scores = generator.permutation(ndtri(plotting_positions(count)))
    scores = scores.reshape(-1, *[1] * value.ndim) / ndtri((1 + averaging.level) / 2)
    draws = value + scores * np.where(scores < 0, *np.minimum(arms, 1e300))
    return Answer(result, {"estimate": Draws(draws[None], [""], np.arange(count))})


def moment_draws(estimates: Estimates, count: int) -> Mapping[str, Draws]:
    """Draw the spatial means and variances, with the parameters held at their estimates."""
    first = estimates.at(dict.fromkeys(estimates.grid.dims, 0))  # No survey depends on a sweep.
    estimates = attrs.evolve(first, part_of=None)
    steps = [
        attrs.evolve(fitted, step=attrs.evolve(fitted.step, known=True))
        if fitted.is_fit
        else fitted
        for fitted in estimates.steps
    ]
    # A study that is given its model has no rival curves.
    study = attrs.evolve(estimates.study, model=estimates.model)
    alone = attrs.evolve(estimates, study=study, steps=tuple(steps), outside=OutsideParameters())
    with warnings.catch_warnings(action="ignore", category=ScaleTransitionWarning):
        moments = ask_moments(with_record("", xr.Dataset()), alone.scenario())
        return answer_with_intervals(alone, [moments], count)[0].draws
