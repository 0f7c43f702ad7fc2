"""Noticing that a table lists only what was found, so that its zeros are absent."""

from __future__ import annotations

import re
from collections.abc import Iterator, Mapping, Sequence

import attrs
import numpy as np
import pandas as pd

from stt_core.columns.arrays import Columns, find_column, labels_in, select, unit_codes
from stt_core.columns.names import kind_of, kind_of_numbers, of_kind
from stt_core.quantities import Array
from stt_core.routes import spell


def lacks_zeros(name: str, values: Array) -> bool:
    """Say whether these look like abundances, and never reach 0."""
    known, kind = values[~np.isnan(values)], kind_of_numbers(name)
    if not known.size or known.min() <= 0:
        return False
    is_whole = not (known % 1).any()
    return kind in ("count", "cover") or (not kind and is_whole and known.min() <= 3)


def blanks_look_like_zeros(name: str, values: Array) -> bool:
    """Say whether a column of counts or cover has many blanks, and no 0."""
    blanks = np.isnan(values)
    if blanks.all() or blanks.sum() < 3:
        return False
    # Counts that come down to 1 would surely have reached 0, so fewer blanks are enough.
    if blanks.mean() < (0.05 if np.nanmin(values) == 1 else 0.2):
        return False
    is_whole = not (values[~blanks] % 1).any()
    is_counted = is_whole and np.nanmin(values) > 0 and not kind_of_numbers(name)
    return bool(is_counted or lacks_zeros(name, values))


def sample_columns(table: pd.DataFrame, species: str) -> list[str]:
    """Guess the columns that mark a sample: by their names, or else those that hold text."""
    names = [str(name) for name in table.columns[~table.columns.duplicated(keep=False)]]
    names = [name for name in names if name != species and kind_of(name) != "species"]
    named = of_kind(names, "place", "replicate", "year", "time")
    if of_kind(named, "place", "replicate"):
        return named
    texts = [name for name in names if table[name].dtype.kind not in "fiub"]
    return [n for n in names if n in named or (n in texts and table[n].notna().all())]


def absent_zeros(table: pd.DataFrame, species: str, kept: np.ndarray) -> dict[str, str]:
    """Word a warning for each column that has no 0 in the ``kept`` rows, if samples lack those."""
    kind = kind_of(species)
    is_text = table[species].dtype.kind not in "fiub"
    if "tallied_species" in table.attrs or not (kind == "species" or (is_text and not kind)):
        return {}
    numeric = table.select_dtypes("number")
    columns = [
        str(name)
        for name, column in numeric.items()
        if lacks_zeros(str(name), values := column.to_numpy(float, na_value=np.nan)[kept])
        and (kind == "species" or np.nanmin(values) == 1)
    ]
    if not columns or not (by := sample_columns(table, species)):
        return {}
    samples, kinds = unit_codes(table, by), labels_in(table, species)[0]
    pairs = pd.DataFrame({"sample": samples, "kind": kinds})[(samples >= 0) & (kinds >= 0)]
    pairs = pairs.assign(kept=kept[pairs.index]).drop_duplicates()
    count = pairs["sample"].nunique()
    # A label that no two rows of a sample differ in is a property of samples, such as a habitat.
    is_a_list = kind == "species" or len(pairs) > count
    if not is_a_list or pairs.kept.sum() >= count * pairs.kind[pairs.kept].nunique():
        return {}
    keys = {"sample": by, "species": species}
    return {
        name: f"{name} is never 0, and some samples have rows only for other values of {species}. "
        "If the table lists only what was found, its zeros are absent and the result is wrong. Add "
        f"them with {spell('tally', keys | {'abundance': name})}, "
        "and a census if some samples were empty."
        for name in columns
    }


def select_survey(
    table: pd.DataFrame, numbers: Mapping[str, str], labels: Sequence[str], *, ragged: bool = False
) -> Columns:
    """Like ``select``, with a warning for each variable that seems to have lost its zeros."""
    data, notes = select(table, numbers, labels, ragged=ragged), list[str]()
    warnings = dict(table.attrs.get("absent_zeros", {}))
    distinct = list(map(str, table.columns.drop_duplicates(keep=False)))
    for species in of_kind(distinct, "species")[:1]:
        warnings |= absent_zeros(table, species, np.ones(len(table), bool))
    for origin in (origin for name, origin in numbers.items() if name):
        whole = find_column(table, origin)
        in_formula = (n for n in distinct if re.search(rf"(?<!\w){re.escape(n)}(?!\w)", origin))
        for column in in_formula if whole is None else [whole]:
            notes += [warnings[column]] if column in warnings else _about_blanks(table, column)
    return attrs.evolve(data, notes=(*notes, *data.notes))


def _about_blanks(table: pd.DataFrame, column: str) -> Iterator[str]:
    explained = (*table.attrs.get("next_columns", ()), *table.attrs.get("blank_is_zero", ()))
    if table[column].dtype.kind not in "fiu" or column in explained:
        return
    values = table[column].to_numpy(float, na_value=np.nan)
    if blanks_look_like_zeros(str(column), values):
        yield (
            f"{column} is blank in {np.isnan(values).sum()} of {len(values)} rows, and is never 0. "
            "If a blank means that none was found, the result is wrong: use "
            f"{spell('blank_is_zero', [str(column)])}."
        )
