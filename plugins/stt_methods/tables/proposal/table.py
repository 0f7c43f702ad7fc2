"""Deciding whether a table is a logger's series, an experiment or a survey."""

import copy
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from stt_methods.tables.proposal.draft import Draft
from stt_methods.tables.proposal.experiments import find_experiment, propose_fit
from stt_methods.tables.proposal.reading import propose_reading, propose_zeros_for_blanks
from stt_methods.tables.proposal.reshaping import find_listing
from stt_methods.tables.proposal.roles import Roles
from stt_methods.tables.proposal.series import find_series, propose_series
from stt_methods.tables.proposal.species import LIKELY_SCORE, species_scores
from stt_methods.tables.proposal.surveys import propose_survey
from stt_methods.tables.proposal.trial import refusals


def propose(file: Path, reading: Mapping[str, Any]) -> tuple[Draft, Roles]:
    """Draft a study for a table.

    Args:
        file: The table's file.
        reading: The options that the user gave for reading it.

    Returns:
        The draft, and the role of each of the table's columns.
    """
    draft = Draft(file, dict(reading))
    roles = propose_reading(draft)
    lists_species = False
    if roles.compound_key:
        lists_species = max(species_scores(roles).values(), default=0) >= LIKELY_SCORE

    series = None if lists_species else find_series(roles)
    if series is not None:
        series_draft = copy.deepcopy(draft)
        propose_series(series_draft, roles, series)
        first_name = list(series_draft.names)[:1]
        errors = refusals(series_draft, roles, first_name, with_intervals=True)
        if not errors:
            return series_draft, roles
        for error in errors.values():
            draft.warnings.append(f"A series in time would be refused. {error}")

    experiment = find_experiment(roles, lists_species=lists_species)
    if experiment is not None:
        propose_fit(draft, roles, experiment)
        return draft, roles

    roles = propose_zeros_for_blanks(draft, roles)
    listing = find_listing(draft, roles)
    return propose_survey(draft, roles, listing), roles
