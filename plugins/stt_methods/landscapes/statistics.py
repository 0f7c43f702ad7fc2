"""A simulation of the patches."""

from __future__ import annotations

from collections.abc import Collection, Mapping

import attrs
import xarray as xr

from stt_core.toolkit.distributions import Array
from stt_core.toolkit.formulas import Values
from stt_core.toolkit.questions import Draws, Estimates, Scenario, Statistic
from stt_core.toolkit.results import add_warnings, resolve_seed
from stt_methods.landscapes.completion import completed, require_unmapped
from stt_methods.landscapes.history import History
from stt_methods.landscapes.region import Region
from stt_methods.landscapes.simulation import Simulation, run, simulation_result

_MOST_PATCHES_IN_A_DRAW = 20_000


def ask_simulation(estimates: Estimates, settings: Simulation) -> SimulationStatistic:
    """Simulate the patches at the estimates."""
    settings, model = completed(estimates, settings)
    region = settings.region(model, estimates.variation)
    require_unmapped(estimates, settings, region.mapped)
    result = simulation_result(region, settings, resolve_seed(settings.seed))
    return SimulationStatistic(result, region, estimates.certain, settings)


@attrs.frozen(eq=False)
class LandscapeStatistic(Statistic):
    """A question about a ``region``. Every draw meets the same random numbers.

    Attributes:
        certain: The inputs whose tables add no uncertainty.
    """

    region: Region
    certain: Collection[str]

    def drawn(self, scenario: Scenario, patches: int) -> tuple[Region, Values]:
        """Give the region and its parameters in a scenario, with this many patches if it may."""
        region = self.region
        own = self.region.model.values
        stepper = attrs.evolve(region.stepper, model=scenario.dynamic_model)
        region = attrs.evolve(region, model=scenario.dynamic_model, stepper=stepper)
        fixed = {**scenario.fixed, **{name: own[name] for name in region.settings.parameters}}
        return region.with_drawn(scenario.variation, self.certain, patches), fixed

    def conclude(self, result: xr.Dataset, draws: Mapping[str, Draws], level: float) -> xr.Dataset:
        if self.region.is_surveyed or not self.held:
            return result
        warning = (
            f"The rows that give {', '.join(self.held)} are the patches themselves here, so these "
            "intervals take them as known. If they are the whole landscape, set known = true."
        )
        return add_warnings(result, [warning])

    @property
    def held(self) -> list[str]:
        """The sampled inputs that cannot be drawn again, since each row is one particular patch."""
        return [name for name in self.region.sampled if name not in self.certain]


@attrs.frozen(eq=False)
class SimulationStatistic(LandscapeStatistic):
    """The regional means, the transition and any terms through time."""

    settings: Simulation

    @property
    def asks(self) -> list[str]:
        names = ["density", "mean_field_density", "mean_field", "regional", "transition"]
        return names + (["contribution"] if "contribution" in self.result else [])

    @property
    def vectorised(self) -> bool:
        return False

    @property
    def most_draws(self) -> int:
        return self.settings.most_draws

    def answers(self, scenario: Scenario) -> list[Array]:
        count = self.region.count
        if not self.settings.area:  # With whole individuals, their number is part of the model.
            # Drawing only as many patches as a table has rows would count its error twice.
            if self.region.is_surveyed:
                count = max(count, 1000)
            count = min(count, _MOST_PATCHES_IN_A_DRAW)
        region, fixed = self.drawn(scenario, count)
        history = History.begin(region, "contribution" in self.result)
        run(region, fixed, history, self.settings, self.result.attrs["seed"])
        found = history.dataset(self.result.time.values)
        if "contribution" in found:  # A rival candidate may have other terms.
            found = found.reset_coords(drop=True).reindex(term=self.result.term.values)
        return [found[name].values for name in self.asks]
