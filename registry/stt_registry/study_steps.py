"""From a study file's entries to the core's steps and variation."""

from __future__ import annotations

from typing import Any

import attrs

import stt_core as stt
from stt_core.errors import InputError, require_known
from stt_core.estimation.fitting.indexed import labels_of_rows
from stt_core.sections import keys_of
from stt_core.tables.columns import match_inputs
from stt_core.variation.families import with_distribution
from stt_registry.catalogue import call_with, get_candidates, get_distributions, registry
from stt_registry.study_file import StudyFile
from stt_registry.study_sections import EstimateSection, FitSection, VariationSection

_ANY_STEP = ("name", "data", "where", "known", "over", "order")


def _arguments(entry: EstimateSection, kind: type) -> dict[str, Any]:
    """Pick the given keys that a class of the core takes under the same names."""
    return entry.given(attrs.fields_dict(kind))


def _step(study: StudyFile, entry: EstimateSection, estimator: stt.Estimator) -> stt.Step:
    name, keys = study.table_for(entry.data), entry.given([*_ANY_STEP, "staged"])
    keys.pop("data", None)
    return stt.Step(estimator, study.tables[name], units=study.document.data[name].units, **keys)


def plugged_step(study: StudyFile, entry: EstimateSection) -> stt.Step:
    """Make the step of an entry that names a registered estimator."""
    if (name := entry.estimator) is None:
        raise InputError('[[estimate]] needs estimator = "NAME"; see stt list.')
    allowed = [*keys_of(EstimateSection), *_ANY_STEP, "staged"]
    entry.allow_only(allowed, f"the estimator {name!r}, whose settings go under options")
    return _step(study, entry, call_with(registry().get("estimator", name), entry.options, name))


def steps_using(study: StudyFile, estimator: str) -> list[stt.Step]:
    """Make the steps that name one registered estimator."""
    entries = [*study.document.fit, *study.document.variation, *study.document.estimate]
    return [plugged_step(study, entry) for entry in entries if entry.estimator == estimator]


def candidates_of(study: StudyFile, entry: FitSection) -> dict[str, stt.LocalModel]:
    """Look up the models that a fit ranks: its own, or else those of ``[model]``."""
    candidates: dict[str, stt.LocalModel] = {}
    for name in entry.models:
        candidates |= get_candidates(name)
    index = study.index
    if entry.index:  # A command's fit is not in its study.
        index = labels_of_rows(entry.index, study.tables[study.table_for(entry.data)]) | index
    candidates |= {name: stt.FormulaModel(f, index=index) for name, f in entry.formulas.items()}
    if not candidates:
        if study.model is None:
            raise InputError("Give a model: in [model], or as each fit's models or formulas.")
        system = study.document.model.name
        candidates = get_candidates(system) if system else {"model": study.model}
    return {name: study.declared(one) for name, one in candidates.items()}


def fit_step(study: StudyFile, entry: FitSection, after: stt.LocalModel | None = None) -> stt.Step:
    """Make the step of one ``[[fit]]``. ``after`` is an earlier fit from outside the study."""
    if entry.estimator is not None:
        return plugged_step(study, entry)
    if entry.response is None or entry.options:
        raise InputError(
            '[[fit]] needs response = "COLUMN", and takes options only with an estimator.'
        )
    averaging = study.document.averaging
    keys = _arguments(entry, stt.Likelihood) | {"models": candidates_of(study, entry)}
    fit = stt.Likelihood(**keys, level=averaging.level, after=after)
    if entry.calibrate:
        return _step(study, entry, stt.Calibration(fit, **entry.calibrate.given()))
    if entry.simex:
        return _step(study, entry, stt.Simex(fit, **entry.simex.given(), seed=averaging.seed))
    return _step(study, entry, fit)


def variation_step(study: StudyFile, entry: VariationSection) -> stt.Step:
    """Make the step of one ``[[variation]]`` that has a table."""
    if entry.estimator is not None:
        return plugged_step(study, entry)
    entry = _chosen(study, entry) if entry.choices else entry
    if entry.method == "sample" or not (
        entry.given(
            ["method", "nest", "error", "distribution", "occasion", "strata", "adjust", "se"]
        )
    ):
        allowed = [*_ANY_STEP, "columns", "weight", "position", "method"]
        entry.allow_only(allowed, "a plain sample, with no nest")
        columns = entry.columns
        if entry.over == "years" and not columns and study.model:  # The time t is no column.
            table = study.tables[study.table_for(entry.data)]
            fixed = {**study.model.values, **study.document.model.parameters}
            columns = match_inputs(table, [n for n in study.model.inputs if n != "t"], fixed, {})
        return _step(
            study, entry, stt.SampleMoments(columns, **_arguments(entry, stt.SampleMoments))
        )
    entry.allow_only(
        [*_ANY_STEP, "columns", *attrs.fields_dict(stt.Components)], "variance components"
    )
    if not entry.columns or any(len(pair) != 2 for pair in entry.measured):
        raise InputError(
            'Variance components need columns = { NAME = "COLUMN" }, and anything measured as '
            '[["FORMULA", "NAME"]].'
        )
    keys = _arguments(entry, stt.Components) | {"distribution": _distribution(entry)}
    return _step(study, entry, stt.Components(entry.columns, **keys))


def _distribution(entry: VariationSection) -> Any:
    shape = entry.distribution
    return shape if shape == "empirical" else get_distributions(shape) or None


def _chosen(study: StudyFile, entry: VariationSection) -> VariationSection:
    """Keep only those of an entry's choices that the model uses, as its columns."""
    if study.model is None or entry.columns:
        raise InputError("choices go with [model]'s formula, and in place of columns.")
    used = {name: column for name, column in entry.choices.items() if name in study.model.inputs}
    if not used:
        raise InputError(f"The formula uses none of {', '.join(entry.choices)}. Use those names.")
    changes: dict[str, Any] = {"choices": {}, "columns": used}
    for key, kinds in entry.given(["error", "transform", "distribution"]).items():
        if isinstance(kinds, dict):
            require_known(f"name in {key}", kinds, entry.choices)
            changes[key] = {name: kind for name, kind in kinds.items() if name in used} or None
    chosen = attrs.evolve(entry, **changes)
    return chosen if chosen.error or not entry.error else attrs.evolve(chosen, effort=None)


def stated_variation(entry: VariationSection) -> stt.SpatialVariation:
    """Make the variation of one ``[[variation]]`` that gives its means."""
    moments = ("components", "acts_at") if entry.components else ("variances", "covariances")
    allowed = ["means", *moments, "over", "order", "distribution", "error"]
    entry.allow_only(allowed, "variation that is given by its means")
    if (distribution := _distribution(entry)) == "empirical":
        raise InputError("An empirical distribution needs a table, and no means.")
    given = entry.means, entry.variances, entry.covariances
    if any(isinstance(value, str) for numbers in given for value in numbers.values()):
        entry.refuse(["components"], "takes numbers, and so do its means. Use variances.")
        stated = stt.FormulaMoments(*given, distribution=distribution)
        return stated if stated.parameters else stated.with_parameters({})
    if not entry.components:
        return with_distribution(
            stt.Moments(entry.means, entry.variances, entry.covariances), distribution
        )
    spatial = [level for level in entry.components if level not in ("residual", "row")]
    acts_at = entry.acts_at or (spatial[-1] if spatial else None)
    return stt.Nested(entry.means, entry.components, acts_at=acts_at, distribution=distribution)
