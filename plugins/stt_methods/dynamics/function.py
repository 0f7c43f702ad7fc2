"""The regional model as a plain callable, with all that can be prepared done beforehand."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property, partial
from typing import Any

import attrs
import numpy as np
from numpy.typing import ArrayLike

from stt_core import InputError, Rule
from stt_core.toolkit.distributions import Array, check_covariances
from stt_core.toolkit.results import Term
from stt_methods.dynamics.closed_model import ClosedModel
from stt_methods.dynamics.derivation import Derivation
from stt_methods.dynamics.graph import Program
from stt_methods.dynamics.rules import Average

Choice = Callable[[Average], tuple[int, Rule]]
FINE: Choice = partial(Average.settled, rough=False)
ROUGH: Choice = partial(Average.settled, rough=True)


@attrs.frozen(eq=False)
class RegionalFunction:
    """``f(t, y)``, where ``y`` holds the states' means along its first axis.

    Where the model is undefined it gives NaN, which SciPy's solvers step back from.

    Attributes:
        choose: Picks each average's points: ``ROUGH`` for the many draws behind an interval, and
            ``FINE`` for a function that is used too briefly to repay a search for the fewest.
    """

    regional: ClosedModel
    method: str
    terms: frozenset[Term]
    choose: Choice = FINE

    def __attrs_post_init__(self) -> None:
        check_covariances(self.regional.variation)

    @property
    def names(self) -> tuple[str, ...]:
        """What ``y`` holds."""
        return self.regional.moving

    def state_at(self, means: ArrayLike) -> Array:
        """Return the ``y`` that has these means."""
        return np.asarray(means, dtype=float)

    def sizes(self, state: Array) -> Array:
        """Return the scale of each part of ``y``."""
        closed = self.regional
        if not closed.signed.any():
            return np.abs(state)
        # What may be negative keeps a size as it passes through 0.
        observed = np.abs(closed.observed).reshape(len(state), -1).max(axis=1)
        return np.asarray(np.abs(state).T + closed.signed * np.where(observed, observed, 1.0)).T

    def is_possible(self, state: Array) -> Any:
        """Say whether some landscape could have this ``y``. Means alone always could."""
        return np.ones(state.shape[1:], bool)

    @cached_property
    def derivation(self) -> Derivation:
        """What it is worked out from."""
        return Derivation(self.regional, self.method, self.choose)

    @cached_property
    def _program(self) -> Program:
        derivation = self.derivation
        return Program(derivation.graph, derivation.inputs, derivation.outputs(self.terms))

    def __call__(self, time: float, means: ArrayLike) -> Array:
        y = np.asarray(means, dtype=float)
        moving = self.regional.moving
        if not y.ndim or len(y) != len(moving):
            raise InputError(f"Give one mean for each of {', '.join(moving)}, in a list.")
        return self._program(y)
