"""``fit`` and ``components``: one estimator on a table, or on each group of its rows."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from stt_core.analysis.answers import Answered
from stt_core.analysis.groups import Groups
from stt_core.analysis.intervals import IntervalSettings, Uncertainty
from stt_core.analysis.known import KnownParameters
from stt_core.analysis.pipeline import Pipeline
from stt_core.analysis.steps import Stage, Step, numbers_of
from stt_core.analysis.taylor import MomentsQuestion, taylor_law
from stt_core.estimation.components.estimator import Components, Method, Named
from stt_core.estimation.fitting.likelihood import Likelihood, Models
from stt_core.interfaces import Estimator
from stt_core.models.formula import FormulaModel
from stt_core.quantities import Array
from stt_core.result import record, variable_names

_DRAWS = 2000


def components(
    table: pd.DataFrame | Mapping[str, Any],
    values: Named,
    *,
    nest: str | Sequence[str] = (),
    method: Method = "reml",
    transform: str | Mapping[str, str] | None = None,
    error: str | Mapping[str, str] | None = None,
    effort: str | None = None,
    position: str | Sequence[str] = (),
    by: str | None = None,
) -> xr.Dataset:
    """Split variances and covariances among nested levels. See ``Components``.

    With ``by``, it does so for each value of that column, and compares their natural-scale moments.
    """
    options: dict[str, Any] = {"transform": transform, "error": error, "effort": effort}
    return estimate_by(
        Components(values, nest, method=method, position=position, **options), table, by
    )


def fit(
    models: Models,
    table: pd.DataFrame | Mapping[str, Any],
    *,
    response: str,
    by: str | None = None,
    **options: Any,
) -> xr.Dataset:
    """Fit a model, or rank candidates, for each value of any ``by``. See ``Likelihood``."""
    return estimate_by(Likelihood(models, response, **options), table, by)


def estimate_by(estimator: Estimator, table: Any, by: str | None) -> xr.Dataset:
    """An estimator's result; or one for each group, with intervals on their differences."""
    if by is None:
        return estimator.estimate(table)
    groups, answered = estimates_by(estimator, table, by)
    level = record(next(iter(answered.values())).results["result"], "inputs").get("level")
    return groups.joined(answered, level or 0.95)["result"]


def taylor_by(estimator: Estimator, table: Any, by: str, name: str) -> xr.Dataset:
    """Taylor's law for one variable, among the groups' spatial means and variances."""
    draws = {}
    for label, one in estimates_by(estimator, table, by)[1].items():
        at = variable_names(one.results["result"]).index(name)
        both = [
            one.draws["result", key].reshape(_DRAWS, -1)[:, at]
            for key in ("spatial_mean", "spatial_variance")
        ]
        draws[label] = np.column_stack(both)[~np.isnan(both).any(axis=0)]
    return taylor_law(draws, name, by, 0.95)


def estimates_by(estimator: Estimator, table: Any, by: str) -> tuple[Groups, dict[str, Answered]]:
    """Each group's result, with draws."""
    step = Step(estimator, table)
    groups = Groups.of([step], by)

    def work(label: str, seed: int) -> Answered:
        stage = Stage.run(groups.step_for(step, label), None, 0)
        return (_of_fit if stage.is_fit else _of_survey)(stage, seed)

    return groups, groups.each(work, {label: at for at, label in enumerate(groups.labels)})


def _of_fit(stage: Stage, seed: int) -> Answered:
    """Draws that have each parameter's own interval, with each half of it taken as normal."""
    from scipy.special import ndtri

    result = stage.finding.result
    if "estimate_interval" not in result:
        return Answered({"result": result})
    value, level = result.estimate.values, record(result, "inputs")["level"]
    arms = np.abs(np.moveaxis(result.estimate_interval.values, -1, 0) - value)
    scores = np.random.default_rng(seed).permutation(ndtri((np.arange(_DRAWS) + 0.5) / _DRAWS))
    scores = scores.reshape(-1, *[1] * value.ndim) / ndtri((1 + level) / 2)
    draws: Array = value + scores * np.where(scores < 0, *np.minimum(arms, 1e300))
    return Answered({"result": result}, {("result", "estimate"): draws})


def _of_survey(stage: Stage, seed: int) -> Answered:
    variation = stage.finding.variation(numbers_of(stage.finding))
    assert variation is not None
    names, result = variation.names, stage.finding.result
    model = FormulaModel("0", parameters={})
    pipeline = Pipeline(model, variation, (), (stage,), KnownParameters())
    question = MomentsQuestion(names)
    dims = ("variable",) if len(names) > 1 else ()
    for (_, name), values in zip(question.asks, question.answers(pipeline.scenario()), strict=True):
        result = result.assign({name: (dims, values if dims else values[0])})
    settings = IntervalSettings(
        count=_DRAWS, level=0.95, method="auto", seed=seed, progress=False, scheduler=None
    )
    answered = Answered({"result": result})
    answered.add_intervals(Uncertainty.of(pipeline, settings), [question])
    return answered
