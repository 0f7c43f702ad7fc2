"""Conformance checks for plugins. Each raises ``AssertionError``, so each also works in pytest."""

from __future__ import annotations

import os
import pickle
import tempfile
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from itertools import combinations_with_replacement
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

import stt_core as stt
from stt_core.errors import InputError, unknown_name
from stt_core.quantities import Array, Values
from stt_core.routes import format_setting
from stt_core.sections import keys_of
from stt_core.study.estimates import Estimates
from stt_registry import trials
from stt_registry.card import ModelCard
from stt_registry.catalogue import registry
from stt_registry.study import build_study
from stt_registry.study_file import StudyFile
from stt_registry.study_steps import steps_using
from stt_registry.trials import require

__all__ = [
    "check",
    "check_averager",
    "check_card",
    "check_derivatives",
    "check_estimator",
    "check_finite",
    "check_netcdf",
    "check_picklable",
    "check_pure",
    "check_question",
    "check_variation",
    "check_vectorised",
    "outcomes",
]


def _close(first: Any, second: Any, tolerance: float = 1e-9) -> bool:
    return bool(np.allclose(first, second, tolerance, tolerance * 1e-3 * np.max(np.abs(second))))


def _outputs(model: stt.LocalModel, values: Values) -> list[Array]:
    return [np.array(process(values)) for process in model.processes]


def check_vectorised(model: stt.LocalModel, values: Values) -> None:
    """Check that each process gives on arrays what it gives for each patch alone."""
    count = max(map(np.size, values.values()))
    columns = {name: np.broadcast_to(value, count).copy() for name, value in values.items()}
    rows = [_outputs(model, {name: x[at] for name, x in columns.items()}) for at in range(count)]
    for process, whole, alone in zip(
        model.processes, _outputs(model, columns), zip(*rows, strict=True), strict=True
    ):
        same = whole.shape in ((), (count,)) and np.allclose(whole, alone, 1e-9, 0, equal_nan=True)
        require(same, f"process {process.name!r} does not work element by element")


def check_finite(model: stt.LocalModel, values: Values) -> None:
    """Check that each process is finite over the example variation."""
    for process, output in zip(model.processes, _outputs(model, values), strict=True):
        require(np.isfinite(output).all(), f"process {process.name!r} is not finite in every patch")


def check_pure(model: stt.LocalModel, values: Values) -> None:
    """Check that the same input gives the same output, and is left as it was."""
    own = {name: np.array(value, dtype=float) for name, value in values.items()}
    first = _outputs(model, own)
    require(
        all(np.array_equal(own[name], values[name]) for name in own), "the model changes its input"
    )
    again = zip(first, _outputs(model, own), strict=True)
    require(all(np.array_equal(*pair, equal_nan=True) for pair in again), "two calls disagree")


def check_derivatives(model: stt.LocalModel, values: Values) -> None:
    """Check that the model's own first and second derivatives match numerical ones."""
    values = {
        name: np.ravel(value)[:3] if np.ndim(value) else value for name, value in values.items()
    }
    for process in model.processes:
        pairs = combinations_with_replacement(process.inputs, 2)
        for names in (*((name,) for name in process.inputs), *pairs):
            own = process.derivative(values, *names)
            numerical = stt.Process.derivative(process, values, *names)
            sizes = np.prod(
                np.broadcast_arrays(*(np.abs(values[name]) + 1e-12 for name in names)), axis=0
            )
            allowed = 1e-4 * np.abs(numerical) + 1e-7 * np.abs(process(values)) / sizes
            require(
                np.all(np.abs(own - numerical) <= allowed),
                f"the derivative of process {process.name!r} in {', '.join(names)} is {own}, and "
                f"differences give {numerical}",
            )


def check_picklable(thing: object) -> None:
    """Check that it can be sent to another process, as a lambda or nested function cannot."""
    try:
        pickle.loads(pickle.dumps(thing))
    except (pickle.PickleError, AttributeError, TypeError) as error:
        raise AssertionError(f"it does not pickle ({error}); use module-level functions") from None


def check_netcdf(result: xr.Dataset) -> None:
    """Check that a result comes back from netCDF unchanged."""
    with tempfile.TemporaryDirectory() as folder:
        (path,) = stt.save(result, Path(folder, "result.nc"))
        require(stt.load(path).identical(result), "the result changes on its way through netCDF")


def check_card(card: ModelCard) -> None:
    """Check a card's texts, its parameters' units, meanings and standings, and its roles."""
    gaps = [field for field in ("title", "summary", "citation") if not getattr(card, field).strip()]
    for model in (card.model, *card.variants.values()):
        for name in model.inputs:
            declared = model.variables.get(name) or model.parameters.get(name)
            valued = isinstance(declared, stt.Parameter) and declared.value is not None
            needs = {
                "units": declared and declared.units,
                "description": declared and declared.description,
                "standing": not valued or getattr(declared, "standing", None),
                "role": model.role(name),
            }
            gaps += [f"the {what} of {name}" for what, given in needs.items() if not given]
    supplied = {*card.model.values, *card.variation.names}
    gaps += [
        f"a value or variation for {name}" for name in card.model.inputs if name not in supplied
    ]
    require(not gaps, f"the card lacks {', '.join(dict.fromkeys(gaps))}")


def check_variation(variation: stt.SpatialVariation) -> None:
    """Check its rule and draws against its moments, and try it in every kind of analysis."""
    check_picklable(variation)
    _check_moments(variation)
    trials.try_variation(variation)


def _check_moments(variation: stt.SpatialVariation) -> None:
    names = variation.names
    means = np.array([variation.mean_of(name) for name in names])
    stated = np.array([[variation.covariance_of(a, b) for b in names] for a in names])
    require(
        np.isfinite(stated).all() and _close(stated, stated.T), "its covariances are not symmetric"
    )
    require(
        np.linalg.eigvalsh(stated).min() >= -1e-9 * stated.max(), "its covariances are impossible"
    )
    if not variation.has_distribution:
        return
    sd = np.sqrt(np.diag(stated)) + 1e-9 * np.abs(means)
    drawn = variation.sample(200_000, np.random.default_rng(0))
    for i, j in combinations_with_replacement(range(len(names)), 2):
        rule = variation.rule(list(dict.fromkeys([names[i], names[j]])), 200)
        require(_close(rule.weights.sum(), 1), "the weights of its rule do not add up to 1")
        for what, points, weights, tolerance in (
            ("rule", rule.points, rule.weights, 1e-3),
            ("draws", drawn, np.full(200_000, 1 / 200_000), 0.1),
        ):
            x, y = ((points[names[at]] - means[at]) / sd[at] for at in (i, j))
            misses = np.abs([weights @ x, weights @ (x * y) - stated[i, j] / (sd[i] * sd[j])])
            require(
                misses.max() < tolerance,
                f"the moments of its {what} for {names[i]} are not those stated",
            )


def check_averager(averager: stt.Averager) -> None:
    """Check that it is repeatable, right for a quadratic model, and works in any analysis."""
    check_picklable(averager)
    model = stt.FormulaModel({"linear": "2*x - y", "curved": "x^2 + 3*x*y"})
    variation = stt.Joint(
        [stt.Gamma("x", 4, variance=2), stt.Normal("y", 1, variance=1)], {"x,y": 0.5}
    )
    result = stt.decompose(model, variation, methods=averager)
    expected = {"curved:Var(x)": 2.0, "curved:Cov(x,y)": 1.5}
    for term, value in zip(result.term.values, result.contribution.values[0], strict=True):
        require(
            abs(value - expected.get(term, 0)) < 0.05,
            f"{term} is {value:.4g}, not {expected.get(term, 0)}",
        )
    require(result.equals(stt.decompose(model, variation, methods=averager)), "two runs disagree")
    check_netcdf(result)
    trials.try_averager(averager)


def check_estimator(estimator: stt.Estimator, table: pd.DataFrame) -> None:
    """Check that it leaves the table alone, repeats, can be stored, and works in a study."""
    check_picklable(estimator)
    own = table.copy(deep=True)
    result = estimator.estimate(own)
    require(own.equals(table), "it changes its table")
    require(
        "format_version" in getattr(result, "attrs", ()), "its result must come from make_result"
    )
    require(result.equals(estimator.estimate(own)), "two runs disagree: fix its seed")
    check_netcdf(result)
    trials.try_estimator(estimator, own)


def check_question(
    question: stt.Question, model: stt.LocalModel, variation: stt.SpatialVariation
) -> None:
    """Check that it repeats, gets intervals, and that its result can be stored and summarised."""
    check_picklable(question)
    answer = question.answer(model, variation)
    require(isinstance(answer, xr.Dataset), "its answer must be an xarray Dataset")
    require(answer.equals(question.answer(model, variation)), "two runs disagree: fix its seed")
    result = trials.try_question(question, model, variation)
    check_netcdf(result)
    require(stt.summarise(result).finding, "its summary has no finding")


def _question_in(
    name: str, study: Any
) -> tuple[stt.Question, stt.LocalModel, stt.SpatialVariation]:
    """Take a question from a study, or else put it at its defaults to a Ricker model of N."""
    advice = (
        f"To check this question, give {format_setting('study', in_files=False)} with [{name}] in "
        "it."
    )
    if study:
        whole = build_study(StudyFile.read(study))
        if name not in whole.questions:
            raise InputError(advice)
        with warnings.catch_warnings(action="ignore", category=stt.ScaleTransitionWarning):
            estimates = Estimates.of(whole)
        return whole.questions[name], estimates.model, estimates.variation
    kind = registry().get("question", name)
    if any(key.is_needed for key in keys_of(kind).values()):
        raise InputError(advice)
    model = stt.FormulaModel(
        "r*N*exp(-a*N)", parameters={"r": 3, "a": 0.04}, time="discrete", states="N"
    )
    return kind(), model, stt.Gamma("N", mean=30, cv=0.6)


def _example_values(
    model: stt.LocalModel, variation: stt.SpatialVariation | None
) -> dict[str, Any]:
    """Patches from the example variation. An input with no value of its own is near 1."""
    generator = np.random.default_rng(0)
    values = {name: generator.uniform(0.5, 1.5, 40) for name in model.inputs} | model.values
    if variation is None:
        return values
    if variation.has_distribution:
        return values | variation.sample(40, generator)
    spread = {name: np.sqrt(variation.covariance_of(name, name)) for name in variation.names}
    return values | {
        n: variation.mean_of(n) + sd * generator.uniform(-1, 1, 40) for n, sd in spread.items()
    }


def _model_checks(
    label: str, model: stt.LocalModel, variation: stt.SpatialVariation | None
) -> Iterator[tuple[str, Callable[[], None]]]:
    def with_values(one: Callable[[stt.LocalModel, Values], None]) -> None:
        one(model, _example_values(model, variation))

    for one in (check_vectorised, check_finite, check_pure, check_derivatives):
        yield f"{label}: {one.__name__.removeprefix('check_')}", partial(with_values, one)
    yield f"{label}: sweep, dynamics, intervals", partial(with_values, trials.try_model)
    yield f"{label}: picklable", partial(check_picklable, model)


def _checks(target: str | ModelCard, study: Any) -> Iterator[tuple[str, Callable[[], None]]]:
    items = registry().items
    card: ModelCard | None
    if isinstance(target, ModelCard):
        card = target
    else:
        card = items["system"].get(target)
    if card:
        yield "card complete", partial(check_card, card)
        for name in (None, *card.variants):
            yield from _model_checks(name or "model", card.variant(name), card.variation)
        yield "variation", partial(check_variation, card.variation)
        yield (
            "result survives netCDF",
            lambda: check_netcdf(stt.decompose(card.variant(), card.variation)),
        )
    elif (name := str(target)) in items["model"]:
        yield from _model_checks(name, items["model"][name], None)
    elif name in items["variation"]:
        yield name, lambda: check_variation(items["variation"][name]("x", mean=3.0, variance=3.0))
        yield (
            f"{name}: sweep, dynamics, intervals",
            partial(trials.try_kind, items["variation"][name]),
        )
    elif name in items["averager"]:
        yield name, lambda: check_averager(items["averager"][name]())
    elif name in items["estimator"]:
        steps = steps_using(StudyFile.read(study), name) if study else []
        if not steps:
            raise InputError(
                f"To check an estimator, give {format_setting('study', in_files=False)} with "
                "estimator = "
                f'"{name}" in it.'
            )
        for step in steps:
            yield name, partial(check_estimator, step.estimator, step.rows()[0])
    elif name in items["question"]:
        yield name, partial(check_question, *_question_in(name, study))
    else:
        known = (
            n
            for kind in ("system", "model", "variation", "estimator", "averager", "question")
            for n in items[kind]
        )

        raise registry().refusal(str(unknown_name("plugin", name, known)))


def outcomes(
    target: str | ModelCard, *, study: str | os.PathLike[str] | None = None
) -> dict[str, str]:
    """Run every check that applies. Each maps to its problem, or to ``""`` if it passed."""
    found = {}
    for label, run in _checks(target, study):
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", stt.ScaleTransitionWarning)
                run()
        except Exception as error:  # Whatever a plugin raises is a finding.
            plain = isinstance(error, AssertionError | InputError)
            found[label] = str(error) if plain and str(error) else repr(error)
        else:
            found.setdefault(label, "")
    return found


def check(target: str | ModelCard, *, study: str | os.PathLike[str] | None = None) -> None:
    """Assert that a card, or anything registered under this name, passes every check."""
    failed = [
        f"{label}: {problem}" for label, problem in outcomes(target, study=study).items() if problem
    ]
    require(not failed, "\n".join(failed))
