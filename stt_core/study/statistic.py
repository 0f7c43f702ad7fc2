"""The form in which the runner takes any answer: a result, and its numbers on any draw."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import attrs
import numpy as np
import xarray as xr

from stt_core.quantities import Array
from stt_core.study.draws import Draws
from stt_core.study.estimates import Scenario
from stt_core.study.parameters import SharedParameter
from stt_core.study.stacking import Place


@attrs.frozen(eq=False)
class Statistic(ABC):
    """A function of a study's numbers. It knows nothing of how they are drawn.

    Attributes:
        result: The answer at the estimates, in full.
        place: Which part of a sweep it is for. The runner sets that.
    """

    result: xr.Dataset
    place: Place = attrs.field(factory=dict, kw_only=True)

    @property
    @abstractmethod
    def asks(self) -> Sequence[str]:
        """The variables of the result that get intervals, in the order of ``answers``."""

    @abstractmethod
    def answers(self, scenario: Scenario) -> Sequence[Array]:
        """Give each variable as the result holds it, then the batch's axis; NaN if there is none.

        This may be rougher than the result, since only its changes from draw to draw are used. It
        may raise ``InputError``.
        """

    @property
    def vectorised(self) -> bool:
        """Whether it can take a batch of draws."""
        return True

    @property
    def draws_at_once(self) -> int:
        """The size of batch that suits it."""
        return 250

    @property
    def most_draws(self) -> int | None:
        """How many of the draws it takes, if it is too slow for them all."""
        return None

    @property
    def incidental(self) -> Sequence[str]:
        """The variables that describe the run and not the answer, and so are never withheld."""
        return ()

    def entries(self, flags: Any) -> str:
        """Name the flagged ones among all its answers, if that would help in a warning."""
        return ""

    def conclude(self, result: xr.Dataset, draws: Mapping[str, Draws], level: float) -> xr.Dataset:
        """Add whatever else the draws show, once the result has its intervals."""
        return result

    def __call__(self, scenario: Scenario) -> Array:
        """Give all the answers along one last axis, after the batch's."""
        flat = [np.reshape(array, (-1, *scenario.batch)) for array in self.answers(scenario)]
        return np.concatenate(flat, dtype=float).T


class AcrossGroups(NamedTuple):
    """What a question learns from all the groups together.

    Attributes:
        parameters: What each group's estimates gain, and draw with their other parameters.
        results: Further results for the study, by name.
        warnings: For the question's first result.
    """

    parameters: Mapping[str, SharedParameter]
    results: Mapping[str, xr.Dataset]
    warnings: Sequence[str]
