"""A study's ``[dynamics]`` and ``[curve]``."""

from __future__ import annotations

from collections.abc import Mapping

import attrs

from stt_core import LocalModel, SpatialVariation
from stt_core.toolkit.distributions import Over
from stt_core.toolkit.formatting import format_setting
from stt_core.toolkit.questions import (
    AcrossGroups,
    BatchedQuestion,
    Estimates,
    SharedParameter,
    Statistic,
)
from stt_methods.dynamics import trials
from stt_methods.dynamics.multiplier import multiplied
from stt_methods.dynamics.settings import Curve, Dynamics
from stt_methods.dynamics.statistics.curve import ask_curve
from stt_methods.dynamics.statistics.effects import ask_effects
from stt_methods.dynamics.statistics.equilibria import ask_equilibria
from stt_methods.dynamics.statistics.regional import exponent_name, regional_model
from stt_methods.dynamics.statistics.stability import ask_stability
from stt_methods.dynamics.statistics.trajectory import ask_trajectory
from stt_methods.taylor.groups import laws_of_states


@attrs.frozen(kw_only=True, eq=False)
class DynamicsQuestion(Dynamics, BatchedQuestion):
    """The regional model, and what is asked of it."""

    def statistics(self, estimates: Estimates) -> dict[str, Statistic]:
        regional = regional_model(estimates, self)
        asked: dict[str, Statistic] = {"equilibria": ask_equilibria(regional, self.within)}
        if self.effects:
            asked["effects"] = ask_effects(regional, self.within)
        if self.sweep:
            asked["stability"] = ask_stability(regional, self.within, self.sweep)
        if self.steps:
            asked["trajectory"] = ask_trajectory(regional, self, estimates.study.averaging.seed)
        return asked

    def adapted(self, model: LocalModel) -> LocalModel:
        return multiplied(model, self.multiplier)

    @property
    def takes_over(self) -> tuple[Over, ...]:
        if self.closure == "moments":
            return ("patches", "patches and years")
        return ("patches",)

    def across_groups(self, estimates: Mapping[str, Estimates], by: str) -> AcrossGroups:
        """Find how each surveyed state's variance has followed its mean among the groups."""
        first = next(iter(estimates.values()))
        level = first.study.averaging.level
        states = first.model.states
        laws = laws_of_states(estimates, states, by, is_needed=self.closure == "taylor")
        warnings = [
            f"Constant CV does not fit {name} among these groups: its variance goes as the mean to "
            f"the power {law.exponent:.2f}. Use {format_setting('closure', 'taylor')}."
            for name, (law, _) in laws.items()
            if self.closure in (None, "cv") and law.constant_cv_p_value < 1 - level
        ]
        exponents = {
            exponent_name(name): SharedParameter(law.exponent, law.std_errors[1], law.df)
            for name, (law, _) in laws.items()
            if self.closure == "taylor"
        }
        results = {
            "taylor" if len(laws) == 1 else f"taylor {name}": result
            for name, (_, result) in laws.items()
        }
        return AcrossGroups(exponents, results, warnings)

    @classmethod
    def try_model(cls, model: LocalModel, patches: SpatialVariation) -> None:
        trials.try_model(model, patches)

    @classmethod
    def try_variation(cls, variation: SpatialVariation) -> None:
        trials.try_variation(variation)


@attrs.frozen(kw_only=True, eq=False)
class CurveQuestion(Curve, BatchedQuestion):
    """The regional curve along one mean."""

    def statistics(self, estimates: Estimates) -> dict[str, Statistic]:
        return {"curve": ask_curve(estimates, self)}
