"""A table whose rows are the patches, and were sampled within strata."""

from __future__ import annotations

from collections.abc import Collection, Mapping

import attrs
import numpy as np
import pandas as pd

from stt_core import Declaration, Estimator, Finding, InputError, LocalModel, SampleMoments
from stt_core.toolkit.columns import as_table, select_columns, with_notes
from stt_core.toolkit.questions import SampleFinding
from stt_methods.surveys.mixed.fixed import strata_of

_WEIGHT_COLUMN = "(share of the area)"


@attrs.frozen
class StratifiedSample(Estimator):
    """A sample in which each stratum's area is shared among its rows.

    Attributes:
        sample: The estimator without strata. The rows share by any ``weight`` that it has.
        strata: The column of the strata.
        areas: Each stratum's area, by label. With none, the rows keep their own weights.
    """

    sample: SampleMoments
    strata: str
    areas: Mapping[str, float]

    uses_model = True

    def parameters_used(self, model: LocalModel) -> Collection[str]:
        """Name no parameters: the model says which columns vary, whatever their values."""
        return ()

    def with_defaults(self, table: pd.DataFrame) -> StratifiedSample:
        data = select_columns(table, self.sample.values, [self.strata])
        strata = strata_of(table, data, self.strata, self.areas, np.arange(len(data)))
        if self.areas or self.sample.weight:
            return self
        row_counts = dict(zip(strata.labels, strata.sizes.tolist(), strict=True))
        return attrs.evolve(self, areas=row_counts)

    def find(self, table: pd.DataFrame, model: LocalModel | None) -> Finding:
        if self.sample.position:
            raise InputError("strata cannot be combined with position. Remove one.")
        unstratified = self.sample.find(table, model)
        assert isinstance(unstratified, SampleFinding)
        weighted_table = self._with_weights(as_table(table), unstratified.sample.data.origins)
        finding = attrs.evolve(self.sample, weight=_WEIGHT_COLUMN).find(weighted_table, model)
        assert isinstance(finding, SampleFinding)
        return _Stratified(finding.result, finding.numbers, finding.sample, self.strata)

    def _with_weights(self, table: pd.DataFrame, columns: Mapping[str, str]) -> pd.DataFrame:
        """Return the table with a column of weights, for the rows that have these columns."""
        data = select_columns(table, columns, [self.strata])
        strata = strata_of(table, data, self.strata, self.areas, np.arange(len(data)))
        # A sample keeps any weights of its own under an empty name.
        row_weights = data.values.get("", np.ones(len(data)))
        if self.areas:
            share_per_weight = strata.shares / np.bincount(strata.codes, row_weights)
            row_weights = row_weights * share_per_weight[strata.codes]
        weights = np.full(len(table), np.nan)
        weights[data.positions] = row_weights
        return with_notes(table.assign(**{_WEIGHT_COLUMN: weights}), strata.warnings)


@attrs.frozen(eq=False)
class _Stratified(SampleFinding):
    """A sample's finding, which also declares its strata."""

    strata: str

    def declaration(self) -> Declaration:
        return attrs.evolve(super().declaration(), strata=self.strata)
