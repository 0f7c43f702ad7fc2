"""Running a study file."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from typing import Any

import attrs
import pandas as pd
import xarray as xr

import stt_core as stt
from stt_core.columns.lookup import table_standing
from stt_core.errors import InputError, require_known
from stt_core.models.indices import Index
from stt_core.names import Quantity
from stt_core.numerics.parallel import SpareCores
from stt_core.quantities import split_names
from stt_core.result import add_warnings
from stt_core.routes import is_in_a_command
from stt_core.study.runner import ResultsByName, execute_study
from stt_core.study.specification import Study
from stt_core.variation.joint import join_variations
from stt_core.variation.nested import component_label
from stt_registry.added_keys import StepKeys, added_keys
from stt_registry.lookup import get_averagers
from stt_registry.study_file import Source, StudyFile
from stt_registry.study_indices import spelled_out
from stt_registry.study_sections import FitSection, VariationSection
from stt_registry.study_steps import fit_step, plugged_step, stated_variation, variation_step
from stt_registry.toml_files import read_text


def run_study(
    path: Source,
    *,
    data: Mapping[str, Any] | pd.DataFrame | None = None,
    progress: bool = True,
    scheduler: Any = None,
) -> dict[str, xr.Dataset]:
    """Run a study. The decomposition is ``"result"``, and the rest have their names.

    Args:
        path: A study file; or its keys as nested dicts, or R's named lists.
        data: DataFrames by their names in the study. They take the place of its files.
    """
    return run_file(StudyFile.read(path, data), progress=progress, scheduler=scheduler)


def run_file(file: StudyFile, **changes: Any) -> dict[str, xr.Dataset]:
    """Run a study's keys, with these changes to the ``Study`` that they make."""
    with file.explained():
        study = attrs.evolve(build_study(file), **changes)
        if study.sweep and study.scheduler is None and is_in_a_command():
            study = attrs.evolve(study, scheduler=SpareCores())
        return with_study_record(file, execute_study(study))


def build_study(file: StudyFile) -> Study:
    """Look up every name in a study's keys."""
    stated_keys = [key for entry in file.document.variation for key in _stated_keys(entry)]
    file = _spelled_out(file)
    document = file.document
    keys = file.document.model
    stated = [entry for entry in document.variation if entry.means]
    steps = [fit_step(file, entry) for entry in document.fit]
    steps += [variation_step(file, entry) for entry in document.variation if not entry.means]
    if file.has_named_tables and not (steps or stated or document.estimate or document.questions):
        raise InputError("There is nothing to do. Add [[variation]], [[fit]] or [[estimate]].")
    # If a fit takes its candidates from [model], then the study's model is the fitted one.
    is_fitted = any(not keys.has_own_models for _, keys in _fits(file))
    model = None if is_fitted else file.model
    _check_declarations(file)

    def named_table(given: Any) -> Any:
        if isinstance(given, str):
            return file.table(given)
        return given

    return Study(
        steps=steps,
        model=model and file.declared(model),
        variation=join_variations(list(map(stated_variation, stated))) if stated else None,
        parameters=file.parameters,
        draws=file.chains(keys.draws),
        time=None if model else keys.time,
        state=None if model else keys.state,
        over={name: entry.over for entry in stated if entry.over for name in entry.means},
        order={name: entry.order for entry in stated if entry.order for name in entry.means},
        averaging=attrs.evolve(
            document.averaging, methods=get_averagers(document.averaging.methods)
        ),
        questions={name: one.map_tables(named_table) for name, one in document.questions.items()},
        sweep=document.sweep,
        stated_keys=stated_keys,
        standalone=[plugged_step(file, entry) for entry in document.estimate],
        notes=list(_unused(file)) if file.has_named_tables else (),
    )


def _spelled_out(file: StudyFile) -> StudyFile:
    """Repeat for each label the keys that the variation and the questions write with a letter."""
    if not file.index:
        return file
    index = Index.of(file.index)
    document = file.document
    return file.changed(
        variation=[spelled_out(entry, index) for entry in document.variation],
        questions={name: spelled_out(one, index) for name, one in document.questions.items()},
    )


def _stated_keys(entry: VariationSection) -> Iterator[Quantity]:
    """List the moments that an entry states, with any letters still in their names."""
    moments = {"mean": entry.means, "variance": entry.variances, "covariance": entry.covariances}
    for kind, given in moments.items():
        for names in map(split_names, given):
            yield Quantity(kind, tuple(sorted(names)))
    for level, given in entry.components.items():
        for names in map(split_names, given):
            yield component_label(level, sorted([names[0], names[-1]])).quantity


def _fits(file: StudyFile) -> list[tuple[FitSection, StepKeys]]:
    """Pair each fit that names no estimator with each plugin's keys in it."""
    entries = (entry for entry in file.document.fit if entry.estimator is None)
    return [(entry, keys) for entry in entries for keys in added_keys("fit", entry)]


def _check_declarations(file: StudyFile) -> None:
    """Refuse roles and units that no model would take."""
    keys = file.document.model
    models = [file.model] if file.model else []
    for entry, added in _fits(file):
        models += added.candidates(entry, file).values()
    if not models:
        keys.refuse(
            ["roles", "units"], "needs a model: in [model], or as a fit's models or formulas."
        )
    roles = keys.roles
    for one in models:
        if one.indexing:
            roles = one.indexing.by_element(roles, one.inputs)
    require_known("name in roles", roles, [name for one in models for name in one.inputs])


def _unused(file: StudyFile) -> Iterator[str]:
    """Warn of tables and formulas that are declared, and that nothing refers to."""
    document = file.document
    entries = [
        *document.fit,
        *(one for one in document.variation if not one.means),
        *document.estimate,
    ]
    surveys = {file.table_for(entry.data) for entry in entries}
    for name, entry in document.data.items():
        if name not in (*surveys, *file.tables_with_other_jobs):
            yield f"The table {name} is declared, but nothing uses it. Use it, or remove it."
        elif name not in surveys:
            entry.refuse(["units"], f"is for a step's table, which {name} is not. Remove it.")
    if file.model:
        used = {one.name.partition("[")[0] for one in file.model.stages[0]}
    else:
        used = set()
    if file.model and file.model.indexing:
        letters = file.model.indexing.subscripts
    else:
        letters = ()
    if document.model.index and not (letters or document.fit):
        yield "index is declared, but no formula uses its letters. Use them, or remove it."
    for name in document.model.derived:
        if name.partition("[")[0] not in used:
            yield f"The derived {name} is declared, but no formula uses it. Use it, or remove it."


def with_study_record(file: StudyFile, results: Mapping[str, xr.Dataset]) -> dict[str, xr.Dataset]:
    """Put the tables' standing on every result, and any file's text on the first."""
    main = next(iter(results))
    marks = list(map(table_standing, file.tables.values()))
    if main == "result":
        marks.append(results[main].attrs.get("standing", ""))
    marked = {name: stt.add_standing(one, ", ".join(marks)) for name, one in results.items()}
    if file.path:
        text, warnings = read_text(file.path)
        marked[main] = add_warnings(marked[main], warnings)
        marked[main].attrs.update(title=file.document.title, study=text)
    elif file.document.title:
        marked[main].attrs["title"] = file.document.title
    return ResultsByName(marked)
