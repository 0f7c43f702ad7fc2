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
from stt_core.names import Name
from stt_registry.catalogue import registry
from stt_registry.lookup import get_model
from stt_registry.study_document import StudyDocument
from stt_registry.study_file import StudyFile
from stt_registry.study_indices import labels_for


def parse_assignments(given: Sequence[str] | None, option: str) -> dict[str, str]:
    """Split each ``NAME=VALUE``."""
    pairs: dict[str, str] = {}
    for text in given or ():
        name, _, value = (part.strip() for part in text.partition("="))
        if not name or not value:
            raise InputError(f"{option} takes NAME=VALUE, not {text!r}.")
        if name in pairs:
            raise InputError(f"{option} gives {name} twice. Keep one.")
        pairs[name] = value
    return pairs


def parse_number(text: str, what: str) -> float:
    """Read one finite number."""
    try:
        value = float(text.replace("−", "-"))
    except ValueError:
        value = math.nan
    if not math.isfinite(value):
        hint = " Write decimals with a point." if "," in text else ""
        raise InputError(f"{what} must be a finite number, not {text!r}.{hint}")
    return value


def parse_numbers(given: Sequence[str] | None, option: str) -> dict[str, float]:
    """Read each ``NAME=NUMBER``."""
    pairs = parse_assignments(given, option)
    return {name: parse_number(value, f"{option} {name}") for name, value in pairs.items()}


def setting(text: str, what: str) -> Any:
    """Read a number, or ``FROM:TO:COUNT`` for an evenly spaced sweep."""
    parts = [parse_number(part, what) for part in text.split(":")]
    if len(parts) == 1:
        return parts[0]
    if len(parts) == 3 and parts[2].is_integer() and 2 <= parts[2] <= 1e6:
        return np.linspace(parts[0], parts[1], int(parts[2]))
    raise InputError(f"{what}: write a sweep as FROM:TO:COUNT, with COUNT from 2 to 1000000.")


def swept_values(given: Sequence[str] | None) -> dict[str, Any]:
    """Read each ``NAME=FROM:TO:COUNT`` or ``NAME=A,B,C``."""
    found: dict[str, Any] = {}
    for name, text in parse_assignments(given, "--sweep").items():
        values = [parse_number(part, f"--sweep {name}") for part in re.split("[:,]", text)]
        if text.count(":") not in (0, 2) or (":" in text and "," in text):
            raise InputError(f"--sweep takes NAME=FROM:TO:COUNT or NAME=A,B,C, and not {text!r}.")
        if ":" in text:
            found[name] = dict(zip(("from", "to", "count"), values, strict=True))
        else:
            found[name] = values
    return found


def parse_values(given: Sequence[str] | None, option: str) -> dict[str, Any]:
    """Read each ``NAME=VALUE``, whose value is a number, true, false or a word."""
    read: dict[str, Any] = {}
    for name, text in parse_assignments(given, option).items():
        if text[0].isalpha():
            read[name] = {"true": True, "false": False}.get(text.lower(), text)
        else:
            if text.isdecimal():
                read[name] = int(text)
            else:
                read[name] = parse_number(text, f"{option} {name}")
    return read


def with_standard_errors(
    model: stt.LocalModel, values: Mapping[str, Any], se: Sequence[str] | None
) -> dict[str, Any]:
    """Parameters' values, each with any standard error that ``--se`` gives it."""
    parameters = dict(values)
    known = {**model.values, **values}
    for name, error in parse_numbers(se, "--se").items():
        require_known("parameter for --se", [name], model.inputs)
        if name not in known:
            raise InputError(f"--se {name} needs its value too, as --param {name}=...")
        parameters[name] = {"value": known[name], "se": error}
    return parameters


def parse_named_formulas(given: Sequence[str], *, candidates: bool = False) -> dict[str, str]:
    """Read each ``[NAME=]FORMULA``. An unnamed candidate is called by its own text."""
    formulas: dict[str, str] = {}
    for position, text in enumerate(given, start=1):
        match = re.fullmatch(r"\s*(\w[\w .-]*?)\s*=(.*)", text, re.DOTALL)
        unnamed = "total" if len(given) == 1 else f"formula{position}"
        if match:
            name = match[1]
            formula = match[2]
        else:
            name = text if candidates else unnamed
            formula = text
        if name in formulas:
            raise InputError(f"--formula gives {name} twice. Give each its own name.")
        formulas[name] = formula.strip()
    return formulas


def parse_index(keys: Mapping[str, Any]) -> dict[str, Any]:
    """Read the labels that ``--index`` gives, among a model's keys."""
    return labels_for(keys.get("index", {}), StudyFile(StudyDocument()).table)


def local_model(
    formula: Sequence[str] | None, model: str | None, index: Mapping[str, Any] | None = None
) -> stt.LocalModel:
    """Build the model that ``--formula`` or ``--model`` describes."""
    if bool(formula) == bool(model):
        raise InputError("Give either --formula 'a*x^2' or --model NAME (see stt list).")
    if model:
        return get_model(model)
    return stt.FormulaModel(parse_named_formulas(formula or ()), index=index or {})


def study_of_table(data: Path, reading: Mapping[str, Any], **sections: Any) -> StudyFile:
    """Write the study of one table that a command stands for."""
    tables = {"table": {"file": str(data), **reading}}
    return StudyFile(StudyDocument.of({"data": tables, **sections}))


def read_study_with_options(
    path: str | Path, parameters: Mapping[str, Any], **sections: Mapping[str, Any]
) -> StudyFile:
    """Read a study file, and put a command's options in the place of its keys."""
    file = StudyFile.read(path)
    document = file.document
    averaging = sections.pop("averaging", {})
    questions = dict(document.questions)
    stated = {*parameters, *(f"{name}.{key}" for name, keys in sections.items() for key in keys)}
    for heading, keys in sections.items():
        if heading not in questions:
            raise InputError(f"{file.path} has no [{heading}] section. Add one.")
        typed = [text for given in keys.values() for text in _texts(given) if isinstance(text, str)]

        def from_here(table: Any, typed: Sequence[str] = typed) -> Any:
            """Find a file on the command line from here, and not from the study's folder."""
            is_file = table in typed and table not in document.data and Path(table).suffix
            return os.path.abspath(table) if is_file else table

        questions[heading] = questions[heading].changed(keys).map_tables(from_here)
    replaced = {_coverage(name, file.index) for name in parameters}
    kept = {
        name: value
        for name, value in document.model.parameters.items()
        if _coverage(name, file.index) not in replaced
    }
    return file.changed(
        model=document.model.changed({"parameters": {**kept, **parameters}}),
        averaging=document.averaging.changed(averaging),
        sweep={name: values for name, values in document.sweep.items() if name not in stated},
        questions=questions,
    )


def _coverage(key: str, letters: Collection[str]) -> Name:
    """Spell alike the keys that cover every element, such as ``a`` and ``a[i,j]``."""
    name = Name.parse(key)
    is_whole = len(set(name.subscripts).intersection(letters)) == len(name.subscripts)
    return Name(name.base) if is_whole else name


def _texts(given: Any) -> list[Any]:
    if isinstance(given, Mapping):
        return list(given.values())
    return [given]


def is_study(name: str) -> bool:
    """Say whether a name is that of a study file or its folder, and not of a system."""
    has_study = Path(name, "study.toml").is_file() and name not in registry().items["system"]
    return name.lower().endswith(".toml") or has_study
