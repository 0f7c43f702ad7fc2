"""The regional model that the questions about dynamics share, at the estimates and in a draw."""

from __future__ import annotations

from collections.abc import Collection, Mapping
from typing import Any

import attrs
import xarray as xr

from stt_core.dynamics.closed_model import ClosedModel
from stt_core.dynamics.closures import Closure, TaylorVariance
from stt_core.dynamics.equilibria import Within, root_finder
from stt_core.dynamics.moments import MomentEquations
from stt_core.dynamics.regional import Function, RegionalModel, function_of
from stt_core.dynamics.roots import RootFinder
from stt_core.errors import InputError
from stt_core.quantities import Array, check_steps
from stt_core.study.estimates import Estimates, Scenario
from stt_core.study.parameters import exponent_name
from stt_core.study.questions.base import Question
from stt_core.study.specification import Dynamics


def regional_model(estimates: Estimates) -> RegionalModel:
    """Close the fitted model and the estimated variation, as the study's ``[dynamics]`` says."""
    settings, model = estimates.study.dynamics or Dynamics(), estimates.dynamic_model
    closure: Any = settings.closure
    check_steps(1, settings.time_step, model.time == "discrete")
    if closure == "moments":
        redraw = estimates.redrawn(settings.redraw) or False
        closure = MomentEquations(
            retention=settings.retention, redraw=redraw, time_step=settings.time_step
        )
    elif closure == "taylor":
        if not (laws := estimates.outside.taylor_laws):
            raise InputError(
                'closure = "taylor" is estimated from repeated surveys. Name their column, as '
                'by = "year", or give the exponent, as closure = "taylor=1.6".'
            )
        closure = {name: TaylorVariance(law.exponent) for name, law in laws.items()}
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
    return (
        density.transpose("state", ...).values if "state" in density.dims else density.values[None]
    )


@attrs.frozen(eq=False)
class RegionalQuestion(Question):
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
        model, closures = scenario.dynamic_model, closures_for(self.regional.closures, scenario)
        closed = ClosedModel(model, scenario.variation, scenario.fixed, model.states, closures)
        return function_of(closed, method, self.regional.moments, terms, rough=True)

    def finder(
        self, scenario: Scenario, method: str, terms: Collection[str] | None = None
    ) -> RootFinder:
        """Look for that function's roots in the range that the estimates' were sought in."""
        ranges = root_finder(self.regional, "mean-field", self.within)
        return attrs.evolve(ranges, function=self.function(scenario, method, terms))
