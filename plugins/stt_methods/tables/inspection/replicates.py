"""Reading a survey's columns, with a warning if its rows are not what they are taken for."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence

import numpy as np
import pandas as pd

from stt_core import Check
from stt_core.toolkit.columns import columns_behind, find_column, provenance_of, record_of
from stt_core.toolkit.distributions import Array
from stt_core.toolkit.formatting import format_setting
from stt_methods.tables.inspection.absences import about_blanks, absent_zeros, samples_beside
from stt_methods.tables.inspection.column_names import kind_from_name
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

    The ``labels`` mark the units, whose rows are taken as replicates. They may differ in what the
    survey has ``explained``, such as a position or a gear.
    """
    notes: list[str] = []
    units = [find_column(table, name) for name in labels if name not in explained]
    declared = [*units, *filter(None, (find_column(table, name) for name in explained))]
    sources = [c for name, text in numbers.items() if name for c in columns_behind(table, text)]
    structure = Structure(table, sources)
    has_more = len(table.columns) > len({*sources, *declared})
    for column in (one for one in dict.fromkeys(sources) if table[one].dtype.kind in "fiu"):
        values = table[column].to_numpy(float, na_value=np.nan)
        warning = record_of(table, AbsentZeros).warnings.get(column)
        if not warning and (has_more or np.nanmin(values, initial=np.inf) == 1):
            warning = absent_zeros(structure, column, values, declared)
        if has_more:
            mixed = _mixed_kinds(structure, column, values, units, declared)
        else:
            mixed = iter(())
        notes += (
            [Check.failed("Counts", warning)] if warning else about_blanks(table, column, values)
        )
        notes += () if any(Check.of(one).topic == "Units" for one in notes) else mixed
    return notes


def _mixed_kinds(
    structure: Structure, column: str, values: Array, units: Sequence[str], declared: Sequence[str]
) -> Iterator[str]:
    """Warn if the rows within a unit, or those that are taken as patches, are of several kinds."""
    free = [name for name in structure.labels if name not in declared]
    named = [name for name in free if is_named_as_kinds(structure, name)]
    if not (units or named):  # Sites with names, and numbered quadrats, would look the same.
        return
    key = structure.key if structure.key[1:] else ()
    # A species or a class that is only noted of each quadrat leaves the quadrats as replicates.
    are_records = bool(units) and not key and "place" not in map(kind_from_name, structure.key)
    listed = [
        name for name in named if name in key or (are_records and kind_from_name(name) != "class")
    ]
    for name in [*listed, *(one for one in key if one in free and units)]:
        others = [*declared, *(one for one in key if one not in (name, *declared))]
        # Visits to a unit are samples of it, however the years differ.
        if structure.determines(others, name) or is_time(structure, name):
            continue
        if holds_kinds(structure, name, others, values):
            yield Check.failed("Units", _no_replicates(structure, name, column, units))
            return


def _no_replicates(structure: Structure, name: str, column: str, units: Sequence[str]) -> str:
    table = structure.table
    labels = structure.levels(name).labels.tolist()
    shown = [f"{one:.15g}" if isinstance(one, float) else str(one) for one in labels]
    listed = ", ".join(shown[:3]) + (", ..." if len(shown) > 3 else "")
    if units:
        rows = f"within a {' and '.join(units)}"
    else:
        rows = "that are taken as patches"
    role = "replicates" if units else "patches of one population"
    said = f"The rows {rows} differ in {name} ({listed}), so they may not be {role}."
    if name == record_of(table, Tallying).species:
        lumped = format_setting(
            "tally.lump", {"all": shown if len(shown) <= 5 else [*shown[:2], "..."]}
        )
        adding = f"To add them up, use {lumped}."
    else:
        chosen = [one for one in provenance_of(table).where if one in table and one != name]
        species = [one for one in chosen if kind_from_name(one) in ("species", "")][:1]
        sample = [one for one in samples_beside(structure, name) if one != name] or units
        keys = {"sample": list(sample), **dict(zip(["species"], species, strict=False))}
        adding = f"To add them up, use {format_setting('tally', keys | {'abundance': column})}."
    apart = (
        f"To keep them apart, use {format_setting('by', name)} or "
        f"{format_setting('where', {name: shown[0]})}."
    )
    adjusting = f" If it changes only what is observed, use {format_setting('adjust', [name])}."
    return f"{said} {adding} {apart}" + adjusting * (not is_named_as_kinds(structure, name))
