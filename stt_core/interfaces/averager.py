"""``Averager``: the regional value, term by term."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, ClassVar

import attrs
import numpy as np

from stt_core.interfaces.local_model import Process
from stt_core.interfaces.spatial_variation import SpatialVariation
from stt_core.interfaces.vectorised import MaybeVectorised
from stt_core.quantities import (
    Array,
    Values,
)

if TYPE_CHECKING:
    pass


class Averager(MaybeVectorised, ABC):
    """A way to find the regional value.

    Attributes:
        name: Its label along a result's ``method``. One called ``quadratic`` is checked as a
            second-order approximation, and one called ``exact`` is preferred to all others.
        seed: If it uses random numbers, their seed, which results record.
    """

    __slots__ = ()

    name: ClassVar[str]
    seed: int | None = None
    vectorised_methods = ("average",)

    @abstractmethod
    def average(
        self, process: Process, variation: SpatialVariation, names: Sequence[str], means: Values
    ) -> Terms:
        """Split one process's transition into terms.

        ``names`` are the process's inputs that vary, in the model's order, and every pair of them
        needs a term. ``means`` holds the mean or fixed value of every input.
        """

    def for_draws(self) -> Averager:
        """Give a quicker and slightly less exact form, for the draws behind an interval."""
        return self


@attrs.frozen(eq=False)
class Terms:
    """One process's scale transition.

    ``pairs`` holds Var(x) under ``(x, x)`` and Cov(x, y) under ``(x, y)`` or ``(y, x)``.
    ``error`` estimates the numerical error of their sum with ``higher_order``.
    """

    pairs: Mapping[tuple[str, str], Array]
    higher_order: Array | float = 0.0
    error: Array | float = 0.0
    warnings: tuple[str, ...] = ()

    @property
    def transition(self) -> Array:
        """The regional value minus the mean field."""
        return np.asarray(sum(self.pairs.values(), self.higher_order))
