"""From the options of ``stt equilibria`` to its study."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr

import stt_core as stt
from stt_core.errors import InputError
from stt_core.study.runner import run
from stt_core.study.specification import Averaging, Dynamics, Study
from stt_core.variation.families import member_of
from stt_core.variation.moments import correlation_of
from stt_core.variation.pointwise import moved
from stt_registry.catalogue import get_system, registry
from stt_registry.cli import inputs
from stt_registry.cli.options import Keys
from stt_registry.study_file import StudyFile
from stt_registry.study_sections import StudyDocument
from stt_registry.systems import regional_model

Texts = Sequence[str] | None


def equilibria_from_options(
    formula: Texts,
    states: Texts,
    keys: Keys,
    se: Texts,
    spread: tuple[Texts, Texts, Texts],
    dynamics: Keys,
    averaging: Keys,
) -> dict[str, xr.Dataset]:
    """Run the study. ``keys`` are the model's, and ``spread`` is the distribution, CV and mean."""
    name, fixed, (distribution, cv, mean) = keys.get("name"), keys.get("parameters", {}), spread
    index = inputs.index_of(keys)
    model, example, standing = inputs.local_model(formula, name, index), None, ""
    closure = dynamics.get("closure")
    if name and (states or "time" in keys):
        raise InputError("A registered model brings its own --state and --time. Leave them out.")
    if name and name not in registry().items["model"]:
        regional = regional_model(name, fixed)
        model, example = regional.model, regional.variation
        dynamics["closure"] = closure or regional.closure
        standing = "" if cv else get_system(name.partition("/")[0]).standing
    else:
        if not name:
            model = _timed(inputs.named_formulas(formula or ()), states, keys.get("time"), index)
        model = model.with_parameters(fixed)
    if example is None or distribution or cv or mean:
        example = _variation(model, example, inputs.distributions(distribution), cv, mean, closure)
    if dynamics.get("patches") and not dynamics.get("steps"):
        dynamics["steps"] = 50
    with_errors = inputs.with_errors(model, {}, se)
    draws = StudyFile(StudyDocument()).chains(keys.get("draws", ()))
    # With draws, a parameter may not be given a value as well.
    stated = {k: v for k, v in fixed.items() if k in model.values and k not in example.names}
    study = Study(
        model=model,
        variation=example,
        parameters=stated | with_errors,
        draws=draws,
        averaging=Averaging.of(averaging),
        dynamics=Dynamics.of(dynamics),
        only=["dynamics"],
    )
    return {part: stt.add_standing(found, standing) for part, found in run(study).items()}


def _timed(formulas: Mapping[str, str], states: Texts, time: Any, index: Keys) -> stt.LocalModel:
    if not states or not time:
        raise InputError("A formula needs --state N, and --time discrete or --time continuous.")
    outputs: dict[str, dict[str, str]] = {state: {} for state in states}
    for key, text in formulas.items():
        state, _, process = key.partition(".") if len(states) > 1 else (states[0], "", key)
        if state not in outputs:
            raise InputError(
                f"With several states, start each formula with one: {states[0]}=... or "
                f"{states[0]}.growth=..."
            )
        outputs[state][process or "total"] = text
    model = stt.FormulaModel(outputs, time=time, states=states, index=index)
    if unused := set(model.states) - {
        name for process in model.processes for name in process.inputs
    }:
        raise InputError(f"No formula uses the state {min(unused)}. Check --state.")
    return model


def _variation(
    model: stt.LocalModel,
    example: stt.SpatialVariation | None,
    shapes: Any,
    cv: Texts,
    mean: Texts,
    closure: str | Mapping[str, str] | None,
) -> stt.SpatialVariation:
    """Return the example's variation, or a new one, with whatever the options say instead."""
    if shapes == "empirical":
        raise InputError("An empirical distribution needs a table.")
    example = example and moved(example, {}, {})  # Nested levels become their total.
    known = example.names if example else ()
    usual = [name for name in model.states if name in known] or model.states
    given = inputs.one_or_by_name(cv, "--cv") or {}
    texts = given if isinstance(given, dict) else dict.fromkeys(usual, given)
    cvs = {name: inputs.number(text, "--cv") for name, text in texts.items()}
    stated = inputs.numbers(mean, "--mean")
    means = {**model.values, **{n: example.mean_of(n) for n in known if example}, **stated}
    kinds = closure.values() if isinstance(closure, Mapping) else [closure or "cv"]
    anchored = any(kind not in ("cv", "moments") and "mean" not in kind for kind in kinds)
    parts: list[stt.SpatialVariation] = []
    for name in dict.fromkeys([*known, *cvs] if known or cvs else usual):
        old = example.part_with(name) if example and name in known else None
        family = (
            shapes.get(name)
            if isinstance(shapes, dict)
            else shapes
            if name in (*usual, *cvs)
            else None
        )
        if name not in means and (
            name not in model.states or anchored or family is stt.NegativeBinomial
        ):
            raise InputError(f"Say at what mean {name} has that CV, with --mean {name}=...")
        centre = means.get(name, 1.0)
        if cvs.get(name, 0) < 0 or (name not in cvs and not old and family is not stt.Poisson):
            raise InputError(
                "Say how much the patches differ, as in --distribution gamma --cv 0.5."
            )
        variance = (cvs[name] * centre) ** 2 if name in cvs else None
        if variance is None and old and family is not stt.Poisson:
            variance = old.covariance_of(name, name) * (centre / old.mean_of(name)) ** 2
        if family:
            parts.append(member_of(family, name, centre, variance))
        elif old and old.has_distribution and len(old.names) == 1:
            parts.append(moved(old, {name: centre}, {name: variance}))
        else:
            parts.append(stt.Moments({name: centre}, {name: variance}))
    if unused := stated.keys() - {part.names[0] for part in parts}:
        name = min(unused)
        raise InputError(f"--mean {name} needs --cv {name}=... too. To fix a value, use --param.")
    pairs = [(a, b) for a in known for b in known if a < b]
    correlations = {p: c for p in pairs if example and np.any(c := correlation_of(example, *p))}
    if len(parts) == 1:
        return parts[0]
    if correlations and not all(isinstance(part, stt.Distribution) for part in parts):
        raise InputError("To change this system's variation, give --distribution for every input.")
    return stt.Joint(parts, correlations=correlations, measured=example.measured if example else ())
