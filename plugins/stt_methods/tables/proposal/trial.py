"""Running a proposed study, so that none is written that would be refused."""

from __future__ import annotations

import tomllib
import warnings
from collections.abc import Iterable, Iterator
from pathlib import Path

import attrs

from stt_core import InputError
from stt_methods.tables.proposal.draft import Draft
from stt_methods.tables.proposal.roles import Roles
from stt_registry.toolkit.studies import StudyFile, run_file

_DRAWS = 20


def refusals(
    draft: Draft, roles: Roles, names: Iterable[str], *, draws: bool
) -> Iterator[tuple[str, str]]:
    """Try each name as the formula. Gives those that are refused, and why."""
    keys = tomllib.loads(draft.text(Path(), roles))
    keys["averaging"] = keys.get("averaging", {}) | {"intervals": _DRAWS * draws}
    study = StudyFile.read(keys)
    for name in names:
        model = attrs.evolve(study.document.model, formula=name)
        try:
            with warnings.catch_warnings(action="ignore"):
                run_file(study.changed(model=model), progress=False)
        except InputError as error:
            yield name, str(error)
