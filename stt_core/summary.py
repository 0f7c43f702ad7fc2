"""What a reader needs from a result, for the terminal, the report and CSV alike."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import attrs
import pandas as pd


@attrs.frozen(eq=False)
class Summary:
    """A result in words and tables.

    Attributes:
        finding: The result in a plain sentence or two. If it has several subjects, each has a line.
        tables: Tables by title. Their numbers are not rounded, and their index means nothing.
        tidy: The result as one long table, for CSV. If the result has a ``standing``, every row
            repeats it.
        methods: How the result was computed, in sentences fit for a paper's methods section.
        notes: Remarks on things that are normal, but that need explaining.
        rows: Sentences that say what a row and a patch are in each table of data, how many there
            are, and their raw mean.
    """

    finding: str
    tables: Mapping[str, pd.DataFrame]
    tidy: pd.DataFrame
    methods: str = ""
    notes: tuple[str, ...] = ()
    rows: str = ""

    @property
    def columns(self) -> dict[str, list[Any]]:
        """The tidy table as plain lists, which R's ``data.frame`` takes from any reticulate."""
        return {str(name): _as_list_of_one_type(column) for name, column in self.tidy.items()}


def _as_list_of_one_type(column: pd.Series[Any]) -> list[Any]:
    """Return a column's values as all booleans, all floats or all text."""
    if column.dtype.kind == "b":
        return [bool(value) for value in column]
    if column.dtype.kind in "fiu" or _holds_only_yes_or_no(column):
        return [float(value) for value in column.astype(float)]
    return ["" if pd.isna(value) else str(value) for value in column]


def _holds_only_yes_or_no(column: pd.Series[Any]) -> bool:
    """Say whether a column has some values, and all but the missing are true or false (1 or 0)."""
    values = set(column.dropna())
    return bool(values) and values <= {0, 1}
