"""A sample whose rows have positions, and so may be correlated with their neighbours."""

from __future__ import annotations

from collections.abc import Iterator
from functools import cached_property

import attrs
import numpy as np
import pandas as pd
import xarray as xr

from stt_core import Declaration, Finding, InputError, Sample, Simulated, SpatialVariation
from stt_core.toolkit.distributions import Array
from stt_core.toolkit.formulas import Values
from stt_core.toolkit.questions import Numbers, sample_declaration
from stt_methods.surveys.estimator import Components
from stt_methods.surveys.finding import SurveyFinding
from stt_methods.surveys.mapped import MappedFit
from stt_methods.surveys.nest.report import about_positions
from stt_methods.surveys.nest.solution import NestSolution
from stt_methods.surveys.patches import ratio
from stt_methods.tables.positions import positions_in


@attrs.frozen(eq=False)
class SeriesFinding(Finding):
    """A sample whose rows have positions. Its draws move it to drawn means and variances.

    Those of the wider region may lie well above the sample's own, if the correlation reaches far.
    So the draws are centred on the sample, and the intervals also span the wider region's.
    """

    result: xr.Dataset
    numbers: Numbers
    sample: Sample
    is_centred: bool = True

    vectorised = True

    def __attrs_post_init__(self) -> None:
        sample = self.sample
        positions_in(sample.table, sample.position, sample.data)  # Refuse a bad one at once.

    @cached_property
    def components(self) -> SurveyFinding:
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
    def _fit(self) -> NestSolution:
        assert isinstance(self.components.fit, MappedFit)
        return self.components.fit.correlated

    @property
    def rivals(self) -> dict[str, SeriesFinding]:
        if self.is_centred:
            return {"the wider region": attrs.evolve(self, is_centred=False)}
        return {}

    @property
    def draw_method(self) -> str:
        return self.components.draw_method + ", centred on the sample" * self.is_centred

    def draw(self, count: int, generator: np.random.Generator, earlier: Values) -> Numbers:
        drawn = dict(self._fit.transformed.draw(count, generator))
        own = self._fit.numbers
        if self.is_centred:
            variances = np.diagonal(drawn["covariance"][:, 0], 0, 1, 2)
            sample = [self.sample.covariance_of(name, name) for name in self.sample.names]
            stretch = np.sqrt(ratio(np.array(sample), np.median(variances, axis=0), 1.0))
            drawn["covariance"] = drawn["covariance"] * np.outer(stretch, stretch)
            middle = np.median(drawn["mean"], axis=0)
            is_positive = drawn["mean"].min(axis=0) > 0
            drawn["mean"] = np.where(
                is_positive,
                drawn["mean"] * own["mean"] / middle,
                drawn["mean"] + own["mean"] - middle,
            )
        return drawn

    def refit(self, counts: Array, generator: np.random.Generator, earlier: Values) -> Numbers:
        return self.components.refit(counts, generator, earlier)

    def interval_warnings(self, resampled: bool) -> Iterator[str]:
        return about_positions(self._fit.fit)

    def simulate(self, table: pd.DataFrame, generator: np.random.Generator) -> Simulated:
        simulated = self.components.simulate(table, generator)
        return attrs.evolve(simulated, variation=self.components.variation(self.components.numbers))

    def variation(self, numbers: Numbers) -> SpatialVariation:
        if numbers:
            return self.components.variation(numbers)
        return self.sample
