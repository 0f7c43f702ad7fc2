"""From a table to the checked observations that a likelihood needs."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import attrs
import numpy as np
import pandas as pd

from stt_core.errors import InputError, unknown_name
from stt_core.estimation.fitting.families import FAMILIES, Counts, Family
from stt_core.tables.columns import Codes, Columns, select

# Keys that no formula can use as a name.
RESPONSE, TRIALS, DURATION = "(response)", "(trials)", "(duration)"


@attrs.frozen(eq=False)
class Observations:
    """One row for each patch. ``samples`` are the rows before replicates were averaged."""

    data: Columns
    family: Family
    samples: Columns
    patch: Codes
    notes: tuple[str, ...]


def observe(
    table: pd.DataFrame,
    columns: Mapping[str, str],
    error: str,
    replicates: Sequence[str] = (),
    round_counts: bool = False,
) -> Observations:
    """Select the columns, average any replicates, and check the response against its errors."""
    if error not in FAMILIES:
        raise unknown_name("kind of error", error, FAMILIES)
    if (error == "binomial") != (TRIALS in columns):
        raise InputError(
            "Binomial errors and --trials COLUMN go together: the column says out of how many."
        )
    kind = FAMILIES[error]
    data = samples = select(table, columns, replicates)
    notes, patch = list(data.notes), np.arange(len(data))
    if replicates and issubclass(kind, Counts):
        raise InputError(
            f"An average of replicates is not a count, so it cannot have {error} errors. Leave out "
            "--replicates, or use normal or lognormal errors."
        )
    if replicates:
        patch = data.nested(replicates)[-1]
        means = {k: np.bincount(patch, v) / np.bincount(patch) for k, v in data.values.items()}
        data = attrs.evolve(data.take(np.unique(patch, return_index=True)[1]), values=means)
    values = dict(data.values)
    if error == "lognormal":
        advice = "lognormal errors need a response above 0. For counts use --error negbin; else "
        data.require(values[RESPONSE] > 0, RESPONSE, advice + "use --error normal")
    if issubclass(kind, Counts):
        for key in (key for key in (RESPONSE, TRIALS) if key in values):
            notes += _check_counts(data, key, error, round_counts)
            values[key] = np.round(values[key])
    if not values[RESPONSE].any():
        raise InputError(
            f"{data.source}: {columns[RESPONSE]!r} is 0 in every row. Nothing can be fitted."
        )
    if TRIALS in values:
        data.require(values[RESPONSE] <= values[TRIALS], RESPONSE, "the count exceeds --trials")
    if DURATION in values:
        data.require(values[DURATION] >= 0, DURATION, "a duration cannot be negative")
    family = kind(values[RESPONSE], values.get(TRIALS))
    return Observations(attrs.evolve(data, values=values), family, samples, patch, tuple(notes))


def _check_counts(data: Columns, key: str, error: str, round_counts: bool) -> list[str]:
    """Refuse values that are not counts; or, if they may be rounded, say that they were."""
    values = data.values[key]
    data.require(values >= 0, key, "a count cannot be negative")
    whole = np.abs(values - np.round(values)) < 1e-9
    problem = f"{(~whole).sum()} counts are not whole numbers"
    advice = f"{problem}, as {error} errors need. Add --round-counts, or use --error normal"
    data.require(whole | round_counts, key, advice)
    return [] if whole.all() else [f"In column {data.origins[key]!r}, {problem}, and were rounded."]
