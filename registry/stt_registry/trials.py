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

_CURVED = stt.FormulaModel("x*exp(-x/8)")
_MEANS = np.array([2.0, 3.0, 4.5])


def require(condition: Any, problem: str) -> None:
    """Fail a check, also where Python's own assertions are turned off."""
    if not condition:
        raise AssertionError(problem)


def _agree(found: Any, expected: Any, tolerance: float = 1e-3) -> bool:
    return bool(np.allclose(found, expected, tolerance, 1e-9 * np.max(np.abs(expected))))


class _Drawn(stt.Finding):
    """Parameters that take given values in turn."""

    def draw(self, count: int, generator: np.random.Generator, earlier: Values) -> Values:
        return {"trial_k": np.resize(_MEANS, count)}


class _DrawnMoments(_Drawn):
    """A kind of distribution whose mean and variance take given values in turn."""

    vectorised = True
    family: Family

    def variation(self, numbers: Values) -> stt.SpatialVariation:
        return distribution_with_moments(self.family, "x", numbers["trial_k"], numbers["trial_k"])


@attrs.frozen
class _Given(stt.Estimator):
    family: Family | None = None

    def find(self, table: pd.DataFrame, model: stt.LocalModel | None) -> stt.Finding:
        result = stt.make_result("given", xr.Dataset())
        if self.family is None:
            return _Drawn(result, {"trial_k": _MEANS[1]})
        finding = _DrawnMoments(result, {"trial_k": _MEANS[1]})
        finding.family = self.family
        return finding


def _require_interval_spans(singles: Sequence[Array], given: _Given, **options: Any) -> None:
    """With three values drawn equally often, an interval runs from the least to the greatest."""
    step = stt.Step(given, {"row": [1, 2, 3]})
    result = stt.analyse(step, intervals=21, progress=False, **options)["result"]
    ends = np.stack([np.min(singles, axis=0), np.max(singles, axis=0)], axis=-1)
    require(_agree(result.transition_interval, ends), "its intervals differ from single calls")


def _require_sweep_matches(swept: xr.Dataset, singles: Sequence[Array]) -> None:
    found = np.moveaxis(swept.transition.values, -1, 0)
    require(_agree(found, singles), "a sweep differs from single calls")


def try_kind(family: Family) -> None:
    """Try a kind of variation, with arrays of moments. Each has a variance equal to its mean."""
    singles = [
        stt.decompose(_CURVED, family("x", mean=mean, variance=mean)).transition.values
        for mean in _MEANS.tolist()
    ]
    means = xr.DataArray(_MEANS, dims="point")
    _require_sweep_matches(
        stt.decompose(_CURVED, distribution_with_moments(family, "x", means, means)), singles
    )
    _require_interval_spans(singles, _Given(family), model=_CURVED)
    _try_in_questions(distribution_with_moments(family, "x", 3.0, 3.0))


def _squares(names: Sequence[str]) -> stt.LocalModel:
    return stt.FormulaModel({f"square of {name}": f"trial_k*{name}^2" for name in names})


def try_variation(variation: stt.SpatialVariation) -> None:
    """Try one variation, under a parameter that is swept and then drawn, and in questions."""
    model = _squares(variation.names)

    def at(value: Any) -> xr.Dataset:
        return stt.decompose(model, variation, parameters={"trial_k": value})

    singles = [at(value).transition.values for value in _MEANS]
    _require_sweep_matches(at(_MEANS), singles)
    # Only the parameter is to be drawn, and not a table's rows.
    sample = stt.Sample.behind(variation)
    known = attrs.evolve(sample, known=True) if sample else variation
    _require_interval_spans(singles, _Given(), model=model, variation=known)
    _try_in_questions(variation)


def _try_in_questions(variation: stt.SpatialVariation) -> None:
    for question in registry().offered("question").values():
        question.try_variation(variation)


def try_model(model: stt.LocalModel, values: Values) -> None:
    """Try a model over these patches: swept, on resamples, and in each question."""
    table = pd.DataFrame({name: x for name, x in values.items() if np.ndim(x)})
    fixed = {name: x for name, x in values.items() if not np.ndim(x)}
    patches = stt.Sample(table, {name: name for name in model.inputs if name in table})
    if not patches.columns:
        return  # Every input has a value, so nothing says what would vary.
    swept = {name: np.full(2, fixed[name]) for name in model.inputs if name not in table}
    options: dict[str, Any] = {"methods": "quadratic", "progress": False}
    single = stt.decompose(model, patches, intervals=20, **options)
    require(np.isfinite(single.transition_interval).all(), "its intervals are not finite")
    for name in list(swept)[:1]:
        twice = stt.decompose(model, patches, parameters={name: swept[name]}, **options)
        _require_sweep_matches(twice, [single.transition.values] * 2)
    for question in registry().offered("question").values():
        question.try_model(model, patches)


def try_averager(averager: stt.Averager) -> None:
    """Try an averager, over a sweep of the variation and over draws of it."""
    singles = [
        stt.decompose(_CURVED, stt.Gamma("x", m, variance=m), methods=averager).transition.values
        for m in _MEANS
    ]
    means = xr.DataArray(_MEANS, dims="point")
    swept = stt.decompose(_CURVED, stt.Gamma("x", means, variance=means), methods=averager)
    _require_sweep_matches(swept, singles)
    _require_interval_spans(singles, _Given(stt.Gamma), model=_CURVED, methods=averager)


def try_estimator(estimator: stt.Estimator, table: pd.DataFrame) -> None:
    """Try an estimator's finding, if it describes a model or variation, in an analysis."""
    step = stt.Step(estimator, table)
    found = estimator.find(table, None)
    if found.numbers is None and not layout_of(found.result).finding:
        return  # Its result stands alone.
    finding = FittedStep.run(step, None, 0).finding
    variation = finding.variation(numbers_of(finding))
    options: dict[str, Any]
    if variation is None:
        names = [name for name in numbers_of(finding) if name.isidentifier()]
        model = stt.FormulaModel(f"({' + '.join(names)})*x_varies^2")
        options = {"model": model, "variation": stt.Gamma("x_varies", 3, cv=0.5)}
    else:
        try_variation(variation)
        options = {"model": _squares(variation.names), "parameters": {"trial_k": _MEANS}}
    # A small table may be refused, with its reason. Any other error is the plugin's.
    with contextlib.suppress(InputError):
        result = stt.analyse(step, intervals=20, progress=False, **options)["result"]
        require(np.isfinite(result.transition_interval).all(), "its intervals are not finite")
    if finding.draw_method:
        _require_draws_surround_estimate(finding)


def _require_draws_surround_estimate(finding: stt.Finding) -> None:
    draws, again = (finding.draw(400, np.random.default_rng(0), {}) for _ in range(2))
    for name, estimate in numbers_of(finding).items():
        shape = (400, *np.shape(estimate))
        require(
            np.shape(draws.get(name, ())) == shape, f"its draws of {name} need the shape {shape}"
        )
        require(
            np.array_equal(draws[name], again[name], equal_nan=True),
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
    """Try a question on resamples of some patches, or else on draws of a parameter."""
    options: dict[str, Any] = {"model": model, "variation": variation, "intervals": 0}
    if variation.has_distribution:
        patches = pd.DataFrame(variation.sample(40, np.random.default_rng(0)))
        options |= {"variation": stt.Sample(patches), "intervals": 20}
    elif drawn := [n for n, value in model.values.items() if value and n not in variation.names]:
        value = model.values[drawn[0]]
        options |= {
            "parameters": {drawn[0]: {"value": value, "se": abs(value) / 100}},
            "intervals": 20,
        }
    results = stt.analyse(questions={"tried": question}, progress=False, **options)
    result = next(one for one in results.values() if "question" in one.attrs)
    for name in answers_in(result):
        interval = companion(result, name, "interval")
        if interval is not None and result[name].notnull().any():
            require(interval.notnull().any(), f"its {name} gets no interval")
    return result
