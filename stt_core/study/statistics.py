"""An answer as a function of the study's numbers, so that it can be repeated on any draw."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import attrs
import numpy as np
import xarray as xr

from stt_core.errors import InputError
from stt_core.interfaces.question import Question
from stt_core.quantities import Array
from stt_core.result import add_warnings, make_result
from stt_core.study.draws import Draws
from stt_core.study.estimates import Estimates, Scenario
from stt_core.study.parameters import SharedParameter
from stt_core.study.stacking import Place
from stt_core.variable_roles import answers_in, with_roles


@attrs.frozen(eq=False)
class Statistic(ABC):
    """A function of a study's numbers. It knows nothing of how they are drawn.

    Attributes:
        result: The answer at the estimates, in full.
        place: Which part of a sweep it is for. The runner sets that.
    """

    result: xr.Dataset
    place: Place = attrs.field(factory=dict, kw_only=True)

    @property
    @abstractmethod
    def asks(self) -> Sequence[str]:
        """The variables of the result that get intervals, in the order of ``answers``."""

    @abstractmethod
    def answers(self, scenario: Scenario) -> Sequence[Array]:
        """Give each variable as the result holds it, then the batch's axis; NaN if there is none.

        This may be rougher than the result, since only its changes from draw to draw are used. It
        may raise ``InputError``.
        """

    @property
    def vectorised(self) -> bool:
        """Whether it can take a batch of draws."""
        return True

    @property
    def draws_at_once(self) -> int:
        """The size of batch that suits it."""
        return 250

    @property
    def most_draws(self) -> int | None:
        """How many of the draws it takes, if it is too slow for them all."""
        return None

    @property
    def incidental(self) -> Sequence[str]:
        """The variables that describe the run and not the answer, and so are never withheld."""
        return ()

    def entries(self, flags: Any) -> str:
        """Name the flagged ones among all its answers, if that would help in a warning."""
        return ""

    def conclude(self, result: xr.Dataset, draws: Mapping[str, Draws], level: float) -> xr.Dataset:
        """Add whatever else the draws show, once the result has its intervals."""
        return result

    def __call__(self, scenario: Scenario) -> Array:
        """Give all the answers along one last axis, after the batch's."""
        flat = [np.reshape(array, (-1, *scenario.batch)) for array in self.answers(scenario)]
        return np.concatenate(flat, dtype=float).T


class AcrossGroups(NamedTuple):
    """What a question learns from all the groups together.

    Attributes:
        parameters: What each group's estimates gain, and draw with their other parameters.
        results: Further results for the study, by name.
        warnings: For the question's first result.
    """

    parameters: Mapping[str, SharedParameter]
    results: Mapping[str, xr.Dataset]
    warnings: Sequence[str]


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


def ask_moments(result: xr.Dataset, scenario: Scenario) -> MomentsStatistic:
    """Add to a result the spatial mean and variance of every input that varies."""
    statistic = MomentsStatistic(result, scenario.variation.names)
    dims = ("variable",) if len(statistic.names) > 1 else ()
    found = zip(statistic.asks, statistic.answers(scenario), strict=True)
    added = {name: (dims, values if dims else values[0]) for name, values in found}
    return attrs.evolve(statistic, result=result.assign(added))


@attrs.frozen(eq=False)
class MomentsStatistic(Statistic):
    """The spatial means and variances of some inputs."""

    names: Sequence[str]

    @property
    def asks(self) -> list[str]:
        return ["spatial_mean", "spatial_variance"]

    def answers(self, scenario: Scenario) -> list[Array]:
        variation = scenario.variation
        means = [variation.mean_of(name) for name in self.names]
        variances = [variation.covariance_of(name, name) for name in self.names]
        return [
            np.array([np.broadcast_to(value, scenario.batch) for value in one])
            for one in (means, variances)
        ]


@attrs.frozen(eq=False)
class ParametersStatistic(Statistic):
    """The ``names`` that a fit estimated, laid out as its ``estimate``, with NaN elsewhere.

    Attributes:
        candidate: The model that they belong to, if the fit has several.
    """

    names: Sequence[str]
    candidate: str

    @property
    def asks(self) -> list[str]:
        return ["estimate"]

    def answers(self, scenario: Scenario) -> list[Array]:
        estimate = self.result.estimate
        (count,) = scenario.batch or (1,)
        found = xr.full_like(estimate, np.nan).expand_dims(draw=count, axis=-1).copy()
        place = {"model": self.candidate} if "model" in estimate.dims else {}
        for name in set(self.names) & set(estimate.parameter.values) & scenario.fixed.keys():
            found.loc[{**place, "parameter": name}] = np.ravel(scenario.fixed[name])
        return [found.values]
