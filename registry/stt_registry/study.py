"""Running a study file."""

from __future__ import annotations

from collections.abc import Mapping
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
from stt_registry.study_indices import expand_section
from stt_registry.study_sections import FitSection, VariationSection
from stt_registry.study_steps import fit_step, registered_step, stated_variation, variation_step
from stt_registry.toml_files import read_text


def run_study(
    path: Source,
    *,
    data: Mapping[str, Any] | pd.DataFrame | None = None,
    progress: bool = True,
    scheduler: Any = None,
) -> dict[str, xr.Dataset]:
    """Run a study file, from its tables to the terms and the answers to its questions.

    Args:
        path: A study file, or a folder that has a ``study.toml``. The same keys may be given as
            nested dicts, or as R's named lists.
        data: DataFrames by their names in the study. They take the place of its files. A study
            with one table takes a lone DataFrame too.
        progress: Whether to show the progress of a long run.
        scheduler: A Dask client, or its address, to do the work.

    Returns:
        The results by name. The decomposition is ``"result"``, and each step and question has its
        own name.

    Examples:
        >>> import pandas as pd
        >>> from stt_registry import run_study
        >>> patches = pd.DataFrame({"N": [1.0, 2.0, 3.0, 4.0, 5.0]})
        >>> study = {"model": {"formula": "N^2"}, "variation": {"columns": {"N": "N"}}}
        >>> study["averaging"] = {"intervals": 0}
        >>> result = run_study(study, data=patches)["result"]
        >>> round(float(result.transition.sel(method="exact")), 3)
        2.0
    """
    return run_file(StudyFile.read(path, data), progress=progress, scheduler=scheduler)


def run_file(file: StudyFile, **changes: Any) -> dict[str, xr.Dataset]:
    """Run a study whose keys have been read.

    Args:
        file: The study's keys.
        **changes: Fields of the core's ``Study`` to replace, such as ``progress``.

    Returns:
        The results by name.
    """
    with file.explained():
        study = attrs.evolve(build_study(file), **changes)
        if study.sweep and study.scheduler is None and is_in_a_command():
            study = attrs.evolve(study, scheduler=SpareCores())
        return with_study_record(file, execute_study(study))


def build_study(file: StudyFile) -> Study:
    """Turn a study's keys into the core's ``Study``: read its tables and look up every name.

    Args:
        file: The study's keys.

    Returns:
        The study, which has not been run.
    """
    stated_moments = []
    for entry in file.document.variation:
        stated_moments += _stated_moments(entry)
    file = _expand_indices(file)
    document = file.document
    model_keys = document.model

    stated_entries = [entry for entry in document.variation if entry.means]
    steps = [fit_step(file, entry) for entry in document.fit]
    steps += [variation_step(file, entry) for entry in document.variation if not entry.means]
    has_work = steps or stated_entries or document.estimate or document.questions
    if file.has_named_tables and not has_work:
        raise InputError("There is nothing to do. Add [[variation]], [[fit]] or [[estimate]].")

    # If a fit takes its candidates from [model], then the study's model is the fitted one.
    is_model_fitted = any(not fit_keys.has_own_models for _, fit_keys in _fits_with_keys(file))
    model = None if is_model_fitted else file.model
    _require_model_for_roles_and_units(file)
    if model:
        model = file.declared(model)

    variation = None
    if stated_entries:
        variation = join_variations([stated_variation(entry) for entry in stated_entries])
    parameters = file.parameters
    draws = file.chains(model_keys.draws)
    averagers = get_averagers(document.averaging.methods)
    averaging = attrs.evolve(document.averaging, methods=averagers)
    questions = _questions_with_tables(file)
    standalone_steps = [registered_step(file, entry) for entry in document.estimate]
    notes = _unused_declarations(file) if file.has_named_tables else ()
    return Study(
        steps=steps,
        model=model,
        variation=variation,
        parameters=parameters,
        draws=draws,
        time=None if model else model_keys.time,
        state=None if model else model_keys.state,
        over=_setting_by_variable(stated_entries, "over"),
        order=_setting_by_variable(stated_entries, "order"),
        averaging=averaging,
        questions=questions,
        sweep=document.sweep,
        stated_keys=stated_moments,
        standalone=standalone_steps,
        notes=notes,
    )


def _expand_indices(file: StudyFile) -> StudyFile:
    """Repeat for each label the keys that the variation and the questions write with a letter."""
    if not file.index:
        return file
    index = Index.of(file.index)
    variation = [expand_section(entry, index) for entry in file.document.variation]
    questions = {}
    for heading, question in file.document.questions.items():
        questions[heading] = expand_section(question, index)
    return file.changed(variation=variation, questions=questions)


def _stated_moments(entry: VariationSection) -> list[Quantity]:
    """List the moments that an entry states, with any letters still in their names."""
    quantities = []
    moments = {"mean": entry.means, "variance": entry.variances, "covariance": entry.covariances}
    for kind, values in moments.items():
        for key in values:
            variables = sorted(split_names(key))
            quantities.append(Quantity(kind, tuple(variables)))
    for level, components in entry.components.items():
        for key in components:
            variables = split_names(key)
            pair = sorted([variables[0], variables[-1]])  # A variance has its variable twice.
            quantities.append(component_label(level, pair).quantity)
    return quantities


def _setting_by_variable(entries: list[VariationSection], key: str) -> dict[str, Any]:
    """Return the value of one key for each variable whose entry gives that key."""
    settings = {}
    for entry in entries:
        setting = getattr(entry, key)
        if setting:
            for variable in entry.means:
                settings[variable] = setting
    return settings


def _questions_with_tables(file: StudyFile) -> dict[str, stt.Question]:
    """Return the study's questions, with tables in the place of any tables' names."""

    def look_up(table: Any) -> Any:
        if isinstance(table, str):
            return file.table(table)
        return table

    questions = file.document.questions
    return {heading: question.map_tables(look_up) for heading, question in questions.items()}


def _fits_with_keys(file: StudyFile) -> list[tuple[FitSection, StepKeys]]:
    """Pair each fit that names no estimator with each plugin's keys in it."""
    pairs = []
    for entry in file.document.fit:
        if entry.estimator is None:
            for fit_keys in added_keys("fit", entry):
                pairs.append((entry, fit_keys))
    return pairs


def _require_model_for_roles_and_units(file: StudyFile) -> None:
    """Raise InputError if ``[model]`` gives roles or units that no model would take."""
    model_keys = file.document.model
    models = [file.model] if file.model else []
    for entry, fit_keys in _fits_with_keys(file):
        models.extend(fit_keys.candidates(entry, file).values())
    if not models:
        model_keys.refuse(
            ["roles", "units"], "needs a model: in [model], or as a fit's models or formulas."
        )
    roles = model_keys.roles
    inputs: list[str] = []
    for model in models:
        inputs.extend(model.inputs)
        if model.indexing:
            roles = model.indexing.by_element(roles, model.inputs)
    require_known("name in roles", roles, inputs)


def _unused_declarations(file: StudyFile) -> list[str]:
    """Return a warning for each table, index and derived formula that nothing refers to."""
    return _unused_tables(file) + _unused_index(file) + _unused_formulas(file)


def _unused_tables(file: StudyFile) -> list[str]:
    """Return a warning for each unused table. Only a step's table may have ``units``."""
    document = file.document
    surveys = [entry for entry in document.variation if not entry.means]
    step_entries = [*document.fit, *surveys, *document.estimate]
    step_tables = {file.table_for(entry.data) for entry in step_entries}
    warnings = []
    for name, table_keys in document.data.items():
        if name in step_tables:
            continue
        if name in file.tables_with_other_jobs:
            table_keys.refuse(["units"], f"is for a step's table, which {name} is not. Remove it.")
        else:
            warnings.append(
                f"The table {name} is declared, but nothing uses it. Use it, or remove it."
            )
    return warnings


def _unused_index(file: StudyFile) -> list[str]:
    document = file.document
    has_letters = file.model and file.model.indexing and file.model.indexing.subscripts
    if document.model.index and not has_letters and not document.fit:
        return ["index is declared, but no formula uses its letters. Use them, or remove it."]
    return []


def _unused_formulas(file: StudyFile) -> list[str]:
    used_names = set()
    if file.model:
        derived_formulas, _ = file.model.stages
        used_names = {_without_subscripts(formula.name) for formula in derived_formulas}
    warnings = []
    for name in file.document.model.derived:
        if _without_subscripts(name) not in used_names:
            warnings.append(
                f"The derived {name} is declared, but no formula uses it. Use it, or remove it."
            )
    return warnings


def _without_subscripts(name: str) -> str:
    base, _, _ = name.partition("[")
    return base


def with_study_record(file: StudyFile, results: Mapping[str, xr.Dataset]) -> dict[str, xr.Dataset]:
    """Record in a study's results what they were made from.

    Args:
        file: The study's keys.
        results: Its results by name, with the main one first.

    Returns:
        The results, each with the standing of the tables. The main one also has the study's title
        and, if it came from a file, that file's text.
    """
    main_name = next(iter(results))
    standings = [table_standing(table) for table in file.tables.values()]
    if main_name == "result":
        standings.append(results[main_name].attrs.get("standing", ""))
    standing = ", ".join(standings)
    recorded = {name: stt.add_standing(result, standing) for name, result in results.items()}
    if file.path:
        text, warnings = read_text(file.path)
        recorded[main_name] = add_warnings(recorded[main_name], warnings)
        recorded[main_name].attrs.update(title=file.document.title, study=text)
    elif file.document.title:
        recorded[main_name].attrs["title"] = file.document.title
    return ResultsByName(recorded)
