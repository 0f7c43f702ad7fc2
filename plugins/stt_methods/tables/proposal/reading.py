"""Proposing how a table's cells are read: its joins, its codes for missing, and its blanks."""

from __future__ import annotations

from typing import Any

import pandas as pd

from stt_core.toolkit.columns import label_codes
from stt_methods.tables.inspection.absences import blanks_look_like_zeros
from stt_methods.tables.inspection.slips import is_written_once, missing_value_code
from stt_methods.tables.joining import columns_to_match
from stt_methods.tables.matching import shared_columns
from stt_methods.tables.proposal.draft import Draft
from stt_methods.tables.proposal.roles import Roles
from stt_methods.tables.reader import read_table


def propose_reading(draft: Draft) -> Roles:
    """Add the keys that it takes to read every cell as it was meant.

    Returns:
        The roles of the columns, in the table as it is then read.
    """
    _propose_join_columns(draft)
    table = _propose_fill_down(draft, draft.read())
    return _propose_missing_codes(draft, Roles(table))


def _propose_join_columns(draft: Draft) -> None:
    """If one table is joined, match it on just the columns that identify its rows."""
    join = draft.reading.get("join")
    if not join or join.get("on") or len(join["data"]) > 1:
        return
    table = draft.read(join=(), tally=None, where={}, next=None)
    other = read_table(join["data"][0])
    shared = shared_columns(table, other)
    on = columns_to_match(table, other, shared)
    if on != shared:
        draft.guess_reading("join", join | {"on": on}, "the other shared columns differ.", on)


def _propose_fill_down(draft: Draft, table: pd.DataFrame) -> pd.DataFrame:
    """Fill down any labels that are written only once, and return the table as it then is."""
    written_once = []
    for name in table.select_dtypes(exclude="number").columns.drop_duplicates(keep=False):
        codes, _ = label_codes(table, name)
        if is_written_once(codes):
            written_once.append(name)
            draft.warnings.append(
                f"Labels in {name} are written once above blanks, and are filled down."
            )
    if not written_once:
        return table
    draft.reading["fill_down"] = [*draft.reading.get("fill_down", ()), *written_once]
    return draft.read()


def _propose_missing_codes(draft: Draft, roles: Roles) -> Roles:
    """Take bad cells, and numbers such as -999, as missing. Return the roles as they then are."""
    missing_codes: list[Any] = []
    for bad_cells in roles.bad_cells.values():
        draft.warnings.append(f"{bad_cells.message} For now, such cells are taken as missing.")
        missing_codes += bad_cells.texts
    for name in roles.having("value"):
        code = missing_value_code(roles.numbers[name])
        if code:
            draft.warnings.append(
                f"In {name}, {code} looks like a code for missing, and is taken as one. If it is a "
                "real value, remove it from missing."
            )
            missing_codes.append(code)
    if not missing_codes:
        return roles
    distinct_codes = list(dict.fromkeys([*draft.reading.get("missing", ()), *missing_codes]))
    draft.guess_reading("missing", distinct_codes, "these stand where there is no value.", [])
    return Roles(draft.read())


def propose_zeros_for_blanks(draft: Draft, roles: Roles) -> Roles:
    """Take blanks as 0 in counts that have no other zeros. Return the roles as they then are."""
    columns = []
    for name in roles.having("value"):
        if blanks_look_like_zeros(roles.table, name, roles.numbers[name]):
            columns.append(name)
    if not columns or "blank_is_zero" in draft.reading:
        return roles
    # In a list of species, or beside a code for missing, one column's blanks are real gaps.
    if len(columns) == 1 and (roles.having("species") or "missing" in draft.reading):
        return roles
    draft.guess_reading("blank_is_zero", columns, "a blank in these means none was found.", [])
    draft.findings.append(f"Blanks are taken as 0 (a guess) in: {', '.join(columns)}.")
    return Roles(draft.read())
