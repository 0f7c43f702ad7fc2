"""Where along one setting the equilibrium's stability changes."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import attrs
import numpy as np
import xarray as xr

from stt_core.toolkit.distributions import Array
from stt_core.toolkit.questions import Draws, Scenario, swept_quantities, with_settings
from stt_core.toolkit.results import add_warnings
from stt_methods.dynamics.equilibria import Within, stability_with_roots
from stt_methods.dynamics.regional import RegionalModel
from stt_methods.dynamics.roots import is_stable, leading_eigenvalues, size_of
from stt_methods.dynamics.statistics.regional import RegionalStatistic


def ask_stability(
    regional: RegionalModel, within: Within, sweep: Mapping[str, Sequence[float]]
) -> StabilityStatistic:
    """Follow the main equilibrium along evenly spaced values of a setting."""
    ((setting, (first, last, count)),) = sweep.items()
    grid = np.linspace(first, last, int(count))
    found, roots = stability_with_roots(regional, setting, grid, None, within)
    return StabilityStatistic(found, regional, within, setting, grid, roots)


@attrs.frozen(eq=False)
class StabilityStatistic(RegionalStatistic):
    """In a draw, a threshold is interpolated between the values of the ``grid``.

    Attributes:
        roots: For each method and value, the estimate's root, and whether the change rises there.
    """

    setting: str
    grid: Array
    roots: Sequence[Sequence[tuple[Array, Any]]]

    @property
    def asks(self) -> list[str]:
        return ["density", "eigenvalue", "stable", "threshold"]

    def _at(self, scenario: Scenario, value: float) -> Scenario:
        regional = self.regional
        (moved,) = swept_quantities([self.setting], regional.model, regional.variation).values()
        variation = with_settings(scenario.variation, dict.fromkeys(moved, value))
        parameters = [quantity.inputs[0] for quantity in moved if quantity.kind == "parameter"]
        fixed = {**scenario.fixed, **dict.fromkeys(parameters, value)}
        return attrs.evolve(scenario, variation=variation, fixed=fixed)

    def answers(self, scenario: Scenario) -> list[Array]:
        regional = self.regional
        (count,) = scenario.batch or (1,)
        states = len(regional.observed)
        is_discrete = regional.model.time == "discrete"
        small = np.where(regional.observed, np.abs(regional.observed), 1)[:, None]
        density = np.empty((len(self.roots), len(self.grid), states, count))
        leading = np.empty((len(self.roots), len(self.grid), count), complex)
        for at, value in enumerate(self.grid.tolist()):
            own = self._at(scenario, value)
            for method, name in enumerate(regional.methods):
                finder = self.finder(own, name)
                found = finder.follow(*self.roots[method][at], count)[:, 0]
                density[method, at] = found[:states]
                leading[method, at] = leading_eigenvalues(finder.function, found, small)
        sizes = size_of(leading, is_discrete)
        known = self.result.threshold.values
        thresholds = [
            self._crossing(*pair) for pair in zip(sizes - is_discrete, known, strict=True)
        ]
        return [density, sizes, is_stable(leading, is_discrete), np.array(thresholds)]

    def _crossing(self, excess: Array, near: Array) -> Array:
        """Find where each draw's excess (value, draw) crosses 0 nearest to each threshold."""
        with np.errstate(all="ignore"):
            share = excess[:-1] / (excess[:-1] - excess[1:])
        crossings = self.grid[:-1, None] + np.diff(self.grid)[:, None] * share
        crossings = np.where((share >= 0) & (share <= 1), crossings, np.nan)
        gaps = np.nan_to_num(np.abs(crossings - near[:, None, None]), nan=np.inf)
        found = crossings[gaps.argmin(axis=1), np.arange(excess.shape[1])]
        return np.where(np.isnan(near)[:, None], np.nan, found)

    def conclude(self, result: xr.Dataset, draws: Mapping[str, Draws], level: float) -> xr.Dataset:
        lacking = np.isnan(draws["threshold"].best).mean(axis=0)[result.threshold.notnull().values]
        if lacking.max(initial=0) <= (1 - level) / 2:
            return result
        warning = (
            f"In {lacking.max():.0%} of the draws, a threshold does not lie within the sweep, so "
            "its interval is too narrow. Widen the sweep."
        )
        return add_warnings(result, [warning])
