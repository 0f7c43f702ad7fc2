"""A model whose variation follows some of its means. Any number in it may be a batch of draws."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from functools import cached_property
from typing import Any

import attrs
import numpy as np

from stt_core import LocalModel, SpatialVariation
from stt_core.toolkit import Array, Values, moved
from stt_methods.dynamics.closures import Closure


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
        """Return the variances at these means. A state that is absent has none."""
        return {
            name: closure.variance(np.asarray(means[name], dtype=float), *self.anchors[name])
            * (means[name] != 0 if name in self.model.states else np.ones(np.shape(means[name])))
            for name, closure in self.closures.items()
        }

    def variation_at(self, means: Values) -> SpatialVariation:
        """Return the variation once the means have moved."""
        if not self.closures:
            return self.variation
        return moved(self.variation, {n: means[n] for n in self.closures}, self.variances(means))

    def warnings_at(self, means: Values) -> Iterator[str]:
        """Warn if these means stretch a state's patches, none of them negative, below 0."""
        if not self.variation.has_distribution:
            return
        for name in (name for name in self.closures if name in self.model.states):
            before, after = (v.rule([name], 9) for v in (self.variation, self.variation_at(means)))
            below = np.vecdot(after.points[name] < -1e-9 * abs(self.means[name]), after.weights)
            if before.points[name].min() >= 0 and below.any():
                mean = np.broadcast_to(means[name], below.shape).flat[below.argmax()]
                yield (
                    f"This closure stretches the patches' {name} below 0: {below.max():.0%} of "
                    f"them at a mean of {mean:.3g}. Exact values there, equilibria included, may "
                    "be artefacts. Name a distribution, such as gamma, or use constant CV."
                )
