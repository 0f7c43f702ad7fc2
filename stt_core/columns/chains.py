"""Tables of draws: several chains as one, and any weights.

The weights are as under "Reserved variables" in the manual of R's posterior package.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from pathlib import PurePath
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from stt_core.columns.arrays import as_table, find_column, numeric_column, table_name
from stt_core.errors import InputError
from stt_core.quantities import Array

Chains: TypeAlias = pd.DataFrame | Mapping[str, Any] | Sequence[pd.DataFrame]
"""A table of draws, or one for each chain."""


def chains_together(given: Chains) -> pd.DataFrame:
    """Stack the chains' tables. Each row is then named with its file."""
    listed = given if isinstance(given, list | tuple) else [given]
    first, *others = tables = [as_table(one) for one in listed or [None]]
    for table in (one for one in tables if "not_draws" in one.attrs):
        raise InputError(
            f"The rows of {table_name(table)} are {table.attrs['not_draws']}, and not draws. Give "
            "a sample from the posterior, or give the estimates as parameters."
        )
    for other in others:
        differing = set(first) ^ set(other)
        if differing:
            raise InputError(
                f"Only one of {table_name(first)} and {table_name(other)} has the column "
                f"{min(map(str, differing))!r}. Chains must come from the same model."
            )
    if not others:
        return first
    names = [
        PurePath(one.attrs.get("source", f"chain {at + 1}")).name for at, one in enumerate(tables)
    ]
    together = pd.concat(tables)
    rows = [
        f"{row} of {name}" for name, one in zip(names, tables, strict=True) for row in one.index
    ]
    together.index = pd.Index(rows)
    together.attrs = {"source": f"The {len(tables)} chains"}
    for key in ("notes", "reshaping"):
        together.attrs[key] = tuple(line for one in tables for line in one.attrs.get(key, ()))
    return together


def weights_of(table: pd.DataFrame) -> Array | None:
    """Give the rows' relative weights, if they have any."""
    name = find_column(table, ".log_weight")
    if name is None:
        return None
    is_nothing = table[name].astype(str).str.lower().isin(["-inf", "-infinity"]).to_numpy()
    logs = np.full(len(table), -np.inf)
    logs[~is_nothing] = numeric_column(table[~is_nothing], name)
    if np.isnan(logs).any() or is_nothing.all():
        raise InputError(
            f"{table_name(table)}: every draw needs its {name}, and some a finite one."
        )
    return np.asarray(np.exp(logs - logs.max()))
