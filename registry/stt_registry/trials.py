"""Trying a plugin where people will use it: in a sweep, in intervals and in questions.

Each trial compares with the same plugin asked about one set of numbers at a time.
"""

from __future__ import annotations

import contextlib
from collections.abc import Sequence
from typing import Any

import attrs
import numpy as np
import pandas as pd
import xarray as xr

import stt_core as stt
from stt_core.errors import InputError
from stt_core.layouts import layout_of
from stt_core.quantities import Array, Values
from stt_core.study.steps import FittedStep, numbers_of
from stt_core.variable_roles import answers_in, companion
from stt_core.variation.families import Family, distribution_with_moments
from stt_registry.catalogue import registry

_CURVED_MODEL = stt.FormulaModel("x*exp(-x/8)")
_TRIAL_VALUES = np.array([2.0, 3.0, 4.5])
"""The values that a mean or a parameter takes, in a sweep or in draws."""
_TRIAL_PARAMETER = "trial_k"
_RESAMPLE_COUNT = 20
_DRAW_COUNT = 400
_PATCH_COUNT = 40


def require(condition: Any, problem: str) -> None:
    """Raise AssertionError unless a condition holds, even where ``assert`` is turned off."""
    if not condition:
        raise AssertionError(problem)


def _agree(actual: Any, expected: Any) -> bool:
    return bool(np.allclose(actual, expected, rtol=1e-3, atol=1e-9 * np.max(np.abs(expected))))


class _CyclingParameter(stt.Finding):
    """A parameter whose draws are the trial values in turn."""

    def draw(self, count: int, generator: np.random.Generator, earlier: Values) -> Values:
        return {_TRIAL_PARAMETER: np.resize(_TRIAL_VALUES, count)}


class _CyclingMoments(_CyclingParameter):
    """A distribution of x whose mean and variance are both that parameter."""

    vectorised = True
    family: Family

    def variation(self, numbers: Values) -> stt.SpatialVariation:
        moment = numbers[_TRIAL_PARAMETER]
        return distribution_with_moments(self.family, "x", moment, moment)


@attrs.frozen
class _CyclingEstimator(stt.Estimator):
    """An estimator that ignores its table, so that the right intervals are known in advance.

    Attributes:
        family: If given, it finds a distribution of this family. Otherwise it finds a parameter.
    """

    family: Family | None = None

    def find(self, table: pd.DataFrame, model: stt.LocalModel | None) -> stt.Finding:
        result = stt.make_result("given", xr.Dataset())
        estimate = {_TRIAL_PARAMETER: _TRIAL_VALUES[1]}
        if self.family is None:
            return _CyclingParameter(result, estimate)
        finding = _CyclingMoments(result, estimate)
        finding.family = self.family
        return finding


def _require_interval_spans(
    single_transitions: Sequence[Array], estimator: _CyclingEstimator, **options: Any
) -> None:
    """Require an interval that runs from the least of these transitions to the greatest.

    That is the right interval when each of the three trial values is drawn equally often.
    """
    step = stt.Step(estimator, {"row": [1, 2, 3]})
    draw_count = 7 * len(_TRIAL_VALUES)
    result = stt.analyse(step, intervals=draw_count, progress=False, **options)["result"]
    least = np.min(single_transitions, axis=0)
    greatest = np.max(single_transitions, axis=0)
    expected = np.stack([least, greatest], axis=-1)
    require(_agree(result.transition_interval, expected), "its intervals differ from single calls")


def _require_sweep_matches(swept: xr.Dataset, single_transitions: Sequence[Array]) -> None:
    swept_transitions = np.moveaxis(swept.transition.values, -1, 0)
    require(_agree(swept_transitions, single_transitions), "a sweep differs from single calls")


def _require_finite_intervals(result: xr.Dataset) -> None:
    require(np.isfinite(result.transition_interval).all(), "its intervals are not finite")


def try_family(family: Family) -> None:
    """Try a family of distributions with arrays of moments. Each variance equals its mean."""
    single_transitions = []
    for mean in _TRIAL_VALUES.tolist():
        result = stt.decompose(_CURVED_MODEL, family("x", mean=mean, variance=mean))
        single_transitions.append(result.transition.values)
    means = xr.DataArray(_TRIAL_VALUES, dims="point")
    swept = stt.decompose(_CURVED_MODEL, distribution_with_moments(family, "x", means, means))
    _require_sweep_matches(swept, single_transitions)
    _require_interval_spans(single_transitions, _CyclingEstimator(family), model=_CURVED_MODEL)
    _try_in_questions(distribution_with_moments(family, "x", 3.0, 3.0))


def _sum_of_squares_model(names: Sequence[str]) -> stt.LocalModel:
    return stt.FormulaModel({f"square of {name}": f"{_TRIAL_PARAMETER}*{name}^2" for name in names})


def try_variation(variation: stt.SpatialVariation) -> None:
    """Try one variation, under a parameter that is swept and then drawn, and in questions."""
    model = _sum_of_squares_model(variation.names)

    def decompose_at(value: Any) -> xr.Dataset:
        return stt.decompose(model, variation, parameters={_TRIAL_PARAMETER: value})

    single_transitions = [decompose_at(value).transition.values for value in _TRIAL_VALUES]
    _require_sweep_matches(decompose_at(_TRIAL_VALUES), single_transitions)
    # Only the parameter is to be drawn, and not a table's rows.
    sample = stt.Sample.behind(variation)
    known = attrs.evolve(sample, known=True) if sample else variation
    _require_interval_spans(single_transitions, _CyclingEstimator(), model=model, variation=known)
    _try_in_questions(variation)


def _try_in_questions(variation: stt.SpatialVariation) -> None:
    for question in registry().offered("question").values():
        question.try_variation(variation)


def try_model(model: stt.LocalModel, values: Values) -> None:
    """Try a model over these patches: on resamples, in a sweep, and in each question."""
    table = pd.DataFrame({name: value for name, value in values.items() if np.ndim(value)})
    patches = stt.Sample(table, {name: name for name in model.inputs if name in table})
    if not patches.columns:
        return  # Every input has a value, so nothing says what would vary.
    options: dict[str, Any] = {"methods": "quadratic", "progress": False}
    single = stt.decompose(model, patches, intervals=_RESAMPLE_COUNT, **options)
    _require_finite_intervals(single)
    parameters = [name for name in model.inputs if name not in table]
    if parameters:
        name = parameters[0]
        same_value_twice = np.full(2, values[name])
        swept = stt.decompose(model, patches, parameters={name: same_value_twice}, **options)
        _require_sweep_matches(swept, [single.transition.values, single.transition.values])
    for question in registry().offered("question").values():
        question.try_model(model, patches)


def try_averager(averager: stt.Averager) -> None:
    """Try an averager, over a sweep of the variation and over draws of it."""

    def decompose_at(mean: Any) -> xr.Dataset:
        return stt.decompose(_CURVED_MODEL, stt.Gamma("x", mean, variance=mean), methods=averager)

    single_transitions = [decompose_at(mean).transition.values for mean in _TRIAL_VALUES]
    swept = decompose_at(xr.DataArray(_TRIAL_VALUES, dims="point"))
    _require_sweep_matches(swept, single_transitions)
    _require_interval_spans(
        single_transitions, _CyclingEstimator(stt.Gamma), model=_CURVED_MODEL, methods=averager
    )


def try_estimator(estimator: stt.Estimator, table: pd.DataFrame) -> None:
    """Try an estimator's finding, if it describes a model or variation, in an analysis."""
    step = stt.Step(estimator, table)
    first_finding = estimator.find(table, None)
    if first_finding.numbers is None and not layout_of(first_finding.result).finding:
        return  # Its result stands alone.
    finding = FittedStep.run(step, None, 0).finding
    variation = finding.variation(numbers_of(finding))
    model: stt.LocalModel
    options: dict[str, Any]
    if variation is None:  # It found parameters, so use them all in a model.
        names = [name for name in numbers_of(finding) if name.isidentifier()]
        sum_of_parameters = " + ".join(names)
        model = stt.FormulaModel(f"({sum_of_parameters})*x_varies^2")
        options = {"model": model, "variation": stt.Gamma("x_varies", 3, cv=0.5)}
    else:
        try_variation(variation)
        model = _sum_of_squares_model(variation.names)
        options = {"model": model, "parameters": {_TRIAL_PARAMETER: _TRIAL_VALUES}}
    # A small table may be refused, with its reason. Any other error is the plugin's.
    with contextlib.suppress(InputError):
        results = stt.analyse(step, intervals=_RESAMPLE_COUNT, progress=False, **options)
        _require_finite_intervals(results["result"])
    if finding.draw_method:
        _require_draws_surround_estimate(finding)


def _require_draws_surround_estimate(finding: stt.Finding) -> None:
    draws = finding.draw(_DRAW_COUNT, np.random.default_rng(0), {})
    repeated_draws = finding.draw(_DRAW_COUNT, np.random.default_rng(0), {})
    for name, estimate in numbers_of(finding).items():
        shape = (_DRAW_COUNT, *np.shape(estimate))
        has_shape = np.shape(draws.get(name, ())) == shape
        require(has_shape, f"its draws of {name} need the shape {shape}")
        require(
            np.array_equal(draws[name], repeated_draws[name], equal_nan=True),
            "its draws must come from the generator that it is given",
        )
        slack = 1e-9 * np.abs(estimate)
        low = np.nanmin(draws[name], axis=0)
        high = np.nanmax(draws[name], axis=0)
        require(
            np.all((low - slack <= estimate) & (estimate <= high + slack)),
            f"its draws of {name} all lie to one side of the estimate: are they on another scale?",
        )


def try_question(
    question: stt.Question, model: stt.LocalModel, variation: stt.SpatialVariation
) -> xr.Dataset:
    """Try a question with intervals, and return its result."""
    options = _options_with_uncertainty(model, variation)
    results = stt.analyse(questions={"tried": question}, progress=False, model=model, **options)
    result = next(part for part in results.values() if "question" in part.attrs)
    for name in answers_in(result):
        interval = companion(result, name, "interval")
        if interval is not None and result[name].notnull().any():
            require(interval.notnull().any(), f"its {name} gets no interval")
    return result


def _options_with_uncertainty(
    model: stt.LocalModel, variation: stt.SpatialVariation
) -> dict[str, Any]:
    """Return options for ``analyse`` that resample some patches, or else draw a parameter."""
    if variation.has_distribution:
        patches = pd.DataFrame(variation.sample(_PATCH_COUNT, np.random.default_rng(0)))
        return {"variation": stt.Sample(patches), "intervals": _RESAMPLE_COUNT}
    for name, value in model.values.items():
        if value and name not in variation.names:
            parameters = {name: {"value": value, "se": abs(value) / 100}}
            return {"variation": variation, "intervals": _RESAMPLE_COUNT, "parameters": parameters}
    return {"variation": variation, "intervals": 0}
