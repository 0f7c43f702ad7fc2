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

_WEIGHT = "(share of the area)"


@attrs.frozen
class StratifiedSample(Estimator):
    """Each stratum's area is shared among its rows, by any ``weight`` that the sample has."""

    sample: SampleMoments
    strata: str
    areas: Mapping[str, float]

    uses_model = True

    def parameters_used(self, model: LocalModel) -> Collection[str]:
        """Name none: the model says which columns vary, whatever its parameters' values."""
        return ()

    def with_defaults(self, table: pd.DataFrame) -> StratifiedSample:
        data = select_columns(table, self.sample.values, [self.strata])
        found = strata_of(table, data, self.strata, self.areas, np.arange(len(data)))
        if self.areas or self.sample.weight:
            return self
        return attrs.evolve(self, areas=dict(zip(found.labels, found.sizes.tolist(), strict=True)))

    def find(self, table: pd.DataFrame, model: LocalModel | None) -> Finding:
        if self.sample.position:
            raise InputError("strata cannot be combined with position. Remove one.")
        table, plain = as_table(table), self.sample.find(table, model)
        assert isinstance(plain, SampleFinding)
        data = select_columns(table, plain.sample.data.origins, [self.strata])
        strata = strata_of(table, data, self.strata, self.areas, np.arange(len(data)))
        own = data.values.get("", np.ones(len(data)))
        weights = np.full(len(table), np.nan)
        weights[data.positions] = own
        if self.areas:
            weights[data.positions] *= (strata.shares / np.bincount(strata.codes, own))[
                strata.codes
            ]
        weighted = with_notes(table.assign(**{_WEIGHT: weights}), strata.warnings)
        found = attrs.evolve(self.sample, weight=_WEIGHT).find(weighted, model)
        assert isinstance(found, SampleFinding)
        return _Stratified(found.result, found.numbers, found.sample, self.strata)


@attrs.frozen(eq=False)
class _Stratified(SampleFinding):
    strata: str

    def declaration(self) -> Declaration:
        return attrs.evolve(super().declaration(), strata=self.strata)
