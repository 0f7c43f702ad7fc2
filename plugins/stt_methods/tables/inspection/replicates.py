"""Warning when a survey's rows are not the replicates that they are taken for."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from stt_core import Check
from stt_core.toolkit.columns import columns_behind, find_column, provenance_of, record_of
from stt_core.toolkit.distributions import Array
from stt_core.toolkit.formatting import format_setting
from stt_methods.tables.inspection.absences import (
    absent_zeros_warning,
    blanks_warning,
    sample_columns,
)
from stt_methods.tables.inspection.column_names import kind_from_name, without
from stt_methods.tables.inspection.kinds import holds_kinds, is_named_as_kinds, is_time
from stt_methods.tables.inspection.structure import Structure
from stt_methods.tables.records import AbsentZeros, Tallying


def survey_warnings(
    table: pd.DataFrame,
    numbers: Mapping[str, str],
    labels: Sequence[str],
    explained: Sequence[str],
) -> list[str]:
    """Warn of absent zeros, and of rows that are not replicates.

    Args:
        table: The whole table.
        numbers: The column behind each variable. Any weights are under the empty name.
        labels: The columns that mark the units, whose rows are taken as replicates.
        explained: Columns in which a unit's rows may differ, such as a position or a gear.

    Returns:
        At most one warning about the zeros of each column, and one about the replicates.
    """
    units = [find_column(table, name) for name in labels if name not in explained]
    declared = list(units)
    for name in explained:
        column = find_column(table, name)
        if column:
            declared.append(column)
    measured = []
    for variable, text in numbers.items():
        if variable:
            measured += columns_behind(table, text)
    structure = Structure(table, measured)
    has_unused_columns = len(table.columns) > len({*measured, *declared})

    warnings: list[str] = []
    has_warned_of_kinds = False
    for column in dict.fromkeys(measured):
        if table[column].dtype.kind not in "fiu":
            continue
        values = table[column].to_numpy(float, na_value=np.nan)
        about_zeros = _zeros_warning(structure, column, values, declared, has_unused_columns)
        if about_zeros:
            warnings.append(about_zeros)
        if has_unused_columns and not has_warned_of_kinds:
            kinds = _column_of_mixed_kinds(structure, values, units, declared)
            if kinds is not None:
                warnings.append(_not_replicates_warning(structure, kinds, column, units))
                has_warned_of_kinds = True
    return warnings


def _zeros_warning(
    structure: Structure,
    column: str,
    values: Array,
    declared: Sequence[str],
    has_unused_columns: bool,
) -> str:
    """Return a warning if a column's zeros seem to have no rows, or to be blanks; or else ""."""
    # A filter may have left a warning, from the rows that it dropped.
    warning = record_of(structure.table, AbsentZeros).warnings.get(column)
    if not warning and (has_unused_columns or np.nanmin(values, initial=np.inf) == 1):
        warning = absent_zeros_warning(structure, column, values, declared)
    if warning:
        return Check.failed("Counts", warning)
    return blanks_warning(structure.table, column, values)


def _column_of_mixed_kinds(
    structure: Structure, values: Array, units: Sequence[str], declared: Sequence[str]
) -> str | None:
    """Find a column that shows the supposed replicates, or patches, to be of several kinds."""
    undeclared = without(structure.labels, *declared)
    named_as_kinds = [name for name in undeclared if is_named_as_kinds(structure, name)]
    if not units and not named_as_kinds:
        return None  # Sites with names, and numbered quadrats, would look the same as kinds.
    compound_key = structure.key if len(structure.key) > 1 else ()

    # A species or a class that is only noted of each quadrat leaves the quadrats as replicates.
    has_place_in_key = any(kind_from_name(name) == "place" for name in structure.key)
    rows_are_records = bool(units) and not compound_key and not has_place_in_key
    candidates = []
    for name in named_as_kinds:
        if name in compound_key or (rows_are_records and kind_from_name(name) != "class"):
            candidates.append(name)
    if units:
        candidates += [name for name in compound_key if name in undeclared]

    for name in candidates:
        others = [*declared, *without(compound_key, name, *declared)]
        # Visits to a unit are samples of it, however the years differ.
        if structure.determines(others, name) or is_time(structure, name):
            continue
        if holds_kinds(structure, name, others, values):
            return name
    return None


def _not_replicates_warning(
    structure: Structure, kinds: str, column: str, units: Sequence[str]
) -> Check:
    """Say that the rows differ in the column ``kinds``, and list the ways to deal with that."""
    labels = []
    for label in structure.levels(kinds).labels.tolist():
        labels.append(f"{label:.15g}" if isinstance(label, float) else str(label))
    examples = ", ".join(labels[:3])
    if len(labels) > 3:
        examples += ", ..."
    if units:
        which_rows = f"within a {' and '.join(units)}"
        role = "replicates"
    else:
        which_rows = "that are taken as patches"
        role = "patches of one population"

    adding_up = _setting_that_adds_up(structure, kinds, labels, column, units)
    grouping = format_setting("by", kinds)
    filtering = format_setting("where", {kinds: labels[0]})
    message = (
        f"The rows {which_rows} differ in {kinds} ({examples}), so they may not be {role}. To add "
        f"them up, use {adding_up}. To keep them apart, use {grouping} or {filtering}."
    )
    if not is_named_as_kinds(structure, kinds):
        adjusting = format_setting("adjust", [kinds])
        message += f" If it changes only what is observed, use {adjusting}."
    return Check.failed("Units", message)


def _setting_that_adds_up(
    structure: Structure, kinds: str, labels: list[str], column: str, units: Sequence[str]
) -> str:
    """Write the tally that would sum ``column`` over the ``labels`` of ``kinds``."""
    table = structure.table
    if kinds == record_of(table, Tallying).species:
        if len(labels) > 5:
            labels = [*labels[:2], "..."]
        return format_setting("tally.lump", {"all": labels})

    sample = sample_columns(structure, kinds) or units
    tally: dict[str, str | list[str]] = {"sample": list(sample)}
    for name in without(provenance_of(table).where, kinds):
        if name in table and kind_from_name(name) in ("species", ""):
            tally["species"] = name
            break
    tally["abundance"] = column
    return format_setting("tally", tally)
