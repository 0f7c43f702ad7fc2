"""A model whose variation follows some of its means. Any number in it may be a batch of draws."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from functools import cached_property
from typing import Any

import attrs
import numpy as np

from stt_core import InputError, LocalModel, SpatialVariation
from stt_core.toolkit.distributions import Array, with_moments
from stt_core.toolkit.formulas import Values
from stt_methods.dynamics.closures import Closure
from stt_methods.landscapes.signs import driven_states

_MENDS = {  # By whether it is a proportion.
    False: "Name a distribution, such as gamma, or use constant CV.",
    True: 'Use the closure "proportion", and name no distribution but beta.',
}


def environments(model: LocalModel, means: Values) -> list[str]:
    """Name the states that are no densities, by their roles, their means or their equations."""
    declared = [name for name in model.states if model.role(name) == "environment"]
    negative = [name for name in model.states if np.all(means.get(name, 1.0) < 0)]
    return [*declared, *negative, *driven_states(model, means)]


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
    def signed(self) -> Any:
        """Flag those that move and may be negative."""
        names = environments(self.model, self.means)
        return np.array([name in names and self._can_be_negative(name) for name in self.moving])

    def _can_be_negative(self, name: str) -> bool:
        """Say whether an input's distribution, if it has one, exists at a mean below 0."""
        if name in self.variation.names:
            try:
                with_moments(self.variation, {name: -1.0}, {name: 1.0})
            except InputError:
                return False
        return True

    @cached_property
    def densities(self) -> list[str]:
        """The states that move, and cannot be negative."""
        pairs = zip(self.moving, self.signed, strict=True)
        return [name for name, is_signed in pairs if name in self.model.states and not is_signed]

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
        """Return the variances at these means. A density of 0 has none."""
        return {
            name: closure.variance(np.asarray(means[name], dtype=float), *self.anchors[name])
            * (means[name] != 0 if name in self.densities else np.ones(np.shape(means[name])))
            for name, closure in self.closures.items()
        }

    def variation_at(self, means: Values) -> SpatialVariation:
        """Return the variation once the means have moved."""
        if not self.closures:
            return self.variation
        return with_moments(
            self.variation, {n: means[n] for n in self.closures}, self.variances(means)
        )

    def warnings_at(self, means: Values) -> Iterator[str]:
        """Warn if these means take a density's patches below 0, or a proportion's above 1."""
        if self.variation.has_distribution:
            for name in self.closures:
                is_proportion = self.variation.is_proportion(name)
                if not is_proportion and name not in self.densities:
                    continue
                before, after = (
                    v.rule([name], 9) for v in (self.variation, self.variation_at(means))
                )
                values = after.points[name]
                mean = np.asarray(means[name])[..., None]
                is_below = (values < -1e-9 * abs(self.means[name])) & (
                    before.points[name].min() >= 0
                )
                limits = {
                    "below 0": is_below,
                    "above 1": (values > 1 + 1e-9) & (mean <= 1) & is_proportion,
                }
                for side, is_beyond in limits.items():
                    shares = np.vecdot(is_beyond, after.weights)
                    allowed_share = 0.0 if side == "below 0" else 1e-3
                    if shares.max() > allowed_share:
                        worst = np.broadcast_to(means[name], shares.shape).flat[shares.argmax()]
                        yield (
                            f"This closure stretches the patches' {name} {side}: "
                            f"{shares.max():.0%} of them at a mean of {worst:.3g}. Exact values "
                            f"there, equilibria included, may be artefacts. {_MENDS[is_proportion]}"
                        )
