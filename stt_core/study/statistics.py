"""An answer as a function of the study's numbers, so that it can be repeated on any draw.

A ``Statistic`` is the link between a question and its intervals. ``questions.py`` gets one by
answering at the estimates, and ``sampler.py`` then calls it on each batch of draws. The core's own
kinds follow the base class, but for that of the terms, which is in ``terms.py``.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping, Sequence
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
from stt_core.study.grid import Place
from stt_core.study.parameters import SharedParameter
from stt_core.variable_roles import answers_in, with_roles


@attrs.frozen(eq=False)
class Statistic(ABC):
    """A function of a study's numbers. It knows nothing of how they are drawn.

    A subclass writes ``asks`` and ``answers``.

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
        """Work out each variable in ``asks``, with NaN where there is no answer.

        Each has the axes that it has in the result, and then the batch's axis. This may be rougher
        than the result, since only its changes from draw to draw are used. It may raise
        ``InputError``.
        """

    def __call__(self, scenario: Scenario) -> Array:
        """Return all the answers end to end along one last axis, after the batch's."""
        flat = [np.reshape(array, (-1, *scenario.batch_shape)) for array in self.answers(scenario)]
        return np.concatenate(flat, dtype=float).T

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


def count_answers(statistic: Statistic) -> int:
    """Count the numbers that a statistic gives on one draw."""
    return sum(statistic.result.variables[name].size for name in statistic.asks)


def count_draws_taken(statistic: Statistic, draw_count: int) -> int:
    """Count how many of a study's draws a statistic takes."""
    return min(draw_count, statistic.most_draws or draw_count)


def answer_columns(result: xr.Dataset, names: Sequence[str]) -> Iterator[tuple[str, slice]]:
    """Yield each variable's name, and where it lies when a statistic's answers are end to end."""
    start = 0
    for name in names:
        stop = start + result.variables[name].size
        yield name, slice(start, stop)
        start = stop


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


# A question that takes one draw at a time


def ask_in_a_loop(estimates: Estimates, heading: str, question: Question) -> LoopedStatistic:
    """Answer at the estimates a question that writes only ``answer``."""
    answer = with_roles(_call_question(question, estimates.scenario()))
    result = answer
    is_bare_dataset = "format_version" not in answer.attrs
    if is_bare_dataset:
        result = make_result(
            answer.attrs.get("layout", heading),
            answer,
            model=estimates.dynamic_model,
            inputs={"keys": question.given(), "variation": estimates.variation.describe()},
        )
    return LoopedStatistic(add_warnings(result, estimates.variation.notes), question, answer)


@attrs.frozen(eq=False)
class LoopedStatistic(Statistic):
    """Every number that a question gives. It is called once for each draw.

    Attributes:
        template: The answer at the estimates, whose labels every other must have.
    """

    question: Question
    template: xr.Dataset

    @property
    def asks(self) -> list[str]:
        names = answers_in(self.template)
        return [name for name in names if self.template[name].dtype.kind in "fiub"]

    @property
    def vectorised(self) -> bool:
        return False

    def answers(self, scenario: Scenario) -> list[Array]:
        answer = _call_question(self.question, scenario)
        return [_values_like(self.template[name], answer) for name in self.asks]


def _call_question(question: Question, scenario: Scenario) -> xr.Dataset:
    """Put a scenario's values into its model, and have the question answer for that."""
    model = scenario.dynamic_model
    changed = {}
    for name, value in scenario.fixed.items():
        if name in model.inputs and not np.array_equal(value, model.values.get(name, np.nan)):
            changed[name] = value
    if changed:
        model = model.with_parameters(changed)
    answer = question.answer(model, scenario.variation)
    if not isinstance(answer, xr.Dataset):
        raise InputError(
            f"{type(question).__name__}.answer must give an xarray Dataset, not {answer!r}."
        )
    return answer


def _values_like(template: xr.DataArray, answer: xr.Dataset) -> Array:
    """Return an answer's variable of the same name as ``template``, laid out like that."""
    name = template.name
    if name not in answer or set(answer[name].dims) != set(template.dims):
        raise InputError(f"A question must give {name} every time, with the same axes.")
    variable = answer[name]
    if template.ndim:
        labels = {dim: template[dim].values for dim in template.dims}
        labelled = variable.assign_coords({dim: variable[dim].values for dim in template.dims})
        variable = labelled.reindex(labels).transpose(*template.dims)
    return variable.values


# The spatial means and variances


def ask_moments(result: xr.Dataset, scenario: Scenario) -> MomentsStatistic:
    """Add to a result the spatial mean and variance of every input that varies."""
    statistic = MomentsStatistic(result, scenario.variation.names)
    moments = {}
    for name, by_input in zip(statistic.asks, statistic.answers(scenario), strict=True):
        if len(statistic.names) > 1:
            moments[name] = xr.Variable("variable", by_input)
        else:
            moments[name] = xr.Variable((), by_input[0])
    return attrs.evolve(statistic, result=result.assign(moments))


@attrs.frozen(eq=False)
class MomentsStatistic(Statistic):
    """The spatial means and variances of the inputs that have these ``names``."""

    names: Sequence[str]

    @property
    def asks(self) -> list[str]:
        return ["spatial_mean", "spatial_variance"]

    def answers(self, scenario: Scenario) -> list[Array]:
        variation = scenario.variation
        shape = scenario.batch_shape
        means = [variation.mean_of(name) for name in self.names]
        variances = [variation.covariance_of(name, name) for name in self.names]
        return [
            np.array([np.broadcast_to(mean, shape) for mean in means]),
            np.array([np.broadcast_to(variance, shape) for variance in variances]),
        ]


# A fit's own parameters


@attrs.frozen(eq=False)
class ParametersStatistic(Statistic):
    """The parameters that a fit estimated, laid out as its ``estimate``, with NaN elsewhere.

    Attributes:
        names: Those parameters.
        candidate: The model that they belong to, if the fit has several.
    """

    names: Sequence[str]
    candidate: str

    @property
    def asks(self) -> list[str]:
        return ["estimate"]

    def answers(self, scenario: Scenario) -> list[Array]:
        estimate = self.result.estimate
        (count,) = scenario.batch_shape or (1,)
        draws = xr.full_like(estimate, np.nan).expand_dims(draw=count, axis=-1).copy()
        candidate = {"model": self.candidate} if "model" in estimate.dims else {}
        for name in set(self.names) & set(estimate.parameter.values) & scenario.fixed.keys():
            draws.loc[{**candidate, "parameter": name}] = np.ravel(scenario.fixed[name])
        return [draws.values]
