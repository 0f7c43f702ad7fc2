"""Getting the results to compare: from systems' names, study files and saved results."""

from __future__ import annotations

import os
import warnings
from collections.abc import Mapping
from pathlib import Path

import attrs
import xarray as xr

import stt_core as stt
from stt_core import InputError, record
from stt_core.toolkit.formulas import Role
from stt_core.toolkit.questions import Study, execute_study
from stt_core.toolkit.results import add_warnings
from stt_methods.comparison.rows import DYNAMICS_PARTS, Results
from stt_methods.dynamics.questions import DynamicsQuestion
from stt_methods.dynamics.settings import Dynamics
from stt_methods.dynamics.systems import regional_model
from stt_registry import ModelCard, get_system, registry
from stt_registry.toolkit.commands import is_study
from stt_registry.toolkit.studies import StudyFile, build_study, with_study_record

_NO_EQUILIBRIA = "Its equilibria were not found."

# The keys of a study's [dynamics] that bear on its equilibria.
_EQUILIBRIUM_KEYS = ("closure", "multiplier", "within", "retention", "redraw")


def compare(
    *sources: str | os.PathLike[str] | Results, roles: Mapping[str, Role] | None = None
) -> xr.Dataset:
    """Compare registered systems, study files, saved results and Datasets.

    Args:
        sources: Each is a system's name, a study file, a saved result or its folder, or results in
            memory. With none, every system is compared. A study file is run, and its draws are
            kept. A folder's equilibria are read with its terms.
        roles: ``density``, ``environment`` or ``competition``, for variables whose models declare
            no role.

    Returns:
        What ``stt_core.compare`` returns. Each row is named after its system, file or model.

    Examples:
        >>> import stt_registry
        >>> comparison = stt_registry.compare("logistic")
        >>> comparison.system.values.tolist()
        ['logistic']
        >>> comparison.share.idxmax("mechanism").item()
        'variance in density'
    """
    results_by_name = {}
    for number, source in enumerate(sources or registry().items["system"], start=1):
        with warnings.catch_warnings(action="ignore", category=stt.ScaleTransitionWarning):
            name, results = _name_and_results(source)
        if not name:
            name = f"result {number}"
        if name in results_by_name:
            name = f"{name} ({number})"
        results_by_name[name] = results
    return stt.compare(results_by_name, roles=roles)


def _name_and_results(source: str | os.PathLike[str] | Results) -> tuple[str, Results]:
    """Return a source's name, which may be empty, and its results. Run it if need be."""
    if not isinstance(source, str | os.PathLike):
        return _model_name(source), source
    path = Path(source)
    looks_like_a_path = path.exists() or bool(path.suffix)
    if source in registry().items["system"] or not looks_like_a_path:
        return str(source), _run_system(get_system(str(source)))

    if path.is_dir():
        if (path / "result.nc").exists():
            path = path / "result.nc"
        else:
            path = path / "study.toml"
    if path.stem in ("result", "study"):
        name = path.resolve().parent.name
    else:
        name = path.stem
    if is_study(str(path)):
        return name, _run_study_file(path)
    return name, _load_results(path)


def _model_name(results: Results) -> str:
    if isinstance(results, xr.Dataset):
        first_part = results
    else:
        first_part = next(iter(results.values()))
    return record(first_part, "model").get("name") or ""


def _run_study_file(path: Path) -> Mapping[str, xr.Dataset]:
    file = StudyFile.read(path)
    with file.explained():
        parts = _run_with_dynamics(build_study(file))
        if not parts:
            return parts
        return with_study_record(file, parts)


def _load_results(path: Path) -> dict[str, xr.Dataset]:
    """Load a saved result. If it is a folder's, add the equilibria and effects of the same run."""
    terms = stt.load(path)
    parts = {"result": terms}
    if path.name != "result.nc":
        return parts
    for name in DYNAMICS_PARTS:
        file = path.with_name(f"{name}.nc")
        if not file.exists():
            continue
        part = stt.load(file)
        # A file that lies beside the terms may come from another run.
        if _parameters_and_variation(part) == _parameters_and_variation(terms):
            parts[name] = part
    return parts


def _parameters_and_variation(result: xr.Dataset) -> tuple[object, object]:
    parameters = record(result, "model").get("parameters", {})
    values = {name: keys["value"] for name, keys in parameters.items()}
    return values, record(result, "inputs").get("variation")


def _run_system(card: ModelCard) -> dict[str, xr.Dataset]:
    """Return the terms of a system's example, with its equilibria if it has dynamics."""
    parts = _run_keeping_draws(Study(model=card.variant(), variation=card.variation))
    try:
        if card.dynamics or card.variant().time:
            regional = regional_model(card.name)
            question = DynamicsQuestion(closure=regional.moments or regional.closures or None)
            study = Study(
                model=regional.model, variation=regional.variation, questions={"dynamics": question}
            )
            parts = _run_with_dynamics(study) | parts
    except InputError as error:
        parts["result"] = add_warnings(parts["result"], [f"{_NO_EQUILIBRIA} {error}"])
    return {name: stt.add_standing(part, card.standing) for name, part in parts.items()}


def _run_with_dynamics(study: Study) -> dict[str, xr.Dataset]:
    """Run a study, asking as much about its dynamics as it can answer without losing a group."""
    if study.sweep:
        raise InputError("A sweep cannot be compared. Remove [sweep], or give one point of it.")
    outcomes: list[dict[str, xr.Dataset]] = []
    refusal = ""
    attempts = _questions_to_try(study)
    for questions in attempts:
        try:
            attempt = attrs.evolve(study, questions=questions, only=["result", "dynamics"])
            parts = _run_keeping_draws(attempt)
        except InputError as error:
            if questions is attempts[-1] and not outcomes:
                raise
            refusal = str(error)
            continue
        terms = parts.get("result", xr.Dataset())
        if refusal and "equilibria" not in parts and record(terms, "model").get("time"):
            parts["result"] = add_warnings(terms, [f"{_NO_EQUILIBRIA} {refusal}"])
        outcomes.append(parts)
        if _count_failed_groups(parts) == 0:
            break
    return min(outcomes, key=_count_failed_groups)


def _count_failed_groups(parts: Mapping[str, xr.Dataset]) -> int:
    terms = parts.get("result", xr.Dataset())
    return len(record(terms, "inputs").get("failed_groups", ()))


def _questions_to_try(study: Study) -> list[dict[str, stt.Question]]:
    """List the sets of questions to try, the most demanding first.

    The first asks for each term's effect, and the second for the equilibria alone. A study with no
    dynamics of its own can fall back on its questions as they are.
    """
    dynamics = study.questions.get("dynamics")
    settings = {}
    if dynamics:
        settings = {key: getattr(dynamics, key) for key in _EQUILIBRIUM_KEYS}
        if isinstance(dynamics, Dynamics) and dynamics.closure == "moments":
            settings["time_step"] = dynamics.time_step
    attempts = []
    for effects in (True, False):
        question = DynamicsQuestion(**settings, effects=effects)
        attempts.append({**study.questions, "dynamics": question})
    if dynamics is None:
        attempts.append(dict(study.questions))
    return attempts


def _run_keeping_draws(study: Study) -> dict[str, xr.Dataset]:
    """Run a study, and keep its draws if it has any."""
    averaging = study.averaging
    if averaging.intervals is None and not averaging.keep_draws:
        parts = execute_study(study)  # Whether it has any then depends on its parameters.
        if not any("intervals" in record(part, "inputs") for part in parts.values()):
            return dict(parts)
    averaging = attrs.evolve(averaging, keep_draws=averaging.intervals != 0)
    return dict(execute_study(attrs.evolve(study, averaging=averaging)))
