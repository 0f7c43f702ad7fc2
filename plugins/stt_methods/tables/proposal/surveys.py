"""Proposing the variation of a survey."""

from __future__ import annotations

import copy
from itertools import product

import numpy as np
import pandas as pd

from stt_core import InputError
from stt_core.toolkit.columns import table_name, words_in_name
from stt_methods.tables.inspection.column_names import kind_from_name, without
from stt_methods.tables.proposal.common_keys import (
    VARIATION,
    propose_groups,
    propose_intervals,
    propose_variables,
)
from stt_methods.tables.proposal.designs import Design, find_design
from stt_methods.tables.proposal.draft import Draft
from stt_methods.tables.proposal.reshaping import MAX_GROUPS, choose_one_quantity, propose_species
from stt_methods.tables.proposal.roles import Roles
from stt_methods.tables.proposal.species import Listing
from stt_methods.tables.proposal.trial import refusals

# The first variable is always tried out, and then others up to this many rows times columns.
_MAX_CELLS_TRIED = 200_000
_WORDS_FOR_DENSITY = {"per", "m2", "m3", "cm2", "ha"}
_MAX_STRATA = 4


def propose_survey(draft: Draft, all_rows: Roles, listing: Listing | None) -> Draft:
    """Fill in the variation, with the fullest design that runs.

    Args:
        draft: The study so far.
        all_rows: The roles of the columns, in the whole table.
        listing: How the table lists its species, if it has rows for several.

    Returns:
        A finished copy of the draft.
    """
    by: list[str] = []
    if listing is None:
        table = _propose_one_quantity(draft, all_rows)
    else:
        table, by = propose_species(draft, listing)
    label_columns = all_rows.having("label")
    roles = all_rows if table is all_rows.table else Roles(table, label_columns)
    variables = _variable_columns(all_rows, roles, listing)

    # The design is that of one group, in which a plot may be all that there is of its block.
    treatments = _treatment_columns(roles)
    largest_group = roles
    if treatments:
        groups = roles.structure.units(treatments)
        largest_group = Roles(table[groups == np.bincount(groups).argmax()], label_columns)
    values = largest_group.numbers[variables[0]]
    if listing is not None and listing.sample and set(listing.sample) <= set(table):
        values = listing.sample_totals(largest_group.table)
    design = find_design(largest_group, values)
    return _fullest_that_runs(draft, all_rows, roles, variables, design, [*by, *treatments])


def _propose_one_quantity(draft: Draft, roles: Roles) -> pd.DataFrame:
    """Keep one quantity if the rows hold several, and return the rows that are left."""
    where = choose_one_quantity(roles)
    if not where:
        return roles.table
    reason = "the rows hold several quantities."
    draft.guess_reading("where", draft.reading.get("where", {}) | where, reason, where)
    return draft.read()


def _treatment_columns(roles: Roles) -> list[str]:
    """List the treatments, and the classes in the design, that have few enough labels for by."""
    classes = [name for name in roles.having("class") if name in roles.key_columns]
    columns = [*roles.having("treatment"), *classes]
    return [name for name in columns if roles.count(name) <= MAX_GROUPS]


def _variable_columns(all_rows: Roles, roles: Roles, listing: Listing | None) -> list[str]:
    """List the columns that a formula may use: counts first, and properties of sites last.

    Which columns are measurements is judged from ``all_rows``, because one species' counts may well
    be all 0 or 1. ``roles`` is of the rows that are analysed, in which they must vary.
    """
    measured = all_rows.having("value")
    abundance = None
    if listing is not None:
        abundance = listing.abundance or "count"
        measured.append(abundance)
    elif len(all_rows.having("value", "flag")) > 4:
        # In a table with a column for each of many species, a rare one's counts are all 0 or 1.
        measured += all_rows.having("flag")

    varying = [name for name in roles.numbers if len(np.unique(roles.observed(name))) > 1]
    variables = [name for name in varying if name in measured]
    if not variables:
        variables = [name for name in varying if name in all_rows.having("effort", "design")]
    if not variables:
        raise InputError(
            f"{table_name(roles.table)} has no column of measurements that vary. If it lists the "
            "samples that were taken, name it as the census in another table's tally."
        )

    def priority(name: str) -> tuple[bool, ...]:
        """Rank a column. False sorts before True."""
        return (
            name != abundance,
            kind_from_name(name) != "count",
            _is_shared_by_rows(roles, name),
            not roles.is_filled(name),
        )

    return sorted(variables, key=priority)


def _is_shared_by_rows(roles: Roles, name: str) -> bool:
    """Say whether only part of a row's key fixes a column's value, as a site fixes its altitude."""
    if not roles.compound_key:
        return False
    for column in roles.key_columns:
        if roles.structure.determines(without(roles.key_columns, column), name):
            return True
    return False


def _fullest_that_runs(
    draft: Draft, all_rows: Roles, roles: Roles, variables: list[str], design: Design, by: list[str]
) -> Draft:
    """Try ever simpler designs until one runs, first with all of ``by`` and then with its first."""
    groupings = [by]
    if len(by) > 1:
        groupings.append(by[:1])
    first_error = ""
    for grouping, candidate in product(groupings, design.simplifications()):
        trial = _completed(draft, roles, variables, candidate, grouping)
        main_name, *other_names = trial.names
        errors = refusals(trial, all_rows, [main_name], with_intervals=True)
        if errors:
            first_error = first_error or errors[main_name]
            continue
        if first_error:
            draft.warnings.append(f"A fuller design would be refused. {first_error}")

        names_to_try = other_names[: _MAX_CELLS_TRIED // len(roles.table)]
        errors = refusals(trial, all_rows, names_to_try, with_intervals=False)
        for name, error in errors.items():
            draft.warnings.append(f"{trial.names[name]} is left out. {error}")
        usable = [column for name, column in trial.names.items() if name not in errors]
        return _completed(draft, roles, usable, candidate, grouping)
    raise InputError(f"No study of {variables[0]} would run. {first_error}")


def _completed(
    draft: Draft, roles: Roles, variables: list[str], design: Design, by: list[str]
) -> Draft:
    """Return a copy of the draft that has all the keys for these variables, design and groups."""
    draft = copy.deepcopy(draft)
    propose_variables(draft, variables)
    _propose_design(draft, roles, design)
    _propose_distributions(draft, roles, design)
    if roles.positions:
        draft.offer(VARIATION, "position", roles.positions[0], "If neighbours are alike.")
    propose_groups(draft, by, "each is analysed apart.")
    propose_intervals(draft)

    may_be_pooled = roles.having("species", "year")
    uses_years = any(name in draft.used for name in roles.having("year"))
    if not design.occasion and not uses_years:
        may_be_pooled += roles.having("time")
    for name in may_be_pooled:
        if name not in draft.used and roles.count(name) <= MAX_GROUPS:
            draft.warnings.append(f"The values of {name} are pooled. To keep them apart, use by.")
    return draft


def _propose_design(draft: Draft, roles: Roles, design: Design) -> None:
    """Add the nest and the occasion, and offer any strata and covariates."""
    nest = design.nest
    occasion = design.occasion
    if occasion:
        draft.kind += "repeated visits"
    elif nest:
        draft.kind += "a nested survey"
    else:
        draft.kind += "single patches"
    if not nest:
        draft.findings.append("Nesting (a guess): none, so each row is a patch.")
        draft.say(VARIATION, 'No column groups the rows, so each is a patch. If not: nest = "a/b".')
        return

    path = "/".join(nest)
    draft.findings.append(f"Nesting (a guess): {path}.")
    unit_counts = []
    for depth, name in enumerate(nest, start=1):
        unit_counts.append(f"{roles.count(*nest[:depth])} of {name}")
    reason = f"the units, outermost first: {', '.join(unit_counts)}."
    draft.guess(VARIATION, "nest", path, reason, nest)
    if design.rival is not None:
        draft.doubt(VARIATION, "nest", "/".join(design.rival.nest), design.rival.condition)
    if occasion:
        draft.guess(VARIATION, "occasion", occasion, "the same units are revisited.", [occasion])
        draft.findings.append(f"Occasions (a guess): {occasion}.")
    reason = 'the curve acts here, and rows are samples. If rows are patches, use "residual".'
    draft.guess(VARIATION, "acts_at", nest[-1], reason, [])

    for name in without(roles.having("label"), *nest):
        if roles.count(name) <= _MAX_STRATA and roles.structure.determines(nest[:1], name):
            draft.offer(VARIATION, "strata", name, "If these were sampled as strata.")
    for name in roles.having("design"):
        draft.offer(VARIATION, "adjust", [name], "If it changes only what is observed.")


def _propose_distributions(draft: Draft, roles: Roles, design: Design) -> None:
    """Give counts a sampling error and any effort, and other values a scale and a shape."""
    count_errors = {}
    zero_heavy_errors = {}
    transforms = {}
    distributions = {}
    for name, column in draft.names.items():
        count_error = _count_error(roles, column, design)
        lowest = roles.observed(column).min()
        if count_error:
            count_errors[name] = count_error
        elif lowest == 0:
            zero_heavy_errors[name] = "tweedie"
        elif lowest > 0:
            transforms[name] = "log"
            distributions[name] = "lognormal"
        else:
            distributions[name] = "normal"
    errors = count_errors | zero_heavy_errors
    counted = ", ".join(count_errors) or "none"
    draft.findings.append(f"Counts (a guess): {counted}.")

    reason = "these are noisy samples. Take this out if each row is a full census."
    _guess_by_variable(draft, "error", errors, reason)
    _guess_by_variable(draft, "transform", transforms, "the levels' effects add up on this scale.")
    reason = "this is the shape among patches. The result checks it."
    _guess_by_variable(draft, "distribution", distributions, reason)

    efforts = [name for name in roles.having("effort") if (roles.numbers[name] > 0).all()]
    if errors and efforts and efforts[0] not in draft.names.values():
        draft.guess(VARIATION, "effort", efforts[0], "density is per unit of this.", efforts[:1])


def _guess_by_variable(draft: Draft, key: str, settings: dict[str, str], reason: str) -> None:
    """Add a key with a setting for each of some variables. A study's only variable is not named."""
    if not settings:
        return
    if len(draft.names) == 1:
        (setting,) = settings.values()
        draft.guess(VARIATION, key, setting, reason, [])
    else:
        draft.guess(VARIATION, key, settings, reason, [])


def _count_error(roles: Roles, name: str, design: Design) -> str | None:
    """Suggest "poisson" or "negbin" for a column of counts, from their dispersion within units.

    Returns ``None`` if the column does not look like counts.
    """
    observed = roles.observed(name)
    is_density = any(word in _WORDS_FOR_DENSITY for word in words_in_name(name))
    if observed.min() < 0 or not roles.has_whole_numbers(name) or is_density:
        return None
    is_named_as_count = kind_from_name(name) == "count"
    if not is_named_as_count and _looks_measured(roles, name, design):
        return None

    unit_columns = list(design.nest)
    if design.occasion:
        unit_columns.append(design.occasion)
    by_unit = pd.Series(roles.numbers[name]).groupby(roles.structure.units(unit_columns))
    replicated_means = by_unit.mean()[by_unit.count() > 1]
    variance_to_mean = by_unit.var().sum() / max(replicated_means.sum(), 1e-9)
    looks_like_percent_cover = variance_to_mean > 8 and 20 < observed.max() <= 100
    if not is_named_as_count and looks_like_percent_cover:
        return None
    if unit_columns and variance_to_mean > 1.5:
        return "negbin"
    return "poisson"


def _looks_measured(roles: Roles, name: str, design: Design) -> bool:
    """Say whether a column of whole numbers is more likely to hold measurements than counts."""
    if kind_from_name(name) in ("measure", "cover"):
        return True
    observed = roles.observed(name)
    if observed.min() > 0 and observed.mean() > 20:
        return True
    # A value that is the same throughout each unit is a property of the unit.
    if not design.nest:
        return False
    return roles.structure.determines(design.nest, name) and roles.count(name) > 2
