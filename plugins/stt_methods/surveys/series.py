"""A sample whose rows have positions, and so may be correlated with their neighbours."""

from __future__ import annotations

from collections.abc import Iterator
from functools import cached_property

import attrs
import numpy as np
import pandas as pd
import xarray as xr

from stt_core import Declaration, Finding, InputError, Sample, Simulated, SpatialVariation
from stt_core.toolkit import Array, Numbers, Values, sample_declaration
from stt_methods.surveys.estimator import Components
from stt_methods.surveys.finding import ComponentsFinding
from stt_methods.tables.positions import positions_in


@attrs.frozen(eq=False)
class SeriesFinding(Finding):
    """A sample whose rows have positions. Its draws move it to drawn means and variances."""

    result: xr.Dataset
    numbers: Numbers
    sample: Sample

    vectorised = True

    def __attrs_post_init__(self) -> None:
        sample = self.sample
        positions_in(sample.table, sample.position, sample.data)  # Refuse a bad one at once.

    @cached_property
    def components(self) -> ComponentsFinding:
        """The fit of the autocorrelation, which only intervals need."""
        sample = self.sample
        if sample.weight:
            raise InputError("Intervals cannot allow for both weight and position. Leave one out.")
        columns = {name: sample.data.origins[name] for name in sample.names}
        series = Components(columns, position=sample.position, distribution="empirical")
        return series.find_nested(sample.table.iloc[sample.data.positions], None)

    def declaration(self) -> Declaration:
        return sample_declaration(len(self.sample.points.weights))

    @property
    def draw_method(self) -> str:
        return self.components.draw_method

    def draw(self, count: int, generator: np.random.Generator, earlier: Values) -> Numbers:
        return self.components.draw(count, generator, earlier)

    def refit(self, counts: Array, generator: np.random.Generator, earlier: Values) -> Numbers:
        return self.components.refit(counts, generator, earlier)

    def interval_warnings(self, resampled: bool) -> Iterator[str]:
        return self.components.position_warnings()

    def simulate(self, table: pd.DataFrame, generator: np.random.Generator) -> Simulated:
        simulated = self.components.simulate(table, generator)
        return attrs.evolve(simulated, variation=self.components.variation(self.components.numbers))

    def variation(self, numbers: Numbers) -> SpatialVariation:
        return self.components.variation(numbers) if numbers else self.sample
