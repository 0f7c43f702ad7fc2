"""How far each term alone moves the equilibrium."""

from __future__ import annotations

from functools import cached_property
from typing import Any

import attrs
import numpy as np
import xarray as xr

from stt_core.toolkit import Array, Scenario
from stt_methods.dynamics.equilibria import Within, equilibrium_effects, root_finder
from stt_methods.dynamics.regional import RegionalModel
from stt_methods.dynamics.statistics.regional import RegionalStatistic, means_in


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

        baseline, moved = root("mean-field", None, self.result.mean_field), []
        for method in map(str, self.result.method.values):
            for term in map(str, self.result.term.values):
                own = self.result.sel(method=method, term=term)
                is_idle = term != "all" and (own.effect == 0).all()
                terms = None if term == "all" else [term]
                moved.append(baseline if is_idle else root(method, terms, own.density))
        effect = np.array(moved) - baseline
        return [baseline, np.array(moved), effect, effect / np.where(baseline, baseline, np.nan)]
