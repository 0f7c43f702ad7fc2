"""What an estimator offers so that an analysis can repeat it on resamples."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
import xarray as xr

from stt_core.errors import InputError
from stt_core.interfaces import Estimator, LocalModel, SpatialVariation
from stt_core.quantities import Array, Values
from stt_core.tables.columns import as_table

Numbers: TypeAlias = Mapping[str, Array]
"""An estimate as plain arrays. In a batch of resamples, each has a leading axis; NaN is failure."""


class Estimate(ABC):
    """An estimator's finding on one table: a fitted model, or spatial variation."""

    __slots__ = ()

    result: xr.Dataset
    numbers: Numbers
    model: LocalModel | None

    @abstractmethod
    def again(self, counts: Array, parameters: Values, generator: np.random.Generator) -> Numbers:
        """Repeat it for each row of ``counts``, which says how often each table row is drawn.

        ``parameters`` holds what earlier fits found in the same resamples.
        """

    def variation(self, numbers: Numbers) -> SpatialVariation | None:
        """The variation that these numbers describe. A fit has none: its numbers are parameters."""
        return None


class Repeatable(Estimator):
    """An estimator that can be repeated on many resamples at once."""

    __slots__ = ()

    @abstractmethod
    def run(self, table: pd.DataFrame, model: LocalModel | None) -> Estimate:
        """Estimate, given the model so far."""

    @property
    def units(self) -> tuple[str, ...]:
        """The columns that mark independent units. With none, rows are independent."""
        return ()

    def within(self, units: tuple[str, ...]) -> Repeatable:
        """The form of this estimator that treats ``units`` as the outermost level."""
        return self

    def estimate(self, table: pd.DataFrame | Mapping[str, Any]) -> xr.Dataset:
        return self.run(as_table(table), None).result


def check_level(level: float) -> float:
    """Refuse a confidence level that is not a fraction."""
    if not 0.5 <= level < 1:
        raise InputError(f"The level of an interval is a fraction, such as 0.95; not {level:g}.")
    return level


BOUNDS = np.array(["lower", "upper"])
