"""Proposing the variation of a survey, of a list of species, or of a logger's series."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from stt_core import InputError
from stt_core.toolkit import (
    blanks_look_like_zeros,
    kind_of,
    labels_in,
    of_kind,
    sample_columns,
    source_of,
    unit_codes,
    words_in,
)
from stt_methods.tables.proposal.draft import Draft, symbols_for
from stt_methods.tables.proposal.roles import Roles
from stt_methods.tables.reader import read_table

_VARIATION, _AVERAGING = "[[variation]]", "[averaging]"
_MOST_GROUPS, _FEWEST_READINGS = 12, 30
_PER_AREA = {"per", "m2", "m3", "cm2", "ha"}


def _name_columns(draft: Draft, columns: list[str]) -> None:
    draft.names = symbols_for(columns)
    if len(columns) == 1:
        draft.give(_VARIATION, "columns", draft.names)
    else:
        why = "The formula's names are looked up here, and the others are left out."
        draft.give(_VARIATION, "choices", draft.names, why)


def _group_by(draft: Draft, columns: list[str], why: str) -> None:
    if columns:
        draft.guess(_AVERAGING, "by", columns[0] if len(columns) == 1 else columns, why, columns)


def series_of(roles: Roles) -> tuple[str, list[str]] | None:
    """Find the column of times, and those that mark each logger, if these are long series."""
    times = sorted(roles.having("time"), key=lambda name: not roles.has_dates(name))
    values = roles.having("value")
    if not times or not values or any(kind_of(name) == "count" for name in values):
        return None
    loggers: list[str] = []
    labels = roles.having("place", "replicate", "treatment", "label", "design")
    while labels and (now := roles.count(*times, *loggers)) < 0.99 * len(roles.table):
        best = max(labels, key=lambda name: roles.count(*times, *loggers, name))
        if roles.count(*times, *loggers, best) <= now:
            break
        loggers.append(labels.pop(labels.index(best)))
    readings = roles.count(*times, *loggers)
    is_long = readings >= _FEWEST_READINGS * roles.count(*loggers)
    return (times[0], loggers) if is_long and readings >= len(roles.table) / 2 else None


def propose_series(draft: Draft, roles: Roles, time: str, loggers: list[str]) -> None:
    """Average over the readings, and allow for their autocorrelation."""
    draft.kind = "a logger's series in time"
    _name_columns(draft, roles.having("value"))
    why = "each row is a reading, and those close in time are alike."
    draft.guess(_VARIATION, "position", time, why, [time])
    draft.offer(_VARIATION, "known", True, "If only this very period matters.")
    draft.findings.append(f"Times (a guess): {time}. Counts: none.")
    _group_by(draft, loggers, "each is a series of its own.")


def _commonest(table: pd.DataFrame, name: str, weights: Any = None) -> Any:
    codes, labels = labels_in(table, name)
    label = labels[np.bincount(codes + 1, weights)[1:].argmax()]
    return int(label) if label.isdecimal() and label == str(int(label)) else label


def _with_zeros(draft: Draft, roles: Roles, species: str) -> pd.DataFrame:
    """Tally the table, if it seems to list only what was found."""
    table, values = roles.table, roles.having("value")
    amounts = [name for name in values if kind_of(name) in ("count", "cover")]
    amounts = amounts or [name for name in values if not kind_of(name)]
    by = [name for name in sample_columns(table, species) if roles.roles[name] != "constant"]
    if not amounts and roles.count(*by, species) == len(table):
        amounts = values[:1]  # With one row for each species in a sample, these are its totals.
    elif not amounts and roles.having("year"):  # Each row is one individual.
        by = [name for name in by if kind_of(name) != "time"]
    is_listed = not amounts or roles.known(amounts[0]).min() > 0
    has_gaps = roles.count(*by, species) < roles.count(*by) * roles.count(species)
    if "tallied_species" in table.attrs or not (by and is_listed and (has_gaps or not amounts)):
        return table
    keys = {"sample": by, "species": species} | ({"abundance": amounts[0]} if amounts else {})
    try:
        tallied = read_table(table, tally=keys)
    except InputError as error:
        draft.warnings.append(f"The zeros seem to be absent, but the tally failed. {error}")
        return table
    draft.kind = "a list of species with no zeros, from "
    why = "only what was found is listed, so the zeros must be added."
    draft.guess("data", "tally", keys, why, [*by, species, *amounts[:1]])
    advice = 'A sample with nothing in it has no row. If there were any, add census = "FILE" to '
    draft.say("data", advice := f"{advice}the tally, for a table of all the samples.")
    draft.warnings.append(advice)
    return tallied


def _one_species(draft: Draft, roles: Roles, reading: Mapping[str, Any]) -> tuple[Roles, list[str]]:
    """Keep species and seasons apart. Gives one analysis's rows, and any columns for ``by``."""
    columns = sorted(roles.having("species"), key=lambda name: -roles.count(name))
    # With many columns of values, or one row for each, species are no list of what was found.
    if (
        not columns
        or len(roles.having("value")) > 10
        or roles.count(columns[0]) == len(roles.table)
    ):
        return roles, []
    species, by, where = columns[0], [], {}
    table = _with_zeros(draft, roles, species)
    amounts = of_kind(table.select_dtypes("number"), "count")
    found = np.log1p(table[amounts[-1]].fillna(0).clip(lower=0)) if amounts else None
    seasons = [name for name in roles.having("time") if "season" in words_in(name)]
    chosen = {name: _commonest(table, name, found) for name in (species, *seasons)}
    for name, label in chosen.items():
        if name == species and roles.count(name) <= _MOST_GROUPS:
            by.append(name)
        else:
            where[name] = label
    if where:
        why = "the commonest is chosen. For each of several, list them here and add by."
        draft.guess(_VARIATION if "where" in reading else "data", "where", where, why, where)
    draft.used |= set(chosen)
    return Roles(read_table(table, where=chosen)), by


def _occasion(roles: Roles) -> str | None:
    """Find a time that is crossed with the outermost units."""
    nest = roles.nest(has_occasions=True)
    for name in [*roles.having("year"), *roles.having("time")] if nest else ():
        times, units, visits = roles.count(name), roles.count(nest[0]), roles.count(nest[0], name)
        if times >= 3 and visits >= 1.3 * units and visits >= 1.5 * times:
            return name
    return None


def _error_of(roles: Roles, name: str, units: list[str], nest: list[str]) -> str | None:
    """Suggest a kind of count for small whole numbers, from their spread within units."""
    known, kind = roles.known(name), kind_of(name)
    if known.min() < 0 or not roles.is_whole(name) or _PER_AREA & set(words_in(name)):
        return None
    is_of_units = bool(nest) and roles.is_constant_within(name, *nest) and roles.count(name) > 2
    is_large = known.min() > 0 and known.mean() > 20
    if kind != "count" and (kind in ("measure", "cover") or is_large or is_of_units):
        return None
    groups = pd.Series(roles.numbers[name]).groupby(unit_codes(roles.table, units))
    spread = groups.var().sum() / max(groups.mean()[groups.count() > 1].sum(), 1e-9)
    if kind != "count" and spread > 8 and 20 < known.max() <= 100:
        return None  # That is more like percent cover.
    return "negbin" if units and spread > 1.5 else "poisson"


def _propose_design(draft: Draft, roles: Roles) -> tuple[list[str], str | None]:
    occasion = _occasion(roles)
    nest = roles.nest(has_occasions=bool(occasion))
    draft.kind += "repeated visits" if occasion else "a nested survey" if nest else "single patches"
    draft.findings.append(f"Nesting (a guess): {'/'.join(nest) or 'none, so each row is a patch'}.")
    if not nest:
        draft.say(
            _VARIATION, 'No column groups the rows, so each is a patch. If not: nest = "a/b".'
        )
        return nest, occasion
    sizes = ", ".join(f"{roles.count(*nest[: at + 1])} of {name}" for at, name in enumerate(nest))
    draft.guess(_VARIATION, "nest", "/".join(nest), f"the units, outermost first: {sizes}.", nest)
    if occasion:
        draft.guess(_VARIATION, "occasion", occasion, "the same units are revisited.", [occasion])
        draft.findings.append(f"Occasions (a guess): {occasion}.")
    why = 'the curve acts here, and rows are samples. If rows are patches, use "residual".'
    draft.guess(_VARIATION, "acts_at", nest[-1], why, [])
    for name in roles.having("label"):
        if roles.count(name) <= 4 and roles.is_constant_within(name, nest[0]):
            draft.offer(_VARIATION, "strata", name, "If these were sampled as strata.")
    for name in roles.having("design"):
        draft.offer(_VARIATION, "adjust", [name], "If it changes only what is observed.")
    return nest, occasion


def _propose_scales(draft: Draft, roles: Roles, nest: list[str], occasion: str | None) -> None:
    """Give counts their errors, and other values a scale and a shape."""
    units = [*nest, *filter(None, [occasion])]
    kinds = {name: _error_of(roles, column, units, nest) for name, column in draft.names.items()}
    counts = {name: kind for name, kind in kinds.items() if kind}
    lowest = {n: roles.known(c).min() for n, c in draft.names.items() if n not in counts}
    errors = counts | {name: "tweedie" for name, x in lowest.items() if x == 0}
    shapes = {name: "lognormal" if x > 0 else "normal" for name, x in lowest.items() if x}
    logs = {name: "log" for name, shape in shapes.items() if shape == "lognormal"}
    draft.findings.append(f"Counts (a guess): {', '.join(counts) or 'none'}.")
    for key, by_name, why in (
        ("error", errors, "these are noisy samples. Take this out if each row is a full census."),
        ("transform", logs, "the levels' effects add up on this scale."),
        ("distribution", shapes, "this is the shape among patches. The result checks it."),
    ):
        if by_name:
            lone, *others = kinds
            draft.guess(_VARIATION, key, by_name if others else by_name[lone], why, [])
    if errors and (efforts := roles.having("effort")[:1]):
        draft.guess(_VARIATION, "effort", efforts[0], "density is per unit of this.", efforts)


def propose_survey(draft: Draft, roles: Roles, reading: Mapping[str, Any]) -> None:
    """Fill in the table's keys and its variation."""
    blank = [n for n in roles.having("value") if blanks_look_like_zeros(n, roles.numbers[n])]
    if blank and "blank_is_zero" not in reading and (len(blank) > 1 or not roles.having("species")):
        draft.guess("data", "blank_is_zero", blank, "a blank in these means none was found.", [])
        draft.findings.append(f"Blanks are taken as 0 (a guess) in: {', '.join(blank)}.")
        roles = Roles(read_table(roles.table, blank_is_zero=blank))
    whole, (roles, by) = roles, _one_species(draft, roles, reading)
    # One species' counts may well be all 0 or 1.
    values = [n for n in roles.numbers if whole.roles.get(n, "value") == "value" or n in blank]
    values = [name for name in values if roles.count(name) > 1] or whole.having("effort")
    if not values:
        raise InputError(
            f"{source_of(roles.table)} has no column of measurements that vary. If it lists the "
            "samples that were taken, name it as the census in another table's tally."
        )
    _name_columns(draft, sorted(values, key=lambda name: kind_of(name) != "count"))
    _propose_scales(draft, roles, *_propose_design(draft, roles))
    if roles.positions:
        draft.offer(_VARIATION, "position", roles.positions[0], "If neighbours are alike.")
    treatments = [name for name in roles.having("treatment") if roles.count(name) <= _MOST_GROUPS]
    _group_by(draft, [*by, *treatments], "each is analysed apart.")
    times = [] if draft.used & set(roles.having("year")) else roles.having("time")
    for name in (*roles.having("species", "year"), *times):
        if name not in draft.used and roles.count(name) <= _MOST_GROUPS:
            draft.warnings.append(f"The values of {name} are pooled. To keep them apart, use by.")
