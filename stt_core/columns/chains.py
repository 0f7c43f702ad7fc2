"""Tables of draws: several chains as one, and any weights.

The weights are as under "Reserved variables" in the manual of R's posterior package.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from pathlib import PurePath
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from stt_core.columns.arrays import numeric_column
from stt_core.columns.lookup import as_table, find_column
from stt_core.columns.provenance import Provenance, provenance_of, set_record, table_name
from stt_core.errors import InputError
from stt_core.quantities import Array

Chains: TypeAlias = pd.DataFrame | Mapping[str, Any] | Sequence[pd.DataFrame]
"""A table of draws, or one for each chain."""


def chains_together(given: Chains) -> pd.DataFrame:
    """Stack the chains' tables. Each row is then named with its file."""
    is_several = isinstance(given, list | tuple) and len(given) > 0
    chains = list(map(as_table, given)) if is_several else [as_table(given)]
    _check_chains(chains)
    if len(chains) == 1:
        return chains[0]
    row_names: list[str] = []
    warnings: list[str] = []
    reshaping: list[str] = []
    for number, chain in enumerate(chains, start=1):
        provenance = provenance_of(chain)
        name = PurePath(provenance.source or f"chain {number}").name
        row_names += [f"{row} of {name}" for row in chain.index]
        warnings += provenance.warnings
        reshaping += provenance.reshaping
    stacked = pd.concat(chains)
    stacked.index = pd.Index(row_names)
    stacked.attrs = {}
    set_record(stacked, Provenance(f"The {len(chains)} chains", warnings, reshaping))
    return stacked


def _check_chains(chains: Sequence[pd.DataFrame]) -> None:
    """Raise ``InputError`` unless every table holds draws of the same parameters."""
    for chain in chains:
        other_content = provenance_of(chain).not_draws
        if other_content:
            raise InputError(
                f"The rows of {table_name(chain)} are {other_content}, and not draws. Give "
                "a sample from the posterior, or give the estimates as parameters."
            )
    first, *others = chains
    for other in others:
        unshared = set(first) ^ set(other)
        if unshared:
            raise InputError(
                f"Only one of {table_name(first)} and {table_name(other)} has the column "
                f"{min(map(str, unshared))!r}. Chains must come from the same model."
            )


def weights_of(table: pd.DataFrame) -> Array | None:
    """Return the draws' relative weights, if they have any."""
    column = find_column(table, ".log_weight")
    if column is None:
        return None
    is_zero = table[column].astype(str).str.lower().isin(["-inf", "-infinity"]).to_numpy()
    log_weights = np.full(len(table), -np.inf)
    log_weights[~is_zero] = numeric_column(table[~is_zero], column)
    if np.isnan(log_weights).any() or is_zero.all():
        raise InputError(
            f"{table_name(table)}: every draw needs its {column}, and some a finite one."
        )
    return np.asarray(np.exp(log_weights - log_weights.max()))
