"""A study's ``[coexistence]``."""

from __future__ import annotations

import attrs

from stt_core.toolkit.questions import BatchedQuestion, Estimates, Statistic
from stt_methods.coexistence.settings import Coexistence
from stt_methods.coexistence.statistics import ask_invasion, values_at_once


@attrs.frozen(kw_only=True, eq=False)
class CoexistenceQuestion(Coexistence, BatchedQuestion):
    """Which species invade, for how long, and how their growth is partitioned."""

    def statistics(self, estimates: Estimates) -> dict[str, Statistic]:
        return {"coexistence": ask_invasion(estimates, self)}

    def values_at_once(self, estimates: Estimates) -> int:
        return values_at_once(estimates, self)
