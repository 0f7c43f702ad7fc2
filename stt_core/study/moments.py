"""The spatial means and variances themselves."""

from __future__ import annotations

from collections.abc import Sequence

import attrs
import numpy as np
import xarray as xr

from stt_core.quantities import Array
from stt_core.study.estimates import Scenario
from stt_core.study.statistic import Statistic


def ask_moments(result: xr.Dataset, scenario: Scenario) -> MomentsStatistic:
    """Add to a result the spatial mean and variance of every input that varies."""
    statistic = MomentsStatistic(result, scenario.variation.names)
    dims = ("variable",) if len(statistic.names) > 1 else ()
    found = zip(statistic.asks, statistic.answers(scenario), strict=True)
    added = {name: (dims, values if dims else values[0]) for name, values in found}
    return attrs.evolve(statistic, result=result.assign(added))


@attrs.frozen(eq=False)
class MomentsStatistic(Statistic):
    """The spatial means and variances of some inputs."""

    names: Sequence[str]

    @property
    def asks(self) -> list[str]:
        return ["spatial_mean", "spatial_variance"]

    def answers(self, scenario: Scenario) -> list[Array]:
        variation = scenario.variation
        means = [variation.mean_of(name) for name in self.names]
        variances = [variation.covariance_of(name, name) for name in self.names]
        return [
            np.array([np.broadcast_to(value, scenario.batch) for value in one])
            for one in (means, variances)
        ]
