"""From a study file's entries to the core's steps, variation and landscapes."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import stt_core as stt
from stt_core.errors import InputError, require_known
from stt_core.tables.columns import match_inputs
from stt_core.variation.families import with_distribution
from stt_registry.catalogue import (
    call_with,
    get_candidates,
    get_distributions,
    registry,
)
from stt_registry.study_file import StudyFile, picked
from stt_registry.study_keys import (
    KNOWN,
    LIKELIHOOD,
    NESTED,
    PLUGGED,
    STEP,
    YEARS,
)


def _only(entry: Mapping[str, Any], allowed: Any, what: str) -> None:
    if extra := entry.keys() - set(allowed):
        raise InputError(f"{min(extra)} has no meaning for {what}. Remove it.")


def _step(study: StudyFile, entry: Mapping[str, Any], estimator: stt.Estimator) -> stt.Step:
    surveys = study.surveys
    if "data" not in entry and len(surveys) != 1:
        raise InputError('Each step needs data = "NAME", for a table declared as [data.NAME].')
    name = entry["data"] if "data" in entry else surveys[0]
    require_known("table", [name], study.tables)
    units = study.section("data")[name].get("units", ())
    return stt.Step(
        estimator, study.tables[name], units=units, **picked(entry, ("name", "where", "staged"))
    )


def plugged_step(study: StudyFile, entry: Mapping[str, Any]) -> stt.Step:
    """An entry that names a registered estimator."""
    if "estimator" not in entry:
        raise InputError('[[estimate]] needs estimator = "NAME"; see stt list.')
    name = entry["estimator"]
    _only(
        entry,
        [*STEP, *PLUGGED, "staged"],
        f"the estimator {name!r}, whose settings go under options",
    )
    estimator = call_with(registry().get("estimator", name), entry.get("options", {}), name)
    return _step(study, entry, estimator)


def fit_step(study: StudyFile, entry: Mapping[str, Any]) -> stt.Step:
    """One [[fit]]."""
    if "estimator" in entry:
        return plugged_step(study, entry)
    if "response" not in entry or "options" in entry:
        raise InputError(
            '[[fit]] needs response = "COLUMN", and takes options only with an estimator.'
        )
    candidates: dict[str, stt.LocalModel] = {}
    for name in entry.get("models", ()):
        candidates |= get_candidates(name)
    candidates |= {name: stt.FormulaModel(f) for name, f in entry.get("formulas", {}).items()}
    model = study.model()
    if not candidates:
        if model is None:
            raise InputError("Give a model: in [model], or as each fit's models or formulas.")
        name = study.section("model").get("name")
        candidates = get_candidates(name) if name else {"model": model}
    candidates = {name: study.declared(one) for name, one in candidates.items()}
    averaging = study.section("averaging")
    fit = stt.Likelihood(candidates, **picked(entry, LIKELIHOOD), **picked(averaging, ["level"]))
    if "calibrate" in entry:
        if "simex" in entry:
            raise InputError("A fit takes simex or calibrate, not both.")
        options = {"fit": fit, **entry["calibrate"]}
        return _step(study, entry, call_with(stt.Calibration, options, "calibrate"))
    if "simex" not in entry:
        return _step(study, entry, fit)
    options = {"fit": fit, **entry["simex"], **picked(averaging, ["seed"])}
    return _step(study, entry, call_with(stt.Simex, options, "simex"))


def variation_step(study: StudyFile, entry: Mapping[str, Any]) -> stt.Step | stt.SpatialVariation:
    """One [[variation]]. If it needs no estimating, the variation itself."""
    if "estimator" in entry:
        return plugged_step(study, entry)
    entry = _chosen(study, entry) if "choices" in entry else entry
    shape = entry.get("distribution")
    distribution = shape if shape == "empirical" else get_distributions(shape)
    if "means" in entry:
        return _known(study, entry, distribution)
    entry = {key: value for key, value in entry.items() if key != "over"}
    is_nested = "nest" in entry or "error" in entry or distribution
    if entry.get("method", "reml" if is_nested else "sample") == "sample":
        keys = ("weight", "position")
        _only(entry, [*STEP, *keys, "columns", "method", "order"], "a plain sample, with no nest")
        step = _step(
            study, entry, stt.SampleMoments(entry.get("columns", {}), **picked(entry, keys))
        )
        if entry.get("order") != "recorded":
            return step
        # A record is what happened, and no sample of anything.
        return stt.Sample(step.rows()[0], columns_of(study, entry), _complete=True)
    _only(entry, [*STEP, *NESTED, "columns", "distribution"], "variance components")
    if "columns" not in entry or any(len(pair) != 2 for pair in entry.get("measured", ())):
        raise InputError(
            'Variance components need columns = { NAME = "COLUMN" }, and anything measured as '
            '[["FORMULA", "NAME"]].'
        )
    options = picked(entry, NESTED)
    return _step(
        study, entry, stt.Components(entry["columns"], distribution=distribution, **options)
    )


def _chosen(study: StudyFile, entry: Mapping[str, Any]) -> dict[str, Any]:
    """An entry with only those of its choices that the model uses, as its columns."""
    model, choices = study.model(), entry["choices"]
    if model is None or "columns" in entry:
        raise InputError("choices go with [model]'s formula, and in place of columns.")
    used = {name: column for name, column in choices.items() if name in model.inputs}
    if not used:
        raise InputError(f"The formula uses none of {', '.join(choices)}. Use those names.")
    chosen = {key: value for key, value in entry.items() if key != "choices"} | {"columns": used}
    for key in ("error", "transform", "distribution"):
        if isinstance(chosen.get(key), dict):
            require_known(f"name in {key}", chosen[key], choices)
            chosen[key] = {name: kind for name, kind in chosen[key].items() if name in used}
            if not chosen[key]:
                del chosen[key]
    if "error" not in chosen:
        chosen.pop("effort", None)
    return chosen


def _known(study: StudyFile, entry: Mapping[str, Any], distribution: Any) -> stt.SpatialVariation:
    by_level = ("components", "acts_at") if "components" in entry else ()
    allowed = [*(("means", *by_level) if by_level else KNOWN), *YEARS, "distribution", "error"]
    _only(entry, allowed, "variation that is given by its means")
    if distribution == "empirical":
        raise InputError("An empirical distribution needs a table.")
    if not by_level:
        return with_distribution(stt.Moments(*(entry.get(key, {}) for key in KNOWN)), distribution)
    spatial = [level for level in entry["components"] if level not in ("residual", "row")]
    acts_at = entry.get("acts_at", spatial[-1] if spatial else None)
    return stt.Nested(
        entry["means"], entry["components"], acts_at=acts_at, distribution=distribution
    )


def columns_of(study: StudyFile, entry: Mapping[str, Any]) -> Mapping[str, str]:
    """The inputs that one [[variation]] is about."""
    entry = _chosen(study, entry) if "choices" in entry else entry
    if "means" in entry or "columns" in entry:
        return dict(entry.get("columns") or entry["means"])
    model = study.model()
    if model is None:
        raise InputError('Name this variation\'s columns, as columns = { NAME = "COLUMN" }.')
    table = _step(study, entry, stt.SampleMoments()).table
    fixed = {**model.values, **study.section("model").get("parameters", {})}
    return match_inputs(table, [n for n in model.inputs if n != "t"], fixed, {})


def landscape_options(study: StudyFile, section: str) -> dict[str, Any] | None:
    """The keyword arguments of ``simulate`` or ``coexist``."""
    if section not in study.document:
        return None
    options, model = study.section(section), study.model()
    own = {key: options.pop(key) for key in ("columns", "weight", "position") if key in options}
    initial = options.get("initial", {})
    if not isinstance(initial, dict):
        states = model.states if model else [study.section("model").get("state", "")]
        initial = dict.fromkeys(states, initial)
    options["initial"] = {name: v for name, v in initial.items() if not isinstance(v, str)}
    if columns := {name: v for name, v in initial.items() if isinstance(v, str)}:
        own["columns"] = own.get("columns", {}) | columns
    if isinstance(options.get("patches"), str):
        options["patches"] = stt.Landscape(study.table(options["patches"]), **own)
    elif own:
        raise InputError(f'In [{section}], {min(own)} needs patches = "TABLE".')
    elif placed := placed_entry(study):
        step = _step(study, placed, stt.SampleMoments())
        keys = picked(placed, ("columns", "weight", "position"))
        options["patches"] = stt.Landscape(step.rows()[0], **keys)
    if isinstance(matrix := options.get("matrix"), dict):
        options["matrix"] = {state: study.table(name) for state, name in matrix.items()}
    elif matrix:
        options["matrix"] = study.table(matrix)
    for key in YEARS:
        entries = [entry for entry in study.entries("variation") if key in entry]
        if entries:
            options[key] = {n: entry[key] for entry in entries for n in columns_of(study, entry)}
    return options


def placed_entry(study: StudyFile) -> Mapping[str, Any] | None:
    """A table of variation with positions, if a kernel needs its rows to be the patches."""
    sections = [study.section(name) for name in ("simulation", "coexistence")]
    if not any("kernel" in own and not isinstance(own.get("patches"), str) for own in sections):
        return None
    plain = {*STEP, "columns", "weight", "position", "method"}
    return next(
        (e for e in study.entries("variation") if "position" in e and e.keys() <= plain), None
    )
