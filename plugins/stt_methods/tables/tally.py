"""From a list of what was found to a row for each sample and species, with the zeros."""

from __future__ import annotations

import os
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import attrs
import numpy as np
import pandas as pd

from stt_core import InputError, key
from stt_core.toolkit import (
    Array,
    Codes,
    Section,
    column_named,
    columns_listed,
    find_column,
    labels_in,
    name_rows,
    near_twins,
    numbers_in,
    require_memory,
    select,
    source_of,
    spell,
    with_notes,
    would_keep,
)
from stt_methods.tables.matching import (
    file_of,
    first_of_each,
    rows_matching,
    shared_codes,
    with_columns_from,
)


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

    def __attrs_post_init__(self) -> None:
        if not self.sample or (self.wide and not self.species):
            raise InputError("A tally needs the columns of its sample; and if wide, its species.")


def tally(
    records: pd.DataFrame, keys: TallyKeys, census: pd.DataFrame | None, where: Mapping[str, Any]
) -> pd.DataFrame:
    """Add up the records. What is said of the result is about the rows that ``where`` will keep.

    A row has the number of its first record, and an added zero that of its sample's first. A sample
    with no record has minus its row in the census.
    """
    by = [column_named(records, name) for name in columns_listed(records, keys.sample)]
    species = keys.species and column_named(records, keys.species)
    value = column_named(records, keys.abundance) if keys.abundance else "count"
    if len({*by, species, value}) < len(by) + 2:
        raise InputError("A tally's sample, species and abundance must be different columns.")
    records, samples, census = _with_samples(records, by, census, where)
    count = samples.max() + 1 if census is None else len(census)
    kinds, names = labels_in(records, species) if species else (np.zeros_like(samples), [value])
    amounts = numbers_in(records, value) if keys.abundance else None
    require_memory(
        3.0 * count * len(names) * (2 if keys.wide else len(by) + 4),
        f"A tally of {count:,} samples by {len(names):,} species",
        "Check the columns of sample and species, or split the file.",
    )
    notes = [*near_twins(species or "", names), *_unused(records, keys, amounts, kinds)]
    firsts = first_of_each(samples, count)[:-1]
    others = [name for name in records if name not in (*by, species, value)]
    table = _of_samples(records, by, others, samples, firsts, census)
    notes += _doubts(table, census, firsts, by, where)

    cells = np.where(kinds >= 0, samples * len(names) + kinds, count * len(names))
    totals = np.bincount(cells, amounts, count * len(names) + 1)[:-1].astype(float)
    sources = first_of_each(cells, len(totals))[:-1]
    if keys.wide:
        table = _widened(table, totals.reshape(count, -1), names)
    else:
        table = table.take(np.arange(count).repeat(len(names)))
        table.index = table.index.where(sources < 0, records.index.to_numpy()[sources])
        if species:
            labels = records[species].take(first_of_each(kinds, len(names))[:-1])
            table[species] = labels.array.take(np.tile(np.arange(len(names)), count))
        table[value] = totals
    added = (sources < 0).reshape(len(table), -1).sum(axis=1)
    kept = f", {added[would_keep(table, where)].sum()} of them in the rows kept" * bool(where)
    done = (
        f"The {len(records)} records of {file_of(records)} were tallied into {count} samples"
        f"{f' of {len(names)} species' * bool(species)}, and {added.sum()} zeros were added{kept}."
    )
    if unnamed := np.count_nonzero(kinds < 0):
        done += f" {unnamed} records name no species, and only show that their sample was taken."
    table.attrs["not_tallied"] = [name for name in others if find_column(table, name) is None]
    table.attrs["tallied_species"] = None if keys.wide else species
    return with_notes(table, notes, [done])


def _with_samples(
    records: pd.DataFrame, by: list[str], census: pd.DataFrame | None, where: Mapping[str, Any]
) -> tuple[pd.DataFrame, Codes, pd.DataFrame | None]:
    """Keep the records that belong to a sample, and number those samples."""
    (codes,) = shared_codes([records], by)
    if (codes < 0).any():
        records, codes = _labelled(records, by), codes[codes >= 0]
    if census is None:
        twins = [note for name in by for note in _twins_in(records, name)]
        return with_notes(records, twins), np.asarray(pd.factorize(codes)[0]), None
    census = _labelled(census, by)
    mend = "A census has one row for each sample: add to sample the column that tells them apart."
    samples = rows_matching(records, census, by, mend)
    lost = (samples < 0) & would_keep(records, where)
    done = f"The samples are those of {file_of(census)}; {lost.sum()} records did not match one."
    warning = (
        f"{lost.sum()} rows of {file_of(records)} did not match any sample in {file_of(census)}, "
        f"and were left out: {name_rows(records.index[lost])}. Check their {', '.join(by)}."
    )
    records = with_notes(records[samples >= 0], [warning] * bool(lost.any()), [done])
    return records, samples[samples >= 0], census


def _twins_in(records: pd.DataFrame, name: str) -> list[str]:
    return (
        [] if records[name].dtype.kind in "fiu" else near_twins(name, labels_in(records, name)[1])
    )


def _labelled(table: pd.DataFrame, by: Sequence[str]) -> pd.DataFrame:
    usable = select(table, {}, by)
    table = table.iloc[usable.positions]
    table.attrs |= {"notes": usable.notes, "rows_left_out": usable.left_out}
    return table


def _unused(
    records: pd.DataFrame, keys: TallyKeys, amounts: Array | None, kinds: Codes
) -> Iterator[str]:
    """Warn of numbers that do not reach the tally."""
    if amounts is None and (name := find_column(records, "count")):
        yield f'The tally counts rows, and not the column {name}. To use it: abundance = "{name}".'
    if amounts is not None and (negative := amounts < 0).any():
        raise InputError(
            f"{source_of(records)}, {name_rows(records.index[negative])}: {keys.abundance} is "
            "below 0, and cannot be tallied. If that means missing, name the code with "
            f"{spell('missing')}."
        )
    if amounts is not None and (unnamed := (kinds < 0) & (amounts > 0)).any():
        yield (
            f"{file_of(records)}, {name_rows(records.index[unnamed])}: there is some "
            f"{keys.abundance} but no {keys.species}, so it is left out of the tally."
        )


def _is_constant(column: pd.Series, groups: Codes, firsts: Codes) -> bool:
    """Say whether every row has its group's first value. The top rows most often settle it."""
    for part in (column.iloc[:2000], column):
        codes = pd.factorize(part)[0]
        if (codes != codes[firsts[groups[: len(part)]]]).any():
            return False
    return True


def _of_samples(
    records: pd.DataFrame,
    by: list[str],
    others: list[str],
    samples: Codes,
    firsts: Codes,
    census: pd.DataFrame | None,
) -> pd.DataFrame:
    """Make a row for each sample, with the columns that are constant within samples."""
    records = records.loc[:, ~records.columns.duplicated(keep=False)]
    others = [n for n in others if n in records and (census is None or not find_column(census, n))]
    constant = [name for name in others if _is_constant(records[name], samples, firsts)]
    if census is None:
        return records[[name for name in records if name in (*by, *constant)]].take(firsts)
    table = pd.DataFrame({name: census[column_named(census, name)].to_numpy() for name in by})
    for name in constant:
        rows = firsts
        # An empty sample's habitat, say, is known from the records of its plot in other years.
        for label in by if (firsts < 0).any() else ():
            ours, theirs = shared_codes([table, records], [label])
            places = first_of_each(theirs, ours.max() + 1)
            if _is_constant(records[name], theirs, places):
                rows = np.where(rows < 0, places[ours], rows)
        table[name] = records[name].reset_index(drop=True).reindex(rows).to_numpy()
    own = census.index if census.index.dtype.kind in "iu" else np.arange(1, len(census) + 1)
    numbers = np.where(firsts < 0, -np.asarray(own), records.index.to_numpy()[firsts])
    table.index, table.attrs = pd.Index(numbers, name=records.index.name), records.attrs
    more = [str(name) for name in census if find_column(table, str(name)) is None]
    return with_columns_from(table, census, more, np.arange(len(census)))


def _doubts(
    table: pd.DataFrame,
    census: pd.DataFrame | None,
    firsts: Codes,
    by: Sequence[str],
    where: Mapping[str, Any],
) -> Iterator[str]:
    """Warn of samples in a census that may not have been taken, or that ``where`` would lose."""
    if census is None:
        return
    is_empty, is_kept = firsts < 0, would_keep(table, where)
    for name in (str(name) for name in table if name not in by):
        codes, labels = labels_in(table, name)
        if name in map(str, where) and (lost := is_empty & (codes < 0)).any():
            yield (
                f"{lost.sum()} samples have no record, and so no {name}, and where leaves out "
                f"their zeros. Add a column {name} to {file_of(census)}."
            )
        if sorted(map(str.lower, labels)) in (["0", "1"], ["false", "true"], ["no", "yes"]):
            is_no = codes == 0
            if is_empty[is_no].all() and (is_no & is_kept).any():
                yield (
                    f"{(is_no & is_kept).sum()} samples have {name} = {labels[0]} and no record, "
                    "and count as zeros. If they were not taken, use "
                    f'where = {{ {name} = "{labels[1]}" }}.'
                )


def _widened(table: pd.DataFrame, totals: Array, names: Sequence[str]) -> pd.DataFrame:
    if taken := [name for name in names if name in table]:
        raise InputError(
            f"{source_of(table)} has both a species and a column called {taken[0]!r}. Rename one, "
            "or leave out wide."
        )
    wide = pd.concat([table, pd.DataFrame(totals, table.index, list(names))], axis=1)
    wide.attrs = table.attrs
    return wide
