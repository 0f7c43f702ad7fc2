"""``Averager``: how to find the regional value, term by term."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from typing import ClassVar

import attrs
import numpy as np

from stt_core.interfaces.local_model import Process
from stt_core.interfaces.spatial_variation import SpatialVariation
from stt_core.interfaces.vectorised import MaybeVectorised
from stt_core.quantities import Array, Values


class Averager(MaybeVectorised, ABC):
    """A way to find the regional value, which is a process's mean over patches.

    A subclass sets ``name`` and writes ``average``.

    Attributes:
        name: Its label along a result's ``method`` dimension. An averager called ``quadratic`` is
            checked as a second-order approximation, and one called ``exact`` is preferred to all
            the others.
        seed: The seed of its random numbers, if it uses any. Results record it.
    """

    __slots__ = ()

    name: ClassVar[str]
    seed: int | None = None
    vectorised_methods = ("average",)

    @abstractmethod
    def average(
        self, process: Process, variation: SpatialVariation, names: Sequence[str], means: Values
    ) -> Terms:
        """Split one process's scale transition into variance and covariance terms.

        Args:
            process: The process to average over patches.
            variation: How the inputs vary among the patches.
            names: The process's inputs that vary, in the model's order.
            means: The spatial mean or the fixed value of every input, by name.

        Returns:
            A variance term for each of ``names``, and a covariance term for every pair of them.
        """

    def for_draws(self) -> Averager:
        """Choose the averager for the many draws behind an interval.

        Returns:
            A quicker and slightly less exact form of this averager. By default, the averager
            itself.
        """
        return self


@attrs.frozen(eq=False)
class Terms:
    """One process's scale transition, split into terms that are in the units of its output.

    Attributes:
        pairs: The term for Var(x) under the key ``(x, x)``, and the term for Cov(x, y) under either
            ``(x, y)`` or ``(y, x)``.
        higher_order: The part of the transition that belongs to no variance or covariance.
        error: An estimate of the numerical error in the sum of ``pairs`` and ``higher_order``.
        warnings: Any warnings about this average, for the result to carry.
    """

    pairs: Mapping[tuple[str, str], Array]
    higher_order: Array | float = 0.0
    error: Array | float = 0.0
    warnings: tuple[str, ...] = ()

    @property
    def transition(self) -> Array:
        """The sum of all the terms, which is the regional value minus the mean field."""
        return np.asarray(sum(self.pairs.values(), self.higher_order))
