"""Running a study's steps, and combining what they find with what the study states.

This is the first work that a study does. ``run_steps`` runs each estimator in turn, and
``combine_findings`` makes one model and one variation from their findings. ``estimates.py`` then
keeps those together as ``Estimates``.
"""

from __future__ import annotations

from collections.abc import Collection, Mapping, Sequence
from typing import Any, NamedTuple

import attrs
import numpy as np

from stt_core.averaging.decomposition import match_model_to_variation
from stt_core.errors import InputError, require_known
from stt_core.interfaces.local_model import LocalModel
from stt_core.interfaces.spatial_variation import SpatialVariation
from stt_core.models.combined import add_models
from stt_core.models.formula import FormulaModel
from stt_core.quantities import Time
from stt_core.routes import format_setting
from stt_core.study.parameters import (
    ExternalParameters,
    Posterior,
    VariationFormulas,
    formula_parameters,
)
from stt_core.study.specification import NOTHING_TO_ANALYSE, Study
from stt_core.study.steps import FittedStep, Step, fitted_models, numbers_of, table_number_for
from stt_core.study.sweep_names import with_settings
from stt_core.variation.joint import join_variations
from stt_core.variation.pointwise import bind_to_model

# Running the steps


def run_steps(study: Study) -> list[FittedStep]:
    """Run each step, in the light of those before it."""
    steps: list[FittedStep] = []
    for step in study.steps:
        model = model_for_step(study, step, steps)
        fitted = FittedStep.run(step, model, table_number_for(step, steps))
        clashes = numbers_of(fitted.finding).keys() & fitted_or_stated_values(study, steps)
        if fitted.is_fit and clashes:
            raise InputError(
                f"{min(clashes)} is estimated, and also given elsewhere. To hold it at a value, "
                "make it a fixed parameter of the fit."
            )
        steps.append(fitted)
    return steps


def rerun_later_steps(
    study: Study, steps: Sequence[FittedStep], changed_index: int
) -> list[FittedStep]:
    """Return the steps, after running again each one that is given a model after a changed fit."""
    updated = list(steps[: changed_index + 1])
    for later in steps[changed_index + 1 :]:
        model = model_for_step(study, later.step, updated)
        if model:
            updated.append(FittedStep.run(later.step, model, later.table_number))
        else:
            updated.append(later)
    return updated


def model_for_step(study: Study, step: Step, earlier: Sequence[FittedStep]) -> LocalModel | None:
    """Return the model that a step's estimator is given, if any.

    A staged fit gets the sum of the earlier fits. Any other that uses a model gets the whole.
    """
    if step.staged:
        models = fitted_models(earlier)
        if not models:
            raise InputError("A staged fit needs an earlier fit to build on.")
        return add_models(models)
    if not step.estimator.uses_model:
        return None
    model = _model_so_far(study, earlier)
    if model is None:
        return None

    # A parameter that is swept needs no other value, so its first one stands in.
    varying = study.variation.names if study.variation else ()
    first_values = {}
    for name in model.inputs:
        if name in study.sweep and name not in model.values and name not in varying:
            first_values[name] = study.sweep[name][0]
    if first_values:
        return model.with_parameters(first_values)
    return model


def fitted_or_stated_values(study: Study, steps: Sequence[FittedStep]) -> dict[str, Any]:
    """Collect every parameter that these steps fitted, or that the study states."""
    values: dict[str, Any] = {}
    for fitted in steps:
        if fitted.is_fit:
            values.update(numbers_of(fitted.finding))
    values.update(study.parameters)
    return values


def _model_so_far(study: Study, steps: Sequence[FittedStep]) -> LocalModel | None:
    """Return the study's model, or the sum of the fits, with every value that is known so far."""
    model = study.model
    if model is None:
        models = fitted_models(steps)
        if not models:
            return None
        model = add_models(models)

    values = fitted_or_stated_values(study, steps)
    if study.draws is not None:
        wanted = [*model.inputs, *formula_parameters(study.variation)]
        taken = [*values, *_varying_names(study, steps)]
        values |= Posterior.of(study.draws, wanted, taken).means
    values |= study.single_swept_parameters
    values = _held_values(steps, values) | values

    inputs = set(model.inputs)
    input_values = {name: value for name, value in values.items() if name in inputs}
    if input_values:
        return model.with_parameters(input_values)
    return model


def _varying_names(study: Study, steps: Sequence[FittedStep]) -> list[str]:
    """Name the inputs that vary, in these steps' findings or in the study's own variation."""
    names: list[str] = []
    for fitted in steps:
        if fitted.variation:
            names += fitted.variation.names
    if study.variation:
        names += study.variation.names
    return names


def _held_values(steps: Sequence[FittedStep], stated: Mapping[str, Any]) -> dict[str, Any]:
    """Collect the values that fits held fixed. A curve is averaged at those it was fitted at."""
    held: dict[str, Any] = {}
    for fitted in steps:
        if not fitted.is_fit:
            continue
        for name, value in fitted.declared.fixed.items():
            elsewhere = stated.get(name, held.get(name, value))
            _require_same_value(name, value, elsewhere)
            held[name] = value
    return held


def _require_same_value(name: str, held: Any, elsewhere: Any) -> None:
    """Raise InputError unless a parameter that a fit held has that same value elsewhere."""
    if isinstance(elsewhere, Mapping):
        value: Any = elsewhere.get("value")
    else:
        value = getattr(elsewhere, "value", elsewhere)
    if np.ndim(value) or value != held:
        description = "several values" if np.ndim(value) else value
        raise InputError(
            f"{name} is fixed at {held:g} in a fit, and is {description} elsewhere in the study "
            "(its parameters, its draws or another fit). Make them agree, or keep one."
        )


# Combining their findings


class Combination(NamedTuple):
    """One model and one variation, and what went into them besides the steps.

    Attributes:
        model: The model, with the value of every parameter that has one.
        variation: All the variation, whether given or estimated.
        given_parts: The parts of the variation that no step estimates.
        external_parameters: The uncertain parameters that no step estimates.
        formulas: The given parts whose moments are formulas of parameters.
    """

    model: LocalModel
    variation: SpatialVariation
    given_parts: list[SpatialVariation]
    external_parameters: ExternalParameters
    formulas: VariationFormulas


def combine_findings(study: Study, steps: Sequence[FittedStep]) -> Combination:
    """Make one model and one variation from the steps' findings and the study's own values."""
    model = _model_so_far(study, steps)
    if model is None:
        raise InputError(NOTHING_TO_ANALYSE)
    fits = [fitted for fitted in steps if fitted.is_fit]
    if study.time or study.state:
        model = _with_study_time(model, study, fits)

    known_names = [*model.inputs, *formula_parameters(study.variation)]
    fitted_names: list[str] = []
    for fitted in fits:
        fitted_names += numbers_of(fitted.finding)
    if fitted_names and set(fitted_names).isdisjoint(known_names):
        raise InputError(
            f"The model uses none of the fitted {', '.join(fitted_names)}. Match the names."
        )

    formulas, given_parts = _given_variation(study, steps, model)
    swept = study.swept_parameters
    swept_inputs = {name: values for name, values in swept.items() if name in model.inputs}
    if swept_inputs:
        model = model.with_parameters(swept_inputs)
    estimated_parts = [fitted.variation for fitted in steps if fitted.variation is not None]
    if study.model is None:
        model = _with_every_predictor(model, fits, [*given_parts, *estimated_parts])
    require_known("parameter", study.parameters, dict.fromkeys(known_names))

    given_parts = [bind_to_model(part, model) for part in given_parts]
    joined = join_variations([*given_parts, *estimated_parts])
    _, variation = match_model_to_variation(model, joined, None)
    _require_no_fixed_value(variation.names, study)

    posterior = None
    if study.draws is not None:
        taken = [*fitted_names, *study.parameters, *variation.names]
        posterior = Posterior.of(study.draws, [*model.inputs, *known_names], taken)
    external = ExternalParameters.of(model, variation.names, formulas, posterior)
    return Combination(model, variation, given_parts, external, formulas)


def with_time(model: LocalModel, time: Time | None, state: str | None) -> LocalModel:
    """Say of which state the model gives the next value, or the rate of change."""
    if state:
        states: tuple[str, ...] = (state,)
    else:
        states = model.states or model.outputs
    is_unnamed = states == ("value",) and not (state or model.states)
    if not (time or model.time) or is_unnamed:
        raise InputError(
            f"Give both {format_setting('time', 'discrete')} or continuous, and "
            f"{format_setting('state', 'NAME')}."
        )
    if state:
        require_known("state", [state], model.inputs)
    return attrs.evolve(model, time=time or model.time, states=states)


def _with_study_time(model: LocalModel, study: Study, fits: Sequence[FittedStep]) -> LocalModel:
    """Give the model the study's time and state, which must agree with any fit of a rate."""
    timed = with_time(model, study.time, study.state)
    is_fitted_rate = study.model is None and any(fitted.declared.is_rate for fitted in fits)
    is_changed = timed.time != model.time or timed.states != model.states
    if is_fitted_rate and is_changed:
        raise InputError(
            f"The fit takes the model as d{model.states[0]}/dt, and the study's time or state "
            "says otherwise. Make them agree."
        )
    return timed


def _given_variation(
    study: Study, steps: Sequence[FittedStep], model: LocalModel
) -> tuple[VariationFormulas, list[SpatialVariation]]:
    """Return the formulas in the study's own variation, and its parts with all values put in."""
    if study.variation is None:
        return VariationFormulas(), []
    variation = with_settings(study.variation, study.swept_values)
    if not formula_parameters(variation):
        return VariationFormulas(), [variation]
    stated = {**model.parameters, **fitted_or_stated_values(study, steps)}
    formulas = VariationFormulas.of(variation, stated, study.draws, study.swept_parameters)
    parts = [part.with_parameters(formulas.values) for part in variation.independent_parts()]
    return formulas, parts


def _with_every_predictor(
    model: LocalModel, fits: Sequence[FittedStep], parts: Sequence[SpatialVariation]
) -> LocalModel:
    """Add to a fitted model any varying predictor that it ignores, with a coefficient of 0.

    A candidate, such as a constant, may ignore an input that others use. Its terms are then 0.
    """
    predictors: set[str] = set()
    for fitted in fits:
        predictors.update(fitted.declared.predictors)
    ignored = []
    for part in parts:
        for name in part.names:
            if name in predictors and name not in model.inputs:
                ignored.append(name)
    if not ignored:
        return model
    zero = FormulaModel(f"0*({' + '.join(ignored)})")
    return add_models([model, zero])


def _require_no_fixed_value(varying: Collection[str], study: Study) -> None:
    """Raise InputError if an input that varies is also given a value, or swept as a parameter."""
    for name in varying:
        if name in study.parameters:
            raise InputError(
                f"{name} is given a fixed value, and it also varies. Drop the value, or drop or "
                "rename its column."
            )
    swept = study.swept_parameters
    for name in varying:
        if name in swept:
            raise InputError(
                f"{name} varies, and only a mean that is stated as a number can be swept. For a "
                "survey's mean, ask for the regional curve."
            )
