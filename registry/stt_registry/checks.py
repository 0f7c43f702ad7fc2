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
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

import stt_core as stt
from stt_core.errors import InputError, unknown_name
from stt_core.quantities import Array, Values
from stt_core.routes import format_setting
from stt_core.sections import keys_of
from stt_core.study.estimates import Estimates
from stt_core.variation.families import Family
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

_EXAMPLE_PATCH_COUNT = 40
_DRAW_COUNT = 200_000
_RULE_POINT_COUNT = 200
# How far a mean or covariance may be from the stated one, in units of standard deviations.
_RULE_TOLERANCE = 1e-3
_DRAWS_TOLERANCE = 0.1
_CHECKED_KINDS = ("system", "model", "variation", "estimator", "averager", "question")


class _Check(NamedTuple):
    """One check that is ready to run, and what ``outcomes`` calls it."""

    label: str
    run: Callable[[], None]


def _is_close(actual: Any, expected: Any, tolerance: float = 1e-9) -> bool:
    absolute_tolerance = tolerance * 1e-3 * np.max(np.abs(expected))
    return bool(np.allclose(actual, expected, rtol=tolerance, atol=absolute_tolerance))


def _process_outputs(model: stt.LocalModel, values: Values) -> list[Array]:
    return [np.array(process(values)) for process in model.processes]


def check_vectorised(model: stt.LocalModel, values: Values) -> None:
    """Check that each process gives on arrays what it gives for each patch alone.

    Args:
        model: The local model.
        values: Each input's value: one number, or an array with one for each patch.
    """
    patch_count = max(np.size(value) for value in values.values())
    columns = {name: np.broadcast_to(value, patch_count).copy() for name, value in values.items()}
    outputs_by_patch = []
    for patch in range(patch_count):
        patch_values = {name: column[patch] for name, column in columns.items()}
        outputs_by_patch.append(_process_outputs(model, patch_values))
    array_outputs = _process_outputs(model, columns)
    for position, process in enumerate(model.processes):
        problem = f"process {process.name!r} does not work element by element"
        output = array_outputs[position]
        expected = [outputs[position] for outputs in outputs_by_patch]
        require(output.shape in ((), (patch_count,)), problem)
        require(np.allclose(output, expected, rtol=1e-9, atol=0, equal_nan=True), problem)


def check_finite(model: stt.LocalModel, values: Values) -> None:
    """Check that each process is finite in every patch.

    Args:
        model: The local model.
        values: Each input's value: one number, or an array with one for each patch.
    """
    for process, output in zip(model.processes, _process_outputs(model, values), strict=True):
        require(np.isfinite(output).all(), f"process {process.name!r} is not finite in every patch")


def check_pure(model: stt.LocalModel, values: Values) -> None:
    """Check that a model leaves its input as it was, and gives the same output twice.

    Args:
        model: The local model.
        values: Each input's value: one number, or an array with one for each patch.
    """
    copies = {name: np.array(value, dtype=float) for name, value in values.items()}
    first_outputs = _process_outputs(model, copies)
    for name, copy in copies.items():
        require(np.array_equal(copy, values[name]), "the model changes its input")
    second_outputs = _process_outputs(model, copies)
    for first, second in zip(first_outputs, second_outputs, strict=True):
        require(np.array_equal(first, second, equal_nan=True), "two calls disagree")


def check_derivatives(model: stt.LocalModel, values: Values) -> None:
    """Check that the model's own first and second derivatives match numerical ones.

    Args:
        model: The local model.
        values: Each input's value: one number, or an array with one for each patch. Only the
            first three patches are used.
    """
    few_patches = dict(values)
    for name, value in values.items():
        if np.ndim(value):
            few_patches[name] = np.ravel(value)[:3]
    for process in model.processes:
        for name in process.inputs:
            _check_derivative(process, few_patches, (name,))
        for pair in combinations_with_replacement(process.inputs, 2):
            _check_derivative(process, few_patches, pair)


def _check_derivative(process: stt.Process, values: Values, names: tuple[str, ...]) -> None:
    """Check a process's derivative with respect to one input, or two."""
    stated = process.derivative(values, *names)
    numerical = stt.Process.derivative(process, values, *names)  # The base class takes differences.
    # Rounding error in a difference grows with the output, over the size of the inputs.
    magnitudes = [np.abs(values[name]) + 1e-12 for name in names]
    input_scale = np.prod(np.broadcast_arrays(*magnitudes), axis=0)
    tolerance = 1e-4 * np.abs(numerical) + 1e-7 * np.abs(process(values)) / input_scale
    require(
        np.all(np.abs(stated - numerical) <= tolerance),
        f"the derivative of process {process.name!r} in {', '.join(names)} is {stated}, and "
        f"differences give {numerical}",
    )


def check_picklable(thing: object) -> None:
    """Check that something can be sent to another process, as a lambda or nested function cannot.

    Args:
        thing: A model, variation, averager, estimator or question.
    """
    try:
        pickle.loads(pickle.dumps(thing))
    except (pickle.PickleError, AttributeError, TypeError) as error:
        raise AssertionError(f"it does not pickle ({error}); use module-level functions") from None


def check_netcdf(result: xr.Dataset) -> None:
    """Check that a result comes back from a netCDF file unchanged.

    Args:
        result: A result from ``make_result``.
    """
    with tempfile.TemporaryDirectory() as folder:
        (path,) = stt.save(result, Path(folder, "result.nc"))
        require(stt.load(path).identical(result), "the result changes on its way through netCDF")


def check_card(card: ModelCard) -> None:
    """Check that a card is complete.

    It needs a title, a summary and a citation. Each input of each model needs units, a description
    and a role, and a parameter with a value needs a standing. Each input of the main model needs
    a value, or else variation.

    Args:
        card: The system's card.
    """
    gaps = [field for field in ("title", "summary", "citation") if not getattr(card, field).strip()]
    for model in (card.model, *card.variants.values()):
        for name in model.inputs:
            for detail in _missing_details(model, name):
                gaps.append(f"the {detail} of {name}")
    for name in card.model.inputs:
        if name not in card.model.values and name not in card.variation.names:
            gaps.append(f"a value or variation for {name}")
    distinct_gaps = ", ".join(dict.fromkeys(gaps))
    require(not gaps, f"the card lacks {distinct_gaps}")


def _missing_details(model: stt.LocalModel, name: str) -> list[str]:
    """List what a model fails to declare about one of its inputs."""
    declaration = model.variables.get(name) or model.parameters.get(name)
    missing = []
    if not declaration or not declaration.units:
        missing.append("units")
    if not declaration or not declaration.description:
        missing.append("description")
    if isinstance(declaration, stt.Parameter):
        has_value = declaration.value is not None
        if has_value and not declaration.standing:
            missing.append("standing")
    if not model.role(name):
        missing.append("role")
    return missing


def check_variation(variation: stt.SpatialVariation) -> None:
    """Check a variation's quadrature rule and draws against its moments, and try it in analyses.

    Args:
        variation: Spatial variation with one value of each moment, and so no sweep.
    """
    check_picklable(variation)
    _check_moments(variation)
    trials.try_variation(variation)


def _check_moments(variation: stt.SpatialVariation) -> None:
    names = variation.names
    means = np.array([variation.mean_of(name) for name in names])
    rows = []
    for first in names:
        rows.append([variation.covariance_of(first, second) for second in names])
    covariance = np.array(rows)
    is_symmetric = np.isfinite(covariance).all() and _is_close(covariance, covariance.T)
    require(is_symmetric, "its covariances are not symmetric")
    least_eigenvalue = np.linalg.eigvalsh(covariance).min()
    require(least_eigenvalue >= -1e-9 * covariance.max(), "its covariances are impossible")
    if not variation.has_distribution:
        return

    sd = np.sqrt(np.diag(covariance)) + 1e-9 * np.abs(means)

    def largest_error(points: Values, weights: Array, first: int, second: int) -> Any:
        """Compare a weighted mean and correlation with the stated ones."""
        first_scores = (points[names[first]] - means[first]) / sd[first]
        second_scores = (points[names[second]] - means[second]) / sd[second]
        stated_correlation = covariance[first, second] / (sd[first] * sd[second])
        mean_error = weights @ first_scores
        correlation_error = weights @ (first_scores * second_scores) - stated_correlation
        return np.abs([mean_error, correlation_error]).max()

    draws = variation.sample(_DRAW_COUNT, np.random.default_rng(0))
    equal_weights = np.full(_DRAW_COUNT, 1 / _DRAW_COUNT)
    for row, column in combinations_with_replacement(range(len(names)), 2):
        distinct_names = list(dict.fromkeys([names[row], names[column]]))
        rule = variation.rule(distinct_names, _RULE_POINT_COUNT)
        require(_is_close(rule.weights.sum(), 1), "the weights of its rule do not add up to 1")
        require(
            largest_error(rule.points, rule.weights, row, column) < _RULE_TOLERANCE,
            f"the moments of its rule for {names[row]} are not those stated",
        )
        require(
            largest_error(draws, equal_weights, row, column) < _DRAWS_TOLERANCE,
            f"the moments of its draws for {names[row]} are not those stated",
        )


def check_averager(averager: stt.Averager) -> None:
    """Check that an averager is right for a quadratic model, repeats, and works in any analysis.

    Args:
        averager: The averager. Each term that it gives must be within 0.05 of the true one.
    """
    check_picklable(averager)
    model = stt.FormulaModel({"linear": "2*x - y", "curved": "x^2 + 3*x*y"})
    marginals = [stt.Gamma("x", 4, variance=2), stt.Normal("y", 1, variance=1)]
    variation = stt.Joint(marginals, {"x,y": 0.5})
    result = stt.decompose(model, variation, methods=averager)
    true_terms = {"curved:Var(x)": 2.0, "curved:Cov(x,y)": 1.5}  # All the others are 0.
    for term, value in zip(result.term.values, result.contribution.values[0], strict=True):
        expected = true_terms.get(term, 0)
        require(abs(value - expected) < 0.05, f"{term} is {value:.4g}, not {expected}")
    repeat = stt.decompose(model, variation, methods=averager)
    require(result.equals(repeat), "two runs disagree")
    check_netcdf(result)
    trials.try_averager(averager)


def check_estimator(estimator: stt.Estimator, table: pd.DataFrame) -> None:
    """Check that an estimator leaves its table alone, repeats, and works in a study.

    Args:
        estimator: The estimator. Its result must be one that can be stored.
        table: Data that it can estimate from.
    """
    check_picklable(estimator)
    table_copy = table.copy(deep=True)
    result = estimator.estimate(table_copy)
    require(table_copy.equals(table), "it changes its table")
    attributes = getattr(result, "attrs", ())
    require("format_version" in attributes, "its result must come from make_result")
    require(result.equals(estimator.estimate(table_copy)), "two runs disagree: fix its seed")
    check_netcdf(result)
    trials.try_estimator(estimator, table_copy)


def check_question(
    question: stt.Question, model: stt.LocalModel, variation: stt.SpatialVariation
) -> None:
    """Check that a question repeats, gets intervals, and can be stored and summarised.

    Args:
        question: The question, with its keys set.
        model: A local model that it can be asked of.
        variation: Variation in that model's inputs.
    """
    check_picklable(question)
    answer = question.answer(model, variation)
    require(isinstance(answer, xr.Dataset), "its answer must be an xarray Dataset")
    require(answer.equals(question.answer(model, variation)), "two runs disagree: fix its seed")
    result = trials.try_question(question, model, variation)
    check_netcdf(result)
    require(stt.summarise(result).finding, "its summary has no finding")


def outcomes(
    target: str | ModelCard, *, study: str | os.PathLike[str] | None = None
) -> dict[str, str]:
    """Run every check that applies, and report how each went.

    Args:
        target: A card, or the name of a system, model, variation, estimator, averager or question.
        study: A study file that uses it. An estimator needs one, and so does a question that has
            keys with no default.

    Returns:
        For each check's label, its problem, or ``""`` if it passed.
    """
    problems = {}
    for label, run in _checks_for(target, study):
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", stt.ScaleTransitionWarning)
                run()
        except Exception as error:  # Whatever a plugin raises counts as a failed check.
            problems[label] = _describe_failure(error)
        else:
            problems.setdefault(label, "")  # An earlier check with this label may have failed.
    return problems


def _describe_failure(error: Exception) -> str:
    if isinstance(error, AssertionError | InputError) and str(error):
        return str(error)
    return repr(error)


def check(target: str | ModelCard, *, study: str | os.PathLike[str] | None = None) -> None:
    """Raise AssertionError, listing every failure, unless a plugin passes all its checks.

    Args:
        target: A card, or the name of a system, model, variation, estimator, averager or question.
        study: A study file that uses it. An estimator needs one, and so does a question that has
            keys with no default.

    Examples:
        >>> from stt_registry import check
        >>> from stt_registry.checks import outcomes
        >>> check("quadratic")  # This averager passes, so nothing is raised.
        >>> outcomes("quadratic")
        {'quadratic': ''}
    """
    failures = []
    for label, problem in outcomes(target, study=study).items():
        if problem:
            failures.append(f"{label}: {problem}")
    require(not failures, "\n".join(failures))


def _checks_for(target: str | ModelCard, study: Any) -> Iterator[_Check]:
    """Choose the checks that suit a card, or whatever is registered under a name."""
    registered = registry().items
    if isinstance(target, ModelCard):
        return _card_checks(target)
    name = str(target)
    if name in registered["system"]:
        return _card_checks(registered["system"][name])
    if name in registered["model"]:
        return _model_checks(name, registered["model"][name], None)
    if name in registered["variation"]:
        return _family_checks(name, registered["variation"][name])
    if name in registered["averager"]:
        return _averager_checks(name, registered["averager"][name])
    if name in registered["estimator"]:
        return _estimator_checks(name, study)
    if name in registered["question"]:
        return _question_checks(name, study)
    known_names: list[str] = []
    for kind in _CHECKED_KINDS:
        known_names.extend(registered[kind])
    raise registry().refusal(str(unknown_name("plugin", name, known_names)))


def _card_checks(card: ModelCard) -> Iterator[_Check]:
    def check_stored_result() -> None:
        check_netcdf(stt.decompose(card.variant(), card.variation))

    yield _Check("card complete", partial(check_card, card))
    yield from _model_checks("model", card.variant(), card.variation)
    for name in card.variants:
        yield from _model_checks(name or "model", card.variant(name), card.variation)
    yield _Check("variation", partial(check_variation, card.variation))
    yield _Check("result survives netCDF", check_stored_result)


def _model_checks(
    label: str, model: stt.LocalModel, variation: stt.SpatialVariation | None
) -> Iterator[_Check]:
    def run_on_example(model_check: Callable[[stt.LocalModel, Values], None]) -> None:
        model_check(model, _example_values(model, variation))

    yield _Check(f"{label}: vectorised", partial(run_on_example, check_vectorised))
    yield _Check(f"{label}: finite", partial(run_on_example, check_finite))
    yield _Check(f"{label}: pure", partial(run_on_example, check_pure))
    yield _Check(f"{label}: derivatives", partial(run_on_example, check_derivatives))
    yield _Check(f"{label}: sweep, dynamics, intervals", partial(run_on_example, trials.try_model))
    yield _Check(f"{label}: picklable", partial(check_picklable, model))


def _example_values(
    model: stt.LocalModel, variation: stt.SpatialVariation | None
) -> dict[str, Any]:
    """Draw patches from the example variation. An input with no value of its own is near 1."""
    generator = np.random.default_rng(0)
    values: dict[str, Any] = {}
    for name in model.inputs:
        values[name] = generator.uniform(0.5, 1.5, _EXAMPLE_PATCH_COUNT)
    values.update(model.values)
    if variation is None:
        return values
    if variation.has_distribution:
        values.update(variation.sample(_EXAMPLE_PATCH_COUNT, generator))
        return values
    for name in variation.names:
        sd = np.sqrt(variation.covariance_of(name, name))
        values[name] = variation.mean_of(name) + sd * generator.uniform(-1, 1, _EXAMPLE_PATCH_COUNT)
    return values


def _family_checks(name: str, family: Family) -> Iterator[_Check]:
    yield _Check(name, lambda: check_variation(family("x", mean=3.0, variance=3.0)))
    yield _Check(f"{name}: sweep, dynamics, intervals", partial(trials.try_family, family))


def _averager_checks(name: str, make_averager: Callable[[], stt.Averager]) -> Iterator[_Check]:
    yield _Check(name, lambda: check_averager(make_averager()))


def _estimator_checks(name: str, study: Any) -> Iterator[_Check]:
    """Check an estimator on the table of each step of a study that uses it."""
    steps = steps_using(StudyFile.read(study), name) if study else []
    if not steps:
        study_option = format_setting("study", in_files=False)
        raise InputError(
            f'To check an estimator, give {study_option} with estimator = "{name}" in it.'
        )
    for step in steps:
        table, _ = step.rows()
        yield _Check(name, partial(check_estimator, step.estimator, table))


def _question_checks(name: str, study: Any) -> Iterator[_Check]:
    """Check a question as a study asks it, or else at its defaults on a Ricker model of N."""
    study_option = format_setting("study", in_files=False)
    advice = f"To check this question, give {study_option} with [{name}] in it."
    if study:
        specification = build_study(StudyFile.read(study))
        if name not in specification.questions:
            raise InputError(advice)
        with warnings.catch_warnings(action="ignore", category=stt.ScaleTransitionWarning):
            estimates = Estimates.of(specification)
        question = specification.questions[name]
        yield _Check(name, partial(check_question, question, estimates.model, estimates.variation))
        return
    question_class = registry().get("question", name)
    if any(key.is_needed for key in keys_of(question_class).values()):
        raise InputError(advice)
    ricker = stt.FormulaModel(
        "r*N*exp(-a*N)", parameters={"r": 3, "a": 0.04}, time="discrete", states="N"
    )
    variation = stt.Gamma("N", mean=30, cv=0.6)
    yield _Check(name, partial(check_question, question_class(), ricker, variation))
