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
    """Plan a survey, with a study as the pilot. The options are those of ``stt_core.plan``."""
    file = StudyFile.read(path, data)
    with file.explained():
        # How a guess would be sampled is the plan's own affair, and no part of the study.
        entries: Sequence[Any] = file.document.variation
        errors = [entry.error for entry in entries if entry.means and entry.error]
        plain = [attrs.evolve(entry, error=None) if entry.means else entry for entry in entries]
        study = build_study(file.changed(variation=plain))
        if any(error != "poisson" for error in errors):
            raise InputError(f"A guess takes only {format_setting('error', 'poisson')}.")
        if "seed" in options:
            options["seed"] = resolve_seed(options["seed"])
        keys = {
            name: options.pop(name) for name in attrs.fields_dict(Averaging).keys() & options.keys()
        }
        changes = {
            name: options.pop(name) for name in attrs.fields_dict(Study).keys() & options.keys()
        }
        changes["parameters"] = changes.get("parameters", study.parameters) or {}
        study = attrs.evolve(study, averaging=study.averaging.changed(keys), **changes)
        plan = plan_survey(study, **{"error": "poisson" if errors else None, **options})
        return with_study_record(file, {"plan": plan})["plan"]
