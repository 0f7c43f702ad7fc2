"""Variation straight from the rows: sample moments, and Taylor's power law."""

from __future__ import annotations

from collections.abc import Iterator

import attrs
import numpy as np
import pandas as pd
import xarray as xr

from stt_core.errors import InputError
from stt_core.estimation.components.autocorrelation import serial_correlation
from stt_core.estimation.components.doubts import heavy_tails, series_note
from stt_core.estimation.components.estimator import Components, as_named_columns
from stt_core.estimation.components.finding import MANY_UNITS, ComponentsFinding
from stt_core.interfaces import Estimator, Finding, LocalModel, Numbers, Simulated, SpatialVariation
from stt_core.quantities import BOUNDS, Array, Values, check_level
from stt_core.result import make_result
from stt_core.tables.columns import as_columns, as_table, select, split_path, unit_codes
from stt_core.variation.sample import Sample


@attrs.frozen
class SampleMoments(Estimator):
    """The rows as the distribution itself, with divisor n. Sampling error counts as variation.

    Without ``values``, each of the model's inputs that has a column of its own name varies. With
    ``position``, the intervals allow for correlation between rows that lie close together.
    """

    values: dict[str, str] = attrs.field(factory=dict, converter=as_named_columns)
    weight: str | None = attrs.field(default=None, kw_only=True)
    position: tuple[str, ...] = attrs.field(default=(), kw_only=True, converter=as_columns)

    uses_model = True

    def find(self, table: pd.DataFrame, model: LocalModel | None) -> Finding:
        sample = Sample(table, self.values, weight=self.weight, _complete=bool(self.values))
        sample = sample.bind(model) if model and not self.values else sample
        names, points = np.array(sample.names, dtype=str), sample.points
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
            "method": "sample",
            "weight": self.weight,
            "columns_listed": bool(self.values),
        }
        result = make_result("components", dataset, inputs=inputs, warnings=sample.notes)
        if not self.position:
            return SampleFinding(result, {}, sample)
        if self.weight:
            raise InputError("A weight cannot be combined with position. Leave one out.")
        columns = {name: sample.data.origins[name] for name in sample.names}
        series = Components(columns, position=self.position, distribution="empirical")
        rows = sample.table.iloc[sample.data.positions]
        return SeriesFinding(result, {}, sample, series.find(rows, None))


@attrs.frozen(eq=False)
class SampleFinding(Finding):
    """It has no numbers but the sample itself. A resample gives the rows new ``weights``."""

    result: xr.Dataset
    numbers: Numbers
    sample: Sample
    clusters: tuple[str, ...] = attrs.field(default=(), kw_only=True)

    vectorised = True

    def within(self, units: tuple[str, ...]) -> SampleFinding:
        return attrs.evolve(self, clusters=units)

    def interval_warnings(self, resampled: bool) -> Iterator[str]:
        data = self.sample.data
        units = pd.factorize(unit_codes(self.sample.table, self.clusters)[data.positions])[0]
        count, unit = units.max() + 1, self.clusters[-1] if self.clusters else "row"
        if count < MANY_UNITS:
            yield (
                f"Resampling {count} {unit} units, with no distribution, gives intervals that are "
                "too narrow: so few seldom show the tail. Name one, such as distribution = "
                '"lognormal" (--distribution)'
                + (", with the units as nest." if self.clusters else ".")
            )
        for name in self.sample.names:
            values = data.values[name]
            yield from heavy_tails(name, values)
            if correlation := serial_correlation(np.bincount(units, values) / np.bincount(units)):
                yield series_note(name, unit, correlation)

    def refit(self, counts: Array, generator: np.random.Generator, earlier: Values) -> Numbers:
        data = self.sample.data
        positions = data.positions[data.values[""] > 0] if "" in data.values else data.positions
        weights = counts[:, positions] * self.sample.points.weights
        with np.errstate(invalid="ignore"):
            return {"weights": weights / weights.sum(axis=1, keepdims=True)}

    def variation(self, numbers: Numbers) -> SpatialVariation:
        if not numbers:
            return self.sample
        return attrs.evolve(self.sample.points, weights=numbers["weights"])


@attrs.frozen(eq=False)
class SeriesFinding(Finding):
    """A sample whose rows have positions. Its draws move it to drawn means and variances."""

    result: xr.Dataset
    numbers: Numbers
    sample: Sample
    components: ComponentsFinding

    vectorised = True

    @property
    def draw_method(self) -> str:
        return self.components.draw_method

    def draw(self, count: int, generator: np.random.Generator, earlier: Values) -> Numbers:
        return self.components.draw(count, generator, earlier)

    def refit(self, counts: Array, generator: np.random.Generator, earlier: Values) -> Numbers:
        return self.components.refit(counts, generator, earlier)

    def interval_warnings(self, resampled: bool) -> Iterator[str]:
        return self.components.position_doubts()

    def simulate(self, table: pd.DataFrame, generator: np.random.Generator) -> Simulated:
        simulated = self.components.simulate(table, generator)
        return attrs.evolve(simulated, variation=self.components.variation(self.components.numbers))

    def variation(self, numbers: Numbers) -> SpatialVariation:
        return self.components.variation(numbers) if numbers else self.sample


@attrs.frozen
class TaylorLaw(Estimator):
    """variance = a × mean^b among ``groups``, by least squares on the logs."""

    value: str
    groups: tuple[str, ...] = attrs.field(converter=split_path)
    level: float = attrs.field(default=0.95, kw_only=True, converter=check_level)

    def estimate(self, table: pd.DataFrame) -> xr.Dataset:
        from scipy import stats

        if not self.groups:
            raise InputError("Taylor's law compares groups. Name them with --nest.")
        data = select(as_table(table), {"value": self.value}, self.groups)
        grouped = pd.Series(data.values["value"]).groupby(data.nested(self.groups)[-1])
        every = grouped.agg(["mean", "var", "size"])
        used = every[(every["mean"] > 0) & (every["var"] > 0)]
        if len(used) < 3 or used["mean"].nunique() < 2:
            raise InputError(
                f"{data.source}: Taylor's law needs three groups that have two rows, a positive "
                f"mean and some variance, and whose means differ. There are {len(used)}."
            )
        x, y, count = np.log(used["mean"].to_numpy()), np.log(used["var"].to_numpy()), len(used)
        line = stats.linregress(x, y)
        residuals = y - line.intercept - line.slope * x
        with np.errstate(divide="ignore"):
            loss = count / 2 * (np.log(2 * np.pi * np.mean(residuals**2)) + 1)
        reach = stats.t.ppf((1 + self.level) / 2, count - 2) * np.array([-1, 1])
        a = np.exp(line.intercept)
        ends = [a * np.exp(reach * line.intercept_stderr), line.slope + reach * line.stderr]
        dataset = xr.Dataset(
            {
                "estimate": ("parameter", [a, line.slope]),
                "std_error": ("parameter", [a * line.intercept_stderr, line.stderr]),
                "estimate_interval": (("parameter", "bound"), ends),
                "log_likelihood": -loss,
                "aic": 2 * loss + 6,
                "observed": ("row", np.exp(y)),
                "fitted": ("row", np.exp(y - residuals)),
                "residual": ("row", residuals),
                "predictor": (("variable", "row"), [np.exp(x)]),
            },
            coords={"parameter": ["a", "b"], "bound": BOUNDS, "variable": ["mean"]},
        )
        notes = list(data.notes)
        if count < len(every):
            notes.append(
                f"{len(every) - count} of {len(every)} groups were left out: they have one row, no "
                "variance or no positive mean."
            )
        if used["size"].median() < 10:
            notes.append("Most groups have under ten rows, which biases a downwards and b as well.")
        inputs = {
            **data.describe(),
            "level": self.level,
            "taylor": "/".join(self.groups),
            "replicates": self.groups,
        }
        return make_result("fit", dataset, inputs=inputs, warnings=notes)
