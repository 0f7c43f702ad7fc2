"""Which columns of a summary's table hold errors and intervals, and so set the digits shown."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, Literal, TypeAlias

import pandas as pd

Column: TypeAlias = Literal["value", "error", "lower", "upper"]
"""An error, or the two ends of an interval, follow the value that they describe."""


def with_column_roles(table: pd.DataFrame, roles: Mapping[Any, Column]) -> pd.DataFrame:
    """Record the roles of a table's columns, by heading."""
    table.attrs["roles"] = dict(roles)
    return table


def column_roles(table: pd.DataFrame) -> list[Column]:
    """Return the role of each column. One that was made or renamed by hand goes by its heading."""
    headings = list(map(str, table.columns))
    recorded = table.attrs.get("roles", {})
    is_number = [dtype.kind in "fiu" for dtype in table.dtypes]
    roles: list[Column] = ["value"] * len(headings)
    for index in range(1, len(headings)):
        if not (is_number[index - 1] and is_number[index]):
            continue
        role = recorded.get(headings[index]) or _role_by_heading(headings, index)
        has_upper_end = index + 1 < len(headings) and is_number[index + 1]
        if role != "lower" or has_upper_end:
            roles[index] = role
    return roles


def _role_by_heading(headings: list[str], index: int) -> Column:
    """Read the headings that a plugin's own table uses: ``error``, ``lower``, or ``X_lower``."""
    if headings[index] in ("error", f"{headings[index - 1]}_error"):
        return "error"
    if headings[index] == "lower" or headings[index].endswith("_lower"):
        return "lower"
    return "value"


def concatenate_tables(tables: list[pd.DataFrame], **options: Any) -> pd.DataFrame:
    """Do as ``pandas.concat`` does, and keep the roles of every table's columns."""
    roles: dict[Any, Column] = {}
    for table in tables:
        roles |= table.attrs.get("roles", {})
    return with_column_roles(pd.concat(tables, **options), roles)
