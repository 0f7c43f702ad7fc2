"""From a study file's entries to the core's steps and variation."""

from __future__ import annotations

import stt_core as stt
from stt_core.columns.lookup import match_inputs
from stt_core.errors import InputError
from stt_core.sections import keys_of
from stt_registry.added_keys import added_keys
from stt_registry.catalogue import registry
from stt_registry.lookup import call_with_options, get_distributions
from stt_registry.study_file import StudyFile
from stt_registry.study_sections import STEP_KEYS, EstimateSection, FitSection, VariationSection


def plugged_step(study: StudyFile, entry: EstimateSection) -> stt.Step:
    """Make the step of an entry that names a registered estimator."""
    name = entry.estimator
    if name is None:
        raise InputError('[[estimate]] needs estimator = "NAME"; see stt list.')
    allowed = [*keys_of(EstimateSection), *STEP_KEYS, "staged"]
    entry.allow_only(allowed, f"the estimator {name!r}, whose settings go under options")
    return study.step(
        entry, call_with_options(registry().get("estimator", name), entry.options, name)
    )


def steps_using(study: StudyFile, estimator: str) -> list[stt.Step]:
    """Make the steps that name one registered estimator."""
    entries = [*study.document.fit, *study.document.variation, *study.document.estimate]
    return [plugged_step(study, entry) for entry in entries if entry.estimator == estimator]


def _added_estimator(
    study: StudyFile, heading: str, entry: EstimateSection
) -> stt.Estimator | None:
    """Ask each plugin that adds keys to a section whether this entry is for its estimator."""
    offers = (keys.estimator(entry, study) for keys in added_keys(heading, entry))
    return next((estimator for estimator in offers if estimator is not None), None)


def fit_step(study: StudyFile, entry: FitSection) -> stt.Step:
    """Make the step of one ``[[fit]]``."""
    if entry.estimator is not None:
        return plugged_step(study, entry)
    estimator = _added_estimator(study, "fit", entry)
    if estimator is None:
        raise InputError('[[fit]] needs the keys of a fit, or estimator = "NAME"; see stt list.')
    return study.step(entry, estimator)


def variation_step(study: StudyFile, entry: VariationSection) -> stt.Step:
    """Make the step of one ``[[variation]]`` that has a table. By default, its rows are patches."""
    if entry.estimator is not None:
        return plugged_step(study, entry)
    estimator = _added_estimator(study, "variation", entry)
    if estimator is not None:
        return study.step(entry, estimator)
    return study.step(entry, sample_estimator(study, entry))


def sample_estimator(study: StudyFile, entry: VariationSection) -> stt.Estimator:
    """Make the estimator of an entry whose rows are the patches."""
    entry.allow_only(
        [*STEP_KEYS, "columns", "weight", "position", "method"], "a plain sample, with no nest"
    )
    columns = entry.columns
    if entry.over == "years" and not columns and study.model:  # The time t is no column.
        table = study.tables[study.table_for(entry.data)]
        fixed = {**study.model.values, **study.document.model.parameters}
        columns = match_inputs(table, [n for n in study.model.inputs if n != "t"], fixed, {})
    return stt.SampleMoments(columns, **entry.given(["weight", "position"]))


def stated_variation(entry: VariationSection) -> stt.SpatialVariation:
    """Make the variation of one ``[[variation]]`` that gives its means."""
    if entry.components:
        moments = ("components", "acts_at")
    else:
        moments = ("variances", "covariances")
    allowed = ["means", *moments, "over", "order", "distribution"]
    entry.allow_only(allowed, "variation that is given by its means")
    distribution = get_distributions(entry.distribution) or None
    if "empirical" in (distribution.values() if isinstance(distribution, dict) else [distribution]):
        raise InputError("An empirical distribution needs a table, and no means.")
    spatial = [level for level in entry.components if level not in ("residual", "row")]
    stated = stt.FormulaMoments(
        entry.means,
        entry.variances,
        entry.covariances,
        distribution=distribution,
        components=entry.components,
        acts_at=entry.acts_at or (spatial[-1] if spatial else None),
    )
    if stated.parameters:
        return stated
    return stated.with_parameters({})
