"""The first question that a study answers: the terms of the scale transition."""

from __future__ import annotations

from collections.abc import Sequence

import attrs
import numpy as np
import xarray as xr

from stt_core.analysis.intervals import Uncertainty
from stt_core.analysis.pipeline import Scenario
from stt_core.averaging.terms import means_of, split
from stt_core.interfaces import Averager
from stt_core.quantities import BOUNDS, Array
from stt_core.result import add_warnings, with_inputs

_ANSWERS = ("mean_field", "regional", "transition", "contribution")


@attrs.frozen
class TermsQuestion:
    """A decomposition's ``_ANSWERS``, one after another, each flattened as the result holds it."""

    averagers: Sequence[Averager]

    @property
    def vectorised(self) -> bool:
        return all(averager.vectorised for averager in self.averagers)

    def __call__(self, scenario: Scenario) -> Array:
        model, variation, batch = scenario.model, scenario.variation, scenario.batch
        means = means_of(model, variation, scenario.fixed)
        terms = split(model, variation, self.averagers, means, (*batch, *scenario.sweep))
        transition = terms.contribution.sum(axis=1)
        arrays = [terms.mean_field, terms.mean_field + transition, transition, terms.contribution]
        if batch:
            arrays = [np.moveaxis(array, -1 - len(scenario.sweep), 0) for array in arrays]
        return np.concatenate([array.reshape(*batch, -1) for array in arrays], axis=-1)


def with_intervals(
    result: xr.Dataset, uncertainty: Uncertainty, averagers: Sequence[Averager]
) -> xr.Dataset:
    """Add an interval to each total and each term of a decomposition."""
    found = uncertainty.intervals(TermsQuestion([averager.for_draws() for averager in averagers]))
    start = 0
    for name in _ANSWERS:
        value = result[name]
        offsets = found.ends[start : start + value.size].reshape(*value.shape, 2)
        ends = value.values[..., None] + offsets
        result = result.assign({f"{name}_interval": ((*value.dims, "bound"), ends)})
        start += value.size
    result = with_inputs(result, intervals=uncertainty.describe(found.failed))
    result = result.assign_coords(bound=BOUNDS).assign_attrs(seed=uncertainty.settings.seed)
    return add_warnings(result, uncertainty.doubts(found.failed))
