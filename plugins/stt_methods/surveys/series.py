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
from stt_methods.surveys.nest.report import position_warnings
from stt_methods.surveys.nest.solution import NestSolution
from stt_methods.surveys.patches import safe_ratio
from stt_methods.tables.positions import positions_in


@attrs.frozen(eq=False)
class SeriesFinding(Finding):
    """A sample whose rows have positions. Its draws move it to drawn means and variances.

    The wider region's variances may lie well above the sample's own, if the correlation reaches
    far. So the draws are centred on the sample, and the intervals also span the wider region's.

    Attributes:
        result: The sample's moments.
        numbers: Empty, since the estimate is the sample itself.
        sample: The sample.
        is_centred: Whether the draws are centred on the sample. If not, they are the region's.
    """

    result: xr.Dataset
    numbers: Numbers
    sample: Sample
    is_centred: bool = True

    vectorised = True

    def __attrs_post_init__(self) -> None:
        sample = self.sample
        positions_in(sample.table, sample.position, sample.data)  # Raises if they are unusable.

    @cached_property
    def components(self) -> SurveyFinding:
        """The fit of the autocorrelation, which only intervals need."""
        sample = self.sample
        if sample.weight:
            raise InputError("Intervals cannot allow for both weight and position. Leave one out.")
        columns = {name: sample.data.origins[name] for name in sample.names}
        estimator = Components(columns, position=sample.position, distribution="empirical")
        usable_rows = sample.table.iloc[sample.data.positions]
        return estimator.find_nested(usable_rows, None)

    def declaration(self) -> Declaration:
        return sample_declaration(len(self.sample.points.weights))

    @property
    def _correlated_fit(self) -> NestSolution:
        assert isinstance(self.components.fit, MappedFit)
        return self.components.fit.correlated

    @property
    def rivals(self) -> dict[str, SeriesFinding]:
        if self.is_centred:
            return {"the wider region": attrs.evolve(self, is_centred=False)}
        return {}

    @property
    def draw_method(self) -> str:
        if self.is_centred:
            return f"{self.components.draw_method}, centred on the sample"
        return self.components.draw_method

    def draw(self, count: int, generator: np.random.Generator, earlier: Values) -> Numbers:
        draws = dict(self._correlated_fit.transformed.draw(count, generator))
        if self.is_centred:
            draws["covariance"] = self._centred_covariances(draws["covariance"])
            draws["mean"] = self._centred_means(draws["mean"])
        return draws

    def _centred_covariances(self, covariances: Array) -> Array:
        """Rescale draws (draw, level, variable, variable) to the sample's variances as medians."""
        drawn_variances = np.diagonal(covariances[:, 0], axis1=1, axis2=2)
        medians = np.median(drawn_variances, axis=0)
        sample_variances = [self.sample.covariance_of(name, name) for name in self.sample.names]
        stretch = np.sqrt(safe_ratio(np.array(sample_variances), medians, 1.0))
        return np.asarray(covariances * np.outer(stretch, stretch))

    def _centred_means(self, means: Array) -> Array:
        """Move draws (draw, variable) to the estimate as their median. Positive ones stay so."""
        estimate = self._correlated_fit.numbers["mean"]
        medians = np.median(means, axis=0)
        is_positive = means.min(axis=0) > 0
        rescaled = means * estimate / medians
        shifted = means + estimate - medians
        return np.asarray(np.where(is_positive, rescaled, shifted))

    def refit(self, counts: Array, generator: np.random.Generator, earlier: Values) -> Numbers:
        return self.components.refit(counts, generator, earlier)

    def interval_warnings(self, resampled: bool) -> Iterator[str]:
        return position_warnings(self._correlated_fit.fit)

    def simulate(self, table: pd.DataFrame, generator: np.random.Generator) -> Simulated:
        simulated = self.components.simulate(table, generator)
        truth = self.components.variation(self.components.numbers)
        return attrs.evolve(simulated, variation=truth)

    def variation(self, numbers: Numbers) -> SpatialVariation:
        if numbers:
            return self.components.variation(numbers)
        return self.sample
