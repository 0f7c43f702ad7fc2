"""A study's ``[simulation]``."""

from __future__ import annotations

import attrs

from stt_core.toolkit.questions import BatchedQuestion, Estimates, Statistic
from stt_methods.landscapes.simulation import Simulation
from stt_methods.landscapes.statistics import ask_simulation


@attrs.frozen(kw_only=True, eq=False)
class SimulationQuestion(Simulation, BatchedQuestion):
    """A run of the patches through time."""

    def statistics(self, estimates: Estimates) -> dict[str, Statistic]:
        return {"simulation": ask_simulation(estimates, self)}
