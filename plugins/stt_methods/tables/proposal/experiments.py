"""Recognising an experiment, and proposing its fit."""

from __future__ import annotations

import re
from typing import NamedTuple

import numpy as np

from stt_core.toolkit.columns import words_in_name
from stt_methods.tables.inspection.column_names import kind_from_name, without
from stt_methods.tables.proposal.common_keys import DATA, FIT, propose_groups
from stt_methods.tables.proposal.designs import find_design
from stt_methods.tables.proposal.draft import Draft, symbols_for
from stt_methods.tables.proposal.roles import Roles, spaced_words

# The names of outcomes that are counted out of a known number, such as the prey offered.
_TRIAL_OUTCOME = re.compile(r"\b(eaten|kill|consum|attacked|surv(?!ey)|dead|died|alive|germinated)")
_OTHER_OUTCOME = re.compile(r"\b(fitness|fecundity|seeds?|offspring|yield|growth|response|final)\b")
_SET_BY_EXPERIMENTER = re.compile(
    r"\b(init\w*|density|offered|prey|n0|dose|conc\w*|temp\w*|neighbou?rs?|sown)\b"
)
_MIN_UNITS = 5


class Experiment(NamedTuple):
    """The columns of an experiment.

    Attributes:
        response: The column that a model is to predict.
        predictors: The columns that it may depend on, the likeliest first.
    """

    response: str
    predictors: list[str]


def _matching(pattern: re.Pattern[str], names: list[str]) -> list[str]:
    return [name for name in names if pattern.search(spaced_words(name))]


def _without_repeats(names: list[str]) -> list[str]:
    return list(dict.fromkeys(names))


def find_experiment(roles: Roles, *, lists_species: bool) -> Experiment | None:
    """Find a response and its predictors, if the table is of an experiment.

    A table that ``lists_species`` is taken as one only if its columns' names say so.
    """
    paired = _from_paired_names(roles)
    if paired is not None:
        return paired

    measured = roles.having("value")
    outcomes = _matching(_TRIAL_OUTCOME, measured) or _matching(_OTHER_OUTCOME, measured)
    possible_causes = roles.having("value", "design", "label", "number")
    numeric = [name for name in possible_causes if name in roles.numbers]
    causes = without(_matching(_SET_BY_EXPERIMENTER, numeric), *outcomes)
    has_focal_species = any(name.lower() == "focal" for name in roles.table)
    if outcomes and (causes or has_focal_species):
        # Of two outcomes that add up to the number offered, the one that is eaten is the response.
        deaths = [name for name in outcomes if "alive" not in name.lower()]
        response = deaths[0] if deaths else outcomes[0]
        others = without([*roles.having("design"), *measured], *outcomes)
        return Experiment(response, _without_repeats([*causes, *others]))

    if lists_species or roles.having("place") or roles.positions:
        return None
    return _from_set_levels(roles, causes)


def _from_paired_names(roles: Roles) -> Experiment | None:
    """Look for a pair of columns such as x and y, N0 and N1, or At and Atp1."""
    columns = {}
    for name in roles.having("value", "design"):
        columns["".join(words_in_name(name))] = name
    pairs = []
    if len(roles.numbers) == 2:
        pairs.append(("x", "y"))
    pairs.append(("n0", "n1"))
    for stem in columns:
        if stem[-1:].isdigit():
            continue  # Species sp1 and sp11 are no such pair.
        for later in (f"{stem}p1", f"{stem}1", f"next{stem}", f"{stem}next"):
            pairs.append((stem, later))
    for earlier, later in pairs:
        is_longer_series = f"{earlier}2" in columns
        if earlier in columns and later in columns and not is_longer_series:
            return Experiment(columns[later], [columns[earlier]])
    return None


def _from_set_levels(roles: Roles, causes: list[str]) -> Experiment | None:
    """Take levels that were set in advance as treatments, in a table that has no places."""
    doses = roles.having("design")
    doses += [name for name in roles.having("treatment") if name in roles.numbers]
    doses += [name for name in causes if roles.count(name) <= len(roles.table) / 10]
    outcomes = without(roles.having("value"), *doses)
    if not doses or not outcomes:
        return None
    if roles.compound_key and not any(name in roles.key_columns for name in doses):
        return None
    # A size or a temperature is more likely to be a covariate.
    not_covariates = [name for name in outcomes if kind_from_name(name) != "measure"]
    response = not_covariates[0] if not_covariates else outcomes[0]
    return Experiment(response, _without_repeats([*doses, *without(outcomes, response)]))


def propose_fit(draft: Draft, roles: Roles, experiment: Experiment) -> None:
    """Fill in a fit, and show where the field's variation would go."""
    response = experiment.response
    draft.kind = "an experiment"
    draft.names = symbols_for(experiment.predictors)
    draft.guess(FIT, "response", response, "this is what the model predicts.", [response])
    draft.findings.append(f"Response (a guess): {response}.")
    _propose_error(draft, roles, experiment)
    _propose_columns(draft)

    nest = find_design(roles, roles.numbers[response]).nest
    if nest and roles.count(nest[0]) >= _MIN_UNITS:
        draft.guess(DATA, "units", nest[0], "rows of one unit are not independent.", nest[:1])

    # Only the focal species has its own curve. Any other column of species is the neighbours'.
    species = roles.having("species")
    focal = [name for name in species if name.lower().startswith("foc")] or species
    treatments = without(roles.having("treatment"), *experiment.predictors)
    propose_groups(draft, [*focal[:1], *treatments], "each has its own curve.")

    first_name = next(iter(draft.names))
    heading = "# For the transition, add the field's variation: from a table, or as here."
    draft.sections[heading] = [
        "# [[variation]]",
        f"# means.{first_name} = 10",
        f"# variances.{first_name} = 40",
        '# distribution = "gamma"',
    ]


def _propose_error(draft: Draft, roles: Roles, experiment: Experiment) -> None:
    """Choose the distribution of the response about its mean."""
    response = experiment.response
    observed = roles.observed(response)
    lowest = observed.min()
    highest = observed.max()
    is_count = (
        roles.has_whole_numbers(response) and lowest >= 0 and kind_from_name(response) != "measure"
    )
    is_skewed = lowest > 0 and highest > 20 * lowest and observed.mean() > 1.3 * np.median(observed)
    trials = _trials_column(roles, experiment)
    if is_count and trials is not None:
        draft.guess(FIT, "error", "binomial", f"each is a number out of {trials}.", [])
        draft.give(FIT, "trials", trials)
    elif is_count and (lowest == 0 or highest < 200):
        draft.guess(FIT, "error", "negbin", "these are counts, which may be clumped.", [])
    elif is_skewed:
        draft.guess(FIT, "error", "lognormal", "errors grow with the mean.", [])
    else:
        draft.guess(FIT, "error", "normal", "errors are alike in every row.", [])


def _trials_column(roles: Roles, experiment: Experiment) -> str | None:
    """Return the first predictor, if it has whole numbers that the response never exceeds."""
    if not experiment.predictors:
        return None
    name = experiment.predictors[0]
    is_exceeded = (roles.numbers[experiment.response] > roles.numbers[name]).any()
    if roles.has_whole_numbers(name) and not is_exceeded:
        return name
    return None


def _propose_columns(draft: Draft) -> None:
    """Say which column is behind each name, where the two differ.

    Only the first predictor's is given as a key, since the formula may not use the others.
    """
    renamed = {name: column for name, column in draft.names.items() if name != column}
    if not renamed:
        return
    first_name = next(iter(draft.names))
    if first_name in renamed:
        first_column = {first_name: renamed[first_name]}
        draft.give(FIT, "columns", first_column, "The column behind this name.")
    if without(renamed, first_name):
        draft.offer(FIT, "columns", renamed, "List those that the formula uses.")
