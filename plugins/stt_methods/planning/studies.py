"""Planning with a study file as the pilot."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import attrs
import xarray as xr

from stt_core import InputError
from stt_core.toolkit.formatting import format_setting
from stt_core.toolkit.questions import Averaging, Study
from stt_core.toolkit.results import resolve_seed
from stt_methods.planning.power import plan_survey
from stt_registry.toolkit.studies import Source, StudyFile, build_study, with_study_record


def plan_study(path: Source, *, data: Any = None, **options: Any) -> xr.Dataset:
    """Plan a survey, with a study as the pilot.

    Args:
        path: A study file, a folder that holds ``study.toml``, or the same keys as a mapping. Its
            variation may come from a pilot survey, or be a guess.
        data: Tables to use in place of the study's files: one table, or several by name.
        options: The keyword arguments of ``stt_core.plan``, such as ``design``, ``cost`` and
            ``budget``. They override the study's own settings, such as its ``seed``.

    Returns:
        What ``stt_core.plan`` returns, with a record of the study.

    Examples:
        A guess at the variation, and two numbers of patches. A real plan needs more surveys.

        >>> import stt_registry
        >>> study = {
        ...     "model": {"formula": "N^2"},
        ...     "variation": [{"means": {"N": 10}, "variances": {"N": 4}}],
        ... }
        >>> result = stt_registry.plan_study(
        ...     study, design={"row": [10, 200]}, surveys=3, intervals=100, progress=False
        ... )
        >>> round(float(result.transition), 2)
        4.0
        >>> int(result.interval_width.idxmin())
        200
    """
    file = StudyFile.read(path, data)
    with file.explained():
        study, error = _build_pilot(file)
        if "seed" in options:
            options["seed"] = resolve_seed(options["seed"])
        averaging_changes = _take_fields(options, Averaging)
        study_changes = _take_fields(options, Study)
        study_changes["parameters"] = study_changes.get("parameters", study.parameters) or {}
        averaging = study.averaging.changed(averaging_changes)
        study = attrs.evolve(study, averaging=averaging, **study_changes)
        options.setdefault("error", error)
        plan = plan_survey(study, **options)
        return with_study_record(file, {"plan": plan})["plan"]


def _build_pilot(file: StudyFile) -> tuple[Study, str | None]:
    """Return the study, and the ``error`` with which its guessed variation would be sampled.

    How a guess would be sampled matters only to the plan, so it is left out of the study.
    """
    sections: Sequence[Any] = file.document.variation
    errors = []
    sections_without_errors = []
    for section in sections:
        is_guess = bool(section.means)
        if is_guess:
            if section.error:
                errors.append(section.error)
            section = attrs.evolve(section, error=None)
        sections_without_errors.append(section)
    study = build_study(file.changed(variation=sections_without_errors))
    if not errors:
        return study, None
    if any(error != "poisson" for error in errors):
        example = format_setting("error", "poisson")
        raise InputError(f"A guess takes only {example}.")
    return study, "poisson"


def _take_fields(options: dict[str, Any], owner: type) -> dict[str, Any]:
    """Remove from ``options`` those that are fields of an attrs class, and return them."""
    names = attrs.fields_dict(owner).keys() & options.keys()
    return {name: options.pop(name) for name in names}
