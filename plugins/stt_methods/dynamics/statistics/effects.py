"""How far each term alone moves the equilibrium."""

from __future__ import annotations

from functools import cached_property
from typing import Any

import attrs
import numpy as np
import xarray as xr

from stt_core.toolkit.distributions import Array
from stt_core.toolkit.questions import Scenario
from stt_methods.dynamics.equilibria import Within, equilibrium_effects, root_finder
from stt_methods.dynamics.regional import RegionalModel
from stt_methods.dynamics.statistics.regional import RegionalStatistic, means_in

_ROUNDING = 1e-9  # A root that moves by less than this share has not moved.


def ask_effects(regional: RegionalModel, within: Within) -> EffectsStatistic:
    """Find the main equilibrium again with each term alone."""
    return EffectsStatistic(equilibrium_effects(regional, within=within), regional, within)


@attrs.frozen(eq=False)
class EffectsStatistic(RegionalStatistic):
    """Each of the estimate's equilibria is followed into the draws."""

    @property
    def asks(self) -> list[str]:
        return ["mean_field", "density", "effect", "relative_effect"]

    @cached_property
    def _direction(self) -> Any:
        finder = root_finder(self.regional, "mean-field", self.within)
        return finder.is_rising(means_in(self.result.mean_field)[:, None])

    def answers(self, scenario: Scenario) -> list[Array]:
        (count,) = scenario.batch or (1,)

        def root(method: str, terms: Any, near: xr.DataArray) -> Array:
            finder = self.finder(scenario, method, terms)
            return finder.follow(means_in(near)[:, None], self._direction, count)[:, 0]

        baseline = root("mean-field", None, self.result.mean_field)
        roots = []
        for method in map(str, self.result.method.values):
            for term in map(str, self.result.term.values):
                # A term that is 0 at the estimates need not be 0 in a draw, so each is followed.
                estimate = self.result.density.sel(method=method, term=term)
                roots.append(root(method, None if term == "all" else [term], estimate))
        is_unmoved = np.isclose(roots, baseline, rtol=_ROUNDING, atol=0)
        moved = np.where(is_unmoved, baseline, roots)
        effect = moved - baseline
        return [baseline, moved, effect, effect / np.where(baseline, baseline, np.nan)]
