"""Proposing the variation of a survey, or of a logger's series."""

from __future__ import annotations

import contextlib
import copy
from collections.abc import Sequence
from itertools import product

import numpy as np
import pandas as pd

from stt_core import InputError
from stt_core.toolkit.columns import record_of, set_record, table_name, words_in_name
from stt_methods.tables.dates import dates_in
from stt_methods.tables.inspection.column_names import kind_from_name
from stt_methods.tables.proposal.designs import Design, design_of
from stt_methods.tables.proposal.draft import Draft, symbols_for
from stt_methods.tables.proposal.reshaping import MOST_GROUPS, one_species, units_to_choose
from stt_methods.tables.proposal.roles import Roles
from stt_methods.tables.proposal.species import Listing
from stt_methods.tables.proposal.trial import refusals
from stt_methods.tables.records import Reading

_VARIATION = "[[variation]]"
_AVERAGING = "[averaging]"
_FEWEST_READINGS = 30
_MOST_TRIED = 200_000  # Rows times columns, beyond which only the first column is tried out.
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
    times = [name for name in times if roles.has_dates(name) or name in roles.numbers]
    if not times or not values or any(kind_from_name(name) == "count" for name in values):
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
    if is_long and readings >= len(roles.table) / 2:
        return (times[0], loggers)
    return None


def propose_series(draft: Draft, roles: Roles, time: str, loggers: list[str]) -> None:
    """Average over the readings, and allow for their autocorrelation."""
    draft.kind = "a logger's series in time"
    _name_columns(draft, roles.having("value"))
    why = "each row is a reading, and those close in time are alike."
    draft.guess(_VARIATION, "position", time, why, [time])
    draft.offer(_VARIATION, "known", True, "If only this very period matters.")
    draft.findings.append(f"Times (a guess): {time}. Counts: none.")
    _group_by(draft, loggers, "each is a series of its own.")
    _propose_date_order(draft, roles.table, time)
    _ask_for_intervals(draft)


def _propose_date_order(draft: Draft, table: pd.DataFrame, time: str) -> None:
    """Where the day or the month could be first, take the order that gives the shortest series."""
    try:
        dates_in(table, time)
    except InputError as error:
        spans = {}
        for order in ("dmy", "mdy", "ymd"):
            with contextlib.suppress(InputError):
                ordered = table[[time]]
                set_record(ordered, record_of(ordered, Reading)._replace(date_order=order))
                dates = dates_in(ordered, time)
                if dates is not None:
                    spans[order] = dates.max() - dates.min()
        if not spans:
            raise error from None
        best, *others = sorted(spans, key=spans.__getitem__)
        draft.guess_reading("date_order", best, "this puts the readings closest together.", [])
        for order in others[:1]:
            draft.doubt("data", "date_order", order, f"the dates in {time} are in that order")


def _ask_for_intervals(draft: Draft) -> None:
    draft.give(_AVERAGING, "intervals", 2000)
    draft.give(_AVERAGING, "seed", 1)


def _error_of(roles: Roles, name: str, units: list[str], nest: Sequence[str]) -> str | None:
    """Suggest a kind of count for small whole numbers, from their spread within units."""
    known = roles.known(name)
    kind = kind_from_name(name)
    if known.min() < 0 or not roles.is_whole(name) or _PER_AREA & set(words_in_name(name)):
        return None
    is_of_units = bool(nest) and roles.structure.determines(nest, name) and roles.count(name) > 2
    is_large = known.min() > 0 and known.mean() > 20
    if kind != "count" and (kind in ("measure", "cover") or is_large or is_of_units):
        return None
    groups = pd.Series(roles.numbers[name]).groupby(roles.structure.units(units))
    spread = groups.var().sum() / max(groups.mean()[groups.count() > 1].sum(), 1e-9)
    if kind != "count" and spread > 8 and 20 < known.max() <= 100:
        return None  # That is more like percent cover.
    if units and spread > 1.5:
        return "negbin"
    return "poisson"


def _propose_design(draft: Draft, roles: Roles, design: Design) -> None:
    nest = design.nest
    occasion = design.occasion
    draft.kind += "repeated visits" if occasion else "a nested survey" if nest else "single patches"
    draft.findings.append(f"Nesting (a guess): {'/'.join(nest) or 'none, so each row is a patch'}.")
    if not nest:
        draft.say(
            _VARIATION, 'No column groups the rows, so each is a patch. If not: nest = "a/b".'
        )
        return
    sizes = ", ".join(f"{roles.count(*nest[: at + 1])} of {name}" for at, name in enumerate(nest))
    draft.guess(_VARIATION, "nest", "/".join(nest), f"the units, outermost first: {sizes}.", nest)
    if design.rival:
        draft.doubt(_VARIATION, "nest", "/".join(design.rival[0]), design.rival[1])
    if occasion:
        draft.guess(_VARIATION, "occasion", occasion, "the same units are revisited.", [occasion])
        draft.findings.append(f"Occasions (a guess): {occasion}.")
    why = 'the curve acts here, and rows are samples. If rows are patches, use "residual".'
    draft.guess(_VARIATION, "acts_at", nest[-1], why, [])
    for name in roles.having("label"):
        if (
            roles.count(name) <= 4
            and name not in nest
            and roles.structure.determines(nest[:1], name)
        ):
            draft.offer(_VARIATION, "strata", name, "If these were sampled as strata.")
    for name in roles.having("design"):
        draft.offer(_VARIATION, "adjust", [name], "If it changes only what is observed.")


def _propose_scales(draft: Draft, roles: Roles, design: Design) -> None:
    """Give counts their errors, and other values a scale and a shape."""
    nest = design.nest
    units = [*design.nest, *filter(None, [design.occasion])]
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
    efforts = [name for name in roles.having("effort") if (roles.numbers[name] > 0).all()][:1]
    if errors and efforts and efforts[0] not in draft.names.values():
        draft.guess(_VARIATION, "effort", efforts[0], "density is per unit of this.", efforts)


def _values_of(whole: Roles, roles: Roles, listing: Listing | None) -> list[str]:
    """List the columns that a formula may use: counts first, and properties of sites last."""
    amount = [listing.amount or "count"] if listing else []
    # One species' counts may well be all 0 or 1, as may a rare one's in a table of many.
    wanted = [*amount, *whole.having("value")]
    flags = whole.having("flag")
    wanted += flags * (not listing and len(wanted) + len(flags) > 4)
    varying = [name for name in roles.numbers if len(np.unique(roles.known(name))) > 1]
    others = whole.having("effort", "design")
    values = [n for n in varying if n in wanted] or [n for n in varying if n in others]
    if not values:
        raise InputError(
            f"{table_name(roles.table)} has no column of measurements that vary. If it lists the "
            "samples that were taken, name it as the census in another table's tally."
        )

    def place(name: str) -> tuple[bool, ...]:
        marks = roles.marks if roles.has_compound_key else ()
        is_shared = any(roles.structure.determines(list({*marks} - {one}), name) for one in marks)
        return (
            name not in amount,
            kind_from_name(name) != "count",
            is_shared,
            not roles.is_filled(name),
        )

    return sorted(values, key=place)


def _described(
    draft: Draft, roles: Roles, values: list[str], design: Design, by: list[str]
) -> Draft:
    draft = copy.deepcopy(draft)
    _name_columns(draft, values)
    _propose_design(draft, roles, design)
    _propose_scales(draft, roles, design)
    if roles.positions:
        draft.offer(_VARIATION, "position", roles.positions[0], "If neighbours are alike.")
    _group_by(draft, by, "each is analysed apart.")
    _ask_for_intervals(draft)
    if design.occasion or draft.used & set(roles.having("year")):
        times = []
    else:
        times = roles.having("time")
    for name in (*roles.having("species", "year"), *times):
        if name not in draft.used and roles.count(name) <= MOST_GROUPS:
            draft.warnings.append(f"The values of {name} are pooled. To keep them apart, use by.")
    return draft


def propose_survey(draft: Draft, whole: Roles, listing: Listing | None) -> Draft:
    """Fill in the variation, with the fullest design that runs."""
    table, by = one_species(draft, listing) if listing else (whole.table, [])
    if not listing:
        where = units_to_choose(whole)
        if where:
            why = "the rows hold several quantities."
            draft.guess_reading("where", draft.reading.get("where", {}) | where, why, where)
            table = draft.read()
    labels = whole.having("label")
    roles = whole if table is whole.table else Roles(table, labels)
    values = _values_of(whole, roles, listing)
    kinds = [*roles.having("treatment"), *(n for n in roles.having("class") if n in roles.marks)]
    kinds = [name for name in kinds if roles.count(name) <= MOST_GROUPS]
    # The design is that of one group, in which a plot may be all that there is of its block.
    units = roles.structure.units(kinds)
    if kinds:
        group = Roles(table[units == np.bincount(units).argmax()], labels)
    else:
        group = roles
    outcome = group.numbers[values[0]]
    if listing and listing.sample and set(listing.sample) <= set(table):
        outcome = listing.totals(group.table)
    design = design_of(group, outcome)
    by = [*by, *kinds]
    refusal = ""
    for groups, simpler in product([by, by[:1]] if by[1:] else [by], design.simpler()):
        tried = _described(draft, roles, values, simpler, groups)
        main, *others = tried.names
        refused = dict(refusals(tried, whole, [main], draws=True))
        if refused:
            refusal = refusal or refused[main]
            continue
        refused = dict(refusals(tried, whole, others[: _MOST_TRIED // len(table)], draws=False))
        kept = [column for name, column in tried.names.items() if name not in refused]
        if refusal:
            draft.warnings += [f"A fuller design would be refused. {refusal}"]
        draft.warnings += [
            f"{tried.names[name]} is left out. {why}" for name, why in refused.items()
        ]
        return _described(draft, roles, kept, simpler, groups)
    raise InputError(f"No study of {values[0]} would run. {refusal}")
