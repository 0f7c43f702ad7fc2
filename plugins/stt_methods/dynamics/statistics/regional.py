"""The regional model that the questions about dynamics share, at the estimates and in a draw."""

from __future__ import annotations

from collections.abc import Collection, Mapping
from typing import Any

import attrs
import xarray as xr

from stt_core import InputError
from stt_core.toolkit.distributions import Array
from stt_core.toolkit.questions import Estimates, Scenario, Statistic
from stt_methods.dynamics.closed_model import ClosedModel
from stt_methods.dynamics.closures import Closure, TaylorVariance
from stt_methods.dynamics.equilibria import Within, root_finder
from stt_methods.dynamics.function import ROUGH
from stt_methods.dynamics.moments import MomentEquations
from stt_methods.dynamics.regional import Function, RegionalModel, function_of
from stt_methods.dynamics.roots import RootFinder
from stt_methods.dynamics.settings import Dynamics
from stt_methods.landscapes.completion import redrawn
from stt_methods.landscapes.limits import check_steps


def exponent_name(state: str) -> str:
    """Name the draws of a state's Taylor exponent."""
    return f"Taylor's exponent for {state}"


def regional_model(estimates: Estimates, settings: Dynamics | None = None) -> RegionalModel:
    """Close the fitted model and the estimated variation, as the study's ``[dynamics]`` says."""
    asked = (one for one in estimates.study.questions.values() if isinstance(one, Dynamics))
    settings = settings or next(asked, Dynamics())
    model = estimates.dynamic_model
    closure: Any = settings.closure
    check_steps(1, settings.time_step, model.time == "discrete")
    if closure == "moments":
        redraw = redrawn(estimates, settings.redraw) or False
        closure = MomentEquations(
            retention=settings.retention, redraw=redraw, time_step=settings.time_step
        )
    elif closure == "taylor":
        exponents = {
            name: estimates.external_parameters.shared.get(exponent_name(name))
            for name in model.states
        }
        closure = {name: TaylorVariance(power.value) for name, power in exponents.items() if power}
        if not closure:
            raise InputError(
                'closure = "taylor" is estimated from repeated surveys. Name their column, as '
                'by = "year", or give the exponent, as closure = "taylor=1.6".'
            )
    regional = RegionalModel(model, estimates.variation, closure)
    named = closure.keys() if isinstance(closure, Mapping) else ()
    if (
        closure
        and not regional.moments
        and (not regional.closures or named - regional.closures.keys())
    ):
        raise InputError("closure is for states that vary among patches. Remove it for any other.")
    return regional


def closures_for(closures: Mapping[str, Closure], scenario: Scenario) -> dict[str, Closure]:
    """Put any drawn Taylor exponent into the closures."""
    drawn = {name: scenario.fixed.get(exponent_name(name)) for name in closures}
    return {
        n: closures[n] if power is None else TaylorVariance(power) for n, power in drawn.items()
    }


def means_in(density: xr.DataArray) -> Array:
    """Give densities with the states along a first axis, also where there is only one."""
    if "state" in density.dims:
        return density.transpose("state", ...).values
    return density.values[None]


@attrs.frozen(eq=False)
class RegionalStatistic(Statistic):
    """A question about ``regional``, the regional model at the estimates."""

    regional: RegionalModel
    within: Within

    @property
    def vectorised(self) -> bool:
        return all(closure.vectorised for closure in self.regional.closures.values())

    def function(
        self, scenario: Scenario, method: str, terms: Collection[str] | None = None
    ) -> Function:
        """Make one method's function again, for any scenario."""
        model = scenario.dynamic_model
        closures = closures_for(self.regional.closures, scenario)
        closed = ClosedModel(model, scenario.variation, scenario.fixed, model.states, closures)
        return function_of(closed, method, self.regional.moments, terms, ROUGH)

    def finder(
        self, scenario: Scenario, method: str, terms: Collection[str] | None = None
    ) -> RootFinder:
        """Look for that function's roots in the range that the estimates' were sought in."""
        ranges = root_finder(self.regional, "mean-field", self.within)
        return attrs.evolve(ranges, function=self.function(scenario, method, terms))
