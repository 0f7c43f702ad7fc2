"""Kinds of distribution: their names, and giving one to a set of moments."""

from __future__ import annotations

import sys
from collections.abc import Callable, Mapping, Sequence
from typing import Any, TypeAlias

import attrs
import numpy as np

from stt_core.errors import InputError
from stt_core.interfaces.spatial_variation import Rule, SpatialVariation
from stt_core.quantities import Array
from stt_core.variation.bounded import Beta, Uniform
from stt_core.variation.discrete import NegativeBinomial, Poisson, TwoPoint
from stt_core.variation.distributions import Distribution, Gamma, Lognormal, Normal
from stt_core.variation.joint import Joint
from stt_core.variation.moments import Moments
from stt_core.variation.pointwise import number_at, stack_rules

Family: TypeAlias = Callable[..., SpatialVariation]
"""A kind of distribution, such as ``Gamma``: called as ``family(name, mean=, variance=)``."""

FAMILIES: dict[str, Family] = {
    "normal": Normal,
    "lognormal": Lognormal,
    "gamma": Gamma,
    "beta": Beta,
    "uniform": Uniform,
    "poisson": Poisson,
    "negbin": NegativeBinomial,
    "two-point": TwoPoint,
}


def family_name(family: Family) -> str:
    """Return what a result calls a kind: one of ``FAMILIES``, or else ``MODULE:NAME``."""
    for name, known in FAMILIES.items():
        if family is known:
            return name
    return f"{getattr(family, '__module__', '')}:{getattr(family, '__name__', 'unnamed')}"


def family_named(name: str) -> Family:
    """Undo ``family_name``. It looks only in modules that are already loaded."""
    module, _, attribute = name.partition(":")
    family = FAMILIES.get(name) or getattr(sys.modules.get(module), attribute, None)
    if family is None:
        raise InputError(
            f"The distribution {name!r} cannot be found by its name. Use one of "
            f"{', '.join(FAMILIES)}, or define it at the top level of its module."
        )
    return family


def distribution_with_moments(
    family: Family, name: str, mean: Any, variance: Any
) -> SpatialVariation:
    """Return the distribution of this kind that has these moments, which may be arrays."""
    # With no variance, the kind must set its own, as a Poisson does.
    if variance is None or Distribution in getattr(family, "__mro__", ()):
        return family(name, mean=mean, variance=variance)
    return _Member(name, mean, variance=variance, family=family)


def with_distribution(
    moments: Moments, distribution: Family | Mapping[str, Family] | None
) -> SpatialVariation:
    """Give moments one kind of distribution, or one for each variable."""
    if distribution is None:
        return moments
    parts = []
    for name, mean in moments.means.items():
        if isinstance(distribution, Mapping):
            family = distribution.get(name)
        else:
            family = distribution
        if family is None:
            raise InputError(f"{name} has no distribution. Give one for every variable.")
        parts.append(distribution_with_moments(family, name, mean, moments.variances.get(name)))
    if len(parts) == 1:
        return parts[0]
    return Joint(parts, moments.covariances)


@attrs.frozen
class _Member(Distribution):
    """Any kind as a ``Distribution``, so that it can be swept, moved and correlated."""

    family: Family = attrs.field(kw_only=True)

    def _made(self, mean: float, variance: float) -> SpatialVariation:
        if variance == 0:
            return Normal(self.name, mean, variance=0)
        return self.family(self.name, mean=mean, variance=variance)

    def _first(self) -> SpatialVariation:
        means, variances = np.broadcast_arrays(self.mean, self._variance())
        return self._made(float(means.flat[0]), float(variances.flat[0]))

    def quantile(self, scores: Array) -> Array:
        from scipy.special import ndtr

        made = self._made(self.mean, self.variance)
        uniforms = np.clip(ndtr(scores), 2.0**-53, 1 - 2.0**-53)
        return np.asarray(made.draw([self.name], uniforms[:, None])[self.name])

    def rule(self, names: Sequence[str], size: int) -> Rule:
        moments = self.mean, self._variance()
        shape = np.broadcast_shapes(*map(np.shape, moments))
        members = [
            self._made(*(float(number_at(moment, shape, place)) for moment in moments))
            for place in np.ndindex(shape)
        ]
        return stack_rules([member.rule([self.name], size) for member in members], shape)

    @property
    def has_distribution(self) -> bool:
        return self._first().has_distribution

    def describe(self) -> dict[str, Any]:
        moments = {"mean": self.mean, "variance": self.variance}
        return {**self._first().describe(), "name": self.name, **moments}
