"""Running a proposed study, so that none is written that would be refused."""

from __future__ import annotations

import tomllib
import warnings
from collections.abc import Iterable
from pathlib import Path

import attrs

from stt_core import InputError
from stt_methods.tables.proposal.draft import Draft
from stt_methods.tables.proposal.roles import Roles
from stt_registry.toolkit.studies import StudyFile, run_file

_TRIAL_DRAWS = 20


def refusals(
    draft: Draft, roles: Roles, names: Iterable[str], *, with_intervals: bool
) -> dict[str, str]:
    """Run the study once for each variable, with that variable alone as the formula.

    Args:
        draft: The study.
        roles: The roles of its table's columns.
        names: The variables, by their names in a formula.
        with_intervals: Whether to make a few draws too, to show that intervals would work.

    Returns:
        The error message of each variable that is refused.
    """
    keys = tomllib.loads(draft.text(Path(), roles))
    draws = _TRIAL_DRAWS if with_intervals else 0
    keys["averaging"] = keys.get("averaging", {}) | {"intervals": draws}
    study = StudyFile.read(keys)
    errors = {}
    for name in names:
        model = attrs.evolve(study.document.model, formula=name)
        try:
            with warnings.catch_warnings(action="ignore"):
                run_file(study.changed(model=model), progress=False)
        except InputError as error:
            errors[name] = str(error)
    return errors
