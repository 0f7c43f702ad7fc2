"""From a list of what was found to a row for each sample and species, with the zeros."""

from __future__ import annotations

import os
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import attrs
import numpy as np
import pandas as pd

from stt_core import InputError, key
from stt_core.toolkit.columns import (
    Codes,
    find_column,
    meets_conditions,
    numeric_column,
    require_column,
    set_record,
    split_column_list,
    table_name,
    with_notes,
)
from stt_core.toolkit.distributions import Array
from stt_core.toolkit.formatting import format_rows, format_setting
from stt_core.toolkit.questions import Section, require_memory
from stt_methods.tables.census import (
    Samples,
    census_warnings,
    find_samples,
    is_constant,
    table_of_samples,
)
from stt_methods.tables.inspection.column_names import without
from stt_methods.tables.inspection.slips import similar_label_warnings
from stt_methods.tables.matching import file_name_of, first_row_of_each
from stt_methods.tables.records import Tallying
from stt_methods.tables.species_list import SpeciesList
from stt_methods.tables.summing import SummedRecords, is_a_status, record_conditions

MAX_CELLS = 250_000_000
"""The most cells, as rows times columns, that a tally may have."""


@attrs.frozen(kw_only=True, eq=False)
class TallyKeys(Section):
    """A row for each sample and species, with 0 where there was none."""

    heading = "tally"

    sample: Sequence[str] = key(attrs.NOTHING, "The columns that mark a sample.", "COLUMN")
    species: str | None = key(None, "The column of species, if there are several.", "COLUMN")
    abundance: str | None = key(None, "What to add up. By default, rows are counted.", "COLUMN")
    census: str | os.PathLike | pd.DataFrame | None = key(  # type: ignore[type-arg]
        None, "A table of every sample that was taken.", "TABLE"
    )
    wide: bool = key(False, "Give a column for each species.")
    lump: Mapping[str, Sequence[str | int]] = key(
        {}, "Add up these species under a new name.", "NAME=A,B"
    )

    def __attrs_post_init__(self) -> None:
        if not self.sample or ((self.wide or self.lump) and not self.species):
            raise InputError(
                "A tally needs the columns of its sample; and for wide or lump, its species."
            )


class _Columns(NamedTuple):
    """The columns that a tally names, as the records spell them.

    Attributes:
        sample: Those that mark a sample.
        species: That of the species, if there is one.
        abundance: That which is added up; or "count", which is made if rows are counted.
    """

    sample: list[str]
    species: str | None
    abundance: str


class _OtherColumns(NamedTuple):
    """The rest of the records' columns, and the conditions on them that choose records.

    Attributes:
        names: All of them, in the table's order.
        constant: Those that describe a sample, and so go into the result.
        varying: Those that differ within a sample or choose its records, and so are summed over.
        conditions: The part of ``where`` that chooses among a sample's records.
    """

    names: list[str]
    constant: list[str]
    varying: list[str]
    conditions: dict[str, Any]


def tally(
    records: pd.DataFrame, keys: TallyKeys, census: pd.DataFrame | None, where: Mapping[str, Any]
) -> tuple[pd.DataFrame, dict[str, Any]]:
    """Add up the records of each sample and species, and add a 0 where there is none.

    A row's index is that of its first record, and an added zero's is that of its sample's first. A
    sample with no record has minus the number of its row in the census.

    Args:
        records: What was found.
        keys: What to add up, and by which columns.
        census: The table that ``keys.census`` names, already read.
        where: The user's filter. Conditions that choose among a sample's records are applied here.

    Returns:
        The tallied table, and the conditions in ``where`` that are still to be applied to it.
    """
    columns = _find_columns(records, keys)
    samples = find_samples(records, columns.sample, census, where)
    records = samples.records
    others = _sort_other_columns(samples, columns, where)
    used_up = list(others.conditions)
    if keys.wide and columns.species is not None:
        used_up.append(columns.species)  # A wide table has no column of species to filter on.
    remaining_where = {
        name: wanted for name, wanted in where.items() if find_column(records, name) not in used_up
    }
    table = table_of_samples(samples, others.constant)
    warnings = census_warnings(table, samples, remaining_where)

    if columns.species:
        all_species = SpeciesList.from_column(records, columns.species, keys.lump)
        conditions = _conditions_on(columns.species, records, where) | others.conditions
        species = all_species.filtered(records, columns.species, conditions)
        warnings += similar_label_warnings(columns.species, all_species.names)
    else:
        all_species = SpeciesList(np.zeros_like(samples.codes), [columns.abundance], None)
        species = all_species
    _require_room(samples.count, len(species.names), len(table.columns), keys)

    lacks_species = all_species.codes < 0
    if keys.abundance:
        amounts = numeric_column(records, columns.abundance)
        _require_no_negatives(records, keys, amounts)
        warnings += _lost_amount_warnings(records, keys, amounts, lacks_species)
    else:
        amounts = None
        warnings += _unused_count_warnings(records)

    is_chosen = meets_conditions(records, others.conditions)
    used_rows = np.flatnonzero(is_chosen & (species.codes >= 0))
    summed = SummedRecords(
        records=records[_columns_to_inspect(samples, columns, others, keys)].iloc[used_rows],
        samples=samples.codes[used_rows],
        species=species.codes[used_rows],
        species_count=len(species.names),
        amounts=None if amounts is None else amounts[used_rows],
    )
    table, zeros_added = _with_totals(table, summed, species, columns, keys.wide)

    zeros_kept = zeros_added[meets_conditions(table, remaining_where)].sum()
    sentences = [_describe_tally(samples, len(species.names), zeros_added.sum(), zeros_kept)]
    sentences += _describe_unused_records(others.conditions, is_chosen, lacks_species)
    sentences.append(summed.describe())
    summary = " ".join(sentences).strip()

    dropped = [name for name in others.names if find_column(table, name) is None]
    tallied_species = None if keys.wide else columns.species
    set_record(table, Tallying(is_tallied=True, species=tallied_species, dropped_columns=dropped))
    warnings += summed.warnings()
    return with_notes(table, warnings, [summary]), remaining_where


def _find_columns(records: pd.DataFrame, keys: TallyKeys) -> _Columns:
    """Find the columns that the keys name, and raise InputError unless they are all different."""
    sample = [require_column(records, name) for name in split_column_list(records, keys.sample)]
    species = keys.species
    if species:
        species = require_column(records, species)
    abundance = "count"
    if keys.abundance:
        abundance = require_column(records, keys.abundance)
    names = [*sample, species, abundance]
    if len(set(names)) < len(names):
        raise InputError("A tally's sample, species and abundance must be different columns.")
    return _Columns(sample, species, abundance)


def _sort_other_columns(
    samples: Samples, columns: _Columns, where: Mapping[str, Any]
) -> _OtherColumns:
    """Tell the columns that describe a sample from those that describe a single record."""
    records = samples.records
    named = (*columns.sample, columns.species, columns.abundance)
    names = [name for name in records.columns.drop_duplicates(keep=False) if name not in named]
    differing = []
    for name in names:
        if not is_constant(records[name], samples.codes, samples.first_records):
            differing.append(name)
    conditions = record_conditions(records, where, names, differing)
    varying = [name for name in names if name in differing or name in conditions]
    return _OtherColumns(names, without(names, *varying), varying, conditions)


def _conditions_on(column: str, records: pd.DataFrame, where: Mapping[str, Any]) -> dict[str, Any]:
    """Pick the conditions on one column, however its name is spelled in them."""
    return {name: wanted for name, wanted in where.items() if find_column(records, name) == column}


def _columns_to_inspect(
    samples: Samples, columns: _Columns, others: _OtherColumns, keys: TallyKeys
) -> list[str]:
    """List the columns that could show that some records should not be added up."""
    names = list(others.varying)
    if columns.species and keys.lump:
        # Species that are lumped are different records, however alike they are in the rest.
        names.insert(0, columns.species)
    for name in others.constant:
        if is_a_status(samples.records[name].take(samples.first_records)):
            names.append(name)
    return names


def _require_room(
    sample_count: int, species_count: int, column_count: int, keys: TallyKeys
) -> None:
    """Raise an error if the tallied table would be too large."""
    if keys.wide:
        cells = sample_count * (species_count + column_count)
    else:
        cells = sample_count * species_count * (column_count + 2)
    task = f"A tally of {sample_count:,} samples by {species_count:,} species"
    advice = "Check the columns of sample and species."
    if keys.species:
        setting = format_setting("where", {keys.species: "NAME"})
        advice += f" Or choose some, with {setting} on this table."
    if cells > MAX_CELLS:
        raise InputError(
            f"{task} would have {cells:,} cells, and the limit is {MAX_CELLS:,}. {advice}"
        )
    require_memory(4.0 * cells, task, advice)


def _require_no_negatives(records: pd.DataFrame, keys: TallyKeys, amounts: Array) -> None:
    is_negative = amounts < 0
    if is_negative.any():
        raise InputError(
            f"{table_name(records)}, {format_rows(records.index[is_negative])}: {keys.abundance} "
            "is below 0, and cannot be tallied. If that means missing, name the code with "
            f"{format_setting('missing')}."
        )


def _lost_amount_warnings(
    records: pd.DataFrame, keys: TallyKeys, amounts: Array, lacks_species: np.ndarray
) -> list[str]:
    """Warn of records that have an abundance but no species."""
    is_lost = lacks_species & (amounts > 0)
    if not is_lost.any():
        return []
    return [
        f"{file_name_of(records)}, {format_rows(records.index[is_lost])}: there is some "
        f"{keys.abundance} but no {keys.species}, so it is left out of the tally."
    ]


def _unused_count_warnings(records: pd.DataFrame) -> list[str]:
    """Warn if rows are counted although the records have a column called count."""
    name = find_column(records, "count")
    if not name:
        return []
    return [f'The tally counts rows, and not the column {name}. To use it: abundance = "{name}".']


def _with_totals(
    table: pd.DataFrame,
    summed: SummedRecords,
    species: SpeciesList,
    columns: _Columns,
    is_wide: bool,
) -> tuple[pd.DataFrame, Codes]:
    """Put the totals in a table that has a row for each sample.

    Returns:
        The table, with a row or a column for each species; and the zeros added to each of its rows.
    """
    sample_count = len(table)
    species_count = len(species.names)
    total_count = sample_count * species_count
    totals = np.bincount(summed.total_codes, summed.amounts, minlength=total_count).astype(float)
    first_records = first_row_of_each(summed.total_codes, len(totals))[:-1]
    is_added_zero = first_records < 0
    if is_wide:
        table = _with_species_columns(table, totals.reshape(sample_count, -1), species.names)
    else:
        table = table.take(np.arange(sample_count).repeat(species_count))
        # The 0 is only a placeholder, which the -1 of a total with no record picks.
        record_numbers = np.append(summed.records.index.to_numpy(), 0)[first_records]
        table.index = table.index.where(is_added_zero, record_numbers)
        if columns.species:
            species_of_row = np.tile(np.arange(species_count), sample_count)
            table[columns.species] = species.labels.take(species_of_row)
        table[columns.abundance] = totals
    return table, is_added_zero.reshape(len(table), -1).sum(axis=1)


def _with_species_columns(table: pd.DataFrame, totals: Array, names: Sequence[str]) -> pd.DataFrame:
    """Add a column for each species, from ``totals`` of shape (sample, species)."""
    clashes = [name for name in names if name in table]
    if clashes:
        raise InputError(
            f"{table_name(table)} has both a species and a column called {clashes[0]!r}. Rename "
            "one, or leave out wide."
        )
    wide = pd.concat([table, pd.DataFrame(totals, table.index, list(names))], axis=1)
    wide.attrs = table.attrs
    return wide


def _describe_tally(samples: Samples, species_count: int, zeros_added: int, zeros_kept: int) -> str:
    """Say how many records, samples, species and added zeros there are."""
    records = samples.records
    sentence = (
        f"The {len(records)} records of {file_name_of(records)} were tallied into {samples.count} "
        "samples"
    )
    if species_count > 1:
        sentence += f" of {species_count} species"
    sentence += f", and {zeros_added} zeros were added"
    if zeros_kept < zeros_added:
        sentence += f", {zeros_kept} of them in the rows kept"
    return f"{sentence}."


def _describe_unused_records(
    conditions: Mapping[str, Any], is_chosen: np.ndarray, lacks_species: np.ndarray
) -> list[str]:
    """Say how many records add to no total, and why."""
    sentences = []
    if conditions:
        sentences.append(
            f"For their {' or '.join(conditions)}, {np.sum(~is_chosen)} records add nothing."
        )
    if lacks_species.any():
        sentences.append(
            f"{lacks_species.sum()} records name no species, and only show that their sample was "
            "taken."
        )
    return sentences
