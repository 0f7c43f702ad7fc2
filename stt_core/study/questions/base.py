"""What every question is: a result at the estimates, and the same numbers for any scenario."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence

import attrs
import numpy as np
import xarray as xr

from stt_core.quantities import Array
from stt_core.study.draws import Draws
from stt_core.study.estimates import Scenario


@attrs.frozen(eq=False)
class Question(ABC):
    """A function of a study's numbers. It knows nothing of how they are drawn.

    Attributes:
        result: The answer at the estimates, in full.
    """

    result: xr.Dataset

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

    def conclude(self, result: xr.Dataset, draws: Mapping[str, Draws], level: float) -> xr.Dataset:
        """Add whatever else the draws show, once the result has its intervals."""
        return result

    def __call__(self, scenario: Scenario) -> Array:
        """Give all the answers along one last axis, after the batch's."""
        flat = [np.reshape(array, (-1, *scenario.batch)) for array in self.answers(scenario)]
        return np.concatenate(flat, dtype=float).T
