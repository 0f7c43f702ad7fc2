"""A model whose variation follows some of its means. Any number in it may be a batch of draws."""

from __future__ import annotations

from collections.abc import Mapping
from functools import cached_property
from typing import Any

import attrs
import numpy as np

from stt_core.dynamics.closures import Closure
from stt_core.interfaces import LocalModel, SpatialVariation
from stt_core.quantities import Array, Values
from stt_core.variation.pointwise import moved


@attrs.frozen(eq=False)
class ClosedModel:
    """A model, its variation, and how that follows the means.

    Attributes:
        fixed: The inputs that do not vary.
        moving: The inputs whose means move: the states, or the one along a curve.
        closures: For each of those that varies.
    """

    model: LocalModel
    variation: SpatialVariation
    fixed: Values
    moving: tuple[str, ...]
    closures: Mapping[str, Closure]

    @cached_property
    def means(self) -> dict[str, Any]:
        """Every input as observed. One that moves and has no value is at 1."""
        varying = {name: self.variation.mean_of(name) for name in self.variation.names}
        return {**dict.fromkeys(self.moving, 1.0), **self.fixed, **varying}

    @cached_property
    def observed(self) -> Array:
        """The means that move."""
        return np.array(np.broadcast_arrays(*(self.means[name] for name in self.moving)), float)

    @cached_property
    def anchors(self) -> dict[str, tuple[Any, Any]]:
        """The mean and variance that each closure passes through."""
        return {
            name: (
                np.asarray(self.means[name])[()],
                np.asarray(self.variation.covariance_of(name, name))[()],
            )
            for name in self.closures
        }

    def variances(self, means: Values) -> dict[str, Array]:
        """The variances at these means. A state that is absent has none."""
        return {
            name: closure.variance(np.asarray(means[name], dtype=float), *self.anchors[name])
            * (means[name] != 0 if name in self.model.states else np.ones(np.shape(means[name])))
            for name, closure in self.closures.items()
        }

    def variation_at(self, means: Values) -> SpatialVariation:
        """The variation once the means have moved."""
        if not self.closures:
            return self.variation
        return moved(self.variation, {n: means[n] for n in self.closures}, self.variances(means))
