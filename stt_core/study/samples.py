"""Variation straight from the rows of a table, each of which is taken to be a patch.

``SampleMoments`` is the core's one estimator. A ``Sample`` that is given as a study's variation
becomes a step with this estimator when intervals are wanted, so that it is resampled like any other
table. A resample only gives the rows new weights.
"""

from __future__ import annotations

import warnings
from collections.abc import Iterator, Sequence
from typing import Any

import attrs
import numpy as np
import pandas as pd
import xarray as xr

from stt_core import released
from stt_core.checks import Check
from stt_core.columns.arrays import unit_codes
from stt_core.columns.lookup import as_named_columns
from stt_core.columns.table_checks import installed_checks
from stt_core.errors import ScaleTransitionWarning
from stt_core.interfaces.estimator import Declaration, Estimator, Finding, Numbers
from stt_core.interfaces.local_model import LocalModel
from stt_core.interfaces.spatial_variation import SpatialVariation
from stt_core.quantities import Array, Values, as_texts
from stt_core.result import with_record
from stt_core.routes import format_setting
from stt_core.study.steps import FittedStep, Step, table_number_for
from stt_core.variation.sample import Sample

MANY_UNITS = 30
"""With fewer units than this, a sample is warned of as too small to show its own tail."""

_HEAVY_KURTOSIS = 8  # A normal distribution has 3.
_STRONG_CORRELATION = 0.3
_SCORE_BEYOND_CHANCE = 2.6  # In standard errors, each of which is 1 / sqrt(n).

_WEIGHT_COLUMN = ""  # What a sample's weights are called among its values.


@attrs.frozen
class SampleMoments(Estimator):
    """The rows as the distribution itself, with divisor n. Sampling error counts as variation.

    Attributes:
        values: The columns that vary: a name, a list, or the column for each input. By default,
            each of the model's inputs that has a column of its own name.
        weight: A column of areas or other weights.
        position: The column or columns that say where or when each row is. The intervals then
            allow for correlation between rows that lie close together.
    """

    values: dict[str, str] = attrs.field(factory=dict, converter=as_named_columns)
    weight: str | None = attrs.field(default=None, kw_only=True)
    position: tuple[str, ...] = attrs.field(default=(), kw_only=True, converter=as_texts)

    uses_model = True

    def parameters_used(self, model: LocalModel) -> tuple[str, ...]:
        return ()

    def find(self, table: pd.DataFrame, model: LocalModel | None) -> Finding:
        options: dict[str, Any] = {"weight": self.weight, "position": self.position}
        sample = Sample(table, self.values, _complete=bool(self.values), **options)
        if model and not self.values:
            sample = sample.bind(model)
        return sample_finding(sample)


def run_sample_as_step(sample: Sample, earlier: Sequence[FittedStep]) -> FittedStep:
    """Make a step of a sample that was given as variation. It shares any earlier step's table."""
    columns = sample.patch_table().columns
    estimator = SampleMoments(columns, weight=sample.weight, position=sample.position)
    step = Step(estimator, sample.table, units=sample.units, known=sample.known)
    with warnings.catch_warnings(action="ignore", category=ScaleTransitionWarning):
        return FittedStep.run(step, None, table_number_for(step, earlier))


def sample_finding(sample: Sample) -> Finding:
    """Describe a sample as a finding, so that a study can draw from it."""
    moments = _moments_of(sample)
    inputs = {
        **sample.data.describe(),
        "rows_in_words": [sample.in_words],
        "method": "sample",
        "weight": sample.weight,
        "columns_listed": sample._complete,
    }
    result = with_record("components", moments, inputs=inputs, warnings=sample.notes)
    if sample.position:
        return released.PositionedSample(result, {}, sample)
    return SampleFinding(result, {}, sample)


def _moments_of(sample: Sample) -> xr.Dataset:
    """Lay out a sample's moments as variance components that have just one level."""
    names = np.array(sample.names, dtype=str)
    points = sample.points
    matrix = []
    for name in names:
        matrix.append([sample.covariance_of(name, other) for other in names])
    covariance = np.array([matrix])
    variance = np.diagonal(covariance, axis1=1, axis2=2).copy()
    moments = xr.Dataset(
        {
            "variance": (("level", "variable"), variance),
            "mean": ("variable", [float(sample.mean_of(name)) for name in names]),
            "covariance": (("level", "variable", "other_variable"), covariance),
            "unit_mean": (("unit", "variable"), np.column_stack(list(points.values.values()))),
            "weight": ("unit", points.weights),
        },
        coords={"level": ["residual"], "variable": names, "other_variable": names},
    )
    if len(names) == 1:
        return moments.drop_dims("other_variable").isel(variable=0, drop=True)
    return moments


@attrs.frozen(eq=False)
class SampleFinding(Finding):
    """The finding for a table whose rows are the patches.

    Attributes:
        result: The sample's moments.
        numbers: Empty, since the sample itself is the estimate. A resample has new ``weights``.
        sample: The table of patches.
        clusters: The columns that mark the units which are resampled. With none, rows are.
    """

    result: xr.Dataset
    numbers: Numbers
    sample: Sample
    clusters: tuple[str, ...] = attrs.field(default=(), kw_only=True)

    vectorised = True

    def variation(self, numbers: Numbers) -> SpatialVariation:
        if not numbers:
            return self.sample
        return attrs.evolve(self.sample.points, weights=numbers["weights"])

    def refit(self, counts: Array, generator: np.random.Generator, earlier: Values) -> Numbers:
        data = self.sample.data
        positions = data.positions
        if _WEIGHT_COLUMN in data.values:  # A row with no weight is not among the points.
            positions = positions[data.values[_WEIGHT_COLUMN] > 0]
        weights = counts[:, positions] * self.sample.points.weights
        with np.errstate(invalid="ignore"):
            return {"weights": weights / weights.sum(axis=1, keepdims=True)}

    def within(self, units: tuple[str, ...]) -> SampleFinding:
        return attrs.evolve(self, clusters=units)

    def declaration(self) -> Declaration:
        return sample_declaration(len(self.sample.points.weights))

    def interval_warnings(self, resampled: bool) -> Iterator[str]:
        data = self.sample.data
        unit_of_row, _ = pd.factorize(unit_codes(self.sample.table, self.clusters)[data.positions])
        unit_count = unit_of_row.max() + 1
        unit = self.clusters[-1] if self.clusters else "row"
        if unit_count < MANY_UNITS:
            warning = (
                f"Resampling {unit_count} {unit} units, with no distribution, gives intervals that "
                "are too narrow: so few seldom show the tail."
            )
            advice = [checks.advise_on_few_units(self.clusters) for checks in installed_checks()]
            yield " ".join([warning, *filter(None, advice)])
        for name in self.sample.names:
            values = data.values[name]
            yield from heavy_tail_warnings(name, values)
            unit_means = np.bincount(unit_of_row, values) / np.bincount(unit_of_row)
            correlation = serial_correlation(unit_means)
            if correlation:
                yield serial_correlation_warning(name, unit, correlation)


# Checks on a sample, which plugins' estimators use too


def sample_declaration(rows: int, tests_units: bool = True) -> Declaration:
    """Declare a table whose rows are taken to be the patches.

    Args:
        rows: How many patches it has.
        tests_units: Whether the finding would warn if its units were not independent.

    Returns:
        What such a finding's ``declaration`` should give.
    """
    return Declaration(
        includes_sampling_error=True,
        tests_units=tests_units,
        planning_warnings=few_units_warnings(rows),
    )


def few_units_warnings(units: int) -> list[str]:
    """Warn that a plan which resamples a few units is too kind.

    Args:
        units: How many the pilot survey has.

    Returns:
        The warning if they are fewer than 30, and else an empty list.
    """
    if units >= MANY_UNITS:
        return []
    return [
        f"The pilot's {units} units stand for the whole population, which then has no tail beyond "
        "them, so coverage looks better than it is. Name a distribution."
    ]


def heavy_tail_warnings(name: str, values: Array) -> Iterator[str]:
    """Warn of a heavy tail, since resampling cannot show the far values that a sample missed.

    Args:
        name: The input, for the message.
        values: Its value in each patch.

    Yields:
        One warning if the kurtosis is above 8, and else none.
    """
    squares = (values - values.mean()) ** 2
    if not squares.any():
        return
    kurtosis = np.mean(squares**2) / squares.mean() ** 2
    if kurtosis > _HEAVY_KURTOSIS:
        yield Check.failed(
            "Distribution",
            f"{name} has a heavy tail (kurtosis {kurtosis:.0f}), so resampling understates the "
            "uncertainty in its variance, and the intervals on quadratic terms are too narrow. "
            "Report the exact terms.",
        )


def serial_correlation(values: Array) -> float:
    """Return the rank correlation of each value with the next, if strong and beyond chance.

    Args:
        values: One for each unit, in the table's order.

    Returns:
        The correlation if it is above both 0.3 and 2.6 / sqrt(n), and else 0.
    """
    _, which_distinct, ties = np.unique(values, return_inverse=True, return_counts=True)
    midranks = np.cumsum(ties) - ties / 2
    centred_ranks = midranks[which_distinct] - len(values) / 2
    if not centred_ranks.any():
        return 0.0
    correlation = float(centred_ranks[1:] @ centred_ranks[:-1] / (centred_ranks @ centred_ranks))
    by_chance = _SCORE_BEYOND_CHANCE / np.sqrt(len(values))
    if correlation > max(_STRONG_CORRELATION, by_chance):
        return correlation
    return 0.0


def serial_correlation_warning(name: str, unit: str, correlation: float) -> str:
    """Word the warning for values that follow one another down a table.

    Args:
        name: The input whose values do so.
        unit: What one unit is called, such as ``row`` or ``site``.
        correlation: From ``serial_correlation``.

    Returns:
        A failed check of the ``Units``.
    """
    return Check.failed(
        "Units",
        f"In the table's order, each {unit}'s {name} is like the next one's (correlation "
        f"{correlation:.2f}). If they lie along a transect or in time, the uncertainty is "
        f"understated: give {format_setting('position', 'COLUMN')}. If they come in clusters, name "
        "those as units. If the table is just sorted, all is well.",
    )
