"""Draws as Stan and its R packages write them.

The formats are in the CmdStan User's Guide ("Stan CSV File Format"), and under "Reserved variables"
in the manual of the posterior package.
"""

from __future__ import annotations

import math
import re
from collections.abc import Mapping, Sequence
from pathlib import PurePath
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from stt_core.errors import InputError
from stt_core.quantities import Array
from stt_core.tables.columns import as_table, find_column, numbers_in, source_of

Chains: TypeAlias = pd.DataFrame | Mapping[str, Any] | Sequence[pd.DataFrame]
"""A table of draws, or one for each chain."""

_HEADER = re.compile(r'^"?(lp__|lp_approx__|log_p__)\b', re.MULTILINE)


def without_stan_extras(text: str) -> tuple[str, int]:
    """Blank out a Stan CSV's comments, and any rows that are not draws. Also counts those rows."""
    if not (text.lstrip('"\n').startswith("#") and _HEADER.search(text)):
        return text, 0
    lines, settings, to_drop, dropped = text.split("\n"), dict[str, str](), 0, 0
    for at, line in enumerate(lines):
        if line.lstrip('"').startswith("#"):
            settings.update(re.findall(r"(\w+) ?= ?(\w+)", line)[:1])
            to_drop *= "Adaptation terminated" not in line
            lines[at] = ""
        elif _HEADER.match(line):  # Several chains' files may have been run together.
            to_drop = _rows_before_draws(settings, lines[at:])
        elif to_drop and line.strip():
            lines[at], to_drop, dropped = "", to_drop - 1, dropped + 1
    return "\n".join(lines), dropped


def _rows_before_draws(settings: Mapping[str, str], lines: Sequence[str]) -> int:
    if settings.get("method") == "variational":
        return 1  # That row is the approximation's mean.
    for at, line in enumerate(lines[1:]):
        if _HEADER.match(line):
            break
        if "Adaptation terminated" in line:
            return at
    is_saved = settings.get("save_warmup", "").lower() in ("1", "true")
    if not is_saved or settings.get("algorithm") == "fixed_param":
        return 0
    warmup = settings.get("num_warmup", settings.get("warmup", "0"))
    return math.ceil(int(warmup) / int(settings.get("thin", "1")))


def chains_together(given: Chains) -> pd.DataFrame:
    """Stack the chains' tables. Each row is then named with its file."""
    if not isinstance(given, list | tuple):
        return as_table(given)
    first, *others = tables = [as_table(one) for one in given or [None]]
    for other in others:
        if differing := set(first) ^ set(other):
            raise InputError(
                f"Only one of {source_of(first)} and {source_of(other)} has the column "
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
    together.index, together.attrs = pd.Index(rows), {"source": f"The {len(tables)} chains"}
    for key in ("notes", "reshaping"):
        together.attrs[key] = tuple(line for one in tables for line in one.attrs.get(key, ()))
    return together


def weights_of(table: pd.DataFrame) -> Array | None:
    """Give the rows' relative weights, if they have any."""
    if (name := find_column(table, ".log_weight")) is None:
        return None
    is_nothing = table[name].astype(str).str.lower().isin(["-inf", "-infinity"]).to_numpy()
    logs = np.full(len(table), -np.inf)
    logs[~is_nothing] = numbers_in(table[~is_nothing], name)
    if np.isnan(logs).any() or is_nothing.all():
        raise InputError(f"{source_of(table)}: every draw needs its {name}, and some a finite one.")
    return np.asarray(np.exp(logs - logs.max()))
