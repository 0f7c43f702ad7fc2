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
    """Return the name by which a result records a kind of distribution.

    Args:
        family: A kind of distribution, such as ``Gamma``.

    Returns:
        Its key in ``FAMILIES``, such as "gamma", or else "MODULE:NAME".
    """
    for name, built_in in FAMILIES.items():
        if family is built_in:
            return name
    module = getattr(family, "__module__", "")
    attribute = getattr(family, "__name__", "unnamed")
    return f"{module}:{attribute}"


def family_named(name: str) -> Family:
    """Return the kind of distribution that has this name. It undoes ``family_name``.

    Args:
        name: A key of ``FAMILIES``, or "MODULE:NAME". The module must be loaded already.

    Returns:
        The kind of distribution. A name that cannot be found is an ``InputError``.
    """
    if name in FAMILIES:
        return FAMILIES[name]
    module, _, attribute = name.partition(":")
    family: Family | None = getattr(sys.modules.get(module), attribute, None)
    if family is None:
        raise InputError(
            f"The distribution {name!r} cannot be found by its name. Use one of "
            f"{', '.join(FAMILIES)}, or define it at the top level of its module."
        )
    return family


def distribution_with_moments(
    family: Family, name: str, mean: Any, variance: Any
) -> SpatialVariation:
    """Make the distribution of one kind that has a given mean and variance.

    Args:
        family: A kind of distribution, such as ``Gamma``.
        name: The model input that varies.
        mean: Its mean, which may be an array.
        variance: Its variance, which may be an array. With ``None`` the kind must set its own, as
            a Poisson does.

    Returns:
        The distribution. If a variance is given, it is a ``Distribution`` whatever the kind.
    """
    is_distribution_class = Distribution in getattr(family, "__mro__", ())
    if variance is None or is_distribution_class:
        return family(name, mean=mean, variance=variance)
    return _Member(name, mean, variance=variance, family=family)


def with_distribution(
    moments: Moments, distribution: Family | Mapping[str, Family] | None
) -> SpatialVariation:
    """Give a set of moments a shape, so that exact averages can be taken.

    Args:
        moments: The means, variances and covariances.
        distribution: One kind for all the variables, a kind for each by name, or ``None``.

    Returns:
        A distribution, or a ``Joint`` of several, with those moments. With ``None``, the moments.
    """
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
    """A member of any family, as a ``Distribution`` that can be swept, moved and correlated."""

    family: Family = attrs.field(kw_only=True)

    def _make(self, mean: float, variance: float) -> SpatialVariation:
        """Return the family's own variation with these moments, or a constant for no variance."""
        if variance == 0:
            return Normal(self.name, mean, variance=0)
        return self.family(self.name, mean=mean, variance=variance)

    def _at_first_point(self) -> SpatialVariation:
        """Return the family's own variation at the first point of any sweep."""
        means, variances = np.broadcast_arrays(self.mean, self._variance())
        return self._make(float(means.flat[0]), float(variances.flat[0]))

    def quantile(self, scores: Array) -> Array:
        from scipy.special import ndtr

        variation = self._make(self.mean, self.variance)
        uniforms = np.clip(ndtr(scores), 2.0**-53, 1 - 2.0**-53)
        return np.asarray(variation.draw([self.name], uniforms[:, None])[self.name])

    def rule(self, names: Sequence[str], size: int) -> Rule:
        variances = self._variance()
        shape = np.broadcast_shapes(np.shape(self.mean), np.shape(variances))
        variations = []
        for point in np.ndindex(shape):
            mean = float(number_at(self.mean, shape, point))
            variance = float(number_at(variances, shape, point))
            variations.append(self._make(mean, variance))
        return stack_rules([variation.rule([self.name], size) for variation in variations], shape)

    @property
    def has_distribution(self) -> bool:
        return self._at_first_point().has_distribution

    def describe(self) -> dict[str, Any]:
        description = self._at_first_point().describe()
        return {**description, "name": self.name, "mean": self.mean, "variance": self.variance}
