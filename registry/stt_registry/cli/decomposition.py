"""From the options of ``stt decompose`` to its study."""

from pathlib import Path
from typing import Any

import xarray as xr

import stt_core as stt
from stt_core.columns.lookup import split_column_list
from stt_core.errors import InputError
from stt_core.variation.joint import join_variations
from stt_registry.cli import inputs
from stt_registry.lookup import get_system
from stt_registry.options import Keys
from stt_registry.study import run_file
from stt_registry.study_document import StudyDocument, section_named
from stt_registry.study_file import StudyFile
from stt_registry.study_sections import VariationSection
from stt_registry.study_steps import stated_variation

_MOMENT_KEYS = ("means", "variances", "covariances")
_SAMPLE_KEYS = ("columns", "weight", "known")


def decompose_from_options(
    data: Path | None,
    model_keys: Keys,
    variation_keys: Keys,
    averaging_keys: Keys,
    table_keys: Keys,
    scheduler: Any,
) -> dict[str, xr.Dataset]:
    """Run the study that the options of ``stt decompose`` stand for.

    Args:
        data: The table's file, if there is one.
        model_keys: The keys of ``[model]``.
        variation_keys: The keys of ``[[variation]]``, for both the table and any stated moments.
        averaging_keys: The keys of ``[averaging]``.
        table_keys: The keys of ``[data.NAME]``, which say how to read the table.
        scheduler: The address of a Dask scheduler, if any.

    Returns:
        The results by name.
    """
    moment_keys, survey_keys = _split_stated_moments(variation_keys)
    stated = _variation_from_moments(moment_keys) if moment_keys else None
    if data is not None:
        file = inputs.study_of_table(data, table_keys, model=model_keys, averaging=averaging_keys)
        return _decompose_table(file, model_keys, survey_keys, table_keys, stated, scheduler)

    if "distribution" in survey_keys:
        raise InputError("--distribution goes with a table, or with --mean and --var.")
    if survey_keys or table_keys:
        raise InputError("The options about columns, rows and units need a table. Give DATA.")
    if not stated and "name" not in model_keys:
        raise InputError("Say how the inputs vary: give a table, or --mean X=1 --var X=2.")
    file = StudyFile(StudyDocument.of({"model": model_keys, "averaging": averaging_keys}))
    standing = ""
    if stated:
        variation = stated
    else:
        system, _, _ = model_keys["name"].partition("/")
        card = get_system(system)
        variation = card.variation
        standing = card.standing
    results = run_file(file, variation=variation, scheduler=scheduler)
    return {name: stt.add_standing(result, standing) for name, result in results.items()}


def _decompose_table(
    file: StudyFile,
    model_keys: Keys,
    survey_keys: Keys,
    table_keys: Keys,
    stated: stt.SpatialVariation | None,
    scheduler: Any,
) -> dict[str, xr.Dataset]:
    """Decompose over a table's variation, together with any that is stated for other inputs."""
    assert file.model is not None
    table = file.tables["table"]
    sample_keys = {key: value for key, value in survey_keys.items() if key in _SAMPLE_KEYS}
    sample = stt.Sample(table, units=table_keys.get("units"), **sample_keys)
    if survey_keys.keys() == sample_keys.keys():
        # The rows are the patches, and need no result of their own.
        variations: list[stt.SpatialVariation] = [sample]
        if stated:
            variations.append(stated)
        return run_file(file, variation=join_variations(variations), scheduler=scheduler)

    model = file.model.with_parameters(model_keys["parameters"])
    entry_keys = dict(survey_keys)
    entry_keys["columns"] = sample.bind(model).columns
    entry_keys["position"] = split_column_list(table, survey_keys.get("position"))
    design_keys = survey_keys.keys() - {*sample_keys, "position"}
    entry_keys.setdefault("method", None if design_keys else "sample")
    file = file.changed(variation=[section_named("variation").of(entry_keys)])
    return run_file(file, variation=stated, scheduler=scheduler)


def _split_stated_moments(variation_keys: Keys) -> tuple[Keys, Keys]:
    """Return the keys that state moments, and the rest. A distribution goes with any moments."""
    moment_keys = {}
    survey_keys = dict(variation_keys)
    if any(key in variation_keys for key in _MOMENT_KEYS):
        for key in (*_MOMENT_KEYS, "distribution"):
            if key in survey_keys:
                moment_keys[key] = survey_keys.pop(key)
    return moment_keys, survey_keys


def _variation_from_moments(moment_keys: Keys) -> stt.SpatialVariation:
    means = moment_keys.get("means", {})
    variances = moment_keys.get("variances", {})
    lacking_variance = means.keys() - variances.keys()
    if lacking_variance and "distribution" not in moment_keys:
        name = min(lacking_variance)
        raise InputError(f"--mean {name} needs --var {name}=... too. To fix it, use --param.")
    return stated_variation(VariationSection.of(moment_keys))
