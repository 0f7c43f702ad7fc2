"""From a list of what was found to a row for each sample and species, with the zeros."""

from __future__ import annotations

import os
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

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
    doubts_about_samples,
    is_constant,
    table_of_samples,
    with_samples,
)
from stt_methods.tables.inspection.slips import similar_label_warnings
from stt_methods.tables.matching import file_of, first_of_each
from stt_methods.tables.records import Tallying
from stt_methods.tables.species_list import SpeciesList
from stt_methods.tables.summing import Summed, is_a_status, record_conditions

MOST_CELLS = 250_000_000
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


def tally(
    records: pd.DataFrame, keys: TallyKeys, census: pd.DataFrame | None, where: Mapping[str, Any]
) -> tuple[pd.DataFrame, dict[str, Any]]:
    """Add up the records. Also gives the conditions in ``where`` that are left for the result.

    A row has the number of its first record, and an added zero that of its sample's first. A sample
    with no record has minus its row in the census.
    """
    by = [require_column(records, name) for name in split_column_list(records, keys.sample)]
    species = keys.species and require_column(records, keys.species)
    if keys.abundance:
        value = require_column(records, keys.abundance)
    else:
        value = "count"
    if len({*by, species, value}) < len(by) + 2:
        raise InputError("A tally's sample, species and abundance must be different columns.")
    records, samples, census = with_samples(records, by, census, where)
    count = samples.max() + 1 if census is None else len(census)
    firsts = first_of_each(samples, count)[:-1]
    others = [
        n for n in records.columns.drop_duplicates(keep=False) if n not in (*by, species, value)
    ]
    varying = [name for name in others if not is_constant(records[name], samples, firsts)]
    choosing = record_conditions(records, where, others, varying)
    varying = [name for name in others if name in varying or name in choosing]
    of_species = {k: v for k, v in where.items() if species and find_column(records, k) == species}
    done_with = [*choosing, *([species] if keys.wide else [])]
    where = {k: v for k, v in where.items() if find_column(records, k) not in done_with}
    constant = [name for name in others if name not in varying]
    table = table_of_samples(records, by, constant, samples, firsts, census)
    notes = list(doubts_about_samples(table, census, firsts, by, where))

    every = listed = SpeciesList(np.zeros_like(samples), [value], None)
    if species:
        every = SpeciesList.of(records, species, keys.lump)
        listed = every.asked_for(records, species, of_species | choosing)
        notes += similar_label_warnings(species, every.names)
    _require_room(count, len(listed.names), len(table.columns), keys)
    amounts = numeric_column(records, value) if keys.abundance else None
    notes += _unused(records, keys, amounts, every.codes < 0)

    is_chosen = meets_conditions(records, choosing)
    used = np.flatnonzero(is_chosen & (listed.codes >= 0))
    # Species that are lumped are different records, however alike they are in the rest.
    columns = [species, *varying] if species and keys.lump else varying
    columns = [*columns, *(name for name in constant if is_a_status(records[name].take(firsts)))]
    amounts = None if amounts is None else amounts[used]
    summed = Summed(
        records[columns].iloc[used], samples[used], listed.codes[used], len(listed.names), amounts
    )
    table, added = _with_totals(table, summed, listed, species, value, keys.wide)

    kept = added[meets_conditions(table, where)].sum()
    done = (
        f"The {len(records)} records of {file_of(records)} were tallied into {count} samples"
        f"{f' of {len(listed.names)} species' * (len(listed.names) > 1)}, and {added.sum()} zeros "
        f"were added{f', {kept} of them in the rows kept' * bool(kept < added.sum())}."
    )
    if choosing:
        done += f" For their {' or '.join(choosing)}, {np.sum(~is_chosen)} records add nothing."
    unnamed = np.count_nonzero(every.codes < 0)
    if unnamed:
        done += f" {unnamed} records name no species, and only show that their sample was taken."
    dropped = [name for name in others if find_column(table, name) is None]
    tallied_species = None if keys.wide else species
    set_record(table, Tallying(is_tallied=True, species=tallied_species, dropped_columns=dropped))
    return with_notes(
        table, [*notes, *summed.doubts()], [f"{done} {summed.in_words()}".strip()]
    ), where


def _with_totals(
    table: pd.DataFrame,
    summed: Summed,
    listed: SpeciesList,
    species: str | None,
    value: str,
    is_wide: bool,
) -> tuple[pd.DataFrame, Codes]:
    """Put the totals in a table of samples. Also counts the zeros that each row was given."""
    count = len(table)
    names = listed.names
    totals = np.bincount(summed.totals, summed.amounts, count * len(names)).astype(float)
    sources = first_of_each(summed.totals, len(totals))[:-1]
    if is_wide:
        table = _widened(table, totals.reshape(count, -1), names)
    else:
        table = table.take(np.arange(count).repeat(len(names)))
        rows = np.append(summed.records.index.to_numpy(), 0)[sources]
        table.index = table.index.where(sources < 0, rows)
        if species:
            table[species] = listed.labels.take(np.tile(np.arange(len(names)), count))
        table[value] = totals
    return table, (sources < 0).reshape(len(table), -1).sum(axis=1)


def _require_room(samples: int, species: int, columns: int, keys: TallyKeys) -> None:
    cells = samples * (species + columns if keys.wide else species * (columns + 2))
    work = f"A tally of {samples:,} samples by {species:,} species"
    mend = "Check the columns of sample and species."
    if keys.species:
        mend += (
            f" Or choose some, with {format_setting('where', {keys.species: 'NAME'})} on this "
            "table."
        )
    if cells > MOST_CELLS:
        raise InputError(
            f"{work} would have {cells:,} cells, and the limit is {MOST_CELLS:,}. {mend}"
        )
    require_memory(4.0 * cells, work, mend)


def _unused(
    records: pd.DataFrame, keys: TallyKeys, amounts: Array | None, is_unnamed: np.ndarray
) -> Iterator[str]:
    """Warn of numbers that do not reach the tally."""
    if amounts is None:
        name = find_column(records, "count")
        if name:
            yield (
                f"The tally counts rows, and not the column {name}. "
                f'To use it: abundance = "{name}".'
            )
    if amounts is not None:
        negative = amounts < 0
        if negative.any():
            raise InputError(
                f"{table_name(records)}, {format_rows(records.index[negative])}: {keys.abundance} "
                "is below 0, and cannot be tallied. If that means missing, name the code with "
                f"{format_setting('missing')}."
            )
    if amounts is not None:
        unnamed = is_unnamed & (amounts > 0)
        if unnamed.any():
            yield (
                f"{file_of(records)}, {format_rows(records.index[unnamed])}: there is some "
                f"{keys.abundance} but no {keys.species}, so it is left out of the tally."
            )


def _widened(table: pd.DataFrame, totals: Array, names: Sequence[str]) -> pd.DataFrame:
    taken = [name for name in names if name in table]
    if taken:
        raise InputError(
            f"{table_name(table)} has both a species and a column called {taken[0]!r}. Rename one, "
            "or leave out wide."
        )
    wide = pd.concat([table, pd.DataFrame(totals, table.index, list(names))], axis=1)
    wide.attrs = table.attrs
    return wide
