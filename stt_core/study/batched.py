"""The base of a question that answers whole batches of draws, or gives several results."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Mapping

import attrs
import xarray as xr

from stt_core.interfaces.local_model import LocalModel
from stt_core.interfaces.question import Question
from stt_core.interfaces.spatial_variation import SpatialVariation
from stt_core.study.estimates import Estimates
from stt_core.study.runner import execute_study
from stt_core.study.specification import Study
from stt_core.study.statistic import AcrossGroups, Statistic


@attrs.frozen(kw_only=True, eq=False)
class BatchedQuestion(Question):
    """A subclass writes ``statistics`` in place of ``answer``."""

    @abstractmethod
    def statistics(self, estimates: Estimates) -> Mapping[str, Statistic]:
        """Answer at the estimates. Each result comes with the means to repeat it on any draws."""

    def values_at_once(self, estimates: Estimates) -> int:
        """Above 1, ``statistics`` gets a sweep's arrays, and gives results with its dimensions."""
        return 1

    def across_groups(self, estimates: Mapping[str, Estimates], by: str) -> AcrossGroups | None:
        """With ``by``, learn from every group's estimates before each group is answered."""
        return None

    def answer(self, model: LocalModel, variation: SpatialVariation) -> xr.Dataset:
        """Give the first of its results."""
        study = Study(model=model, variation=variation, questions={"asked": self}, only=["asked"])
        return next(iter(execute_study(study).values()))
