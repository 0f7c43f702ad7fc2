"""Stopping each value of a sweep where its own run would stop."""

from __future__ import annotations

from typing import Any

import attrs
import numpy as np

from stt_core.toolkit.formulas import Values
from stt_methods.coexistence.invasion import Invasion


@attrs.define(eq=False)
class Stops:
    """Keeps each value's state from when it was done, while the block runs on for the others.

    It does nothing to a single run, or to a batch of draws, whose members all stop together.

    Attributes:
        is_stopped: Flags (...) for the values that are done.
        steps_saved: How many fewer steps (...) each had taken than the block, after ``rewind``.
    """

    invasion: Invasion
    is_stopped: Any = np.False_
    steps_saved: Any = 0
    _steps: Any = 0
    _densities: Values = attrs.field(factory=dict)
    _environment: Values = attrs.field(factory=dict)
    _wiped_out: Any = np.False_

    def stop(self, is_done: Any) -> None:
        """Keep the present state of the flagged values, unless they have stopped already."""
        invasion = self.invasion
        if not invasion.is_sweep or not np.any(is_done & ~self.is_stopped):
            return
        self._steps = np.where(self.is_stopped, self._steps, invasion.steps)
        self._densities = self._kept_or(self._densities, invasion.densities)
        self._environment = self._kept_or(self._environment, invasion.year.values)
        self._wiped_out = np.where(self.is_stopped[..., None], self._wiped_out, invasion.wiped_out)
        self.is_stopped = self.is_stopped | is_done

    def rewind(self) -> None:
        """Stop every value, and put each back in the state in which it stopped."""
        invasion = self.invasion
        if not invasion.is_sweep:
            return
        self.stop(np.True_)
        invasion.densities = dict(self._densities)
        invasion.year = invasion.year._replace(values=dict(self._environment))
        invasion.wiped_out = self._wiped_out
        self.steps_saved = invasion.steps - self._steps

    def _kept_or(self, kept: Values, present: Values) -> Values:
        """Give arrays (..., replicate, patch) as kept for the stopped values, else as they are."""
        if not kept:
            return dict(present)
        is_stopped = self.is_stopped[..., None, None]
        return {name: np.where(is_stopped, kept[name], present[name]) for name in present}
