"""Deciding what kind of table this is."""

from collections.abc import Mapping
from typing import Any

from stt_core import InputError
from stt_methods.tables.dates import dates_in
from stt_methods.tables.proposal.draft import Draft
from stt_methods.tables.proposal.experiments import propose_fit, response_and_predictors
from stt_methods.tables.proposal.roles import Roles
from stt_methods.tables.proposal.surveys import propose_series, propose_survey, series_of


def propose(roles: Roles, reading: Mapping[str, Any]) -> Draft:
    """Draft a study. ``reading`` holds the options that the table was read with."""
    draft = Draft(warnings=list(roles.faults))
    if series := series_of(roles):
        propose_series(draft, roles, *series)
        try:
            dates_in(roles.table, series[0])
        except InputError as error:
            draft.warnings.append(str(error))
    elif experiment := response_and_predictors(roles):
        propose_fit(draft, roles, *experiment)
        return draft
    else:
        propose_survey(draft, roles, reading)
    draft.give("[averaging]", "intervals", 2000)
    draft.give("[averaging]", "seed", 1)
    return draft
