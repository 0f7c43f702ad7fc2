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


def decompose_from_options(
    data: Path | None, model: Keys, survey: Keys, averaging: Keys, reading: Keys, scheduler: Any
) -> dict[str, xr.Dataset]:
    """Run the study. ``survey`` holds the options of both the table and any stated moments."""
    stated = _stated(survey)
    if data is None:
        if "distribution" in survey:
            raise InputError("--distribution goes with a table, or with --mean and --var.")
        if survey or reading:
            raise InputError("The options about columns, rows and units need a table. Give DATA.")
        if not stated and "name" not in model:
            raise InputError("Say how the inputs vary: give a table, or --mean X=1 --var X=2.")
        file = StudyFile(StudyDocument.of({"model": model, "averaging": averaging}))
        card = None if stated else get_system(model["name"].partition("/")[0])
        results = run_file(file, variation=card.variation if card else stated, scheduler=scheduler)
        standing = card.standing if card else ""
        return {name: stt.add_standing(one, standing) for name, one in results.items()}
    file = inputs.study_of_table(data, reading, model=model, averaging=averaging)
    assert file.model is not None
    table = file.tables["table"]
    plain = {key: value for key, value in survey.items() if key in ("columns", "weight", "known")}
    sample = stt.Sample(table, units=reading.get("units"), **plain)
    if survey.keys() == plain.keys():  # The rows are the patches, and need no result of their own.
        variation = join_variations([sample, *filter(None, [stated])])
        return run_file(file, variation=variation, scheduler=scheduler)
    design = survey.keys() - {*plain, "position"}
    keys = survey | {
        "columns": sample.bind(file.model.with_parameters(model["parameters"])).columns,
        "position": split_column_list(table, survey.get("position")),
        "method": survey.get("method", None if design else "sample"),
    }
    file = file.changed(variation=[section_named("variation").of(keys)])
    return run_file(file, variation=stated, scheduler=scheduler)


def _stated(survey: Keys) -> stt.SpatialVariation | None:
    """Take out the options that state moments, and make their variation."""
    moments = ("means", "variances", "covariances")
    if not survey.keys() & set(moments):
        return None
    keys = {key: survey.pop(key) for key in (*moments, "distribution") if key in survey}
    lacking = keys.get("means", {}).keys() - keys.get("variances", {}).keys()
    if lacking and "distribution" not in keys:
        name = min(lacking)
        raise InputError(f"--mean {name} needs --var {name}=... too. To fix it, use --param.")
    return stated_variation(VariationSection.of(keys))
