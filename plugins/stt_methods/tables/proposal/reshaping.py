"""Proposing how a table of several species is reshaped: its tally, and the rows to analyse."""

from __future__ import annotations

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from stt_core import Check, InputError
from stt_core.toolkit.columns import label_codes, provenance_of, words_in_name
from stt_core.toolkit.distributions import Array
from stt_methods.tables.joining import columns_to_match
from stt_methods.tables.matching import shared_codes, sum_by_label
from stt_methods.tables.proposal.common_keys import AVERAGING, DATA
from stt_methods.tables.proposal.draft import Draft
from stt_methods.tables.proposal.roles import Roles
from stt_methods.tables.proposal.species import LIKELY_SCORE, Listing, species_scores
from stt_methods.tables.reader import read_table

MAX_GROUPS = 12
"""The most labels that a column may have, to be proposed for ``by``."""

_MAX_VALUE_COLUMNS = 20  # In a table with more, those columns are the species.
# Limits on the search for a census among the files beside the table.
_MAX_FILES = 30
_MAX_FILE_BYTES = 200e6
_HEADER_BYTES = 4000


def find_listing(draft: Draft, roles: Roles) -> Listing | None:
    """Find whether the table has rows for several species, and note any doubt in the draft."""
    scores = species_scores(roles)
    if not scores or len(roles.having("value")) > _MAX_VALUE_COLUMNS:
        return None
    best, *others = scores
    if scores[best] == LIKELY_SCORE - 1:
        draft.doubt(AVERAGING, "by", best, f"{best} holds species or treatments, and not places")
    if scores[best] < LIKELY_SCORE:
        return None
    if others and scores[others[0]] >= scores[best] - 1:
        runner_up = others[0]
        rival_keys = _tally_keys(Listing(roles, runner_up))
        draft.doubt(DATA, "tally", rival_keys, f"{runner_up} holds the species")
    return Listing(roles, best)


def _tally_keys(listing: Listing, extra_sample_columns: Sequence[str] = ()) -> dict[str, Any]:
    keys = {"sample": [*listing.sample, *extra_sample_columns], "species": listing.species}
    if listing.abundance:
        keys["abundance"] = listing.abundance
    return keys


def propose_species(draft: Draft, listing: Listing) -> tuple[pd.DataFrame, list[str]]:
    """Add the keys that supply any absent zeros, and that keep species and seasons apart.

    Returns:
        The rows of the commonest species, in the commonest season; and the columns for ``by``,
        which has the species if they are few enough for each to be analysed.
    """
    roles = listing.roles
    if listing.abundance:
        amounts = roles.numbers[listing.abundance]
    else:
        amounts = np.ones(len(roles.table))
    seasons = [name for name in roles.having("time") if "season" in words_in_name(name)]
    commonest = {
        name: _commonest_label(roles.table, name, amounts) for name in (listing.species, *seasons)
    }
    by = [listing.species] if roles.count(listing.species) <= MAX_GROUPS else []
    users_where = draft.reading.get("where", {})
    if listing.needs_tally:
        _propose_tally(draft, listing)
    table = draft.read(where={**users_where, **commonest})

    record_choices = _choices_from_warnings(table) or choose_one_quantity(Roles(table))
    where = {name: label for name, label in commonest.items() if name not in by}
    where |= record_choices
    if where:
        reason = "the rows to use, with the commonest species. For several, list them and add by."
        draft.guess_reading("where", {**users_where, **where}, reason, where)
    draft.used |= set(commonest)
    if record_choices:
        table = draft.read(where={**users_where, **commonest, **record_choices})
    return table, by


def _choices_from_warnings(table: pd.DataFrame) -> dict[str, Any]:
    """Return the conditions that a tally's warnings advise, such as keeping only "present"."""
    conditions = {}
    for warning in provenance_of(table).warnings:
        about = Check.of(warning).about
        if "keep" in about:
            conditions[about["column"]] = about["keep"]
    return conditions


def choose_one_quantity(roles: Roles) -> dict[str, Any]:
    """Return conditions that keep the commonest unit or status, if the rows hold several."""
    conditions = {}
    for name in roles.having("record"):
        if name in roles.key_columns:
            conditions[name] = _commonest_label(roles.table, name, np.ones(len(roles.table)))
    return conditions


def _commonest_label(table: pd.DataFrame, name: str, amounts: Array) -> Any:
    """Return a column's commonest label, as an integer if it is one.

    Amounts are on a log scale, so how often a label is found counts for more than how abundant it
    is then.
    """
    codes, labels = label_codes(table, name)
    typical_amount = np.nanmedian([*amounts[amounts > 0], 1])
    weights = np.log1p(np.nan_to_num(amounts).clip(0) / typical_amount)
    label = labels[sum_by_label(codes, weights).argmax()]
    if label.isdecimal() and label == str(int(label)):
        return int(label)
    return label


def _propose_tally(draft: Draft, listing: Listing) -> None:
    """Add a tally, with a census if one is found. If it would fail, add a warning instead."""
    keys = _tally_keys(listing)
    earlier_reading = dict(draft.reading)
    keys |= _propose_census(draft, listing)
    first_species = listing.roles.table[listing.species].dropna().iloc[0]
    try:
        draft.read(tally=keys, where={listing.species: first_species})
    except InputError as error:
        draft.reading = earlier_reading
        draft.warnings.append(f"The zeros seem to be absent, but the tally failed. {error}")
        return

    draft.kind = "a list of what was found, from "  # The survey's design completes this.
    columns = [*keys["sample"], listing.species]
    if listing.abundance:
        columns.append(listing.abundance)
    reason = "each sample and species needs one row, with 0 where there was none."
    draft.guess_reading("tally", keys, reason, columns)
    name = listing.unnamed_class
    if name is not None:
        condition = f"{name} marks the samples, and is not to be added up"
        draft.doubt(DATA, "tally", _tally_keys(listing, [name]), condition)
    if "census" in keys:
        draft.findings.append(f"The samples that were taken (a guess): {keys['census']}.")
    else:
        advice = (
            'A sample with nothing in it has no row. If there were any, add census = "FILE" to '
            "the tally, for a table of all the samples."
        )
        draft.say(DATA, advice)
        draft.warnings.append(advice)


def _propose_census(draft: Draft, listing: Listing) -> dict[str, Any]:
    """Look for a table with one row for each sample, among those joined and the files nearby.

    A joined table that becomes the census is taken out of the draft's ``join``.

    Returns:
        The tally's ``sample`` and ``census``, or nothing if there is no such table.
    """
    join = draft.reading.get("join") or {"data": []}
    records = draft.read(join=()) if join["data"] else listing.roles.table
    for path in [*join["data"], *_files_beside(draft.file, listing.sample)]:
        try:
            sample = _columns_if_census(listing, records, read_table(path), join.get("on"))
        except InputError:
            continue
        if sample:
            still_joined = [other for other in join["data"] if other != path]
            draft.reading["join"] = (join | {"data": still_joined}) if still_joined else None
            return {"sample": sample, "census": path}
    return {}


def _columns_if_census(
    listing: Listing, records: pd.DataFrame, other: pd.DataFrame, on: Sequence[str] | None
) -> list[str]:
    """Return the columns that mark a sample in ``other``, or none if it cannot be the census."""
    roles = listing.roles
    shared = [str(name) for name in other if name in records]
    matched_on = on or columns_to_match(records, other, shared)
    sample = [name for name in matched_on if roles.count(name) > 1]
    if not sample or listing.species in shared or listing.abundance in shared:
        return []
    record_codes, other_codes = shared_codes([records, other], sample)
    tells_samples_apart = roles.count(*sample) == roles.count(*sample, *listing.sample)
    groups_records = roles.count(*sample) < len(records)
    has_one_row_each = len(np.unique(other_codes)) == len(other)
    covers_records = np.isin(record_codes, other_codes).mean() > 0.9
    if tells_samples_apart and groups_records and has_one_row_each and covers_records:
        return sample
    return []


def _files_beside(file: Path, columns: Sequence[str]) -> list[str]:
    """List the files of the same type and folder, whose first lines name one of these columns."""
    others = [path for path in file.parent.iterdir() if path.suffix == file.suffix and path != file]
    matches = []
    for path in sorted(others)[:_MAX_FILES]:
        try:
            if not path.is_file() or path.stat().st_size >= _MAX_FILE_BYTES:
                continue
            with path.open("rb") as opened:
                header = opened.read(_HEADER_BYTES)
        except OSError:
            continue
        header = header.replace(b"\0", b"")  # UTF-16 has one of these beside each plain letter.
        if any(name.encode() in header for name in columns):
            matches.append(str(path))
    return matches
