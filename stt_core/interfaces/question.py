"""``Question``: what a study asks of its model and its variation."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from typing import Any, Self

import attrs
import xarray as xr

from stt_core.interfaces.local_model import LocalModel
from stt_core.interfaces.spatial_variation import SpatialVariation
from stt_core.quantities import Over
from stt_core.sections import Section


@attrs.frozen(kw_only=True, eq=False)
class Question(Section, ABC):
    """Something to work out from a model and its variation. A subclass writes ``answer``.

    Its attrs fields, each declared with ``key``, are the keys of its section in a study file. The
    study supplies the intervals, the groups and the sweeps.
    """

    @abstractmethod
    def answer(self, model: LocalModel, variation: SpatialVariation) -> xr.Dataset:
        """Answer for one set of numbers, or raise ``InputError`` if there is no answer.

        Each number ``X`` gets ``X_interval``, and each yes or no gets ``X_share``. An ``X_error``
        is taken as a Monte Carlo standard error, and widens the interval.
        """

    # All that follows is optional.

    def statistics(self, estimates: Any) -> Mapping[str, Any] | None:
        """Answer whole batches of draws, in place of ``answer``; see ``BatchedQuestion``."""
        return None

    def values_at_once(self, estimates: Any) -> int:
        """Say how many values of a sweep it can take together; see ``BatchedQuestion``."""
        return 1

    def map_tables(self, change: Callable[[Any], Any]) -> Self:
        """Pass each table among its keys, or the name that stands for one, through ``change``.

        A study file's names then become tables, and ``by`` splits them.
        """
        return self

    def adapted(self, model: LocalModel) -> LocalModel:
        """Change the model that is put to every question but the terms."""
        return model

    @property
    def takes_over(self) -> tuple[Over, ...]:
        """What an input may vary over, for this question to allow for it."""
        return ("patches",)

    def stated(self, key: str, names: Sequence[str]) -> Mapping[str, str]:
        """Give the ``over`` or the ``order`` that its own keys state for the varying ``names``."""
        return {}

    def across_groups(self, estimates: Mapping[str, Any], by: str) -> Any:
        """Learn from all the groups before each is answered; see ``BatchedQuestion``."""
        return None

    @classmethod
    def try_model(cls, model: LocalModel, patches: SpatialVariation) -> None:
        """For ``stt check``: raise ``AssertionError`` if a plugin's model goes wrong here."""

    @classmethod
    def try_variation(cls, variation: SpatialVariation) -> None:
        """For ``stt check``: raise ``AssertionError`` if a plugin's variation goes wrong here."""
