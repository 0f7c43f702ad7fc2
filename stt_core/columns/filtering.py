"""Keeping the rows that match ``where``."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from stt_core.columns.absences import zeros_lost_by_choosing
from stt_core.columns.arrays import (
    fill_down_advice,
    find_column,
    is_written_once,
    label_codes,
    require_column,
    similar_label_warnings,
    table_name,
    with_notes,
)
from stt_core.columns.names import kind_from_name
from stt_core.columns.numerals import TRUTHS, normalise_text, to_numbers
from stt_core.errors import unknown_name


def as_labels(wanted: Any, labels: Sequence[str]) -> list[str]:
    """Spell one value, or each of a list, as a column's labels are spelled."""
    found = []
    for value in wanted if isinstance(wanted, list | tuple) else [wanted]:
        number = to_numbers([str(value)], ".")[0][0]
        if str(value) in labels or np.isnan(number):
            text = str(value)
        else:
            text = f"{number:.15g}"
        if text not in labels and normalise_text(text) in TRUTHS:  # As R, Excel or Python spell it.
            same = [
                one
                for one in labels
                if TRUTHS.get(normalise_text(one)) == TRUTHS[normalise_text(text)]
            ]
            if same:
                text = same[0]
        found.append(text)
    return found


def meets_conditions(table: pd.DataFrame, where: Mapping[str, Any]) -> np.ndarray:
    """Flag the rows that meet the conditions on those columns which the table has so far."""
    kept = np.ones(len(table), bool)
    for name in where:
        if find_column(table, name) is not None:
            codes, labels = label_codes(table, name)
            kept &= np.append(np.isin(labels, as_labels(where[name], labels)), False)[codes]
    return kept


def filter_rows(table: pd.DataFrame, where: Mapping[str, Any]) -> pd.DataFrame:
    """Keep rows in which each column has the given value, or one of a list of values.

    The table's ``where`` attribute lists the labels that were kept, by column.
    """
    # Species go last, since the samples that lack one show only beside the others.
    for name in sorted(where, key=lambda name: kind_from_name(name) in ("species", "")):
        column = require_column(table, name)
        (codes, labels) = label_codes(table, name)
        chosen = as_labels(where[name], labels)
        for text in chosen:
            if text not in labels:
                raise unknown_name(f"{name} in {table_name(table)}", text, labels)
        notes = similar_label_warnings(name, labels, chosen)
        if is_written_once(codes):
            notes.append(f"{fill_down_advice(name)} Otherwise the rows below it do not match.")
        kept = np.isin(codes, [labels.index(text) for text in chosen])
        added = {
            "where": {str(column): sorted(set(chosen))},
            "absent_zeros": zeros_lost_by_choosing(table, column, kept),
        }
        table = with_notes(table[kept], notes)
        table.attrs |= {key: table.attrs.get(key, {}) | own for key, own in added.items()}
    return table
