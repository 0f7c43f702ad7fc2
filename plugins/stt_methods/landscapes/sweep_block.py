"""Values of a sweep that run side by side, which they may only while their structure is alike."""

from __future__ import annotations

import math
from typing import Any

import attrs
import numpy as np

from stt_core import InputError
from stt_core.toolkit.distributions import Array
from stt_core.toolkit.formulas import Values


@attrs.frozen(eq=False)
class SweepBlock:
    """Some values of a sweep. By default there is no sweep, and so one value.

    Attributes:
        parameters: The fixed inputs. Those that are swept have the block's axes.
    """

    shape: tuple[int, ...] = ()
    parameters: Values = attrs.field(factory=dict)

    def end_to_end(self, trials: Any, count: int) -> Array:
        """Lay out an input's trials (..., count) along one axis, one value's after another's."""
        return np.broadcast_to(trials, (*self.shape, count)).ravel()

    def by_value(self, trials: Any) -> Array:
        """Undo ``end_to_end``, to give (value, trial). A constant becomes a single row."""
        rows = math.prod(self.shape) if np.size(trials) > 1 else 1
        return np.reshape(trials, (rows, -1))

    def agreed(self, answers: Any) -> bool:
        """Return the answer that every value gives to a question about the model's structure.

        Raises:
            InputError: If they differ. A study then splits the block, and asks each part.
        """
        if np.any(answers) and not np.all(answers):
            raise InputError(
                "The model's states play different parts at different values of the sweep, so "
                "those values cannot run side by side."
            )
        return bool(np.all(answers))

    def in_any_trial(self, flags: Any) -> bool:
        """Say whether some trial is flagged, which must be so at every value or at none."""
        return self.agreed(self.by_value(flags).any(axis=1))
