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

# The keys of columns that are not inputs of the model. No formula can use these as names.
RESPONSE = "(response)"
TRIALS = "(trials)"
DURATION = "(duration)"


@attrs.frozen(eq=False)
class Observations:
    """The data of a fit. Without replicates, each sample is a patch.

    Attributes:
        patches: The columns that are fitted, with one row for each patch.
        family: The patches' responses, and the distribution of their errors.
        samples: The rows before replicates were averaged.
        patch_codes: The number of each sample's patch, from 0.
        warnings: What the user should know of how the table was read.
        replicates: The columns that mark a patch.
        count_scales: What one individual adds to a calibrated count in each patch, such as 1/area.
    """

    patches: Columns
    family: Family
    samples: Columns
    patch_codes: Codes
    warnings: tuple[str, ...]
    replicates: Sequence[str] = ()
    count_scales: Array | float = 1.0

    @property
    def predictors(self) -> dict[str, Array]:
        """The columns that the model reads, by the names of its inputs."""
        roles = (RESPONSE, TRIALS, DURATION)
        return {name: column for name, column in self.patches.values.items() if name not in roles}

    @property
    def rows_in_words(self) -> str:
        """A sentence on what the rows are."""
        return describe_rows(self.samples, self.replicates, [RESPONSE])

    @property
    def samples_per_patch(self) -> Codes:
        """The number of samples in each patch."""
        return np.bincount(self.patch_codes)

    def patch_means(self, sample_values: Array) -> Array:
        """Average a value of each sample within each patch."""
        return np.asarray(np.bincount(self.patch_codes, sample_values) / self.samples_per_patch)

    def deviations_within_patches(self, sample_values: Array) -> Array:
        """Subtract from each sample's value the mean of its patch."""
        return np.asarray(sample_values - self.patch_means(sample_values)[self.patch_codes])


def read_observations(
    table: pd.DataFrame,
    columns: Mapping[str, str],
    error: str,
    replicates: Sequence[str] = (),
    round_counts: bool = False,
    trials: str | int | None = None,
) -> Observations:
    """Select the columns, average any replicates, and check the response against its errors.

    ``columns`` gives the column of each predictor, of ``RESPONSE``, and of any ``TRIALS`` or
    ``DURATION``. The other arguments are those of ``Likelihood``.
    """
    if error not in FAMILIES:
        raise unknown_name("kind of error", error, FAMILIES)
    if trials is not None and error != "binomial":
        raise InputError(
            f"{format_setting('trials')} goes with {format_setting('error', 'binomial')}."
        )
    family_class = FAMILIES[error]
    is_count = issubclass(family_class, Counts)
    samples = select_columns(table, columns, replicates)
    if error == "binomial":
        samples = _with_trials(samples, trials)
    warnings = list(samples.notes)

    if replicates and is_count:
        raise InputError(
            f"An average of replicates is not a count, so it cannot have {error} errors. Leave out "
            f"{format_setting('replicates')}, or use normal or lognormal errors."
        )
    if replicates:
        patch_codes = samples.nested(replicates)[-1]
        patches = _average_replicates(samples, patch_codes)
    else:
        patch_codes = np.arange(len(samples))
        patches = samples

    if error in ("lognormal", "gamma"):
        _require_positive_response(patches, error)
    values = dict(patches.values)
    if is_count:
        for role in (RESPONSE, TRIALS):
            if role in values:
                warnings += _check_counts(patches, role, error, round_counts)
                values[role] = np.round(values[role])
    elif round_counts:
        warnings.append(f"round_counts has no effect, since {error} errors are not for counts.")
    _check_ranges(patches, values, columns[RESPONSE])

    family = family_class(values[RESPONSE], values.get(TRIALS))
    patches = attrs.evolve(patches, values=values)
    return Observations(patches, family, samples, patch_codes, tuple(warnings), replicates)


def _with_trials(samples: Columns, trials: str | int | None) -> Columns:
    """Give every row the same number of trials, unless those have a column.

    With no ``trials``, each response must be a yes or no, which is one trial.
    """
    if TRIALS in samples.values:
        return samples
    if trials is None:
        advice = (
            f"binomial errors need {format_setting('trials', 'COLUMN')}, unless each response is 0 "
            "or 1"
        )
        samples.require(np.isin(samples.values[RESPONSE], [0, 1]), RESPONSE, advice)
        trials = 1
    elif as_integer(trials, format_setting("trials")) < 1:
        raise InputError(f"{format_setting('trials')} must be 1 or more.")
    trials_column = np.full(len(samples), float(trials))
    return attrs.evolve(samples, values={**samples.values, TRIALS: trials_column})


def _average_replicates(samples: Columns, patch_codes: Codes) -> Columns:
    """Return one row for each patch, with the mean of its replicates."""
    samples_per_patch = np.bincount(patch_codes)
    means = {}
    for name, column in samples.values.items():
        means[name] = np.bincount(patch_codes, column) / samples_per_patch
    _, first_rows = np.unique(patch_codes, return_index=True)
    return attrs.evolve(samples.take(first_rows), values=means)


def _require_positive_response(patches: Columns, error: str) -> None:
    """Raise ``InputError`` unless every response is above 0."""
    advice = (
        f"{error} errors need a response above 0. For counts use "
        f"{format_setting('error', 'negbin')}; else use {format_setting('error', 'normal')}"
    )
    patches.require(patches.values[RESPONSE] > 0, RESPONSE, advice)


def _check_ranges(patches: Columns, values: Mapping[str, Array], response: str) -> None:
    """Raise ``InputError`` for data that no model could fit.

    ``values`` are those of the patches, with any counts rounded.
    """
    if not values[RESPONSE].any():
        raise InputError(
            f"{patches.source}: {response!r} is 0 in every row. Nothing can be fitted."
        )
    if TRIALS in values:
        is_possible = values[RESPONSE] <= values[TRIALS]
        patches.require(is_possible, RESPONSE, f"the count exceeds {format_setting('trials')}")
    if DURATION in values:
        patches.require(values[DURATION] >= 0, DURATION, "a duration cannot be negative")


def _check_counts(patches: Columns, role: str, error: str, round_counts: bool) -> list[str]:
    """Raise ``InputError`` unless a column holds counts, or may be rounded to counts.

    Returns:
        A warning, if any of its values need rounding.
    """
    values = patches.values[role]
    patches.require(values >= 0, role, "a count cannot be negative")
    is_whole = np.abs(values - np.round(values)) < 1e-9
    if is_whole.all():
        return []
    problem = f"{(~is_whole).sum()} counts are not whole numbers"
    if not round_counts:
        advice = (
            f"{problem}, as {error} errors need. Add {format_setting('round_counts', True)}, or "
            f"use {format_setting('error', 'normal')}"
        )
        patches.require(is_whole, role, advice)
    return [f"In column {patches.origins[role]!r}, {problem}, and were rounded."]
