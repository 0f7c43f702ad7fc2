"""Exporting the regional model of a study file, or of a registered system."""

from __future__ import annotations

import re
from collections.abc import Mapping
from pathlib import Path

from stt_core import InputError
from stt_core.toolkit.columns import table_standing
from stt_core.toolkit.questions import Estimates
from stt_methods.dynamics import systems
from stt_methods.dynamics.statistics.regional import regional_model
from stt_methods.embed.export import source_of
from stt_methods.embed.languages import LANGUAGES
from stt_registry import get_system
from stt_registry.toolkit.commands import is_study, read_study_with_options
from stt_registry.toolkit.files import read_bytes, write_all
from stt_registry.toolkit.studies import build_study

_MARK = re.compile(rb"regional model.*scale-\W*transition", re.DOTALL)


def export_named(
    name: str,
    parameters: Mapping[str, float],
    language: str | None,
    method: str | None,
    out: Path | None,
) -> tuple[str, list[str]]:
    """Give the source and the warnings that it quotes, and write it to ``out`` if that is given."""
    by_suffix = {one.suffix: key for key, one in LANGUAGES.items()}
    language = language or by_suffix.get(out.suffix.lower() if out else "")
    if not language:
        raise InputError(f"Give --language {'|'.join(LANGUAGES)}.")
    if out and out.exists() and not (out.is_file() and _MARK.search(read_bytes(out, 2000))):
        raise InputError(f"{out} is no earlier export, and would be lost. Choose another name.")
    if is_study(name):
        file = read_study_with_options(name, parameters)
        with file.explained():
            study = build_study(file)
            if study.averaging.by or study.sweep or "years" in study.over.values():
                raise InputError("An export is of one model: remove any by, [sweep] and years.")
            estimates = Estimates.of(study)
            regional = regional_model(estimates)
            warnings = list[str](estimates.warnings())
            if not regional.variation.names:
                raise InputError("Nothing varies among patches. Add [[variation]].")
            undetermined = [n for step in estimates.steps for n in step.declared.undetermined]
            if undetermined:
                raise InputError(
                    f"The data leave {undetermined[0]} undetermined. Fix it at a value."
                )
        marks = {table_standing(table) for table in file.tables.values()} - {""}
        origin = f"the study {Path(name).name}" + "".join(f", whose data are {m}" for m in marks)
        fitted = [n for step in estimates.steps if step.is_fit for n in step.finding.numbers or ()]
    else:
        regional = systems.regional_model(name, parameters)
        warnings = []
        fitted = []
        standing = get_system(name.partition("/")[0]).standing
        origin = f"the example variation of {name}, which is {standing}"
    warnings = [one for one in warnings if getattr(one, "outcome", "failed") == "failed"]
    text, warnings = source_of(regional, language, method, origin, fitted, warnings)
    if out:
        write_all({out: lambda path: path.write_text(text, encoding="utf-8")})
    return text, warnings
