"""A fit's own parameters, for those who keep the draws."""

from __future__ import annotations

from collections.abc import Sequence

import attrs
import numpy as np
import xarray as xr

from stt_core.quantities import Array
from stt_core.study.estimates import Scenario
from stt_core.study.statistic import Statistic


@attrs.frozen(eq=False)
class ParametersStatistic(Statistic):
    """The ``names`` that a fit estimated, laid out as its ``estimate``, with NaN elsewhere.

    Attributes:
        candidate: The model that they belong to, if the fit has several.
    """

    names: Sequence[str]
    candidate: str

    @property
    def asks(self) -> list[str]:
        return ["estimate"]

    def answers(self, scenario: Scenario) -> list[Array]:
        estimate = self.result.estimate
        (count,) = scenario.batch or (1,)
        found = xr.full_like(estimate, np.nan).expand_dims(draw=count, axis=-1).copy()
        place = {"model": self.candidate} if "model" in estimate.dims else {}
        for name in set(self.names) & set(estimate.parameter.values) & scenario.fixed.keys():
            found.loc[{**place, "parameter": name}] = np.ravel(scenario.fixed[name])
        return [found.values]
