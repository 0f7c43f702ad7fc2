"""Keeping the rows that match ``where``."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from stt_core.columns.arrays import label_codes
from stt_core.columns.lookup import find_column, require_column
from stt_core.columns.numerals import TRUTH_VALUES, normalise_text, parse_numbers
from stt_core.columns.provenance import provenance_of, set_record, table_name
from stt_core.columns.table_checks import installed_checks
from stt_core.errors import unknown_name


def as_labels(wanted: Any, labels: Sequence[str]) -> list[str]:
    """Spell values as a column's labels are spelled, so that 2.0 finds "2" and true finds "TRUE".

    Args:
        wanted: One value, or a list.
        labels: The column's labels.

    Returns:
        The text of each value, whether or not it is among the labels.
    """
    values = wanted if isinstance(wanted, list | tuple) else [wanted]
    return [_as_label(str(value), labels) for value in values]


def _as_label(text: str, labels: Sequence[str]) -> str:
    if text in labels:
        return text
    (number,), _ = parse_numbers([text], ".")
    if not np.isnan(number):
        return f"{number:.15g}"
    truth = TRUTH_VALUES.get(normalise_text(text))
    if truth is not None:
        for label in labels:
            if TRUTH_VALUES.get(normalise_text(label)) == truth:
                return label
    return text


def meets_conditions(table: pd.DataFrame, where: Mapping[str, Any]) -> np.ndarray:
    """Flag the rows that a filter would keep, judging by the columns that the table has so far.

    Args:
        table: The table.
        where: The value, or list of values, that each column must have.

    Returns:
        A yes or no for each row.
    """
    is_kept = np.ones(len(table), bool)
    for name, wanted in where.items():
        if find_column(table, name) is not None:
            codes, labels = label_codes(table, name)
            is_chosen = np.isin(labels, as_labels(wanted, labels))
            is_kept &= np.append(is_chosen, False)[codes]  # An empty cell has the code -1.
    return is_kept


def filter_rows(table: pd.DataFrame, where: Mapping[str, Any]) -> pd.DataFrame:
    """Keep the rows that meet every condition. A value that no row has is an ``InputError``.

    Args:
        table: The table.
        where: The value, or list of values, that each column must have.

    Returns:
        The rows, whose provenance lists the labels that were kept.
    """
    all_checks = installed_checks()
    order = sorted(where, key=lambda name: [checks.filter_order(name) for checks in all_checks])
    for name in order:
        column = require_column(table, name)
        codes, labels = label_codes(table, name)
        chosen = as_labels(where[name], labels)
        for label in chosen:
            if label not in labels:
                raise unknown_name(f"{name} in {table_name(table)}", label, labels)
        is_kept = np.isin(codes, [labels.index(label) for label in chosen])
        for checks in all_checks:
            table = checks.before_filter(table, name, chosen, is_kept)
        table = table[is_kept].copy(deep=False)
        provenance = provenance_of(table)
        conditions = {**provenance.where, str(column): sorted(set(chosen))}
        set_record(table, provenance._replace(where=conditions))
    return table
