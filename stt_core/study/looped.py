"""Putting a question that knows only single numbers to every draw."""

from __future__ import annotations

import attrs
import numpy as np
import xarray as xr

from stt_core.errors import InputError
from stt_core.interfaces.question import Question
from stt_core.quantities import Array
from stt_core.result import add_warnings, make_result
from stt_core.study.estimates import Estimates, Scenario
from stt_core.study.statistic import Statistic
from stt_core.variable_roles import answers_in, with_roles


def ask_in_a_loop(estimates: Estimates, heading: str, question: Question) -> LoopedStatistic:
    """Answer at the estimates."""
    answer = with_roles(_answer(question, estimates.scenario()))
    result = answer
    if "format_version" not in result.attrs:
        result = make_result(
            result.attrs.get("layout", heading),
            result,
            model=estimates.dynamic_model,
            inputs={"keys": question.given(), "variation": estimates.variation.describe()},
        )
    return LoopedStatistic(add_warnings(result, estimates.variation.notes), question, answer)


@attrs.frozen(eq=False)
class LoopedStatistic(Statistic):
    """Every number that a question gives. ``like`` is one answer, whose labels all must have."""

    question: Question
    like: xr.Dataset

    @property
    def asks(self) -> list[str]:
        return [name for name in answers_in(self.like) if self.like[name].dtype.kind in "fiub"]

    @property
    def vectorised(self) -> bool:
        return False

    def answers(self, scenario: Scenario) -> list[Array]:
        answer = _answer(self.question, scenario)
        return [_lined_up(answer, self.like[name]) for name in self.asks]


def _answer(question: Question, scenario: Scenario) -> xr.Dataset:
    model = scenario.dynamic_model
    changed = {
        name: value
        for name, value in scenario.fixed.items()
        if name in model.inputs and not np.array_equal(value, model.values.get(name, np.nan))
    }
    answer = question.answer(
        model.with_parameters(changed) if changed else model, scenario.variation
    )
    if not isinstance(answer, xr.Dataset):
        raise InputError(
            f"{type(question).__name__}.answer must give an xarray Dataset, not {answer!r}."
        )
    return answer


def _lined_up(answer: xr.Dataset, like: xr.DataArray) -> Array:
    """Give one variable of an answer, with the labels of ``like``."""
    if like.name not in answer or set(answer[like.name].dims) != set(like.dims):
        raise InputError(f"A question must give {like.name} every time, with the same axes.")
    variable = answer[like.name]
    if like.ndim:
        labels = {dim: like[dim].values for dim in like.dims}
        labelled = variable.assign_coords({dim: variable[dim].values for dim in like.dims})
        variable = labelled.reindex(labels).transpose(*like.dims)
    return variable.values
