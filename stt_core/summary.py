"""What a reader needs from a result, for the terminal, the report and CSV alike."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import attrs
import pandas as pd


@attrs.frozen(eq=False)
class Summary:
    """What a reader needs from a result.

    Attributes:
        finding: The result in a plain sentence or two. Several subjects each have a line.
        tables: Tables by title. Their numbers are not rounded, and their index means nothing.
        tidy: The result as one long table, for CSV. Each row has any ``standing``.
        methods: How it was computed, in sentences fit for a paper's methods section.
        notes: What is normal, but needs a word.
        rows: What a row and a patch are in each table, how many there are, and their raw mean.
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
        return {str(name): _plain_list(column) for name, column in self.tidy.items()}


def _plain_list(column: pd.Series[Any]) -> list[Any]:
    """Give values of one type: true or false, numbers, or text."""
    if column.dtype.kind == "b":
        return list(map(bool, column))
    if column.dtype.kind in "fiu" or (column.notna().any() and set(column.dropna()) <= {0, 1}):
        return list(map(float, column.astype(float)))
    return ["" if pd.isna(value) else str(value) for value in column]
