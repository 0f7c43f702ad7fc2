"""From the options of ``stt equilibria`` to its study."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr

import stt_core as stt
from stt_core import InputError
from stt_core.toolkit.distributions import correlation_of, distribution_with_moments, with_moments
from stt_core.toolkit.questions import Averaging, Study, execute_study
from stt_methods.dynamics.questions import DynamicsQuestion
from stt_methods.dynamics.systems import regional_model
from stt_registry import get_system, registry
from stt_registry.options import Keys
from stt_registry.toolkit.commands import (
    local_model,
    parse_assignments,
    parse_index,
    parse_named_formulas,
    parse_number,
    parse_numbers,
    with_standard_errors,
)
from stt_registry.toolkit.studies import StudyDocument, StudyFile, get_distributions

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
    name = keys.get("name")
    fixed = keys.get("parameters", {})
    (distribution, cv, mean) = spread
    index = parse_index(keys)
    model = local_model(formula, name, index)
    example = None
    standing = ""
    closure = dynamics.get("closure")
    if name and (states or "time" in keys):
        raise InputError("A registered model brings its own --state and --time. Leave them out.")
    if name and name not in registry().items["model"]:
        regional = regional_model(name, fixed)
        model = regional.model
        example = regional.variation
        dynamics["closure"] = closure or regional.closure
        standing = "" if cv else get_system(name.partition("/")[0]).standing
    else:
        if not name:
            model = _timed(parse_named_formulas(formula or ()), states, keys.get("time"), index)
        model = model.with_parameters(fixed)
    if example is None or distribution or cv or mean:
        example = _variation(model, example, distributions(distribution), cv, mean, closure)
    if dynamics.get("patches") and not dynamics.get("steps"):
        dynamics["steps"] = 50
    with_errors = with_standard_errors(model, {}, se)
    draws = StudyFile(StudyDocument()).chains(keys.get("draws", ()))
    # With draws, a parameter may not be given a value as well.
    stated = {k: v for k, v in fixed.items() if k in model.values and k not in example.names}
    study = Study(
        model=model,
        variation=example,
        parameters=stated | with_errors,
        draws=draws,
        averaging=Averaging.of(averaging),
        questions={"dynamics": DynamicsQuestion.of(dynamics)},
        only=["dynamics"],
    )
    return {part: stt.add_standing(found, standing) for part, found in execute_study(study).items()}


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
    unused = set(model.states) - {name for process in model.processes for name in process.inputs}
    if unused:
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
    example = example and with_moments(example, {}, {})  # Nested levels become their total.
    known = example.names if example else ()
    usual = [name for name in model.states if name in known] or model.states
    given = one_or_by_name(cv, "--cv") or {}
    if isinstance(given, dict):
        texts = given
    else:
        texts = dict.fromkeys(usual, given)
    cvs = {name: parse_number(text, "--cv") for name, text in texts.items()}
    stated = parse_numbers(mean, "--mean")
    means = {**model.values, **{n: example.mean_of(n) for n in known if example}, **stated}
    if isinstance(closure, Mapping):
        kinds = list(closure.values())
    else:
        kinds = [closure or "cv"]
    anchored = any(kind not in ("cv", "moments") and "mean" not in kind for kind in kinds)
    parts: list[stt.SpatialVariation] = []
    for name in dict.fromkeys([*known, *cvs] if known or cvs else usual):
        old = example.part_with(name) if example and name in known else None
        if isinstance(shapes, dict):
            family = shapes.get(name)
        elif name in (*usual, *cvs):
            family = shapes
        else:
            family = None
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
            parts.append(distribution_with_moments(family, name, centre, variance))
        elif old and old.has_distribution and len(old.names) == 1:
            parts.append(with_moments(old, {name: centre}, {name: variance}))
        else:
            parts.append(stt.Moments({name: centre}, {name: variance}))
    unused = stated.keys() - {part.names[0] for part in parts}
    if unused:
        name = min(unused)
        raise InputError(f"--mean {name} needs --cv {name}=... too. To fix a value, use --param.")
    pairs = [(a, b) for a in known for b in known if a < b]
    correlations = {}
    if example:
        for pair in pairs:
            correlation = correlation_of(example, *pair)
            if np.any(correlation):
                correlations[pair] = correlation
    if len(parts) == 1:
        return parts[0]
    if correlations and not all(isinstance(part, stt.Distribution) for part in parts):
        raise InputError("To change this system's variation, give --distribution for every input.")
    return stt.Joint(parts, correlations=correlations, measured=example.measured if example else ())


def one_or_by_name(given: Sequence[str] | None, option: str) -> str | dict[str, str] | None:
    """Read one value for everything, or each ``NAME=VALUE``."""
    if given and len(given) == 1 and "=" not in given[0]:
        return given[0]
    return parse_assignments(given, option) or None


def distributions(given: Sequence[str] | None) -> Any:
    """Look up the kinds of variation that ``--distribution`` names."""
    kinds = one_or_by_name(given, "--distribution")
    if kinds == "empirical":
        return kinds
    return get_distributions(kinds)
