"""Proposing how a table is read: its codes for missing, its zeros, and the rows to analyse."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from stt_core import Check, InputError
from stt_core.toolkit.columns import find_column, label_codes, provenance_of, words_in_name
from stt_core.toolkit.distributions import Array
from stt_methods.tables.inspection.absences import blanks_look_like_zeros
from stt_methods.tables.inspection.slips import is_written_once, missing_value_code
from stt_methods.tables.joining import columns_to_match
from stt_methods.tables.matching import shared_codes
from stt_methods.tables.proposal.draft import Draft
from stt_methods.tables.proposal.roles import Roles
from stt_methods.tables.proposal.species import LIKELY, Listing, species_scores
from stt_methods.tables.reader import read_table

MOST_GROUPS = 12
# Files, and bytes.
_MOST_NEIGHBOURS = 30
_LARGEST_NEIGHBOUR = 200e6


def read_soundly(draft: Draft) -> Roles:
    """Propose the keys that it takes to read every cell as it was meant."""
    _propose_matches(draft)
    table = draft.read()
    texts = table.select_dtypes(exclude="number").columns.drop_duplicates(keep=False)
    once = [name for name in texts if is_written_once(label_codes(table, name)[0])]
    if once:
        draft.reading["fill_down"] = [*draft.reading.get("fill_down", ()), *once]
        draft.warnings += [
            f"Labels in {name} are written once above blanks, and are filled down." for name in once
        ]
        table = draft.read()
    roles = Roles(table)
    codes = list[Any]()
    for message, cells in roles.faults.values():
        draft.warnings.append(f"{message} For now, such cells are taken as missing.")
        codes += cells
    for name in roles.having("value"):
        code = missing_value_code(roles.numbers[name])
        if code:
            draft.warnings.append(
                f"In {name}, {code} looks like a code for missing, and is taken as one. If it is a "
                "real value, remove it from missing."
            )
            codes.append(code)
    if not codes:
        return roles
    codes = list(dict.fromkeys([*draft.reading.get("missing", ()), *codes]))
    draft.guess_reading("missing", codes, "these stand where there is no value.", [])
    return Roles(draft.read())


def _propose_matches(draft: Draft) -> None:
    """Match each joined table on the columns that identify its rows."""
    join = draft.reading.get("join")
    if not join or join.get("on") or len(join["data"]) > 1:
        return
    table = draft.read(join=(), tally=None, where={}, next=None)
    other = read_table(join["data"][0])
    shared = [str(name) for name in other if find_column(table, str(name)) is not None]
    on = columns_to_match(table, other, shared)
    if on != shared:
        draft.guess_reading("join", join | {"on": on}, "the other shared columns differ.", on)


def with_zeros_for_blanks(draft: Draft, roles: Roles) -> Roles:
    """Take blanks as 0 where a table of counts has no other zeros."""
    blank = [
        n for n in roles.having("value") if blanks_look_like_zeros(roles.table, n, roles.numbers[n])
    ]
    # In a list of species, or beside a code for missing, one column's blanks are real gaps.
    are_gaps = len(blank) == 1 and (roles.having("species") or "missing" in draft.reading)
    if not blank or are_gaps or "blank_is_zero" in draft.reading:
        return roles
    draft.guess_reading("blank_is_zero", blank, "a blank in these means none was found.", [])
    draft.findings.append(f"Blanks are taken as 0 (a guess) in: {', '.join(blank)}.")
    return Roles(draft.read())


def listing_in(draft: Draft, roles: Roles) -> Listing | None:
    """Find whether the table has rows for several species, and offer any second reading of it."""
    scores = species_scores(roles)
    if not scores or len(roles.having("value")) > 20:  # With so many, those are the species.
        return None
    (best, score), *others = scores.items()
    rivals = [name for name, own in others if own >= max(score, LIKELY) - 1]
    if score == LIKELY - 1:
        draft.doubt(
            "[averaging]", "by", best, f"{best} holds species or treatments, and not places"
        )
    if score >= LIKELY:
        for name in rivals[:1]:
            draft.doubt(
                "data", "tally", _tally_keys(Listing(roles, name)), f"{name} holds the species"
            )
    if score >= LIKELY:
        return Listing(roles, best)
    return None


def _tally_keys(listing: Listing, more: Sequence[str] = ()) -> dict[str, Any]:
    keys = {"sample": [*listing.sample, *more], "species": listing.species}
    return keys | ({"abundance": listing.amount} if listing.amount else {})


def one_species(draft: Draft, listing: Listing) -> tuple[pd.DataFrame, list[str]]:
    """Add any zeros, and keep species and seasons apart. Gives one's rows, and any ``by``."""
    roles = listing.roles
    species = listing.species
    if listing.amount:
        amounts = roles.numbers[listing.amount]
    else:
        amounts = np.ones(len(roles.table))
    seasons = [name for name in roles.having("time") if "season" in words_in_name(name)]
    chosen = {name: _commonest(roles.table, name, amounts) for name in (species, *seasons)}
    by = [species] if roles.count(species) <= MOST_GROUPS else []
    given = draft.reading.get("where", {})
    if listing.needs_tally:
        _propose_tally(draft, listing)
    table = draft.read(where={**given, **chosen})
    mends = (Check.of(note).about for note in provenance_of(table).warnings)
    records = {mend["column"]: mend["keep"] for mend in mends if "keep" in mend}
    records = records or units_to_choose(Roles(table))
    where = {name: label for name, label in chosen.items() if name not in by} | records
    if where:
        why = "the rows to use, with the commonest species. For several, list them and add by."
        draft.guess_reading("where", {**given, **where}, why, where)
    draft.used |= set(chosen)
    return draft.read(where={**given, **chosen, **records}) if records else table, by


def units_to_choose(roles: Roles) -> dict[str, Any]:
    """Choose one quantity, where the rows hold several."""
    mixed = [name for name in roles.having("record") if name in roles.marks]
    return {name: _commonest(roles.table, name, np.ones(len(roles.table))) for name in mixed}


def _commonest(table: pd.DataFrame, name: str, amounts: Array) -> Any:
    """Weigh how often a label is found above how abundant it is then."""
    codes, labels = label_codes(table, name)
    weights = np.log1p(np.nan_to_num(amounts).clip(0) / np.nanmedian([*amounts[amounts > 0], 1]))
    label = labels[np.bincount(codes + 1, weights)[1:].argmax()]
    if label.isdecimal() and label == str(int(label)):
        return int(label)
    return label


def _propose_tally(draft: Draft, listing: Listing) -> None:
    keys = _tally_keys(listing)
    before = dict(draft.reading)
    keys |= _census_of(draft, listing)
    try:
        first = listing.roles.table[listing.species].dropna().iloc[0]
        draft.read(tally=keys, where={listing.species: first})
    except InputError as error:
        draft.reading = before
        draft.warnings.append(f"The zeros seem to be absent, but the tally failed. {error}")
        return
    draft.kind = "a list of what was found, from "
    why = "each sample and species needs one row, with 0 where there was none."
    named = [*keys["sample"], listing.species, *filter(None, [listing.amount])]
    draft.guess_reading("tally", keys, why, named)
    for name in listing.unnamed_classes:
        when = f"{name} marks the samples, and is not to be added up"
        draft.doubt("data", "tally", _tally_keys(listing, [name]), when)
    if "census" in keys:
        draft.findings.append(f"The samples that were taken (a guess): {keys['census']}.")
        return
    advice = 'A sample with nothing in it has no row. If there were any, add census = "FILE" to '
    advice = f"{advice}the tally, for a table of all the samples."
    draft.say("data", advice)
    draft.warnings.append(advice)


def _census_of(draft: Draft, listing: Listing) -> dict[str, Any]:
    """Find a table with one row for each sample: one that is joined, or a file beside this one."""
    roles = listing.roles
    join = draft.reading.get("join") or {"data": []}
    records = draft.read(join=()) if join["data"] else roles.table
    for path in [*join["data"], *_neighbours(draft.file, listing.sample)]:
        with contextlib.suppress(InputError):
            other = read_table(path)
            shared = [str(name) for name in other if name in records]
            on = join.get("on") or columns_to_match(records, other, shared)
            on = [name for name in on if roles.count(name) > 1]
            if not on or {listing.species, listing.amount} & {*shared}:
                continue
            ours, theirs = shared_codes([records, other], on)
            is_finer = roles.count(*on) == roles.count(*on, *listing.sample) < len(records)
            if (
                is_finer
                and len(np.unique(theirs)) == len(other)
                and np.isin(ours, theirs).mean() > 0.9
            ):
                rest = [one for one in join["data"] if one != path]
                draft.reading["join"] = join | {"data": rest} if rest else None
                return {"sample": on, "census": path}
    return {}


def _neighbours(file: Path, columns: Sequence[str]) -> Iterator[str]:
    """List the files of its kind in its folder, whose first lines name one of these columns."""
    others = sorted(
        one for one in file.parent.iterdir() if one.suffix == file.suffix and one != file
    )
    for path in others[:_MOST_NEIGHBOURS]:
        with contextlib.suppress(OSError):
            if path.is_file() and path.stat().st_size < _LARGEST_NEIGHBOUR:
                with path.open("rb") as opened:
                    start = opened.read(4000).replace(b"\0", b"")
                yield from ([str(path)] if any(name.encode() in start for name in columns) else [])
