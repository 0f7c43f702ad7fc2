"""From command-line text to numbers, models and tables."""

import math
import os
import re
from collections.abc import Collection, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

import stt_core as stt
from stt_core.errors import InputError, require_known
from stt_core.interfaces.question import Question
from stt_core.names import Name
from stt_registry.catalogue import registry
from stt_registry.lookup import get_model
from stt_registry.study_document import StudyDocument
from stt_registry.study_file import StudyFile
from stt_registry.study_indices import read_index_labels

_MOST_SWEPT_VALUES = 1_000_000
_NAMED_FORMULA = re.compile(r"\s*(?P<name>\w[\w .-]*?)\s*=(?P<formula>.*)", re.DOTALL)


def parse_assignments(given: Sequence[str] | None, option: str) -> dict[str, str]:
    """Split each ``NAME=VALUE`` of a repeated option.

    Args:
        given: The texts that were typed, or ``None`` if the option was not used.
        option: The option, such as ``"--param"``, for messages.

    Returns:
        Each value's text, by name. A name that is given twice is an ``InputError``.
    """
    assignments: dict[str, str] = {}
    for text in given or ():
        name, _, value = text.partition("=")
        name = name.strip()
        value = value.strip()
        if not name or not value:
            raise InputError(f"{option} takes NAME=VALUE, not {text!r}.")
        if name in assignments:
            raise InputError(f"{option} gives {name} twice. Keep one.")
        assignments[name] = value
    return assignments


def parse_number(text: str, what: str) -> float:
    """Read one finite number.

    Args:
        text: The number, with a decimal point. It may have a typographic minus sign.
        what: What a message should call it, such as ``"--param r"``.

    Returns:
        The number.
    """
    try:
        value = float(text.replace("−", "-"))
    except ValueError:
        value = math.nan
    if not math.isfinite(value):
        hint = " Write decimals with a point." if "," in text else ""
        raise InputError(f"{what} must be a finite number, not {text!r}.{hint}")
    return value


def parse_numbers(given: Sequence[str] | None, option: str) -> dict[str, float]:
    """Read each ``NAME=NUMBER`` of a repeated option.

    Args:
        given: The texts that were typed, or ``None`` if the option was not used.
        option: The option, for messages.

    Returns:
        The numbers, by name.
    """
    assignments = parse_assignments(given, option)
    return {name: parse_number(text, f"{option} {name}") for name, text in assignments.items()}


def parse_number_or_sweep(text: str, what: str) -> Any:
    """Read a number, or ``FROM:TO:COUNT`` as an array of evenly spaced values."""
    numbers = [parse_number(part, what) for part in text.split(":")]
    if len(numbers) == 1:
        return numbers[0]
    if len(numbers) == 3:
        start, stop, count = numbers
        if count.is_integer() and 2 <= count <= _MOST_SWEPT_VALUES:
            return np.linspace(start, stop, int(count))
    raise InputError(
        f"{what}: write a sweep as FROM:TO:COUNT, with COUNT from 2 to {_MOST_SWEPT_VALUES}."
    )


def parse_sweeps(given: Sequence[str] | None) -> dict[str, Any]:
    """Read each ``NAME=FROM:TO:COUNT`` or ``NAME=A,B,C`` as a key of ``[sweep]``."""
    sweeps: dict[str, Any] = {}
    for name, text in parse_assignments(given, "--sweep").items():
        numbers = [parse_number(part, f"--sweep {name}") for part in re.split("[:,]", text)]
        if ":" not in text:
            sweeps[name] = numbers
        elif text.count(":") == 2 and "," not in text:
            start, stop, count = numbers
            sweeps[name] = {"from": start, "to": stop, "count": count}
        else:
            raise InputError(f"--sweep takes NAME=FROM:TO:COUNT or NAME=A,B,C, and not {text!r}.")
    return sweeps


def parse_values(given: Sequence[str] | None, option: str) -> dict[str, Any]:
    """Read each ``NAME=VALUE``, whose value is a number, true, false or a word.

    Args:
        given: The texts that were typed, or ``None`` if the option was not used.
        option: The option, for messages.

    Returns:
        The values, by name. Digits alone give an ``int``, and any other number a ``float``.
    """
    truth_values = {"true": True, "false": False}
    values: dict[str, Any] = {}
    for name, text in parse_assignments(given, option).items():
        if text[0].isalpha():
            values[name] = truth_values.get(text.lower(), text)
        elif text.isdecimal():
            values[name] = int(text)
        else:
            values[name] = parse_number(text, f"{option} {name}")
    return values


def with_standard_errors(
    model: stt.LocalModel, values: Mapping[str, Any], se: Sequence[str] | None
) -> dict[str, Any]:
    """Attach the standard errors that ``--se`` gives to the parameters' values.

    Args:
        model: The local model. Its own value is used for a parameter that ``values`` lacks.
        values: The parameters' values from ``--param``, by name.
        se: Each ``NAME=SE`` that was typed.

    Returns:
        The parameters, by name. One with a standard error is ``{"value": ..., "se": ...}``.
    """
    parameters = dict(values)
    known_values = {**model.values, **values}
    for name, standard_error in parse_numbers(se, "--se").items():
        require_known("parameter for --se", [name], model.inputs)
        if name not in known_values:
            raise InputError(f"--se {name} needs its value too, as --param {name}=...")
        parameters[name] = {"value": known_values[name], "se": standard_error}
    return parameters


def parse_named_formulas(given: Sequence[str], *, candidates: bool = False) -> dict[str, str]:
    """Read each ``[NAME=]FORMULA`` of ``--formula``.

    Args:
        given: The texts that were typed.
        candidates: Whether they are rival models, and not processes that add up.

    Returns:
        The formulas, by name. An unnamed candidate is called by its own text. An unnamed process
        is ``total`` if it is alone, and otherwise ``formula1``, ``formula2`` and so on.
    """
    formulas: dict[str, str] = {}
    for position, text in enumerate(given, start=1):
        match = _NAMED_FORMULA.fullmatch(text)
        formula = text
        if match:
            name = match["name"]
            formula = match["formula"]
        elif candidates:
            name = text
        elif len(given) == 1:
            name = "total"
        else:
            name = f"formula{position}"
        if name in formulas:
            raise InputError(f"--formula gives {name} twice. Give each its own name.")
        formulas[name] = formula.strip()
    return formulas


def parse_index(keys: Mapping[str, Any]) -> dict[str, Any]:
    """Read the labels that ``--index`` gives, opening any file that it names.

    Args:
        keys: The keys of ``[model]``, as a command gathered them.

    Returns:
        For each letter, its labels or another letter. It is empty if there is no index.
    """
    empty_study = StudyFile(StudyDocument())
    return read_index_labels(keys.get("index", {}), empty_study.table)


def local_model(
    formula: Sequence[str] | None, model: str | None, index: Mapping[str, Any] | None = None
) -> stt.LocalModel:
    """Build the model that ``--formula`` or ``--model`` describes. Exactly one must be given.

    Args:
        formula: Each ``[PROCESS=]FORMULA`` that was typed.
        model: The name of a registered model.
        index: The labels of any letters in the formulas.

    Returns:
        The local model.
    """
    if model and not formula:
        return get_model(model)
    if formula and not model:
        return stt.FormulaModel(parse_named_formulas(formula), index=index or {})
    raise InputError("Give either --formula 'a*x^2' or --model NAME (see stt list).")


def study_of_table(data: Path, reading: Mapping[str, Any], **sections: Any) -> StudyFile:
    """Make the study that a command on one table stands for.

    Args:
        data: The table's file.
        reading: Further keys of ``[data.NAME]``, which say how to read it.
        **sections: The study's other sections, by heading.

    Returns:
        The study, whose table is called ``table``.
    """
    tables = {"table": {"file": str(data), **reading}}
    return StudyFile(StudyDocument.of({"data": tables, **sections}))


def read_study_with_options(
    path: str | Path, parameters: Mapping[str, Any], **sections: Mapping[str, Any]
) -> StudyFile:
    """Read a study file, and put a command's options in the place of its keys.

    Args:
        path: The study file, or its folder.
        parameters: Values that replace those in ``[model]``, by name.
        **sections: Keys that replace those of ``averaging``, or of a question that the file has.

    Returns:
        The changed study. A parameter or a question's key that has been given is no longer swept.
    """
    file = StudyFile.read(path)
    document = file.document
    averaging_keys = sections.pop("averaging", {})

    fixed_names = set(parameters)
    questions = dict(document.questions)
    for heading, keys in sections.items():
        if heading not in questions:
            raise InputError(f"{file.path} has no [{heading}] section. Add one.")
        questions[heading] = _question_with_options(questions[heading], keys, document.data)
        fixed_names.update(f"{heading}.{key}" for key in keys)
    sweep = {name: values for name, values in document.sweep.items() if name not in fixed_names}

    replaced_names = {_canonical_name(name, file.index) for name in parameters}
    new_parameters = {}
    for name, value in document.model.parameters.items():
        if _canonical_name(name, file.index) not in replaced_names:
            new_parameters[name] = value
    new_parameters.update(parameters)
    return file.changed(
        model=document.model.changed({"parameters": new_parameters}),
        averaging=document.averaging.changed(averaging_keys),
        sweep=sweep,
        questions=questions,
    )


def _question_with_options(
    question: Question, keys: Mapping[str, Any], declared_tables: Collection[str]
) -> Question:
    """Change a question's keys. A file that was typed is found from here, and not by the study."""
    typed_texts = []
    for value in keys.values():
        parts = value.values() if isinstance(value, Mapping) else [value]
        typed_texts += [part for part in parts if isinstance(part, str)]

    def absolute_if_typed(table: Any) -> Any:
        if table in typed_texts and table not in declared_tables and Path(table).suffix:
            return os.path.abspath(table)
        return table

    return question.changed(keys).map_tables(absolute_if_typed)


def _canonical_name(key: str, letters: Collection[str]) -> Name:
    """Spell alike the keys that cover every element, such as ``a`` and ``a[i,j]``."""
    name = Name.parse(key)
    distinct_letters = set(name.subscripts).intersection(letters)
    if len(distinct_letters) == len(name.subscripts):
        return Name(name.base)
    return name


def is_study(name: str) -> bool:
    """Tell a study from a system, for a command that takes either.

    Args:
        name: What was typed.

    Returns:
        True if it ends in ``.toml``, or is a folder with a ``study.toml`` and no system's name.
    """
    has_study_file = Path(name, "study.toml").is_file()
    if has_study_file and name not in registry().items["system"]:
        return True
    return name.lower().endswith(".toml")
