"""Putting a question that knows only single numbers to a sweep, and to every draw."""

from __future__ import annotations

from collections.abc import Sequence

import attrs
import numpy as np
import xarray as xr

from stt_core.errors import InputError
from stt_core.interfaces.question import Question
from stt_core.layouts import answers_in
from stt_core.quantities import Array
from stt_core.result import add_warnings, make_result, warnings_of
from stt_core.study.estimates import Estimates, Scenario
from stt_core.study.statistic import Statistic
from stt_core.variation.pointwise import number_at, variation_at


def ask_in_a_loop(estimates: Estimates, heading: str, question: Question) -> LoopedStatistic:
    """Answer at the estimates, with a further dimension for each one of a sweep."""
    sweep, variation = estimates.sweep, estimates.variation
    result, *others = points = _at_each_point(question, estimates.scenario())
    if sweep.dims:
        stacked = {
            name: ((*variable.dims, *sweep.dims), _stacked(points, variable, sweep.shape))
            for name, variable in result.data_vars.items()
        }
        result = result.assign(stacked).assign_coords(sweep.coords)
        result.attrs.pop("finding", None)  # That is about the first point alone.
    if "format_version" not in result.attrs:
        result = make_result(
            result.attrs.get("layout", heading),
            result,
            model=estimates.dynamic_model,
            inputs={"keys": question.given(), "variation": variation.describe()},
        )
    said = [warning for point in others for warning in warnings_of(point)]
    return LoopedStatistic(add_warnings(result, [*said, *variation.notes]), question, points[0])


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
        points = _at_each_point(self.question, scenario)
        return [_stacked(points, self.like[name], scenario.sweep) for name in self.asks]


def _at_each_point(question: Question, scenario: Scenario) -> list[xr.Dataset]:
    model, shape, answers = scenario.dynamic_model, scenario.sweep, []
    for place in np.ndindex(shape):
        values = {name: number_at(value, shape, place) for name, value in scenario.fixed.items()}
        changed = {
            name: value
            for name, value in values.items()
            if name in model.inputs and not np.array_equal(value, model.values.get(name, np.nan))
        }
        answer = question.answer(
            model.with_parameters(changed) if changed else model,
            variation_at(scenario.variation, shape, place) if shape else scenario.variation,
        )
        if not isinstance(answer, xr.Dataset):
            raise InputError(
                f"{type(question).__name__}.answer must give an xarray Dataset, not {answer!r}."
            )
        answers.append(answer)
    return answers


def _stacked(points: Sequence[xr.Dataset], like: xr.DataArray, shape: tuple[int, ...]) -> Array:
    """Give one variable at every point, with the labels of ``like`` and then the sweep's axes."""
    arrays = []
    for point in points:
        if like.name not in point or set(point[like.name].dims) != set(like.dims):
            raise InputError(f"A question must give {like.name} every time, with the same axes.")
        variable = point[like.name]
        if like.ndim:
            labels = {dim: like[dim].values for dim in like.dims}
            labelled = variable.assign_coords({dim: variable[dim].values for dim in like.dims})
            variable = labelled.reindex(labels).transpose(*like.dims)
        arrays.append(variable.values)
    return np.stack(arrays, axis=-1).reshape((*like.shape, *shape))
