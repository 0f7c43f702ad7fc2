"""Variation straight from the rows of a table, each of which is taken to be a patch."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import attrs
import numpy as np
import pandas as pd
import xarray as xr

from stt_core import released
from stt_core.checks import Check
from stt_core.columns.arrays import unit_codes
from stt_core.columns.lookup import as_named_columns
from stt_core.interfaces.estimator import Declaration, Estimator, Finding, Numbers
from stt_core.interfaces.local_model import LocalModel
from stt_core.interfaces.spatial_variation import SpatialVariation
from stt_core.quantities import Array, Values, as_texts
from stt_core.result import with_record
from stt_core.routes import format_setting
from stt_core.variation.sample import Sample

MANY_UNITS = 30
"""With fewer units than this, a sample is warned of as too small to show its own tail."""


def sample_declaration(rows: int, tests_units: bool = True) -> Declaration:
    """Declare a table whose rows are taken to be the patches."""
    return Declaration(
        includes_sampling_error=True,
        tests_units=tests_units,
        planning_warnings=few_units_warnings(rows),
    )


def few_units_warnings(units: int) -> list[str]:
    """Warn that a plan which resamples a few units is too kind."""
    warning = (
        f"The pilot's {units} units stand for the whole population, which then has no tail beyond "
        "them, so coverage looks better than it is. Name a distribution."
    )
    return [warning] if units < MANY_UNITS else []


def serial_correlation(values: Array) -> float:
    """Give the rank correlation of each value with the next, if strong and beyond chance."""
    _, which, ties = np.unique(values, return_inverse=True, return_counts=True)
    ranks = (np.cumsum(ties) - ties / 2)[which] - len(values) / 2
    if not ranks.any():
        return 0.0
    correlation = float(ranks[1:] @ ranks[:-1] / (ranks @ ranks))
    if correlation > max(0.3, 2.6 / np.sqrt(len(values))):
        return correlation
    return 0.0


def serial_correlation_warning(name: str, unit: str, correlation: float) -> str:
    """The warning for values that follow one another down a table."""
    return Check.failed(
        "Units",
        f"In the table's order, each {unit}'s {name} is like the next one's (correlation "
        f"{correlation:.2f}). If they lie along a transect or in time, the uncertainty is "
        f"understated: give {format_setting('position', 'COLUMN')}. If they come in clusters, name "
        "those as units. If the table is just sorted, all is well.",
    )


def heavy_tail_warnings(name: str, values: Array) -> Iterator[str]:
    """Resampling cannot show the far values that a sample happened to miss."""
    squares = (values - values.mean()) ** 2
    if squares.any():
        kurtosis = np.mean(squares**2) / squares.mean() ** 2
        if kurtosis > 8:
            yield (
                Check.failed(
                    "Distribution",
                    f"{name} has a heavy tail (kurtosis {kurtosis:.0f}), so resampling understates "
                    "the uncertainty in its variance, and the intervals on quadratic terms are too "
                    "narrow. Report the exact terms.",
                )
            )


@attrs.frozen
class SampleMoments(Estimator):
    """The rows as the distribution itself, with divisor n. Sampling error counts as variation.

    Without ``values``, each of the model's inputs that has a column of its own name varies. With
    ``position``, the intervals allow for correlation between rows that lie close together.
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


def sample_finding(sample: Sample) -> Finding:
    """Describe a sample as a finding, so that a study can draw from it."""
    names = np.array(sample.names, dtype=str)
    points = sample.points
    covariance = np.array([[[sample.covariance_of(a, b) for b in names] for a in names]])
    dataset = xr.Dataset(
        {
            "variance": (("level", "variable"), np.diagonal(covariance, 0, 1, 2).copy()),
            "mean": ("variable", [float(sample.mean_of(name)) for name in names]),
            "covariance": (("level", "variable", "other_variable"), covariance),
            "unit_mean": (("unit", "variable"), np.column_stack([*points.values.values()])),
            "weight": ("unit", points.weights),
        },
        coords={"level": ["residual"], "variable": names, "other_variable": names},
    )
    if len(names) == 1:
        dataset = dataset.drop_dims("other_variable").isel(variable=0, drop=True)
    inputs = {
        **sample.data.describe(),
        "rows_in_words": [sample.in_words],
        "method": "sample",
        "weight": sample.weight,
        "columns_listed": sample._complete,
    }
    result = with_record("components", dataset, inputs=inputs, warnings=sample.notes)
    if sample.position:
        return released.PositionedSample(result, {}, sample)
    return SampleFinding(result, {}, sample)


@attrs.frozen(eq=False)
class SampleFinding(Finding):
    """It has no numbers but the sample itself. A resample gives the rows new ``weights``."""

    result: xr.Dataset
    numbers: Numbers
    sample: Sample
    clusters: tuple[str, ...] = attrs.field(default=(), kw_only=True)

    vectorised = True

    def declaration(self) -> Declaration:
        return sample_declaration(len(self.sample.points.weights))

    def within(self, units: tuple[str, ...]) -> SampleFinding:
        return attrs.evolve(self, clusters=units)

    def interval_warnings(self, resampled: bool) -> Iterator[str]:
        data = self.sample.data
        units = pd.factorize(unit_codes(self.sample.table, self.clusters)[data.positions])[0]
        count = units.max() + 1
        unit = self.clusters[-1] if self.clusters else "row"
        if count < MANY_UNITS:
            yield (
                f"Resampling {count} {unit} units, with no distribution, gives intervals that are "
                "too narrow: so few seldom show the tail. Name one, such as "
                f"{format_setting('distribution', 'lognormal')}"
                + (", with the units as nest." if self.clusters else ".")
            )
        for name in self.sample.names:
            values = data.values[name]
            yield from heavy_tail_warnings(name, values)
            correlation = serial_correlation(np.bincount(units, values) / np.bincount(units))
            if correlation:
                yield serial_correlation_warning(name, unit, correlation)

    def refit(self, counts: Array, generator: np.random.Generator, earlier: Values) -> Numbers:
        data = self.sample.data
        if "" in data.values:
            positions = data.positions[data.values[""] > 0]
        else:
            positions = data.positions
        weights = counts[:, positions] * self.sample.points.weights
        with np.errstate(invalid="ignore"):
            return {"weights": weights / weights.sum(axis=1, keepdims=True)}

    def variation(self, numbers: Numbers) -> SpatialVariation:
        if not numbers:
            return self.sample
        return attrs.evolve(self.sample.points, weights=numbers["weights"])
