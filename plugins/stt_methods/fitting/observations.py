"""From a table to the checked observations that a likelihood needs."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import attrs
import numpy as np
import pandas as pd

from stt_core import InputError
from stt_core.toolkit.columns import Codes, Columns, describe_rows, select_columns
from stt_core.toolkit.distributions import Array
from stt_core.toolkit.formatting import format_setting, unknown_name
from stt_core.toolkit.questions import as_integer
from stt_methods.fitting.families import FAMILIES, Counts, Family

# Keys that no formula can use as a name.
RESPONSE = "(response)"
TRIALS = "(trials)"
DURATION = "(duration)"


@attrs.frozen(eq=False)
class Observations:
    """One row for each patch.

    Attributes:
        samples: The rows before replicates were averaged.
        count_scales: What one individual adds to a calibrated count in each patch, such as 1/area.
    """

    data: Columns
    family: Family
    samples: Columns
    patch: Codes
    notes: tuple[str, ...]
    replicates: Sequence[str] = ()
    count_scales: Array | float = 1.0

    @property
    def predictors(self) -> dict[str, Array]:
        """The columns that the model reads, by the names of its inputs."""
        roles = (RESPONSE, TRIALS, DURATION)
        return {name: column for name, column in self.data.values.items() if name not in roles}

    @property
    def in_words(self) -> str:
        """A sentence on what the rows are."""
        return describe_rows(self.samples, self.replicates, [RESPONSE])


def observe(
    table: pd.DataFrame,
    columns: Mapping[str, str],
    error: str,
    replicates: Sequence[str] = (),
    round_counts: bool = False,
    trials: str | int | None = None,
) -> Observations:
    """Select the columns, average any replicates, and check the response against its errors."""
    if error not in FAMILIES:
        raise unknown_name("kind of error", error, FAMILIES)
    if trials is not None and error != "binomial":
        raise InputError(
            f"{format_setting('trials')} goes with {format_setting('error', 'binomial')}."
        )
    kind = FAMILIES[error]
    data = select_columns(table, columns, replicates)
    samples = data = _with_trials(data, trials) if error == "binomial" else data
    notes = list(data.notes)
    patch = np.arange(len(data))
    if replicates and issubclass(kind, Counts):
        raise InputError(
            f"An average of replicates is not a count, so it cannot have {error} errors. Leave out "
            f"{format_setting('replicates')}, or use normal or lognormal errors."
        )
    if replicates:
        patch = data.nested(replicates)[-1]
        data = _patch_means(data, patch)
    values = dict(data.values)
    if error in ("lognormal", "gamma"):
        advice = (
            f"{error} errors need a response above 0. For counts use "
            f"{format_setting('error', 'negbin')}; else "
        )
        data.require(
            values[RESPONSE] > 0, RESPONSE, advice + f"use {format_setting('error', 'normal')}"
        )
    if issubclass(kind, Counts):
        counted = [key for key in (RESPONSE, TRIALS) if key in values]
        for key in counted:
            notes += _check_counts(data, key, error, round_counts)
            values[key] = np.round(values[key])
    elif round_counts:
        notes.append(f"round_counts has no effect, since {error} errors are not for counts.")
    _check_ranges(data, values, columns[RESPONSE])
    family = kind(values[RESPONSE], values.get(TRIALS))
    data = attrs.evolve(data, values=values)
    return Observations(data, family, samples, patch, tuple(notes), replicates)


def _with_trials(data: Columns, trials: str | int | None) -> Columns:
    """Give every row the same number of trials, unless those have a column. A yes or no has one."""
    if TRIALS in data.values:
        return data
    if trials is None:
        advice = (
            f"binomial errors need {format_setting('trials', 'COLUMN')}, unless each response is 0 "
            "or 1"
        )
        data.require(np.isin(data.values[RESPONSE], [0, 1]), RESPONSE, advice)
    elif as_integer(trials, format_setting("trials")) < 1:
        raise InputError(f"{format_setting('trials')} must be 1 or more.")
    return attrs.evolve(
        data, values={**data.values, TRIALS: np.full(len(data), float(trials or 1))}
    )


def _patch_means(samples: Columns, patch: Codes) -> Columns:
    """Return one row for each patch, with the mean of its replicates."""
    replicates = np.bincount(patch)
    means = {key: np.bincount(patch, column) / replicates for key, column in samples.values.items()}
    _, first_rows = np.unique(patch, return_index=True)
    return attrs.evolve(samples.take(first_rows), values=means)


def _check_ranges(data: Columns, values: Mapping[str, Array], response: str) -> None:
    """Refuse what no model could fit. ``values`` are the data's, with any counts rounded."""
    if not values[RESPONSE].any():
        raise InputError(f"{data.source}: {response!r} is 0 in every row. Nothing can be fitted.")
    if TRIALS in values:
        data.require(
            values[RESPONSE] <= values[TRIALS],
            RESPONSE,
            f"the count exceeds {format_setting('trials')}",
        )
    if DURATION in values:
        data.require(values[DURATION] >= 0, DURATION, "a duration cannot be negative")


def _check_counts(data: Columns, key: str, error: str, round_counts: bool) -> list[str]:
    """Refuse values that are not counts; or, if they may be rounded, say that they were."""
    values = data.values[key]
    data.require(values >= 0, key, "a count cannot be negative")
    is_whole = np.abs(values - np.round(values)) < 1e-9
    problem = f"{(~is_whole).sum()} counts are not whole numbers"
    advice = (
        f"{problem}, as {error} errors need. Add {format_setting('round_counts', True)}, or use "
        f"{format_setting('error', 'normal')}"
    )
    data.require(is_whole | round_counts, key, advice)
    if is_whole.all():
        return []
    return [f"In column {data.origins[key]!r}, {problem}, and were rounded."]
