"""Deciding what kind of table this is."""

import copy
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from stt_methods.tables.proposal.draft import Draft
from stt_methods.tables.proposal.experiments import propose_fit, response_and_predictors
from stt_methods.tables.proposal.reshaping import listing_in, read_soundly, with_zeros_for_blanks
from stt_methods.tables.proposal.roles import Roles
from stt_methods.tables.proposal.species import LIKELY, species_scores
from stt_methods.tables.proposal.surveys import propose_series, propose_survey, series_of
from stt_methods.tables.proposal.trial import refusals


def propose(file: Path, reading: Mapping[str, Any]) -> tuple[Draft, Roles]:
    """Draft a study. ``reading`` holds the options that were given for the table."""
    draft = Draft(file, dict(reading))
    roles = read_soundly(draft)
    is_listed = roles.has_compound_key and max(species_scores(roles).values(), default=0) >= LIKELY
    if not is_listed:
        series = series_of(roles)
        if series:
            tried = copy.deepcopy(draft)
            propose_series(tried, roles, *series)
            refused = dict(refusals(tried, roles, list(tried.names)[:1], draws=True))
            if not refused:
                return tried, roles
            draft.warnings += [
                f"A series in time would be refused. {why}" for why in refused.values()
            ]
    experiment = response_and_predictors(roles, is_listed=is_listed)
    if experiment:
        propose_fit(draft, roles, *experiment)
    else:
        roles = with_zeros_for_blanks(draft, roles)
        draft = propose_survey(draft, roles, listing_in(draft, roles))
    return draft, roles
