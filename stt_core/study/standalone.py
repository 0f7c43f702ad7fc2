"""A step whose result stands alone, such as that of ``stt fit``: on a table, or on each group."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import pandas as pd
import xarray as xr

from stt_core.estimation.readback import can_read_back
from stt_core.models.formula import FormulaModel
from stt_core.numerics.bootstrap import plotting_positions
from stt_core.result import variable_names, with_inputs
from stt_core.study.draws import Draws
from stt_core.study.estimates import Estimates
from stt_core.study.groups import Groups
from stt_core.study.intervals import Answer, answer_with_intervals
from stt_core.study.parameters import OutsideParameters
from stt_core.study.questions.moments import ask_moments
from stt_core.study.specification import USUAL_DRAWS, Averaging, Study
from stt_core.study.steps import FittedStep, Step
from stt_core.study.taylor import taylor_law


def estimate_alone(
    step: Step, averaging: Averaging, taylor: Sequence[str] = ()
) -> list[xr.Dataset]:
    """Give the step's result, and then Taylor's law among its groups for each name in ``taylor``.

    With groups, the result has intervals on their differences. ``averaging.level`` must be that of
    any intervals which the estimator gives itself.
    """
    if not averaging.by:
        table = step.rows()[0] if step.where or step.units else step.table
        return [with_reshaping(step.estimator.estimate(table), [table])]
    study = Study(steps=[step], averaging=averaging)
    groups = Groups.of(study)
    answers = groups.each(
        lambda label: _with_draws(groups.study_of(study, label)), {k: k for k in groups.labels}
    )
    draws, laws = {label: one.draws for label, one in answers.items()}, []
    for name in taylor:
        names = variable_names(next(iter(answers.values())).result)
        laws.append(taylor_law(draws, name, names, groups.name, averaging.level)[1])
    return [with_reshaping(groups.joined(answers, averaging), [step.table]), *laws]


def with_reshaping(result: xr.Dataset, tables: Sequence[pd.DataFrame]) -> xr.Dataset:
    """Record what was done to a result's tables as they were read."""
    done = dict.fromkeys(line for table in tables for line in table.attrs.get("reshaping", ()))
    return with_inputs(result, reshaping=list(done)) if done else result


def _with_draws(study: Study) -> Answer:
    (step,) = study.steps
    rows, positions = step.rows()
    finding = step.estimator.find(rows, None)
    if finding.numbers is None and not can_read_back(finding.result):
        return Answer(finding.result)
    fitted = FittedStep.of(step, finding, None, 0, (rows, positions))
    if fitted.variation is None:
        return _of_fit(fitted, study.averaging)
    model = FormulaModel("0")
    estimates = Estimates(study, model, fitted.variation, (0,), (fitted,), OutsideParameters())
    question = ask_moments(finding.result, estimates.scenario())
    return answer_with_intervals(estimates, [question], study.averaging.intervals or USUAL_DRAWS)[0]


def _of_fit(fitted: FittedStep, averaging: Averaging) -> Answer:
    """Make draws that have each parameter's own interval, with each half of it taken as normal."""
    from scipy.special import ndtri

    result = fitted.finding.result
    if "estimate_interval" not in result:
        return Answer(result)
    value, count = result.estimate.values, USUAL_DRAWS
    arms = np.abs(np.moveaxis(result.estimate_interval.values, -1, 0) - value)
    generator = np.random.default_rng([averaging.seed, *sorted(fitted.selection)])
    scores = generator.permutation(ndtri(plotting_positions(count)))
    scores = scores.reshape(-1, *[1] * value.ndim) / ndtri((1 + averaging.level) / 2)
    draws = value + scores * np.where(scores < 0, *np.minimum(arms, 1e300))
    return Answer(result, {"estimate": Draws(draws[None], [""], np.arange(count))})
