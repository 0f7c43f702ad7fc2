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


def registered_step(study: StudyFile, entry: EstimateSection) -> stt.Step:
    """Make the step of an entry that names a registered estimator."""
    name = entry.estimator
    if name is None:
        raise InputError('[[estimate]] needs estimator = "NAME"; see stt list.')
    allowed_keys = [*keys_of(EstimateSection), *STEP_KEYS, "staged"]
    entry.allow_only(allowed_keys, f"the estimator {name!r}, whose settings go under options")
    make_estimator = registry().get("estimator", name)
    estimator = call_with_options(make_estimator, entry.options, name)
    return study.step(entry, estimator)


def steps_using(study: StudyFile, estimator: str) -> list[stt.Step]:
    """Make the steps that name one registered estimator."""
    entries = [*study.document.fit, *study.document.variation, *study.document.estimate]
    return [registered_step(study, entry) for entry in entries if entry.estimator == estimator]


def _estimator_from_added_keys(
    study: StudyFile, heading: str, entry: EstimateSection
) -> stt.Estimator | None:
    """Return the estimator of the first plugin whose keys this entry uses, if there is one."""
    for plugin_keys in added_keys(heading, entry):
        estimator: stt.Estimator | None = plugin_keys.estimator(entry, study)
        if estimator is not None:
            return estimator
    return None


def fit_step(study: StudyFile, entry: FitSection) -> stt.Step:
    """Make the step of one ``[[fit]]``."""
    if entry.estimator is not None:
        return registered_step(study, entry)
    estimator = _estimator_from_added_keys(study, "fit", entry)
    if estimator is None:
        raise InputError('[[fit]] needs the keys of a fit, or estimator = "NAME"; see stt list.')
    return study.step(entry, estimator)


def variation_step(study: StudyFile, entry: VariationSection) -> stt.Step:
    """Make the step of one ``[[variation]]`` that has a table. By default, its rows are patches."""
    if entry.estimator is not None:
        return registered_step(study, entry)
    estimator = _estimator_from_added_keys(study, "variation", entry)
    if estimator is None:
        estimator = sample_estimator(study, entry)
    return study.step(entry, estimator)


def sample_estimator(study: StudyFile, entry: VariationSection) -> stt.Estimator:
    """Make the estimator of a ``[[variation]]`` whose rows are the patches.

    Args:
        study: The study.
        entry: The entry's keys. Any that a plain sample has no use for is an ``InputError``.

    Returns:
        A ``SampleMoments`` with the entry's columns, weight and position.
    """
    allowed_keys = [*STEP_KEYS, "columns", "weight", "position", "method"]
    entry.allow_only(allowed_keys, "a plain sample, with no nest")
    columns = entry.columns
    if entry.over == "years" and not columns and study.model:
        table = study.tables[study.table_for(entry.data)]
        inputs = [name for name in study.model.inputs if name != "t"]  # The time t is no column.
        parameter_values = {**study.model.values, **study.document.model.parameters}
        columns = match_inputs(table, inputs, parameter_values, {})
    return stt.SampleMoments(columns, **entry.given(["weight", "position"]))


def stated_variation(entry: VariationSection) -> stt.SpatialVariation:
    """Make the variation of one ``[[variation]]`` that gives its means."""
    allowed_keys = ["means", "over", "order", "distribution"]
    if entry.components:
        allowed_keys += ["components", "acts_at"]
    else:
        allowed_keys += ["variances", "covariances"]
    entry.allow_only(allowed_keys, "variation that is given by its means")

    distribution = get_distributions(entry.distribution) or None
    families = distribution.values() if isinstance(distribution, dict) else [distribution]
    if "empirical" in families:
        raise InputError("An empirical distribution needs a table, and no means.")

    acts_at = entry.acts_at or None
    spatial_levels = [level for level in entry.components if level not in ("residual", "row")]
    if acts_at is None and spatial_levels:
        acts_at = spatial_levels[-1]  # The innermost.
    variation = stt.FormulaMoments(
        entry.means,
        entry.variances,
        entry.covariances,
        distribution=distribution,
        components=entry.components,
        acts_at=acts_at,
    )
    if variation.parameters:
        return variation
    return variation.with_parameters({})  # No moment depends on a parameter, so evaluate them now.
