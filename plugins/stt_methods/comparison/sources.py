"""Getting the results to compare: from systems' names, study files and saved results."""

from __future__ import annotations

import os
import warnings
from collections.abc import Iterator, Mapping
from pathlib import Path

import attrs
import xarray as xr

import stt_core as stt
from stt_core import InputError, record
from stt_core.toolkit.formulas import Role
from stt_core.toolkit.questions import Study, execute_study
from stt_core.toolkit.results import add_warnings
from stt_methods.comparison.rows import PARTS, Results
from stt_methods.dynamics.questions import DynamicsQuestion
from stt_methods.dynamics.settings import Dynamics
from stt_methods.dynamics.systems import regional_model
from stt_registry import ModelCard, get_system, registry
from stt_registry.toolkit.commands import is_study
from stt_registry.toolkit.studies import StudyFile, build_study, with_study_record

_NOT_FOUND = "Its equilibria were not found."


def compare(
    *sources: str | os.PathLike[str] | Results, roles: Mapping[str, Role] | None = None
) -> xr.Dataset:
    """Compare registered systems, study files, saved results and Datasets. With none, every system.

    A study file is run, and its draws are kept. A folder's equilibria are read with its terms.
    """
    results = {}
    for at, source in enumerate(sources or registry().items["system"], start=1):
        with warnings.catch_warnings(action="ignore", category=stt.ScaleTransitionWarning):
            name, result = _named(source)
        name = name or f"result {at}"
        results[f"{name} ({at})" if name in results else name] = result
    return stt.compare(results, roles=roles)


def _named(source: str | os.PathLike[str] | Results) -> tuple[str, Results]:
    if not isinstance(source, str | os.PathLike):
        if isinstance(source, xr.Dataset):
            main = source
        else:
            main = next(iter(source.values()))
        return record(main, "model").get("name") or "", source
    path = Path(source)
    if source in registry().items["system"] or not (path.exists() or path.suffix):
        return str(source), _of_system(get_system(str(source)))
    if path.is_dir():
        path = path / ("result.nc" if (path / "result.nc").exists() else "study.toml")
    if path.stem in ("result", "study"):
        name = path.resolve().parent.name
    else:
        name = path.stem
    if is_study(str(path)):
        file = StudyFile.read(path)
        with file.explained():
            parts = _of_study(build_study(file))
            return name, parts and with_study_record(file, parts)
    main = stt.load(path)
    beside = (path.with_name(f"{part}.nc") for part in PARTS[1:] if path.name == "result.nc")
    others = {file.stem: stt.load(file) for file in beside if file.exists()}
    return name, {"result": main} | {k: one for k, one in others.items() if _is_about(one, main)}


def _is_about(part: xr.Dataset, terms: xr.Dataset) -> bool:
    """A file that lies beside the terms may come from another run."""

    def basis(result: xr.Dataset) -> list[object]:
        parameters = record(result, "model").get("parameters", {})
        values = {name: one["value"] for name, one in parameters.items()}
        return [values, record(result, "inputs").get("variation")]

    return basis(part) == basis(terms)


def _of_system(card: ModelCard) -> dict[str, xr.Dataset]:
    parts = _with_draws(Study(model=card.variant(), variation=card.variation))
    try:
        if card.dynamics or card.variant().time:
            regional = regional_model(card.name)
            asked = {
                "dynamics": DynamicsQuestion(closure=regional.moments or regional.closures or None)
            }
            study = Study(model=regional.model, variation=regional.variation, questions=asked)
            parts = _of_study(study) | parts
    except InputError as error:
        parts["result"] = add_warnings(parts["result"], [f"{_NOT_FOUND} {error}"])
    return {name: stt.add_standing(part, card.standing) for name, part in parts.items()}


def _of_study(study: Study) -> dict[str, xr.Dataset]:
    """Ask for as much as the study can answer, without losing a group by it."""
    if study.sweep:
        raise InputError("A sweep cannot be compared. Remove [sweep], or give one point of it.")
    found = list[dict[str, xr.Dataset]]()
    refusal = ""
    attempts = list(_questions(study))
    for questions in attempts:
        try:
            asked = attrs.evolve(study, questions=questions, only=["result", "dynamics"])
            parts = _with_draws(asked)
            found.append(parts)
        except InputError as error:
            if questions is attempts[-1] and not found:
                raise
            refusal = str(error)
            continue
        terms = parts.get("result", xr.Dataset())
        if refusal and "equilibria" not in parts and record(terms, "model").get("time"):
            parts["result"] = add_warnings(terms, [f"{_NOT_FOUND} {refusal}"])
        if not _groups_lost(parts):
            break
    return min(found, key=_groups_lost)


def _groups_lost(parts: Mapping[str, xr.Dataset]) -> int:
    return len(record(parts.get("result", xr.Dataset()), "inputs").get("failed_groups", ()))


def _questions(study: Study) -> Iterator[dict[str, stt.Question]]:
    """Give the questions with each term's effect; with the equilibria alone; and as they are."""
    own = study.questions.get("dynamics")
    keys = ["closure", "multiplier", "within", "retention", "redraw"]
    keys += ["time_step"] * (isinstance(own, Dynamics) and own.closure == "moments")
    kept = {name: getattr(own, name) for name in keys if own}
    for effects in (True, False):
        yield {**study.questions, "dynamics": DynamicsQuestion(**kept, effects=effects)}
    if own is None:
        yield dict(study.questions)


def _with_draws(study: Study) -> dict[str, xr.Dataset]:
    """Run a study, and keep its draws if it has any."""
    averaging = study.averaging
    if averaging.intervals is None and not averaging.keep_draws:
        parts = execute_study(study)  # Whether it has any then depends on its parameters.
        if not any("intervals" in record(part, "inputs") for part in parts.values()):
            return dict(parts)
    kept = attrs.evolve(averaging, keep_draws=averaging.intervals != 0)
    return dict(execute_study(attrs.evolve(study, averaging=kept)))
